"""Calling a user's hooks: checking what they return, and noticing when their code changes."""

import dataclasses
import functools
import hashlib
import pickle
import types
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, PyTree, UInt32

from .._base.bits import words_for
from .._device.backend import standard_promotion
from .._device.programs import (
    as_text,
    calls_python,
    closes_over_tracer,
    draws_random_numbers,
    is_traced,
    is_under_transformation,
)
from .._device.sharding import without_mesh
from .._model.description import is_built_in
from .._model.model import Model, check_model, group_count
from .._step.mechanism import (
    Actions,
    Coin,
    Coins,
    Encounter,
    Individuals,
    Mechanism,
    Need,
    Needs,
    Verdicts,
    label,
)
from .._step.row import ROW_ADVICE, Row, RowLike, as_row, kind_of
from .._step.validation import HOOKS, overrides
from .._step.views import Change, Event, Meetings, Population, Record, Scene, Step

# Checking what a hook does, so that a mistake is reported by name and not deep inside JAX.


class HookError(TypeError, ValueError):
    """A hook returned the wrong type, or the wrong shape."""

    def __init__(self, mechanism: Mechanism, hook: str, expected: str, got: str) -> None:
        super().__init__(f"{type(mechanism).__name__}.{hook} must return {expected}, got {got}")


def call_hook(mechanism: Mechanism, hook: str, *arguments: object) -> object:
    """Every hook is called through this, which notices the usual slips."""
    name = f"{type(mechanism).__name__}.{hook}"
    try:
        return getattr(mechanism, hook)(*arguments)
    except KeyError as error:
        error.add_note("To use a draw, a mechanism asks for it by that name, as in needs().")
        raise
    except jax.errors.TracerBoolConversionError as error:
        error.add_note(f"In {name}: a hook is traced, so choose with M.where, and not with if.")
        raise
    except TypeError as error:
        if ".Row" in str(error):
            error.add_note(f"In {name}: {ROW_ADVICE}. step.helped and helps are rows too.")
        raise


def checked_row(mechanism: Mechanism, hook: str, value: object, n: int) -> Row:
    expected = f"a Row of {n} observers, or one truth value"
    try:
        row = as_row(value, n)
    except TypeError as error:
        raise HookError(mechanism, hook, expected, f"{kind_of(value)} ({error})") from None
    words, width = row.words.shape
    if words not in (1, words_for(n)) or width != 1:
        raise HookError(mechanism, hook, expected, f"{width} truth values for each observer")
    return row


def checked_numbers(mechanism: Mechanism, hook: str, value: object, n: int) -> Int32[Array, " n"]:
    is_array = isinstance(value, jax.Array | np.ndarray)
    if not is_array or value.shape != (n,) or not jnp.issubdtype(value.dtype, jnp.integer):
        raise HookError(mechanism, hook, f"integers of shape ({n},)", kind_of(value))
    array = jnp.asarray(value)
    return array if array.dtype == jnp.int32 else array.astype(jnp.int32)


def checked_pairs(mechanism: Mechanism, value: object, n: int) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise HookError(mechanism, "meet", "the donors and the recipients", kind_of(value))
    donors, recipients = (checked_numbers(mechanism, "meet", each, n) for each in value)
    return donors, recipients


def checked_record(mechanism: Mechanism, value: object, n: int) -> list[Row]:
    """The opinions, then the mechanism's rows of memory."""
    count = mechanism.memory_rows()
    expected = f"a Record whose memory is a tuple of memory_rows() = {count} rows"
    if not isinstance(value, Record):
        raise HookError(mechanism, "store", expected, kind_of(value))
    if not isinstance(value.memory, tuple | list) or len(value.memory) != count:
        raise HookError(mechanism, "store", expected, f"the memory {value.memory!r}")
    return [checked_row(mechanism, "store", x, n) for x in (value.opinions, *value.memory)]


def checked_change(mechanism: Mechanism, value: object) -> Change:
    if not isinstance(value, Change):
        expected = "the result of event.rewrite or event.copy"
        raise HookError(mechanism, "after_unit", expected, kind_of(value))
    return value


def checked_counts(mechanism: Mechanism, value: object, n: int) -> dict[str, UInt32[Array, ""]]:
    """By their full names, for how many observers each is true."""
    kind = type(mechanism)
    if not isinstance(value, Mapping):
        raise HookError(mechanism, "count", "a dict of truth values or rows", kind_of(value))
    found = {}
    for name, flags in value.items():
        if not isinstance(name, str) or not name.isidentifier() or name.endswith("_stderr"):
            expected = "names like those of Python's variables, which do not end in _stderr"
            raise HookError(mechanism, "count", expected, repr(name))
        row = checked_row(mechanism, f"count()[{name!r}]", flags, n)
        amount = row.count()[0] if isinstance(flags, Row) else (row.words[0, 0] & 1) * n
        found[label(kind, name)] = amount.astype(jnp.uint32)
    return found


