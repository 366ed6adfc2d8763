"""`jaxrep run`."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, TypeAlias

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm
from typer import Option

import jaxrep

from .. import Comparison, Distribution, Exact, Grid, MeanField, Mixture, Model, NotDescribed, Run
from .._model.model import group_count
from .._model.scope import plain
from .._runner.workers import Background
from .._simulation.arguments import as_times, check_size
from .._simulation.simulate import simulate_quietly
from . import output
from .flags import LengthFlags, ModelFlags, Norms, PopulationFlags, norm_names

AVERAGES = ("mean goodness", "cooperation")
MEAN_FIELD = "mean field"
THEORY = {
    "exact": partial(jaxrep.equilibrium, solver=Exact()),
    "grid": partial(jaxrep.equilibrium, solver=Grid()),
    "closed form": jaxrep.closed_form,
}
_UPDATES_PER_TICK = 10**9
PendingTheory: TypeAlias = dict[str, Future[Distribution | Mixture | MeanField]]


def start_theory(model: Model, background: Background) -> PendingTheory:
    routes: dict[str, Callable[[Model], Distribution | Mixture | MeanField]] = dict(THEORY)
    # For one norm under the plain step, the grid is the same theory at the model's own n.
    if group_count(model) or plain(model).mechanisms:
        routes[MEAN_FIELD] = jaxrep.mean_field
    return {name: background.start(route, model) for name, route in routes.items()}


@dataclass(frozen=True)
class Routes:
    run: Run
    distributions: dict[str, Distribution | Mixture]
    # It gives averages and no distribution, so it stands apart from the other routes.
    mean_field: MeanField | None
    left_out: dict[str, str]

    @staticmethod
    def of(run: Run, theory: PendingTheory) -> "Routes":
        routes: dict[str, Callable[[], Distribution | Mixture | MeanField]] = {
            "simulation": lambda: run.histogram,
            **{name: future.result for name, future in theory.items()},
            "fit": lambda: jaxrep.fit_mixture(run.histogram).mixture,
        }
        distributions, field, left_out = {}, None, {}
        for name, route in routes.items():
            try:
                result = route()
            except NotDescribed as refusal:
                left_out[name] = str(refusal).partition(";")[0]
                continue
            if isinstance(result, MeanField):
                field = result
            else:
                distributions[name] = result
        return Routes(run, distributions, field, left_out)

    def rows(self) -> list[dict[str, str | float | bool]]:
        model, errors, rows = self.run.model, self.run.stderr, []
        for name, result in self.distributions.items():
            rate = jaxrep.cooperation(model, result) if name in THEORY else np.nan
            rate = self.run.cooperation if name == "simulation" else rate
            row = {"route": name, "mean goodness": float(result.mean), "cooperation": float(rate)}
            for other, target in self.distributions.items():
                if other != "fit":
                    row[f"to {other}"] = float(
                        jaxrep.total_variation(result.binned(model.n), target)
                    )
            # The fit has the simulation's mean, and so its error.
            for average in AVERAGES:
                is_simulated = name not in THEORY and not np.isnan(row[average])
                error = errors[average.replace(" ", "_")] if is_simulated else np.nan
                row[f"{average} stderr"] = float(error)
            rows.append(row | {"settled": bool(self.run.settled)})
        if (field := self.mean_field) is not None:
            values = float(field.mean_goodness), float(field.cooperation)
            averages = dict(zip(AVERAGES, values, strict=True))
            rows.append({"route": MEAN_FIELD, **averages, "settled": bool(self.run.settled)})
        return rows


def in_segments(
    model: Model, key: Array, time: int, burn_in: int, tick: Callable[[int], object]
) -> Run:
    """The same as one call of `simulate`, but it reports its progress and can be interrupted."""
    segment = max(1, _UPDATES_PER_TICK // int(model.n) ** 2)
    ends = [*range(segment, time, segment), time]
    run, start = None, "good"
    # A run of one segment needs only the program that starts afresh.
    for begin, end in zip([0, *ends], ends, strict=False):
        left_out = burn_in - begin if begin <= burn_in < end else 0
        part = jax.block_until_ready(simulate_quietly(model, key, end - begin, left_out, start))
        run, start = part if run is None or begin <= burn_in else run.followed_by(part), part.state
        tick(end - begin)
    assert run is not None
    return run


_CLASSES_SHOWN, _ROWS_SHOWN = 5, 40
_TITLES = {
    "run-tags": "How each tag treats and sees each tag",
    "run-counts": "What the mechanisms count, for each step",
}
_MAX_TIME = 1_000_000
_NEW_COLUMNS = (
    *("mean goodness stderr", "cooperation stderr", "goodness stderr", "settled"),
    *(f"cooperation {MEAN_FIELD}", f"goodness {MEAN_FIELD}"),
)


def run(
    *,
    typed: frozenset[str],
    norm: Norms = None,
    population: PopulationFlags,
    rules: ModelFlags,
    length: LengthFlags,
    stderr: Annotated[
        float | None,
        Option(
            help="Run until the errors are this small, for at most --time if that is given, or "
            "else a million units."
        ),
    ] = None,
) -> output.Output:
    """Simulate, solve, fit and compare: by default SJ, SS, SH and SC."""
    names = norm_names(norm) or ["SJ", "SS", "SH", "SC"]
    models = population.models(names, rules)
    first = next(iter(models.values()))
    if stderr is not None and length.burn_in is not None:
        raise ValueError("--stderr chooses the burn-in itself; leave out --burn-in")
    as_times(length.time, length.left_out)
    check_size(first)
    key, most = length.key, length.time if "time" in typed else _MAX_TIME
    with Background() as background:
        theory = {name: start_theory(model, background) for name, model in models.items()}
        background.start(output.import_for_output)
        runs = _simulated(models, key, length, stderr, most)
        found = {x: Routes.of(runs[x], theory[x]) for x in tqdm(runs, desc="theory", unit="norm")}
    rows = [{"norm": name} | row for name, routes in found.items() for row in routes.rows()]
    tables = {"run": output.new_table(rows)}
    title = f"n = {first.n}, e1 = {rules.parameters['e1']}, e2 = {rules.parameters['e2']}"
    title += f", time {length.left_out + 1} to {length.time}" if stderr is None else ""
    _show_routes(title, tables["run"], found, lengths_differ=stderr is not None)
    if classes := _show_classes(found):
        tables["run-classes"] = output.new_table(classes)
    if population.counts is not None:
        tables["run-groups"] = _show_groups(found["+".join(names)], names)
    tables |= _show_tags_and_counts(runs)
    if first.graph is not None:
        labels = [output.as_text(label) for label in next(iter(runs.values())).labels]
        goodness = {name: each.individual_goodness for name, each in runs.items()}
        tables["run-individuals"] = output.new_table({"individual": labels} | goodness)
    unsettled = [name for name, each in runs.items() if not each.settled]
    if unsettled and stderr is None and length.should_settle:
        output.advise(f"the run of {', '.join(unsettled)} has", ", or pass --stderr")

    settings = output.settings_of(first) | length.settings
    if stderr is not None:
        tables = {stem: _with_lengths(table, runs) for stem, table in tables.items()}
    return output.Output(_figure(found), tables, settings, last=_NEW_COLUMNS)


def _simulated(
    models: Mapping[str, Model], key: Array, length: LengthFlags, stderr: float | None, most: int
) -> dict[str, Run]:
    if stderr is not None:
        until = {"stderr": stderr, "max_time": most, "progress": True}
        return {name: jaxrep.simulate_until(model, key, **until) for name, model in models.items()}
    with tqdm(total=length.time * len(models), desc="run", unit="t") as bar:
        play = partial(in_segments, key=key, time=length.time, burn_in=length.left_out)
        runs = {name: play(model, tick=bar.update) for name, model in models.items()}
    return {k: replace(x, _default_burn_in=length.burn_in is None) for k, x in runs.items()}


def _with_lengths(table: output.DataFrame, runs: Mapping[str, Run]) -> output.DataFrame:
    """The time and burn-in that each row's run chose; empty where a row is about several runs."""
    only = next(iter(runs)) if len(runs) == 1 else None
    names = list(table["norm"]) if "norm" in table else [only] * len(table)
    return table.assign(
        time=[None if name is None else int(runs[name].state.time) for name in names],
        burn_in=[None if name is None else int(runs[name].burn_in) for name in names],
    )


