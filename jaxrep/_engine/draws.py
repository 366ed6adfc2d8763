"""All that is random in a chunk of steps. None of it depends on opinions, so it is drawn ahead."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._base.bits import count_bits, everyone, nth_bit, pack
from .._base.counter import Count64
from .._model.model import pairs_with_itself
from .._random.integers import digits, flips, skipping
from .._random.stream import Stream
from .._step.mechanism import name_of
from .._step.needs import Encounter
from .._step.views import Meetings
from .hook_checks import call_hook, checked_pairs
from .mechanism_draws import (
    choices_of,
    coin_rows,
    deliver,
    drawn_plans,
    drawn_table,
    own_plans,
    recipients_at,
    shuffles,
    supply,
)
from .packed import Packed
from .setting import Setting


class Cursor(NamedTuple):
    """Where a chunk begins: in which unit of time, and in which part of it."""

    unit: Array
    part: Array


class ActDraws(NamedTuple):
    """What is drawn afresh for each act that observers judge."""

    errors: Array
    # A stochastic norm's table, drawn for each observer. It is laid out as `Setting.verdicts` is.
    verdicts: Array | None
    # Where each observer judges an act of its own: the donor's `e1`, and any stochastic plan.
    slips: Array | None
    intentions: Array | None
    # For each mechanism, by name, the supply of its needs.
    supplies: dict[str, dict[str, PyTree]]


class Meeting(NamedTuple):
    donor: Array
    recipient: Array
    # 1 if the donor's action goes wrong.
    slip: Array
    donors_group: Array
    # The donor's class times the number of classes, plus the recipient's.
    pairing: Array


class Draws(NamedTuple):
    """Every array has a first axis for the step."""

    packed_meeting: tuple[Packed, ...]
    # A stochastic norm's plan, laid out as an entry of `Setting.plans` is.
    plan: Array | None
    acts: tuple[ActDraws, ...]
    recipient_verdicts: Array | None
    recipient_errors: Array | None

    @property
    def meeting(self) -> Meeting:
        return Meeting(*(field for each in self.packed_meeting for field in each.unpack()))


def draw(setting: Setting, key: Array, cursor: Cursor) -> tuple[Draws, Bool[Array, " units"]]:
    """A chunk's draws, and for each unit whether the mechanisms chose pairs that exist."""
    first_step = cursor.part * setting.layout.steps
    stream = Stream.at(key, Count64.of(cursor.unit).times(setting.n).plus(first_step))
    words = stream.named("meeting").words(setting.layout.drawn)
    if setting.overriding("meet"):
        donor, recipient, valid = _arranged_pairs(setting, key, cursor)
    else:
        donor, recipient, valid = *_random_pairs(setting, words[:2]), jnp.ones(1, bool)
    return _for_pairs(setting, stream, donor, recipient, words[2:]), valid


def draw_encounters(
    setting: Setting, stream: Stream, need: Encounter, events: Array
) -> tuple[Draws, Bool[Array, " events"]]:
    """A step's draws for each of the events with these numbers, and whether it has a donor."""
    words, n = stream.named("meeting").words(len(events)), setting.n
    if not need.by_tag:
        draws = _for_pairs(setting, stream, *_random_pairs(setting, words[:2]), words[2:])
        return draws, jnp.ones(len(events), bool)
    # On a network, some may have nobody to help.
    can_donate = choices_of(setting, jnp.arange(n)) > 0
    members = pack((setting.population.tags == events[:, None]) & can_donate)
    sizes = count_bits(members, everyone(n)).astype(jnp.uint32)
    donor = jnp.minimum(nth_bit(members, digits(words[:2], [sizes])[0]), n - 1)
    (rank,) = digits(stream.named("recipient").words(len(events))[:2], [choices_of(setting, donor)])
    recipient = recipients_at(setting, donor, rank.astype(jnp.int32))
    return _for_pairs(setting, stream, donor, recipient, words[2:]), sizes > 0


