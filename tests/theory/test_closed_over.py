"""A model that a jitted function closes over gives what it gives when it is passed in."""

import contextlib
import math

import jax
import pytest

import jaxrep
from jaxrep import Model
from jaxrep import mechanisms as M

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
ROUTES = {
    "best_response": lambda model: jaxrep.best_response(model, benefit=3).margin,
    "mean_field": lambda model: jaxrep.mean_field(model).cooperation,
    "stable_range": lambda model: jaxrep.stable_range(model).low,
    "invasion": lambda model: jaxrep.invasion(model, "ALLD")[0, 1],
    "invasion_fitness": lambda model: jaxrep.invasion_fitness(model, "ALLD", benefit=3),
    "closed_form": lambda model: jaxrep.closed_form(model).mean,
    "equilibrium": lambda model: jaxrep.equilibrium(model).mean,
    "evolve": lambda model: jaxrep.evolve(model, "good", 1.0).mean,
    "relaxation_time": jaxrep.relaxation_time,
    "cooperation": lambda model: jaxrep.cooperation(model, jaxrep.Distribution([0.5, 0.5])),
}
PUBLIC = ["best_response", "mean_field", "stable_range", "invasion", "invasion_fitness"]
PLAIN = Model("SS", n=math.inf, e1=0.1, e2=0.1)
JUDGED = PLAIN.replace(recipient_error=0.1, mechanisms=[M.Institution()])


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
def test_every_route_takes_features_that_are_closed_over(name):
    route = ROUTES[name]
    model = JUDGED.replace(perception_error=0.05) if name in PUBLIC else PLAIN
    model = model.replace(recipient_error=0.0) if model is PLAIN else model
    assert jax.eval_shape(lambda: route(model)).shape == ()
    for other in (PLAIN.replace(observation=0.5), PLAIN.replace(recipient_error=0.1)):
        with contextlib.suppress(jaxrep.NotDescribed):
            assert jax.eval_shape(lambda other=other: route(other)).shape == ()


def test_closed_over_and_passed_in_agree():
    route = ROUTES["best_response"]
    passed_in = float(jax.jit(route)(JUDGED))
    assert jax.jit(lambda: route(JUDGED))() == pytest.approx(passed_in, rel=1e-5)


def test_a_closed_over_model_is_refused_for_the_true_reason():
    several = JUDGED.replace(perception_error=0.05, mechanisms=[M.Institution(3)])
    with pytest.raises(jaxrep.NotDescribed, match="several judges"):
        jax.jit(lambda: jaxrep.mean_field(several))()
    with pytest.raises(jaxrep.NotDescribed, match="observation must be"):
        unseen = PLAIN.replace(observation=0.0)
        jax.jit(lambda: jaxrep.equilibrium(unseen))()
