"""The runs around a model from which its slopes are found, and the weights that give them.

Each entry of each parameter is moved to two points: one on each side, or at an edge both on one.
The slope is that of the parabola through them and the model. Two further points give a cubic, whose
slope differs from it by about its bias.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base.checks import nan_unless
from .._device.backend import portable_jit
from .._device.programs import arguments_read
from .._model.model import Model
from .._model.tunable import Vector, keyword, with_values
from .sample import Sample, SampleSpec, sample
from .steps import (
    SHARE,
    STAGES,
    ChangeBounds,
    PilotAverages,
    Probe,
    StepLimits,
    chosen_step,
    limits_of,
    pilot_lengths,
    round_down,
)

# In steps.
_CENTRAL, _ONE_SIDED = np.array([[-1, 1, -1.5, 1.5], [0.5, 1, 1.5, 2]], np.float32)
# Points on one side are as noisy as points on both at a step this many times shorter.
_ONE_SIDED_NOISE = 8
# Neighbouring points lie over one event apart. Beyond the most, their rounding does not matter.
_FEWEST_EVENTS, _MOST_EVENTS = 2.2, 256
_FEWEST_BLOCKS = 16


class Stencil(NamedTuple):
    centre: Sample
    # With the axes `[entry, point]` in front.
    moved: Sample
    # `[entry, point]`: for the slope, and for its bias if the further points were played.
    weights: Array
    bias_weights: Array
    steps: Array
    # For each entry, whether it changes transfers alone, and so leaves every run as it is.
    only_pays: Array

    def combined(self, weights: Array, centre: PyTree, moved: PyTree) -> PyTree:
        """Weighted sums of the differences from the centre, with a last axis for the entry."""

        def combine(centre: Array, moved: Array) -> Array:
            differences = jnp.moveaxis(moved - centre, (0, 1), (-2, -1))
            return (differences * weights).sum(axis=-1)

        return jax.tree.map(combine, centre, moved)


class _StencilPoints(NamedTuple):
    offsets: Array
    # The offsets as the runs feel them, after any rounding.
    felt: Array
    step: Array


@portable_jit
def play_stencil(
    model: Model,
    names: tuple[str, ...],
    spec: SampleSpec,
    *,
    entries: tuple[int, ...] | None = None,
    histograms: bool = False,
    bias: bool = False,
) -> Stencil:
    """Play the model with each of the `entries` of these parameters moved, by default all."""
    vector = Vector.of(names, model)
    places = jnp.arange(len(vector.values)) if entries is None else jnp.asarray(entries)
    given = vector.spread(spec.steps, spec.steps.get("", 0))[places]
    count, played = len(places), 4 if bias else 2
    stepped = {keyword(name) for name in spec.steps}
    without_step = [x for x in names if keyword(x) not in stepped and "" not in stepped]
    _require_slopes(model, vector, without_step)

    def moved(place: Array, offset: Array) -> Model:
        values = vector.values + jnp.where(jnp.arange(len(vector.values)) == place, offset, 0)
        return with_values(model, vector.by_name(values))

    @jax.jit
    def play(offsets: Array, spec: SampleSpec) -> Sample:
        """From `[entry, point]` to the model's own run, and then one for each offset."""
        members = jnp.pad(places.repeat(played), (1, 0)), jnp.pad(offsets.ravel(), (1, 0))
        return jax.vmap(lambda *x: sample(moved(*x), spec, histograms, 1 + offsets.size))(*members)

    @jax.jit
    def probe(place: Array, offset: Array) -> Probe:
        return Probe.of(moved(place, offset))

    def prober(place: Array) -> Callable[[Array], Probe]:
        return jax.vmap(functools.partial(probe, place))

    def own_points(place: Array, limits: StepLimits, given: Array, chosen: Array) -> _StencilPoints:
        found = _points(prober(place), vector.values[place], limits, given, chosen)
        return found._replace(offsets=found.offsets[:played], felt=found.felt[:played])

    bounds = ChangeBounds.of(model, spec.measured_units)
    limits = lax.map(lambda place: limits_of(prober(place), vector.values[place], bounds), places)

    def points_for(chosen: Array) -> _StencilPoints:
        return jax.vmap(own_points)(places, limits, given, chosen)

    if without_step:
        points, found = _after_pilots(play, points_for, limits, spec, played)
    else:
        points = points_for(given)
        found = play(points.offsets, spec)
    centre = jax.tree.map(lambda x: x[0], found)
    around = jax.tree.map(lambda x: x[1:].reshape(count, played, *x.shape[1:]), found)
    valid = centre.valid & around.valid.all(axis=1) & (points.step > 0)
    parabola = cubic = _weights(points.felt, (0, 1))
    if bias:
        cubic = (_weights(points.felt, (0, 1, 2)) + _weights(points.felt, (0, 1, 3))) / 2
    weights, bias_weights = (nan_unless(valid, x) for x in (parabola, parabola - cubic))
    return Stencil(centre, around, weights, bias_weights, points.step, limits.only_pays)


