"""What a run counts as it goes, and the result that is read from those counts."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from .._base.bits import unpack
from .._base.checks import nan_unless
from .._base.counter import Count64
from .._base.host import array_library, for_each, on_host, product, summary
from .._base.types import Numbers, RealLike
from .._device.backend import over_batch, portable_jit, standard_promotion
from .._device.programs import is_traced
from .._engine.add_at import by_comparing
from .._engine.setting import Setting
from .._engine.time_loop import Report
from .._errors import settled
from .._errors.totals import COUNTED, OVERALL, Blocks, Classes, counted_in, payoff, roles_of
from .._model.distribution import Distribution
from .._model.game import check_game
from .._model.model import Model, membership
from .observables import balance, reciprocity

# With up to this many classes, masking and summing is quicker than scattering.
_FEW_CLASSES = 8
_FEWEST_LANES_COMPARING, _LARGEST_N_COMPARING = 16, 256


class Tally(NamedTuple):
    """Exact counts over the measured time."""

    histogram: Count64  # [admirers]
    games: Count64  # [donor's class, recipient's class, action]
    admirers: Count64  # [observers' class, target]
    snapshots: Count64
    iterations: Count64

    @staticmethod
    def empty(n: int, classes: int) -> "Tally":
        shapes = ((n + 1,), (classes, classes, 2), (classes, n), (), ())
        return Tally(*(Count64.zeros(*shape) for shape in shapes))


def empty_blocks(
    first: Array, last: Array, classes: int, counted: Iterable[str] = (), bins: int | None = None
) -> Blocks:
    """`games` is laid out as in `Tally`, and `good` is `[observers' class, targets' class]`."""
    shapes = {"units": (), "games": (classes, classes, 2), "good": (classes, classes)}
    shapes |= {COUNTED + name: (classes, classes) for name in counted}
    return Blocks.empty(first, last, shapes | ({"histogram": (bins,)} if bins else {}))


class Snapshots(NamedTuple):
    """Counts for each unit of time from `first` on."""

    first: Int32[Array, ""]
    histogram: Int32[Array, "time admirers"]
    helped: Int32[Array, " time"]


class RunRecorder(NamedTuple):
    tally: Tally
    blocks: Blocks
    series: Snapshots | None

    def plus(self, setting: Setting, report: Report) -> "RunRecorder":
        assert report.admirers is not None
        n, classes = setting.n, len(setting.members)
        measured = report.units >= self.blocks.first
        snapshot = measured & report.completed

        helped = report.games.helped
        games = jnp.stack([report.games.played - helped, helped], axis=-1)
        games = jnp.where(measured[:, None, None], games, 0).reshape(-1, classes, classes, 2)
        admirers = jnp.where(snapshot[:, None, None], report.admirers, 0)
        totals = report.admirers.sum(axis=1, dtype=jnp.int32)
        # A bin past the end is dropped.
        bins = jnp.where(snapshot[:, None], totals, n + 1).ravel()
        amounts = (
            _binned(setting, bins),
            games.sum(axis=0),
            admirers.sum(axis=0),
            snapshot.sum(),
            jnp.where(measured, report.iterations, 0).sum(),
        )
        tally = Tally(*(old.plus(new) for old, new in zip(self.tally, amounts, strict=True)))
        by_unit = {
            "units": Count64.of(snapshot),
            "games": Count64.of(games),
            "good": _by_target_class(setting, admirers),
        }
        for name, amounts in report.games.counted.items():
            amounts = jnp.where(measured[:, None], amounts, 0).reshape(-1, classes, classes)
            by_unit[COUNTED + name] = Count64.of(amounts)
        if "histogram" in self.blocks.totals:
            by_unit["histogram"] = Count64.of(_histograms(setting, bins.reshape(-1, n)))
        blocks = self.blocks.plus(report.units, by_unit, setting.add_at)

        series = self.series
        if series is not None:
            row = report.units - series.first
            completed_row = jnp.where(report.completed, row, len(series.helped))
            series = series._replace(
                histogram=series.histogram.at[completed_row[:, None], totals].add(1, mode="drop"),
                helped=series.helped.at[row].add(helped.sum(1).astype(jnp.int32), mode="drop"),
            )
        return RunRecorder(tally, blocks, series)


def _binned(setting: Setting, bins: Array) -> Array:
    is_wide = setting.how.on_cpu and setting.how.lanes.width >= _FEWEST_LANES_COMPARING
    if is_wide and setting.n <= _LARGEST_N_COMPARING:
        return by_comparing(bins, setting.n + 1)
    return setting.add_at(jnp.zeros(setting.n + 1, jnp.int32), bins, jnp.int32(1))


def _histograms(setting: Setting, bins: Array) -> Array:
    """One for each row."""
    if not setting.how.on_cpu:
        return jax.vmap(lambda row: _binned(setting, row))(bins)
    empty = jnp.zeros((len(bins), setting.n + 2), jnp.int32)
    places = jnp.arange(0, empty.size, setting.n + 2)[:, None] + bins
    return setting.add_at(empty.ravel(), places.ravel(), jnp.int32(1)).reshape(empty.shape)[:, :-1]


def _by_target_class(setting: Setting, admirers: Array) -> Count64:
    """From `[unit, observers' class, target]` to `[unit, observers' class, targets' class]`."""
    classes = len(setting.members)

    def add_up(values: Array) -> Array:
        if classes > _FEW_CLASSES:
            return jnp.moveaxis(jax.ops.segment_sum(values.T, setting.classes, classes), 2, 0).mT
        belongs = setting.classes == jnp.arange(classes)[:, None]
        return jnp.where(belongs, values[:, :, None], 0).sum(axis=-1, dtype=jnp.uint32)

    if setting.n**2 < 2**32:
        return Count64.of(add_up(admirers.astype(jnp.uint32)))
    return Count64.of(admirers).summed(add_up, 9)


class Averages(settled.WithErrors):
    """The averages that the results of `simulate` and of `expect` both have."""

    @abc.abstractmethod
    def _average(self, name: str) -> Array:
        """One of the `averages` or `roles` of a `Classes`."""

    @property
    @abc.abstractmethod
    def _counted(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def histogram(self) -> Distribution:
        """The mean distribution of goodness."""

    @property
    def mean_goodness(self) -> Float[Array, "*batch"]:
        """The share of good opinions: the mean of `histogram`."""
        return self.histogram.mean

    @property
    def cooperation(self) -> Float[Array, "*batch"]:
        """The share of steps in which the donor cooperated."""
        return self._average("cooperation")

    @property
    def group_cooperation(self) -> Float[Array, "*batch groups groups"]:
        """The share of cooperation, as `[donor's group, recipient's group]`."""
        return self._average("group_cooperation")

    @property
    def group_goodness(self) -> Float[Array, "*batch groups groups"]:
        """The share of good opinions, as `[observer's group, target's group]`."""
        return self._average("group_goodness")

    @property
    def tag_cooperation(self) -> Float[Array, "*batch tags tags"]:
        """The share of cooperation, as `[donor's tag, recipient's tag]`."""
        return self._by_tag("tag_cooperation")

    @property
    def tag_goodness(self) -> Float[Array, "*batch tags tags"]:
        """The share of good opinions, as `[observer's tag, target's tag]`."""
        return self._by_tag("tag_goodness")

    def _by_tag(self, name: str) -> Array:
        try:
            return self._average(name)
        except KeyError:
            raise ValueError(f"{name} needs a model with tags") from None

    @property
    def counted(self) -> dict[str, Array]:
        """The mean over the steps of all that mechanisms count, by `"mechanism.name"`."""
        return {name: self._average(name) for name in self._counted}

    @property
    def group_counted(self) -> dict[str, Array]:
        """The same, each as `[donor's group, recipient's group]`."""
        return {name: self._average(f"group_{name}") for name in self._counted}

    def _shown(self) -> dict[str, object]:
        overall = {name: getattr(self, name) for name in OVERALL}
        return self._with_errors(**overall, **self.counted)


_Result = TypeVar("_Result")


class State(eqx.Module):
    """Where a run stopped. Pass it to `simulate` as `start` to go on.

    Attributes:
        packed: The opinions about each individual, 32 observers to a word.
        time: The units of time since the first start; -1 after invalid input.
        memory: Any further rows that the mechanisms keep, packed in the same way.
    """

    packed: UInt32[Array, "*batch n words"]
    time: Int32[Array, "*batch"]
    memory: UInt32[Array, "*batch rows n words"] | None = None
    # The name of the mechanism that keeps each of those rows, if that is known.
    _keepers: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)

    @property
    def image(self) -> Bool[Array, "*batch n n"]:
        """The image matrix, as `[observer, target]`. Unpacking takes `n**2` bytes."""
        return final_image(self)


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


class Run(Averages):
    """Averages over the times `burn_in + 1 .. time`, their errors, and the final state.

    A rate with no case to average over, as for an empty group, is NaN.

    Attributes:
        model: The model that was simulated.
        state: Where the run stopped.
        series: The time series, if it was asked for.
    """

    model: Model
    state: State
    series: Series | None
    _tally: Tally
    _blocks: Blocks
    # False if `simulate_until` gave up, which the blocks alone may not show.
    _unrefuted: Bool[Array, "*batch"]
    _transfers: dict[str, Array] = eqx.field(default_factory=dict)
    # Whether `burn_in` was left out, so that the errors must allow for the start.
    _default_burn_in: bool = eqx.field(static=True, default=False)

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """False if a traced argument was out of range. Every average is then NaN."""
        return is_valid(self.state.time)

    @property
    def burn_in(self) -> Int32[Array, "*batch"]:
        """The time on the run's clock after which the averages begin."""
        return self._blocks.first

    @property
    def labels(self) -> Sequence[int] | Sequence[str]:
        """What each individual is called: its label in the graph, or else its number."""
        labels = None if self.model.graph is None else self.model.graph.labels
        return range(int(self.model.n)) if labels is None else labels

    def _summary(self, function: Callable[..., _Result], *arguments: PyTree) -> _Result:
        return function(self._tally, self.state.time, *arguments)

    @property
    def histogram(self) -> Distribution:
        """The mean distribution of goodness."""
        mass, samples = self._summary(_histogram)
        return Distribution(mass, samples=samples)

    def _average(self, name: str) -> Array:
        return self._summary(_average, self._counts, self.model, self._transfers, name)

    @property
    def _counts(self) -> dict[str, Count64]:
        return {COUNTED + each: self._blocks.totals[COUNTED + each] for each in self._counted}

    @property
    def _counted(self) -> list[str]:
        return counted_in(self._blocks.totals)

    @property
    def individual_goodness(self) -> Float[Array, "*batch n"]:
        """Each individual's mean goodness, in the order of `labels`."""
        return self._summary(_individual_goodness)

    @property
    def image(self) -> Bool[Array, "*batch n n"]:
        """The final image matrix, as `[observer, target]`. Unpacking takes `n**2` bytes."""
        return self.state.image

    @property
    def memory(self) -> Bool[Array, "*batch rows n n"]:
        """The mechanisms' final rows of memory, as `[row, observer, target]`.

        The rows go by the mechanisms' names, in alphabetical order. Where a mechanism remembers
        tags, the first targets are the tags.
        """
        return final_image(self.state, memory=True)

    @property
    def _packed_image(self) -> tuple[Array, Array]:
        return self.state.packed, self.valid

    @property
    def reciprocity(self) -> Float[Array, "*batch"]:
        """`jaxrep.reciprocity` of the final image."""
        return reciprocity(self)

    @property
    def balance(self) -> Float[Array, "*batch"]:
        """`jaxrep.balance` of the final image."""
        return balance(self)

    @property
    def sequential_iterations(self) -> Float[Array, "*batch"]:
        """How many updates had to run one after another, per unit of time."""
        return self._summary(_iterations)

    @property
    def _has_errors(self) -> Array:
        """Whether the run is valid, and its blocks cover all the measured time."""
        return self._summary(_has_errors, self._blocks.totals["units"])

    @property
    def _errors(self) -> settled.Errors:
        arguments = self._blocks, self._has_errors, self._unrefuted, self.model
        return settled.errors_of_batch(_errors, self._default_burn_in, *arguments)

    def payoffs(self, benefit: RealLike, cost: RealLike = 1.0) -> Float[Array, "*batch groups"]:
        """Each group's payoff per turn as recipient and turn as donor, with any transfers."""
        game = check_game(benefit, cost)
        return self._summary(_payoffs, self._counts, self.model, self._transfers, *game)

    def payoffs_stderr(
        self, benefit: RealLike, cost: RealLike = 1.0
    ) -> Float[Array, "*batch groups"]:
        """The standard errors of `payoffs`."""
        batch = self.state.time.shape
        game = (jnp.broadcast_to(x, batch) if batch else x for x in check_game(benefit, cost))
        arguments = self._blocks, self._has_errors, self.model, self._transfers, *game
        errors = for_each(_payoff_errors, batch, *arguments)
        if self._default_burn_in:
            return _infinite_with(errors, self._errors.sizes["cooperation"])
        return errors

    @standard_promotion
    def followed_by(self, later: "Run") -> "Run":
        """Pool this run with one of the same model that went on from its state."""
        if not is_traced((self.model, later.model)) and not eqx.tree_equal(self.model, later.model):
            raise ValueError("runs of different models cannot be pooled")
        follows = self.valid & later.valid & (later.burn_in >= self.state.time)
        if not is_traced(follows) and not np.all(follows | ~self.valid | ~later.valid):
            raise ValueError("the later run must start from this run's state")
        if (self.series is None) != (later.series is None):
            raise ValueError("either both runs have a series, or neither")
        axis, pooled = self.valid.ndim, over_batch(_pooled, self.valid.shape)
        return Run(
            later.model,
            dataclasses.replace(later.state, time=jnp.where(follows, later.state.time, -1)),
            jax.tree.map(lambda *both: jnp.concatenate(both, axis), self.series, later.series),
            *pooled(self._tally, self._blocks, later._tally, later._blocks),
            self._unrefuted & later._unrefuted,
            later._transfers,
            self._default_burn_in,
        )

    def _shown(self) -> dict[str, object]:
        return {"model": self.model, "time": self.state.time, **super()._shown()}


