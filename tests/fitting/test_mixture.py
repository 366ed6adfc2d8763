import dataclasses
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import keys

from jaxrep import (
    AccuracyWarning,
    Mixture,
    Model,
    closed_form,
    compare,
    fit_mixture,
    read_histogram,
    simulate,
)
from jaxrep._fitting.fit_mixture import Peaks

PAPER = Model("SS", n=500, e1=0.1, e2=0.1)
TRUTH = Mixture([0.6, 0.3, 0.1], [0.8, 0.25, 0.5], [0.002, 0.001, 0.003])


def assert_recovers(model, classes, seed):
    run = simulate(model, jax.random.key(seed), time=1100, burn_in=100)
    fit, theory = fit_mixture(run.histogram), closed_form(model)
    assert fit.converged
    assert (np.diff(fit.mixture.weights) <= 0).all()
    ours, theirs = (np.array(jax.tree.leaves(m)) for m in (fit.mixture, theory))
    for weight, mean, variance in theirs.T[:classes]:
        found = ours[:, np.argmin(np.abs(ours[1, :classes] - mean))]
        assert found[0] == pytest.approx(weight, abs=0.01), seed
        assert found[1] == pytest.approx(mean, abs=0.003), seed
        assert found[2] == pytest.approx(variance, rel=0.15), seed
    return fit


@pytest.mark.parametrize(("norm", "classes"), [("SS", 4), ("SH", 2), ("SC", 2), ("SJ", 1)])
@pytest.mark.slow
@pytest.mark.release
def test_blind_fits_on_twenty_seeds(norm, classes):
    for seed in range(20):
        fit = assert_recovers(PAPER.replace(norm=norm), classes, seed)
        assert norm in ("SS", "SH") or len(fit.mixture.weights) == classes


@pytest.mark.parametrize(
    ("changes", "classes"),
    [
        ({"e1": 0.2}, 4),
        ({"e1": 0.05, "e2": 0.15}, 4),
        ({"norm": "SH", "e1": 0.25, "e2": 0.15}, 2),
        ({"norm": "SC", "e1": 0.3, "e2": 0.3}, 2),
        ({"norm": "GBGG"}, 2),
        ({"e1": 0.15, "e2": 0.12}, 4),
    ],
)
@pytest.mark.slow
def test_blind_fits_at_other_settings(changes, classes):
    for seed in range(3):
        assert_recovers(PAPER.replace(**changes), classes, seed)


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.03), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_any_optimizer_refines_a_start(quick_compile, optimizer):
    start = Mixture([0.4, 0.3, 0.3], [0.78, 0.27, 0.52], [0.002] * 3)
    fit = fit_mixture(TRUTH.binned(100), init=start, optimizer=optimizer, max_steps=5000)
    assert fit.converged and fit.losses[-1] < fit.losses[0] / 100
    np.testing.assert_allclose(fit.mixture.weights, TRUTH.weights, atol=1e-3)
    np.testing.assert_allclose(fit.mixture.means, TRUTH.means, atol=1e-3)
    np.testing.assert_allclose(fit.distribution.mass, TRUTH.binned(100).mass, atol=1e-4)


def test_non_convergence_is_reported(quick_compile):
    with pytest.warns(AccuracyWarning, match="did not converge"):
        fit = fit_mixture(TRUTH.binned(100), components=3, optimizer=optax.sgd(1e-9), max_steps=20)
    assert not fit.converged


@pytest.mark.slow
def test_jit_and_vmap(quick_compile):
    def fit(key):
        run = simulate(PAPER.replace(norm="SC", n=100), key, time=300, burn_in=50)
        return fit_mixture(run.histogram, components=2).mixture

    means = jnp.sort(jax.jit(jax.vmap(fit))(keys(3)).means)
    np.testing.assert_allclose(means, [[0.1, 0.9]] * 3, atol=4 * 0.03 / np.sqrt(250 * 100 / 6))


def test_compare_matches_by_position_and_marks_overlap():
    other = Mixture([0.5, 0.2, 0.2, 0.1], [0.25, 0.8, 0.82, 0.02], [0.001, 0.002, 0.002, 1e-4])
    table = compare(TRUTH, other).table
    np.testing.assert_allclose(table.mean_a, [0.8, 0.25, np.nan, 0.5, np.nan], rtol=1e-6)
    np.testing.assert_allclose(table.mean_b, [0.8, 0.25, 0.82, np.nan, 0.02], rtol=1e-6)
    assert table.resolved.tolist() == [False, True, False, True, True]
    assert "overlaps" in str(compare(TRUTH, other))


