"""Three exact ways to sum over the opinions that a log of decisions does not show.

Given the log, an individual's opinions depend only on its own norm and noise. So each way gives the
log-likelihood of every individual's own decisions, under every norm.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import nan_unless
from .._base.types import Numbers
from .._model.decisions import Decisions

_State = TypeVar("_State")
# After the two acts, this kind of update copies an opinion. Copying one onto itself does nothing.
_COPY = 2
# A reverse derivative keeps the state once in so many updates.
_CHUNK = 32


class Chances(NamedTuple):
    """All that the likelihood needs of a model. An opinion's index is 1 if it is good."""

    # `[act, new opinion, of the recipient, old opinion, norm]`, for one who observes.
    verdict: Float[Array, "*treatments 2 2 2 2 norms"]
    # `[act, opinion of the recipient, opinion of oneself, norm]`.
    act: Float[Array, "*treatments 2 2 2 norms"]
    observation: Float[Array, "*treatments norms"]
    start: Float[Array, "*treatments"]

    def of_norms(self, places: Array | np.ndarray) -> "Chances":
        verdict, act, observation = (x[..., places] for x in self[:3])
        return Chances(verdict, act, observation, self.start)


def safe_log(chance: Array) -> Array:
    """Of 0 it is minus infinity, and no NaN reaches the derivatives of other entries."""
    return jnp.where(chance == 0, -jnp.inf, jnp.log(jnp.where(chance == 0, 1, chance)))


# The sessions, as updates of one opinion at a time.


class _Update(NamedTuple):
    """The opinion of `donor` is made anew from the one at `source`."""

    kind: int | Numbers
    donor: int | Numbers
    recipient: int | Numbers
    # The recipient, or the spare place that keeps the opinion which it had before the round.
    source: int | Numbers


_NO_UPDATE = _Update(_COPY, 0, 0, 0)


class Sessions(eqx.Module):
    """Sessions end to end, each padded to whole chunks. Arrays begin with the axis of chunks."""

    updates: _Update
    is_first: Array | np.ndarray
    is_last: Array | np.ndarray
    treatment: Array | np.ndarray
    # The individuals, `[chunk, place]`. Unused places have a number past the last.
    individuals: Array | np.ndarray
    # How many opinions an individual holds, with the spare place if any round needs it.
    opinions: int = eqx.field(static=True)


def in_sessions(log: Decisions, size_class: Callable[[int], int]) -> list[Sessions]:
    """Sessions whose sizes are of one class share a program, as wide as the largest."""
    sizes, classes = np.bincount(log._sessions), {}
    for session, size in enumerate(sizes.tolist()):
        classes.setdefault(size_class(size), []).append(session)
    session_of = log._sessions[log._donors]
    order = np.lexsort((log._donors, log.round, session_of))
    rows = np.split(order, np.cumsum(np.bincount(session_of))[:-1])
    firsts = (np.cumsum(sizes) - sizes).tolist()

    def joined(sessions: list[int]) -> Sessions:
        width, chunks = int(sizes[sessions].max()), []
        length, places = max(_CHUNK, width), np.arange(width)
        for session in sessions:
            # The first lets the tree write its last row.
            updates = [_NO_UPDATE, *_updates(log, rows[session], firsts[session], width)]
            updates += [_NO_UPDATE] * (-len(updates) % length)
            parts = np.array(updates).reshape(-1, length, 4)
            own = np.where(places < sizes[session], firsts[session] + places, len(log.individuals))
            treatment = log._treatments[firsts[session]]
            chunks += [
                (x, k == 0, k == len(parts) - 1, treatment, own) for k, x in enumerate(parts)
            ]
        updates, is_first, is_last, *numbers = map(np.array, zip(*chunks, strict=True))
        opinions = max(width, int(updates[..., 1].max()) + 1)
        updates, treatment, individuals = (x.astype(np.int32) for x in (updates, *numbers))
        columns = _Update(*np.moveaxis(updates, -1, 0))
        return Sessions(columns, is_first, is_last, treatment, individuals, opinions)

    return [joined(sessions) for _, sessions in sorted(classes.items())]


