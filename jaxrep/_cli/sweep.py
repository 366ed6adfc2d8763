"""`jaxrep sweep`."""

import re
from collections.abc import Mapping, Sized
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
from typer import Option

import jaxrep

from .. import Model, NotDescribed
from .._model.tunable import keyword
from .._step.parameters import Parameter, declared
from .._sweep.results import is_count
from . import flags, output

if TYPE_CHECKING:
    import xarray

_AVERAGES = ("mean_goodness", "cooperation")
_NEW_COLUMNS = (*(f"{name}_stderr" for name in _AVERAGES), "settled", "stream")
_STORE = Path("jaxrep-sweep")
_ROWS_SHOWN = 40
_MOST_LINES = 8


def sweep(
    *,
    over: Annotated[
        list[str],
        Option(help="NAME=A,B,C, or NAME=FROM:TO:COUNT for even steps. Repeat it for more axes."),
    ],
    norm: flags.Norms = None,
    population: flags.PopulationFlags,
    rules: flags.ModelFlags,
    replicates: Annotated[int, Option(help="Independent runs of each combination.")] = 4,
    length: flags.LengthFlags,
    start: flags.Opinions = "good",
    shared_noise: Annotated[
        bool, Option(help="Give the cells of a replicate one key: faster, and smooth curves.")
    ] = False,
    cluster: flags.ClusterFlags,
    out: Annotated[Path, Option(help="The store. A later sweep reuses its runs.")] = _STORE,
) -> output.Output | None:
    """Simulate a grid of parameters on every core or device. The norm is by default SS."""
    cluster.join()
    names, axes = flags.norm_names(norm) or ["SS"], {}
    for text in over:
        name, values = _axis(text)
        if name in axes:
            raise ValueError(f"{name} is swept twice")
        axes[name] = values
        if "." in name:
            # A swept parameter brings its mechanism with it.
            rules.mechanisms.append(f"{name}={re.split('[,:]', text.partition('=')[2])[0]}")
    if population.counts is None and "counts" in axes:
        population = replace(population, counts=",".join(map(str, axes["counts"][0])))
    if population.counts is None and len(names) > 1:
        if "norm" in axes:
            raise ValueError("norm is swept twice")
        axes = {"norm": names} | axes
    model = rules.model(names[0] if population.counts is None else names, **population.arguments())
    with output.own_advice():
        dataset = jaxrep.sweep(
            model,
            length.key,
            over=axes,
            replicates=replicates,
            time=length.time,
            burn_in=length.left_out,
            start=start,
            out=out,
            shared_noise=shared_noise,
        )
    if jax.process_index() > 0:
        return None
    grid = dataset["stream"].dims
    for name in [x for x in dataset if str(x).endswith("_stderr") and dataset[x].dims == grid]:
        dataset[name] += length.allowance(dataset["settled"])
    counted = [str(k) for k, x in dataset.items() if is_count(str(k)) and x.dims == grid]
    _show_means(dataset, list(axes), [x for x in counted if not x.endswith("_stderr")])
    if length.should_settle and not (dataset["settled"] | (dataset["stream"] == 1)).all():
        output.advise("some runs have")
    table = dataset[[*_AVERAGES, *_NEW_COLUMNS, *counted]].to_dataframe(grid).reset_index()
    settings = (
        {"norm": "+".join(names)} | output.settings_of(model) | length.settings | {"start": start}
    )
    settings |= {"shared_noise": True} if shared_noise else {}
    # A swept parameter may be among the settings under its other name.
    swept = {keyword(name): table[name] for name in axes}
    settings = {name: swept.get(keyword(name), value) for name, value in settings.items()}
    last = (*_NEW_COLUMNS, *counted, "start", "shared_noise")
    return output.Output(_figure(dataset, axes, model), {"sweep": table}, settings, last)


def _axis(text: str) -> tuple[str, list]:
    head, _, values = text.partition("=")
    name = flags.python_name(head)
    if name == "norm":
        return name, flags.norm_names([values])
    if name == "counts":
        return name, [flags.numbers("--over counts", mix, int, "+") for mix in values.split(",")]
    known = {"n": Parameter(), **declared(Model), **flags.mechanism_parameters()}
    # A mechanism's name stands for its first parameter.
    name = next((x for x in known if name in (x, x.partition(".")[0])), name)
    if name not in known:
        raise ValueError(
            f"--over takes NAME=VALUES for norm, counts, {', '.join(known)}; got {text!r}"
        )
    if values.count(":") != 2:
        return name, [flags.value_of(f"--over {name}", known[name], x) for x in values.split(",")]
    return name, flags.evenly_spaced(f"--over {name}", values)


def _show_means(dataset: "xarray.Dataset", axes: list[str], counted: list[str]) -> None:
    from ..plot._parameters import pooled

    settled = dataset["settled"].sum("replicate").to_dataframe(dim_order=axes).reset_index()
    table = settled.drop(columns="settled")
    for name in (*_AVERAGES, *counted):
        table[name] = output.with_errors(*(each.transpose(*axes) for each in pooled(dataset, name)))
    table["settled"] = [f"{count} of {dataset.sizes['replicate']}" for count in settled["settled"]]
    output.show("Means over the replicates, with standard errors", table, most=_ROWS_SHOWN)


def _figure(dataset: "xarray.Dataset", axes: Mapping[str, Sized], model: Model) -> output.Figure:
    """The longest numeric axis runs along the bottom. Past two axes, the rest are held fixed."""
    x, *others = sorted(axes, key=lambda name: (name == "norm", -len(axes[name])))
    fixed = dataset.isel(dict.fromkeys(others[1:], 0))
    figure = output.new_figure(10, 4)
    figure.suptitle(", ".join(f"{name} = {fixed[name].item()}" for name in others[1:]))
    as_heatmap = bool(others) and len(axes[others[0]]) > _MOST_LINES
    draw, names = (
        (jaxrep.plot.sweep_heatmap, (x, others[0]))
        if as_heatmap
        else (jaxrep.plot.sweep_lines, (x,))
    )
    for variable, ax in zip(_AVERAGES, figure.subplots(1, 2), strict=True):
        try:
            draw(fixed, *names, variable=variable, theory=model, ax=ax)
        except NotDescribed as refusal:
            print(f"The figure of {variable} has no theory: {refusal}")
            draw(fixed, *names, variable=variable, ax=ax)
    return figure
