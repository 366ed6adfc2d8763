"""Image matrices, distributions of goodness and their fits, and the maps that move goodness."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .. import Distribution, Mixture, MixtureFit, Model, ModelFit, Run
from .._base.types import ArrayLike
from .._device.backend import standard_promotion
from .._fitting.likelihood import in_blocks
from .._model.distribution import checked_distribution
from .._model.matrices import as_image
from .._model.scope import plain, require_second_order
from .._norms import told_apart
from .._theory.chances import verdict_chances
from ._axes import labels_for, literal, or_new, share_bars

_MAX_SHOWN = 1000
_BAD_AND_GOOD = ListedColormap(["#f4f1ea", "#1f4e79"])
_LINE_STYLES = ("-", "--", ":", "-.")


def image(
    run: Run | ArrayLike, *, names: Collection[str] | None = None, ax: Axes | None = None
) -> Axes:
    """An image matrix: a row for each observer, dark where it thinks well of the target.

    Above `n = 1000`, evenly spaced individuals stand for the rest.

    Args:
        run: A `Run`, whose groups are marked, or a matrix `[observer, target]`.
        names: A label for each group; by default its norm.
        ax: Where to draw.
    """
    if isinstance(run, Run):
        if run.valid.ndim or not run.valid:
            raise ValueError("image takes one valid run, with no batch axes")
        n = int(run.model.n)
        shown = np.arange(0, n, -(-n // _MAX_SHOWN))
        matrix = (np.asarray(run.state.packed)[shown][:, shown // 32] >> shown % 32).T & 1
    else:
        matrix = np.asarray(as_image("run", run)[0])
        if matrix.ndim > 2:
            raise ValueError(f"image takes one matrix, got shape {matrix.shape}")
        n = len(matrix)
        matrix = matrix[:: -(-n // _MAX_SHOWN), :: -(-n // _MAX_SHOWN)]
    ax = or_new(ax)
    ax.imshow(
        matrix, cmap=_BAD_AND_GOOD, vmin=0, vmax=1, extent=(0, n, n, 0), interpolation_stage="rgba"
    )
    ax.set(xlabel="target", ylabel="observer")
    if isinstance(run, Run) and run.model.counts is not None:
        _mark_groups(ax, run.model, names)
    return ax


def _mark_groups(ax: Axes, model: Model, names: Collection[str] | None) -> None:
    counts = np.asarray(model.counts)
    labels = np.array(labels_for(names, told_apart(model.norm.names)))[counts > 0]
    counts = counts[counts > 0]
    for border in np.cumsum(counts)[:-1]:
        ax.axhline(border, color="C1")
        ax.axvline(border, color="C1")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(np.cumsum(counts) - counts / 2, labels)


def one_distribution(name: str, value: object) -> Distribution:
    distribution = checked_distribution(name, value)
    if distribution.mass.ndim > 1:
        raise ValueError(f"{name} must be one Distribution; index it if it has batch axes")
    return distribution


def histogram(
    data: Distribution,
    theory: Distribution | Mixture | Mapping[str, Distribution | Mixture] | None = None,
    *,
    label: str = "simulation",
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The density of goodness, filled, with theory as lines.

    Args:
        data: A `Distribution`.
        theory: A `Distribution` or `Mixture`, or a dictionary of them by label.
        label: The legend's name for `data`.
        log: Use a logarithmic axis, which shows the light classes.
        ax: Where to draw.
    """
    data = one_distribution("data", data)
    curves = theory if isinstance(theory, Mapping) else {} if theory is None else {"theory": theory}
    n, density = len(data.p) - 1, np.asarray(data.density)
    ax = or_new(ax)
    ax.stairs(density, (np.arange(n + 2) - 0.5) / n, fill=True, color="0.78", label=literal(label))
    for place, (name, curve) in enumerate(curves.items()):
        curve = curve.binned(n) if isinstance(curve, Mixture) else one_distribution("theory", curve)
        curve = curve.binned(min(n, len(curve.p) - 1))
        style = _LINE_STYLES[place % len(_LINE_STYLES)]
        ax.plot(curve.p, curve.density, style, linewidth=1.2, label=literal(name))
    ax.set(xlabel="goodness", ylabel="density", xlim=(-0.5 / n, 1 + 0.5 / n))
    if log:
        ax.set(yscale="log", ylim=(density.max() * 1e-4, density.max() * 2))
    if curves:
        ax.legend(frameon=False, fontsize="small")
    return ax


@standard_promotion
def maps(model: Model, *, steps: int = 8, ax: Axes | None = None) -> Axes:
    """A donor's mean goodness against its recipient's, after cooperation and after defection.

    Where one map is constant, a cobweb of `steps` steps follows the other through the classes.
    """
    model = plain(model)
    require_second_order(model, "maps")
    ends = np.asarray(verdict_chances(model))[1, :, :, 0]
    ax = or_new(ax)
    ax.plot([0, 1], [0, 1], color="0.8", linewidth=1)
    ax.plot([0, 1], ends[1], color="C0", label="C-map")
    ax.plot([0, 1], ends[0], "--", color="C3", label="D-map")
    constant = ends[:, 0] == ends[:, 1]
    if constant.sum() == 1:
        means = [ends[constant][0, 0]]
        for _ in range(steps):
            means.append(np.interp(means[-1], [0, 1], ends[~constant][0]))
        path = np.repeat(means, 2)
        ax.plot(path[:-1], path[1:], color="0.2", linewidth=0.8, label="classes")
        ax.plot(means, means, ".", color="0.2")
    ax.set(xlabel="recipient's goodness", ylabel="donor's new goodness", xlim=(0, 1), ylim=(0, 1))
    ax.set_aspect("equal")
    ax.legend(frameon=False, fontsize="small")
    return ax


# A run through time.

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


# A fit beside its data.

# The functions below have an argument of the same name.
_draw_histogram = histogram


def _checked(result: MixtureFit | ModelFit) -> MixtureFit | ModelFit:
    if not isinstance(result, MixtureFit | ModelFit) or result.converged.ndim:
        raise ValueError("result must be one result of fit_mixture or fit_model")
    return result


def _data_and_fit(
    histogram: Distribution, result: MixtureFit | ModelFit
) -> tuple[Distribution, Distribution]:
    if isinstance(histogram, Distribution) and histogram.mass.ndim == 2:
        histogram = Distribution(in_blocks(histogram).pooled)
    data, result = one_distribution("histogram", histogram), _checked(result)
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
    return _draw_histogram(data, {"fit": fitted}, label="data", log=log, ax=ax)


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
