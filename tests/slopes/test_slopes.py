"""Simulated slopes against the exact chain, `evolve` and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import FALSE_ALARM, agrees, brute_force, keys
from scipy import stats

import jaxrep
from jaxrep import Model, Norm, expect, plot, sensitivity, simulate
from jaxrep import mechanisms as M

KEY, TIMES = jax.random.key(0), {"time": 2200, "burn_in": 200}
MODEL = Model("SS", n=20, e1=0.05, e2=0.1)
pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")


def exact(model):
    return jaxrep.cooperation(model, jaxrep.equilibrium(model, jaxrep.Exact()))


def assert_honest(found, truth):
    """Slopes and errors from several keys: two errors hold the truth about 19 times in 20."""
    slopes, errors = np.array(found).swapaxes(0, 1)
    misses = (np.abs(slopes - truth) > 2 * errors).sum(axis=0)
    assert (misses <= stats.binom.isf(FALSE_ALARM, len(slopes), 0.05)).all()
    assert (
        errors.mean(axis=0) < 2 * slopes.std(axis=0) + np.abs(slopes.mean(axis=0) - truth)
    ).all()


def repeated(model, name, average="cooperation", **options):
    found = (sensitivity(model, key, name, **options) for key in keys(60))
    return [(each.slope[name][average], each.stderr[name][average]) for each in found]


@pytest.mark.slow
def test_a_slope_has_an_error_a_table_and_a_figure(quick_compile):
    found = sensitivity(MODEL, KEY, "e2", **TIMES)
    slope, error = found.slope["e2"]["cooperation"], found.stderr["e2"]["cooperation"]
    ends = [exact(MODEL.replace(e2=x)) for x in (0.099, 0.101)]
    assert abs(slope - np.diff(ends) / 0.002) < 4 * error < 0.3 and found.settled
    assert "cooperation" in str(found) and "noise" not in str(found)
    assert plot.sensitivity(found).containers[0][0].get_xdata()[0] == pytest.approx(slope)
    with pytest.raises(ValueError, match="average must be one of cooperation, mean_goodness"):
        plot.sensitivity(found, "payoff")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "name"),
    [({}, "e2"), ({"e2": 0.005}, "e2"), ({"norm": "SH", "e1": 0}, "e1"), ({"norm": "SJ"}, "e2")],
)
def test_errors_hold_the_slope_of_the_exact_chain(changes, name):
    model = MODEL.replace(**changes)
    truth = jax.grad(lambda x: exact(model.replace(**{name: x})))(getattr(model, name))
    assert_honest(repeated(model, name, **TIMES), truth)


@pytest.mark.slow
@pytest.mark.release
def test_a_float_table_and_a_mechanism():
    def model(assess, chance):
        return MODEL.replace(norm=Norm(assess), mechanisms=M.Empathy(chance))

    values = jnp.array([[0.8, 0.1], [0.3, 1.0]]), 0.5
    truths = jax.grad(lambda *x: exact(model(*x)), (0, 1))(*values)
    for name, truth in zip(("assess", "empathy.chance"), truths, strict=True):
        assert_honest(repeated(model(*values), name, **TIMES), truth)


@pytest.mark.slow
@pytest.mark.release
def test_a_short_experiment_has_the_slope_of_evolve():
    def goodness(e2):
        return jaxrep.evolve(MODEL.replace(e2=e2), "bad", [1, 2], jaxrep.Exact()).mean.mean()

    found = repeated(MODEL, "e2", "mean_goodness", time=2, start="bad", replicates=200)
    assert_honest(found, jax.grad(goodness)(0.1))


@pytest.mark.slow
def test_a_mixture_has_the_slope_of_brute_force():
    model, members = (
        MODEL.replace(norm=["L1", "SJ"], n=3, counts=[2, 1]),
        [[0.5, 0.5, 0], [0, 0, 1]],
    )
    norms = [Norm.named(name) for name in ("L1", "L1", "SJ")]
    low, high = (brute_force(norms, e1=0.05, e2=x).opinions for x in (0.0999, 0.1001))
    truth = members @ (high - low) @ np.transpose(members) / 0.0002
    assert_honest(repeated(model, "e2", "group_goodness", time=10_000, burn_in=100), truth)


@pytest.mark.slow
def test_values_are_those_of_simulate_and_both_modes_give_the_slopes_of_sensitivity():
    def averages(rates):
        found = expect(MODEL.replace(e1=rates[0], e2=rates[1]), KEY, **TIMES)
        return jnp.stack([found.cooperation, found.mean_goodness, found.payoffs(3)[0]])

    rates, run = jnp.array([0.05, 0.1]), simulate(MODEL, KEY, **TIMES)
    np.testing.assert_allclose(
        averages(rates), [run.cooperation, run.mean_goodness, *run.payoffs(3)], 1e-6
    )
    np.testing.assert_allclose(
        expect(MODEL, KEY, **TIMES).stderr["cooperation"], run.stderr["cooperation"], 1e-3
    )
    table = sensitivity(MODEL, KEY, ["e1", "e2"], **TIMES).slope
    expected = np.array(
        [[table[x][name] for x in table] for name in ("cooperation", "mean_goodness")]
    )
    expected = np.vstack([expected, 2 * expected[0]])
    np.testing.assert_allclose(jax.jacfwd(averages)(rates), expected, 1e-3)
    batch = jax.jit(jax.vmap(jax.jacrev(averages)))(jnp.stack([rates, rates + 1]))
    np.testing.assert_allclose(batch[0], expected, 1e-3)
    assert np.isnan(batch[1]).all()


@pytest.mark.slow
def test_the_value_alone_plays_one_run_and_a_slope_two_more(quick_compile):
    seen = set()

    class Watched(jaxrep.Mechanism):
        def judge(self, step, approves):
            jax.debug.callback(lambda e2: seen.add(round(float(e2), 4)), step.e2)
            return approves

    def cooperation(e2):
        model = MODEL.replace(n=2, e2=e2, mechanisms=Watched())
        return expect(model, KEY, time=1, step=0.01).cooperation

    for function, played in ((cooperation, {0.1}), (jax.grad(cooperation), {0.09, 0.1, 0.11})):
        jax.block_until_ready(jax.jit(function)(0.1))
        jax.effects_barrier()
        assert seen == played


@pytest.mark.slow
@pytest.mark.release
def test_a_transfer_and_a_count_have_slopes():
    def payoff(fine, chance):
        punishment = M.Punishment(chance * jnp.ones((2, 2)), [[1, 1], [0, 0]], 0.5, fine)
        found = expect(MODEL.replace(mechanisms=punishment), KEY, **TIMES)
        return found.payoffs(3)[0], found.counted["punishment.acts"]

    (by_fine, _), (_, by_chance) = jax.jacfwd(payoff, (0, 1))(2.0, 0.5)
    acts = float(payoff(2.0, 0.5)[1])
    # These verdicts are those of a refusal, so punishing leaves reputations as they were.
    assert by_fine == pytest.approx(-acts, rel=1e-3) and by_chance == pytest.approx(
        2 * acts, rel=0.1
    )


@pytest.mark.slow
def test_noise_bending_and_short_runs_are_reported():
    assert "lost in noise" in str(sensitivity(MODEL.replace(norm="SC"), KEY, "e2", **TIMES))
    steep = MODEL.replace(norm="SC", e2=0.01, one_sided_error=True)
    with pytest.warns(jaxrep.AccuracyWarning, match="bent by its step"):
        assert sensitivity(steep, KEY, "e2", step=0.3, time=44_000).bent["e2"]["cooperation"]
    with pytest.warns(jaxrep.UnsettledWarning):
        assert not sensitivity(steep, KEY, "e2", time=50, burn_in=5).settled


@pytest.mark.slow
def test_replicates_are_independent_runs(quick_compile):
    found = [expect(MODEL, key, time=3, start="bad", replicates=100) for key in keys(100)]
    values, errors = np.array([(x.cooperation, x.stderr["cooperation"]) for x in found]).T
    assert agrees((values - values.mean()) ** 2, (errors**2).mean())


@pytest.mark.parametrize(
    ("changes", "parameters", "message"),
    [
        ({}, "n", "no real number"),
        ({"mechanisms": M.Institution(3)}, "institution.size", "no real number"),
        ({}, "assess", "Boolean table"),
        ({}, "gossip.rate", "give the model that mechanism"),
        ({}, "observation", "give the model a starting value"),
    ],
)
def test_what_has_no_slope_is_refused(changes, parameters, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(MODEL.replace(**changes), KEY, parameters, time=10)


def test_simulate_points_to_expect():
    with pytest.raises(TypeError, match="expect"):
        jax.grad(lambda x: simulate(MODEL.replace(e2=x), KEY, time=1).cooperation)(0.1)


def test_a_slope_in_the_start_is_refused_and_not_given_as_zero():
    def cooperation(image):
        return expect(MODEL, KEY, time=1, start=image).cooperation

    with pytest.raises(TypeError, match="start holds opinions"):
        jax.grad(cooperation)(np.ones((MODEL.n, MODEL.n)))


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(
            jax.hessian(lambda x: expect(MODEL.replace(e2=x), KEY, time=1).cooperation), 0.1
        )


@pytest.mark.slow
@pytest.mark.release
def test_a_step_in_the_rate_of_gossip_spans_whole_events(quick_compile):
    model, times = Model("SJ", n=6, e1=0.02, e2=0.02), {"time": 40_000, "burn_in": 200}

    def with_events(count):
        return model.replace(mechanisms=[M.Solitary(), M.Gossip(count / 18)])

    found = sensitivity(with_events(4), KEY, "gossip.rate", **times)
    low, high = (
        simulate(with_events(x), key, **times) for x, key in zip((3, 5), keys(2), strict=True)
    )
    error = 9 * np.hypot(low.stderr["cooperation"], high.stderr["cooperation"])
    error = np.hypot(error, found.stderr["gossip.rate"]["cooperation"])
    slope = found.slope["gossip.rate"]["cooperation"]
    assert abs(slope - 9 * (high.cooperation - low.cooperation)) < 4 * error
    assert found.resolved["gossip.rate"]["cooperation"]


def test_a_quorum_has_no_slope():
    with pytest.raises(ValueError, match="whole number of judges"):
        sensitivity(MODEL.replace(mechanisms=[M.Institution(3)]), KEY, "institution.quorum", time=9)


@pytest.mark.parametrize("name", ["time", "burn_in"])
def test_a_slope_in_a_length_of_time_is_refused(name):
    def cooperation(e2, length):
        times = {"time": 10, "burn_in": 2} | {name: length}
        return expect(MODEL.replace(e2=e2), KEY, **times).cooperation

    with pytest.raises(TypeError, match=f"{name} is a whole number"):
        jax.grad(cooperation, (0, 1))(0.1, 5.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxrep.UnsettledWarning")
def test_only_a_short_experiment_need_not_settle(quick_compile):
    assert expect(MODEL, KEY, time=30, burn_in=1, replicates=100).settled
    assert np.isfinite(expect(MODEL, KEY, time=30, replicates=100).stderr["cooperation"])
    stuck = MODEL.replace(norm="SH", e1=0, e2=1e-5)
    assert expect(stuck, KEY, time=200, burn_in=0, replicates=100).cooperation > 0.9
    with pytest.warns(jaxrep.UnsettledWarning):
        found = expect(stuck, KEY, time=200, replicates=100)
    assert found.stderr["cooperation"] == found.payoffs_stderr(3)[0] == np.inf
