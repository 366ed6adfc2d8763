import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from scipy import stats

from jaxrep import AccuracyWarning, Model, simulate, simulate_until

KEY, MODEL = jax.random.key(0), Model("SC", n=20, e1=0.05, e2=0.05)


@pytest.mark.slow
def test_it_reaches_the_error_and_simulate_repeats_it():
    run = simulate_until(MODEL, KEY, stderr=0.01, max_time=10**6)
    assert run.settled and max(run.stderr["cooperation"], run.stderr["mean_goodness"]) <= 0.01
    assert run.state.time / 7 < run.burn_in <= run.state.time / 4
    again = simulate(MODEL, KEY, time=run.state.time, burn_in=run.burn_in)
    assert jax.tree.all(jax.tree.map(np.array_equal, run, again))


@pytest.mark.slow
def test_it_sees_that_the_outcome_depends_on_the_start():
    model = MODEL.replace(e1=0, e2=0)
    assert simulate(model, KEY, time=2000, burn_in=100).settled
    with pytest.warns(AccuracyWarning, match="1.0000 from a good start and 0.0000 from a bad"):
        run = simulate_until(model, KEY, stderr=0.01, max_time=2000)
    assert not run.settled


@pytest.mark.slow
@pytest.mark.parametrize("max_time", [1, 2, 20, 3000])
def test_at_max_time_it_returns_what_it_has(max_time):
    with pytest.warns(AccuracyWarning, match=f"at max_time = {max_time:,}") as caught:
        run = simulate_until(MODEL, KEY, stderr=1e-5, max_time=max_time)
    assert len(caught) == 1
    assert run.state.time == max_time and 0 <= run.cooperation <= 1 and not run.settled


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({"stderr": x}, "stderr") for x in (0, -0.1, np.nan, np.inf, [0.1, 0.2], "small", None)),
        *(({"max_time": x}, "max_time") for x in (0, 10.5, 2**31, np.inf, None)),
        ({"model": "SC"}, "must be a jaxrep.Model"),
        ({"model": MODEL.replace(n=np.inf)}, "finite"),
        ({"key": 0}, "one JAX key"),
    ],
)
def test_bad_input_is_refused(changes, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        simulate_until(**{"model": MODEL, "key": KEY, "stderr": 0.1, "max_time": 100} | changes)


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda: simulate_until(MODEL, KEY, stderr=0.1, max_time=100))()


@pytest.mark.slow
@pytest.mark.release
def test_its_errors_cover_the_truth():
    """Under SC, good and bad are alike, so the truth is 1/2."""
    runs = [simulate_until(MODEL, key, stderr=0.025, max_time=10**6) for key in keys(40)]
    hits = sum(abs(run.cooperation - 0.5) <= 2 * run.stderr["cooperation"] for run in runs)
    assert hits >= stats.binom.ppf(FALSE_ALARM, len(runs), 0.94)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("norm", "n", "stderr", "truth", "doubt"),
    # L8's value is the mean of two runs of 500,000 units.
    [("SC", 500, 0.08, 0.5, 0), ("L8", 100, 0.005, 0.046, 0.002)],
)
def test_it_gets_slow_models_right(norm, n, stderr, truth, doubt):
    run = simulate_until(Model(norm, n=n, e1=0, e2=0.001), KEY, stderr=stderr, max_time=10**6)
    assert run.settled and run.stderr["cooperation"] <= stderr
    assert abs(run.cooperation - truth) < 4 * np.hypot(run.stderr["cooperation"], doubt)
