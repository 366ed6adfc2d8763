"""The norms behind a log of decisions."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from .. import DecisionsFit
from ._axes import literal


def decisions(
    fit: DecisionsFit, *, ax: Sequence[Axes] | np.ndarray | None = None
) -> tuple[Axes, Axes]:
    """The shares of norms with their 95% intervals, and beside them each individual's posterior.

    A share that is not identified is hollow. Individuals are sorted by their likeliest norm.

    Args:
        fit: A result of `fit_decisions`.
        ax: Two axes on which to draw.
    """
    if not isinstance(fit, DecisionsFit):
        raise ValueError(f"fit must be a result of fit_decisions, got {type(fit).__name__}")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(11, 4.5), width_ratios=(2, 3), layout="constrained")[1]
    if np.shape(np.asarray(ax)) != (2,):
        raise ValueError("ax must hold two axes")
    left, right = np.asarray(ax)
    labels = [literal(name) for name in fit.names]
    colours = colormaps["tab10" if len(labels) <= 10 else "tab20"](np.arange(len(labels)) % 20)
    _shares(fit, labels, colours, left)

    posterior = np.asarray(fit.posterior)
    posterior = posterior[np.lexsort((-posterior.max(axis=1), posterior.argmax(axis=1)))]
    # Each step reaches to the next place, so the last individual stands twice.
    steps = np.vstack([posterior, posterior[-1:]]).T
    right.stackplot(
        np.arange(len(posterior) + 1), steps, labels=labels, colors=colours, step="post"
    )
    right.set(xlabel="individuals, by their likeliest norm", ylabel="chance of following the norm")
    right.set(xlim=(0, len(posterior)), ylim=(0, 1))
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return left, right


def _shares(fit: DecisionsFit, labels: list[str], colours: np.ndarray, ax: Axes) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlim=(-0.03, 1.03), ylim=(len(labels) - 0.5, -0.5), xlabel="share, with 95% interval")
    if "shares" not in fit.estimates:
        ax.set_xlabel("the shares were not fitted")
        return
    fields = fit.estimates["shares"], *fit.interval("shares"), fit.identified["shares"]
    shares, low, high, identified = map(np.atleast_2d, fields)
    for row, own in enumerate(shares):
        places = np.arange(len(labels)) + 0.7 * ((row + 0.5) / len(shares) - 0.5)
        marker = "osD^v<>p"[row % 8]
        ax.hlines(places, low[row], high[row], colors=colours.tolist())
        faces = np.where(identified[row, :, None], colours, 1)
        ax.scatter(
            own, places, marker=marker, facecolors=faces, edgecolors=colours.tolist(), zorder=3
        )
        if len(shares) > 1:
            ax.scatter([], [], marker=marker, color="0.4", label=literal(fit.treatments[row]))
    if len(shares) > 1:
        ax.legend(title="treatment")