def _for_pairs(
    setting: Setting, stream: Stream, donor: Array, recipient: Array, for_slips: list[Array]
) -> Draws:
    model, n, steps = setting.model, setting.n, len(donor)
    groups, classes, zero = len(setting.judges), len(setting.members), jnp.zeros_like(donor)
    meeting = Meeting(
        donor,
        recipient,
        flips(for_slips, model.e1),
        setting.groups[donor] if groups > 1 else zero,
        setting.classes[donor] * classes + setting.classes[recipient] if classes > 1 else zero,
    )
    plan = recipient_errors = None
    if setting.plans is None:
        plan = drawn_plans(stream.named("plan"), setting.tables.act, meeting.donors_group)
    if model.recipient_error is not None:
        chance = model.recipient_error
        recipient_errors = coin_rows(setting, stream.named("recipient error"), steps, chance)
    # In lockstep, what a rate or the counts decide must not make the pair differ between runs.
    in_lockstep = setting.lanes.width and setting.lanes.keys == 1
    bounds, cuts = (n, n, 2, groups, classes**2), (0, 2, 3, 5) if in_lockstep else (0, 5)
    return Draws(
        tuple(Packed.of(meeting[a:b], bounds[a:b]) for a, b in pairwise(cuts)),
        plan,
        _for_each_act(setting, stream, donor),
        drawn_table(
            setting,
            stream.named("recipient verdict"),
            steps,
            setting.tables.recipient,
            setting.judges,
        ),
        recipient_errors,
    )


def _random_pairs(setting: Setting, words: list[Array]) -> tuple[Array, Array]:
    model, n = setting.model, setting.n
    if model.graph is not None:
        chosen = setting.look_up(model.graph.pairs, digits(words, [len(model.graph.pairs)])[0])
        return chosen[:, 0], chosen[:, 1]
    with_itself = pairs_with_itself(model)
    donor, other = (x.astype(jnp.int32) for x in digits(words, [n, n if with_itself else n - 1]))
    return donor, other if with_itself else skipping([other], [donor])[0]


def _arranged_pairs(setting: Setting, key: Array, cursor: Cursor) -> tuple[Array, Array, Array]:
    """Pass whole units of random pairs through each `meet`, and cut this chunk's out of them."""
    n, (units, parts, part_steps) = setting.n, setting.layout
    by_unit = Stream.at(key, Count64.of(cursor.unit))
    by_step = by_unit.widened(n)
    words = by_step.named("meeting").words(units * n)[:2]
    pairs = tuple(each.reshape(units, n) for each in _random_pairs(setting, words))
    for mechanism in setting.overriding("meet"):
        name, needs, donors = name_of(type(mechanism)), mechanism.meeting_needs(), pairs[0].ravel()
        supplied = supply(setting, by_step.named(name, "meet"), needs, units * n, donors)
        drawn = jax.tree.map(
            lambda x: x.reshape(units, n), deliver(setting, mechanism, needs, supplied)
        )
        drawn |= shuffles(setting, by_unit.named(name, "meet"), needs, units)

        def meet(drawn: PyTree, *pairs: Array, mechanism: PyTree = mechanism) -> PyTree:
            unit = Meetings(**vars(setting.population), drawn=drawn)
            return checked_pairs(mechanism, call_hook(mechanism, "meet", unit, *pairs), n)

        pairs = jax.vmap(meet)(drawn, *pairs)

    def this_chunk(individuals: Array) -> Array:
        padded = jnp.pad(individuals, ((0, 0), (0, parts * part_steps - n)))
        own = lax.dynamic_slice_in_dim(padded, cursor.part * part_steps, part_steps, 1).ravel()
        return jnp.pad(own, (0, setting.layout.drawn - len(own)))

    valid = jnp.stack([(each >= 0) & (each < n) for each in pairs]).all(axis=(0, 2))
    return this_chunk(pairs[0]), this_chunk(pairs[1]), valid


def _for_each_act(setting: Setting, stream: Stream, donor: Array) -> tuple[ActDraws, ...]:
    model, acts = setting.model, setting.acts
    stream, donors = stream.widened(acts), jnp.repeat(donor, acts)
    count, slips, intentions = len(donors), None, None
    if setting.overriding("own_recipients"):
        slips = coin_rows(setting, stream.named("own slip"), count, model.e1)
        intentions = own_plans(setting, stream.named("own plan"), setting.tables.act, donors)
    supplies = {}
    for mechanism in setting.mechanisms:
        name = name_of(type(mechanism))
        supplies[name] = supply(
            setting, stream.named(name, "step"), mechanism.needs(), count, donors
        )
    drawn = ActDraws(
        coin_rows(setting, stream.named("error"), count, model.e2),
        drawn_table(
            setting,
            stream.named("verdict"),
            count,
            setting.tables.assess,
            setting.judges,
        ),
        slips,
        intentions,
        supplies,
    )
    return tuple(jax.tree.map(lambda x, act=act: x[act::acts], drawn) for act in range(acts))
