"""`jaxrep sensitivity`."""

import dataclasses
from typing import Annotated

import jax
import numpy as np
from typer import Option

import jaxrep

from .. import Sensitivity
from .._model.tunable import checked_names
from .._runner.workers import Background
from . import flags, output

_DRAWN = ("cooperation", "mean_goodness")


def sensitivity(
    *,
    of: Annotated[
        list[str] | None,
        Option("--parameter", help="What to move, as in e2,gossip.rate. [default: e1,e2]"),
    ] = None,
    norm: flags.Norms = None,
    population: flags.PopulationFlags,
    rules: flags.ModelFlags,
    length: flags.LengthFlags,
    replicates: flags.Replicates = 1,
    start: flags.Opinions = "good",
    step: Annotated[
        float | None, Option(help="How far to move each parameter. [default: from pilot runs]")
    ] = None,
) -> output.Output:
    """Simulate how a model's averages move with its parameters. The norm is by default SS."""
    models = population.models(flags.norm_names(norm) or ["SS"], rules)
    first = next(iter(models.values()))
    parameters = checked_names("--parameter", flags.parameter_names(of or ["e1,e2"]), first)
    options = {**length.times, "replicates": replicates, "start": start, "step": step}
    key, found = length.key, {}
    with output.own_advice(), Background() as background:
        background.start(output.import_for_output)
        for name, model in models.items():
            result = jaxrep.sensitivity(model, key, parameters, **options)
            found[name] = _with_allowance(result, length.allowance(result.settled))
            print(f"\n{name} at n = {model.n}, with one standard error\n{found[name]}")
    if unsettled := [name for name, each in found.items() if not each.settled]:
        output.advise(f"the runs of {', '.join(unsettled)} have", ", or pass --replicates")
    rows = [
        {"norm": name, **row._asdict(), "settled": bool(each.settled)}
        for name, each in found.items()
        for row in each.rows()
    ]
    entries = len({row["parameter"] for row in rows})
    figure = output.new_figure(9, len(found) * (1.3 + 0.35 * entries))
    axes = figure.subplots(len(found), len(_DRAWN), squeeze=False)
    for (name, each), pair in zip(found.items(), axes, strict=True):
        for average, ax in zip(_DRAWN, pair, strict=True):
            jaxrep.plot.sensitivity(each, average, ax=ax).set_title(name)
    settings = (
        output.settings_of(first) | length.settings | {"replicates": replicates, "start": start}
    )
    return output.Output(figure, {"sensitivity": output.new_table(rows)}, settings)


def _with_allowance(result: Sensitivity, allowance: np.ndarray) -> Sensitivity:
    stderr = jax.tree.map(lambda error: error + allowance, result.stderr)
    resolved = jax.tree.map(lambda flag: flag & (allowance == 0), result.resolved)
    return dataclasses.replace(result, stderr=stderr, resolved=resolved)
