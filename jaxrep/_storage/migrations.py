"""Reading what earlier releases stored: saved runs, and the stores of sweeps and of fixation."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import warn
from .._base.types import KeyLike
from .._model.description import Json
from .._model.model import Argument
from .store import Arrays, Piece, Store

Axes: TypeAlias = dict[str, list[Argument]]
AxisLabels: TypeAlias = list[str] | list[int] | list[float] | list[bool]


def updated_run(arrays: Arrays) -> Arrays:
    """Version 1 had no description and no blocks. Empty blocks make the errors NaN."""
    first = {
        "description": np.frombuffer(b"{}", np.uint8),
        "burn_in": np.asarray(int(arrays["time"]) - int(arrays["total_snapshots"])),
        "unrefuted": np.asarray(True),
    }
    return first | {"default_burn_in": np.asarray(False)} | arrays


#: Why results from a fixation store of version 1 may differ from today's.
HOOKS_MIXED = (
    "; or else the store is wrong, because jaxrep 0.2.0 let a hook that reduces over an unpacked "
    "row see other populations"
)


def updated_fixation(
    piece: Piece, runs_in: Callable[[int, np.ndarray], tuple[np.ndarray, ...]]
) -> Piece:
    """Version 1 numbered its rows as items, in tiles of its own width."""
    sizes, first, counts = runs_in(piece.values["rates"].shape[-1], piece.ids)
    stream = np.full(len(sizes), piece.settings["random stream"], np.int32)
    runs = {"size": sizes, "count": counts, "stream": stream}
    return piece._replace(ids=first, values=piece.values | runs)


def have_collided(stored: np.ndarray, present: np.ndarray | int) -> np.ndarray:
    """Whether runs from these random streams shared draws, given their models' present streams."""
    return (stored == 2) & (present == 3)


def warn_if_collided(count: int, total: int) -> None:
    if count:
        warn(
            f"{count:,} of {total:,} runs were played again, and replace those that jaxrep 0.2.0 "
            "stored. Its random streams collided for their model: events in neighbouring units of "
            "time shared draws, which may have biased your earlier results"
        )


# A sweep's store of version 1 numbers its cells by their place in its grid. Its runs came from
# random stream 1, with keys that were derived through JAX's own generator.

_UNCHANGED = ("time", "burn_in", "precision")
# The setting that holds the checksum of all the cells' keys.
_KEYS = "key or swept tables"


class OldCells(NamedTuple):
    """For each cell of the old grid, the key that it has today as a number, and the one it had."""

    numbers: np.ndarray
    keys: np.ndarray
    # Today's labels, with the old ones where they differ.
    labels: dict[str, AxisLabels]

    def updated(self, piece: Piece) -> Piece:
        origin = {"key": self.keys[piece.ids], "stream": np.ones(len(piece.ids), np.int32)}
        return piece._replace(ids=self.numbers[piece.ids], values=piece.values | origin)


def old_cells(
    store: Store,
    old: Mapping[str, Json],
    key: KeyLike,
    axes: Axes,
    labels: Mapping[str, AxisLabels],
    keys_of_grid: Callable[[Axes, int, bytes], tuple[np.ndarray, ...]],
) -> OldCells:
    """Refuse the store unless today's key and model give its grid the keys that it had.

    `keys_of_grid(axes, replicates, root)` gives the first two fields of `OldCells`.
    """
    if not {"over", "replicates", _KEYS} <= old.keys():
        raise store.damaged()
    implied = {"start": "good", "records": False}
    store.check_settings({**store.settings, **implied} | {k: old.get(k) for k in _UNCHANGED})

    old_axes: Axes = {}
    renamed = {name: list[object](axis) for name, axis in labels.items()}
    for name, axis in cast(dict[str, AxisLabels], old["over"]).items():
        old_axes[name], today = [], renamed.get(name, [])
        for place, label in enumerate(axis):
            # Version 1 called every norm without a short name "custom", and added its place.
            if label not in today and "custom" in str(label) and place < len(today):
                today[place] = label
            is_given = label in today
            old_axes[name].append(
                axes[name][today.index(label)] if is_given else _value(name, label)
            )

    # What is an axis only today had one of its values.
    added = {name: values for name, values in axes.items() if name not in old_axes}
    for values, root in itertools.product(itertools.product(*added.values()), _roots(key)):
        fixed = {name: [value] for name, value in zip(added, values, strict=True)}
        with contextlib.suppress(ValueError):
            numbers, keys = keys_of_grid(old_axes | fixed, cast(int, old["replicates"]), root)
            if hashlib.sha256(keys.astype("<u4").tobytes()).hexdigest() == old[_KEYS]:
                return OldCells(numbers, keys, cast(dict[str, AxisLabels], renamed))
    store.refuse("the key or the model differs, or a graph or an unnamed norm has left its place")


def _value(name: str, label: Argument) -> Argument:
    if not isinstance(label, str):
        return label
    parts = label.split("+")
    if name == "norm":
        return parts if len(parts) > 1 else label
    return [(int if name == "counts" else float)(part) for part in parts]


def _roots(key: KeyLike) -> list[bytes]:
    given, roots = key if isinstance(key, jax.Array) else np.asarray(key), []
    # The keys depended on this setting of JAX's, which was not stored.
    for partitionable in (True, False):
        # JAX's default generator does not take all raw words.
        with jax.threefry_partitionable(partitionable), contextlib.suppress(TypeError):
            roots.append(np.asarray(jax.random.bits(given, (4,), jnp.uint32), "<u4").tobytes())
    return roots
