"""Read a distribution of goodness from a data file."""

from dataclasses import dataclass
from decimal import Decimal
from operator import is_not

import numpy as np

from .._base.checks import as_size, warn
from .._base.types import IntLike, PathLike
from .._model.distribution import Distribution
from .cells import (
    Column,
    Number,
    choose,
    columns_of,
    decimal_mark,
    is_percent,
    is_relative,
    opinion,
    parse,
    role,
)
from .image import image_in_array, image_in_sheet, looks_like_image, spread, with_self_images
from .refusals import about, check_cells, flag, shown
from .source import Content, Text, as_matrix, as_text, load
from .text import split

# Find the lattice k/n that printed goodness values lie on.

MAX_N = 10**6
MAX_INFERRED_N = 10**5
# Values may have passed through single precision, however many digits are printed.
NOISE = float(np.finfo(np.float32).eps)
_ODDS = 1000
# Enough values for their counts to show whether they were rounded from a nearby lattice.
_MANY = 10_000


@dataclass(frozen=True)
class Points:
    """The different goodness cells of a file, each with its first row and its total count."""

    first_rows: dict[str, int]
    numbers: list[Number]
    values: np.ndarray
    counts: np.ndarray
    is_table: bool


def _rounding_of(numbers: list[Number]) -> np.ndarray:
    """How far printing may have moved each number.

    Writers drop trailing zeros, so the longest numbers show the precision. It may be a number
    of decimals or of significant digits, and the looser reading is taken.
    """
    printed = [number.as_tuple() for number in numbers if isinstance(number, Decimal) and number]
    last_place = min((int(number.exponent) for number in printed), default=0)
    digits = max((len(number.digits) for number in printed), default=0)

    def rounding(number: Decimal) -> float:
        by_digits = min(number.adjusted() if number else -99, -1) + 1 - digits
        return 0.5 * 10.0 ** max(last_place, by_digits)

    return np.array([rounding(x) if isinstance(x, Decimal) else 0.0 for x in numbers])


def _without_noise(number: Number) -> Number:
    """The short number that a long one was, before it passed through a float of either width."""
    if not isinstance(number, Decimal) or int(number.as_tuple().exponent) > -8:
        return number
    short = f"{round(float(number), 13):.6g}"
    is_near = abs(float(short) - float(number)) <= NOISE * float(short) + 1e-13
    return Decimal(short) if is_near else number


def admirers(points: Points, n: int | None) -> tuple[np.ndarray, int]:
    """The k of each point, and n, which is inferred if it is not given."""
    short = list(map(_without_noise, points.numbers))
    rounding = _rounding_of(short)
    if n is None:
        try:
            n = _infer(points, rounding)
        except ValueError:
            # If most are long, the writer printed every digit, and 0.570000000 may well be exact.
            if 2 * sum(map(is_not, short, points.numbers)) > len(short):
                rounding = _rounding_of(points.numbers)
            elif _fill_their_digits(points, rounding):
                rounding = np.zeros(len(rounding))
            else:
                raise
            n = _infer(points, rounding)
            warn(f"goodness is taken as exact multiples of 1/{n}; if it was rounded, {flag('n')}")
        return _place(points, rounding, n), n
    k = _place(points, rounding, n)
    step = int(np.gcd.reduce(np.append(k, n)))
    if step > 1 and len(np.unique(k)) > 2 + np.log(_ODDS) / np.log(step):
        raise ValueError(
            f"every goodness value is a multiple of 1/{n // step}, which is unlikely with n = {n}: "
            f"if the values were not rounded or binned, {flag('n')} with {n // step}"
        )
    return k, n


