"""A parameter is declared once. Checks, printing, sweeps, fits, files and flags all read that."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Literal, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base.checks import as_array, as_float, as_size, check_range, refusing_derivatives, whole_or
from .._device.programs import is_traced
from .._norms import Norm, anonymous, as_chances, as_norm, batch_shape, norm_is_valid

_Value = TypeVar("_Value")
#: A checked value: an array if it is traced, and otherwise plain Python.
Value: TypeAlias = (
    Array | np.ndarray | np.generic | bool | int | float | str | tuple[int, ...] | Norm
)
_DECLARATION = "jaxrep.parameter"
_LARGEST_WHOLE = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Parameter:
    """The declaration of one parameter. `parameter` and `flag` explain the fields."""

    help: str = ""
    low: float = -math.inf
    high: float = math.inf
    kind: Literal["real", "whole", "flag", "choice", "norm"] = "real"
    per_group: bool = False
    static: bool = False
    # For a choice, the words that it may be. The first is the default.
    choices: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()

    def convert(self, name: str, value: object) -> Value:
        """A user's value in the form that is kept. A concrete bad one raises."""
        if self.kind == "flag":
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {value!r}")
            return bool(value)
        if self.kind == "choice":
            if not isinstance(value, str) or value not in self.choices:
                listed = " or ".join(map(repr, self.choices))
                raise ValueError(f"{name} must be {listed}, got {value!r}")
            return str(value)
        if self.kind == "norm":
            return _as_norms(name, value)
        if self.static:
            return self._as_sizes(name, value)
        if self.kind == "real":
            is_chances = self.shape and (self.low, self.high) == (0, 1)
            array = (as_chances if is_chances else as_float)(name, value)
        elif is_traced(value):
            array = as_array(name, value)
            if eqx.is_inexact_array(array):
                array = refusing_derivatives(f"{name} is a whole number, and has no slope")(array)
            # A fraction becomes a number that is out of range.
            array = whole_or(-_LARGEST_WHOLE - 1, array)
        else:
            as_array(name, value)  # refuses what is not numeric
            host = np.asarray(value)
            check_range(name, host, self.low, min(self.high, _LARGEST_WHOLE))
            if (host != np.round(host)).any():
                raise ValueError(f"{name} must be whole, got {host.tolist()}")
            array = as_array(name, host, np.int32)
        check_range(name, array, self.low, self.high)
        return array

    @property
    def _whole_range(self) -> tuple[int, int]:
        return int(max(self.low, -_LARGEST_WHOLE)), int(min(self.high, _LARGEST_WHOLE))

    def _as_sizes(self, name: str, value: object) -> int | tuple[int, ...]:
        low, high = self._whole_range
        if self.per_group and not is_traced(value) and np.ndim(cast(Array, value)) == 1:
            return tuple(as_size(name, each, low, high) for each in np.asarray(value).tolist())
        return as_size(name, value, low, high)

    def batch_shape(self, value: Value) -> tuple[int, ...]:
        """The axes in front of the value's own."""
        if isinstance(value, Norm):
            return batch_shape(value)
        return np.shape(value)[: np.ndim(value) - len(self.shape)]

    def check(self, name: str, value: Value, groups: int | None) -> None:
        """Raise if a value is concretely wrong for a model with that many groups."""
        shape = batch_shape(value) if isinstance(value, Norm) else np.shape(value)
        if shape != self.shape and not (self.per_group and shape == (groups, *self.shape)):
            one = "one norm" if self.kind == "norm" else "one number"
            one = f"a table of shape {self.shape}" if self.shape else one
            each = f", or one for each of the {groups} groups" if self.per_group and groups else ""
            by_group = shape == (groups, *self.shape)
            cause = "it is not declared with per_group=True" if by_group else "batch with jax.vmap"
            raise ValueError(f"{name} must be {one}{each}, got shape {shape}: {cause}")
        if self.kind != "flag" and not isinstance(value, str | Norm):
            check_range(name, value, self.low, self.high)

    def admits(self, value: Value) -> Bool[Array, ""]:
        """The traced twin of `check`."""
        if isinstance(value, Norm):
            return norm_is_valid(value)
        array = jnp.asarray(value)
        if self.kind == "whole":
            low, high = self._whole_range
            return jnp.all((array >= low) & (array <= high))
        return jnp.all((array >= self.low) & (array <= self.high) & jnp.isfinite(array))

    def field(self, default: object = dataclasses.MISSING) -> _Value:  # pyright: ignore[reportInvalidTypeVarUse]
        """A dataclass field that carries this declaration. It takes the type of its annotation."""
        return eqx.field(static=self.static, default=default, metadata={_DECLARATION: self})


