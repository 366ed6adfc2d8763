"""Slopes with their errors."""

from matplotlib.axes import Axes

from .. import Sensitivity
from ._axes import literal, or_new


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
