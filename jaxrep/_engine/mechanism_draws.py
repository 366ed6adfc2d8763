"""Drawing what mechanisms ask for, for many steps at once, and handing it to one step."""

import operator
from collections.abc import Callable, Mapping
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from .._base.bits import put, spread, take, words_for
from .._device.lanes import member_by_member
from .._device.loops import repeat
from .._model.model import Model, chance_of, pairs_with_itself
from .._norms.norm import Norm
from .._random.coins import coin_words
from .._random.integers import (
    JSF32,
    flips,
    integers_in_a_fraction,
    several_integers,
    shuffled,
    skipping,
)
from .._random.stream import Stream
from .._step.individuals import mark_in_bounds
from .._step.mechanism import Mechanism, name_of
from .._step.needs import (
    Actions,
    Coin,
    Coins,
    Encounter,
    Individuals,
    Need,
    Needs,
    Recipients,
    Shuffle,
    Verdicts,
)
from .._step.row import Row, RowLike, as_row, row_of
from .._step.views import Drawn
from .packed import Packed
from .setting import Setting
from .tables import Table, as_differences, as_plans, chances_of, entry_for, plan_table, slipped

_FEWEST_FOR_VECTORS = 16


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
    words = words_for(setting.n)

    def rows(chance: Array) -> Array:
        lanes = setting.lanes.width * setting.lanes.own_coins
        if setting.on_cpu and lanes and (lanes < _FEWEST_FOR_VECTORS or setting.lanes.are_alike):
            return member_by_member(lambda: coin_words(stream, count, words, chance))
        return coin_words(stream, count, words, chance, lanes, setting.on_cpu)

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
    setting: Setting, stream: Stream, needs: Needs, count: int, donors: Array | None
) -> dict[str, PyTree]:
    """Draw each need `count` times, in the form that is cheapest to make and to keep."""
    return {
        name: _supplied(setting, stream.named(name), need, count, donors)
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
    table: Table,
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


def _supplied(
    setting: Setting, stream: Stream, need: Need, count: int, donors: Array | None
) -> PyTree:
    if isinstance(need, Individuals):
        n, taken = setting.n, [donors] if need.besides_donor and donors is not None else []
        choices = [n - len(taken) - place for place in range(need.count)]
        chosen = skipping(several_integers(stream, count, choices, n), taken)
        return Packed.of(chosen, [n] * need.count)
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
