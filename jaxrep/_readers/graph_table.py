"""A network that is written as a table: an adjacency matrix, or a list of edges."""

import re
import string
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base.checks import warn
from .._model import graph
from .cells import (
    Column,
    find,
    is_datum,
    is_index,
    is_missing,
    is_number,
    opinion,
    parse,
    role,
    usual_width,
)
from .image import without_self_ties
from .refusals import MAX_ENTRIES, check_count, flag, graph_flag, shown
from .source import Text
from .text import cells_of, lines_of, rows_of, take_comments

# The rows and the node labels of a network that is written as a table.

# networkx ends each edge with a dictionary of its attributes.
_ATTRIBUTES = re.compile(r"[\s,;|]\"?\{('.*)?\}\"?[\s,;|]*(#.*)?$")
_ATTRIBUTE = re.compile(r"'(\w+)': (?:np\.\w+\()?([^,)}]+)")
_ENDS = [
    re.compile(rf"(node|id)*({words})(node|id|name|label)*|(node|id|vertex)({suffixes})")
    for words, suffixes in (
        ("source|src|from|donor|sender|ego|origin|start|row|u|i", "1|a"),
        ("target|tgt|dst|dest|to|recipient|receiver|alter|destination|end|col|v|j", "2|b"),
    )
]


@dataclass(frozen=True)
class GraphOptions:
    """The checked options of `read_graph`."""

    n: int | None
    layout: str | None
    directed: bool | None
    header: bool | None
    columns: str | None
    text_labels: bool
    skip: int


@dataclass(frozen=True)
class GraphTable:
    lines: list[int]
    rows: list[list[str]]
    margin: int  # the empty columns that were cut from the left
    comments: str
    attributes: dict[int, dict[str, str]]  # networkx's dictionaries, by line
    delimiter: str


def table_of(text: Text, skip: int) -> GraphTable:
    lines, attributes = [line.replace("\xa0", " ") for line in lines_of(text, skip)], {}
    for place, line in enumerate(lines):
        if "{" in line and (found := _ATTRIBUTES.search(line)):
            attributes[place + 1] = dict(_ATTRIBUTE.findall(found[1] or ""))
            lines[place] = line[: found.start()]
    comments, delimiter = take_comments(lines, text.delimiter, _delimiter, network=True)
    numbers, rows = rows_of(lines, delimiter)
    margin = min(next(place for place, cell in enumerate(row) if cell) for row in rows[-50:])
    if margin:
        rows = [row[margin:] if not any(row[:margin]) else row for row in rows]
    return GraphTable(numbers, rows, margin, "\n".join(comments.values()), attributes, delimiter)


