"""Checking a model's mechanisms: the hooks of each, and each against the others."""

import dataclasses
import difflib
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import CodeType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import as_array, as_size
from .._device.programs import is_traced
from .._norms import Norm
from .mechanism import (
    RATES,
    Actions,
    Coin,
    Coins,
    Context,
    Encounter,
    Individuals,
    Mechanism,
    Need,
    Needs,
    Recipients,
    Shuffle,
    Verdicts,
    label,
    name_of,
    names_of,
    parameters_of,
)
from .parameters import Parameter

# Which hooks a class overrides, and slips that would leave the plain step in place unnoticed.

HOOKS = [name for name, x in vars(Mechanism).items() if name[0] != "_" and inspect.isfunction(x)]
# Each takes what the mechanism before it left.
_CHAINED = ("judge_as", "start", "meet", "regard", "intend", "act", "see", "believe", "approve")
_CHAINED += ("judge", "share", "after_unit")
# What each of these declares is used by one hook alone.
_USED_BY = dict.fromkeys(("events", "event_needs", "unit_needs"), "after_unit")
_USED_BY |= {"meeting_needs": "meet", "transfers": "count"}
# With only these, a class changes nothing.
_IDLE = {"needs", "memory_rows"}


def overrides(mechanism: Mechanism, hook: str) -> bool:
    return any(hook in vars(x) for x in type(mechanism).__mro__ if x is not Mechanism)


def order_matters(first: Mechanism, second: Mechanism) -> bool:
    return any(overrides(first, hook) and overrides(second, hook) for hook in _CHAINED)


def _calls(kind: type[Mechanism], method: str) -> bool:
    """Whether another method of the class uses that name."""

    def names(code: CodeType) -> Iterator[str]:
        yield from code.co_names
        yield from (x for inner in code.co_consts if type(inner) is CodeType for x in names(inner))

    others = (getattr(kind, name, None) for name in dir(kind) if name != method)
    functions = (inspect.unwrap(x) for x in others if callable(x))
    return any(method in names(x.__code__) for x in functions if inspect.isfunction(x))


def check_spelling(mechanism: Mechanism) -> None:
    kind, excludes = type(mechanism), mechanism.excludes
    if isinstance(excludes, str) or not all(
        isinstance(x, str) and x == x.lower() for x in excludes
    ):
        raise TypeError(
            f"{kind.__name__}.excludes must be a tuple of names such as ('perception_error',), "
            f"got {excludes!r}"
        )
    unused = [hook for hook in HOOKS if not overrides(mechanism, hook)]
    used = set(HOOKS) - set(unused)
    for hook in used:
        if not callable(value := getattr(mechanism, hook)):
            raise TypeError(f"{kind.__name__}.{hook} must be a method, got {value!r}")
        first, second, *_ = (parent for parent in kind.__mro__ if hook in vars(parent))
        if first is Mechanism:
            raise TypeError(
                f"Mechanism.{hook} hides {second.__name__}.{hook}, so no step would call it: list "
                f"{second.__name__} first among the parents of {kind.__name__}"
            )
    for method in _other_methods(kind):
        meant = difflib.get_close_matches(method, unused, n=1, cutoff=0.8)
        takes_a_view = {"step", "event"} & set(inspect.signature(getattr(kind, method)).parameters)
        if meant or not used or ((takes_a_view or used <= _IDLE) and not _calls(kind, method)):
            advice = f"did you mean {meant[0]}?" if meant else f"the hooks are {', '.join(HOOKS)}."
            raise TypeError(
                f"{kind.__name__}.{method} is not a hook, so no step would call it: {advice} "
                "If it is a helper, begin its name with an underscore"
            )
    for declaration, hook in _USED_BY.items():
        if hook in unused and declaration not in unused:
            raise TypeError(f"{kind.__name__} has {declaration}, so it must override {hook}")


def _other_methods(kind: type[Mechanism]) -> list[str]:
    """The public methods that `Mechanism` does not have, with any that a decorator wraps."""
    known = {*dir(Mechanism), *(field.name for field in dataclasses.fields(kind))}
    names = (name for name in dir(kind) if name[0] != "_" and name not in known)
    return [name for name in names if inspect.isfunction(inspect.unwrap(getattr(kind, name)))]


def needs_of(mechanism: Mechanism, method: str) -> Needs:
    # Equinox is slow to bind a method.
    return getattr(mechanism, method)() if overrides(mechanism, method) else {}


# Checking a model's mechanisms: each by itself, and against each other.

MOST_ACTS = 32
MOST_MEMORY_ROWS = 32
# The kinds of need that each declaring method may return.
_ALLOWED = {
    "needs": (Coins, Coin, Individuals, Recipients, Actions, Verdicts),
    "meeting_needs": (Coin, Individuals, Shuffle),
    "event_needs": (Coins, Coin, Individuals, Encounter),
    "unit_needs": (Coins, Coin, Individuals),
}
# A step can take only one answer from these hooks.
_SOLE_HOOKS = ("own_recipients", "pool", "store")
_NORMS = Parameter(kind="norm", per_group=True)
_TABLE = Parameter(low=0, high=1, per_group=True, shape=(2, 2))


def as_mechanisms(value: object) -> tuple[Mechanism, ...]:
    if isinstance(value, Mechanism):
        return (value,)
    if isinstance(value, str | type) or not isinstance(value, Iterable):
        raise ValueError(f"mechanisms must be a list of jaxrep.Mechanism objects, got {value!r}")
    mechanisms = tuple(value)
    for each in mechanisms:
        if isinstance(each, type) and issubclass(each, Mechanism):
            raise ValueError(f"mechanisms takes objects, not classes: write {each.__name__}(...)")
        if not isinstance(each, Mechanism):
            raise ValueError(f"mechanisms must hold jaxrep.Mechanism objects, got {each!r}")
        check_spelling(each)
    return mechanisms


