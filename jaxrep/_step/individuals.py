"""Noticing when a hook computes the number of an individual who does not exist.

JAX clamps a traced index without a word, so such a hook would read someone else's opinions.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._device.programs import present_trace


class IndexChecks:
    """The checks of one step or event. Numbers that the simulator drew itself cost no check."""

    def __init__(self) -> None:
        self.trace = present_trace()
        self.known: list[Array] = []
        self.checks: list[Array] = []

    @property
    def all_exist(self) -> Bool[Array, ""] | None:
        """None if there was nothing to check."""
        return reduce(jnp.logical_and, self.checks) if self.checks else None


_present: ContextVar[IndexChecks | None] = ContextVar("roll call", default=None)


@contextlib.contextmanager
def check_indices() -> Iterator[IndexChecks]:
    token = _present.set(call := IndexChecks())
    try:
        yield call
    finally:
        _present.reset(token)


def mark_in_bounds(*individuals: Array) -> None:
    if (call := _present.get()) is not None:
        call.known.extend(individuals)


def check_exist(individuals: Array, n: int) -> None:
    call = _present.get()
    if call is None or any(individuals is each for each in call.known):
        return
    # A value cannot leave a loop, a branch or a `vmap` of the hook's own.
    if present_trace() == call.trace:
        call.checks.append((individuals.astype(jnp.uint32) < n).all())
        call.known.append(individuals)


def still_valid(valid: Array, all_exist: Array | None) -> Array:
    """Without a check this is `valid` itself, which a loop then need not carry."""
    return valid if all_exist is None else valid & all_exist
