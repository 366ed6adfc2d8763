"""Finding the cells of a store of format version 1 in a sweep of today.

Such a store numbers its cells by their place in its grid. Its runs came from random stream 1, with
keys that were derived through JAX's own generator.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.types import KeyLike
from .._model.description import Json
from .._model.model import Argument, Model
from .._random.stream import key_words
from .._storage.store import Piece, Store
from .cells import Axes, Cells, Labels, cell_keys

_UNCHANGED = ("time", "burn_in", "precision")
# The setting that holds the checksum of all the cells' keys.
_KEYS = "key or swept tables"


class OldGridArguments(NamedTuple):
    """The arguments of today's sweep from which the old grid is built again."""

    model: Model
    key: KeyLike
    axes: Axes


class OldCells(NamedTuple):
    """For each cell of the old grid, the key that it has today as a number, and the one it had."""

    numbers: np.ndarray
    keys: np.ndarray
    # Today's labels, with the old ones where they differ.
    labels: dict[str, Labels]

    def updated(self, piece: Piece) -> Piece:
        origin = {"key": self.keys[piece.ids], "stream": np.ones(len(piece.ids), np.int32)}
        return piece._replace(ids=self.numbers[piece.ids], values=piece.values | origin)


def old_cells(
    store: Store, old: Mapping[str, Json], request: OldGridArguments, labels: Mapping[str, Labels]
) -> OldCells:
    """Refuse the store unless this key and model give its grid the keys that it had."""
    if not {"over", "replicates", _KEYS} <= old.keys():
        raise store.damaged()
    implied = {"start": "good", "records": False}
    store.check_settings({**store.settings, **implied} | {k: old.get(k) for k in _UNCHANGED})

    old_axes: Axes = {}
    renamed = {name: list[object](axis) for name, axis in labels.items()}
    for name, axis in cast(dict[str, Labels], old["over"]).items():
        old_axes[name], today = [], renamed.get(name, [])
        for place, label in enumerate(axis):
            # Version 1 called every norm without a short name "custom", and added its place.
            if label not in today and "custom" in str(label) and place < len(today):
                today[place] = label
            is_given = label in today
            old_axes[name].append(
                request.axes[name][today.index(label)] if is_given else _value(name, label)
            )

    # What is an axis only today had one of its values.
    added = {name: values for name, values in request.axes.items() if name not in old_axes}
    words, replicates = np.asarray(key_words(request.key)), cast(int, old["replicates"])
    for values in itertools.product(*added.values()):
        fixed = {name: [value] for name, value in zip(added, values, strict=True)}
        with contextlib.suppress(ValueError):
            cells = Cells.of(request.model, words, old_axes | fixed, replicates)
            for root in _roots(request.key):
                keys = cell_keys(root, cells.descriptions, replicates)
                if hashlib.sha256(keys.astype("<u4").tobytes()).hexdigest() == old[_KEYS]:
                    return OldCells(cells.key_numbers(), keys, cast(dict[str, Labels], renamed))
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
