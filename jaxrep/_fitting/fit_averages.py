"""Fitting what several treatments share to the averages that an experiment reports."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float, Int, PyTree

from .._base.checks import NotDescribed, as_array, as_float, check_range, nan_unless, warn
from .._base.types import ArrayLike
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._errors.totals import BY_GROUP, OVERALL
from .._model.model import Model, check_model, class_shape
from .._model.tunable import Vector, checked_names, keyword, tunable, with_values
from .._simulation.launch import compilable
from .._slopes.sample import SampleSpec, replicate_key
from .._step.mechanism import name_of
from .._theory.chances import cooperation
from .._theory.equilibrium import equilibrium
from .._theory.mean_field import MeanField, mean_field
from .._theory.solvers import Solver, most_exact_solver, prepare
from .least_squares import (
    Prediction,
    Problem,
    Simulated,
    Solution,
    chosen,
    simulated,
    solve,
    spec_of,
)
from .results import ANY_MODEL, Fit, warn_of_fit

Theory: TypeAlias = Solver | Callable[[Model], MeanField]
_LEAST_P_VALUE = 0.01
# No share has a greater standard deviation.
_MOST_STDERR = 0.5


class AveragesFit(Fit):
    """The result of `fit_averages`. It prints as a table.

    Attributes:
        models: The treatments, at the estimates.
        estimates: Each free parameter's value, by name.
        stderr: Its standard error, any simulation's noise included; infinite if not identified.
        identified: Whether the data, and any simulation, pin it down to under half of its range.
        converged: Whether the search reached a minimum.
        settled: False if the simulations at the estimates have not settled.
        predicted: The fitted averages, in the form of the data.
        chi_squared: The sum of the squared gaps between data and fit, in standard errors.
        degrees_of_freedom: How many more averages there are than the fit could adjust.
        p_value: The chance of so large a misfit if the model is right; NaN with no freedom left.
    """

    models: list[Model]
    predicted: dict[str, Array]
    chi_squared: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """A normal confidence interval, cut to the parameter's range."""
        return self._interval(name, level, self.models, 0)

    def _shown(self) -> dict[str, object]:
        return self._with_errors(p_value=self.p_value)

    def _quality(self) -> list[str]:
        freedom = int(self.degrees_of_freedom)
        test = f"p = {self.p_value:.2g}" if freedom else "so the model cannot be tested"
        lines = [f"{'chi squared':<18}{self.chi_squared:.2f} with {freedom} to spare, {test}"]
        if float(self.p_value) < _LEAST_P_VALUE:
            lines.append("The misfit is large: these models do not describe the data.")
        return lines


def fit_averages(
    models: Model | Iterable[Model],
    observed: Mapping[str, ArrayLike],
    stderr: Mapping[str, ArrayLike],
    *,
    free: str | Iterable[str],
    solver: Simulated | Theory | None = None,
) -> AveragesFit:
    """Fit parameters that several treatments share to their averages, by weighted least squares.

    Args:
        models: One model for each treatment. They give the starting values, and all that is fixed.
        observed: By name, an average for each treatment: `"cooperation"`, `"mean_goodness"`, their
            `group_` and `tag_` forms, or a mechanism's count. NaN marks one that was not measured.
        stderr: Their standard errors, in the same form. They are taken as independent.
        free: Real parameters or tables, as for `fit_model`. A treatment need not have them all.
        solver: `Simulated(...)` for any models; `Exact()`, `Grid()` or the function `mean_field`
            for those that they describe. By default `Exact()` or `Grid()`, as for `fit_model`, or
            `mean_field` where `n` is infinite.
    """
    treatments = [models] if isinstance(models, Model) else list(models)
    for model in treatments or [None]:
        check_model(model)
    names = checked_names("free", free, *treatments)
    _check_shared(names, treatments)
    averages, values, errors = _data(observed, stderr, treatments)
    bare = list(map(compilable, treatments))
    routes = [_route(model, solver, number) for number, model in enumerate(bare)]
    if not isinstance(solver, Simulated):
        values = _unless_self_pairing_shows(
            treatments, values, errors, is_chosen=solver is not None
        )
    problem = _Treatments(names, values, bare, routes, averages, errors)
    found = solve(problem, "fit_averages", not isinstance(solver, Simulated) or solver.progress)
    fit = _result(problem, treatments, found)
    warn_of_fit("fit_averages", fit, isinstance(solver, Simulated))
    if not is_traced(fit) and fit.converged:
        for model, route in zip(fit.models, routes, strict=True):
            # For its warnings, now that the rates are concrete.
            if isinstance(route, Solver):
                prepare(model, route)
    return fit


