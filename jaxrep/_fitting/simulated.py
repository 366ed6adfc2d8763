"""Simulation as a fit's solver: predictions with their slopes, and the noise in both."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import as_size
from .._base.types import IntLike, KeyLike
from .._model.model import Model
from .._model.tunable import Vector, keyword, tunable, with_values
from .._random.stream import key_words
from .._simulation.arguments import as_times
from .._simulation.start import StartLike
from .._slopes.sample import MAX_REPLICATES, SampleSpec, StepLike, as_independent, as_steps
from .._slopes.stencil import play_stencil


class Simulated(eqx.Module):
    """A `solver` for fits that simulates the model, and so takes any that `simulate` takes.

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
