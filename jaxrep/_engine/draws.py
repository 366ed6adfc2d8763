"""All that is random in a chunk of steps. None of it depends on opinions, so it is drawn ahead."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import compress, pairwise
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree, UInt32

from .._base.bits import count_bits, everyone, nth_bit, pack, put, spread, take, words_for
from .._base.counter import Count64
from .._device.backend import repeat
from .._device.lanes import member_by_member
from .._model.model import Model, chance_of, pairs_with_itself
from .._norms import Norm
from .._random.coins import coin_words
from .._random.stream import (
    JSF32,
    Stream,
    digits,
    flips,
    integers_in_a_fraction,
    several_integers,
    shuffled,
    skipping,
)
from .._step.mechanism import (
    Actions,
    Coin,
    Coins,
    Encounter,
    Individuals,
    Mechanism,
    Need,
    Needs,
    Recipients,
    Shuffle,
    Verdicts,
    name_of,
)
from .._step.row import Row, RowLike, as_row, mark_in_bounds, row_of
from .._step.views import Drawn, Meetings
from .hooks import call_hook, checked_pairs
from .layout import acts_judged
from .setting import (
    BitTable,
    Setting,
    as_differences,
    as_plans,
    chances_of,
    entry_for,
    plan_table,
    slipped,
)

# Several small integers in as few words as hold them.


class Packed(eqx.Module):
    """Arrays of integers, each below its bound.

    XLA runs the generator again for each array that it draws, and a step pays for each array that
    it reads. So fewer arrays are quicker twice over.
    """

    words: list[Array]
    widths: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(values: Sequence[Array], bounds: Sequence[int]) -> "Packed":
        widths, words = tuple((bound - 1).bit_length() for bound in bounds), {}
        for value, (word, shift) in zip(values, _places(widths), strict=True):
            words[word] = words.get(word, 0) | value.astype(jnp.uint32) << shift
        return Packed(list(words.values()), widths)

    def unpack(self) -> list[Array]:
        return [
            ((self.words[word] >> shift) & (2**width - 1)).astype(jnp.int32)
            for width, (word, shift) in zip(self.widths, _places(self.widths), strict=True)
        ]


def _places(widths: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Each field's word, and its lowest bit in that word."""
    word = shift = 0
    for width in widths:
        if shift + width > 32:
            word, shift = word + 1, 0
        yield word, shift % 32
        shift += width


# Drawing what mechanisms ask for, for many steps at once, and handing it to one step.

_FEWEST_FOR_VECTORS = 16
#: The donors and the recipients of some steps.
Pairs: TypeAlias = tuple[Array, Array]


def stream_version(model: Model) -> int:
    """The oldest version of the random stream that gives this model the runs that it has today.

    In version 2, an event's individuals beyond the first two fractions repeated the next unit's.
    """
    needs = (need for each in model.mechanisms for need in each.event_needs().values())
    most = max((need.count for need in needs if isinstance(need, Individuals)), default=0)
    return 3 if most > 2 * integers_in_a_fraction(int(model.n)) else 2


def coin_rows(
    setting: Setting, stream: Stream, count: int, chance: Array, masks: Array | None = None
) -> UInt32[Array, "count words"]:
    """`count` rows of coins, for one chance or, with `masks`, one for each group.

    `masks[group]` broadcasts against the result, and marks the coins that have that group's chance.
    """
    words, how = words_for(setting.n), setting.how

    def rows(chance: Array) -> Array:
        lanes = how.lanes.width * how.lanes.own_coins
        if how.on_cpu and lanes and (lanes < _FEWEST_FOR_VECTORS or how.lanes.are_alike):
            return member_by_member(lambda: coin_words(stream, count, words, chance))
        return coin_words(stream, count, words, chance, lanes, how.platform)

    if masks is None:
        return rows(chance)
    if len(chance) == 1:
        return rows(chance[0])
    # No coin belongs to two groups, so the groups can share their random numbers.
    return repeat(
        len(chance),
        lambda group, drawn: drawn | (rows(take(chance, group)) & take(masks, group)),
        jnp.zeros((count, words), jnp.uint32),
    )


def supply(
    setting: Setting, stream: Stream, needs: Needs, count: int, pairs: Pairs | None
) -> dict[str, PyTree]:
    """Draw each need `count` times, in the form that is cheapest to make and to keep."""
    return {
        name: _supplied(setting, stream.named(name), need, count, pairs)
        for name, need in needs.items()
        if not isinstance(need, Shuffle | Encounter)
    }


