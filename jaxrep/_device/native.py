"""Asking XLA's CPU backend to compile a loop as one native function."""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike

from .programs import evaluate, operations
from .sharding import unsplit

# What XLA's CPU backend is asked beyond its documented interface. It changes the speed alone.

# XLA prefers 256-bit vectors even where the processor has wider ones.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# It splits each large operation between threads, which only costs time if every core has a run.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
#: The attributes of a call that make it one native function, where `in_one_kernel` finds that safe.
ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}


def hints_are_on() -> bool:
    value = os.environ.get("JAXREP_XLA_HINTS", "")
    if value not in ("", "0", "1"):
        raise ValueError(f"the variable JAXREP_XLA_HINTS must be 0 or 1, got {value!r}")
    return value != "0"


def cpu_options(share_cores: bool) -> dict[str, int | str] | None:
    """For the outermost `jit`."""
    return {**_WIDE_VECTORS, **({} if share_cores else _ONE_THREAD)} if hints_are_on() else None


_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")

# The emitter for such functions knows only simple operations, and aborts the process on others.
_SIMPLE = frozenset(
    """
    abs add and broadcast_in_dim ceil clamp clz concatenate cond convert_element_type copy div
    dynamic_slice dynamic_update_slice eq floor gather ge gt integer_pow iota jit le lt max min mul
    ne neg not or pad population_count reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rev round scan select_n shift_left shift_right_arithmetic shift_right_logical sign slice
    split squeeze stack sub transpose unstack while xor exp log logistic sqrt tanh pow
    optimization_barrier xla_metadata_value unvmap_any unvmap_max unsplit
    """.split()  # noqa: SIM905
)
# jaxlib 0.10 hands a reduction of this many floats or bytes to a library, and the emitter fails.
_FEWEST_FOR_LIBRARY = 4096
_NEVER_FOR_LIBRARY = frozenset({"bool", "int32", "uint32", "int64", "uint64"})
# Constants of over a thousand words have been seen to be safe.
_MOST_FOR_CONSTANT = 256


def in_one_kernel(function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
    """Call `function`, as one native function if all its operations allow that.

    Otherwise a loop that touches over a kilobyte pays a dispatch for each operation of each
    iteration, which is some 30 times as slow and just as correct. The result must depend on every
    array in `argument`, which the function may update in place. It reads the rest by closure.
    """
    if not hints_are_on():
        return function(argument)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    @jax.jit
    def kernel(closure: list[Array], leaves: list[Array]) -> tuple[list[Array], list[Array]]:
        # The emitter also aborts on an argument that is not used, and XLA may simplify any use
        # away. Handing the closure back is a use that stays.
        results = evaluate(program.jaxpr, closure, *leaves)
        return list(map(jnp.asarray, results)), lax.optimization_barrier(closure)

    # What is updated must never be a constant: XLA would move it in, and still pass a copy.
    leaves = [lax.optimization_barrier(leaf) for leaf in jax.tree.leaves(argument)]
    # A native function cannot talk to other devices, so nothing in it may be split between them.
    returned = kernel(*unsplit((list(map(_opaque, program.consts)), leaves)))
    if all(map(_is_simple, operations(program.jaxpr))):
        returned = set_xla_metadata(returned, **ONE_FUNCTION)
    # Without this barrier, JAX would remove the unused results before XLA saw them.
    results, _ = lax.optimization_barrier(unsplit(returned))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _opaque(array: ArrayLike) -> ArrayLike:
    """XLA moves a constant argument into the function. If it is large, the emitter then aborts."""
    return lax.optimization_barrier(array) if jnp.size(array) > _MOST_FOR_CONSTANT else array


def _is_simple(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    # The library also takes a reduction together with the conversion before it.
    if name.startswith("reduce_") or name == "convert_element_type":
        operand = equation.invars[0].aval
        if operand.size >= _FEWEST_FOR_LIBRARY and operand.dtype.name not in _NEVER_FOR_LIBRARY:  # pyright: ignore[reportAttributeAccessIssue]
            return False
    return name in _SIMPLE
