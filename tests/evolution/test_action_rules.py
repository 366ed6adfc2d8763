"""Mutants that judge as the residents do and act otherwise, and invasion by simulation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import agrees, finite_difference, keys

import jaxrep
from jaxrep import Model, Norm, Simulated, invasion, invasion_fitness
from jaxrep import mechanisms as M

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")]
KEY, L1 = jax.random.key(0), Model("L1", n=400, e1=0.05, e2=0.05)
CHANCY = Norm([[[0.3, 0.9], [0.0, 0.2]], [[0.6, 0.8], [0.9, 1.0]]], [[0.3, 0.1], [0.9, 1.0]])


@pytest.mark.parametrize(
    ("resident", "act", "helped", "helps"),
    [
        ("L1", [[0, 0], [1, 1]], 0.8291, 0.8241),
        ("L1", [[1, 0], [1, 0]], 0.5620, 0.4682),
        ("L2", [[0, 1], [0, 1]], 0.3420, 0.2341),
    ],
)
def test_values_that_a_separate_program_found(resident, act, helped, helps):
    model = L1.replace(norm=resident, n=math.inf)
    rates = invasion(model, Norm(model.norm.assess, act))
    np.testing.assert_allclose([rates[0, 1], rates[1, 0]], [helped, helps], atol=1e-4)


def test_the_list_of_rules_holds_the_residents_own_and_those_of_allc_and_alld():
    model = L1.replace(n=math.inf)
    rules = model.norm.action_rules()
    fitness = invasion_fitness(model, rules, benefit=3)
    assert len(set(rules.names)) == 16 and rules.names[0b1011] == "L1"
    assert np.flatnonzero(fitness == 0).tolist() == [0b1011]
    ends = invasion_fitness(model, ["ALLD", "ALLC"], benefit=3)
    np.testing.assert_allclose(fitness[::15], ends, rtol=1e-6)
    # As release 0.3.0 gave them, by an equation for the mean alone.
    np.testing.assert_allclose(ends, [-1.06425333, 0.00987915], rtol=1e-6)


def test_the_default_range_of_a_third_order_norm_keeps_out_every_action_rule():
    model = L1.replace(n=math.inf)
    stable, rules = jaxrep.stable_range(model), model.norm.action_rules()
    assert stable.names == ["ALLC", "ALLD", *rules.names[1:-1]]
    # Against ALLC and ALLD alone, the range would begin at 1.27.
    for benefit, is_invaded in [(stable.low - 0.01, True), (stable.low + 0.01, False)]:
        assert (invasion_fitness(model, rules, benefit=benefit).max() > 0) == is_invaded


def own_norm(excuse, other=0.3):
    assess = jnp.array([[[other, excuse], [0.0, 0.0]], [[1.0, 1.0], [1.0, 1.0]]])
    return L1.replace(norm=Norm(assess, [[False, False], [True, True]]), n=math.inf)


def test_the_default_mutants_do_not_change_where_a_table_ignores_the_donor():
    at, near = (jaxrep.stable_range(own_norm(0.9, other)) for other in (0.9, 0.899))
    assert at.names == near.names and "custom-CDCC" in at.names
    np.testing.assert_allclose(tuple(at), tuple(near), rtol=0.01)


@pytest.mark.release
def test_verdicts_have_a_slope_outside_jit_too(float64):
    def low(excuse):
        return jaxrep.stable_range(own_norm(excuse)).low

    assert jax.grad(low)(0.9) == pytest.approx(float(low(0.901) - low(0.899)) / 0.002, rel=1e-3)


def test_among_second_order_residents_the_two_theories_agree():
    model = Model("SS", n=math.inf, e1=0.05, e2=0.1)
    acts = ([0, 0], [0, 1], [1, 0], [1, 1])
    simple = invasion_fitness(model, [Norm(model.norm.assess, x) for x in acts], benefit=3)
    by_rule = invasion_fitness(model, model.norm.action_rules(), benefit=3)
    np.testing.assert_allclose(by_rule[np.array([0, 3, 12, 15])], simple, atol=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"norm": CHANCY, "observation": 0.5, "perception_error": 0.1},
        {"norm": CHANCY, "one_sided_error": True},
        {"norm": "SS", "observation": 0.3},
        {"norm": "SS"},
    ],
)
@pytest.mark.release
def test_theory_agrees_with_one_mutant_in_a_large_population(changes):
    model = L1.replace(**changes)
    mutant = Norm(model.norm.assess, [[0.9, 0.2], [0.7, 0.4]])

    def simulated(key):
        solver = Simulated(key, time=4000, burn_in=100)
        return invasion(model, mutant, solver=solver).mean.ravel()

    rates, expected = np.asarray(jax.vmap(simulated)(keys(16))), invasion(model, mutant).ravel()[:3]
    # Theory has no mutant among the partners, which may move a rate by its share.
    allowed = np.clip(rates[:, :3].mean(axis=0), expected - 1 / 400, expected + 1 / 400)
    assert agrees(rates[:, :3], allowed) and np.isnan(rates[:, 3]).all()
    assert not agrees(rates[:, 1:3], allowed[1:] + 0.03)


@pytest.mark.release
def test_gradients_agree_with_differences(float64, quick_compile):
    def fitness(x):
        resident = Norm(x[2:10].reshape(2, 2, 2), x[10:14].reshape(2, 2))
        model = L1.replace(norm=resident, n=20, e1=x[0], e2=x[1], observation=x[18])
        return invasion_fitness(model, Norm(resident.assess, x[14:18].reshape(2, 2)), benefit=3)

    point = np.append([0.1, 0.2], np.random.default_rng(0).uniform(0.1, 0.9, 17))
    both = jax.jit(jax.value_and_grad(fitness))
    expected = finite_difference(lambda x: both(x)[0], point)
    np.testing.assert_allclose(both(point)[1], expected, atol=1e-7)


@pytest.mark.usefixtures("quick_compile")
def test_a_derivative_that_would_leave_the_theory_is_nan():
    table, other = jnp.array([[0.7, 0.1], [0.4, 0.9]]), jnp.array([[0.3, 0.9], [0.6, 0.1]])
    act = np.array([[0.2, 0.2], [0.9, 0.9]])

    def slopes(mutant_of):
        def fitness(usual, own):
            model = Model(Norm(usual), n=math.inf, e1=0.05, e2=0.1)
            return invasion(model, mutant_of(model.norm, own))[0, 1]

        return np.array(jax.jit(jax.grad(fitness, (0, 1)))(table, table))

    exact = slopes(lambda _, own: Norm(own, act[:, 0]))
    tied = slopes(lambda norm, _: Norm.stack([Norm(norm.assess, act)] * 2)[::-1][0])
    np.testing.assert_allclose(tied[0], exact.sum(axis=0), atol=1e-5)
    assert np.isnan(slopes(lambda _, own: Norm(own, act))).all()
    assert np.isnan(slopes(lambda _, own: Norm(jnp.stack([1 - own] * 2, -1), act))[1]).all()
    unlike = jnp.stack([table, other], -1)
    assert np.isnan(slopes(lambda _, own: Norm(unlike, jnp.full(2, own[0, 0])))[1, 0, 0])


SMALL = Model(
    "L1",
    n=6,
    e1=0.05,
    e2=0.05,
    mechanisms=[M.Punishment([[1, 1], [0, 0]], [[1, 1], [0, 0]], 0.3, 0.7)],
)


@pytest.mark.parametrize("transform", [jax.jit, pytest.param(jax.grad, marks=pytest.mark.release)])
def test_a_simulated_fitness_is_the_lead_in_payoff_and_has_its_slope(transform):
    times = {"time": 2000, "burn_in": 100}

    def lead(e2):
        return invasion_fitness(
            SMALL.replace(e2=e2), "L8", benefit=3, solver=Simulated(KEY, **times)
        ).mean

    def by_hand(e2):
        mixed = SMALL.replace(norm=["L1", "L8"], counts=[5, 1], e2=e2)
        return jnp.diff(jaxrep.expect(mixed, KEY, **times).payoffs(3))[0]

    np.testing.assert_allclose(*(transform(f)(0.05) for f in (lead, by_hand)), rtol=1e-5)


@pytest.mark.release
def test_simulated_errors_cover():
    mutants = Norm.stack(["L8", "ALLD", "SC"])

    def lead(key, time):
        return invasion_fitness(
            SMALL, mutants, benefit=3, solver=Simulated(key, time=time, burn_in=100)
        )

    truth, found = (
        lead(jax.random.key(1), 1_000_000),
        jax.vmap(lambda key: lead(key, 4000))(keys(300)),
    )
    off = np.abs(found.mean - truth.mean) / found.stderr
    covered = (off < 2).mean(axis=0)
    assert ((covered >= 0.9) & (covered <= 0.99)).all() and (off < 2 / 1.5).mean() < 0.9
    assert found.settled.mean() > 0.9


@pytest.mark.usefixtures("ill_typed")
@pytest.mark.parametrize(
    ("changes", "solver", "message"),
    [
        ({"n": math.inf}, Simulated(KEY, time=100), "needs a finite n"),
        ({"norm": ["L1", "SS"], "counts": [399, 1]}, Simulated(KEY, time=100), "mixed population"),
        ({}, jaxrep.Grid(), "solver must be jaxrep.Simulated"),
        ({}, None, "judge as the residents do.*Simulated"),
    ],
)
def test_refusals(changes, solver, message):
    with pytest.raises(ValueError, match=message):
        invasion_fitness(L1.replace(**changes), "L8", benefit=3, solver=solver)