def deliver(
    setting: Setting, mechanism: Mechanism, needs: Needs, supplied: Mapping[str, PyTree]
) -> Drawn:
    """One step's share of a supply, in the form that hooks see."""
    n = setting.n

    def delivered(name: str, need: Need, value: PyTree) -> PyTree:
        if isinstance(need, Actions):
            table, slips = value
            table = table if table.ndim else plan_table(table)
            return partial(_choice, n, table, 2, slips, partial(slipped, setting.model))
        if isinstance(need, Verdicts):
            table, errors = value
            table = setting.own_verdicts[name_of(type(mechanism)), name] if table is None else table
            assert table is not None
            cases = 3 if need.rule is None or isinstance(need.rule, Norm) else 2
            return partial(_choice, n, table, cases, errors, operator.xor)
        if isinstance(need, Coins):
            return row_of(value, n)
        if isinstance(need, Individuals):
            mark_in_bounds(*(individuals := tuple(value.unpack())))
            return individuals
        if isinstance(need, Recipients):
            mark_in_bounds(recipients := jnp.concatenate(value.unpack())[:n])
            return recipients
        return value

    return {name: delivered(name, needs[name], value) for name, value in supplied.items()}


def _choice(
    n: int,
    table: BitTable,
    cases: int,
    errors: Array | None,
    with_errors: Callable[[Row, Row], Row],
    *case: RowLike,
) -> Row:
    if len(case) != cases:
        raise TypeError(f"this draw takes {cases} rows or truth values, got {len(case)}")
    chosen = entry_for(table, [as_row(each, n) for each in case])
    return chosen if errors is None else with_errors(chosen, row_of(errors, n))


def shuffles(setting: Setting, stream: Stream, needs: Needs, units: int) -> dict[str, Array]:
    """Draw each `Shuffle` for some units of time, where `stream` has a place for each unit."""

    def orders(stream: Stream, need: Shuffle) -> Array:
        def each(seeds: JSF32) -> Array:
            def add_next(unit: Array, orders: Array) -> Array:
                seed = JSF32(*(take(word, unit) for word in seeds))
                return put(orders, unit, shuffled(seed, setting.n, need.moves_everyone))

            return repeat(units, add_next, jnp.zeros((units, setting.n), jnp.int32))

        return setting.natively(each)(JSF32(*stream.words(units)))

    wanted = {name: need for name, need in needs.items() if isinstance(need, Shuffle)}
    return {name: orders(stream.named(name), need) for name, need in wanted.items()}


def _individuals(
    n: int, stream: Stream, need: Individuals, count: int, pairs: Pairs | None
) -> Packed:
    taken = [*compress(pairs or (), (need.besides_donor, need.besides_recipient))]
    left = n - len(taken)
    if len(taken) == 2:
        # In order. A donor who is its own recipient is left out once, and `n` stands for nobody.
        is_one = taken[0] == taken[1]
        taken = [jnp.minimum(*taken), jnp.where(is_one, n, jnp.maximum(*taken))]
        left = is_one.astype(jnp.uint32) + left
    ranks = several_integers(stream, count, [left - place for place in range(need.count)], n)
    return Packed.of(skipping(ranks, taken), [n] * need.count)


def _supplied(
    setting: Setting, stream: Stream, need: Need, count: int, pairs: Pairs | None
) -> PyTree:
    if isinstance(need, Individuals):
        return _individuals(setting.n, stream, need, count, pairs)
    donors = pairs and pairs[0]
    if isinstance(need, Recipients):
        assert donors is not None
        return _recipients(setting, stream, donors)
    if isinstance(need, Verdicts):
        table = drawn_table(setting, stream, count, chances_of(need, setting.model), setting.judges)
        errors = stream.named("verdicts", "error"), count, setting.model.e2
        return table, coin_rows(setting, *errors) if need.errors else None
    if isinstance(need, Actions):
        assert donors is not None
        return _actions(setting, stream, need, donors)
    assert isinstance(need, Coin | Coins)
    chance = jnp.asarray(chance_of(need, setting.model), float)
    if isinstance(need, Coin):
        return flips(stream.words(count), chance[setting.groups[donors]] if chance.ndim else chance)
    return coin_rows(setting, stream, count, chance, setting.judges if chance.ndim else None)


def _actions(setting: Setting, stream: Stream, need: Actions, donors: Array) -> PyTree:
    """The plans and the slips. Where each observer judges an act of its own, they are rows."""
    table, count, e1 = chances_of(need, setting.model), len(donors), setting.model.e1
    groups = setting.groups[donors] if len(table) > 1 else jnp.zeros_like(donors)
    if setting.overriding("own_recipients"):
        plans = own_plans(setting, stream, table, donors)
        slips = (
            coin_rows(setting, stream.named("actions", "slip"), count, e1) if need.errors else None
        )
    else:
        plans = None if table.dtype == bool else drawn_plans(stream, table, groups)
        slips = spread(flips(stream.words(count)[2:], e1))[:, None] if need.errors else None
    return as_plans(table)[groups] if plans is None else plans, slips


