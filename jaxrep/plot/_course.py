"""A run through time."""

import numpy as np
from matplotlib.axes import Axes

from .._simulation.run import Run
from ._axes import or_new, share_bars

# Longer series are averaged over windows, so that the lines stay readable.
_MOST_POINTS = 2000


def course(run: Run, *, ax: Axes | None = None) -> Axes:
    """Mean goodness and cooperation against time, with the burn-in shaded.

    A band of two standard errors marks each average, over the time that it covers.

    Args:
        run: One result of `simulate` with `series=True`.
        ax: Where to draw.
    """
    if not isinstance(run, Run) or run.series is None or run.valid.ndim:
        raise ValueError("run must be one result of simulate(..., series=True)")
    times, burn_in, errors = np.asarray(run.series.times), int(run.burn_in), run.stderr
    starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))

    def smoothed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.astype(float), starts) / np.diff(starts, append=len(times))

    ax = or_new(ax)
    series = {"cooperation": run.series.cooperation, "mean_goodness": run.series.histogram.mean}
    for (name, values), colour in zip(series.items(), ("C1", "C0"), strict=True):
        label, average = name.replace("_", " "), float(getattr(run, name))
        ax.plot(smoothed(times), smoothed(np.asarray(values)), color=colour, lw=0.8, label=label)
        measured, reach = [burn_in, times[-1]], share_bars(errors[name])
        ax.plot(measured, [average] * 2, color="black", lw=0.8, zorder=4)
        ax.fill_between(
            measured, average - reach, average + reach, color="black", alpha=0.25, lw=0, zorder=3
        )
    if burn_in >= times[0]:
        ax.axvspan(times[0] - 1, burn_in, color="0.88", zorder=0, label="burn-in")
    ax.set(xlabel="time", ylabel="share", xlim=(times[0] - 1, times[-1]))
    ax.legend(fontsize="small", title=None if run.settled else "not settled")
    return ax
