"""Networks, reduced to the ordered pairs that may meet."""

import numbers
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .._base.checks import as_array, warn
from .._base.types import PathLike, SupportsArray
from .._device.programs import is_traced
from .matrices import as_frame, cells_of_frame, merely_count, places_in

if TYPE_CHECKING:
    import networkx

_Cell = TypeVar("_Cell")
Labels: TypeAlias = tuple[int, ...] | tuple[str, ...]
UNWEIGHTED = "the graph's edge weights are ignored: every edge is drawn equally often"
# What an edge's weight is called: by one of the words in a name, or by the whole name.
_WEIGHT_WORDS = re.compile(
    "weights?|counts?|freq|frequency|frequencies|occurrences|mass|density|prob|probability"
)
_WEIGHT_NAMES = re.compile("value|strength|w|wt|share|fraction|proportion|percent|percentage")
# Beside one of these, a word names a statistic of weights, which may be 0 for an edge.
_STATISTICS = re.compile("log|mean|average|cum|cumulative|cdf|std|stdev|stderr|sd|sem?|err|error")


class Graph(eqx.Module):
    """A network whose nodes are the individuals `0` to `len(graph) - 1`.

    Attributes:
        pairs: Rows of (donor, recipient). An undirected edge appears once in each direction.
        labels: What the user calls each individual: all integers or all text. It is None if the
            labels are just `0` to `n - 1`.
        size: The number of nodes, which `pairs` does not show if the last node has no edge.
    """

    pairs: Int[Array, "pairs 2"]
    labels: Labels | None = eqx.field(static=True, default=None)
    size: int | None = eqx.field(static=True, default=None)

    def __len__(self) -> int:
        if self.labels is not None:
            return len(self.labels)
        return int(np.max(self.pairs)) + 1 if self.size is None else self.size


@runtime_checkable
class NetworkxGraph(Protocol):
    """A networkx graph, recognised without importing networkx."""

    def is_directed(self) -> bool: ...
    def is_multigraph(self) -> bool: ...


@runtime_checkable
class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def tocoo(self) -> object: ...


#: A network: also an adjacency matrix, as an array or a pandas frame, or a list of edges.
GraphLike: TypeAlias = Graph | NetworkxGraph | SparseMatrix | SupportsArray | Iterable[object]


def as_graph(graph: GraphLike | PathLike, n: int) -> Graph:
    """Read a networkx graph, a dense or sparse adjacency matrix, or a list of edges."""
    if isinstance(graph, Graph):
        return _resized(graph, n)
    if isinstance(graph, str | bytes | os.PathLike):
        raise ValueError("graph takes a network, not a path: pass jaxrep.read_graph(path)")
    if isinstance(graph, NetworkxGraph):
        return _from_networkx(graph, n)
    if isinstance(graph, SparseMatrix):
        return _from_unweighted(graph, n, None)
    return _from_array(graph, n)


