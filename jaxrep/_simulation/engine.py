"""The loop over time: draw a block of noise, play it, and count what happened."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from .._model.model import Model
from .._model.scope import remembers_donor
from .bits import put, words_for
from .rule import Draws, draw, fixed_verdicts, group_of, group_rows, group_total
from .run import Tally
from .threefry import Stream

# Raise this with any change to which random word a step gets, such as to the two sizes below, so
# that a stored sweep is not resumed with other numbers.
STREAM_VERSION = 1
_BLOCK_WORDS = 2**16
_MAX_UNITS = 64


class Layout(NamedTuple):
    """A span of time is `units` whole units in one block, or one unit in `parts` blocks.

    Spans are counted from the first start, so a run is the same however it is cut up.
    """

    units: int
    parts: int
    steps: int  # of one unit, in one block

    @staticmethod
    def of(n: int) -> "Layout":
        parts = -(-n // max(_BLOCK_WORDS // words_for(n), 1))
        units = min(max(_BLOCK_WORDS // (n * words_for(n)), 1), _MAX_UNITS)
        return Layout(units, parts, -(-n // parts))


def _least(a: Any, b: Any) -> Array:
    """`min(a, b)` by a sort, which XLA cannot put in a single native function.

    jax 0.12 otherwise compiles the loop over time as one, and the noise is drawn on one thread.
    """
    return lax.sort(jnp.array([a, b], jnp.int32))[0]


def _admirers(about: Array, members: Array) -> Int32[Array, "groups n"]:
    return lax.population_count(about & members[:, None]).astype(jnp.int32).sum(-1, dtype=jnp.int32)


def _count(labels: Array, counted: Array, size: int) -> Array:
    index = jnp.where(counted, labels, size).ravel().astype(jnp.uint32)
    return jnp.zeros(size, jnp.int32).at[index].add(1, mode="drop")


def _games(model: Model, draws: Draws, actions: Array, counted: Array) -> Array:
    groups = group_total(model)
    pair = group_of(model, draws.donor) * groups + group_of(model, draws.recipient)
    labels = (2 * pair + actions.astype(jnp.int32)).reshape(counted.shape)
    return _count(labels, counted, 2 * groups**2).reshape(groups, groups, 2)


def advance(
    model: Model,
    key: Array,
    about: Array,
    times: tuple[Array, Array, Array],
    *,
    schedule: Callable,
    series_length: int | None,
) -> tuple[Array, Tally, tuple | None]:
    """Play the units `begin .. end - 1`, measuring from `measure_from` on."""
    begin, measure_from, end = times
    n, groups = int(model.n), group_total(model)
    units, parts, steps = Layout.of(n)
    members = group_rows(model)
    verdicts = fixed_verdicts(model, members)
    play = partial(schedule, max_length=steps, reads_donor=remembers_donor(model))

    def play_block(draws: Draws, about: Array, bounds: tuple, length: Array) -> tuple:
        def play_unit(unit: Array, carry: tuple) -> tuple:
            about, actions, iterations, admirers = carry
            about, actions, used = play(verdicts, draws, about, actions, unit * steps, length)
            if parts == 1:
                admirers = put(admirers, unit, _admirers(about, members))
            return about, actions, put(iterations, unit, used), admirers

        admirers = jnp.zeros((units, groups, n), jnp.int32) if parts == 1 else None
        start = (about, jnp.zeros_like(draws.plan), jnp.zeros(units, jnp.int32), admirers)
        return lax.fori_loop(bounds[0], bounds[1], play_unit, start)

    def play_span(span: Array, carry: tuple) -> tuple:
        about, tally, series = carry
        origin, offsets = span * units, jnp.arange(units, dtype=jnp.int32)
        bounds = (jnp.maximum(begin - origin, 0), jnp.minimum(end - origin, units))
        played = (offsets >= bounds[0]) & (offsets < bounds[1])
        measured = played & (offsets >= measure_from - origin)

        def play_part(part: Any, carry: tuple) -> tuple:
            about, games, helped, iterations, _ = carry
            draws = draw(model, members, Stream(key, span, part), units * steps)
            # Depending on `span`, which is never negative, keeps the sort inside the loop.
            length = _least(n - part * steps, jnp.where(span >= 0, steps, 0))
            about, actions, used, admirers = play_block(draws, about, bounds, length)
            real = jnp.arange(steps) < length
            games += _games(model, draws, actions, measured[:, None] & real)
            if series_length is not None:
                helped += (actions.reshape(units, steps) * real).sum(axis=1, dtype=jnp.int32)
            return about, games, helped, iterations + used, admirers

        nothing = jnp.zeros(units, jnp.int32)
        start = (about, jnp.zeros((groups, groups, 2), jnp.int32), nothing, nothing, None)
        if parts == 1:
            about, games, helped, iterations, admirers = play_part(0, start)
        else:
            about, games, helped, iterations, _ = lax.fori_loop(0, parts, play_part, start)
            admirers = _admirers(about, members)[None]

        totals = admirers.sum(axis=1, dtype=jnp.int32)
        amounts = (
            _count(totals, measured[:, None], n + 1),
            games,
            (admirers * measured[:, None, None]).sum(axis=0),
            measured.sum(),
            (iterations * measured).sum(),
        )
        tally = Tally(*(old.plus(new) for old, new in zip(tally, amounts, strict=True)))
        if series_length is not None:
            row = jnp.where(played, origin - begin + offsets, series_length)
            series = (
                series[0].at[row[:, None], totals].add(1, mode="drop"),
                series[1].at[row].set(helped, mode="drop"),
            )
        return about, tally, series

    series = None
    if series_length is not None:
        series = (jnp.zeros((series_length, n + 1), jnp.int32), jnp.zeros(series_length, jnp.int32))
    spans = (begin // units, jnp.where(end > begin, (end - 1) // units + 1, 0))
    about, tally, series = lax.fori_loop(*spans, play_span, (about, Tally.empty(n, groups), series))
    return about & members.sum(axis=0, dtype=jnp.uint32), tally, series


def bytes_needed(model: Model, series_length: int | None = None) -> int:
    """A generous estimate of one run's peak memory."""
    n, groups = int(model.n), group_total(model)
    units, _, steps = Layout.of(n)
    tables = 16 if model.norm.stochastic else 0
    block = units * steps * (words_for(n) * (16 + tables) + 16) + units * n * groups
    edges = 0 if model.graph is None else model.graph.pairs.size
    series = 3 * (series_length or 0) * (n + 1)
    return 4 * (2 * n * words_for(n) + block + 8 * n * groups + 2 * edges + series)
