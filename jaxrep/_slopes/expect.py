"""`expect` and `sensitivity`: simulated averages with slopes, for JAX or with their errors."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from .._base.checks import nan_unless, refusing_derivatives, warn
from .._base.host import array_library, for_each, summary
from .._base.printing import Printable, has_values, with_error
from .._base.types import IntLike, KeyLike, Numbers, RealLike
from .._device.backend import portable_jit, standard_promotion
from .._device.programs import is_traced
from .._errors.average import Average
from .._errors.settled import UNSEEN_EVENTS, Errors, least_payoff_error, warn_of_doubts
from .._errors.totals import BY_GROUP, BY_ROLE, OVERALL, payoff
from .._model.distribution import Distribution
from .._model.game import check_game
from .._model.model import Model
from .._model.tunable import Vector, checked_names, keyword, tunable
from .._norms import constant_rows
from .._simulation.arguments import StartLike, forbid_derivatives
from .._simulation.launch import compilable
from .._simulation.run import Averages
from .sample import Sample, SampleSpec, StepLike, allowing_for_start, errors_of, sample
from .stencil import Stencil, play_stencil

# For each parameter by name, which of its rows need no slope.
_ConstantRows: TypeAlias = tuple[tuple[str, tuple[bool, ...]], ...]
_only_once = refusing_derivatives(
    "expect has first derivatives only, since a second would be lost in noise; use theory for it"
)


class Expectation(Averages):
    """The result of `expect`. Its averages are those of a `Run`, and can be differentiated."""

    _sample: Sample
    replicates: int = eqx.field(static=True)

    def _average(self, name: str) -> Array:
        return _known(self._sample.values[name], self._sample.cases[name], self._sample.valid)

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """False if a traced argument was out of range. Every average and slope is then NaN."""
        return jnp.asarray(self._sample.valid)

    @property
    def histogram(self) -> Distribution:
        """The mean distribution of goodness."""
        samples = _first(self._sample.cases["histogram"])
        return Distribution(self._average("histogram"), samples=samples)

    @property
    def _errors(self) -> Errors:
        errors = self._sample.errors
        return errors._replace(sizes=allowing_for_start(errors.sizes, self._sample.has_any_bias))

    @property
    def _counted(self) -> list[str]:
        return self._sample.counted

    def payoffs(self, benefit: RealLike, cost: RealLike = 1.0) -> Float[Array, "*batch groups"]:
        """Each group's payoff per turn as recipient and turn as donor, with any transfers."""
        return _payoffs(self._sample, *check_game(benefit, cost))

    def payoffs_stderr(
        self, benefit: RealLike, cost: RealLike = 1.0
    ) -> Float[Array, "*batch groups"]:
        """The standard errors of `payoffs`."""
        batch = self.valid.shape
        game = (jnp.broadcast_to(x, batch) if batch else x for x in check_game(benefit, cost))
        errors = for_each(_payoff_errors, batch, self._sample, self.replicates, *game)
        return allowing_for_start(errors, self._sample.has_any_bias)

    def _shown(self) -> dict[str, object]:
        return {"replicates": self.replicates, **super()._shown()}


@summary
def _known(values: Numbers, cases: Numbers, valid: Numbers) -> Numbers:
    return array_library().where(cases > 0, nan_unless(valid, values), np.nan)


@summary
def _first(values: Numbers) -> Numbers:
    return values[..., 0]


@summary
def _payoffs(found: Sample, benefit: Numbers, cost: Numbers, is_game: Numbers) -> Numbers:
    by_role = [found.values[name] for name in BY_ROLE if name in found.values]
    cases = array_library().minimum(*(found.cases[name] for name in BY_ROLE[:2]))
    return _known(payoff(by_role, benefit, cost), cases, found.valid & is_game)


def _payoff_errors(
    found: Sample, replicates: int, benefit: Numbers, cost: Numbers, is_game: Numbers
) -> Numbers:
    by_role = [found.deviations[name] for name in BY_ROLE if name in found.values]
    errors = errors_of({"": payoff(by_role, benefit, cost)}, found.units, replicates)[""]
    turns = [found.cases[name] for name in BY_ROLE[:2]]
    least = least_payoff_error(turns, benefit, cost, found.transfers)
    errors = array_library().maximum(errors, least * (found.errors.sizes["cooperation"] > 0))
    has_error = (found.units > 0).sum() > 1
    return errors + 0 * _payoffs(found, benefit, cost, is_game & has_error)


