"""The random generator, and the integers, orders, single coins and binomials drawn from it."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, UInt32

from .._base.bits import put, take
from .._base.counter import Count64, upper_word
from .._base.types import KeyLike, SupportsArray
from .._device.backend import named

# Threefry4x32 (Salmon, Moraes, Dror and Shaw, SC 2011), in a form that XLA fuses.

# The fewest rounds that its authors found to pass BigCrush, and the number that they recommend.
ROUNDS, _SAFE_ROUNDS = 12, 20
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = np.uint32(0x1BD11BDA)


def rotated(word: Array, places: int) -> Array:
    return (word << places) | (word >> (32 - places))


@partial(jax.jit, static_argnames="rounds")
def threefry(
    key: UInt32[Array, "4"], counter: Sequence[Array], rounds: int = ROUNDS
) -> list[Array]:
    """Four random words for each counter. The counter's four parts broadcast together."""
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY]
    x = list(jnp.broadcast_arrays(*(counter[i] + schedule[i] for i in range(4))))
    for step in range(rounds):
        partners = (1, 3) if step % 2 == 0 else (3, 1)
        for a, b, turn in zip((0, 2), partners, _ROTATIONS[step % 8], strict=True):
            x[a] = x[a] + x[b]
            x[b] = rotated(x[b], turn) ^ x[a]
        if step % 4 == 3:
            injection = step // 4 + 1
            x = [x[i] + schedule[(injection + i) % 5] for i in range(4)]
            x[3] = x[3] + injection
    return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """A place in an endless sequence of random words, any part of which can be read directly.

    The generator's counter is the 64-bit place and a 64-bit label, which says what the words are
    for. So a step's draws depend neither on what else is drawn nor on how time is cut into chunks.

    A label is the sum of the hashes of some names, and of at most two numbers. Each number has a
    word of the label to itself, so that no two purposes can come to the same label.
    """

    key: UInt32[Array, "4"]
    place: Count64
    label: UInt32[Array, "2"] | np.ndarray
    numbers: int = dataclasses.field(default=0, metadata={"static": True})

    @staticmethod
    def at(key: Array, place: Count64 | None = None) -> "Stream":
        return Stream(key, Count64.zeros() if place is None else place, np.zeros(2, np.uint32))

    def moved_to(self, place: Count64) -> "Stream":
        return dataclasses.replace(self, place=place)

    def named(self, *names: str) -> "Stream":
        """The sequence for another purpose."""
        digest = hashlib.sha256("\0".join(names).encode()).digest()
        return dataclasses.replace(self, label=np.frombuffer(digest, "<u4", 2) + self.label)

    def numbered(self, number: Array | int) -> "Stream":
        """One of many sequences for one purpose. If it is a second number, it must be under 16."""
        assert self.numbers < 2, "a label has no word left for a third number"
        word = np.eye(2, dtype=np.uint32)[1 - self.numbers]
        label = jnp.asarray(number).astype(jnp.uint32) * word + self.label
        return dataclasses.replace(self, label=label, numbers=self.numbers + 1)

    def spare(self, second: Array | int) -> "Stream":
        """The sequence with which the first or second word of a pair of coin words breaks ties.

        This number shares a word with an event's unit. Two draws meet there only if both are among
        the one in six million that need a spare, and moving it would change other runs' bits.
        """
        return dataclasses.replace(self, numbers=0).named("more ties").numbered(second)

    def widened(self, width: int) -> "Stream":
        """The same place, in a sequence that has `width` entries for each of this one's."""
        return self.moved_to(self.place.times(width))

    def words_at(self, offsets: Array) -> list[Array]:
        """Four random words for each offset from this place."""
        label = jnp.asarray(self.label)
        return threefry(self.key, (*map(jnp.asarray, self.place.plus(offsets)), label[0], label[1]))

    def words(self, size: int) -> list[Array]:
        """Four arrays of `size` random words."""
        return self.words_at(jax.lax.iota(jnp.uint32, size))


def key_words(key: KeyLike) -> Array | np.ndarray:
    """A key's own words. They alone decide a run, whatever JAX's generator and its settings."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.ndim == 0:
            return jax.random.key_data(key)
    elif isinstance(key, SupportsArray):
        words = key if isinstance(key, jax.Array) else np.asarray(key)
        if words.dtype == np.uint32 and words.ndim == 1 and words.size >= 2:
            return words
    raise ValueError(
        f"key must be one JAX key, such as jax.random.key(0), got {key!r}; "
        "batch over keys with jax.vmap"
    )


def generator_key(words: Array | np.ndarray) -> UInt32[Array, "4"]:
    """Mix a key's words thoroughly, because seeds 0, 1, 2 .. differ in very few bits."""
    mixed = jnp.full(4, len(words), jnp.uint32)
    for part in jnp.pad(words, (0, -len(words) % 4)).reshape(-1, 4):
        mixed = jnp.stack(threefry(mixed, tuple(part), _SAFE_ROUNDS))
    return mixed


