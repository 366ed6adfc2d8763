"""The simulations behind fixation: every pair of norms at every composition."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from .._base.bits import ALL_SET, words_for
from .._base.checks import nan_unless
from .._base.counter import Count64
from .._device.backend import portable_jit, runs_on_cpu
from .._device.lanes import vmap_last_axis
from .._engine.layout import Execution, Lanes, tile_width
from .._engine.setting import Setting
from .._engine.time_loop import Report, advance, first_image
from .._errors.coarse_blocks import (
    COARSE_BLOCKS,
    SLICES,
    CoarseBlocks,
    rests_on_few_bursts,
    widening,
)
from .._errors.settled import Noise
from .._errors.standard_errors import ratio_deviations
from .._model.game import transfers_of
from .._model.model import Model, group_count, mechanisms_of, model_is_valid
from .._norms import Norm
from .._random.stream import generator_key
from .._simulation.arguments import RunSpec, working_bytes
from .._step.mechanism import has_values_per_group
from .._step.validation import overrides

# How fixation's runs are laid out in tiles.

# With a parameter for each norm, a run has a group for each, so their number is limited.
MOST_WITH_OWN_PARAMETERS = 64
#: A tile's pairs of norms `[run, side]`, and how many follow the first of each pair.
Item: TypeAlias = tuple[Array | np.ndarray, Array | np.ndarray | np.int32]


@dataclasses.dataclass(frozen=True)
class TilePlan:
    """How the runs are laid out in tiles.

    Tile `t` of the pairs is played at each size `1 .. n - 1` of the first side. Each norm is also
    played alone, as a pair with itself at size `n`. An item of work is one tile at one size.
    """

    norms: int
    n: int
    width: int
    # Whether a run holds a group for every norm, or else an empty one for the first norm.
    all_groups: bool
    keeps_first: bool
    # 2, or 4 if there are transfers.
    roles: int
    # For a plan of some pairs alone, their rising numbers among all.
    chosen: np.ndarray | None = dataclasses.field(default=None, compare=False)

    @staticmethod
    def of(model: Model, stack: Norm) -> "TilePlan":
        n, norms, mechanisms = int(model.n), len(stack), mechanisms_of(model)
        all_groups = any(map(has_values_per_group, mechanisms))
        if all_groups and not group_count(model) == norms <= MOST_WITH_OWN_PARAMETERS:
            raise ValueError(
                "a mechanism with a value for each group needs one for each norm in fixation, and "
                f"at most {MOST_WITH_OWN_PARAMETERS} norms; got {group_count(model)} for {norms}"
            )
        # An institution judges by the first norm, whether or not anyone follows it.
        keeps_first = any(overrides(mechanism, "judge_as") for mechanism in mechanisms)
        width = tile_width(n, math.comb(norms, 2), stack.stochastic, runs_on_cpu())
        return TilePlan(norms, n, width, all_groups, keeps_first, 4 if transfers_of(model) else 2)

    @property
    def pair_count(self) -> int:
        return math.comb(self.norms, 2) if self.chosen is None else len(self.chosen)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """`[tile, run]`: those of the pairs, and then those of the norms that are played alone.

        The last tile of each kind is filled up with copies of its last run.
        """
        pairs = np.arange(self.pair_count) if self.chosen is None else self.chosen
        padded = (np.pad(x, (0, -len(x) % self.width), "edge") for x in (pairs, range(self.norms)))
        return np.concatenate([*padded]).reshape(-1, self.width)

    @functools.cached_property
    def tiles(self) -> np.ndarray:
        """`[tile, run, side]`: the norms of each run."""
        pairs, singles = np.split(self.numbers, [self.mixed_tiles])
        sides = [np.concatenate([x[pairs], singles]) for x in np.triu_indices(self.norms, 1)]
        return np.stack(sides, axis=-1).astype(np.int32)

    # These three are counted without listing the pairs, so that a size can be refused at once.
    @property
    def mixed_tiles(self) -> int:
        return -(-self.pair_count // self.width)

    @property
    def mixed_items(self) -> int:
        return self.mixed_tiles * (self.n - 1)

    @property
    def items(self) -> int:
        return self.mixed_items - (-self.norms // self.width)

    def tiles_and_sizes(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixed, (tile, place) = items < self.mixed_items, np.divmod(items, self.n - 1)
        tile = np.where(mixed, tile, items - self.mixed_items + self.mixed_tiles)
        return tile.astype(np.int32), np.where(mixed, place + 1, self.n).astype(np.int32)

    def items_of(self, tiles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The inverse of `tiles_and_sizes`."""
        mixed = tiles * (self.n - 1) + sizes - 1
        return np.where(sizes == self.n, self.mixed_items + tiles - self.mixed_tiles, mixed)

    def item(self, numbers: np.ndarray) -> Item:
        tiles, sizes = self.tiles_and_sizes(numbers)
        return self.tiles[tiles], sizes

    @property
    def groups(self) -> int:
        return self.norms if self.all_groups else 2 + self.keeps_first

    def model(self, model: Model, norms: Norm) -> Model:
        """A model with the structure of every run."""
        counts = np.zeros(self.groups, int)
        counts[0] = self.n
        chosen = np.arange(self.groups) % self.norms
        return model.replace(norm=jax.tree.map(lambda x: x[chosen], norms), counts=counts)


