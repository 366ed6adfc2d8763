"""A revision in `imitate`: one individual may copy a norm, and one mutate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..._base.bits import pack_pairs, place_in_word, take, unpack
from ..._base.checks import NotDescribed, as_float, check_range, within
from ..._base.counter import Count64
from ..._base.types import ArrayLike
from ..._device.tracing import is_traced
from ..._errors.ratios import payoff
from ..._model.game import Game
from ..._model.model import Model, pairs_with_itself
from ..._norms.norm import full_tables
from ..._random.integers import flips, several_integers, skipping
from ..._random.stream import Stream
from ..._step.hooks import overrides
from ..._step.mechanism import Mechanism
from ...mechanisms import Rounds
from .regrouping import ImitationCarry

# A row of chances that should sum to 1 may be over it by rounding.
_MOST_ROW_SUM = 1 + 1e-5


def hiding_hooks(mechanism: Mechanism) -> list[str]:
    """The hooks with which the present opinions no longer tell everyone's expected payoff."""
    # In a round, all others are equally likely partners. A subclass may change that.
    if type(mechanism) is Rounds:
        return []
    hooks = ("meet", "regard", "intend", "act", "transfers")
    return [hook for hook in hooks if overrides(mechanism, hook)]


def plays_for_payoffs(model: Model, payoffs: str) -> bool:
    if payoffs not in ("auto", "expected", "played"):
        raise ValueError(f"payoffs must be 'auto', 'expected' or 'played', got {payoffs!r}")
    hiding = [
        f"{type(each).__name__}: its {hook} hook"
        for each in model.mechanisms
        for hook in hiding_hooks(each)
    ]
    if hiding and payoffs == "expected":
        raise NotDescribed(f"{hiding[0]} hides the expected payoffs; use payoffs='played'")
    return bool(hiding) or payoffs == "played"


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
    game: Game
    mutation: Float[Array, "norms norms"]
    running_sums: Float[Array, "norms norms"]
    # On a network, `[role, individual, word]`: whom each can meet as donor, and as recipient.
    partners: UInt32[Array, "2 n words"] | None

    @staticmethod
    def of(model: Model, game: Game, mutation: Array) -> "Revision":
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

    def new_groups(self, carry: ImitationCarry, revision_draws: RevisionDraws) -> Array:
        groups, everybody = carry.groups, jnp.arange(len(carry.groups))
        if carry.ledger is not None:
            learner, teacher = jnp.asarray(carry.ledger.parties)
            revision_draws = revision_draws._replace(learner=learner, teacher=teacher)
        taught = take(groups, revision_draws.teacher)

        def is_persuaded() -> Array:
            earned = self._payoffs(carry, revision_draws.learner, revision_draws.teacher)
            gap = earned[1] - earned[0]
            return flips(revision_draws.for_copying, jax.nn.sigmoid(self.game.selection * gap))

        # Most often the two follow one norm, and then their payoffs do not matter.
        differ = taught != take(groups, revision_draws.learner)
        copies = lax.cond(differ, is_persuaded, lambda: jnp.bool_(False))
        groups = jnp.where(copies & (everybody == revision_draws.learner), taught, groups)
        mutated = self._mutated(take(groups, revision_draws.mutant), revision_draws.for_mutating)
        return jnp.where(everybody == revision_draws.mutant, mutated, groups)

    def _payoffs(self, carry: ImitationCarry, *parties: Array) -> list[Array]:
        if carry.ledger is None:
            return [self.payoff(carry, each) for each in parties]
        # A role in which one has had no turn adds nothing.
        totals = jnp.asarray(carry.ledger.totals)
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
