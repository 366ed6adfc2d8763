"""Checks shared by the simulators."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import as_size, refusing_derivatives, whole_or
from .._base.types import IntLike
from .._device.tracing import is_traced

MAX_TIME = 2**31 - 1


def as_time(name: str, value: IntLike, least: int) -> Array | np.int32:
    """As int32, so that another length never recompiles. A traced fraction becomes -1."""
    if not is_traced(value):
        return np.int32(as_size(name, value, least, MAX_TIME))
    refuse = refusing_derivatives(f"{name} is a whole number, and has no slope")
    return whole_or(-1, refuse(jnp.asarray(value)))


def as_times(
    time: IntLike, burn_in: IntLike | None, least: int = 1
) -> tuple[Array | np.int32, Array | np.int32]:
    """A burn-in that is left out plays as 0."""
    time = as_time("time", time, 1)
    burn_in = as_time("burn_in", 0 if burn_in is None else burn_in, 0)
    if not is_traced((time, burn_in)) and time - burn_in < least:
        raise ValueError(f"time must exceed burn_in by at least {least}, got {time} and {burn_in}")
    return time, burn_in


def times_are_valid(time: Array, burn_in: Array, least: int = 1) -> Array:
    return (burn_in >= 0) & (time > 0) & (time - burn_in >= least)


forbid_derivatives = refusing_derivatives(
    "a simulation is discrete, so its gradient would be a meaningless zero; differentiate "
    "jaxrep.expect, or the theory's jaxrep.equilibrium or jaxrep.evolve, or wrap the model in "
    "jax.lax.stop_gradient. Of a fixation, only the result's with_game has a gradient"
)
