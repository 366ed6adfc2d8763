"""Words of 32 independent coins with any chance, exactly, and with no rounding.

Each coin compares a uniform number of its own with the chance, one binary digit at a time. One
random word holds a digit for all 32 coins, and each digit settles half of those that are left. The
few that are still tied after eight digits then get a whole random word each.

Two neighbouring words of coins share one Threefry output. It seeds a `JSF32`, whose first
twelve words serve the first of them and whose next twelve serve the second. A word that needs more
than twelve goes on with a `JSF32` of its own.
"""

import math
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from .._base.bits import put, spread, unsigned
from .._device.backend import any_in_batch, longest, named, repeat
from .stream import JSF32, Stream, binary_digits

_DIGITS = 8
_QUICK_TIES = 4
# About one word in six million has more ties than that. The quick pass writes this mark in its
# place, and a slow pass finishes it. A true word that equals the mark is just computed again.
_UNFINISHED = np.uint32(0x5A3C96E1)
_FOLDS = 16


class _Chance(NamedTuple):
    """Its first 72 binary digits: 8, then 32, then 32."""

    head: Array
    body: Array
    tail: Array


class _Spliced(NamedTuple):
    """A generator that gives way to another after `left` more words."""

    present: JSF32
    left: Array
    following: JSF32

    @property
    def word(self) -> Array:
        return self.present.word

    def next(self) -> "_Spliced":
        source = jax.tree.map(partial(jnp.where, self.left == 0), self.following, self.present)
        return _Spliced(source.next(), self.left - 1, self.following)


class _Replayed(NamedTuple):
    """A generator's words, made beforehand. They follow each other along the second axis."""

    words: Array
    place: int = -1

    @property
    def word(self) -> Array:
        return self.words[:, self.place]

    def next(self) -> "_Replayed":
        return _Replayed(self.words, self.place + 1)


_Random: TypeAlias = JSF32 | _Spliced | _Replayed


class _PartlySettled(NamedTuple):
    """A word of coins, partly settled."""

    true: Array
    tied: Array
    random: _Random


def _compare_digits(random: _Random, chance: _Chance) -> _PartlySettled:
    # A chance of 1 has a digit before the point, which settles every coin.
    true = spread(chance.head >> _DIGITS)
    tied = ~true
    for place in reversed(range(_DIGITS)):
        random = random.next()
        digit = spread((chance.head >> place) & 1)
        true |= tied & digit & ~random.word
        tied &= ~(digit ^ random.word)
    return _PartlySettled(true, tied, random)


def _settle_lowest(coins: _PartlySettled, bound: Array) -> _PartlySettled:
    """Settle the lowest tied coin by comparing the next random word with `bound`."""
    random, lowest = coins.random.next(), coins.tied & -coins.tied
    return _PartlySettled(
        coins.true | jnp.where(random.word < bound, lowest, 0), coins.tied ^ lowest, random
    )


def _quick_pass(random: _Random, chance: _Chance) -> tuple[Array, _Random]:
    """The coins, or the mark where they need more than twelve words; and the generator after."""
    coins, tied_again = _compare_digits(random, chance), False
    for _ in range(_QUICK_TIES):
        coins = _settle_lowest(coins, chance.body)
        tied_again |= coins.random.word == chance.body
    return jnp.where(tied_again | (coins.tied != 0), _UNFINISHED, coins.true), coins.random


def _generators(pairs: Stream, places: Array, is_unrolled: bool = True) -> JSF32:
    """The one with which each word begins."""
    seeds = JSF32(*pairs.words_at(places >> 1))
    later, turns = seeds, _DIGITS + _QUICK_TIES
    if is_unrolled:
        # A loop would keep the states of a whole chunk in memory, and a GPU pays for each turn.
        for _ in range(turns):
            later = later.next()
    else:
        later = lax.fori_loop(0, turns, lambda _, random: random.next(), seeds)
    return jax.tree.map(partial(jnp.where, places & 1 == 1), later, seeds)


def _quick_words(pairs: Stream, count: int, chance: _Chance) -> Array:
    """`[pair, word]`. A reshape here would stop the vectorising."""
    # The generator is most of the work, so each pair's must run once only. XLA makes one loop of
    # this very form, but not of `stack`, and from jax 0.12 not of four words to a seed.
    first, random = _quick_pass(JSF32(*pairs.words(count)), chance)
    second, _ = _quick_pass(random, chance)
    return jnp.where(lax.iota(jnp.int32, 2) == 1, second[:, None], first[:, None])


def _shared_words(pairs: Stream, count: int, chance: _Chance) -> Array:
    """The same for runs in lockstep. Fused with their comparisons, the generator is scalar."""
    each = _DIGITS + _QUICK_TIES

    def keep_next(place: Array, loop: tuple[JSF32, Array]) -> tuple[JSF32, Array]:
        random = loop[0].next()
        return random, put(loop[1], place, random.word)

    # Rows that lay a power of two apart would compete for one place in the cache.
    length = count + 16
    start = JSF32(*pairs.words(length)), jnp.zeros((2 * each, length), jnp.uint32)
    made = repeat(2 * each, keep_next, start)[1].reshape(2, each, length)[..., :count]
    return _quick_pass(_Replayed(made.T), chance)[0]


