import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import agrees, finite_difference, keys

import jaxrep
from jaxrep import (
    SECOND_ORDER_NORMS,
    Model,
    Norm,
    StableRange,
    invasion,
    invasion_fitness,
    stable_range,
)

SS = Model("SS", n=math.inf, e1=0, e2=0.1)


@pytest.mark.parametrize(("e2", "low", "high"), [(0.1, 1.91975, 4.37559), (0.01, 1.06327, 26.0714)])
def test_the_stable_range_of_simple_standing(e2, low, high):
    stable = stable_range(SS.replace(e2=e2))
    np.testing.assert_allclose(tuple(stable), (low, high), rtol=4e-6)
    assert SECOND_ORDER_NORMS[stable.low_mutant] == "GGBB"
    assert SECOND_ORDER_NORMS[stable.high_mutant] == "GGGG"
    assert not stable.empty and stable.neutral.tolist() == [x == "GGBG" for x in SECOND_ORDER_NORMS]


def test_stern_judging_is_never_stable():
    for e1 in (0, 0.1):
        for e2 in (0.001, 0.01, 0.1, 0.4):
            assert stable_range(SS.replace(norm="SJ", e1=e1, e2=e2)).empty
    assert invasion_fitness(SS.replace(norm="SJ"), "SC", benefit=3) == 0


def test_a_narrow_range_survives_float32():
    shunning = {"norm": "SH", "e2": 0.01}
    single = tuple(stable_range(SS.replace(**shunning)))
    with jax.enable_x64(True):
        double = tuple(map(float, stable_range(SS.replace(**shunning))))
    assert double[0] < double[1]
    np.testing.assert_allclose(single, double, rtol=1e-5)


def test_a_range_that_is_lost_in_rounding_is_nan():
    with pytest.warns(jaxrep.AccuracyWarning, match="lost in rounding"):
        stable = stable_range(SS.replace(norm="SH", e2=3e-5))
    assert np.isnan(tuple(stable)).all() and stable.neutral.sum() == 1


@pytest.mark.slow
def test_a_range_on_a_grid_is_that_of_the_exact_theory_or_nan(quick_compile):
    def both(norm, e2, cells):
        model = SS.replace(norm=norm, e1=0.01, e2=e2)
        nearly = model.replace(observation=1 - 1e-6)
        exact = stable_range(model, model.norm.action_rules())
        return stable_range(nearly, solver=jaxrep.Grid(cells)), exact

    found, exact = both("SS", 0.05, 128)
    np.testing.assert_allclose(tuple(found), tuple(exact), rtol=0.005)
    # Its mutants gain only by the spread that the grid adds.
    found, exact = both("SJ", 0.05, 128)
    assert found.empty and exact.empty and found.neutral.sum() == exact.neutral.sum()
    with pytest.warns(jaxrep.AccuracyWarning, match="grid's error"):
        assert np.isnan(both("SH", 0.02, 128)[0].low)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")
def test_a_range_is_known_to_be_empty_though_an_end_is_in_doubt():
    model = SS.replace(norm="BGBGBGGG-CCDC", e1=0.05, e2=0.05)
    found, finer = (stable_range(model, solver=jaxrep.Grid(cells)) for cells in (256, 512))
    assert found.empty and np.isnan(found.high) and finer.high < 1 < finer.low


@pytest.mark.slow
def test_a_traced_range_is_right_or_nan():
    traced = jax.jit(stable_range)
    for norm in SECOND_ORDER_NORMS:
        for e2 in (0.1, 0.01, 0.001):
            model = SS.replace(norm=norm, e2=e2)
            found, expected = traced(model), stable_range(model)
            if e2 == 0.1 or not np.isnan(found.low):
                np.testing.assert_allclose(tuple(found), tuple(expected), rtol=0.01)
                assert found.empty == expected.empty


@pytest.mark.slow
def test_direct_calls_go_to_the_cpu_in_float64_too():
    """A second CPU device stands in for an accelerator, which must be given no solve."""
    script = """
import math, jax, jaxrep
from unittest import mock
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
cpu, other = jax.devices()
jax.config.update("jax_default_device", other)
model = jaxrep.Model("SS", n=math.inf, e1=0, e2=0.1)
places = []
with mock.patch("jax.lax.platform_dependent", lambda *x, cpu, default: (
    places.append(jax.config.jax_default_device) or cpu(*x)
)):
    results = jaxrep.invasion(model, "SC"), jaxrep.stable_range(model, "SC").low
assert set(places) == {cpu}, places
assert all(x.devices() == {other} and x.dtype == "float64" for x in results)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
def test_many_solves_in_a_row_do_not_deadlock():
    """Batched LAPACK calls can fill jaxlib's thread pool and then wait on it."""
    highs = [stable_range(SS.replace(e2=e2)).high for e2 in np.linspace(0.01, 0.1, 60)]
    assert (np.diff(highs) < 0).all()


