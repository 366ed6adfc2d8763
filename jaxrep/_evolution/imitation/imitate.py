"""Norms and reputations that change together: check the arguments, and play the run."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32

from ..._base.bits import take, words_for
from ..._base.checks import NotDescribed, as_array, as_size, nan_unless, within
from ..._base.counter import Count64
from ..._base.types import ArrayLike, IntLike, KeyLike, RealLike
from ..._device.backend import standard_promotion
from ..._device.loops import any_in_batch, named
from ..._device.programs import is_traced
from ..._device.resources import NEGLIGIBLE_BYTES, check_fits, device_memory
from ..._engine.layout import gains_from_threads
from ..._engine.setting import Setting
from ..._errors.settled import warn_of_doubts
from ..._errors.totals import Blocks
from ..._model.game import Game, as_game
from ..._model.model import Model, check_model, group_count, model_is_valid
from ..._random.stream import Stream, generator_key, integers, key_words
from ..._simulation import tally
from ..._simulation.arguments import (
    MAX_N,
    MAX_TIME,
    as_time,
    as_times,
    forbid_derivatives,
    times_are_valid,
    working_bytes,
)
from ..._simulation.launch import launch, unlabelled
from ..._simulation.start import Start, StartLike, as_start, final_state, starting_image
from .result import Imitation, ImitationSeries, ImitationState
from .revision import (
    ImitationCarry,
    Ledger,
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

# So that float32 counts the turns between two revisions exactly.
_MOST_ROUNDS = 10**6


@standard_promotion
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
            `"auto"` is the first, unless a hook hides the chances of help or there are transfers.
    """
    series_length = as_size("time (with series=True)", time, 1) if series else None
    check_population(model, series_length)
    words, game = key_words(key), as_game(benefit, cost, selection)
    chances = as_mutation(mutation, len(model.norm))
    time, left_out = as_times(time, burn_in)
    rounds = as_time(
        "rounds", rounds if is_traced(rounds) else as_size("rounds", rounds, 1, _MOST_ROUNDS), 1
    )
    ledger = Ledger.empty() if plays_for_payoffs(model, payoffs) else None
    if isinstance(start, Imitation):
        raise ValueError("start takes a result's state: pass result.state")
    if isinstance(start, ImitationState):
        if start_norms is not None:
            raise ValueError("start is a state, which holds the norms; leave out start_norms")
        ledger = ledger if ledger is None or start._ledger is None else start._ledger
        opinions, norms = (
            as_start(start.opinions, model, time),
            _given(start.groups, "start", model),
        )
    else:
        opinions, norms = as_start(start, model, time), _first_norms(start_norms, model)

    rule = cast(tuple[Game, Array], forbid_derivatives((game, chances)))
    arguments = (words, *rule, time, left_out, opinions, norms, rounds, ledger)
    played = launch(
        play_imitation,
        unlabelled(model),
        arguments,
        share_cores=gains_from_threads(model),
        series_length=series_length,
    )
    course = None if played.series is None else ImitationSeries(*played.series, model.norm)
    result = Imitation(model, played.state, course, played.blocks, played.mutation, burn_in is None)
    if not is_traced(result):
        also = ", or compare starts, since it may be that the most common norm changed too seldom"
        warn_of_doubts(result.valid, result.settled, burn_in, also=also)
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
    words = 3 * (series_length or 0) * (norms + 2) + 2 * n * words_for(n) * (
        model.graph is not None
    )
    if (needed := working_bytes(model) + 4 * words) > NEGLIGIBLE_BYTES:
        advice = "shorten the series" if series_length else "lower n, or take fewer norms"
        check_fits(f"imitate among {norms:,} norms at n = {n:,}", needed, device_memory(), advice)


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


class SeriesArrays(NamedTuple):
    """The arrays of an `ImitationSeries`."""

    times: Array
    shares: Array
    cooperation: Array


class ImitationArrays(NamedTuple):
    state: ImitationState
    series: SeriesArrays | None
    blocks: Blocks
    mutation: Array


class _ImitationLoop(NamedTuple):
    unit: Int32[Array, ""]
    carry: ImitationCarry
    valid: Bool[Array, ""]
    blocks: Blocks
    # Until the run ends, this holds counts in place of shares.
    series: SeriesArrays | None


