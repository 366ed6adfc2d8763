"""`jaxrep replicator`."""

import math
from typing import Annotated

import numpy as np
from typer import Option

import jaxrep

from .. import PhasePortrait, phase_portrait
from .._evolution.integration import MAX_STEPS
from .._runner.workers import Background
from . import flags, output


def replicator(
    *,
    norm: flags.Norms = None,
    shares: Annotated[
        str | None, Option(help="The shares at the start, as in 0.7,0.2,0.1. [default: equal]")
    ] = None,
    times: Annotated[str, Option(help=flags.TIMES_HELP)] = "0:100:201",
    rules: flags.ModelFlags,
    game: flags.GameFlags,
    portrait: Annotated[bool, Option(help="For three norms, find the rest points too.")] = True,
    max_steps: flags.MaxSteps = MAX_STEPS,
) -> output.Output:
    """Follow the replicator dynamics of some norms: by default SS, ALLC and ALLD."""
    names = flags.norm_names(norm) or ["SS", "ALLC", "ALLD"]
    equal = [1 / len(names)] * len(names)
    start = equal if shares is None else flags.numbers("--shares", shares, float, ",")
    model, moments = rules.model(names, n=math.inf, shares=start), flags.time_list("--times", times)
    with Background() as background:
        is_drawn = portrait and len(names) == 3
        simplex = background.start(phase_portrait, model, **vars(game)) if is_drawn else None
        result = jaxrep.replicator(model, moments, **vars(game), max_steps=max_steps)
    tables = {"replicator": output.shares_table(result)}
    output.show_shares("Shares under the replicator dynamics", result)

    if simplex is not None:
        found = simplex.result()
        tables["replicator-rest-points"] = _rest_points(found)
        _show_rest_points(found)
        figure = output.new_figure(12, 4.6)
        left, right = figure.subplots(1, 2)
        jaxrep.plot.simplex(found, result, ax=right)
    else:
        figure = output.new_figure(7, 4)
        left = figure.subplots()
    jaxrep.plot.shares(result, ax=left)
    return output.Output(figure, tables, output.settings_of(model) | vars(game))


def _rest_points(found: PhasePortrait) -> output.DataFrame:
    """Columns are numbered, because two groups may follow one norm."""
    columns: dict[str, np.ndarray | str] = {"stability": found.stability}
    for place, name in enumerate(found.names):
        columns |= {f"norm {place + 1}": name, f"share {place + 1}": found.rest_points[:, place]}
    columns["cooperation"] = found.cooperation
    for place, values in enumerate(found.eigenvalues.T, 1):
        columns[f"eigenvalue {place} real"] = values.real
        columns[f"eigenvalue {place} imaginary"] = values.imag
    return output.new_table(columns)


def _show_rest_points(found: PhasePortrait) -> None:
    table = output.new_table(dict(enumerate(found.rest_points.T))).set_axis(found.names, axis=1)
    table = table.assign(cooperation=found.cooperation, stability=found.stability)
    on_line = np.char.endswith(found.stability, "line")
    if not on_line.all():
        output.show("Isolated rest points", table.loc[~on_line])
    if on_line.any():
        print(f"\n{on_line.sum():,} rest points lie on lines; the figure and the CSV have them.")
