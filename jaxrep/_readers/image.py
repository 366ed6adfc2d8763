"""Read an image matrix."""

import re
from collections.abc import Callable

import numpy as np

from .._base.checks import as_size
from .._base.types import IntLike, PathLike
from .._model.matrices import column_order, good_opinions
from .cells import (
    Sheet,
    is_datum,
    is_index,
    is_missing,
    is_plain,
    named_header,
    opinion,
    role,
    usual_width,
)
from .refusals import about, flag, shown
from .source import Text, as_matrix, as_text, load
from .text import split

# Good and bad. They are never mixed: beside -1 and 1, a 0 means "no opinion".
_CODES = (("1", "0"), ("1", "-1"), ("G", "B"), ("true", "false"), (".", "x"))
_RUN_TOGETHER = re.compile(r"[01]{2,}|[.x]{2,}|[gb]{2,}", re.I)


def read_image(
    path: PathLike, *, skip: IntLike | None = None, select: str | None = None
) -> np.ndarray:
    """Read a square matrix of opinions, as booleans `[observer, target]` that are true for good.

    Good and bad may be 1 and 0, +1 and -1, G and B, true and false, or `.` and `x`. If the whole
    diagonal is blank, or is 0 among -1 and +1, everyone thinks well of themselves. The formats
    are those of `read_histogram`.

    Args:
        path: The file.
        skip: How many lines to leave out at the top of a text file or sheet.
        select: The name of the array or sheet, in a file that has several.

    Raises:
        ValueError: The data is bad, ambiguous or too large. The message is one line.
        OSError: The file cannot be opened.
    """
    skip = 0 if skip is None else as_size("skip", skip, 0)
    with about(path):
        content = load(path, select, skip, "image")
        if not isinstance(content, Text) and (matrix := as_matrix(content)).dtype.kind != "U":
            return image_in_array(matrix)
        sheet = split(as_text(content), skip, None, "image")
        return image_in_sheet(spread(sheet) or with_self_images(sheet) or sheet)


def spread(sheet: Sheet) -> Sheet | None:
    """The sheet with a cell for each opinion, if its rows are run together, as in `..x.`."""
    runs = [len(row) == 1 and bool(_RUN_TOGETHER.fullmatch(row[0])) for row in sheet.rows]
    if sum(runs) < 2 or 3 * sum(runs) < len(runs):
        return None
    # Under a column's name, 10 and 11 are numbers.
    above = sheet.rows[runs.index(True) - 1] if not runs[0] else sheet.commented_names
    width = len(sheet.rows[-1][0])
    if width < 4 and len(above) == 1 and role(above[0]) and sheet.rows[-1][0].isdigit():
        return None
    rows = [list(row[0]) if run else row for row, run in zip(sheet.rows, runs, strict=True)]
    return Sheet(sheet.lines, rows)


def with_self_images(sheet: Sheet) -> Sheet | None:
    """The sheet with good opinions on its diagonal, if that is blank, or is 0 among signs."""
    for is_blank, codes in ((_is_blank, _CODES), (lambda x: opinion(x) == "0", [("1", "-1")])):
        size, column = _blank_diagonal(sheet.rows, is_blank)
        square = (row[column - size + 1 : column + 1] for row in sheet.rows[-size:] if size)
        used = {opinion(cell) for row in square for cell in set(row) if not is_blank(cell)}
        fitting = [code for code in codes if used <= set(code)]
        # With no -1 beside it, a 0 is a bad opinion.
        if size and fitting and (is_blank("") or "-1" in used):
            return Sheet(sheet.lines, _with_diagonal(sheet.rows, size, column, fitting[0][0]))
    return None


def without_self_ties(rows: list[list[str]]) -> list[list[str]]:
    """The rows of a network's matrix with 0 on the diagonal, if that is blank."""
    return _with_diagonal(rows, *_blank_diagonal(rows, _is_blank), "0")


def _is_blank(cell: str) -> bool:
    return not cell or (is_missing(cell) and opinion(cell) is None)


def _blank_diagonal(rows: list[list[str]], is_blank: Callable[[str], bool]) -> tuple[int, int]:
    """The size and last column of the square of opinions with a blank diagonal that ends the rows.

    The size is 0 if there is none.
    """
    # A row does not keep its last cell if that is empty.
    last, size = len(rows[-1]) - is_blank(rows[-1][-1]), 1
    while size < min(len(rows), last + 1):
        own, *others = rows[-size - 1][last - size :] or [""]
        if len(others) != size or None in map(opinion, set(others)):
            break
        # These may as well be the labels that pandas gives to two individuals.
        labels = [own, *others] == [row[0] for row in rows[-3:]] == ["", "0", "1"]
        if labels or not is_blank(own):
            return 0, last
        size += 1
    return size if size > 1 else 0, last


def _with_diagonal(rows: list[list[str]], size: int, last: int, cell: str) -> list[list[str]]:
    square = enumerate(rows[len(rows) - size :], last - size + 1)
    return rows[: len(rows) - size] + [[*row[:at], cell, *row[at + 1 :]] for at, row in square]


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


def image_in_sheet(sheet: Sheet) -> np.ndarray:
    start = next((place for place, row in enumerate(sheet.rows) if _holds_opinions(row)), None)
    if start is None:
        raise ValueError("no row holds the opinions of an image: 0/1, -1/+1, G/B or ./x")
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
    # Columns may be in another order than the rows, and then their labels say so.
    names = sheet.rows[start - 1][-width:] if start and labelled else []
    codes, image = _CODES, []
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
        image.append(np.fromiter(map(good.__contains__, cells), bool, width))
    _check_square(len(rows), width, f" in rows {lines[0]} to {lines[-1]}")
    return np.array(image)[:, column_order(labels, names) if len(names) == width else slice(None)]


def image_in_array(matrix: np.ndarray) -> np.ndarray:
    _check_square(len(matrix), matrix.shape[1], "")
    good, valid = map(np.asarray, good_opinions(matrix))
    if not valid:
        bad = -1 if (matrix == -1).sum() > (matrix == 0).sum() else 0
        row, column = np.argwhere(~good & (matrix != bad))[0]
        raise ValueError(f"row {row + 1}: opinions must be 1/{bad}, got {matrix[row, column]}")
    return good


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
