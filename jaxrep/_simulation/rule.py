"""The update rule, for every norm and population: what is drawn for a step, and what it does."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from .._model.model import Model
from .._model.norm import full_tables
from .bits import bit, choose, only, pack, spread, words_for
from .sampling import flip_words, flips, integers
from .threefry import Stream

# What each random number is for. The last is followed by one more for each table entry.
START, _DONOR, _RECIPIENT, _SLIP, _INTENT, _ERROR, _PERCEPTION, _OBSERVATION, _VERDICT = range(9)


class Draws(NamedTuple):
    """All that is random in a block of steps, one step to a row. None of it needs the state."""

    donor: Any
    recipient: Any
    # Bit `2 * opinion of the recipient + opinion of self` is the action that the donor takes.
    plan: Any
    errors: Any
    misperceived: Any
    observing: Any
    # A stochastic norm's table, drawn for each observer.
    verdicts: Any


def group_of(model: Model, individuals: Array) -> Int32[Array, "..."]:
    if model.counts is None:
        return jnp.zeros_like(individuals, jnp.int32)
    ends = jnp.cumsum(model.counts)[:-1]
    return (individuals[..., None] >= ends).sum(axis=-1, dtype=jnp.int32)


def group_total(model: Model) -> int:
    return 1 if model.counts is None else model.counts.shape[-1]


def group_rows(model: Model) -> UInt32[Array, "groups words"]:
    """For each group, a row with its members' bits set."""
    groups = group_of(model, jnp.arange(int(model.n)))
    return pack(groups == jnp.arange(group_total(model))[:, None])


def _assessments(model: Model) -> Array:
    return model.norm.assess[None] if model.counts is None else model.norm.assess


def fixed_verdicts(model: Model, members: Array) -> UInt32[Array, "..."] | None:
    """The assessment table with a row for each entry: every observer's verdict in that case."""
    tables = _assessments(model)
    if tables.dtype != bool:
        return None
    rows = members.reshape(len(members), *(1,) * (tables.ndim - 1), -1)
    return (spread(tables)[..., None] & rows).sum(axis=0, dtype=jnp.uint32)


def _drawn_verdicts(model: Model, members: Array, stream: Stream, steps: int) -> Array | None:
    tables = _assessments(model)
    if tables.dtype == bool:
        return None
    groups, words = members.shape
    chances = tables.reshape(groups, -1)

    def entry_rows(entry: Array) -> Array:
        def add_group(group: Array, rows: Array) -> Array:
            # Groups own different bits, so they can share one stream.
            drawn = flip_words(
                stream.for_purpose(_VERDICT + entry), steps * words, chances[group, entry]
            )
            return rows | (drawn.reshape(steps, words) & members[group])

        return lax.fori_loop(0, groups, add_group, jnp.zeros((steps, words), jnp.uint32))

    rows = lax.map(entry_rows, jnp.arange(chances.shape[1], dtype=jnp.int32))
    return rows.swapaxes(0, 1).reshape(steps, *tables.shape[1:], words)


def _pairs(model: Model, stream: Stream, steps: int) -> tuple[Array, Array]:
    n = int(model.n)
    if model.graph is not None:
        pairs = model.graph.pairs
        chosen = pairs[integers(stream.for_purpose(_DONOR), steps, len(pairs))]
        return chosen[:, 0], chosen[:, 1]
    donor = integers(stream.for_purpose(_DONOR), steps, n)
    if model.self_pairing:
        return donor, integers(stream.for_purpose(_RECIPIENT), steps, n)
    other = integers(stream.for_purpose(_RECIPIENT), steps, n - 1)
    return donor, other + (other >= donor)


def _plans(model: Model, stream: Stream, donor: Array) -> Array:
    steps = len(donor)
    tables = full_tables(model.norm)[1].reshape(-1, 4)
    places = np.arange(4, dtype=np.uint32)
    if tables.dtype == bool:
        intent = (tables << places).sum(axis=1, dtype=jnp.uint32)[group_of(model, donor)]
    else:
        drawn = flips(stream.for_purpose(_INTENT), steps, tables[group_of(model, donor)].T)
        intent = (drawn.T << places).sum(axis=1, dtype=jnp.uint32)
    slip = spread(flips(stream.for_purpose(_SLIP), steps, model.e1))
    return intent & ~slip if model.one_sided_error else intent ^ slip


def draw(model: Model, members: Array, stream: Stream, steps: int) -> Draws:
    words = words_for(int(model.n))

    def rows(purpose: int, chance: Array | None) -> Array | None:
        if chance is None:
            return None
        return flip_words(stream.for_purpose(purpose), steps * words, chance).reshape(steps, words)

    donor, recipient = _pairs(model, stream, steps)
    observing = rows(_OBSERVATION, model.observation)
    if observing is not None:
        observing |= only(donor, words) | only(recipient, words)
    return Draws(
        donor,
        recipient,
        _plans(model, stream, donor),
        rows(_ERROR, model.e2),
        rows(_PERCEPTION, model.perception_error),
        observing,
        _drawn_verdicts(model, members, stream, steps),
    )


def act(step: Draws, of_recipient: Array, of_donor: Array | None) -> UInt32[Array, ""]:
    """1 if the donor cooperates. `of_donor` is None when the model never looks at it."""
    case = 2 * bit(of_recipient, step.donor)
    if of_donor is not None:
        case += bit(of_donor, step.donor)
    return (step.plan >> case) & 1


def judge(
    verdicts: Array | None, step: Draws, action: Array, of_recipient: Array, of_donor: Any
) -> UInt32[Array, " words"]:
    """Everyone's new opinion of the donor."""
    table = step.verdicts if verdicts is None else verdicts
    seen = spread(action) if step.misperceived is None else spread(action) ^ step.misperceived

    def look_up(table: Array, selectors: tuple) -> Array:
        if table.ndim == 1:
            return table
        first, rest = selectors[0], selectors[1:]
        return choose(first, look_up(table[1], rest), look_up(table[0], rest))

    opinion = look_up(table, (seen, of_recipient, of_donor)) ^ step.errors
    return opinion if step.observing is None else choose(step.observing, opinion, of_donor)
