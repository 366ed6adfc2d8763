"""`jaxrep imitate`."""

import dataclasses
from functools import partial
from typing import Annotated

import jax
import numpy as np
from tqdm import tqdm
from typer import Option

import jaxrep

from .. import Imitation, Model
from .._base.checks import as_size, warn
from .._errors.standard_errors import error_of_mean
from .._evolution.imitate import check_population
from .._evolution.imitate_revision import as_mutation
from .._model.distribution import named_start
from .._model.game import as_game
from .._runner.workers import Background, default_memory, in_parallel, worker_count
from .._simulation.arguments import as_times, working_bytes
from . import flags, output

_USUAL_N = 50
_MOST_REPLICATES = 100_000
# Norms change more slowly in a larger population, so the figure's span grows with `n`.
_UNITS_DRAWN_EACH, _POINTS_DRAWN = 200, 250
_ROWS_SHOWN = 60
_MOST_UPDATES_IN_BACKGROUND = 10**9


def imitate(
    *,
    norm: flags.Norms = None,
    population: flags.PopulationFlags,
    rules: flags.ModelFlags,
    game: flags.GameFlags,
    selection: flags.Selection = 1.0,
    mutation: Annotated[
        str, Option(help="The chance of a mutation in a unit, or a matrix such as 0,0.1/0.2,0.")
    ] = "0.05",
    start: flags.Opinions = "good",
    rounds: Annotated[int, Option(help="The units of time between two revisions.")] = 1,
    replicates: Annotated[int, Option(help="The number of independent runs.")] = 1,
    length: flags.LengthFlags,
) -> output.Output:
    """Simulate norms that spread by imitation: by default L1, ALLC and ALLD at n = 50."""
    names = flags.norm_names(norm) or ["L1", "ALLC", "ALLD"]
    model, chances = _model(names, population, rules), _mutation(mutation)
    check_population(model)
    as_mutation(chances, len(names))
    as_game(game.benefit, game.cost, selection)
    as_times(length.time, length.left_out)
    named_start(start)
    as_size("replicates", replicates, 1, _MOST_REPLICATES)
    key = length.key

    options = {"selection": selection, "mutation": chances, "start": start, **vars(game)}
    options |= {"rounds": rounds, "start_norms": None if population.counts else "random"}

    def replicate(number: int, **lengths: int) -> Imitation:
        own_key = jax.random.fold_in(key, number) if number else key
        return jaxrep.imitate(model, own_key, **options, **lengths)  # pyright: ignore[reportArgumentType]

    def summarised(number: int) -> tuple[np.ndarray, ...]:
        """Each norm's abundance and then cooperation, their errors, and whether the run settled."""
        result = replicate(number, time=length.time, burn_in=length.left_out)
        errors = np.append(result.abundance_stderr, result.cooperation_stderr)
        return np.append(result.abundance, result.cooperation), errors, np.asarray(result.settled)

    span = min(length.time, _UNITS_DRAWN_EACH * int(model.n))
    drawn = partial(replicate, 0, time=span, series=True)
    with output.own_advice(), Background() as background:
        # The figure's run is a program of its own.
        if span * model.n**2 <= _MOST_UPDATES_IN_BACKGROUND:
            drawn = background.start(drawn).result
        background.start(output.import_for_output)
        workers = worker_count(working_bytes(model), default_memory())
        with in_parallel(summarised, range(replicates), workers) as results:
            runs = list(tqdm(results, desc="imitate", total=replicates, unit="run"))
    values, errors, settled = map(np.array, zip(*runs, strict=True))
    values, errors = values.astype(float), errors.astype(float)
    # Several runs give a mean over just these times, whose error their spread shows.
    if replicates == 1:
        errors += length.allowance(settled)

    # A row for each norm's abundance, then one for cooperation.
    rows = {"quantity": ["abundance"] * len(names) + ["cooperation"], "norm": [*names, ""]}
    stderr = error_of_mean(values.T, errors.T, settled)
    summary = output.new_table(rows | {"value": values.mean(axis=0), "stderr": stderr})
    each = {"replicate": np.arange(replicates).repeat(len(summary))}
    each |= {name: column * replicates for name, column in rows.items()}
    each |= {"value": values.ravel(), "stderr": errors.ravel()}
    tables = {
        "imitate": summary.assign(settled=settled.all()),
        "imitate-replicates": output.new_table(each | {"settled": settled.repeat(len(summary))}),
    }

    *abundances, cooperation = output.with_errors(summary["value"], summary["stderr"])
    title = f"Imitation at n = {model.n}, time {length.left_out + 1} to {length.time}"
    title += f", mean of {replicates:,} runs" if replicates > 1 else ""
    output.show(title, output.new_table({"norm": names, "abundance": abundances}), most=_ROWS_SHOWN)
    print(f"Cooperation is {cooperation}. Errors are one standard error.")
    if length.should_settle:
        _warn_if_unsettled(settled)

    figure = output.new_figure(7, 3.5)
    first = drawn().series
    assert first is not None
    jaxrep.plot.shares(first.averaged(max(span // _POINTS_DRAWN, 1)), ax=figure.subplots())
    settings = (
        output.settings_of(model) | vars(game) | {"selection": selection, "mutation": mutation}
    )
    settings |= {"start": start, "counts": population.counts or "random", "replicates": replicates}
    settings |= length.settings | ({"rounds": rounds} if rounds > 1 else {})
    return output.Output(figure, tables, settings, last=["rounds"])


def _model(names: list[str], population: flags.PopulationFlags, rules: flags.ModelFlags) -> Model:
    if all(x is None for x in (population.n, population.counts, population.graph, population.tags)):
        population = dataclasses.replace(population, n=_USUAL_N)
    arguments = population.arguments()
    # Without --counts the norms are drawn at random, so any counts will do.
    arguments["counts"] = arguments["counts"] or [arguments["n"], *[0] * (len(names) - 1)]
    return rules.model(names, **arguments)


def _mutation(text: str) -> float | list[list[float]]:
    rows = [flags.numbers("--mutation", row, float, ",") for row in text.split("/")]
    return rows if len(rows) > 1 or len(rows[0]) > 1 else rows[0][0]


def _warn_if_unsettled(settled: np.ndarray) -> None:
    if len(settled) == 1 and not settled[0]:
        output.advise("the run has", ", or pass --replicates")
    elif not settled.all():
        warn(
            f"{(~settled).sum():,} of {len(settled):,} runs have not settled; the means and their "
            "errors hold for this start and these times, and the long run may differ"
        )
