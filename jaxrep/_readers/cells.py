"""What the cells of a table mean: its numbers, its header, and the columns that they make."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

from .refusals import flag, shown

# What a column's name says about it.

# In order of precedence: a name takes the first role that one of its words has.
_WORDS_BY_ROLE = {
    "never counts": "cumulative cum cdf std sd se sem stdev stderr error err log",
    "derived": "mean average",
    "count": "count counts frequency frequencies freq occurrences individuals people",
    "admirers": "admirers",
    "goodness": "goodness reputation",
    "weight": "weight weights mass density probability prob pdf pmf phi φ",
    "label": "id index unnamed",
}
# Too common to mean anything as part of a longer name.
_WHOLE_NAMES = {
    "admirers": "k",
    "symbol": "p g x value values k/n",
    "number": "n number num",
    "weight": "share fraction proportion percent percentage %",
    "label": "i # no row name label individual agent player target",
}
GOODNESS_ROLES = ("goodness", "admirers", "symbol")
COUNT_ROLES = ("count", "weight", "number")


def role(name: str) -> str | None:
    words = _words(name)
    for kind, known in _WORDS_BY_ROLE.items():
        if set(words) & set(known.split()):
            return kind
    bare = re.sub(r"\(.*\)|\[.*\]", "", name).strip().casefold()
    return next((kind for kind, known in _WHOLE_NAMES.items() if bare in known.split()), None)


def is_plain(name: str) -> bool:
    """Whether this is a column name and nothing more, which a title seldom is."""
    return len(_words(name)) == 1 and role(name) in (*GOODNESS_ROLES, *COUNT_ROLES)


def is_percent(name: str) -> bool:
    return "%" in name or bool({"percent", "percentage", "pct"} & set(_words(name)))


def is_relative(name: str) -> bool:
    """Whether the column holds shares of the whole, even if they are round numbers."""
    return role(name) == "weight" or is_percent(name) or "relative" in _words(name)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())


# Numbers and opinions as people and spreadsheets write them.

Number = Decimal | Fraction

_GRAMMAR = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d{{0,40}}|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d{{0,80}}))?(?:[eEdD](?P<power>[+-]?\d{{1,3}}))? ?(?P<percent>%?)"
    )
    for mark, other in (".,", ",.")
}
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")
# What follows the # in a spreadsheet's error.
ERROR = r"(?:N/\w|NV\b|[A-Z/0]+[!?])"
_MISSING = re.compile(
    rf"[+-]?(nan|inf|infinity)|n/?a|<na>|null|none|missing|[-?.]+|#(#+|{ERROR}|\S+[!?])", re.I
)
_DAMAGED = re.compile(r"\W*[\dOolI]?[.,]\d.*|\W*\d\S*|[\d\W]*\d[\d\W]*")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}\b.*|\d{4}-\d\d-\d\dT.*")
_WORDS = {"good": "G", "g": "G", "bad": "B", "b": "B"} | {x: x for x in ("true", "false", ".", "x")}


def parse(cell: str, mark: str, grouped: bool = True) -> Number | None:
    """The number in a cell whose decimal mark is `mark`. A `Decimal` keeps the printed digits."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    # Spreadsheets protect text as '0.5 or ="0.5".
    cell = cell.lstrip("='").strip("\"'")
    if match := _GRAMMAR[mark].fullmatch(cell):
        if match["group"] and (match["percent"] or not grouped):
            return None
        whole = match["whole"].replace(match["group"] or " ", "")
        power = int(match["power"] or 0) - 2 * bool(match["percent"])
        return Decimal(f"{match['sign']}{whole}.{match['part'] or ''}e{power}")
    match = _FRACTION.fullmatch(cell)
    return Fraction(int(match[1]), int(match[2])) if match else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


