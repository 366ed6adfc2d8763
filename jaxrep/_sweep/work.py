"""A sweep as work for the runner: its batches, and which of its cells a store holds."""

import collections
import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import jax
import numpy as np

from .._base.bits import words_for
from .._base.types import KeyLike
from .._device.backend import default_platform, runs_on_cpu
from .._device.resources import NEGLIGIBLE_BYTES, check_fits, format_bytes
from .._engine.draws import stream_version
from .._engine.layout import Execution, evenly, takes_lanes
from .._errors.totals import BY_GROUP
from .._model.description import Json
from .._model.model import Model
from .._runner.validate_store import hooks_code, record_code
from .._runner.work import Code, ItemGroup, StoredRows, Work
from .._simulation.arguments import RunSpec, check_size, working_bytes
from .._simulation.launch import Varying
from .._storage.migrations import Axes, AxisLabels, have_collided, old_cells
from .._storage.store import Arrays, Piece, Store
from .cells import Cells, cell_keys, labels
from .measure import RECORDED, RecordFunction, measure
from .results import MAY_BE_BIASED, Results, fixed_settings, is_count

# Under this name, a store that began in version 1 and went on in version 2 has its first settings.
_FIRST_SETTINGS = "version 1"
# What a replay must repeat, with all that is recorded. Releases may differ in estimating errors.
_MEASURED = ("histogram", "cooperation", *BY_GROUP, "tag_cooperation", "tag_goodness")
_ERRORS_DIFFER = (
    "; or else record reads a run's errors, which may be infinite without a burn_in, and the store "
    "was filled as with burn_in=0, or the other way round"
)


