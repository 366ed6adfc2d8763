"""Playing one step at a time, for a loop that is the user's. The bits are those of `time_loop`.

Noise is drawn for a part of a unit at once and carried along, and drawn again if the model changes.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, UInt32

from .._base.bits import everyone, take, unsigned
from .._device.backend import if_needed
from .._device.bundle import Bundle, in_order
from .._device.programs import arguments_read, as_text
from .._model.description import is_built_in
from .._model.model import Model, model_is_valid
from .._random.stream import Stream, threefry
from .._step.row import still_valid, words_of
from .draws import Cursor, Draws, Packed, choices_of, draw_for_pairs, draw_pairs, stream_at
from .hooks import digest_of
from .layout import Execution, Layout, step_width
from .rule import Outcome, Overrides, play_step, rows_about
from .schedules import applied
from .setting import Image, Setting
from .time_loop import play_events

# Longer parts would be little quicker, and a model that keeps changing draws one for every step.
_MOST_STEPS, _MOST_WORDS = 64, 2**16


class Clock(NamedTuple):
    """The few numbers that change in every step."""

    unit: Int32[Array, "..."]
    # How many of that unit's steps have been played.
    place: Int32[Array, "..."]
    valid: Bool[Array, "..."]
    # The pair that meets next.
    donor: Int32[Array, "..."]
    recipient: Int32[Array, "..."]
    # The fingerprint of the model for which the noise was drawn.
    drawn_by: UInt32[Array, "..."]


class _Ahead(NamedTuple):
    """What is drawn for a part of a unit. Every array has a first axis for the step."""

    draws: Draws
    # The pair of the step after, and 0 if a mechanism chose a pair for its unit that cannot be.
    following: Packed


class StepCarry(NamedTuple):
    """All that one step hands to the next."""

    clock: Bundle[Clock]
    image: Image
    ahead: _Ahead


_Carry: TypeAlias = tuple[Bundle[Clock], Image]


class Choices(NamedTuple):
    """What the user decides about one step. None leaves it to the model."""

    donor: Array | None
    recipient: Array | None
    overrides: Overrides
    # False if an earlier game, by whose opinions the step goes, is not valid.
    valid: Array | None = None


class StepReport(NamedTuple):
    """What happened in a step. The rows are packed."""

    donor: Array
    recipient: Array
    likes: Array
    intends: Array
    helped: Array
    observers: Array
    by_norm: Array
    approves: Array
    # For how many observers each of the mechanisms' counts is true.
    counted: dict[str, Array]


def setting_for_steps(model: Model, how: Execution) -> Setting:
    setting, n = Setting.of(model, how), int(model.n)
    # A power of two fills vectors. `meet` works on a whole unit, which each part would repeat.
    most = max(min(_MOST_STEPS, _MOST_WORDS // step_width(model, 1)), 2)
    steps = n + n % 2 if setting.overriding("meet") else 2 ** (min(n, most) - 1).bit_length()
    return dataclasses.replace(setting, layout=Layout(1, -(-n // steps), steps))


def _fingerprint(model: Model) -> UInt32[Array, "2"]:
    """64 bits that change with any number in the model, and with the code of its hooks."""
    hooks = [digest_of(x) for x in model.mechanisms if not is_built_in(x)]
    stream = Stream.at(jnp.zeros(4, jnp.uint32)).named(as_text([jax.tree.structure(model), hooks]))
    wide = (x if x.dtype.itemsize >= 4 else x.astype(jnp.float32) for x in jax.tree.leaves(model))
    words = jnp.concatenate([lax.bitcast_convert_type(x, jnp.uint32).ravel() for x in wide])
    places = jnp.arange(len(words), dtype=jnp.uint32)
    hashed = threefry(stream.key, (words, places, *jnp.asarray(stream.label)))
    return jnp.stack(hashed[:2]).sum(axis=1, dtype=jnp.uint32)


def first_position(setting: Setting, key: Array, image: Image, unit: Array) -> StepCarry:
    (donors, recipients), exist = draw_pairs(setting, key, Cursor(unit, jnp.int32(0)))
    valid = exist.all() & (unit >= 0) & _is_valid(setting)
    clock = Clock(unit, jnp.int32(0), valid, donors[0], recipients[0], jnp.zeros(2, jnp.uint32))
    shapes = jax.eval_shape(_drawn_ahead, setting, key, clock)
    ahead = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return StepCarry(Bundle.of(clock), image, ahead)


def _is_valid(setting: Setting) -> Array:
    return model_is_valid(setting.model) & setting.everyone_judges


def _drawn_ahead(setting: Setting, key: Array, clock: Clock) -> _Ahead:
    """For the present part. The pair that was announced stands, though the model may be new."""
    (cursor, index), (_, parts, steps) = _cursor(setting, clock), setting.layout
    is_last = cursor.part == parts - 1
    following = Cursor(cursor.unit + is_last, (cursor.part + 1) * ~is_last)
    own, own_exist = draw_pairs(setting, key, cursor)
    later, later_exist = draw_pairs(setting, key, following)
    places, announced = jnp.arange(len(own[0])), (clock.donor, clock.recipient)
    pairs = (jnp.where(places == index, *both) for both in zip(announced, own, strict=True))
    draws = draw_for_pairs(setting, stream_at(setting, key, cursor), *pairs)

    ends_part = places == jnp.minimum(setting.n - cursor.part * steps, steps) - 1
    after = [jnp.where(ends_part, y[0], jnp.roll(x, -1)) for x, y in zip(own, later, strict=True)]
    valid = jnp.where(ends_part, later_exist.all(), own_exist.all())
    return _Ahead(draws, Packed.of([*after, valid], [setting.n, setting.n, 2]))


def _cursor(setting: Setting, clock: Clock) -> tuple[Cursor, Array]:
    """The present part, and the place in it."""
    steps = jnp.int32(setting.layout.steps)
    return Cursor(clock.unit, lax.div(clock.place, steps)), lax.rem(clock.place, steps)


def _with_named_pair(setting: Setting, clock: Clock, choices: Choices) -> Clock:
    n, clock = setting.n, clock._replace(valid=still_valid(clock.valid, choices.valid))
    if choices.donor is not None and setting.overriding("own_recipients"):
        # On a network, some have nobody toward whom each observer could see them act.
        clock = clock._replace(valid=clock.valid & (choices_of(setting, choices.donor) > 0))
    for name in ("donor", "recipient"):
        if (named := getattr(choices, name)) is not None:
            valid = clock.valid & (unsigned(named) < n)
            clock = clock._replace(valid=valid, **{name: named.clip(0, n - 1)})
    return clock


def _draws_alone(setting: Setting, key: Array, clock: Clock) -> Draws:
    stream = stream_at(setting, key, *_cursor(setting, clock))
    draws = draw_for_pairs(setting, stream, clock.donor[None], clock.recipient[None])
    return jax.tree.map(lambda x: x[0], draws)


def _draws(setting: Setting, key: Array, clock: Clock, ahead: Draws, choices: Choices) -> Draws:
    """Those that were drawn ahead, as far as they hold for a pair that the user has named."""
    if choices.donor is None and choices.recipient is None:
        return ahead

    def beyond_meeting(donor: Array, recipient: Array) -> Draws:
        draws = _draws_alone(setting, key, clock._replace(donor=donor, recipient=recipient))
        return draws._replace(packed_meeting=())

    own = _draws_alone(setting, key, clock)
    reads_donor, reads_recipient = arguments_read(beyond_meeting, clock.donor, clock.recipient)
    if reads_recipient or (reads_donor and choices.donor is not None):
        return own
    return ahead._replace(packed_meeting=own.packed_meeting)


def _played(
    setting: Setting, draws: Draws, image: Image, overrides: Overrides
) -> tuple[Outcome, StepReport]:
    donor, recipient, *_ = draws.meeting
    parties = rows_about(image, donor), rows_about(image, recipient)
    outcome = play_step(setting, draws, *parties, image, overrides)
    likes, intends, observing, by_norm, approves = outcome.details
    report = StepReport(
        donor,
        recipient,
        likes=likes.words[0, 0] != 0,
        intends=intends.words[0, 0] != 0,
        helped=outcome.helped == 1,
        observers=jnp.asarray(everyone(setting.n)) if observing is None else words_of(observing),
        by_norm=words_of(by_norm),
        approves=words_of(approves),
        counted=outcome.counted,
    )
    return outcome, report


def preview(setting: Setting, key: Array, at: StepCarry, choices: Choices) -> StepReport:
    """What the next step would report."""

    def look(_: None) -> StepReport:
        draws = _draws_alone(setting, key, _with_named_pair(setting, at.clock.open(), choices))
        return _played(setting, draws, at.image, choices.overrides)[1]

    return setting.natively(look)(None)


def play_one(
    setting: Setting, key: Array, at: StepCarry, choices: Choices
) -> tuple[StepCarry, Bundle[StepReport]]:
    """One step, and a unit's events after its last.

    A call of a native function pays for every array inside it. So what is seldom needed has
    functions of its own, and what the model alone decides has none, so that XLA can take it out
    of the user's loop.
    """
    fingerprint, is_valid, clock = _fingerprint(setting.model), _is_valid(setting), at.clock.open()
    is_due = (fingerprint != clock.drawn_by).any() | (_cursor(setting, clock)[1] == 0)
    ahead = if_needed(
        is_due, partial(_redrawn, setting.how), at.ahead, setting.model, key, at.clock
    )

    def play(carry: _Carry) -> tuple[_Carry, Bundle[StepReport]]:
        clock, image = _with_named_pair(setting, carry[0].open(), choices), carry[1]
        own = jax.tree.map(lambda x: take(x, _cursor(setting, clock)[1]), ahead)
        donor, recipient, exist = own.following.unpack()
        draws = _draws(setting, key, clock, own.draws, choices)
        outcome, report = _played(setting, draws, image, choices.overrides)
        ends_unit = clock.place == setting.n - 1
        unit, place = clock.unit + ends_unit, (clock.place + 1) * ~ends_unit
        # The clock turns negative as it overflows.
        valid = still_valid(clock.valid & (exist == 1) & is_valid & (unit >= 0), outcome.all_exist)
        clock = Clock(unit, place, valid, donor, recipient, fingerprint)
        clock, changes, report = in_order((clock, outcome.changes, report))
        return (Bundle.of(clock), applied(image, changes)), Bundle.of(report)

    carry, report = setting.natively(play)((at.clock, at.image))
    if setting.overriding("after_unit"):
        carry = if_needed(carry[0].open().place == 0, _after_events, carry, setting, key)
    return StepCarry(*carry, ahead), report


def _redrawn(how: Execution, old: _Ahead, model: Model, key: Array, clock: Bundle[Clock]) -> _Ahead:
    setting = setting_for_steps(model, how)
    new = setting.natively(lambda clock: _drawn_ahead(setting, key, clock.open()))(clock)
    if jax.tree.map(jnp.shape, new) != jax.tree.map(jnp.shape, old):
        raise ValueError(
            "game is of another model, which draws other kinds of noise: a table must hold floats "
            "in init and at every step or in none, and the same goes for an optional rate"
        )
    return new


def _after_events(carry: _Carry, setting: Setting, key: Array) -> _Carry:
    def play(carry: _Carry) -> _Carry:
        clock = carry[0].open()
        # In a batch, only some members may have ended a unit.
        image, valid = play_events(setting, key, carry[1], clock.unit - 1, clock.place == 0)
        return Bundle.of(clock._replace(valid=clock.valid & valid)), image

    return setting.natively(play)(carry)
