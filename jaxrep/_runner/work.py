"""What the runner needs to know of a job."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._device.backend import runs_on_cpu
from .._storage.store import Arrays, Digests, Store
from .workers import raise_if_abandoned


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of one rank. If their other axes differ, fill the gaps with NaN."""
    shapes = {part.shape[1:] for part in parts}
    if len(shapes) == 1:
        return np.concatenate(parts)
    dtype = np.result_type(*{part.dtype for part in parts})
    shape = (sum(map(len, parts)), *map(max, *shapes))
    whole, first = np.full(shape, np.nan, dtype if dtype.kind == "f" else float), 0
    for part in parts:
        whole[(slice(first, first + len(part)), *map(slice, part.shape[1:]))] = part
        first += len(part)
    return whole


def in_batch(play: Callable[[np.ndarray], Arrays], items: np.ndarray, width: int | None) -> Arrays:
    """The results of some items, along a first axis.

    `play` takes one item at a time; or with a `width`, that many, so that all batches share a
    program. The last item is then repeated.
    """
    if width is not None:
        found = play(items[np.minimum(np.arange(width), len(items) - 1)])
        return {name: array[: len(items)] for name, array in found.items()}
    rows = []
    for item in items:
        raise_if_abandoned()
        rows.append(play(np.asarray(item)))
    return stacked(rows)


def stacked(rows: Sequence[Arrays]) -> Arrays:
    return {name: joined([np.asarray(row[name])[None] for row in rows]) for name in rows[0]}


class Code(NamedTuple):
    """Code of the user's that results depend on."""

    name: str
    # Empty if it could not be hashed. Stored results must then be played again at every call.
    digest: str


class ItemGroup(NamedTuple):
    """Items that share one compiled program, and what each of them costs."""

    items: np.ndarray
    updates: float
    bytes: int
    in_lockstep: bool = False

    @property
    def is_wide(self) -> bool:
        """Whether a batch is one call, which takes as long however few items it has."""
        return self.in_lockstep or not runs_on_cpu()


class StoredRows(NamedTuple):
    """Rows of a stored piece, each with an item that it may be the result of."""

    piece: str
    digests: Digests
    rows: np.ndarray
    items: np.ndarray
    values: Arrays
    # Where there are no digests, this alone keeps the results of look-alike models apart.
    twin: int = 0
    # What else than an edit could make today's results differ.
    other_cause: str = ""

    def only(self, chosen: np.ndarray) -> "StoredRows":
        if chosen.dtype == bool and chosen.all():
            return self
        values = {name: array[chosen] for name, array in self.values.items()}
        return self._replace(rows=self.rows[chosen], items=self.items[chosen], values=values)


class Work(abc.ABC):
    """Items, numbered from 0, whose results do not depend on who computes them or beside what."""

    #: What the progress bar calls the work, and an item.
    title: str
    unit: str
    #: For each item, the number by which stored pieces know it.
    ids: np.ndarray
    #: Whether items may differ in nothing but the user's code, and so have one id.
    has_look_alikes = False

    @abc.abstractmethod
    def groups(self) -> Sequence[ItemGroup]: ...

    @abc.abstractmethod
    def compute(self, items: np.ndarray, size: int) -> Arrays:
        """The results of at most `size` items of one group. Several threads call it at once."""

    @abc.abstractmethod
    def record(self, items: np.ndarray, values: Arrays) -> None:
        """Keep results."""

    def warm_up(self, item: int, size: int) -> None:  # noqa: B027
        """Compile what `compute` needs for this item's group."""

    def batches(self, items: np.ndarray, size: int) -> list[np.ndarray]:
        """Some items of one group, in sets of at most `size` that `compute` can take."""
        return [items[first : first + size] for first in range(0, len(items), size)]

    def fingerprint(self) -> bytes:
        """What must be the same on every process."""
        return self.ids.tobytes()

    # The rest serves a store.

    def stored(self, store: Store) -> Iterator[StoredRows]:
        """Claim the store or refuse it, and yield what it holds for the items."""
        store.check_settings(store.claim({})["settings"])
        for piece in store.pieces():
            rows = np.arange(len(piece.ids))
            yield StoredRows(
                piece.path.name, piece.digests, rows, piece.ids.astype(int), piece.values
            )

    def restore(self, items: np.ndarray, values: Arrays) -> np.ndarray:
        """Keep stored results, and return the items that they complete."""
        self.record(items, values)
        return items

    def code(self, item: int) -> list[Code]:
        """The user's code that `compute` runs for this item's group."""
        return []

    def spot_checks(self, items: list[int]) -> list[int]:
        """Those of some stored items to compute again, though their digests are today's."""
        return []

    def agrees(self, new: Arrays, kept: Arrays, tolerance: float) -> bool:
        """Whether one item's results are the same, but for another processor's rounding."""
        return new.keys() == kept.keys() and all(_close(new[x], kept[x], tolerance) for x in kept)


def _close(new: np.ndarray, kept: np.ndarray, tolerance: float) -> bool:
    if new.ndim != kept.ndim:
        return False
    both = joined([new, kept])
    if new.dtype.kind != "f":
        return np.array_equal(both[0], both[1], equal_nan=True)
    least = tolerance / 100 * np.abs(both[np.isfinite(both)]).max(initial=0)
    return np.allclose(both[0], both[1], rtol=tolerance, atol=least, equal_nan=True)
