"""`fixation`: check the arguments, and have the runner play or restore every pair's runs."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import NotDescribed, as_array, as_size, warn
from .._base.host import array_library, on_host, real_type
from .._base.types import IntLike, KeyLike, Numbers, PathLike, RealLike
from .._device.backend import default_platform
from .._device.processes import failing_together
from .._device.programs import is_traced, is_under_transformation
from .._device.resources import check_fits, device_memory
from .._engine.draws import stream_version
from .._engine.layout import Execution
from .._errors.coarse_blocks import COARSE_BLOCKS
from .._errors.settled import warn_of_doubts
from .._model.description import describe
from .._model.distribution import named_start
from .._model.game import as_game
from .._model.model import Model, check_model
from .._model.scope import require_finite
from .._norms import TABLES, Norm, NormsLike, anonymous
from .._random.stream import key_words
from .._runner.runner import run
from .._runner.validate_store import hooks_code
from .._runner.work import Code, ItemGroup, StoredRows, Work, in_batch
from .._runner.workers import default_memory
from .._simulation.arguments import MAX_N, RunSpec, as_times, working_bytes
from .._simulation.launch import compilable, launch, outermost
from .._storage.migrations import HOOKS_MIXED, have_collided, updated_fixation, warn_if_collided
from .._storage.store import Arrays, Piece, Store
from .fixation_result import MATRICES, Fixation, Origin, result_fields
from .fixation_runs import PairRates, TilePlan, play_tile, play_tiles, widening_from_norms

FORMAT_VERSION = 2
# Keeps the numbers of the pairs within 32 bits.
_MOST_NORMS = 40_000


def fixation(
    model: Model,
    norms: NormsLike,
    key: KeyLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    selection: RealLike = 1.0,
    time: IntLike,
    burn_in: IntLike | None = None,
    progress: bool = False,
    out: PathLike | None = None,
) -> Fixation:
    """Simulate every mix of every two norms, and derive their evolution by pairwise comparison.

    An individual copies another with probability `1 / (1 + exp(-selection * payoff gap))`.
    Reputations settle, from all good, between changes of norm. With concrete arguments the work is
    shared between all cores, devices and processes.

    Args:
        model: Gives `n`, the noise and the mechanisms. Its own norm is not used. Values for each
            group go by their place in `norms`, and an `Institution` applies the first throughout.
        norms: From 2 to 40,000 norms of any kind, as far as memory allows.
        key: A JAX key.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        selection: The strength of selection; 0 is drift.
        time: The length of each run, at least 10 more than `burn_in`.
        burn_in: The first units of each run, which are not counted. By default all count, and the
            errors are widened by the bias that the start leaves.
        progress: Show a progress bar.
        out: A folder for finished work. The same call resumes from it, and so does one with
            another `benefit`, `cost` or `selection`. It cannot be used under `jit`.
    """
    check_model(model)
    words = key_words(key)
    require_finite(model, "fixation")
    if model.graph is not None:
        raise NotDescribed("fixation does not describe a network; use simulate and Run.payoffs")
    if model.tags is not None:
        raise NotDescribed("fixation does not describe tags; use imitate, or simulate and payoffs")
    stack = Norm.stack(norms)
    as_size("the number of norms", len(stack), 2, _MOST_NORMS)
    game = as_game(benefit, cost, selection)
    time, burn_in = as_times(time, burn_in, least=COARSE_BLOCKS)
    spec = RunSpec(words, time, burn_in, np.float32(named_start("good")))
    plan, tables = TilePlan.of(model, stack), anonymous(stack)
    if plan.all_groups:
        _warn_of_other_norms(model.norm, stack)
    example = compilable(named := plan.model(model, tables))

    if is_under_transformation(example, tables, spec):
        if out is not None:
            raise ValueError("fixation cannot store its work under jit or vmap; leave out out")
        check_size(plan, example)
        items = plan.item(np.arange(plan.items))
        pair_rates = launch(play_tiles, example, tables, spec, items, all_groups=plan.all_groups)
        valid = np.ones((plan.norms, plan.norms), bool)
    else:
        # Hosts may differ in memory, so one may refuse what another accepts.
        with failing_together():
            check_size(plan, example)
        work = FixationJob(plan, example, tables, spec)
        store = None if out is None else store_for(work, out, "fixation", FORMAT_VERSION)
        run(work, store, default_memory(), progress)
        pair_rates, valid = work.pair_rates(), work.valid_pairs()
        warn_if_collided(int(work.counts[work.collided].sum()), int(work.counts.sum()))

    least_widening = widening_from_norms(example, tables, time - burn_in, pair_rates, plan)
    lengths, share = _lengths(time, burn_in, plan.norms)
    origin = Origin(named, tuple(hooks_code(example.mechanisms)), share)
    fields = result_fields(
        pair_rates, least_widening, as_array("excused", [False] * plan.norms), plan, game
    )
    result = Fixation(
        **fields, norms=stack, time=lengths, _pair_rates=pair_rates, _origin=origin, _plan=plan
    )
    warn_of_pairs(result, valid)
    return result


@on_host(lambda *_: 0)
def _lengths(
    time: Numbers | np.int32, burn_in: Numbers | np.int32, norms: int
) -> tuple[Numbers, Numbers]:
    share = burn_in.astype(real_type()) / time
    return array_library().full((norms, norms), time), share


def warn_of_pairs(result: Fixation, valid: np.ndarray) -> None:
    if not is_traced(result.settled):
        pairs = np.triu_indices(len(valid))
        warn_of_doubts(
            valid[pairs],
            np.asarray(result.settled)[pairs],
            counted="{:,} pairs of norms, each with itself included,",
            also=", and see the result's settled (chance alone marks a few pairs in a hundred)",
        )


def _warn_of_other_norms(*stacks: Norm) -> None:
    if is_traced(stacks):
        return
    # Taking a stack apart gives each member its lowest order.
    if not eqx.tree_equal(*jax.device_get([[*map(anonymous, stack)] for stack in stacks])):
        warn(
            "the model's norms are not the given norms in the same order, and a mechanism's values "
            "for each group go by their place in the given norms; give both the same list"
        )


def check_size(plan: TilePlan, model: Model, copies: int = 1) -> None:
    real = jnp.result_type(float).itemsize
    # The result is of little use without room for one table such as `payoffs`.
    needed = copies * bytes_for_results(plan) + (MATRICES + plan.n + 1) * real * plan.norms**2
    needed += working_bytes(model, runs=plan.width)
    what = f"fixation among {plan.norms:,} norms at n = {plan.n:,}"
    check_fits(what, needed, device_memory(), "lower n, or take fewer norms")
    as_size("n", plan.n, 2, MAX_N)


# Fixation's simulations as work for the runner.
#
# An item is a tile at one size. A stored row says which runs it holds, so that tiles of any width
# can be filled from it: `count` pairs from the one that its id numbers, with `size` on the first
# side. At size `n`, these are norms alone. Where only some pairs are played, it lists them too.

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


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    spare = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -spare.ctypes.data % _ALIGNMENT
    return spare[first : first + size].view(dtype).reshape(shape)


def _runs_in(plan: TilePlan, items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each item its size, the number of its first run, and how many runs it has."""
    tiles, sizes = plan.tiles_and_sizes(items)
    numbers = plan.numbers
    return sizes, numbers[tiles, 0], (numbers != numbers[:, -1:]).sum(axis=1)[tiles] + 1


