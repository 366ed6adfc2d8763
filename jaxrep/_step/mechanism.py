"""The class that every change to the step derives from, and the draws that it can ask for."""

import dataclasses
import functools
import inspect
import json
import re
import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, NoReturn, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from .._base.checks import as_size
from .._base.printing import as_call
from .._base.types import ArrayLike, IntLike
from .._device.programs import is_traced
from .._norms import Norm
from .parameters import Parameter, Undeclared, declared
from .row import Row, RowLike
from .views import Change, Event, Meetings, Population, Record, Step

# The kinds of randomness that a mechanism can ask for. The engine draws them ahead, in bulk.

MOST_INDIVIDUALS = 16
RATES = ("e1", "e2")


@dataclass(frozen=True, eq=False)
class Coins:
    """A coin for each observer, drawn as a `Row`.

    Args:
        chance: The chance of true: one number, or one for each group of observers; or `"e1"` or
            `"e2"`, for the model's rate.
    """

    chance: ArrayLike | str


@dataclass(frozen=True, eq=False)
class Coin:
    """One coin, drawn as a truth value.

    Args:
        chance: The chance of true: one number, or one for each group of donors; or `"e1"` or
            `"e2"`, for the model's rate.
    """

    chance: ArrayLike | str


@dataclass(frozen=True)
class Individuals:
    """Distinct individuals, chosen uniformly and drawn as a tuple of integers.

    Args:
        count: How many, from 1 to 16.
        besides_donor: Whether the donor is left out.
        besides_recipient: Whether the recipient is left out.
    """

    count: int = 1
    besides_donor: bool = False
    besides_recipient: bool = False

    def __post_init__(self) -> None:
        count = as_size("the count of Individuals", self.count, 1, MOST_INDIVIDUALS)
        object.__setattr__(self, "count", count)


@dataclass(frozen=True)
class Recipients:
    """For each observer, a recipient that the donor could meet, drawn as `n` integers."""


@dataclass(frozen=True)
class Shuffle:
    """Everyone in random order, drawn as `n` integers once for each unit of time.

    Only `Mechanism.meeting_needs` can ask for it.

    Args:
        moves_everyone: Whether to draw among the orders in which no `i` is in place `i`.
    """

    moves_everyone: bool = False


