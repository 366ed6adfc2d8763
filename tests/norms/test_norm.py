import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrep import LEADING_EIGHT, SECOND_ORDER_NORMS, Norm
from jaxrep._norms import as_norms, full_tables, norm_is_valid, recipient_table, simplest

KEEP = [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("names", "letters"),
    [
        (["SJ", "stern judging", "Stern-Judging"], "GBBG"),
        (["ss", "simple_standing"], "GGBG"),
        (["SH", "shunning"], "GBBB"),
        (["SC", "Scoring", "IS", "Image scoring", "image-score"], "GGBB"),
        (["allg"], "GGGG"),
        (["ALLB"], "BBBB"),
    ],
)
def test_names_give_the_verdicts_for_gc_bc_gd_bd(names, letters):
    for name in [*names, letters, letters.lower()]:
        norm = Norm.named(name)
        verdicts = [norm.assess[1, 1], norm.assess[1, 0], norm.assess[0, 1], norm.assess[0, 0]]
        assert "".join("G" if good else "B" for good in verdicts) == letters
        assert norm.act.tolist() == [False, True]


def test_leading_eight_are_the_eight_norms_with_their_defining_properties():
    """Ohtsuki and Iwasa fix five verdicts, and derive the action toward the bad from the rest."""
    free = set()
    for name in LEADING_EIGHT:
        assess, act = (np.asarray(x) for x in (Norm.named(name).assess, Norm.named(name).act))
        assert assess[1, 1].all() and not assess[0, 1].any() and assess[0, 0, 1]
        assert act[1].all() and not act[0, 1]
        assert act[0, 0] == (assess[1, 0, 0] and not assess[0, 0, 0])
        free.add((assess[1, 0, 1], assess[1, 0, 0], assess[0, 0, 0]))
    assert len(free) == 8
    for third, second in (("L3", "SS"), ("L6", "SJ")):
        assert (Norm.named(third).assess == Norm.named(second).assess[..., None]).all()


def test_a_name_leads_back_to_its_tables():
    for name in SECOND_ORDER_NORMS + LEADING_EIGHT:
        assert (Norm.named(Norm.named(name).name).assess == Norm.named(name).assess).all()
    assert Norm(np.full((2, 2), 0.5)).name == "custom"


