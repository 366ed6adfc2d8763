"""Playing a model once or many times over, and keeping only the totals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.bits import put, take
from .._base.counter import Count64
from .._device.loops import repeat
from .._engine.layout import ALONE, Lanes
from .._engine.setting import Setting
from .._errors.blocks import Blocks
from .._model.game import transfers_of
from .._model.model import Model
from .._random.stream import Stream, generator_key
from .._simulation.simulate import Result, play_run
from .._simulation.size import working_bytes
from .._simulation.start import Start

_MOST_PARTS = 64
# Many replicates are mostly short ones, which would leave longer chunks of noise unused.
_MANY, _UNITS_FOR_MANY = 64, 8
# An accelerator plays as many at once as fit in this.
_BATCH_BYTES = 2**26


class Totals(NamedTuple):
    # Over everything, the histogram included.
    whole: dict[str, Count64]
    # The same for each block of time, over all replicates.
    blocks: Blocks
    # For each of some sets of replicates, over all time; or None for one replicate.
    parts: dict[str, Count64] | None
    valid: Array
    transfers: dict[str, Array]


def replicate_key(words: Array, number: Array | int, purpose: str = "replicate") -> Array:
    """The words of another key for each number, and for number 0 those of this one."""
    drawn = Stream.at(generator_key(words)).named(purpose).words_at(jnp.asarray(number))
    return jnp.where(number == 0, words, jnp.resize(jnp.stack(drawn), words.shape))


def _sum(totals: dict[str, Count64]) -> dict[str, Count64]:
    """Along the first axis, which may be up to 65,536 long."""
    add_up = functools.partial(jnp.sum, axis=0, dtype=jnp.uint32)
    return {name: counter.summed(add_up, 16) for name, counter in totals.items()}


def _merged(totals: dict[str, Count64], more: dict[str, Count64]) -> dict[str, Count64]:
    return {name: counter.merged(more[name]) for name, counter in totals.items()}


def _totals_of(result: Result) -> Totals:
    whole = _sum(result.blocks.totals) | {"histogram": result.tally.histogram}
    return Totals(whole, result.blocks, None, result.state.time >= 0, result.transfers)


def play_replicates(
    model: Model,
    words: Array,
    time: Array,
    burn_in: Array,
    start: Start,
    played: Array,
    *,
    on_cpu: bool,
    replicates: int,
    histograms: bool,
    stencil_size: int,
    lanes: Lanes = ALONE,
) -> Totals:
    """Play the first `played` of the `replicates`, which fix the sizes of arrays.

    With `histograms`, the blocks or the parts hold enough to give the histogram an error. The
    `stencil_size` is how many runs in a row of a batch each move one number of the first.
    """
    most_units = _UNITS_FOR_MANY if replicates >= _MANY else None
    # A tile is filled up to whole vectors, and a further batch of models makes it much wider.
    lanes = lanes._replace(are_alike=0 < lanes.width < 2 * stencil_size)
    options = {"on_cpu": on_cpu, "lanes": lanes, "most_units": most_units}

    @jax.jit
    def play(words: Array) -> Totals:
        by_block = histograms and replicates == 1
        run = play_run(model, words, time, burn_in, start, **options, block_histograms=by_block)
        return _totals_of(run)

    if replicates == 1:
        return play(words)

    count = min(replicates, _MOST_PARTS)
    # Each part takes `depth` replicates of a round. A CPU takes one replicate in a round.
    fitting = _BATCH_BYTES // (count * working_bytes(model, most_units=most_units))
    depth = min(max(fitting, 1), -(-replicates // count), 1024)

    def add_one(number: Array, totals: Totals) -> Totals:
        new, place = play(replicate_key(words, number)), number % count
        part = _merged(jax.tree.map(lambda x: take(x, place), totals.parts), new.whole)
        parts = jax.tree.map(lambda x, row: put(x, place, row), totals.parts, part)
        return _with(totals, new, parts)

    def add_many(round: Array, totals: Totals) -> Totals:
        numbers = round * depth * count + jnp.arange(depth * count)
        new = jax.vmap(lambda number: play(replicate_key(words, number)))(numbers)
        wanted = numbers < played
        whole, blocks = jax.tree.map(lambda x: (x.T * wanted).T, (new.whole, new.blocks.totals))
        parts = _sum(jax.tree.map(lambda x: x.reshape(depth, count, *x.shape[1:]), whole))
        times = Blocks(new.blocks.first[0], new.blocks.last[0], _sum(blocks))
        new = Totals(whole, times, None, (new.valid | ~wanted).all(), {})
        return _with(totals, new, _merged(totals.parts or {}, parts))

    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(play, words))
    parts = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), empty.whole)
    first = Totals({}, empty.blocks, parts, jnp.asarray(True), {})
    if on_cpu:
        setting = Setting.of(model, on_cpu=True, lanes=lanes)
        loop = functools.partial(repeat, played, add_one)
        totals = (setting.natively(loop) if setting.is_one_function else loop)(first)
    else:
        totals = repeat(-(-played // (depth * count)), add_many, first)
    return totals._replace(whole=_sum(totals.parts or {}), transfers=transfers_of(model))


def _with(totals: Totals, new: Totals, parts: dict[str, Count64]) -> Totals:
    blocks = new.blocks._replace(totals=_merged(totals.blocks.totals, new.blocks.totals))
    return Totals({}, blocks, parts, totals.valid & new.valid, {})