def from_places(
    edges: np.ndarray, labels: Sequence[Hashable], directed: bool, weights: np.ndarray | None = None
) -> Graph:
    """Every network ends here. `edges` holds places in `labels`, and an unknown weight is NaN."""
    n = len(labels)
    weights = np.ones(len(edges)) if weights is None else weights
    if not np.isfinite(weights).all():
        a, b = (labels[end] for end in edges[np.isfinite(weights).argmin()].tolist())
        raise ValueError(
            f"graph: the weight of {a} to {b} is missing or is no finite number; give it a "
            "positive one if that is an edge, and 0 if not"
        )
    if (weights < 0).any():
        a, b = (labels[end] for end in edges[(weights < 0).argmax()].tolist())
        warn(f"the graph's edges of negative weight, such as {a} to {b}, are left out")
    kept = weights > 0
    if not kept.any():
        raise ValueError("graph has no edges" + (" of positive weight" if len(edges) else ""))
    edges, weights = edges[kept].astype(np.int64), weights[kept]
    # One number for each pair sorts as the rows would, and much faster.
    codes, repeats = np.unique(edges[:, 0] * n + edges[:, 1], return_counts=True)
    if weights.min() < weights.max():
        warn(UNWEIGHTED)
    elif repeats.min() < repeats.max():
        warn("the graph's repeated edges add no weight: every edge is drawn equally often")
    if not directed:
        codes = np.union1d(codes, codes % n * n + codes // n)
    pairs = np.stack(np.divmod(codes, n), axis=1)
    graph = Graph(as_array("graph", pairs, np.int32), _as_labels(labels), n)
    _warn_of_idle_nodes(graph)
    return graph


def from_nodes(
    nodes: Sequence[Hashable],
    edges: Iterable[tuple[Hashable, Hashable]],
    directed: bool,
    weights: np.ndarray | None = None,
) -> Graph:
    """Nodes `0` to `n - 1` keep their numbers, and any others are numbered in the order given."""
    if set(nodes) == set(range(len(nodes))):
        nodes = range(len(nodes))
    place = {node: place for place, node in enumerate(nodes)}
    places = np.array([(place[a], place[b]) for a, b in edges], int)
    return from_places(places, nodes, directed, weights)


def from_edges(
    edges: np.ndarray, n: int | None, directed: bool = False, weights: np.ndarray | None = None
) -> Graph:
    """Rows of two labels. Without `n`, the nodes are those that the edges name."""
    ends = edges.ravel().tolist()
    nodes = list(dict.fromkeys(ends))
    if all(isinstance(node, numbers.Real) and node % 1 == 0 for node in nodes):
        nodes = _numbered(sorted(map(int, nodes)), n)
    elif not all(isinstance(node, str | int) for node in nodes):
        raise ValueError("graph: the nodes of an edge list must be integers or text")
    elif n not in (None, len(nodes)):
        raise ValueError(f"graph names {len(nodes)} nodes, but n is {n}")
    return from_nodes(nodes, zip(ends[::2], ends[1::2], strict=True), directed, weights)


def named_weights(
    columns: Mapping[str, Sequence[_Cell]], as_number: Callable[[_Cell], float]
) -> np.ndarray | None:
    """Each edge's weight, if a column or attribute is named as one. A sign can cancel an edge."""
    found = {}
    for name in sorted(columns, key=lambda name: ("weight" not in name.casefold(), len(name))):
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())
        if any(map(_STATISTICS.fullmatch, words)):
            continue
        if words[-1:] == ["sign"]:
            found.setdefault("sign", columns[name])
        elif any(map(_WEIGHT_WORDS.fullmatch, words)) or _WEIGHT_NAMES.fullmatch(" ".join(words)):
            found.setdefault("weight", columns[name])
    if not found:
        return None
    values = {kind: np.array([as_number(cell) for cell in found[kind]]) for kind in found}
    signs = values.get("sign", 1.0)
    return np.where(signs > 0, values.get("weight", signs), signs)