def _updates(log: Decisions, rows: np.ndarray, first: int, spare: int) -> Iterator[_Update]:
    """One session. Within a round, nobody is judged until all who meet it have been."""
    parties = ((x[rows] - first).tolist() for x in (log._donors, log._recipients))
    decisions = zip(log.round[rows].tolist(), *parties, log.helped[rows].tolist(), strict=True)
    for _, at_once in groupby(decisions, key=lambda decision: decision[0]):
        pending = {donor: (recipient, helped) for _, donor, recipient, helped in at_once}
        readers = Counter(other for donor, (other, _) in pending.items() if other != donor)
        ready, saved = [donor for donor in pending if not readers[donor]], None
        while pending:
            # The rest meet in circles, and a copy of one opinion breaks a circle.
            if not ready:
                ready.append(saved := next(iter(pending)))
                yield _Update(_COPY, spare, saved, saved)
            recipient, helped = pending.pop(donor := ready.pop())
            yield _Update(helped, donor, recipient, spare if recipient == saved else recipient)
            readers[recipient] -= 1
            if not readers[recipient] and recipient in pending:
                ready.append(recipient)


def _through(
    sessions: Sessions,
    chances: Chances,
    first: Callable[[Chances], _State],
    update: Callable[[Chances, _State, _Update], _State],
    result: Callable[[Chances, _State], Array],
    backward: bool,
    individuals: int,
) -> Array:
    """Take a state through each session. The result is 0 for individuals of other sessions."""
    begins, ends = (sessions.is_first, sessions.is_last)[:: -1 if backward else 1]

    def of_treatment(treatment: Array | int) -> Chances:
        return jax.tree.map(lambda x: x[treatment], chances)

    @jax.checkpoint
    def chunk(state: _State, given: tuple[_Update, Array, Array]) -> tuple[_State, Array]:
        updates, is_new, own = *given[:2], of_treatment(given[2])
        state = jax.tree.map(lambda *x: jnp.where(is_new, *x), first(own), state)
        state, _ = lax.scan(
            lambda x, y: (update(own, x, y), None), state, updates, reverse=backward
        )
        return state, result(own, state)

    given = sessions.updates, begins, sessions.treatment
    found = lax.scan(chunk, first(of_treatment(0)), given, reverse=backward)[1]
    places = jnp.where(ends[:, None], sessions.individuals, individuals)
    return jnp.zeros((individuals, found.shape[-1]), found.dtype).at[places].add(found, mode="drop")


def _verdicts(chances: Chances, kind: Array | int) -> Array:
    copy = jnp.broadcast_to(jnp.eye(2)[:, :, None, None], (1, *chances.verdict.shape[1:]))
    return jnp.concatenate([chances.verdict, copy])[kind]


def _acts(chances: Chances, kind: Array | int) -> Array:
    return jnp.concatenate([chances.act, jnp.ones_like(chances.act[:1])])[kind]


# Second order, if all observe: an opinion has one parent, and the tree is pruned backward.


class _Scaled(NamedTuple):
    """`value * 2**power`, which cannot underflow. Unlike a logarithm, it has a slope at 0."""

    value: Array
    power: Array

    @staticmethod
    def of(value: Array, power: Array) -> "_Scaled":
        form = jnp.finfo(value.dtype)
        stored = lax.bitcast_convert_type(lax.stop_gradient(value), power.dtype) >> form.nmant
        own = jnp.where(value > 0, stored - (form.maxexp - 1), 0)
        return _Scaled(value * _two_to(-own), power + own)

    def mixed(self, weights: Array) -> "_Scaled":
        """The weighted sum over the first axis, which has two entries."""
        terms, least = weights * self.value, jnp.minimum(*self.power)
        power = jnp.maximum(*jnp.where(terms > 0, self.power, least))
        # Only a term of 0 can have a greater power.
        bad, good = terms * _two_to(jnp.minimum(self.power - power, 60))
        return _Scaled(bad + good, power)


