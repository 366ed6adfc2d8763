"""The stationary law of a chain, against exact arithmetic."""

import decimal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import finite_difference, stationary
from scipy import special

from jaxrep._evolution.abundance import abundance

SIZE, PANEL = 14, 4
SOLVERS = {
    "by states": jax.jit(abundance),
    "by panels": jax.jit(partial(abundance, panel=PANEL)),
}


def by_decimals(log_rates):
    """Plain elimination, in 50 digits with an exponent that cannot underflow."""
    with decimal.localcontext(prec=50, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX):
        rates = np.array([[decimal.Decimal(float(x)).exp() for x in row] for row in log_rates])
        for last in range(len(rates) - 1, 0, -1):
            rates[:last, last] /= rates[last, :last].sum()
            rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
        shares = np.array([decimal.Decimal(1)])
        for last in range(1, len(rates)):
            shares = np.append(shares, shares @ rates[:last, last])
        return (shares / shares.sum()).astype(float)


def clusters(seed, gap):
    """Three shuffled sets of states, with rates between them that are `exp(-gap)` as great."""
    random = np.random.default_rng(seed)
    member = random.permutation(SIZE) % 3
    apart = member[:, None] != member
    return (-3 * random.random((SIZE, SIZE)) - gap * apart).astype(np.float32)


def test_the_reference_solves_the_balance_equations():
    rates = np.exp(clusters(0, 2).astype(float))
    expected = stationary(rates + np.diag(1 - rates.sum(axis=1)))
    np.testing.assert_allclose(by_decimals(np.log(rates)), expected, rtol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("gap", [0, 30, 70, 85, 100, 1000])
def test_nearly_decomposable_chains(solver, gap):
    """Near a gap of 87 the rates between the sets underflow, yet they alone share out the time."""
    for seed in range(5):
        rates = clusters(seed, gap)
        rounding = 8 * np.finfo(np.float32).eps * (10 + gap)
        np.testing.assert_allclose(SOLVERS[solver](rates), by_decimals(rates), rtol=rounding)


@pytest.mark.parametrize("solver", SOLVERS)
def test_extreme_selection_leaves_the_winners_shares_exact(solver):
    """The logarithms have no digit after the point, but those among the winners do."""
    for seed in range(10):
        random = np.random.default_rng(seed)
        rank = random.integers(0, 4, SIZE)
        uphill = np.maximum(rank - rank[:, None], 0) * random.uniform(1e7, 2e7, (SIZE, SIZE))
        rates = (-3 * random.random((SIZE, SIZE)) - uphill).astype(np.float32)
        np.testing.assert_allclose(SOLVERS[solver](rates), by_decimals(rates), rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tiny_shares_keep_their_digits_and_nan_spreads(solver):
    for seed in range(10):
        rates = -200 * np.random.default_rng(seed).random((SIZE, SIZE), np.float32)
        np.testing.assert_allclose(SOLVERS[solver](rates), by_decimals(rates), 1e-4, 1e-37)
    for place in [(0, 1), (SIZE - 1, 0), (5, SIZE - 2)]:
        assert np.isnan(SOLVERS[solver](jnp.asarray(rates).at[place].set(jnp.nan))).all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [65, 192])
def test_full_panels_against_detailed_balance_under_vmap(size):
    random = np.random.default_rng(size)
    heights = 40 * random.random(size)
    barriers = random.random((size, size))
    barriers += barriers.T
    rates = [np.minimum(heights[:, None] - heights, 0) - x * barriers for x in (1, 300)]
    found = jax.jit(jax.vmap(abundance))(np.array(rates, np.float32))
    np.testing.assert_allclose(found, [special.softmax(-heights)] * 2, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_float64_and_derivatives(solver, float64, quick_compile):
    solve, weights = SOLVERS[solver], np.arange(SIZE, dtype=float)
    slope = jax.jit(jax.grad(lambda rates: solve(rates) @ weights))
    for gap in (1, 700, 2000):
        rates = clusters(0, gap).astype(float)
        np.testing.assert_allclose(solve(rates), by_decimals(rates), rtol=1e-11)
        expected = finite_difference(lambda x: np.asarray(solve(x) @ weights), rates, 1e-4)
        np.testing.assert_allclose(slope(rates), expected, atol=1e-7)