@pytest.mark.parametrize(
    ("resident", "mutant"),
    [
        ("SS", "SC"),
        ("SS", "ALLD"),
        ("SH", "SJ"),
        ("SS", Norm([[0.7, 0.1], [0.4, 0.95]], [0.2, 0.9])),
        ("L1", "ALLC"),
        ("L5", "ALLD"),
    ],
)
@pytest.mark.slow
@pytest.mark.release
def test_rates_agree_with_a_simulation_with_few_mutants(resident, mutant):
    n, few = 640, 4
    model = Model(resident, n=n, e1=0.05, e2=0.1)
    mixed = model.replace(norm=[resident, mutant], counts=[n - few, few])
    runs = jax.vmap(lambda key: jaxrep.simulate(mixed, key, time=400, burn_in=50))(keys(12))
    rates, expected = np.asarray(runs.group_cooperation), np.asarray(invasion(model, mutant))
    # Theory has no mutants among the partners; that may move a rate by their share.
    allowed = np.clip(rates.mean(axis=0), expected - few / n, expected + few / n)
    assert agrees(rates.reshape(12, 4)[:, :3], allowed.ravel()[:3])
    assert not agrees(rates.reshape(12, 4)[:, :3], allowed.ravel()[:3] + 0.02)


def test_the_rate_among_mutants_that_follow_the_residents_norm():
    rates = invasion(SS.replace(e1=0.1), "SS")
    expected = 0.1 + 0.8 * jaxrep.closed_form(SS.replace(e1=0.1)).mean
    np.testing.assert_allclose(rates, np.full((2, 2), expected), rtol=1e-6)


def test_gradients(float64, quick_compile):
    @jax.jit
    @jax.value_and_grad
    def low(x):
        return stable_range(SS.replace(e1=x[0], e2=x[1]), Norm(x[2:].reshape(2, 2))).low

    point = np.array([0.05, 0.1, 0.2, 0.05, 0.9, 0.95])
    value, gradient = low(point)
    assert 1 < value < 10
    np.testing.assert_allclose(gradient, finite_difference(lambda x: low(x)[0], point), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "mutant", "message"),
    [({"norm": "L1"}, "SS", "use fixation"), ({}, "L1", "use fixation"), ({"e2": 0}, "SC", "e2")],
)
def test_refusals(changes, mutant, message):
    with pytest.raises(ValueError, match=message):
        invasion(SS.replace(**changes), mutant)


@pytest.fixture
def no_cpu(monkeypatch):
    """As under `JAX_PLATFORMS=cuda`, with this machine's device in the accelerator's place."""
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)


def test_without_a_cpu_backend_it_still_uses_float64(request):
    shunning = SS.replace(norm="SH", e2=0.01)
    expected = tuple(stable_range(shunning)), invasion(shunning, "SC")
    request.getfixturevalue("no_cpu")
    assert tuple(stable_range(shunning)) == expected[0]
    np.testing.assert_array_equal(invasion(shunning, "SC"), expected[1])


def test_with_only_a_tpu_it_uses_float32_and_is_right_or_nan(no_cpu, monkeypatch, quick_compile):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    np.testing.assert_allclose(tuple(stable_range(SS)), (1.91975, 4.37559), rtol=1e-4)
    with pytest.warns(jaxrep.AccuracyWarning, match="lost in rounding"):
        assert np.isnan(stable_range(SS.replace(norm="SH", e2=0.01)).low)


def test_a_range_names_its_mutants():
    stable = stable_range(SS)
    shown = re.search(
        r"neutral=\(SS\), low_mutant=\d+ \((\w+)\), high_mutant=\d+ \((\w+)\)", repr(stable)
    )
    assert shown and stable.names == [Norm.named(x).name for x in SECOND_ORDER_NORMS]
    for name, ratio in zip(shown.groups(), (0.99 * stable.low, 1.01 * stable.high), strict=True):
        assert invasion_fitness(SS, stable.names, benefit=ratio)[stable.names.index(name)] > 0


def test_a_batch_of_ranges_keeps_its_names():
    def batch(*lists):
        stacks = (Norm.stack(each) for each in lists)
        rows = jax.tree.map(lambda *leaves: np.stack(leaves), *stacks)
        ends = jax.numpy.zeros(()), jax.numpy.ones(()), jax.numpy.array(False)
        places = jax.numpy.zeros(2, bool), jax.numpy.array(0), jax.numpy.array(-1)
        return jax.jit(jax.vmap(lambda mutants: StableRange(*ends, *places, mutants)))(rows)

    own = [Norm.named("SC").with_name("mine"), "ALLD"]
    assert batch(own, own).names == ["mine", "ALLD"]
    with pytest.raises(ValueError, match="differ within this batch"):
        _ = batch(own, own[::-1]).names
