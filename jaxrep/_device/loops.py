"""Loops and branches that stay quick in a batch."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_Result = TypeVar("_Result")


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
