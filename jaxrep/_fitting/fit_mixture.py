"""Finding the classes in a histogram, with no model."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.checks import NotDescribed, as_array, as_size, nan_unless, warn
from .._base.host import added_at, array_library, either, on_host, product, while_loop
from .._base.printing import as_call, by_fields, has_values
from .._base.types import IntLike, Numbers
from .._device.tracing import is_traced
from .._model.distribution import Distribution, distribution_is_valid
from .._model.mixture import CLASSES_SHOWN, Mixture
from .likelihood import check_histogram, floored, known_samples, or_assumed
from .minimise import FisherScoring, Minimum, minimise
from .overlap import resolved_classes, table_of_classes
from .peaks import Peaks

if TYPE_CHECKING:
    import pandas as pd

    from .optax_steps import Optimizer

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


class MixtureFit(eqx.Module):
    """The result of `fit_mixture`. It prints as a table.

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

    @property
    def resolved(self) -> Bool[Array, "*batch classes"]:
        """For each class, whether it stands clear enough of the others to trust its parameters."""
        return resolved_classes(self.mixture.weights, self.mixture.means, self.mixture.variances)

    def __repr__(self) -> str:
        if not _is_one_concrete(self):
            return by_fields(self)
        fields = {"resolved": _marks(self)[:CLASSES_SHOWN], "converged": self.converged}
        return as_call("MixtureFit", fields, repr(self.mixture))

    def __str__(self) -> str:
        if not _is_one_concrete(self):
            return repr(self)
        table = class_table(self)
        lines = [table_of_classes(table)]
        if not all(table["resolved"]):
            lines.append(f"Note: {_UNRESOLVED}.")
        if not self.converged:
            lines.append("The fit did not converge.")
        return "\n".join(lines)


def _is_one_concrete(fit: MixtureFit) -> bool:
    return has_values(fit.mixture) and has_values(fit.converged) and fit.converged.ndim == 0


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
    check_histogram(histogram)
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
        advice = ["raise max_steps" if found.ran_out else "it came to a halt, so pass another init"]
        advice += ["try the default optimizer"] * (optimizer is not None)
        warn(f"fit_mixture did not converge; {', or '.join(advice)}")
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
    samples = or_assumed(known_samples(histogram))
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
        seen, explained = (product(windows, floored(mass)) for mass in (observed, predicted))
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
