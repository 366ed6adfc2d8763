"""The built-in mechanisms against the plain loop, over short runs from an uneven start.

Each case is one compiled program that holds several mechanisms. Its `wrong` models differ from it
in one parameter, and must all be told apart from it, which shows that each mechanism is seen.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
from plain_loop import PlainLoop, distance, measured, uneven_start

from jaxrep import Model, Norm
from jaxrep import mechanisms as M

GENEROUS = Norm([[0.9, 0.15], [0.2, 1.0]], act=[0.1, 0.95])
MOODY = Norm([[[0.6, 1], [0, 0.2]], [[0.1, 0.7], [0.8, 1]]], act=[[0.8, 0.1], [0.6, 1]])


class Case(NamedTuple):
    model: Model
    time: int
    # Changes to what is traced, which are given to the simulator.
    wrong: list[dict]
    # Changes that would compile another program, which are given to the plain loop.
    rebuilt: tuple[dict, ...] = ()


def thirds(n):
    return [n // 3, n // 3, n - 2 * (n // 3)]


def network(n, loops=False):
    """A directed graph with unequal degrees, in which everyone donates."""
    edges = np.random.default_rng(1).random((n, n)) < np.linspace(0.15, 0.6, n)[:, None]
    edges |= np.roll(np.eye(n, dtype=bool), 1, axis=1)
    np.fill_diagonal(edges, loops)
    return nx.DiGraph(edges)


def solitary_gossip(n):
    mechanisms = [M.Rounds(), M.Solitary(), M.Gossip(0.5)]
    model = Model(
        ["L6", "L1"], n=n, counts=[n // 2, n - n // 2], e1=0.05, e2=0.05, mechanisms=mechanisms
    )
    wrong = [{"gossip.rate": 0.6 if n > 4 else 0.75}]
    without = ({"mechanisms": mechanisms[1:], "self_pairing": False},)
    return Case(model, 6, wrong, without if n <= 4 else ())


def scores_among_neighbours(n):
    mechanisms = [M.Neighbours(), M.Empathy([0.2, 0.5, 0.8]), M.Gossip(0.3), M.Scores(-2, 2)]
    model = Model(
        ["L8", "L6", "L2"],
        n=n,
        counts=thirds(n),
        e1=0.1,
        e2=0.03,
        observation=[0.9, 0.5, 0.7],
        perception_error=[0.0, 0.2, 0.1],
        graph=network(n),
        mechanisms=mechanisms,
    )
    wrong = [
        {"observation": [0.9, 0.5, 0.55]},
        {"perception_error": [0.06, 0.2, 0.1]},
        {"empathy.chance": [0.35, 0.5, 0.8]},
        {"gossip.rate": 0.5},
    ]
    return Case(model, 6, wrong, ({"scores.high": 1}, {"neighbours.common": True}))


def independent_acts(n):
    mechanisms = [M.Independent([1, 3, 2], [1, 2, 2]), M.Empathy(0.4), M.PerceptionError(0.05)]
    model = Model(
        [GENEROUS, "L6", MOODY],
        n=n,
        counts=thirds(n),
        e1=0.1,
        e2=0.05,
        one_sided_error=True,
        mechanisms=mechanisms,
    )
    wrong = [
        {"independent.needed": [1, 2, 1]},
        {"empathy.chance": 0.45},
        {"perception_error.chance": 0.07},
        {"e1": 0.12},
    ]
    return Case(model, 3, wrong)


def independent_on_a_network(n):
    model = Model(
        ["L4", "L6"],
        n=n,
        counts=[n - 12, 12],
        e1=0.1,
        e2=0.05,
        perception_error=[0.1, 0.0],
        graph=network(n),
        mechanisms=[M.Independent(), M.Neighbours(), M.Observation([0.8, 0.6])],
    )
    wrong = [{"e1": 0.15}, {"observation.chance": [0.8, 0.95]}, {"perception_error": [0.1, 0.1]}]
    return Case(model, 4, wrong, ({"mechanisms": model.mechanisms[1:]},))


def independent_in_rounds(n):
    model = Model("L2", n=n, e1=0.1, e2=0.05, mechanisms=[M.Rounds(), M.Independent(2, 2)])
    return Case(model, 3, [{"e1": 0.12}], ({"mechanisms": M.Independent(2, 2)},))


def independent_judges(n):
    mechanisms = [M.Independent(), M.Institution(n, 0.7)]
    model = Model(
        [GENEROUS, "ALLD", "L1"],
        n=n,
        counts=[n - 9, 4, 5],
        e1=0.1,
        e2=0.1,
        perception_error=[0.05, 0.4, 0.4],
        mechanisms=mechanisms,
    )
    return Case(model, 3, [{"institution.quorum": 0.7 + 1 / n}, {"institution.size": 10}])


def public_scores(n):
    mechanisms = [M.Institution(2, 0.5), M.Scores(-3, 1), M.Rounds()]
    model = Model("L7", n=n, e1=0.1, e2=0.1, mechanisms=mechanisms)
    return Case(model, 8, [{"institution.size": 3}, {"e2": 0.12}], ({"scores.low": -2},))


def judged_recipients(n):
    fickle = Norm(MOODY.assess, MOODY.act, recipient=[[[0.1, 0], [1, 0.4]], [[0, 0.7], [0.8, 1]]])
    model = Model(
        ["L6-IS", fickle, "L8"],
        n=n,
        counts=thirds(n),
        e1=0.05,
        e2=0.05,
        recipient_error=0.1,
        perception_error=0.1,
        graph=network(n, loops=True),
        mechanisms=[M.Neighbours(common=True), M.Empathy(0.5)],
    )
    swapped = Norm(fickle.assess, fickle.act, recipient=fickle.recipient[..., ::-1])
    return Case(model, 4, [{"recipient_error": 0.13}, {"norm": ["L6-IS", swapped, "L8"]}])


def own_recipient(n):
    norm = Norm(Norm.named("L2").assess, recipient=[[[1, 0], [1, 0]], [[0, 1], [1, 1]]])
    model = Model(norm, n=n, e1=0.1, e2=0.1, recipient_error=0.1, mechanisms=M.Solitary())
    return Case(model, 6, [{"recipient_error": 0.13}], ({"self_pairing": False},))


def recipients_by_old_opinions(n):
    model = own_recipient(n).model.replace(mechanisms=(), judge_recipient_by="old")
    return Case(model, 4, [{"recipient_error": 0.15}], ({"judge_recipient_by": "new"},))


def generations(n):
    mechanisms = [M.Generations(), M.Gossip(0.4)]
    model = Model(
        ["L6", "L2"], counts=[2, n - 2], e1=0.1, e2=0.05, observation=0.7, mechanisms=mechanisms
    )
    return Case(model, 4, [{"observation": 0.8}], ({"mechanisms": mechanisms[1:]},))


def public_recipients(n):
    model = Model("L8-IS", n=n, e1=0.1, e2=0.1, recipient_error=0.2, mechanisms=M.Institution(3))
    wrong = [{"recipient_error": 0.28}, {"institution.quorum": 0.7}, {"norm": "L8-R-GGGB"}]
    return Case(model, 4, wrong)


def two_tags(n):
    return (np.arange(n) % 3 == 1).astype(int)


def parochial_punishers(n):
    when = [[[0.9, 0.6], [0.2, 0]], [[0, 1], [1, 0.5]]]
    mechanisms = [M.Parochial(["SH", MOODY]), M.Punishment(when, [[0.3, 1], [0.6, 0]], 1, 2)]
    options = {"tags": two_tags(n), "perception_error": 0.1, "mechanisms": mechanisms}
    model = Model(["L1", "SJ"], counts=[n - n // 2, n // 2], e1=0.1, e2=0.05, **options)
    wrong = [
        {"punishment.when": np.swapaxes(when, 1, 2)},
        {"punishment.verdicts": [[0.3, 0.6], [1, 0]]},
        {"parochial.outsiders": ["SJ", MOODY]},
    ]
    return Case(model, 4, wrong, ({"one_sided_error": True},))


def parochial_punishers_apart(n):
    model, *_ = parochial_punishers(n)
    model = model.replace(mechanisms=[*model.mechanisms, M.Independent()])
    wrong = [{"punishment.verdicts": [[0.3, 0.6], [1, 0]]}, {"parochial.outsiders": ["SJ", MOODY]}]
    return Case(model, 3, wrong)


def private_stereotypes(n):
    mechanisms = [M.Stereotypes([0.8, 0.4]), M.Gossip(0.3)]
    options = {"tags": two_tags(n), "observation": 0.8, "graph": network(n)}
    model = Model(
        ["L1", "SJ"], counts=[n - 3, 3], e1=0.15, e2=0.1, mechanisms=mechanisms, **options
    )
    return Case(model, 6, [{"stereotypes.chance": [0.8, 0.45]}, {"observation": 0.9}])


def public_stereotypes(n):
    mechanisms = [M.Rounds(), M.Institution(3), M.Generations(), M.Stereotypes(0.7)]
    model = Model("L8", n=n, tags=two_tags(n), e1=0.2, e2=0.1, mechanisms=mechanisms)
    return Case(model, 5, [{"stereotypes.chance": 0.72}, {"institution.size": 1}])


CASES = [
    (scores_among_neighbours, 33),
    (parochial_punishers, 33),
    pytest.param(parochial_punishers_apart, 4, marks=pytest.mark.release),
    (private_stereotypes, 9),
    (public_stereotypes, 4),
    (solitary_gossip, 31),
    (solitary_gossip, 33),
    pytest.param(independent_on_a_network, 31, marks=pytest.mark.release),
    pytest.param(independent_acts, 33, marks=pytest.mark.release),
    (public_scores, 32),
    pytest.param(independent_judges, 35, marks=pytest.mark.release),
    pytest.param(judged_recipients, 31, marks=pytest.mark.release),
    (public_recipients, 33),
    # What matters only to order `1 / n` shows in a very small population.
    (solitary_gossip, 4),
    (independent_in_rounds, 3),
    (own_recipient, 3),
    (recipients_by_old_opinions, 4),
    (generations, 4),
]


@pytest.mark.parametrize(("make", "n"), CASES)
@pytest.mark.slow
def test_the_law_is_that_of_the_plain_loop(make, n):
    model, time, wrong, rebuilt = make(n)
    start, replicates = uneven_start(n), 1000 if n > 4 else 15_000
    expected = PlainLoop(model, start, replicates).run(time)
    found = measured(model, start, time, 2 * replicates)
    assert distance(found, expected) < 1
    for changes in wrong:
        other = measured(model.replace(**changes), start, time, 2 * replicates)
        assert distance(other, expected) > 1, changes
    for changes in rebuilt:
        other = PlainLoop(model.replace(**changes), start, replicates // 2).run(time)
        assert distance(found, other) > 1, changes
