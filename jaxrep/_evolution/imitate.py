"""`imitate` and its results: norms and reputations that change together."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._base.bits import words_for
from .._base.checks import NotDescribed, as_array, as_size, nan_unless, within
from .._base.counter import Count64
from .._base.host import summary
from .._base.printing import Printable
from .._base.types import ArrayLike, IntLike, KeyLike, Numbers, RealLike
from .._device.backend import standard_promotion
from .._device.programs import is_traced
from .._device.resources import check_fits_device
from .._engine.draws import Cursor
from .._engine.layout import Execution, Layout
from .._engine.setting import Setting
from .._engine.time_loop import each_chunk
from .._errors import settled
from .._errors.totals import Blocks
from .._model.game import DonationGame, as_game
from .._model.model import Model, check_model, group_count, model_is_valid
from .._norms import Norm, common_stack, told_apart
from .._random.stream import Stream, generator_key, integers
from .._simulation.arguments import (
    MAX_N,
    RunSpec,
    StartLike,
    as_time,
    final_state,
    forbid_derivatives,
    starting_image,
    working_bytes,
)
from .._simulation.launch import launch
from .._simulation.run import State, empty_blocks, final_image, is_valid
from .imitate_revision import (
    ImitationCarry,
    PayoffTotals,
    Revision,
    RevisionDraws,
    UnitStats,
    as_mutation,
    chunk_length,
    count_members,
    mutation_is_valid,
    play_units,
    plays_for_payoffs,
    require_partners,
)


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


class Imitation(settled.WithErrors):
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
    def _errors(self) -> settled.Errors:
        arguments = self._blocks, self.valid, self.model, self._mutation
        return settled.errors_of_batch(settled.imitation_errors, self._default_burn_in, *arguments)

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


# So that float32 counts the turns between two revisions exactly.
_MOST_ROUNDS = 10**6


def imitate(
    model: Model,
    key: KeyLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    selection: RealLike = 1.0,
    mutation: ArrayLike,
    time: IntLike,
    burn_in: IntLike | None = None,
    start: StartLike | ImitationState = "good",
    start_norms: str | ArrayLike | None = None,
    series: bool = False,
    rounds: IntLike = 1,
    payoffs: str = "auto",
) -> Imitation:
    """Simulate a population in which norms spread by imitation while reputations change.

    After every `rounds` units of time, one random individual copies another's norm with probability
    `1 / (1 + exp(-selection * payoff gap))`, and then one random individual may mutate. Opinions
    are never reset.

    A concrete run that is not `settled` gives a warning.

    Args:
        model: A finite population of at least two norms, with `counts`.
        key: A JAX key.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        selection: The strength of selection; 0 is drift.
        mutation: The chance that the chosen individual takes another norm, each as likely as the
            next; or a matrix `[from, to]` of chances, whose rows sum to at most 1.
        time: The units of time to run, of `n` steps each, burn-in included.
        burn_in: The first units, which the averages leave out, as for `simulate`.
        start: The first opinions, as for `simulate`; or an earlier result's `state`, which holds
            the norms too. Going on with the same key gives exactly the one long run.
        start_norms: `"random"` gives each individual a norm drawn uniformly, and an array of `n`
            integers gives each one's place among the norms. By default `model.counts` decides.
        series: Also keep the shares and the cooperation of every unit. `time` must then be
            concrete.
        rounds: The units of time between two revisions, up to a million.
        payoffs: `"expected"` is the expectation over all partners, given the present opinions.
            `"played"` is the mean of the games played since the last revision, transfers included.
            `"auto"` is the first, unless a hook changes who meets, helps or pays.
    """
    series_length = as_size("time (with series=True)", time, 1) if series else None
    check_population(model, series_length)
    game = as_game(benefit, cost, selection)
    chances = as_mutation(mutation, len(model.norm))
    if not is_traced(rounds):
        as_size("rounds", rounds, 1, _MOST_ROUNDS)
    earnings = PayoffTotals.empty() if plays_for_payoffs(model, payoffs) else None
    if isinstance(start, Imitation):
        raise ValueError("start takes a result's state: pass result.state")
    if isinstance(start, ImitationState):
        if start_norms is not None:
            raise ValueError("start is a state, which holds the norms; leave out start_norms")
        earnings = earnings if earnings is None or start._earnings is None else start._earnings
        start, norms = start.opinions, _given(start.groups, "start", model)
    else:
        norms = _first_norms(start_norms, model)

    spec, rule = RunSpec.of(model, key, time, burn_in, start), forbid_derivatives((game, chances))
    arguments = spec, *rule, norms, as_time("rounds", rounds, 1), earnings
    found = launch(play_imitation, model, *arguments, series_length=series_length)
    # It was played without the user's names.
    named = found.series and dataclasses.replace(found.series, norms=model.norm)
    result = Imitation(model, found.state, named, found.blocks, found.mutation, burn_in is None)
    if not is_traced(result):
        also = ", or compare starts, since it may be that the most common norm changed too seldom"
        settled.warn_of_doubts(result.valid, result.settled, burn_in, also=also)
    return result


def check_population(model: Model, series_length: int | None = None) -> None:
    check_model(model)
    if not np.isfinite(model.n):
        raise NotDescribed("imitate needs a finite n, and counts; for n = inf use replicator")
    n, norms = as_size("n", model.n, 2, MAX_N), group_count(model) or 1
    if norms < 2:
        raise ValueError(
            "imitate needs a model with at least two norms and their counts, such as "
            "Model(['L1', 'ALLD'], counts=[50, 0], ...); for one norm use simulate"
        )
    require_partners(model)
    # A series is kept as counts and then as shares. A network is packed once for each role.
    words = 3 * (series_length or 0) * (norms + 2)
    words += 0 if model.graph is None else 2 * n * words_for(n)
    what = f"imitate among {norms:,} norms at n = {n:,}"
    advice = "shorten the series" if series_length else "lower n, or take fewer norms"
    check_fits_device(what, working_bytes(model) + 4 * words, advice)


class FirstNorms(NamedTuple):
    """Every kind of start has this form, so that another one compiles nothing."""

    groups: Array | np.ndarray
    are_given: np.bool_ | Array
    are_random: np.bool_ | Array


def _first_norms(start_norms: str | ArrayLike | None, model: Model) -> FirstNorms:
    if start_norms is not None and not isinstance(start_norms, str):
        return _given(start_norms, "start_norms", model)
    if start_norms not in (None, "random"):
        raise ValueError(f"start_norms must be 'random' or n integers, got {start_norms!r}")
    return FirstNorms(np.zeros(int(model.n), np.int32), np.False_, np.bool_(bool(start_norms)))


def _given(value: ArrayLike, name: str, model: Model) -> FirstNorms:
    groups, norms = as_array(name, value), len(model.norm)
    wanted = f"{name} must give each of {model.n} individuals a norm, numbered 0 to {norms - 1}"
    if groups.shape != (model.n,) or not jnp.issubdtype(groups.dtype, jnp.integer):
        raise ValueError(f"{wanted}; got {groups.dtype} of shape {groups.shape}")
    if not is_traced(groups) and len(others := np.setdiff1d(np.asarray(value), range(norms))):
        raise ValueError(f"{wanted}; got {others[0]}")
    return FirstNorms(groups.astype(jnp.int32), np.True_, np.False_)


class _ImitationLoop(NamedTuple):
    carry: ImitationCarry
    valid: Bool[Array, ""]
    blocks: Blocks
    # For a series, the members of each norm and the steps with help, in each unit.
    counts: tuple[Array, ...]


class ImitationArrays(NamedTuple):
    """An `Imitation` without its model, which `vmap` would copy for every member."""

    state: ImitationState
    series: ImitationSeries | None
    blocks: Blocks
    mutation: Array


def play_imitation(
    model: Model,
    spec: RunSpec,
    game: DonationGame,
    mutation: Array,
    first_norms: FirstNorms,
    rounds: Array,
    earnings: PayoffTotals | None,
    *,
    how: Execution,
    series_length: int | None = None,
) -> ImitationArrays:
    setting, revision = Setting.of(model, how), Revision.of(model, game, mutation)
    key, n, norms = generator_key(spec.words), setting.n, len(model.norm)
    chunk = chunk_length(n)
    groups = jnp.where(first_norms.are_given, first_norms.groups, setting.groups)
    drawn = integers(Stream.at(key).named("first norms"), n, norms)
    groups = jnp.where(first_norms.are_random, drawn, groups)
    image, begin = starting_image(Setting.of(model, how, groups), key, spec.start)

    valid = model_is_valid(model) & spec.has_time(begin) & revision.everyone_plays
    valid &= jnp.isfinite(game.benefit) & mutation_is_valid(mutation)
    valid &= within(rounds, 1, _MOST_ROUNDS) & within(groups, 0, norms - 1)
    end = jnp.where(valid, begin + spec.time, begin)

    def play_chunk(cursor: Cursor, loop: _ImitationLoop) -> _ImitationLoop:
        first, places = cursor.unit, jnp.arange(chunk, dtype=jnp.int32)
        count, (done, idle) = jnp.minimum(end - first, chunk), divmod(first, rounds)
        # Each unit's next revision is found here, since dividing in the loop would be slow.
        revisions, waited = divmod(idle + places, rounds)
        draws = jax.tree.map(lambda x: x[revisions], RevisionDraws.draw(key, n, done, chunk))
        due = waited == rounds - 1
        carry, stats = play_units(setting, key, loop.carry, first, count, revision, draws, due)
        blocks = with_stats(
            loop.blocks, stats, count_members(loop.carry.groups, norms), first, count, n
        )
        rows = jnp.where(places < count, first - begin + places, series_length or 0)
        pairs = zip(loop.counts, (stats.members, stats.helped), strict=False)
        counts = tuple(old.at[rows].set(new.astype(float), mode="drop") for old, new in pairs)
        return _ImitationLoop(carry, loop.valid & ~stats.faults.any(), blocks, counts)

    counts = (jnp.zeros((series_length, norms)), jnp.zeros(series_length)) if series_length else ()
    blocks = _first_blocks(begin + spec.burn_in, end - 1, norms)
    start = _ImitationLoop(ImitationCarry(image, groups, earnings), valid, blocks, counts)
    carry, valid, blocks, counts = each_chunk(play_chunk, Layout(chunk, 1, n), begin, end, start)

    state = ImitationState(
        final_state(model, carry.image, end, valid), carry.groups, carry.earnings
    )
    series = None
    if series_length:
        times = begin + jnp.arange(1, series_length + 1, dtype=jnp.int32)
        shares, cooperation = (nan_unless(valid, each / n) for each in counts)
        series = ImitationSeries(times, shares, cooperation, model.norm)
    return ImitationArrays(state, series, blocks, revision.mutation)


# The totals that `imitate` keeps.


def _first_blocks(first: Array, last: Array, norms: int) -> Blocks:
    """The totals of a `Run` in which all are one group, and those about the norms."""
    own = Blocks.empty(first, last, {"members": (norms,), "lead changes": ()})
    return own._replace(totals=own.totals | empty_blocks(first, last, 1).totals)


def with_stats(
    blocks: Blocks, stats: UnitStats, members_before: Array, first: Array, count: Array, n: int
) -> Blocks:
    """Add the `count` units from `first` on, as far as they lie after the burn-in."""
    places = jnp.arange(len(stats.helped), dtype=jnp.int32)
    units = first + jnp.minimum(places, count)
    measured = (places < count) & (units >= blocks.first)
    leaders = jnp.concatenate([members_before[None], stats.members]).argmax(axis=1)
    amounts = {
        "units": Count64.of(measured),
        "games": Count64.of(jnp.stack([n - stats.helped, stats.helped], axis=-1)[:, None, None]),
        "good": jax.tree.map(lambda word: word[:, None, None], stats.good),
        "members": Count64.of(stats.members),
        "lead changes": Count64.of(leaders[1:] != leaders[:-1]),
    }
    return blocks.plus(units, jax.tree.map(lambda x: jnp.where(measured, x.T, 0).T, amounts))