class Undeclared(Parameter):
    """A field with no declaration: a real number, one for each group, or a pytree of arrays."""

    def convert(self, name: str, value: object) -> PyTree:
        if isinstance(value, Norm):
            raise ValueError(
                f"{name} is a norm: declare it with mechanisms.norm_parameter(help=...)"
            )
        if is_tree(value):
            return jax.tree.map(lambda leaf: _as_leaf(name, leaf), value)
        if isinstance(value, bool | str) or value is None or callable(value):
            is_flag = isinstance(value, bool)
            how = "mechanisms.flag(help=...)" if is_flag else "equinox.field(static=True)"
            raise ValueError(
                f"{name} is not declared, so it must be numeric, got {value!r}: declare it with "
                + how
            )
        return super().convert(name, value)

    def batch_shape(self, value: PyTree) -> tuple[int, ...]:
        return () if is_tree(value) else super().batch_shape(value)

    def check(self, name: str, value: PyTree, groups: int | None) -> None:
        if not is_tree(value) and (shape := np.shape(value)) not in ((), (groups,)):
            each = f", or one for each of the {groups} groups" if groups else ""
            raise ValueError(
                f"{name} must be one number{each}, got shape {shape}: declare an array with "
                f"mechanisms.parameter(shape={shape}, help=...), or batch with jax.vmap"
            )
        for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(value)):
            check_range(name, leaf, self.low, self.high)

    def admits(self, value: PyTree) -> Bool[Array, ""]:
        reals = filter(eqx.is_inexact_array, jax.tree.leaves(value))
        return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in reals], bool))


def is_tree(value: object) -> bool:
    """Whether a field holds a pytree of the user's, and not numbers that make one array."""
    if isinstance(value, Norm) or value is None:
        return False
    if type(value) in (list, tuple):
        return any(is_tree(x) or (eqx.is_array(x) and x.ndim > 0) for x in cast(list, value))
    return not jax.tree_util.all_leaves([value])


@jax.tree_util.register_static
class _StaticInt(int):
    pass


@jax.tree_util.register_static
class _StaticStr(str):
    pass


def _as_leaf(name: str, leaf: object) -> PyTree:
    """A network also holds functions, sizes and switches, which `jit` cannot take as leaves."""
    if isinstance(leaf, int):
        return _StaticInt(leaf)
    if isinstance(leaf, str):
        return _StaticStr(leaf)
    if callable(leaf):
        return jax.tree_util.Partial(leaf)
    array = as_array(name, leaf)
    if eqx.is_inexact_array(array):
        check_range(name, array, -math.inf, math.inf)
    return array


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    help: str,
    default: float | None = None,
    whole: bool = False,
    per_group: bool = False,
    static: bool = False,
    shape: tuple[int, ...] = (),
) -> _Value:  # pyright: ignore[reportInvalidTypeVarUse]
    """Declare a numeric field of a `Mechanism`.

    Args:
        low: The least value.
        high: The greatest value.
        help: A sentence that says what it means.
        default: Its value if none is given. By default one must be given.
        whole: Whether it is an integer.
        per_group: Whether a mixed population may have one value for each group.
        static: Whether it is an integer that fixes a size or a structure. It is then kept as a
            Python number, and another value compiles another program.
        shape: For a table, its shape. A table of chances, from 0 to 1, stays Boolean if it is given
            as truth values or integers, and then needs no random numbers.
    """
    if static and shape:
        raise ValueError("a table cannot be static; use equinox.field(static=True) and tuples")
    kind = "whole" if whole or static else "real"
    declared = Parameter(help, low, high, kind, per_group, static, shape=tuple(shape))
    return declared.field(dataclasses.MISSING if default is None else default)


def norm_parameter(*, help: str, per_group: bool = False) -> _Value:  # pyright: ignore[reportInvalidTypeVarUse]
    """Declare a field of a `Mechanism` that takes a norm or its name, and holds a `Norm`.

    Args:
        help: A sentence that says what it means.
        per_group: Whether a mixed population may have a list with a norm for each group.
    """
    return Parameter(help, kind="norm", per_group=per_group).field()


def _as_norms(name: str, value: object) -> Norm:
    try:
        is_list = isinstance(value, list | tuple)
        norm = (
            value if isinstance(value, Norm) else Norm.stack(value) if is_list else as_norm(value)
        )
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if norm.recipient is not None:
        raise ValueError(f"{name} must not judge the recipient: only the model's own norms can")
    return anonymous(norm)


def flag(*, help: str, default: bool = False) -> _Value:  # pyright: ignore[reportInvalidTypeVarUse]
    """Declare a field of a `Mechanism` that is True or False. Hooks may test it with `if`."""
    return Parameter(help, kind="flag", static=True).field(default)


def choice(*choices: str, help: str) -> _Value:  # pyright: ignore[reportInvalidTypeVarUse]
    """Declare a field that is one of some words, by default the first."""
    return Parameter(help, kind="choice", static=True, choices=choices).field(choices[0])


def declared(module: type[eqx.Module]) -> Mapping[str, Parameter]:
    """The fields of a class that carry a declaration, in order."""
    fields = dataclasses.fields(module)
    return {x.name: x.metadata[_DECLARATION] for x in fields if _DECLARATION in x.metadata}