def drawn_plans(stream: Stream, table: Array, groups: Array) -> Array:
    """From a stochastic `[group, recipient, self]`, a plan for a donor of each of `groups`."""
    # Only one of the four cases comes about, so they can share a random number.
    return as_plans(flips([x[:, None, None] for x in stream.words(len(groups))], table[groups]))


def own_plans(setting: Setting, stream: Stream, table: Array, donors: Array) -> Array | None:
    """The same, drawn apart for each observer; or None if the table is deterministic."""
    is_donors_group = setting.groups[donors] == jnp.arange(len(setting.judges))[:, None]
    return drawn_table(setting, stream, len(donors), table, spread(is_donors_group)[..., None])


def choices_of(setting: Setting, donors: Array) -> Array | int:
    """How many recipients each donor could meet."""
    model = setting.model
    if model.graph is None:
        return setting.n - (not pairs_with_itself(model))
    return _degrees(model.graph.pairs, setting.n)[donors].astype(jnp.uint32)


def recipients_at(setting: Setting, donors: Array, ranks: Array) -> Array:
    """Of those recipients, the one at each rank."""
    model = setting.model
    if model.graph is None:
        return ranks if pairs_with_itself(model) else skipping([ranks], [donors])[0]
    edges = model.graph.pairs[jnp.argsort(model.graph.pairs[:, 0], stable=True)]
    degrees = _degrees(edges, setting.n)
    return setting.look_up(edges[:, 1], (jnp.cumsum(degrees) - degrees)[donors] + ranks)


def _degrees(edges: Array, n: int) -> Array:
    return jnp.zeros(n, jnp.int32).at[edges[:, 0]].add(1)


