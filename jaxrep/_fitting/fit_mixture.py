"""Finding the classes in a histogram with no model, and comparing two sets of classes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.batches import Index, member_of
from .._base.checks import NotDescribed, as_array, as_float, as_size, nan_unless, warn
from .._base.host import added_at, array_library, either, on_host, product, while_loop
from .._base.printing import Printable
from .._base.types import IntLike, Numbers
from .._device.programs import is_traced
from .._model.distribution import CLASSES_SHOWN, Distribution, Mixture, distribution_is_valid
from . import likelihood
from .minimise import FisherScoring, Minimum, Objective, minimise

if TYPE_CHECKING:
    import pandas as pd

    from .optax_steps import Optimizer

# Which classes of a mixture can be told from their neighbours.

# The width that stands in for a point mass.
POINT_WIDTH = 1e-4
# A class is blurred if a smaller share of its members would be assigned back to it.
_LEAST_PURITY = 0.8
# A blurred class has an unreliable weight, and errs at the expense of those that it overlaps. So a
# class is also unresolved if a greater share of its members would be assigned to blurred ones.
_MOST_LOST = 0.05
_NODES = 21
_FORMATS = {"weight": "{:.4f}", "mean": "{:.4f}", "variance": "{:.2e}"}


@on_host(lambda weights, *_: _NODES * weights.size * weights.shape[-1])
def resolved_classes(weights: Numbers, means: Numbers, variances: Numbers) -> Numbers:
    """False for a class that overlaps others too much, and for one with no weight."""
    vectorize = array_library().vectorize
    return vectorize(_resolved, signature="(k),(k),(k)->(k)")(weights, means, variances)


def _resolved(weights: Numbers, means: Numbers, variances: Numbers) -> Numbers:
    xp = array_library()
    widths = xp.maximum(xp.sqrt(variances), POINT_WIDTH)
    nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES)

    def assigned(source: Numbers) -> Numbers:
        """The share of one class's members that Bayes' rule gives to each class."""
        offsets = means[source] - means + widths[source] * nodes[:, None]
        density = weights / widths * xp.exp(-((offsets / widths) ** 2) / 2)
        total = xp.maximum(density.sum(axis=1, keepdims=True), xp.finfo(density.dtype).tiny)
        return product(xp.asarray(shares / shares.sum()), density / total)

    def for_each(function: Callable[[Numbers], Numbers]) -> Numbers:
        # One class at a time, because a closed form can have thousands.
        classes = xp.arange(len(weights))
        return xp.array([*map(function, classes)]) if xp is np else lax.map(function, classes)

    clear = for_each(lambda source: assigned(source)[source]) >= _LEAST_PURITY
    return clear & (for_each(lambda source: (assigned(source) * ~clear).sum()) <= _MOST_LOST)


def table_of_classes(table: "pd.DataFrame") -> str:
    """As text. A column is `resolved`, or begins with `weight`, `mean` or `variance`."""

    def entry(column: str, value: float | np.generic) -> str:
        if column == "resolved":
            return "yes" if value else "overlaps"
        return _FORMATS[column.partition("_")[0]].format(value)

    return table.to_string(formatters={name: partial(entry, name) for name in table}, na_rep="-")


# Classes lighter than this are left out of the table.
_LEAST_SHOWN = 1e-4
# Two classes match only if their means are within this many summed standard deviations.
_MATCH_WITHIN = 1.0


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        table: A pandas `DataFrame` with a row for each class, heaviest first: its weight, mean
            and variance in `a` and in `b` (NaN where it has no match), and `resolved`, which is
            false where, in either mixture, it overlaps its neighbours too much to be trusted.
    """

    table: "pd.DataFrame"

    def __repr__(self) -> str:
        return table_of_classes(self.table)


def _classes(name: str, mixture: Mixture) -> np.ndarray:
    """Rows of weight, mean, variance, and 1 if the class is resolved."""
    rows = np.stack([mixture.weights, mixture.means, mixture.variances], axis=1).astype(float)
    if np.isnan(rows).any():
        raise ValueError(f"{name} holds NaN")
    # A closed form can have thousands of classes that are too light to disturb any that is shown.
    rows = rows[rows[:, 0] > _LEAST_SHOWN / 100]
    resolved = resolved_classes(*(as_float(name, column) for column in rows.T))
    return np.column_stack([rows, resolved])[rows[:, 0] >= _LEAST_SHOWN]


