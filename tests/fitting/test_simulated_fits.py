"""Fits by simulation, and fits of averages."""

import math

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracles import FALSE_ALARM, keys
from scipy import optimize, stats

import jaxrep
from jaxrep import Model, Simulated, fit_averages, fit_model, simulate
from jaxrep import mechanisms as M
from jaxrep._fitting.least_squares import _LinearProblem

KEY = jax.random.key(99)
TRUTH = {"mercy.excuse": 0.6, "mercy.grudge": 0.3}
FAR = {"mercy.excuse": 0.1, "mercy.grudge": 0.8}
TREATMENTS = [Model(norm, n=20, e1=0.3, e2=0.3) for norm in ("SS", "SH", "SS")]


class Mercy(jaxrep.Mechanism):
    excuse: float = M.parameter(0, 1, help="The chance of keeping a good opinion.")
    grudge: float = M.parameter(0, 1, help="The chance of keeping a bad one.")

    def needs(self):
        return {"excuses": M.Coins(self.excuse), "grudges": M.Coins(self.grudge)}

    def judge(self, step, approves):
        excuses, grudges = step.drawn["excuses"], step.drawn["grudges"]
        return M.where(step.of_donor, approves | excuses, approves & ~grudges)


def on_a_ring(norm, n):
    mechanisms = [M.Neighbours(), Mercy(0.6, 0.3)]
    return Model(norm, n=n, e1=0.05, e2=0.05, graph=nx.cycle_graph(n), mechanisms=mechanisms)


def assert_covering(fits):
    assert all(fit.converged and fit.settled for fit in fits)
    for name, value in TRUTH.items():
        low, high = np.array([fit.interval(name) for fit in fits]).T
        assert ((value < low) | (high < value)).sum() <= stats.binom.isf(
            FALSE_ALARM, len(fits), 0.05
        )
        estimates, errors = np.array([(x.estimates[name], x.stderr[name]) for x in fits]).T
        assert 0.5 < np.median(errors) / estimates.std() < 2


@pytest.mark.slow
def test_a_users_mechanism_on_a_network_is_recovered_from_histograms():
    model, fits = on_a_ring("SJ", 12), []
    observe = jax.jit(jax.vmap(lambda x: simulate(model, x, time=400, burn_in=100).histogram))
    for seed in range(12):
        solver = Simulated(jax.random.fold_in(KEY, seed), time=10_100, burn_in=100, progress=False)
        fits.append(
            fit_model(observe(keys(10, seed)), model.replace(**FAR), free=FAR, solver=solver)
        )
    assert_covering(fits)


@pytest.mark.slow
@pytest.mark.release
def test_and_from_short_experiments_in_groups_of_six():
    models, fits = [on_a_ring(norm, 6) for norm in ("SJ", "SS", "ALLB")], []
    observe = jax.jit(jax.vmap(lambda model, x: simulate(model, x, time=30).cooperation, (None, 0)))
    for seed in range(12):
        data = np.array([observe(x, keys(100, 3 * seed + i)) for i, x in enumerate(models)])
        observed, errors = ({"cooperation": x} for x in (data.mean(1), stats.sem(data, axis=1)))
        solver = Simulated(jax.random.fold_in(KEY, seed), time=30, replicates=400, progress=False)
        far = [model.replace(**FAR) for model in models]
        fits.append(fit_averages(far, observed, errors, free=FAR, solver=solver))
    assert_covering(fits)


@pytest.mark.slow
def test_doubts_about_a_simulated_fit_are_said():
    models, data = [Model("SC", n=20, e1=0.1, e2=0.1)] * 2, {"cooperation": [0.5, 0.5]}
    errors = {"cooperation": [0.01, 0.01]}
    # Scoring cooperates half of the time, whatever its errors.
    with pytest.warns(jaxrep.AccuracyWarning) as said:
        solver = Simulated(KEY, time=25, burn_in=5, progress=False)
        fit = fit_averages(models, data, errors, free="e2", solver=solver)
    assert not fit.settled and any("not settled" in str(x.message) for x in said)
    solver = Simulated(KEY, time=20_000, burn_in=100, progress=False)
    with pytest.warns(jaxrep.AccuracyWarning, match="not identified: e2"):
        fit = fit_averages(models, data, errors, free="e2", solver=solver)
    assert not fit.identified["e2"] and "not identified" in str(fit)


@pytest.mark.slow
@pytest.mark.release
def test_a_bad_traced_histogram_leaves_no_plausible_model(quick_compile):
    model = Model("SS", n=4, e1=0.1, e2=0.1)
    solver = Simulated(KEY, time=400, burn_in=50, progress=False)

    @jax.jit
    def fitted(mass):
        fit = fit_model(jaxrep.Distribution(mass, samples=500), model, free="e2", solver=solver)
        return fit.model.e2, fit.estimates["e2"]

    mass = np.array([0.1, 0.1, 0.1, 0.3, 0.4])
    assert np.isfinite(fitted(mass)).all() and np.isnan(fitted(2 * mass)).all()


