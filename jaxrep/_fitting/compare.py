"""Two mixtures, class against class."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model.checks import is_traced
from .._model.mixture import Mixture

# Classes lighter than this are left out of the table.
_LEAST_WEIGHT = 1e-4
# Two classes match only if their means are within this many summed standard deviations.
_MATCH_WITHIN = 1.0
# A class is resolved if at least this share of its members would be assigned back to it.
_LEAST_PURITY = 0.8
_POINT_WIDTH = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        table: A pandas `DataFrame` with a row for each class, heaviest first: its weight, mean
            and variance in `a` and in `b` (NaN where it has no match), and `resolved`, which is
            false where it overlaps its neighbours too much to be told from them.
    """

    table: Any

    def __repr__(self) -> str:
        digits = {"weight": "{:.4f}", "mean": "{:.4f}", "variance": "{:.2e}"}
        formats: dict[str, Any] = {
            f"{name}_{side}": digits[name].format for name in digits for side in "ab"
        }
        formats["resolved"] = lambda resolved: "yes" if resolved else "overlaps"
        return self.table.to_string(formatters=formats, na_rep="-")


def _classes(name: str, mixture: Any) -> np.ndarray:
    """Rows of weight, mean, variance and purity."""
    if not isinstance(mixture, Mixture) or is_traced(mixture) or mixture.weights.ndim != 1:
        raise ValueError(f"{name} must be one concrete Mixture, such as fit.mixture")
    rows = np.stack([mixture.weights, mixture.means, mixture.variances], axis=1).astype(float)
    if np.isnan(rows).any():
        raise ValueError(f"{name} holds NaN")
    rows = rows[rows[:, 0] > _LEAST_WEIGHT / 100]
    weights, means, widths = rows[:, 0], rows[:, 1], _widths(rows)
    nodes, shares = np.polynomial.hermite_e.hermegauss(21)

    def purity(index: int) -> float:
        points = means[index] + widths[index] * nodes[:, None]
        density = weights / widths * np.exp(-(((points - means) / widths) ** 2) / 2)
        return float(np.average(density[:, index] / density.sum(axis=1), weights=shares))

    shown = np.flatnonzero(weights >= _LEAST_WEIGHT)
    return np.column_stack([rows[shown], [purity(int(index)) for index in shown]])


def _widths(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(rows[:, 2]), _POINT_WIDTH)


def compare(a: Any, b: Any) -> Comparison:
    """Match the classes of two mixtures one to one, so that they share the most weight."""
    import pandas as pd
    from scipy.optimize import linear_sum_assignment

    left, right = _classes("a", a), _classes("b", b)
    gap = np.abs(left[:, None, 1] - right[:, 1]) / (_widths(left)[:, None] + _widths(right))
    shared = np.minimum(left[:, None, 0], right[:, 0]) * np.exp(-(gap**2)) * (gap < _MATCH_WITHIN)
    pairs = [pair for pair in zip(*linear_sum_assignment(-shared), strict=True) if shared[pair] > 0]
    missing = np.full(4, np.nan)
    rows = [(left[i], right[j]) for i, j in pairs]
    rows += [(row, missing) for row in np.delete(left, [i for i, _ in pairs], axis=0)]
    rows += [(missing, row) for row in np.delete(right, [j for _, j in pairs], axis=0)]
    both = np.array(sorted(rows, key=lambda pair: -np.fmax(pair[0][0], pair[1][0])))
    columns = {
        f"{name}_{side}": both[:, place, column]
        for column, name in enumerate(("weight", "mean", "variance"))
        for place, side in enumerate("ab")
    }
    columns["resolved"] = np.nanmin(both[:, :, 3], axis=1) >= _LEAST_PURITY
    return Comparison(pd.DataFrame(columns, index=pd.RangeIndex(1, len(both) + 1, name="class")))
