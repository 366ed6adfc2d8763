"""Checks shared by the two simulators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.checks import as_size, is_traced
from .._model.model import Model

MAX_TIME = 2**31 - 1


def as_times(time: Any, burn_in: Any, least: int = 1) -> tuple[Any, Any]:
    """Both as int32, so that another length never recompiles. A traced fraction becomes -1."""

    def as_time(name: str, value: Any, low: int) -> Any:
        if not is_traced(value):
            return np.int32(as_size(name, value, low, MAX_TIME))
        whole = jnp.asarray(value).astype(jnp.int32)
        return jnp.where(whole == value, whole, -1)

    time, burn_in = as_time("time", time, 1), as_time("burn_in", burn_in, 0)
    if not is_traced((time, burn_in)) and time - burn_in < least:
        raise ValueError(f"time must exceed burn_in by at least {least}, got {time} and {burn_in}")
    return time, burn_in


def times_are_valid(time: Array, burn_in: Array) -> Array:
    return (burn_in >= 0) & (burn_in < time)


@jax.custom_jvp
def forbid_derivatives(model: Model) -> Model:
    return model


@forbid_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a simulation is discrete, so its gradient would be a meaningless zero; differentiate "
        "jaxrep.equilibrium or jaxrep.evolve, or wrap the model in jax.lax.stop_gradient"
    )
