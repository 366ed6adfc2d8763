"""What all the figures share."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike


def or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def labels_for(names: Collection[str] | None, default: list[str]) -> list[str]:
    if names is not None and (isinstance(names, str) or len(names) != len(default)):
        raise ValueError(f"names must be a list of {len(default)} labels, got {names!r}")
    return [literal(name) for name in (default if names is None else names)]


def share_bars(stderr: ArrayLike) -> np.ndarray:
    """Two errors of a share. An infinite one spans all shares, since matplotlib would omit it."""
    return np.asarray(np.minimum(2 * np.asarray(stderr), 1))
