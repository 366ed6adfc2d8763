import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import brute_force, histograms_agree, keys
from scipy import stats

from jaxrep import (
    AccuracyWarning,
    Distribution,
    Exact,
    Grid,
    Model,
    equilibrium,
    evolve,
    simulate,
    total_variation,
)
from jaxrep._theory.evolve import _poisson

MODEL = Model("SS", n=40, e1=0.1, e2=0.15)


def test_every_step_equals_brute_force(float64):
    model = MODEL.replace(n=3)
    chain = brute_force([model.norm] * 3, e1=0.1, e2=0.15)
    steps = np.array([7, 0, 1, 2, 300])
    for start, law in (("bad", np.eye(512)[0]), ("random", np.full(512, 1 / 512))):
        expected = [law @ np.linalg.matrix_power(chain.kernel, s) @ chain.histograms for s in steps]
        np.testing.assert_allclose(
            evolve(model, start, steps / 3, Exact()).mass, expected, atol=1e-12
        )


@pytest.mark.parametrize("start", ["good", "bad", "random"])
@pytest.mark.slow
def test_exact_is_the_mean_of_simulations_at_early_times(start):
    runs = jax.vmap(lambda key: simulate(MODEL, key, time=3, start=start, series=True))(keys(1500))
    snapshots, expected = runs.series.histogram.mass, evolve(MODEL, start, [1, 2, 3], Exact())
    for time in range(3):
        assert histograms_agree(snapshots[:, time], expected.mass[time])
    assert not histograms_agree(snapshots[:, 0], evolve(MODEL, start, [1.1] * 3, Exact()).mass[0])


def test_the_grid_follows_the_known_decay_under_scoring(float64):
    times = np.array([0, 0.3, 1, 4.1, 20])
    means = evolve(MODEL.replace(norm="SC"), "good", times).mean
    np.testing.assert_allclose(means, 0.5 + 0.5 * np.exp(-(1 - 0.8 * 0.7) * times), atol=1e-8)


@pytest.mark.parametrize(("norm", "solver"), [("SS", Exact()), ("SS", Grid()), ("L1", Grid(40))])
@pytest.mark.slow
def test_any_start_tends_to_the_equilibrium(norm, solver):
    model, start = MODEL.replace(norm=norm), Distribution([0.2, 0.0, 0.5, 0.3])
    path = evolve(model, start, [0, 60], solver)
    assert float(path.mean[0]) == pytest.approx(float(start.mean), abs=1e-6)
    assert total_variation(path[1], equilibrium(model, solver)) < 1e-5


@pytest.mark.parametrize(
    ("start", "times", "message"),
    [("good", [-1], "times must be in"), ("good", 1e6, "10000"), (0.5, 1, "start must be")],
)
def test_refusals(start, times, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        evolve(MODEL, start, times)


@pytest.mark.parametrize("solver", [Exact(), Grid(40)])
def test_a_slow_decay_keeps_its_digits_to_the_last_time(solver):
    """Under scoring with no slips, each step shrinks the mean's offset by `2 e2 / n` of itself."""
    times, e2 = np.array([10_000, 1e-3, 63, 64.5, 900, 4321]), 1e-4
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        path = evolve(MODEL.replace(norm="SC", e1=0, e2=e2), "good", times, solver)
    rate = -40 * np.log1p(-2 * e2 / 40) if solver == Exact() else 2 * e2
    np.testing.assert_allclose(path.mean, 0.5 + 0.5 * np.exp(-rate * times), atol=2e-5)


def test_the_weights_of_the_series_against_scipy():
    count = np.arange(11_000.0)
    for mean in (0, 1e-4, 0.7, 15.5, 300, 10_000):
        found = _poisson(jnp.asarray(count), jnp.float32(mean))
        np.testing.assert_allclose(found, stats.poisson.pmf(count, mean), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_derivatives_over_many_blocks_in_every_mode(float64, quick_compile):
    def mean(e2, time):
        return evolve(MODEL.replace(norm="SC", e1=0, e2=e2), "good", time, Grid(40)).mean

    def derivatives(function):
        slope = jax.grad(function)
        others = jax.jacfwd(function), jax.grad(slope), jax.jacfwd(slope), jax.grad(function, 1)
        each = jax.vmap(lambda *x: [f(*x) for f in (slope, *others)], (None, 0))
        return jax.jit(each)(0.001, jnp.array([0.0, 3.0, 1200.0]))

    expected = derivatives(lambda e2, time: 0.5 + 0.5 * jnp.exp(-2 * e2 * time))
    np.testing.assert_allclose(derivatives(mean), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("solver", [Exact(), Grid(40)])
def test_the_gradient_adds_no_outer_product_for_each_term(solver):
    """One product for each block of 64 terms is what keeps reverse mode near the value's cost."""
    gradient = jax.jit(jax.grad(lambda e2: evolve(MODEL.replace(e2=e2), "good", 99, solver).mean))
    products = re.findall(
        r"dot_general.*: \(tensor<(\S+)xf32>.*-> tensor<41x41xf32>", gradient.lower(0.2).as_text()
    )
    assert "64x41" in products and "41" not in products