# Random integers, orders and single coins, by integer arithmetic alone.
#
# No step here rounds, so a key gives the same draws on every processor and in every JAX release.


class JSF32(NamedTuple):
    """Bob Jenkins's small fast generator (JSF32), which extends one Threefry output.

    A word costs it a third of what it costs Threefry. Its step is a permutation of the 128-bit
    states, so from a random state its words are like any part of one of its long runs.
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


# Binomial draws that stay accurate in float32.
#
# `jax.random.binomial` does not: at 10**7 trials its variance is about 1% too large.

# The rejection method's envelope holds from this mean up.
_LEAST_MEAN = 10
_STIRLING_ERRORS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2
        for k in range(10)
    ],
    np.float32,
)


def binomials(
    stream: Stream, trials: Int32[Array, " size"], chance: Array
) -> Int32[Array, " size"]:
    """One draw for each number of trials, up to 2**24, with a chance of at most 1/2."""
    n = trials.astype(jnp.float32)
    p = jnp.broadcast_to(chance, n.shape).astype(jnp.float32)
    large = n * p >= _LEAST_MEAN
    drawn = jnp.where(
        large,
        _by_rejection(stream, n, p, large),
        _by_gaps(stream, n, p, ~large & (n * p > 0)),
    )
    return drawn.astype(jnp.int32)


class _Hopping(NamedTuple):
    attempt: Array
    trials_left: Array
    successes: Array


def _by_gaps(stream: Stream, n: Array, p: Array, wanted: Array) -> Array:
    """Hop from success to success. The gaps between them are geometric."""
    mean_gap = -1 / jnp.log1p(-jnp.where(wanted, p, 0.5))

    def hop(loop: _Hopping) -> _Hopping:
        high, low, *_ = stream.named("gap").numbered(loop.attempt).words(len(n))
        # Fine near 0, where the rare events of a tiny rate come from, and never rounded up to 1.
        uniform = high.astype(jnp.float32) * 2.0**-32 + low.astype(jnp.float32) * 2.0**-64
        gaps = jnp.floor(-jnp.log1p(-jnp.minimum(uniform, 1 - 2.0**-24)) * mean_gap) + 1
        left = loop.trials_left - gaps
        return _Hopping(loop.attempt + 1, left, loop.successes + (left >= 0))

    start = _Hopping(jnp.uint32(0), jnp.where(wanted, n, -1), jnp.zeros_like(n))
    return lax.while_loop(lambda loop: (loop.trials_left > 0).any(), hop, start).successes


class _Rejecting(NamedTuple):
    attempt: Array
    # -1 until a draw is accepted.
    result: Array


def _stirling_error(k: Array) -> Array:
    inverse = 1 / (k + 1)
    series = (1 / 12 - (1 / 360 - inverse**2 / 1260) * inverse**2) * inverse
    return jnp.where(k < 10, jnp.asarray(_STIRLING_ERRORS)[jnp.clip(k, 0, 9).astype(int)], series)


def _by_rejection(stream: Stream, n: Array, p: Array, wanted: Array) -> Array:
    """Hormann's transformed rejection (BTRS, 1993), in offsets from the mode."""
    deviation = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    height = (2.83 + 5.1 / b) * deviation
    mode = jnp.floor((n + 1) * p)
    centre = (n * p - mode) + 0.5
    tilt = jnp.log((n - mode + 1) * p / ((mode + 1) * (1 - p)))
    at_mode = _stirling_error(mode) + _stirling_error(n - mode)

    def attempt(loop: _Rejecting) -> _Rejecting:
        words = stream.named("rejection").numbered(loop.attempt).words(len(n))[:2]
        u, v = (((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-23 for word in words)
        margin = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / margin + b) * (u - 0.5) + centre)
        k = mode + offset
        # log P(k) / P(mode), arranged so that no term grows with n.
        log_ratio = (
            offset * tilt
            - (k + 0.5) * jnp.log1p(offset / (mode + 1))
            - (n - k + 0.5) * jnp.log1p(-offset / (n - mode + 1))
            + (at_mode - _stirling_error(k) - _stirling_error(n - k))
        )
        accepted = (k >= 0) & (k <= n) & (jnp.log(v * height / (a / margin**2 + b)) <= log_ratio)
        return _Rejecting(loop.attempt + 1, jnp.where((loop.result < 0) & accepted, k, loop.result))

    start = _Rejecting(jnp.uint32(0), jnp.where(wanted, -1, jnp.zeros_like(n)))
    return lax.while_loop(lambda loop: (loop.result < 0).any(), attempt, start).result
