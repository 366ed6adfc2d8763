"""Count the admirers of each target in an image matrix."""

from functools import lru_cache

import numpy as np

from .names import is_plain
from .numerals import is_datum, is_index, parse
from .refusals import flag, shown
from .sheet import Sheet, named_header, usual_width

_WORDS = {"g": "G", "good": "G", "b": "B", "bad": "B", "true": "true", "false": "false"}
# Good and bad. They are never mixed: beside -1 and 1, a 0 means "no opinion".
_CODES = (("1", "0"), ("1", "-1"), ("G", "B"), ("true", "false"))


@lru_cache(maxsize=1024)
def opinion(cell: str) -> str | None:
    """The standard spelling of an opinion, or None if the cell is not one."""
    for mark in ".,":
        number = parse(cell, mark, False)
        if number is not None and number in (0, 1, -1):
            return str(int(number))
    return _WORDS.get(cell.casefold())


def looks_like_image(sheet: Sheet) -> bool:
    header = named_header(sheet)
    if header is not None and 2 * sum(map(is_plain, sheet.rows[header])) >= len(sheet.rows[header]):
        return False
    rows = [row for row in map(_filled, sheet.rows[-50:]) if _holds_opinions(row)]
    if len(rows) < 2 or 4 * len(rows) < len(sheet.rows[-50:]):
        return False
    if usual_width(rows) > 2:
        # A header that names goodness is over a table, unless it labels a square.
        return header is None or abs(usual_width(rows) - len(sheet.rows) + header + 1) <= 1
    if len(rows) > 2 or any(opinion(row[0]) is None for row in rows):
        return False
    if not all(opinion(cell) in ("0", "1") for row in rows for cell in row):
        return True
    if sum(is_datum(row[-1]) for row in sheet.rows[-4:]) > 2:
        return False
    raise ValueError(f"two rows of 0 and 1 may be a table or an image; {flag('layout')}")


def admirers_in_sheet(sheet: Sheet) -> np.ndarray:
    start = next((place for place, row in enumerate(sheet.rows) if _holds_opinions(row)), None)
    if start is None:
        raise ValueError("no row holds the opinions of an image: 0/1, -1/+1 or G/B")
    below = [row[0] for row in sheet.rows[start + 1 :]]
    if not sheet.rows[start][0] and len(set(below)) == len(below) > 2:
        start += 1  # an empty corner over row labels: these are column labels, even B and G
    rows = sheet.rows[start:]
    margin = min(len(row) - len(_filled(row)) for row in rows)
    width = usual_width(rows) - margin
    labels = [row[margin] for row in rows]
    # Two opinions can differ as two labels do, so it takes column labels to tell them apart.
    labelled = 2 * sum(opinion(label) is None for label in labels) > len(labels) or (
        len(set(labels)) == len(labels)
        and (is_index(labels) or width == len(rows) + 1)
        and (len(rows) > 2 or (start > 0 and width > 2))
    )
    width, margin = width - labelled, margin + labelled
    if start and width == len(rows) + 1:
        above = sheet.rows[start - 1][margin:]
        if not is_index(above) and any(is_datum(cell) or opinion(cell) for cell in above):
            start -= 1  # a row too damaged to look like opinions
    lines, rows = sheet.lines[start:], sheet.rows[start:]
    codes, admirers = _CODES, np.zeros(width, int)
    for line, row in zip(lines, rows, strict=True):
        cells = row[margin:]
        if len(cells) != width:
            raise ValueError(f"row {line} has {len(cells)} opinions, where {width} are expected")
        for cell in dict.fromkeys(cells):
            fitting = [code for code in codes if opinion(cell) in code]
            if not fitting:
                allowed = " or ".join("/".join(code) for code in codes)
                raise ValueError(f"row {line}: opinions must be {allowed}, got {shown(cell)}")
            codes = fitting
        good = {cell for cell in set(cells) if opinion(cell) == codes[0][0]}
        admirers += np.fromiter(map(good.__contains__, cells), bool, width)
    _check_square(len(rows), width, f" in rows {lines[0]} to {lines[-1]}")
    return admirers


def admirers_in_array(matrix: np.ndarray) -> np.ndarray:
    _check_square(len(matrix), matrix.shape[1], "")
    good = matrix == 1
    bad = -1 if (matrix == -1).sum() > (matrix == 0).sum() else 0
    wrong = ~good & (matrix != bad)
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ValueError(f"row {row + 1}: opinions must be 1/{bad}, got {matrix[row, column]}")
    return good.sum(axis=0)


def _check_square(observers: int, targets: int, where: str) -> None:
    if observers != targets or targets < 2:
        raise ValueError(
            f"an image must be square and at least 2 by 2, got {observers} by {targets}{where}"
        )


def _filled(row: list[str]) -> list[str]:
    """The row from its first filled cell."""
    return row[next(place for place, cell in enumerate(row) if cell) :]


def _holds_opinions(row: list[str]) -> bool:
    cells = _filled(row)[:50]
    if (is_index(cells) and (len(cells) > 2 or not row[0])) or (
        len(cells) > 3 and is_index(cells[1:])
    ):
        return False
    return 2 * sum(opinion(cell) is not None for cell in cells[1:]) > len(cells) - 1
