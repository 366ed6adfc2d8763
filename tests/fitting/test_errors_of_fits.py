"""What one histogram is worth, copies of it, and searches that must not depend on their start."""

import inspect
import math
import typing

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from scipy import stats

import jaxrep
from jaxrep import Distribution, Exact, Model, Simulated, fit_averages, fit_model, simulate
from jaxrep import mechanisms as M

TRUTH = Model("SS", n=100, e1=0.1, e2=0.08)


@jax.jit
def pooled(model, keys, snapshots):
    return jax.vmap(lambda x: simulate(model, x, time=50 + snapshots, burn_in=50).histogram)(keys)


def standardised(fits, truth, names):
    gaps = [[(x.estimates[k] - getattr(truth, k)) / x.stderr[k] for k in names] for x in fits]
    return np.array(gaps)


def assert_standard_normal(scores):
    """The sums of squares would be twice as large, or more, if samples passed for independent."""
    chances = stats.chi2.cdf((scores**2).sum(axis=0), len(scores))
    assert ((chances > FALSE_ALARM) & (chances < 1 - FALSE_ALARM)).all()


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")
@pytest.mark.parametrize(
    ("norm", "snapshots", "names"),
    [
        ("SS", 100, ("e1", "e2")),
        ("SH", 100, ("e1", "e2")),
        ("SC", 100, ("e2",)),
        ("SS", 1, ("e2",)),
    ],
)
def test_the_errors_from_one_pooled_histogram_cover(norm, snapshots, names):
    truth = TRUTH.replace(norm=norm)
    data = pooled(truth, keys(200), snapshots)
    scores = standardised([fit_model(data[i], truth) for i in range(200)], truth, names)
    covered = (np.abs(scores) < 1.96).mean(axis=0)
    assert ((covered >= 0.9) & (covered <= 0.99)).all()
    assert_standard_normal(scores)


@pytest.mark.slow
@pytest.mark.release
def test_effective_samples_give_the_spread_between_runs():
    data = pooled(TRUTH, keys(400), 100)
    slope = jax.jacfwd(lambda e1: jaxrep.equilibrium(TRUTH.replace(e1=e1), Exact()).mass)(0.1)
    mass = jaxrep.equilibrium(TRUTH, Exact()).mass
    score = slope / (mass + 1e-6)
    measured = (mass @ score**2) / np.var(data.mass @ score)
    found = fit_model(data[0], TRUTH, free="e1").effective_samples
    assert measured < data.samples[0] / 2
    assert found == pytest.approx(measured, rel=4 * np.sqrt(2 / 400))


@pytest.mark.slow
@pytest.mark.release
def test_the_errors_from_a_short_series_cover():
    series = jax.jit(lambda key: simulate(TRUTH, key, time=90, series=True).series.histogram[50:])
    fits = [fit_model(series(key), TRUTH) for key in keys(200)]
    assert_standard_normal(standardised(fits, TRUTH, ["e2"]))


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0] * 10, [0] * 40, [0, 1, 2, 3, 4] * 2])
def test_copies_count_once(order):
    data, distinct = pooled(TRUTH, keys(10), 100), np.unique(order)
    once, copied = fit_model(data[distinct], TRUTH), fit_model(data[np.array(order)], TRUTH)
    assert copied.blocks == len(distinct)
    for name in ("e1", "e2"):
        np.testing.assert_allclose(copied.stderr[name], once.stderr[name], rtol=0.01)
        np.testing.assert_allclose(copied.interval(name), once.interval(name), rtol=0.01)


@pytest.mark.slow
def test_runs_at_one_key_are_no_replicates():
    runs = [pooled(TRUTH, keys(10), 100 + extra)[0] for extra in range(10)]
    fit = fit_model(Distribution.stack(runs), TRUTH)
    assert fit.blocks == 1 and fit.effective_samples < runs[0].samples / 2


@pytest.mark.slow
def test_snapshots_that_are_equal_by_chance_are_no_copies():
    model = TRUTH.replace(n=4)
    series = simulate(model, jax.random.key(0), time=2050, series=True).series.histogram[50:]
    fit = fit_model(series, model, free="e2")
    assert fit.blocks == 20 and fit.effective_samples > series.samples.sum() / 6


