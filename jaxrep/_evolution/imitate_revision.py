"""Playing a population in which, between units of time, individuals copy norms and mutate."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from .._base.bits import count_bits, everyone, pack_pairs, place_in_word, take, unpack
from .._base.checks import NotDescribed, as_float, check_range, within
from .._base.counter import Count64
from .._base.host import real_type
from .._base.types import ArrayLike
from .._device.programs import is_traced
from .._engine.schedules import GameCounts
from .._engine.setting import Image, Setting
from .._engine.time_loop import Report, advance, each_unit
from .._errors.totals import payoff
from .._model.game import DonationGame, transfers_of
from .._model.model import Model, pairs_with_itself
from .._norms import full_tables
from .._random.stream import Stream, flips, several_integers, skipping
from .._step.mechanism import Mechanism
from .._step.validation import overrides
from ..mechanisms import Rounds

# Playing the ordinary step in a population whose groups change after each unit of time.

_MOST_UNITS = 256


class PayoffTotals(NamedTuple):
    """If payoffs come from games: those of the next learner and teacher since the last revision."""

    # Who they are, or -1 before any game. A run may go on with a key that would draw others.
    parties: Array | np.ndarray
    # `[party, role]`: the turns, and then the amounts of `BY_ROLE` in them.
    totals: Array | np.ndarray

    @staticmethod
    def empty() -> "PayoffTotals":
        return PayoffTotals(np.full(2, -1, np.int32), np.zeros((2, 6), real_type()))


class ImitationCarry(NamedTuple):
    image: Image
    groups: Int32[Array, "..."]
    earnings: PayoffTotals | None = None


class UnitStats(NamedTuple):
    """Counts at the end of a unit of time. Those of a chunk have a first axis for the unit."""

    helped: UInt32[Array, "..."]
    good: Count64
    members: UInt32[Array, "..."]  # [group]
    # Whether a mechanism asked for something impossible.
    faults: Bool[Array, "..."]


def chunk_length(n: int) -> int:
    """The most units that `play_units` takes. Their good opinions can be summed in one word."""
    return max(min(_MOST_UNITS, (2**32 - 1) // n**2), 1)


def play_units(
    setting: Setting,
    key: Array,
    carry: ImitationCarry,
    first: Array,
    count: Array,
    revision: "Revision",
    draws: "RevisionDraws",
    ends_round: Array,
) -> tuple[ImitationCarry, UnitStats]:
    """Play `count` units from `first` on. The stats of the chunk's other units are void.

    For each unit, `draws` are those of the next revision, and `ends_round` says if that follows it.
    """
    groups = len(setting.judges)

    def play_unit(place: Array, carry: ImitationCarry) -> tuple[ImitationCarry, UnitStats]:
        # Under `vmap` on an accelerator, a run that has ended idles until the others have too.
        unit, due = first + jnp.minimum(place, count), place < count
        next_draws = jax.tree.map(lambda x: take(x, place), draws)
        if (earnings := carry.earnings) is not None:
            followed = jnp.where(earnings.parties < 0, jnp.stack(next_draws[:2]), earnings.parties)
            earnings = earnings._replace(parties=followed)
        own = _with_groups(setting, carry.groups, () if earnings is None else [*earnings.parties])
        counter = _GameCounter(GameCounts.none(own))
        image, counter, valid = advance(own, key, carry.image, counter, unit, unit + due)
        if earnings is not None:
            earnings = earnings._replace(totals=earnings.totals + _entries(own, counter.games))
        played = ImitationCarry(image, carry.groups, earnings)
        revised = revision.new_groups(played, next_draws), earnings and PayoffTotals.empty()
        after = jax.tree.map(partial(jnp.where, take(ends_round, place)), revised, played[1:])
        carry = ImitationCarry(image, *jax.tree.map(partial(jnp.where, due), after, carry[1:]))
        return carry, _unit_stats(carry, groups, counter.games.helped.sum(dtype=jnp.uint32), valid)

    like = UnitStats(jnp.uint32(0), Count64.zeros(), jnp.zeros(groups, jnp.uint32), jnp.bool_(0))
    play_all = partial(each_unit, play_unit, count, chunk_length(setting.n), like)
    # As one native function, a unit's many small operations cost next to nothing.
    return setting.as_one_function(play_all)(carry)


def _with_groups(setting: Setting, groups: Array, followed: Sequence[Array]) -> Setting:
    """The setting for one unit. The network is taken over, since packing it again is slow."""
    model = setting.model
    bare = model if model.graph is None else eqx.tree_at(lambda x: x.graph, model, None)
    # Each of those who are followed is a class, and all the others are one more.
    classes = jnp.full(setting.n, len(followed), jnp.int32)
    for place, individual in enumerate(followed):
        classes = jnp.where(jnp.arange(setting.n) == individual, place, classes)
    counted = classes, len(followed) + 1
    fresh = Setting.of(bare, setting.how._replace(most_units=1), groups, counted)
    return dataclasses.replace(fresh, model=model, neighbours=setting.neighbours)


class _GameCounter(NamedTuple):
    games: GameCounts

    def plus(self, setting: Setting, report: Report) -> "_GameCounter":
        return _GameCounter(jax.tree.map(lambda x, new: x + new[0], self.games, report.games))


def _entries(setting: Setting, games: GameCounts) -> Float[Array, "2 6"]:
    played, helped, counted = jax.tree.map(lambda x: x.reshape(3, 3).astype(float), games)
    transfers = jnp.zeros((2, 3, 3))
    for name, worth in transfers_of(setting.model).items():
        transfers += counted[name] / setting.n * worth[:, None, None]
    tables = enumerate([played, played, helped, helped, *transfers])
    return jnp.stack([table.sum(axis=1 - role % 2)[:2] for role, table in tables], axis=1)


def count_members(groups: Int32[Array, "*batch n"], count: int) -> UInt32[Array, "*batch count"]:
    return (groups[..., None, :] == jnp.arange(count)[:, None]).sum(axis=-1, dtype=jnp.uint32)


def _unit_stats(carry: ImitationCarry, groups: int, helped: Array, valid: Array) -> UnitStats:
    admirers = count_bits(carry.image[0], everyone(len(carry.groups)))
    good = Count64.of(admirers).summed(lambda x: x.sum(dtype=jnp.uint32), 9)
    return UnitStats(helped, good, count_members(carry.groups, groups), ~valid)


# A revision in `imitate`: one individual may copy a norm, and one mutate.

# A row of chances that should sum to 1 may be over it by rounding.
_MOST_ROW_SUM = 1 + 1e-5


def _hooks_on_payoffs(mechanism: Mechanism) -> list[str]:
    """The hooks with which the present opinions no longer tell everyone's expected payoff."""
    # In a round, all others are equally likely partners. A subclass may change that.
    if type(mechanism) is Rounds:
        return []
    hooks = ("meet", "regard", "intend", "act", "transfers")
    return [hook for hook in hooks if overrides(mechanism, hook)]


