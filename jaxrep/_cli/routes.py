"""One model by every route that describes it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .._fitting.mixture import fit_mixture
from .._model.mixture import total_variation
from .._model.model import Model
from .._simulation.run import Run
from .._simulation.simulate import simulate
from .._theory.chances import cooperation
from .._theory.closed_form import closed_form
from .._theory.equilibrium import equilibrium
from .._theory.solvers import Exact, Grid

_THEORY = {
    "exact": partial(equilibrium, solver=Exact()),
    "grid": partial(equilibrium, solver=Grid()),
    "closed form": closed_form,
}
_UPDATES_PER_TICK = 10**9


@dataclass(frozen=True)
class Routes:
    run: Run
    results: dict[str, Any]
    left_out: dict[str, str]

    @staticmethod
    def of(model: Model, key: Any, time: int, burn_in: int, bar: tqdm) -> "Routes":
        state = "good" if burn_in == 0 else _in_stretches(model, key, "good", burn_in, bar).state
        run = _in_stretches(model, key, state, time - burn_in, bar)
        results: dict[str, Any] = {"simulation": run.histogram}
        left_out = {}
        for name, route in (
            _THEORY | {"fit": lambda _: fit_mixture(run.histogram).mixture}
        ).items():
            bar.set_postfix_str(name)
            try:
                results[name] = route(model)
            except ValueError as refusal:
                left_out[name] = str(refusal).partition(";")[0]
        return Routes(run, results, left_out)

    def rows(self) -> list[dict[str, Any]]:
        model = self.run.model
        rows = []
        for name, result in self.results.items():
            rate = cooperation(model, result) if name in _THEORY else np.nan
            rate = self.run.cooperation if name == "simulation" else rate
            distances = {
                f"to {other}": float(total_variation(result.binned(model.n), target))
                for other, target in self.results.items()
                if other != "fit"
            }
            measures = {"mean goodness": float(result.mean), "cooperation": float(rate)}
            rows.append({"route": name} | measures | distances)
        return rows


def _in_stretches(model: Model, key: Any, start: Any, time: int, bar: tqdm) -> Run:
    """The same as one call of `simulate`, but it moves the bar and can be interrupted."""
    stretch, run = max(1, _UPDATES_PER_TICK // int(model.n) ** 2), None
    bar.set_postfix_str("simulation")
    for done in range(0, time, stretch):
        length = min(stretch, time - done)
        part = jax.block_until_ready(simulate(model, key, time=length, start=start))
        run, start = part if run is None else run.followed_by(part), part.state
        bar.update(length)
    assert run is not None
    return run
