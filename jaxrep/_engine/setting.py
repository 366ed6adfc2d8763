"""A model in the form that the step reads: its norms as rows of bits, and its sizes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, UInt32

from .._base.bits import everyone, pack, pack_pairs, spread
from .._device.lanes import in_one_wide_kernel
from .._device.native import in_one_kernel
from .._model.model import (
    Model,
    class_shape,
    classes_of,
    group_count,
    groups_of,
    mechanisms_of,
)
from .._norms import Norm, as_chances, batch_shape, full_tables
from .._step.mechanism import Actions, Mechanism, Verdicts, name_of
from .._step.row import Row, row_of
from .._step.validation import overrides
from .._step.views import Population
from .add_at import AddAt, by_loop, by_masks, by_scatter
from .hooks import call_hook, checked_numbers
from .layout import Execution, Layout, gains_from_threads

# A norm's tables as bits, and looking each observer's entry up in them.

_CASES = np.arange(4, dtype=np.uint32).reshape(2, 2)
#: Rows of words, under an axis of two for each choice; or the same as nested pairs.
BitTable: TypeAlias = Array | tuple


class NormTables(NamedTuple):
    """A norm's tables, with a first axis for the group."""

    assess: Array
    act: Array
    recipient: Array | None

    @staticmethod
    def of(norm: Norm) -> "NormTables":
        tables = NormTables(norm.assess, full_tables(norm)[1], norm.recipient)
        return tables if batch_shape(norm) else jax.tree.map(lambda x: x[None], tables)


def as_plans(helps: Array) -> UInt32[Array, "..."]:
    """From `[..., recipient, self]` to one number with a bit for each of the four cases."""
    return (helps.astype(jnp.uint32) << _CASES).sum(axis=(-2, -1), dtype=jnp.uint32)


def as_differences(table: Array, first: int, last: int | None = None) -> Array:
    """Along each of some axes, replace entry 1 by how it differs from entry 0.

    Choosing between the two then takes two operations, and not three.
    """
    for axis in range(table.ndim)[first:last]:
        low, high = jnp.split(table, 2, axis)
        table = jnp.concatenate([low, low ^ high], axis)
    return table


def fixed_verdicts(table: Array | None, judges: Array, on_cpu: bool) -> BitTable | None:
    if table is None or table.dtype != bool:
        return None
    rows = judges.reshape(len(judges), *(1,) * (table.ndim - 1), -1)
    whole = (spread(as_differences(table, 1))[..., None] & rows).sum(axis=0, dtype=jnp.uint32)
    # A CPU's step pays for each array that it reads. A TPU's would copy the rows out of one.
    return whole if on_cpu else _taken_apart(whole)


def _taken_apart(table: Array) -> BitTable:
    return table if table.ndim == 1 else tuple(map(_taken_apart, table))


def slipped(model: Model, intends: Row, slips: Row) -> Row:
    return intends & ~slips if model.one_sided_error else intends ^ slips


def entry_for(table: BitTable, selectors: Sequence[Row]) -> Row:
    """Each observer's entry in a table of rows, which has an axis for each selector it uses.

    The table is given `as_differences`.
    """
    if not isinstance(table, tuple) and table.ndim == 1:
        return row_of(table, selectors[0].n)
    rest = selectors[1:] or selectors
    return entry_for(table[0], rest) ^ (selectors[0] & entry_for(table[1], rest))


def plan_table(plan: UInt32[Array, ""]) -> Array:
    """One of `as_plans`, as `entry_for` takes it."""
    return as_differences(spread((plan >> _CASES[..., None]) & 1), 0, -1)


def chances_of(need: Actions | Verdicts, model: Model) -> Array:
    """The need's table, with a first axis for the group."""
    rule = model.norm if need.rule is None else need.rule
    if isinstance(rule, Norm):
        tables = NormTables.of(rule)
        table = tables.act if isinstance(need, Actions) else tables.assess
    else:
        table = as_chances("a table", rule).reshape(-1, 2, 2)
    return jnp.broadcast_to(table, (group_count(model) or 1, *table.shape[1:]))


_Result = TypeVar("_Result")
#: The opinions, then each row of the mechanisms' memory, all as `[target, word]`.
Image: TypeAlias = tuple[UInt32[Array, "..."], ...]


def memory_rows(model: Model) -> int:
    return len(keepers(model))


def keepers(model: Model) -> list[Mechanism]:
    """The mechanism that keeps each row of memory. The order is that of the names."""
    ordered = sorted(model.mechanisms, key=lambda mechanism: name_of(type(mechanism)))
    return [mechanism for mechanism in ordered for _ in range(int(mechanism.memory_rows()))]