def _fill_their_digits(points: Points, rounding: np.ndarray) -> bool:
    """Whether very many values, such as hundredths, have counts that vary smoothly.

    Rounding from a lattice that is a little coarser or finer would leave out or double some.
    """
    step = 2 * rounding.max()
    if points.counts.sum() < _MANY or step < 1 / MAX_INFERRED_N:
        return False
    counts = np.bincount(np.rint(points.values / step).astype(int), points.counts)
    found, smooth = counts[1:-1], np.sqrt(counts[:-2] * counts[2:])
    return bool((np.abs(found - smooth) <= 0.15 * smooth + 5 * np.sqrt(found + smooth)).all())


def _misses(values: np.ndarray | float, n: np.ndarray | int) -> np.ndarray:
    return np.abs(values - np.rint(values * n) / n)


def _place(points: Points, rounding: np.ndarray, n: int) -> np.ndarray:
    miss = _misses(points.values, n)
    is_off, is_blurred = miss > rounding + NOISE, (miss > NOISE) & (1 / n - miss < rounding - NOISE)
    check_cells(
        is_off, points.first_rows, f"goodness {{}} is not a multiple of 1/{n}, so n is not {n}"
    )
    message = f"goodness {{}} has too few digits to tell the multiples of 1/{n} apart"
    check_cells(is_blurred, points.first_rows, message)
    return np.rint(points.values * n).astype(int)


def _infer(points: Points, rounding: np.ndarray) -> int:
    values, slack = points.values, rounding + NOISE
    full = len(values) - 1
    # A table that lists a zero count leaves no row out; a long, even one is no accident either.
    if points.is_table and full >= (1 if (points.counts == 0).any() else 4):
        order = np.argsort(values)
        even = np.abs(values[order] - np.arange(full + 1) / full) <= slack[order]
        if even.all() and (values.min(), values.max()) == (0, 1):
            return full
    inner = (values > NOISE) & (values < 1 - NOISE)
    if not inner.any():
        raise ValueError(f"goodness is only ever 0 or 1, which fits any n; {flag('n')}")
    # Every n fits once its spacing is finer than the rounding.
    any_fits = int(np.ceil(0.5 / slack[inner].min()))
    fitting = np.arange(1, min(any_fits, 2 * MAX_INFERRED_N) + 1)
    for value, allowed in zip(values[inner], slack[inner], strict=True):
        fitting = fitting[_misses(float(value), fitting) <= allowed]
        if not len(fitting) or fitting[0] > MAX_INFERRED_N:
            raise ValueError(
                f"the goodness values are not multiples of 1/n for any n up to "
                f"{MAX_INFERRED_N:,}; if n is larger, {flag('n')}"
            )
    n = int(fitting[0])
    rival = int(fitting[1]) if len(fitting) > 1 else n + 1
    k = np.rint(values * n).astype(int)
    counts = np.bincount(k[inner], points.counts[inner])[np.unique(k[inner])]
    # Repeats may be one individual seen again, so they count only where few points are left.
    evidence = len(counts) + (int((counts > 1).sum()) if len(counts) >= 0.75 * (n - 1) else 0)
    # On the rival's lattice, each value has a chance of about n / rival to fit this one too.
    # Nor is one point printed in two ways, as 0.02 and 0.03 would both be 2/80.
    order = np.argsort(values)
    merges = ((np.diff(k[order]) == 0) & (np.diff(values[order]) > 2 * NOISE)).any()
    if merges or evidence * np.log(rival / n) < np.log(_ODDS):
        exact = fitting[:200][[(_misses(values, int(m)) <= NOISE).all() for m in fitting[:200]]]
        other = int(exact[0]) if len(exact) and exact[0] != n else rival
        listed = f"n = {other}" if merges else f"n = {n}, n = {other}"
        raise ValueError(
            f"the goodness values, as far as they are printed, fit {listed} and more; {flag('n')}"
        )
    if np.gcd.reduce(k - k[0]) > 1:
        raise ValueError(
            f"the goodness values fit n = {n}, but are spaced like the centres of bins; {flag('n')}"
        )
    return n


# Count a column of goodness values, or a table of goodness and counts, into n + 1 bins.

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


LAYOUTS = ("table", "values", "image")


