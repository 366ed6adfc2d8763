"""A model's simulated averages, with all that it takes to give their differences an error."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.bits import put, take
from .._base.checks import as_size
from .._base.counter import Count64
from .._base.host import array_library, for_each, summary
from .._base.types import IntLike, KeyLike, Numbers, RealLike
from .._device.backend import repeat
from .._device.programs import is_traced
from .._engine.layout import Execution
from .._engine.setting import Setting
from .._errors.settled import Errors, Noise, run_errors, widened, with_default_burn_in
from .._errors.standard_errors import estimates, ratio_deviations, student_factor
from .._errors.totals import Blocks, Classes, values_of
from .._model.game import as_amount, transfers_of
from .._model.model import Model, check_model
from .._random.stream import Stream, generator_key
from .._simulation.arguments import RunSpec, StartLike, check_size, working_bytes
from .._simulation.launch import launch
from .._simulation.simulate import play_run

# Playing a model once or many times over, and keeping only the totals.

_MOST_PARTS = 64
# Many replicates are mostly short ones, which would leave longer chunks of noise unused.
_MANY, _UNITS_FOR_MANY = 64, 8
# An accelerator plays as many at once as fit in this.
_BATCH_BYTES = 2**26


class Totals(NamedTuple):
    # Over everything, the histogram included.
    whole: dict[str, Count64]
    # The same for each block of time, over all replicates.
    blocks: Blocks
    # For each of some sets of replicates, over all time; or None for one replicate.
    parts: dict[str, Count64] | None
    valid: Array
    transfers: dict[str, Array]


def replicate_key(words: Array, number: Array | int, purpose: str = "replicate") -> Array:
    """The words of another key for each number, and for number 0 those of this one."""
    drawn = Stream.at(generator_key(words)).named(purpose).words_at(jnp.asarray(number))
    return jnp.where(number == 0, words, jnp.resize(jnp.stack(drawn), words.shape))


def _sum(totals: dict[str, Count64]) -> dict[str, Count64]:
    """Along the first axis, which may be up to 65,536 long."""
    add_up = functools.partial(jnp.sum, axis=0, dtype=jnp.uint32)
    return {name: counter.summed(add_up, 16) for name, counter in totals.items()}


def _merged(totals: dict[str, Count64], more: dict[str, Count64]) -> dict[str, Count64]:
    return {name: counter.merged(more[name]) for name, counter in totals.items()}


def play_replicates(
    model: Model,
    run: RunSpec,
    played: Array,
    *,
    how: Execution,
    replicates: int,
    histograms: bool,
    stencil_size: int,
) -> Totals:
    """Play the first `played` of the `replicates`, which fix the sizes of arrays.

    With `histograms`, the blocks or the parts hold enough to give the histogram an error. The
    `stencil_size` is how many runs in a row of a batch each move one number of the first.
    """
    most_units = _UNITS_FOR_MANY if replicates >= _MANY else None
    # A tile is filled up to whole vectors, and a further batch of models makes it much wider.
    lanes = how.lanes._replace(are_alike=0 < how.lanes.width < 2 * stencil_size)
    how, words = how._replace(lanes=lanes, most_units=most_units), jnp.asarray(run.words)

    @jax.jit
    def play(words: Array) -> Totals:
        by_block = histograms and replicates == 1
        found = play_run(model, run._replace(words=words), how=how, block_histograms=by_block)
        whole = _sum(found.blocks.totals) | {"histogram": found.tally.histogram}
        return Totals(whole, found.blocks, None, found.state.time >= 0, found.transfers)

    if replicates == 1:
        return play(words)

    count = min(replicates, _MOST_PARTS)
    # Each part takes `depth` replicates of a round. A CPU takes one replicate in a round.
    fitting = _BATCH_BYTES // (count * working_bytes(model, most_units=most_units))
    depth = min(max(fitting, 1), -(-replicates // count), 1024)

    def add_one(number: Array, totals: Totals) -> Totals:
        new, place = play(replicate_key(words, number)), number % count
        part = _merged(jax.tree.map(lambda x: take(x, place), totals.parts), new.whole)
        parts = jax.tree.map(lambda x, row: put(x, place, row), totals.parts, part)
        return _with(totals, new, parts)

    def add_many(round: Array, totals: Totals) -> Totals:
        numbers = round * depth * count + jnp.arange(depth * count)
        new = jax.vmap(lambda number: play(replicate_key(words, number)))(numbers)
        wanted = numbers < played
        whole, blocks = jax.tree.map(lambda x: (x.T * wanted).T, (new.whole, new.blocks.totals))
        parts = _sum(jax.tree.map(lambda x: x.reshape(depth, count, *x.shape[1:]), whole))
        times = Blocks(new.blocks.first[0], new.blocks.last[0], _sum(blocks))
        new = Totals(whole, times, None, (new.valid | ~wanted).all(), {})
        return _with(totals, new, _merged(totals.parts or {}, parts))

    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(play, words))
    parts = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), empty.whole)
    first = Totals({}, empty.blocks, parts, jnp.asarray(True), {})
    if how.on_cpu:
        loop = functools.partial(repeat, played, add_one)
        totals = Setting.of(model, how).as_one_function(loop)(first)
    else:
        totals = repeat(-(-played // (depth * count)), add_many, first)
    return totals._replace(whole=_sum(totals.parts or {}), transfers=transfers_of(model))


def _with(totals: Totals, new: Totals, parts: dict[str, Count64]) -> Totals:
    blocks = new.blocks._replace(totals=_merged(totals.blocks.totals, new.blocks.totals))
    return Totals({}, blocks, parts, totals.valid & new.valid, {})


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


class SampleSpec(eqx.Module):
    """What to play for a sample and its slopes, whatever the model."""

    run: RunSpec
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
    ) -> "SampleSpec":
        check_model(model)
        check_size(model)
        run = RunSpec.of(model, key, time, burn_in, start)
        steps = {} if step is None else as_steps(step)
        count = as_size("replicates", replicates, 1, MAX_REPLICATES)
        # Whoever seeks the long run does not spend more on replicates than on time.
        is_experiment = (count >= _FEWEST_EXPERIMENTS) & (run.time <= count)
        if burn_in is not None:
            is_experiment |= run.burn_in == 0
        return SampleSpec(run, steps, np.int32(count), is_experiment, count, burn_in is None)

    @property
    def measured_units(self) -> Array:
        """Over all the replicates."""
        return jnp.maximum(self.run.time - self.run.burn_in, 1) * float(self.replicates)

    def shortened(self, share: float) -> "SampleSpec":
        """Another key, for about this share of the work. It drops replicates rather than time."""
        played = min(max(round(self.replicates * share), _FEWEST_IN_PILOT), self.replicates)
        share *= self.replicates / played
        lengths = jnp.stack([self.run.burn_in, self.run.time - self.run.burn_in])
        burn_in, measured = jnp.ceil(lengths * min(share, 1)).astype(jnp.int32)
        words = replicate_key(jnp.asarray(self.run.words), 1, "pilot")
        run = RunSpec(words, burn_in + measured, burn_in, self.run.start)
        return dataclasses.replace(self, run=run, played=np.int32(played))


class Sample(NamedTuple):
    """It holds no NaN, which in reverse mode would spread to the slopes of other averages."""

    # By the names of a `Classes`. They are 0 where there was no case to average over.
    values: dict[str, Numbers]
    cases: dict[str, Numbers]
    # How far each part moves each value. A part is a block of time, or some of the replicates.
    deviations: dict[str, Numbers]
    units: Numbers
    errors: Errors
    valid: Numbers
    # Whether the start may bias the values by any amount, so that their errors count as infinite.
    has_any_bias: Numbers
    transfers: Mapping[str, Numbers]

    @property
    def counted(self) -> list[str]:
        return [name for name in self.values if "." in name and f"group_{name}" in self.values]


def sample(
    model: Model, spec: SampleSpec, histograms: bool = False, stencil_size: int = 0
) -> Sample:
    """Under `vmap` over the model, the runs share their noise and go in lockstep."""
    options = {
        "replicates": spec.replicates,
        "histograms": histograms,
        "stencil_size": stencil_size,
    }
    totals = launch(play_replicates, model, spec.run, spec.played, has_lanes=True, **options)
    return for_each(_summarised, (), totals, model, spec, histograms)


def _summarised(totals: Totals, model: Model, spec: SampleSpec, histograms: bool) -> Sample:
    replicates, has_any_bias = spec.replicates, np.False_
    xp, classes, noise = array_library(), Classes.of(model, totals.transfers), Noise.of(model)
    parts, names = values_of(totals.parts or totals.blocks.totals), classes.averages(totals.whole)
    names = [*names, *classes.roles, "histogram"]
    counted = {
        name: classes.ratio(parts, name) for name in names if histograms or name != "histogram"
    }
    deviations = {name: ratio_deviations(*ratio) for name, ratio in counted.items()}
    units = parts["units"]
    # Each replicate must meet the mistakes by itself, however many others do.
    each = noise._replace(mistakes=noise.mistakes / replicates, rarest=noise.rarest / replicates)
    errors = run_errors(totals.blocks, classes, totals.valid, each)
    if spec.default_burn_in:
        found = with_default_burn_in(run_errors, totals.blocks, classes, totals.valid, each)
        has_any_bias = xp.isinf(found.sizes["cooperation"]) & ~spec.is_experiment
    if replicates > 1:
        spread = errors_of(deviations, units, replicates)
        stderr = {k: widened(spread[k], counted[k], totals.valid, noise) for k in errors.sizes}
        # A short experiment has no long run to reach, and needs only enough repeats.
        enough = noise.is_sampled_by(units.sum() * model.n) & (replicates >= _FEWEST_EXPERIMENTS)
        errors = Errors(stderr, xp.where(spec.is_experiment, totals.valid & enough, errors.settled))
    whole = {name: classes.ratio(values_of(totals.whole), name) for name in names}
    values = {name: part / cases.clip(1) for name, (part, cases) in whole.items()}
    cases = {name: ratio.whole for name, ratio in whole.items()}
    flags = totals.valid, xp.asarray(has_any_bias)
    return Sample(values, cases, deviations, units, errors, *flags, totals.transfers)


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
