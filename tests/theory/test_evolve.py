import jax
import numpy as np
import pytest
from oracles import brute_force, histograms_agree, keys

from jaxrep import Distribution, Exact, Grid, Model, equilibrium, evolve, simulate, total_variation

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
def test_any_start_tends_to_the_equilibrium(norm, solver):
    model, start = MODEL.replace(norm=norm), Distribution([0.2, 0.0, 0.5, 0.3])
    path = evolve(model, start, [0, 60], solver)
    assert float(path.mean[0]) == pytest.approx(float(start.mean), abs=1e-6)
    assert total_variation(path[1], equilibrium(model, solver)) < 1e-5


@pytest.mark.parametrize(
    ("start", "times", "message"),
    [("good", [-1], "times must be in"), ("good", 1e6, "10000"), (0.5, 1, "start must be")],
)
def test_refusals(start, times, message):
    with pytest.raises(ValueError, match=message):
        evolve(MODEL, start, times)
