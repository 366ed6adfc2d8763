"""The default step, wherever a parameter lies and however it is scaled."""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from scipy import stats

import jaxrep
from jaxrep import Model, Norm, expect, sensitivity
from jaxrep import mechanisms as M

KEY, TIMES = jax.random.key(0), {"time": 11_000, "burn_in": 1000}
SMALL = Model("SS", n=10, e1=0.0, e2=0.05)
pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")


class Whim(jaxrep.Mechanism):
    """The donor helps by a coin, so that without action errors, cooperation is its chance."""

    w: float = M.parameter(help="What the chance is made from.")
    scale: float = M.parameter(help="What w is multiplied by.")
    is_logit: int = M.parameter(0, 1, whole=True, help="Whether the product is a logit.")

    def chance(self):
        product = self.w * self.scale
        return jnp.where(self.is_logit == 1, jax.nn.sigmoid(product), product)

    def needs(self):
        return {"helps": M.Coin(self.chance())}

    def intend(self, step, intends):
        return step.drawn["helps"]


def slopes_of(model, name, count, **times):
    def cooperation(value, key):
        return expect(model.replace(**{name: value}), key, **times).cooperation

    slope = jax.jit(jax.grad(cooperation))
    return lambda value: np.array([slope(value, key) for key in keys(count)])


@pytest.mark.parametrize(
    ("w", "scale", "is_logit"),
    [
        (1e-4, 1, 1),
        (-4, 1, 1),
        (0, 1e4, 1),
        (1e-9, 1e-3, 1),
        (0, 1e-3, 0),
        (1e-7, 1e3, 0),
        (999.9, 1e-3, 0),
        (300, 1e-3, 0),
    ],
)
def test_a_slope_is_right_and_covered_in_any_scaling(w, scale, is_logit):
    model = SMALL.replace(mechanisms=Whim(w, scale, is_logit))
    truth = jax.grad(lambda w: Whim(w, scale, is_logit).chance())(float(w)).item()
    found = [sensitivity(model, key, "whim.w", **TIMES) for key in keys(20)]
    slopes, errors = np.array(
        [(x.slope["whim.w"]["cooperation"], x.stderr["whim.w"]["cooperation"]) for x in found]
    ).T
    assert (np.abs(slopes - truth) > 2 * errors).sum() <= stats.binom.isf(FALSE_ALARM, 20, 0.05)
    assert errors.max() < 0.15 * truth and slopes.mean() == pytest.approx(truth, rel=0.04)


@pytest.mark.slow
def test_a_tiny_error_elsewhere_does_not_shorten_the_step():
    model = Model("SS", n=20, e1=0.0, e2=1e-6, perception_error=0.05)

    def exact(e1):
        moved = model.replace(e1=e1)
        return jaxrep.cooperation(moved, jaxrep.equilibrium(moved, jaxrep.Exact()))

    np.testing.assert_allclose(slopes_of(model, "e1", 4, **TIMES)(0.0), jax.grad(exact)(0.0), 0.12)


@pytest.mark.slow
def test_observation_from_zero_competes_with_taking_part():
    """The truth is from long finite differences of `simulate`.

    From 0, those over 0.0003, 0.0006 and 0.0012 are 37.8(4), 33.6(2) and 27.5(1) in 60 keys.
    """
    model = Model("SS", n=200, e1=0.02, e2=0.1, observation=0.0)
    slopes = slopes_of(model, "observation", 4, time=12_000, burn_in=2000)
    for value, truth, error in [(0.0, 42.8, 0.8), (0.005, 4.47, 0.14), (0.01, 1.44, 0.12)]:
        found = slopes(value)
        assert abs(found.mean() - truth) < max(0.15 * truth, 3 * error), found


class Misreading(jaxrep.Mechanism):
    w: float = M.parameter(help="The root of the chance of misreading an act.")

    def needs(self):
        return {"mistaken": M.Coins(self.w**2)}

    def see(self, step, helped):
        return helped ^ step.drawn["mistaken"]


