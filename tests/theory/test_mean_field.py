"""The mean field against published values, other theory, simulation and finite differences."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SOLITARY_GOSSIP, agrees, finite_difference, keys, three_strategies
from scipy import optimize, stats

import jaxrep
from jaxrep import Model, Norm, NotDescribed, mean_field
from jaxrep._theory.mean_field_private import NODES
from jaxrep.mechanisms import (
    Empathy,
    Gossip,
    Independent,
    Institution,
    Neighbours,
    Rounds,
    Scores,
    Solitary,
)

NOISY = Norm([[[0.2, 0.7], [0.1, 0.3]], [[0.4, 0.9], [0.8, 1.0]]], [[0.9, 0.1], [0.6, 1.0]])


def infinite(norm, *mechanisms, e1=0.02, e2=0.02, **more):
    return Model(
        norm, n=math.inf, e1=e1, e2=e2, one_sided_error=True, mechanisms=mechanisms, **more
    )


# From yohm/sim_evo_social_norms.
@pytest.mark.parametrize(
    ("norm", "goodness", "cooperation"),
    [
        ("L3", 0.961538, 0.942308),
        ("L6", 0.961538, 0.942308),
        ("SC", 0.337838, 0.331081),
        pytest.param("L1", 0.961511, 0.943732, marks=pytest.mark.slow),
        pytest.param("L8", 0.960034, 0.940833, marks=pytest.mark.slow),
    ],
)
def test_public_assessment(norm, goodness, cooperation, quick_compile):
    field = mean_field(infinite(norm, Institution()))
    np.testing.assert_allclose(
        [field.mean_goodness, field.cooperation], [goodness, cooperation], atol=5e-6
    )
    assert repr(field).startswith(f"MeanField(cooperation={str(cooperation)[:6]}")


def test_judges_who_see_acts_of_their_own(quick_compile):
    def goodness(norm, size, quorum):
        return mean_field(infinite(norm, Independent(), Institution(size, quorum))).mean_goodness

    assert goodness("SJ", 2, 0.25) == pytest.approx(0.99847, abs=1e-5)
    assert goodness("SJ", 2, 0.75) == pytest.approx(0.92587, abs=1e-5)
    assert goodness("SJ", 2, 1.0) == pytest.approx(0, abs=1e-7)

    # Under scoring a majority of judges can keep nearly all good, or nearly all bad.
    for size, quorum, needed in ((3, 0.5, 2), (10, 0.7, 8), (50, 0.9, 46), (5, 0.9, 5)):
        path = [1.0]
        for _ in range(300):
            path.append(stats.binom.sf(needed - 1, size, 0.02 + 0.96 * 0.98 * path[-1]))
        assert goodness("SC", size, quorum) == pytest.approx(path[-1], abs=1e-4)
    assert goodness("SC", 3, 0.5) > 0.99


@pytest.mark.parametrize(
    ("empathy", "stern", "simple"), [(0, 0.5, 0.8333), (0.5, 0.8333, 0.9325), (1, 0.9615, 0.9615)]
)
def test_independent_observers_with_empathy(empathy, stern, simple, quick_compile):
    """Roots of the quadratic equation for one second-order norm."""
    for norm, expected in (("SJ", stern), ("SS", simple)):
        field = mean_field(infinite(norm, Independent(), Empathy(empathy)))
        assert field.mean_goodness == pytest.approx(expected, abs=6e-5)


def test_the_recipients_group_correlates_two_opinions_of_it(quick_compile):
    shares = np.array([0.3, 0.3, 0.4])
    norms = ["SJ", "GBBG-CC", "GBBG-DD"]
    field = mean_field(infinite(norms, Independent(), shares=shares))
    expected = three_strategies("SJ", shares).goodness
    np.testing.assert_allclose(field.group_goodness, np.tile(expected, (3, 1)), atol=1e-5)


def test_it_leaves_a_repelling_root_next_to_the_start(quick_compile):
    """Under stern judging the equation has a second root just above 1."""
    field = mean_field(infinite("SJ", Independent(), Empathy(0), e1=0, e2=1e-5))
    assert field.mean_goodness == pytest.approx(0.5, abs=1e-5)


@pytest.mark.slow
def test_several_acts_and_a_rare_mutant(float64, quick_compile):
    """From michel-mata/IRMO.jl."""

    def field(norm):
        pooling = Independent(acts=[2, 4], needed=[1, 2])
        return mean_field(infinite([norm] * 2, pooling, e1=0.05, e2=0.05, shares=[1, 0]))

    assert field("SC").mean_goodness == pytest.approx(0.9891212285, abs=1e-8)
    goodness = field("SJ").group_goodness
    assert goodness[0, 0] == pytest.approx(0.9861324271, abs=1e-8)
    np.testing.assert_allclose([goodness[1, 0], goodness[0, 1]], [0.995014, 0.987817], atol=1e-6)


@pytest.mark.parametrize(("norm", "rate", "simulated", "error"), SOLITARY_GOSSIP)
def test_solitary_gossip(norm, rate, simulated, error, quick_compile):
    found = mean_field(infinite(norm, Rounds(), Solitary(), Gossip(rate), e1=0)).mean_goodness
    assert abs(found - simulated) < 3 * error
    # Standing punishes one kind of disagreement, and judging both.
    slope = 0.96 * (1 if norm == "L3" else 2) * 2 / (2 + rate)
    root = optimize.brentq(lambda h: 0.98 - slope * h * (1 - h) - h, 0, 1)
    assert found == pytest.approx(root, abs=1e-5)


def test_one_act_for_all_matches_the_closed_form_and_rare_mutants(quick_compile):
    model = Model("SS", n=math.inf, e1=0.05, e2=0.1)
    field = mean_field(model.replace(norm=["ALLD", "SS"], shares=[0, 1]))
    assert field.mean_goodness == pytest.approx(float(jaxrep.closed_form(model).mean), abs=1e-5)
    rates = jaxrep.invasion(model, "ALLD")
    np.testing.assert_allclose(field.group_cooperation[::-1, ::-1], rates, atol=1e-5)
    paid = 3 * rates[0, ::-1] - 2 * rates[::-1, 0]
    np.testing.assert_allclose(field.payoffs(3, 2), paid, atol=1e-4)


@pytest.mark.slow
def test_one_act_for_all_matches_the_third_order_grid(quick_compile):
    model = Model("L1", n=math.inf, e1=0.03, e2=0.1, observation=0.7, mechanisms=Empathy(0.4))
    field, state = mean_field(model), jaxrep.equilibrium(model)
    assert field.mean_goodness == pytest.approx(float(state.mean), abs=1e-4)
    assert field.cooperation == pytest.approx(float(jaxrep.cooperation(model, state)), abs=1e-4)


def thirds(norms, n, *mechanisms, **more):
    counts = [n // 2, n // 4, n // 4]
    return Model(norms, n=n, counts=counts, e1=0.03, e2=0.05, mechanisms=mechanisms, **more)


# This norm acts against its self-image, which so correlates the opinions of it strongly.
MOODY = Norm([[[0, 0], [0, 0]], [[0, 0], [1, 1]]], [[1, 0], [1, 0]])
# Stern judging, by observers who keep their old opinion 7 times in 10.
STUBBORN = Norm(0.3 * np.eye(2)[..., None] + 0.7 * np.array([0, 1]))
# Each with the time over which an opinion is renewed.
SIMULATED = {
    "unlike groups": (thirds(["SS", "ALLC", "ALLD"], 256, Independent()), 1),
    "independent": (
        thirds(
            ["L2", MOODY, NOISY],
            512,
            Independent([1, 2, 2], [1, 1, 2]),
            Empathy([0.0, 0.3, 0.6]),
            observation=[1.0, 0.8, 0.5],
            perception_error=[0.0, 0.05, 0.1],
        ),
        1,
    ),
    "solitary": (thirds(["L2", MOODY, "SJ"], 128, Rounds(), Solitary(), Empathy(0.3)), 64),
    "gossip": (thirds(["L8", "L2", "ALLD"], 96, Solitary(), Gossip(0.7)), 48),
    "institution": (thirds(["L2", MOODY, "ALLD"], 256, Institution(3, 0.7), Empathy(0.5)), 2),
    "independent judges": (
        thirds(["L1", NOISY, "ALLC"], 256, Institution(4), Independent([2, 1, 1])),
        2,
    ),
    "same act": (thirds(["SJ", "GBBG-CC", "ALLD"], 512, Empathy(0.5)), 1),
    "same act, third order": (thirds(["L2", "ALLC", "ALLD"], 512, Empathy(0.3)), 1),
}


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
@pytest.mark.parametrize("case", SIMULATED)
def test_mixtures_agree_with_simulation(case):
    model, renewal = SIMULATED[case]
    times = {"time": 200 * renewal, "burn_in": 40 * renewal}
    runs = [jaxrep.simulate(model, key, **times) for key in keys(12)]

    def numbers(result):
        return np.ravel([result.group_goodness, result.group_cooperation])

    found, expected = np.array([numbers(run) for run in runs]), numbers(mean_field(model))
    # The theory leaves out terms in 1 / n. The largest are the self-images and self-pairings, which
    # are one in each `n / 4` of a group's opinions of itself and meetings with itself.
    slack = np.ravel([1 + 3 * np.eye(3)] * 2) / model.n

    def fits(expected):
        return agrees(found, np.clip(found.mean(axis=0), expected - slack, expected + slack))

    assert fits(expected)
    assert not fits(expected + 3 * slack)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
def test_gossip_correlates_opinions_more_under_a_norm_that_remembers():
    """This norm renews fewer opinions than it observes, which `rate / (2 + rate)` leaves out."""
    model = SIMULATED["gossip"][0].replace(norm=[STUBBORN, "L2", "ALLD"], counts=[96, 0, 0])
    runs = [jaxrep.simulate(model, key, time=20_000, burn_in=4000) for key in keys(6)]
    found = np.mean([run.mean_goodness for run in runs])

    def drift(h):
        # A verdict is heeded 3 times in 10, and is bad if donor and observer disagree.
        disagree = 2 * h * (1 - h) * 2 / (2 + 0.7)
        good = 0.97 - 0.94 * disagree
        return 0.05 + 0.9 * (0.3 * good + 0.7 * h) - h

    expected = float(mean_field(model).mean_goodness)
    assert abs(found - expected) < 2 / model.n < abs(found - optimize.brentq(drift, 0, 1))


def shares(x):
    return jnp.stack([1 - x[2] - x[3], x[2], x[3]])


def soft(x):
    return Norm(jnp.stack([NOISY.assess[0], NOISY.assess[1] * x[5]]), NOISY.act * x[6])


DIFFERENTIATED = {
    "self-images": lambda x: ([soft(x), "L2", "ALLD"], Independent(2), Empathy(x[4])),
    "gossip": lambda x: ([soft(x), "L8", "ALLD"], Solitary(), Gossip(x[4])),
    "institution": lambda x: ([soft(x), "L1", "ALLD"], Institution(3), Independent()),
    "same act": lambda x: (
        [Norm(soft(x).assess[..., 1], soft(x).act[:, 1]), "ALLC", "ALLD"],
        Empathy(x[4]),
    ),
    "same act, third order": lambda x: ([soft(x), "ALLC", "ALLD"], Empathy(x[4])),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", DIFFERENTIATED)
def test_gradients(case, float64, quick_compile):
    @jax.jit
    @jax.value_and_grad
    def outcome(x):
        field = mean_field(infinite(*DIFFERENTIATED[case](x), e1=x[0], e2=x[1], shares=shares(x)))
        return field.payoffs(3) @ jnp.array([1.0, -2.0, 0.5]) + field.mean_goodness

    point = np.array([0.05, 0.1, 0.2, 0.1, 0.4, 0.9, 0.8])
    expected = finite_difference(lambda x: outcome(x)[0], point)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(outcome(point)[1], expected, atol=1e-7)
    # At a share of zero, only one side can be reached.
    point[3] = 0
    value, gradient = outcome(point)
    slope = (outcome(point + 1e-7 * np.eye(7)[3])[0] - value) / 1e-7
    assert gradient[3] == pytest.approx(float(slope), abs=1e-5)


def test_the_solver_builds_no_kernels_for_each_unknown():
    """Those would be 18 times as large as the table of moves, and take most of the time."""
    model = infinite([NOISY, "ALLC", "ALLD"], shares=[0.5, 0.25, 0.25])
    shapes = re.findall(r"tensor<([\dx]+)xf32>", jax.jit(mean_field).lower(model).as_text())
    largest = max(math.prod(map(int, shape.split("x"))) for shape in set(shapes))
    assert largest == 4 * NODES[3][0] ** 3


@pytest.mark.slow
def test_second_derivatives(float64, quick_compile):
    def goodness(e2):
        return mean_field(infinite("SS", Institution(3), Independent(), e2=e2)).mean_goodness

    both = jax.jit(lambda e2: jax.jvp(jax.grad(goodness), (e2,), (1.0,)))
    assert both(0.1)[1] == pytest.approx(float(finite_difference(lambda x: both(float(x))[0], 0.1)))


@pytest.mark.slow
def test_a_derivative_that_leaves_the_theory_is_nan(quick_compile):
    def cooperation(stern, lenient):
        norms = [Norm([[1, 0], [stern, 1]]), Norm([[1, lenient], [1, 1]], [1, 1])]
        return mean_field(infinite(norms, shares=[0.5, 0.5])).cooperation

    inside, outside = jax.grad(cooperation, (0, 1))(0.9, 1.0)
    assert inside > 0 and np.isnan(outside)
    assert jax.jacfwd(cooperation)(0.9, 1.0) == pytest.approx(float(inside), rel=1e-3)
    assert np.isnan(jax.jit(cooperation)(0.9, 0.5))


def test_batches_and_traced_bad_values(quick_compile):
    def field(empathy, share):
        mechanisms = Independent(), Empathy(empathy)
        return mean_field(infinite(["SJ", "ALLD"], *mechanisms, shares=jnp.stack([share, 0.0])))

    found = jax.vmap(field)(jnp.array([0.5, 1.5, 0.5]), jnp.array([1.0, 1.0, 0.5]))
    assert found.converged.tolist() == [True, False, False]
    np.testing.assert_allclose(found.mean_goodness, [5 / 6, np.nan, np.nan], atol=1e-5)
    assert np.isnan(found.payoffs(2)).tolist() == [[False] * 2, [True] * 2, [True] * 2]


def test_an_equilibrium_that_rounding_hides_is_reported(quick_compile):
    with pytest.warns(jaxrep.AccuracyWarning, match="jax_enable_x64"):
        field = mean_field(infinite("SC", Independent(), Empathy(0), e1=0, e2=1e-7))
    assert not field.converged and np.isnan(field.cooperation)


class Stubborn(Empathy):
    def believe(self, step, recipient_is_good):
        return recipient_is_good


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (infinite("SS", Scores(-2, 2), Independent()), "Scores; use simulate"),
        (infinite("SS", Stubborn(0.5), Independent()), "Stubborn; use simulate"),
        (infinite("SS", Gossip(1), Independent()), "Gossip without Solitary"),
        (infinite("L6-IS", Solitary()), "judging the recipient"),
        (infinite(["SS", "SJ"], shares=[1, 0]), "judge it differently"),
        (infinite(["SS", "SS"], Empathy([0, 1]), shares=[0.5, 0.5]), "judge it differently"),
        (infinite("SS", Solitary(), e2=0), "e2 must be"),
        (infinite("SS", Independent(), observation=0), "observation must be"),
        (infinite("SS", Institution(1001)), "1,000 judges"),
        (infinite(["L1"] * 16, Independent(), shares=[1 / 16] * 16), "2,500 unknowns"),
        (Model("SS", n=2, e1=0, e2=0.1, graph=[(0, 1)], mechanisms=Neighbours()), "Neighbours"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(NotDescribed, match=message):
        mean_field(model)


def test_other_routes_point_here_only_where_it_applies():
    for route in (jaxrep.equilibrium, lambda model: jaxrep.simulate(model, keys(1)[0], time=1)):
        with pytest.raises(NotDescribed, match="mean_field"):
            route(infinite("SS", Solitary()))
        with pytest.raises(NotDescribed) as caught:
            route(infinite("SS", Scores(-2, 2)))
        assert "mean_field" not in str(caught.value)