def read_histogram(
    path: PathLike,
    *,
    n: IntLike | None = None,
    layout: str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    skip: IntLike | None = None,
    select: str | None = None,
) -> Distribution:
    """Read goodness data onto the points `0, 1/n, .., 1`.

    The file may be text, `.xlsx`, `.npy`, `.npz`, `.mat` or MatrixMarket. An option is needed only
    where the file leaves a doubt, and the error then names it.

    Args:
        path: The file.
        n: The number of observers.
        layout: `"table"` of goodness and count, `"values"` of goodness, or an `"image"` matrix
            `[observer, target]`.
        columns: The goodness column and, after a comma, any count column. Each is a name, or a
            number from 1.
        decimal: The decimal mark, `"."` or `","`.
        skip: How many lines to leave out at the top of a text file or sheet.
        select: The name of the array or sheet, in a file that has several. Two names with a comma
            between them make two vectors into the columns of a table.

    Raises:
        ValueError: The data is bad, ambiguous or too large. The message is one line.
        OSError: The file cannot be opened.
    """
    n = None if n is None else as_size("n", n, 1, MAX_N)
    skip = None if skip is None else as_size("skip", skip, 0)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be 'table', 'values' or 'image', got {layout!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if layout == "image" and columns is not None:
        raise ValueError("columns does not apply to an image")
    with about(path):
        content = load(path, select, skip or 0, "image" if layout == "image" else "values")
        counts, whole = _count(content, n, layout, columns, decimal, skip)
    if whole:
        return Distribution.from_counts(counts)
    return Distribution(counts / counts.sum(), samples=np.nan)


def _count(
    content: Content,
    n: int | None,
    layout: str | None,
    columns: str | None,
    decimal: str | None,
    skip: int | None,
) -> tuple[np.ndarray, bool]:
    may_be_image = layout is None and columns is None
    if not isinstance(content, Text):
        matrix = as_matrix(content)
        square = len(matrix) == matrix.shape[1] > 2
        if matrix.dtype.kind != "U" and (layout == "image" or (may_be_image and square)):
            return _image_counts(image_in_array(matrix), n), True
        content, decimal, skip = as_text(matrix), ".", 0
    sheet = split(content, skip or 0, decimal, layout)
    if layout == "image" or may_be_image:
        opinions = spread(sheet) or with_self_images(sheet)
        if opinions or layout == "image" or looks_like_image(sheet):
            return _image_counts(image_in_sheet(opinions or sheet), n), True
    lines, found = columns_of(sheet, skip is not None, content.delimiter is not None)
    # In a sheet of one column, a missing value looks just like a blank row.
    if content.delimiter and len(found) == 1:
        first = sheet.lines[-len(lines) - 1] if len(sheet.lines) > len(lines) else lines[0]
        if blank := set(range(first, lines[-1])) - set(sheet.lines):
            raise ValueError(
                f"row {min(blank)} of the sheet holds no value, which may be a missing one; fill "
                "it in or delete the row"
            )
    goodness, counts = choose(found, layout, columns)
    if layout is None and (n is None or n > 2):
        _check_are_no_decisions(goodness)
    return tally(lines, goodness, counts, n, decimal)


def _check_are_no_decisions(column: Column) -> None:
    """Among more than a few observers, goodness is only 0 or 1 if they never disagree."""
    binary = all(opinion(cell) in ("0", "1") for cell in set(column.cells))
    if binary and role(column.name) not in ("goodness", "admirers"):
        raise ValueError(
            "a column of only 0 and 1 looks like decisions to help, which jaxrep.fit_decisions "
            f"and jaxrep.fit_averages fit; if it is goodness, {flag('layout')} with values or "
            f"table, and {flag('n')}"
        )


def _image_counts(image: np.ndarray, n: int | None) -> np.ndarray:
    if n not in (None, len(image)):
        raise ValueError(f"the image has {len(image)} observers, so n is not {n}")
    return np.bincount(image.sum(axis=0), minlength=len(image) + 1)
