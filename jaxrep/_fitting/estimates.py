"""What every fit of a model's parameters reports, prints and warns of."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import UnsettledWarning, warn
from .._device.programs import is_traced
from .._model.model import Model
from .._model.tunable import keyword, tunable
from .likelihood import MAX_BLOCKS

ANY_MODEL = "To fit any model, pass solver=jaxrep.Simulated(...)"
UNSETTLED = "the simulations at the estimate have not settled, so its errors cannot be trusted"


def interval(
    estimates: Mapping[str, Array],
    stderr: Mapping[str, Array],
    models: list[Model],
    name: str,
    level: float,
    freedom: Array | int = 0,
) -> tuple[Array, Array]:
    """From Student's t with so many degrees of freedom, or normal if 0, and cut to the range."""
    from scipy.special import stdtrit

    if name not in stderr:
        raise ValueError(f"{name!r} was not fitted; the fit has {', '.join(stderr)}")
    if not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), got {level}")
    quantiles = stdtrit([1e9, *range(1, MAX_BLOCKS)], (1 + level) / 2)
    reach = (jnp.asarray(quantiles, stderr[name].dtype)[freedom].T * stderr[name].T).T
    limits = {k: x for each in models for k, x in tunable(each).items()}[keyword(name)].declaration
    ends = jnp.clip(estimates[name] + jnp.stack([-reach, reach]), limits.low, limits.high)
    return ends[0], ends[1]


def table_lines(
    estimates: Mapping[str, Array], stderr: Mapping[str, Array], identified: Mapping[str, Array]
) -> list[str]:
    lines = []
    for name, values in estimates.items():
        for index in np.ndindex(values.shape):
            error = float(np.asarray(stderr[name])[index])
            verdict = "(sample size unknown)" if np.isnan(error) else f"+/- {error:.2g}"
            if not np.asarray(identified[name])[index]:
                verdict = "not identified"
            label = name + (str(list(index)) if index else "")
            lines.append(f"{label:<17} {np.asarray(values)[index]:.5f}  {verdict}")
    return lines


def doubts(converged: Array, settled: Array) -> list[str]:
    return ["The fit did not converge."] * (not converged) + [f"Note: {UNSETTLED}."] * (not settled)


def report(route: str, converged: Array | np.bool_, settled: Array) -> None:
    if is_traced((converged, settled)):
        return
    if not converged:
        warn(f"{route} did not converge; try another start, or fewer free parameters")
    if not settled:
        warn(f"{UNSETTLED}; give Simulated more time and burn_in, or replicates", UnsettledWarning)


def report_unidentified(identified: Mapping[str, Array]) -> None:
    """For a fit by simulation, where a faint slope cannot be told from none."""
    if is_traced(identified):
        return
    if names := [name for name, flags in identified.items() if not np.all(flags)]:
        warn(
            f"not identified: {', '.join(names)}. Either the data leave that open, or the slopes "
            "are lost in the simulation's noise; ten times the replicates or time may tell which"
        )
