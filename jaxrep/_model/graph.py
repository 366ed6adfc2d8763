"""Networks, reduced to the ordered pairs that may meet."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .checks import as_array, is_traced, warn


class Graph(eqx.Module):
    """Rows of (donor, recipient). An undirected edge appears once in each direction."""

    pairs: Int[Array, "pairs 2"]


def as_graph(graph: Any, n: int) -> Graph:
    """Read a networkx graph, a dense or sparse adjacency matrix, or a list of edges."""
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "is_directed"):
        pairs = _from_networkx(graph, n)
    elif hasattr(graph, "tocoo"):
        matrix = graph.tocsr().tocoo()
        if matrix.shape != (n, n):
            raise ValueError(f"graph must have shape ({n}, {n}), got {matrix.shape}")
        pairs = _from_entries(np.stack([matrix.row, matrix.col], axis=1), matrix.data)
    else:
        pairs = _from_array(graph, n)
    if len(pairs) == 0:
        raise ValueError("graph has no edges")
    pairs = np.unique(pairs, axis=0)
    idle = n - len(np.unique(pairs[:, 0]))
    if idle:
        warn(f"{idle} of the graph's {n} nodes never donate, so they keep their first reputation")
    return Graph(as_array("graph", pairs, np.int32))


def _both_ways(edges: np.ndarray) -> np.ndarray:
    return np.concatenate([edges, edges[:, ::-1]])


def _from_networkx(graph: Any, n: int) -> np.ndarray:
    nodes = list(graph.nodes)
    if len(nodes) != n:
        raise ValueError(f"graph has {len(nodes)} nodes, but n is {n}")
    if graph.is_multigraph():
        raise ValueError("graph has parallel edges: convert it with networkx.Graph(graph)")
    if len({weight for *_, weight in graph.edges(data="weight", default=1)}) > 1:
        warn("the graph's edge weights are ignored: every edge is drawn equally often")
    numbered = set(nodes) == set(range(n))
    index = {node: node if numbered else place for place, node in enumerate(nodes)}
    edges = np.array([(index[a], index[b]) for a, b in graph.edges], int).reshape(-1, 2)
    return edges if graph.is_directed() else _both_ways(edges)


def _from_entries(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not np.isin(values, (0, 1)).all():
        raise ValueError("graph: an adjacency matrix must hold only 0 and 1, not weights")
    return places[values != 0]


def _from_array(graph: Any, n: int) -> np.ndarray:
    if is_traced(graph):
        raise ValueError("graph cannot be traced: build the Model outside jit and pass it in")
    rows = graph if hasattr(graph, "shape") else list(graph)
    array = np.asarray(rows)
    if array.size == 0:
        return np.zeros((0, 2), int)
    # At n = 2 a matrix and a list of two edges have one shape; tuples mean edges.
    is_pair_of_edges = n == 2 and isinstance(rows, list) and isinstance(rows[0], tuple)
    if array.shape == (n, n) and not is_pair_of_edges:
        return _from_entries(np.argwhere(array != 0), array[array != 0])
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"graph must be a networkx graph, a ({n}, {n}) adjacency matrix or a list of "
            f"(node, node) edges, got shape {array.shape}"
        )
    if not np.isin(array, np.arange(n)).all():
        raise ValueError(f"graph: the nodes of an edge list must be integers from 0 to {n - 1}")
    return _both_ways(array.astype(int))