@pytest.mark.parametrize(
    ("histogram", "options", "message"),
    [
        (np.ones(5), {}, "must be a Distribution"),
        (TRUTH.binned(100), {"components": 0}, "components must be"),
        (TRUTH.binned(100), {"components": 2, "init": TRUTH}, "init has 3"),
        (TRUTH.binned(100), {"optimizer": "adam"}, "optax"),
    ],
)
def test_refusals(histogram, options, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        fit_mixture(histogram, **options)


PATIENT = {
    "a schedule that starts at zero": optax.adam(lambda step: 0.03 * (step >= 10)),
    "MultiSteps": optax.MultiSteps(optax.adam(0.03), every_k_schedule=5),
    "lookahead": optax.lookahead(optax.adam(0.03), sync_period=5, slow_step_size=0.5),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "MultiSteps" else pytest.mark.slow) for x in PATIENT]
)
def test_an_optimizer_that_pauses_is_not_stuck(quick_compile, name):
    test_any_optimizer_refines_a_start(quick_compile, PATIENT[name])


@pytest.mark.slow
def test_more_steps_are_not_advised_after_a_halt(quick_compile):
    with pytest.warns(AccuracyWarning, match="came to a halt") as caught:
        fit_mixture(TRUTH.binned(100), components=3, optimizer=optax.set_to_zero())
    assert "max_steps" not in str(caught[0].message)


@pytest.mark.slow
def test_a_fit_marks_the_classes_whose_weights_are_wrong():
    """At n = 60 the two heaviest classes of SS merge, and trade a weight of 0.06."""
    data = read_histogram(Path(__file__).parents[2] / "docs" / "samples" / "histogram.csv")
    fit, theory = fit_mixture(data), closed_form(Model("SS", n=60, e1=0.1, e2=0.05))
    assert abs(fit.mixture.weights[0] - theory.weights[0]) > 0.05
    assert not fit.resolved[0] and not compare(fit.mixture, theory).table.resolved[1]
    assert "overlaps" in str(fit).splitlines()[2] and "do not trust" in str(fit)
    assert "resolved=[False" in repr(fit)


def test_separate_classes_are_resolved_and_spare_ones_are_not():
    fit = assert_recovers(PAPER, 4, seed=0)
    assert fit.resolved[:4].all()
    spare = Mixture(
        [[0.5, 0.5, 0], [0.5, 0.5, 0]], [[0.2, 0.8, 0.5], [0.2, 0.21, 0.5]], [[1e-3] * 3] * 2
    )
    marks = dataclasses.replace(fit, mixture=spare).resolved
    assert marks.tolist() == [[True, True, False], [False, False, False]]


def test_the_derivatives_of_the_peaks_are_those_of_autodiff(float64):
    @jax.jit
    def both(parameters):
        peaks, active = Peaks(30), jnp.array([True, False, True])
        problem = peaks.problem(TRUTH.binned(30).mass, active, jnp.array(1e4))
        return problem.expand(parameters)[:2], jax.value_and_grad(problem.loss)(parameters)

    own, automatic = both(np.array([-0.5, -1, -2, 8, 5, 1, 0.3, 0, -0.4, 0.6]))
    np.testing.assert_allclose(np.append(*own), np.append(*automatic), rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_direct_fit_is_the_compiled_one(quick_compile):
    data, fit = closed_form(PAPER).binned(500), partial(fit_mixture, components=6)
    direct, traced = fit(data), jax.jit(fit)(data)
    for ours, theirs in zip(jax.tree.leaves(direct), jax.tree.leaves(traced), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_a_batch_of_mixtures_or_fits_can_be_indexed_and_compared():
    batch = Mixture([[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.2], [0.2, 0.9]], np.full((2, 2), 1e-3))
    assert (
        batch[1].weights.tolist() == pytest.approx([0.4, 0.6])
        and batch[::-1][1].mean == batch.mean[0]
    )
    fits = jax.tree.map(
        lambda *x: jnp.stack(x), *(fit_mixture(x.binned(100), components=2) for x in batch)
    )
    np.testing.assert_allclose(fits[1].mixture.weights, [0.6, 0.4], atol=1e-3)
    table = compare(fits, batch[0]).table
    assert table.loc[1].equals(compare(fits[1].mixture, batch[0]).table)
    np.testing.assert_allclose(table["weight_a"] - table["weight_b"], [0, 0, -0.1, 0.1], atol=1e-3)
    with pytest.raises(TypeError, match="this Mixture has no batch axis"):
        batch[0][0]
    with pytest.raises(IndexError):
        fits[2]
