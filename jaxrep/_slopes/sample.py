"""A model's simulated averages, with all that it takes to give their differences an error."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.checks import as_size
from .._base.host import array_library, for_each, summary
from .._base.types import IntLike, KeyLike, Numbers, RealLike
from .._device.tracing import is_traced
from .._engine.layout import gains_from_threads
from .._errors.autocorrelation import estimates, ratio_deviations
from .._errors.rare_events import Noise
from .._errors.ratios import Frame, values_of
from .._errors.replicates import student_factor
from .._errors.settled import Errors, run_errors, widened, with_default_burn_in
from .._model.game import as_amount
from .._model.model import Model, check_model
from .._random.stream import key_words
from .._simulation.arguments import as_times
from .._simulation.launch import launch, unlabelled
from .._simulation.size import check_size
from .._simulation.start import Start, StartLike, as_start
from .totals import Totals, play_replicates, replicate_key

MAX_REPLICATES = 10**8
# The spread of fewer short experiments is too uncertain an error.
_FEWEST_EXPERIMENTS, _FEWEST_IN_PILOT = 10, 16
#: A step for every parameter, or for some by name.
StepLike = RealLike | Mapping[str, RealLike] | None


def as_steps(step: RealLike | Mapping[str, RealLike]) -> dict[str, Array]:
    given = step if isinstance(step, Mapping) else {"": step}
    steps = {name: as_amount("step", size)[0] for name, size in given.items()}
    if not is_traced(steps) and not all(steps.values()):
        raise ValueError(f"step must be above 0, got {step!r}")
    return steps


class RunSpec(eqx.Module):
    """How to simulate, whatever the model."""

    words: Array | np.ndarray
    time: Array | np.int32
    burn_in: Array | np.int32
    start: Start
    # Under the name "", the step of every parameter that has none of its own.
    steps: dict[str, Array]
    # How many of the `replicates` to play. Only a pilot plays fewer.
    played: Array | np.int32
    # Whether the averages are meant over just these times, so that there is no long run to reach.
    is_experiment: Array | np.bool_
    replicates: int = eqx.field(static=True)
    # Whether `burn_in` was left out, so that the errors must allow for the start.
    default_burn_in: bool = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model,
        key: KeyLike,
        time: IntLike,
        burn_in: IntLike | None,
        start: StartLike,
        replicates: IntLike,
        step: StepLike,
    ) -> "RunSpec":
        check_model(model)
        check_size(model)
        time, left_out = as_times(time, burn_in)
        steps = {} if step is None else as_steps(step)
        count = as_size("replicates", replicates, 1, MAX_REPLICATES)
        # Whoever seeks the long run does not spend more on replicates than on time.
        is_experiment = (count >= _FEWEST_EXPERIMENTS) & (time <= count)
        if burn_in is not None:
            is_experiment |= left_out == 0
        return RunSpec(
            words=key_words(key),
            time=time,
            burn_in=left_out,
            start=as_start(start, model, time),
            steps=steps,
            played=np.int32(count),
            is_experiment=is_experiment,
            replicates=count,
            default_burn_in=burn_in is None,
        )

    @property
    def measured_units(self) -> Array:
        """Over all the replicates."""
        return jnp.maximum(self.time - self.burn_in, 1) * float(self.replicates)

    def shortened(self, share: float) -> "RunSpec":
        """Another key, for about this share of the work. It drops replicates rather than time."""
        played = min(max(round(self.replicates * share), _FEWEST_IN_PILOT), self.replicates)
        share *= self.replicates / played
        lengths = jnp.stack([self.burn_in, self.time - self.burn_in])
        burn_in, measured = jnp.ceil(lengths * min(share, 1)).astype(jnp.int32)
        return dataclasses.replace(
            self,
            words=replicate_key(jnp.asarray(self.words), 1, "pilot"),
            time=burn_in + measured,
            burn_in=burn_in,
            played=np.int32(played),
        )


class Sample(NamedTuple):
    """It holds no NaN, which in reverse mode would spread to the slopes of other averages."""

    # By the names of a `Frame`. They are 0 where there was no case to average over.
    values: dict[str, Numbers]
    cases: dict[str, Numbers]
    # How far each part moves each value. A part is a block of time, or some of the replicates.
    deviations: dict[str, Numbers]
    units: Numbers
    errors: Errors
    valid: Numbers
    # Whether the start may bias the values by any amount, so that their errors count as infinite.
    has_any_bias: Numbers


def sample(model: Model, spec: RunSpec, histograms: bool = False, stencil_size: int = 0) -> Sample:
    """Under `vmap` over the model, the runs share their noise and go in lockstep."""
    totals = launch(
        play_replicates,
        unlabelled(model),
        (spec.words, spec.time, spec.burn_in, spec.start, spec.played),
        share_cores=gains_from_threads(model),
        has_lanes=True,
        replicates=spec.replicates,
        histograms=histograms,
        stencil_size=stencil_size,
    )
    return for_each(_summarised, (), totals, model, spec, histograms)


def _summarised(totals: Totals, model: Model, spec: RunSpec, histograms: bool) -> Sample:
    replicates, has_any_bias = spec.replicates, np.False_
    xp, frame, noise = array_library(), Frame.of(model, totals.transfers), Noise.of(model)
    parts, names = values_of(totals.parts or totals.blocks.totals), frame.averages(totals.whole)
    names = [*names, *frame.roles, "histogram"]
    counted = {
        name: frame.ratio(parts, name) for name in names if histograms or name != "histogram"
    }
    deviations = {name: ratio_deviations(*ratio) for name, ratio in counted.items()}
    units = parts["units"]
    # Each replicate must meet the mistakes by itself, however many others do.
    each = noise._replace(mistakes=noise.mistakes / replicates, rarest=noise.rarest / replicates)
    errors = run_errors(totals.blocks, frame, totals.valid, each)
    if spec.default_burn_in:
        found = with_default_burn_in(run_errors, totals.blocks, frame, totals.valid, each)
        has_any_bias = xp.isinf(found.sizes["cooperation"]) & ~spec.is_experiment
    if replicates > 1:
        spread = errors_of(deviations, units, replicates)
        stderr = {k: widened(spread[k], counted[k], totals.valid, noise) for k in errors.sizes}
        # A short experiment has no long run to reach, and needs only enough repeats.
        enough = noise.is_sampled_by(units.sum() * model.n) & (replicates >= _FEWEST_EXPERIMENTS)
        errors = Errors(stderr, xp.where(spec.is_experiment, totals.valid & enough, errors.settled))
    whole = {name: frame.ratio(values_of(totals.whole), name) for name in names}
    values = {name: part / cases.clip(1) for name, (part, cases) in whole.items()}
    cases = {name: ratio.whole for name, ratio in whole.items()}
    return Sample(values, cases, deviations, units, errors, totals.valid, xp.asarray(has_any_bias))


@summary
def allowing_for_start(errors: PyTree, has_any_bias: Numbers) -> PyTree:
    """`has_any_bias` has their leading axes. An error that is missing, as -1 or NaN, stays so."""

    def raised(error: Numbers) -> Numbers:
        return array_library().where(has_any_bias.T & (error.T >= 0), np.inf, error.T).T

    return jax.tree.map(raised, errors)


def errors_of(
    deviations: Mapping[str, Numbers], units: Numbers, replicates: int
) -> dict[str, Numbers]:
    """The standard errors of values, or of any weighted sums of values from one key."""
    if replicates == 1:
        return {name: found.stderr for name, found in estimates(deviations, units).items()}
    noises = jax.tree.map(lambda x: as_independent(x, units, replicates), dict(deviations))
    return {name: (noise**2).sum(axis=0) ** 0.5 for name, noise in noises.items()}


def as_independent(deviations: Numbers, units: Numbers, replicates: int) -> Numbers:
    """Deviations whose squares sum to the variance. Blocks of time are joined into sixteenths."""
    if replicates == 1:
        xp, count = array_library(), 16
        sixteenth = ((xp.cumsum(units) - units / 2) * count // units.sum().clip(1))[:, None]
        belongs = (sixteenth == np.arange(count)).reshape(-1, count, *[1] * (deviations.ndim - 1))
        deviations = (deviations[:, None] * belongs).sum(axis=0)
    count = len(deviations)
    return deviations * (student_factor(count) * (count / (count - 1)) ** 0.5)
