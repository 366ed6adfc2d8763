"""Choosing a step from short pilot runs, which move a parameter by six lengths to one side.

Between two neighbouring lengths, an average's change is read as `slope * t / (1 + t / scale)`. That
is how it responds to a chance which competes with another, and a parabola then misses the slope by
about `(step / scale) ** 2`. So a step should be a small share of the scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors.ratios import BY_ROLE, OVERALL
from .limits import Limits, round_down
from .sample import Sample, as_independent

#: Each stage plays two lengths, for this share of the time or the replicates.
STAGES, SHARE = 3, 1 / 12
# Only what stands out by so many errors counts. A false alarm would cost much precision.
_ERRORS = 4.5
# Runs are still close while their difference has at most this share of one run's error.
_CLOSE = 0.35
# Past this correlation between its parts, a pilot is too short to show how the long run responds.
_MOST_CORRELATION = 0.3
# A step's share of the scale lies between these, where its bias is a third of the slope's noise.
_SHARES_OF_SCALE = 0.05, 0.2


class Watched(NamedTuple):
    """The averages that decide the step, along a last axis. The overall ones come first."""

    values: Array
    # `[..., part, average]`. Their squares sum to the variance, if the parts are independent.
    deviations: Array

    @staticmethod
    def of(found: Sample, replicates: int) -> "Watched":
        """From a batch of runs of one length."""
        counted = [name for name in found.values if "." in name and f"group_{name}" in found.values]
        names, (runs, parts) = [*OVERALL, *BY_ROLE[:2], *counted], found.units.shape
        values = jnp.concatenate([found.values[k].reshape(runs, -1) for k in names], -1)
        joined = jnp.concatenate([found.deviations[k].reshape(runs, parts, -1) for k in names], -1)
        independent = as_independent(joined.swapaxes(0, 1), found.units[0], replicates)
        return Watched(values, jnp.swapaxes(independent, 0, 1))


def pilot_lengths(limits: Limits) -> Array:
    """For one entry, in rising order. The longest lies well past any step, to show bends."""
    longest = jnp.minimum(4 * limits.most, limits.room)
    shortest = jnp.minimum(jnp.maximum(limits.least, limits.cautious / 4), longest / 32)
    shares = np.linspace(0, 1, 2 * STAGES, dtype=np.float32)
    lengths = round_down(shortest ** (1 - shares) * longest**shares)
    whole = jnp.ceil(lengths / jnp.where(limits.event > 0, limits.event, 1)) * limits.event
    return jnp.where(limits.event > 0, jnp.minimum(whole, limits.room), lengths)


def chosen_step(limits: Limits, centre: Watched, moved: Watched, parts: Array) -> Array:
    """For one entry. `moved` has a first axis for the length, and was played in so many `parts`."""
    lengths = pilot_lengths(limits)[:, None]
    near, far = lengths[:-1], lengths[1:]
    ratio = near / jnp.where(far > 0, far, 1)

    def contrasts(changes: Array) -> Array:
        """From `[..., length, average]`, for each two lengths. The last is 0 on a straight line."""
        short, long = changes[..., :-1, :], changes[..., 1:, :]
        return jnp.stack([short, long, long - short, short - ratio * long], axis=-3)

    short, _, rise, bend = jnp.abs(contrasts(moved.values - centre.values))
    errors, _ = _errors(contrasts((moved.deviations - centre.deviations).swapaxes(0, 1)))
    short_error, long_error, rise_error, bend_error = errors * (1 + 4 / jnp.maximum(parts - 1, 1))
    # A short length may have changed too few draws to show its own noise.
    bend_error = jnp.maximum(bend_error, long_error * jnp.sqrt(ratio * (1 - ratio)))
    is_known = (ratio < 0.8) & (parts > 1)

    def scale(rise: Array, bend: Array) -> Array:
        return near * rise / jnp.maximum(bend, 1e-20)

    noise = short_error / jnp.maximum(short, 1e-20) * SHARE**0.5
    share = jnp.clip(jnp.sqrt(noise / 3), *_SHARES_OF_SCALE)
    # A bend on a much shorter scale would show between the shorter lengths too.
    bent_beyond = share * jnp.maximum(scale(rise, bend), near / 2)
    is_bent = is_known & (bend > _ERRORS * bend_error)
    straight_until = jnp.minimum(share * scale(rise - 2 * rise_error, bend + 2 * bend_error), far)
    is_rising = is_known & (rise > _ERRORS * rise_error)

    # While the runs stay close, the draws that were changed hardly interact.
    own_error, correlation = _errors(centre.deviations)
    is_close = (short_error <= _CLOSE * own_error)[:, : len(OVERALL)].all(axis=1, keepdims=True)
    first_apart = jnp.where(is_close, jnp.inf, near).min()
    close_until = jnp.where(near < first_apart, near, 0).max()

    longest = jnp.maximum(close_until, jnp.where(is_rising, straight_until, 0).max())
    may_lengthen = (parts > 1) & (correlation[: len(OVERALL)].mean() < _MOST_CORRELATION)
    step = jnp.maximum(limits.cautious, jnp.where(may_lengthen, longest, 0))
    step = jnp.minimum(step, jnp.where(is_bent, bent_beyond, jnp.inf).min())
    return round_down(jnp.clip(step, limits.least, limits.most))


def _errors(deviations: Array) -> tuple[Array, Array]:
    """From `[part, ...]`, the errors, and the correlations between neighbouring parts."""
    variance = (deviations**2).sum(axis=0)
    correlation = (deviations[1:] * deviations[:-1]).sum(axis=0) / jnp.maximum(variance, 1e-30)
    correlation = correlation.clip(0, 0.9)
    return jnp.sqrt(variance * (1 + correlation) / (1 - correlation)), correlation
