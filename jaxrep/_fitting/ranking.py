"""Which norms could have made a histogram."""

from typing import Any

import numpy as np

from .._model.model import Model
from .._model.norm import SECOND_ORDER_NORMS, as_norm
from .likelihood import check_histogram, known_samples, sampling_distance
from .model import fit_quietly

# The 99.9% point of chi-squared with two degrees of freedom.
_SIGNIFICANT = 13.8
_ROUNDING = 1e-7


def rank_norms(histogram: Any, norms: Any = SECOND_ORDER_NORMS, *, model: Any = None) -> Any:
    """Fit `e1` and `e2` under each norm, and order the norms by likelihood.

    Norms share a rank when a likelihood-ratio test cannot tell them from the best of that rank.
    The test's sample size is what the best fit's misfit implies, which allows for correlation.

    Args:
        histogram: As for `fit_model`.
        norms: The candidates; by default the 16 second-order norms.
        model: Gives the starting rates and any options. Its own norm is not used.

    Returns:
        A pandas `DataFrame`, best first, with `rank`, `norm`, `e1`, `e2` (NaN where not
        identified), `divergence`, `misfit`, `misfit_ratio` and `converged`.
    """
    import pandas as pd

    check_histogram(histogram)
    if isinstance(norms, str) or not len(norms):
        raise ValueError(f"norms must be a list of at least one norm, got {norms!r}")
    if model is None:
        model = Model("SS", n=histogram.mass.shape[-1] - 1, e1=0.15, e2=0.15)
    rows = []
    for norm in [as_norm(norm) for norm in norms]:
        fit = fit_quietly(histogram, model.replace(norm=norm), ("e1", "e2"), None)
        rates = {k: float(v) if fit.identified[k] else np.nan for k, v in fit.estimates.items()}
        rows.append(
            {
                "norm": norm.name,
                **rates,
                "divergence": float(fit.losses[-1]),
                "misfit": float(fit.misfit),
                "misfit_ratio": float(fit.misfit_ratio),
                "converged": bool(fit.converged),
                "fit": fit,
            }
        )
    rows.sort(key=lambda row: np.nan_to_num(row["divergence"], nan=np.inf))

    best = rows[0]["fit"]
    mass = best.distribution.mass
    implied = (float(sampling_distance(mass * (1 - mass))) / max(float(best.misfit), 1e-12)) ** 2
    samples = np.fmin(implied, float(known_samples(histogram).sum()))
    leader = 0
    for place, row in enumerate(rows):
        gap = row["divergence"] - rows[leader]["divergence"]
        if not gap <= _SIGNIFICANT / (2 * samples) + _ROUNDING:
            leader = place
        row["rank"] = leader + 1
    table = pd.DataFrame(rows).drop(columns="fit")
    return table[["rank", *table.columns[:-1]]]
