"""A norm is a set of tables: how to judge, and how to act."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Shaped, UInt8

from .._base.checks import as_array, as_float, as_size, check_range, within
from .._base.printing import as_call
from .._base.types import ArrayLike, IntLike
from .._device.programs import is_traced
from .._device.sharding import shardable
from .names import LEADING_EIGHT as LEADING_EIGHT
from .names import (
    NAME_BYTES,
    Tables,
    decode_name,
    distinct_tables,
    encode_name,
    name_of,
    tables_named,
)
from .names import SECOND_ORDER_NORMS as SECOND_ORDER_NORMS
from .names import short_name as short_name

# Which norms of a traced stack are constants, so that a gradient need not move their entries.
#
# JAX gives a stacked table one tangent for all its rows, and in reverse mode does not show which of
# them are 0. So the rows are noted when they are stacked, for that very array. Any array that is
# made from it is another object, and all of its rows count as variable.

_CONSTANT_ROWS: dict[int, tuple[bool, ...]] = {}


def note_constant_rows(table: object, are_constant: Sequence[bool]) -> None:
    _CONSTANT_ROWS[id(table)] = tuple(are_constant)
    weakref.finalize(table, _CONSTANT_ROWS.pop, id(table), None)


def constant_rows(table: object) -> tuple[bool, ...]:
    """Empty unless this is a table that was noted."""
    return _CONSTANT_ROWS.get(id(table), ())


# Norms are stacked and split in NumPy, where a small operation costs far less than in JAX.
_Leaf: TypeAlias = Array | np.ndarray
_Tree = TypeVar("_Tree")

# `[action, recipient, donor]`: the verdict on the recipient is the opinion already held.
_KEEP_OPINION = np.indices((2, 2, 2))[1].astype(bool)
_NO_NAME = np.zeros(NAME_BYTES, np.uint8)
_MOST_NAMES_SHOWN = 8
#: The fields of a `Norm` that hold its tables. Stored files call them the same.
TABLES = ("assess", "act", "recipient")


class Norm(eqx.Module):
    """How an individual judges a donor, and how it acts as one.

    Index 1 is "cooperate" or "good". Boolean (or 0/1 integer) tables are deterministic. Float
    tables hold probabilities, and theory can be differentiated with respect to them.

    Args:
        assess: The verdict, as `assess[action, recipient]` or `assess[action, recipient, donor]`,
            where `recipient` and `donor` are the observer's present opinions.
        act: Whether to cooperate, as `act[recipient]` or `act[recipient, self]`. The default is
            the discriminator, who helps those it thinks well of.
        recipient: The verdict on the recipient, as `recipient[action, recipient]` or
            `recipient[action, recipient, donor]`, where `donor` is the observer's new opinion, or
            its old one if the model says so. By default the recipient is not judged.
        name: What results and figures call this norm, in at most 64 bytes of UTF-8.
    """

    assess: Shaped[Array, "..."]
    act: Shaped[Array, "..."]
    # Always with its donor axis.
    recipient: Shaped[Array, "..."] | None
    # An array, because a static name would recompile, and one that `jit` ignored would go stale.
    _given_name: UInt8[Array, "..."] | None
    # The own ranks of `assess` and `act`, which tell them from batch axes.
    _ranks: tuple[int, int] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        assess: ArrayLike,
        act: ArrayLike | None = None,
        *,
        recipient: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        self.assess = _as_table("assess", assess, 2)
        self.act = _as_table("act", [False, True] if act is None else act, 1)
        self.recipient = None if recipient is None else _as_recipient_table(recipient)
        self._given_name = _as_name(name)
        self._ranks = (self.assess.ndim, self.act.ndim)

    @staticmethod
    def named(name: str) -> "Norm":
        """Look a norm up by name, in any letter case.

        The names are `SJ`, `SS`, `SH`, `SC` and their long forms ("stern judging", "simple
        standing", "shunning", "image scoring"); `L1` to `L8`, and "staying" for `L7`; `ALLC`,
        `ALLD`, `ALLG`, `ALLB`; four letters G or B giving the verdicts for GC, BC, GD and BD; and
        the text form of any deterministic norm, such as `GGGGBGBB-CDCC`.
        """
        return _on_device(_named_on_host(name))

    @staticmethod
    def stack(norms: "NormsLike") -> "Norm":
        """Join norms or names along a leading axis, for `vmap`. Orders and dtypes may differ.

        A stack has a length and `names`, and can be indexed and iterated over.
        """
        members = _members(norms)
        assess = _joined([norm.assess for norm in members])
        act = _joined([norm.act for norm in members])
        recipient = _joined_if_any([norm.recipient for norm in members], _KEEP_OPINION)
        names = _joined_if_any([norm._given_name for norm in members], _NO_NAME)
        return _on_device(_assembled(assess, act, recipient, names, batch_axes=1))

    @staticmethod
    def all(order: IntLike, *, twins: bool = False) -> "Norm":
        """A stack of the deterministic norms that differ by more than swapping good and bad.

        There are 36 of order 2, and 2,080 of order 3, which include those of order 2. Of two
        twins, the stack holds the one that has a name, or else the more approving. With `twins` it
        holds both, and so 64 or 4,096.
        """
        assess, act, _ = distinct_tables(as_size("order", order, 2, 3), twins)
        return _on_device(_assembled(assess, act, None, None, batch_axes=1))

    def with_name(self, name: str | None) -> "Norm":
        """A copy of one norm under another name, or under none."""
        as_norm(self)
        return _assembled(self.assess, self.act, self.recipient, _as_name(name))

    @property
    def order(self) -> int:
        """3 if `assess` or `act` has an axis for the donor's reputation, else 2."""
        return 2 if self._ranks == (2, 1) else 3

    @property
    def stochastic(self) -> bool:
        """Whether a table holds probabilities."""
        return any(table.dtype != bool for table in tables_of(self).values())

    @property
    def name(self) -> str:
        """The name given to a single, concrete norm; or else text that `Norm.named` reads back.

        A stochastic norm that was given no name is "custom".
        """
        if is_traced(self):
            raise ValueError("a traced norm has no name yet; read it outside jit or vmap")
        if given := given_name(self):
            return given
        recipient = None if self.recipient is None else np.asarray(self.recipient)
        return name_of(Tables(np.asarray(self.assess), np.asarray(self.act), recipient))

    @property
    def names(self) -> list[str]:
        """The names of a concrete stack's members, each at the lowest order that fits."""
        if len(batch_shape(self)) != 1:
            raise ValueError("names needs a stack of norms with one batch axis; one norm has name")
        return [norm.name for norm in _members(self)]

    def __len__(self) -> int:
        if not batch_shape(self):
            # `np.iterable` and NumPy's conversions take a `TypeError` to mean "not a collection".
            raise TypeError("a single norm has no length or members; only a stack has")
        return batch_shape(self)[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: ArrayLike | slice) -> "Norm":
        """One member at the lowest order that fits; or a stack, for a slice, list or mask."""
        # NumPy refuses an index that is out of range, where JAX would take the nearest.
        places = np.arange(len(self))[index]  # pyright: ignore[reportArgumentType, reportCallIssue]
        chosen = jax.tree.map(lambda leaf: _on_host(leaf)[places], self)
        return _on_device(chosen if np.ndim(places) else _simplest_on_host(chosen))

    def __iter__(self) -> Iterator["Norm"]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        tables = {name: getattr(self, name) for name in TABLES}
        leaves = [self.assess, self.act, *jax.tree.leaves((self.recipient, self._given_name))]
        # Transformations also make norms whose leaves are tracers, shapes or axis numbers.
        if is_traced(self) or not all(isinstance(leaf, Array | np.ndarray) for leaf in leaves):
            return as_call("Norm", tables)
        if len(batch_shape(self)) == 1 and len(self) > 0:
            shown = [norm.name for norm in _split(self[:_MOST_NAMES_SHOWN])]
            more = f", and {len(self) - len(shown):,} more" if len(self) > len(shown) else ""
            return f"Norm.stack([{', '.join(map(repr, shown))}{more}])"
        if batch_shape(self):
            return as_call("Norm", tables)
        if given_name(self) is None and not self.stochastic:
            return f"Norm.named({self.name!r})"
        return as_call("Norm", {**tables, "name": given_name(self)})


#: A norm, or a name that `Norm.named` knows.
NormLike: TypeAlias = Norm | str
#: Several norms or names, or a stack of norms.
NormsLike: TypeAlias = Norm | Iterable[NormLike]


def batch_shape(norm: Norm) -> tuple[int, ...]:
    return norm.assess.shape[: norm.assess.ndim - norm._ranks[0]]


def common_stack(norms: Norm) -> Norm:
    """One of the copies of a stack, of which `vmap` gives one to every member of a batch."""
    while len(batch_shape(norms)) > 1:
        leaves = map(np.asarray, jax.tree.leaves(norms))
        if not is_traced(norms) and any((x != x[0]).any() for x in leaves):
            raise ValueError("the norms differ within this batch, so take one member for its names")
        norms = norms[0]
    return norms


def as_norm(norm: object) -> Norm:
    if isinstance(norm, str):
        return Norm.named(norm)
    if not isinstance(norm, Norm):
        raise ValueError(f"norm must be a Norm or a name such as 'SS', got {norm!r}")
    if batch_shape(norm):
        raise ValueError("expected one norm, got a stack of them: map over it with jax.vmap")
    return norm


def as_norms(norms: object) -> list[Norm]:
    """A list of norms or names; or a stack's members, each in its simplest form."""
    return _on_device(_members(norms))


def given_name(norm: Norm) -> str | None:
    """The name that the user gave to a single, concrete norm, if any."""
    encoded = as_norm(norm)._given_name
    return None if encoded is None else decode_name(np.asarray(encoded))


def anonymous(norm: Norm) -> Norm:
    """The same norm or stack without given names, so that it shares a program with the unnamed."""
    if norm._given_name is None:
        return norm
    return _assembled(norm.assess, norm.act, norm.recipient, None, len(batch_shape(norm)))


def full_tables(norm: Norm) -> tuple[Shaped[Array, "*batch 2 2 2"], Shaped[Array, "*batch 2 2"]]:
    """`assess` and `act` with their donor axis, whether or not the norm uses it."""
    batch = len(batch_shape(norm))
    assess, act = jnp.asarray(norm.assess), jnp.asarray(norm.act)
    return jnp.asarray(_widened(assess, batch + 3)), jnp.asarray(_widened(act, batch + 2))


def recipient_table(norm: Norm) -> Shaped[Array, "*batch 2 2 2"] | None:
    """The verdicts on the recipient, as `[action, recipient, donor]`; None if it is not judged."""
    return None if norm.recipient is None else jnp.asarray(norm.recipient)


def simplest(norm: Norm) -> Norm:
    """Drop what concretely does nothing, such as the donor axis of L3 and L6. The name stays."""
    return _on_device(_simplest_on_host(norm))


def norm_is_valid(norm: Norm) -> Bool[Array, ""]:
    valid = jnp.asarray(True)
    for table in tables_of(norm).values():
        if table.dtype != bool:
            valid &= within(table, 0, 1)
    return valid


def tables_of(norm: Norm) -> dict[str, _Leaf]:
    return {name: table for name in TABLES if (table := getattr(norm, name)) is not None}


def _as_table(name: str, value: object, rank: int) -> Array:
    """Check a table that has `rank` axes, or one more for the donor."""
    table = as_array(name, value)
    shape = (2,) * rank
    if table.shape not in (shape, (*shape, 2)):
        raise ValueError(f"{name} must have shape {shape} or {(*shape, 2)}, got {table.shape}")
    return as_chances(name, table)


def as_chances(name: str, value: object) -> Array:
    """Boolean if they are given as truth values or as concrete integers, and otherwise floats."""
    table = as_array(name, value)
    check_range(name, table, 0, 1)
    if table.dtype == bool:
        return table
    if jnp.issubdtype(table.dtype, jnp.integer) and not is_traced(table):
        return as_array(name, table, bool)
    return as_float(name, table)


def _as_recipient_table(value: object) -> Array:
    return as_array("recipient", _widened(_on_host(_as_table("recipient", value, 2)), 3))


def _as_name(name: str | None) -> Array | None:
    return None if name is None else as_array("name", encode_name(name))


def _on_host(leaf: _Leaf) -> _Leaf:
    """As a NumPy array, unless it is traced."""
    return leaf if is_traced(leaf) else np.asarray(leaf)


def _on_device(tree: _Tree) -> _Tree:
    """Turn NumPy leaves into JAX arrays, all in one call. They stay concrete inside `jit`."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray)]
    if not places:
        return tree
    with jax.ensure_compile_time_eval():
        moved = jax.device_put([leaves[place] for place in places])
    for place, leaf in zip(places, moved, strict=True):
        leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def _assembled(
    assess: _Leaf, act: _Leaf, recipient: _Leaf | None, name: _Leaf | None, batch_axes: int = 0
) -> Norm:
    """A norm from leaves that are already checked, which may be batched or on the host."""
    norm = object.__new__(Norm)
    ranks = (assess.ndim - batch_axes, act.ndim - batch_axes)
    vars(norm).update(assess=assess, act=act, recipient=recipient, _given_name=name, _ranks=ranks)
    return norm


def _named_on_host(name: str) -> Norm:
    return _assembled(*tables_named(name), None)


def _widened(table: _Leaf, rank: int) -> _Leaf:
    return table if table.ndim == rank else table[..., None].repeat(2, axis=-1)


def _joined(leaves: Sequence[_Leaf]) -> _Leaf:
    """Stack leaves, with a donor axis if any has one, and as floats if any is."""
    rank = max(leaf.ndim for leaf in leaves)
    dtype = np.result_type(*{leaf.dtype for leaf in leaves})
    alike = [_widened(_on_host(leaf), rank).astype(dtype) for leaf in leaves]
    if not is_traced(alike):
        return np.stack(alike)
    # On explicit mesh axes, JAX cannot stack a batched table with one that is not.
    stack = shardable(jnp.stack)(alike)
    note_constant_rows(stack, [not is_traced(x) or x.dtype == bool for x in leaves])
    return stack


def _joined_if_any(leaves: Sequence[_Leaf | None], absent: np.ndarray) -> _Leaf | None:
    if all(leaf is None for leaf in leaves):
        return None
    return _joined([absent if leaf is None else leaf for leaf in leaves])


def _members(norms: object) -> list[Norm]:
    """As `as_norms`, but the leaves may be on the host."""
    if isinstance(norms, Norm) and len(batch_shape(norms)) == 1 and len(norms) > 0:
        # Surgery on a pytree skips the checks of `Norm`.
        for name, table in tables_of(norms).items():
            check_range(name, table, 0, 1)
        return _split(norms)
    if isinstance(norms, str | Norm) or not np.iterable(norms) or not (members := list(norms)):
        raise ValueError(f"expected a list of at least one norm, got {norms!r}")
    return [_named_on_host(norm) if isinstance(norm, str) else as_norm(norm) for norm in members]


def _split(stack: Norm) -> list[Norm]:
    leaves, structure = jax.tree.flatten(stack)
    rows = zip(*map(_on_host, leaves), strict=True)
    return [_simplest_on_host(jax.tree.unflatten(structure, row)) for row in rows]


def _only_holds(leaf: _Leaf | None, values: np.ndarray) -> bool:
    return leaf is not None and not is_traced(leaf) and bool((np.asarray(leaf) == values).all())


def _simplest_on_host(norm: Norm) -> Norm:
    """As `simplest`, but the leaves may be on the host. It is `norm` itself if nothing can go."""
    assess, act, recipient, name = norm.assess, norm.act, norm.recipient, norm._given_name
    batch = len(batch_shape(norm))
    if norm.order == 3 and not is_traced((assess, act)):
        full = _widened(np.asarray(assess), batch + 3), _widened(np.asarray(act), batch + 2)
        if all((table[..., 0] == table[..., 1]).all() for table in full):
            assess, act = (table[..., 0] for table in full)
    if _only_holds(recipient, _KEEP_OPINION):
        recipient = None
    if _only_holds(name, _NO_NAME):
        name = None
    if assess is norm.assess and recipient is norm.recipient and name is norm._given_name:
        return norm
    return _assembled(assess, act, recipient, name, batch)
