import itertools
import re

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxrep import LEADING_EIGHT, Model, Norm
from jaxrep._norms import anonymous, as_norms, given_name, short_name, simplest

GENEROUS = [[1.0, 0.2], [1.0, 1.0]]


def tables(rank):
    return st.sampled_from([rank, rank + 1]).flatmap(lambda axes: arrays(bool, (2,) * axes))


@given(tables(2), tables(1), st.none() | tables(2))
def test_a_text_form_reads_back_and_is_safe_in_shells_and_lists(assess, act, recipient):
    norm = Norm(assess, act, recipient=recipient)
    assert re.fullmatch("[A-Z][A-Z0-9-]*", norm.name)
    assert short_name(norm.name.lower()) == norm.name
    read = Norm.named(norm.name.lower())
    assert np.array_equal(read.assess, assess) and np.array_equal(read.act, act)
    assert eqx.tree_equal(simplest(read), simplest(norm))


def test_every_recipient_table_has_its_own_text():
    every = np.reshape(list(itertools.product([False, True], repeat=8)), (-1, 2, 2, 2))
    names = [Norm([[1, 0], [1, 1]], recipient=table).name for table in every]
    assert {"SS", "SS-IS"} < set(names)
    np.testing.assert_array_equal(Norm.stack(names).recipient, every)


def test_the_names_of_all_norms_read_back():
    stack = Norm.all(3)
    assert eqx.tree_equal(Norm.stack(stack.names), stack)


def test_the_letters_are_in_the_documented_order():
    cases = [(1, 1), (1, 0), (0, 1), (0, 0)]
    for place, (action, (donor, recipient)) in enumerate(itertools.product([1, 0], cases)):
        verdicts = "".join("G" if other == place else "B" for other in range(8))
        actions = "".join("C" if other == place % 4 else "D" for other in range(4))
        norm = Norm.named(f"{verdicts}-{actions}-R-{verdicts}")
        assert np.argwhere(norm.assess).tolist() == [[action, recipient, donor]]
        assert np.argwhere(norm.recipient).tolist() == [[action, recipient, donor]]
        assert np.argwhere(norm.act).tolist() == [[recipient, donor]]


def test_known_names_come_before_text_forms():
    for name in (*LEADING_EIGHT, "SJ", "SS", "SH", "SC", "ALLC", "ALLD", "ALLG", "ALLB", "BGGB"):
        assert Norm.named(name).name == name
        assert Norm.named(f"{name}-IS").name == f"{name}-IS"
    assert Norm([[1.0, 0.0], [1.0, 1.0]]).name == short_name("ggbg-cd") == "SS"
    assert short_name("IS-IS") == short_name("image scoring IS") == "SC-IS"
    assert Norm([[1, 0], [1, 1]], recipient=GENEROUS).name == "custom"


@pytest.mark.parametrize("name", ["IS", "image scoring"])
def test_image_scoring_judges_the_action_alone(name):
    assert Norm.named(name).assess.tolist() == [[False, False], [True, True]]


def test_a_norm_that_no_paper_names_has_a_name_that_reads_back():
    norm = Norm([[[0, 1], [0, 0]], [[1, 0], [1, 1]]], [[1, 0], [0, 1]])
    assert eqx.tree_equal(Norm.named(norm.name), norm)


def test_staying_scores_acts_toward_the_good_and_ignores_the_rest():
    """The definition of Sasaki, Okada and Nakai (2017), doi 10.1038/srep41870."""
    staying = Norm.named("Staying")
    for action, recipient, donor in np.ndindex(2, 2, 2):
        assert staying.assess[action, recipient, donor] == (action if recipient else donor)
    assert staying.act.tolist() == [[False, False], [True, True]]


def test_reading_a_name_builds_no_jax_array():
    with jax.transfer_guard("disallow_explicit"):
        assert short_name("stern judging-IS") == "SJ-IS"


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=16))
def test_a_given_name_survives_stacking_and_simplifying(name):
    norm = Norm.named("L3").with_name(name)
    assert norm.name == simplest(norm).name == name and simplest(norm).order == 2
    members = as_norms(Norm.stack(["L1", norm, Norm(GENEROUS)]))
    assert [member.name for member in members] == ["L1", name, "custom"]
    assert [given_name(member) for member in members] == [None, name, None]
    assert Model([norm, "SS"], n=4, counts=[2, 2], e1=0, e2=0).norm.names == [name, "SS"]


def test_another_name_neither_recompiles_nor_goes_stale():
    traces = []

    @jax.jit
    def passed_through(norm):
        traces.append(None)
        return norm

    names = ["generous L1", "é" * 32, " a, b+c "]
    norms = [Norm(GENEROUS, name=name) for name in names]
    assert [passed_through(norm).name for norm in norms] == names and len(traces) == 1
    assert jax.vmap(passed_through)(Norm.stack(norms)).names == names
    assert jax.jit(Norm.stack)([*norms, Norm.named("L1")]).names == [*names, "L1"]
    assert [norm.name for norm in jax.jit(as_norms)(Norm.stack(norms))] == names


def test_a_norm_without_a_name_has_no_leaf_for_one():
    plain = Norm(GENEROUS)
    named = plain.with_name("generous")
    assert plain.name == "custom" and len(jax.tree.leaves(Norm.stack([plain, "SS"]))) == 2
    assert eqx.tree_equal(anonymous(named), named.with_name(None), plain)
    assert eqx.tree_equal(anonymous(Norm.stack([named, "L1"])), Norm.stack([plain, "L1"]))
    assert eqx.tree_equal(Norm.stack([named, plain])[1], plain)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Norm(GENEROUS, name="é" * 33), "at most 64 bytes in UTF-8, got 66"),
        (lambda: Norm(GENEROUS, name=""), "one line of printable text"),
        (lambda: Norm(GENEROUS, name="two\nlines"), "one line of printable text"),
        (lambda: Norm(GENEROUS, name="end\0"), "one line of printable text"),
        (lambda: Norm(GENEROUS, name=3), "one line of printable text"),
        (lambda: Norm.named(3), "must be text"),
        (lambda: Norm.named("judging"), "use SJ or L8"),
        (lambda: Norm.named("GGBGGB"), "unknown norm"),
        (lambda: Norm.named("GGBG-C"), "unknown norm"),
        (lambda: Norm.named("L1-IS-IS"), "unknown norm"),
        (lambda: Norm.all(2).with_name("all"), "expected one norm"),
        (lambda: Norm.all(2).name, "expected one norm"),
        (lambda: Norm.named("SS").names, "needs a stack"),
        (lambda: jax.jit(lambda norm: norm.name)(Norm.named("SS")), "outside jit"),
    ],
)
def test_refusals(build, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        build()
