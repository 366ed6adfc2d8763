"""`jaxrep fit`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxrep

from .. import SECOND_ORDER_NORMS, Distribution, MixtureFit, ModelFit, NotDescribed, Simulated
from .._fitting.fit_mixture import MAX_N, class_table
from .._fitting.rank_norms import rank_and_fit
from .._fitting.results import ANY_MODEL
from .._model.tunable import checked_names, keyword, tunable
from .._norms import TABLES
from . import flags
from .output import Figure, Output, new_figure, new_table, settings_of, show

_NORMS_SHOWN = 6


def fit(
    *,
    file: Annotated[Path, Argument(help="A table, goodness values or an image matrix.")],
    n: Annotated[int | None, Option(help="The number of observers.")] = None,
    layout: Annotated[str | None, Option(help="table, values or image.")] = None,
    columns: Annotated[str | None, Option(help="The goodness and count columns: p,count.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, . or ,")] = None,
    skip: Annotated[int | None, Option(help="Lines to leave out at the top.")] = None,
    select: Annotated[str | None, Option(help="The array or sheet to read.")] = None,
    norm: flags.Norms = None,
    components: Annotated[int | None, Option(help="The most classes to fit.")] = None,
    free: Annotated[
        list[str] | None, Option(help="What to fit, as in e2,gossip.rate. [default: e1,e2]")
    ] = None,
    solver: Annotated[
        str, Option(help="theory, or simulated for any model. The flags below serve the second.")
    ] = "theory",
    length: flags.LengthFlags,
    replicates: flags.Replicates = 1,
    start: flags.Opinions = "good",
    network: flags.NetworkFlags,
    rules: flags.ModelFlags,
) -> Output:
    """Find the classes, norm and error rates behind a data file, starting from --e1 and --e2.

    The file holds goodness. For a log of who helped whom, use fit-decisions; and for rates of
    cooperation by treatment, jaxrep.fit_averages.
    """
    if solver not in ("theory", "simulated"):
        raise ValueError(f"--solver takes theory or simulated, got {solver!r}")
    runs = length.settings | {"replicates": replicates, "start": start}
    if solver == "theory" and (length, replicates, start) != (flags.LengthFlags(), 1, "good"):
        raise ValueError("the flags for a run's length, seed and start need --solver simulated")
    data = jaxrep.read_histogram(
        file, n=n, layout=layout, columns=columns, decimal=decimal, skip=skip, select=select
    )
    norms, n = flags.norm_names(norm) or SECOND_ORDER_NORMS, len(data.p) - 1
    model = rules.model(norms[0], n=n, graph=network.read_graph(n))
    names = checked_names("--free", flags.parameter_names(free or ["e1,e2"]), model)
    if any(tunable(model)[keyword(name)].declaration.shape or name in TABLES for name in names):
        raise ValueError("--free takes single numbers; to fit a table, use jaxrep.fit_model")
    simulated = None
    if solver == "simulated":
        simulated = Simulated(length.key, **length.times, replicates=replicates, start=start)  # pyright: ignore[reportArgumentType]
    print(f"n = {n}, samples = {data.samples:.0f}, mean goodness = {data.mean:.4f}")

    classes = jaxrep.fit_mixture(data.binned(min(n, MAX_N)), components=components)
    tables = {"fit-classes": class_table(classes)}
    print(f"\nClasses\n{classes}")

    try:
        ranking, best = rank_and_fit(data, norms, model, simulated, names)
    except NotDescribed as error:
        advice = "To fit any model, pass --solver simulated"
        raise NotDescribed(str(error).replace(ANY_MODEL, advice)) from None
    tables["fit-norms"] = ranking
    tied = ranking.loc[ranking["rank"] == 1, "norm"].tolist()
    show("Norms, best first", ranking.head(max(_NORMS_SHOWN, len(tied))))
    if len(tied) > 1:
        print(f"\nThe data cannot tell {', '.join(tied)} apart.")
    print(f"\n{'Estimates' if free else 'Error rates'} under {tied[0]}\n{best}")
    tables["fit"] = new_table(
        {
            "norm": tied[0],
            "parameter": name,
            "estimate": float(value),
            "stderr": float(best.stderr[name]),
            "identified": bool(best.identified[name]),
        }
        for name, value in best.estimates.items()
    )
    fitted = set(map(keyword, names))
    settings = {k: v for k, v in settings_of(model).items() if keyword(k) not in fitted}
    if simulated is not None:
        settings |= {"solver": solver, **runs, "settled": bool(best.settled)}
    figure = _figure(file, data, {"classes": classes, tied[0]: best})
    return Output(figure, tables, settings, last=["resolved"])


def _figure(file: Path, data: Distribution, fits: dict[str, MixtureFit | ModelFit]) -> Figure:
    from ..plot._axes import literal

    figure = new_figure(10, 6)
    figure.suptitle(literal(file.name.encode(errors="replace").decode()))
    axes = figure.subplots(2, 2, height_ratios=(2, 1))
    for (name, result), (top, bottom) in zip(fits.items(), axes.T, strict=True):
        jaxrep.plot.fit(data, result, log=True, ax=top).set_title(name)
        jaxrep.plot.residuals(data, result, ax=bottom)
    return figure
