import numpy as np
import pytest

from jaxrep import LEADING_EIGHT, SECOND_ORDER_NORMS, Norm


@pytest.mark.parametrize(
    ("names", "letters"),
    [
        (["SJ", "stern judging", "Stern-Judging"], "GBBG"),
        (["ss", "simple_standing"], "GGBG"),
        (["SH", "shunning"], "GBBB"),
        (["SC", "Scoring"], "GGBB"),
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
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