def plays_for_payoffs(model: Model, payoffs: str) -> bool:
    if payoffs not in ("auto", "expected", "played"):
        raise ValueError(f"payoffs must be 'auto', 'expected' or 'played', got {payoffs!r}")
    owners = [each for each in model.mechanisms if _hooks_on_payoffs(each)]
    if owners and payoffs == "expected":
        raise NotDescribed(
            f"jaxrep cannot compute expected payoffs with {type(owners[0]).__name__}: its "
            f"{_hooks_on_payoffs(owners[0])[0]} hook changes them; use payoffs='played'"
        )
    return bool(owners) or payoffs == "played"


def require_partners(model: Model) -> None:
    if model.graph is not None and not is_traced(model.graph):
        for role, ends in zip(("donor", "recipient"), np.asarray(model.graph.pairs).T, strict=True):
            if len(idle := np.setdiff1d(np.arange(int(model.n)), ends)):
                label = int(idle[0]) if model.graph.labels is None else model.graph.labels[idle[0]]
                raise NotDescribed(
                    f"imitate does not describe a network in which node {label!r} is never a "
                    f"{role}, since it has no payoff; give it an edge, or use simulate"
                )


def as_mutation(mutation: ArrayLike, norms: int) -> Float[Array, "..."]:
    """One chance, or a matrix of them. `mutation_is_valid` checks one that is traced."""
    chances = as_float("mutation", mutation)
    if chances.shape not in ((), (norms, norms)):
        raise ValueError(
            f"mutation must be one number, or a matrix [from, to] of shape ({norms}, {norms}); "
            f"got shape {chances.shape}"
        )
    check_range("mutation", chances, 0, 1)
    if chances.ndim and not is_traced(chances):
        sums = np.asarray(chances, np.float64).sum(axis=1)
        if sums.max() > _MOST_ROW_SUM:
            raise ValueError(
                f"each row of mutation must sum to at most 1, but row {sums.argmax()} sums to "
                f"{sums.max():g}"
            )
    return chances


def mutation_is_valid(mutation: Array) -> Bool[Array, ""]:
    return within(mutation, 0, 1) & (jnp.atleast_2d(mutation).sum(axis=1) <= _MOST_ROW_SUM).all()


def mutation_matrix(mutation: Array, norms: int) -> Float[Array, "norms norms"]:
    """The chance of moving from each norm to each other one."""
    return jnp.where(np.eye(norms, dtype=bool), 0, mutation / (1 if mutation.ndim else norms - 1))