@pytest.mark.slow
def test_theory_gives_scipys_least_squares(quick_compile):
    observed, errors = np.array([0.70, 0.17, 0.73]), np.array([0.01, 0.02, 0.015])

    def gaps(rates):
        models = (model.replace(e2=rates[0]) for model in TREATMENTS)
        found = [jaxrep.equilibrium(model, jaxrep.Exact()).mean for model in models]
        return (np.array(found) - observed) / errors

    best = optimize.least_squares(gaps, [0.1], diff_step=1e-2, bounds=(0.01, 0.5))
    fit = fit_averages(
        TREATMENTS, {"mean_goodness": observed}, {"mean_goodness": errors}, free="e2"
    )
    assert fit.estimates["e2"] == pytest.approx(best.x[0], abs=2e-4)
    assert fit.stderr["e2"] == pytest.approx((best.jac**2).sum() ** -0.5, rel=0.02)
    assert fit.chi_squared == pytest.approx(2 * best.cost, rel=1e-3) and fit.degrees_of_freedom == 2
    assert fit.p_value == pytest.approx(stats.chi2.sf(2 * best.cost, 2), rel=0.02)


@pytest.mark.slow
def test_the_mean_field_fits_under_jit_and_vmap():
    def models(chance):
        mechanisms = [M.Independent(), M.Empathy(chance)]
        return [Model(x, n=math.inf, e1=0.02, e2=0.05, mechanisms=mechanisms) for x in ("SJ", "SS")]

    def fitted(observed):
        data = {"cooperation": observed}, {"cooperation": np.full(2, 0.01)}
        return fit_averages(models(0.9), *data, free="empathy.chance").estimates["empathy.chance"]

    data = [[jaxrep.mean_field(model).cooperation for model in models(x)] for x in (0.2, 0.6)]
    np.testing.assert_allclose(jax.jit(jax.vmap(fitted))(np.array(data)), [0.2, 0.6], atol=2e-3)


@pytest.mark.parametrize(
    ("observed", "errors", "message"),
    [
        ({"cooperation": [0.5, 0.5]}, {"cooperation": [0.1, 0.1]}, "an entry for each model"),
        ({"cooperation": [50, 60, 70]}, {"cooperation": [1, 1, 1]}, "holds shares"),
        ({"cooperation": [0.5] * 3}, {"cooperation": [0.1, 0, 0.1]}, "above 0"),
        ({"cooperation": [0.5] * 3}, {"mean_goodness": [0.1] * 3}, "same names"),
        ({"payoff": [0.5] * 3}, {"payoff": [0.1] * 3}, "observed must be a dict"),
        (pd.Series([0.5] * 3), pd.Series([0.1] * 3), "observed must be a dict"),
        ({"cooperation": [0.5] * 3}, {"cooperation": [0.9, 0.8, 0.6]}, "as a share at most"),
        ({"cooperation": [np.nan] * 3}, {"cooperation": [0.1] * 3}, "nothing to fit"),
        (
            {"cooperation": pd.Series([0.5, 0.6, 0.7])},
            {"cooperation": pd.Series([0.3, 0.2, 0.1]).sort_values()},
            "different orders",
        ),
    ],
)
def test_bad_data_are_refused(observed, errors, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        fit_averages(TREATMENTS, observed, errors, free="e2")


def test_theory_points_to_simulation():
    data = {"cooperation": [0.5]}, {"cooperation": [0.1]}
    with pytest.raises(jaxrep.NotDescribed, match="Simulated"):
        fit_averages([on_a_ring("SJ", 6)], *data, free="e2")


@pytest.mark.slow
def test_theory_that_ignores_self_pairing_is_refused_where_the_data_could_tell(quick_compile):
    def fitted(stderr, **options):
        model = Model("SS", n=6, e1=0.1, e2=0.1, self_pairing=False)
        data = {"cooperation": [0.7]}, {"cooperation": stderr}
        return fit_averages(model, *data, free="e1", **options).estimates["e1"]

    precise, rough = np.array([0.005]), np.array([0.2])
    with pytest.raises(jaxrep.NotDescribed, match=r"ignores self_pairing=False.*Simulated"):
        fitted(precise)
    traced = jax.jit(fitted)
    assert np.isnan(traced(precise)) and np.isfinite(fitted(rough))
    # No share has so large an error.
    assert np.isfinite(traced(rough)) and np.isnan(traced(np.array([0.9])))
    with pytest.warns(jaxrep.AccuracyWarning, match="ignores self_pairing=False"):
        assert np.isfinite(fitted(precise, solver=jaxrep.Grid()))


def test_a_step_is_the_best_within_its_limits():
    random, best_step = np.random.default_rng(0), jax.jit(_LinearProblem.step)
    for _ in range(200):
        slopes = 50 * (random.normal(size=(8, 4)) + 2 * random.normal(size=(8, 1)))
        residual, least, most = 3 * random.normal(size=8), *(random.random((2, 4)) / 50)
        curvatures, directions = np.linalg.eigh(slopes.T @ slopes)
        local = _LinearProblem(*map(jax.numpy.asarray, (residual, slopes, -least, most)))
        found = best_step(local, curvatures, directions, 0.0)
        with_prior = np.vstack([slopes, np.eye(4)]), np.append(-residual, np.zeros(4))
        expected = optimize.lsq_linear(*with_prior, (-least, most), "bvls").x
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_counts_by_group_can_be_fitted():
    the_bad = [[1, 1], [0, 0]]
    mechanisms = [M.Institution(), M.Punishment(the_bad, the_bad, cost=1, fine=1)]
    model = Model(["SS", "ALLD"], counts=[16, 4], e1=0.02, e2=0.1, mechanisms=mechanisms)
    observed = {
        "group_punishment.acts": [jaxrep.mean_field(model).group_counted["punishment.acts"]]
    }
    errors = {"group_punishment.acts": np.full((1, 2, 2), 0.01)}
    fit = fit_averages(
        [model.replace(e2=0.3)], observed, errors, free="e2", solver=jaxrep.mean_field
    )
    assert abs(fit.estimates["e2"] - 0.1) < 0.001