def checked_events(mechanism: Mechanism, value: object) -> Array:
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array) or np.ndim(value):
        raise HookError(mechanism, "events", "one number", kind_of(value))
    return jnp.asarray(float(value) if isinstance(value, int) and value >= 2**31 else value)


# Knowing a user's mechanism by the programs that its hooks trace to.
#
# JAX reuses a compiled simulation for every model of one structure, whatever has become of the
# globals, closures and methods that its hooks read. So each call traces the hooks again, by
# themselves, and makes their digest a part of the structure.

#: For some structures of model, the class that each of their mechanisms is played as.
Kinds: TypeAlias = dict[Hashable, list[type[Mechanism]]]

_DIGEST = "_hooks_digest"
_DECLARATIONS = ("needs", "meeting_needs", "event_needs", "unit_needs", "transfers")
_DECLARATIONS += ("memory_rows", "acts_judged")
# A hook's own coin can fall the same way twice, so a new program is traced this many times more.
_REPEATS = 40
_USE_NEEDS = (
    "Hooks run once, when they are compiled, so every step would get the same draw: ask for Coins "
    "or Coin in needs()"
)
_repeatable: set[Hashable] = set()


def with_digests(model: Model, known: Kinds) -> tuple[Mechanism, ...]:
    """The model's mechanisms, with each of the user's as a subclass that stands for its digest."""
    if any(_DIGEST in vars(type(x)) for x in model.mechanisms) and is_under_transformation():
        return model.mechanisms
    leaves, structure = jax.tree.flatten(model)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    if (structure, shapes) not in known:
        known[structure, shapes] = [
            type(each) if is_built_in(each) else _kind_for(structure.unflatten(shapes), place)
            for place, each in enumerate(model.mechanisms)
        ]
    copies = tuple(object.__new__(kind) for kind in known[structure, shapes])
    for copy, mechanism in zip(copies, model.mechanisms, strict=True):
        vars(copy).update(vars(mechanism))
    return copies


def digest_of(mechanism: Mechanism) -> str | None:
    """For one from `with_digests`. None if a hook calls back to Python, which no digest covers."""
    return getattr(mechanism, _DIGEST)


def _kind_for(model: Model, place: int) -> type[Mechanism]:
    mechanism = model.mechanisms[place]
    kind = type(mechanism)
    traces = {x: _trace(model, place, x) for x in HOOKS if overrides(mechanism, x)}
    flags = (kind.remembers_tags, kind.rules_out_self_pairing, kind.chooses_norm)
    digest = _digest(repr((flags, traces)))
    for hook, trace in traces.items():
        if (seen := (jax.tree.structure(mechanism), hook, trace)) not in _repeatable:
            _check_repeatable(model, place, hook, trace)
            _repeatable.add(seen)
    if any(trace.calls_python for trace in traces.values()):
        # A new class each time, so that no compiled program keeps an earlier callback.
        return _subclass.__wrapped__(kind, None)
    return _subclass(kind, digest)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@functools.cache
def _subclass(kind: type[Mechanism], digest: str | None) -> type[Mechanism]:
    members = {_DIGEST: digest, "__module__": kind.__module__}
    return types.new_class(kind.__name__, (kind,), exec_body=lambda body: body.update(members))


class _Trace(NamedTuple):
    digest: str
    calls_python: bool


def _check_repeatable(model: Model, place: int, hook: str, first: _Trace) -> None:
    name = f"{type(model.mechanisms[place]).__name__}.{hook}"
    # Another thread may draw from NumPy too, but hardly during every trace.
    always_draws = True
    for _ in range(_REPEATS):
        before = pickle.dumps(np.random.get_state(legacy=False))
        if _trace(model, place, hook) != first:
            raise ValueError(
                f"{name} gives another program each time it is traced, as when it draws random "
                f"numbers or changes a variable. {_USE_NEEDS}, and keep state in memory_rows()"
            )
        always_draws &= pickle.dumps(np.random.get_state(legacy=False)) != before
    if always_draws:
        raise ValueError(f"{name} draws random numbers from numpy.random. {_USE_NEEDS}")