class FixationJob(Work):
    title, unit = "fixation", "tile"

    def __init__(self, plan: TilePlan, model: Model, norms: Norm, spec: RunSpec) -> None:
        self.plan, self.time = plan, int(spec.time)
        self.arguments = jax.device_get((model, norms, spec))
        self.sizes, self.ids, self.counts = _runs_in(plan, np.arange(plan.items))
        self.stream, self._starts = stream_version(model), plan.numbers[:, 0].copy()
        #: The items that are played again, because the draws of their stored runs collided.
        self.collided = np.zeros(plan.items, bool)
        # Which runs are known, of the tiles that stored rows have filled in part.
        self._unfinished: dict[int, np.ndarray] = {}
        self.bytes = working_bytes(model, runs=plan.width)
        self.values = {
            name: aligned_zeros((plan.items, *shape, plan.width), dtype)
            for name, (shape, dtype) in _forms(plan.roles).items()
        }

    def groups(self) -> Sequence[ItemGroup]:
        # A run in lockstep costs about an eighth of what it would alone.
        updates = self.plan.n**2 * self.time * (1 + self.plan.width / 8)
        return [ItemGroup(np.arange(self.plan.items), updates, self.bytes)]

    def compute(self, items: np.ndarray, size: int) -> Arrays:
        how, plan = Execution(default_platform()), self.plan
        function, options = (play_tile, {}) if how.on_cpu else (play_tiles, {"all_fit": True})
        program = outermost(function, how, False, all_groups=plan.all_groups, **options)

        def play(numbers: np.ndarray) -> Arrays:
            return jax.device_get(program(*self.arguments, plan.item(numbers)))._asdict()

        values = in_batch(play, items, None if how.on_cpu else size)
        stream = np.full(len(items), self.stream, np.int32)
        if plan.chosen is not None:
            values["numbers"] = plan.numbers[plan.tiles_and_sizes(items)[0]]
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
        with_width = functools.cache(lambda width: dataclasses.replace(self.plan, width=width))

        def runs_in(width: int, items: np.ndarray) -> tuple[np.ndarray, ...]:
            return _runs_in(with_width(width), items)

        store.check_settings(store.claim({})["settings"])
        for piece in store.pieces():
            is_old = (store.kind, piece.version) == ("fixation", 1)
            found = self._in_tiles(updated_fixation(piece, runs_in) if is_old else piece)
            collided = have_collided(found.values["stream"], self.stream)
            self.collided[found.items[collided]] = True
            yield found.only(~collided)._replace(other_cause=HOOKS_MIXED if is_old else "")

    def _in_tiles(self, piece: Piece) -> StoredRows:
        """Each row, laid out as each of the tiles that it has runs of. `known` marks those runs."""
        plan, sizes, held = self.plan, piece.values["size"], piece.values.get("numbers")
        if held is None:
            lanes = np.arange(piece.values["rates"].shape[-1])
            held = piece.ids[:, None] + np.minimum(lanes, piece.values["count"][:, None] - 1)
        found = []
        for row, (size, numbers) in enumerate(zip(sizes.tolist(), held, strict=True)):
            first = plan.mixed_tiles if size == plan.n else 0
            starts = self._starts[first : None if size == plan.n else plan.mixed_tiles]
            low, high = first + starts.searchsorted(numbers[[0, -1]], "right")
            for tile in range(max(low - 1, first), high):
                places = numbers.searchsorted(plan.numbers[tile]).clip(max=len(numbers) - 1)
                found.append(np.append([row, tile], places))
        found = np.array(found, int).reshape(-1, 2 + plan.width)
        rows, tiles, places = found[:, 0], found[:, 1], found[:, 2:]
        known = held[rows[:, None], places] == plan.numbers[tiles]
        items = plan.items_of(tiles, sizes[rows])
        values = {
            name: np.moveaxis(piece.values[name][rows[:, None], ..., places], 1, -1)
            for name in self.values
        }
        values |= {"known": known, "stream": piece.values["stream"][rows]}
        return StoredRows(piece.path.name, piece.digests, rows, items, values).only(known.any(1))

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
            np.asarray(x).tobytes() for x in jax.tree.leaves((self.plan.numbers, self.arguments))
        )

    def pair_rates(self) -> PairRates:
        return PairRates(**jax.device_put(self.values, may_alias=True))


def store_for(work: FixationJob, out: PathLike, kind: str, version: int) -> Store:
    model, norms, (words, time, burn_in, _) = work.arguments
    described = describe(model)
    tables = b"".join(np.asarray(table, "<f4").tobytes() for table in jax.tree.leaves(norms))
    settings = {
        "model": {k: v for k, v in described.items() if k not in TABLES},
        "norms": f"{work.plan.norms} norms, sha256 {hashlib.sha256(tables).hexdigest()}",
        "time": int(time),
        "burn_in": int(burn_in),
        "precision": str(jnp.result_type(float)),
        "key": words.tolist(),
    }
    return Store(out, kind, version, settings)
