"""`jaxrep sensitivity`."""

from typing import Annotated

from typer import Option

from .._model.tunable import checked_names
from .._slopes.sensitivity import sensitivity as slopes_of
from .background import Background, import_for_output
from .options import DEFAULT_OUT, Length, Norms, Opinions, Out, PopulationFlags, Rules
from .output import advise, make_folder, new_figure, own_advice, save, settings_of
from .parsing import norm_names, parameter_names

_DRAWN = ("cooperation", "mean_goodness")


def sensitivity(
    *,
    of: Annotated[
        list[str] | None,
        Option("--parameter", help="What to move, as in e2,gossip.rate. [default: e1,e2]"),
    ] = None,
    norm: Norms = None,
    population: PopulationFlags,
    rules: Rules,
    length: Length,
    replicates: Annotated[int, Option(help="How many runs to average.")] = 1,
    start: Opinions = "good",
    step: Annotated[
        float | None, Option(help="How far to move each parameter. [default: from pilot runs]")
    ] = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Simulate how a model's averages move with its parameters. The norm is by default SS."""
    names, mixed = norm_names(norm) or ["SS"], population.counts is not None
    first = rules.model(names if mixed else names[0], **population.arguments())
    models = {"+".join(names): first} if mixed else {x: first.replace(norm=x) for x in names}
    parameters = checked_names("--parameter", parameter_names(of or ["e1,e2"]), first)
    options = {
        "time": length.time,
        "burn_in": length.left_out or length.burn_in,
        "replicates": replicates,
    }
    key, found = length.key, {}
    make_folder(out)
    with own_advice(), Background() as background:
        background.start(import_for_output)
        for name, model in models.items():
            found[name] = slopes_of(model, key, parameters, start=start, step=step, **options)
            print(f"\n{name} at n = {model.n}, with one standard error\n{found[name]}")
    if unsettled := [name for name, each in found.items() if not each.settled]:
        advise(f"the runs of {', '.join(unsettled)} have", ", or pass --replicates")
    import pandas as pd

    from .. import plot

    rows = [
        {"norm": name, **row._asdict(), "settled": bool(each.settled)}
        for name, each in found.items()
        for row in each.rows()
    ]
    entries = len({row["parameter"] for row in rows})
    figure = new_figure(9, len(found) * (1.3 + 0.35 * entries))
    axes = figure.subplots(len(found), len(_DRAWN), squeeze=False)
    for (name, each), pair in zip(found.items(), axes, strict=True):
        for average, ax in zip(_DRAWN, pair, strict=True):
            plot.sensitivity(each, average, ax=ax).set_title(name)
    settings = settings_of(first) | length.settings | {"replicates": replicates, "start": start}
    save(out, "sensitivity", figure, {"sensitivity": pd.DataFrame(rows)}, settings)
