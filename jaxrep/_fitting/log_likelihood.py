"""`log_likelihood`: from a model and a log to the exact method that each norm needs."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import NotDescribed, as_float, as_size, check_range, nan_unless, within
from .._base.types import IntLike, RealLike
from .._device.backend import portable_jit, precisely
from .._device.programs import is_traced
from .._model.decisions import Decisions
from .._model.model import (
    SHORTHANDS,
    Model,
    check_model,
    group_count,
    in_shorthand,
    judges_recipient,
    model_is_valid,
)
from .._norms import full_tables
from .._theory.chances import acting, judging
from ..mechanisms import Rounds
from . import hidden_opinions
from .hidden_opinions import Chances, Rows, Sessions

# The most individuals in a session. The filter's work doubles with each.
MAX_FILTER_N, MAX_TREE_N = 16, 1000
# Smaller sessions are so quick to filter that they share a program.
_SMALL_N = 8


def log_likelihood(
    model: Model, decisions: Decisions, *, start: RealLike = 1.0, depth: IntLike | None = None
) -> Float[Array, "individuals norms"]:
    """The exact log chance of each individual's decisions under each norm, given all the others.

    It is differentiable in the rates, `start` and float tables. The log gives the sizes of the
    sessions and who met whom, so the model's own are ignored. A session may have up to 1,000
    individuals, or 16 for a third-order norm or partial observation.

    Args:
        model: Its norms are the candidates. It may have `observation`, `perception_error` and
            `one_sided_error`.
        decisions: The log. The result has a row for each of its `individuals`.
        start: The chance that each first opinion is good.
        depth: For experiments that show a short history and second-order norms. Each decision then
            rests on a fresh judgement of the recipient's last act, the last act of that act's
            recipient, and so on for `depth` acts, and beyond them on `start`.
    """
    model = described(model)
    likelihood, treatments = Likelihood.of(model, decisions, depth), len(decisions.treatments) or 1
    return precisely(_evaluate, likelihood, model, as_start(start), treatments)


def described(model: Model) -> Model:
    """The model with keywords for its mechanisms, if each individual's opinions are its own."""
    check_model(model)
    model = in_shorthand(model)
    others = (type(x).__name__ for x in model.mechanisms if type(x) is not Rounds)
    feature = next((f"the mechanism {name}" for name in others), None)
    if feature := feature or ("judging the recipient" if judges_recipient(model) else None):
        taken = " and ".join(kind.__name__ for kind in SHORTHANDS.values())
        raise NotDescribed(
            f"the likelihood of a log takes {taken}, but not {feature}; use fit_averages"
        )
    return model


def as_start(start: RealLike) -> Array:
    if (chance := as_float("start", start)).ndim:
        raise ValueError(f"start must be one chance, got shape {chance.shape}")
    check_range("start", chance, 0, 1)
    return chance


def chances_of(model: Model, start: Array) -> Chances:
    assess, act = full_tables(model.norm)
    # With the norms last, a rate for each group broadcasts.
    assess = jnp.moveaxis(assess.reshape(-1, 2, 2, 2), 0, -1)
    act = jnp.moveaxis(act.reshape(-1, 2, 2), 0, -1)
    verdict = judging(assess, model.perception_error, model.e2).swapaxes(0, 1)
    observation = 1.0 if model.observation is None else model.observation
    return Chances(verdict, acting(model, act), jnp.full(act.shape[-1], observation, float), start)


def _needs_filter(model: Model, free: Collection[str]) -> list[bool]:
    """For each norm, whether a step may depend on the old opinion of the donor."""
    needs = np.zeros(group_count(model) or 1, bool)
    for name, rank in (("assess", 3), ("act", 2)):
        table = getattr(model.norm, name)
        if table.ndim - bool(group_count(model)) < rank:
            continue
        if name in free or is_traced(table):
            return [True] * len(needs)
        by_donor = np.asarray(table).reshape(len(needs), -1, 2)
        needs |= (by_donor[..., 0] != by_donor[..., 1]).any(axis=1)
    if model.observation is not None:
        is_unknown = "observation" in free or is_traced(model.observation)
        needs |= is_unknown or np.asarray(model.observation) != 1
    return needs.tolist()


class Likelihood(eqx.Module):
    """A log, laid out for the methods that a model's norms need."""

    rows: Rows
    for_tree: list[Sessions]
    for_filter: list[Sessions]
    needs_filter: tuple[bool, ...] = eqx.field(static=True)
    individuals: int = eqx.field(static=True)
    depth: int | None = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model, log: Decisions, depth: IntLike | None, free: Collection[str] = ()
    ) -> "Likelihood":
        if not isinstance(log, Decisions):
            raise ValueError(
                f"decisions must be a jaxrep.Decisions, got {type(log).__name__}; use "
                "Decisions.from_pandas for a table, or read_decisions for a file"
            )
        needs, sizes = _needs_filter(model, free), np.bincount(log._sessions)
        feature = "a third-order norm or partial observation"
        for_tree, for_filter = [], []
        if depth is not None:
            if any(needs):
                raise NotDescribed(f"depth does not describe {feature}; leave depth out")
            # No chain of acts is longer than the number of rounds.
            depth = min(as_size("depth", depth, 0), len(np.unique(log.round)))
        elif sizes.max() > (most := MAX_FILTER_N if any(needs) else MAX_TREE_N):
            label = log.individuals[np.searchsorted(log._sessions, sizes.argmax())][0]
            subject = "the log" if label is None else f"session {label!r}"
            advice = "; use depth"
            if any(needs):
                advice = f" under {feature}; use second-order norms that all observe"
            raise NotDescribed(
                f"{subject} has {sizes.max():,} individuals, and the exact likelihood takes up to "
                f"{most:,}{advice}, or fit_averages"
            )
        else:
            if not all(needs):
                for_tree = hidden_opinions.in_sessions(log, lambda n: (n // 32).bit_length())
            if any(needs):
                for_filter = hidden_opinions.in_sessions(log, lambda n: max(n, _SMALL_N))
        rows, individuals = hidden_opinions.as_rows(log), len(log.individuals)
        return Likelihood(rows, for_tree, for_filter, tuple(needs), individuals, depth)

    def __call__(self, chances: Chances) -> Float[Array, "individuals norms"]:
        """`chances` has a first axis for the treatment."""
        if self.depth is not None:
            return hidden_opinions.by_depth(self.rows, chances, self.individuals, self.depth)
        needs = np.array(self.needs_filter)
        simple, others = np.flatnonzero(~needs), np.flatnonzero(needs)
        total = jnp.zeros((self.individuals, len(needs)))
        for sessions in self.for_tree:
            found = hidden_opinions.by_tree(sessions, chances.of_norms(simple), self.individuals)
            total = total.at[:, simple].add(found)
        for sessions in self.for_filter:

            def filtered(norm: Array, sessions: Sessions = sessions) -> Array:
                own = chances.of_norms(norm[None])
                return hidden_opinions.by_filter(sessions, own, self.individuals)[:, 0]

            total = total.at[:, others].add(lax.map(filtered, others).T)
        return total


@portable_jit
def _evaluate(likelihood: Likelihood, model: Model, start: Array, treatments: int) -> Array:
    chances = jax.tree.map(lambda x: jnp.stack([x] * treatments), chances_of(model, start))
    return nan_unless(model_is_valid(model) & within(start, 0, 1), likelihood(chances))