def lead_in_payoff(found: Expectation, benefit: Array, cost: Array, is_game: Array) -> Average:
    """The second group's payoff less the first's. Its error allows for what the two share."""
    fixed = jax.lax.stop_gradient(found._sample)
    deviations = {k: x - x[:, :1] for k, x in fixed.deviations.items() if k in BY_ROLE}
    leads = Expectation(fixed._replace(deviations=deviations), found.replicates)
    first, second = _payoffs(found._sample, benefit, cost, is_game)
    return Average(second - first, leads.payoffs_stderr(benefit, cost)[1], found.settled)


def expect(
    model: Model,
    key: KeyLike,
    *,
    time: IntLike,
    burn_in: IntLike | None = None,
    start: StartLike = "good",
    replicates: IntLike = 1,
    step: StepLike = None,
) -> Expectation:
    """Simulate any model, with averages that `jax.grad` and `jax.jacfwd` can differentiate.

    A derivative plays two more runs for each real number that it is taken in, all in lockstep with
    the model's own, after a short pilot that chooses the steps. It is an estimate: `sensitivity`
    gives the same slopes with their errors.

    Args:
        model: Any model that `simulate` takes.
        key: A JAX key. With one replicate, the averages are those of `simulate` at this key.
        time: The length of each run, burn-in included.
        burn_in: The first units, which the averages leave out, as for `simulate`.
        start: Where every run begins, as for `simulate`.
        replicates: How many independent runs to average, up to 100 million. With at least 10, and
            as many as `time`, the result is the mean of a short experiment, and need not settle.
        step: How far a derivative moves a parameter: one number, or some by name. By default it
            is chosen from the chances that the parameter changes, and from short pilot runs.
    """
    spec = SampleSpec.of(model, key, time, burn_in, start, replicates, step)
    found = expectation(model, spec)
    # An eager derivative traces the averages, but leaves these flags concrete.
    warn_of_doubts(found.valid, found.settled, burn_in)
    return found


def expectation(model: Model, spec: SampleSpec) -> Expectation:
    if named := spec.steps.keys() - {""}:
        checked_names("step", sorted(named), model)
    constants = tuple((name, constant_rows(x.value)) for name, x in tunable(model).items())
    return Expectation(_differentiable(constants, compilable(model), spec), spec.replicates)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(constants: _ConstantRows, model: Model, spec: SampleSpec) -> Sample:
    return sample(model, spec)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@standard_promotion
def _with_slopes(
    constants: _ConstantRows, primals: PyTree, tangents: PyTree
) -> tuple[Sample, PyTree]:
    model, spec = _only_once(primals)
    given = jax.tree.map(lambda x: np.zeros(0) if type(x) is SymbolicZero else x, tangents[0])
    moving = {name: cast(Array, x.value) for name, x in tunable(given).items()}
    moving = {name: tangent for name, tangent in moving.items() if tangent.size}
    if not moving or any(type(x) is not SymbolicZero for x in jax.tree.leaves(tangents[1].steps)):
        raise TypeError("expect can be differentiated in the model alone")
    are_constant = []
    for name, tangent in moving.items():
        rows = dict(constants)[name] or (False,)
        are_constant.extend(np.repeat(rows, tangent.size // len(rows)))
    entries = tuple(np.flatnonzero(np.logical_not(are_constant)).tolist())
    around = play_stencil(model, tuple(moving), spec, entries=entries)
    constant = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), around.centre)
    return around.centre, eqx.combine(_changes(around, [*moving.values()], entries), constant)


@portable_jit
def _changes(around: Stencil, tangents: list[Array], entries: tuple[int, ...]) -> PyTree:
    """One program, where a direct call would otherwise compile dozens."""
    direction = jnp.concatenate([tangent.ravel() for tangent in tangents])[np.array(entries)]
    centre, moved = eqx.filter((around.centre, around.moved), eqx.is_inexact_array)
    slopes = around.combined(around.weights, centre, moved)
    return jax.tree.map(lambda slope: (slope * direction).sum(axis=-1), slopes)


