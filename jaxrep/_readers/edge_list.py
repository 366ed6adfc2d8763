"""Read a list of edges: its header, its two columns of nodes, and any weights."""

import re
import string
import unicodedata
from collections.abc import Sequence

import numpy as np

from .._model.graph import Graph, from_edges, named_weights
from .adjacency import WIDEST_LIST
from .cells import Column, find, is_datum, is_index, is_number, opinion, role, usual_width
from .graph_table import (
    GraphOptions,
    GraphTable,
    by_key,
    labels_of,
    named_ends,
    one_node_or_two,
    weight_of,
    weights_in,
    whole,
)
from .refusals import flag, graph_flag, shown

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


def edges_in(table: GraphTable, options: GraphOptions) -> Graph:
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
    return from_edges(edges, options.n, bool(options.directed), weights)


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
    if (weights := named_weights(named, weight_of)) is not None:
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