# Runs that share one sequence of pairs and noise, and count nothing but their games.
#
# Each run has its own exact law, but the runs are not independent of each other.


class SliceGames(NamedTuple):
    """The games of consecutive slices of time, as `[slice, group, role]`.

    The roles are those of `BY_ROLE`, and each has its `amounts` in so many `turns`.
    """

    turns: Float[Array, "slices groups roles"]
    amounts: Float[Array, "slices groups roles"]
    valid: Bool[Array, ""]


class _SliceRecorder(NamedTuple):
    # The unit at which each slice begins, and then the end.
    edges: Int32[Array, " edges"]
    # The games played, those with help, and the counts that are worth something.
    totals: dict[str, Count64]

    def plus(self, setting: Setting, report: Report) -> "_SliceRecorder":
        # The burn-in is dropped. So is what a run plays past its end, beside longer ones.
        place = (report.units[:, None] >= self.edges).sum(axis=1) - 1
        games = report.games
        amounts = {"played": games.played, "helped": games.helped, **games.counted}

        def added(total: Count64, amount: Array) -> Count64:
            return total.plus(setting.add_at(jnp.zeros_like(total.low), place, amount))

        return self._replace(totals={k: added(x, amounts[k]) for k, x in self.totals.items()})


def play_slices(
    model: Model, key: Array, time: Array, burn_in: Array, how: Execution
) -> SliceGames:
    """Play a run from all good, as one of several that go side by side."""
    setting, slices = Setting.of(model, how), SLICES
    n, groups = setting.n, len(setting.members)
    length, place = time - burn_in, jnp.arange(slices + 1, dtype=jnp.int32)
    # `place * length // slices`, in a form that cannot overflow.
    offsets = place * (length // slices) + place * (length % slices) // slices
    transfers, zeros = transfers_of(model), Count64.zeros(slices, groups**2)
    recorder = _SliceRecorder(
        burn_in + offsets, dict.fromkeys(["played", "helped", *transfers], zeros)
    )
    image = first_image(setting, jnp.full((n, words_for(n)), ALL_SET))
    _, recorder, valid = advance(setting, key, image, recorder, jnp.int32(0), time)
    totals = {name: x.value.reshape(slices, groups, groups) for name, x in recorder.totals.items()}
    amounts = [totals["helped"]] * 2
    if transfers:
        amounts += [
            *reduce(
                jnp.add, (totals[k] * (x / n)[:, None, None, None] for k, x in transfers.items())
            )
        ]

    def by_role(counts: Sequence[Array]) -> Array:
        return jnp.stack([x.sum(axis=2 - role % 2) for role, x in enumerate(counts)], axis=2)

    return SliceGames(by_role([totals["played"]] * len(amounts)), by_role(amounts), valid)


# The simulations behind fixation: every pair of norms at every composition, a tile at a time.
#
# The pairs of one composition share their noise. Compositions do not, because their errors add up
# in the exponent of a fixation probability.

# A GPU plays as many tiles at once as fit in this.
_BATCH_BYTES = 2**32
# Once each individual has acted on so many mistakes, even scoring has left its start behind.
_MISTAKES_EACH = 5


class PairRates(NamedTuple):
    """What is kept of some runs. Each has two sides: the first norm of its pair, and the second.

    The run is the last axis, so that work on a tile fills the processor's vectors.
    """

    # `[side, role, run]`: with the roles of `BY_ROLE`.
    rates: Array | np.ndarray
    # The `CoarseBlocks` of the first side's rates less the second's.
    mantissas: Array | np.ndarray
    exponents: Array | np.ndarray
    packed_correlations: Array | np.ndarray

    @property
    def blocks(self) -> CoarseBlocks:
        return CoarseBlocks(*self[1:])

    @property
    def widening(self) -> Array:
        """For runs with a first axis for the composition."""
        has_rates = jnp.isfinite(self.rates).all(axis=(0, 1, 2))
        return jnp.where(has_rates, widening(self.blocks), jnp.inf)


def alone(pair_rates: PairRates, plan: TilePlan) -> PairRates:
    """The run of each norm by itself, as one tile."""

    def joined(field: Array | np.ndarray) -> Array:
        tiles = jnp.moveaxis(field[plan.mixed_items :], 0, -2)
        return tiles.reshape(*field.shape[1:-1], -1)[..., : plan.norms]

    return jax.tree.map(joined, pair_rates)


def play_tile(
    model: Model, norms: Norm, spec: RunSpec, item: Item, *, how: Execution, all_groups: bool
) -> PairRates:
    """`model` is from `TilePlan.model`."""
    pairs, size = map(jnp.asarray, item)
    # Each run is the one that `simulate` plays for the key's words followed by the size.
    key = generator_key(jnp.append(spec.words, size.astype(jnp.uint32)))
    has_time = spec.has_time(least=COARSE_BLOCKS)
    times = jnp.where(has_time, spec.time, 0), jnp.asarray(spec.burn_in)
    how = how._replace(lanes=Lanes(len(pairs), own_coins=norms.stochastic and not all_groups))

    def play(pair: Array) -> _PlayedPair:
        own, sides = _model_of_pair(model, norms, pair, size, all_groups)
        found = play_slices(own, key, *times, how)
        played, helped = found.turns[:, sides], found.amounts[:, sides]
        has_games = (found.turns[..., 0].sum(axis=1) > 0).all()
        return _PlayedPair(played, helped, found.valid & model_is_valid(own) & has_time, has_games)

    played = vmap_last_axis(play, True, pairs, platform=how.platform)
    played = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), played)
    return _summarised(played, is_alone=size == model.n)


