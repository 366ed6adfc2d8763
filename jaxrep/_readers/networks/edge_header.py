"""Tell the titles and the header of an edge list from its edges, whose labels may be any text."""

import re

from ..cells.numerals import is_datum, is_index, is_number
from ..cells.sheet import usual_width
from ..refusals import graph_flag, shown
from .graph_table import Options, Table, named_ends, whole

# What R, MATLAB, Excel and pandas call columns that have no names.
DEFAULT_NAME = re.compile(r"(V|X|Var|Column)?\d+|")


def find_header(table: Table, options: Options) -> tuple[int, list[str]]:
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
    table: Table, row: list[str], rest: list[list[str]], directed: bool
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