@dataclass(frozen=True, eq=False)
class Actions:
    """The donor's choice in a case of the hook's own.

    It is drawn as a function from `(likes, likes_self)`, which are rows or truth values, to a row.

    Args:
        rule: A `Norm`, or a table of chances `[recipient, self]`; or one for each group of donors.
            By default the model's norms.
        errors: Whether a fresh error of rate `e1` follows.
    """

    rule: Norm | ArrayLike | None = None
    errors: bool = True


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Each observer's verdict in a case of the hook's own.

    It is drawn as a function from `(helped, of_recipient, of_donor)`, which are rows or truth
    values, to a row. For a table it takes the last two.

    Args:
        rule: A `Norm`, or a table of chances `[recipient, donor]`; or one for each group of
            observers. By default the model's norms.
        errors: Whether fresh errors of rate `e2` follow.
    """

    rule: Norm | ArrayLike | None = None
    errors: bool = True


@dataclass(frozen=True)
class Encounter:
    """A fresh game between a random pair, with all the model's errors and mechanisms.

    It is drawn as a `Scene`. Only `Mechanism.event_needs` can ask for it. It stores nothing, and
    counts neither as cooperation nor in payoffs.

    Args:
        by_tag: Whether the donor in event `i` is a random member of tag `i`. If that tag has no
            member who could donate, nobody observes.
    """

    by_tag: bool = False


Need: TypeAlias = Coins | Coin | Individuals | Recipients | Shuffle | Actions | Verdicts | Encounter
#: What a mechanism asks for, under the names by which its hooks find the draws.
Needs: TypeAlias = Mapping[str, Need]


_UNDECLARED = Undeclared(per_group=True)


@dataclasses.dataclass(frozen=True)
class Context:
    """The model that a mechanism is asked to join.

    Attributes:
        n: The number of individuals, which is infinite for theory.
        has_graph: Whether pairs are drawn along the edges of a network.
        judges_recipient: Whether observers judge the recipient too.
        others: The model's other mechanisms, by name.
        tag_count: The number of tags, or 0 if the model has none.
        earlier: The names of the mechanisms that are listed before this one, and of their parents.
    """

    n: int | float
    has_graph: bool
    judges_recipient: bool
    others: Mapping[str, "Mechanism"]
    _undecided: list[Array] = dataclasses.field(default_factory=list, repr=False)
    tag_count: int = 0
    earlier: frozenset[str] = frozenset()

    def has(self, name: str) -> bool:
        """Whether the model has another mechanism of this name, or a subclass of one."""
        return any(name in names_of(type(other)) for other in self.others.values())

    def require(self, condition: ArrayLike, message: str) -> None:
        """Raise `ValueError(message)` unless all of `condition` holds.

        A traced condition cannot raise, so a run for which it fails gives NaN.
        """
        if is_traced(condition):
            self._undecided.append(jnp.all(jnp.asarray(condition)))
        elif not np.all(np.asarray(condition)):
            raise ValueError(message)


class Transfer(NamedTuple):
    """What something that a mechanism counts is worth, each time that it comes about.

    Attributes:
        cost: What the donor pays.
        gain: What the recipient gets. A fine is negative.
    """

    cost: ArrayLike = 0.0
    gain: ArrayLike = 0.0


class Mechanism(eqx.Module):
    """A change to the step. Subclass it, declare its parameters, and override any hooks.

    The hooks below are in the order in which a step calls them. Where several mechanisms override
    one, each is given the result of the one before it in the model's list. Hooks are traced by
    JAX, so they choose with `where` and not with `if`.

    Each field is a parameter. One declared with `parameter` has a range and help, and any other is
    a real number, or a pytree such as a neural network. A field made with
    `equinox.field(static=True)` is left as it is.

    Attributes:
        excludes: The names of the mechanisms that this one contradicts, such as `"solitary"`. Their
            subclasses are refused too.
        rules_out_self_pairing: Whether a donor is never its own recipient, whatever the model says.
        remembers_tags: Whether the mechanism's memory is about tags and not individuals. Its
            `memory_of` and `rewrite` then take a tag, and gossip leaves it alone. It has an
            event for each tag, and those come before the events of other mechanisms.
        chooses_norm: Whether its `intend` and `approve` stand for another norm. What a user's loop
            passes to `step` in place of the norm then replaces their result too.
    """

    excludes: ClassVar[tuple[str, ...]] = ()
    rules_out_self_pairing: ClassVar[bool] = False
    remembers_tags: ClassVar[bool] = False
    chooses_norm: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            if name[0] != "_" and name in vars(Mechanism) and "ClassVar" not in str(annotation):
                raise TypeError(
                    f"{cls.__name__} cannot have a field called {name}, which would hide "
                    f"Mechanism.{name}: rename it, or drop the annotation if it is no field"
                )

    def __check_init__(self) -> None:
        for field, declaration in parameters_of(type(self)).items():
            value = declaration.convert(label(type(self), field), getattr(self, field))
            # Equinox has frozen the module by now, and its converters do not know a field's name.
            object.__setattr__(self, field, value)

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return as_call(type(self).__name__, fields)

    # What the mechanism declares.

    def check(self, context: Context) -> None:
        """Refuse, by `context.require`, a model in which the mechanism has no meaning."""

    def needs(self) -> Needs:
        """What to draw for each step. Hooks find it in `step.drawn`."""
        return {}

    def meeting_needs(self) -> Needs:
        """What to draw for `meet`."""
        return {}

    def event_needs(self) -> Needs:
        """What to draw for each event of `after_unit`."""
        return {}

    def unit_needs(self) -> Needs:
        """What to draw once for all the events that follow a unit. It is in `event.drawn` too."""
        return {}

    def transfers(self) -> Mapping[str, Transfer]:
        """What some of the things in `count` cost and give. It enters every payoff."""
        return {}

    def memory_rows(self) -> int:
        """How many further rows to keep about each individual. They start all false."""
        return 0

    def acts_judged(self) -> int:
        """How many acts each observer judges in a step, with fresh draws for each. See `pool`."""
        return 1

    def events(self, n: int) -> IntLike:
        """How many times `after_unit` is called after each unit of time. By default `n`."""
        return n

    # Before the first step.

    def judge_as(self, groups: Int32[Array, " n"]) -> Int32[Array, " n"]:
        """The group by whose norm and parameters each observer judges. By default its own."""
        return groups

    def start(self, population: Population, opinions: Row) -> RowLike:
        """The first opinions of an individual, from those that the run's `start` gives."""
        return opinions

    # The step.

    def meet(
        self, unit: Meetings, donors: Int32[Array, " n"], recipients: Int32[Array, " n"]
    ) -> tuple[Int32[Array, " n"], Int32[Array, " n"]]:
        """Who meets: the donor and the recipient of each of a unit's `n` steps."""
        return donors, recipients

    def regard(self, step: Step, likes: Row) -> RowLike:
        """Whether the donor takes the recipient for good, before its norm. Its own entry counts."""
        return likes

    def intend(self, step: Step, intends: Row) -> RowLike:
        """Whether the donor means to help, after its norm and before `e1`."""
        return intends

    def act(self, step: Step, helps: Row) -> RowLike:
        """Whether the donor helps, after its norm and `e1`. Its own entry of the row counts."""
        return helps

    def observers(self, step: Step) -> RowLike:
        """Who observes. An individual does only if every mechanism says so."""
        return True

    def own_recipients(self, step: Step) -> Int32[Array, " n"] | None:
        """A recipient for each observer, which then judges an act that it alone sees."""
        return None

    def see(self, step: Step, helped: Row) -> RowLike:
        """Who sees the donor help."""
        return helped

    def believe(self, step: Step, recipient_is_good: Row) -> RowLike:
        """Who takes the recipient for good, in judging the donor."""
        return recipient_is_good

    def approve(self, step: Step, approves: Row) -> RowLike:
        """Who approves of the act, after the norm and before `e2`."""
        return approves

    def judge(self, step: Step, approves: Row) -> RowLike:
        """Who approves of the act, after the norm and `e2`."""
        return approves

    def pool(self, step: Step, verdicts: Sequence[Row]) -> RowLike:
        """One verdict on the donor from those on each act. Needed with several `acts_judged`."""
        return verdicts[0]

    def share(self, step: Step, verdict: Row) -> RowLike:
        """The verdict that each observer takes away.

        If the recipient is judged too, this and `store` are called again, with the same `step`.
        """
        return verdict

    def store(self, step: Step, verdict: Row, old: Record) -> Record:
        """The new record of the one judged. Those who did not observe keep the old one."""
        return Record(verdict, old.memory)

    def count(self, step: Step) -> Mapping[str, RowLike]:
        """Truth values or rows, by name. `run.counted["mechanism.name"]` is the mean of each."""
        return {}

    def after_unit(self, event: Event) -> Change:
        """One of the `events` after a unit of time: return `event.rewrite` or `event.copy`."""
        raise NotImplementedError


