"""A distribution of goodness: on evenly spaced points, or as a sum of Gaussian classes."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.batches import Index, member_of
from .._base.checks import as_array, as_float, as_size, check_range, nan_unless
from .._base.host import added_at, array_library, on_host, summary
from .._base.printing import Printable, Verbatim
from .._base.types import ArrayLike, IntLike, KeyLike, Numbers
from .._device.backend import portable_jit, standard_promotion
from .._device.programs import is_traced
from .matrices import as_image

if TYPE_CHECKING:
    import pandas

MAX_BINS = 10**8


class Distribution(Printable):
    """Mass on the points `0, 1/m, .., 1`. Leading axes are batch axes, and can be indexed.

    Args:
        mass: The mass at each point, summing to 1 along the last axis. A pandas series is read
            by its index, as in `from_counts`.
        samples: How many goodness values were counted, if it is data and that is known.
        self_image_mass: The part of `mass` whose owners think well of themselves. Third-order
            theory fills it in.
        converged: False where a solver failed. `mass` is NaN there.
    """

    mass: Float[Array, "*batch points"]
    samples: Float[Array, "*batch"] | None
    self_image_mass: Float[Array, "*batch points"] | None
    converged: Bool[Array, "*batch"]

    def __init__(
        self,
        mass: ArrayLike,
        *,
        samples: ArrayLike | None = None,
        self_image_mass: ArrayLike | None = None,
        converged: ArrayLike = True,
    ) -> None:
        self.mass = as_float("mass", _by_index("mass", mass, None))
        batch = self.mass.shape[:-1]
        self.samples = None if samples is None else _spread(as_float("samples", samples), batch)
        self.self_image_mass = (
            None if self_image_mass is None else as_float("self_image_mass", self_image_mass)
        )
        self.converged = _spread(as_array("converged", converged, bool), batch)

    def __check_init__(self) -> None:
        if self.mass.ndim == 0 or self.mass.shape[-1] < 2:
            raise ValueError(f"mass needs at least 2 points, got shape {self.mass.shape}")
        if not is_traced(self.mass):
            # NaN is how a failed or invalid computation reports itself, so it may pass through.
            host = np.asarray(self.mass, np.float64)
            host = host[~np.isnan(host).all(axis=-1)]
            check_range("mass", host, 0, np.inf)
            if (np.abs(host.sum(axis=-1) - 1) > 1e-3).any():
                raise ValueError("mass must sum to 1: Distribution.from_counts normalises")

    @staticmethod
    def from_counts(counts: ArrayLike, *, n: IntLike | None = None) -> "Distribution":
        """From how many individuals had 0, 1, .., n admirers. Fractions are taken as weights.

        Args:
            counts: The counts, on the last axis. A pandas series is read by its index, and a frame
                by its columns, which hold numbers of admirers or values of goodness.
            n: The number of observers, which is by default the last number of admirers. It is
                needed with `value_counts()`, which leaves out the numbers that nobody had.
        """
        n = None if n is None else as_size("n", n, 1, MAX_BINS)
        counts = as_float("counts", _by_index("counts", counts, n))
        if counts.ndim == 0 or counts.shape[-1] < 2 or n not in (None, counts.shape[-1] - 1):
            raise ValueError(f"counts needs n + 1 bins on its last axis, got shape {counts.shape}")
        check_range("counts", counts, 0, np.inf)
        if not is_traced(counts) and (np.asarray(counts).sum(axis=-1) == 0).any():
            raise ValueError("counts are all zero")
        mass, total, whole = _normalised(counts)
        # On the host where possible: this NaN means "unknown", and must not trip `jax_debug_nans`.
        samples = nan_unless(whole, total) if is_traced(whole) else np.where(whole, total, np.nan)
        return Distribution(mass, samples=samples)

    @staticmethod
    def from_samples(goodness: ArrayLike, n: IntLike) -> "Distribution":
        """From goodness values on the last axis, each rounded to the nearest multiple of `1/n`."""
        n = as_size("n", n, 1, MAX_BINS)
        goodness = as_float("goodness", goodness)
        if goodness.ndim == 0 or goodness.shape[-1] == 0:
            raise ValueError(f"goodness needs at least one value, got shape {goodness.shape}")
        check_range("goodness", goodness, 0, 1)
        return Distribution(_shares(goodness, n), samples=float(goodness.shape[-1]))

    @staticmethod
    @standard_promotion
    def from_image(matrix: ArrayLike) -> "Distribution":
        """From an image matrix `[observer, target]` of 0 (bad) and 1 (good)."""
        image, valid = as_image("matrix", matrix)
        goodness = nan_unless(valid, image.mean(axis=-2, dtype=jnp.result_type(float)))
        if not is_traced(goodness):
            goodness = np.minimum(goodness, 1)
        return Distribution.from_samples(goodness, image.shape[-1])

    @staticmethod
    def stack(distributions: Iterable["Distribution"]) -> "Distribution":
        """Join histograms with the same `n` along a new leading axis, as replicates for a fit."""
        parts = [checked_distribution("each of distributions", each) for each in distributions]
        if len(shapes := {each.mass.shape for each in parts}) != 1:
            raise ValueError(
                f"stack needs distributions that all have one shape, got {sorted(shapes)}"
            )

        def joined(field: str) -> Array | None:
            values = [getattr(each, field) for each in parts]
            return None if any(x is None for x in values) else as_array(field, values)

        return Distribution(
            as_array("mass", [each.mass for each in parts]),
            samples=joined("samples"),
            self_image_mass=joined("self_image_mass"),
            converged=as_array("converged", [each.converged for each in parts]),
        )

    def __getitem__(self, index: Index) -> "Distribution":
        return member_of(self, self.converged.shape, index)

    def _shown(self) -> dict[str, object]:
        if np.shape(self.mass)[-1:] < (2,):
            return self._public_fields()
        return {
            "points": self.mass.shape[-1],
            "mean": self.mean,
            "variance": self.variance,
            "good_self_image": self.good_self_image,
            "samples": self.samples,
            "converged": None if np.asarray(self.converged).all() else self.converged,
        }

    @property
    def p(self) -> Float[Array, " points"]:
        """The goodness of each point, from 0 to 1. The share that has it is in `mass`."""
        return as_float("p", _points(self.mass))

    @property
    def density(self) -> Float[Array, "*batch points"]:
        """Mass divided by the spacing of the points: the paper's φ(p)."""
        return _scaled(self.mass, self.mass.shape[-1] - 1)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """The mean goodness."""
        return _average(self.mass, lambda p: p)

    @property
    def variance(self) -> Float[Array, "*batch"]:
        """The variance of goodness."""
        return _variance(self.mass)

    @property
    def agreement(self) -> Float[Array, "*batch"]:
        """The mean of `p**2 + (1 - p)**2`: how often two observers, drawn independently, agree."""
        return _average(self.mass, lambda p: p**2 + (1 - p) ** 2)

    @property
    def good_self_image(self) -> Float[Array, "*batch"] | None:
        """The share who think well of themselves, where the route tracks it."""
        own = self.self_image_mass
        return None if own is None else _average(own, np.ones_like)

    def binned(self, n: IntLike) -> "Distribution":
        """The distribution on `0, 1/n, .., 1`.

        Each inner point's mass is spread over its cell, with a slope read from its neighbours,
        and gathered by the new cells. Mass at 0 and at 1 stays there.
        """
        n = as_size("n", n, 1, MAX_BINS)
        if n + 1 == self.mass.shape[-1]:
            return self
        own = self.self_image_mass
        return Distribution(
            _rebin(self.mass, n),
            samples=self.samples,
            self_image_mass=None if own is None else _rebin(own, n),
            converged=self.converged,
        )


