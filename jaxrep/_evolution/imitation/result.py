"""What `imitate` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from ..._base.checks import as_size, nan_unless
from ..._base.host import summary
from ..._base.printing import Printable
from ..._base.types import IntLike, Numbers
from ..._device.backend import standard_promotion
from ..._errors.settled import (
    Errors,
    WithErrors,
    errors_of_batch,
    imitation_errors,
)
from ..._errors.totals import Blocks
from ..._model.model import Model
from ..._norms.names import told_apart
from ..._norms.norm import Norm, common_stack
from ..._simulation.run import State, final_image, is_valid
from .revision import PayoffTotals, count_members


class ImitationState(eqx.Module):
    """Where a run of `imitate` stopped. Pass it to `imitate` as `start` to go on.

    Attributes:
        opinions: The opinions, any memory of the mechanisms, and the time.
        groups: The place of each individual's norm among the model's norms.
    """

    opinions: State
    groups: Int32[Array, "*batch n"]
    _earnings: PayoffTotals | None = eqx.field(default=None, repr=False)


class ImitationSeries(Printable):
    """One entry for each unit of time, burn-in included.

    Attributes:
        times: The time at the end of each unit.
        shares: `[time, norm]`, the share who follow each norm, after that unit's copying and
            mutation.
        cooperation: The share of cooperation in the unit's `n` steps.
        norms: The norms, stacked.
    """

    times: Int32[Array, "*batch time"]
    shares: Float[Array, "*batch time norms"]
    cooperation: Float[Array, "*batch time"]
    norms: Norm

    @property
    def names(self) -> list[str]:
        """The norms' names."""
        return told_apart(common_stack(self.norms).names)

    def averaged(self, units: IntLike) -> "ImitationSeries":
        """The means over windows of so many entries, each at its last time, as for a figure.

        Entries after the last whole window are left out.
        """
        *batch, length = self.times.shape
        size, axis = as_size("units", units, 1, length), len(batch)

        def means(values: Array) -> Array:
            kept = jax.lax.slice_in_dim(values, 0, length - length % size, axis=axis)
            return kept.reshape(*batch, -1, size, *values.shape[axis + 1 :]).mean(axis=axis + 1)

        times = self.times[..., size - 1 :: size]
        return ImitationSeries(times, means(self.shares), means(self.cooperation), self.norms)


class Imitation(WithErrors):
    """The result of `imitate`: averages over the times `burn_in + 1 .. time`, and their errors.

    Attributes:
        model: The model that was simulated. Its `counts` are as they were given.
        state: Where the run stopped.
        series: The time series, if it was asked for.
    """

    model: Model
    state: ImitationState
    series: ImitationSeries | None
    _blocks: Blocks
    _mutation: Float[Array, "*batch norms norms"]
    # Whether `burn_in` was left out, so that the errors must allow for the start.
    _default_burn_in: bool = eqx.field(static=True, default=False)

    @property
    def names(self) -> list[str]:
        """The norms' names."""
        return told_apart(common_stack(self.model.norm).names)

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """False if a traced argument was out of range. Every average is then NaN."""
        return is_valid(self.state.opinions.time)

    @property
    def abundance(self) -> Float[Array, "*batch norms"]:
        """The mean share of the population that follows each norm."""
        return self._average("abundance")

    @property
    def cooperation(self) -> Float[Array, "*batch"]:
        """The share of steps in which the donor cooperated."""
        return self._average("cooperation")

    @property
    def mean_goodness(self) -> Float[Array, "*batch"]:
        """The share of good opinions."""
        return self._average("mean_goodness")

    @property
    def abundance_stderr(self) -> Float[Array, "*batch norms"]:
        """The same as `stderr["abundance"]`."""
        return self.stderr["abundance"]

    @property
    def cooperation_stderr(self) -> Float[Array, "*batch"]:
        """The same as `stderr["cooperation"]`."""
        return self.stderr["cooperation"]

    @property
    def lead_changes(self) -> Float[Array, "*batch"]:
        """How often the most common norm changed. Of norms that tie, the first is the leader."""
        return self._average("lead_changes")

    @property
    @standard_promotion
    def counts(self) -> Int32[Array, "*batch norms"]:
        """How many follow each norm at the end; -1 where the run is not `valid`."""
        counts = count_members(self.state.groups, self._mutation.shape[-1]).astype(jnp.int32)
        return jnp.where(self.valid[..., None], counts, -1)

    @property
    def image(self) -> Bool[Array, "*batch n n"]:
        """The final image matrix, as `[observer, target]`. `state.groups` has each one's norm."""
        return final_image(self.state.opinions)

    def _average(self, name: str) -> Array:
        return _average(self._blocks, self.valid, int(self.model.n), name)

    @property
    def _errors(self) -> Errors:
        arguments = self._blocks, self.valid, self.model, self._mutation
        return errors_of_batch(imitation_errors, self._default_burn_in, *arguments)

    def _shown(self) -> dict[str, object]:
        shown = {"model": self.model, "time": self.state.opinions.time}
        shown |= {"abundance": self.abundance, "abundance_stderr": self.abundance_stderr}
        return {**shown, **self._with_errors(cooperation=self.cooperation)}


@summary
def _average(blocks: Blocks, valid: Numbers, n: int, name: str) -> Numbers:
    totals = {key: each.value.sum(axis=valid.ndim) for key, each in blocks.totals.items()}
    members, games = totals["members"], totals["games"][..., 0, 0, :]
    averages = {
        "abundance": members / members.sum(axis=-1, keepdims=True),
        "cooperation": games[..., 1] / games.sum(axis=-1),
        "mean_goodness": totals["good"][..., 0, 0] / (totals["units"] * float(n) ** 2),
        "lead_changes": totals["lead changes"],
    }
    return nan_unless(valid, averages[name])
