"""Which hooks a class overrides, and slips that would leave the plain step in place unnoticed."""

import dataclasses
import difflib
import inspect
from collections.abc import Iterator
from types import CodeType

from .mechanism import Mechanism
from .needs import Needs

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
