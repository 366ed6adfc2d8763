"""The rule for bad values: a concrete one raises, a traced one turns the result into NaN."""

import inspect
import math
import numbers
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._device.programs import is_traced
from .._device.sharding import shardable
from .host import array_library, on_host
from .types import ArrayLike, BoolLike, Numbers, RealLike

_Tree = TypeVar("_Tree")
# Equinox stands between a caller and the methods of our classes.
_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(eqx.__file__).parent}{os.sep}")


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says why, and what to do."""


class UnsettledWarning(AccuracyWarning):
    """Simulated runs have not settled, so their averages and errors cannot be trusted."""


class NotDescribed(ValueError):
    """A route does not describe this model, or not at this size. It names one that does."""


def warn(message: str, kind: type[AccuracyWarning] = AccuracyWarning) -> None:
    """Issue an `AccuracyWarning` that points at the caller's line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, kind, stacklevel=level)


def _in_numpy(value: object) -> np.ndarray:
    """Floats have at least 32 bits, since NumPy does not take bfloat16 and its kin for numbers."""
    host = np.asarray(value)
    is_narrow = host.dtype.itemsize < 4 and jnp.issubdtype(host.dtype, jnp.floating)
    return host.astype(np.float32) if is_narrow else host


def as_array(name: str, value: object, dtype: DTypeLike | None = None) -> Array:
    """Convert numbers to an array. Concrete ones stay concrete, and checkable, inside `jit`."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise ValueError(f"{name} must be numeric, got a random key")
    if is_traced(value):
        # On explicit mesh axes, JAX cannot stack a batched number with one that is not.
        convert = shardable(jnp.asarray) if isinstance(value, list | tuple) else jnp.asarray
        return convert(value, dtype)
    try:
        host = _in_numpy(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if host.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numeric, got {value!r}")
    narrow = jax.dtypes.canonicalize_dtype(host.dtype)
    if dtype is None and host.dtype.kind in "iu" and (host.astype(narrow) != host).any():
        dtype = float  # an integer that does not fit would wrap around
    with jax.ensure_compile_time_eval():
        # Unlike `jnp.asarray`, this compiles nothing for a new shape.
        return jax.device_put(host.astype(jax.dtypes.canonicalize_dtype(dtype or host.dtype)))


def as_float(name: str, value: object) -> Array:
    return as_array(name, value, jnp.result_type(float))


def as_size(name: str, value: object, low: int, high: int | None = None) -> int:
    """Check a Python integer that fixes a shape or a length."""
    if is_traced(value):
        raise ValueError(f"{name} fixes an array's size, so it cannot be traced")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # pyright: ignore[reportArgumentType]
    if not number.is_integer() or number < low or (high is not None and number > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be an integer {limits}, got {value!r}")
    return int(number)


def whole_or(otherwise: int, value: Array) -> Array:
    """A traced number as int32, or `otherwise` where it has a fraction or does not fit."""
    whole = value.astype(jnp.int32)
    return jnp.where(whole.astype(value.dtype) == value, whole, otherwise)


def refusing_derivatives(reason: str) -> Callable[[_Tree], _Tree]:
    """An identity that raises `TypeError(reason)` where it is differentiated."""
    unchanged = jax.custom_jvp(lambda tree: tree)

    @unchanged.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise TypeError(reason)

    return unchanged


def within(value: RealLike, low: float, high: float) -> Bool[Array, ""]:
    return jnp.all((value >= low) & (value <= high))


def check_range(name: str, value: ArrayLike, low: float, high: float) -> None:
    if is_traced(value):
        return
    host = _in_numpy(value)
    outside = ~((host >= low) & (host <= high) & np.isfinite(host))
    if outside.any():
        closing = ")" if np.isinf(high) else "]"
        raise ValueError(
            f"{name} must be in [{low:g}, {high:g}{closing}, got {host[outside].flat[0]:g}"
        )


@on_host()
def nan_unless(valid: BoolLike | Numbers | np.ndarray, value: Numbers) -> Numbers:
    """Multiply by NaN where `valid` is false, so that derivatives are NaN there too.

    `jax_debug_nans` sees only the result, and not the NaN held in reserve.
    """
    factor = array_library().where(valid, 1.0, np.nan).astype(value.dtype)
    return value * factor.reshape(factor.shape + (1,) * (value.ndim - factor.ndim))