def entries(matrix: np.ndarray | SparseMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The (row, column) and the value of each entry that is not zero."""
    if isinstance(matrix, np.ndarray):
        return np.argwhere(matrix != 0), matrix[matrix != 0]
    from scipy import sparse

    # Passing through CSR sums any entries that are stored twice.
    stored = sparse.coo_array(sparse.csr_array(matrix))
    kept = stored.data != 0
    return np.stack([stored.row, stored.col], axis=1)[kept], stored.data[kept]


def align(
    rows: Sequence[Hashable] | None, columns: Sequence[Hashable] | None, size: int
) -> tuple[Sequence[Hashable], list[int]]:
    """The labels of a matrix's nodes, and the order of its columns that matches its rows."""
    in_order = list(range(size))
    if any(side is not None and len(set(side)) < size for side in (rows, columns)):
        raise ValueError("graph: the labels of an adjacency matrix must not repeat")
    if rows is None or columns is None:
        return rows or columns or in_order, in_order
    if order := places_in(columns, rows):
        return rows, order
    if set(map(str, rows)).isdisjoint(map(str, columns)):
        if merely_count(columns):
            return rows, in_order
        if merely_count(rows):
            return columns, in_order
    raise ValueError("graph: the rows and columns of an adjacency matrix must name the same nodes")


def _numbered(named: list[int], n: int | None) -> Sequence[int]:
    """All the nodes, of which those that have an edge are `named`, in rising order."""
    if n is None or n == len(named):
        return named
    if named[0] >= 0 and named[-1] < n:
        if named[0] > 0:
            raise ValueError(
                f"graph: no edge names node 0 or node {n}, so the nodes may count from 0 or from "
                "1; give a matrix or a networkx graph, or in a file, list the missing one with an "
                "edge of weight 0"
            )
        return range(n)
    if named[0] >= 1 and named[-1] == n:
        return range(1, n + 1)
    raise ValueError(
        f"graph names {len(named)} nodes, from {named[0]} to {named[-1]}, but n is {n}: an edge "
        f"list must name n nodes, or number them from 0 to {n - 1} or from 1 to {n}"
    )


def _as_labels(nodes: Sequence[Hashable]) -> Labels | None:
    whole = tuple(int(node) for node in nodes if isinstance(node, numbers.Integral))
    if len(whole) == len(nodes):
        return None if whole == tuple(range(len(nodes))) else whole
    text = tuple(map(str, nodes))
    # Only repr tells the node 1 from the node "1".
    return text if len(set(text)) == len(text) else tuple(map(repr, nodes))


def _warn_of_idle_nodes(graph: Graph) -> None:
    n = len(graph)
    if idle := n - len(np.unique(np.asarray(graph.pairs)[:, 0])):
        warn(f"{idle} of the graph's {n} nodes never donate, so they keep their first reputation")


def _resized(graph: Graph, n: int) -> Graph:
    """Nodes without labels are just numbers, so a larger `n` adds nodes that have no edge."""
    if graph.labels is not None and len(graph) != n:
        raise ValueError(f"graph has {len(graph)} nodes, but n is {n}")
    resized = Graph(graph.pairs, graph.labels, n)
    if graph.size is not None and graph.size < n and not is_traced(graph):
        _warn_of_idle_nodes(resized)
    return resized


def _from_networkx(given: NetworkxGraph, n: int) -> Graph:
    graph = cast("networkx.Graph", given)
    if len(graph) != n:
        raise ValueError(f"graph has {len(graph)} nodes, but n is {n}")
    if graph.is_multigraph():
        simple = "DiGraph" if graph.is_directed() else "Graph"
        raise ValueError(f"graph is a multigraph: convert it with networkx.{simple}(graph)")
    edges = [data for *_, data in graph.edges(data=True)]
    keys = dict.fromkeys(key for edge in edges for key in edge)
    weights = named_weights({str(k): [edge.get(k, 1) for edge in edges] for k in keys}, _as_weight)
    return from_nodes(list(graph), graph.edges(), graph.is_directed(), weights)


def _as_weight(value: object) -> float:
    try:
        return float(cast(float, value))
    except (TypeError, ValueError):
        return np.nan


def _from_unweighted(
    matrix: np.ndarray | SparseMatrix, n: int, labels: Sequence[Hashable] | None
) -> Graph:
    if matrix.shape != (n, n):
        raise ValueError(f"graph must have shape ({n}, {n}), got {matrix.shape}")
    places, values = entries(matrix)
    if not (values == 1).all():
        raise ValueError("graph: an adjacency matrix must hold only 0 and 1, not weights")
    return from_places(places, labels or range(n), directed=True)


def _from_array(graph: SupportsArray | Iterable[object], n: int) -> Graph:
    if is_traced(graph):
        raise ValueError("graph cannot be traced: build the Model outside jit and pass it in")
    if isinstance(graph, set | frozenset):
        # Text is numbered as it comes, and a set's order differs from one process to the next.
        graph = sorted(graph, key=str)
    rows = graph if isinstance(graph, SupportsArray) else list(graph)
    array = np.asarray(rows)
    if array.size == 0:
        raise ValueError("graph has no edges")
    if array.dtype.kind == "U":
        array = np.asarray(rows, object)  # or NumPy would make a NaN into the label "nan"
    # At n = 2 a matrix and a list of two edges have one shape; tuples and labels mean edges.
    is_pair_of_edges = n == 2 and (
        (isinstance(rows, list) and isinstance(rows[0], tuple)) or isinstance(array.flat[0], str)
    )
    if array.shape == (n, n) and not is_pair_of_edges:
        if (frame := as_frame(graph)) is None:
            return _from_unweighted(array, n, None)
        sides = [list(frame.index), list(frame.columns)]
        # A side that counts from 0 is pandas's default, unless the other side is a shuffle of it.
        shuffled = set(map(str, sides[0])) == set(map(str, sides[1]))
        index, columns = (None if s == list(range(n)) and not shuffled else s for s in sides)
        labels, order = align(index, columns, n)
        return _from_unweighted(cells_of_frame(frame)[:, order], n, labels)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"graph must be a networkx graph, a ({n}, {n}) adjacency matrix or a list of "
            f"(node, node) edges, got shape {array.shape}"
        )
    return from_edges(array, n)