class Sweep(Work):
    title, unit, has_look_alikes = "sweep", "run", True

    def __init__(
        self,
        model: Model,
        key: KeyLike,
        axes: Axes,
        cells: Cells,
        spec: RunSpec,
        settings: Mapping[str, Json],
        record: RecordFunction | None,
        memory: float,
    ) -> None:
        self.model, self.key, self.axes, self.labels = model, key, axes, labels(model, axes)
        self.cells, self.spec, self.function, self.memory = cells, spec, record, memory
        self.settings, self.results = settings, Results(cells, self.labels)
        self.ids = cells.ids(with_names=record is not None)
        streams = np.array([stream_version(model) for model in cells.models], np.int32)
        #: For each cell, the random stream that it would be played with now.
        self.streams = streams.repeat(cells.replicates)
        #: The cells that are played again, because the draws of their stored runs collided.
        self.collided = np.zeros(len(self.ids), bool)
        self._groups, self._varying = [], []
        self._group_of = np.zeros(len(self.ids), int)
        for example, items in cells.groups():
            check_size(example)
            needed = working_bytes(example, most_units=self._most_units(example))
            _check_allowance(int(example.n), needed, memory)
            members = [cells.bare[place] for place in np.unique(items // cells.replicates)]
            varying = jax.tree.map(lambda *x: any((y != x[0]).any() for y in x), *members)
            in_lockstep = cells.shared_noise and _suit_lockstep(example, len(members), varying)
            # A run in lockstep costs about an eighth of what it would alone.
            updates = example.n**2 * int(spec.time) / (8 if in_lockstep else 1)
            self._group_of[items] = len(self._groups)
            self._groups.append(ItemGroup(items, updates, needed, in_lockstep))
            self._varying.append((varying, RunSpec(not in_lockstep, False, False, False)))  # pyright: ignore[reportArgumentType]

    def _most_units(self, model: Model) -> int | None:
        """Where memory is short, less noise is drawn ahead."""
        fitting = (x for x in (None, 16) if working_bytes(model, most_units=x) <= self.memory)
        return next(fitting, 1)

    def groups(self) -> Sequence[ItemGroup]:
        return self._groups

    def fingerprint(self) -> bytes:
        return self.ids.tobytes() + json.dumps(self.settings).encode()

    def _stack(self, item: int, size: int) -> tuple[int, Varying] | None:
        group, varying = (x[self._group_of[item]] for x in (self._groups, self._varying))
        if group.in_lockstep:
            return evenly(len(group.items) // self.cells.replicates, size), varying
        return None if runs_on_cpu() else (size, varying)

    def batches(self, items: np.ndarray, size: int) -> list[np.ndarray]:
        if not self._groups[self._group_of[items[0]]].in_lockstep:
            return super().batches(items, size)
        stack, replicates = self._stack(int(items[0]), size), items % self.cells.replicates
        assert stack is not None
        alike = (items[replicates == each] for each in np.unique(replicates))
        return [batch for each in alike for batch in Work.batches(self, each, stack[0])]

    def _measure(
        self, items: np.ndarray, size: int, spec: RunSpec, record: RecordFunction | None
    ) -> Arrays:
        first = int(items[0])
        most_units = self._most_units(self.cells.models[first // self.cells.replicates])
        how = Execution(default_platform(), most_units=most_units)
        return measure(self.cells, items, spec, how, self._stack(first, size), record)

    def warm_up(self, item: int, size: int) -> None:
        self._measure(np.array([item]), size, self.spec._replace(time=np.int32(0)), None)

    def compute(self, items: np.ndarray, size: int) -> Arrays:
        found = self._measure(items, size, self.spec, self.function)
        return found | {"stream": self.streams[items], MAY_BE_BIASED: ~found["settled"]}

    def record(self, items: np.ndarray, values: Arrays) -> None:
        self.results.record(items, values)

    def restore(self, items: np.ndarray, values: Arrays) -> np.ndarray:
        self.collided[items] = False
        return super().restore(items, values)

    def code(self, item: int) -> list[Code]:
        place = item // self.cells.replicates
        codes = hooks_code(self.cells.bare[place].mechanisms)
        if self.function is not None:
            codes.append(record_code(self.function, self.cells.models[place].mechanisms))
        return codes

    def spot_checks(self, items: list[int]) -> list[int]:
        """One for each value of each axis, since no digest covers a file that `record` reads."""
        if self.function is None:
            return []
        shape, chosen, covered = [len(axis) for axis in self.labels.values()] or [1], [], set()
        for item in items:
            values = set(enumerate(np.unravel_index(item // self.cells.replicates, shape)))
            if not values <= covered:
                chosen.append(item)
                covered |= values
        return chosen

    def agrees(self, new: Arrays, kept: Arrays, tolerance: float) -> bool:
        def is_compared(name: str) -> bool:
            is_counted = is_count(name) and not name.endswith("_stderr")
            return name in _MEASURED or is_counted or name.startswith(RECORDED)

        new, kept = ({k: x for k, x in each.items() if is_compared(k)} for each in (new, kept))
        return super().agrees(new, kept, tolerance)

    def stored(self, store: Store) -> Iterator[StoredRows]:
        models = [hashlib.sha256(each).hexdigest()[:16] for each in self.cells.descriptions]
        fixed = fixed_settings(self.model, self.labels)
        first = store.claim({"over": self.labels, "models": models, "fixed": fixed})
        if first["format_version"] == 1:
            if self.cells.shared_noise:
                store.refuse("shared_noise differs")
            old_settings, twins, is_related = first["settings"], 1, True
        else:
            store.check_settings(first["settings"])
            old_settings = first.get(_FIRST_SETTINGS)
            twins, is_related = self._compared_with(store, first, models)
        old = None
        if old_settings:
            given = self.key, self.axes, self.labels, self._keys_of_grid
            old = old_cells(store, cast(dict[str, Json], old_settings), *given)
            self.labels = old.labels

        other_cause = _ERRORS_DIFFER if self.function and self.spec.burn_in == 0 else ""
        by_id, by_key = _places(self.ids), _places(self.cells.key_numbers())
        for piece in store.pieces():
            if piece.version == 1:
                if old is None or piece.settings != old_settings:
                    store.refuse("it belongs to another store", piece.path)
                piece = old.updated(piece)
            # Version 2 added to a key the number of earlier models that had the same one.
            for twin in range(twins if piece.version == 2 else 1):
                found = _matched(piece, by_id if piece.version > 2 else by_key, twin)
                is_related |= len(found.items) > 0
                collided = have_collided(found.values["stream"], self.streams[found.items])
                self.collided[found.items[collided]] = True
                yield found.only(~collided)._replace(other_cause=other_cause)
        if not is_related:
            store.refuse(_difference(fixed, first.get("fixed")))

    def _keys_of_grid(self, axes: Axes, replicates: int, root: bytes) -> tuple[np.ndarray, ...]:
        cells = Cells.of(self.model, np.asarray(self.spec.words), axes, replicates)
        return cells.key_numbers(), cell_keys(root, cells.descriptions, replicates)

    def _compared_with(
        self, store: Store, first: dict[str, Json], models: list[str]
    ) -> tuple[int, bool]:
        """How many of the store's first models look alike, and whether ours may belong there."""
        over, stored = first.get("over"), first.get("models")
        if not isinstance(over, dict) or not isinstance(stored, list) or not stored:
            raise store.damaged()
        # Other values on the same axes explain why no model is shared.
        is_elsewhere = over.keys() == self.labels.keys() and any(
            set(axis).isdisjoint(cast(AxisLabels, over[name])) for name, axis in self.labels.items()
        )
        counts = collections.Counter(stored)
        return max(counts.values()), is_elsewhere or not counts.keys().isdisjoint(models)


def _difference(fixed: Mapping[str, Json], stored: Json) -> str:
    """Older stores do not list what their first call left fixed."""
    stored = stored if isinstance(stored, dict) else {}
    names = [name for name, value in fixed.items() if stored.get(name, value) != value]
    return f"the model differs in {', '.join(names) or 'something'}, which over does not vary"


def _suit_lockstep(model: Model, count: int, varying: Model) -> bool:
    if not any(jax.tree.leaves(varying)) or any(jax.tree.leaves(varying.graph)):
        return False
    return takes_lanes(model, count, False, default_platform())


def _places(numbers: np.ndarray) -> dict[int, list[int]]:
    places: dict[int, list[int]] = {}
    for place, number in enumerate(numbers.tolist()):
        places.setdefault(number, []).append(place)
    return places


def _matched(piece: Piece, items_of: Mapping[int, list[int]], twin: int) -> StoredRows:
    numbers = (piece.ids - np.uint64(twin)).tolist()
    pairs = [(row, item) for row, number in enumerate(numbers) for item in items_of.get(number, ())]
    rows, items = np.array(pairs, int).reshape(-1, 2).T
    values = {name: array[rows] for name, array in piece.values.items()}
    return StoredRows(piece.path.name, piece.digests, rows, items, values, twin)


def _check_allowance(n: int, needed: int, memory: float) -> None:
    """`needed` is an upper bound, so a sweep is refused only if even the least does not fit.

    The least is the first image and the last, and a page for the totals.
    """
    what = f"one run at n = {n:,}"
    if memory < 8 * n * words_for(n) + 4096:
        check_fits(what, needed, memory, "allow more memory, or lower n")
    if needed > memory + NEGLIGIBLE_BYTES:
        warnings.warn(
            f"{what} may take up to {format_bytes(needed)}, though the sweep is allowed "
            f"{format_bytes(memory)}; the runs will go one at a time",
            stacklevel=1,
        )
