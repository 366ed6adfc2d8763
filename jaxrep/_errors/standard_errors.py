"""The standard error of a mean over time, or over independent runs."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jax import lax

from .._base.host import array_library
from .._base.types import Numbers

# The standard error of a time average, and signs that it cannot be trusted.
#
# The method is Geyer's initial monotone sequence (Statistical Science 7, 473, 1992), applied to the
# totals of consecutive blocks of time.

# The first half, eighth and thirty-second are each compared with the rest, to find a drift.
_EARLY_SHARES = np.array([1 / 2, 1 / 8, 1 / 32], np.float32)
# Neighbouring blocks seem anticorrelated mostly by chance, so it cuts the variance only so far.
_LEAST_CORRELATION_TIME = 0.8


class Estimate(NamedTuple):
    """Each has an entry for each series."""

    stderr: Numbers
    # How many independent blocks the series is worth; infinite if it never varies.
    independent: Numbers
    # The largest gap between an early part and the rest, in standard errors.
    drift: Numbers
    # The size of the average's own skewness. It is 1 / sqrt(k) if k like bursts make the variance.
    skewness: Numbers


def ratio_deviations(part: Numbers, whole: Numbers) -> Numbers:
    """How far each block moves the ratio `part.sum(0) / whole.sum(0)`. They sum to zero."""
    xp, total = array_library(), whole.sum(axis=0)
    safe = xp.where(total > 0, total, 1)
    deviations = (part - whole * (part.sum(axis=0) / safe)) / safe
    # The ratio's rounding shifts all blocks alike, which would look like an endless correlation.
    deviations -= whole / safe * deviations.sum(axis=0)
    # What is within rounding of a constant series is constant.
    rounding = 4 * xp.finfo(deviations.dtype).eps * xp.abs(part) / safe
    return xp.where((xp.abs(deviations) > rounding).any(axis=0), deviations, 0)


def estimate(deviations: Numbers, units: Numbers) -> Estimate:
    """From each `[block, series]`'s share of an average's error, and each block's units of time."""
    xp = array_library()
    weight = (units / xp.maximum(units.sum(), 1))[:, None]
    elapsed = xp.where(np.tri(len(units), k=-1, dtype=bool), weight.T, 0).sum(axis=1)[:, None]
    # A transient inflates the variance that should expose it, so drift is judged by the later half.
    late = xp.where(elapsed >= 0.5, weight, 0)
    late_share = xp.maximum(late.sum(), 1e-9)
    late_deviations = xp.where(late > 0, deviations, 0)
    late_deviations -= late * late_deviations.sum(axis=0) / late_share

    counts = (xp.stack([weight, late], axis=1) > 0).sum(axis=0)
    variance, late_variance = _variance_of_sum(xp.stack([deviations, late_deviations], 1), counts)

    early = (elapsed < _EARLY_SHARES)[..., None]
    covered = (weight[:, None] * early).sum(axis=0)
    excess = xp.abs((deviations[:, None] * early).sum(axis=0))
    spread = xp.sqrt(late_variance / late_share * xp.maximum(covered * (1 - covered), 0))
    drift = (excess / xp.maximum(spread, 1e-30)).max(axis=0)

    varies = variance > 0
    squares = xp.where(varies, (deviations**2).sum(axis=0), 1)
    correlation_time = xp.where(varies, variance, 1) / squares
    cubes = ((deviations / xp.sqrt(squares)) ** 3).sum(axis=0)
    return Estimate(
        xp.sqrt(variance),
        xp.where(varies, counts[0] / correlation_time, xp.inf),
        drift,
        xp.abs(cubes) * xp.sqrt(xp.maximum(correlation_time, 1)),
    )


def estimates(deviations: Mapping[str, Numbers], units: Numbers) -> dict[str, Estimate]:
    """`estimate` for arrays of any shape that have a first axis for the block, all at once."""
    xp, flat = array_library(), [x.reshape(len(units), -1) for x in deviations.values()]
    found = estimate(xp.concatenate(flat, axis=1), units)
    ends = np.cumsum([0, *(x.shape[1] for x in flat)])
    return {
        name: Estimate(*(field[first:last].reshape(x.shape[1:]) for field in found))
        for (name, x), (first, last) in zip(deviations.items(), pairwise(ends), strict=True)
    }


def _variance_of_sum(deviations: Numbers, count: Numbers) -> Numbers:
    """The variance of the sum of `count` centred terms, which lie along the first axis."""
    xp, size = array_library(), len(deviations)
    spectrum = xp.fft.rfft(deviations, 2 * size, axis=0)
    products = xp.fft.irfft(spectrum * spectrum.conj(), axis=0)[:size]
    # In a reversible chain, the sums of neighbouring lags are positive and fall. Where they no
    # longer do, only noise is left.
    pairs = products.reshape(size // 2, 2, *products.shape[1:]).sum(axis=1)
    pairs = xp.maximum((np.minimum.accumulate if xp is np else lax.cummin)(pairs, axis=0), 0)
    summed = xp.maximum(2 * pairs.sum(axis=0) - products[0], _LEAST_CORRELATION_TIME * products[0])
    # Centring the terms took about `1 / count` of the variance out of each lag that was summed.
    lags = xp.maximum(4 * (pairs > 0).sum(axis=0) - 1, 1)
    return summed / xp.maximum(1 - lags / xp.maximum(count, 1), 0.25)


# The standard error of a mean over independent runs.

# The chance that a normal variable lies below two standard deviations.
_BELOW_TWO = 0.97725


def student_factor(count: int) -> float:
    """What widens an error from the spread of so many until two of it are Student's interval."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, _BELOW_TWO)) / 2


def error_of_mean(values: np.ndarray, errors: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """The greater of what the runs' own errors and their spread give, or NaN if neither can tell.

    The runs lie along the last axis. A few runs often agree by chance, so unless they have settled
    and have errors, their spread is widened until two errors are Student's interval.
    """
    count = values.shape[-1]
    within = np.sqrt(np.square(errors).sum(axis=-1)) / count
    if count == 1:
        return within
    between = values.std(axis=-1, ddof=1) / count**0.5
    between = np.where((values == values[..., :1]).all(axis=-1), np.nan, between)
    trusted = settled.all(axis=-1) & (within > 0)
    return np.fmax(within, between * np.where(trusted, 1, student_factor(count)))