def _by_index(name: str, counts: ArrayLike, n: int | None) -> ArrayLike:
    """A pandas series or frame as an array of `n + 1` bins. Anything else is left as it is."""
    if isinstance(counts, list | tuple) and any(hasattr(each, "iloc") for each in counts):
        return [_by_index(name, cast(ArrayLike, each), n) for each in counts]
    if not hasattr(counts, "iloc"):
        return counts
    import pandas as pd

    table = cast("pandas.Series | pandas.DataFrame", counts)
    index = table.axes[-1]
    places = np.asarray(pd.to_numeric(np.asarray(index, object), errors="coerce"), float)
    last = len(places) - 1 if n is None else n
    if index.dtype.kind == "f" and last > 1 and set(places) <= {0, 1}:
        raise ValueError(f"{name} has only the labels 0.0 and 1.0: goodness, or admirers?")
    is_unlabelled = isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None
    if is_unlabelled and len(index) <= last:
        raise ValueError(
            f"{name} has fewer than n + 1 entries, and its labels may be only row numbers; use "
            "set_index to label it by admirers, or if it is, reindex(range(n + 1), fill_value=0)"
        )
    # Fractions are goodness, which may have passed through single precision.
    is_goodness = (places % 1 > 0).any()
    places = places * last if is_goodness else places
    admirers = np.rint(places)
    is_bin = np.isclose(places, admirers, 1e-6, 0) & (admirers >= 0) & (admirers <= last)
    if not is_bin.all() or len(set(admirers)) < len(places):
        raise ValueError(
            f"{name} is read by its labels, which must be different numbers of admirers from 0 to "
            "n, or multiples of 1/n; if some are left out, use Distribution.from_counts with n=, "
            f"and to go by place, pass {name}.to_numpy(float)"
        )
    bins = np.zeros((*table.shape[:-1], last + 1))
    bins[..., admirers.astype(int)] = table.to_numpy(float, na_value=np.nan)
    is_tally = getattr(table, "name", None) in ("count", "proportion")
    is_tally |= not (is_unlabelled or is_goodness)
    # Only an empty bin shows that none was left out.
    if n is None and is_tally and np.atleast_2d(bins).any(axis=0).all():
        raise ValueError(
            f"{name} may leave out the highest numbers of admirers if nobody had them, as "
            f"value_counts() does, so n may be over {last}; use Distribution.from_counts with n="
        )
    return bins


