"""Tell an adjacency matrix, with or without labels, from an edge list."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._model.graph import Graph, SparseMatrix, align, entries, from_places
from .cells import is_index, is_number
from .graph_table import GraphOptions, GraphTable, labels_of, named_ends, weight_of
from .image import without_self_ties
from .refusals import MAX_ENTRIES, check_count, graph_flag

# An edge list has up to four columns of numbers: two nodes, a weight, and a time or an index.
WIDEST_LIST = 4


def from_matrix(
    matrix: np.ndarray | SparseMatrix, labels: Sequence[Hashable] | None, options: GraphOptions
) -> Graph:
    height, width = matrix.shape
    if height != width or options.layout == "edges":
        raise ValueError(
            f"a sparse matrix must be a square adjacency matrix, got {height} by {width} "
            f"with layout={options.layout!r}"
        )
    if isinstance(matrix, np.ndarray):
        check_count(int(np.count_nonzero(matrix)), MAX_ENTRIES, "entries that are not zero")
    places, values = entries(matrix)
    if not np.isfinite(values).all():
        row, column = places[np.isfinite(values).argmin()] + 1
        raise ValueError(f"the matrix has no finite number in its row {row}, column {column}")
    return from_places(places, labels or range(height), options.directed is not False, values)


def is_matrix(square: np.ndarray, options: GraphOptions) -> bool:
    """Whether a square of numbers is a matrix, and not as many edges as it has columns."""
    if options.layout is not None:
        return options.layout == "matrix"
    size = len(square)
    if size == 2:
        if not _is_plain(square) or options.n not in (None, 2):
            return False
        # If the two meet both ways, the rows give the same network when read as edges.
        if square[0, 1] == square[1, 0] == 1 or options.n == 2:
            return True
    elif size > 3 and _is_bordered(square) and options.header is None:
        raise ValueError(
            f"the first row and column may be labels or weights; {graph_flag('header')} "
            "with true or false"
        )
    elif size > WIDEST_LIST or (_is_plain(square) and (square[:, 0] != np.arange(size)).any()):
        return True
    raise ValueError(
        f"{size} rows of {size} numbers may be a list of edges or an adjacency matrix; "
        f"{graph_flag('layout')} with edges or matrix"
    )


def matrix_in(table: GraphTable, options: GraphOptions) -> Graph | None:
    """The network, if the table ends in a square of numbers under at most labels and titles."""
    rows, forced = without_self_ties(table.rows), options.layout == "matrix"
    width = len(rows[-1])
    # With no column of labels the matrix is as tall as a row is wide, and with one it is shorter.
    for side in () if options.layout == "edges" else (0, 1):
        size = width - side
        body, above = rows[-size:] if size else [], rows[: len(rows) - size]
        if size < 2 or len(body) < size or any(len(row) != width for row in body):
            continue
        has_top = bool(above) and options.header is not False and size <= len(above[-1]) <= width
        # A number in the corner makes that row data, unless the user says otherwise.
        corner = above[-1][0] if has_top and len(above[-1]) > size else ""
        if is_number(corner) and not (options.header and len(above) == 1):
            continue
        if above and not has_top and not forced and named_ends(above[-1]):
            continue
        top = above.pop()[-size:] if has_top else None
        left = [row[0] for row in body] if side else None
        square = _numbers([row[side:] for row in body])
        if square is None or (options.header and not top) or not _are_titles(above):
            continue
        if any(x is not None and ("" in x or len(set(x)) < size) for x in (top, left)):
            continue
        if forced or _is_labelled_matrix(square, top, left, width, options):
            labels, order = align(_labels(left, options), _labels(top, options), size)
            return from_matrix(square[:, order], labels, options)
    if forced:
        raise ValueError(
            "an adjacency matrix must be a square of numbers, with at most one row and one "
            f"column of labels; to leave out titles, {graph_flag('skip')}"
        )
    return None


def _labels(cells: list[str] | None, options: GraphOptions) -> list[int | str] | None:
    return None if cells is None else list(labels_of(cells, options.text_labels).values())


def _is_labelled_matrix(
    square: np.ndarray,
    top: list[str] | None,
    left: list[str] | None,
    width: int,
    options: GraphOptions,
) -> bool:
    if top and left and set(top) == set(left):
        return True
    # In a series such as node0, node1, node2, no two names stand for the ends of an edge.
    if top and named_ends(top) and width <= WIDEST_LIST and not all(x[-1].isdigit() for x in top):
        return False
    if not top and not left:
        return is_matrix(square, options)
    is_worded = bool(top) and not any(map(is_number, top or []))
    if len(square) == 2:
        return is_worded and not left and not named_ends(top or []) and is_matrix(square, options)
    if is_worded:
        return _is_plain(square) or is_matrix(square, options)
    # Labels that are numbers could be a line of the data, unless the rest looks different.
    labels = top or left or []
    is_label = is_index(labels) or not any(map(is_number, labels))
    return _is_plain(square) or (is_label and width > WIDEST_LIST)


def _is_plain(square: np.ndarray) -> bool:
    """Whether it has only 0 and 1 or an empty diagonal, as a list of edges hardly can."""
    return bool(not square.diagonal().any() or ((square == 0) | (square == 1)).all())


def _is_bordered(square: np.ndarray) -> bool:
    """Whether the first row and column could be numbers that label the rest."""
    top, left = square[0, 1:], square[1:, 0]
    if (top != left).any() or len(np.unique(top)) < len(top):
        return False
    return bool((np.diff(top) == 1).all() or np.isin(square[1:, 1:], (0, 1)).all())


def _are_titles(rows: list[list[str]]) -> bool:
    return len(rows) < 20 and all(2 * sum(map(is_number, row)) < len(row) for row in rows)


def _numbers(rows: list[list[str]]) -> np.ndarray | None:
    values = {cell: weight_of(cell) for cell in set().union(*rows)}
    if np.isnan(list(values.values())).any():
        return None
    return np.array([np.fromiter(map(values.__getitem__, row), float, len(row)) for row in rows])
