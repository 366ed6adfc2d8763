from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from jaxrep import AccuracyWarning, Model
from jaxrep._model.graph import Graph

pytestmark = pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")
PATH = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]]
MATRIX = nx.to_numpy_array(nx.path_graph(4), dtype=int)
FRAME = pd.DataFrame(MATRIX, list("dcba"), list("dcba"))


def model(graph, n=4):
    return Model("SS", n=n, e1=0.1, e2=0.1, graph=graph)


@pytest.mark.parametrize(
    ("graph", "labels"),
    [
        ([(2, 3), (0, 1), (1, 2)], None),
        ([(3, 4), (1, 2), (2, 3)], (1, 2, 3, 4)),
        (np.array([(30, 4000), (10, 20), (20, 30)], float), (10, 20, 30, 4000)),
        ([("d", "c"), ("c", "b"), ("b", "a")], tuple("dcba")),
        ({("c", "d"), ("a", "b"), ("b", "c")}, tuple("abcd")),
        (pd.DataFrame({"source": list("dcb"), "target": list("cba")}), tuple("dcba")),
        (nx.path_graph("dcba").edges, tuple("dcba")),
        (nx.path_graph("dcba"), tuple("dcba")),
        (nx.path_graph(np.array([4, 2, 3, 1])), (4, 2, 3, 1)),
        (nx.Graph([(2, 3), (0, 1), (1, 2)]), None),
        (nx.path_graph([1, "1", 2, 3]), ("1", "'1'", "2", "3")),
        (nx.grid_2d_graph(1, 4), ("(0, 0)", "(0, 1)", "(0, 2)", "(0, 3)")),
        (sparse.coo_matrix(MATRIX), None),
        (jnp.asarray(MATRIX), None),
        (pd.DataFrame(MATRIX), None),
        (FRAME, tuple("dcba")),
        (FRAME[list("acbd")], tuple("dcba")),
        (FRAME[list("acbd")].astype("boolean"), tuple("dcba")),
        (FRAME.reset_index(drop=True), tuple("dcba")),
        (pd.DataFrame(MATRIX, columns=[1, 2, 3, 4]), (1, 2, 3, 4)),
        (pd.DataFrame(MATRIX)[[1, 0, 3, 2]], None),
        (Graph(jnp.array(PATH)), None),
    ],
)
def test_labels_are_kept(graph, labels):
    found = model(graph).graph
    assert (found.pairs.tolist(), found.labels, len(found)) == (PATH, labels, 4)
    assert all(type(label) in (int, str) for label in found.labels or ())


@pytest.mark.parametrize(
    ("edges", "labels", "pair"),
    [([(0, 1), (1, 3)], None, [3, 1]), ([(1, 2), (2, 4)], (1, 2, 3, 4), [3, 1])],
)
def test_n_adds_the_nodes_that_have_no_edge(edges, labels, pair):
    with pytest.warns(AccuracyWarning, match="1 of the graph's 4 nodes never donate"):
        graph = model(edges).graph
    assert graph.labels == labels and graph.pairs.tolist()[-1] == pair


def test_a_list_that_names_neither_end_is_refused():
    with pytest.raises(ValueError, match="may count from 0 or from 1"):
        model([(1, 2), (2, 3)])


def test_only_a_graph_without_labels_can_grow():
    with pytest.warns(AccuracyWarning, match="2 of the graph's 6 nodes"):
        assert len(model(MATRIX).replace(n=6).graph) == 6
    with pytest.raises(ValueError, match="4 nodes, but n is 6"):
        model(FRAME).replace(n=6)


def test_labels_pass_through_jit():
    changed = jax.jit(lambda given: given.replace(e1=0.2))(model(FRAME))
    assert changed.graph.labels == tuple("dcba")


def test_a_weight_of_zero_or_less_is_no_edge():
    network = nx.path_graph(4)
    network.add_edge(0, 2, weight=0)
    assert model(network).graph.pairs.tolist() == PATH
    network.add_edge(0, 3, weight=-1)
    with pytest.warns(AccuracyWarning, match="negative weight, such as 0 to 3"):
        assert model(network).graph.pairs.tolist() == PATH
    nx.set_edge_attributes(network, 0, "weight")
    with pytest.raises(ValueError, match="no edges of positive weight"):
        model(network)


@pytest.mark.parametrize("weight", [None, np.nan, "strong", [1, 2]])
def test_a_weight_that_is_no_number_is_refused(weight):
    network = nx.path_graph(4)
    nx.set_edge_attributes(network, dict.fromkeys(network.edges, weight), "weight")
    with pytest.raises(ValueError, match="no finite number"):
        model(network)


@pytest.mark.parametrize(
    "data", [{"sign": -1}, {"sign": -1, "weight": 2}, {"value": -1}, {"Weight": -1}]
)
def test_attributes_are_read_as_a_file_s_columns_are(data):
    network = nx.path_graph(4)
    network.add_edge(0, 3, **data)
    with pytest.warns(AccuracyWarning, match="negative weight, such as 0 to 3"):
        assert model(network).graph.pairs.tolist() == PATH


def test_repeated_edges_are_not_dropped_in_silence():
    with pytest.warns(AccuracyWarning, match="repeated edges"):
        assert model([(0, 1), (1, 2), (2, 3), (0, 1)]).graph.pairs.tolist() == PATH


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ("ring.txt", "read_graph"),
        (Path("ring.txt"), "read_graph"),
        (nx.path_graph(4, nx.MultiDiGraph), r"networkx\.DiGraph\(graph\)"),
        (nx.path_graph(4, nx.MultiGraph), r"networkx\.Graph\(graph\)"),
        ([("a", "b"), ("b", "c")], "names 3 nodes, but n is 4"),
        ([("a", "b"), ("c", np.nan)], "integers or text"),
        ([(0, 1), (2, 2.5)], "integers or text"),
        (FRAME.rename(columns={"a": "e"}), "same nodes"),
        (FRAME.rename(index={"a": "b"}), "must not repeat"),
    ],
)
def test_refusal(graph, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        model(graph)


@given(st.lists(st.integers(0, 30) | st.integers(0, 2**70), min_size=5, max_size=5, unique=True))
def test_pairs_name_the_edges_that_were_given(nodes):
    edges = [(nodes[a], nodes[b]) for a, b in nx.lollipop_graph(3, 2).edges]
    for given_graph in (edges, nx.Graph(edges)):
        graph = model(given_graph, 5).graph
        labels = graph.labels or range(5)
        found = {(labels[a], labels[b]) for a, b in graph.pairs.tolist()}
        assert found == {*edges, *((b, a) for a, b in edges)}
