"""How averages move with parameters: the results of sweeps, and slopes."""

import dataclasses
import json
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .. import Model, NotDescribed, Sensitivity, cooperation, equilibrium
from .._errors.standard_errors import error_of_mean
from .._model.model import group_count
from .._norms import TABLES
from .._sweep.results import fixed_settings
from .._theory.solvers import most_exact_solver
from ._axes import literal, or_new

if TYPE_CHECKING:
    import xarray as xr

_PREDICTED = ("mean_goodness", "cooperation")


def _runs(dataset: "xr.Dataset", variable: str, *axes: str) -> "xr.DataArray":
    """The variable, with a replicate axis even if one replicate was selected."""
    if not hasattr(dataset, "data_vars"):
        raise ValueError(f"dataset must be a result of sweep, got {type(dataset).__name__}")
    if variable not in dataset.data_vars:
        known = ", ".join(map(str, dataset.data_vars))
        raise ValueError(f"variable must be one of {known}; got {variable!r}")
    runs = dataset[variable]
    # `stream` has one number for each run, so its axes are the grid's.
    grid = dataset["stream"].dims if "stream" in dataset else runs.dims
    if inner := [str(name) for name in runs.dims if name not in grid]:
        raise ValueError(
            f"{variable} has several numbers for each run: choose one place along "
            f"{' and '.join(inner)} first, with dataset.isel"
        )
    swept = [name for name in runs.dims if name != "replicate"]
    if not set(axes) <= set(swept) or len(set(axes)) < len(axes):
        raise ValueError(f"the plot's axes must be different ones of {swept}, got {list(axes)}")
    return _by_replicate(runs).transpose(..., "replicate").astype(float)


def pooled(dataset: "xr.Dataset", variable: str) -> tuple["xr.DataArray", "xr.DataArray"]:
    """The mean over replicates, and its standard error."""
    runs = _runs(dataset, variable)

    def beside(name: str, otherwise: float) -> np.ndarray:
        if name not in dataset:
            return np.full(runs.shape, otherwise)
        return _by_replicate(dataset[name]).broadcast_like(runs).transpose(*runs.dims).values

    # Leaving out the runs that gave NaN would bias the mean.
    means = runs.mean("replicate", skipna=False)
    errors, settled = beside(f"{variable}_stderr", np.nan), beside("settled", False)
    return means, means.copy(data=error_of_mean(runs.values, errors, settled))


def _by_replicate(values: "xr.DataArray") -> "xr.DataArray":
    return values if "replicate" in values.dims else values.expand_dims("replicate")


def _unsettled(dataset: "xr.Dataset", means: "xr.DataArray") -> np.ndarray:
    """Which of `means` hold a run that is known not to have settled."""
    if "settled" not in dataset:
        return np.zeros(means.shape, bool)
    known = _by_replicate(~dataset["settled"] & dataset["cooperation_stderr"].notnull())
    return known.any("replicate").transpose(*means.dims).values


def _settings_among(names: Iterable[Hashable]) -> list[str]:
    """Those that belong to a model: its keywords, its tables and its mechanisms' parameters."""
    known = {field.name for field in dataclasses.fields(Model)} | {*TABLES}
    return [name for name in map(str, names) if name in known or "." in name]


def _predicted(dataset: "xr.Dataset", means: "xr.DataArray", model: Model) -> "xr.DataArray":
    """The equilibrium's value for each cell of `means`."""
    if means.name not in _PREDICTED:
        raise NotDescribed(f"theory is drawn for {' and '.join(_PREDICTED)}, not {means.name}")
    swept = _settings_among(means.coords)
    if group_count(model) or {"graph", "mechanisms"} & {*swept}:
        raise NotDescribed(
            "theory is drawn for one norm, and not over an axis of networks or of mechanisms"
        )
    given = json.loads(dataset.attrs.get("given_names", "[]"))
    if "norm" in swept and any("custom" in x or x in given for x in np.ravel(means["norm"])):
        raise NotDescribed(
            "theory needs known norms: a dataset does not hold your own one's tables"
        )
    ours = fixed_settings(model, swept)
    for name in _settings_among(dataset.attrs | ours):
        # A norm is compared by its tables, whatever it is called.
        if name != "norm" and dataset.attrs.get(name) != ours.get(name):
            raise ValueError(f"theory must be the model that was swept, but its {name} differs")
    values = np.empty(means.shape)
    for index in np.ndindex(means.shape):
        cell = model.replace(**{name: means[index][name].item() for name in swept})
        state = equilibrium(cell, most_exact_solver(cell))
        values[index] = state.mean if means.name == "mean_goodness" else cooperation(cell, state)
    return means.copy(data=values)


