"""One function for NumPy and JAX, so that a small concrete job waits for no compiler.

XLA takes some 50 ms for the least program, and again for each new shape. A function that is marked
`on_host`, and all that it calls, take their operations from `array_library()` and their loops from
this file.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._device.backend import over_batch, portable_jit, standard_promotion, widened
from .._device.programs import is_traced
from .types import Numbers

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# NumPy takes a few milliseconds over so many numbers. Beyond that, compiled code repays its wait.
_MOST_WORK = 2**18
_is_on_host = ContextVar("is_on_host", default=False)


def array_library() -> ModuleType:
    return np if _is_on_host.get() else jnp


@contextmanager
def computing_on_host(is_on: bool = True) -> Iterator[None]:
    """Within it, `array_library()` is NumPy; or JAX again, for a compiled part of such a job."""
    token = _is_on_host.set(is_on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_on_host.reset(token)


def real_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def on_host(
    work: Callable[..., float] | None = None, otherwise: Callable[..., Callable] = portable_jit
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Give a function small, concrete arguments in NumPy and float64, and return JAX arrays.

    Args:
        work: From the arguments to how many numbers the function goes through. By default those
            in the arguments.
        otherwise: What to wrap the function in for traced, sharded or large arguments.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        in_jax = otherwise(function)

        @functools.wraps(function)
        def chosen(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            if _is_on_host.get():
                return function(*args, **kwargs)
            arrays = [x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, Numbers)]
            if not all(map(_is_at_hand, arrays)):
                return in_jax(*args, **kwargs)
            if (work(*args, **kwargs) if work else sum(x.size for x in arrays)) > _MOST_WORK:
                return in_jax(*args, **kwargs)
            args, kwargs = widened((args, kwargs))
            with computing_on_host():
                return _placed_like(arrays, function(*args, **kwargs))

        return chosen

    return decorate


#: For a few operations on a result. They are not compiled together, so a sharded batch stays so.
summary = on_host(otherwise=standard_promotion)


def _is_at_hand(array: Numbers) -> bool:
    if is_traced(array):
        return False
    return not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1


def _placed_like(arguments: list[Numbers], result: _Result) -> _Result:
    """With the precision and on the device that JAX would have given it."""
    floats = [x.dtype for x in arguments if x.dtype.kind == "f"]
    real = jax.dtypes.canonicalize_dtype(np.result_type(*floats or [float]))
    devices = (x.devices() for x in arguments if isinstance(x, jax.Array) and x.committed)
    (device,) = next(devices, [None])
    narrowed = jax.tree.map(lambda x: np.asarray(x, real if x.dtype.kind == "f" else None), result)
    with jax.ensure_compile_time_eval():
        return jax.device_put(narrowed, device)


def _work_of_members(_: object, batch: tuple[int, ...], *arguments: PyTree) -> float:
    """A simulation's errors take longer to compile than most summaries, so NumPy gets more."""
    entries = sum(x.size for x in jax.tree.leaves(arguments) if isinstance(x, Numbers))
    return entries / 32 if all(batch) else np.inf


@on_host(_work_of_members)
def for_each(function: Callable[..., _Result], batch: tuple[int, ...], *given: PyTree) -> _Result:
    """`function`, mapped over leading axes of this shape in all the arrays that it is given."""
    arrays, rest = eqx.partition(given, eqx.is_array)

    def one(arrays: PyTree) -> _Result:
        return function(*eqx.combine(arrays, rest))

    if not _is_on_host.get():
        return over_batch(one, batch)(arrays)
    members = (jax.tree.map(operator.itemgetter((*at, ...)), arrays) for at in np.ndindex(batch))
    return jax.tree.map(lambda *x: np.reshape(x, (*batch, *np.shape(x[0]))), *map(one, members))


def product(a: Numbers, b: Numbers) -> Numbers:
    """A matrix product at full precision, which accelerators do not give by default."""
    if array_library() is np:
        return np.matmul(a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def while_loop(
    goes_on: Callable[[_Result], Numbers], step: Callable[[_Result], _Result], state: _Result
) -> _Result:
    if not _is_on_host.get():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def either(test: Numbers, if_true: Callable[[], _Result], if_not: Callable[[], _Result]) -> _Result:
    if not _is_on_host.get():
        return lax.cond(test, if_true, if_not)
    return if_true() if test else if_not()


def added_at(array: Numbers, index: PyTree, amounts: Numbers) -> Numbers:
    if not _is_on_host.get():
        return jnp.asarray(array).at[index].add(amounts)
    total = array.copy()
    array_library().add.at(total, index, amounts)
    return total
