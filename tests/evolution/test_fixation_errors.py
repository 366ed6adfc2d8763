"""Fixation's standard errors and `settled`, over many seeds, against a far longer run."""

import functools

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from scipy import stats

from jaxrep import Model, Norm, fixation

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")]
NORMS = Norm.stack(["SC", "SS", "SJ", "L1", "L8", "ALLD"])
SEEDS = 200
MIXED = ~np.eye(len(NORMS), dtype=bool)


@functools.cache
def long_run(e1, e2):
    """Its errors are at most a tenth of those that are tested."""
    model, time = Model("SS", n=8, e1=e1, e2=e2), 520_000 if e2 < 0.01 else 100_000
    return fixation(model, NORMS, jax.random.key(1), benefit=3, time=time, burn_in=20_000)


def repeated(e1, e2, time, burn_in, seeds=SEEDS):
    """Results with a first axis for the seed, and one result of a long run."""
    model = Model("SS", n=8, e1=e1, e2=e2)
    results = [
        fixation(model, NORMS, key, benefit=3, time=time, burn_in=burn_in) for key in keys(seeds)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results), long_run(e1, e2)


def errors_off(results, long, name):
    gaps = np.asarray(getattr(results, name) - getattr(long, name))
    return gaps / np.maximum(getattr(results, f"{name}_stderr"), 1e-30)


@pytest.mark.release
@pytest.mark.parametrize(
    "setting", [(0.1, 0.1, 220, 20), (0.005, 0.005, 5500, 500)], ids=["quick", "slow"]
)
def test_two_errors_cover_a_long_run_and_adequate_runs_settle(setting):
    results, long = repeated(*setting)
    # One entry has only the seeds to average over, so its coverage may stray by that much.
    fewest = stats.binom.ppf(FALSE_ALARM / MIXED.size, SEEDS, 0.92) / SEEDS
    for name in ("probability", "log_probability", "abundance", "cooperation"):
        off = np.abs(errors_off(results, long, name))
        off = off[:, MIXED] if off.ndim == 3 else off
        assert (off <= 2).mean(axis=0).min() >= fewest, name
        # Cooperation has ten blocks of one run behind it, so at best 92% are covered.
        if name != "cooperation":
            assert 0.9 <= (off <= 2).mean() <= 0.99, name
            assert (off <= 2 / 1.5).mean() < 0.9, name
    assert results.settled.mean() >= 0.9


@pytest.mark.parametrize("times", [(220, 20), (1100, 100)])
def test_runs_with_too_few_errors_never_settle(times):
    results, long = repeated(0, 0.001, *times, seeds=20)
    gaps = np.abs(results.log_probability - np.asarray(long.log_probability))
    assert (gaps > 0.1).mean() > 0.1
    assert not results.settled.any() and np.isposinf(results.log_probability_stderr[:, MIXED]).all()


def test_a_slow_norm_is_marked_though_it_meets_enough_errors():
    """SC forgets in some 500 units here, and SS in a few."""
    results, long = repeated(0, 0.001, 4000, 100, seeds=100)
    assert results.settled[:, 0, 0].mean() < 0.25 and results.settled[:, 1, 1].mean() > 0.8
    wrong = np.abs(errors_off(results, long, "log_probability")) > 3
    assert (wrong & results.settled)[:, MIXED].mean() < 0.05


def test_a_slow_norm_can_be_excused_and_the_others_keep_their_own_errors():
    model, key = Model("SS", n=8, e1=0, e2=0.001), jax.random.key(0)
    result = fixation(model, NORMS, key, benefit=3, time=4000, burn_in=100)
    is_slow = np.isinf(result.log_probability_stderr)
    assert np.isinf(result.abundance_stderr).all()
    is_excused = np.zeros(len(NORMS), bool)
    while (left := is_slow & ~is_excused & ~is_excused[:, None]).any():
        assert np.isinf(result.excusing(np.array(NORMS.names)[is_excused]).abundance_stderr).all()
        is_excused[left.sum(axis=1).argmax()] = True
    excused = result.excusing(np.array(NORMS.names)[is_excused]).with_game(benefit=3)
    assert not is_excused.all() and (excused.abundance == result.abundance).all()
    np.testing.assert_array_equal(np.isinf(excused.abundance_stderr), is_excused)
    in_turn = result
    for name in np.array(NORMS.names)[is_excused]:
        in_turn = in_turn.excusing([name]).excusing([])
    np.testing.assert_array_equal(np.isinf(in_turn.abundance_stderr), is_excused)
    course = excused.in_groups(10.0, mutation=0.1, stderr=True)
    np.testing.assert_array_equal(np.isinf(course.shares_stderr), is_excused)
    with pytest.raises(ValueError, match="some of the result's names"):
        result.excusing(["L2"])


def test_a_transient_that_biases_a_pair_by_more_than_its_error_is_marked():
    results, long = repeated(0.02, 0.02, 200, 0, seeds=100)
    gaps = results.log_probability - np.asarray(long.log_probability)
    biased = MIXED & (np.abs(gaps.mean(axis=0)) > 1.2 * gaps.std(axis=0))
    assert biased.any() and results.settled[:, biased].mean() < 0.1


@pytest.mark.parametrize(
    ("setting", "is_long_enough"),
    [((0, 0.001, 4000), False), ((0.02, 0.02, 100), False), ((0.02, 0.02, 1000), True)],
)
def test_with_no_burn_in_an_error_covers_or_is_infinite(setting, is_long_enough):
    results, long = repeated(*setting, 0, seeds=100)
    assert results.settled.mean() < 0.9
    fewest = stats.binom.ppf(FALSE_ALARM / MIXED.size, 100, 0.92) / 100
    for name in ("probability", "log_probability", "abundance", "cooperation"):
        off = np.abs(errors_off(results, long, name))
        off = off[:, MIXED] if off.ndim == 3 else off
        assert (off <= 2).mean(axis=0).min() >= fewest and (off <= 2).mean() >= 0.9, name
    if is_long_enough:
        assert np.isfinite(results.abundance_stderr).all(axis=1).mean() >= 0.9
        # Nor are the errors so wide that a third of them would do.
        assert (np.abs(errors_off(results, long, "abundance")) <= 2 / 3).mean() < 0.9