def _slow_pass(pairs: Stream, place: Array, chance: _Chance, platform: str) -> UInt32[Array, ""]:
    """The word at a place in `pairs`, however many ties it has."""
    spare = JSF32(*pairs.spare(place & 1).words_at(place >> 1))
    coins = _compare_digits(_generators(pairs, place, platform == "gpu"), chance)
    assert isinstance(coins.random, JSF32)
    coins = coins._replace(random=_Spliced(coins.random, jnp.int32(_QUICK_TIES), spare))

    def settle(coins: _PartlySettled) -> _PartlySettled:
        once = _settle_lowest(coins, chance.body)
        twice = _settle_lowest(coins._replace(random=once.random), chance.tail)
        tied_again = once.random.word == chance.body
        return jax.tree.map(lambda a, b: jnp.where(tied_again, a, b), twice, once)

    return lax.while_loop(lambda coins: any_in_batch(coins.tied != 0), settle, coins).true


def _places(shape: tuple[int, ...]) -> Array:
    if len(shape) == 1:
        return lax.iota(jnp.int32, shape[0])
    rows, columns = (lax.broadcasted_iota(jnp.int32, shape, axis) for axis in (0, 1))
    return rows * shape[1] + columns


def _next_unfinished(words: Array, first: Array | int, on_cpu: bool) -> Array:
    """The place of the next marked word from `first` on, or else a place past the end.

    A batch goes through all its members' places together, so that the words change in place.
    """

    def distances(part: Array, start: int = 0) -> Array:
        # Those of the words before `first` wrap round to huge numbers.
        ahead = _places(part.shape) + (start - first)
        return jnp.where(part == _UNFINISHED, unsigned(ahead), words.size)

    if on_cpu:
        # It vectorises the folding of slices, but not a plain reduction.
        parts = jnp.split(words.ravel(), math.gcd(words.size, _FOLDS))
        ahead = reduce(jnp.minimum, (distances(x, i * len(x)) for i, x in enumerate(parts)))
    else:
        ahead = distances(words)
    return first - longest(-ahead.min(initial=words.size).astype(jnp.int32))


class _Finishing(NamedTuple):
    place: Array
    words: Array


def _in_pairs(
    pairs: Stream, offset: Array, rows: int, width: int, chance: _Chance, lanes: int
) -> Array:
    """The quick pass as `[pair, word]`, which saves a CPU half of the generator's work."""
    quick = _shared_words if lanes else _quick_words
    words = quick(pairs.moved_to(pairs.place.plus(offset)), (rows * width + 1) // 2, chance)

    def shifted(_: Array, words: Array) -> Array:
        """Make room for a first word that is a pair's second, and leave it to the slow pass."""
        moved = jnp.pad(words.ravel()[:-1], (1, 0), constant_values=_UNFINISHED)
        return moved.reshape(words.shape)

    # A loop of one turn or none leaves the words in place, where `cond` would copy them.
    return lax.fori_loop(jnp.int32(0), offset, shifted, words) if width % 2 else words


def _drawn(
    stream: Stream, rows: int, width: int, chance: _Chance, lanes: int, platform: str
) -> Array:
    size, first, on_cpu = rows * width, stream.place.times(width), platform == "cpu"
    # 1 if the first row begins with the second word of a pair.
    pairs, offset = stream.moved_to(first.halved()), (jnp.asarray(first.low) & 1).astype(jnp.int32)
    if on_cpu:
        words = _in_pairs(pairs, offset, rows, width, chance, lanes)
    else:
        # With constant digits, a TPU takes ten times as long to compile this.
        chance = lax.optimization_barrier(chance)
        # Arithmetic is cheap there, and a reshape is not.
        words, _ = _quick_pass(_generators(pairs, _places((rows, width)) + offset), chance)
        # Fused into the search for marks, the generator takes a GPU minutes to compile.
        words = lax.optimization_barrier(words)

    def finish_next(loop: _Finishing) -> _Finishing:
        word = _slow_pass(pairs, loop.place + offset, chance, platform)
        if on_cpu:
            corner = jnp.divmod(unsigned(loop.place), 2)
            words = lax.dynamic_update_slice(loop.words, word[None, None], corner)
        else:
            words = jnp.where(_places((rows, width)) == loop.place, word, loop.words)
        return _Finishing(_next_unfinished(words, loop.place + 1, on_cpu), words)

    start = _Finishing(_next_unfinished(words, 0, on_cpu), words)
    with named("ties"):
        words = lax.while_loop(lambda loop: loop.place < size, finish_next, start).words
    return words.ravel()[:size].reshape(rows, width) if on_cpu else words


@partial(jax.jit, static_argnames=("rows", "words", "lanes", "platform"))
def coin_words(
    stream: Stream,
    rows: int,
    words: int,
    chance: Float[Array, ""],
    lanes: int = 0,
    platform: str = "cpu",
) -> UInt32[Array, "rows words"]:
    """Words whose bits are independent, each set with this chance.

    `stream` has a place for each row. Every chance is compared with the same uniform numbers. The
    last two change the speed alone; `lanes` is how many runs with other chances go in lockstep.
    """
    digits = _Chance(*binary_digits(chance, (_DIGITS, 32, 32)))
    return lax.cond(
        any_in_batch((chance > 0) & (chance < 1)),
        lambda: _drawn(stream, rows, words, digits, lanes, platform),
        lambda: jnp.full((rows, words), spread(chance >= 1)),
    )
