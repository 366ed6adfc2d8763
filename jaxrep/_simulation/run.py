"""What a simulation returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from .._model.checks import is_traced, nan_unless
from .._model.distribution import Distribution
from .._model.game import check_game
from .._model.model import Model
from .bits import unpack
from .counter import Counter


class State(eqx.Module):
    """Where a run stopped. Pass it to `simulate` as `start` to go on.

    Attributes:
        packed: The opinions about each individual, 32 observers to a word.
        time: The units of time since the first start; -1 after invalid input.
    """

    packed: UInt32[Array, "*batch n words"]
    time: Int32[Array, "*batch"]


class Series(eqx.Module):
    """One entry for each unit of time, burn-in included.

    Attributes:
        times: The time of each snapshot.
        histogram: The snapshots, along the last batch axis.
        cooperation: The share of cooperation in the `n` steps before each snapshot.
    """

    times: Int32[Array, "*batch time"]
    histogram: Distribution
    cooperation: Float[Array, "*batch time"]


class Tally(NamedTuple):
    """Exact counts over the measured time."""

    histogram: Counter  # [admirers]
    games: Counter  # [donor's group, recipient's group, action]
    admirers: Counter  # [observers' group, target]
    snapshots: Counter
    iterations: Counter

    @staticmethod
    def empty(n: int, groups: int) -> "Tally":
        shapes = ((n + 1,), (groups, groups, 2), (groups, n), (), ())
        return Tally(*(Counter.zeros(*shape) for shape in shapes))


class Run(eqx.Module):
    """Averages over the times `burn_in + 1 .. time`, and the final state.

    A rate with no case to average over, as for an empty group, is NaN.

    Attributes:
        model: The model that was simulated.
        state: Where the run stopped.
        series: The time series, if it was asked for.
    """

    model: Model
    state: State
    series: Series | None
    _tally: Tally = eqx.field(repr=False)

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """False if a traced argument was out of range. Every average is then NaN."""
        return self.state.time >= 0

    def _ratio(self, part: Array, whole: Array) -> Array:
        return nan_unless(self.valid, part / whole)

    @property
    def _sizes(self) -> Array:
        counts = self.model.counts
        return jnp.full(1, self.model.n, float) if counts is None else jnp.asarray(counts, float)

    @property
    def histogram(self) -> Distribution:
        """The mean distribution of goodness."""
        samples = self._tally.snapshots.value * self.model.n
        mass = self._ratio(self._tally.histogram.value, samples[..., None])
        return Distribution(mass, samples=samples)

    @property
    def cooperation(self) -> Float[Array, "*batch"]:
        """The share of steps in which the donor cooperated."""
        games = self._tally.games.value.sum(axis=(-3, -2))
        return self._ratio(games[..., 1], games.sum(axis=-1))

    @property
    def group_cooperation(self) -> Float[Array, "*batch groups groups"]:
        """The share of cooperation, as `[donor's group, recipient's group]`."""
        games = self._tally.games.value
        return self._ratio(games[..., 1], games.sum(axis=-1))

    @property
    def group_goodness(self) -> Float[Array, "*batch groups groups"]:
        """The share of good opinions, as `[observer's group, target's group]`."""
        sizes = self._sizes
        ends, targets = jnp.cumsum(sizes, axis=-1)[..., None], jnp.arange(self.model.n)
        belongs = (targets < ends) & (targets >= ends - sizes[..., None])
        good = (self._tally.admirers.value[..., None, :] * belongs[..., None, :, :]).sum(axis=-1)
        opinions = sizes[..., :, None] * sizes[..., None, :]
        return self._ratio(good, opinions * self._tally.snapshots.value[..., None, None])

    @property
    def individual_goodness(self) -> Float[Array, "*batch n"]:
        """Each individual's mean goodness."""
        opinions = self._tally.snapshots.value[..., None] * self.model.n
        return self._ratio(self._tally.admirers.value.sum(axis=-2), opinions)

    @property
    def image(self) -> Bool[Array, "*batch n n"]:
        """The final image matrix, as `[observer, target]`. Unpacking takes `n**2` bytes."""
        if not is_traced(self.valid) and not np.all(self.valid):
            raise ValueError("this run had an argument out of range, so it has no image matrix")
        return _image(self.state.packed)

    @property
    def sequential_iterations(self) -> Float[Array, "*batch"]:
        """How many updates had to run one after another, per unit of time."""
        return self._ratio(self._tally.iterations.value, self._tally.snapshots.value)

    def payoffs(self, benefit: Any, cost: Any = 1.0) -> Float[Array, "*batch groups"]:
        """Each group's payoff in the donation game, per turn as recipient and turn as donor."""
        benefit, cost, valid = check_game(benefit, cost)
        return nan_unless(valid, benefit * self._help_rate(-3) - cost * self._help_rate(-2))

    def _help_rate(self, partner_axis: int) -> Array:
        games = self._tally.games.value.sum(axis=partner_axis)
        return self._ratio(games[..., 1], games.sum(axis=-1))

    def followed_by(self, later: "Run") -> "Run":
        """Pool this run with one of the same model that went on from its state."""
        if not is_traced((self.model, later.model)) and not eqx.tree_equal(self.model, later.model):
            raise ValueError("runs of different models cannot be pooled")
        measured = later._tally.snapshots.low.astype(jnp.int32)
        follows = self.valid & (later.state.time - measured >= self.state.time)
        if not is_traced(follows) and not np.all(follows | ~self.valid | ~later.valid):
            raise ValueError("the later run must start from this run's state")
        if (self.series is None) != (later.series is None):
            raise ValueError("either both runs have a series, or neither")
        axis = self.valid.ndim
        return Run(
            later.model,
            State(later.state.packed, jnp.where(follows, later.state.time, -1)),
            jax.tree.map(lambda *both: jnp.concatenate(both, axis), self.series, later.series),
            Tally(*(a.merged(b) for a, b in zip(self._tally, later._tally, strict=True))),
        )


def game_counts(run: Run) -> Float[Array, "*batch groups groups 2"]:
    """How many steps there were of each `[donor's group, recipient's group, action]`."""
    return nan_unless(run.valid, run._tally.games.value)


@jax.jit
def _image(packed: Array) -> Array:
    return unpack(packed, packed.shape[-2]).swapaxes(-1, -2)
