"""Rows of opinions, 32 to a word. Observer `i` is bit `i % 32` of word `i // 32`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32


def words_for(n: int) -> int:
    return -(-n // 32)


def pack(flags: Bool[Array, "*batch n"]) -> UInt32[Array, "*batch words"]:
    n = flags.shape[-1]
    padded = jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -n % 32)])
    grouped = padded.reshape(*flags.shape[:-1], words_for(n), 32).astype(jnp.uint32)
    return (grouped << np.arange(32, dtype=np.uint32)).sum(axis=-1, dtype=jnp.uint32)


def unpack(rows: UInt32[Array, "*batch words"], n: int) -> Bool[Array, "*batch n"]:
    flags = (rows[..., None] & (np.uint32(1) << np.arange(32, dtype=np.uint32))) != 0
    return flags.reshape(*rows.shape[:-1], -1)[..., :n]


def spread(flag: Any) -> UInt32[Array, "..."]:
    """A word of 32 copies of a 0 or a 1."""
    return -flag.astype(jnp.uint32)


def choose(mask: Array, if_set: Array, if_clear: Array) -> Array:
    return if_clear ^ (mask & (if_set ^ if_clear))


def take(array: Array, index: Any) -> Array:
    """`array[index]` for an index known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def bit(row: UInt32[Array, " words"], observer: Array) -> UInt32[Array, ""]:
    return (take(row, observer >> 5) >> (observer & 31).astype(jnp.uint32)) & 1


def only(observers: Array, words: int) -> UInt32[Array, "steps words"]:
    """For each observer, a row with its bit alone set."""
    own_bit = np.uint32(1) << (observers & 31).astype(jnp.uint32)
    return spread(jnp.arange(words) == (observers >> 5)[:, None]) & own_bit[:, None]
