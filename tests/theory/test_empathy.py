"""Empathy in the exact chain and on the grid."""

import itertools

import jax
import numpy as np
import pytest
from oracles import agrees, finite_difference, keys, stationary

import jaxrep
from jaxrep import Exact, Grid, Model, Norm, NotDescribed
from jaxrep.mechanisms import Empathy

ASSESS, ACT = np.array([[0.9, 0.1], [0.3, 1.0]]), np.array([0.1, 0.8])
SMALL = Model(Norm(ASSESS, ACT), n=3, e1=0.05, e2=0.1, mechanisms=Empathy(0.6))


def kernel_of_images(e1, e2, empathy):
    """One step among all 512 image matrices of three individuals, and each one's histogram."""
    images = np.array(list(itertools.product((0, 1), repeat=9))).reshape(-1, 3, 3)
    places, kernel = 2 ** np.arange(8, -1, -1), np.zeros((512, 512))
    approves = e2 + (1 - 2 * e2) * ASSESS
    for donor, recipient, action in itertools.product(range(3), range(3), range(2)):
        views = images[:, :, recipient]
        helps = e1 + (1 - 2 * e1) * ACT[views[:, donor]]
        good = (1 - empathy) * approves[action, views] + empathy * approves[
            action, views[:, [donor]]
        ]
        for column in itertools.product((0, 1), repeat=3):
            after = images.copy()
            after[:, :, donor] = column
            chance = np.where(column, good, 1 - good).prod(axis=1) * (
                helps if action else 1 - helps
            )
            kernel[np.arange(512), after.reshape(-1, 9) @ places] += chance / 9
    return kernel, (images.sum(axis=1)[..., None] == np.arange(4)).mean(axis=1)


def test_the_exact_equilibrium_is_that_of_all_image_matrices(quick_compile):
    kernel, histograms = kernel_of_images(0.05, 0.1, 0.6)
    found = jaxrep.equilibrium(SMALL, Exact())
    np.testing.assert_allclose(found.mass, stationary(kernel) @ histograms, atol=1e-6)
    helps = 0.05 + 0.9 * (0.1 + 0.7 * found.mean)
    assert jaxrep.cooperation(SMALL, found) == pytest.approx(float(helps), abs=1e-6)


@pytest.mark.slow
def test_the_exact_path_and_its_relaxation(float64, quick_compile):
    kernel, histograms = kernel_of_images(0.05, 0.1, 0.6)
    model = Model(Norm(ASSESS, ACT), n=3, e1=0.05, e2=0.1, mechanisms=Empathy(0.6))
    expected = np.linalg.matrix_power(kernel, 6)[-1] @ histograms
    np.testing.assert_allclose(jaxrep.evolve(model, "good", 2, Exact()).mass, expected, atol=1e-12)
    # Late on, each step shrinks what is left by the same factor.
    late = np.linalg.matrix_power(kernel, 60)[-1] - stationary(kernel)
    factor = (late @ kernel @ histograms)[0] / (late @ histograms)[0]
    rate = 1 / jaxrep.relaxation_time(model, Exact())
    assert rate == pytest.approx(3 * (1 - factor), rel=0.01)


@pytest.mark.slow
def test_the_grid_and_its_gradient_match_the_exact_chain(float64, quick_compile):
    def mean(chance, solver):
        model = Model("SJ", n=200, e1=0.05, e2=0.1, mechanisms=Empathy(chance))
        return jaxrep.equilibrium(model, solver).mean

    value, slope = jax.value_and_grad(mean)(0.5, Grid())
    assert value == pytest.approx(float(mean(0.5, Exact())), abs=1e-4)
    assert slope == pytest.approx(
        float(finite_difference(lambda x: mean(x, Exact()), 0.5)), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
def test_the_third_order_grid_agrees_with_simulation():
    model = Model("L8", n=400, e1=0.03, e2=0.1, mechanisms=Empathy(0.5))
    runs = [jaxrep.simulate(model, key, time=300, burn_in=50) for key in keys(12)]
    found = np.array([[run.mean_goodness, run.histogram.variance] for run in runs])
    state = jaxrep.equilibrium(model, Grid(100))
    expected, slack = np.array([state.mean, state.variance]), 1 / model.n
    assert agrees(found, np.clip(found.mean(axis=0), expected - slack, expected + slack))
    assert not agrees(found, expected + 0.02)


def test_routes_without_empathy_refuse_it():
    model = SMALL.replace(norm="SS")
    for route in (jaxrep.closed_form, lambda x: jaxrep.simulate_counts(x, keys(1)[0], time=1)):
        with pytest.raises(NotDescribed, match="Empathy; use simulate, or equilibrium"):
            route(model)
