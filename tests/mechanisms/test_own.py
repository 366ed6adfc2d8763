"""The mechanisms that the manual builds, and how users' classes are declared."""

import re
import runpy
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from plain_loop import PlainLoop, distance, measured, uneven_start

import jaxrep
from jaxrep import Mechanism, Model
from jaxrep import mechanisms as M

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "own-mechanisms.md").read_text("utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)
KEY = jax.random.key(0)
BASE = Model("SJ", n=5, e1=0.1, e2=0.1)


def from_the_manual(name):
    """The page's very class, without the lines below it that use it."""
    block = next(block for block in BLOCKS if f"class {name}(" in block)
    namespace = {"jaxrep": jaxrep, "M": M}
    exec(block[: block.rindex("\n\n\n")], namespace)
    return namespace[name]


Conformity, SecondChance = map(from_the_manual, ("Conformity", "SecondChance"))


class ConformingLoop(PlainLoop):
    def view_of_recipient(self, donor, recipient):
        own = self.opinion(self.eyes, recipient)
        conforms = self.coins(self.for_judges(self.has["Conformity"].chance), own.shape)
        return np.where(conforms, own.mean(axis=1, keepdims=True) > 0.5, own)


class LenientLoop(PlainLoop):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.warned = np.zeros(self.score.shape, bool)

    def store(self, target, verdict, observing):
        column = (self.each, slice(None), target[:, 0])
        spared = (self.score[column] >= 0) & ~self.warned[column]
        super().store(target, verdict | spared, observing)
        self.warned[column] = np.where(observing, ~verdict, self.warned[column])

    def end_unit(self):
        self.warned &= ~self.coins(self.has["SecondChance"].forgetting, self.warned.shape)


def test_the_first_example_is_short_and_uses_public_names_only():
    assert len(BLOCKS[0].splitlines()) < 30 and "._" not in BLOCKS[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "loop", "wrong"),
    [
        (Conformity([0.3, 0.8]), ConformingLoop, Conformity([0.36, 0.8])),
        (SecondChance(0.3), LenientLoop, SecondChance(0.5)),
    ],
    ids=["conformity", "second chance"],
)
def test_the_manuals_mechanisms_in_a_mixture(mechanism, loop, wrong):
    model = Model(["SJ", "SH"], n=34, counts=[20, 14], e1=0.05, e2=0.05, observation=0.8)
    start = uneven_start(34)
    expected = loop(model.replace(mechanisms=mechanism), start, 800).run(5)
    right, other = (
        measured(model.replace(mechanisms=x), start, 5, 1600) for x in (mechanism, wrong)
    )
    assert distance(right, expected) < 1 < distance(other, expected)


class Kinder(M.Empathy):
    """A subclass of a built-in mechanism, with a hook more and a field that is not declared."""

    mercy: float = 0.0

    def needs(self):
        return {**super().needs(), "spares": M.Coins(self.mercy)}

    def judge(self, step, approves):
        return approves | step.drawn["spares"]


@pytest.mark.parametrize("mechanism", [Conformity(0.5), Kinder(0.5, 0.1)], ids=repr)
def test_theory_refuses_what_it_does_not_describe(mechanism):
    model, name = BASE.replace(mechanisms=mechanism), type(mechanism).__name__
    routes = [
        jaxrep.equilibrium,
        jaxrep.closed_form,
        jaxrep.relaxation_time,
        lambda model: jaxrep.evolve(model, "good", 1.0),
        lambda model: jaxrep.simulate_counts(model, KEY, time=5),
    ]
    for route in routes:
        with pytest.raises(ValueError, match=f"{name}.*simulate"):
            route(model)


@pytest.mark.slow
def test_an_undeclared_field_is_traced_and_compiles_nothing(quick_compile, compilations):
    traced = []

    class Watched(Kinder):
        def judge(self, step, approves):
            traced.append(self.mercy)
            return super().judge(step, approves)

    def goodness(chance, mercy):
        model = BASE.replace(e1=0, e2=0, mechanisms=Watched(chance, mercy))
        return jaxrep.simulate(model, KEY, time=100, start="random").image.mean()

    assert goodness(0, 1) == 1
    assert isinstance(traced[0], jax.core.Tracer)
    compilations.clear()
    goodness(0.5, 0.25)
    assert not compilations


