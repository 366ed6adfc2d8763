"""Public assessment with tags, punishment and judged recipients, against other routes."""

import math

import jax
import numpy as np
import pytest
from oracles import agrees, finite_difference, keys

import jaxrep
from jaxrep import Model, Norm, mean_field
from jaxrep import mechanisms as M

NOISE = {"e1": 0.02, "e2": 0.02, "one_sided_error": True}


# The equation of Smit and Santos (2024), for tags in the shares 0.8 and 0.2.
@pytest.mark.parametrize(("within", "between"), [("SJ", "SH"), ("SS", "SC")])
def test_another_norm_toward_outsiders(within, between, quick_compile):
    mechanisms = [M.Institution(), M.Parochial(between)]
    field = mean_field(Model(within, n=5, tags=[0, 0, 0, 0, 1], mechanisms=mechanisms, **NOISE))
    np.testing.assert_allclose(field.tag_goodness, [[0.946759, 0.921032]] * 2, atol=2e-6)
    np.testing.assert_allclose(field.mean_goodness, 0.8 * 0.946759 + 0.2 * 0.921032, atol=2e-6)


# The first is stored in yohm/sim_indirect_recip_stochastic. The second is from the same equation.
@pytest.mark.slow
@pytest.mark.parametrize(("by", "cooperation"), [("old", 0.914849), ("new", 0.934489)])
def test_judging_the_recipient(by, cooperation):
    options = {"recipient_error": 0.02, "judge_recipient_by": by, "mechanisms": M.Institution()}
    model = Model("L1-R-GBBBBGBB", n=math.inf, **options, **NOISE)
    assert mean_field(model).cooperation == pytest.approx(cooperation, abs=2e-6)
    assert jaxrep.best_response(model, benefit=3).cooperation == pytest.approx(
        cooperation, abs=2e-6
    )


def rich(*more, **changes):
    when = [[[0.9, 0.6], [0.2, 0]], [[0, 1], [1, 0.5]]]
    punishment = M.Punishment(when, [[0.3, 1], [0.6, 0]], cost=0.5, fine=2)
    mechanisms = [M.Institution(3), M.Parochial(["SH", "L2"]), punishment, *more]
    tags = np.r_[np.arange(700) % 2, np.arange(300) % 5 == 0]
    options = {"counts": [700, 300], "tags": tags, "e1": 0.1, "e2": 0.1, "self_pairing": False}
    return Model(changes.pop("norm", ["L1", "SJ"]), mechanisms=mechanisms, **options | changes)


def averages(result):
    tables = result.tag_goodness[0], result.tag_cooperation, result.group_cooperation
    more = result.group_counted["punishment.acts"], result.payoffs(3)
    return jax.numpy.concatenate([x.ravel() for x in (*tables, *more)])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    [
        rich(perception_error=0.1),
        rich(M.Independent()),
        rich(norm=["L1-R-GBBGBGBB", "SJ"], recipient_error=0.1),
    ],
    ids=["one act", "own acts", "recipient"],
)
def test_large_simulations_agree(model):
    found = [averages(jaxrep.simulate(model, key, time=130, burn_in=30)) for key in keys(16)]
    assert agrees(found, averages(mean_field(model)))
    assert not agrees(found, averages(mean_field(model.replace(e2=0.13))))


@pytest.mark.slow
def test_slopes_in_tables_and_norms(float64):
    def payoff(x):
        outsiders = Norm(jax.numpy.array([[x, 0], [0.1, 0.9]]))
        changes = {"parochial.outsiders": outsiders, "punishment.when": x * np.ones((2, 2))}
        return mean_field(rich().replace(**changes, **{"punishment.fine": 3 * x})).payoffs(3)[0]

    assert jax.grad(payoff)(0.4) == pytest.approx(finite_difference(payoff, 0.4), rel=1e-5)


def test_what_has_no_theory_is_refused_by_name():
    private = Model("SJ", n=4, tags=[0, 0, 1, 1], mechanisms=M.Parochial("SH"), **NOISE)
    with pytest.raises(jaxrep.NotDescribed, match="Parochial"):
        mean_field(private)
    with pytest.raises(jaxrep.NotDescribed, match="Stereotypes"):
        mean_field(private.replace(mechanisms=[M.Institution(), M.Stereotypes(0.5)]))
    with pytest.raises(jaxrep.NotDescribed, match="tags"):
        jaxrep.fixation(private, ["SJ", "SS"], jax.random.key(0), benefit=3, time=100)


@pytest.mark.parametrize(
    "route", [mean_field, jaxrep.stable_range, lambda model: jaxrep.best_response(model, benefit=3)]
)
def test_theory_refuses_rounds_in_which_the_recipient_is_judged(route):
    model = Model("SJ-IS", n=50, mechanisms=[M.Rounds(), M.Institution()], **NOISE)
    with pytest.raises(jaxrep.NotDescribed, match="judging the recipient"):
        route(model)
