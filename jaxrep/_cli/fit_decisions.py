"""`jaxrep fit-decisions`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxrep

from .._model.tunable import keyword
from . import flags
from .output import DataFrame, Output, as_text, new_figure, settings_of

_CANDIDATES = ["SC", "SS", "SJ", "SH", "ALLC", "ALLD"]


def fit_decisions(
    *,
    file: Annotated[Path, Argument(help="A table with a row for each decision.")],
    columns: Annotated[
        list[str] | None, Option(help="The file's header for one of ours, as in donor=Subject.")
    ] = None,
    means_help: Annotated[str | None, Option(help="The value that means help.")] = None,
    round: Annotated[str | None, Option(help="each, if every row is a round of its own.")] = None,
    select: Annotated[str | None, Option(help="The sheet to read.")] = None,
    encoding: Annotated[str | None, Option(help="The file's code page.")] = None,
    skip: Annotated[int, Option(help="Lines to leave out at the top.")] = 0,
    norm: flags.Norms = None,
    free: Annotated[
        list[str] | None, Option(help="What to fit. [default: e1,e2,start,shares]")
    ] = None,
    by_treatment: Annotated[
        list[str] | None, Option(help="What may differ between treatments, as in shares,e1.")
    ] = None,
    start: Annotated[float, Option(help="The chance that a first opinion is good.")] = 1.0,
    depth: Annotated[int | None, Option(help="How many acts of history were shown.")] = None,
    rules: flags.ModelFlags,
) -> Output:
    """Fit the shares of norms to a log of decisions: by default SC, SS, SJ, SH, ALLC and ALLD."""
    norms = flags.norm_names(norm) or _CANDIDATES
    model = rules.model(norms, n=math.inf, shares=[1 / len(norms)] * len(norms))
    log = jaxrep.read_decisions(
        file,
        columns=_headers(columns or []),
        means_help=means_help,
        round=round,
        select=select,
        encoding=encoding,
        skip=skip,
    )
    print(log)
    names = flags.parameter_names(free or ["e1,e2,start,shares"])
    varying = flags.parameter_names(by_treatment or [])
    fit = jaxrep.fit_decisions(
        log, model, free=names, by_treatment=varying, start=start, depth=depth
    )
    print(f"\n{fit}")

    quality = ("log_likelihood", "aic", "bic", "p_value", "converged")
    estimates = fit.to_pandas().assign(**{name: getattr(fit, name).item() for name in quality})
    tables = {"fit-decisions": estimates, "fit-decisions-individuals": fit.to_pandas("individuals")}
    left_out = {"n", "norm", "shares", *map(keyword, names)}
    settings = settings_of(model) | {"start": start, "depth": depth}
    settings = {name: value for name, value in settings.items() if keyword(name) not in left_out}
    if held := [f"{x} = {settings[x]}" for x in ("e1", "e2", "start") if x in settings]:
        print(f"Held fixed: {', '.join(held)}.")
    figure = new_figure(11, 4.5)
    jaxrep.plot.decisions(fit, ax=figure.subplots(1, 2, width_ratios=(2, 3)))
    return Output(figure, {stem: _with_text(table) for stem, table in tables.items()}, settings)


def _headers(texts: list[str]) -> dict[str, str]:
    pairs = [part.partition("=") for text in texts for part in text.split(",")]
    if not all(header for *_, header in pairs):
        raise ValueError(f"--columns takes pairs such as donor=Subject,helped=Gave, got {texts}")
    return {flags.python_name(role): header for role, _, header in pairs}


def _with_text(table: DataFrame) -> DataFrame:
    labels = table.columns.intersection(["session", "individual", "treatment"])
    return table.assign(**{name: table[name].map(as_text) for name in labels})
