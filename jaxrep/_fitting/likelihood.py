"""How far a predicted histogram is from an observed one, and what that can tell."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc
from jaxtyping import Array

from .._base.host import array_library, product
from .._base.types import Numbers
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._model.distribution import Distribution, checked_distribution, distribution_is_valid
from .._theory.linear import symmetric_eigensystem

# How far a predicted histogram is from an observed one.

# Added, spread evenly, to both histograms. It biases nothing, and it keeps rounding noise in the
# empty tails from passing for information.
_FLOOR = 1e-4
_ASSUMED_SAMPLES = 1e6


def check_histogram(histogram: Distribution) -> None:
    valid = distribution_is_valid(checked_distribution("histogram", histogram))
    if not is_traced(valid) and not np.asarray(valid).all():
        raise ValueError("histogram must hold non-negative mass that sums to 1, and no NaN")


def known_samples(histogram: Distribution) -> Numbers:
    """The sample sizes, NaN where unknown."""
    if histogram.samples is None:
        return array_library().full(histogram.mass.shape[:-1], jnp.nan)
    return histogram.samples


def or_assumed(samples: Numbers) -> Numbers:
    xp = array_library()
    return xp.where(xp.isnan(samples), _ASSUMED_SAMPLES, samples)


def floored(mass: Numbers) -> Numbers:
    return mass + _FLOOR / mass.shape[-1]


def divergence(observed: Numbers, predicted: Numbers) -> Numbers:
    """Kullback-Leibler divergence: the negative log-likelihood of one sample, less its least value.

    It is summed from terms that are each non-negative, so that nothing cancels.
    """
    xp, excess = array_library(), (predicted - observed) / floored(observed)
    log_ratio = xp.where(
        excess > -0.5,
        xp.log1p(xp.maximum(excess, -0.5)),
        xp.log(floored(predicted) / floored(observed)),
    )
    return (floored(observed) * (excess - log_ratio)).sum()


def score(observed: Numbers, predicted: Numbers, jacobian: Numbers) -> Numbers:
    """The gradient of `divergence`, given `jacobian[bin, parameter]`."""
    return product((predicted - observed) / floored(predicted), jacobian)


def information(predicted: Numbers, jacobian: Numbers) -> Numbers:
    """The Fisher information of one sample."""
    return product(jacobian.T / floored(predicted), jacobian)


def sampling_distance(variance: Numbers) -> Numbers:
    """The expected total variation caused by normal noise with this variance in each bin."""
    return ((variance / (2 * np.pi)) ** 0.5).sum()


# What a fit's data can and cannot tell.

# Few enough that blocks of a long series are nearly independent, yet enough for a variance.
MAX_BLOCKS = 20
# Equal histograms are copies if one would come up again by chance less often than this.
_COINCIDENCE = 0.05
# Histograms share their samples if independent ones would be so alike less often than this.
_TOO_ALIKE = 1e-6


class DataBlocks(NamedTuple):
    mass: Array  # [block, bin]
    share: Array  # of all samples, by block
    # How many blocks are in use. Copies leave the others with no share.
    filled: Array
    samples: Array  # in all, with copies counted once; NaN if unknown
    # Whether the data are one histogram or single snapshots, and so may all be of one run.
    is_one_run: Array

    @property
    def pooled(self) -> Numbers:
        return product(self.share, self.mass)

    @property
    def deviations(self) -> Array:
        """`[block, bin]`, with squares that sum to the variance that the blocks' spread shows."""
        widening = jnp.sqrt(self.filled / jnp.maximum(self.filled - 1, 1))
        return self.share[:, None] * (self.mass - self.pooled) * widening * (self.filled > 1)

    def binned(self, cells: int) -> "DataBlocks":
        return self._replace(mass=Distribution(self.mass).binned(cells).mass)


@portable_jit
def in_blocks(histogram: Distribution) -> DataBlocks:
    mass, samples = jnp.atleast_2d(histogram.mass), jnp.atleast_1d(known_samples(histogram))
    rows, n = len(mass), mass.shape[-1] - 1
    weight = jnp.where(jnp.isnan(samples).any(), 1, samples)
    share, are_snapshots = weight / weight.sum(), samples.max() <= n
    pooled = product(share, mass)
    # A run's consecutive snapshots are alike by right.
    overlap = ~are_snapshots & _are_too_alike(mass, pooled, samples)
    original = jnp.where(overlap, 0, _first_copies(mass, samples))

    # Copies go into one block, and add to its share but not to its precision.
    numbers = jnp.cumsum(original == jnp.arange(rows))
    filled, slots = jnp.minimum(numbers[-1], MAX_BLOCKS), min(rows, MAX_BLOCKS)
    block = (numbers[original] - 1) * filled // numbers[-1]
    shares = jax.ops.segment_sum(share, block, slots)
    sums = jax.ops.segment_sum(mass * share[:, None], block, slots)
    masses = jnp.where(shares[:, None] > 0, sums / shares[:, None].clip(1e-30), pooled)
    with_copies = jax.ops.segment_sum(share, original, rows)
    distinct = 1 / (with_copies**2 / samples.clip(1e-30)).sum()
    return DataBlocks(masses, shares, filled, distinct, are_snapshots | (filled == 1))


