"""Norms: their tables, their names, and the list of all of them."""

import itertools
import math
import re
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Shaped, UInt8

from ._base.checks import as_array, as_float, as_size, check_range, within
from ._base.printing import as_call
from ._base.types import ArrayLike, IntLike
from ._device.programs import is_traced
from ._device.sharding import shardable

# Norms as text. Nothing here builds a JAX array, so names can be read before JAX starts.

SECOND_ORDER_NORMS = tuple("".join(letters) for letters in itertools.product("GB", repeat=4))
LEADING_EIGHT = tuple(f"L{number}" for number in range(1, 9))
#: The most bytes, in UTF-8, of a name that a user gives.
NAME_BYTES = 64

# Verdicts after C, then after D; and actions. Each runs from good to bad: by the recipient in a
# second-order norm, and by the donor, then the recipient, in the leading eight (Ohtsuki and Iwasa).
_LETTERS = {
    "SJ": ("GBBG", "CD"),
    "SS": ("GGBG", "CD"),
    "SH": ("GBBB", "CD"),
    "SC": ("GGBB", "CD"),
    "ALLG": ("GGGG", "CD"),
    "ALLB": ("BBBB", "CD"),
    "ALLC": ("GGGG", "CC"),
    "ALLD": ("BBBB", "DD"),
    "L1": ("GGGGBGBB", "CDCC"),
    "L2": ("GBGGBGBB", "CDCC"),
    "L3": ("GGGGBGBG", "CDCD"),
    "L4": ("GGGBBGBG", "CDCD"),
    "L5": ("GBGGBGBG", "CDCD"),
    "L6": ("GBGBBGBG", "CDCD"),
    "L7": ("GGGBBGBB", "CDCD"),
    "L8": ("GBGBBGBB", "CDCD"),
}
#: The norms that are known by a name, and not only by a text form that spells out their tables.
KNOWN_NAMES = (*_LETTERS, *SECOND_ORDER_NORMS)
_NAME_OF = {(name, "CD"): name for name in SECOND_ORDER_NORMS} | {
    letters: name for name, letters in _LETTERS.items()
}
_OTHER_SPELLINGS = {
    "STERNJUDGING": "SJ",
    "KANDORI": "SJ",
    "SIMPLESTANDING": "SS",
    "SHUNNING": "SH",
    "SCORING": "SC",
    "IMAGESCORING": "SC",
    "IMAGESCORE": "SC",
    "IS": "SC",
    "CONSISTENTSTANDING": "L2",
    # Sasaki, Okada and Nakai (2017): scoring, but an act toward the bad changes no opinion.
    "STAYING": "L7",
    "ALLGOOD": "ALLG",
    "ALLBAD": "ALLB",
    "ALWAYSCOOPERATE": "ALLC",
    "ALWAYSDEFECT": "ALLD",
}
# Papers use each of these for two norms, so to pick one would silently mislead some readers.
_AMBIGUOUS = {"STANDING": "SS or L1", "JUDGING": "SJ or L8", "ST": "SS or L7"}

_VERDICTS = "(?:[GB]{4}){1,2}"
_SPELLED_OUT = re.compile(f"({_VERDICTS})((?:[CD]{{2}}){{1,2}})?")
_WITH_RECIPIENT = re.compile(f"(.+?)(?:(IS)|R({_VERDICTS}))")
# Verdicts on the recipient: the helped become good and the refused bad; or the opinion stays.
_RECIPIENT_SCORED, _RECIPIENT_KEPT = "GGBB", "GBGB"


class Tables(NamedTuple):
    """A norm's tables on the host. `recipient`, if there is one, has its donor axis."""

    assess: np.ndarray
    act: np.ndarray
    recipient: np.ndarray | None = None


