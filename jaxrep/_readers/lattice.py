"""Find the lattice k/n that printed goodness values lie on."""

from dataclasses import dataclass
from decimal import Decimal
from operator import is_not

import numpy as np

from .._base.checks import warn
from .cells.numerals import Number
from .refusals import check_cells, flag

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
    return np.array(
        [
            0.5
            * 10.0 ** max(last_place, min(number.adjusted() if number else -99, -1) + 1 - digits)
            if isinstance(number, Decimal)
            else 0.0
            for number in numbers
        ]
    )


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
    for wrong, fault in (
        (miss > rounding + NOISE, f"is not a multiple of 1/{n}, so n is not {n}"),
        (
            (miss > NOISE) & (1 / n - miss < rounding - NOISE),
            f"has too few digits to tell the multiples of 1/{n} apart",
        ),
    ):
        check_cells(wrong, points.first_rows, "goodness {} " + fault)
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