class RevisionDraws(NamedTuple):
    """All that is random in a revision. Those of a chunk have a first axis for the revision."""

    learner: Array
    teacher: Array
    mutant: Array
    # Two random fractions, of two words each.
    for_copying: list[Array]
    for_mutating: list[Array]

    @staticmethod
    def draw(key: Array, n: int, first: Array, units: int) -> "RevisionDraws":
        stream = Stream.at(key, Count64.of(first)).named("imitation")
        *pair, mutant = several_integers(stream.named("individuals"), units, [n, n - 1, n], n)
        learner, teacher = skipping(pair)
        words = stream.named("fractions").words(units)
        return RevisionDraws(learner, teacher, mutant, words[:2], words[2:])


class Revision(NamedTuple):
    """The rule, with all of it that stays the same from unit to unit."""

    model: Model
    game: DonationGame
    mutation: Float[Array, "norms norms"]
    running_sums: Float[Array, "norms norms"]
    # On a network, `[role, individual, word]`: whom each can meet as donor, and as recipient.
    partners: UInt32[Array, "2 n words"] | None

    @staticmethod
    def of(model: Model, game: DonationGame, mutation: Array) -> "Revision":
        n, partners = int(model.n), None
        if model.graph is not None:
            donors, recipients = model.graph.pairs.T
            roles = pack_pairs(donors, recipients, n), pack_pairs(recipients, donors, n)
            partners = jnp.stack(roles)
        matrix = mutation_matrix(mutation, len(model.norm))
        return Revision(model, game, matrix, jnp.cumsum(matrix, axis=1), partners)

    @property
    def everyone_plays(self) -> Bool[Array, ""]:
        return jnp.bool_(True) if self.partners is None else self.partners.any(axis=-1).all()

    def new_groups(self, carry: ImitationCarry, draws: RevisionDraws) -> Array:
        groups, everybody = carry.groups, jnp.arange(len(carry.groups))
        if carry.earnings is not None:
            learner, teacher = jnp.asarray(carry.earnings.parties)
            draws = draws._replace(learner=learner, teacher=teacher)
        taught = take(groups, draws.teacher)

        def is_persuaded() -> Array:
            earned = self._payoffs(carry, draws.learner, draws.teacher)
            gap = earned[1] - earned[0]
            return flips(draws.for_copying, jax.nn.sigmoid(self.game.selection * gap))

        # Most often the two follow one norm, and then their payoffs do not matter.
        differ = taught != take(groups, draws.learner)
        copies = lax.cond(differ, is_persuaded, lambda: jnp.bool_(False))
        groups = jnp.where(copies & (everybody == draws.learner), taught, groups)
        mutated = self._mutated(take(groups, draws.mutant), draws.for_mutating)
        return jnp.where(everybody == draws.mutant, mutated, groups)

    def _payoffs(self, carry: ImitationCarry, *parties: Array) -> list[Array]:
        if carry.earnings is None:
            return [self.payoff(carry, each) for each in parties]
        # A role in which one has had no turn adds nothing.
        totals = jnp.asarray(carry.earnings.totals)
        turns, amounts = jnp.maximum(totals[:, :2], 1), totals[:, 2:]
        by_role = list((amounts / jnp.tile(turns, 2)).T)
        return list(jnp.asarray(payoff(by_role, self.game.benefit, self.game.cost)))

    def payoff(self, carry: ImitationCarry, individual: Array) -> Float[Array, ""]:
        """The expected benefit of a turn as recipient, less the expected cost of one as donor."""
        model, n = self.model, len(carry.groups)
        opinions, everybody = carry.image[0], jnp.arange(n, dtype=jnp.int32)
        act = full_tables(model.norm)[1].ravel()
        # Whole numbers add up exactly, in any order.
        act = act.astype(jnp.int32) if act.dtype == bool else act

        def opinion(observer: Array, target: Array) -> Array:
            word = opinions.at[target, observer >> 5].get(mode="promise_in_bounds")
            return ((word >> place_in_word(observer)) & 1).astype(jnp.int32)

        def chance_of_help(donor: Array, recipient: Array, role: int) -> Array:
            case = 4 * carry.groups[donor] + 2 * opinion(donor, recipient)
            if model.norm.order == 3:
                case += opinion(donor, donor)
            meets = (everybody != individual) | pairs_with_itself(model)
            if self.partners is not None:
                meets = unpack(take(self.partners[role], individual), n)
            intends = jnp.where(meets, act[case], 0).sum() / meets.sum()
            return intends * (1 - model.e1) + (1 - intends) * model.e1 * (not model.one_sided_error)

        given = chance_of_help(individual, everybody, 0)
        received = chance_of_help(everybody, individual, 1)
        return self.game.benefit * received - self.game.cost * given

    def _mutated(self, norm: Array, fraction: list[Array]) -> Array:
        """The first norm whose running sum of chances exceeds the fraction, or else the old one."""
        norms = len(self.mutation)
        # Rounding in the sums must not open a way that has no chance.
        reached = flips(fraction, take(self.running_sums, norm)) & (take(self.mutation, norm) > 0)
        first = jnp.where(reached, jnp.arange(norms, dtype=jnp.int32), norms).min()
        return jnp.where(first < norms, first, norm)
