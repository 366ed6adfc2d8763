"""A run's errors hold the truth, and a run that is too short says so."""

import re
import warnings

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, count_kernel, keys, stationary
from scipy import stats

import jaxrep
from jaxrep import AccuracyWarning, Model, Norm, simulate, simulate_counts
from jaxrep._base.counter import Count64
from jaxrep._errors.settled import Noise, run_errors
from jaxrep._errors.totals import BLOCKS, Blocks, Classes
from jaxrep.mechanisms import Coin, Coins, Institution

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
KEY, AVERAGES = jax.random.key(0), ("cooperation", "mean_goodness")
QUICK, STUCK = Model("SS", n=20, e1=0.1, e2=0.1), Model("SC", n=20, e1=0, e2=1e-5)
MIXED = Model(["SJ", "SS", "ALLD"], counts=[19, 0, 1], n=20, e1=0.05, e2=0.05)


def runs_of(model, time, count, simulator=simulate):
    return [simulator(model, key, time=time, burn_in=time // 11) for key in keys(count)]


def exact(model):
    e1, e2 = float(model.e1), float(model.e2)
    law = stationary(count_kernel(model.norm.assess, model.n, e1, e2))
    mean = law @ np.linspace(0, 1, model.n + 1)
    return np.array([e1 + (1 - 2 * e1) * mean, mean])


def measured(runs, truth):
    """Each run's gaps from the truth, its errors, and whether it is settled."""
    values = np.array([[getattr(run, name) for name in AVERAGES] for run in runs])
    errors = np.array([[each[name] for name in AVERAGES] for each in (run.stderr for run in runs)])
    return np.abs(values - truth), errors, np.array([run.settled for run in runs])


def covers(hits):
    """Whether the share of hits along the first axis is what a chance of 94 to 96% would give."""
    count, total = len(hits), np.sum(hits, axis=0)
    least, most = (
        stats.binom.ppf(FALSE_ALARM, count, 0.94),
        stats.binom.isf(FALSE_ALARM, count, 0.96),
    )
    return bool(np.all((total >= least) & (total <= most)))


def assert_same_errors(found, expected):
    assert np.array_equal(found[1], expected[1])
    for name, error in expected[0].items():
        np.testing.assert_allclose(found[0][name], error, rtol=1e-3)


@pytest.mark.release
@pytest.mark.slow
@pytest.mark.parametrize(("rate", "time"), [(0.1, 1100), (0.01, 11_000)])
def test_two_errors_cover_the_exact_chain(rate, time):
    pooled = []
    for norm in ("SJ", "SS", "SH", "SC"):
        model = Model(norm, n=20, e1=rate, e2=rate)
        gaps, errors, settled = measured(runs_of(model, time, 200), exact(model))
        assert covers(gaps <= 2 * errors) and settled.mean() >= 0.9, norm
        pooled.extend(gaps / errors)
    pooled = np.array(pooled)
    assert covers(pooled <= 2) and not covers(pooled <= 2 * 0.7) and not covers(pooled <= 2 * 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("norm", ["SJ", "SS", "SH", "SC"])
def test_the_papers_runs_are_settled(norm):
    runs = runs_of(Model(norm, n=500, e1=0.1, e2=0.1), 1100, 20)
    assert np.mean([run.settled for run in runs]) >= 0.9


@pytest.mark.release
@pytest.mark.slow
def test_errors_of_the_counts_cover_the_exact_chain():
    model = QUICK.replace(norm="SC")
    gaps, errors, settled = measured(runs_of(model, 550, 80, simulate_counts), exact(model))
    assert covers(gaps <= 2 * errors) and settled.mean() >= 0.9


@pytest.mark.release
@pytest.mark.slow
@pytest.mark.parametrize(
    ("norm", "n", "e2", "time"),
    [
        ("SC", 500, 1e-3, 1100),
        ("L8", 100, 1e-3, 1100),
        ("SC", 20, 1e-4, 1100),
        ("SC", 20, 1e-3, 2200),
        ("SC", 20, 3e-3, 1100),
        ("SJ", 20, 1e-5, 5500),
        ("SJ", 20, 3e-3, 2200),
        ("SS", 20, 1e-4, 1100),
        ("SH", 20, 1e-4, 5500),
    ],
)
def test_a_short_run_is_seldom_both_settled_and_far_off(norm, n, e2, time):
    model = Model(norm, n=n, e1=0, e2=e2)
    if norm == "L8":
        long = simulate(model, KEY, time=400_000, burn_in=20_000)
        truth = np.array([getattr(long, name) for name in AVERAGES])
    else:
        truth = exact(model)
    gaps, errors, settled = measured(runs_of(model, time, 80), truth)
    assert np.mean(settled & (gaps > 3 * errors).any(axis=1)) <= 0.05


@pytest.mark.release
@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [MIXED, Model(["SJ", "SS", "SH", "SC", "ALLD"] * 2, counts=[2] * 10, n=20, e1=0.05, e2=0.05)],
    ids=["rare and empty groups", "many groups"],
)
def test_groups_and_payoffs_are_covered_with_few_false_alarms(model):
    runs = runs_of(model, 1100, 100)
    assert np.mean([run.settled for run in runs]) >= 0.9
    quantities = [
        [(run.group_cooperation, run.stderr["group_cooperation"]) for run in runs],
        [(run.group_goodness, run.stderr["group_goodness"]) for run in runs],
        [(run.payoffs(3), run.payoffs_stderr(3)) for run in runs],
    ]
    for pairs in quantities:
        values, errors = np.array(pairs).reshape(len(runs), 2, -1).swapaxes(0, 1)
        assert np.array_equal(np.isnan(values), np.isnan(errors))
        hits = np.abs(values - values.mean(axis=0)) <= 2 * errors
        assert covers(hits[:, np.isfinite(values[0])].mean(axis=1))


def test_a_run_that_has_met_few_mistakes_is_not_settled():
    """From all good it stays near 1 and looks steady, but the truth is 1/2."""
    assert not any(run.settled for run in runs_of(STUCK, 1100, 10))
    assert not any(run.settled for run in runs_of(STUCK.replace(e1=1e-5, e2=0), 1100, 10))


class Flips(jaxrep.Mechanism):
    chance: float

    def needs(self):
        return {"flips": Coins(self.chance), "idle": Coin(0.5)}

    def judge(self, step, approves):
        return approves ^ step.drawn["flips"]


def scoring_with_rare_errors(form, e):
    """Three ways to write one process. From all good it stays near 1, but the truth is 1/2."""
    flawless = STUCK.replace(e2=0)
    return {
        "table": flawless.replace(norm=Norm([[e, e], [1 - e, 1 - e]])),
        "coins": flawless.replace(mechanisms=Flips(e)),
        "e2": flawless.replace(e2=e),
    }[form]


@pytest.mark.parametrize("form", ["table", "coins", "e2"])
@pytest.mark.slow
def test_rare_mistakes_count_whatever_they_are_called(form):
    assert not any(run.settled for run in runs_of(scoring_with_rare_errors(form, 1e-6), 1100, 10))
    common = runs_of(scoring_with_rare_errors(form, 0.2), 1100, 10)
    assert sum(bool(run.settled) for run in common) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("form", ["table", "coins"])
def test_rare_mistakes_count_in_fixation_too(form, quick_compile):
    def settled(e):
        model = scoring_with_rare_errors(form, e).replace(n=4)
        return jaxrep.fixation(
            model, [model.norm] * 2, KEY, benefit=3, time=4400, burn_in=400
        ).settled

    assert not settled(1e-6).any() and settled(0.2).any()


@pytest.mark.slow
def test_rare_mistakes_count_in_imitation_too(quick_compile):
    def settled(e):
        # Both act by chance, so that all but the opinions looks lively.
        norms = [Norm([[e, 1 - e], [e, 1 - e]], [x, x]) for x in (0.4, 0.6)]
        model = Model(norms, counts=[2, 2], n=4, e1=0, e2=0)
        return jaxrep.imitate(
            model, KEY, benefit=3, mutation=0.3, time=22_000, burn_in=2000
        ).settled

    assert not settled(1e-7) and settled(0.2)


@pytest.mark.slow
def test_a_rare_coin_counts_beside_common_errors():
    model = scoring_with_rare_errors("coins", 1e-7).replace(norm="SS", e2=0.1)
    assert not any(run.settled for run in runs_of(model, 1100, 5))


@pytest.mark.slow
def test_opinions_that_can_err_and_never_do_are_not_settled():
    run = simulate(STUCK.replace(e2=0.01, mechanisms=Institution(19)), KEY, time=1100)
    assert run.cooperation == 1 and not run.settled


def test_a_run_without_noise_is_exact():
    run = simulate(QUICK.replace(e1=0, e2=0), KEY, time=100)
    assert run.settled and run.stderr["cooperation"] == run.stderr["mean_goodness"] == 0


def test_a_transient_is_not_settled_until_it_is_left_out():
    model = Model("SH", n=20, e1=0.02, e2=0.02)
    assert np.mean([simulate(model, key, time=1000).settled for key in keys(20)]) <= 0.1
    assert np.mean([run.settled for run in runs_of(model, 1100, 20)]) >= 0.9


def test_an_unsettled_run_warns_unless_its_burn_in_is_zero():
    with pytest.warns(AccuracyWarning, match="raise time and burn_in"):
        simulate(STUCK, KEY, time=200, burn_in=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        assert not simulate(STUCK, KEY, time=200, burn_in=0).settled
        simulate(QUICK.replace(e1=0, e2=0), KEY, time=200, burn_in=1)
        jax.eval_shape(lambda: simulate(STUCK, KEY, time=200, burn_in=1))


@pytest.mark.parametrize("cut", [101, 640, 2999])
def test_pooled_runs_have_the_errors_of_one_long_run(cut):
    whole = simulate(QUICK, KEY, time=3000, burn_in=100)
    first = simulate(QUICK, KEY, time=cut, burn_in=100)
    pooled = first.followed_by(simulate(QUICK, KEY, time=3000 - cut, start=first.state))
    assert jax.tree.all(jax.tree.map(np.array_equal, pooled.stderr, whole.stderr))
    assert pooled.settled == whole.settled and pooled.burn_in == 100
    assert pooled.payoffs_stderr(2) == whole.payoffs_stderr(2)


def test_a_long_gap_leaves_too_few_blocks():
    first = simulate(QUICK, KEY, time=200, burn_in=50)
    later = simulate(QUICK, KEY, time=40_150, burn_in=40_000, start=first.state)
    assert not first.followed_by(later).settled


def test_one_snapshot_has_no_error():
    run = simulate(QUICK, KEY, time=5, burn_in=4)
    assert np.isnan(run.stderr["cooperation"]) and np.isnan(run.payoffs_stderr(2)).all()
    assert not run.settled


def test_a_run_prints_its_errors():
    run = simulate(QUICK, KEY, time=1100, burn_in=100)
    value, error = map(float, re.findall(r"cooperation=(\S+) \+/- (\S+),", repr(run))[0])
    assert abs(value - run.cooperation) < error / 10
    assert error == pytest.approx(float(run.stderr["cooperation"]), rel=0.05)
    assert f"settled={bool(run.settled)}" in repr(run)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), run)
    assert "+/-" not in repr(shapes)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("simulator", [simulate, simulate_counts])
def test_batches_have_the_errors_of_their_members(simulator):
    rates = np.array([0.1, 1e-5, 0.7], np.float32)

    def play(e2):
        run = simulator(QUICK.replace(e2=e2), KEY, time=600, burn_in=50)
        return run, (run.stderr, run.settled)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        batch, inside = jax.jit(jax.vmap(play))(rates)
        assert_same_errors((batch.stderr, batch.settled), inside)
        assert re.search(r"settled=\[\w+, False, False\]", repr(batch))
        if simulator is simulate:
            payoffs = np.asarray(batch.payoffs_stderr(2))
            assert payoffs[0] > 0 and np.isnan(payoffs[2])
    inside = jax.tree.map(np.asarray, inside)
    for place in (0, 1):
        assert_same_errors(jax.tree.map(lambda x, i=place: x[i], inside), play(rates[place])[1])
    assert all(np.isnan(error[2]).all() for error in inside[0].values())


@pytest.mark.slow
def test_float64_and_strict_promotion_give_the_same_errors():
    single = simulate(QUICK, KEY, time=1100, burn_in=100)
    expected = jax.tree.map(np.asarray, (single.stderr, single.settled))
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert_same_errors((single.stderr, single.settled), expected)
        for simulator in (simulate, simulate_counts):
            run = simulator(Model("SS", n=20, e1=0.1, e2=0.1), KEY, time=1100, burn_in=100)
            error = np.asarray(run.stderr["cooperation"])
            # The runs differ, and each estimate scatters by about 12%.
            assert error.dtype == np.float64 and 0.5 < error / expected[0]["cooperation"] < 2


@pytest.mark.slow
def test_valid_input_makes_no_nan():
    with jax.debug_nans(True):
        assert simulate(MIXED, KEY, time=1100, burn_in=100).cooperation > 0
        assert not simulate(MIXED, KEY, time=2, burn_in=1).settled
        assert not simulate_counts(QUICK, KEY, time=2, burn_in=1).settled


@pytest.mark.slow
def test_an_error_is_never_below_the_rounding_of_its_average():
    """A million individuals under SJ for a million units: 1/2, to more digits than float32 has."""
    n, length = 2**20, 2**13
    noise = np.random.default_rng(0).normal(size=(2, BLOCKS))
    good, helped = (
        np.int64(x / 2 + z * x**0.5 / 2)
        for x, z in zip((n * n * length, n * length), noise, strict=True)
    )
    totals = {
        "units": np.full(BLOCKS, length),
        "games": np.stack([n * length - helped, helped], -1).reshape(-1, 1, 1, 2),
        "good": good.reshape(-1, 1, 1),
    }
    counters = {k: Count64(np.uint32(x % 2**32), np.uint32(x >> 32)) for k, x in totals.items()}
    blocks = jax.device_put(Blocks(np.int32(0), np.int32(BLOCKS * length - 1), counters))
    errors = run_errors(blocks, Classes.of_one_group(n), jax.device_put(np.True_), Noise.of(QUICK))
    assert errors.settled and np.spacing(np.float32(0.5)) <= errors.stderr["mean_goodness"] < 1e-6


def test_an_event_that_can_happen_and_never_did_leaves_an_error():
    run = simulate(QUICK.replace(norm="ALLD", e1=1e-12), KEY, time=100)
    # The rule of three: with no event in 2,000 trials, the 95% limit of its chance is 3 / 2,000.
    assert run.cooperation == 0 and 2 * float(run.stderr["cooperation"]) == pytest.approx(3 / 2000)