def name_of(kind: type[Mechanism]) -> str:
    """What a mechanism is called in sweeps, files and flags: `perception_error`, for example."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()


def names_of(kind: type[Mechanism]) -> set[str]:
    """Its name, and those of the mechanisms that it derives from."""
    return {name_of(parent) for parent in kind.__mro__ if issubclass(parent, Mechanism)}


def label(kind: type[Mechanism], field: str) -> str:
    """A parameter's full name, such as `gossip.rate`."""
    return f"{name_of(kind)}.{field}"


def parameters_of(kind: type[Mechanism]) -> Mapping[str, Parameter]:
    known = declared(kind)
    return {
        field.name: known.get(field.name, _UNDECLARED)
        for field in dataclasses.fields(kind)
        if field.name in known or not field.metadata.get("static")
    }


def with_fields(template: Mechanism, changes: Mapping[str, object]) -> Mechanism:
    """A checked copy with some fields changed. It does not call `__init__`, which may be any."""
    fields = {field.name: getattr(template, field.name) for field in dataclasses.fields(template)}
    return assembled(type(template), fields | dict(changes))


def assembled(kind: type[Mechanism], fields: Mapping[str, object]) -> Mechanism:
    mechanism = object.__new__(kind)
    vars(mechanism).update(fields)
    for parent in reversed(kind.__mro__):
        if "__check_init__" in vars(parent):
            vars(parent)["__check_init__"](mechanism)
    return mechanism


def has_values_per_group(mechanism: Mechanism) -> bool:
    declarations = parameters_of(type(mechanism)).items()
    return any(x.batch_shape(getattr(mechanism, field)) for field, x in declarations)


# The stand-in for a user's mechanism in a stored run that was opened without its class.


class Unknown(Mechanism):
    """It keeps what was stored, so the run can be read and saved again, but not played."""

    entry: str = eqx.field(static=True)
    # The array fields, as (name, dtype, JSON).
    _values: tuple[tuple[str, str, str], ...] = eqx.field(static=True)

    @staticmethod
    def named(name: str, entry: str, values: Mapping[str, np.ndarray]) -> "Unknown":
        frozen = tuple((field, str(x.dtype), json.dumps(x.tolist())) for field, x in values.items())
        return _class_named(name)(entry, frozen)

    @property
    def values(self) -> dict[str, np.ndarray]:
        return {field: np.array(json.loads(value), dtype) for field, dtype, value in self._values}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}, not loaded>"

    def memory_rows(self) -> int:
        return json.loads(self.entry)["memory_rows"]

    def judge_as(self, groups: object) -> NoReturn:
        """Every simulation calls this hook first."""
        remedy = "pass that class to load_run(path, mechanisms=[...])"
        if json.loads(self.entry)["built_in"]:
            remedy = "upgrade jaxrep"
        raise ValueError(
            f"this model was loaded without its mechanism {type(self).__name__}; to go on, {remedy}"
        )


@functools.cache
def _class_named(name: str) -> type[Unknown]:
    """A mechanism is known by the name of its class."""
    return types.new_class("".join(filter(str.isprintable, name)), (Unknown,))
