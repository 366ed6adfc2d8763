"""The shares of norms through time."""

from collections.abc import Collection
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

from .._base.checks import as_size
from .._base.types import IntLike
from ._axes import labels_for, or_new, share_bars

# Matplotlib's own colours, without the grey that stands for the rest.
_COLOURS = [f"C{number}" for number in range(10) if number != 7]
_DASHES = ("-", "-.", ":")


@runtime_checkable
class SharesInTime(Protocol):
    """A `Trajectory`, or the series of `imitate`."""

    @property
    def times(self) -> Array | np.ndarray: ...
    @property
    def shares(self) -> Array | np.ndarray: ...
    @property
    def cooperation(self) -> Array | np.ndarray: ...
    @property
    def names(self) -> list[str]: ...


def leading(shares: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` norms of `shares[time, norm]`: half by their last share, half by their peak."""
    if shares.shape[1] <= most:
        return np.arange(shares.shape[1])
    known = shares[np.isfinite(shares).all(axis=1)]
    if not len(known):
        return np.arange(most)
    by_end, by_peak = (np.argsort(-x, kind="stable") for x in (known[-1], known.max(axis=0)))
    winners = by_end[: (most + 1) // 2]
    return np.concatenate([winners, by_peak[~np.isin(by_peak, winners)]])[:most]


def shares(
    result: SharesInTime,
    *,
    names: Collection[str] | None = None,
    most: IntLike = 8,
    ax: Axes | None = None,
) -> Axes:
    """Each norm's share and the cooperation against time, with bands of two standard errors if any.

    Time is logarithmic if the times are spaced that way. Times that did not converge are left out,
    and the legend says so.

    Args:
        result: One result of `replicator` or `in_groups`, or the series of `imitate`.
        names: Labels for the norms, in place of their names.
        most: The most norms to draw singly. Half are those that lead at the end, and half the
            others that rise highest. The rest are drawn together.
        ax: Where to draw.
    """
    if not hasattr(result, "shares") or np.ndim(getattr(result, "times", 0)) != 1:
        raise ValueError(
            "result must be one result of replicator or in_groups for a list of times, or the "
            "series of imitate"
        )
    labels, order = labels_for(names, result.names), np.argsort(np.asarray(result.times))
    times, values = np.asarray(result.times)[order], np.asarray(result.shares)[order]
    chosen = leading(values, as_size("most", most, 1, len(_COLOURS) * len(_DASHES)))
    ax = or_new(ax)

    def draw(field: str, column: int, label: str, colour: str, dashes: str) -> None:
        def series(name: str) -> np.ndarray:
            return np.asarray(getattr(result, name)).reshape(len(times), -1)[order, column]

        line, layer = series(field), 3 if field == "cooperation" else 2
        ax.plot(times, line, dashes, color=colour, linewidth=1.3, label=label, zorder=layer)
        if getattr(result, f"{field}_stderr", None) is not None:
            reach = share_bars(series(f"{field}_stderr"))
            ax.fill_between(times, line - reach, line + reach, color=colour, alpha=0.2, linewidth=0)

    draw("cooperation", 0, "cooperation", "black", "--")
    for place, norm in enumerate(chosen.tolist()):
        turn, colour = divmod(place, len(_COLOURS))
        draw("shares", norm, labels[norm], _COLOURS[colour], _DASHES[turn])
    if others := len(labels) - len(chosen):
        rest = np.delete(values, chosen, axis=1).sum(axis=1)
        ax.plot(times, rest, color="0.65", linewidth=2, zorder=1, label=f"the other {others:,}")

    if times[0] > 0 and np.median(times) < times[-1] / 8:
        ax.set_xscale("log")
    ax.margins(x=0)
    ax.set(xlabel="time", ylabel="share", ylim=(-0.02, 1.02))
    failed = np.isnan(values).any(axis=1).sum()
    title = f"{failed:,} times did not converge" if failed else None
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", title=title)
    return ax
