"""Opinions packed 32 to a word. Observer `i` is bit `i % 32` of word `i // 32`."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, UInt32

from .types import Numbers

ALL_SET = np.uint32(0xFFFFFFFF)
# More folds than this would take long to compile.
MOST_FOLDS = 32
_PLACES = np.arange(32, dtype=np.uint32)


def words_for(n: int) -> int:
    return -(-n // 32)


def pack(flags: Bool[Array, "*batch n"]) -> UInt32[Array, "*batch words"]:
    n = flags.shape[-1]
    padded = jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -n % 32)])
    grouped = padded.reshape(*flags.shape[:-1], words_for(n), 32).astype(jnp.uint32)
    return (grouped << _PLACES).sum(axis=-1, dtype=jnp.uint32)


def unpack(rows: UInt32[Numbers, "*batch words"], n: int) -> Bool[Numbers, "*batch n"]:
    flags = (rows[..., None] & (np.uint32(1) << _PLACES)) != 0
    return flags.reshape(*rows.shape[:-1], -1)[..., :n]


def column(rows: UInt32[Array, "rows words"], place: Array) -> Bool[Array, " rows"]:
    """One bit of every row, such as one observer's opinions of everyone."""
    word = lax.dynamic_index_in_dim(rows, place >> 5, axis=1, keepdims=False)
    return (word >> place_in_word(place)) & 1 == 1


def pack_pairs(sources: Array, targets: Array, n: int) -> UInt32[Array, "n words"]:
    """For each source, a row with the bits of its targets set. No pair may be listed twice."""
    bits = jnp.uint32(1) << place_in_word(targets)
    return jnp.zeros((n, words_for(n)), jnp.uint32).at[sources, targets >> 5].add(bits)


def count_bits(words: Array, mask: Array | np.ndarray) -> Int32[Array, "..."]:
    """The number of bits that are set in both, along the last axis.

    XLA breaks a sum of over 32 terms into slow passes through memory, so longer rows are folded.
    """

    def ones(first: int, last: int | None) -> Array:
        return lax.population_count(words[..., first:last] & mask[..., first:last])

    whole = mask.shape[-1] // 32
    total = ones(32 * whole, None).sum(axis=-1, dtype=jnp.uint32)
    if whole > MOST_FOLDS:
        total += ones(0, 32 * whole).reshape(*total.shape, whole, 32).sum((-2, -1), jnp.uint32)
    elif whole:
        folded = reduce(jnp.add, (ones(32 * i, 32 * i + 32) for i in range(whole)))
        total += folded.sum(axis=-1, dtype=jnp.uint32)
    return total.astype(jnp.int32)


def nth_bit(words: UInt32[Array, "rows words"], ranks: Array) -> Int32[Array, " rows"]:
    """In each row, the place of the set bit that has so many before it. It bisects the places."""
    firsts = 32 * np.arange(words.shape[1], dtype=np.int32)
    place = jnp.zeros(len(words), jnp.int32)
    for power in reversed(range((32 * words.shape[1] - 1).bit_length())):
        further = place + 2**power
        before = count_bits(
            words & lowest_bits(further[:, None] - firsts), everyone(32 * len(firsts))
        )
        place = jnp.where(before <= ranks.astype(jnp.int32), further, place)
    return place


def lowest_bits(count: Array) -> UInt32[Array, "..."]:
    """A word with so many bits set, of which there may be fewer than 0 or more than 32."""
    partly = (jnp.uint32(1) << place_in_word(count)) - 1
    return jnp.where(count >= 32, ALL_SET, jnp.where(count > 0, partly, 0))


def everyone(n: int) -> np.ndarray:
    """The words with a bit set for each of `n` observers. The last word's spare bits are clear."""
    return np.packbits(np.arange(32 * words_for(n)) < n, bitorder="little").view("<u4")


def spread(flag: Array) -> UInt32[Array, "..."]:
    """A word of 32 copies of a 0 or a 1."""
    return -flag.astype(jnp.uint32)


def choose(mask: Array, if_set: Array, if_clear: Array) -> UInt32[Array, "..."]:
    # From the shorter form with `^`, XLA would hoist a second copy of each table out of the loop.
    return (mask & if_set) | (~mask & if_clear)


def place_in_word(observer: Array) -> UInt32[Array, "..."]:
    return (observer & 31).astype(jnp.uint32)


def unsigned(index: Array | int) -> UInt32[Array, "..."]:
    """An index on which no code is spent for the case that it is negative."""
    return jnp.asarray(index).astype(jnp.uint32)


def take(array: Array, index: Array | int) -> Array:
    """`array[index]` as a plain slice."""
    return lax.dynamic_index_in_dim(array, unsigned(index), keepdims=False)


def put(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)` as a plain slice, which XLA updates in place."""
    return lax.dynamic_update_index_in_dim(array, value, unsigned(index), 0)
