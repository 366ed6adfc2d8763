import math

import jax
import numpy as np
import pytest

from jaxrep import SECOND_ORDER_NORMS, Model, Norm, closed_form

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")


def paper_table(norm, n, e1, e2, classes=400):
    """The equilibrium classes in the table of Fujimoto and Ohtsuki (2022)."""
    variance, slope, j = e2 * (1 - e2) / n, 1 - 2 * e2, np.arange(1, classes + 1)
    if norm == "SJ":
        return [1], [0.5], [1 / (4 * n)]
    if norm == "SC":
        return [0.5, 0.5], [1 - e2, e2], [variance, variance]
    means = (1 - (-slope) ** j) / 2 if norm == "SS" else (1 - slope**j) / 2
    helps = e1 + (1 - 2 * e1) * means
    weights = np.cumprod(np.r_[1, (1 - helps if norm == "SS" else helps)[:-1]])
    return weights / weights.sum(), means, (1 - slope ** (2 * j)) / (4 * n)


@pytest.mark.parametrize("norm", ["SJ", "SS", "SH", "SC"])
@pytest.mark.parametrize("setting", [(500, 0.1, 0.1), (80, 0.0, 0.3), (math.inf, 0.4, 0.01)])
def test_the_papers_table(float64, norm, setting):
    n, e1, e2 = setting
    mixture, table = closed_form(Model(norm, n=n, e1=e1, e2=e2)), paper_table(norm, *setting)
    for ours, theirs in zip(jax.tree.leaves(mixture), table, strict=True):
        np.testing.assert_allclose(ours, theirs[: len(ours)], rtol=1e-10, atol=1e-15)


def test_values_at_the_papers_setting():
    ss, sh = (closed_form(Model(norm, n=500, e1=0.1, e2=0.1)) for norm in ("SS", "SH"))
    np.testing.assert_allclose(ss.weights[:4], [0.71231, 0.12822, 0.09693, 0.02861], atol=6e-6)
    np.testing.assert_allclose(sh.weights[:4], [0.80388, 0.14470, 0.03531, 0.01042], atol=6e-6)
    np.testing.assert_allclose([ss.mean, sh.mean], [0.765391, 0.120145], atol=1e-6)


@pytest.mark.parametrize("norm", SECOND_ORDER_NORMS)
@pytest.mark.parametrize(("e1", "e2"), [(0.1, 0.1), (0, 1e-4), (0.5, 0.02), (0.2, 0.5)])
def test_one_step_leaves_the_moments_unchanged(float64, norm, e1, e2):
    mixture = closed_form(Model(norm, n=math.inf, e1=e1, e2=e2))
    weights, p = np.asarray(mixture.weights), np.asarray(mixture.means)
    good = np.asarray(Norm.named(norm).assess) * (1 - 2 * e2) + e2
    after_d, after_c = good @ [1 - p, p]
    helps = e1 + (1 - 2 * e1) * p
    for power in (1, 2, 3):
        moved = weights @ (helps * after_c**power + (1 - helps) * after_d**power)
        assert moved == pytest.approx(weights @ p**power, abs=1e-12)


def test_too_few_classes_are_never_silent():
    slow = Model("GBGG", n=math.inf, e1=0, e2=1e-4)
    assert len(closed_form(slow).weights) > 200
    with pytest.raises(ValueError, match="more than 50 classes"):
        closed_form(slow, classes=50)
    assert np.isnan(jax.jit(lambda model: closed_form(model, classes=50).mean)(slow))