def tables_named(name: str) -> Tables:
    """The tables of a known name or a text form, whatever its case, spaces and hyphens."""
    if not isinstance(name, str):
        raise ValueError(f"a norm's name must be text such as 'SS', got {name!r}")
    text, recipient = re.sub(r"[\s_-]", "", name.upper()), None
    if parts := _WITH_RECIPIENT.fullmatch(text):
        text, recipient = parts[1], _verdict_table(_RECIPIENT_SCORED if parts[2] else parts[3])
        recipient = np.broadcast_to(recipient.reshape(2, 2, -1), (2, 2, 2))
    if text in _AMBIGUOUS:
        raise ValueError(f"papers mean different norms by {name!r}: use {_AMBIGUOUS[text]}")
    text = _OTHER_SPELLINGS.get(text, text)
    if text in _LETTERS:
        verdicts, actions = _LETTERS[text]
    elif parts := _SPELLED_OUT.fullmatch(text):
        verdicts, actions = parts[1], parts[2] or "CD"
    else:
        raise ValueError(
            f"unknown norm {name!r}: use SJ, SS, SH, SC, L1 to L8, ALLC, ALLD, ALLG, ALLB, "
            "four letters G or B for the verdicts on GC, BC, GD, BD, "
            "or verdicts and actions as in GGGGBGBB-CDCC"
        )
    return Tables(_verdict_table(verdicts), _table(actions), recipient)


def name_of(tables: Tables) -> str:
    """The inverse of `tables_named`; "custom" if an entry is neither 0 nor 1."""
    verdicts, actions = _verdict_letters(tables.assess), _letters(tables.act, "CD")
    on_recipient = _RECIPIENT_KEPT
    if tables.recipient is not None:
        if_bad, if_good = tables.recipient[..., 0], tables.recipient[..., 1]
        ignores_donor = np.array_equal(if_bad, if_good)
        on_recipient = _verdict_letters(if_good if ignores_donor else tables.recipient)
    if "?" in verdicts + actions + on_recipient:
        return "custom"
    endings = {_RECIPIENT_KEPT: "", _RECIPIENT_SCORED: "-IS"}
    name = _NAME_OF.get((verdicts, actions), f"{verdicts}-{actions}")
    return name + endings.get(on_recipient, f"-R-{on_recipient}")


def told_apart(names: list[str]) -> list[str]:
    """If several norms are "custom", each of those gets its place too."""
    if names.count("custom") < 2:
        return names
    return [f"{name}{place}" if name == "custom" else name for place, name in enumerate(names)]


def short_name(name: str) -> str:
    """What `Norm.named(name).name` gives."""
    return name_of(tables_named(name))


def _table(letters: str) -> np.ndarray:
    """Read letters into a table indexed by the recipient, then (if there are four) the donor."""
    bits = np.array([letter in "GC" for letter in reversed(letters)])
    return bits if len(letters) == 2 else bits.reshape(2, 2).T


def _verdict_table(letters: str) -> np.ndarray:
    half = len(letters) // 2
    return np.array([_table(letters[half:]), _table(letters[:half])])


def _letters(table: np.ndarray, yes_and_no: str) -> str:
    """The inverse of `_table`, with "?" for an entry that is neither 0 nor 1."""
    letter = {1: yes_and_no[0], 0: yes_and_no[1]}
    return "".join(letter.get(entry, "?") for entry in reversed(table.T.ravel().tolist()))


def _verdict_letters(table: np.ndarray) -> str:
    return _letters(table[1], "GB") + _letters(table[0], "GB")


