import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import FALSE_ALARM, finite_difference, keys
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import expit

from jaxrep import AccuracyWarning, Model, Norm, fixation, in_groups, plot

pytestmark = pytest.mark.filterwarnings("ignore:.*not settled")
# Most calls have five norms and four times, so that one program serves them all.
TIMES = np.array([50.0, 0.0, 2000.0, 1.0])


def random_norms(seed, count=5, spread=3):
    generator = np.random.default_rng(seed)
    return 10 ** generator.uniform(-spread, 0, (count, count)), generator.uniform(size=count)


def by_scipy(f, p, times, benefit, mutation, selection=1.0, cost=1.0):
    """The equation as it is written, in the shares themselves."""
    f, p = np.asarray(f, float), np.asarray(p, float)
    a = f * expit(-selection * (benefit - cost) * (p[:, None] - p))

    def drift(_, x):
        mutants = (x @ f - x * f.sum(axis=1)) / (len(p) - 1)
        return (1 - mutation) * x * (x @ a - a @ x) + mutation * mutants

    start, span = np.full(len(p), 1 / len(p)), (0, max(times))
    path = solve_ivp(drift, span, start, "LSODA", dense_output=True, rtol=1e-11, atol=1e-100)
    return path.sol(times).T


def test_two_norms_as_published(quick_compile):
    """From the code of github.com/yohm/sim_evo_social_norms."""
    matrix = [[np.nan, 0.02], [0.2, np.nan]]
    found = in_groups(matrix, [0, 1], 1000, benefit=5, mutation=0.01, names=["a", "b"])
    np.testing.assert_allclose(found.shares, [0.124140, 0.875860], atol=1e-6)
    assert found.cooperation == found.shares[1] and found.names == ["a", "b"]


@pytest.mark.parametrize(
    ("seed", "latest", "settings"),
    [
        (0, 2000, {"benefit": 3, "mutation": 0.05}),
        (1, 500, {"benefit": 5, "mutation": 0, "selection": 0.3}),
        (2, 1e6, {"benefit": 2, "cost": 0.5, "mutation": 1e-3, "selection": 1e3}),
        (3, 1e6, {"benefit": 0.5, "mutation": 1}),
        (4, 3000, {"benefit": 3, "mutation": 1e-25}),
    ],
)
def test_against_scipy(seed, latest, settings, quick_compile):
    (f, p), times = random_norms(seed), [50, 0, latest, 1]
    found, expected = in_groups(f, p, times, **settings), by_scipy(f, p, times, **settings)
    np.testing.assert_allclose(found.shares, expected, rtol=5e-5, atol=1e-37)
    np.testing.assert_allclose(found.cooperation, expected @ p, rtol=5e-5)
    np.testing.assert_allclose(found.shares.sum(axis=1), 1, rtol=1e-6)


@pytest.mark.slow
def test_hundreds_of_norms_in_float32(quick_compile):
    (f, p), times = random_norms(0, 401), [30, 300]
    found, expected = (
        in_groups(f, p, times, benefit=3, mutation=0.05),
        by_scipy(f, p, times, 3, 0.05),
    )
    np.testing.assert_allclose(found.shares, expected, rtol=1e-4)


def test_a_probability_too_small_for_float32_still_counts(quick_compile):
    """Norm 0 sinks to a floor that its tiny inflow sets, and returns once norm 2 has taken over."""
    f = np.full((5, 5), 1e-50)
    f[0, 1], f[3:, 1], f[1, 2], f[2, 0] = 1, 1, 0.002, 1
    times, settings = [0, 100, 1500, 1700], {"benefit": 1, "mutation": 1e-3}
    expected = by_scipy(f * (1 - np.eye(5)), np.zeros(5), times, **settings)
    found = in_groups(f, np.zeros(5), times, **settings)
    np.testing.assert_allclose(found.shares, expected, rtol=1e-4, atol=1e-37)


def test_an_endless_cycle_says_where_the_steps_ran_out(quick_compile):
    f = np.roll(np.diag([0.2, 0.4, 0.6, 0.8, 1.0]), 1, axis=1)
    with pytest.warns(AccuracyWarning, match="1 of the times, the first being 1e\\+08"):
        found = in_groups(f, np.zeros(5), [10, 1e8, 100, 0], benefit=3, mutation=0)
    assert found.converged.tolist() == [True, False, True, True] and np.isnan(found.shares[1]).all()
    ax = plot.shares(found, ax=Figure().subplots())
    assert "did not converge" in ax.get_legend().get_title().get_text()


@pytest.mark.slow
def test_traced_float32_is_right_or_nan(quick_compile):
    @jax.jit
    @jax.vmap
    def follow(f, p, mutation):
        return in_groups(f, p, TIMES, benefit=3, mutation=mutation).shares

    cases = [(*random_norms(x, spread=1 + x), rate) for x in range(6) for rate in (0, 1e-6, 0.05)]
    f, p = random_norms(0)
    bad = [(f, p, 1.5), (-f, p, 0.1), (f, p + 1, 0.1)]
    found = np.asarray(follow(*map(np.array, zip(*cases, *bad, strict=True))))
    expected = np.array([by_scipy(f, p, TIMES, 3, rate) for f, p, rate in cases])
    assert np.isnan(found[len(cases) :]).all()
    known = np.isfinite(found[: len(cases)])
    assert known[:, [0, 1, 3]].all() and known[2::3].all()
    np.testing.assert_allclose(found[: len(cases)][known], expected[known], rtol=5e-3, atol=1e-37)


