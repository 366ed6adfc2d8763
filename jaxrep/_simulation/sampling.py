"""Random integers, coin flips and words of 32 coin flips, from a `Stream`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from .bits import spread
from .threefry import Stream

_DENSE_DIGITS = 8
_DENSE_DRAWS = _DENSE_DIGITS // 4
# Bit positions are summed in float32, which is exact up to here.
MAX_BITS = 2**24
# XLA's CPU loops vectorise only if they split evenly among the threads.
_ALIGNMENT = 256


def _high_word(a: Array, b: int) -> Array:
    """The upper half of a 64-bit product, without needing 64-bit integers."""
    a_low, a_high = a & 0xFFFF, a >> 16
    b_low, b_high = np.uint32(b & 0xFFFF), np.uint32(b >> 16)
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    return a_high * b_high + (middle >> 16) + (((middle & 0xFFFF) + a_low * b_high) >> 16)


def integers(stream: Stream, size: int, bound: int) -> Int32[Array, " size"]:
    """Uniform on `0 .. bound - 1`: a 64-bit fraction times `bound`, rounded down."""
    high, low, *_ = stream.words(size)
    fraction = high * np.uint32(bound)
    carry = fraction + _high_word(low, bound) < fraction
    return (_high_word(high, bound) + carry).astype(jnp.int32)


def flips(stream: Stream, size: int, chance: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Compare `size` 64-bit fractions with `chance`, which broadcasts against them."""
    high, low, *_ = stream.words(size)
    scaled = chance * 2.0**32
    whole = jnp.floor(scaled)
    first, second = whole.astype(jnp.uint32), ((scaled - whole) * 2.0**32).astype(jnp.uint32)
    return (high < first) | ((high == first) & (low < second)) | (chance >= 1)


def mean_gap(chance: Array) -> Array:
    return -1 / jnp.log1p(-chance.astype(jnp.float32))


def geometric_gaps(stream: Stream, size: int, draw: Array, scale: Array) -> Float[Array, " size"]:
    """The number of trials up to and including the next success, for `scale = mean_gap(p)`."""
    high, low, *_ = stream.words(size, draw)
    # Fine near 0, where the rare events of a tiny rate come from, and never rounded up to 1.
    uniform = high.astype(jnp.float32) * 2.0**-32 + low.astype(jnp.float32) * 2.0**-64
    return jnp.floor(-jnp.log1p(-jnp.minimum(uniform, 1 - 2.0**-24)) * scale) + 1


@partial(jax.jit, static_argnames="size")
def flip_words(stream: Stream, size: int, chance: Float[Array, ""]) -> UInt32[Array, " size"]:
    """Words whose bits are independent, each set with probability `chance`.

    The first binary digits of the probability cost one random word each. What they leave is
    under 1/128, so it is cheaper to place those few bits one by one.
    """
    wanted, size = size, size + -size % _ALIGNMENT
    assert 32 * size < MAX_BITS
    # A constant would be folded with other rounding, and now and then move a bit.
    chance = lax.optimization_barrier(chance)
    invert = chance > 0.5
    rare = jnp.clip(jnp.where(invert, 1 - chance, chance), 0, 0.5)
    digits = jnp.floor(rare * 2**_DENSE_DIGITS)
    covered = digits / 2**_DENSE_DIGITS
    sparse = _sparse_words(stream, size, (rare - covered) / (1 - covered))
    return lax.cond(
        digits > 0,
        lambda: (_dense_words(stream, size, digits.astype(jnp.uint32)) | sparse) ^ spread(invert),
        lambda: sparse ^ spread(invert),
    )[:wanted]


def _dense_words(stream: Stream, size: int, digits: Array) -> Array:
    """From the last digit up, OR (digit 1) or AND (digit 0) takes p to (digit + p) / 2."""
    result = jnp.zeros(size, jnp.uint32)
    words = [word for draw in range(_DENSE_DRAWS) for word in stream.words(size, draw)]
    for place, word in enumerate(words):
        result = (result & word) | (spread((digits >> place) & 1) & (result | word))
    return result


def _sparse_words(stream: Stream, size: int, chance: Array) -> Array:
    """Walk the bits by geometric gaps, a batch of gaps at a time, until past the end."""
    batch, bits = max(size // 32, 8), 32 * size
    scale = mean_gap(chance)

    possible = (scale > 0) & jnp.isfinite(scale)

    def place_batch(carry: tuple) -> tuple:
        draw, position, words = carry
        gaps = jnp.minimum(geometric_gaps(stream, batch, draw, scale), bits + 1)
        positions = position + jnp.cumsum(gaps)
        index = jnp.minimum(positions, bits).astype(jnp.uint32)
        words = words.at[index >> 5].add(np.uint32(1) << (index & 31), mode="drop")
        return draw + 1, positions[-1], words

    start = (jnp.uint32(_DENSE_DRAWS), jnp.float32(-1), jnp.zeros(size, jnp.uint32))
    return lax.while_loop(lambda carry: (carry[1] < bits) & possible, place_batch, start)[2]
