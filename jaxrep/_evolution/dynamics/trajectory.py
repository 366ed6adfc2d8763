"""Shares through time: the result of `replicator` and `in_groups`, and what the two share."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.checks import as_size, nan_unless, warn
from ..._base.printing import Printable
from ..._base.types import ArrayLike, IntLike
from ..._device.programs import is_traced
from ..._norms.names import told_apart
from ..._norms.norm import Norm
from ..._theory.evolve import as_time_list

MAX_STEPS = 20_000
#: With more norms a step is slow, so fewer digits are computed.
MANY_NORMS = 400


class Trajectory(Printable):
    """The result of `replicator` or `in_groups`. For a single time there is no axis of times.

    Attributes:
        times: The times that were asked for, in the same order.
        shares: `[time, norm]`, the share that follows each norm.
        cooperation: The share of cooperation in the whole population at each time.
        converged: Whether each time's result is accurate. If not, it is NaN.
        shares_stderr: The standard error that the simulations of `fixation` leave in `shares`, if
            `Fixation.in_groups` was asked for it. Otherwise None.
        cooperation_stderr: The same for `cooperation`.
    """

    times: Float[Array, "*times"]
    shares: Float[Array, "*times norms"]
    cooperation: Float[Array, "*times"]
    converged: Bool[Array, "*times"]
    shares_stderr: Float[Array, "*times norms"] | None = None
    cooperation_stderr: Float[Array, "*times"] | None = None
    _norms: Norm | None = None
    # For a matrix that came without its norms.
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def names(self) -> list[str]:
        """The norms' names, or their numbers if they have none."""
        if self._norms is not None:
            return told_apart(self._norms.names)
        return list(self._names or map(str, range(self.shares.shape[-1])))

    def _shown(self) -> dict[str, object]:
        shown = {"norms": self._norms, "times": self.times, "shares": self.shares}
        shown |= {"cooperation": self.cooperation, "cooperation_stderr": self.cooperation_stderr}
        return {**shown, "converged": bool(np.asarray(self.converged).all())}


class TimesRequest(NamedTuple):
    """When the shares are wanted, and how hard to try."""

    times: Array
    max_steps: int
    # If not, fewer digits need to be right, though the work is done in float64.
    wants_all_digits: Array | np.bool_

    @staticmethod
    def of(times: ArrayLike, max_steps: IntLike) -> "TimesRequest":
        steps = as_size("max_steps", max_steps, 1, 10**8)
        return TimesRequest(
            as_time_list(times), steps, np.bool_(jnp.result_type(float) == jnp.float64)
        )

    def tolerance(self, norms: int) -> Array:
        """The error that is allowed in a step, as a fraction of a share."""
        if self.times.dtype == jnp.float32:
            return jnp.float32(2e-6 if norms <= MANY_NORMS else 3e-5)
        is_strict = self.wants_all_digits & (norms <= MANY_NORMS)
        return jnp.where(is_strict, 1e-9, 1e-7).astype(self.times.dtype)

    def usable_times(self, valid: Array) -> tuple[Array, Array]:
        """The times as a list, and which are good. A bad one becomes 0; unless `valid`, all do."""
        times = self.times.ravel()
        valid &= (times >= 0) & jnp.isfinite(times)
        # Multiplying, unlike selecting, lets an invalid time's NaN reach its derivative.
        return jnp.nan_to_num(times, posinf=0, neginf=0) * valid, valid

    def result(self, shares: Array, cooperation: Array, converged: Array) -> Trajectory:
        """From arrays that have an axis for `usable_times`."""
        shape = self.times.shape
        return Trajectory(
            self.times,
            nan_unless(converged, shares).reshape(*shape, -1),
            nan_unless(converged, cooperation).reshape(shape),
            converged.reshape(shape),
        )


def report_inaccuracy(result: Trajectory, further_cause: str = "") -> None:
    if is_traced(result.converged) or np.all(result.converged):
        return
    failed = np.asarray(result.times)[~np.asarray(result.converged)]
    warn(
        f"the shares could not be followed accurately to {failed.size:,} of the times, the first "
        f"being {failed.min():g}, so they are NaN there; either the solver needs more than "
        f"max_steps, or the flow magnifies tiny errors, as near an unstable rest point"
        + further_cause
        + ("; jax_enable_x64 may help" if result.shares.dtype == jnp.float32 else "")
    )