def check_mechanisms(
    mechanisms: Sequence[Mechanism],
    *,
    n: int | float,
    groups: int | None,
    has_graph: bool,
    judges_recipient: bool,
    tag_count: int,
) -> list[Array]:
    """Raise on whatever is concretely wrong, and return the conditions that are traced."""
    by_name: dict[str, Mechanism] = {}
    for mechanism in mechanisms:
        if (name := name_of(type(mechanism))) in by_name:
            raise ValueError(f"a model takes {type(mechanism).__name__} ({name}) only once")
        # NumPy leaves keep the checks out of the compiler.
        by_name[name] = mechanism if is_traced(mechanism) else jax.device_get(mechanism)
    _check_contradictions(by_name)

    undecided: list[Array] = []
    earlier = frozenset[str]()
    with jax.ensure_compile_time_eval():
        for name, mechanism in by_name.items():
            others = {key: other for key, other in by_name.items() if key != name}
            context = Context(n, has_graph, judges_recipient, others, undecided, tag_count, earlier)
            _check_declarations(mechanism, context, groups)
            mechanism.check(context)
            earlier |= names_of(type(mechanism))
    return undecided


def _check_contradictions(by_name: Mapping[str, Mechanism]) -> None:
    def refuse(first: Mechanism, second: Mechanism, reason: str) -> None:
        raise ValueError(
            f"{type(first).__name__} and {type(second).__name__} cannot be combined: {reason}"
        )

    for mechanism, other in itertools.permutations(by_name.values(), 2):
        for name in names_of(type(other)).intersection(mechanism.excludes):
            refuse(mechanism, other, f"{name_of(type(mechanism))} contradicts {name}")
    for hook in _SOLE_HOOKS:
        owners = [mechanism for mechanism in by_name.values() if overrides(mechanism, hook)]
        # A second `store` could not know what the first one's memory means.
        if len(owners) > 1:
            refuse(owners[0], owners[1], f"both override {hook}")


def _check_declarations(mechanism: Mechanism, context: Context, groups: int | None) -> None:
    kind = type(mechanism)
    for field, declaration in parameters_of(kind).items():
        value = getattr(mechanism, field)
        declaration.check(label(kind, field), value, groups)
        if is_traced(value):
            context.require(declaration.admits(value), "")
    as_size(f"{kind.__name__}.memory_rows()", mechanism.memory_rows(), 0, MOST_MEMORY_ROWS)
    acts = as_size(f"{kind.__name__}.acts_judged()", mechanism.acts_judged(), 1, MOST_ACTS)
    if acts > 1 and not overrides(mechanism, "pool"):
        raise ValueError(f"{kind.__name__} judges {acts} acts, so it must override pool")
    if mechanism.remembers_tags:
        context.require(context.tag_count > 0, f"{kind.__name__} needs a model with tags")
        message = f"{kind.__name__} remembers tags, so it cannot override store"
        context.require(not overrides(mechanism, "store"), message)
    for method, allowed in _ALLOWED.items():
        needs = needs_of(mechanism, method)
        if not isinstance(needs, Mapping) or not all(
            isinstance(name, str) and isinstance(need, allowed) for name, need in needs.items()
        ):
            kinds = ", ".join(each.__name__ for each in allowed)
            raise TypeError(
                f"{kind.__name__}.{method} must return a dict from names to {kinds}; got {needs!r}"
            )
        for name, need in needs.items():
            title = f"{kind.__name__}.{method}()[{name!r}]"
            _check_need(
                title, need, context, groups, has_donor=method in ("needs", "meeting_needs")
            )
    if both := needs_of(mechanism, "unit_needs").keys() & mechanism.event_needs().keys():
        raise ValueError(f"{kind.__name__} has {min(both)!r} in both unit_needs and event_needs")


def _check_need(
    title: str, need: Need, context: Context, groups: int | None, has_donor: bool
) -> None:
    if isinstance(need, Individuals):
        left_out = need.besides_donor + need.besides_recipient
        context.require(has_donor or not left_out, f"{title}: an event has no donor or recipient")
        least = need.count + left_out
        context.require(context.n >= least, f"{title} needs n of at least {least}")
    if isinstance(need, Encounter):
        context.require(
            context.tag_count > 0 or not need.by_tag, f"{title} needs a model with tags"
        )
    if isinstance(need, Actions | Verdicts) and need.rule is not None:
        rule = need.rule if isinstance(need.rule, Norm) else as_array(title, need.rule)
        declaration = _NORMS if isinstance(rule, Norm) else _TABLE
        declaration.check(title, rule, groups)
        if is_traced(rule):
            context.require(declaration.admits(rule), "")
    if isinstance(need, Coin | Coins) and isinstance(need.chance, str):
        context.require(need.chance in RATES, f"{title} can name only the rates e1 and e2")
    elif isinstance(need, Coin | Coins):
        chance = (jnp if is_traced(need.chance) else np).asarray(need.chance)
        by_group = has_donor or isinstance(need, Coins)
        context.require(
            chance.shape == () or (by_group and chance.shape == (groups,)),
            f"{title} must have one chance, or one for each group; got shape {chance.shape}",
        )
        context.require((chance >= 0) & (chance <= 1), f"{title} must have a chance in [0, 1]")
