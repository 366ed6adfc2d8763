"""The loop over time: draw a chunk of noise, play it, and report what happened."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree

from .._base.bits import count_bits, put
from .._device.loops import any_in_batch, longest, named
from .._step.row import row_of, words_of
from .draws import Cursor, draw
from .events import play_events
from .hook_checks import call_hook, checked_row
from .layout import Layout
from .schedules import GameCounts, UnitCarry, Watcher, play_steps
from .setting import Image, Setting, memory_rows

_Carry = TypeVar("_Carry")
_Row = TypeVar("_Row")


class Report(NamedTuple):
    """What happened in a chunk. Every array has a first axis for its units of time."""

    units: Int32[Array, "..."]
    # Whether the chunk played the unit to its end.
    completed: Bool[Array, "..."]
    games: GameCounts
    iterations: Int32[Array, "..."]
    # `[unit, observers' class, target]` at the end of the unit, if that was asked for.
    admirers: Int32[Array, "..."] | None
    # Any watcher, as it was at the end of the unit.
    watched: PyTree
    # Whether a mechanism asked for something impossible.
    faults: Bool[Array, "..."]


_Recorder = TypeVar("_Recorder", bound="Recorder")


@runtime_checkable
class Recorder(Protocol):
    """A pytree of totals, to which each chunk's report is added."""

    def plus(self: _Recorder, setting: Setting, report: Report) -> _Recorder: ...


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


def each_chunk(
    play: Callable[[Cursor, _Carry], _Carry],
    layout: Layout,
    begin: Array,
    end: Array,
    carry: _Carry,
    is_done: Callable[[_Carry], Array] | None = None,
) -> _Carry:
    """Call `play` for each chunk of the units `begin .. end - 1`, or until the carry `is_done`."""

    def unfinished(loop: tuple[Cursor, _Carry]) -> Array:
        has_time = any_in_batch(end > loop[0].unit)
        return has_time if is_done is None else has_time & ~is_done(loop[1])

    def play_next(loop: tuple[Cursor, _Carry]) -> tuple[Cursor, _Carry]:
        unit, part = loop[0].unit, (loop[0].part + 1) % layout.parts
        # The clock stops at `end`, where adding a whole chunk might overflow.
        unit += jnp.where(part == 0, jnp.minimum(end - unit, layout.units), 0)
        return Cursor(unit, part), play(*loop)

    with named("chunks", layout.parts / layout.units):
        return lax.while_loop(unfinished, play_next, (Cursor(begin, jnp.int32(0)), carry))[1]


def each_unit(
    play: Callable[[Array, _Carry], tuple[_Carry, _Row]],
    count: Array,
    units: int,
    blank: _Row,
    carry: _Carry,
) -> tuple[_Carry, _Row]:
    """A scan over the first `count` of a chunk's `units`. The rows of the others stay `blank`."""

    def play_next(place: Array, loop: tuple[_Carry, _Row]) -> tuple[_Carry, _Row]:
        carry, row = play(place, loop[0])
        return carry, jax.tree.map(lambda rows, new: put(rows, place, new), loop[1], row)

    rows = jax.tree.map(lambda row: jnp.broadcast_to(row, (units, *row.shape)), blank)
    with named("units", units):
        return lax.fori_loop(jnp.int32(0), longest(count), play_next, (carry, rows))


def advance(
    setting: Setting,
    key: Array,
    image: Image,
    recorder: _Recorder,
    begin: Array,
    end: Array,
    *,
    admirers: bool = False,
    watcher: Watcher | None = None,
    is_done: Callable[[_Recorder], Array] | None = None,
) -> tuple[Image, _Recorder, Bool[Array, ""]]:
    """Play the units `begin .. end - 1`. The flag is false if a hook asked for the impossible."""

    def play(cursor: Cursor, loop: PyTree) -> PyTree:
        carry, recorder, valid = loop
        carry, report = _play_chunk(setting, key, carry, cursor, end, admirers)
        valid &= setting.everyone_judges & ~report.faults.any()
        return carry, recorder.plus(setting, report), valid

    stops = is_done and (lambda loop: is_done(loop[1]) | ~loop[2])
    play_all = partial(each_chunk, play, setting.layout, begin, end, is_done=stops)
    start = (image, watcher), recorder, jnp.asarray(True)
    (image, _), recorder, valid = setting.as_one_function(play_all)(start)
    return image, recorder, valid


def _play_chunk(
    setting: Setting, key: Array, carry: UnitCarry, cursor: Cursor, end: Array, wants_admirers: bool
) -> tuple[UnitCarry, Report]:
    """Play what lies before `end` of the chunk at `cursor`."""
    draws, pairs_exist = draw(setting, key, cursor)
    n, (units, parts, steps) = setting.n, setting.layout
    count = jnp.clip(end - cursor.unit, 0, units)
    length = jnp.minimum(n - cursor.part * steps, steps)
    ends_unit = cursor.part == parts - 1
    has_events = bool(setting.overriding("after_unit"))
    # A GPU need not wait for the test of a loop whose length it knows.
    is_always_whole = parts == 1 and setting.how.lanes.width and not setting.how.on_cpu
    nobody = jnp.zeros((len(setting.members), n), jnp.int32)
    # A small image is counted inside the loop over units, and a large one after its last part.
    counts_inside = wants_admirers and parts == 1

    def play_unit(place: Array, carry: UnitCarry) -> tuple[UnitCarry, PyTree]:
        unit, is_due = cursor.unit + place, place < count
        if (watcher := carry[1]) is not None:
            carry = watcher.before_unit(setting, key, carry[0], unit, is_due & (cursor.part == 0))
        due_steps = n if is_always_whole else jnp.where(is_due, length, 0)
        play = partial(play_steps, setting, draws, place * steps, due_steps)
        played = (setting.natively(play) if has_events else play)(carry)
        image, valid = play_events(setting, key, played.image, unit, ends_unit & is_due)
        watcher = played.watcher and played.watcher.after_events(setting, image)
        admirers = count_admirers(setting, image) if counts_inside else None
        row = played.games, played.iterations, admirers, watcher, ~(played.valid & valid)
        return (image, watcher), row

    # The last five fields of a report.
    blank = GameCounts.none(setting), jnp.int32(0), nobody if counts_inside else None
    blank += jax.tree.map(jnp.zeros_like, carry[1]), jnp.asarray(False)
    play_units = partial(each_unit, play_unit, count, units, blank)
    # Events draw noise of their own, which is quicker outside the loops that play. So each unit's
    # steps and each batch of events is then a native function by itself, even inside a larger one.
    carry, rows = (play_units if has_events else setting.natively(play_units))(carry)

    places = jnp.arange(units, dtype=jnp.int32)
    report = Report(cursor.unit + jnp.minimum(places, count), ends_unit & (places < count), *rows)
    if wants_admirers and not counts_inside:
        admirers = lax.cond(ends_unit, lambda: count_admirers(setting, carry[0]), lambda: nobody)
        report = report._replace(admirers=admirers[None])
    return carry, report._replace(faults=(report.faults | ~pairs_exist) & (places < count))


def count_admirers(setting: Setting, image: Image) -> Int32[Array, "classes n"]:
    """How many of each class think well of each individual."""
    return count_bits(image[0], setting.members[:, None])
