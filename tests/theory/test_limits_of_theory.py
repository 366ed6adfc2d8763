"""Theory refuses where it would be far off, or would not fit in memory."""

import math

import jax
import numpy as np
import pytest

import jaxrep
from jaxrep import Exact, Model, NotDescribed, equilibrium, evolve

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning"),
    pytest.mark.usefixtures("quick_compile"),
]
# Theory would give 0.34, and simulation gives 0.05.
FAR_OFF = Model("L8", n=100, e1=0, e2=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        equilibrium,
        jaxrep.relaxation_time,
        jaxrep.stable_range,
        lambda model: evolve(model, "good", 40, jaxrep.Grid(40)),
    ],
    ids=["equilibrium", "relaxation_time", "stable_range", "evolve"],
)
def test_third_order_theory_refuses_where_it_is_far_off(route):
    with pytest.raises(NotDescribed, match=r"expect.*n=math\.inf"):
        route(FAR_OFF)


@pytest.mark.slow
def test_early_times_are_still_answered():
    assert evolve(FAR_OFF, "good", 1.5, jaxrep.Grid(40)).mean > 0.95


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(("n", "observation"), [(100, None), (10, 0.1)])
def test_a_traced_model_is_near_simulation_or_nan(n, observation):
    theory = jax.jit(lambda model: equilibrium(model).mean)
    gaps = []
    for norm in ("L1", "L2", "L7", "L8"):
        for e2 in (0.001, 0.35):
            model = Model(norm, n=n, e1=0, e2=e2, observation=observation)
            run = jaxrep.simulate(model, jax.random.key(0), time=400_000 // n, burn_in=1000)
            gaps.append(float(theory(model) - run.histogram.mean))
    rare, common = np.reshape(gaps, (4, 2)).T
    assert (np.abs(common) < 0.1).all() and not (np.abs(rare) > 0.1).any()
    # Rare errors alone are no cause to refuse.
    assert n == 10 or np.isfinite(rare[:3]).all()


@pytest.mark.slow
def test_a_grid_that_is_far_too_coarse_is_refused():
    # It would give 0.70, and the exact chain gives 0.525.
    model = Model("SJ", n=20, e1=0, e2=1e-5)
    with pytest.raises(NotDescribed, match="too coarse"):
        equilibrium(model)
    assert np.isnan(jax.jit(equilibrium)(model).mean)


@pytest.mark.parametrize(("n", "solver"), [(5000, Exact()), (math.inf, jaxrep.Grid())])
def test_more_times_than_fit_in_memory_are_refused_at_once(n, solver, monkeypatch):
    monkeypatch.setattr("jaxrep._device.resources.host_memory", lambda: 7e9)
    model, times = Model("SS", n=n, e1=0.1, e2=0.1), np.linspace(0, 10, 10**6)
    with pytest.raises(ValueError, match=r"would need .* fewer times"):
        jax.eval_shape(lambda: evolve(model, "good", times, solver))