@pytest.mark.slow
def test_a_convex_chance_does_not_hide_a_concave_response():
    """Together they look like a straight line, along which a step could grow far too long."""
    plain, count = SMALL.replace(e1=0.05), 1000

    def exact(w):
        model = plain.replace(perception_error=w**2)
        return jaxrep.cooperation(model, jaxrep.equilibrium(model, jaxrep.Exact()))

    @jax.jit
    def slope_and_error(key):
        model = plain.replace(mechanisms=Misreading(0.03))
        found = sensitivity(model, key, "misreading.w", time=5500, burn_in=500)
        return [x["misreading.w"]["cooperation"] for x in (found.slope, found.stderr)]

    slopes, errors = np.array([slope_and_error(key) for key in keys(count)]).T
    misses = (np.abs(slopes - jax.grad(exact)(0.03)) > 2 * errors).sum()
    assert misses <= stats.binom.isf(FALSE_ALARM, count, 0.05)


class Forgetting(jaxrep.Mechanism):
    """In each event, a random observer thinks well of a random target again."""

    rate: float = M.parameter(0, help="The events for each individual in a unit.")

    def event_needs(self):
        return {"pair": M.Individuals(2)}

    def events(self, n):
        return jnp.round(self.rate * n)

    def after_unit(self, event):
        observer, target = event.drawn["pair"]
        return event.rewrite(target, event.opinions_of(target) | event.only(observer))


@pytest.mark.slow
def test_a_step_spans_whole_events_of_any_mechanism(quick_compile):
    model = SMALL.replace(norm="ALLB", mechanisms=Forgetting(0.0))

    def goodness(rate):
        return expect(model.replace(**{"forgetting.rate": rate}), KEY, **TIMES).mean_goodness

    # One event turns one of 100 opinions just before the snapshot, unless it was good. That lasts
    # until its target next donates, which a share `stays` of the targets do not do in a unit.
    def exact(events, stays=0.9**10):
        missed = (1 - 1 / 90) ** events
        bad = 0.95 * (1 - stays) * missed / (1 - stays * missed)
        return 0.9 * (1 - bad) + 0.1 * 0.05

    for rate in (0.0, 0.25, 0.42):
        truth = 10 * jax.grad(exact)(10 * rate).item()
        assert jax.grad(goodness)(rate) == pytest.approx(truth, rel=0.04)


class Conformity(jaxrep.Mechanism):
    threshold: float = M.parameter(0, 1, help="The share of admirers who make a recipient good.")

    def believe(self, step, recipient_is_good):
        return step.of_recipient.count() > self.threshold * step.n


def test_a_parameter_that_acts_in_jumps_is_refused_and_not_given_a_slope_of_zero():
    def cooperation(threshold):
        return expect(SMALL.replace(mechanisms=Conformity(threshold)), KEY, time=9).cooperation

    with pytest.raises(ValueError, match=r"conformity.threshold changes no chance.*step="):
        jax.jit(jax.grad(cooperation))(0.55)


@pytest.mark.slow
def test_a_step_that_is_given_spans_the_jumps(quick_compile):
    def cooperation(threshold):
        model = SMALL.replace(e1=0.1, mechanisms=Conformity(threshold))
        return expect(model, KEY, **TIMES, step=0.2).cooperation

    difference = (cooperation(0.75) - cooperation(0.35)).item() / 0.4
    assert difference != 0 and jax.grad(cooperation)(0.55) == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_constant_norms_beside_a_table_are_not_moved(quick_compile):
    table, module = jnp.array([[0.8, 0.1], [0.3, 0.9]]), sys.modules["jaxrep._slopes.expect"]

    def cooperation(norms):
        model = Model(norms, counts=[7, 3], e1=0.05, e2=0.05)
        return expect(model, KEY, time=200, burn_in=20, step=0.05).cooperation

    with mock.patch.object(module, "play_stencil", wraps=module.play_stencil) as spy:
        slopes = jax.grad(lambda table: cooperation(["SJ", Norm(table)]))(table)
    assert len(spy.call_args.kwargs["entries"]) == table.size

    # The same stack, once it has left the trace that made it, has slopes in all its rows.
    stack = jax.jit(lambda table: Norm.stack(["SJ", Norm(table)]))(table)
    whole = jax.grad(cooperation, allow_int=True)(stack).assess
    np.testing.assert_allclose(slopes, whole[1], 1e-3, 1e-5)
    assert whole[0].any()
