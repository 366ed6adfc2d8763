"""Count a column of goodness values, or a table of goodness and counts, into n + 1 bins."""

from decimal import Decimal

import numpy as np

from .cells.names import is_percent, is_relative, role
from .cells.numerals import Number, decimal_mark, parse
from .cells.sheet import Column
from .lattice import NOISE, Points, admirers
from .refusals import check_cells, flag, shown

MAX_COUNT = 1e15


def tally(
    lines: list[int], goodness: Column, counts: Column | None, n: int | None, decimal: str | None
) -> tuple[np.ndarray, bool]:
    """The content of each bin, and whether that is a number of individuals."""
    cells = goodness.cells
    has_total = counts is not None and cells[-1].casefold().rstrip(":") in ("total", "sum")
    if has_total:
        cells = cells[:-1]
    first = _first_rows(cells, lines)
    first_counts = _first_rows(counts.cells, lines) if counts else {}
    mark = decimal or decimal_mark(first, first_counts)

    weights, whole = np.ones(len(cells)), True
    if counts is not None:
        read = _rounded(_numbers("a count", first_counts, mark, grouped=True))
        _check_range("a count", first_counts, read, MAX_COUNT, 0.0)
        lookup = dict(zip(first_counts, read.tolist(), strict=True))
        weights = np.array([lookup[cell] for cell in counts.cells])
        if has_total:
            weights, total = weights[:-1], weights[-1]
            if not np.isclose(weights.sum(), total, rtol=1e-9, atol=0):
                raise ValueError(
                    f"row {lines[-1]}: the counts sum to {weights.sum():g}, not {total:g}"
                )
        if not weights.any():
            raise ValueError("the counts are all zero")
        relative = is_relative(counts.name) or any("%" in cell for cell in first_counts)
        whole = not relative and bool((weights == np.rint(weights)).all())

    places = {cell: place for place, cell in enumerate(first)}
    which = np.array([places[cell] for cell in cells])
    numbers = _numbers("goodness", first, mark, grouped=role(goodness.name) == "admirers")
    if role(goodness.name) == "admirers" and not is_percent(goodness.name):
        k = _rounded(numbers)
        check_cells(k % 1 != 0, first, "a number of admirers must be whole, got {}")
        if n is None:
            raise ValueError(f"numbers of admirers do not say how many observe; {flag('n')}")
        _check_range("a number of admirers", first, k, float(n), 0.0)
        k = k.astype(int)
    else:
        if is_percent(goodness.name):
            if 0 < max(numbers) <= 1 and not any("%" in cell for cell in first):
                raise ValueError(
                    f"{shown(goodness.name)} says percentages, but none is over 1%; if they are "
                    "shares, rename the column, and if not, write % after each"
                )
            numbers = [
                x if "%" in cell else x.scaleb(-2) if isinstance(x, Decimal) else x / 100
                for cell, x in zip(first, numbers, strict=True)
            ]
        values = np.array(numbers, float)
        unnamed = counts is not None and role(goodness.name) is None
        hint = f"; if column {goodness.place} is not goodness, {flag('columns')}" if unnamed else ""
        _check_range("goodness", first, values, 1.0, NOISE, hint)
        if counts is not None:
            _check_once(values[which], cells, lines)
        totals = np.bincount(which, weights)
        k, n = admirers(Points(first, numbers, values.clip(0, 1), totals, counts is not None), n)
    if counts is not None:
        _check_once(k[which], cells, lines)
    return np.bincount(k[which], weights, n + 1), whole


def _first_rows(cells: list[str], lines: list[int]) -> dict[str, int]:
    first: dict[str, int] = {}
    for cell, line in zip(cells, lines, strict=False):
        first.setdefault(cell, line)
    return first


def _numbers(what: str, first: dict[str, int], mark: str, grouped: bool) -> list[Number]:
    numbers = [parse(cell, mark, grouped) for cell in first]
    check_cells(np.array([x is None for x in numbers]), first, what + " must be a number, got {}")
    return [number for number in numbers if number is not None]


def _rounded(numbers: list[Number]) -> np.ndarray:
    """Floats, which are whole where only the noise of arithmetic kept them from it."""
    values = np.array(numbers, float)
    return np.where(np.isclose(values, np.rint(values), 1e-14, 0), np.rint(values), values)


def _check_range(
    what: str, first: dict[str, int], values: np.ndarray, high: float, slack: float, hint: str = ""
) -> None:
    outside = (values < -slack) | (values > high + slack)
    check_cells(outside, first, f"{what} must be in [0, {high:g}], got {{}}{hint}")


def _check_once(keys: np.ndarray, cells: list[str], lines: list[int]) -> None:
    """A repeat means several tables in one, too few digits, or columns that are not a table."""
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    if (again := firsts[which] != np.arange(len(keys))).any():
        place = again.argmax()
        raise ValueError(
            f"row {lines[place]}: goodness {shown(cells[place])} repeats row "
            f"{lines[firsts[which[place]]]}, but a table lists each once; "
            f"if this is not a table, {flag('layout')}"
        )
