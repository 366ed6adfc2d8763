"""Errors and `settled` from ten blocks in bytes, for runs too many to keep exact `Blocks` of.

The limits were chosen on runs of six norms at `n` from 2 to 30, against far longer ones. Together
they mark a few adequate runs in a hundred. `experiments/fixation_coverage.py` measures them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._random.stream import Stream

#: The measured time is cut into this many blocks, whose spread gives the standard errors.
COARSE_BLOCKS = 10
#: Each block is cut again, to see whether neighbouring slices are correlated.
SLICES = 4 * COARSE_BLOCKS
# Deviations and correlations are kept in bytes, as multiples of one part in this many. Otherwise
# those of 2,080 norms would not fit in memory.
_BYTE_RANGE = 120
# The correlation that is recorded for a run too short to show its own.
_UNKNOWN_CORRELATION = 1.0
# Each limit is a constant, and an allowance for chance that shrinks as more compositions count.
# Past these correlations between neighbours, the spread of the blocks is too small an error.
_MOST_SLICE_CORRELATION = 0.6
_MOST_BLOCK_CORRELATION, _CORRELATION_BY_CHANCE = 0.05, 0.55
# In standard errors. A first block this far from the others biases the mean by about one error.
_MOST_DRIFT, _DRIFT_BY_CHANCE = 3.2, 1.15
# Past this correlation between slices, runs look like a random walk or a steady drift, and do
# not show how far they have yet to go.
_ENDLESS_CORRELATION = 0.8
# A share that `k` like bursts move off 0 or 1 lies `sqrt(k)` errors from there.
_FEWEST_ERRORS_FROM_EDGE = 3


class CoarseBlocks(NamedTuple):
    """For some averages of some runs. The run is the last axis, which fills a vector."""

    # `[average, block, run]`: how far each block moves the average. One more block holds the same
    # for the first slice alone, where a transient shows best.
    mantissas: Array | np.ndarray
    exponents: Array | np.ndarray  # [average, run]
    # `[average, run]`: the correlation between neighbouring slices.
    packed_correlations: Array | np.ndarray

    @staticmethod
    def of(fine: Float[Array, "slices averages runs"], has_games: Array) -> "CoarseBlocks":
        """From how far each slice moves each average, and whether every slice had games."""
        squares = (fine**2).sum(axis=0)
        correlation = (fine[1:] * fine[:-1]).sum(axis=0) / jnp.where(squares > 0, squares, 1)
        correlation = jnp.where(has_games, correlation, _UNKNOWN_CORRELATION)
        blocks = fine.reshape(COARSE_BLOCKS, -1, *fine.shape[1:]).sum(axis=1)
        coarse = jnp.concatenate([blocks, fine[:1]]).swapaxes(0, 1)
        exponents = jnp.frexp(jnp.maximum(jnp.abs(coarse).max(axis=1), 2.0**-100))[1]
        scaled = coarse * jnp.exp2(-exponents.astype(coarse.dtype))[:, None]
        found = jnp.round(scaled * _BYTE_RANGE), exponents, jnp.round(correlation * _BYTE_RANGE)
        return CoarseBlocks(*(x.astype(jnp.int8) for x in found))

    @property
    def deviations(self) -> Array:
        return (
            jnp.asarray(self.mantissas[..., :COARSE_BLOCKS, :], float) * self._scale[..., None, :]
        )

    @property
    def opening(self) -> Array:
        return jnp.asarray(self.mantissas[..., COARSE_BLOCKS, :], float) * self._scale

    @property
    def _scale(self) -> Array:
        return jnp.exp2(jnp.asarray(self.exponents, float)) / _BYTE_RANGE


def widening(runs: CoarseBlocks) -> Float[Array, " runs"]:
    """How many times the error that all compositions share is added to that of unsettled runs.

    It is 0 if every average has settled, and infinite if no error can be given. The runs have a
    first axis for the composition.
    """
    deviations = runs.deviations
    correlations = jnp.asarray(runs.packed_correlations, float) / _BYTE_RANGE
    # A composition counts by its share of the variance, which a few slow ones may hold.
    variances = (deviations**2).sum(axis=2)
    total = jnp.where(variances.sum(axis=0) > 0, variances.sum(axis=0), 1)
    weights = variances / total
    # One over the number of compositions that count.
    fewness = (weights**2).sum(axis=0)

    between_slices = (weights * correlations).sum(axis=0)
    between_blocks = (deviations[:, :, 1:] * deviations[:, :, :-1]).sum(axis=2).sum(axis=0) / total
    quick = (between_slices < _MOST_SLICE_CORRELATION) & (
        between_blocks < _MOST_BLOCK_CORRELATION + _CORRELATION_BY_CHANCE * jnp.sqrt(fewness)
    )

    later = deviations[:, :, 1:]
    usual = later.mean(axis=2)
    spread = ((later - usual[:, :, None]) ** 2).sum(axis=2).sum(axis=0) / (COARSE_BLOCKS - 2)

    def is_like_the_rest(first: Array, blocks: float) -> Array:
        """Compare a first part of the run, `blocks` long, with the blocks after the first."""
        # A transient moves every composition the same way, so it outgrows the error of their sum.
        excess = (first - blocks * usual).sum(axis=0)
        variance = spread * (blocks + blocks**2 / (COARSE_BLOCKS - 1))
        return excess**2 <= (_MOST_DRIFT + _DRIFT_BY_CHANCE * fewness) ** 2 * variance

    steady = is_like_the_rest(deviations[:, :, 0], 1.0)
    steady &= is_like_the_rest(runs.opening, COARSE_BLOCKS / SLICES)
    slowest = between_slices.max(axis=0)
    known = (correlations < _UNKNOWN_CORRELATION).all(axis=(0, 1))
    known &= slowest < _ENDLESS_CORRELATION
    factor = jnp.where((quick & steady).all(axis=0), 0, _factor_for(slowest))
    return lax.stop_gradient(jnp.where(known, factor, jnp.inf))


def _factor_for(correlation: Array) -> Array:
    """How much a correlation between neighbours that decays steadily raises the error of a mean."""
    correlation = jnp.clip(correlation, 0, _ENDLESS_CORRELATION)
    return jnp.sqrt((1 + correlation) / (1 - correlation))


def rests_on_few_bursts(
    share: Float[Array, " runs"], deviations: Float[Array, "blocks runs"]
) -> Bool[Array, " runs"]:
    """Whether a few bursts are all that part a share from 0 or 1, after the first block."""
    later = deviations[1:]
    share += COARSE_BLOCKS * later.mean(axis=0)
    stderr = COARSE_BLOCKS * root(later.var(axis=0, ddof=1) / len(later))
    return (stderr > 0) & (jnp.minimum(share, 1 - share) < _FEWEST_ERRORS_FROM_EDGE * stderr)


def finite_part(factor: Array) -> Array:
    """A `widening` that can be calculated with. An infinite one counts as the greatest other."""
    return jnp.minimum(factor, _factor_for(jnp.ones(())))


def infinite_where(unknown: Array, error: Array) -> Array:
    """The NaN of an invalid run stays NaN."""
    return error + jnp.where(unknown, jnp.inf, 0)


def root(variance: Array) -> Array:
    """A square root whose derivative is finite where nothing varies."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def root_mean_square(shifts: Array) -> Array:
    """Along the first axis. The square of a tiny share would underflow, so it is scaled first."""
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(shifts).max(axis=0), jnp.finfo(shifts.dtype).tiny))
    return unit * root(((shifts / unit) ** 2).mean(axis=0))


def variance_of(deviations: Float[Array, "*batch blocks runs"]) -> Float[Array, "*batch runs"]:
    """The squared standard error of a rate, from how far each block moves it."""
    return (deviations**2).sum(axis=-2) * COARSE_BLOCKS / (COARSE_BLOCKS - 1)


def random_signs(
    draws: int, sizes: int, name: str = "bootstrap"
) -> Float[Array, "draws sizes blocks"]:
    """Fixed signs for a wild bootstrap. Every block of every composition is independent."""
    words = Stream.at(jnp.zeros(4, jnp.uint32)).named(name).words(draws * sizes * COARSE_BLOCKS)[0]
    signs = 1 - 2 * (words >> 31).astype(float).reshape(draws, sizes, COARSE_BLOCKS)
    # The blocks' deviations sum to zero, which takes one degree of freedom.
    return signs * (COARSE_BLOCKS / (COARSE_BLOCKS - 1)) ** 0.5