@pytest.mark.slow
def test_gradients_also_where_nothing_moves(float64, quick_compile):
    def outcome(numbers, f, p):
        mutation, selection, scale, tilt = numbers
        times, tilted = scale * np.array([5, 0, 300, 1e6]), f * (1 + tilt * jnp.arange(5))
        found = in_groups(tilted, p, times, benefit=3, mutation=mutation, selection=selection)
        return found.cooperation

    (f, p), derivative = random_norms(0), jax.jit(jax.jacrev(outcome))
    numbers = np.array([0.05, 0.7, 1, 0])
    # In the second case the equal shares are a rest point, round which all others spiral.
    cycle = 0.02 + 0.5 * np.roll(np.eye(5), 1, axis=1)
    for case in ((0.9 * f, p), (cycle, np.full(5, 0.5) + 1e-9 * p)):
        expected = finite_difference(lambda x, case=case: outcome(x, *case), numbers)
        np.testing.assert_allclose(derivative(numbers, *case), expected, rtol=1e-4, atol=1e-7)

    step, resting = 1e-5, np.array([0.05, 0, 1, 0])
    times = [5, 0, 300, 1e4]
    ends = [
        by_scipy(cycle * (1 + x * np.arange(5)), p, times, 3, 0.05, 0) @ p for x in (step, -step)
    ]
    expected = (ends[0] - ends[1]) / (2 * step)
    np.testing.assert_allclose(derivative(resting, cycle, p)[:, 3], expected, rtol=1e-3, atol=1e-7)
    assert np.isnan(derivative(np.array([0.0, 1, 1e-6, 0]), f, p)[2]).tolist() == [1, 0, 0, 0]


def play(key=None, norms=("L1", "ALLC", "ALLD"), time=220):
    key = jax.random.key(0) if key is None else key
    return fixation(Model("SS", n=8, e1=0.1, e2=0.1), norms, key, benefit=3, time=time, burn_in=20)


@pytest.mark.slow
def test_a_fixation_and_its_gradients_through_with_game(float64, quick_compile):
    result = play()

    def outcome(numbers):
        benefit, cost, within, between = numbers
        other = result.with_game(benefit=benefit, cost=cost, selection=within)
        return other.in_groups(100.0, mutation=0.05, selection=between).cooperation

    numbers, other = (
        np.array([4, 0.5, 0.8, 2]),
        result.with_game(benefit=4, cost=0.5, selection=0.8),
    )
    expected = by_scipy(other.probability, other.cooperation, [100], 4, 0.05, 2, 0.5)
    np.testing.assert_allclose(outcome(numbers), expected[0] @ other.cooperation, rtol=1e-7)
    expected = finite_difference(outcome, numbers)
    np.testing.assert_allclose(jax.grad(outcome)(numbers), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.release
def test_the_errors_are_the_spread_between_keys(quick_compile):
    count = 60
    results = [play(key, time=1020) for key in keys(count)]
    courses = [result.in_groups([5, 300], mutation=0.05, stderr=True) for result in results]
    assert courses[0].names == ["L1", "ALLC", "ALLD"]
    low, high = stats.chi2.ppf([FALSE_ALARM / 16, 1 - FALSE_ALARM / 16], count - 1) / (count - 1)
    for name in ("shares", "cooperation"):
        values = np.array([getattr(course, name) for course in courses], float)
        errors = np.array([getattr(course, f"{name}_stderr") for course in courses], float)
        ratio = values.var(axis=0, ddof=1) / (errors**2).mean(axis=0)
        assert ((low < ratio) & (ratio < high)).all(), ratio

    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results[:2])
    together = batch.in_groups([5, 300], mutation=0.05).shares
    np.testing.assert_allclose(together, [course.shares for course in courses[:2]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.release
def test_the_36_norms_as_published():
    """Stored in github.com/yohm/sim_evo_social_norms, from runs about ten times as long."""
    model = Model("SS", n=50, e1=0, e2=0.02, self_pairing=False)
    result = fixation(model, Norm.all(2), jax.random.key(0), benefit=3, time=2200, burn_in=200)
    found = result.in_groups([1, 10, 50, 500], mutation=0.05, stderr=True)
    misses = np.abs(found.cooperation - np.array([0.4828, 0.3030, 0.0583, 0.1655]))
    # One run's own errors rest on ten blocks, so the bound takes the usual ones.
    usual_errors = np.array([0.0014, 0.0012, 0.0015, 0.015])
    assert (misses < 4.5 * usual_errors).all()
    assert (np.abs(np.log(found.cooperation_stderr / usual_errors)) < np.log(5)).all()

    ax = plot.abundances(result, most=5, ax=Figure().subplots())
    ranked = np.argsort(-np.asarray(result.abundance))[:5]
    assert [x.get_text() for x in ax.get_yticklabels()] == [result.names[i] for i in ranked]
    np.testing.assert_array_equal([bar.get_width() for bar in ax.patches], result.abundance[ranked])
    assert "the other 31" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"probability": np.ones((2, 3))}, "square matrix"),
        ({"probability": [[0, 2], [0, 0]]}, r"probability must be in \[0, 1\]"),
        ({"cooperation": [0, np.nan]}, "cooperation must be in"),
        ({"mutation": 1.5}, r"mutation must be in \[0, 1\]"),
        ({"selection": -1}, "selection must be in"),
        ({"names": ["a"]}, "list of 2 names"),
        ({"times": [[1]]}, "times must be a number or a list"),
    ],
)
def test_refusals(changes, message):
    usual = {"probability": np.ones((2, 2)), "cooperation": [0, 1], "times": 1, "mutation": 0.1}
    with pytest.raises(ValueError, match=message):
        in_groups(**usual | changes, benefit=3)
