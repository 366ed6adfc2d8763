"""`imitate`: its interface, and its averages against an exact chain."""

import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import agrees, keys
from plain_imitation import chances_of_help, exact_averages, payoffs
from plain_loop import PlainLoop, uneven_start

import jaxrep
from jaxrep import Model, Norm, imitate
from jaxrep import mechanisms as M
from jaxrep._base.bits import pack
from jaxrep._engine.layout import Execution
from jaxrep._evolution.imitate import FirstNorms, play_imitation
from jaxrep._evolution.imitate_revision import ImitationCarry, Revision
from jaxrep._model.game import as_game
from jaxrep._simulation.arguments import RunSpec

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
KEY = jax.random.key(0)
# Every quick test shares this structure, and passes `mutation` as a matrix.
TRIO = Model(["L1", "SJ", "ALLD"], counts=[1, 1, 1], n=3, e1=0.05, e2=0.1)
UNEVEN = np.array([[0, 0.1, 0.3], [0.4, 0, 0], [0.1, 0.2, 0]])
EVEN = (1 - np.eye(3)) / 2
GAME = {"benefit": 4, "cost": 1.5, "selection": 2, "mutation": UNEVEN}


def averages(result):
    return np.array([*result.abundance, result.cooperation, result.mean_goodness])


def errors(result):
    found = result.stderr
    return np.array([*found["abundance"], found["cooperation"], found["mean_goodness"]])


@pytest.fixture(scope="module")
def exact():
    return exact_averages(TRIO, **GAME)


def test_the_averages_are_those_of_the_exact_chain(exact):
    def replicates(**changes):
        game = GAME | changes
        return [averages(imitate(TRIO, x, time=30_000, burn_in=100, **game)) for x in keys(16)]

    assert agrees(replicates(), exact)
    assert not agrees(replicates(benefit=3.6), exact)


@pytest.mark.slow
@pytest.mark.release
def test_the_errors_have_their_stated_coverage(exact):
    results = [imitate(TRIO, key, time=3000, burn_in=100, **GAME) for key in keys(200)]
    gaps = np.array([np.abs(averages(x) - exact) / errors(x) for x in results])
    # Each bound is over four sampling errors from what a normal law gives.
    assert ((gaps < 2).mean(axis=0) > 0.89).all()
    assert (np.abs((gaps < 1).mean(axis=0) - 0.68) < 0.14).all()
    assert np.mean([x.settled for x in results]) > 0.9


def test_without_selection_mutation_alone_decides():
    def abundances(mutation):
        game = GAME | {"selection": 0, "mutation": mutation}
        return [imitate(TRIO, key, time=10_000, burn_in=500, **game).abundance for key in keys(12)]

    assert agrees(abundances(0.1 * EVEN), np.full(3, 1 / 3))
    # Round this cycle, a norm's share is in proportion to the time that it takes to leave it.
    assert agrees(abundances([[0, 0.1, 0], [0, 0, 0.2], [0.4, 0, 0]]), np.array([4, 2, 1]) / 7)


def test_a_run_with_few_takeovers_has_not_settled():
    game = GAME | {"mutation": 0.001 * EVEN}
    results = [imitate(TRIO, key, time=10_000, burn_in=100, **game) for key in keys(20)]
    assert not any(result.settled for result in results)
    with pytest.warns(jaxrep.AccuracyWarning, match="most common norm changed too seldom"):
        imitate(TRIO, KEY, time=1000, burn_in=100, **game)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        imitate(TRIO, KEY, time=1000, burn_in=0, **game)


def test_a_norm_that_can_arise_but_never_did_unsettles_the_run():
    def settled(chance):
        game = GAME | {"mutation": [[0, 0.3, chance], [0.3, 0, 0], [0, 0, 0]]}
        model = TRIO.replace(counts=[2, 1, 0])
        return [imitate(model, key, time=5000, burn_in=100, **game).settled for key in keys(8)]

    assert any(settled(0)) and not any(settled(1e-12))


@pytest.mark.slow
def test_going_on_gives_the_one_long_run_and_compiles_nothing(compilations):
    whole = imitate(TRIO, KEY, time=1000, burn_in=300, start_norms="random", **GAME)
    first = imitate(TRIO, KEY, time=300, start_norms="random", **GAME)
    rest = imitate(TRIO, KEY, time=700, start=first.state, **GAME)
    assert eqx.tree_equal((whole.state, whole._blocks), (rest.state, rest._blocks))
    other = TRIO.replace(norm=["L8", "SS", "ALLC"], counts=[0, 3, 0], e2=0.3)
    compilations.clear()
    imitate(other, KEY, benefit=2, mutation=EVEN, time=9, start="bad", start_norms=[2, 0, 1])
    assert not compilations