def _show_routes(
    title: str, table: output.DataFrame, found: Mapping[str, Routes], lengths_differ: bool
) -> None:
    printed = table.drop(columns=[name for name in _NEW_COLUMNS if name in table])
    for name in AVERAGES:
        values, errors = table[name], table[f"{name} stderr"]
        simulated = zip(table["route"], values, output.with_errors(values, errors), strict=True)
        printed[name] = [
            text if route in ("simulation", "fit") else "-" if np.isnan(value) else f"{value:.4f}"
            for route, value, text in simulated
        ]
    output.show(title, printed, digits=3)
    print('Errors are one standard error. "to" columns are total variation distances.')
    shown = set(table["route"])
    if theory := [route for route in THEORY if route in shown]:
        print(f"From theory: {', '.join(theory)}.")
    if "fit" in shown:
        print("The fit is of classes to the simulation.")
    if MEAN_FIELD in shown:
        print("The mean field is the limit of infinite n.")
    for name, routes in found.items():
        if lengths_differ:
            print(f"{name}: time {int(routes.run.burn_in) + 1} to {int(routes.run.state.time)}.")
        if not routes.run.settled:
            print(f"{name}: the simulation has NOT settled.")
        for route, reason in routes.left_out.items():
            print(f"{name}: {route} is left out, as {reason}.")


