"""Fitting a model's parameters to a histogram, through theory or simulation."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.checks import NotDescribed, nan_unless
from .._base.host import product
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._model.distribution import Distribution, distribution_is_valid
from .._model.model import Model, check_model, in_shorthand, model_is_valid
from .._model.scope import plain
from .._model.tunable import Vector, checked_names, keyword, tunable, with_values
from .._norms import TABLES
from .._simulation.launch import compilable
from .._slopes.sample import SampleSpec
from .._theory import solvers
from .._theory.equilibrium import equilibrium
from .._theory.fluctuations import variance_of_a_sample
from . import least_squares
from .likelihood import (
    DataBlocks,
    check_histogram,
    divergence,
    fit_errors,
    floored,
    in_blocks,
    information,
    or_assumed,
    sampling_distance,
    score,
)
from .minimise import FisherScoring, Minimum, Objective, minimise
from .results import ANY_MODEL, Fit, warn_of_fit

# Fitting a histogram with one that is simulated.


class HistogramProblem(least_squares.Problem):
    model: Model
    spec: SampleSpec
    data: DataBlocks

    @staticmethod
    @portable_jit
    def of(
        histogram: Distribution, model: Model, free: tuple[str, ...], spec: SampleSpec
    ) -> "HistogramProblem":
        data = in_blocks(histogram)
        return HistogramProblem(free, data.pooled, model, spec, data)

    @property
    def simulated_samples(self) -> Array:
        return self.spec.measured_units * self.model.n

    def vector(self) -> Vector:
        return Vector.of(self.names, self.model)

    def predict(self, vector: Vector) -> least_squares.Prediction:
        return least_squares.simulated(self.model, self.spec, vector, ["histogram"])

    def noises(self, at: least_squares.Prediction) -> list[Array]:
        """That of independent samples, of the spread between blocks, and of the model's runs."""
        data, samples = self.data, or_assumed(self.data.samples)
        roots = jnp.sqrt(self.observed / samples)[:, None]
        # One run's snapshots are correlated as those of the simulation are.
        scale = jnp.where(data.is_one_run, jnp.sqrt(self.simulated_samples / samples), 0)
        return [roots * (jnp.eye(len(roots)) - self.observed), data.deviations, scale * at.noise]

    def weigh(self, at: least_squares.Prediction, is_rough: Array, array: Array) -> Array:
        """First match the cumulative distributions, which differ even where no peaks overlap."""
        theirs, ours = or_assumed(self.data.samples), self.simulated_samples
        precision = 1 / (1 / theirs + 1 / ours)
        # Pooled in this way, a bin's weight has no bearing on which of the two is the higher.
        both = (theirs * self.observed + ours * at.values) / (theirs + ours)
        fine = array.T * jnp.sqrt(precision / (floored(both) + 1 / precision))
        rough = jnp.cumsum(array.T, axis=-1) * 2 * jnp.sqrt(precision / len(array))
        return jnp.where(is_rough, rough, fine).T


_MAX_STEPS = 100
# Stops a parameter that the data do not see from following rounding noise. It moves no minimum.
_RIDGE = 1e-4
# Third-order theory, and any without self-pairing, neglects terms of order 1/n. They move an
# estimate by about this over n, in standard deviations of an estimate from one sample.
_THEORY_ERROR = 3.0


