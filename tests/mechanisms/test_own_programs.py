"""A user's mechanism is known by what its hooks compute now, and its fields may be any pytree."""

import itertools
import random
from collections.abc import Callable
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrep
from jaxrep import Mechanism, Model
from jaxrep import mechanisms as M
from jaxrep._simulation.launch import compilable

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning"),
]
KEY = jax.random.key(0)
BASE = Model("SH", n=5, e1=0.1, e2=0.1)
PAIR = {"norm": ["SH", "SJ"], "counts": [2, 3]}
TIMES = {"time": 200, "burn_in": 20}
LENIENT = False


class Lenient(Mechanism):
    def judge(self, step, approves):
        return approves | LENIENT


class AlwaysLenient(Mechanism):
    def judge(self, step, approves):
        return approves | True


def fitted(model):
    solver = jaxrep.Simulated(KEY, progress=False, **TIMES)
    data = {"cooperation": [0.8]}, {"cooperation": [0.02]}
    return jaxrep.fit_averages([model], *data, free="e1", solver=solver).estimates["e1"]


ROUTES = {
    "simulate": lambda x: jaxrep.simulate(x, KEY, **TIMES).cooperation,
    "sensitivity": lambda x: jaxrep.sensitivity(x, KEY, "e1", **TIMES).value.cooperation,
    "grad": lambda x: jax.grad(
        lambda e1: jaxrep.expect(x.replace(e1=e1), KEY, **TIMES).cooperation
    )(0.1),
    "fit": fitted,
    "imitate": lambda x: (
        jaxrep.imitate(x.replace(**PAIR), KEY, benefit=3, mutation=0.1, **TIMES).cooperation
    ),
    "recovery": lambda x: jaxrep.recovery(x.replace(e1=0, e2=0), KEY, runs=20, max_steps=50).steps,
    "fixation": lambda x: jaxrep.fixation(x, ["SH", "SJ"], KEY, benefit=3, **TIMES).help_given,
    "sweep": lambda x: jaxrep.sweep(x, KEY, over={}, progress=False, **TIMES).cooperation.values,
}
LONGEST = ("sensitivity", "fit")


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [pytest.param(x, marks=[pytest.mark.release] if x in LONGEST else []) for x in ROUTES],
)
def test_every_route_follows_a_changed_global(route, monkeypatch, compilations):
    def result():
        return np.nan_to_num(ROUTES[route](BASE.replace(mechanisms=Lenient())))

    strict = result()
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "LENIENT", True)
        lenient = result()
    assert (lenient != strict).any()
    if route == "simulate":
        assert lenient == ROUTES[route](BASE.replace(mechanisms=AlwaysLenient()))
        compilations.clear()
        assert result() == strict and not compilations
    np.testing.assert_array_equal(result(), strict)


def program_of(mechanism):
    """The structure by which JAX picks a compiled program."""
    return jax.tree.structure(compilable(BASE.replace(mechanisms=mechanism)))


SETTINGS = SimpleNamespace()
FIRST = {"chance": 0.1, "draw": "one", "entry": 0, "cost": 1.0, "events": 2, "limit": 1.0, "by": 1}


class Configured(Mechanism):
    """Each of the settings enters in another way."""

    size: float = 0.5

    def check(self, context):
        context.require(self.size < SETTINGS.limit, "too large")

    def needs(self):
        return {"one": M.Coins(SETTINGS.chance), "other": M.Coins(0.5)}

    def judge(self, step, approves):
        table = np.arange(5000) == 2500 + SETTINGS.entry
        inner = jax.jit(lambda x: jnp.asarray(table)[x] | (jax.nn.relu(1.0 * x) > 2))
        return approves | step.drawn[SETTINGS.draw] | inner(step.donor)

    def count(self, step):
        return {"helps": step.helped}

    def transfers(self):
        return {"helps": M.Transfer(SETTINGS.cost)}

    def events(self, n):
        return SETTINGS.events

    def after_unit(self, event):
        return event.copy(event.index, source=SETTINGS.by, to=0)


@pytest.mark.slow
def test_any_setting_that_a_hook_reads_gives_another_program():
    changes = {"chance": 0.2, "draw": "other", "entry": 1, "cost": 2.0}
    changes |= {"events": 3, "limit": 2.0, "by": 2}
    vars(SETTINGS).update(FIRST)
    first = program_of(Configured())
    for name, value in changes.items():
        vars(SETTINGS).update(FIRST | {name: value})
        assert program_of(Configured()) != first, name
    vars(SETTINGS).update(FIRST)
    assert program_of(Configured()) == first


class Spares(Mechanism):
    draw: Callable = eqx.field(static=True)

    def judge(self, step, approves):
        return approves | self.draw()


GENERATOR, PYTHONS, CALLS = np.random.default_rng(0), random.Random(0), itertools.count()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: GENERATOR.random() < 0.3,
        lambda: M.Row.of(np.random.default_rng().random(5) < 0.5),
        lambda: PYTHONS.random() < 0.3,
        lambda: np.random.rand() < 1e-9,
        lambda: jax.random.bernoulli(jax.random.key(0), 0.3),
        lambda: next(CALLS) > 3,
    ],
)
def test_a_hook_that_draws_for_itself_is_refused(draw):
    with pytest.raises(ValueError, match=r"Spares.judge .* ask for Coins"):
        jaxrep.simulate(BASE.replace(mechanisms=Spares(draw)), KEY, time=5)