@pytest.mark.slow
def test_with_one_norm_left_it_plays_the_very_run_of_simulate():
    model, options = TRIO.replace(counts=[0, 3, 0]), {"time": 700, "burn_in": 9, "start": "random"}
    run = jaxrep.simulate(model, KEY, **options)
    result = imitate(model, KEY, benefit=5, mutation=0 * EVEN, **options)
    assert eqx.tree_equal(result.state.opinions, run.state)
    for name in ("cooperation", "mean_goodness"):
        np.testing.assert_allclose(getattr(result, name), getattr(run, name), 1e-5)
        np.testing.assert_allclose(result.stderr[name], run.stderr[name], 1e-3)


@pytest.mark.slow
def test_the_program_for_accelerators_gives_runs_of_unequal_lengths_their_own_bits(quick_compile):
    words, times = np.arange(4, dtype=np.uint32).reshape(2, 2), np.array([300, 7], np.int32)

    def play(words, time):
        game = as_game(4, 1.5, 2), jnp.asarray(UNEVEN)
        norms = FirstNorms(np.zeros(3, np.int32), np.False_, np.True_)
        spec = RunSpec(words, time, 0 * time, jnp.float32(1))
        return play_imitation(TRIO, spec, *game, norms, jnp.int32(1), None, how=Execution("gpu"))

    batch = jax.jit(jax.vmap(play))(words, times)
    for place, (key, time) in enumerate(zip(words, times, strict=True)):
        alone = imitate(TRIO, key, time=time, start_norms="random", **GAME)
        member = jax.tree.map(lambda leaf, place=place: leaf[place], batch)
        assert eqx.tree_equal((member.state, member.blocks), (alone.state, alone._blocks))


@pytest.mark.slow
def test_the_first_norms():
    def last(key, model=TRIO, **options):
        return imitate(model, key, benefit=3, selection=0, mutation=0 * EVEN, time=1, **options)

    assert last(KEY, TRIO.replace(counts=[0, 3, 0])).counts.tolist() == [0, 3, 0]
    assert last(KEY, start_norms=[2, 2, 2]).state.groups.tolist() == [2, 2, 2]
    drawn = np.array([last(key, start_norms="random").state.groups for key in keys(100)])
    # The first two agree by chance, or else because one copied the other: 1/3 + 2/3 * 1/6.
    features = np.column_stack([drawn == 0, drawn == 1, drawn[:, 0] == drawn[:, 1]])
    assert agrees(features, [*[1 / 3] * 6, 4 / 9])


def test_the_result_describes_itself():
    result = imitate(TRIO, KEY, time=500, **GAME)
    assert result.names == ["L1", "SJ", "ALLD"] and result.series is None
    assert (result.abundance_stderr == result.stderr["abundance"]).all()
    assert result.cooperation_stderr == result.stderr["cooperation"]
    assert result.image.shape == (3, 3)
    assert "+/-" in repr(result) and "settled=" in repr(result) and len(repr(result)) < 300


@pytest.mark.parametrize(
    "changes",
    [
        {"one_sided_error": True},
        {"self_pairing": False, "norm": ["SS", "ALLC", Norm(np.eye(2), [0.2, 0.9])]},
        {"graph": uneven_start(40), "mechanisms": [M.Scores(-2, 2)]},
        {"mechanisms": [M.Rounds()], "norm": ["L2", "SJ", Norm(np.eye(2), [[0.1, 0.3], [0.6, 1]])]},
    ],
    ids=["one-sided", "stochastic", "directed network", "rounds"],
)
def test_a_payoff_is_the_mean_over_all_partners(changes):
    model = TRIO.replace(n=40, counts=[40, 0, 0], **changes)
    random = np.random.default_rng(0)
    image, groups = random.random((40, 40)) < 0.6, random.integers(3, size=40)

    @jax.jit
    def found(model, image, groups):
        revision = Revision.of(model, as_game(4, 1.5, 1), jnp.asarray(0.1))
        carry = ImitationCarry((pack(image.T),), groups)
        return jax.vmap(lambda x: revision.payoff(carry, x))(jnp.arange(40))

    may_meet = PlainLoop(model, True, 1).may_meet
    expected = payoffs(chances_of_help(model, image, groups), may_meet, 4, 1.5)
    np.testing.assert_allclose(found(model, image, groups), expected, atol=1e-5)


def test_a_series_is_averaged_over_whole_stretches():
    values = jnp.arange(14.0).reshape(2, 7)
    times, shares = (
        jnp.tile(jnp.arange(1, 8, dtype=jnp.int32), (2, 1)),
        values[..., None] * jnp.ones(3),
    )
    series = jaxrep.ImitationSeries(times, shares, values, TRIO.norm)
    coarse = series.averaged(3)
    assert coarse.times.tolist() == [[3, 6], [3, 6]]
    np.testing.assert_allclose(
        [coarse.cooperation, coarse.shares[..., 2]], [[[1, 4], [8, 11]]] * 2, 1e-6
    )
    with pytest.raises(ValueError, match="units must be an integer from 1 to 7"):
        series.averaged(8)


class Grudge(jaxrep.Mechanism):
    def act(self, step, helps):
        return helps & step.of_donor[step.recipient]


