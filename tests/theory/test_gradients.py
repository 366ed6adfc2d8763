import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import finite_difference

from jaxrep import Distribution, Exact, Grid, Model, Norm, closed_form, equilibrium, evolve

# e1, e2, the assessment table and the action table.
POINT = np.array([0.08, 0.15, 0.8, 0.1, 0.7, 0.9, 0.1, 0.85])
ROUTES = {"exact": (Exact(), None), "grid": (Grid(48), None), "third order": (Grid(16), 0.7)}


def model_at(x, observation):
    norm = Norm(x[2:6].reshape(2, 2), x[6:8])
    return Model(norm, n=24, e1=x[0], e2=x[1], observation=observation)


def summary(state):
    return (state.mean + state.variance).sum()


@pytest.mark.parametrize("route", ROUTES)
def test_equilibrium_to_second_order_in_both_modes(float64, route):
    solver, observation = ROUTES[route]
    function = jax.jit(lambda x: summary(equilibrium(model_at(x, observation), solver)))
    gradient = jax.jit(jax.grad(function))
    np.testing.assert_allclose(gradient(POINT), finite_difference(function, POINT), atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(function))(POINT), gradient(POINT), atol=1e-12)
    hessian = jax.jit(jax.hessian(function))(POINT)
    np.testing.assert_allclose(hessian, finite_difference(gradient, POINT), atol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_evolve_in_the_model_the_start_and_the_times(float64, route):
    solver, observation = ROUTES[route]
    point = np.r_[POINT, 0.3, 0.41, 1.73]

    @jax.jit
    def function(x):
        start = Distribution(jnp.array([x[8], 0.2, 0.8 - x[8]]))
        return summary(evolve(model_at(x, observation), start, x[9:], solver))

    gradient = jax.jit(jax.grad(function))
    np.testing.assert_allclose(gradient(point), finite_difference(function, point), atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(function))(point), gradient(point), atol=1e-12)
    if observation is None:
        hessian = jax.jit(jax.hessian(function))(point)
        np.testing.assert_allclose(hessian, finite_difference(gradient, point), atol=1e-6)


def test_closed_form(float64):
    def function(x):
        return summary(closed_form(Model("SS", n=500, e1=x[0], e2=x[1])))

    point = np.array([0.1, 0.1])
    gradient = jax.jit(jax.grad(function))
    np.testing.assert_allclose(gradient(point), finite_difference(function, point), atol=1e-8)
    hessian = jax.jit(jax.hessian(function))(point)
    np.testing.assert_allclose(hessian, finite_difference(gradient, point), atol=1e-6)


@pytest.mark.parametrize("solver", [Exact(), Grid()])
def test_float32_follows_float64_over_the_whole_range(solver):
    @jax.jit
    @jax.value_and_grad
    def mean(rates, norm):
        return equilibrium(Model(norm, n=500, e1=rates[0], e2=rates[1]), solver).mean

    cases = list(itertools.product(("SJ", "SS", "SH", "SC"), (0.0, 0.1, 0.5), (1e-3, 0.03, 0.49)))

    def table():
        return np.array([np.r_[mean(jnp.array(rates), Norm.named(x))] for x, *rates in cases])

    single = table()
    with jax.enable_x64(True):
        double = table()
    assert np.isfinite(single).all()
    # The documented exception: here a gradient of 0 is the difference of two terms near 1 / e2,
    # so float32 holds only the derivative with respect to log e2.
    corner = cases.index(("SC", 0.0, 1e-3))
    single[corner, 1:] *= 1e-3
    double[corner, 1:] *= 1e-3
    np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-3)


def test_the_gradient_keeps_no_iterates():
    """The iteration is a `while` loop, which reverse mode could not have unrolled."""

    def mean(e2):
        return equilibrium(Model("L1", n=24, e1=0.1, e2=e2), Grid(16)).mean

    _, pullback = jax.vjp(mean, 0.1)
    backward = str(jax.make_jaxpr(pullback)(1.0))
    assert "while[" in str(jax.make_jaxpr(mean)(0.1)) and "while[" not in backward
