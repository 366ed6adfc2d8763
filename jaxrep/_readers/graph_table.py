"""The rows and the node labels of a network that is written as a table."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base.checks import warn
from .._model.graph import UNWEIGHTED, named_weights
from .cells import is_missing, is_number, parse, role
from .refusals import graph_flag, shown
from .source import Text
from .text import cells_of, lines_of, rows_of, take_comments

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
    if (weights := named_weights(columns, weight_of)) is not None:
        return weights
    # Another number may be a time or a distance, for which 0 does not mean that there is no edge.
    for name, cells in columns.items():
        if name not in ("source", "target", "directed", "key") and role(name) != "label":
            values = {x for x in map(weight_of, set(cells)) if np.isfinite(x)}
            if len(values) > 1 or min(values, default=1) <= 0:
                also = f", even if its {shown(name)} is 0 or less" if min(values) <= 0 else ""
                warn(UNWEIGHTED + also)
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