def _unless_self_pairing_shows(
    models: list[Model], values: Array, errors: Array, *, is_chosen: bool
) -> Array:
    """Refuse data that are too precise for theory, unless the user has chosen that theory."""
    effects = [0 if model.self_pairing else 1 / model.n for model in models]
    xp = jnp if is_traced(errors) else np
    own = xp.asarray(errors).reshape(len(models), -1)
    shows = ((own > 0) & (own < np.array(effects)[:, None])).any()
    if is_traced(shows):
        return values if is_chosen else nan_unless(~shows, values)
    if shows:
        message = (
            "theory ignores self_pairing=False, whose effect of order 1/n may exceed the data's "
            f"errors. {ANY_MODEL}"
        )
        if not is_chosen:
            raise NotDescribed(message)
        warn(message)
    return values


def _check_shared(names: tuple[str, ...], models: list[Model]) -> None:
    for name in map(keyword, names):
        first, *others = (
            cast(Array, found[name].value) for found in map(tunable, models) if name in found
        )
        for other in others:
            is_known = not is_traced((first, other))
            if np.shape(first) != np.shape(other) or (
                is_known and not np.array_equal(first, other)
            ):
                raise ValueError(
                    f"{name} is free, so the treatments share it, but they give it different "
                    "values; start it alike in all"
                )


def _shape(name: str, model: Model) -> tuple[int, ...]:
    groups, tags = class_shape(model)
    # A mechanism's own name may begin like those of the tables.
    if "." in name and name.partition(".")[0] in map(name_of, map(type, model.mechanisms)):
        return ()
    return {"group": (groups,) * 2, "tag": (tags,) * 2}.get(name.partition("_")[0], ())


def _averages_of(model: Model) -> list[str]:
    tagged = [] if model.tags is None else ["tag_cooperation", "tag_goodness"]
    return [*OVERALL, *BY_GROUP, *tagged]


def _data(
    observed: Mapping[str, ArrayLike], stderr: Mapping[str, ArrayLike], models: list[Model]
) -> tuple[tuple[str, ...], Array, Array]:
    """The names; and the values and errors treatment by treatment, 0 where not measured."""
    known = _averages_of(min(models, key=lambda model: model.tags is not None))
    # What mechanisms count is known only once they are traced.
    others = observed.keys() - known if isinstance(observed, Mapping) and observed else {""}
    if not all("." in str(name) for name in others):
        raise ValueError(
            f"observed must be a dict from some of {', '.join(known)} to lists, got {observed!r}"
        )
    if not isinstance(stderr, Mapping) or stderr.keys() != observed.keys():
        raise ValueError(f"stderr must have the same names as observed, got {stderr!r}")
    rows = []
    for name in observed:
        if len(shapes := {_shape(name, model) for model in models}) > 1:
            raise ValueError(f"to fit {name}, every treatment must have the same groups and tags")
        indexes = [getattr(x[name], "keys", list)() for x in (observed, stderr)]
        if all(map(len, indexes)) and list(indexes[0]) != list(indexes[1]):
            raise ValueError(f"observed[{name!r}] and its stderr are labelled in different orders")
        shape, pair = (len(models), *shapes.pop()), []
        for title, given in (("observed", observed), ("stderr", stderr)):
            array = as_float(f"{title}[{name!r}]", given[name])
            if array.shape != shape and (len(models), *array.shape) != (1, *shape[1:]):
                raise ValueError(
                    f"{title}[{name!r}] must have shape {shape}, with an entry for each model; "
                    f"got {array.shape}"
                )
            pair.append(array.reshape(len(models), -1))
        if not is_traced(pair):
            values, errors = (np.asarray(x)[~np.isnan(pair[0])] for x in pair)
            check_range(f"observed[{name!r}], which holds shares,", values, 0, 1)
            if not ((errors > 0) & (errors <= _MOST_STDERR)).all():
                raise ValueError(
                    f"stderr[{name!r}] must be above 0 wherever there is an average, and as a "
                    f"share at most {_MOST_STDERR}"
                )
        rows.append(pair)
    if not is_traced(rows) and all(np.isnan(values).all() for values, _ in rows):
        raise ValueError("observed holds only NaN, so there is nothing to fit")
    return tuple(observed), *_in_a_row(rows)


@portable_jit
def _in_a_row(rows: list[list[Array]]) -> tuple[Array, Array]:
    values, errors = (jnp.concatenate(x, axis=1).ravel() for x in zip(*rows, strict=True))
    is_missing, is_valid = jnp.isnan(values), (values >= 0) & (values <= 1) & (errors > 0)
    is_valid &= errors <= _MOST_STDERR
    values = nan_unless(is_missing | is_valid, jnp.where(is_missing, 0, values))
    return values, jnp.where(is_missing, 0, errors)


