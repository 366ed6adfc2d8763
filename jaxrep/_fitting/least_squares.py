"""Fitting by least squares, where predictions and their slopes may come from noisy simulations."""

import abc
import operator
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import as_size, nan_unless
from .._base.host import product
from .._base.types import IntLike, KeyLike
from .._device.backend import portable_jit
from .._device.programs import is_under_transformation
from .._model.model import Model
from .._model.tunable import Vector, keyword, tunable, with_values
from .._random.stream import key_words
from .._simulation.arguments import StartLike, as_times
from .._slopes.sample import MAX_REPLICATES, SampleSpec, StepLike, as_independent, as_steps
from .._slopes.stencil import play_stencil
from .._theory.linear import symmetric_eigensystem

# Simulation as a fit's solver: predictions with their slopes, and the noise in both.


class Simulated(eqx.Module):
    """A `solver` for fits and invasion that simulates, and so takes any model that `simulate` does.

    Each step of a fit plays the same key at its new parameters, with two more runs for each free
    number. The fit's errors include the noise of these runs, so make them several times as long as
    the data.

    Args:
        key: A JAX key. It must not be one that made the data.
        time: The length of each run, burn-in included.
        burn_in: The first units, which the averages leave out.
        replicates: How many runs to average. For data from short experiments, give their `time`
            and `start`, and at least as many replicates as `time`.
        start: Where every run begins, as for `simulate`.
        progress: Whether a fit that takes over a few seconds shows its steps.
        step: How far to move a parameter for its slope, as for `expect`.
    """

    words: Array | np.ndarray
    time: Array | np.int32
    burn_in: Array | np.int32 | None
    # One of these two is the start. A name must be static.
    _image: StartLike | None
    _name: str = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    step: dict[str, Array] | None

    def __init__(
        self,
        key: KeyLike,
        *,
        time: IntLike,
        burn_in: IntLike | None = None,
        replicates: IntLike = 1,
        start: StartLike = "good",
        progress: bool = True,
        step: StepLike = None,
    ) -> None:
        self.words, self.progress = key_words(key), bool(progress)
        self._image, self._name = (None, start) if isinstance(start, str) else (start, "")
        self.time, left_out = as_times(time, burn_in)
        self.burn_in = None if burn_in is None else left_out
        self.step = None if step is None else as_steps(step)
        self.replicates = as_size("replicates", replicates, 1, MAX_REPLICATES)


def spec_of(solver: Simulated, model: Model) -> SampleSpec:
    start = solver._name if solver._image is None else solver._image
    return SampleSpec.of(
        model, solver.words, solver.time, solver.burn_in, start, solver.replicates, solver.step
    )


class Prediction(NamedTuple):
    """All that is predicted, in a row. The squares of a noise's rows sum to its variance."""

    values: Array
    jacobian: Array  # [value, parameter]
    noise: Array  # [part, value]
    jacobian_noise: Array  # [part, value, parameter]
    settled: Array

    @staticmethod
    def exact(values: Array, jacobian: Array) -> "Prediction":
        quiet = jnp.zeros_like(values)[None], jnp.zeros_like(jacobian)[None]
        return Prediction(values, jacobian, *quiet, jnp.asarray(True))

    @staticmethod
    def joined(parts: Sequence["Prediction"]) -> "Prediction":
        values, jacobians, noises, jacobian_noises, settled = zip(*parts, strict=True)
        return Prediction(
            jnp.concatenate(values),
            jnp.concatenate(jacobians),
            jnp.concatenate(noises, axis=1),
            jnp.concatenate(jacobian_noises, axis=1),
            jnp.stack(settled).all(),
        )


def chosen(by_average: Mapping[str, Array], names: Sequence[str]) -> list[Array]:
    if missing := [name for name in names if name not in by_average]:
        raise ValueError(f"this solver gives some model no {missing[0]}, so that cannot be fitted")
    return [by_average[name] for name in names]


