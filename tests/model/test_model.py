import math

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from jaxrep import AccuracyWarning, Model
from jaxrep import mechanisms as M

BASE = Model("SS", n=4, e1=0.1, e2=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 1}, "n must be an integer of at least 2"),
        ({"n": 2.5}, "n must be an integer"),
        ({"e1": -0.1}, r"e1 must be in \[0, 0.5\]"),
        ({"e2": 0.6}, r"e2 must be in \[0, 0.5\]"),
        ({"e2": math.nan}, "e2 must be in"),
        ({"e2": [0.1, 0.2]}, "vmap"),
        ({"observation": 1.1}, "observation must be in"),
        ({"perception_error": 0.7}, "perception_error must be in"),
        ({"self_pairing": "no"}, "True or False"),
        ({"norm": ["SS", "SJ"]}, "needs counts"),
        ({"norm": ["SS", "SJ"], "counts": [1, 2]}, "sum to n = 4"),
        ({"norm": ["SS", "SJ"], "counts": [4]}, "one entry for each"),
        ({"norm": ["SS", "SJ"], "counts": [5, -1]}, "counts must be in"),
        ({"norm": ["SS", "SJ"], "counts": [1.5, 2.5]}, "whole"),
        ({"n": math.inf, "graph": [(0, 1)]}, "finite"),
        ({"graph": []}, "no edges"),
        ({"graph": [(0, 4)]}, "from 0 to 3"),
        ({"graph": nx.path_graph(5)}, "5 nodes"),
        ({"graph": np.full((4, 4), 2)}, "not weights"),
        ({"graph": np.ones((4, 4)), "self_pairing": False}, "self-loop"),
        ({"e3": 0.1}, "has no 'e3'"),
        ({"gossip.rate": 1}, "has no 'gossip.rate'"),
        ({"mechanisms": M.Gossip(1), "gossip.speed": 1}, "it has .*gossip.rate"),
        ({"mechanisms": M.Gossip(1), "gossip.rate": -1}, "gossip.rate must be in"),
        ({"recipient_error": 0.6}, "recipient_error must be in"),
        ({"observation": [0.5, 0.5]}, "observation must be one number"),
        (
            {"norm": ["SS", "SJ"], "counts": [2, 2], "observation": [1, 1, 1]},
            "each of the 2 groups",
        ),
        ({"norm": ["SS", "SJ"], "shares": [0.5, 0.5]}, "leave out n, or use counts"),
        ({"norm": ["SS", "SJ"], "shares": [0.5, 0.6], "n": math.inf}, "sum to 1"),
    ],
)
def test_refusals_name_the_argument(changes, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        BASE.replace(**changes)


def test_every_form_of_a_graph_gives_the_same_pairs():
    edges = [(2, 3), (0, 1), (1, 2)]
    matrix = nx.to_numpy_array(nx.path_graph(4))
    expected = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]]
    named = nx.path_graph("abcd")
    for graph in (edges, nx.Graph(edges), named, matrix, sparse.csr_array(matrix)):
        assert BASE.replace(graph=graph).graph.pairs.tolist() == expected


def test_directed_edges_keep_their_direction_and_idle_nodes_warn():
    with pytest.warns(AccuracyWarning, match="1 of the graph's 4 nodes never donate"):
        model = BASE.replace(graph=nx.path_graph(4, nx.DiGraph))
    assert model.graph.pairs.tolist() == [[0, 1], [1, 2], [2, 3]]


def test_replace_reaches_a_mechanisms_parameters():
    model = BASE.replace(mechanisms=[M.Gossip(1), M.Independent(3, 2)], observation=0.5)
    changed = model.replace(e1=0.25, **{"independent.acts": 4, "observation.chance": 0.75})
    assert (changed.e1, changed.observation) == (0.25, 0.75)
    assert repr(changed.mechanisms) == "(Gossip(rate=1), Independent(acts=4, needed=2))"
    assert model.mechanisms[1].acts == 3


def test_a_keyword_replaces_the_mechanism_that_it_stands_for():
    model = BASE.replace(mechanisms=[M.Observation(0.5), M.Rounds()]).replace(observation=0.25)
    assert (model.observation, repr(model.mechanisms)) == (0.25, "(Rounds(),)")


@pytest.mark.parametrize(
    "text",
    [
        "Model('SS', n=4, e1=0.1, e2=0.02)",
        "Model('L6-IS', n=4, e1=0, e2=0.1, recipient_error=0.05, self_pairing=False)",
        "Model(['SS', 'L1'], n=4, counts=[1, 3], e1=0, e2=0.1, observation=[0.5, 1])",
        "Model('SJ', n=9, e1=0, e2=0.1, mechanisms=[Rounds(), Gossip(rate=1.5), "
        "Scores(low=-2, high=3)])",
        "Model(['SJ', 'SC'], n=4, counts=[2, 2], e1=0, e2=0, "
        "mechanisms=[Independent(acts=(1, 3), needed=[1, 2])])",
    ],
)
def test_a_model_prints_as_the_call_that_makes_it(text):
    assert repr(eval(text, {"Model": Model, **vars(M)})) == text


def test_a_traced_or_batched_model_prints():
    def make(rate):
        model = BASE.replace(mechanisms=M.Gossip(rate))
        assert "Gossip(rate=f32[])" in repr(model)
        return model

    assert "Gossip(rate=[1, 2])" in repr(jax.vmap(make)(np.float32([1, 2])))


def test_n_may_be_left_to_the_counts_or_the_shares():
    rates = {"e1": 0.1, "e2": 0.1}
    assert Model(["SS", "ALLD"], counts=[7, 3], **rates).n == 10
    assert Model(["SS", "ALLD"], shares=[0.7, 0.3], **rates).n == float("inf")
    with pytest.raises(ValueError, match="needs n"):
        Model("SS", **rates)
    with pytest.raises(ValueError, match="needs n"):
        jax.eval_shape(lambda x: Model(["SS", "ALLD"], counts=x, **rates), np.array([7, 3]))


def test_the_recipient_is_judged_by_the_new_or_the_old_opinion():
    model = Model("SJ-IS", n=5, e1=0, e2=0, judge_recipient_by="old")
    assert repr(model).endswith("judge_recipient_by='old')")
    assert "judge_recipient_by" not in repr(model.replace(judge_recipient_by="new"))
    with pytest.raises(ValueError, match="judge_recipient_by must be 'new' or 'old', got 'both'"):
        model.replace(judge_recipient_by="both")
