"""The warnings of every simulator: that runs are not valid, or have not settled."""

import numpy as np

from .._base.checks import UnsettledWarning, warn
from .._base.types import ArrayLike
from .._device.tracing import is_traced


def warn_of_doubts(
    valid: ArrayLike,
    settled: ArrayLike = True,
    burn_in: ArrayLike | None = 1,
    *,
    counted: str = "{:,} runs",
    also: str = "",
) -> None:
    """For one run, or an array of what is `counted`. `also` is the simulator's own advice.

    `burn_in` is as the user gave it. Only 0 means a study of the transient, which need not settle.
    A simulator that is only ever about the long run leaves it out.
    """
    if is_traced((valid, settled, burn_in)):
        return
    valid, settled = np.broadcast_arrays(np.asarray(valid), np.asarray(settled))

    def some(flags: np.ndarray) -> str:
        return f"{flags.sum():,} of {counted.format(flags.size)}"

    # Concrete arguments have passed every check that can be made before a run.
    if not valid.all():
        which = f" of {some(~valid)}" if valid.ndim else ""
        warn(
            f"the results{which} are NaN, because a mechanism named an individual or a group that "
            "does not exist, or asked for an impossible number of events"
        )
    unsettled = valid & ~settled
    if not unsettled.any() or (burn_in is not None and np.asarray(burn_in) == 0):
        return
    which = f"{some(unsettled)} have" if valid.ndim else "the run has"
    transient = ". To study the transient itself, pass burn_in=0" if burn_in is None else ""
    warn(
        f"{which} not settled, through drift or too short a time for the correlations or the "
        f"rare events, so the averages may be far off; raise time and burn_in{also}{transient}",
        UnsettledWarning,
    )