def _route(model: Model, solver: Simulated | Theory | None, number: int) -> SampleSpec | Theory:
    if isinstance(solver, Simulated):
        spec = spec_of(solver, model)
        words = _own_key(spec.run.words, as_array("number", number))
        return eqx.tree_at(lambda spec: spec.run.words, spec, words)
    if solver is None:
        return mean_field if model.n == math.inf else most_exact_solver(model)
    if not isinstance(solver, Solver) and getattr(solver, "__wrapped__", None) is not mean_field:
        raise ValueError(
            f"solver must be jaxrep.Simulated(...), Exact(), Grid() or mean_field, got {solver!r}"
        )
    return solver


@portable_jit
def _own_key(words: Array | np.ndarray, number: Array) -> Array:
    return replicate_key(jnp.asarray(words), number, "treatment")


class _Treatments(Problem):
    models: list[Model]
    routes: list[SampleSpec | Theory]
    averages: tuple[str, ...] = eqx.field(static=True)
    errors: Array

    def vector(self) -> Vector:
        return Vector.of(self.names, *self.models)

    def predict(self, vector: Vector) -> Prediction:
        # Treatments of one structure take turns in one program.
        alike: dict[object, list[int]] = {}
        parts = [eqx.partition(x, eqx.is_array) for x in zip(self.models, self.routes, strict=True)]
        for place, (arrays, rest) in enumerate(parts):
            leaves, structure = jax.tree.flatten((arrays, rest))
            form = (jax.typeof(x) if eqx.is_array(x) else x for x in leaves)
            alike.setdefault((structure, *form), []).append(place)
        found: dict[int, Prediction] = {}
        for places in alike.values():

            def one(arrays: PyTree, rest: PyTree = parts[places[0]][1]) -> Prediction:
                model, route = eqx.combine(arrays, rest)
                return self._one(model, route, vector)

            stack = lax.map(
                one, jax.tree.map(lambda *x: jnp.stack(x), *(parts[i][0] for i in places))
            )
            for row, place in enumerate(places):
                found[place] = Prediction(*(field[row] for field in stack))
        return Prediction.joined([found[place] for place in sorted(found)])

    def _one(self, model: Model, route: SampleSpec | Theory, vector: Vector) -> Prediction:
        if isinstance(route, SampleSpec):
            return simulated(model, route, vector, self.averages)

        def averages(values: Array) -> tuple[Array, Array]:
            found = _by_theory(with_values(model, vector.by_name(values)), route)
            row = jnp.concatenate([x.ravel() for x in chosen(found, self.averages)])
            return row, row

        return Prediction.exact(*jax.jacfwd(averages, has_aux=True)(vector.values)[::-1])

    def noises(self, at: Prediction) -> list[Array]:
        return [jnp.diag(self.errors)]

    def weigh(self, at: Prediction, is_rough: Array, array: Array) -> Array:
        variance = self.errors**2 + (at.noise**2).sum(axis=0)
        return jnp.where(self.errors > 0, array.T * lax.rsqrt(variance.clip(1e-30)), 0).T


def _by_theory(model: Model, route: Theory) -> dict[str, Array]:
    try:
        if not isinstance(route, Solver):
            field = route(model)
            counted = field.counted | {f"group_{k}": x for k, x in field.group_counted.items()}
            return {name: getattr(field, name) for name in _averages_of(model)} | counted
        distribution = equilibrium(model, route)
    except NotDescribed as error:
        raise NotDescribed(f"{error}. {ANY_MODEL}") from None
    found = cooperation(model, distribution), distribution.mean
    return dict(zip(OVERALL + BY_GROUP, found * 2, strict=True))


@portable_jit
def _result(problem: _Treatments, models: list[Model], found: Solution) -> AveragesFit:
    vector, at, first = problem.vector(), found.prediction, problem.models[0]
    gaps = problem.weigh(at, jnp.asarray(False), at.values - problem.observed)
    chi_squared, freedom = (gaps**2).sum(), (problem.errors > 0).sum() - found.rank
    shapes = [_shape(name, first) for name in problem.averages]
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    columns = jnp.split(at.values.reshape(len(problem.models), -1), ends, axis=1)
    predicted = (x.reshape(-1, *shape) for x, shape in zip(columns, shapes, strict=True))
    return AveragesFit(
        vector.by_name(found.estimate),
        vector.by_name(found.stderr),
        vector.by_name(found.identified),
        found.converged,
        at.settled,
        [with_values(model, vector.by_name(found.estimate)) for model in models],
        dict(zip(problem.averages, predicted, strict=True)),
        chi_squared,
        freedom,
        nan_unless(freedom > 0, gammaincc(freedom.clip(1) / 2, chi_squared / 2)),
    )
