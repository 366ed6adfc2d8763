"""Fixation's simulations as work for the runner.

An item is a tile at one size. A stored row says which runs it holds, so that tiles of any width can
be filled from it: `count` pairs from the one that its id numbers, with `size` on the first side.
At size `n`, these are norms alone.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._device.backend import default_platform
from ..._engine.draws import stream_version
from ..._engine.layout import Execution
from ..._errors.coarse_blocks import COARSE_BLOCKS
from ..._model.model import Model
from ..._norms.norm import Norm
from ..._runner.digests import Code, hooks_code
from ..._runner.work import ItemGroup, StoredRows, Work, in_batch
from ..._simulation.arguments import working_bytes
from ..._simulation.launch import outermost
from ..._simulation.start import RunSpec
from ..._storage.migrations import HOOKS_MIXED, have_collided, updated_fixation
from ..._storage.store import Arrays, Piece, Store
from .pair_rates import PairRates, TilePlan, play_tile, play_tiles

# JAX on a CPU takes over a NumPy array without copying it, if it begins at a multiple of this.
_ALIGNMENT = 64


def _forms(roles: int) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    """The shape and type of each field of `PairRates`, for one run."""
    byte, real = np.dtype(np.int8), np.dtype(jnp.result_type(float))
    forms = [((2, roles), real), ((roles, COARSE_BLOCKS + 1), byte), *[((roles,), byte)] * 2]
    return dict(zip(PairRates._fields, forms, strict=True))


def bytes_for_results(plan: TilePlan) -> int:
    each = sum(int(np.prod(shape)) * dtype.itemsize for shape, dtype in _forms(plan.roles).values())
    return each * plan.items * plan.width


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    spare = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -spare.ctypes.data % _ALIGNMENT
    return spare[first : first + size].view(dtype).reshape(shape)


def _runs_in(plan: TilePlan, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each item its size, the number of its first run, and how many runs it has."""
    tiles, sizes = plan.tiles_and_sizes(items)
    alone = sizes == plan.n
    first = (tiles - alone * plan.mixed_tiles) * plan.width
    return sizes, first, np.minimum(plan.width, _run_count(plan, sizes) - first)


def _run_count(plan: TilePlan, sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes == plan.n, plan.norms, math.comb(plan.norms, 2))