def _two_to(power: Array) -> Array:
    """From the bits of a float, which is far quicker than `exp2` and exact."""
    form = jnp.finfo(jnp.result_type(float))
    return lax.bitcast_convert_type(
        jnp.maximum(power + form.maxexp - 1, 0) << form.nmant, form.dtype
    )


class _Pruned(NamedTuple):
    """The chance of the later decisions, by `[target, opinion, individual and norm]`."""

    later: _Scaled
    # The last update, and its row. Written only in the next step, they need no copy of `later`.
    last: _Update
    parent: _Scaled


def by_tree(sessions: Sessions, chances: Chances, individuals: int) -> Array:
    width, norms = sessions.individuals.shape[1], chances.act.shape[-1]
    # Individuals and norms share one axis, which fills vectors.
    owners, chances = np.arange(width).repeat(norms), chances.of_norms(np.tile(range(norms), width))
    nothing = _Scaled(jnp.ones((2, len(owners))), jnp.zeros((2, len(owners)), int))

    def first(_: Chances) -> _Pruned:
        later = _Scaled(*(jnp.broadcast_to(x, (sessions.opinions, *x.shape)) for x in nothing))
        return _Pruned(later, _Update(*map(jnp.int32, _NO_UPDATE)), nothing)

    def update(own: Chances, state: _Pruned, at: _Update) -> _Pruned:
        later = state.later
        for row, place in ((nothing, state.last.donor), (state.parent, state.last.source)):
            later = jax.tree.map(partial(_with_row, place=place), later, row)
        child = _Scaled(*(_row(x, at.donor)[:, None] for x in later))
        passed = child.mixed(_verdicts(own, at.kind)[:, :, 0])
        acted = jnp.where(owners == at.donor, _acts(own, at.kind)[:, 0], 1)
        both = zip(nothing, later, strict=True)
        value, power = (jnp.where(at.source == at.donor, x, _row(y, at.source)) for x, y in both)
        return _Pruned(later, at, _Scaled.of(value * passed.value * acted, power + passed.power))

    def result(own: Chances, state: _Pruned) -> Array:
        roots = _Scaled(*(x.swapaxes(0, 1) for x in state.later))
        roots = roots.mixed(jnp.stack([1 - own.start, own.start]).reshape(2, 1, 1))
        total = safe_log(roots.value).sum(axis=0) + roots.power.sum(axis=0) * math.log(2)
        return total.reshape(width, norms)

    return _through(sessions, chances, first, update, result, True, individuals)


def _row(array: Array, place: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, row: Array, place: Array | int) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, place, 0, allow_negative_indices=False)


# Third order, or partial observation: a forward filter over every row of opinions.