def simulated(
    model: Model, spec: SampleSpec, vector: Vector, averages: Sequence[str]
) -> Prediction:
    """Some averages of the model at the values in `vector`, which may name what it lacks."""
    model = with_values(model, vector.by_name(vector.values))
    # A treatment without any free parameter is still played, for its values.
    own = tuple(name for name in vector.shapes if keyword(name) in tunable(model)) or ("e1",)
    around = play_stencil(model, own, spec, histograms="histogram" in averages)
    centre, own_vector = around.centre, Vector.of(own, model)

    def in_a_row(by_average: dict[str, Array], first: int, last: int = 0) -> Array:
        arrays = chosen(by_average, averages)
        rows = [x.reshape(*x.shape[:first], -1, *x.shape[x.ndim - last :]) for x in arrays]
        return jnp.concatenate(rows, axis=first)

    def slopes(at_centre: dict[str, Array], moved: dict[str, Array], first: int) -> Array:
        found = in_a_row(around.combined(around.weights, at_centre, moved), first, 1)
        named, lead = own_vector.by_name(found), found.shape[:-1]
        each = (named.get(k, jnp.zeros(lead + shape)) for k, shape in vector.shapes.items())
        return jnp.concatenate([x.reshape(*lead, -1) for x in each], axis=-1)

    def independent(deviations: Array) -> Array:
        return jnp.asarray(as_independent(deviations, centre.units, spec.replicates))

    known = jax.tree.map(lambda x, y: jnp.where(y > 0, x, jnp.nan), centre.values, centre.cases)
    return Prediction(
        jnp.where(centre.valid, in_a_row(known, 0), jnp.nan),
        slopes(centre.values, around.moved.values, 0),
        independent(in_a_row(centre.deviations, 1)),
        independent(slopes(centre.deviations, around.moved.deviations, 1)),
        centre.errors.settled,
    )


# Weighted least squares where predictions and their slopes may be noisy, with honest errors.
#
# Parameters are measured here in widths of their ranges, and one without limits in a width that
# goes by its present size. A prior of one width keeps the directions that the data do not see from
# going anywhere.

MAX_STEPS = 60
# At 0 these leave no equilibrium, so a search stops short of it.
LEAST = {"e2": 1e-5, "observation": 1e-3}
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 0.25, 1e-4, 0.5
# For so many steps, a slope that is lost in noise is still followed if it promises this gain.
_EXPLORING_STEPS, _WORTH_EXPLORING = 12, 10
# A loss under this for each value, in squared errors, gives no cause to look for another minimum.
_FAIR_LOSS = 4


class Problem(eqx.Module):
    """Data, and how to predict them."""

    names: tuple[str, ...] = eqx.field(static=True)
    observed: Array

    @abc.abstractmethod
    def vector(self) -> Vector:
        """The free parameters, at their starting values."""

    @abc.abstractmethod
    def predict(self, vector: Vector) -> Prediction: ...

    @abc.abstractmethod
    def noises(self, at: Prediction) -> list[Array]:
        """Estimates of the data's noise, each `[part, value]`. The one that gives most counts."""

    @abc.abstractmethod
    def weigh(self, at: Prediction, is_rough: Array, array: Array) -> Array:
        """Scale the first axis to about standard errors; at first, so as to work from afar."""


class LinearEstimate(NamedTuple):
    """What one prediction says of the parameters, if it is linear in them."""

    estimate: Array
    stderr: Array
    identified: Array
    # How many directions the data pin down.
    rank: Array
    # The least ratio, in any parameter, of the variance by the first noise to that which counts.
    efficiency: Array
    is_near: Array


class Search(NamedTuple):
    place: Array
    prediction: Prediction
    verdict: LinearEstimate
    trial: Array
    reach: Array
    is_rough: Array
    steps: Array
    losses: Array
    converged: Array
    finished: Array


class Solution(NamedTuple):
    estimate: Array
    # Infinite where a parameter is not identified.
    stderr: Array
    identified: Array
    rank: Array
    efficiency: Array
    # The last prediction, with its values carried on to the estimate.
    prediction: Prediction
    losses: Array
    converged: Array