class FixationJob(Work):
    title, unit = "fixation", "tile"

    def __init__(self, plan: TilePlan, model: Model, norms: Norm, spec: RunSpec) -> None:
        self.plan, self.time = plan, int(spec.time)
        self.arguments = jax.device_get((model, norms, spec))
        self.sizes, self.ids, self.counts = _runs_in(plan, np.arange(plan.items))
        self.stream = stream_version(model)
        #: The items that are played again, because the draws of their stored runs collided.
        self.collided = np.zeros(plan.items, bool)
        # Which runs are known, of the tiles that stored rows have filled in part.
        self._unfinished: dict[int, np.ndarray] = {}
        self.bytes = working_bytes(model, runs=plan.width)
        self.values = {
            name: _aligned_zeros((plan.items, *shape, plan.width), dtype)
            for name, (shape, dtype) in _forms(plan.roles).items()
        }

    def groups(self) -> Sequence[ItemGroup]:
        # A run in lockstep costs about an eighth of what it would alone.
        updates = self.plan.n**2 * self.time * (1 + self.plan.width / 8)
        return [ItemGroup(np.arange(self.plan.items), updates, self.bytes)]

    def compute(self, items: np.ndarray, size: int) -> Arrays:
        how, plan = Execution(default_platform()), self.plan
        function = play_tile if how.on_cpu else play_tiles
        program = outermost(function, how, False, all_groups=plan.all_groups)

        def play(numbers: np.ndarray) -> Arrays:
            return jax.device_get(program(*self.arguments, plan.item(numbers)))._asdict()

        values = in_batch(play, items, None if how.on_cpu else size)
        stream = np.full(len(items), self.stream, np.int32)
        return values | {"size": self.sizes[items], "count": self.counts[items], "stream": stream}

    def record(self, items: np.ndarray, values: Arrays) -> None:
        for name, array in self.values.items():
            array[items] = values[name]

    def code(self, item: int) -> list[Code]:
        return hooks_code(self.arguments[0].mechanisms)

    def agrees(self, new: Arrays, kept: Arrays, tolerance: float) -> bool:
        # The other fields serve the errors, which releases may estimate differently.
        new, kept = ({"rates": x["rates"][..., kept["known"][0]]} for x in (new, kept))
        return super().agrees(new, kept, tolerance)

    def stored(self, store: Store) -> Iterator[StoredRows]:
        def runs_in(width: int, items: np.ndarray) -> tuple[np.ndarray, ...]:
            return _runs_in(dataclasses.replace(self.plan, width=width), items)

        store.check_settings(store.claim({})["settings"])
        for piece in store.pieces():
            found = self._in_tiles(
                updated_fixation(piece, runs_in) if piece.version == 1 else piece
            )
            collided = have_collided(found.values["stream"], self.stream)
            self.collided[found.items[collided]] = True
            yield found.only(~collided)._replace(
                other_cause=HOOKS_MIXED if piece.version == 1 else ""
            )

    def _in_tiles(self, piece: Piece) -> StoredRows:
        """Each row, laid out as each of the tiles that it has runs of. `known` marks those runs."""
        plan, first, end = self.plan, piece.ids, piece.ids + piece.values["count"]
        spans = zip(first // plan.width, -(-end // plan.width), strict=True)
        rows, tiles = np.array([(i, x) for i, span in enumerate(spans) for x in range(*span)]).T
        sizes = piece.values["size"][rows]
        mixed = tiles * (plan.n - 1) + sizes - 1
        items = np.where(sizes == plan.n, plan.mixed_items + tiles, mixed)

        # A last tile is filled up with copies of its last run.
        lanes = np.minimum(np.arange(plan.width), self.counts[items, None] - 1)
        runs = self.ids[items, None] + lanes
        known = (first[rows, None] <= runs) & (runs < end[rows, None])
        places = np.where(known, runs - first[rows, None], 0)
        values = {
            name: np.moveaxis(piece.values[name][rows[:, None], ..., places], 1, -1)
            for name in self.values
        }
        values |= {"known": known, "stream": piece.values["stream"][rows]}
        return StoredRows(piece.path.name, piece.digests, rows, items, values)

    def restore(self, items: np.ndarray, values: Arrays) -> np.ndarray:
        complete = []
        for row, (item, known) in enumerate(zip(items.tolist(), values["known"], strict=True)):
            for name, array in self.values.items():
                np.copyto(array[item], values[name][row], where=known)
            self._unfinished[item] = known | self._unfinished.get(item, False)
            if self._unfinished[item].all():
                complete.append(item)
                del self._unfinished[item]
        self.collided[complete] = False
        return np.array(complete, int)

    def valid_pairs(self) -> np.ndarray:
        """`[norm, norm]`: false if a hook named nobody in a run of the pair, or of either alone."""
        # In any other run somebody was a donor.
        items, runs = np.nonzero(np.isnan(self.values["rates"][:, :, 0]).all(axis=1))
        one, other = self.plan.tiles[self.plan.tiles_and_sizes(items)[0], runs].T
        valid = np.ones((self.plan.norms, self.plan.norms), bool)
        valid[one, other] = valid[other, one] = False
        return valid & valid.diagonal() & valid.diagonal()[:, None]

    def fingerprint(self) -> bytes:
        return b"".join(
            np.asarray(x).tobytes() for x in jax.tree.leaves((self.ids, self.arguments))
        )

    def pair_rates(self) -> PairRates:
        return PairRates(**jax.device_put(self.values, may_alias=True))
