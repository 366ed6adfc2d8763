"""Block totals are exact, however the time is cut up."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxrep
from jaxrep._base.counter import Count64
from jaxrep._errors.totals import BLOCKS, Blocks
from jaxrep._simulation.run import _by_target_class

LAST_UNIT, CHUNK = 2**31 - 2, 5
plus, merged = jax.jit(Blocks.plus), jax.jit(Blocks.merged)


def joined(counter):
    return (np.asarray(counter.high, np.int64) << 32) + np.asarray(counter.low, np.int64)


def in_numpy(first, last, units, amounts):
    length = next(2**k for k in range(32) if last // 2**k - first // 2**k < BLOCKS)
    totals = np.zeros(BLOCKS, np.int64)
    np.add.at(totals, np.concatenate(units) // length - first // length, np.concatenate(amounts))
    return totals


def filled(first, last, random):
    """Blocks that have had chunks at both ends and between. Chunks may overhang either end."""
    blocks = Blocks.empty(jnp.int32(first), jnp.int32(last), {"x": ()})
    units, amounts = [], []
    for begin in [max(first - 2, 0), last, *random.integers(first, last + 1, 12)]:
        chunk = np.minimum(begin + np.arange(CHUNK), last + 1)
        measured = (chunk >= first) & (chunk <= last)
        low, high = measured * random.integers([[2**32 // CHUNK], [1000]], size=(2, CHUNK))
        amount = Count64(low.astype(np.uint32), high.astype(np.uint32))
        blocks = plus(blocks, chunk.astype(np.int32), {"x": amount})
        units.append(chunk[measured])
        amounts.append(joined(amount)[measured])
    return blocks, units, amounts


spans = st.integers(0, 28).flatmap(lambda bits: st.integers(2**bits // 2, 2**bits))


@given(st.lists(st.tuples(spans, spans), min_size=1, max_size=3))
@example([(0, 127), (0, 0)])
@example([(LAST_UNIT - 9, 4), (0, 4)])
@example([(0, 2**30), (5, 2**30 - 8)])
def test_merged_blocks_hold_what_numpy_counts(gaps_and_lengths):
    random, clock, whole, units, amounts = np.random.default_rng(0), 0, None, [], []
    for gap, length in gaps_and_lengths:
        first, last = clock + gap, clock + gap + length
        part, own_units, own_amounts = filled(first, last, random)
        assert (joined(part.totals["x"]) == in_numpy(first, last, own_units, own_amounts)).all()
        whole = part if whole is None else merged(whole, part)
        clock, units, amounts = last + 1, units + own_units, amounts + own_amounts
        expected = in_numpy(gaps_and_lengths[0][0], last, units, amounts)
        assert (joined(whole.totals["x"]) == expected).all()


@pytest.mark.parametrize(("n", "groups"), [(65_535, 1), (65_536, 1), (250_000, 2), (250_000, 9)])
def test_good_opinions_are_counted_past_32_bits(n, groups, ill_typed):
    random = np.random.default_rng(0)
    group_of = np.sort(random.integers(groups, size=n)).astype(np.int32)
    sizes = np.bincount(group_of)[:, None]
    admirers = sizes - random.integers(groups, size=(1, groups, n))

    @jax.jit
    def counted(group_of, admirers):
        return _by_target_class(
            SimpleNamespace(n=n, members=range(groups), classes=group_of), admirers
        )

    expected = np.stack([admirers[..., group_of == g].sum(axis=-1) for g in range(groups)], -1)
    assert (joined(counted(group_of, admirers.astype(np.int32))) == expected).all()


@pytest.mark.slow
@pytest.mark.parametrize("route", [jaxrep.simulate, jaxrep.expect])
def test_a_payoff_has_an_error_though_no_mistake_was_seen(route):
    model = jaxrep.Model("SS", n=20, e1=1e-9, e2=1e-9)
    found = route(model, jax.random.key(0), time=100, burn_in=0)
    assert found.cooperation == 1
    # The rule of three, for 2,000 turns in each role.
    np.testing.assert_allclose(2 * found.payoffs_stderr(benefit=4), (4 + 1) * 3 / 2000, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("route", [jaxrep.simulate, jaxrep.expect])
def test_and_that_error_allows_for_a_fine_that_was_never_paid(route):
    the_bad = [[1, 1], [0, 0]]
    fines = jaxrep.mechanisms.Punishment(the_bad, the_bad, cost=2, fine=30)
    model = jaxrep.Model("SS", n=20, e1=1e-9, e2=1e-9, mechanisms=fines)
    errors = route(model, jax.random.key(0), time=100, burn_in=0).payoffs_stderr(benefit=4)
    np.testing.assert_allclose(2 * errors, (4 + 1 + 30 + 2) * 3 / 2000, rtol=1e-5)
