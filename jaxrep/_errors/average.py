"""The mean of a user's own series, with the error that runs give theirs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.checks import UnsettledWarning, as_array, as_size, nan_unless, warn
from .._base.host import array_library, on_host, real_type
from .._base.printing import Printable, Verbatim, with_error
from .._base.types import ArrayLike, IntLike, Numbers
from .._device.programs import is_traced
from .settled import UNSEEN_EVENTS, is_long_enough, is_steady
from .standard_errors import estimate
from .totals import BLOCKS


class Average(Printable):
    """The result of `average`, or of a simulated invasion. All attributes have one shape.

    Attributes:
        mean: The mean over time.
        stderr: Its standard error, which allows for correlation in time. It is infinite if the
            series is too short to show how long that correlation lasts.
        settled: False if the series is too short, drifts, rests on a few bursts, or never varies.
    """

    mean: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]
    settled: Bool[Array, "*batch"]

    def _shown(self) -> dict[str, object]:
        if self.mean.ndim:
            return self._public_fields()
        value = Verbatim(with_error(float(self.mean), float(self.stderr)))
        return {"": value, "settled": self.settled}


def average(series: ArrayLike, *, burn_in: IntLike = 0, axis: IntLike = 0) -> Average:
    """The mean of a series over time, with its standard error and whether to trust that.

    A concrete series that is not `settled` gives a warning.

    Args:
        series: Numbers or truth values through time. Each place along any further axes is a
            series of its own.
        burn_in: How many of the first entries to leave out. It cannot be traced.
        axis: The axis of time. `jax.lax.scan` puts it first, but a `vmap` of a scan second.
    """
    values = as_array("series", series)
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"series needs an axis for time, got shape {values.shape}")
    if axis := as_size("axis", axis, -values.ndim, values.ndim - 1):
        values = jnp.moveaxis(values, axis, 0)
    burn_in = as_size(f"burn_in (for a series of {len(values):,})", burn_in, 0, len(values) - 1)
    found = Average(*_estimated(values, burn_in))
    if not is_traced(found) and (unsettled := ~np.asarray(found.settled)).any():
        which = f"{unsettled.sum():,} of {unsettled.size:,} series have" if unsettled.ndim else ""
        warn(
            f"{which or 'the series has'} not settled, through drift, a lack of variation, or too "
            "short a time for the correlations or the rare events, so the mean may be far off; "
            "make the series longer, and raise burn_in",
            UnsettledWarning,
        )
    return found


@on_host()
def _estimated(series: Numbers, burn_in: int) -> tuple[Numbers, Numbers, Numbers]:
    xp, shape, length = array_library(), series.shape[1:], len(series) - burn_in
    real = series.dtype if series.dtype == np.float64 else real_type()
    values = series[burn_in:].reshape(length, -1).astype(real)
    # Centred twice, so that the sums of a series far from 0 keep their digits.
    offsets = values - values[0]
    shift = offsets.mean(axis=0)
    size = -(-length // BLOCKS)
    padded = xp.pad(offsets - shift, ((0, BLOCKS * size - length), (0, 0)))
    deviations = padded.reshape(BLOCKS, size, -1).sum(axis=1) / length
    counts = xp.asarray(np.clip(length - size * np.arange(BLOCKS), 0, size), real)
    found, mean = estimate(deviations, counts), values[0] + shift

    # A truth value may be one that has yet to turn. No such scale is known for other numbers.
    stderr = xp.hypot(found.stderr, UNSEEN_EVENTS / length * (series.dtype == bool))
    stderr = xp.maximum(stderr, np.finfo(real_type()).eps * abs(mean))  # the mean's own rounding
    is_long = is_long_enough(found, counts)
    stderr = nan_unless(xp.isfinite(mean), xp.where(is_long, stderr, np.inf))
    settled = is_long & is_steady(found) & (found.stderr > 0)
    return mean.reshape(shape), stderr.reshape(shape), settled.reshape(shape)
