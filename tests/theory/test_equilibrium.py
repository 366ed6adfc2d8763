import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import brute_force, count_kernel, stationary

import jaxrep
from jaxrep import Exact, Grid, Model, Norm, closed_form, equilibrium, evolve, total_variation

PAPER = Model("SS", n=500, e1=0.1, e2=0.1)
quiet = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")


def test_the_exact_chain_equals_brute_force(float64):
    stochastic = Norm([[0.7, 0.1], [0.4, 0.95]], [0.2, 0.9])
    cases = [(Norm.named(name), {}) for name in jaxrep.SECOND_ORDER_NORMS]
    cases.append((stochastic, {"perception_error": 0.1, "one_sided_error": True}))
    for norm, options in cases:
        model = Model(norm, n=3, e1=0.07, e2=0.13, **options)
        truth = brute_force([norm] * 3, e1=0.07, e2=0.13, **options)
        state = equilibrium(model, Exact())
        np.testing.assert_allclose(state.mass, truth.histogram, atol=1e-13)
        assert float(jaxrep.cooperation(model, state)) == pytest.approx(truth.helps.mean())


@given(st.sampled_from([2, 17, 90]), st.integers(0, 999))
def test_the_exact_chain_equals_scipys_convolutions(n, seed):
    random = np.random.default_rng(seed)
    assess, (e1, e2) = random.random((2, 2)), random.uniform(0.001, 0.5, 2)
    mass = equilibrium(Model(Norm(assess), n=n, e1=e1, e2=e2), Exact()).mass
    np.testing.assert_allclose(mass, stationary(count_kernel(assess, n, e1, e2)), atol=2e-6)


# The exact mean, then the distances to the closed form from the exact chain and from the grid,
# as computed separately in float64.
@pytest.mark.parametrize(
    ("norm", "mean", "exact_distance", "grid_distance"),
    [
        ("SJ", 0.500640, 0.0114, 0.0114),
        ("SS", 0.765484, 0.0129, 0.0032),
        ("SH", 0.120355, 0.0129, 0.0027),
        ("SC", 0.500000, 0.0150, 0.0000),
    ],
)
def test_values_at_the_papers_setting(float64, norm, mean, exact_distance, grid_distance):
    model = PAPER.replace(norm=norm)
    exact, closed = equilibrium(model, Exact()), closed_form(model)
    assert float(exact.mean) == pytest.approx(mean, abs=6e-7)
    assert float(total_variation(exact, closed)) == pytest.approx(exact_distance, abs=6e-5)
    fine = equilibrium(model, Grid(2000)).binned(500)
    assert float(total_variation(fine, closed)) == pytest.approx(grid_distance, abs=6e-5)