class ModelFit(Fit):
    """The result of `fit_model`. It prints as a table.

    Attributes:
        model: The fitted model.
        estimates: Each free parameter's value, by name.
        stderr: Its standard error, with any simulation's noise and an allowance for a theory that
            errs at order `1/n`. It is infinite if the parameter is not identified, and NaN if there
            is one histogram and its sample size is unknown.
        identified: Whether the data pin it down to under half of its range.
        converged: Whether the optimiser reached a minimum.
        distribution: The fitted equilibrium.
        losses: The divergence from the data at each step; the last value repeats.
        misfit: The total variation between the data and the fit.
        misfit_ratio: `misfit` over what sampling alone would cause. It is near 1 for a right model
            and replicates. With one histogram it is a rougher guide.
        blocks: How many independent histograms the data hold, up to 20. Copies count once. If 1,
            the errors come from the fitted model, for consecutive snapshots of one run.
        effective_samples: How many independent samples the data are worth, for the parameter that
            loses most by their correlation; NaN if the sample size is unknown.
        settled: False if the runs of a `Simulated` solver have not settled at the estimates.
    """

    model: Model
    distribution: Distribution
    losses: Float[Array, "*batch steps"]
    misfit: Float[Array, "*batch"]
    misfit_ratio: Float[Array, "*batch"]
    blocks: Int[Array, "*batch"]
    effective_samples: Float[Array, "*batch"]

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval from Student's t, cut to the parameter's range."""
        return self._interval(name, level, [self.model], self.blocks - 1)

    def _shown(self) -> dict[str, object]:
        return self._with_errors(misfit=self.misfit)

    def _quality(self) -> list[str]:
        ratio = "" if np.isnan(self.misfit_ratio) else f"  {self.misfit_ratio:.1f} x sampling noise"
        lines = [f"{'misfit':<18}{self.misfit:.5f}{ratio}"]
        if not np.isnan(self.effective_samples):
            lines.append(f"{'effective samples':<18}{self.effective_samples:,.0f}")
        if float(self.misfit_ratio) > 3:
            doubt = ", or its reputations change slowly" if int(self.blocks) == 1 else ""
            lines.append(f"The misfit is large: this model does not describe the data{doubt}.")
        return lines


def fit_model(
    histogram: Distribution,
    model: Model,
    *,
    free: str | Iterable[str] = ("e1", "e2"),
    solver: solvers.Solver | least_squares.Simulated | None = None,
) -> ModelFit:
    """Fit a model's equilibrium to a histogram by maximum likelihood.

    Args:
        histogram: A `Distribution` on `n + 1` points, which may pool one run's snapshots, a unit of
            time apart. A leading axis holds replicates, or the snapshots of one run in order; more
            than 20 are pooled into 20 consecutive blocks.
        model: The starting point, and the value of all that is not free.
        free: Any of the model's real parameters, by the names that `Model.replace` takes, such as
            `"e2"`, `"observation"` and `"empathy.chance"`; and the tables `"assess"` and `"act"`.
        solver: By default `Exact()` where it applies and `n` is at most 2,000, else `Grid()`.
            `Simulated(...)` takes any model, and minimises a chi-squared distance.
    """
    fit = fit_quietly(histogram, model, free, solver)
    warn_of_fit("fit_model", fit, isinstance(solver, least_squares.Simulated))
    return fit


def fit_quietly(
    histogram: Distribution,
    model: Model,
    free: str | Iterable[str],
    solver: solvers.Solver | least_squares.Simulated | None,
) -> ModelFit:
    check_histogram(histogram)
    check_model(model)
    if histogram.mass.ndim > 2:
        raise ValueError(
            "histogram may have one leading axis, of replicates; use jax.vmap for more"
        )
    if histogram.mass.shape[-1] != model.n + 1:
        raise ValueError(
            f"the histogram has n = {histogram.mass.shape[-1] - 1}, but the model has n = {model.n}"
        )
    free = checked_names("free", free, model)
    if isinstance(solver, least_squares.Simulated):
        problem = HistogramProblem.of(
            histogram, compilable(model), free, least_squares.spec_of(solver, model)
        )
        return _simulated_fit(
            histogram, model, problem, least_squares.solve(problem, "fit_model", solver.progress)
        )
    model = in_shorthand(model)
    # A free parameter may start at a value that `plain` would drop.
    starts = {x: tunable(model)[x].value for x in map(keyword, free) if x not in TABLES}
    simpler = plain(model)
    model = simpler.replace(norm=model.norm if set(TABLES) & set(free) else simpler.norm, **starts)
    solver = solvers.most_exact_solver(model) if solver is None else solver
    try:
        fit = _fit(histogram, model, free, solver)
    except NotDescribed as error:
        raise NotDescribed(f"{error}. {ANY_MODEL}") from None
    if not is_traced(fit) and fit.converged:
        # For its warnings, now that the rates are concrete.
        solvers.prepare(fit.model, solver)
    return fit


@portable_jit
def _simulated_fit(
    histogram: Distribution, model: Model, problem: HistogramProblem, found: least_squares.Solution
) -> ModelFit:
    vector, at, data = problem.vector(), found.prediction, problem.data
    valid = distribution_is_valid(histogram).all() & jnp.isfinite(found.estimate).all()
    mass = nan_unless(valid, at.values.clip(0) / at.values.clip(0).sum())
    has_errors = valid & (~jnp.isnan(data.samples) | (data.filled > 1) | ~found.identified)
    variances = [(x**2).sum(axis=0) + (at.noise**2).sum(axis=0) for x in problem.noises(at)]
    misfit = jnp.abs(mass - problem.observed).sum() / 2
    estimates = vector.by_name(nan_unless(valid, found.estimate))
    return ModelFit(
        model=with_values(model, estimates),
        estimates=estimates,
        stderr=vector.by_name(nan_unless(has_errors, found.stderr)),
        identified=vector.by_name(found.identified),
        converged=found.converged & valid,
        distribution=Distribution(mass, samples=problem.simulated_samples, converged=valid),
        losses=found.losses * (1 / or_assumed(data.samples) + 1 / problem.simulated_samples) / 2,
        misfit=misfit,
        misfit_ratio=misfit / jnp.stack([*map(sampling_distance, variances)]).max(),
        blocks=data.filled,
        effective_samples=nan_unless(valid, data.samples * found.efficiency),
        settled=at.settled,
    )


@portable_jit
def _fit(
    histogram: Distribution, model: Model, free: tuple[str, ...], solver: solvers.Solver
) -> ModelFit:
    vector = Vector.of(free, model)
    start, low, high, unravel = *vector[1:], vector.by_name
    least = jnp.maximum(low, vector.spread(least_squares.LEAST, -np.inf))

    def solved(parameters: Array) -> Distribution:
        return equilibrium(with_values(model, unravel(parameters)), solver)

    # A grid coarser than the data cannot be refined to it, so the data are coarsened.
    cells = min(int(model.n), jax.eval_shape(solved, start).mass.shape[-1] - 1)
    data = in_blocks(histogram).binned(cells)

    @jax.jit
    def predict(parameters: Array) -> tuple[Array, tuple[Array, Distribution]]:
        found = solved(parameters)
        mass = found.binned(cells).mass
        return mass, (mass, found)

    linearise = jax.jit(jax.jacfwd(predict, has_aux=True))
    starts, upper = (start, least_squares.second_start(vector)), jnp.asarray(high)

    def mass_and_slopes(parameters: Array) -> tuple[Array, Array]:
        jacobian, (mass, _) = linearise(parameters)
        return mass, jacobian

    best = _descend(data, lambda x: predict(x)[0], mass_and_slopes, starts, least, upper)
    valid = distribution_is_valid(histogram).all() & model_is_valid(model) & (best.loss >= 0)
    estimate = nan_unless(valid, best.parameters)
    fitted = with_values(model, unravel(estimate))
    jacobian, (predicted, found) = linearise(estimate)
    unseen = partial(_unseen_variance, data, fitted, solver, found)
    theory_error = 0.0 if solvers.has_count_chain(plain(model)) else _THEORY_ERROR / model.n
    errors = fit_errors(data, predicted, jacobian, jnp.asarray(high - low), unseen, theory_error)
    misfit = jnp.abs(predicted - data.pooled).sum() / 2
    return ModelFit(
        model=fitted,
        estimates=unravel(estimate),
        stderr=unravel(nan_unless(valid, errors.stderr)),
        identified=unravel(errors.identified),
        converged=best.converged & valid,
        distribution=Distribution(predicted, converged=valid),
        losses=best.losses,
        misfit=misfit,
        misfit_ratio=misfit / errors.noise,
        blocks=data.filled,
        effective_samples=errors.effective_samples,
        settled=jnp.asarray(True),
    )


def _unseen_variance(
    data: DataBlocks, model: Model, solver: solvers.Solver, found: Distribution, statistics: Array
) -> Array:
    """The variance of the statistics' means by the model, less what the blocks' spread shows.

    That spread shows all for replicates, nothing for one histogram, and for the blocks of one run
    all but the correlation between them.
    """
    dynamics, own = solvers.build(*solvers.prepare(model, solver)), found.self_image_mass
    state = found.mass if own is None else jnp.concatenate([found.mass - own, own])

    def means(state: Array) -> Array:
        distribution = solvers.as_distribution(dynamics, state, jnp.asarray(True))
        return product(distribution.binned(len(statistics) - 1).mass, statistics)

    n, samples, blocks = int(model.n), or_assumed(data.samples), data.filled
    snapshots = jnp.where(data.is_one_run, samples / n, 0)
    in_a_block = jnp.where(blocks > 1, snapshots / blocks, 0)
    by_state = jax.jacrev(means)(state).T
    variance = variance_of_a_sample(dynamics, state, by_state, n, snapshots, in_a_block)
    return variance / samples * blocks / jnp.maximum(blocks - 1, 1)


def _descend(
    data: DataBlocks,
    predict: Callable[[Array], Array],
    linearise: Callable[[Array], tuple[Array, Array]],
    starts: tuple[Array, Array],
    lower: Array,
    upper: Array,
) -> Minimum:
    """First match the cumulative distributions, then maximise the likelihood.

    The likelihood is flat until the narrow peaks overlap; cumulative distributions are not. They
    are matched from both starts, and the second counts only if it leads somewhere clearly better.
    """
    observed, ridge = data.pooled, _RIDGE * jnp.eye(len(lower))

    def stage(so_far: Minimum, plan: tuple[Array, Array]) -> tuple[Minimum, None]:
        start, cumulative = plan

        def gaps(difference: Array) -> Array:
            return jnp.cumsum(difference, axis=0) / len(observed) ** 0.5

        def loss(predicted: Array) -> Array:
            squares = (gaps(predicted - observed) ** 2).sum() / 2
            return jnp.where(cumulative, squares, divergence(observed, predicted))

        def expand(parameters: Array) -> tuple[Array, Array, Array]:
            predicted, jacobian = linearise(parameters)
            residual, slopes = gaps(predicted - observed), gaps(jacobian)
            return (
                loss(predicted),
                jnp.where(
                    cumulative, product(residual, slopes), score(observed, predicted, jacobian)
                ),
                jnp.where(cumulative, product(slopes.T, slopes), information(predicted, jacobian))
                + ridge,
            )

        def tolerance(value: Array) -> Array:
            return jnp.where(cumulative, 1e-8 + 1e-3 * value, 1e-9 + 2e-5 * value)

        problem = Objective(lambda x: loss(predict(x)), expand, lower, upper)
        start = jnp.where(cumulative, start, so_far.parameters)
        found = minimise(problem, start, FisherScoring(), _MAX_STEPS, tolerance)
        is_better = found.loss + 10 * tolerance(found.loss) < jnp.nan_to_num(
            so_far.loss, nan=np.inf
        )
        return jax.tree.map(partial(jnp.where, is_better | ~cumulative), found, so_far), None

    plan = jnp.stack([*starts, starts[0]]), jnp.array([True, True, False])
    return lax.scan(stage, Minimum.not_yet(starts[0], _MAX_STEPS), plan)[0]
