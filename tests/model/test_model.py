import math

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from jaxrep import AccuracyWarning, Model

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
    ],
)
def test_refusals_name_the_argument(changes, message):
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
