"""Fitting a histogram with one that is simulated."""

import jax.numpy as jnp
from jaxtyping import Array

from .._device.backend import portable_jit
from .._model.distribution import Distribution
from .._model.model import Model
from .._model.tunable import Vector
from .._slopes.sample import RunSpec
from .least_squares import Problem
from .likelihood import floored, or_assumed
from .simulated import Prediction, simulated
from .uncertainty import DataBlocks, in_blocks


class HistogramProblem(Problem):
    model: Model
    spec: RunSpec
    data: DataBlocks

    @staticmethod
    @portable_jit
    def of(
        histogram: Distribution, model: Model, free: tuple[str, ...], spec: RunSpec
    ) -> "HistogramProblem":
        data = in_blocks(histogram)
        return HistogramProblem(free, data.pooled, model, spec, data)

    @property
    def simulated_samples(self) -> Array:
        length = jnp.asarray(self.spec.time - self.spec.burn_in, float)
        return length * self.model.n * self.spec.replicates

    def vector(self) -> Vector:
        return Vector.of(self.names, self.model)

    def predict(self, vector: Vector) -> Prediction:
        return simulated(self.model, self.spec, vector, ["histogram"])

    def noises(self, at: Prediction) -> list[Array]:
        """That of independent samples, of the spread between blocks, and of the model's runs."""
        data, samples = self.data, or_assumed(self.data.samples)
        roots = jnp.sqrt(self.observed / samples)[:, None]
        # One run's snapshots are correlated as those of the simulation are.
        scale = jnp.where(data.is_one_run, jnp.sqrt(self.simulated_samples / samples), 0)
        return [roots * (jnp.eye(len(roots)) - self.observed), data.deviations, scale * at.noise]

    def weigh(self, at: Prediction, is_rough: Array, array: Array) -> Array:
        """First match the cumulative distributions, which differ even where no peaks overlap."""
        theirs, ours = or_assumed(self.data.samples), self.simulated_samples
        precision = 1 / (1 / theirs + 1 / ours)
        # Pooled in this way, a bin's weight has no bearing on which of the two is the higher.
        both = (theirs * self.observed + ours * at.values) / (theirs + ours)
        fine = array.T * jnp.sqrt(precision / (floored(both) + 1 / precision))
        rough = jnp.cumsum(array.T, axis=-1) * 2 * jnp.sqrt(precision / len(array))
        return jnp.where(is_rough, rough, fine).T
