import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import FALSE_ALARM
from scipy import stats

from jaxrep._base.bits import pack, unpack
from jaxrep._base.counter import Count64
from jaxrep._device.lanes import vmap_last_axis
from jaxrep._engine.draws import Packed
from jaxrep._random import coins
from jaxrep._random.coins import coin_words
from jaxrep._random.stream import (
    JSF32,
    Stream,
    binomials,
    flips,
    integers,
    several_integers,
    shuffled,
    skipping,
    threefry,
)

KEY = jnp.array([1, 2, 3, 4], jnp.uint32)
STREAM = Stream.at(KEY)
ZEROS, ONES = "0 0 0 0", "ffffffff " * 4
PI = ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0 082efa98 ec4e6c89")


def words(text):
    return jnp.array([int(word, 16) for word in text.split()], jnp.uint32)


# From the known-answer vectors of Random123 (D. E. Shaw Research).
@pytest.mark.parametrize(
    ("rounds", "counter", "key", "answer"),
    [
        (13, ZEROS, ZEROS, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (13, ONES, ONES, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (13, *PI, "4aa71d8f 734738c2 431fc6a8 ae6debf1"),
        (20, *PI, "59cd1dbb b8879579 86b5d00c ac8b6d84"),
    ],
)
def test_threefry_known_answers(rounds, counter, key, answer):
    np.testing.assert_array_equal(threefry(words(key), (*words(counter),), rounds), words(answer))


def expander_words(a, b, c, d):
    """Jenkins's small fast generator, in Python's integers."""

    def rotated(word, places):
        return (word << places | word >> 32 - places) % 2**32

    while True:
        e = (a - rotated(b, 27)) % 2**32
        a, b, c = b ^ rotated(c, 17), (c + d) % 2**32, (d + e) % 2**32
        d = (e + a) % 2**32
        yield d


def random_words(stream, place):
    """Those that the word of coins at a place reads: twelve of its pair's, and then its own."""
    pair, second = jnp.uint32(place // 2), place % 2
    sources = (stream, stream.spare(second))
    shared, own = (expander_words(*map(int, each.words_at(pair))) for each in sources)
    return itertools.chain(itertools.islice(shared, 12 * second, 12 * second + 12), own)


def coins_by_exact_arithmetic(words, chance):
    """Each coin's uniform number is read only as far as it takes to compare it with `chance`."""
    leading = list(itertools.islice(words, 8))
    word = ties = 0
    for coin in range(32):
        low = sum(Fraction(x >> coin & 1, 2 ** (place + 1)) for place, x in enumerate(leading))
        width = Fraction(1, 256)
        ties += low <= chance < low + width
        while low <= chance < low + width:
            width /= 2**32
            low += width * next(words)
        word |= (low < chance) << coin
    return word, ties


def flip_words(stream, size, chance):
    return coin_words(stream, 1, size, jnp.asarray(chance, jnp.float32))[0]


def assert_exact(drawn, stream, chance, places):
    sources = (random_words(stream, int(place)) for place in places)
    expected = [coins_by_exact_arithmetic(words, Fraction(chance)) for words in sources]
    assert np.asarray(drawn)[places].tolist() == [word for word, _ in expected]
    return max(ties for _, ties in expected)


@pytest.mark.parametrize("chance", [1e-9, 0.003, 0.1, 0.5, 0.75, 0.9999])
def test_coins_equal_exact_arithmetic(chance):
    chance = float(np.float32(chance))
    assert_exact(flip_words(STREAM, 2**14, chance), STREAM, chance, np.arange(60))


@jax.jit
def unfinished(stream):
    chance = coins._Chance(*coins.binary_digits(jnp.float32(0.1), (8, 32, 32)))
    return coins._quick_words(stream, 2**13, chance) == coins._UNFINISHED


@pytest.mark.parametrize("second", [0, 1])
def test_a_word_with_more_ties_than_the_quick_pass_settles_is_finished(second):
    streams = map(STREAM.numbered, range(20_000))
    stream = next(x for x in streams if np.asarray(unfinished(x))[:, second].any())
    places = np.flatnonzero(unfinished(stream))
    drawn, chance = flip_words(stream, 2**14, 0.1), float(np.float32(0.1))
    assert assert_exact(drawn, stream, chance, [*places, *places ^ 1, 0, 2**14 - 1]) > 4


@pytest.mark.parametrize("first_row", [6, 7, 2**32 - 1])
def test_rows_of_an_odd_number_of_words_begin_where_the_last_ended(first_row):
    later, chance = STREAM.moved_to(Count64.of(jnp.uint32(first_row))), 0.375
    drawn = coin_words(later, 4, 3, jnp.float32(chance)).ravel()
    pair, second = divmod(3 * first_row, 2)
    pairs = STREAM.moved_to(Count64(*(jnp.uint32(x) for x in divmod(pair, 2**32)[::-1])))
    assert_exact(np.r_[np.zeros(second, np.uint32), drawn], pairs, chance, second + np.arange(12))


def test_a_tie_in_the_next_32_digits_too_is_settled_by_further_ones(float64):
    *leading, ninth, tenth = itertools.islice(random_words(STREAM, 5), 10)
    number = sum((x & 1) / 2 ** (place + 1) for place, x in enumerate(leading)) + ninth / 2**40
    # Coin 0 of that word equals both chances in 40 digits, and lies between them.
    found = []
    for chance in (number + (tenth >> 22) / 2**50, number + ((tenth >> 22) + 1) / 2**50):
        drawn = coin_words(STREAM, 1, 256, jnp.array(chance))[0]
        assert_exact(drawn, STREAM, chance, [4, 5, 6])
        found.append(int(drawn[5]) & 1)
    assert found == [0, 1]


@pytest.mark.parametrize("runs", [3, 16])
@pytest.mark.slow
def test_runs_in_lockstep_get_the_coins_that_each_would_alone(runs):
    chances = np.r_[0, 1, np.random.default_rng(0).random(runs - 2)].astype(np.float32)
    together = vmap_last_axis(lambda chance: flip_words(STREAM, 2**14, chance), True, chances)
    np.testing.assert_array_equal(together, [flip_words(STREAM, 2**14, x) for x in chances])


def test_any_part_of_a_stream_can_be_read_directly_even_past_32_bits():
    first = STREAM.moved_to(Count64.of(2**31 - 4).times(2))
    later = first.moved_to(first.place.plus(jnp.uint32(20)))
    assert (later.place.high, later.place.low) == (1, 12)
    np.testing.assert_array_equal(first.words(40)[0][20:], later.words(40)[0][:20])
    assert len(np.unique([x.words(40) for x in (first, STREAM, STREAM.named("other"))])) == 480


@jax.jit
def flips_by_bit(chance, blocks):
    def add(block, total):
        return total + unpack(flip_words(STREAM.numbered(block), 2**14, chance)[:, None], 32).sum(0)

    return jax.lax.fori_loop(0, blocks, add, jnp.zeros(32, jnp.int32))


@pytest.mark.parametrize("chance", [1 / 256, 0.0039, 0.01, 0.1, 0.4999, 0.5, 0.9, 0.9999])
def test_every_bit_flips_at_its_rate(chance):
    counts, trials = np.asarray(flips_by_bit(jnp.float32(chance), 100)), 100 * 2**14
    assert stats.binomtest(int(counts.sum()), 32 * trials, chance).pvalue > FALSE_ALARM
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.parametrize("chance", [0.003, 0.1, 0.5])
def test_two_words_from_one_seed_are_independent(chance):
    drawn = np.concatenate([flip_words(STREAM.numbered(x), 2**14, chance) for x in range(32)])
    first, second = (
        np.unpackbits(drawn.view(np.uint8)).reshape(-1, 2, 32).astype("f4").swapaxes(0, 1)
    )
    scores = np.corrcoef(first.T, second.T)[:32, 32:] * len(first) ** 0.5
    assert stats.chi2.sf((scores**2).sum(), scores.size) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.release
def test_a_rate_of_one_in_a_million_is_not_rounded():
    """Rounded to 24 binary digits, it would be 1.3% too high or 4.6% too low."""

    @jax.jit
    def count(chance):
        def add(span, total):
            drawn = flip_words(STREAM.numbered(span), 2**14, chance)
            return total + jax.lax.population_count(drawn).sum().astype(jnp.int32)

        return jax.lax.fori_loop(0, blocks, add, 0)

    blocks = 400_000
    flipped = int(count(jnp.float32(1e-6)))
    p_values = [stats.binomtest(flipped, blocks * 2**19, k * 1e-6).pvalue for k in (1, 1.013)]
    assert p_values[0] > FALSE_ALARM > p_values[1]


def test_zero_means_never_and_one_always():
    for chance in (0, 1):
        assert (flips_by_bit(jnp.float32(chance), 100) == chance * 100 * 2**14).all()
        assert (flips(STREAM.words(10**6), jnp.float32(chance)) == chance).all()


@pytest.mark.parametrize("chance", [0.007, 0.1])
def test_flips_are_independent_within_and_between_words(chance):
    drawn = np.concatenate([flip_words(STREAM.numbered(i), 2**14, chance) for i in range(64)])
    for group in (1, 16):
        counts = np.bitwise_count(drawn).reshape(-1, group).sum(axis=1)
        law = stats.binom(32 * group, chance)
        least, most = int(law.ppf(1e-3)), int(law.isf(1e-3))
        expected = np.diff(np.r_[0, law.cdf(np.arange(least, most)), 1]) * len(counts)
        observed = np.bincount(np.clip(counts, least, most).astype(int) - least)
        assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


@pytest.mark.parametrize("bound", [3, 500, 2**31 - 1])
def test_integers_equal_exact_arithmetic(bound):
    high, low, *_ = (np.asarray(word).astype(object) for word in STREAM.words(2000))
    expected = (high * 2**32 + low) * bound // 2**64
    assert integers(STREAM, 2000, bound).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(5, 0.5), (20, 0.5), (99, 0.1), (101, 0.1), (10**6, 1e-6), (10**6, 0.1), (2**24, 0.3)],
)
def test_binomials_against_scipy(trials, chance):
    size = 10**6
    drawn = jax.jit(binomials)(STREAM, jnp.full(size, trials), jnp.float32(chance))
    law = stats.binom(trials, float(np.float32(chance)))
    cuts = np.unique(law.ppf(np.linspace(0.001, 0.96, 30)))
    expected = np.diff(np.r_[0, law.cdf(cuts), 1]) * size
    observed = np.bincount(np.searchsorted(cuts, drawn))
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


@given(st.lists(st.integers(0, 2**32 - 1), max_size=8))
def test_counters_are_exact_past_32_bits(amounts):
    counter = Count64.zeros()
    for amount in amounts:
        counter = counter.plus(jnp.uint32(amount))
    doubled = counter.merged(counter)
    assert int(doubled.high) * 2**32 + int(doubled.low) == 2 * sum(amounts)


@given(st.sampled_from([2, 31, 32, 33, 65]), st.integers(0, 999))
def test_packing_is_numpys_little_endian(n, seed):
    flags = np.random.default_rng(seed).random(n) < 0.5
    packed = pack(jnp.asarray(flags))
    expected = np.packbits(np.pad(flags, (0, -n % 32)), bitorder="little").view("<u4")
    np.testing.assert_array_equal(packed, expected)
    np.testing.assert_array_equal(unpack(packed, n), flags)


def test_every_pair_of_coins_in_a_word_is_uncorrelated():
    """A word's coins all come from one state of the small generator."""
    drawn = np.concatenate([flip_words(STREAM.numbered(i), 2**14, 0.3) for i in range(64)])
    flags = np.unpackbits(drawn.view(np.uint8)).reshape(-1, 32).astype(np.float32)
    scores = np.corrcoef(flags.T)[np.triu_indices(32, 1)] * len(flags) ** 0.5
    assert stats.chi2.sf((scores**2).sum(), len(scores)) > FALSE_ALARM
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / len(scores))