@summary
def is_valid(time: Numbers) -> Numbers:
    return time >= 0


@summary
def _histogram(tally: Tally, time: Numbers) -> tuple[Numbers, Numbers]:
    samples = tally.snapshots.value * (tally.histogram.low.shape[-1] - 1)
    return nan_unless(time >= 0, tally.histogram.value / samples[..., None]), samples


@summary
def _average(
    tally: Tally,
    time: Numbers,
    counted: dict[str, Count64],
    model: Model,
    transfers: Mapping[str, Numbers],
    name: str,
) -> Numbers:
    totals = {"units": tally.snapshots.value, "games": tally.games.value}
    totals |= {key: blocks.value.sum(axis=-3) for key, blocks in counted.items()}
    if name.endswith("_goodness"):
        totals["good"] = product(tally.admirers.value, membership(model))
    part, whole = Classes.of(model, transfers).ratio(totals, name)
    return nan_unless(time >= 0, part / whole)


@summary
def _payoffs(
    tally: Tally,
    time: Numbers,
    counted: dict[str, Count64],
    model: Model,
    transfers: Mapping[str, Numbers],
    *game: Numbers,
) -> Numbers:
    """One summary, so that rates which nearly cancel are not rounded first."""
    benefit, cost, is_game = game
    by_role = [_average(tally, time, counted, model, transfers, x) for x in roles_of(transfers)]
    return nan_unless(is_game, payoff(by_role, benefit, cost))