def _points(mass: Numbers) -> np.ndarray:
    return np.arange(mass.shape[-1]) / (mass.shape[-1] - 1)


def _spread(value: Array, batch: tuple[int, ...]) -> Array:
    if value.shape == batch or is_traced(value):
        return jnp.broadcast_to(value, batch)
    return as_array("value", np.broadcast_to(np.asarray(value), batch))


@summary
def _scaled(mass: Numbers, factor: int) -> Numbers:
    return mass * factor


@summary
def _average(mass: Numbers, quantity: Callable[[np.ndarray], np.ndarray]) -> Numbers:
    return (mass * quantity(_points(mass))).sum(axis=-1)


@summary
def _variance(mass: Numbers) -> Numbers:
    offsets = _average(mass, lambda p: p)[..., None] - _points(mass)
    return (mass * offsets**2).sum(axis=-1)


@on_host()
def _normalised(counts: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The mass, the total, and whether the counts are whole numbers."""
    total = counts.sum(axis=-1)
    mass = nan_unless((counts >= 0).all(axis=-1), counts / total[..., None])
    return mass, total, (counts == counts.round()).all(axis=-1)


@portable_jit
def _shares(goodness: Array, n: int) -> Array:
    count = jnp.vectorize(lambda row: jnp.bincount(row, length=n + 1), signature="(s)->(b)")
    counts = count(jnp.round(goodness * n).astype(jnp.int32))
    valid = ((goodness >= 0) & (goodness <= 1)).all(axis=-1)
    return nan_unless(valid, counts / goodness.shape[-1])


@on_host(lambda mass, n: mass.size * (1 + n / mass.shape[-1]))
def _rebin(mass: Numbers, n: int) -> Numbers:
    xp, cells = array_library(), mass.shape[-1] - 1
    # Cut the inner cells wherever an old or a new cell ends, in units of the old spacing.
    old_edges = np.arange(cells) + 0.5
    new_edges = np.clip((np.arange(n) + 0.5) * cells / n, old_edges[0], old_edges[-1])
    cuts = np.union1d(old_edges, new_edges)
    middle, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    source, target = np.rint(middle).astype(int), np.rint(middle * n / cells).astype(int)
    height = mass[..., source]
    slope = xp.clip((mass[..., source + 1] - mass[..., source - 1]) / 2, -2 * height, 2 * height)
    pieces = (height + slope * (middle - source)) * width
    pieces = xp.concatenate([pieces, mass[..., :1], mass[..., -1:]], axis=-1)
    nothing = xp.zeros((*mass.shape[:-1], n + 1), mass.dtype)
    return added_at(nothing, (..., np.append(target, [0, n])), pieces)


def checked_distribution(name: str, value: object) -> Distribution:
    if isinstance(value, Distribution):
        return value
    advice = (
        "use run.histogram, Distribution.from_counts or read_histogram; fit_averages fits rates"
    )
    if isinstance(value, list | tuple) and any(isinstance(x, Distribution) for x in value):
        advice = "join them with Distribution.stack"
    raise ValueError(f"{name} must be a Distribution, got {type(value).__name__}: {advice}")


@summary
def distribution_is_valid(distribution: Distribution) -> Numbers:
    mass = distribution.mass
    return (mass >= 0).all(axis=-1) & (abs(mass.sum(axis=-1) - 1) <= 1e-3)


def named_start(name: str) -> float:
    """The chance that an opinion is good in a named start."""
    chances = {"good": 1.0, "bad": 0.0, "random": 0.5}
    if name not in chances:
        raise ValueError(f"a named start must be 'good', 'bad' or 'random', got {name!r}")
    return chances[name]


CLASSES_SHOWN = 6


class Mixture(Printable):
    """Gaussian classes along the last axis. A variance of 0 is a point mass.

    Leading axes are batch axes, and can be indexed.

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

    def __getitem__(self, index: Index) -> "Mixture":
        return member_of(self, self.weights.shape[:-1], index)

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
        return _mixture_mean(self)

    @property
    def variance(self) -> Float[Array, "*batch"]:
        """The variance of goodness, within and between classes."""
        return _mixture_variance(self)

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
def _mixture_mean(mixture: Mixture) -> Numbers:
    return nan_unless(mixture._valid, (mixture.weights * mixture.means).sum(axis=-1))


@on_host()
def _mixture_variance(mixture: Mixture) -> Numbers:
    between = (mixture.means - _mixture_mean(mixture)[..., None]) ** 2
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