# Slopes of a simulation's averages, with their errors.

#: By parameter, and then by average. An array has the average's axes, and then the parameter's.
ByParameter: TypeAlias = dict[str, dict[str, Array]]
# A slope is bent where its bias is this share of it, and this many of the bias's own errors.
_MOST_BIAS, _BIAS_ERRORS = 0.1, 3.0
# A cubic then describes the average no better. Across a jump, it finds a quarter of the bias.
_BENT_FACTOR = 3.0


class SlopeRow(NamedTuple):
    """One row of a sensitivity's table."""

    parameter: str
    average: str
    slope: float
    stderr: float
    step: float
    resolved: bool
    bent: bool


class Sensitivity(Printable):
    """The result of `sensitivity`. It prints as a table.

    The first four attributes go by a parameter's name, and then by that of an average:
    those in `Run.stderr`, `histogram`, and each group's `help_given` and `help_received`, with
    `transfers_paid` and `transfers_received` if there are any. An array has the average's axes and
    then the parameter's, as in `jacfwd`.

    Attributes:
        slope: The derivative, which is the one that `jax.grad` finds through `expect`.
        stderr: Its standard error, which covers the bias of the step as well as chance.
        resolved: False where the slope is lost in noise: it is within two errors of 0.
        bent: True where the average bends so much within the step that another one is needed.
        step: For each parameter, how far it was moved.
        settled: False if the model's own run has not settled, or most of those for a parameter.
        value: The averages themselves.
    """

    slope: ByParameter
    stderr: ByParameter
    resolved: ByParameter
    bent: ByParameter
    step: dict[str, Array]
    settled: Bool[Array, "*batch"]
    value: Expectation

    def rows(self) -> list[SlopeRow]:
        """For one concrete result, a row for each parameter's entry and each printed average."""
        if not has_values(self) or self.settled.ndim:
            raise ValueError("rows needs one concrete result, with no batch axes")
        return list(_rows(jax.device_get(self)))

    def __repr__(self) -> str:
        return str(self) if self._is_readable() and not self.settled.ndim else super().__repr__()

    def _lines(self) -> list[str]:
        if self.settled.ndim:
            return []
        table = [("parameter", "average", "slope", "step", "")]
        for row in self.rows():
            note = "bent by its step" if row.bent else "" if row.resolved else "lost in noise"
            slope = with_error(row.slope, row.stderr)
            table.append((row.parameter, row.average, slope, f"{row.step:.3g}", note))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if not self.settled:
            lines.append("The runs have not settled, so these errors cannot be trusted.")
        return lines


def _rows(found: Sensitivity) -> Iterator[SlopeRow]:
    def label(name: str, index: tuple[int, ...]) -> str:
        return f"{name}{list(index)}" if index else name

    is_mixed = found.value._sample.values["group_goodness"].size > 1
    tagged = tuple(name for name in found.value._sample.values if name.startswith("tag_"))
    averages = (*OVERALL, *found.value._counted, *BY_GROUP * is_mixed, *tagged)
    for parameter, steps in found.step.items():
        for entry in np.ndindex(steps.shape):
            for name in averages:
                for place in np.ndindex(found.value._sample.values[name].shape):
                    slope, stderr, resolved, bent = (
                        table[parameter][name][place + entry].item()
                        for table in (found.slope, found.stderr, found.resolved, found.bent)
                    )
                    if not np.isnan(slope) or not place:
                        names = label(parameter, entry), label(name, place)
                        yield SlopeRow(*names, slope, stderr, steps[entry].item(), resolved, bent)