def _first_copies(mass: Array, samples: Array) -> Array:
    """For each histogram, the place of the first of which it is a copy, or its own."""
    factors = np.random.default_rng(0).integers(2**32, size=mass.shape[-1], dtype=np.uint32)
    digests = (jnp.round(mass * 9_999_991).astype(jnp.uint32) * factors).sum(1, dtype=jnp.uint32)
    order = jnp.argsort(digests, stable=True)
    first = order[jnp.searchsorted(digests[order], digests)]
    # By Stirling's formula, the log chance that a histogram's own shares give it again.
    spreads = jnp.where(mass > 0, jnp.log(2 * np.pi * (mass * samples[:, None]).clip(1)), 0)
    log_chance = (jnp.log(2 * np.pi * samples) - spreads.sum(axis=1)) / 2
    return jnp.where(log_chance > np.log(_COINCIDENCE / len(mass)), jnp.arange(len(mass)), first)


def _are_too_alike(mass: Array, pooled: Array, samples: Array) -> Array:
    """By Pearson's test, as are runs of different lengths at one key."""
    chi_squared = (samples[:, None] * (mass - pooled) ** 2 / pooled.clip(1e-30)).sum()
    freedom = (len(mass) - 1) * ((pooled > 0).sum() - 1)
    return (freedom > 0) & (gammainc(freedom.clip(1) / 2, chi_squared / 2) < _TOO_ALIKE)


class FitErrors(NamedTuple):
    stderr: Array
    identified: Array
    effective_samples: Array
    # The misfit that sampling would cause.
    noise: Array


def fit_errors(
    data: DataBlocks,
    predicted: Array,
    jacobian: Array,
    ranges: Array,
    unseen_variance: Callable[[Array], Array],
    theory_error: float,
) -> FitErrors:
    """The errors of a fit by theory.

    `unseen_variance` takes statistics `[bin, parameter]` to as much of the variance of their means
    as the spread between blocks cannot show. `theory_error` is how far the theory may move an
    estimate, in standard deviations of an estimate from one sample.
    """
    samples = or_assumed(data.samples)
    # A prior as wide as each range leaves the unseen directions wide, but invertible.
    precision = samples * information(predicted, jacobian)
    values, vectors = symmetric_eigensystem(precision * ranges * ranges[:, None])
    # Below rounding, an eigenvalue is no evidence.
    values = jnp.where(values > 30 * jnp.finfo(values.dtype).eps * values[-1], values, 0)
    scaled = vectors * ranges[:, None]
    covariance = product(scaled / (values + 1), scaled.T)
    independent = jnp.diag(covariance)

    # The sandwich estimate: how far a deviation in each bin would move the parameters.
    influence = product(jacobian / floored(predicted)[:, None], samples * covariance)
    variance = (product(data.deviations, influence) ** 2).sum(axis=0) + unseen_variance(influence)
    of_one_sample = product(predicted, influence**2)
    efficiency = jnp.where(variance > 0, of_one_sample / samples / variance.clip(1e-30), 1)
    # Blocks that happen to agree are no more precise than independent samples.
    variance = jnp.maximum(variance, independent) + of_one_sample * theory_error**2
    # A 95% interval, four errors long, must leave out half of the range.
    identified = variance < (ranges / 8) ** 2
    is_known = ~jnp.isnan(data.samples) | (data.filled > 1)
    stderr = jnp.where(identified, jnp.where(is_known, jnp.sqrt(variance), jnp.nan), jnp.inf)

    effective = data.samples * efficiency.min(where=identified | ~identified.any(), initial=1)
    by_blocks = sampling_distance((data.deviations**2).sum(axis=0))
    sampled = predicted * (1 - predicted) / jnp.where(data.filled > 1, data.samples, effective)
    noise = jnp.where(is_known, jnp.fmax(sampling_distance(sampled), by_blocks), jnp.nan)
    return FitErrors(stderr, identified, effective, noise)
