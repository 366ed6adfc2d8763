import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, agrees, keys, stationary
from scipy import stats

from jaxrep import Model, Norm, fixation

MURASE = Model("L1", n=50, e1=0, e2=0, observation=0.9, perception_error=0.05, self_pairing=False)
SMALL = Model("SS", n=8, e1=0.1, e2=0.1)


@pytest.fixture(scope="module")
def result():
    norms = ["L1", "ALLC", "ALLD"]
    return fixation(MURASE, norms, jax.random.key(0), benefit=5, time=20_000, burn_in=2000)


def test_published_values(result):
    """From the tests of github.com/yohm/sim_evo_social_norms, each within 0.02."""
    published = [[0.02, 0.097, 0.0], [0.012, 0.02, 0.668], [0.043, 0.0, 0.02]]
    np.testing.assert_allclose(result.probability, published, atol=0.005)
    np.testing.assert_allclose(result.abundance, [0.30, 0.04, 0.66], atol=0.02)


def test_against_the_absorbing_chain_for_another_game(result):
    other, n = result.with_game(benefit=3, cost=0.5, selection=0.2), 50
    payoffs = np.asarray(3 * result.help_received - 0.5 * result.help_given, float)
    np.testing.assert_allclose(other.payoffs, payoffs, atol=1e-6)
    expected = np.zeros((3, 3))
    for resident, mutant in np.ndindex(3, 3):
        k = np.arange(1, n)
        gains = 1 / (
            1 + np.exp(0.2 * (payoffs[resident, mutant, n - k] - payoffs[mutant, resident, k]))
        )
        moves = np.diag(gains[:-1], 1) + np.diag(1 - gains[1:], -1)
        expected[resident, mutant] = np.linalg.solve(np.eye(n - 1) - moves, gains * (k == n - 1))[0]
    np.testing.assert_allclose(other.probability, expected, rtol=1e-4)
    kernel = expected + np.diag(1 - expected.sum(axis=1))
    np.testing.assert_allclose(other.abundance, stationary(kernel), rtol=1e-4)


def test_strong_selection_does_not_overflow_and_none_is_drift(result):
    strong = result.with_game(benefit=5, selection=1e6)
    assert np.isfinite(strong.log_probability).all() and np.isfinite(strong.abundance_stderr).all()
    assert strong.probability[1, 2] == 1 and strong.abundance[2] == pytest.approx(1)
    np.testing.assert_allclose(result.with_game(benefit=5, selection=0).probability, 0.02, 1e-6)


@pytest.mark.slow
def test_a_norm_against_itself_drifts_and_the_errors_are_honest():
    def play(key):
        return fixation(SMALL, Norm.stack(["SS", "SS"]), key, benefit=3, time=1020, burn_in=20)

    results = jax.vmap(play)(keys(100))
    estimates, errors = results.probability[:, 0, 1], results.probability_stderr[:, 0, 1]
    assert agrees(estimates, 1 / 8) and not agrees(estimates, 1.05 / 8)
    np.testing.assert_allclose(results.with_game(benefit=3).probability, results.probability, 1e-5)
    ratio = estimates.var(ddof=1) / (errors**2).mean()
    assert FALSE_ALARM < stats.f.cdf(ratio, 99, 900) < 1 - FALSE_ALARM


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"norms": ["SS"]}, "number of norms"),
        ({"benefit": -1}, "benefit must be in"),
        ({"selection": np.inf}, "selection must be in"),
        ({"time": 5}, "by at least 10"),
        ({"model": SMALL.replace(n=10**5)}, "would need"),
    ],
)
def test_refusals(changes, message):
    arguments = {"model": SMALL, "norms": ["SS", "SJ"], "benefit": 3, "time": 100} | changes
    with pytest.raises(ValueError, match=message):
        fixation(key=jax.random.key(0), **arguments)
