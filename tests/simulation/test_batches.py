"""However a batch is played, each member has the bits that it has alone."""

from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxrep
from jaxrep import Model, Norm, simulate
from jaxrep import mechanisms as M
from jaxrep._cli.check import BATCHES, OTHER_LOOPS, RUNS
from jaxrep._engine import layout
from jaxrep._engine.layout import Execution
from jaxrep._model.description import built_in_mechanisms
from jaxrep._simulation.arguments import RunSpec
from jaxrep._simulation.launch import compilable, in_tiles
from jaxrep._simulation.simulate import RunArrays, play_run

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning"),
]
KEY, TIMES, N = jax.random.key(4), {"time": 30, "burn_in": 4, "start": "random"}, 35


class Conformity(jaxrep.Mechanism):
    chance: float = M.parameter(0, 1, help="The chance of taking the majority's view.")

    def needs(self):
        return {"conforms": M.Coins(self.chance)}

    def believe(self, step, good):
        return M.where(step.drawn["conforms"], good.to_array().mean() > 0.5, good)


def mixed(x, *mechanisms, **changes):
    """Everything that can differ between members does, with `x` from 0 to 1."""
    first = 10 + jnp.round(20 * x).astype(int)
    norms = Norm.stack([Norm(Norm.named("L1").assess ^ (x > 0.6), [0, 1]), "L8"])
    rates = {"e1": x / 8, "e2": 0.25 - x / 8, "counts": jnp.stack([first, N - first])}
    return Model(norms, n=N, mechanisms=mechanisms, **rates | changes)


def plain(x):
    return Model("SS", n=N, e1=0.1, e2=x / 4)


def local(x):
    seeing = M.Neighbours(), M.Observation(1 - x / 2), M.PerceptionError(x / 8), M.Empathy(x)
    return mixed(x, *seeing, M.Scores(-2, 1), M.Gossip(x), graph=nx.circulant_graph(N, [1, 3]))


def public(x):
    votes = M.Independent(2, 1 + (x > 0.5)), M.Institution(1 + jnp.round(4 * x), x / 2)
    return mixed(x, M.Rounds(), *votes, M.Generations())


def tagged(x):
    punishment = M.Punishment(x * jnp.eye(2), jnp.eye(2) < x + 0.5, x, 1)
    mechanisms = M.Solitary(), M.Parochial("SH"), punishment, M.Stereotypes(x), Conformity(x)
    return mixed(x, *mechanisms, tags=np.arange(N) % 2, recipient_error=x / 8)


SLOW = [
    pytest.param(public, marks=pytest.mark.slow),
    *(pytest.param(x, marks=[pytest.mark.slow, pytest.mark.release]) for x in (local, tagged)),
]


def member(batch, place):
    return jax.tree.map(lambda x: x[place], batch)


def test_the_cases_hold_every_built_in_mechanism():
    used = {type(each) for make in (local, public, tagged) for each in make(0.5).mechanisms}
    assert used > set(built_in_mechanisms().values())


@pytest.mark.parametrize("make", [plain, *SLOW])
def test_members_in_lockstep_are_their_single_runs(make):
    values = jnp.arange(17) / 16
    batch = jax.vmap(lambda x: simulate(make(x), KEY, **TIMES))(values)
    for place in (0, 5, 11, 16):
        assert eqx.tree_equal(member(batch, place), simulate(make(values[place]), KEY, **TIMES))


@pytest.mark.slow
def test_an_empty_batch_gives_empty_results():
    assert jax.vmap(lambda x: simulate(plain(x), KEY, time=5).cooperation)(jnp.zeros(0)).shape == (
        0,
    )


@pytest.mark.slow
@pytest.mark.release
def test_an_accelerator_plays_fixations_of_unequal_length_as_a_cpu_does(monkeypatch):
    def rates(time):
        model, norms = Model("SS", n=5, e1=0.1, e2=0.1), ["L1", "SJ", "ALLD"]
        return jaxrep.fixation(model, norms, KEY, benefit=3, time=time, burn_in=2).help_given

    expected = [rates(time) for time in (20, 300)]
    for platform in ("tpu", "default"):
        jax.clear_caches()
        monkeypatch.setattr(
            jax.lax,
            "platform_dependent",
            lambda *x, to=platform, **ways: ways.get(to, ways["default"])(*x),
        )
        np.testing.assert_allclose(jax.jit(jax.vmap(rates))(jnp.array([20, 300])), expected, 1e-6)
    jax.clear_caches()