def _show_classes(found: Mapping[str, Routes]) -> list[dict]:
    rows = []
    for name, routes in found.items():
        fitted, closed = (routes.distributions.get(route) for route in ("fit", "closed form"))
        if isinstance(fitted, Mixture) and isinstance(closed, Mixture):
            table = jaxrep.compare(fitted, closed).table
            print(f"\n{name}: the heaviest classes, fitted (a) and in closed form (b)")
            print(Comparison(table.head(_CLASSES_SHOWN)))
            table = table.rename(
                columns=lambda x: x.replace("_a", "_fit").replace("_b", "_closed_form")
            )
            rows += [{"norm": name} | row for row in table.reset_index().to_dict("records")]
    return rows


def _show_groups(routes: Routes, names: list[str]) -> output.DataFrame:
    run, field = routes.run, routes.mean_field
    source, target = np.indices(run.group_cooperation.shape).reshape(2, -1)
    parties = {"from": np.array(names)[source], "to": np.array(names)[target]}
    table = output.new_table(parties | {"from size": np.asarray(run.model.counts)[source]})
    printed, errors = table.copy(), run.stderr
    for name in ("cooperation", "goodness"):
        table[name] = np.ravel(getattr(run, f"group_{name}"))
        table[f"{name} stderr"] = np.ravel(errors[f"group_{name}"])
        printed[name] = output.with_errors(table[name], table[f"{name} stderr"])
    if field is not None:
        for name in ("cooperation", "goodness"):
            column, values = f"{name} {MEAN_FIELD}", getattr(field, f"group_{name}")
            table[column] = printed[column] = np.ravel(values).tolist()
    output.show("How each group treats and sees each group", printed)
    return table


def _show_tags_and_counts(runs: Mapping[str, Run]) -> dict[str, output.DataFrame]:
    rows: dict[str, list[dict[str, object]]] = {"run-tags": [], "run-counts": []}
    for norm, run in runs.items():
        errors, tags = run.stderr, run.model.tag_count or 0
        for name in ("cooperation", "goodness") if tags else ():
            values, stderr = map(np.asarray, (getattr(run, f"tag_{name}"), errors[f"tag_{name}"]))
            for pair in np.ndindex(tags, tags):
                place = {"norm": norm, "average": name, "from": pair[0], "to": pair[1]}
                rows["run-tags"].append({**place, "value": values[pair], "stderr": stderr[pair]})
        for name, value in run.counted.items():
            numbers = {"value": float(value), "stderr": float(errors[name])}
            rows["run-counts"].append({"norm": norm, "count": name, **numbers})
    tables = {stem: output.new_table(each) for stem, each in rows.items() if each}
    for stem, table in tables.items():
        printed = table.assign(value=output.with_errors(table["value"], table["stderr"]))
        output.show(_TITLES[stem], printed.drop(columns="stderr"), most=_ROWS_SHOWN)
    return tables


def _figure(found: Mapping[str, Routes]) -> output.Figure:
    figure = output.new_figure(3.3 * max(len(found), 1.4), 5.8)
    axes = figure.subplots(2, len(found), squeeze=False, height_ratios=(4, 3))
    for (name, routes), (top, bottom) in zip(found.items(), axes.T, strict=True):
        jaxrep.plot.image(routes.run, ax=top).set_title(name)
        # The grid would hide under the exact chain, so it is drawn only in its place.
        drawn = ("exact" if "exact" in routes.distributions else "grid", "closed form", "fit")
        theory = {route: x for route, x in routes.distributions.items() if route in drawn}
        jaxrep.plot.histogram(routes.run.histogram, theory, ax=bottom)
    return figure