def _require_slopes(model: Model, vector: Vector, names: list[str]) -> None:
    """All other randomness is discrete, so a run is a staircase in any other parameter."""
    values = vector.by_name(vector.values)

    def quantities(*own: Array) -> Array:
        return Probe.of(with_values(model, dict(zip(values, own, strict=True)))).quantities

    for name, is_read in zip(values, arguments_read(quantities, *values.values()), strict=True):
        if name in names and not is_read:
            raise ValueError(
                f"{name} changes no chance, number of events or transfer, so it has no slope: it "
                "acts in jumps, as a quorum does through a whole number of judges. For a "
                "difference across several jumps, give it a step="
            )


class _PilotLoop(NamedTuple):
    points: _StencilPoints
    found: Sample
    # With a first axis for the stage.
    watched: PilotAverages


def _after_pilots(
    play: Callable[[Array, SampleSpec], Sample],
    points_for: Callable[[Array], _StencilPoints],
    limits: StepLimits,
    spec: SampleSpec,
    played: int,
) -> tuple[_StencilPoints, Sample]:
    """The pilot runs and then the real ones, as turns of one loop, so that they share a program."""
    pilot, count = spec.shortened(SHARE), len(limits.most)
    lengths = jax.vmap(pilot_lengths)(limits) * limits.side[:, None]
    found = _zeros(jax.eval_shape(play, jnp.zeros((count, played)), spec))
    points = _StencilPoints(
        jnp.zeros((count, played)), jnp.zeros((count, played)), jnp.zeros(count)
    )
    watch = functools.partial(PilotAverages.of, replicates=spec.replicates)
    watched = _zeros(jax.eval_shape(watch, found), STAGES)

    def pilot_points(stage: Array, *_: Array | PilotAverages) -> _StencilPoints:
        pair = lax.dynamic_slice_in_dim(lengths, 2 * stage, 2, axis=1)
        return points._replace(offsets=jnp.pad(pair, ((0, 0), (0, played - 2))))

    def final_points(_: Array, watched: PilotAverages, units: Array) -> _StencilPoints:
        def by_entry(x: Array) -> Array:
            pairs = x[:, 1:].reshape(STAGES, count, played, *x.shape[2:])[:, :, :2]
            return pairs.swapaxes(0, 1).reshape(count, 2 * STAGES, *x.shape[2:])

        centre, moved = jax.tree.map(lambda x: x[0, 0], watched), jax.tree.map(by_entry, watched)
        parts = (units > 0).sum()
        # The blocks of one very short run tell nothing of its error.
        parts = jnp.where((spec.replicates > 1) | (parts >= _FEWEST_BLOCKS), parts, 0)
        return points_for(jax.vmap(chosen_step, (0, None, 0, None))(limits, centre, moved, parts))

    def turn(stage: Array, loop: _PilotLoop) -> _PilotLoop:
        is_last, units = stage == STAGES, loop.found.units[0]
        points = lax.cond(is_last, final_points, pilot_points, stage, loop.watched, units)
        now = jax.tree.map(functools.partial(jnp.where, is_last), spec, pilot)
        found = play(points.offsets, now)
        pairs = zip(loop.watched, watch(found), strict=True)
        return _PilotLoop(
            points, found, PilotAverages(*(x.at[stage].set(y, mode="drop") for x, y in pairs))
        )

    return lax.fori_loop(0, STAGES + 1, turn, _PilotLoop(points, found, watched))[:2]


def _zeros(shapes: PyTree, *batch: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((*batch, *x.shape), x.dtype), shapes)


def _points(
    probe: Callable[[Array], Probe], value: Array, limits: StepLimits, given: Array, chosen: Array
) -> _StencilPoints:
    """For one entry, at the step that was `given`, or if that is 0 at about the one `chosen`."""
    fewest = _FEWEST_EVENTS * limits.event
    central = jnp.minimum(chosen, round_down(limits.central_room / 2))
    is_worthwhile = (given > 0) | (central * _ONE_SIDED_NOISE > chosen)
    central = jnp.maximum(jnp.where(given > 0, given, central), fewest)
    sided = jnp.minimum(chosen, round_down(limits.room / 2))
    sided = jnp.maximum(jnp.where(given > 0, given, sided), fewest)
    # A step that was given may leave less room for the further points.
    one_sided = (sided * _ONE_SIDED).at[2:].min(jnp.maximum(limits.room, 1.25 * sided))
    candidates = jnp.stack([central * _CENTRAL, limits.side * one_sided])
    found = probe(jnp.pad(candidates.ravel(), (1, 0)))
    is_central = is_worthwhile & found.valid[1 : 1 + len(_CENTRAL)].all()
    step, offsets = jnp.where(is_central, central, sided), jnp.where(is_central, *candidates)

    added = jnp.where(is_central, *(found.events[1:] - found.events[0]).reshape(candidates.shape))
    is_rounded = (step < _MOST_EVENTS * limits.event) & (added != 0).all()
    in_events = jnp.sign(offsets) * jnp.abs(added) * limits.event
    felt = jnp.where(is_rounded, in_events, lax.optimization_barrier(value + offsets) - value)
    return _StencilPoints(offsets, felt, step)


def _weights(offsets: Array, points: tuple[int, ...]) -> Array:
    """`[entry, point]`: the slope at 0 of the polynomial through 0 and these of the points."""
    weights = jnp.zeros_like(offsets)
    for point in points:
        own, others = offsets[:, point], offsets[:, [x for x in points if x != point]]
        weights = weights.at[:, point].set((others / (others - own[:, None])).prod(axis=1) / own)
    return weights
