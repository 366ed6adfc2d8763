"""Our numbers beside those from outside, in tables and in figures."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from report import DOCS, with_error, write_table

PAGE, ALL_ROWS = "replications.md", DOCS / "tables" / "replications.csv"
STORED, RAN, OURS = "stored by the authors", "from their code", "our separate check"
#: Every row so far whose two sides are too far apart.
DISAGREEMENTS = []
# Among some 150 rows, chance alone passes this about once in a hundred runs.
_MOST_ERRORS = 4


class Row(NamedTuple):
    case: str
    # As the source prints it, such as "0.8775(12)" or "0.90".
    outside: str
    ours: float
    stderr: float = 0.0


def read(text):
    """The value, its standard error, and the size of its last place."""
    digits, _, error = text.rstrip(")").partition("(")
    place = 10.0 ** Decimal(digits).as_tuple().exponent
    return float(digits), int(error or 0) * place, place


def mean_and_error(samples):
    samples = np.asarray(samples, float)
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / math.sqrt(len(samples))


def of_run(run, name):
    return float(getattr(run, name)), float(run.stderr[name])


def compare(name, origin, rows, *, within=0.0, equal_errors=False):
    """Record the rows. `within` is a gap that the source allows, beside errors and rounding."""
    lines = []
    for case, outside, ours, stderr in rows:
        value, error, place = read(outside)
        error = math.hypot(stderr, stderr if equal_errors else error)
        rounding = place / 2 if "." in outside else 1e-6
        if not abs(ours - value) <= _MOST_ERRORS * error + rounding + within:
            DISAGREEMENTS.append(f"{name}, {case}: {ours} +/- {stderr} against {outside}")
        places = max(len(outside.partition(".")[2]), 4)
        lines.append([case, outside, with_error(ours, stderr) if stderr else f"{ours:.{places}f}"])
    old = pd.read_csv(ALL_ROWS, dtype=str)
    new = pd.DataFrame([[name, case, origin, *both] for case, *both in lines], columns=old.columns)
    joined = pd.concat([old[old["table"] != name], new])
    joined.sort_values("table", kind="stable").to_csv(ALL_ROWS, index=False)


def write_overview(studies):
    """The first comparison of each study that has any."""
    first = pd.read_csv(ALL_ROWS, dtype=str).groupby("table").first()
    rows = [[f"`{name}`", *first.loc[name]] for name in studies if name in first.index]
    write_table(PAGE, "overview", ["function", "case", "origin", "outside", "jaxrep"], rows)


def mark(ax, places, outside):
    """Draw outside numbers, which are given as text."""
    values = [read(text)[0] for text in outside]
    ax.plot(places, values, "kD", markerfacecolor="none", zorder=5, clip_on=False)


def bars(ax, labels, series, ylabel):
    """For each label, a bar from each list of rows in `series`, under its outside number."""
    width = 0.8 / len(series)
    for number, (name, rows) in enumerate(series.items()):
        places = np.arange(len(labels)) + (number - (len(series) - 1) / 2) * width
        errors = [2 * row.stderr for row in rows]
        ax.bar(places, [row.ours for row in rows], width, yerr=errors, label=name, alpha=0.7)
        mark(ax, places, [row.outside for row in rows])
    ax.set_xticks(range(len(labels)), labels)
    ax.set(ylabel=ylabel, ylim=(0, 1.05))
    if len(series) > 1:
        legend_beside(ax)


def legend_beside(ax):
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
