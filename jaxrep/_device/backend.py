"""Compiling, batching and loops that suit the device, whatever the caller's JAX settings."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .programs import is_under_transformation
from .sharding import OwnPrimitive, shardable

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def default_device() -> jax.Device:  # pyright: ignore[reportInvalidTypeForm]
    """The one that gets the work that is not placed anywhere."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    is_named = device is None or isinstance(device, str)
    return jax.local_devices(backend=device)[0] if is_named else device


def default_platform() -> str:
    return default_device().platform


def runs_on_cpu() -> bool:
    return default_platform() == "cpu"


def standard_promotion(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` with JAX's usual broadcasting and type promotion, though the caller is strict.

    JAX calls a custom derivative's rule after the function has returned, so a rule needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def portable_jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`, for a function that must also work on any mesh and in the strict modes.

    It must get its traced values as arguments, and return a pytree of arrays.
    """
    return standard_promotion(eqx.filter_jit(shardable(function)))


def in_turn_on_cpu(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Under `vmap`, each CPU loops over its part of the batch, and other devices vectorise.

    It must get all its arrays as arguments, and the result cannot be differentiated in reverse.
    """
    # The loop traces the function again when `vmap` reaches it, which may be after any context.
    function = standard_promotion(function)
    in_turn = jax.custom_batching.sequential_vmap(lambda *arguments: function(*arguments))
    return shardable(lambda *x: jax.lax.platform_dependent(*x, cpu=in_turn, default=function))


def alone_or_batched(
    on_one_cpu: Callable[..., _Result], anywhere: Callable[..., _Result], *arguments: PyTree
) -> _Result:
    """Call the first on a CPU outside any `vmap`, and otherwise the second, its equal."""
    # JAX traces these again when `vmap` reaches them, which may be after any context.
    on_one_cpu, anywhere = (jax.jit(standard_promotion(x)) for x in (on_one_cpu, anywhere))

    @jax.custom_batching.custom_vmap
    def call(*given: PyTree) -> _Result:
        later = functools.partial(deferred, anywhere, on_one_cpu.eval_shape(*given))
        return lax.platform_dependent(*given, cpu=on_one_cpu, default=later)

    @call.def_vmap
    def rule(_: int, mapped: list[PyTree], *given: PyTree) -> tuple[_Result, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        found = jax.vmap(anywhere, axes)(*given)
        return found, jax.tree.map(lambda _: True, found)

    return call(*arguments)


def over_batch(function: Callable[..., _Result], shape: tuple[int, ...]) -> Callable[..., _Result]:
    """`function`, mapped over leading axes of this shape in all its arguments."""
    for _ in shape:
        function = jax.vmap(function)
    return function


# Direct calls compute in float64, although JAX's default is float32.


def can_widen(*arguments: PyTree) -> bool:
    """Whether this is a direct call in float32. Under a transformation the precision is fixed."""
    return jnp.result_type(float) == jnp.float32 and not is_under_transformation(*arguments)


def float64_device() -> jax.Device | None:  # pyright: ignore[reportInvalidTypeForm]
    """The CPU, unless `JAX_PLATFORMS` leaves it out. A GPU will do, but a TPU has no float64 LU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
        return None if jax.default_backend() == "tpu" else device


def widened(tree: PyTree) -> PyTree:
    """The same arrays on the host, with floats as float64."""

    def widen(leaf: Array | np.ndarray | np.generic) -> np.ndarray:
        return np.asarray(jax.device_get(leaf), np.float64 if leaf.dtype.kind == "f" else None)

    return jax.tree.map(lambda leaf: widen(leaf) if eqx.is_array(leaf) else leaf, tree)


def precisely(function: Callable[..., _Result], *arguments: PyTree) -> _Result:
    """Call `function` in float64 where that is possible, and round its arrays back."""
    if not can_widen(*arguments) or (device := float64_device()) is None:
        return function(*arguments)
    with jax.enable_x64(True), jax.default_device(device):
        result = jax.device_get(function(*widened(arguments)))
    return jax.tree.map(jnp.asarray, result)


# A call that is traced only when it is compiled, so that another platform's costs nothing.


def deferred(function: Callable[..., _Result], shapes: PyTree, *arguments: PyTree) -> _Result:
    """`function(*arguments)`, which has these `shapes`. It can be neither mapped nor derived."""
    leaves, structure = jax.tree.flatten(arguments)
    wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def flat(*leaves: Array) -> list[Array]:
        with jax.enable_x64(wide):
            return jax.tree.leaves(standard_promotion(function)(*structure.unflatten(leaves)))

    types = tuple(ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(shapes))
    return jax.tree.structure(shapes).unflatten(_call.bind(*leaves, function=flat, types=types))


def _run(*leaves: Array, function: Callable[..., Sequence[Array]], **_: object) -> Sequence[Array]:
    return function(*leaves)


_call = OwnPrimitive("deferred_call")
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_call, mlir.lower_fun(_run))


# Loops and branches that stay quick in a batch.


def named(name: str, turns: float | None = None) -> AbstractContextManager:
    """Label a loop for profilers, with its usual turns where a compiler cannot tell them."""
    return jax.named_scope(name if turns is None else f"{name}[{turns:g}]")


def longest(count: Array) -> Array:
    """The bound for a loop of `count` iterations: in a batch, the greatest of any member.

    If a loop's bound differs within a batch, the old or the new carry must be selected after every
    iteration, which rewrites the whole image.
    """
    return eqxi.unvmap_max(count)


def any_in_batch(flags: Array) -> Array:
    """One answer for a whole batch, in which a branch would otherwise take both ways."""
    return eqxi.unvmap_any(flags)


def repeat(
    count: int | Array, body: Callable[[Array, _Result], _Result], start: _Result
) -> _Result:
    """`lax.fori_loop` from 0 in a form that `vmap_last_axis` widens, as it does not a scan."""

    def iterate(loop: tuple[Array, _Result]) -> tuple[Array, _Result]:
        return loop[0] + 1, body(*loop)

    return lax.while_loop(lambda loop: loop[0] < count, iterate, (jnp.int32(0), start))[1]


def if_needed(
    is_needed: Array, change: Callable[..., _Result], carry: _Result, *arguments: PyTree
) -> _Result:
    """`change(carry, *arguments)` if any member of a batch needs it, and otherwise `carry`.

    It is a loop of one turn or none, which works in place where `cond` would copy.
    """

    def once(loop: tuple[Array, _Result]) -> tuple[Array, _Result]:
        # Otherwise XLA would do the work ahead of the loop, and so whether it is needed or not.
        turns, given = lax.optimization_barrier((loop[0], arguments))
        return turns - 1, change(loop[1], *given)

    first = any_in_batch(is_needed).astype(jnp.int32), carry
    return lax.while_loop(lambda loop: loop[0] > 0, once, first)[1]
