"""Random integers, orders and single coins, by integer arithmetic alone.

No step here rounds, so a key gives the same draws on every processor and in every JAX release.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32

from .._base.bits import put, take
from .._base.counter import Count64, upper_word
from .._device.loops import named
from .stream import Stream, rotated


class JSF32(NamedTuple):
    """Bob Jenkins's small fast generator (JSF32), which stretches one Threefry output.

    A word costs it a third of what it costs Threefry. Its step is a permutation of the 128-bit
    states, so from a random state its words are like any stretch of one of its long runs.
    """

    a: Array
    b: Array
    c: Array
    word: Array

    def next(self) -> "JSF32":
        e = self.a - rotated(self.b, 27)
        a = self.b ^ rotated(self.c, 17)
        return JSF32(a, self.c + self.word, self.word + e, e + a)


def binary_digits(fraction: Array, counts: Sequence[int]) -> list[Array]:
    """Successive runs of a fraction's binary digits. Scaling by powers of 2 is exact."""
    runs = []
    for count in counts:
        scaled = fraction * 2.0**count
        whole = jnp.floor(scaled)
        runs.append(whole.astype(jnp.uint32))
        fraction = scaled - whole
    return runs


def flips(words: Sequence[Array], chance: Array) -> Bool[Array, "..."]:
    """Compare a random 64-bit fraction with `chance`, which broadcasts against the words."""
    first, second = binary_digits(chance, (32, 32))
    return (words[0] < first) | ((words[0] == first) & (words[1] < second)) | (chance >= 1)


def digits(words: Sequence[Array], bounds: Sequence[Array | int]) -> list[Array]:
    """Independent integers below each bound: the leading digits of a random fraction.

    `words` holds the fraction, highest word first. With `w` of them, an outcome's probability is
    within `2**(-32 * w)` of what it should be.
    """
    fraction, found = list(words), []
    for bound in bounds:
        factor = np.uint32(bound) if isinstance(bound, int) else bound
        carry = jnp.zeros((), jnp.uint32)
        for place in reversed(range(len(fraction))):
            word = fraction[place]
            product = Count64(word * factor, upper_word(word, bound)).plus(carry)
            fraction[place], carry = map(jnp.asarray, product)
        found.append(carry)
    return found


def integers_in_a_fraction(most: int) -> int:
    return 32 // max(most - 1, 1).bit_length()


def several_integers(
    stream: Stream, size: int, bounds: Sequence[Array | int], most: int
) -> list[Array]:
    """`size` integers below each bound, none of which is over `most`.

    Each 64-bit fraction gives at most 32 bits' worth of them, so that no outcome's probability is
    off by more than one part in 2**32.
    """
    share, values = integers_in_a_fraction(most), []
    for fraction, first in enumerate(range(0, len(bounds), share)):
        words = stream.numbered(fraction // 2).words(size)[2 * (fraction % 2) :][:2]
        values += digits(words, bounds[first : first + share])
    return [value.astype(jnp.int32) for value in values]


def integers(stream: Stream, size: int, bound: int) -> Int32[Array, " size"]:
    """Uniform on `0 .. bound - 1`."""
    return digits(stream.words(size)[:2], [bound])[0].astype(jnp.int32)


def skipping(ranks: Sequence[Array], taken: Sequence[Array] = ()) -> tuple[Array, ...]:
    """Distinct individuals, from each one's rank among those who are not yet taken."""
    ordered, chosen = list(taken), []
    for individual in ranks:
        for other in ordered:
            individual = individual + (individual >= other).astype(jnp.int32)
        chosen.append(individual)
        # One pass of an insertion sort keeps the taken in increasing order.
        for place, other in enumerate(ordered):
            ordered[place] = jnp.minimum(other, individual)
            individual = jnp.maximum(other, individual)
        ordered.append(individual)
    return tuple(chosen)


class _Shuffling(NamedTuple):
    place: Array
    order: Array
    random: JSF32
    # A swap is written in the iteration after it is chosen, so that XLA need not copy `order`.
    places: tuple[Array, Array]
    entries: tuple[Array, Array]


def shuffled(random: JSF32, n: int, moves_everyone: bool) -> Int32[Array, " n"]:
    """Fisher and Yates's shuffle, which starts again whenever it must not leave someone in place.

    The shuffle is uniform from any order, so a new attempt goes on from the last one's leavings.
    """

    def swapped(loop: _Shuffling) -> Array:
        order = put(loop.order, loop.places[0], loop.entries[0])
        return put(order, loop.places[1], loop.entries[1])

    def choose_next(loop: _Shuffling) -> _Shuffling:
        order, place = swapped(loop), loop.place
        first = loop.random.next()
        second = first.next()
        (ahead,) = digits((first.word, second.word), [(n - place).astype(jnp.uint32)])
        other = place + ahead.astype(jnp.int32)
        chosen = take(order, other)
        following = jnp.where(moves_everyone & (chosen == place), 0, place + 1)
        return _Shuffling(following, order, second, (other, place), (take(order, place), chosen))

    zero = jnp.int32(0)
    start = _Shuffling(zero, jnp.arange(n, dtype=jnp.int32), random, (zero, zero), (zero, zero))
    with named("swaps", 3 * n if moves_everyone else n):
        return swapped(lax.while_loop(lambda loop: loop.place < n, choose_next, start))