def _widths(vector: Vector, place: Array) -> Array:
    span = vector.high - vector.low
    return jnp.where(np.isfinite(span), span, 4 * jnp.maximum(jnp.abs(place), 1))


def second_start(vector: Vector) -> Array:
    """A place that no symmetry singles out, for a search that may have begun where no slope shows.

    The middle of a range and its ends are often such places, and so are equal values.
    """
    # Multiples of the golden ratio spread evenly.
    shares = 0.15 + 0.3 * (np.arange(len(vector.low), dtype=vector.low.dtype) * 0.618034 % 1)
    above = np.where(np.isfinite(vector.low), vector.low, np.minimum(vector.high - 4, 0))
    return _widths(vector, jnp.zeros_like(vector.values)) * shares + above


class _LinearProblem(NamedTuple):
    """The problem near one place, weighed and in widths."""

    residual: Array
    slopes: Array
    # The least and the greatest step that stay in range.
    least: Array
    most: Array

    def step(self, curvatures: Array, directions: Array, damping: Array | float) -> Array:
        """Along the directions that have a curvature. What would leave its range stops there."""
        shares = jnp.where(curvatures > 0, 1 / (curvatures + 1 + damping), 0)
        inverse = product(directions * shares, directions.T)
        return self._in_range(-product(inverse, product(self.residual, self.slopes)), inverse)

    def _in_range(self, free: Array, inverse: Array) -> Array:
        """The best step within the limits, by pinning and releasing one parameter at a time.

        `sides` is -1 or 1 for one that is pinned to a limit. The table takes the moves of those to
        the forces on them, and to the moves of the others.
        """

        def response(table: Array, sides: Array) -> tuple[Array, Array]:
            limits = jnp.where(sides > 0, self.most, self.least)
            found = product(table, jnp.where(sides == 0, 0, limits - free))
            return jnp.where(sides == 0, free + found, limits), found

        def exchange(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (table, sides), (step, forces) = state, response(*state)
            excess, pivots = step - step.clip(self.least, self.most), -jnp.diag(table)
            wrong = jnp.where(sides == 0, excess, jnp.minimum(sides * forces, 0))
            can_move = pivots > jnp.where(sides == 0, 1e-6 * jnp.diag(inverse), 0)
            gains = jnp.where(can_move, wrong**2 / pivots.clip(1e-30), 0)
            at, is_needed = gains.argmax(), gains.max() > 0
            pivot = jnp.where(is_needed, table[at, at], 1)
            row, column = -table[at] / pivot, table[:, at] / pivot
            new = (table + jnp.outer(table[:, at], row)).at[at].set(row).at[:, at].set(column)
            exchanged = new.at[at, at].set(1 / pivot), sides.at[at].set(jnp.sign(excess[at]))
            return jax.tree.map(lambda a, b: jnp.where(is_needed, a, b), exchanged, state)

        last = lax.fori_loop(0, 3 * len(free), exchange, (-inverse, jnp.zeros_like(free)))
        return response(*last)[0].clip(self.least, self.most)


def _informative(slopes: Array, noise: Array) -> tuple[Array, Array]:
    """The curvature along each of some directions, and 0 where noise or rounding could make it.

    Noise in the slopes passes for information, so its share is taken out.
    """
    spurious = product(noise.reshape(-1, slopes.shape[1]).T, noise.reshape(-1, slopes.shape[1]))
    curvatures, directions = symmetric_eigensystem(product(slopes.T, slopes) - spurious)
    blur = 2 * (product(slopes, directions) * product(noise, directions)).sum(axis=1)
    rounding = 30 * jnp.finfo(slopes.dtype).eps * curvatures[-1]
    least = jnp.maximum(2 * jnp.linalg.norm(blur, axis=0), rounding)
    return jnp.where(curvatures > least, curvatures, 0), directions


@portable_jit
def _next(problem: Problem, search: Search) -> Search:
    """Try one place, keep it unless it is clearly worse, and choose the next."""
    vector = problem.vector()
    lower = jnp.maximum(vector.low, vector.spread(LEAST, -np.inf))
    tried = problem.predict(vector._replace(values=search.trial))

    def weigh(at: Prediction, array: Array, is_rough: Array = search.is_rough) -> Array:
        return problem.weigh(at, is_rough, array)

    old, new = (
        weigh(search.prediction, x.values - problem.observed) for x in (search.prediction, tried)
    )
    jitter = weigh(search.prediction, search.prediction.noise.T)
    slack = (
        4 * jnp.linalg.norm(product(old, jitter)) + 2 * (jitter**2).sum() + 1e-5 * (old**2).sum()
    )
    is_better = (new**2).sum() <= (old**2).sum() + slack
    is_kept = (is_better & jnp.isfinite(weigh(tried, tried.jacobian)).all()) | (search.steps == 0)
    place, at = jax.tree.map(
        lambda a, b: jnp.where(is_kept, a, b), (search.trial, tried), search[:2]
    )
    widths = _widths(vector, place)
    moved = (jnp.abs(search.trial - search.place) / widths).max()
    reach = jnp.where(is_kept, jnp.minimum(1.5 * search.reach, _MOST_REACH), moved / 3)

    def examine(is_rough: Array) -> tuple[LinearEstimate, Array, Array]:
        local = _LinearProblem(
            weigh(at, at.values - problem.observed, is_rough),
            weigh(at, at.jacobian, is_rough) * widths,
            (lower - place) / widths,
            (vector.high - place) / widths,
        )
        noise = jax.vmap(lambda part: weigh(at, part, is_rough))(at.jacobian_noise) * widths
        curvatures, directions = _informative(local.slopes, noise)
        seen = jnp.where(curvatures > 0, 1 / (curvatures + 1), 0)
        gain = product(product(directions * seen, directions.T), local.slopes.T)

        def variance(parts: Array) -> Array:
            return (product(gain, weigh(at, parts.T, is_rough)) ** 2).sum(axis=1)

        own, of_data = variance(at.noise), jnp.stack([*map(variance, problem.noises(at))])
        unseen = ((directions / (curvatures + 1)) ** 2).sum(axis=1)
        stderr = jnp.sqrt(of_data.max(axis=0) + own + unseen)
        shift = local.step(curvatures, directions, 0)
        # A simulation's values jump about as the parameters move, so it can come no nearer.
        share = jnp.where(is_rough, 2, jnp.where(at.noise.any(), 0.25, 0.01))
        is_near = (jnp.abs(shift) <= share * stderr + 2 * jnp.sqrt(own)).all()
        # A 95% interval, four errors long, must leave out half of the range.
        identified = stderr < 1 / 8

        # To move, any slope will do. The damping is the least that keeps a step within reach.
        sizes, axes = symmetric_eigensystem(product(local.slopes.T, local.slopes))
        dampings = sizes[-1] * np.append(0, 2.0 ** np.arange(-24, 16, dtype=np.float32))
        steps = jax.vmap(lambda damping: local.step(sizes, axes, damping))(dampings)
        fits = (jnp.abs(steps).max(axis=1) <= reach).at[-1].set(True)
        step = steps[fits.argmax()].clip(0.8 * local.least, 0.8 * local.most)
        after = local.residual + product(local.slopes, step)
        loss = (local.residual**2).sum()
        explores = (loss - (after**2).sum() > _WORTH_EXPLORING) & (search.steps < _EXPLORING_STEPS)
        is_near &= ~explores | (curvatures > 0).all()
        is_near |= (reach < _LEAST_REACH) & (is_rough | (jnp.abs(shift) <= stderr).all())
        verdict = LinearEstimate(
            estimate=place + shift * widths,
            stderr=stderr * widths,
            identified=identified,
            rank=(curvatures > 0).sum(),
            efficiency=((of_data[0] + unseen) / (of_data.max(axis=0) + unseen)).min(),
            is_near=is_near,
        )
        return verdict, place + step * widths, loss

    verdicts, trials, losses = jax.vmap(examine)(jnp.array([False, True]))
    is_rough = search.is_rough & ~verdicts.is_near[1]
    verdict = jax.tree.map(lambda x: x[0], verdicts)
    converged = ~is_rough & verdict.is_near
    is_stuck = ~search.is_rough & (reach < _LEAST_REACH)
    return Search(
        place,
        at,
        verdict,
        jnp.where(is_rough, trials[1], trials[0]),
        jnp.where(search.is_rough & ~is_rough, _FIRST_REACH, reach),
        is_rough,
        search.steps + 1,
        jnp.where(jnp.arange(MAX_STEPS) >= search.steps, losses[0], search.losses),
        converged,
        converged | is_stuck | ~jnp.isfinite(losses[0]) | (search.steps + 1 == MAX_STEPS),
    )


@portable_jit
def _first(problem: Problem) -> Search:
    vector = problem.vector()
    start = jnp.maximum(vector.values, vector.spread(LEAST, -np.inf))
    start = jnp.where(vector.values < vector.low, vector.values, start)
    shapes = jax.eval_shape(lambda: problem.predict(vector))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    no, zero = jnp.asarray(False), jnp.int32(0)
    verdict = LinearEstimate(
        start, start, start > 0, (start > 0).sum(), jnp.ones((), start.dtype), no
    )
    reach = jnp.full((), _FIRST_REACH / 1.5, start.dtype)
    return Search(start, nothing, verdict, start, reach, ~no, zero, jnp.zeros(MAX_STEPS), no, no)


@portable_jit
def _again(problem: Problem, ended: Search) -> Search:
    """A search from the second start, unless the first has ended beyond doubt.

    Slopes cannot tell a minimum from a saddle where they vanish, nor from a worse minimum.
    """
    fits = ended.losses[-1] < _FAIR_LOSS * len(problem.observed)
    is_sure = ended.converged & ended.verdict.identified.all() & fits
    vector = problem.vector()
    start = second_start(vector)
    # A bad traced value must give NaN, and not be replaced.
    is_valid = ((vector.values >= vector.low) & (vector.values <= vector.high)).all()
    return _first(problem)._replace(place=start, trial=start, finished=is_sure | ~is_valid)


@portable_jit
def _solution(first: Search, second: Search) -> Solution:
    """From the first search, unless the second has done clearly better."""
    old, new = jnp.nan_to_num(first.losses[-1], nan=np.inf), second.losses[-1]
    is_better = jnp.where(
        second.converged & ~first.converged, new < old + 1, 1.01 * new + 0.1 < old
    )
    search = jax.tree.map(partial(jnp.where, is_better & (second.steps > 0)), second, first)
    at, verdict = search.prediction, search.verdict
    valid = jnp.isfinite(search.losses[-1]) & jnp.isfinite(verdict.estimate).all()
    estimate = nan_unless(valid, jnp.where(search.converged, verdict.estimate, search.place))
    return Solution(
        estimate,
        nan_unless(valid, jnp.where(verdict.identified, verdict.stderr, jnp.inf)),
        verdict.identified,
        verdict.rank,
        verdict.efficiency,
        at._replace(values=at.values + product(at.jacobian, estimate - search.place)),
        search.losses,
        search.converged & valid,
    )


def solve(problem: Problem, title: str, progress: bool) -> Solution:
    """A concrete problem goes step by step, so that it can show progress and be interrupted."""
    from tqdm.auto import tqdm

    if is_under_transformation(problem):

        def to_end(search: Search, _: None) -> tuple[Search, Search]:
            ended = lax.while_loop(lambda x: ~x.finished, partial(_next, problem), search)
            return _again(problem, ended), ended

        both = lax.scan(to_end, _first(problem), length=2)[1]
        return _solution(*(jax.tree.map(operator.itemgetter(i), both) for i in range(2)))
    with tqdm(desc=title, unit="step", delay=3, leave=False, disable=not progress) as bar:

        def step_by_step(search: Search) -> Search:
            while not search.finished:
                search = _next(problem, search)
                bar.set_postfix_str(f"misfit {np.asarray(search.losses)[-1]:.4g}", refresh=False)
                bar.update()
            return search

        first = step_by_step(_first(problem))
        return _solution(first, step_by_step(_again(problem, first)))