@standard_promotion
def _trace(model: Model, place: int, hook: str) -> _Trace:
    """The leaves of `model` are shapes."""
    name, constant = f"{type(model.mechanisms[place]).__name__}.{hook}", []

    def call(model: Model, *blanks: Array) -> PyTree:
        mechanism = model.mechanisms[place]
        if hook == "check":
            result = check_model(model)
        else:
            arguments = _StandIns(model, mechanism, *blanks).arguments(hook)
            result = call_hook(mechanism, hook, *arguments)
        if isinstance(result, Mapping):
            # By name, so that a digest does not depend on the file that defines the class.
            result = [
                (k, (type(x).__name__, vars(x)) if isinstance(x, Need) else x)
                for k, x in result.items()
            ]
        leaves, structure = jax.tree.flatten(result)
        constant.extend([structure, *(None if is_traced(x) else x for x in leaves)])
        return list(filter(is_traced, leaves))

    blanks = [jax.ShapeDtypeStruct((), dtype) for dtype in (jnp.uint32, jnp.int32, bool)]
    with without_mesh():
        program = jax.make_jaxpr(call)(model, *blanks)
    if closes_over_tracer(program):
        raise ValueError(
            f"{name} closes over a value that grad, vmap or jit is tracing: make it a field of the "
            "mechanism"
        )
    if draws_random_numbers(program):
        raise ValueError(f"{name} draws random numbers from jax.random. {_USE_NEEDS}")
    return _Trace(_digest(as_text([program, constant])), calls_python(program))


@dataclasses.dataclass(frozen=True)
class _StandIns:
    """What hooks are shown, as values that nothing is known of but their types.

    Each is a variable of its own in the program, which so records what a hook reads.
    """

    model: Model
    mechanism: Mechanism
    word: Array
    number: Array
    flag: Array

    def arguments(self, hook: str) -> tuple[object, ...]:
        n, mechanism = int(self.model.n), self.mechanism
        if hook in _DECLARATIONS:
            return ()
        if hook == "events":
            return (n,)
        groups, tags, donors, recipients = _unknown(4, self.number, (n,))
        if hook == "judge_as":
            return (groups,)
        (judges,) = _unknown(1, self.word, (group_count(self.model) or 1, words_for(n)))
        edges = None if self.model.graph is None else _unknown(1, self.word, (n, words_for(n)))[0]
        population = Population(n, groups, tags, self.model.e1, self.model.e2, judges, edges)
        if hook == "start":
            return population, *self._rows(1)
        if hook == "meet":
            drawn = self._drawn(mechanism.meeting_needs(), (n,))
            return Meetings(**vars(population), drawn=drawn), donors, recipients

        planes = 1 + int(mechanism.memory_rows())
        present = vars(population) | {
            "_read": lambda target: self._rows(planes, target),
            "_own": slice(1, planes),
        }
        first, second = _unknown(2, self.number)
        if hook == "after_unit":
            drawn = self._drawn({**mechanism.event_needs(), **mechanism.unit_needs()})
            read_word = functools.partial(_unknown, planes, self.word, (1,))
            return (Event(**present, drawn=drawn, index=first, _read_word=read_word),)
        given, *rows = self._rows(10)
        facts = ("of_donor", "of_recipient", "donor_likes", "same_tag", "donor_likes_self")
        step = Step(
            **present,
            **dict(zip(facts, rows[:5], strict=True)),
            drawn=self._drawn(mechanism.needs()),
            donor=first,
            recipient=second,
            _decided=dict(zip(("intends", "helped", "seen", "believed"), rows[5:], strict=True)),
        )
        if hook in ("observers", "own_recipients", "count"):
            return (step,)
        if hook == "pool":
            acts = max(int(each.acts_judged()) for each in self.model.mechanisms)
            return step, list(self._rows(acts))
        if hook == "store":
            opinions, *memory = self._rows(planes)
            return step, given, Record(opinions, tuple(memory))
        return step, given

    def _rows(self, count: int, *causes: PyTree) -> tuple[Row, ...]:
        n = int(self.model.n)
        return tuple(Row(x, n) for x in _unknown(count, self.word, (words_for(n), 1), *causes))

    def _drawn(self, needs: Needs, shape: tuple[int, ...] = ()) -> dict[str, PyTree]:
        return {name: self._draw(need, shape) for name, need in needs.items()}

    def _draw(self, need: Need, shape: tuple[int, ...]) -> PyTree:
        if isinstance(need, Coin):
            return _unknown(1, self.flag, shape)[0]
        if isinstance(need, Individuals):
            return _unknown(need.count, self.number, shape)
        if not isinstance(need, Coins | Actions | Verdicts | Encounter):
            return _unknown(1, self.number, (int(self.model.n),))[0]
        (row,) = self._rows(1)

        def in_case(*case: RowLike | None) -> Row:
            # The place of an argument that is left out counts too.
            return self._rows(1, row, [self.number if x is None else x for x in case])[0]

        if isinstance(need, Encounter):
            donor, recipient = _unknown(2, self.number)
            return Scene(donor, recipient, row, in_case)
        return row if isinstance(need, Coins) else in_case


def _unknown(count: int, blank: Array, shape: tuple[int, ...] = (), *causes: PyTree) -> PyTree:
    """A tuple of new variables with the dtype of `blank`, which depend on the `causes`."""
    return lax.optimization_barrier(((lax.broadcast(blank, shape),) * count, causes))[0]
