import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import FALSE_ALARM
from scipy import stats

from jaxrep._simulation.binomial import binomials
from jaxrep._simulation.bits import pack, unpack
from jaxrep._simulation.counter import Counter
from jaxrep._simulation.sampling import flip_words, flips, integers
from jaxrep._simulation.threefry import Stream, threefry

KEY = jnp.array([1, 2, 3, 4], jnp.uint32)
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


@jax.jit
def flips_by_bit(chance, blocks):
    def add(span, total):
        return total + unpack(flip_words(Stream(KEY, span), 2**14, chance)[:, None], 32).sum(0)

    return jax.lax.fori_loop(0, blocks, add, jnp.zeros(32, jnp.int32))


@pytest.mark.parametrize("chance", [1 / 256, 0.0039, 0.01, 0.1, 0.4999, 0.5, 0.9, 0.9999])
def test_every_bit_flips_at_its_rate(chance):
    counts, trials = np.asarray(flips_by_bit(jnp.float32(chance), 100)), 100 * 2**14
    assert stats.binomtest(int(counts.sum()), 32 * trials, chance).pvalue > FALSE_ALARM
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


def test_a_rate_of_one_in_a_million_is_not_rounded():
    """Rounded to 24 binary digits, it would be 1.3% too high or 4.6% too low."""

    @jax.jit
    def count(chance):
        def add(span, total):
            drawn = flip_words(Stream(KEY, span), 2**14, chance)
            return total + jax.lax.population_count(drawn).sum().astype(jnp.int32)

        return jax.lax.fori_loop(0, blocks, add, 0)

    blocks = 400_000
    flipped = int(count(jnp.float32(1e-6)))
    p_values = [stats.binomtest(flipped, blocks * 2**19, k * 1e-6).pvalue for k in (1, 1.013)]
    assert p_values[0] > FALSE_ALARM > p_values[1]


def test_zero_means_never_and_one_always():
    for chance in (0, 1):
        assert (flips_by_bit(jnp.float32(chance), 100) == chance * 100 * 2**14).all()
        assert (flips(Stream(KEY), 10**6, jnp.float32(chance)) == chance).all()


def test_flips_are_independent_within_and_between_words():
    drawn = np.asarray(flip_words(Stream(KEY), 2**18, jnp.float32(0.007)))
    for group in (1, 16):
        counts = np.bitwise_count(drawn).reshape(-1, group).sum(axis=1)
        law = stats.binom(32 * group, 0.007)
        most = int(law.isf(1e-3))
        expected = np.append(law.pmf(np.arange(most)), law.sf(most - 1)) * len(counts)
        observed = np.bincount(np.minimum(counts, most).astype(int))
        assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


@pytest.mark.parametrize("bound", [3, 500, 2**31 - 1])
def test_integers_equal_exact_arithmetic(bound):
    high, low, *_ = (np.asarray(word).astype(object) for word in Stream(KEY).words(2000))
    expected = (high * 2**32 + low) * bound // 2**64
    assert integers(Stream(KEY), 2000, bound).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(5, 0.5), (20, 0.5), (99, 0.1), (101, 0.1), (10**6, 1e-6), (10**6, 0.1), (2**24, 0.3)],
)
def test_binomials_against_scipy(trials, chance):
    size = 10**6
    drawn = jax.jit(binomials)(Stream(KEY), jnp.full(size, trials), jnp.float32(chance))
    law = stats.binom(trials, float(np.float32(chance)))
    cuts = np.unique(law.ppf(np.linspace(0.001, 0.96, 30)))
    expected = np.diff(np.r_[0, law.cdf(cuts), 1]) * size
    observed = np.bincount(np.searchsorted(cuts, drawn))
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


@given(st.lists(st.integers(0, 2**32 - 1), max_size=8))
def test_counters_are_exact_past_32_bits(amounts):
    counter = Counter.zeros()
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