@lru_cache(maxsize=1024)
def opinion(cell: str) -> str | None:
    """The standard spelling of an opinion, or None if the cell is not one."""
    for mark in ".,":
        number = parse(cell, mark, False)
        if number is not None and number in (0, 1, -1):
            return str(int(number))
    return _WORDS.get(cell.casefold())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, or a missing or mistyped one, and so not part of a title."""
    damaged = _DAMAGED.fullmatch(cell) and not _DATE.fullmatch(cell)
    return bool(is_number(cell) or damaged or is_missing(cell))


def is_index(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return bool(cells) and any(
        all(parse(cell, ".") == place for place, cell in enumerate(cells, first))
        for first in (0, 1)
    )


def decimal_mark(goodness: dict[str, int], counts: dict[str, int]) -> str:
    """The decimal mark that the cells prove. Each cell comes with its first row."""
    proof: dict[str, tuple[int, str]] = {}
    doubt = None
    for cells, grouped in ((goodness, False), (counts, True)):
        for cell, row in cells.items():
            point, comma = parse(cell, ".", grouped), parse(cell, ",", grouped)
            if (point is None) != (comma is None):
                proof.setdefault("," if point is None else ".", (row, cell))
            elif point != comma:
                doubt = doubt or (row, cell)
    if len(proof) == 2:
        (first_row, first), (row, cell) = sorted(proof.values())
        raise ValueError(
            f"row {row}: {shown(cell)} has another decimal mark than {shown(first)} "
            f"in row {first_row}"
        )
    if doubt and not proof:
        row, cell = doubt
        raise ValueError(
            f"row {row}: {shown(cell)} may hold a decimal mark or a thousands separator; "
            f"{flag('decimal')} with '.' or ','"
        )
    return next(iter(proof), ".")


# Tell the titles and the header of a sheet from its data.


@dataclass(frozen=True)
class Sheet:
    """Rows that hold something, without their trailing empty cells."""

    lines: list[int]
    rows: list[list[str]]
    commented_names: list[str] = field(default_factory=list)
    spaced: bool = False  # split at spaces, so that a title falls into many cells


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    place: int  # in the file, from 1


def usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width))


def named_header(sheet: Sheet) -> int | None:
    """The place of the row that names the columns, if it comes before all data."""
    found, most = None, 0
    for place, row in enumerate(sheet.rows[:100]):
        if is_datum(next(filter(None, row))) and not any(map(is_plain, row)):
            break
        names = sum(map(is_plain, row))
        below = sheet.rows[place + 1 : place + 100]
        data = [cells for cells in below if any(map(is_number, cells[:20]))] if names else []
        if not data or any(map(is_number, row)):
            continue
        spare = len(row) - usual_width(data)
        fits = spare == 0 or (names > 1 if sheet.spaced else len(row) > 1)
        if (fits or (spare == -1 and is_index([cells[0] for cells in data]))) and names >= most:
            found, most = place, names
    return found


def columns_of(sheet: Sheet, skipped: bool, typed: bool) -> tuple[list[int], list[Column]]:
    """The line numbers of the data, and the columns that hold a name or data.

    Cells that are `typed`, as a workbook's are, do not tell 0 from 0.0.
    """
    header = named_header(sheet)
    start = _start(sheet, skipped, typed) if header is None else header + 1
    lines, rows = sheet.lines[start:], sheet.rows[start:]
    if not rows:
        raise ValueError("there is no data: no row holds numbers")
    width = usual_width(rows)
    names = sheet.rows[start - 1] if start else sheet.commented_names
    if len(names) == width - 1 and is_index([row[0] for row in rows]):
        names = ["", *names]  # R gives row names no header cell
    elif header is None and len(names) != width:
        names = sheet.commented_names if len(sheet.commented_names) == width else []
    width = max(width, len(names))
    for line, row in zip(lines, rows, strict=True):
        # Text to the right is a note, but a number there means that the row was split wrongly.
        if len(row) > width and any(map(is_datum, row[width:])):
            raise ValueError(f"row {line} has {len(row)} cells, where {width} are expected")
    if len(rows) == 1 and width > 2 and not names:
        return lines * width, [Column("", rows[0], 1)]
    names = names + [""] * (width - len(names))
    columns = [
        Column(name, [row[place] if place < len(row) else "" for row in rows], place + 1)
        for place, name in enumerate(names)
    ]
    return lines, [column for column in columns if column.name or any(column.cells)]


def _start(sheet: Sheet, skipped: bool, typed: bool) -> int:
    """The place of the first row that is data, sound or not."""
    rows = sheet.rows
    width = usual_width(rows)
    start = next(
        (place for place, row in enumerate(rows) if not _is_title(row, width, sheet.spaced)),
        len(rows),
    )
    if start + 1 >= len(rows) or (start and len(rows[start - 1]) == width):
        return start
    first, rest = rows[start], rows[start + 1 :]
    # pandas names columns 0, 1, .. when they have no names.
    if first in (["", "0"], ["", "0", "1"]) and is_index([row[0] for row in rest]):
        return start + 1
    if skipped:
        return start
    fractional = typed or not all(row[0].isdigit() for row in rest)
    numbered = first in (["0"], ["0", "1"]) and fractional
    words = [cell for cell in first if cell and not is_datum(cell)]
    if numbered or (words and all(map(is_number, rest[0]))):
        line = sheet.lines[start]
        raise ValueError(
            f"row {line}: {shown(' '.join(first))} may be a heading or data; "
            f"{flag('skip')} with {line} to leave it out, or {line - 1} to keep it"
        )
    return start


def _is_title(row: list[str], width: int, spaced: bool) -> bool:
    if spaced and len(row) > width and not is_datum(row[0]):
        words = sum(bool(re.match(r"[^\W\d]", cell)) and not is_datum(cell) for cell in row)
        if words >= max(2, width):
            return True
    return not any(map(is_datum, row))


# Choose the columns that hold goodness and counts.

_CHOOSE = f"{flag('columns')} with the name or number of the goodness column, and of any counts"


def choose(
    columns: list[Column], layout: str | None, wanted: str | None
) -> tuple[Column, Column | None]:
    """The goodness column, and the count column if the layout is a table."""
    if wanted is not None:
        return _wanted(columns, layout, wanted)
    columns = [c for c in columns if role(c.name) or any(map(is_datum, set(c.cells)))]
    if len(columns) > 1:
        columns = [c for c in columns if not _is_label(c, columns)]
    goodness = _named(columns, GOODNESS_ROLES)
    others = [column for column in columns if column is not goodness]
    counts = None if layout == "values" and goodness else _named(others, COUNT_ROLES)
    if goodness is None:
        others = [column for column in others if column is not counts]
        in_order = len(others) == 2 and counts is None and layout != "values"
        if not others:
            raise ValueError(f"no column holds goodness values; {_CHOOSE}")
        if len(others) > 1 and not in_order:
            raise ValueError(f"it is unclear which of {len(others)} columns is goodness; {_CHOOSE}")
        goodness, counts = others[0], others[1] if in_order else counts
    elif counts is None and others and layout != "values":
        if len(others) > 1:
            raise ValueError(f"it is unclear whether another column holds counts; {_CHOOSE}")
        if layout is None and role(goodness.name) != "symbol":
            raise _maybe_counts(others[0])
        counts = others[0]
    if layout is None and counts and role(counts.name) == "never counts":
        raise ValueError(f"column {shown(counts.name)} does not seem to hold counts; {_CHOOSE}")
    if layout == "table" and counts is None:
        raise ValueError("a table needs a column of counts beside the goodness column")
    # A column called n or number may be the size of the population, or a serial number.
    vague = layout is None and counts is not None and role(counts.name) == "number"
    if vague and counts and (len(set(counts.cells)) == 1 or is_index(counts.cells)):
        raise _maybe_counts(counts)
    return goodness, None if layout == "values" else counts


def _maybe_counts(column: Column) -> ValueError:
    name = shown(column.name) if column.name else column.place
    return ValueError(
        f"column {name} may hold counts or not; {flag('layout')} with table or values"
    )


def _is_label(column: Column, columns: list[Column]) -> bool:
    if role(column.name) == "label":
        return True
    if column is not columns[0] or column.name:
        return False
    # Under a header, the unnamed first column is the index, which sorting may have shuffled.
    if any(other.name for other in columns):
        return all(map(str.isdigit, column.cells)) and (
            len(columns) > 2 or role(columns[1].name) in GOODNESS_ROLES or is_index(column.cells)
        )
    return len(columns) > 2 and len(column.cells) > 2 and is_index(column.cells)


def _named(columns: list[Column], roles: tuple[str, ...]) -> Column | None:
    for wanted in roles:
        found = [column for column in columns if role(column.name) == wanted]
        if len(found) > 1:
            names = " and ".join(shown(column.name) for column in found[:2])
            raise ValueError(f"columns {names} may mean the same thing; {_CHOOSE}")
        if found:
            return found[0]
    return None


def find(columns: list[Column], wanted: str) -> list[Column]:
    """The columns that a list of names or numbers, with commas between them, asks for."""
    chosen = []
    for key in wanted.split(","):
        key = key.strip()
        found = [c for c in columns if key == str(c.place)] or [
            c for c in columns if c.name and c.name.casefold() == key.casefold()
        ]
        if len(found) != 1:
            listed = ", ".join(shown(c.name) if c.name else str(c.place) for c in columns[:8])
            raise ValueError(f"{key!r} must name one column, and the columns are {listed}")
        chosen.append(found[0])
    return chosen


def _wanted(columns: list[Column], layout: str | None, wanted: str) -> tuple[Column, Column | None]:
    chosen = find(columns, wanted)
    allowed = {"values": (1,), "table": (2,), None: (1, 2)}[layout]
    if len(chosen) not in allowed or len({column.place for column in chosen}) < len(chosen):
        raise ValueError(
            f"columns must name one column of values or two of a table, got {wanted!r}"
        )
    return chosen[0], chosen[1] if len(chosen) == 2 else None
