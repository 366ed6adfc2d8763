"""Checking what a hook does, so that a mistake is reported by name and not deep inside JAX."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, UInt32

from .._base.bits import words_for
from .._step.mechanism import Mechanism, label
from .._step.row import ROW_ADVICE, Row, as_row, kind_of
from .._step.views import Change, Record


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