@quiet
@pytest.mark.slow
def test_the_grid_converges_at_second_order_when_the_kernel_is_a_point(float64):
    model = PAPER.replace(n=math.inf)
    truth = closed_form(model).mean
    errors = [abs(equilibrium(model, Grid(cells)).mean - truth) for cells in (100, 200)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("n", [10**7, math.inf])
@pytest.mark.slow
def test_huge_populations_match_the_closed_form(n):
    for norm in jaxrep.SECOND_ORDER_NORMS:
        for e1, e2 in ((0.1, 0.1), (0.0, 0.002)):
            model = Model(norm, n=n, e1=e1, e2=e2)
            state = equilibrium(model)
            assert abs(state.mean - closed_form(model).mean) < 1e-3
            assert state.mass.min() >= 0


@pytest.mark.slow
def test_a_kernel_that_spills_over_the_edges_keeps_mass_and_mean_and_warns():
    model = Model("SH", n=20, e1=0.1, e2=0.01)
    with pytest.warns(jaxrep.AccuracyWarning, match=r"Exact\(\)"):
        state = equilibrium(model.replace(norm="ALLB"))
    assert state.mass.min() >= 0
    assert float(state.mean) == pytest.approx(0.01, abs=1e-6)


# From the code of Fujimoto and Ohtsuki, github.com/fyuuma2005/reputation_third_order.
@pytest.mark.parametrize(
    ("norm", "published"),
    [("L1", (0.797, 0.234, 0.880)), ("L5", (0.636, 0.184, 0.877)), ("L8", (0.285, 0.054, 0.722))],
)
def test_third_order_values(norm, published):
    state = equilibrium(Model(norm, n=200, e1=0.03, e2=0.1))
    ours = state.mean, state.variance**0.5, state.good_self_image
    np.testing.assert_allclose(ours, published, atol=0.01)


@pytest.mark.slow
def test_third_order_theory_reduces_to_second_order():
    model = Model("SS", n=200, e1=0.03, e2=0.1)
    # Tracing hides that L3 ignores the donor, so the third-order solver runs.
    general = jax.jit(equilibrium)(model.replace(norm="L3"))
    assert general.good_self_image is not None
    assert total_variation(general, equilibrium(model, Grid(200))) < 1e-3


@pytest.mark.parametrize("norm", ["L1", "L3", "L7"])
@pytest.mark.slow
@pytest.mark.release
def test_theory_of_partial_observation_is_within_its_stated_error(norm):
    model = Model(norm, n=200, e1=0.03, e2=0.05, observation=0.5, perception_error=0.03)
    run = jaxrep.simulate(model, jax.random.key(0), time=3000, burn_in=200)
    state = equilibrium(model)
    assert abs(state.mean - run.histogram.mean) < 0.01
    assert abs(jaxrep.cooperation(model, state) - run.cooperation) < 0.01
    assert total_variation(equilibrium(model.replace(observation=0.99)), run.histogram) > 0.1


@pytest.mark.slow
def test_relaxation_time_against_numpy_and_a_closed_form(float64):
    kernel = count_kernel(Norm.named("SH").assess, 40, 0.1, 0.15)
    gap = 1 - np.sort(np.linalg.eigvals(kernel).real)[-2]
    model = Model("SH", n=40, e1=0.1, e2=0.15)
    assert float(jaxrep.relaxation_time(model, Exact())) == pytest.approx(1 / gap)

    # Under scoring the mean's distance from 1/2 shrinks by (1 - 2 e1)(1 - 2 e2) per donation.
    def ours(e2):
        return jaxrep.relaxation_time(model.replace(norm="SC", e2=e2), Exact())

    expected = jax.value_and_grad(lambda e2: 1 / (1 - 0.8 * (1 - 2 * e2)))(0.15)
    np.testing.assert_allclose(jax.value_and_grad(ours)(0.15), expected, rtol=1e-8)


@quiet
@pytest.mark.slow
def test_an_ill_conditioned_equilibrium_is_right_or_nan():
    """Under L8 with few errors, a trace of mass near p = 1 grows enormously before it decays."""
    mild, severe = (Model("L8", n=100, e1=rate, e2=rate) for rate in (0.01, 0.002))
    state = equilibrium(mild)
    assert total_variation(state, evolve(mild, state, 60.0)) < 1e-4
    assert not equilibrium(severe).converged


def test_a_spectral_gap_lost_in_rounding_is_nan():
    with pytest.warns(jaxrep.AccuracyWarning, match="lost in rounding"):
        assert np.isnan(jaxrep.relaxation_time(Model("SH", n=300, e1=0, e2=0.01), Exact()))


@pytest.mark.slow
def test_too_few_observers_warn():
    with pytest.warns(jaxrep.AccuracyWarning, match=r"n \* observation = 10 is under 20"):
        equilibrium(Model("L1", n=200, e1=0.03, e2=0.05, observation=0.05, perception_error=0))


def test_a_failed_solve_says_so():
    with pytest.warns(jaxrep.AccuracyWarning, match="no accurate, stable equilibrium"):
        state = equilibrium(Model("SC", n=17, e1=0, e2=1e-12), Exact())
    assert not state.converged and np.isnan(state.mean)


@pytest.mark.parametrize(
    ("route", "changes", "message"),
    [
        (closed_form, {"norm": "L1"}, r"third-order norm; use simulate, or equilibrium"),
        (closed_form, {"observation": 0.5}, "partial observation"),
        (closed_form, {"perception_error": 0.1}, "use equilibrium"),
        (closed_form, {"e2": 0}, "use evolve or simulate"),
        (equilibrium, {"e2": 0}, "use evolve or simulate"),
        (equilibrium, {"norm": ["SS", "SJ"], "counts": [250, 250]}, "mixed population; use sim"),
        (equilibrium, {"graph": np.ones((500, 500))}, "network; use simulate"),
        (lambda m: equilibrium(m, Exact()), {"self_pairing": False}, "self_pairing"),
        (lambda m: equilibrium(m, Exact()), {"n": math.inf}, "finite n"),
        (lambda m: equilibrium(m, Exact()), {"n": 10**6}, "up to 10,000"),
        (lambda m: equilibrium(m, Grid(10**6)), {}, "from 4 to 10,000"),
        (lambda m: equilibrium(m, Grid(2000)), {"norm": "L1"}, "up to 1,500"),
        (lambda m: equilibrium(m, "exact"), {}, "solver must be"),
    ],
)
def test_refusals_name_a_route_that_applies(route, changes, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        route(PAPER.replace(**changes))


@quiet
@pytest.mark.parametrize("e2", [0.0007, 0.001, 0.002, 0.006])
def test_a_kernel_about_as_wide_as_a_cell_keeps_its_variance(float64, e2):
    """Under stern judging it piles up over 1 / e2 donations, and so shows any error."""
    model = PAPER.replace(norm="SJ", e1=0, e2=e2)
    grid, exact = equilibrium(model), equilibrium(model, Exact())
    assert float(grid.variance) == pytest.approx(float(exact.variance), rel=1e-6)