class _PlayedPair(NamedTuple):
    """Those of a tile have a last axis for the run."""

    # Both are `[slice, side, role]`.
    played: Array
    helped: Array
    valid: Array
    # Whether every slice has some.
    has_games: Array


def _model_of_pair(
    model: Model, norms: Norm, pair: Array, size: Array | int, all_groups: bool
) -> tuple[Model, Array]:
    """The model of one run, and the groups of its two sides."""
    groups = group_count(model) or 1
    followed, sides = jnp.pad(pair, (groups - 2, 0)), jnp.arange(groups - 2, groups)
    if all_groups:
        followed, sides = jnp.arange(groups), pair
    counts = jnp.zeros(groups, jnp.int32).at[sides].add(jnp.stack([size, int(model.n) - size]))
    return model.replace(norm=jax.tree.map(lambda x: x[followed], norms), counts=counts), sides


@portable_jit
def widening_from_norms(
    model: Model, norms: Norm, units: Array | np.int32, pair_rates: PairRates, plan: TilePlan
) -> Float[Array, "norms norms"]:
    """The least `widening` of each pair, if its runs are as long as those of the norms alone.

    Next to a norm that is slow alone, the gap between two sides can look steady and not be.
    """

    def has_met(norm: Array, is_bursty: Array) -> Array:
        """Whether its runs have met enough mistakes to show how slowly they forget."""
        own, _ = _model_of_pair(model, norms, jnp.stack([norm, norm]), plan.n, plan.all_groups)
        noise, length = Noise.of(own), jnp.asarray(units, float)
        # A few small bursts may be the sign of a large one that the run has not met.
        may_linger = is_bursty & (noise.mistakes > 0) & (noise.mistakes * length < _MISTAKES_EACH)
        return noise.is_sampled_by(plan.n * length) & ~may_linger

    singles = alone(pair_rates, plan)
    bursty = rests_on_few_bursts(jnp.asarray(singles.rates[0, 0]), singles.blocks.deviations[0])
    met = jax.vmap(has_met)(jnp.arange(plan.norms), bursty)
    own = jnp.where(met, jax.tree.map(lambda x: x[None], singles).widening, jnp.inf)
    return jnp.maximum(own, own[:, None])


def _summarised(found: _PlayedPair, is_alone: Array) -> PairRates:
    # A norm that is alone has nobody on the second side.
    absent = is_alone & (jnp.arange(2) == 1)[:, None, None]
    helped, played = (jnp.where(absent, 0, x) for x in (found.helped, found.played))
    helps, turns = helped.sum(axis=0), played.sum(axis=0)
    # A side that is there but never had a turn leaves its rate unknown.
    known = found.valid & ((turns > 0) | absent)
    # Stored rates are products with a reciprocal, which can miss 1. Selection would magnify that.
    shares = helps * (1 / jnp.maximum(turns, 1))
    rates = nan_unless(known, jnp.where(helps == turns, helps > 0, shares))
    by_side = ratio_deviations(helped, played)
    return PairRates(rates, *CoarseBlocks.of(by_side[:, 0] - by_side[:, 1], found.has_games))


def play_tiles(
    model: Model,
    norms: Norm,
    spec: RunSpec,
    items: Item,
    *,
    how: Execution,
    all_groups: bool,
    all_fit: bool = False,
) -> PairRates:
    """`play_tile` in one program, with a first axis on the items and on the result.

    With `all_fit`, the caller has chosen as many items as the device's memory holds.
    """
    play = jax.jit(partial(play_tile, model, norms, spec, how=how, all_groups=all_groups))
    count, width, _ = items[0].shape
    most = count if all_fit else max(_BATCH_BYTES // working_bytes(model, runs=width), 1)
    at_once = min(most, count)
    # One tile keeps a CPU or a TPU busy, but not a GPU.
    return lax.map(play, items, batch_size=None if how.platform in ("cpu", "tpu") else at_once)