@summary
def _individual_goodness(tally: Tally, time: Numbers) -> Numbers:
    admirers = tally.admirers.value.sum(axis=-2)
    return nan_unless(time >= 0, admirers / (tally.snapshots.value[..., None] * admirers.shape[-1]))


@summary
def _iterations(tally: Tally, time: Numbers) -> Numbers:
    return nan_unless(time >= 0, tally.iterations.value / tally.snapshots.value)


@summary
def _has_errors(tally: Tally, time: Numbers, units: Count64) -> Numbers:
    return (time >= 0) & (units.low.sum(axis=-1, dtype=np.uint32) == tally.snapshots.low)


def _errors(blocks: Blocks, known: Numbers, unrefuted: Numbers, model: Model) -> settled.Errors:
    found = settled.run_errors(blocks, Classes.of(model, {}), known, settled.Noise.of(model))
    return found._replace(settled=found.settled & unrefuted)


def _payoff_errors(
    blocks: Blocks, known: Numbers, model: Model, transfers: Mapping[str, Numbers], *game: Numbers
) -> Numbers:
    benefit, cost, is_game = game
    return settled.payoff_errors(
        blocks,
        Classes.of(model, transfers),
        known & is_game,
        settled.Noise.of(model),
        benefit,
        cost,
    )


@summary
def _infinite_with(errors: Numbers, other: Numbers) -> Numbers:
    return errors + array_library().where(other == np.inf, other, 0)[..., None]


@portable_jit
def _pooled(tally: Tally, blocks: Blocks, later: Tally, more: Blocks) -> tuple[Tally, Blocks]:
    return Tally(*(a.merged(b) for a, b in zip(tally, later, strict=True))), blocks.merged(more)


def final_image(state: State, memory: bool = False) -> Bool[Array, "..."]:
    valid = is_valid(state.time)
    if not is_traced(valid) and not np.all(valid):
        raise ValueError("this run had an argument out of range, so it has no image matrix")
    if not memory:
        return _image(state.packed)
    if state.memory is None:
        raise ValueError("no mechanism of this run keeps rows of memory")
    return _image(state.memory)


@on_host(lambda packed: 32 * packed.size)
def _image(packed: Numbers) -> Numbers:
    return unpack(packed, packed.shape[-2]).swapaxes(-2, -1)