def encode_name(name: str) -> np.ndarray:
    """A user's name as `NAME_BYTES` bytes, padded with zeros."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"name must be one line of printable text, got {name!r}")
    content = name.encode()
    if len(content) > NAME_BYTES:
        raise ValueError(f"name must be at most {NAME_BYTES} bytes in UTF-8, got {len(content)}")
    return np.frombuffer(content.ljust(NAME_BYTES, b"\0"), np.uint8)


def decode_name(encoded: np.ndarray) -> str | None:
    """The inverse of `encode_name`. All zeros stand for no name."""
    return encoded.tobytes().rstrip(b"\0").decode(errors="replace") or None


# The deterministic norms of one order, up to swapping the words good and bad.


def distinct_tables(order: int, with_twins: bool = False) -> Tables:
    """One of each two twins: the one with a name, or else the more approving."""
    assess_shape, act_shape = (2,) * order, (2,) * (order - 1)
    verdicts, actions = math.prod(assess_shape), math.prod(act_shape)
    # The binary digits of a norm's number are, from the lowest, its actions and then its verdicts.
    numbers = np.arange(2 ** (actions + verdicts))
    place_values = 2 ** np.arange(actions + verdicts)
    digits = (numbers[:, None] & place_values) > 0
    act = digits[:, :actions].reshape(-1, *act_shape)
    assess = digits[:, actions:].reshape(-1, *assess_shape)

    def numbered(assess: np.ndarray, act: np.ndarray) -> np.ndarray:
        return np.hstack([act.reshape(-1, actions), assess.reshape(-1, verdicts)]) @ place_values

    # The twin reads every opinion the other way round, and gives the opposite verdict.
    twins = numbered(
        ~np.flip(assess, tuple(range(2, assess.ndim))), np.flip(act, tuple(range(1, act.ndim)))
    )
    has_name = np.zeros(len(numbers), bool)
    for known in map(tables_named, KNOWN_NAMES):
        if known.assess.ndim == order:
            has_name[numbered(known.assess, known.act)] = True
        elif known.assess.ndim < order:
            has_name[numbered(known.assess.repeat(2), known.act.repeat(2))] = True

    approvals = digits[:, actions:].sum(axis=1)
    # `lexsort` heeds its last key first. The number settles a tie between equally approving twins.
    preference = np.argsort(np.lexsort((numbers, approvals, has_name)))
    kept = with_twins | (preference >= preference[twins])
    return Tables(assess[kept], act[kept])


# A norm is a set of tables: how to judge, and how to act.

# Two things cannot be seen from the tangent of a traced table, so they are noted for that very
# array when it is made. One is which rows of a stack are constants, whose entries a gradient need
# not move. The other is which table it is a copy of, since a derivative moves all copies alike.


_Note = TypeVar("_Note")
_CONSTANT_ROWS: dict[int, tuple[bool, ...]] = {}
_SOURCES: dict[int, object] = {}


def _note(notes: dict[int, _Note], table: object, note: _Note) -> None:
    notes[id(table)] = note
    weakref.finalize(table, notes.pop, id(table), None)


def constant_rows(table: object) -> tuple[bool, ...]:
    """Empty unless this is a table that was noted."""
    return _CONSTANT_ROWS.get(id(table), ())


def source_of(table: object) -> object:
    return _SOURCES.get(id(table), table)


def _rows_of(
    stack: "Array | np.ndarray", places: np.ndarray | np.integer | int
) -> "Array | np.ndarray":
    rows = _on_host(stack)[places]
    if id(stack) in _SOURCES:
        _note(_SOURCES, rows, source_of(stack))
    return rows


# Norms are stacked and split in NumPy, where a small operation costs far less than in JAX.
_Leaf: TypeAlias = Array | np.ndarray
_Tree = TypeVar("_Tree")

# `[action, recipient, donor]`: the verdict on the recipient is the opinion already held.
_KEEP_OPINION = np.indices((2, 2, 2))[1].astype(bool)
_NO_NAME = np.zeros(NAME_BYTES, np.uint8)
_MOST_NAMES_SHOWN = 8
#: Every deterministic `act[recipient, self]`, counting in binary.
ACTION_RULES = np.array(list(itertools.product((False, True), repeat=4))).reshape(16, 2, 2)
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

    def action_rules(self) -> "Norm":
        """A stack of the 16 norms that judge as this one does, and act by any fixed rule.

        They count in binary through `act[recipient, self]`, from never helping to always helping.
        """
        as_norm(self)
        rules = [Norm(self.assess, act, recipient=self.recipient) for act in ACTION_RULES]
        if self.assess.dtype != bool:
            # They have no text form, and would all be called "custom".
            names = (f"custom-{_letters(act, 'CD')}" for act in ACTION_RULES)
            rules = list(map(Norm.with_name, rules, names))
        return Norm.stack(rules)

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
        chosen = jax.tree.map(lambda leaf: _rows_of(leaf, places), self)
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
    table = as_chances(name, table)
    if table is not value and is_traced(value):
        _note(_SOURCES, table, source_of(value))
    return table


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
    _note(_CONSTANT_ROWS, stack, tuple(not is_traced(x) or x.dtype == bool for x in leaves))
    if all(source_of(leaf) is source_of(leaves[0]) for leaf in leaves):
        _note(_SOURCES, stack, source_of(leaves[0]))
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
    leaves = list(map(_on_host, leaves))
    rows = ([_rows_of(leaf, place) for leaf in leaves] for place in range(len(stack)))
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
