"""The loop over time: draw a chunk of noise, play its steps and events, and report on them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree

from .._base.bits import count_bits, put, take, unsigned, words_for
from .._base.counter import Count64
from .._device.backend import any_in_batch, longest, named
from .._model.model import Model, event_count
from .._random.stream import Stream
from .._step.mechanism import Coins, Encounter, Mechanism, name_of
from .._step.row import check_indices, row_of, still_valid, words_of
from .._step.validation import needs_of, overrides
from .._step.views import Change, Drawn, Event
from .draws import Cursor, deliver, draw, draw_encounters, supply
from .hooks import call_hook, checked_change, checked_events, checked_row
from .layout import Layout, rounded_up
from .rule import play_encounter, rows_about
from .schedules import GameCounts, UnitCarry, Watcher, batch_of, in_turns, play_steps
from .setting import Image, Setting, keepers, memory_rows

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
        has_time = end > loop[0].unit
        # A member of a batch that is done has time left, and must not keep the others going.
        return any_in_batch(has_time) if is_done is None else has_time & ~is_done(loop[1])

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
    like: _Row,
    carry: _Carry,
) -> tuple[_Carry, _Row]:
    """A scan over the first `count` of a chunk's `units`. The rows of the others are zeros."""

    def play_next(place: Array, loop: tuple[_Carry, _Row]) -> tuple[_Carry, _Row]:
        carry, row = play(place, loop[0])
        return carry, jax.tree.map(lambda rows, new: put(rows, place, new), loop[1], row)

    # Only the shapes are read. As arguments of a native function, constants can make XLA abort.
    rows = jax.tree.map(lambda row: jnp.zeros((units, *row.shape), row.dtype), like)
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
        record = partial(type(recorder).plus, setting=setting, report=report)
        # With many keys the loop is not one function, and the recorder's own loops would be slow.
        record = setting.natively(record) if setting.how.lanes.keys > 1 else record
        return carry, record(recorder), valid

    stops = is_done and (lambda loop: is_done(loop[1]) | ~loop[2])
    # The loop updates its clock, so a native function must get `begin` as an argument.
    play_all = setting.as_one_function(
        lambda given: each_chunk(play, setting.layout, given[0], end, given[1], stops)
    )
    start = (image, watcher), recorder, jnp.asarray(True)
    (image, _), recorder, valid = play_all((begin, start))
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
    like = GameCounts.none(setting), jnp.int32(0), nobody if counts_inside else None
    play_units = partial(each_unit, play_unit, count, units, (*like, carry[1], jnp.asarray(False)))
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


# What mechanisms do after a unit of time: many small changes, one after another.

# Events are drawn for about this many words at a time.
_BATCH_WORDS = 2**14


def _checked_count(mechanism: Mechanism, model: Model) -> tuple[Int32[Array, ""], Bool[Array, ""]]:
    """How many events follow a unit, and whether that is a whole number in range."""
    n = int(model.n)
    is_own = overrides(mechanism, "events")
    count = call_hook(mechanism, "events", n) if is_own else event_count(mechanism, model)
    count = checked_events(mechanism, count)
    whole = count.astype(jnp.int32)
    valid = (whole >= 0) & (whole < 2**31 - 2 * _BATCH_WORDS) & (whole == count)
    return jnp.where(valid, whole, 0), valid


def batch_of_events(mechanism: Mechanism, model: Model) -> int:
    n, needs = int(model.n), mechanism.event_needs().values()
    has_rows = any(isinstance(need, Coins | Encounter) for need in needs)
    most = min(_BATCH_WORDS // words_for(n), n) if has_rows else min(_BATCH_WORDS, n**2 // 8)
    if isinstance(count := event_count(mechanism, model), int):
        most = min(most, count)
    return rounded_up(max(most, 1))


class EventResult(NamedTuple):
    image: Image
    # False if a mechanism asked for an impossible number of events, or named nobody in one.
    valid: Bool[Array, ""]


def play_events(setting: Setting, key: Array, image: Image, unit: Array, due: Array) -> EventResult:
    """Play every mechanism's events after `unit`, or none unless they are `due`."""
    after = EventResult(image, jnp.asarray(True))
    # The acts by which tags are judged belong to the unit, so they precede what ends it.
    for mechanism in sorted(setting.overriding("after_unit"), key=lambda x: not x.remembers_tags):
        after = _own_events(setting, mechanism, key, after, unit, due)
    return after


def _own_events(
    setting: Setting, mechanism: Mechanism, key: Array, before: EventResult, unit: Array, due: Array
) -> EventResult:
    needs, size = mechanism.event_needs(), batch_of_events(mechanism, setting.model)
    count, is_possible = _checked_count(mechanism, setting.model)
    count = jnp.where(due, count, 0)
    # Each unit has a sequence of its own, because the number of events is not known ahead.
    stream = Stream.at(key).named(name_of(type(mechanism)), "event").numbered(unit)
    once = needs_of(mechanism, "unit_needs")
    of_unit = Stream.at(key, Count64.of(unit)).named(name_of(type(mechanism)), "unit")
    shared = jax.tree.map(lambda x: x[0], supply(setting, of_unit, once, 1, None))

    def draw_and_play(batch: Array, before: EventResult) -> EventResult:
        first = batch * size
        here = stream.moved_to(Count64.of(first))
        numbers = first + jnp.arange(size, dtype=jnp.int32)
        supplied = supply(setting, here, needs, size, None)
        encounters = {
            name: draw_encounters(setting, here.named(name, "encounter"), need, numbers)
            for name, need in needs.items()
            if isinstance(need, Encounter)
        }
        length = jnp.clip(count - first, 0, size)

        def play(index: Array, image: Image, valid: Array) -> tuple[tuple[Change, ...], Array]:
            with check_indices() as checks:
                own, games = jax.tree.map(lambda x: take(x, index), (supplied, encounters))
                drawn = {**deliver(setting, mechanism, {**needs, **once}, own | shared)}
                for name, (draws, has_donor) in games.items():
                    drawn[name] = play_encounter(setting, draws, has_donor, image)
                event = _event(setting, mechanism, image, drawn, first + index)
                change = checked_change(mechanism, call_hook(mechanism, "after_unit", event))
            return (change,), still_valid(valid, checks.all_exist)

        def play_batch(image: Image) -> EventResult:
            batch = batch_of(setting, counts_differ=True)
            with named("events", size):
                return EventResult(*in_turns(length, play, image, jnp.asarray(True), batch))

        image, valid = setting.natively(play_batch)(before.image)
        return EventResult(image, before.valid & valid)

    batches = longest((count + size - 1) // size)
    start = before._replace(valid=before.valid & is_possible)
    with named("batches", 1 / size):
        return lax.fori_loop(jnp.int32(0), batches, draw_and_play, start)


def _event(
    setting: Setting, mechanism: Mechanism, image: Image, drawn: Drawn, index: Array
) -> Event:
    def read_word(target: Array, word: Array) -> tuple[Array | None, ...]:
        corner = unsigned(target), unsigned(word)
        about_tags = [False, *(each.remembers_tags for each in keepers(setting.model))]
        return tuple(
            None if is_about_tags else lax.dynamic_slice(plane, corner, (1, 1))[0]
            for plane, is_about_tags in zip(image, about_tags, strict=True)
        )

    return Event(
        **vars(setting.population),
        drawn=drawn,
        index=index,
        _read=lambda target: tuple(row_of(x, setting.n) for x in rows_about(image, target)),
        _read_word=read_word,
        _own=setting.own_rows(mechanism),
    )
