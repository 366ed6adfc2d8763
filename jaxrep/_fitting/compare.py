"""Two mixtures, class against class."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jax import lax

from .._base.checks import as_float
from .._base.host import array_library, on_host, product
from .._base.types import Numbers
from .._device.programs import is_traced
from .._model.mixture import Mixture

if TYPE_CHECKING:
    import pandas as pd

# Which classes of a mixture can be told from their neighbours.

# The width that stands in for a point mass.
POINT_WIDTH = 1e-4
# A class is blurred if a smaller share of its members would be assigned back to it.
_LEAST_PURITY = 0.8
# A blurred class has an unreliable weight, and errs at the expense of those that it overlaps. So a
# class is also unresolved if a greater share of its members would be assigned to blurred ones.
_MOST_LOST = 0.05
_NODES = 21
_FORMATS = {"weight": "{:.4f}", "mean": "{:.4f}", "variance": "{:.2e}"}


@on_host(lambda weights, *_: _NODES * weights.size * weights.shape[-1])
def resolved_classes(weights: Numbers, means: Numbers, variances: Numbers) -> Numbers:
    """False for a class that overlaps others too much, and for one with no weight."""
    vectorize = array_library().vectorize
    return vectorize(_resolved, signature="(k),(k),(k)->(k)")(weights, means, variances)


def _resolved(weights: Numbers, means: Numbers, variances: Numbers) -> Numbers:
    xp = array_library()
    widths = xp.maximum(xp.sqrt(variances), POINT_WIDTH)
    nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES)

    def assigned(source: Numbers) -> Numbers:
        """The share of one class's members that Bayes' rule gives to each class."""
        offsets = means[source] - means + widths[source] * nodes[:, None]
        density = weights / widths * xp.exp(-((offsets / widths) ** 2) / 2)
        total = xp.maximum(density.sum(axis=1, keepdims=True), xp.finfo(density.dtype).tiny)
        return product(xp.asarray(shares / shares.sum()), density / total)

    def for_each(function: Callable[[Numbers], Numbers]) -> Numbers:
        # One class at a time, because a closed form can have thousands.
        classes = xp.arange(len(weights))
        return xp.array([*map(function, classes)]) if xp is np else lax.map(function, classes)

    clear = for_each(lambda source: assigned(source)[source]) >= _LEAST_PURITY
    return clear & (for_each(lambda source: (assigned(source) * ~clear).sum()) <= _MOST_LOST)


def table_of_classes(table: "pd.DataFrame") -> str:
    """As text. A column is `resolved`, or begins with `weight`, `mean` or `variance`."""

    def entry(column: str, value: float | np.generic) -> str:
        if column == "resolved":
            return "yes" if value else "overlaps"
        return _FORMATS[column.partition("_")[0]].format(value)

    return table.to_string(formatters={name: partial(entry, name) for name in table}, na_rep="-")


# Classes lighter than this are left out of the table.
_LEAST_WEIGHT = 1e-4
# Two classes match only if their means are within this many summed standard deviations.
_MATCH_WITHIN = 1.0


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        table: A pandas `DataFrame` with a row for each class, heaviest first: its weight, mean
            and variance in `a` and in `b` (NaN where it has no match), and `resolved`, which is
            false where, in either mixture, it overlaps its neighbours too much to be trusted.
    """

    table: "pd.DataFrame"

    def __repr__(self) -> str:
        return table_of_classes(self.table)


def _classes(name: str, mixture: Mixture) -> np.ndarray:
    """Rows of weight, mean, variance, and 1 if the class is resolved."""
    if not isinstance(mixture, Mixture) or is_traced(mixture) or mixture.weights.ndim != 1:
        raise ValueError(f"{name} must be one concrete Mixture, such as fit.mixture")
    rows = np.stack([mixture.weights, mixture.means, mixture.variances], axis=1).astype(float)
    if np.isnan(rows).any():
        raise ValueError(f"{name} holds NaN")
    # A closed form can have thousands of classes that are too light to disturb any that is shown.
    rows = rows[rows[:, 0] > _LEAST_WEIGHT / 100]
    resolved = resolved_classes(*(as_float(name, column) for column in rows.T))
    return np.column_stack([rows, resolved])[rows[:, 0] >= _LEAST_WEIGHT]


def _widths(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(rows[:, 2]), POINT_WIDTH)


def compare(a: Mixture, b: Mixture) -> Comparison:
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
    columns["resolved"] = np.nanmin(both[:, :, 3], axis=1) == 1
    return Comparison(pd.DataFrame(columns, index=pd.RangeIndex(1, len(both) + 1, name="class")))