def test_distinct_individuals_are_uniform():
    donor = integers(STREAM.named("donor"), 10**5, 5)
    others = skipping(several_integers(STREAM, 10**5, [4, 3], 5), [donor])
    outcomes, counts = np.unique(np.stack([donor, *others], 1), axis=0, return_counts=True)
    assert outcomes.tolist() == [list(x) for x in itertools.permutations(range(5), 3)]
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.parametrize(("moves_everyone", "orders"), [(False, 120), (True, 44)])
def test_shuffles_are_uniform(moves_everyone, orders):
    drawn = jax.lax.map(lambda x: shuffled(x, 5, moves_everyone), JSF32(*STREAM.words(10**5)))
    outcomes, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(outcomes) == orders and (np.sort(outcomes) == np.arange(5)).all()
    assert (outcomes != np.arange(5)).all() == moves_everyone
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@given(st.lists(st.integers(1, 250_000), min_size=1, max_size=6), st.randoms())
def test_packed_integers_come_back(bounds, random):
    values = [[0, bound - 1, random.randrange(bound)] for bound in bounds]
    packed = Packed.of([jnp.array(each) for each in values], bounds)
    assert [each.tolist() for each in packed.unpack()] == values


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_counters_multiply_exactly(amount, factor):
    product = Count64.of(jnp.uint32(amount)).times(factor)
    assert int(product.high) * 2**32 + int(product.low) == amount * factor
