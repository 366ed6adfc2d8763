"""Playing the ordinary step in a population whose groups change after each unit of time."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from ..._base.bits import count_bits, everyone, put
from ..._base.counter import Count64
from ..._base.host import real_type
from ..._device.loops import longest, named
from ..._engine.schedules import Games
from ..._engine.setting import Image, Setting
from ..._engine.time_loop import Job, Progress, Report, advance
from ..._model.game import transfers_of

_MOST_UNITS = 256


class Ledger(NamedTuple):
    """If payoffs come from games: those of the next learner and teacher since the last revision."""

    # Who they are, or -1 before any game. A run may go on with a key that would draw others.
    parties: Array | np.ndarray
    # `[party, role]`: the turns, and then the amounts of `BY_ROLE` in them.
    totals: Array | np.ndarray

    @staticmethod
    def empty() -> "Ledger":
        return Ledger(np.full(2, -1, np.int32), np.zeros((2, 6), real_type()))


class ImitationCarry(NamedTuple):
    image: Image
    groups: Int32[Array, "..."]
    ledger: Ledger | None = None


class UnitStats(NamedTuple):
    """Counts at the end of a unit of time. Those of a chunk have a first axis for the unit."""

    helped: UInt32[Array, "..."]
    good: Count64
    members: UInt32[Array, "..."]  # [group]
    # False if a mechanism asked for something impossible.
    valid: Bool[Array, "..."]


#: From a unit's place in its chunk, and the society after its steps, to the new society.
Regroup: TypeAlias = Callable[[Array, ImitationCarry], ImitationCarry]
#: From such a place to the next learner and teacher.
Parties: TypeAlias = Callable[[Array], tuple[Array, Array]]


def chunk_length(n: int) -> int:
    """The most units that `play_units` takes. Their good opinions can be summed in one word."""
    return max(min(_MOST_UNITS, (2**32 - 1) // n**2), 1)


def play_units(
    setting: Setting,
    key: Array,
    carry: ImitationCarry,
    first: Array,
    count: Array,
    parties: Parties,
    regroup: Regroup,
) -> tuple[ImitationCarry, UnitStats]:
    """Play `count` units from `first` on. The census of the chunk's other units is void."""
    groups = len(setting.judges)

    def play_unit(
        place: Array, loop: tuple[ImitationCarry, UnitStats]
    ) -> tuple[ImitationCarry, UnitStats]:
        carry, rows = loop
        # Under `vmap` on an accelerator, a run that has ended idles until the others have too.
        unit, due = first + jnp.minimum(place, count), place < count
        if (ledger := carry.ledger) is not None:
            followed = jnp.where(ledger.parties < 0, jnp.stack(parties(place)), ledger.parties)
            ledger = ledger._replace(parties=followed)
        own = _with_groups(setting, carry.groups, () if ledger is None else [*ledger.parties])
        start = Progress(carry.image, _GameCounter(Games.none(own)), jnp.asarray(True))
        image, counter, valid = advance(Job(own, key, start, unit, unit + due))
        assert isinstance(counter, _GameCounter)
        if ledger is not None:
            ledger = ledger._replace(totals=ledger.totals + _entries(own, counter.games))
        after = regroup(place, ImitationCarry(image, carry.groups, ledger))
        carry = ImitationCarry(image, *jax.tree.map(partial(jnp.where, due), after[1:], carry[1:]))
        stats = _census(carry, groups, counter.games.helped.sum(dtype=jnp.uint32), valid)
        return carry, jax.tree.map(lambda array, row: put(array, place, row), rows, stats)

    def play_all(carry: ImitationCarry) -> tuple[ImitationCarry, UnitStats]:
        one = UnitStats(
            jnp.uint32(0), Count64.zeros(), jnp.zeros(groups, jnp.uint32), jnp.bool_(True)
        )
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (chunk_length(setting.n), *x.shape)), one)
        with named("units", chunk_length(setting.n)):
            return lax.fori_loop(jnp.int32(0), longest(count), play_unit, (carry, rows))

    # As one native function, a unit's many small operations cost next to nothing.
    return (setting.natively(play_all) if setting.is_one_function else play_all)(carry)


def _with_groups(setting: Setting, groups: Array, followed: Sequence[Array]) -> Setting:
    """The setting for one unit. The network is taken over, since packing it again is slow."""
    model = setting.model
    bare = model if model.graph is None else eqx.tree_at(lambda x: x.graph, model, None)
    # Each of those who are followed is a class, and all the others are one more.
    classes = jnp.full(setting.n, len(followed), jnp.int32)
    for place, individual in enumerate(followed):
        classes = jnp.where(jnp.arange(setting.n) == individual, place, classes)
    counted = classes, len(followed) + 1
    fresh = Setting.of(bare, on_cpu=setting.on_cpu, groups=groups, classes=counted, most_units=1)
    return dataclasses.replace(fresh, model=model, neighbours=setting.neighbours)


class _GameCounter(NamedTuple):
    games: Games

    @property
    def wants_admirers(self) -> bool:
        return False

    def plus(self, setting: Setting, report: Report) -> "_GameCounter":
        return _GameCounter(jax.tree.map(lambda x, new: x + new[0], self.games, report.games))


def _entries(setting: Setting, games: Games) -> Float[Array, "2 6"]:
    played, helped, counted = jax.tree.map(lambda x: x.reshape(3, 3).astype(float), games)
    transfers = jnp.zeros((2, 3, 3))
    for name, worth in transfers_of(setting.model).items():
        transfers += counted[name] / setting.n * worth[:, None, None]
    tables = enumerate([played, played, helped, helped, *transfers])
    return jnp.stack([table.sum(axis=1 - role % 2)[:2] for role, table in tables], axis=1)


def count_members(groups: Int32[Array, "*batch n"], count: int) -> UInt32[Array, "*batch count"]:
    return (groups[..., None, :] == jnp.arange(count)[:, None]).sum(axis=-1, dtype=jnp.uint32)


def _census(carry: ImitationCarry, groups: int, helped: Array, valid: Array) -> UnitStats:
    admirers = count_bits(carry.image[0], everyone(len(carry.groups)))
    good = Count64.of(admirers).summed(lambda x: x.sum(dtype=jnp.uint32), 9)
    return UnitStats(helped, good, count_members(carry.groups, groups), valid)
