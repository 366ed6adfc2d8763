"""A row of opinions that reads like a Boolean array and is packed underneath."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, UInt32

from .._base import bits
from .._base.types import ArrayLike, IntLike
from .._device.programs import is_traced, present_trace

# Noticing when a hook computes the number of an individual who does not exist.
#
# JAX clamps a traced index without a word, so such a hook would read someone else's opinions.


class IndexChecks:
    """The checks of one step or event. Numbers that the simulator drew itself cost no check."""

    def __init__(self) -> None:
        self.trace = present_trace()
        self.known: list[Array] = []
        self.checks: list[Array] = []

    @property
    def all_exist(self) -> Bool[Array, ""] | None:
        """None if there was nothing to check."""
        return reduce(jnp.logical_and, self.checks) if self.checks else None


_current: ContextVar[IndexChecks | None] = ContextVar("index checks", default=None)


@contextlib.contextmanager
def check_indices() -> Iterator[IndexChecks]:
    token = _current.set(found := IndexChecks())
    try:
        yield found
    finally:
        _current.reset(token)


def mark_in_bounds(*individuals: Array) -> None:
    if (found := _current.get()) is not None:
        found.known.extend(individuals)


def check_exist(individuals: Array, n: int) -> None:
    found = _current.get()
    if found is None or any(individuals is each for each in found.known):
        return
    # A value cannot leave a loop, a branch or a `vmap` of the hook's own.
    if present_trace() == found.trace:
        found.checks.append((individuals.astype(jnp.uint32) < n).all())
        found.known.append(individuals)


def still_valid(valid: Array, all_exist: Array | None) -> Array:
    """Without a check this is `valid` itself, which a loop then need not carry."""
    return valid if all_exist is None else valid & all_exist


ROW_ADVICE = "a row is packed: use row.count(), row[i], mechanisms.where or row.to_array()"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Row:
    """One truth value for each of `n` observers, such as their opinions of the donor.

    Rows combine by `&`, `|`, `^`, `~`, `==`, `!=` and `where`, with each other and with single
    truth values. `row[i]` is one observer's value and `row.count()` the number of true ones, both
    of shape `(1,)`. For anything else there are `to_array` and `Row.of`.
    """

    # `[word, 1]`, or `[1, 1]` if all words are the same. The last word's spare bits hold anything.
    words: Array
    n: int = field(metadata={"static": True})

    # NumPy then leaves `numpy.True_ & row` to this class.
    __array_ufunc__ = None

    @staticmethod
    def of(flags: ArrayLike) -> "Row":
        """A row from a Boolean array of shape `(n,)`."""
        array = jnp.asarray(flags)
        if array.dtype != bool or array.ndim != 1:
            raise TypeError(f"Row.of takes a Boolean array of shape (n,), got {kind_of(array)}")
        return row_of(bits.pack(array), len(array))

    def to_array(self) -> Bool[Array, " n"]:
        """The row as a Boolean array of shape `(n,)`. Working on that is some 32 times as slow."""
        return bits.unpack(words_of(self), self.n)

    def count(self) -> Int32[Array, " columns"]:
        """The number of true entries."""
        return bits.count_bits(self._all_words.T, bits.everyone(self.n))

    def __getitem__(self, observer: IntLike) -> Bool[Array, " columns"]:
        index = as_individual(observer, self.n)
        return (bits.take(self._all_words, index >> 5) >> bits.place_in_word(index)) & 1 == 1

    def __len__(self) -> int:
        return self.n

    def __invert__(self) -> "Row":
        return Row(~self.words, self.n)

    def __and__(self, other: "RowLike") -> "Row":
        return Row(self.words & as_row(other, self.n).words, self.n)

    def __or__(self, other: "RowLike") -> "Row":
        return Row(self.words | as_row(other, self.n).words, self.n)

    def __xor__(self, other: "RowLike") -> "Row":
        return Row(self.words ^ as_row(other, self.n).words, self.n)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__

    def __ne__(self, other: "RowLike") -> "Row":  # pyright: ignore[reportIncompatibleMethodOverride]
        return self ^ other

    def __eq__(self, other: "RowLike") -> "Row":  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self ^ other)

    def __bool__(self) -> bool:
        raise TypeError("a row has no single truth value: use &, |, ~ and where, not and, or, if")

    def __array__(self, dtype: object = None, copy: bool | None = None) -> NoReturn:
        # NumPy would otherwise read the row entry by entry, or wrap it as one object.
        raise TypeError(ROW_ADVICE)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a Row is no array, and has no {name}; {ROW_ADVICE}")

    def __repr__(self) -> str:
        return f"Row(n={self.n})"

    @property
    def _all_words(self) -> Array:
        return jnp.broadcast_to(self.words, (bits.words_for(self.n), self.words.shape[1]))


#: A row, or one truth value that stands for every observer.
RowLike: TypeAlias = Row | bool | np.bool_ | np.ndarray | Array


def row_of(words: Array, n: int) -> Row:
    """From words as the simulator keeps them, along one axis."""
    return Row(words[:, None], n)


def words_of(row: Row) -> UInt32[Array, " words"]:
    return row._all_words.reshape(bits.words_for(row.n))


def as_row(value: object, n: int) -> Row:
    if isinstance(value, Row):
        if value.n != n:
            raise TypeError(f"a row of {value.n} observers cannot be used among {n}")
        return value
    flag = jnp.asarray(value) if isinstance(value, bool | np.bool_ | np.ndarray | Array) else None
    if flag is None or flag.dtype != bool or flag.ndim > 1:
        raise TypeError(f"a row combines with rows and with truth values, got {kind_of(value)}")
    if flag.shape == (n,):
        raise TypeError("an array with an entry for each observer must be packed by Row.of")
    return Row(bits.spread(flag).reshape(1, -1), n)


def where(condition: RowLike, if_true: RowLike, if_false: RowLike) -> Row:
    """For each observer, `if_true` where `condition` holds and `if_false` elsewhere.

    At least one of the three is a `Row`. The others may be single truth values.
    """
    values = (condition, if_true, if_false)
    n = next((value.n for value in values if isinstance(value, Row)), None)
    if n is None:
        raise TypeError("where needs at least one Row; for plain arrays use jax.numpy.where")
    return Row(bits.choose(*(as_row(value, n).words for value in values)), n)


def as_individual(value: object, n: int) -> Int32[Array, ""]:
    index = jnp.asarray(value) if isinstance(value, int | np.generic | np.ndarray | Array) else None
    if index is None or index.ndim or not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"an individual is one integer, got {kind_of(value)}")
    if is_traced(value):
        check_exist(index, n)
    elif not 0 <= (number := int(np.asarray(value))) < n:
        raise IndexError(f"individuals are numbered from 0 to {n - 1}, got {number}")
    return index if index.dtype == jnp.int32 else index.astype(jnp.int32)


def kind_of(value: object) -> str:
    if isinstance(value, np.ndarray | Array):
        return f"an array of dtype {value.dtype} and shape {value.shape}"
    return type(value).__name__
