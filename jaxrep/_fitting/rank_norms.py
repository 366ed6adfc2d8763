"""Which norms could have made a histogram."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from .._base.host import array_library, on_host
from .._base.types import Numbers
from .._device.backend import standard_promotion
from .._model.distribution import Distribution
from .._model.model import Model
from .._norms import SECOND_ORDER_NORMS, NormsLike, as_norms, told_apart
from .._theory.solvers import Solver
from .fit_model import ModelFit, fit_quietly
from .least_squares import Simulated
from .likelihood import (
    DataBlocks,
    check_histogram,
    divergence,
    floored,
    in_blocks,
    or_assumed,
    sampling_distance,
)
from .results import warn_unless_settled

if TYPE_CHECKING:
    import pandas as pd

# The 99.9% point of chi-squared with two degrees of freedom.
_SIGNIFICANT = 13.8
_CONFIDENCE = 0.99
_ROUNDING = 1e-7


def rank_norms(
    histogram: Distribution,
    norms: NormsLike = SECOND_ORDER_NORMS,
    *,
    model: Model | None = None,
    solver: Solver | Simulated | None = None,
) -> "pd.DataFrame":
    """Fit `e1` and `e2` under each norm, and order the norms by likelihood.

    A norm shares the rank of a better one unless a likelihood-ratio test separates them and, if
    there are replicates, they agree on it. One histogram is worth only as many samples as the
    slower of the two fitted models says.

    Args:
        histogram: As for `fit_model`.
        norms: The candidates; by default the 16 second-order norms.
        model: Gives the starting rates and any options. Its own norm is not used.
        solver: As for `fit_model`.

    Returns:
        A pandas `DataFrame`, best first, with `rank`, `norm`, `e1`, `e2` (NaN where not
        identified), `divergence`, `misfit`, `misfit_ratio` and `converged`; and with
        `Simulated`, `settled`.
    """
    return rank_and_fit(histogram, norms, model, solver)[0]


@standard_promotion
def rank_and_fit(
    histogram: Distribution,
    norms: NormsLike,
    model: Model | None,
    solver: Solver | Simulated | None = None,
    free: Iterable[str] = ("e1", "e2"),
) -> tuple["pd.DataFrame", ModelFit]:
    """The table of `rank_norms`, and the fit in its first row."""
    import pandas as pd

    check_histogram(histogram)
    norms = as_norms(norms)
    names = told_apart([norm.name for norm in norms])
    if model is None:
        model = Model("SS", n=histogram.mass.shape[-1] - 1, e1=0.15, e2=0.15)
    fits = [fit_quietly(histogram, model.replace(norm=norm), free, solver) for norm in norms]
    # Likelihoods compare only on the same bins, and third-order theory may have fewer.
    cells = min(len(fit.distribution.p) for fit in fits) - 1
    data = in_blocks(histogram).binned(cells)
    masses = [fit.distribution.binned(cells).mass for fit in fits]
    losses = np.array([_divergence(data, mass) for mass in masses])

    # Each of two simulated fits has noise of its own, in proportion to that of the data.
    played = fits[0].distribution.samples
    widening = 1 if played is None else float(np.sqrt(1 + 2 * or_assumed(data.samples) / played))

    order = np.argsort(losses, kind="stable")
    rows, leader, samples = [], 0, float(_effective_samples(data, masses[order[0]]))
    for place, index in enumerate(order):
        fit, better = fits[index], order[leader]
        spread = _block_noise(data, masses[better], masses[index]) * widening
        worth = [float(x.effective_samples) for x in (fit, fits[better]) if data.is_one_run]
        noise = max(_SIGNIFICANT / (2 * np.fmin.reduce([samples, *worth])), spread)
        if not losses[index] - losses[better] <= noise + _ROUNDING:
            leader = place
        rows.append(
            {
                "rank": leader + 1,
                "norm": names[index],
                **{k: float(v) if fit.identified[k] else np.nan for k, v in fit.estimates.items()},
                "divergence": float(losses[index]),
                "misfit": float(fit.misfit),
                "misfit_ratio": float(fit.misfit_ratio),
                "converged": bool(fit.converged),
            }
            | ({"settled": bool(fit.settled)} if isinstance(solver, Simulated) else {})
        )
    warn_unless_settled(fits[order[0]])
    return pd.DataFrame(rows), fits[order[0]]


@on_host()
def _divergence(data: DataBlocks, predicted: Numbers) -> Numbers:
    return divergence(data.pooled, predicted)


@on_host()
def _effective_samples(data: DataBlocks, best: Numbers) -> Numbers:
    """As many independent samples as would cause the best fit's misfit, if that is fewer."""
    xp = array_library()
    misfit = xp.maximum(abs(best - data.pooled).sum() / 2, 1e-12)
    return xp.fmin((sampling_distance(best * (1 - best)) / misfit) ** 2, data.samples)


def _block_noise(data: DataBlocks, better: Array, worse: Array) -> float:
    """The gap in divergence that the spread between blocks could explain, by Student's t."""
    blocks = int(data.filled)
    if blocks == 1:
        return 0.0
    error = np.linalg.norm(np.asarray(data.deviations) @ np.log(floored(better) / floored(worse)))
    from scipy.special import stdtrit

    return float(stdtrit(blocks - 1, _CONFIDENCE) * error)
