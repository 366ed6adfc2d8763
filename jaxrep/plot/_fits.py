"""A fit beside its data."""

import numpy as np
from matplotlib.axes import Axes

from .. import Distribution, MixtureFit, ModelFit
from .._fitting.likelihood import in_blocks
from . import _reputation
from ._axes import or_new


def _checked(result: MixtureFit | ModelFit) -> MixtureFit | ModelFit:
    if not isinstance(result, MixtureFit | ModelFit) or result.converged.ndim:
        raise ValueError("result must be one result of fit_mixture or fit_model")
    return result


def _data_and_fit(
    histogram: Distribution, result: MixtureFit | ModelFit
) -> tuple[Distribution, Distribution]:
    if isinstance(histogram, Distribution) and histogram.mass.ndim == 2:
        histogram = Distribution(in_blocks(histogram).pooled)
    data, result = _reputation.one_distribution("histogram", histogram), _checked(result)
    return data.binned(len(result.distribution.p) - 1), result.distribution


def fit(
    histogram: Distribution,
    result: MixtureFit | ModelFit,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A histogram, with replicates pooled, under the result of `fit_mixture` or `fit_model`."""
    data, fitted = _data_and_fit(histogram, result)
    return _reputation.histogram(data, {"fit": fitted}, label="data", log=log, ax=ax)


def residuals(
    histogram: Distribution, result: MixtureFit | ModelFit, *, ax: Axes | None = None
) -> Axes:
    """The density of the data minus that of the fit."""
    data, fitted = _data_and_fit(histogram, result)
    ax = or_new(ax)
    ax.axhline(0, color="0.7", linewidth=1)
    ax.plot(data.p, data.density - fitted.density, linewidth=1)
    ax.set(xlabel="goodness", ylabel="data - fit", xlim=(0, 1))
    return ax


def loss(result: MixtureFit | ModelFit, *, ax: Axes | None = None) -> Axes:
    """The divergence from the data at each step of the optimiser."""
    losses = np.asarray(_checked(result).losses)
    moving = np.flatnonzero(losses != losses[-1])
    ax = or_new(ax)
    ax.semilogy(losses[: moving.max(initial=0) + 2], ".-")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="divergence")
    return ax