def _widths(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(rows[:, 2]), POINT_WIDTH)


def compare(a: "Mixture | MixtureFit", b: "Mixture | MixtureFit") -> Comparison:
    """Match the classes of two mixtures, or fits, one to one, so that they share the most weight.

    Batch axes broadcast, and become the first levels of the table's index.
    """
    import pandas as pd

    sides = [side.mixture if isinstance(side, MixtureFit) else side for side in (a, b)]
    for name, side in zip("ab", sides, strict=True):
        if not isinstance(side, Mixture) or is_traced(side):
            raise ValueError(f"{name} must be a concrete Mixture, or a result of fit_mixture")
    shapes = [side.weights.shape[:-1] for side in sides]
    if not any(shapes):
        return Comparison(_matched(*sides))

    def members(side: Mixture) -> list[Mixture]:
        side = jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, x.shape[-1])), side)
        return [side[index] for index in np.ndindex(shape)]

    shape = np.broadcast_shapes(*shapes)
    tables = dict(zip(np.ndindex(shape), map(_matched, *map(members, sides)), strict=True))
    return Comparison(pd.concat(tables))


def _matched(a: Mixture, b: Mixture) -> "pd.DataFrame":
    import pandas as pd
    from scipy.optimize import linear_sum_assignment

    left, right = _classes("a", a), _classes("b", b)
    gap = np.abs(left[:, None, 1] - right[:, 1]) / (_widths(left)[:, None] + _widths(right))
    shared = np.minimum(left[:, None, 0], right[:, 0]) * np.exp(-(gap**2)) * (gap < _MATCH_WITHIN)
    pairs = [pair for pair in zip(*linear_sum_assignment(-shared), strict=True) if shared[pair] > 0]
    missing = np.full(4, np.nan)
    rows = [(left[i], right[j]) for i, j in pairs]
    rows += [(row, missing) for row in np.delete(left, [i for i, _ in pairs], axis=0)]
    rows += [(missing, row) for row in np.delete(right, [j for _, j in pairs], axis=0)]
    both = np.array(sorted(rows, key=lambda pair: -np.fmax(pair[0][0], pair[1][0])))
    columns = {
        f"{name}_{side}": both[:, place, column]
        for column, name in enumerate(("weight", "mean", "variance"))
        for place, side in enumerate("ab")
    }
    columns["resolved"] = np.nanmin(both[:, :, 3], axis=1) == 1
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(both) + 1, name="class"))


# The family of curves that `fit_mixture` fits.
#
# A real class is binomial, so slightly skewed. A Gaussian fit spends its spare components on the
# heaviest peak's skew and gets the weights wrong. Here a peak is a binomial with a free width, and
# one shared parameter blends all peaks toward Gaussians, for data that are Gaussian.

_LEAST_WEIGHT = 1e-9
_LEAST_LOG = -200
# The variance, as a multiple of the binomial's.
_LEAST_DISPERSION = 1e-2
# The pull of a peak's log dispersion toward 0, as a share of the data. It stops one wide peak from
# lying under several light classes and taking from their weights.
_WIDTH_PRIOR = 5e-4


class _Curves(NamedTuple):
    """Peaks, and the terms that they are made from, as `[peak, point]`."""

    weight: Numbers
    mean: Numbers
    # The number of observers that would give a binomial of the peak's width.
    sharpness: Numbers
    gaussian: Numbers
    binomial: Numbers
    deviance: Numbers
    shape: Numbers