class Reversed(M.Rounds):
    def meet(self, unit, donors, recipients):
        return recipients, donors


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mechanisms": [Grudge()]}, "Grudge: its act hook"),
        ({"mechanisms": [Reversed()]}, "Reversed: its meet hook"),
        ({"graph": np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]], bool)}, "node 2 is never a donor"),
        ({"graph": np.array([[0, 1, 1], [0, 0, 1], [0, 1, 0]], bool)}, "0 is never a recipient"),
        ({"n": math.inf, "counts": None, "shares": [1, 0, 0]}, "use replicator"),
    ],
)
def test_a_model_without_clear_payoffs_is_refused(changes, message):
    with pytest.raises(jaxrep.NotDescribed, match=message):
        imitate(TRIO.replace(**changes), KEY, time=10, payoffs="expected", **GAME)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mutation": 1.5}, r"mutation must be in \[0, 1\]"),
        ({"mutation": -UNEVEN}, r"mutation must be in \[0, 1\]"),
        ({"mutation": math.nan}, r"mutation must be in \[0, 1\]"),
        ({"mutation": [0.1, 0.1, 0.1]}, r"shape \(3, 3\)"),
        ({"mutation": EVEN + np.diag([0, 0.1, 0])}, "row 1 sums to 1.1"),
        ({"selection": -1}, "selection must be in"),
        ({"benefit": math.inf}, "benefit must be in"),
        ({"burn_in": 10}, "time must exceed burn_in"),
        ({"start_norms": "equal"}, "'random' or n integers"),
        ({"start_norms": [0, 1]}, "each of 3 individuals"),
        ({"start_norms": [0, 1, 3]}, "numbered 0 to 2; got 3"),
        ({"start_norms": [0.5, 1, 2]}, "got float"),
        ({"model": Model("SS", n=3, e1=0, e2=0)}, "at least two norms"),
        ({"model": TRIO.replace(n=300_000, counts=[300_000, 0, 0])}, "250,000"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        imitate(**{"model": TRIO, "key": KEY, "time": 10} | GAME | changes)


def test_a_series_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxrep._device.resources.device_memory", lambda: 10**9)
    with pytest.raises(ValueError, match="shorten the series"):
        imitate(TRIO, KEY, time=10**9, series=True, **GAME)


def test_a_start_that_could_be_mistaken_is_refused(ill_typed):
    result = imitate(TRIO, KEY, time=5, **GAME)
    with pytest.raises(ValueError, match=r"pass result\.state"):
        imitate(TRIO, KEY, time=5, start=result, **GAME)
    with pytest.raises(ValueError, match="leave out start_norms"):
        imitate(TRIO, KEY, time=5, start=result.state, start_norms="random", **GAME)


@pytest.mark.parametrize("name", ["benefit", "selection", "mutation"])
def test_it_refuses_to_be_differentiated(name):
    with pytest.raises(TypeError, match="meaningless zero"):
        jax.grad(lambda x: imitate(TRIO, KEY, time=5, **GAME | {name: x}).cooperation)(0.5)


@pytest.mark.slow
def test_a_batch_gives_each_run_its_own_result_and_series_or_nan(quick_compile):
    def run(key, e2, benefit, selection, mutation):
        game = {"benefit": benefit, "selection": selection, "mutation": mutation}
        return imitate(TRIO.replace(e2=e2), key, time=600, burn_in=100, series=True, **game)

    rows = [[0.1, 4, 2, 0.3], [0.2, 2, 0.5, 0.05]]
    rows += [[0.7, 4, 2, 0.3], [0.1, -1, 2, 0.3], [0.1, 4, np.nan, 0.3], [0.1, 4, 2, 1.5]]
    batch = jax.jit(jax.vmap(run))(keys(6), *np.array(rows).T)
    assert batch.names == batch.series.names == ["L1", "SJ", "ALLD"] and "Imitation" in repr(batch)
    for place, (e2, benefit, selection, mutation) in enumerate(rows[:2]):
        game = {"benefit": benefit, "selection": selection, "mutation": mutation * EVEN}
        alone = imitate(TRIO.replace(e2=e2), keys(6)[place], time=600, burn_in=100, **game)
        member = jax.tree.map(lambda leaf, place=place: leaf[place], batch)
        assert eqx.tree_equal((member.state, member._blocks), (alone.state, alone._blocks))
        np.testing.assert_allclose(batch.abundance_stderr[place], alone.abundance_stderr, 1e-4)

        series = jax.device_get(member.series)
        assert series.times.tolist() == list(range(1, 601))
        np.testing.assert_allclose(series.shares[100:].mean(axis=0), alone.abundance, 1e-4)
        np.testing.assert_allclose(series.cooperation[100:].mean(), alone.cooperation, 1e-4)
        np.testing.assert_allclose(3 * series.shares[-1], alone.counts, 1e-6)
        assert np.count_nonzero(np.diff(series.shares[99:].argmax(axis=1))) == alone.lead_changes
    numbers = (batch.abundance, batch.cooperation, batch.stderr, batch.series.shares)
    assert all(np.isnan(x[2:]).all() for x in jax.tree.leaves(numbers))
    assert not batch.settled[2:].any() and (batch.counts[2:] == -1).all()
