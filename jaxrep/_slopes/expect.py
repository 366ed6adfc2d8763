"""A simulation's averages, as a function that JAX can differentiate."""

import functools
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from .._base.checks import nan_unless, refusing_derivatives
from .._base.host import array_library, for_each, summary
from .._base.types import IntLike, KeyLike, Numbers, RealLike
from .._device.backend import standard_promotion
from .._errors.settled import Errors, warn_of_doubts
from .._errors.totals import BY_ROLE, payoff
from .._model.distribution import Distribution
from .._model.game import check_game
from .._model.model import Model
from .._model.tunable import checked_names, tunable
from .._norms.norm import constant_rows
from .._simulation.launch import compilable
from .._simulation.run import Averages
from .._simulation.start import StartLike
from .sample import Sample, SampleSpec, StepLike, allowing_for_start, errors_of, sample
from .stencil import play_stencil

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
    has_error = (found.units > 0).sum() > 1
    return errors + 0 * _payoffs(found, benefit, cost, is_game & has_error)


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
    if named := spec.steps.keys() - {""}:
        checked_names("step", sorted(named), model)
    constants = tuple((name, constant_rows(x.value)) for name, x in tunable(model).items())
    found = _differentiable(constants, compilable(model), spec)
    # An eager derivative traces the averages, but leaves these flags concrete.
    warn_of_doubts(found.valid, found.errors.settled, burn_in)
    return Expectation(found, spec.replicates)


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
    entries = np.flatnonzero(np.logical_not(are_constant))
    around = play_stencil(model, tuple(moving), spec, entries=tuple(entries.tolist()))
    direction = jnp.concatenate([tangent.ravel() for tangent in moving.values()])[entries]

    def change(centre: Array, moved: Array) -> Array | np.ndarray:
        if not eqx.is_inexact_array(centre):
            return np.zeros(centre.shape, jax.dtypes.float0)
        return (around.combined(around.weights, centre, moved) * direction).sum(axis=-1)

    return around.centre, jax.tree.map(change, around.centre, around.moved)
