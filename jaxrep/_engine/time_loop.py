"""The loop over time: draw a chunk of noise, play it, and report what happened."""

from functools import partial
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from .._base.bits import count_bits, put
from .._device.loops import any_in_batch, longest, named
from .._step.row import row_of, words_of
from .draws import Cursor, Draws, draw
from .events import play_events
from .hook_checks import call_hook, checked_row
from .schedules import Games, play_steps
from .setting import Image, Setting, memory_rows


class Report(NamedTuple):
    """What happened in a chunk. Every array has a first axis for its units of time."""

    units: Int32[Array, "..."]
    # Whether the chunk played the unit to its end.
    completed: Bool[Array, "..."]
    games: Games
    iterations: Int32[Array, "..."]
    # `[unit, observers' class, target]` at the end of the unit, if the recorder wants it.
    admirers: Int32[Array, "..."] | None


_Recorder = TypeVar("_Recorder", bound="Recorder")


@runtime_checkable
class Recorder(Protocol):
    """A pytree of totals, to which each chunk's report is added."""

    @property
    def wants_admirers(self) -> bool: ...

    def plus(self: _Recorder, setting: Setting, report: Report) -> _Recorder: ...


class Progress(NamedTuple):
    image: Image
    recorder: Recorder
    # False once a mechanism has asked for something impossible.
    valid: Bool[Array, "..."]


def first_image(setting: Setting, opinions: Array) -> Image:
    """The image at time 0, from the opinions `[target, word]` that the run's `start` gives."""
    n = setting.n

    def adjusted(words: Array) -> Array:
        row = row_of(words, n)
        for mechanism in setting.overriding("start"):
            result = call_hook(mechanism, "start", setting.population, row)
            row = checked_row(mechanism, "start", result, n)
        return words_of(row)

    first = jax.vmap(adjusted)(opinions)
    return (first, *[jnp.zeros_like(first)] * memory_rows(setting.model))


class Job(NamedTuple):
    """The units `begin .. end - 1`, to be played."""

    setting: Setting
    key: Array
    progress: Progress
    begin: Array
    end: Array


class _ChunkLoop(NamedTuple):
    cursor: Cursor
    progress: Progress


def advance(job: Job) -> Progress:
    setting, key, progress, begin, end = job

    def unfinished(loop: _ChunkLoop) -> Array:
        return any_in_batch(end > loop.cursor.unit)

    def play_next(loop: _ChunkLoop) -> _ChunkLoop:
        draws = draw(setting, key, loop.cursor)
        progress = play_chunk(setting, key, loop.progress, loop.cursor, end, *draws)
        return _ChunkLoop(following(setting, loop.cursor, end), progress)

    play_all = partial(lax.while_loop, unfinished, play_next)
    start = _ChunkLoop(Cursor(begin, jnp.int32(0)), progress)
    with named("chunks", setting.layout.parts / setting.layout.units):
        return (setting.natively(play_all) if setting.is_one_function else play_all)(start).progress


def following(setting: Setting, cursor: Cursor, end: Array) -> Cursor:
    units, parts, _ = setting.layout
    part = (cursor.part + 1) % parts
    # The clock stops at `end`, where adding a whole chunk might overflow.
    return Cursor(
        cursor.unit + jnp.where(part == 0, jnp.minimum(end - cursor.unit, units), 0), part
    )


class _Rows(NamedTuple):
    """What the loop over units fills in: parts of a `Report`, and whether a hook went wrong."""

    games: Games
    iterations: Array
    admirers: Array | None
    faults: Array


def play_chunk(
    setting: Setting,
    key: Array,
    progress: Progress,
    cursor: Cursor,
    end: Array,
    draws: Draws,
    pairs_exist: Array,
) -> Progress:
    """Play what lies before `end` of the chunk at `cursor`, and record it."""
    n, (units, parts, steps) = setting.n, setting.layout
    count = jnp.clip(end - cursor.unit, 0, units)
    length = jnp.minimum(n - cursor.part * steps, steps)
    ends_unit = cursor.part == parts - 1
    has_events = bool(setting.overriding("after_unit"))
    # A small image is counted inside the loop over units, and a large one after its last part.
    counts_inside = progress.recorder.wants_admirers and parts == 1
    # A GPU need not wait for the test of a loop whose length it knows.
    is_always_whole = parts == 1 and setting.lanes.width and not setting.on_cpu

    def play_units(image: Image) -> tuple[Image, _Rows]:
        def play_unit(unit: Array, loop: tuple[Image, _Rows]) -> tuple[Image, _Rows]:
            image, rows = loop
            due_steps = n if is_always_whole else jnp.where(unit < count, length, 0)
            play = partial(play_steps, setting, draws, first=unit * steps, length=due_steps)
            played = (setting.natively(play) if has_events else play)(image)
            due = ends_unit & (unit < count)
            image, valid = play_events(setting, key, played.image, cursor.unit + unit, due)
            admirers = count_admirers(setting, image) if counts_inside else None
            new = _Rows(played.games, played.iterations, admirers, ~(played.valid & valid))
            return image, jax.tree.map(lambda array, row: put(array, unit, row), rows, new)

        admirers = jnp.zeros((len(setting.members), n), jnp.int32) if counts_inside else None
        one = _Rows(Games.none(setting), jnp.int32(0), admirers, jnp.asarray(False))
        rows = jax.tree.map(lambda row: jnp.zeros((units, *row.shape), row.dtype), one)
        with named("units", units):
            return lax.fori_loop(jnp.int32(0), longest(count), play_unit, (image, rows))

    # Events draw noise of their own, which is quicker outside the loops that play. So each unit's
    # steps and each batch of events is then a native function by itself, even inside a larger one.
    play = play_units if has_events else setting.natively(play_units)
    image, rows = play(progress.image)
    admirers = rows.admirers
    if progress.recorder.wants_admirers and not counts_inside:
        nobody = jnp.zeros((len(setting.members), n), jnp.int32)
        admirers = lax.cond(ends_unit, lambda: count_admirers(setting, image), lambda: nobody)[None]

    offsets = jnp.arange(units, dtype=jnp.int32)
    report = Report(
        cursor.unit + jnp.minimum(offsets, count),
        ends_unit & (offsets < count),
        rows.games,
        rows.iterations,
        admirers,
    )
    has_faults = ((rows.faults | ~pairs_exist) & (offsets < count)).any()
    valid = progress.valid & setting.everyone_judges & ~has_faults
    return Progress(image, progress.recorder.plus(setting, report), valid)


def count_admirers(setting: Setting, image: Image) -> Int32[Array, "classes n"]:
    """How many of each class think well of each individual."""
    return count_bits(image[0], setting.members[:, None])