@pytest.mark.slow
def test_jit_and_vmap_give_the_single_run_and_nan_for_values_out_of_range(quick_compile):
    def run(chance, mercy):
        mechanisms = [Conformity(chance), Kinder(0.5, mercy)]
        model = BASE.replace(norm=["SJ", "SS"], counts=[2, 3], mechanisms=mechanisms)
        return jaxrep.simulate(model, KEY, time=20)

    # `mercy` has no range of its own, but it is the chance of a coin.
    chances = np.float32([[0.2, 0.9], [0.2, 1.5], [0.2, 0.9], [0.2, 0.9]])
    mercies = np.float32([0.1, 0.1, -0.1, np.nan])
    batch, single = jax.jit(jax.vmap(run))(chances, mercies), run(chances[0], mercies[0])
    np.testing.assert_array_equal(batch.state.packed[0], single.state.packed)
    np.testing.assert_allclose(batch.group_goodness[0], single.group_goodness, rtol=1e-6)
    assert np.isnan(batch.cooperation).tolist() == [False, True, True, True]


def test_printing_and_checking_follow_from_the_declaration():
    model = BASE.replace(mechanisms=[Kinder(0.5), SecondChance()])
    assert "mechanisms=[Kinder(chance=0.5, mercy=0), SecondChance(forgetting=0.1)]" in repr(model)
    assert model.replace(**{"kinder.mercy": 0.25}).mechanisms[0].mercy == 0.25
    with pytest.raises(ValueError, match=r"kinder.chance must be in \[0, 1\]"):
        Kinder(2)
    with pytest.raises(ValueError, match=r"Kinder.needs\(\)\['spares'\] must have a chance in"):
        model.replace(**{"kinder.mercy": 2})
    with pytest.raises(ValueError, match=r"SecondChance and Scores .* both override store"):
        BASE.replace(mechanisms=[SecondChance(), M.Scores(-2, 2)])


def test_a_static_field_and_a_method_of_ones_own_are_left_alone():
    class Custom(Mechanism):
        rule: object = eqx.field(static=True)

        def see(self, step, helped):
            return self.distorted(helped)

        def distorted(self, helped):
            return self.rule(helped)

    assert BASE.replace(mechanisms=Custom(abs)).mechanisms[0].rule is abs


def identity(self, step, row):
    return row


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"beleive": identity}, "Mine.beleive is not a hook.* did you mean believe"),
        ({"see": identity, "observe": identity}, "did you mean observers"),
        ({"assess": identity}, "Mine.assess is not a hook.* the hooks are .*judge"),
        ({"assess": identity, "needs": lambda self: {}}, "Mine.assess is not a hook"),
        ({"beleive": eqx.filter_jit(identity), "see": identity}, "did you mean believe"),
        ({"intends": identity, "see": lambda self, step, _: step.intends}, "did you mean intend"),
        ({"count": identity, "transfers": {"x": M.Transfer(10)}}, "transfers must be a method"),
        ({"count": identity, "transfers": property(lambda _: {})}, "transfers must be a method"),
        ({"__annotations__": {"regard": float}}, "Mine cannot have a field called regard"),
        ({"memory_rows": 1}, "Mine.memory_rows must be a method, got 1"),
        ({"events": lambda self, n: 3}, "Mine has events, so it must override after_unit"),
        ({"meeting_needs": lambda self: {}}, "must override meet"),
        ({"excludes": "solitary"}, "Mine.excludes must be a tuple of names"),
        ({"excludes": ("Solitary",)}, "Mine.excludes must be a tuple of names"),
        ({"excludes": (M.Solitary,)}, "Mine.excludes must be a tuple of names"),
        ({"__annotations__": {"share": float}}, "Mine cannot have a field called share"),
        ({"__annotations__": {"on": bool}, "on": True}, "mine.on .* mechanisms.flag"),
        ({"__annotations__": {"mode": str}, "mode": "a"}, r"mine.mode .*field\(static=True\)"),
        ({"needs": lambda self: [M.Coins(0.5)]}, "Mine.needs must return a dict"),
        ({"needs": lambda self: {"x": M.Shuffle()}}, "Mine.needs must return a dict"),
        ({"needs": lambda self: {"x": M.Individuals(6)}}, "needs n of at least 6"),
        ({"needs": lambda self: {"x": M.Coin([0.1, 0.2])}}, "must have one chance"),
        ({"memory_rows": lambda self: -1}, r"Mine.memory_rows\(\) must be an integer"),
        ({"acts_judged": lambda self: 2}, "Mine judges 2 acts, so it must override pool"),
    ],
)
def test_a_newcomers_mistakes_are_explained(members, message, ill_typed):
    with pytest.raises((TypeError, ValueError), match=message):
        BASE.replace(mechanisms=type(Mechanism)("Mine", (Mechanism,), dict(members))())


