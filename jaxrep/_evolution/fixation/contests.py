"""The simulations behind fixation: every pair of norms at every composition, a tile at a time.

The pairs of one composition share their noise. Compositions do not, because their errors add up in
the exponent of a fixation probability.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._base.checks import nan_unless
from ..._device.backend import portable_jit
from ..._device.lanes import vmap_last_axis
from ..._engine.layout import Lanes
from ..._errors.autocorrelation import ratio_deviations
from ..._errors.coarse_blocks import (
    COARSE_BLOCKS,
    STRETCHES,
    CoarseBlocks,
    rests_on_few_bursts,
    widening,
)
from ..._errors.rare_events import Noise
from ..._model.model import Model, group_count, model_is_valid
from ..._norms.norm import Norm
from ..._random.stream import generator_key
from ..._simulation.arguments import times_are_valid
from ..._simulation.size import working_bytes
from .plan import Plan
from .stretches import play_stretches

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