def test_a_stack_widens_orders_and_types():
    stack = Norm.stack(["SS", "L1", Norm(np.full((2, 2), 0.25))])
    assert stack.order == 3 and stack.stochastic
    np.testing.assert_array_equal(stack.assess[0], Norm.named("L3").assess)
    np.testing.assert_array_equal(stack.assess[2], 0.25)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Norm.named("L9"), "unknown norm 'L9'"),
        (lambda: Norm([1, 0]), "assess must have shape"),
        (lambda: Norm([[0, 2], [0, 1]]), r"assess must be in \[0, 1\]"),
        (lambda: Norm([[0, 1], [0, 1]], [np.nan, 1]), "act must be in"),
        (lambda: Norm("SS"), "must be numeric"),
        (lambda: Norm.stack([]), "at least one"),
        (lambda: Norm(KEEP, recipient=[0, 1]), "recipient must have shape"),
        (lambda: Norm(KEEP, recipient=np.full((2, 2), 1.5)), r"recipient must be in \[0, 1\]"),
        (lambda: Norm.all(4), "order must be an integer from 2 to 3"),
        (lambda: Norm.stack(Norm.named("SS")), "at least one"),
        (lambda: Norm.stack(Norm.all(2)[:0]), "at least one"),
        (lambda: as_norms(jax.tree.map(lambda x: 2.0 * x, Norm.all(2))), "assess must be in"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_is_makes_the_helped_good_and_the_refused_bad():
    plain, scored = Norm.named("L6"), Norm.named("l6-is")
    assert recipient_table(plain) is None and len(jax.tree.leaves(plain)) == 2
    assert recipient_table(scored).shape == (2, 2, 2)
    assert scored.recipient[1].all() and not scored.recipient[0].any()
    assert eqx.tree_equal(scored, Norm(plain.assess, plain.act, recipient=[[0, 0], [1, 1]]))
    assert Norm.named("SS-IS").order == 2 and not scored.stochastic


def test_a_stack_gives_the_others_the_table_that_keeps_the_opinion():
    lenient = Norm(KEEP, recipient=[[0.25, 1.0], [0.5, 1.0]])
    stack = Norm.stack(["SS", "L1-IS", lenient])
    assert lenient.stochastic and stack.stochastic and stack.assess.dtype == bool
    for action, opinion, donor in np.ndindex(2, 2, 2):
        expected = [opinion, action, 1 if opinion else 0.25 * (1 + action)]
        assert recipient_table(stack)[:, action, opinion, donor].tolist() == expected
    assert [norm.recipient is None for norm in as_norms(stack)] == [True, False, False]
    assert Norm.stack(["SS", "L1"]).recipient is None


def test_simplest_drops_only_what_does_nothing():
    assert simplest(Norm(KEEP, recipient=KEEP)).recipient is None
    assert eqx.tree_equal(simplest(Norm.named("L6-IS")), Norm.named("SJ-IS"))
    for norm in map(Norm.named, ["L1", "SS", "SS-IS", "GGGGBGBG-CDCC"]):
        assert simplest(norm) is norm


def test_a_traced_recipient_table_is_checked_and_differentiated():
    def built(chance):
        return Norm(KEEP, recipient=jnp.array([[chance, 1], [0, 1]]))

    valid = jax.vmap(lambda chance: norm_is_valid(built(chance)))(jnp.array([0.5, 1.5, np.nan]))
    assert valid.tolist() == [True, False, False]
    # At 0 the table only keeps the opinion, but its derivative must not be lost.
    assert jax.grad(lambda x: Norm.stack(["SS", built(x)])[1].recipient.sum())(0.0) == 2


def test_concrete_norms_stay_concrete_inside_jit():
    seen = []
    jax.jit(lambda: seen.extend(Norm.stack(["SS", "L1-IS", Norm(KEEP, name="a")])[1:].names))()
    assert seen == ["L1-IS", "a"]


def test_stacking_promotes_nothing_implicitly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        stack = jax.jit(lambda x: Norm.stack(["L1-IS", Norm(x)]))(np.full((2, 2), 0.5, "f4"))
        assert norm_is_valid(stack) and stack.names == ["L1-IS", "custom"]


def entries(assess, act):
    return tuple(np.ravel(assess).tolist()), tuple(np.ravel(act).tolist())


def twin(verdicts, actions):
    """Swapping good and bad reverses the entries for one action, and negates the verdicts."""
    half = len(verdicts) // 2
    return tuple(not good for good in verdicts[:half][::-1] + verdicts[half:][::-1]), actions[::-1]


@pytest.mark.parametrize(("order", "count"), [(2, 36), (3, 2080)])
def test_all_holds_one_of_each_two_twins(order, count):
    stack = Norm.all(order)
    kept = set(map(entries, np.asarray(stack.assess), np.asarray(stack.act)))
    assert len(stack) == len(kept) == count and stack.order == order and not stack.stochastic

    names = [*SECOND_ORDER_NORMS, "ALLC", "ALLD", *(LEADING_EIGHT if order == 3 else ())]
    tables = full_tables if order == 3 else lambda norm: (norm.assess, norm.act)
    named = {entries(*tables(Norm.named(name))) for name in names}
    assert named <= kept
    for verdicts in itertools.product([False, True], repeat=2**order):
        for actions in itertools.product([False, True], repeat=2 ** (order - 1)):
            other = twin(verdicts, actions)
            assert len({(verdicts, actions), other} & kept) == 1
            if (verdicts, actions) in kept and (verdicts, actions) not in named:
                assert sum(verdicts) >= sum(other[0])


def test_all_of_order_three_includes_all_of_order_two():
    assert set(Norm.all(2).names) < set(Norm.all(3).names)


def test_a_stack_is_a_sequence():
    stack = Norm.stack(["SS", "L1", "ALLD"])
    assert len(stack) == 3 and [norm.name for norm in stack] == stack.names == ["SS", "L1", "ALLD"]
    assert eqx.tree_equal(stack[-1], Norm.named("ALLD"))
    assert eqx.tree_equal(stack[jnp.argmax(jnp.array([0, 1, 0]))], Norm.named("L1"))
    for index in (slice(None, None, 2), [0, 2], jnp.array([0, 2]), np.array([True, False, True])):
        assert stack[index].names == ["SS", "ALLD"]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(as_norms(stack)))
    with pytest.raises(IndexError):
        stack[3]


def test_one_norm_is_no_sequence():
    norm = Norm.named("SS")
    assert norm and not np.iterable(norm) and np.array([norm, norm], object).shape == (2,)
    with pytest.raises(TypeError, match="single norm"):
        len(norm)


def test_a_norm_prints_as_its_name_or_its_tables():
    assert repr(Norm([[1, 0], [1, 1]])) == "Norm.named('SS')"
    mild = Norm([[1, 0.1], [1, 1]], name="mild")
    assert repr(mild) == "Norm(assess=[[1, 0.1], [1, 1]], act=[False, True], name='mild')"
    assert repr(Norm.stack(["L1", mild])) == "Norm.stack(['L1', 'mild'])"
    assert repr(Norm.all(3)).endswith("', and 2,072 more])")
    traced = []
    jax.eval_shape(lambda norm: traced.append(repr(norm)), mild)
    assert traced == ["Norm(assess=f32[2,2], act=bool[2])"]
    assert repr(jax.tree.map(lambda _: 0, mild)) == "Norm(assess=0, act=0)"
