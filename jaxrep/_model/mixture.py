"""A distribution of goodness as a sum of Gaussian classes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.checks import as_float, as_size, check_range, nan_unless
from .._base.host import array_library, on_host, summary
from .._base.printing import Printable, Verbatim
from .._base.types import ArrayLike, IntLike, KeyLike, Numbers
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .distribution import MAX_BINS, Distribution, checked_distribution

CLASSES_SHOWN = 6


class Mixture(Printable):
    """Gaussian classes along the last axis. A variance of 0 is a point mass.

    Args:
        weights: Each class's share of the population, summing to 1.
        means: Each class's mean goodness, in [0, 1].
        variances: Each class's variance of goodness.
    """

    weights: Float[Array, "..."]
    means: Float[Array, "..."]
    variances: Float[Array, "..."]

    def __init__(self, weights: ArrayLike, means: ArrayLike, variances: ArrayLike) -> None:
        self.weights = as_float("weights", weights)
        self.means = as_float("means", means)
        self.variances = as_float("variances", variances)

    def __check_init__(self) -> None:
        shapes = (self.weights.shape, self.means.shape, self.variances.shape)
        if len(set(shapes)) > 1 or self.weights.ndim == 0:
            raise ValueError(f"weights, means and variances must be equal in shape, got {shapes}")
        check_range("weights", self.weights, 0, np.inf)
        check_range("means", self.means, 0, 1)
        check_range("variances", self.variances, 0, np.inf)
        if not is_traced(self.weights):
            total = np.asarray(self.weights).sum(axis=-1)
            if (np.abs(total - 1) > 1e-3).any():
                raise ValueError(f"weights must sum to 1, got {total}")

    def _shown(self) -> dict[str, object]:
        fields, classes = self._public_fields(), np.size(self.weights)
        if np.ndim(self.weights) != 1 or classes <= CLASSES_SHOWN:
            return fields
        first = {name: np.asarray(values)[:CLASSES_SHOWN] for name, values in fields.items()}
        return {"": Verbatim(f"first {CLASSES_SHOWN} of {classes:,} classes"), **first}

    @property
    def _valid(self) -> Numbers:
        classes = (self.weights >= 0) & (self.variances >= 0) & (abs(self.means - 0.5) <= 0.5)
        return classes.all(axis=-1) & (abs(self.weights.sum(axis=-1) - 1) <= 1e-3)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """The mean goodness."""
        return _mean(self)

    @property
    def variance(self) -> Float[Array, "*batch"]:
        """The variance of goodness, within and between classes."""
        return _variance(self)

    def _standardised(self, p: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Offsets `[..., point, class]`, which classes are points, and the others' widths."""
        xp, is_point = array_library(), self.variances[..., None, :] == 0
        width = xp.sqrt(xp.where(is_point, 1, self.variances[..., None, :]))
        return (p[:, None] - self.means[..., None, :]) / width, is_point, width

    def pdf(self, p: ArrayLike) -> Float[Array, "..."]:
        """The density at `p`, with the batch axes first. It is infinite on a point mass."""
        return _density(self, as_float("p", p))

    def binned(self, n: IntLike) -> Distribution:
        """The mass nearest to each of `0, 1/n, .., 1`. The end points take the tails."""
        return Distribution(_binned(self, as_size("n", n, 1, MAX_BINS)))

    def sample(self, key: KeyLike, shape: IntLike | Sequence[IntLike] = ()) -> Float[Array, "..."]:
        """Draws of shape `shape + batch axes`. A Gaussian tail may pass 0 or 1."""
        return _sample(self, jnp.asarray(key), tuple(np.asarray(shape, int).ravel().tolist()))


@on_host()
def _mean(mixture: Mixture) -> Numbers:
    return nan_unless(mixture._valid, (mixture.weights * mixture.means).sum(axis=-1))


@on_host()
def _variance(mixture: Mixture) -> Numbers:
    between = (mixture.means - _mean(mixture)[..., None]) ** 2
    return (mixture.weights * (mixture.variances + between)).sum(axis=-1)


@on_host(lambda mixture, p: mixture.weights.size * p.size)
def _density(mixture: Mixture, p: Numbers) -> Numbers:
    xp = array_library()
    z, is_point, width = mixture._standardised(p.ravel())
    weights = mixture.weights[..., None, :]
    smooth = weights * xp.exp(-(z**2) / 2) / (width * np.sqrt(2 * np.pi).item())
    spike = xp.where((z == 0) & (weights > 0), jnp.inf, 0)
    density = nan_unless(mixture._valid, xp.where(is_point, spike, smooth).sum(axis=-1))
    return density.reshape(mixture.weights.shape[:-1] + p.shape)


@portable_jit
def _sample(mixture: Mixture, key: Array, shape: tuple[int, ...]) -> Array:
    shape, valid = (*shape, *mixture.weights.shape[:-1]), mixture._valid
    class_key, noise_key = jax.random.split(key)
    cumulative = jnp.cumsum(mixture.weights, axis=-1)
    level = jax.random.uniform(class_key, shape) * cumulative[..., -1]
    search = jnp.vectorize(
        lambda edges, value: jnp.searchsorted(edges[:-1], value, side="right"),
        signature="(k),()->()",
    )
    batch = jnp.arange(valid.size).reshape(valid.shape)
    chosen = batch * mixture.weights.shape[-1] + search(cumulative, level)
    noise = jax.random.normal(noise_key, shape) * jnp.sqrt(mixture.variances.ravel()[chosen])
    return jnp.where(valid, mixture.means.ravel()[chosen] + noise, jnp.nan)


@on_host(lambda mixture, n: mixture.weights.size * n)
def _binned(mixture: Mixture, n: int) -> Numbers:
    if (xp := array_library()) is np:
        from scipy.special import ndtr
    else:
        from jax.scipy.special import ndtr
    z, is_point, _ = mixture._standardised((xp.arange(n) + 0.5) / n)

    def share_below(z: Numbers, ends: tuple[int, int]) -> Numbers:
        below = xp.where(is_point, (1 + xp.sign(z)) / 2, ndtr(z))
        padding = [(0, 0)] * (z.ndim - 2) + [(1, 1), (0, 0)]
        return xp.diff(xp.pad(below, padding, constant_values=ends), axis=-2)

    # Each side is taken from its own tail, where differences keep their relative accuracy.
    is_left = (xp.arange(n + 1) / n)[:, None] < mixture.means[..., None, :]
    shares = xp.where(is_left, share_below(z, (0, 1)), -share_below(-z, (1, 0)))
    return nan_unless(mixture._valid, (mixture.weights[..., None, :] * shares).sum(axis=-1))


def total_variation(a: Distribution | Mixture, b: Distribution | Mixture) -> Float[Array, "*batch"]:
    """Half the summed difference in mass: 0 for equal distributions, 1 for disjoint ones.

    Both are first binned onto the coarser of their sets of points. Batch axes broadcast.
    """
    sizes = [
        checked_distribution(name, side).mass.shape[-1] - 1
        for name, side in (("a", a), ("b", b))
        if not isinstance(side, Mixture)
    ]
    if not sizes:
        raise ValueError("two mixtures have no common points: pass a.binned(n) for one of them")
    return _distance(a.binned(min(sizes)).mass, b.binned(min(sizes)).mass)


@summary
def _distance(a: Numbers, b: Numbers) -> Numbers:
    return abs(a - b).sum(axis=-1) / 2