@pytest.fixture(params=["tpu", "gpu"])
def on_accelerator(request, monkeypatch):
    """A function after which the CPU plays the programs that are meant for such a device."""

    def chosen(*given, **ways):
        return ways.get(request.param, ways["default"])(*given)

    def begin():
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
        device = SimpleNamespace(platform=request.param)
        monkeypatch.setattr("jaxrep._device.backend.default_device", lambda: device)

    yield begin
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.release
def test_the_programs_of_an_accelerator_give_the_known_answers(on_accelerator, monkeypatch):
    def replicated():
        return jaxrep.expect(plain(0.4), KEY, time=3, replicates=150).histogram.mass

    expected = replicated()
    on_accelerator()
    narrow = {name: BATCHES[name] for name in ("4,096 keys", "4,096 rates")}
    for name, known in (RUNS | OTHER_LOOPS | narrow).items():
        assert known.compute() == pytest.approx(known.answer, abs=known.tolerance), name
    np.testing.assert_allclose(jax.jit(replicated)(), expected, 1e-6)
    # The wider batches would keep a CPU busy for very long, so these take their paths instead.
    if layout.takes_lanes(plain(0.4), 4096, True, jaxrep._device.backend.default_platform()):
        return
    monkeypatch.setitem(layout._FEWEST_WIDE_RUNS, "gpu", 4096)
    jax.clear_caches()
    for name, known in narrow.items():
        assert known.compute() == known.answer, name


@pytest.mark.parametrize("make", [plain, pytest.param(mixed, marks=pytest.mark.slow)])
def test_members_with_keys_of_their_own_are_their_single_runs(make):
    values, keys = jnp.arange(65) / 64, jax.random.split(KEY, 65)
    assert layout.takes_lanes(make(0.5), len(keys), True, "cpu")
    batch = jax.vmap(lambda x, key: simulate(make(x), key, **TIMES))(values, keys)
    for place in (0, 37, 64):
        alone = simulate(make(values[place]), keys[place], **TIMES)
        assert eqx.tree_equal(member(batch, place), alone)


@pytest.mark.slow
@pytest.mark.parametrize("keys_outside", [True, False])
def test_many_keys_by_several_rates_are_their_single_runs(keys_outside):
    def play(key, x):
        return simulate(plain(x), key, **TIMES)

    keys, values, axes = jax.random.split(KEY, 64), jnp.arange(4) / 4, [(0, None), (None, 0)]
    outer, inner = axes if keys_outside else axes[::-1]
    batch = jax.vmap(jax.vmap(play, inner), outer)(keys, values)
    for key, value in [(0, 1), (63, 3)]:
        place = (key, value) if keys_outside else (value, key)
        assert eqx.tree_equal(member(batch, place), play(keys[key], values[value]))


