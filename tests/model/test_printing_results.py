"""Results show their values when they have some, and never fail to print."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrep
from jaxrep import Distribution, Mixture, MixtureFit, Model, ModelFit, StableRange

DATA = Distribution.from_counts([1, 1, 2])
CLASSES = Mixture([0.75, 0.25], [0.9, 0.1], [0.001, 0.002])
YES, LOSSES = jnp.array(True), jnp.ones(20)
SHOWN = {
    "Distribution(points=3, mean=0.625, variance=0.171875, samples=4)": DATA,
    "Mixture(weights=[0.75, 0.25], means=[0.9, 0.1], variances=[0.001, 0.002])": CLASSES,
    "StableRange(low=1.5, high=4, empty=False, neutral=[False, True], low_mutant=0,": StableRange(
        *map(jnp.array, (1.5, 4.0, False, [False, True], 0, -1))
    ),
    "variances=[0.001, 0.002]), resolved=[True, True], converged=True)": MixtureFit(
        CLASSES, DATA, LOSSES, YES
    ),
    "ModelFit(e2=0.125, e2_stderr=0.01, misfit=0.02, converged=True)": ModelFit(
        model=Model("SS", n=2, e1=0.1, e2=0.125),
        estimates={"e2": jnp.array(0.125)},
        stderr={"e2": jnp.array(0.01)},
        identified={"e2": YES},
        converged=YES,
        distribution=DATA,
        losses=LOSSES,
        misfit=jnp.array(0.02),
        misfit_ratio=jnp.array(1.0),
        blocks=jnp.array(5),
        settled=YES,
        effective_samples=jnp.array(4.0),
    ),
}
each_result = pytest.mark.parametrize("result", SHOWN.values(), ids=lambda x: type(x).__name__)


def test_concrete_results_show_their_values():
    for text, result in SHOWN.items():
        assert text in repr(result)


@each_result
def test_a_concrete_result_prints_alike_while_tracing(result):
    seen = []
    jax.eval_shape(lambda: seen.append((repr(result), str(result))))
    assert seen == [(repr(result), str(result))]


@each_result
def test_traced_batched_and_abstract_results_print_briefly(result):
    texts = []

    def show(tree):
        texts.extend([repr(tree), str(tree)])

    jax.eval_shape(show, result)
    show(jax.eval_shape(lambda: result))
    for size in (2, 500):
        show(jax.tree.map(lambda leaf, size=size: np.stack([leaf] * size), result))
    show(jax.tree.map(lambda _: 0, result))
    show(eqx.filter(result, eqx.is_inexact_array))
    show(eqx.filter(result, eqx.is_inexact_array, inverse=True))
    assert all(text.startswith(f"{type(result).__name__}(") and len(text) < 1200 for text in texts)


def test_long_and_failed_results():
    many = Mixture(np.full(50, 0.02), np.linspace(0, 0.98, 50), np.zeros(50))
    assert repr(many).startswith("Mixture(first 6 of 50 classes, weights=[0.02,")
    failed = Distribution([np.nan] * 3, converged=False)
    assert repr(failed) == "Distribution(points=3, mean=nan, variance=nan, converged=False)"


@pytest.mark.slow
def test_printing_and_summarising_compile_nothing(compilations):
    # No other test has these sizes, so nothing can have been compiled for them before.
    weights, means = np.full(13, 1 / 13), np.linspace(0.1, 0.9, 13)
    rates, mutants = jax.device_put(np.full((13, 13), 0.5)), jaxrep.Norm.stack(["SS"] * 13)
    neutral, shares, durations = jax.device_put((means > 0.5, weights, np.arange(-1, 12)))
    low, high, place = jax.device_put((1.5, 4.0, 3))
    compilations.clear()
    classes = Mixture(weights, means, np.full(13, 2e-4))
    data = Distribution.from_counts(np.round(1e5 * np.asarray(classes.binned(211).mass)))
    fit = jaxrep.fit_mixture(data)
    results = [
        *SHOWN.values(),
        *(classes, classes.mean, classes.variance, classes.pdf(means), fit, fit.resolved),
        *(data, data.mean, data.variance, data.agreement, data.density, data.binned(17)),
        Distribution.stack([data] * 3),
        jaxrep.total_variation(data, classes),
        jaxrep.compare(fit.mixture, classes),
        jaxrep.MeanField(shares, rates, rates, YES),
        jaxrep.Recovery(durations, YES),
        jaxrep.Trajectory(shares, rates, shares, neutral),
        StableRange(low, high, YES, neutral, place, place, mutants),
    ]
    assert all(repr(each) and str(each) for each in results)
    assert not compilations


@pytest.mark.parametrize("name", ["mean", "variance", "agreement", "density", "good_self_image"])
def test_a_concrete_summary_is_the_traced_one(name):
    mass = np.random.default_rng(0).dirichlet(np.ones(9), 2)
    data = Distribution(mass, self_image_mass=mass / 3)
    direct, traced = getattr(data, name), jax.jit(lambda each: getattr(each, name))(data)
    assert isinstance(direct, jax.Array) and jax.typeof(direct) == jax.typeof(traced)
    np.testing.assert_allclose(direct, traced, rtol=1e-6)
