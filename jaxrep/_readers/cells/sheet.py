"""Tell the titles and the header of a sheet from its data."""

import re
from collections import Counter
from dataclasses import dataclass, field

from ..refusals import flag, shown
from .names import is_plain
from .numerals import is_datum, is_index, is_number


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
