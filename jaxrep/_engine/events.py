"""What mechanisms do after a unit of time: many small changes, one after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from .._base.bits import take, unsigned, words_for
from .._base.counter import Count64
from .._device.loops import longest, named
from .._model.model import Model, event_count
from .._random.stream import Stream
from .._step.mechanism import Mechanism, name_of
from .._step.needs import Coins, Encounter
from .._step.row import check_indices, row_of, still_valid
from .._step.validation import needs_of, overrides
from .._step.views import Change, Drawn, Event
from .draws import deliver, draw_encounters, supply
from .hook_checks import call_hook, checked_change, checked_events
from .layout import rounded_up
from .rule import play_encounter, rows_about
from .schedules import batch_of, in_turns
from .setting import Image, Setting, keepers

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