def _recipients(setting: Setting, stream: Stream, donors: Array) -> Packed:
    """For each donor, at least `n` recipients, each drawn as the plain step would draw one."""
    n = setting.n
    # Each word holds the recipients of observers who lie `width` apart.
    fields = min(32 // (n - 1).bit_length(), 4)
    width = 32 * -(-words_for(n) // fields)
    choices = [choices_of(setting, jnp.repeat(donors, width))] * fields
    ranks = several_integers(stream.widened(width), len(donors) * width, choices, n)
    chosen = [recipients_at(setting, donors[:, None], x.reshape(-1, width)) for x in ranks]
    return Packed.of(chosen, [n] * fields)


def drawn_table(
    setting: Setting, stream: Stream, count: int, table: Array | None, masks: Array
) -> Array | None:
    """A row of coins for each entry of a stochastic table, as `[count, *entry, word]`."""
    if table is None or table.dtype == bool:
        return None
    groups, *entry = table.shape
    chances = table.reshape(groups, -1).T

    # An observer looks up only one entry in a step, so the entries can share their random numbers.
    def draw_entry(place: Array, rows: Array) -> Array:
        return put(rows, place, coin_rows(setting, stream, count, take(chances, place), masks))

    empty = jnp.zeros((len(chances), count, words_for(setting.n)), jnp.uint32)
    rows = repeat(len(chances), draw_entry, empty).swapaxes(0, 1)
    return as_differences(rows.reshape(count, *entry, -1), 1, -1)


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


class DrawnPair(NamedTuple):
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
    def meeting(self) -> DrawnPair:
        return DrawnPair(*(field for each in self.packed_meeting for field in each.unpack()))


def stream_at(setting: Setting, key: Array, cursor: Cursor, later: Array | int = 0) -> Stream:
    """The random words from the first step of a chunk on, or from so many steps `later`."""
    step = cursor.part * setting.layout.steps + later
    return Stream.at(key, Count64.of(cursor.unit).times(setting.n).plus(step))


def draw_pairs(setting: Setting, key: Array, cursor: Cursor) -> tuple[Pairs, Bool[Array, " units"]]:
    """Who meets in a chunk, and for each unit whether the mechanisms chose pairs that exist."""
    if setting.overriding("meet"):
        return _arranged_pairs(setting, key, cursor)
    words = stream_at(setting, key, cursor).named("meeting").words(setting.layout.drawn)
    return _random_pairs(setting, words[:2]), jnp.ones(1, bool)


def draw(setting: Setting, key: Array, cursor: Cursor) -> tuple[Draws, Bool[Array, " units"]]:
    """All of a chunk's draws, with the flags of `draw_pairs`."""
    pairs, valid = draw_pairs(setting, key, cursor)
    return draw_for_pairs(setting, stream_at(setting, key, cursor), *pairs), valid


def draw_encounters(
    setting: Setting, stream: Stream, need: Encounter, events: Array
) -> tuple[Draws, Bool[Array, " events"]]:
    """A step's draws for each of the events with these numbers, and whether it has a donor."""
    words, n = stream.named("meeting").words(len(events)), setting.n
    if not need.by_tag:
        draws = draw_for_pairs(setting, stream, *_random_pairs(setting, words[:2]))
        return draws, jnp.ones(len(events), bool)
    # On a network, some may have nobody to help.
    can_donate = choices_of(setting, jnp.arange(n)) > 0
    members = pack((setting.population.tags == events[:, None]) & can_donate)
    sizes = count_bits(members, everyone(n)).astype(jnp.uint32)
    donor = jnp.minimum(nth_bit(members, digits(words[:2], [sizes])[0]), n - 1)
    (rank,) = digits(stream.named("recipient").words(len(events))[:2], [choices_of(setting, donor)])
    recipient = recipients_at(setting, donor, rank.astype(jnp.int32))
    return draw_for_pairs(setting, stream, donor, recipient), sizes > 0


def draw_for_pairs(setting: Setting, stream: Stream, donor: Array, recipient: Array) -> Draws:
    """The draws of consecutive steps in which these individuals meet."""
    model, n, steps = setting.model, setting.n, len(donor)
    tables, judges = setting.tables, setting.judges
    groups, classes, zero = len(judges), len(setting.members), jnp.zeros_like(donor)
    meeting = DrawnPair(
        donor,
        recipient,
        flips(stream.named("meeting").words(steps)[2:], model.e1),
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
    in_lockstep = setting.how.lanes.width and setting.how.lanes.keys == 1
    bounds, cuts = (n, n, 2, groups, classes**2), (0, 2, 3, 5) if in_lockstep else (0, 5)
    return Draws(
        tuple(Packed.of(meeting[a:b], bounds[a:b]) for a, b in pairwise(cuts)),
        plan,
        _for_each_act(setting, stream, (donor, recipient)),
        drawn_table(setting, stream.named("recipient verdict"), steps, tables.recipient, judges),
        recipient_errors,
    )


def _random_pairs(setting: Setting, words: list[Array]) -> Pairs:
    model, n = setting.model, setting.n
    if model.graph is not None:
        chosen = setting.look_up(model.graph.pairs, digits(words, [len(model.graph.pairs)])[0])
        return chosen[:, 0], chosen[:, 1]
    with_itself = pairs_with_itself(model)
    donor, other = (x.astype(jnp.int32) for x in digits(words, [n, n if with_itself else n - 1]))
    return donor, other if with_itself else skipping([other], [donor])[0]


def _arranged_pairs(setting: Setting, key: Array, cursor: Cursor) -> tuple[Pairs, Array]:
    """Pass whole units of random pairs through each `meet`, and cut this chunk's out of them."""
    n, (units, parts, part_steps) = setting.n, setting.layout
    by_unit = Stream.at(key, Count64.of(cursor.unit))
    by_step = by_unit.widened(n)
    words = by_step.named("meeting").words(units * n)[:2]
    pairs = tuple(each.reshape(units, n) for each in _random_pairs(setting, words))
    for mechanism in setting.overriding("meet"):
        name, needs = name_of(type(mechanism)), mechanism.meeting_needs()
        in_a_row = pairs[0].ravel(), pairs[1].ravel()
        supplied = supply(setting, by_step.named(name, "meet"), needs, units * n, in_a_row)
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
    return (this_chunk(pairs[0]), this_chunk(pairs[1])), valid


def _for_each_act(setting: Setting, stream: Stream, pairs: Pairs) -> tuple[ActDraws, ...]:
    model, acts = setting.model, acts_judged(setting.model)
    stream = stream.widened(acts)
    donors, recipients = (jnp.repeat(each, acts) for each in pairs)
    count, slips, intentions = len(donors), None, None
    if setting.overriding("own_recipients"):
        slips = coin_rows(setting, stream.named("own slip"), count, model.e1)
        intentions = own_plans(setting, stream.named("own plan"), setting.tables.act, donors)
    supplies = {}
    for mechanism in setting.mechanisms:
        name = name_of(type(mechanism))
        supplies[name] = supply(
            setting, stream.named(name, "step"), mechanism.needs(), count, (donors, recipients)
        )
    drawn = ActDraws(
        coin_rows(setting, stream.named("error"), count, model.e2),
        drawn_table(setting, stream.named("verdict"), count, setting.tables.assess, setting.judges),
        slips,
        intentions,
        supplies,
    )
    return tuple(jax.tree.map(lambda x, act=act: x[act::acts], drawn) for act in range(acts))