def play_imitation(
    model: Model,
    words: Array,
    game: Game,
    mutation: Array,
    time: Array,
    burn_in: Array,
    start: Start,
    first_norms: FirstNorms,
    rounds: Array,
    ledger: Ledger | None,
    *,
    on_cpu: bool,
    series_length: int | None = None,
) -> ImitationArrays:
    setting, revision = Setting.of(model, on_cpu=on_cpu), Revision.of(model, game, mutation)
    key, n, norms = generator_key(words), setting.n, len(model.norm)
    chunk = chunk_length(n)
    groups = jnp.where(first_norms.are_given, first_norms.groups, setting.groups)
    drawn = integers(Stream.at(key).named("first norms"), n, norms)
    groups = jnp.where(first_norms.are_random, drawn, groups)
    image, begin = starting_image(Setting.of(model, on_cpu=on_cpu, groups=groups), key, start)

    valid = model_is_valid(model) & times_are_valid(time, burn_in) & revision.everyone_plays
    valid &= (
        jnp.isfinite(game.benefit) & mutation_is_valid(mutation) & within(rounds, 1, _MOST_ROUNDS)
    )
    valid &= ((groups >= 0) & (groups < norms)).all() & (begin >= 0) & (time <= MAX_TIME - begin)
    end = jnp.where(valid, begin + time, begin)

    def play_chunk(loop: _ImitationLoop) -> _ImitationLoop:
        count, (done, idle) = jnp.minimum(end - loop.unit, chunk), divmod(loop.unit, rounds)
        # Each unit's next revision is found here, since dividing in the loop would be slow.
        revisions, waited = divmod(idle + jnp.arange(chunk, dtype=jnp.int32), rounds)
        revision_draws = jax.tree.map(
            lambda x: x[revisions], RevisionDraws.draw(key, n, done, chunk)
        )
        ends_round = waited == rounds - 1

        def next_lots(place: Array) -> RevisionDraws:
            return jax.tree.map(lambda x: take(x, place), revision_draws)

        def regroup(place: Array, carry: ImitationCarry) -> ImitationCarry:
            due = take(ends_round, place)
            groups = jnp.where(due, revision.new_groups(carry, next_lots(place)), carry.groups)
            ledger = carry.ledger and jax.tree.map(
                partial(jnp.where, due), Ledger.empty(), carry.ledger
            )
            return ImitationCarry(carry.image, groups, ledger)

        def parties(place: Array) -> tuple[Array, Array]:
            return next_lots(place)[:2]

        carry, stats = play_units(setting, key, loop.carry, loop.unit, count, parties, regroup)
        before = count_members(loop.carry.groups, norms)
        return _ImitationLoop(
            loop.unit + count,
            carry,
            loop.valid & stats.valid.all(),
            with_stats(loop.blocks, stats, before, loop.unit, count, n),
            loop.series and _extended(loop.series, stats, loop.unit - begin, count),
        )

    def unfinished(loop: _ImitationLoop) -> Array:
        return any_in_batch(end > loop.unit)

    series = None
    if series_length is not None:
        times = begin + jnp.arange(1, series_length + 1, dtype=jnp.int32)
        series = SeriesArrays(times, jnp.zeros((series_length, norms)), jnp.zeros(series_length))
    blocks = empty_blocks(begin + burn_in, end - 1, norms)
    first = _ImitationLoop(begin, ImitationCarry(image, groups, ledger), valid, blocks, series)
    with named("chunks", 1 / chunk):
        _, carry, valid, blocks, series = lax.while_loop(unfinished, play_chunk, first)

    state = final_state(model, carry.image, end, valid)
    if series is not None:
        series = SeriesArrays(
            series.times, *(nan_unless(valid, counts / n) for counts in series[1:])
        )
    return ImitationArrays(
        ImitationState(state, carry.groups, carry.ledger), series, blocks, revision.mutation
    )


def _extended(
    series: SeriesArrays, stats: UnitStats, first_row: Array, count: Array
) -> SeriesArrays:
    places = jnp.arange(len(stats.helped), dtype=jnp.int32)
    rows = jnp.where(places < count, first_row + places, len(series.times))
    return series._replace(
        shares=series.shares.at[rows].set(stats.members.astype(float), mode="drop"),
        cooperation=series.cooperation.at[rows].set(stats.helped.astype(float), mode="drop"),
    )


# The totals that `imitate` keeps.


def empty_blocks(first: Array, last: Array, norms: int) -> Blocks:
    """The totals of a `Run` in which all are one group, and those about the norms."""
    own = Blocks.empty(first, last, {"members": (norms,), "lead changes": ()})
    return own._replace(totals=own.totals | tally.empty_blocks(first, last, 1).totals)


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
