"""`jaxrep imitate`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated

import jax
import numpy as np
from typer import Option

from .._base.checks import as_size, warn
from .._errors.standard_errors import error_of_mean
from .._evolution.imitation.imitate import check_population
from .._evolution.imitation.imitate import imitate as simulate_imitation
from .._evolution.imitation.result import Imitation
from .._evolution.imitation.revision import as_mutation
from .._model.distribution import named_start
from .._model.game import as_game
from .._model.model import Model
from .._runner.runner import run
from .._runner.work import Group, Work
from .._runner.workers import default_memory, raise_if_abandoned
from .._simulation.arguments import as_times, working_bytes
from .._storage.store import Arrays
from .background import Background, import_for_output
from .options import DEFAULT_OUT, GameFlags, Length, Norms, Opinions, Out, PopulationFlags, Rules
from .output import (
    advise,
    make_folder,
    new_figure,
    own_advice,
    save,
    settings_of,
    show,
    with_errors,
)
from .parsing import norm_names, numbers

_USUAL_N = 50
_MOST_REPLICATES = 100_000
# Norms change more slowly in a larger population, so the figure's span grows with `n`.
_UNITS_DRAWN_EACH, _POINTS_DRAWN = 200, 250
_ROWS_SHOWN = 60
_MOST_UPDATES_IN_BACKGROUND = 10**9


def imitate(
    *,
    norm: Norms = None,
    population: PopulationFlags,
    rules: Rules,
    game: GameFlags,
    selection: Annotated[float, Option(help="The strength of selection.")] = 1.0,
    mutation: Annotated[
        str, Option(help="The chance of a mutation in a unit, or a matrix such as 0,0.1/0.2,0.")
    ] = "0.05",
    start: Opinions = "good",
    rounds: Annotated[int, Option(help="The units of time between two revisions.")] = 1,
    replicates: Annotated[int, Option(help="The number of independent runs.")] = 1,
    length: Length,
    out: Out = DEFAULT_OUT,
) -> None:
    """Simulate norms that spread by imitation: by default L1, ALLC and ALLD at n = 50."""
    names = norm_names(norm) or ["L1", "ALLC", "ALLD"]
    model, chances = _model(names, population, rules), _mutation(mutation)
    check_population(model)
    as_mutation(chances, len(names))
    as_game(game.benefit, game.cost, selection)
    as_times(length.time, length.left_out)
    named_start(start)
    as_size("replicates", replicates, 1, _MOST_REPLICATES)
    key = length.key
    make_folder(out)

    options = {"selection": selection, "mutation": chances, "start": start, **vars(game)}
    options |= {"rounds": rounds, "start_norms": None if population.counts else "random"}

    def replicate(number: int, **lengths: int) -> Imitation:
        own_key = jax.random.fold_in(key, number) if number else key
        return simulate_imitation(model, own_key, **options, **lengths)  # pyright: ignore[reportArgumentType]

    whole = partial(replicate, time=length.time, burn_in=length.left_out)
    work = _Replicates(whole, replicates, model, length.time)
    span = min(length.time, _UNITS_DRAWN_EACH * int(model.n))
    drawn = partial(replicate, 0, time=span, series=True)
    with own_advice(), Background() as background:
        # The figure's run is a program of its own.
        if span * model.n**2 <= _MOST_UPDATES_IN_BACKGROUND:
            drawn = background.start(drawn).result
        background.start(import_for_output)
        run(work, None, default_memory(), progress=True)
    import pandas as pd

    from .. import plot

    values, errors, settled = work.values, work.errors, work.settled

    # A row for each norm's abundance, then one for cooperation.
    rows = {"quantity": ["abundance"] * len(names) + ["cooperation"], "norm": [*names, ""]}
    stderr = error_of_mean(values.T, errors.T, settled)
    summary = pd.DataFrame(rows | {"value": values.mean(axis=0), "stderr": stderr})
    each = {"replicate": work.ids.repeat(len(summary))}
    each |= {name: column * replicates for name, column in rows.items()}
    each |= {"value": values.ravel(), "stderr": errors.ravel()}
    tables = {
        "imitate": summary.assign(settled=settled.all()),
        "imitate-replicates": pd.DataFrame(each | {"settled": settled.repeat(len(summary))}),
    }

    *abundances, cooperation = with_errors(summary["value"], summary["stderr"])
    title = f"Imitation at n = {model.n}, time {length.left_out + 1} to {length.time}"
    title += f", mean of {replicates:,} runs" if replicates > 1 else ""
    show(title, pd.DataFrame({"norm": names, "abundance": abundances}), most=_ROWS_SHOWN)
    print(f"Cooperation is {cooperation}. Errors are one standard error.")
    if length.should_settle:
        _warn_if_unsettled(settled)

    figure = new_figure(7, 3.5)
    first = drawn().series
    assert first is not None
    plot.shares(first.averaged(max(span // _POINTS_DRAWN, 1)), ax=figure.subplots())
    settings = settings_of(model) | vars(game) | {"selection": selection, "mutation": mutation}
    settings |= {"start": start, "counts": population.counts or "random", "replicates": replicates}
    settings |= length.settings | ({"rounds": rounds} if rounds > 1 else {})
    save(out, "imitate", figure, tables, settings, last=["rounds"])


def _model(names: list[str], population: PopulationFlags, rules: Rules) -> Model:
    if all(x is None for x in (population.n, population.counts, population.graph, population.tags)):
        population = dataclasses.replace(population, n=_USUAL_N)
    arguments = population.arguments()
    # Without --counts the norms are drawn at random, so any counts will do.
    arguments["counts"] = arguments["counts"] or [arguments["n"], *[0] * (len(names) - 1)]
    return rules.model(names, **arguments)


def _mutation(text: str) -> float | list[list[float]]:
    rows = [numbers("--mutation", row, float, ",") for row in text.split("/")]
    return rows if len(rows) > 1 or len(rows[0]) > 1 else rows[0][0]


def _warn_if_unsettled(settled: np.ndarray) -> None:
    if len(settled) == 1 and not settled[0]:
        advise("the run has", ", or pass --replicates")
    elif not settled.all():
        warn(
            f"{(~settled).sum():,} of {len(settled):,} runs have not settled; the means and their "
            "errors hold for this start and these times, and the long run may differ"
        )


class _Replicates(Work):
    title, unit = "imitate", "run"

    def __init__(
        self, play: Callable[[int], Imitation], count: int, model: Model, time: int
    ) -> None:
        self.play, self.ids = play, np.arange(count)
        self.group = Group(self.ids, model.n**2 * time, working_bytes(model))
        # `[replicate, quantity]`: each norm's abundance, then cooperation.
        self.values, self.errors = np.zeros((2, count, len(model.norm) + 1))
        self.settled = np.zeros(count, bool)

    def groups(self) -> Sequence[Group]:
        return [self.group]

    def compute(self, items: np.ndarray, size: int) -> Arrays:
        rows = []
        for item in items:
            raise_if_abandoned()
            result = self.play(int(item))
            values, stderr = np.append(result.abundance, result.cooperation), result.stderr
            errors = np.append(stderr["abundance"], stderr["cooperation"])
            rows.append({"values": values, "errors": errors, "settled": result.settled})
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def record(self, items: np.ndarray, values: Arrays) -> None:
        for name, array in values.items():
            getattr(self, name)[items] = array