@pytest.mark.parametrize("transformation", [jax.grad, jax.vmap, jax.jit])
def test_a_traced_value_in_a_closure_is_sent_to_a_field(transformation):
    def cooperation(weight):
        class Closed(Mechanism):
            def needs(self):
                return {"helps": M.Coin(jax.nn.sigmoid(weight.sum()))}

            def intend(self, step, intends):
                return step.drawn["helps"]

        return jaxrep.expect(BASE.replace(mechanisms=Closed()), KEY, time=20).cooperation

    with pytest.raises(ValueError, match=r"Closed.needs closes over .* make it a field"):
        transformation(cooperation)(jnp.zeros(2))


def never(self, step, intends):
    return intends & False


@pytest.mark.slow
def test_a_hook_need_not_be_a_plain_function(ill_typed):
    miser = type(Mechanism)("Miser", (Mechanism,), {"intend": eqx.filter_jit(never)})()
    assert jaxrep.simulate(BASE.replace(e1=0, mechanisms=miser), KEY, time=20).cooperation == 0


class Policy(Mechanism):
    """The donor helps if a network of the two parties' reputations is above 0."""

    net: Callable

    def intend(self, step, intends):
        shares = jnp.concatenate([step.of_donor.count(), step.of_recipient.count()]) / step.n
        return self.net(shares)[0] > 0


def network(bias):
    """Its weights are too small to outweigh a bias of 100."""
    layers = [eqx.nn.MLP(2, 1, 4, 1, key=KEY), eqx.nn.Dropout(0.5, inference=True)]
    net = eqx.nn.Sequential(layers)
    return eqx.tree_at(lambda x: x.layers[0].layers[-1].bias, net, jnp.full(1, bias, float))


def with_policy(net):
    return BASE.replace(e1=0, mechanisms=Policy(net))


@pytest.mark.slow
def test_a_network_as_a_field_works_under_jit_and_vmap(compilations):
    def cooperation(model):
        return jaxrep.simulate(model, KEY, time=20).cooperation

    assert cooperation(with_policy(network(100))) == 1
    miserly = with_policy(network(-100))
    compilations.clear()
    assert cooperation(miserly) == 0 and not compilations
    models = jax.vmap(lambda bias: with_policy(network(bias)))(jnp.array([100, -100, np.nan]))
    np.testing.assert_array_equal(jax.jit(jax.vmap(cooperation))(models), [1, 0, np.nan])


@pytest.mark.slow
def test_a_network_is_swept_stored_and_saved(tmp_path):
    model, options = with_policy(network(100)), {"time": 20, "progress": False}
    for biases in ([100, -100], [-100, 100]):
        over = {"policy.net": list(map(network, biases))}
        data = jaxrep.sweep(model, KEY, over=over, out=tmp_path / "store", **options)
        assert data.cooperation.values.ravel().tolist() == [bias > 0 for bias in biases]

    jaxrep.save_run(tmp_path / "run.nc", jaxrep.simulate(model, KEY, time=20))
    run = jaxrep.load_run(tmp_path / "run.nc", mechanisms=[Policy(network(0))])
    assert eqx.tree_equal(run.model.mechanisms, model.mechanisms)
    assert jaxrep.load_run(tmp_path / "run.nc").cooperation == 1
    for other, message in [(Policy, "cannot hold policy.net"), (Policy({"w": 1.0}), "shapes")]:
        with pytest.raises(ValueError, match=message):
            jaxrep.load_run(tmp_path / "run.nc", mechanisms=[other])


def test_an_array_in_an_undeclared_field_is_pointed_to_its_declaration():
    for array in (np.ones((2, 3)), [[1, 1, 1], [1, 1, 1]]):
        with pytest.raises(ValueError, match=r"policy.net .*parameter\(shape=\(2, 3\)"):
            with_policy(array)
    with pytest.raises(ValueError, match=r"policy.net must be in"):
        with_policy({"weights": np.array([1, np.nan])})
    layers = with_policy([(np.ones((2, 3)), np.ones(3))]).mechanisms[0].net
    assert [x.shape for x in layers[0]] == [(2, 3), (3,)]


class Generous(Mechanism):
    net: eqx.nn.Linear

    def needs(self):
        return {"helps": M.Coin(jax.nn.sigmoid(self.net(jnp.full(1, 2.0))[0]))}

    def intend(self, step, intends):
        return step.drawn["helps"]


@pytest.mark.slow
def test_a_network_has_a_gradient():
    def cooperation(net):
        model = BASE.replace(e1=0, mechanisms=Generous(net))
        return jaxrep.expect(model, KEY, time=20_000, burn_in=10).cooperation

    slopes = jax.grad(cooperation)(jax.tree.map(jnp.zeros_like, eqx.nn.Linear(1, 1, key=KEY)))
    # The sigmoid's slope at 0 is 1/4, and the network's input is 2.
    np.testing.assert_allclose([slopes.weight[0, 0], slopes.bias[0]], [0.5, 0.25], rtol=0.1)