def by_filter(sessions: Sessions, chances: Chances, individuals: int) -> Array:
    """For one norm. The state is `[individual, row]`: the chance of each row, given the past."""
    places = jnp.arange(sessions.individuals.shape[1])
    rows = jnp.arange(2**sessions.opinions, dtype=jnp.int32)

    def first(own: Chances) -> tuple[Array, Array]:
        each = jnp.ones(1)
        for _ in range(sessions.opinions):
            each = jnp.concatenate([each * (1 - own.start), each * own.start])
        return jnp.tile(each, (len(places), 1)), jnp.zeros(len(places))

    def update(own: Chances, state: tuple[Array, Array], at: _Update) -> tuple[Array, Array]:
        belief, total = state
        of_donor, of_source = (rows >> at.donor) & 1 == 1, (rows >> at.source) & 1 == 1
        is_donor = (places == at.donor) & (at.kind != _COPY)

        def entry(table: Array, first: Array, second: Array) -> Array:
            if_bad, if_good = (jnp.where(second, x[1, ..., None], x[0, ..., None]) for x in table)
            return jnp.where(first, if_good, if_bad)

        # The donor's decision weighs its rows.
        cases = (2 * of_source + of_donor == jnp.arange(4)[:, None]).reshape(2, 2, -1)
        masses = jnp.where(cases, _row(belief, jnp.minimum(at.donor, places[-1])), 0).sum(axis=-1)
        acts = _acts(own, at.kind)[..., 0]
        chance = (masses * acts).sum()
        weights = jnp.where(is_donor, acts[..., None] / jnp.where(chance > 0, chance, 1), 1)
        # Very many like decisions on one opinion can make its other value underflow.
        either = masses.sum(axis=1)
        is_lost = ((either > 0) & (either < jnp.finfo(either.dtype).tiny ** 0.75)).any()
        total += jnp.where(is_donor, safe_log(chance) + jnp.where(is_lost, jnp.nan, 0), 0)

        # Everyone who observes judges the donor: `[new, of the recipient, old, individual]`.
        is_there = (places == at.donor) | (places == at.recipient) | (at.kind == _COPY)
        sees = jnp.where(is_there, 1, own.observation[0])
        kept = jnp.eye(2)[:, None, :, None] * (1 - sees)
        moves = (_verdicts(own, at.kind) * sees + kept) * weights
        stays, flips = (jnp.stack([moves[0, :, x], moves[1, :, 1 - x]], 1) for x in (0, 1))
        before_flip = of_source ^ (at.source == at.donor)
        flipped = entry(flips, before_flip, of_donor) * _permuted(belief, rows ^ (1 << at.donor))
        return entry(stays, of_source, of_donor) * belief + flipped, total

    def result(_: Chances, state: tuple[Array, Array]) -> Array:
        # So that its derivatives are NaN too.
        return nan_unless(~jnp.isnan(state[1]), state[1])[:, None]

    return _through(sessions, chances, first, update, result, False, individuals)


def _permuted(belief: Array, partners: Array) -> Array:
    """Swap the rows in pairs. As its own inverse and transpose, it needs no slow scatter."""

    def swap(array: Array) -> Array:
        return array.at[:, partners].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return lax.custom_linear_solve(swap, belief, lambda _, x: swap(x), symmetric=True)


# A short history: every decision rests on a fresh judgement of a chain of acts.


class Rows(NamedTuple):
    """The decisions by number."""

    donor: Numbers
    helped: Numbers
    treatment: Numbers
    # The recipient's last decision before the round, or -1.
    link: Numbers


def as_rows(log: Decisions) -> Rows:
    rounds = np.unique(log.round, return_inverse=True)[1]
    made, asked = (x * len(log) + rounds for x in (log._donors, log._recipients))
    order = np.argsort(made)
    last = order[np.searchsorted(made[order], asked) - 1]
    link = np.where((log._donors[last] == log._recipients) & (rounds[last] < rounds), last, -1)
    columns = log._donors, log.helped, log._treatments[log._donors], link
    return Rows._make(x.astype(np.int32) for x in columns)


def by_depth(rows: Rows, chances: Chances, individuals: int, depth: int) -> Array:
    start = jnp.stack([1 - chances.start, chances.start], -1)[rows.treatment, :, None]
    verdicts = chances.verdict[rows.treatment, rows.helped[rows.link], :, :, 0]

    def deeper(opinion: Array, _: None) -> tuple[Array, None]:
        """`[decision, opinion of its recipient, norm]`, by one more link."""
        judged = (verdicts * opinion[rows.link, None]).sum(axis=2)
        return jnp.where(rows.link[:, None, None] < 0, start, judged), None

    acts = chances.act[rows.treatment, rows.helped, :, 0]
    opinion = lax.scan(deeper, jnp.broadcast_to(start, acts.shape), length=depth)[0]
    return jax.ops.segment_sum(safe_log((acts * opinion).sum(axis=1)), rows.donor, individuals)