class Peaks:
    """Parameters are flat: log weights, scaled means, log dispersions, then the skew in [0, 1]."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.xp = xp = array_library()
        self._last: tuple[Numbers, _Curves] | None = None
        # Means are in units of the widest binomial peak, so that one learning rate suits all.
        self.scale = 2 * math.sqrt(n)
        k = np.arange(n + 1)
        self.p, self.q = xp.asarray(k / n), xp.asarray(1 - k / n)
        halves = k / n * np.log(np.maximum(k, 1) / n)
        self.own_logs = halves + halves[::-1]
        factorials = np.array([*map(math.lgamma, range(1, n + 2))])
        # The log of the chance of `k` in `n` trials that each have the chance `k / n`.
        self.base = xp.asarray(factorials[n] - factorials - factorials[::-1] + n * self.own_logs)

    def _curves(self, parameters: Numbers) -> _Curves:
        # The point that a step has tried is mostly the one from which the next step starts.
        if self._last is not None and np.array_equal(self._last[0], parameters):
            return self._last[1]
        xp, skew = self.xp, parameters[-1]
        log_weight, place, log_dispersion = parameters[:-1].reshape(3, -1, 1)
        mean, sharpness = place / self.scale, self.n * xp.exp(-log_dispersion)
        offset, rest = self.p - mean, 1 - mean
        gaussian = offset**2 * (0.5 / (mean * rest))
        if xp is np:
            # The terms cancel, which only float64 can afford. It saves two logarithms a point.
            binomial = self.own_logs - xp.log(rest) - self.p * xp.log(mean / rest)
        else:
            binomial = self.p * xp.log1p(xp.where(self.p > 0, offset / mean, 0))
            binomial += self.q * xp.log1p(xp.where(self.q > 0, -offset / rest, 0))
        deviance = sharpness * skew * binomial + sharpness * (1 - skew) * gaussian
        logs = skew * self.base - deviance
        # Far tails count for nothing, and arithmetic that underflows is slow in NumPy.
        heights = xp.exp(xp.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
        shape = heights * (1 / heights.sum(axis=1, keepdims=True))
        curves = _Curves(xp.exp(log_weight), mean, sharpness, gaussian, binomial, deviance, shape)
        self._last = (parameters, curves) if xp is np else None
        return curves

    def binomials(self, means: Numbers) -> Numbers:
        return self._curves(self.flat(1.0, means, 1.0, 1.0)).shape

    def mass(self, parameters: Numbers, active: Numbers) -> Numbers:
        curves = self._curves(parameters)
        return (curves.weight * active[:, None] * curves.shape).sum(axis=0)

    def _jacobian(self, parameters: Numbers, active: Numbers) -> Numbers:
        """The derivatives of `mass`, as `[point, parameter]`."""
        xp, skew = self.xp, parameters[-1]
        weight, mean, sharpness, gaussian, binomial, deviance, shape = self._curves(parameters)
        peaks = weight * active[:, None] * shape

        def change(slope: Numbers) -> Numbers:
            """Of the peaks, given that of their log heights."""
            return peaks * (slope - (shape * slope).sum(axis=1, keepdims=True))

        pull = self.p - mean + (1 - skew) * (1 - 2 * mean) * gaussian
        by_mean = change(sharpness / (mean * (1 - mean) * self.scale) * pull)
        by_skew = change(self.base - sharpness * (binomial - gaussian)).sum(axis=0, keepdims=True)
        return xp.concatenate([peaks, by_mean, change(deviance), by_skew]).T

    def moments(self, parameters: Numbers, active: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        curves = self._curves(parameters)
        weights = curves.weight[:, 0] * active
        means = self.xp.clip(product(curves.shape, self.p), 0, 1)
        variances = (curves.shape * (self.p - means[:, None]) ** 2).sum(axis=1)
        return weights / weights.sum(), means, variances

    def flat(
        self,
        weights: Numbers | float,
        means: Numbers | float,
        dispersions: Numbers | float,
        skew: float,
    ) -> Numbers:
        xp = self.xp
        log_weights = xp.log(xp.maximum(weights, _LEAST_WEIGHT))
        rows = xp.broadcast_arrays(log_weights, means * self.scale, xp.log(dispersions))
        return xp.append(xp.stack(rows), skew).astype(float)

    def owned_by(self, chosen: Numbers, skew: bool) -> Numbers:
        """Which parameters belong to the chosen peaks."""
        return self.xp.append(self.xp.tile(chosen, 3), skew)

    def parameters(self, mixture: Mixture) -> Numbers:
        means = self.xp.clip(mixture.means, 0.5 / self.n, 1 - 0.5 / self.n)
        dispersions = mixture.variances * self.n / (means * (1 - means))
        return self.flat(
            mixture.weights, means, self.xp.where(dispersions > 0, dispersions, 1), 1.0
        )

    def problem(self, observed: Numbers, active: Numbers, samples: Numbers) -> Objective:
        xp, slots, edge = self.xp, len(active), max(1e-3 / self.n, 1e-6)
        stiffness = xp.pad(_WIDTH_PRIOR * active, (2 * slots, 1))

        def loss_at(parameters: Numbers, predicted: Numbers) -> Numbers:
            return (
                likelihood.divergence(observed, predicted) + (stiffness * parameters**2).sum() / 2
            )

        def expand(parameters: Numbers) -> tuple[Numbers, Numbers, Numbers]:
            jacobian = self._jacobian(parameters, active)
            # A peak is its own derivative by its log weight.
            predicted = jacobian[:, :slots].sum(axis=1)
            return (
                loss_at(parameters, predicted),
                likelihood.score(observed, predicted, jacobian) + stiffness * parameters,
                likelihood.information(predicted, jacobian) + xp.diag(stiffness + 0.1 / samples),
            )

        ones = xp.ones(slots)
        lower = self.flat(_LEAST_WEIGHT * ones, edge, _LEAST_DISPERSION, 0.0)
        upper = self.flat(2 * ones, 1 - edge, 10.0 * self.n, 1.0)
        return Objective(lambda x: loss_at(x, self.mass(x, active)), expand, lower, upper)


MAX_N = 20_000
_BLIND_COMPONENTS = 24
_MAX_COMPONENTS = 100
_MOST_POINTS_ON_HOST = 1025
# An individual keeps its reputation for about this many snapshots, which are then no new samples.
_SNAPSHOTS_PER_SAMPLE = 3
_UNRESOLVED = (
    "classes that overlap can trade weight, so do not trust their parameters; a larger n "
    "separates them"
)


class MixtureFit(Printable):
    """The result of `fit_mixture`. It prints as a table, and a batch of them can be indexed.

    Attributes:
        mixture: The classes, heaviest first.
        distribution: The fitted curve. Unlike `mixture.binned(n)`, it keeps the peaks' skew.
        losses: The divergence from the histogram at each step. It can jump where a class is
            added. With `components` given, the last value repeats to a fixed length.
        converged: Whether the optimiser reached a minimum, with classes to spare if it was left
            to choose their number.
    """

    mixture: Mixture
    distribution: Distribution
    losses: Float[Array, "*batch steps"]
    converged: Bool[Array, "*batch"]

    def __getitem__(self, index: Index) -> "MixtureFit":
        return member_of(self, self.converged.shape, index)

    @property
    def resolved(self) -> Bool[Array, "*batch classes"]:
        """For each class, whether it stands clear enough of the others to trust its parameters."""
        return resolved_classes(self.mixture.weights, self.mixture.means, self.mixture.variances)

    def _shown(self) -> dict[str, object]:
        if self.converged.ndim:
            return self._public_fields()
        resolved = _marks(self)[:CLASSES_SHOWN]
        return {"": self.mixture, "resolved": resolved, "converged": self.converged}

    def _lines(self) -> list[str]:
        if self.converged.ndim:
            return []
        table = class_table(self)
        lines = [table_of_classes(table)]
        if not all(table["resolved"]):
            lines.append(f"Note: {_UNRESOLVED}.")
        if not self.converged:
            lines.append("The fit did not converge.")
        return lines


def _marks(fit: MixtureFit) -> np.ndarray:
    # Concrete, even if the fit is printed while something else is being traced.
    with jax.ensure_compile_time_eval():
        return np.asarray(fit.resolved)


def class_table(fit: MixtureFit) -> "pd.DataFrame":
    """A row for each class of one concrete fit, leaving out the spare ones."""
    import pandas as pd

    weights, means, variances = map(np.asarray, jax.tree.leaves(fit.mixture))
    columns = {"weight": weights, "mean": means, "variance": variances, "resolved": _marks(fit)}
    table = pd.DataFrame(columns, index=pd.RangeIndex(1, len(weights) + 1, name="class"))
    return table.loc[weights != 0]


def fit_mixture(
    histogram: Distribution,
    *,
    components: IntLike | None = None,
    init: Mixture | None = None,
    optimizer: "Optimizer | None" = None,
    max_steps: IntLike = 2000,
) -> MixtureFit:
    """Find the classes of a histogram by maximum likelihood.

    Classes are added one at a time where the histogram is least explained, for as long as the
    Bayesian information criterion supports them.

    Args:
        histogram: One `Distribution`, on at most 20,001 points.
        components: The length of the result, which `jit` and `vmap` need. Components that the
            data do not support get weight 0. By default only the supported ones are returned.
        init: A `Mixture` to refine, in place of the search.
        optimizer: Any optax optimiser. The default is damped Fisher scoring.
        max_steps: The most steps after each added class.
    """
    likelihood.check_histogram(histogram)
    if histogram.mass.ndim > 1:
        raise ValueError("histogram must be one distribution: index it, or batch with jax.vmap")
    if histogram.mass.shape[-1] > MAX_N + 1:
        raise NotDescribed(f"fit_mixture takes n up to {MAX_N:,}: pass histogram.binned({MAX_N})")
    if init is not None:
        if not isinstance(init, Mixture) or init.weights.ndim != 1:
            raise ValueError("init must be one Mixture")
        if components not in (None, len(init.weights)):
            raise ValueError(f"components is {components}, but init has {len(init.weights)}")
        components = len(init.weights)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be an optax optimiser, got {optimizer!r}")
    blind = components is None
    slots = _BLIND_COMPONENTS if blind else as_size("components", components, 1, _MAX_COMPONENTS)
    max_steps = as_size("max_steps", max_steps, 1, 10**6)
    found = _fit(histogram, init, optimizer, slots, max_steps)
    fit = MixtureFit(found.mixture, found.distribution, found.losses, found.converged)
    if is_traced(fit):
        if blind:
            raise ValueError("under jit or vmap, fit_mixture needs components to fix its length")
        return fit
    if not fit.converged:
        advice = "raise max_steps" if found.ran_out else "it came to a halt, so pass another init"
        if optimizer is not None:
            advice += ", or try the default optimizer"
        warn(f"fit_mixture did not converge; {advice}")
    if not blind:
        return fit
    count = int((np.asarray(fit.mixture.weights) > 0).sum())
    if count == slots:
        warn(f"fit_mixture used all its {slots} classes; pass a larger number as components")
    mixture = Mixture(*(np.asarray(leaf)[:count] for leaf in jax.tree.leaves(fit.mixture)))
    losses = as_array("losses", np.asarray(fit.losses)[: int(found.steps)])
    converged = as_array("converged", bool(fit.converged) and count < slots)
    return MixtureFit(mixture, fit.distribution, losses, converged)


class _FittedClasses(NamedTuple):
    mixture: Mixture
    distribution: Distribution
    losses: Numbers
    converged: Numbers
    steps: Numbers
    # Whether the last descent used all of its steps.
    ran_out: Numbers


class _ClassSearch(NamedTuple):
    best: Minimum
    active: Numbers
    history: Numbers
    steps: Numbers
    growing: Numbers


def _work(histogram: Distribution, _: object, optimizer: object, *__: int) -> float:
    """optax needs JAX. On more points than this, NumPy is slower than the compiled fit."""
    return 0 if optimizer is None and histogram.mass.size <= _MOST_POINTS_ON_HOST else math.inf


@on_host(_work)
def _fit(
    histogram: Distribution,
    init: Mixture | None,
    optimizer: "Optimizer | None",
    slots: int,
    max_steps: int,
) -> _FittedClasses:
    xp, observed = array_library(), histogram.mass
    peaks = Peaks(len(observed) - 1)
    samples = likelihood.or_assumed(likelihood.known_samples(histogram))
    # Few samples are one snapshot, in which each individual counts in full.
    samples = xp.maximum(samples / _SNAPSHOTS_PER_SAMPLE, xp.minimum(samples, peaks.n))
    price = 1.5 * xp.log(samples + 1) / samples
    if optimizer is None:
        method = FisherScoring()
    else:
        from .optax_steps import ByOptax

        method = ByOptax(optimizer)

    def descend(parameters: Numbers, active: Numbers) -> Minimum:
        if xp is np and not active.all():
            # Shapes are free here, so the spare classes need not be carried along.
            used, parameters = peaks.owned_by(active, skew=True), parameters.copy()
            best = descend(parameters[used], active[active])
            parameters[used] = best.parameters
            return best._replace(parameters=parameters)
        problem = peaks.problem(observed, active, samples)
        return minimise(problem, parameters, method, max_steps, lambda _: price / 300)

    if init is None:
        search = _grow(peaks, observed, descend, price, slots, max_steps)
        best, active, losses, steps = search.best, search.active, search.history, search.steps
    else:
        active = init.weights > 0
        best = descend(peaks.parameters(init), active)
        losses, steps = best.losses, best.steps

    valid = distribution_is_valid(histogram) & xp.isfinite(best.loss)
    weights, means, variances = peaks.moments(best.parameters, active)
    order = xp.argsort(-weights, stable=True)
    mixture = Mixture(*(nan_unless(valid, array[order]) for array in (weights, means, variances)))
    curve = peaks.mass(best.parameters, active)
    distribution = Distribution(nan_unless(valid, curve / curve.sum()), converged=valid)
    ran_out = best.steps == max_steps
    return _FittedClasses(mixture, distribution, losses, best.converged & valid, steps, ran_out)


def _grow(
    peaks: Peaks,
    observed: Numbers,
    descend: Callable[[Numbers, Numbers], Minimum],
    price: Numbers,
    slots: int,
    max_steps: int,
) -> _ClassSearch:
    """Add classes while each lowers the loss by its `price`."""
    xp, count = peaks.xp, math.ceil(2 * math.pi * math.sqrt(peaks.n))
    # Half a peak's width apart, everywhere.
    places = xp.sin((xp.arange(count) + 0.5) * (math.pi / 2 / count)) ** 2
    templates = peaks.binomials(places)
    windows = templates / templates.max(axis=1, keepdims=True)

    def with_new_class(search: _ClassSearch) -> tuple[Numbers, Numbers]:
        predicted = peaks.mass(search.best.parameters, search.active)
        seen, explained = (
            product(windows, likelihood.floored(mass)) for mass in (observed, predicted)
        )
        surprise = seen * xp.log(seen / explained) - seen + explained
        place = xp.argmax(xp.where(seen > explained, surprise, 0))
        weight = (seen - explained)[place] / (windows[place] * templates[place]).sum()
        is_new = xp.arange(slots) == xp.argmin(search.active)
        new = peaks.flat(xp.full(slots, weight), places[place], 1.0, 1.0)
        parameters = xp.where(peaks.owned_by(is_new, skew=False), new, search.best.parameters)
        return parameters, search.active | is_new

    def try_one_more(search: _ClassSearch) -> _ClassSearch:
        parameters, active = with_new_class(search)
        trial = descend(parameters, active)
        steps = xp.arange(max_steps)
        losses = xp.where(steps < trial.steps, trial.losses, 0)
        history = added_at(search.history, search.steps + steps, losses)
        grown = _ClassSearch(trial, active, history, search.steps + trial.steps, ~active.all())
        worthwhile = (trial.loss < search.best.loss - price) | ~search.active.any()
        return either(worthwhile, lambda: grown, lambda: search._replace(growing=xp.array(False)))

    start = _ClassSearch(
        best=Minimum.not_yet(peaks.flat(xp.ones(slots), 0.5, 1.0, 1.0), max_steps),
        active=xp.zeros(slots, bool),
        history=xp.zeros(slots * max_steps),
        steps=xp.int32(0),
        growing=xp.array(True),
    )
    search = while_loop(lambda search: search.growing, try_one_more, start)
    played = xp.arange(slots * max_steps) < search.steps
    return search._replace(history=xp.where(played, search.history, search.best.loss))