@pytest.mark.slow
@pytest.mark.release
def test_a_simulated_fit_knows_what_one_histogram_is_worth():
    model = TRUTH.replace(n=20)
    data = pooled(model, keys(20), 200)
    solvers = [Simulated(key, time=10_050, burn_in=50, progress=False) for key in keys(20, 1)]
    fits = [fit_model(data[i], model, free="e1", solver=solvers[i]) for i in range(20)]
    theory = [fit_model(data[i], model, free="e1") for i in range(20)]
    ratios = [a.stderr["e1"] / b.stderr["e1"] for a, b in zip(fits, theory, strict=True)]
    assert np.median(ratios) == pytest.approx(1, abs=0.2)
    assert np.median([x.effective_samples for x in fits]) < data.samples[0] / 2


@pytest.mark.slow
def test_the_errors_allow_for_a_theory_that_ignores_self_pairing(quick_compile):
    truth = TRUTH.replace(self_pairing=False)
    fit = fit_model(pooled(truth, keys(1), 20_000)[0], truth)
    assert (np.abs(standardised([fit], truth, ["e1", "e2"])) < 2).all()
    assert fit.stderr["e2"] < 0.003


@pytest.mark.slow
def test_one_histogram_keeps_the_true_norm_in_the_top_tie():
    truth = TRUTH.replace(norm="SJ", e1=0.02, e2=0.02)
    data = pooled(truth, keys(30), 100)
    for index in range(30):
        table = jaxrep.rank_norms(data[index], ["SS", "BGGG", "SJ"]).set_index("norm")
        assert table.loc["SJ", "rank"] == 1


@pytest.mark.slow
def test_a_fit_to_a_histogram_leaves_a_saddle():
    truth = TRUTH.replace(norm="SC")
    fit = fit_model(pooled(truth, keys(10), 100), truth.replace(e1=0.5, e2=0.5))
    assert fit.converged and abs(fit.estimates["e2"] - 0.08) < 4 * fit.stderr["e2"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["direct", "jit"])
def test_a_fit_to_averages_leaves_a_saddle(transform, quick_compile):
    models = [Model(norm, n=20, e1=0.1, e2=0.1) for norm in ("SS", "SH", "SC")]
    made = np.array([jaxrep.cooperation(x, jaxrep.equilibrium(x, Exact())) for x in models])

    def fitted(observed):
        starts = [model.replace(e1=0.5, e2=0.5) for model in models]
        errors = {"cooperation": np.full(3, 0.01)}
        return fit_averages(starts, {"cooperation": observed}, errors, free=("e1", "e2"))

    fit = transform(fitted)(made)
    assert fit.converged and fit.chi_squared < 0.01
    np.testing.assert_allclose([*fit.estimates.values()], 0.1, atol=0.005)


@pytest.mark.slow
def test_an_error_does_not_depend_on_the_start(quick_compile):
    def models(rate):
        mechanisms = [M.Solitary(), M.Gossip(rate)]
        return [Model("SJ", n=math.inf, e1=0, e2=x, mechanisms=mechanisms) for x in (0.02, 0.05)]

    def made(rate):
        return np.array([jaxrep.mean_field(model).cooperation for model in models(rate)])

    expected = 0.01 / np.linalg.norm((made(5.1) - made(4.9)) / 0.2)
    data = {"cooperation": made(5.0)}, {"cooperation": [0.01, 0.01]}
    for start in (0.0, 1.0, 300.0):
        fit = fit_averages(models(start), *data, free="gossip.rate")
        assert fit.estimates["gossip.rate"] == pytest.approx(5, abs=0.02)
        assert fit.stderr["gossip.rate"] == pytest.approx(expected, rel=0.01)


def test_no_argument_of_a_fits_result_is_typed_any():
    arguments = inspect.signature(jaxrep.ModelFit.__init__).parameters
    assert "settled" in arguments
    assert all(each.annotation is not typing.Any for each in arguments.values())
