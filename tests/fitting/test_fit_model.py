import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from scipy import stats

from jaxrep import (
    Distribution,
    Exact,
    Model,
    Norm,
    equilibrium,
    fit_model,
    rank_norms,
    simulate,
)
from jaxrep.mechanisms import Empathy

TRUTH = Model("SS", n=100, e1=0.1, e2=0.08)
FAR = {"e1": 0.4, "e2": 0.35}


@jax.jit
def replicates(model, keys, burn_in=30):
    return jax.vmap(
        lambda key: simulate(model, key, time=burn_in + 100, burn_in=burn_in).histogram
    )(keys)


@pytest.mark.parametrize("norm", ["SS", "SH"])
@pytest.mark.slow
def test_intervals_from_a_distant_start_cover_the_truth(norm):
    truth, sets = TRUTH.replace(norm=norm), 60
    fits = [fit_model(replicates(truth, keys(10, s)), truth.replace(**FAR)) for s in range(sets)]
    assert all(fit.converged for fit in fits)
    assert str(jax.tree.map(lambda *x: jax.numpy.stack(x), *fits[:3])[2]) == str(fits[2])
    assert np.mean([fit.misfit_ratio for fit in fits]) == pytest.approx(1, abs=0.2)
    for name in ("e1", "e2"):
        value = getattr(truth, name)
        covered = sum(bool(low < value < high) for low, high in (f.interval(name) for f in fits))
        assert stats.binomtest(covered, sets, 0.95).pvalue > FALSE_ALARM
        # Too wide an interval covers too, so its size is checked against the estimates' spread.
        squares = sum(float(fit.estimates[name] - value) ** 2 for fit in fits)
        ratio = squares / sum(float(fit.stderr[name]) ** 2 for fit in fits)
        assert FALSE_ALARM < stats.f.cdf(ratio, sets, 9 * sets) < 1 - FALSE_ALARM


@pytest.mark.slow
def test_e1_is_not_identified_under_scoring():
    truth = TRUTH.replace(norm="SC")
    fit = fit_model(replicates(truth, keys(10)), truth.replace(**FAR))
    assert not fit.identified["e1"] and np.isinf(fit.stderr["e1"])
    assert fit.identified["e2"] and abs(fit.model.e2 - 0.08) < 5 * fit.stderr["e2"]
    assert "not identified" in str(fit)


def test_a_wrong_model_shows_in_the_misfit():
    fit = fit_model(replicates(TRUTH.replace(norm="GBGG"), keys(10)), TRUTH)
    assert fit.misfit_ratio > 10 and "does not describe the data" in str(fit)


@pytest.mark.slow
def test_one_histogram_says_what_it_cannot_know(quick_compile):
    fit = fit_model(equilibrium(TRUTH, Exact()), TRUTH.replace(**FAR))
    np.testing.assert_allclose([fit.model.e1, fit.model.e2], [0.1, 0.08], atol=1e-4)
    assert fit.blocks == 1 and np.isnan(fit.stderr["e1"]) and np.isnan(fit.effective_samples)


def test_replicates_that_happen_to_agree_still_have_sampling_error():
    counts = np.rint(2000 * equilibrium(TRUTH, Exact()).mass)
    fit = fit_model(Distribution.from_counts(np.tile(counts, (10, 1))), TRUTH)
    # The heaviest class alone is 2 million verdicts, each wrong with a chance of e2.
    assert fit.stderr["e2"] > 0.5 * np.sqrt(0.08 * 0.92 / 2e6)


@pytest.mark.slow
def test_slowly_mixing_replicates_keep_the_true_norm_in_the_top_tie():
    truth = TRUTH.replace(norm="SJ", e1=0.02, e2=0.02)
    for seed in range(8):
        table = rank_norms(replicates(truth, keys(10, seed), 200), ["SS", "BGGG", "SJ"])
        assert table.set_index("norm").loc["SJ", "rank"] == 1


@pytest.mark.slow
def test_a_stochastic_table_is_recovered(quick_compile):
    truth = TRUTH.replace(norm=Norm([[0.8, 0.1], [0.7, 0.95]]))
    start = truth.replace(norm=Norm([[0.6, 0.3], [0.6, 0.8]]))
    fit = fit_model(replicates(truth, keys(20)), start, free="assess")
    assert fit.converged and fit.identified["assess"].all()
    assert (np.abs(fit.model.norm.assess - truth.norm.assess) < 5 * fit.stderr["assess"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the run has not settled")
def test_empathy_is_recovered_and_the_norm_keeps_its_name():
    truth = TRUTH.replace(norm=Norm.named("SJ").with_name("ours"), mechanisms=Empathy(0.4))
    runs = [simulate(truth, key, time=150, burn_in=50).histogram for key in keys(20)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    start = truth.replace(e2=0.2, **{"empathy.chance": 0.9})
    fit = fit_model(data, start, free=("e2", "empathy.chance"))
    assert fit.converged and fit.model.norm.name == "ours"
    assert fit.model.mechanisms[0].chance == fit.estimates["empathy.chance"]
    low, high = fit.interval("empathy.chance", 1 - FALSE_ALARM)
    assert 0.39 < low < 0.4 < high < 0.41


@pytest.mark.slow
@pytest.mark.release
def test_third_order_with_partial_observation():
    truth = TRUTH.replace(norm="L1", observation=0.6)
    start = truth.replace(e2=0.2, observation=0.9)
    fit = fit_model(replicates(truth, keys(20)), start, free=("e2", "observation"))
    assert fit.converged
    # The mean-field theory's own error, of order 1/n, exceeds the sampling error here.
    np.testing.assert_allclose([fit.model.e2, fit.model.observation], [0.08, 0.6], rtol=0.05)


@pytest.mark.parametrize(("norm", "tied"), [("SS", {"SS"}), ("SC", {"SC", "BBGG"})])
def test_ranking_finds_the_norm_and_its_twins(norm, tied):
    table = rank_norms(replicates(TRUTH.replace(norm=norm), keys(10)))
    assert len(table) == 16 and set(table.norm[table["rank"] == 1]) == tied


@pytest.mark.parametrize(
    ("model", "free", "message"),
    [
        (TRUTH.replace(n=50), "e1", "histogram has n = 100"),
        (TRUTH, "n", "n is no real number"),
        (TRUTH, "e3", "free must name"),
        (TRUTH, "empathy.chance", "give the model that mechanism"),
        (TRUTH.replace(observation=0.5), ("observation", "observation.chance"), "twice"),
        (TRUTH, "observation", "starting value"),
        (TRUTH.replace(graph=np.ones((100, 100))), "e1", "network"),
    ],
)
def test_refusals(model, free, message):
    with pytest.raises(ValueError, match=message):
        fit_model(Distribution.from_counts(np.ones(101)), model, free=free)