def test_a_method_that_takes_a_step_and_is_never_called_is_refused():
    class Mine(Mechanism):
        def see(self, step, helped):
            return self.doubted(step) & helped

        def doubted(self, step):
            return step.of_donor

        def summary(self):
            return "for the user's own use"

    with warnings.catch_warnings(action="error"):
        BASE.replace(mechanisms=Mine())
    with pytest.raises(TypeError, match=r"More.assess is not a hook"):
        BASE.replace(mechanisms=type(Mechanism)("More", (Mine,), {"assess": identity})())


def test_a_list_for_a_parameter_of_the_whole_population_names_per_group():
    class Mine(Mechanism):
        chance: float = M.parameter(0, 1, help="A chance.")

    with pytest.raises(ValueError, match=r"mine.chance must be one number.*per_group=True"):
        Model(["SJ", "SS"], counts=[3, 3], e1=0, e2=0.1, mechanisms=[Mine([0.1, 0.2])])


def test_a_branch_on_a_parameter_is_explained():
    class Mine(Mechanism):
        chance: float

        def judge(self, step, approves):
            return approves if self.chance > 0 else ~approves

    with pytest.raises(TypeError, match=r"In Mine.judge: .* not with if"):
        jaxrep.simulate(BASE.replace(mechanisms=Mine(0.5)), KEY, time=1)


@pytest.mark.slow
@pytest.mark.release
def test_the_manuals_three_reputations_have_the_shares_of_their_equation():
    page = runpy.run_path(str(DOCS / "samples" / "three_reputations.py"))
    helps, earns, shares = 0.98 * np.array(page["HELPS"]), np.array(page["EARNS"]), np.ones(3) / 3
    for _ in range(1000):
        chances = np.outer(shares, shares)[..., None] * np.stack([1 - helps, helps], axis=-1)
        earned = np.bincount(earns.ravel(), chances.ravel()) / chances.sum()
        shares = (shares + 0.98 * earned + 0.01 * (1 - earned)) / 2
    # Stored in yohm/sim_game_ternary_reputation.
    np.testing.assert_allclose(shares, [0.077, 0.261, 0.661], atol=0.01)

    noise = {"e1": 0.02, "e2": 0.02, "one_sided_error": True}
    model = Model("SJ", n=2000, mechanisms=[page["Three"]()], **noise)
    run = jaxrep.simulate(model, jax.random.key(1), time=11_000, burn_in=1000)
    for name, share in zip(["three.bad", "three.neutral", "three.good"], shares, strict=True):
        # The equation holds for infinite n.
        assert abs(run.counted[name] - share) < 4 * run.stderr[name] + 2 / model.n


def test_a_hook_that_the_order_of_parents_would_hide_is_refused():
    class Kind:
        def judge(self, step, approves):
            return True

    with pytest.raises(TypeError, match="list Kind first among the parents of Mine"):
        BASE.replace(mechanisms=type(Mechanism)("Mine", (Mechanism, Kind), {})())
    assert BASE.replace(mechanisms=type(Mechanism)("Mine", (Kind, Mechanism), {})()).mechanisms