class Setting(eqx.Module):
    """All that stays the same from step to step."""

    model: Model
    mechanisms: tuple[Mechanism, ...]
    tables: NormTables
    groups: Int32[Array, " n"]
    # Games and opinions are counted by class. These are each one's class, and each class's members.
    classes: Int32[Array, " n"]
    members: UInt32[Array, "classes words"]
    # Those who judge as each group does.
    judges: UInt32[Array, "groups words"]
    neighbours: UInt32[Array, "n words"] | None
    # The deterministic tables, as bits. A stochastic one is None here, and is drawn for each step.
    # Bit `2 * opinion of the recipient + opinion of self` of a plan is the action.
    plans: UInt32[Array, " groups"] | None
    # Every observer's verdict in each case, `as_differences`: `[action, recipient, (donor), word]`.
    verdicts: BitTable | None
    recipient_verdicts: BitTable | None
    # The same for the `Verdicts` that mechanisms ask for, by the names of mechanism and need.
    own_verdicts: dict[tuple[str, str], BitTable | None]
    layout: Layout = eqx.field(static=True)
    how: Execution = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model,
        how: Execution,
        groups: Array | None = None,
        classes: tuple[Array, int] | None = None,
    ) -> "Setting":
        """Prepare a model.

        Args:
            model: The model.
            how: The device, the schedule and any batch.
            groups: Each individual's group, in place of the model's `counts`.
            classes: Each individual's class and their number, in place of groups and tags.
        """
        n, count, mechanisms = int(model.n), group_count(model) or 1, mechanisms_of(model)
        tables = NormTables.of(model.norm)
        judging = groups = groups_of(model) if groups is None else groups
        for mechanism in mechanisms:
            judging = call_hook(mechanism, "judge_as", judging)
            judging = checked_numbers(mechanism, "judge_as", judging, n)
        classes = classes or (classes_of(model, groups), math.prod(class_shape(model)))
        judges = pack(judging == jnp.arange(count)[:, None])
        as_bits = partial(fixed_verdicts, judges=judges, on_cpu=how.on_cpu)
        own_verdicts = {
            (name_of(type(mechanism)), name): as_bits(chances_of(need, model))
            for mechanism in mechanisms
            for name, need in mechanism.needs().items()
            if isinstance(need, Verdicts)
        }
        usual = "steps" if how.on_cpu or how.lanes.width else "levels"
        return Setting(
            model,
            mechanisms,
            tables,
            groups,
            classes[0],
            pack(classes[0] == jnp.arange(classes[1])[:, None]),
            judges,
            None if model.graph is None or not model.mechanisms else _neighbours(model),
            as_plans(tables.act) if tables.act.dtype == bool else None,
            as_bits(tables.assess),
            as_bits(tables.recipient),
            own_verdicts,
            Layout.of(model, how),
            how._replace(schedule=how.schedule or usual),
        )

    @property
    def n(self) -> int:
        return int(self.model.n)

    @property
    def everyone_judges(self) -> Array:
        """False if `judge_as` gave an observer a group that does not exist."""
        if not self.overriding("judge_as"):
            return jnp.asarray(True)
        return (self.judges.sum(axis=0, dtype=jnp.uint32) == everyone(self.n)).all()

    @property
    def population(self) -> Population:
        model = self.model
        tags = jnp.zeros_like(self.groups) if model.tags is None else model.tags
        return Population(
            self.n, self.groups, tags, model.e1, model.e2, self.judges, self.neighbours
        )

    def natively(self, loop: Callable[..., _Result]) -> Callable[..., _Result]:
        """A sequential loop, as one native function where that is possible and of use."""
        kernel = in_one_wide_kernel if self.how.lanes.width else in_one_kernel
        return partial(kernel, loop) if self.how.on_cpu and self.how.schedule == "steps" else loop

    @property
    def is_one_function(self) -> bool:
        """Whether the whole run should be one native function, noise and totals included.

        XLA otherwise hands its many small operations from thread to thread, which costs more than
        a second core gives.
        """
        return (
            self.how.on_cpu and self.how.schedule == "steps" and not gains_from_threads(self.model)
        )

    def as_one_function(self, run: Callable[..., _Result]) -> Callable[..., _Result]:
        """Runs with keys of their own draw so much noise that the threads should share it."""
        return self.natively(run) if self.is_one_function and self.how.lanes.keys == 1 else run

    @property
    def add_at(self) -> AddAt:
        if self.is_one_function:
            return partial(by_loop, self.natively)
        return by_scatter if self.how.on_cpu else by_masks

    def look_up(self, table: Array, drawn: Array) -> Array:
        """`table[drawn]`. Fused with a lookup, the generator would not be vectorised."""
        return self.natively(lambda places: table[places])(drawn)

    def overriding(self, hook: str) -> list[Mechanism]:
        return [mechanism for mechanism in self.mechanisms if overrides(mechanism, hook)]

    def own_rows(self, mechanism: Mechanism) -> slice:
        """Where a mechanism's memory lies in an `Image`."""
        name = name_of(type(mechanism))
        first = 1 + sum(name_of(type(other)) < name for other in keepers(self.model))
        return slice(first, first + int(mechanism.memory_rows()))


def _neighbours(model: Model) -> Array:
    assert model.graph is not None
    n, (donors, recipients) = int(model.n), model.graph.pairs.T
    return pack_pairs(donors, recipients, n) | pack_pairs(recipients, donors, n)