@pytest.mark.slow
def test_nested_maps_several_tiles_and_an_invalid_member():
    def play(key, e1, e2):
        return simulate(Model("L1", n=N, e1=e1, e2=e2), key, **TIMES)

    keys, first, second = jax.random.split(KEY), jnp.arange(20) / 64, jnp.arange(15) / 16
    by_rates = jax.vmap(jax.vmap(play, (None, None, 0)), (None, 0, None))
    batch = jax.jit(jax.vmap(by_rates, (0, None, None)))(keys, first, second)
    for place in [(0, 0, 1), (1, 19, 8), (1, 7, 0)]:
        alone = play(keys[place[0]], first[place[1]], second[place[2]])
        assert eqx.tree_equal(member(batch, place), alone)
    assert (batch.valid == (second <= 0.5)).all() and np.isnan(batch.cooperation[..., 9:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [plain, *SLOW])
@pytest.mark.parametrize(
    ("platform", "route"),
    [
        ("tpu", "lockstep"),
        ("tpu", "keys side by side"),
        ("tpu", "keys by levels"),
        ("gpu", "keys side by side"),
    ],
)
def test_each_route_of_an_accelerator_gives_the_single_runs(make, platform, route, monkeypatch):
    monkeypatch.setitem(layout._FEWEST_WIDE_RUNS, platform, 10**9 if "levels" in route else 1)
    monkeypatch.setattr(layout, "_MOST_WIDE_RUNS", 8)
    monkeypatch.setattr(layout, "_MOST_WITH_KEYS", 8)
    values, own_keys = jnp.arange(9) / 8, route != "lockstep"
    words = np.arange(18, dtype=np.uint32).reshape(9, 2) * own_keys

    def play(values, words):
        models, arguments = jax.vmap(lambda x: compilable(make(x)))(values), (30, 4, 0.5)
        varying = jax.tree.map(lambda _: True, models)
        if models.graph is not None:
            models = eqx.tree_at(lambda x: x.graph.pairs, models, models.graph.pairs[0])
            varying = eqx.tree_at(lambda x: x.graph.pairs, varying, False)
        flags = varying, RunSpec(own_keys, False, False, False)
        spec = RunSpec(words if own_keys else words[0], *map(jnp.asarray, arguments))
        return in_tiles(play_run, flags, models, spec, how=Execution(platform))

    batch = jax.jit(play)(values, words)
    for place in (0, 3, 8):
        run, found = (
            simulate(make(values[place]), words[place], **TIMES),
            RunArrays(*member(batch, place)),
        )
        expected = run.state, run._blocks, run._tally[:-1]
        assert eqx.tree_equal((found.state, found.blocks, found.tally[:-1]), expected)


@pytest.mark.slow
def test_a_sweep_with_shared_noise_holds_single_runs_at_one_key_and_can_grow(tmp_path):
    model, times = Model("L1", n=N, e1=0.1, e2=0.1), {"time": 30, "burn_in": 4}
    options = {"record": lambda run: run.image, "progress": False, "replicates": 2, **times}
    sweep = partial(jaxrep.sweep, model, KEY, shared_noise=True, **options)
    over = {"norm": ["L1", "L2"], "e2": [0.01, 0.1, 0.2, 0.3]}
    sweep(over=over | {"e2": [0.1, 0.3]}, out=tmp_path)
    data = sweep(over=over, out=tmp_path)
    assert data.equals(sweep(over=over))
    assert (data.key == data.key[0, 0]).all() and (data.key[0, 0, 0] != data.key[0, 0, 1]).all()
    for norm, e2, replicate in [("L1", 0.01, 0), ("L2", 0.3, 1), ("L2", 0.2, 0)]:
        cell = data.sel(norm=norm, e2=e2, replicate=replicate)
        run = simulate(model.replace(norm=norm, e2=e2), cell.key, **times)
        assert (cell.record.values == run.image).all()
        assert cell.cooperation_stderr == pytest.approx(float(run.stderr["cooperation"]), rel=1e-4)
    with pytest.raises(ValueError, match="shared_noise differs"):
        jaxrep.sweep(model, KEY, over=over, out=tmp_path, **options)


class Unanimity(jaxrep.Mechanism):
    def believe(self, step, good):
        others = ~step.only(step.recipient)
        return good & ((step.of_recipient & others).count() / others.count() >= 1)


@pytest.mark.slow
def test_a_hooks_division_rounds_in_lockstep_as_it_does_alone():
    def image(e2):
        # In float32, 41 times its reciprocal is under 1.
        model = Model("SS", n=42, e1=0.05, e2=e2, mechanisms=[Unanimity()])
        return simulate(model, KEY, time=20).histogram.mass

    rates = jnp.array([0, 0.001, 0.002])
    np.testing.assert_allclose(jax.vmap(image)(rates), [image(e2) for e2 in rates], atol=1e-6)


class RareStranger(jaxrep.Mechanism):
    def meeting_needs(self):
        return {"is_stranger": M.Coin(0.004)}

    def meet(self, unit, donors, recipients):
        return donors, jnp.where(unit.drawn["is_stranger"], unit.n, recipients)


@pytest.mark.slow
def test_only_the_units_that_are_played_can_spoil_a_run():
    model, keys = plain(0.2).replace(mechanisms=[RareStranger()]), jax.random.split(KEY, 100)
    spoilt = sum(np.isnan(simulate(model, key, time=2).cooperation) for key in keys)
    chance = 1 - 0.996 ** (2 * N)
    assert abs(spoilt - 100 * chance) < 4 * np.sqrt(100 * chance * (1 - chance))
