"""One model by every route that describes it."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from .._base.checks import NotDescribed
from .._fitting.fit_mixture import fit_mixture
from .._model.distribution import Distribution
from .._model.mixture import Mixture, total_variation
from .._model.model import Model, group_count
from .._model.scope import plain
from .._simulation.run import Run
from .._simulation.simulate import simulate_quietly
from .._theory.chances import cooperation
from .._theory.closed_form import closed_form
from .._theory.equilibrium import equilibrium
from .._theory.mean_field.mean_field import MeanField, mean_field
from .._theory.solvers import Exact, Grid
from .background import Background

AVERAGES = ("mean goodness", "cooperation")
MEAN_FIELD = "mean field"
THEORY = {
    "exact": partial(equilibrium, solver=Exact()),
    "grid": partial(equilibrium, solver=Grid()),
    "closed form": closed_form,
}
_UPDATES_PER_TICK = 10**9
Theory: TypeAlias = dict[str, Future[Distribution | Mixture | MeanField]]


def start_theory(model: Model, background: Background) -> Theory:
    routes: dict[str, Callable[[Model], Distribution | Mixture | MeanField]] = dict(THEORY)
    # For one norm under the plain step, the grid is the same theory at the model's own n.
    if group_count(model) or plain(model).mechanisms:
        routes[MEAN_FIELD] = mean_field
    return {name: background.start(route, model) for name, route in routes.items()}


@dataclass(frozen=True)
class Routes:
    run: Run
    distributions: dict[str, Distribution | Mixture]
    # It gives averages and no distribution, so it stands apart from the other routes.
    mean_field: MeanField | None
    left_out: dict[str, str]

    @staticmethod
    def of(run: Run, theory: Theory) -> "Routes":
        routes: dict[str, Callable[[], Distribution | Mixture | MeanField]] = {
            "simulation": lambda: run.histogram,
            **{name: future.result for name, future in theory.items()},
            "fit": lambda: fit_mixture(run.histogram).mixture,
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
            rate = cooperation(model, result) if name in THEORY else np.nan
            rate = self.run.cooperation if name == "simulation" else rate
            row = {"route": name, "mean goodness": float(result.mean), "cooperation": float(rate)}
            for other, target in self.distributions.items():
                if other != "fit":
                    row[f"to {other}"] = float(total_variation(result.binned(model.n), target))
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
    # A run of one stretch needs only the program that starts afresh.
    for begin, end in zip([0, *ends], ends, strict=False):
        left_out = burn_in - begin if begin <= burn_in < end else 0
        part = jax.block_until_ready(simulate_quietly(model, key, end - begin, left_out, start))
        run, start = part if run is None or begin <= burn_in else run.followed_by(part), part.state
        tick(end - begin)
    assert run is not None
    return run