def _delimiter(lines: list[str]) -> str:
    """Labels may be any text, so the delimiter is the mark that divides most lines."""
    sample = [line[:2000] for line in lines[-40:]]
    divided = {d: sum(len(cells_of(line, d)) > 1 for line in sample) for d in "\t;|,"}
    best = max(divided, key=divided.__getitem__)
    spaced = [cells_of(line, " ") for line in sample if best in line]
    # In "a b 0,5" the comma is a decimal mark, and tabs may be mixed with spaces.
    if 2 * divided[best] <= len(sample) or all(
        len(row) > 2 and best not in row[0] + row[1] and is_number(row[2]) and best != "\t"
        for row in spaced
    ):
        return " "
    numeric = all(re.fullmatch(r"[\d\s.eE+-]+", line) for line in sample[len(sample) // 2 :])
    return " " if numeric and any(re.search(r"\d +\d|^\d+ ", x) for x in sample) else best


def named_ends(row: list[str]) -> list[int] | None:
    """The places of the two cells that are names such as source and target."""
    names = [re.sub(r"[\W_]", "", cell).casefold() for cell in row]
    found = [[place for place, x in enumerate(names) if end.fullmatch(x)] for end in _ENDS]
    return [found[0][0], found[1][0]] if list(map(len, found)) == [1, 1] else None


def whole(cell: str) -> int | None:
    """The node number in a cell, which may be written as 3, 3.0 or 3e+00."""
    if cell.isascii() and cell.isdigit():
        return int(cell)
    number = parse(cell, ".", False)
    return int(number) if number is not None and number >= 0 and number == int(number) else None


@lru_cache(maxsize=1024)
def weight_of(cell: str) -> float:
    """The number in a cell, or NaN."""
    digits = {"true": "1", "false": "0"}.get(cell.strip().casefold(), cell.strip())
    return next((float(x) for mark in ".," if (x := parse(digits, mark)) is not None), np.nan)


def by_key(edges: Sequence[dict[str, str]]) -> dict[str, list[str]]:
    """The attributes of edges, as columns. By custom, a weight that is not given is 1."""
    keys = dict.fromkeys(key for edge in edges for key in edge)
    return {key: [edge.get(key, "1") for edge in edges] for key in keys}


def weights_in(columns: dict[str, list[str]], count: int) -> np.ndarray:
    """The weight of each edge, from the column whose name says that it is one."""
    if (weights := graph.named_weights(columns, weight_of)) is not None:
        return weights
    # Another number may be a time or a distance, for which 0 does not mean that there is no edge.
    for name, cells in columns.items():
        if name not in ("source", "target", "directed", "key") and role(name) != "label":
            values = {x for x in map(weight_of, set(cells)) if np.isfinite(x)}
            if len(values) > 1 or min(values, default=1) <= 0:
                also = f", even if its {shown(name)} is 0 or less" if min(values) <= 0 else ""
                warn(graph.UNWEIGHTED + also)
                break
    return np.ones(count)


def labels_of(cells: Iterable[str], as_text: bool) -> dict[str, int | str]:
    """Each different cell's label: an integer if all of them are, and otherwise its text."""
    numbers = {cell: whole(cell) for cell in dict.fromkeys(cells)}
    if "" in numbers:
        raise ValueError("a node's label is missing")
    if not as_text:
        odd = [cell for cell, number in numbers.items() if number is None]
        # Beside plain integers, 4.000 is more likely four thousand than four.
        if not odd and any(map(str.isdigit, numbers)):
            odd = [cell for cell in numbers if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell)]
        if not odd:
            _check_spelled_once(numbers)
            return {cell: number for cell, number in numbers.items() if number is not None}
        if 2 * sum(map(is_number, numbers)) <= len(numbers):
            odd = [cell for cell in odd if is_missing(cell)]
        if odd:
            raise ValueError(
                f"{shown(odd[0])} may be a node's label, or a missing or mistyped one; "
                f"if it is a label, {graph_flag('text_labels')}"
            )
    return {cell: unicodedata.normalize("NFC", cell) for cell in numbers}


def _check_spelled_once(numbers: dict[str, int | None]) -> None:
    """007 and 7 may be two nodes. But 7.0 is just how a column of floats holds 7."""
    seen: dict[int | None, str] = {}
    for cell, number in numbers.items():
        spelling = re.sub(r"\.0*$", "", cell)
        if (other := seen.setdefault(number, spelling)) != spelling:
            raise one_node_or_two(other, cell)


def one_node_or_two(first: str, second: str) -> ValueError:
    return ValueError(
        f"{shown(first)} and {shown(second)} may be one node or two; spell them alike, "
        f"or to keep both, {graph_flag('text_labels')}"
    )


# Tell an adjacency matrix, with or without labels, from an edge list.

# An edge list has up to four columns of numbers: two nodes, a weight, and a time or an index.
WIDEST_LIST = 4


def from_matrix(
    matrix: np.ndarray | graph.SparseMatrix,
    labels: Sequence[Hashable] | None,
    options: GraphOptions,
) -> graph.Graph:
    height, width = matrix.shape
    if height != width or options.layout == "edges":
        raise ValueError(
            f"a sparse matrix must be a square adjacency matrix, got {height} by {width} "
            f"with layout={options.layout!r}"
        )
    if isinstance(matrix, np.ndarray):
        check_count(int(np.count_nonzero(matrix)), MAX_ENTRIES, "entries that are not zero")
    places, values = graph.entries(matrix)
    if not np.isfinite(values).all():
        row, column = places[np.isfinite(values).argmin()] + 1
        raise ValueError(f"the matrix has no finite number in its row {row}, column {column}")
    return graph.from_places(places, labels or range(height), options.directed is not False, values)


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


def matrix_in(table: GraphTable, options: GraphOptions) -> graph.Graph | None:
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
            labels, order = graph.align(_labels(left, options), _labels(top, options), size)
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


# Read a list of edges: its header, its two columns of nodes, and any weights.

# Tell the titles and the header of an edge list from its edges, whose labels may be any text.

# What R, MATLAB, Excel and pandas call columns that have no names.
DEFAULT_NAME = re.compile(r"(V|X|Var|Column)?\d+|")


def find_header(table: GraphTable, options: GraphOptions) -> tuple[int, list[str]]:
    """The place of the first edge, and the names of the columns if they have any."""
    last = table.rows[len(table.rows) // 2 :][-50:]
    width = usual_width(last)
    numbered = 2 * sum(all(map(is_number, row[:2])) for row in last) > len(last)
    places = range(min(len(table.rows) - 1, 20))
    starts = (at for at in places if not _is_title(table.rows[at:], width, numbered))
    first = next(starts, len(places))
    row, rest = table.rows[first], table.rows[first + 1 :]
    # R's write.table and pandas's to_string give the column of row names no header cell.
    short = len(row) == width - 1 > 1 and is_index([other[0] for other in rest])
    header = options.header
    if header is None and not _may_be_from_pandas(table, row, rest, bool(options.directed)):
        header = _is_header(row, rest, numbered, short)
    if header is None:
        raise ValueError(
            f"row {table.lines[first]}: {shown(' '.join(row))} may be a header or an edge; "
            f"{graph_flag('header')} with true or false"
        )
    return (first + 1, [""] * short + row) if header else (first, [])


def _may_be_from_pandas(
    table: GraphTable, row: list[str], rest: list[list[str]], directed: bool
) -> bool:
    """pandas names columns 0, 1, .., which is also the first edge of many a list.

    Lists that have spaces between the nodes, comments or attributes are those of other programs.
    """
    if table.delimiter == " " or table.comments or table.attributes or not rest:
        return False
    # If the edge is listed the other way too, the first row makes no difference.
    is_needless = not directed and ["1", "0"] in rest and row not in rest
    return row == [str(place) for place in range(len(row))] and not is_needless


def _is_title(rows: list[list[str]], width: int, numbered: bool) -> bool:
    row, below = rows[:2]
    if is_datum(next(filter(None, row))) or (named_ends(row) and len(row) <= len(below)):
        return False
    if _recurs(row, [other for other in rows[1:] if len(other) == width]):
        return False
    if numbered:
        is_wide = len(row) > width and row[0] != ""
        return len(row) == 1 or is_wide or not is_datum(next(filter(None, below)))
    return len(row) == 1 or any(
        named_ends(rows[at]) and _is_header(rows[at], rows[at + 1 :], False, False)
        for at in range(1, min(5, len(rows) - 1))
    )


def _is_header(row: list[str], rest: list[list[str]], numbered: bool, short: bool) -> bool | None:
    """Whether the first row names the columns, or None if it may as well be an edge."""
    words = [cell for cell in row if cell and not is_datum(cell)]
    only_words = len(words) == len(list(filter(None, row)))
    if not rest:
        return True if named_ends(row) else None if words else False
    if not row[0] and (len(row) > 2 or words):
        return True
    if not words:
        return None if _may_be_numeric_header(row, rest, numbered) else False
    is_known = named_ends(row) or all(map(DEFAULT_NAME.fullmatch, row))
    is_named = only_words and is_known and not _look_alike(row[0], rest[0][0])
    if _recurs(row, rest):
        return None if is_named else False
    over_numbers = numbered or (len(row) == len(rest[0]) > 2 and is_number(rest[0][-1]))
    return True if is_named or (only_words and (over_numbers or short)) else None


def _recurs(row: list[str], rest: list[list[str]]) -> bool:
    """Whether a word of the row comes again below it, as a node's label does."""
    words = {cell for cell in row[:3] if cell and not is_number(cell)}
    return any(not words.isdisjoint(other[:3]) for other in rest)


def _may_be_numeric_header(row: list[str], rest: list[list[str]], numbered: bool) -> bool:
    """pandas names columns 0, 1, .., and some lists begin with the numbers of nodes and edges."""
    nodes = {cell for other in rest for cell in other[:2]}
    if nodes.isdisjoint(row[:2]) and (not numbered or (row[:2] == ["0", "1"] and "2" not in nodes)):
        return True
    sizes = [len(nodes)] * (len(row) - 1) + [len(rest)]
    return len(rest) > 2 and list(map(whole, row)) == sizes


def _look_alike(a: str, b: str) -> bool:
    """Whether two labels could be of one series, as node1 and node7 are, or u and w."""
    return a.rstrip("0123456789") == b.rstrip("0123456789") or len(a) == len(b) == 1


# Find the two columns of nodes in a list of edges.

_CHOOSE = f"{graph_flag('columns')} with the names or numbers of the two columns of nodes"
_NEIGHBOURS = (
    "an adjacency list, with all of a node's neighbours on one row, is not read: convert it with "
    "networkx's read_adjlist and write_gml"
)


def edges_in(table: GraphTable, options: GraphOptions) -> graph.Graph:
    start, names = find_header(table, options)
    lines, rows = table.lines[start:], table.rows[start:]
    if not rows:
        raise ValueError("graph has no edges")
    width = len(names) or (max(map(len, rows)) if options.layout else usual_width(rows))
    for line, row in zip(lines, rows, strict=True):
        # Without a header, uneven rows may as well list each node's neighbours.
        if len(row) > width or (len(row) < width and not names and not options.layout):
            only_first = all(len(other) == width for other in rows[1:])
            title = f"; if it is a title, {graph_flag('skip')}" if only_first else ""
            raise ValueError(
                f"row {line} has {len(row)} cells, where {width} are expected; {_NEIGHBOURS}; "
                f"if each row is one edge, name all the columns in a first row{title}"
            )
        if row == table.rows[start - 1] and names and not is_number(row[0]):
            raise ValueError(f"row {line} repeats the header")
    if not names and not options.layout and _may_list_neighbours(rows):
        raise ValueError(
            f"every cell names a node; {_NEIGHBOURS}; if each row is just one edge, {_CHOOSE}"
        )
    columns = [
        Column(name, [row[at] if at < len(row) else "" for row in rows], table.margin + at + 1)
        for at, name in enumerate(names or [""] * width)
    ]
    filled = [column for column in columns if column.name or any(column.cells)]
    chosen = _ends(filled, options)
    ends, weighted = chosen[:2], chosen[2:]
    cells = [cell for pair in zip(ends[0].cells, ends[1].cells, strict=True) for cell in pair]
    if "" in cells:
        raise ValueError(f"row {lines[cells.index('') // 2]}: an edge needs two nodes")
    labels = labels_of(cells, options.text_labels)
    if not options.text_labels:
        _check_spelling({label for label in labels.values() if isinstance(label, str)})
    check_gaps(sorted({x for x in labels.values() if isinstance(x, int)}), options)
    edges = np.array([labels[cell] for cell in cells], object).reshape(-1, 2)
    others = [column for column in columns if all(column is not end for end in ends)]
    given = by_key([table.attributes.get(line, {}) for line in lines]) if table.attributes else {}
    if others and others[0] is columns[0] and DEFAULT_NAME.fullmatch(others[0].name):
        del others[0]  # the numbers or names of the rows
    if weighted:
        weights = np.array([weight_of(cell) for cell in weighted[0].cells])
    else:
        weights = _weights(given, others, ends, options)
    _check_direction(edges, weights, table.comments, others, options)
    return graph.from_edges(edges, options.n, bool(options.directed), weights)


def _may_list_neighbours(rows: list[list[str]]) -> bool:
    """Whether rows of one length may each hold a node and then several different others."""
    nodes = {row[0] for row in rows}
    distinct = len(nodes) == len(rows)
    return distinct and all(2 < len(row) == len(nodes.intersection(row)) for row in rows)


def _weights(
    named: dict[str, list[str]], others: list[Column], ends: list[Column], options: GraphOptions
) -> np.ndarray:
    """By custom, numbers that have no name and follow the two nodes are weights."""
    others = [column for column in others if any(column.cells)]
    named |= {column.name or f"column {column.place}": column.cells for column in others}
    if (weights := graph.named_weights(named, weight_of)) is not None:
        return weights
    for column in others:
        values = {x for x in map(weight_of, set(column.cells)) if np.isfinite(x)}
        follows = column.place == max(end.place for end in ends) + 1
        if values and follows and DEFAULT_NAME.fullmatch(column.name):
            named["weight"] = column.cells
            if 0 in values:
                raise _tie_or_not(column, ends, "name the columns in a first row")
        # Answers such as yes and no, or ratings, may say which of the listed pairs have a tie.
        elif options.columns is None and (values in ({0}, {0, 1}) or min(values, default=0) < 0):
            raise _tie_or_not(column, ends, "pass the first two alone")
    return weights_in(named, len(ends[0].cells))


def _tie_or_not(column: Column, ends: list[Column], otherwise: str) -> ValueError:
    places = ",".join(str(each.place) for each in (*ends, column))
    return ValueError(
        f"column {shown(column.name) if column.name else column.place} may hold weights, so that "
        f"rows with 0 or less are no edges; if so, {graph_flag('columns')} with {places}, and if "
        f"not, {otherwise}"
    )


def check_gaps(named: Sequence[float], options: GraphOptions) -> None:
    """Numbers that a list from 0 or 1 passes over may be nodes without edges, or nothing."""
    if options.n is not None or not named or named[0] > 1 or any(x % 1 for x in named):
        return
    span = int(named[-1] - named[0]) + 1
    doubt = (
        f"the edges name {len(named)} of the {span} numbers from {named[0]:.0f} to {named[-1]:.0f}"
    )
    remedy = f"{flag('n')} with {span} if the rest are nodes without edges, or {len(named)} if not"
    if len(named) < span and (span <= 2 * len(named) or named[0] == 0):
        raise ValueError(f"{doubt}; {remedy}")


def _ends(columns: list[Column], options: GraphOptions) -> list[Column]:
    """The two columns of nodes, and then that of the weights if the user named it."""
    if options.columns is not None:
        ends = find(columns, options.columns)
        if len(ends) not in (2, 3) or len({end.place for end in ends}) < len(ends):
            raise ValueError(
                "columns must name two columns of nodes, and at most one of weights, "
                f"got {options.columns!r}"
            )
        return ends
    if places := named_ends([column.name for column in columns]):
        return [columns[place] for place in places]
    headed = any(column.name for column in columns)
    if indexed := headed and not columns[0].name:
        columns = columns[1:]  # the index of pandas, or the row names of R
    if len(columns) < 2:
        raise ValueError("an edge needs two nodes, but the rows name only one")
    if options.layout is None and len(columns) > 2:
        _check_is_no_matrix(columns)
    rest = [column for column in columns if role(column.name) not in ("label", "weight", "count")]
    if 2 in (len(columns), len(rest)):
        return columns if len(columns) == 2 else rest
    if 2 < len(columns) <= WIDEST_LIST and all(DEFAULT_NAME.fullmatch(c.name) for c in columns):
        first, second, third = (column.cells for column in columns[:3])
        counts_up = len(first) > 1 and not indexed and is_index(first)
        # As (node, node, weight), these rows would be only self-loops, or have text for weights.
        is_text = not any(map(is_number, second + third)) and set(second) & set(third)
        if counts_up and (first == second or is_text):
            return columns[1:3]
        numeric = all(is_number(x) for column in columns[2:] for x in set(column.cells) - {""})
        if numeric and not (counts_up and (columns[3:] or _may_be_indexed(first, second, third))):
            return columns[:2]
    raise ValueError(f"it is unclear which of {len(columns)} columns hold the nodes; {_CHOOSE}")


def _may_be_indexed(first: list[str], second: list[str], third: list[str]) -> bool:
    """Whether rows that count up may be (index, node, node), and not (node, node, weight)."""

    def is_tidy(a: list[str], b: list[str]) -> bool:
        nodes = sorted(set(a + b), key=lambda cell: whole(cell) or 0)
        return is_index(nodes) and all(x != y for x, y in zip(a, b, strict=True))

    if None in map(whole, third) or third[0].isdigit() != second[0].isdigit():
        return False
    closed = set(first) == set(second) != set(third)
    return not is_tidy(first, second) or (is_tidy(second, third) and not closed)


def _check_is_no_matrix(columns: list[Column]) -> None:
    """A matrix that lacks a row, or a list with an edge in each column, must not pass."""
    height = len(columns[0].cells)
    binary = all(opinion(x) in ("0", "1") for column in columns[1:] for x in set(column.cells))
    zeros = sum(opinion(cell) == "0" for column in columns[2:] for cell in column.cells)
    sideways = height == 2 and not columns[-1].name and len(set(columns[-1].cells)) == 2
    if sideways or (binary and zeros) or (len(columns) > 3 and (binary or zeros >= height)):
        data = columns if any(map(is_number, columns[0].cells)) else columns[1:]
        odd = [cell for column in data for cell in column.cells if not is_number(cell)]
        raise ValueError(
            f"{height} rows of {len(columns)} cells{f', with {shown(odd[0])},' if odd else ''} are "
            f"no square matrix of numbers; if they are edges, {graph_flag('layout')} with edges"
        )


def _check_spelling(labels: set[str]) -> None:
    """A label that is mistyped once would make one node into two."""
    seen: dict[str, str] = {}
    for label in sorted(labels):
        bare = unicodedata.normalize("NFKC", label).casefold().strip(string.punctuation)
        if (other := seen.setdefault(" ".join(bare.split()), label)) != label:
            raise one_node_or_two(other, label)


def _check_direction(
    edges: np.ndarray,
    weights: np.ndarray,
    comments: str,
    others: list[Column],
    options: GraphOptions,
) -> None:
    # KONECT, SNAP and Gephi say in a comment or a column what kind of network they list.
    if re.match(r"%\s*bip\b", comments):
        raise ValueError("each column of a bipartite list numbers its own nodes; relabel one")
    if options.directed is not None:
        return
    listed = {(a, b) for a, b in edges.tolist() if a != b}
    kept = {(a, b) for a, b in edges[~(weights <= 0)].tolist() if a != b}
    one_way = any((b, a) not in kept for a, b in kept)
    notes = " ".join([comments, *(" ".join(set(column.cells)) for column in others)])
    remedy = f"{graph_flag('directed')} with true or false"
    if one_way and re.search(r"\b(directed|asym)\b|(?<![<-])-+>", notes, re.I):
        raise ValueError(f"the file says directed, but a list is undirected by default; {remedy}")
    if one_way and any((b, a) in listed for a, b in kept):
        raise ValueError(f"only some edges are listed both ways, so they may be directed; {remedy}")
