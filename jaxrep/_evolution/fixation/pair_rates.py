"""The simulations behind fixation: every pair of norms at every composition."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree

from ..._base.bits import ALL_SET, words_for
from ..._base.checks import nan_unless
from ..._base.counter import Count64
from ..._device.backend import portable_jit, runs_on_cpu
from ..._device.lanes import vmap_last_axis
from ..._engine.layout import Lanes, tile_width
from ..._engine.setting import Setting
from ..._engine.time_loop import Job, Progress, Report, advance, first_image
from ..._errors.coarse_blocks import (
    COARSE_BLOCKS,
    STRETCHES,
    CoarseBlocks,
    rests_on_few_bursts,
    widening,
)
from ..._errors.settled import Noise
from ..._errors.standard_errors import ratio_deviations
from ..._model.game import transfers_of
from ..._model.model import Model, group_count, mechanisms_of, model_is_valid
from ..._norms.norm import Norm
from ..._random.stream import generator_key
from ..._simulation.arguments import times_are_valid, working_bytes
from ..._step.mechanism import has_values_per_group
from ..._step.validation import overrides

# How fixation's runs are laid out in tiles.

# With a parameter for each norm, a run has a group for each, so their number is limited.
MOST_WITH_OWN_PARAMETERS = 64


@dataclasses.dataclass(frozen=True)
class Plan:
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

    @staticmethod
    def of(model: Model, stack: Norm) -> "Plan":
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
        return Plan(norms, n, width, all_groups, keeps_first, 4 if transfers_of(model) else 2)

    @functools.cached_property
    def pairs(self) -> np.ndarray:
        """`[tile, run, side]`. The last tile is filled up with copies of the last pair."""
        return self._tiled(np.stack(np.triu_indices(self.norms, 1), axis=1))

    @functools.cached_property
    def singles(self) -> np.ndarray:
        return self._tiled(np.arange(self.norms).repeat(2).reshape(-1, 2))

    def _tiled(self, rows: np.ndarray) -> np.ndarray:
        padded = np.pad(rows, ((0, -len(rows) % self.width), (0, 0)), mode="edge")
        return padded.reshape(-1, self.width, 2).astype(np.int32)

    @functools.cached_property
    def tiles(self) -> np.ndarray:
        return np.concatenate([self.pairs, self.singles])

    # These three are counted without listing the pairs, so that a size can be refused at once.
    @property
    def mixed_tiles(self) -> int:
        return -(-math.comb(self.norms, 2) // self.width)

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


class Stretches(NamedTuple):
    """The games of consecutive stretches of time, as `[stretch, group, role]`.

    The roles are those of `BY_ROLE`, and each has its `amounts` in so many `turns`.
    """

    turns: Float[Array, "stretches groups roles"]
    amounts: Float[Array, "stretches groups roles"]
    valid: Bool[Array, ""]


class _StretchRecorder(NamedTuple):
    # The unit at which each stretch begins, and then the end.
    edges: Int32[Array, " edges"]
    # The games played, those with help, and the counts that are worth something.
    totals: dict[str, Count64]

    @property
    def wants_admirers(self) -> bool:
        return False

    def plus(self, setting: Setting, report: Report) -> "_StretchRecorder":
        # The burn-in is dropped. So is what a run plays past its end, beside longer ones.
        stretch = (report.units[:, None] >= self.edges).sum(axis=1) - 1
        games = report.games
        amounts = {"played": games.played, "helped": games.helped, **games.counted}

        def added(total: Count64, amount: Array) -> Count64:
            return total.plus(setting.add_at(jnp.zeros_like(total.low), stretch, amount))

        return self._replace(totals={k: added(x, amounts[k]) for k, x in self.totals.items()})


def play_stretches(
    model: Model,
    key: Array,
    time: Array,
    burn_in: Array,
    *,
    stretches: int,
    on_cpu: bool,
    lanes: Lanes,
) -> Stretches:
    """Play a run from all good, as one of `lanes` that go side by side."""
    setting = Setting.of(model, on_cpu=on_cpu, lanes=lanes)
    n, groups = setting.n, len(setting.members)
    length, place = time - burn_in, jnp.arange(stretches + 1, dtype=jnp.int32)
    # `place * length // stretches`, in a form that cannot overflow.
    offsets = place * (length // stretches) + place * (length % stretches) // stretches
    transfers, zeros = transfers_of(model), Count64.zeros(stretches, groups**2)
    recorder = _StretchRecorder(
        burn_in + offsets, dict.fromkeys(["played", "helped", *transfers], zeros)
    )
    image = first_image(setting, jnp.full((n, words_for(n)), ALL_SET))
    start = Progress(image, recorder, jnp.asarray(True))
    _, recorder, valid = advance(Job(setting, key, start, jnp.int32(0), time))
    assert isinstance(recorder, _StretchRecorder)
    totals = {
        name: x.value.reshape(stretches, groups, groups) for name, x in recorder.totals.items()
    }
    amounts = [totals["helped"]] * 2
    if transfers:
        amounts += [
            *reduce(
                jnp.add, (totals[k] * (x / n)[:, None, None, None] for k, x in transfers.items())
            )
        ]

    def by_role(counts: Sequence[Array]) -> Array:
        return jnp.stack([x.sum(axis=2 - role % 2) for role, x in enumerate(counts)], axis=2)

    return Stretches(by_role([totals["played"]] * len(amounts)), by_role(amounts), valid)


# The simulations behind fixation: every pair of norms at every composition, a tile at a time.
#
# The pairs of one composition share their noise. Compositions do not, because their errors add up
# in the exponent of a fixation probability.

# Under `jit`, a GPU plays as many tiles at once as fit in this.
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


def alone(pair_rates: PairRates, plan: Plan) -> PairRates:
    """The run of each norm by itself, as one tile."""

    def joined(field: Array | np.ndarray) -> Array:
        tiles = jnp.moveaxis(field[plan.mixed_items :], 0, -2)
        return tiles.reshape(*field.shape[1:-1], -1)[..., : plan.norms]

    return jax.tree.map(joined, pair_rates)


def play_tile(
    model: Model,
    norms: Norm,
    words: Array,
    time: Array,
    burn_in: Array,
    pairs: Array,
    size: Array,
    *,
    on_cpu: bool,
    all_groups: bool,
) -> PairRates:
    """Play `pairs[run, side]` with `size` on the first side. `model` is from `Plan.model`."""
    # Each run is the one that `simulate` plays for the key's words followed by the size.
    key = generator_key(jnp.append(words, size.astype(jnp.uint32)))
    has_time = times_are_valid(time, burn_in, COARSE_BLOCKS)
    times = jnp.where(has_time, time, 0), burn_in

    lanes = Lanes(len(pairs), own_coins=norms.stochastic and not all_groups)

    def play(pair: Array) -> _PlayedPair:
        own, sides = _model_of_pair(model, norms, pair, size, all_groups)
        found = play_stretches(own, key, *times, stretches=STRETCHES, on_cpu=on_cpu, lanes=lanes)
        played, helped = found.turns[:, sides], found.amounts[:, sides]
        has_games = (found.turns[..., 0].sum(axis=1) > 0).all()
        return _PlayedPair(played, helped, found.valid & model_is_valid(own) & has_time, has_games)

    played = vmap_last_axis(play, True, pairs, on_cpu=on_cpu)
    played = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), played)
    return _summarised(played, is_alone=size == model.n)


class _PlayedPair(NamedTuple):
    """Those of a tile have a last axis for the run."""

    # Both are `[stretch, side, role]`.
    played: Array
    helped: Array
    valid: Array
    # Whether every stretch has some.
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
def have_met_mistakes(
    model: Model, norms: Norm, units: Array | np.int32, pair_rates: PairRates, plan: Plan
) -> Array:
    """For each norm, whether its runs are long enough to show how slowly they forget."""

    def has_met(norm: Array, is_bursty: Array) -> Array:
        own, _ = _model_of_pair(model, norms, jnp.stack([norm, norm]), plan.n, plan.all_groups)
        noise, length = Noise.of(own), jnp.asarray(units, float)
        # A few small bursts may be the sign of a large one that the run has not met.
        may_linger = is_bursty & (noise.mistakes > 0) & (noise.mistakes * length < _MISTAKES_EACH)
        return noise.is_sampled_by(plan.n * length) & ~may_linger

    singles = alone(pair_rates, plan)
    bursty = rests_on_few_bursts(jnp.asarray(singles.rates[0, 0]), singles.blocks.deviations[0])
    return jax.vmap(has_met)(jnp.arange(plan.norms), bursty)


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


def play_all(
    model: Model,
    norms: Norm,
    words: Array,
    time: Array,
    burn_in: Array,
    *,
    on_cpu: bool,
    plan: Plan,
) -> PairRates:
    """Every item in one program, for use under `jit`. The result has a first axis for the item."""
    tiles, sizes = plan.tiles_and_sizes(np.arange(plan.items))
    at_once = min(max(_BATCH_BYTES // working_bytes(model, runs=plan.width), 1), plan.items)
    options = {"on_cpu": on_cpu, "all_groups": plan.all_groups, "at_once": at_once}
    pairs = jnp.asarray(plan.tiles)[tiles]
    return play_tiles(model, norms, words, time, burn_in, pairs, jnp.asarray(sizes), **options)


def play_tiles(*arguments: PyTree, on_cpu: bool, all_groups: bool, at_once: int) -> PairRates:
    """`play_tile`, with a first axis on its last two arguments."""
    model, norms, words, time, burn_in, pairs, sizes = arguments
    tile = partial(play_tile, model, norms, words, time, burn_in)

    @jax.jit
    def play(item: tuple[Array, Array]) -> PairRates:
        return tile(*item, on_cpu=on_cpu, all_groups=all_groups)

    in_turns = partial(lax.map, play)
    if on_cpu:
        return in_turns((pairs, sizes))
    # One tile keeps a TPU busy, but not a GPU.
    together = partial(lax.map, play, batch_size=at_once)
    return lax.platform_dependent((pairs, sizes), tpu=in_turns, default=together)