def sensitivity(
    model: Model,
    key: KeyLike,
    parameters: str | Iterable[str],
    *,
    time: IntLike,
    burn_in: IntLike | None = None,
    start: StartLike = "good",
    replicates: IntLike = 1,
    step: StepLike = None,
) -> Sensitivity:
    """How each average of any model moves with some of its parameters, with errors.

    Args:
        model: Any model that `simulate` takes.
        key: A JAX key.
        parameters: Real parameters, by the names that `Model.replace` takes, such as `"e2"` and
            `"gossip.rate"`; and the tables `"assess"`, `"act"` and `"recipient"`, if they hold
            floats.
        time: As for `expect`, like the rest.
        burn_in: The first units, which the averages leave out.
        start: Where every run begins.
        replicates: How many independent runs to average.
        step: How far to move a parameter: one number, or some by name.
    """
    spec = SampleSpec.of(model, key, time, burn_in, start, replicates, step)
    names = checked_names("parameters", parameters, model)
    for name in names:
        if not eqx.is_inexact_array(tunable(model)[keyword(name)].value):
            raise ValueError(
                f"{name} is a Boolean table, which has no slope; give the norm floats, as in "
                "Norm([[1.0, 0.0], [1.0, 1.0]])"
            )
    if others := {keyword(name) for name in spec.steps} - {"", *map(keyword, names)}:
        raise ValueError(f"step names {min(others)}, which is not among the parameters")
    result = _sensitivity(compilable(model), names, spec)
    if not is_traced(result):
        _report(result)
    return result


def _report(result: Sensitivity) -> None:
    rows = result.rows()
    if result.value.valid and (lost := [x.parameter for x in rows if np.isnan(x.slope)]):
        raise ValueError(
            f"{lost[0]} cannot be moved by its step to either side, because the model is then out "
            "of range or names somebody who does not exist; pass a shorter step"
        )
    # Errors are the point here, so runs without a burn-in must have settled too.
    warn_of_doubts(result.value.valid, result.settled, also=", or replicates")
    if bent := [row for row in rows if row.bent]:
        warn(
            f"the slope of {bent[0].average} in {bent[0].parameter} is bent by its step of "
            f"{bent[0].step:.3g}, so its error is wide and uncertain; pass a shorter step, or a "
            "longer one if the parameter acts in jumps"
        )


@portable_jit
def _sensitivity(model: Model, names: tuple[str, ...], spec: SampleSpec) -> Sensitivity:
    around = play_stencil(forbid_derivatives(model), names, spec, histograms=True, bias=True)
    centre, moved = around.centre, around.moved
    slopes, biases = (
        around.combined(weights, centre.values, moved.values)
        for weights in (around.weights, around.bias_weights)
    )
    both = jnp.stack([around.weights, around.bias_weights])
    shifts = jax.vmap(around.combined, (0, None, None), 1)(
        both, centre.deviations, moved.deviations
    )
    errors = errors_of(shifts, centre.units, spec.replicates)

    settled = centre.errors.settled & (moved.errors.settled.sum(axis=1) >= 2).all()
    largest_weight = jnp.abs(around.weights).max(axis=1)
    found = {}
    for name, slope in slopes.items():
        (chance, blur), cases = errors[name], jnp.asarray(centre.cases[name])[..., None]
        size = jnp.abs(biases[name])
        bent = (size > _MOST_BIAS * jnp.abs(slope)) & (size > _BIAS_ERRORS * blur)
        # Only what chance cannot explain counts, or errors would be too wide where it is small.
        bias = jnp.sqrt(jnp.maximum(size**2 - (_BIAS_ERRORS * blur) ** 2, 0))
        bias *= jnp.where(bent, _BENT_FACTOR, 1)
        # Runs that came out alike do not show that a longer pair would.
        unseen = UNSEEN_EVENTS / cases.clip(1) * jnp.where(around.only_pays, 0, largest_weight)
        stderr = jnp.sqrt(chance**2 + bias**2 + unseen**2)
        stderr = jnp.where((cases > 0) & ((centre.units > 0).sum() > 1), stderr, jnp.nan)
        stderr = allowing_for_start(stderr, centre.has_any_bias)
        slope = jnp.where(cases > 0, slope, jnp.nan)
        found[name] = slope, stderr, jnp.abs(slope) > 2 * stderr, bent

    vector = Vector.of(names, model)

    def by_parameter(field: int) -> ByParameter:
        return {x: {k: vector.by_name(each[field])[x] for k, each in found.items()} for x in names}

    slope, stderr, resolved, bent = map(by_parameter, range(4))
    value = Expectation(centre, spec.replicates)
    return Sensitivity(slope, stderr, resolved, bent, vector.by_name(around.steps), settled, value)