def sweep_lines(
    dataset: "xr.Dataset",
    x: str,
    *,
    variable: str = "mean_goodness",
    theory: Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable against `x`, with a series for each value of the other parameters.

    Args:
        dataset: The result of `sweep`, or a selection from it.
        x: A swept parameter.
        variable: Any that has one number for each run, such as `"cooperation"` or a recorded one.
            Bars are two standard errors, and a cross marks a mean with an unsettled run.
            An infinite error has no bar.
        theory: The model that was swept, to draw its equilibrium as lines. It is known for
            `"mean_goodness"` and `"cooperation"`.
        ax: Where to draw.
    """
    if _runs(dataset, variable, x)[x].dtype.kind != "U":
        dataset = dataset.sortby(x)
    means, errors = (each.transpose(..., x) for each in pooled(dataset, variable))
    bars, unsettled = 2 * np.nan_to_num(errors.values, posinf=0), _unsettled(dataset, means)
    predicted = None if theory is None else _predicted(dataset, means, theory)
    places = means[x].values
    places = places if places.dtype.kind in "if" else [literal(place) for place in places]
    ax = or_new(ax)
    for number, index in enumerate(np.ndindex(means.shape[:-1])):
        series, colour = means[index], f"C{number}"
        label = ", ".join(f"{name} = {series[name].item()}" for name in means.dims[:-1])
        style = "o-" if predicted is None else "o"
        ax.errorbar(
            places, series, bars[index], fmt=style, ms=4, color=colour, label=literal(label)
        )
        if predicted is not None:
            ax.plot(places, predicted[index], color=colour, linewidth=1)
    if unsettled.any():
        across = np.broadcast_to(places, means.shape)[unsettled]
        ax.plot(across, means.values[unsettled], "kx", ms=8, zorder=3, label="not settled")
    ax.set(xlabel=x, ylabel=literal(variable.replace("_", " ")))
    if predicted is not None:
        ax.plot([], [], color="0.3", linewidth=1, label="theory")
    if means.ndim > 1 or predicted is not None or unsettled.any():
        ax.legend(frameon=False, fontsize="small")
    return ax


def sweep_heatmap(
    dataset: "xr.Dataset",
    x: str,
    y: str,
    *,
    variable: str = "mean_goodness",
    theory: Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean over replicates as colour, and `theory` as contours. See `sweep_lines`.

    The colour bar gives the greatest standard error, and a cross marks a mean that is not settled.
    """
    runs = _runs(dataset, variable, x, y)
    others = [str(name) for name in runs.dims if name not in (x, y, "replicate")]
    if any(runs.sizes[name] > 1 for name in others):
        raise ValueError(f"choose one value of {', '.join(others)} first, with dataset.sel")
    dataset = dataset.squeeze(others)
    means, errors = (each.transpose(y, x) for each in pooled(dataset, variable))
    if theory is not None and min(means.shape) < 2:
        raise NotDescribed("contours of theory need two values on each axis; use sweep_lines")
    predicted = None if theory is None else _predicted(dataset, means, theory)
    ax = or_new(ax)
    picture = ax.imshow(means, origin="lower", aspect="auto", cmap="viridis")
    for axis, name, most in ((ax.xaxis, x, 5), (ax.yaxis, y, 10)):
        ticks = range(0, means.sizes[name], -(-means.sizes[name] // most))
        values = means[name].values[ticks].tolist()
        axis.set_ticks(ticks, [f"{v:.3g}" if isinstance(v, float) else literal(v) for v in values])
        axis.set_label_text(name)
    label = literal(variable.replace("_", " "))
    if predicted is not None:
        ax.clabel(ax.contour(predicted, colors="white", linewidths=1), fontsize="small")
        label += " (contours: theory)"
    if errors.notnull().any():
        label += f"\nstandard errors up to {float(errors.max()):.2g}"
    rows, columns = np.nonzero(_unsettled(dataset, means))
    if len(rows):
        ax.plot(columns, rows, "x", color="red", ms=5, scalex=False, scaley=False)
        label += "\ncrosses: not settled"
    ax.figure.colorbar(picture, ax=ax, label=label)
    return ax


def sensitivity(
    result: Sensitivity, average: str = "cooperation", *, ax: Axes | None = None
) -> Axes:
    """The slope of one average in each parameter, with bars of two standard errors.

    A slope that is lost in noise is hollow, and one that is bent by its step is a cross.

    Args:
        result: One result of `jaxrep.sensitivity`.
        average: As its table names it, such as `"mean_goodness"` or `"group_goodness[0, 1]"`.
        ax: Where to draw.
    """
    if not isinstance(result, Sensitivity):
        raise ValueError(f"result must be a result of sensitivity, got {type(result).__name__}")
    table = result.rows()
    if not (rows := [row for row in table if row.average == average]):
        known = ", ".join(dict.fromkeys(row.average for row in table))
        raise ValueError(f"average must be one of {known}; got {average!r}")
    ax = or_new(ax)
    ax.axvline(0, color="0.7", linewidth=1)
    for place, row in enumerate(rows):
        mark, face = "x" if row.bent else "o", "C0" if row.resolved else "white"
        ax.errorbar(row.slope, place, xerr=2 * row.stderr, fmt=f"C0{mark}", mfc=face, capsize=3)
    ax.set_yticks(range(len(rows)), [literal(row.parameter) for row in rows])
    doubt = "" if result.settled else " (not settled)"
    ax.set(xlabel=f"slope of {literal(average)}{doubt}", ylim=(len(rows) - 0.5, -0.5))
    return ax
