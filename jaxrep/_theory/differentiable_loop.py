"""A loop whose length is traced, and which can be differentiated in both modes and to any order."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from .._device.loops import any_in_batch

_State = TypeVar("_State")
_WORTH_KEEPING = "worth keeping"


def worth_keeping(value: Array) -> Array:
    """Mark a value in the loop's body as cheaper to store than to compute again."""
    return checkpoint_name(value, _WORTH_KEEPING)


def differentiable_loop(
    count: Array, body: Callable[[Array, _State], _State], state: _State, *, most: int
) -> _State:
    """Apply `body(index, state)` for each index below `count`, which is at most `most`.

    Reverse mode needs a fixed length, so this is a scan of scans, which skip what is not needed.
    Each keeps only its states, and computes the rest again on the way back. Equinox's bounded loop
    is much the same, but its inner scan stores all that `body` computes, even for skipped indices.
    """
    offsets = jnp.arange(math.ceil(math.sqrt(most)), dtype=count.dtype)

    def each(
        indices: Array, apply: Callable[[Array, _State], _State], state: _State, *kept: str
    ) -> _State:
        policy = jax.checkpoint_policies.save_only_these_names(*kept)

        @partial(jax.checkpoint, prevent_cse=False, policy=policy)  # pyright: ignore[reportPrivateImportUsage]
        def unless_done(state: _State, index: Array) -> tuple[_State, None]:
            # Under `vmap`, skip only what the whole batch skips: JAX would never skip otherwise.
            needed = any_in_batch(index < count)
            return lax.cond(needed, partial(apply, index), lambda state: state, state), None

        return lax.scan(unless_done, state, indices)[0]

    def one(index: Array, state: _State) -> _State:
        return jax.tree.map(partial(jnp.where, index < count), body(index, state), state)

    def inner_loop(first: Array, state: _State) -> _State:
        return each(first + offsets, one, state, _WORTH_KEEPING)

    return each(offsets * len(offsets), inner_loop, state)
