"""Choosing the step by which a parameter is moved for its slope."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors.settled import Noise
from .._errors.totals import BY_ROLE, OVERALL
from .._model.game import transfers_of
from .._model.model import Model, all_needs, chance_of, event_count, mechanisms_of, model_is_valid
from .._step.mechanism import Actions, Coin, Coins, Verdicts
from .._step.validation import overrides
from .sample import Sample, as_independent

# How far a parameter may move, as far as the model itself can tell.
#
# A parameter's own scale says nothing: a chance may be `w`, `sigmoid(w)` or `w / 1000`. But a run
# responds smoothly only to the chances that it draws, its numbers of events and its transfers. So
# the parameter is moved by a wide range of lengths, and those quantities show what each length
# means.

# Every default step is one of these, so that rounding does not make two programs differ in it.
_PER_DOUBLING = 4
LENGTHS = (2.0 ** np.arange(-50, 50, 1 / _PER_DOUBLING)).astype(np.float32)
# A step changes a chance by no more than this, and a larger quantity by an eighth of itself.
_MOST_CHANGE = 0.075
# A step changes at least so many of the draws on which donors act.
_FEWEST_DRAWS = 30
# The share by which a parabola may miss the slope of a quantity.
_MOST_BIAS = 0.015
# Between roundings, so many events are enough to tell what one of them is worth.
_MOST_EVENTS = 1024


class Quantities(NamedTuple):
    """All of a model that can give a run a slope."""

    # One number: those of all the mechanisms, after a unit of time.
    events: Array
    # The model's error rates, and every table of its norms and its mechanisms.
    chances: Array
    # The chances of the mechanisms' coins.
    coins: Array
    transfers: Array

    @staticmethod
    def of(model: Model) -> "Quantities":
        norm, mechanisms = model.norm, mechanisms_of(model)
        chances = [model.e1, model.e2, model.recipient_error, norm.assess, norm.act, norm.recipient]
        coins = []
        for *_, need in all_needs(model):
            if isinstance(need, Coin | Coins):
                coins.append(jnp.asarray(chance_of(need, model)))
            elif isinstance(need, Actions | Verdicts):
                chances.append(need.rule)
        with_events = [each for each in mechanisms if overrides(each, "after_unit")]
        events = sum(jnp.asarray(event_count(each, model), float) for each in with_events)
        return Quantities(*map(_in_a_row, (events, chances, coins, transfers_of(model))))


def _in_a_row(tree: object) -> Array:
    leaves = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0), *leaves])


class Probe(NamedTuple):
    """What a model draws and pays, found without playing it."""

    # Its `Quantities` in a row, and so the events first.
    quantities: Array
    valid: Array

    @staticmethod
    def of(model: Model) -> "Probe":
        return Probe(_in_a_row(Quantities.of(model)), model_is_valid(model))

    @property
    def events(self) -> Array:
        return self.quantities[..., 0]


class ChangeBounds(NamedTuple):
    """How far each of a model's quantities may move, in a row."""

    # `[least, cautious or most, quantity]`, for the lengths of those names in `StepLimits`.
    changes: Array
    # A bend of this size makes no difference to a run.
    negligible: Array
    is_transfer: Array

    @staticmethod
    def of(model: Model, units_played: Array) -> "ChangeBounds":
        n, here, mistakes = int(model.n), Quantities.of(model), Noise.of(model).mistakes
        one_draw = 1 / (n * units_played)
        # A hook may combine a coin with what holds for one observer in `n`, as being the donor.
        rarest = jnp.where(mistakes > 0, jnp.minimum(mistakes, 0.25 / n), 0.25 / n)

        def bounds(size: Array, rival: Array) -> Array:
            # A chance that starts from 0 has half its effect by the time that it equals its rival.
            cautious = jnp.maximum(size / 4, rival / 2 - size)
            most = jnp.maximum(size / 8, _MOST_CHANGE)
            few, one = (jnp.full_like(size, x * one_draw) for x in (_FEWEST_DRAWS, 1))
            return jnp.stack([few, cautious, most, one])

        # Events are measured as the chance that one of them concerns a given opinion.
        events = bounds(here.events / n**2, rarest) * n**2
        # Rounding to whole events can make a straight line seem bent by 20 of them.
        events = events.at[0].set(1).at[3].set(20)
        chances = bounds(jnp.minimum(here.chances, 1 - here.chances), mistakes)
        coins = bounds(jnp.minimum(here.coins, 1 - here.coins), rarest)
        # A transfer changes no draw, so the runs need no short step in it.
        transfers = jnp.tile(bounds(jnp.abs(here.transfers), rarest)[2], (4, 1)).at[3].set(0)
        joined = jnp.concatenate([events, chances, coins, transfers], axis=1)
        count = joined.shape[1]
        return ChangeBounds(joined[:3], joined[3], jnp.arange(count) >= count - len(here.transfers))


class StepLimits(NamedTuple):
    """Lengths of a step in one entry of a parameter."""

    # A shorter one changes too few draws.
    least: Array
    # Up to here, no chance changes by much beside its own size or the model's other mistakes.
    cautious: Array
    most: Array
    # How far the model stays valid on both sides, and on the side with more room.
    central_room: Array
    room: Array
    # 1 if that side is upwards, and otherwise -1.
    side: Array
    # The length that adds one event, or 0 if the entry adds none.
    event: Array
    # Whether it changes transfers alone, and so leaves every run as it is.
    only_pays: Array


def limits_of(probe: Callable[[Array], Probe], value: Array, bounds: ChangeBounds) -> StepLimits:
    """`probe` moves the entry from its `value` by each of some offsets."""
    found = probe(jnp.asarray(np.concatenate([[0], LENGTHS, -LENGTHS]), float))
    here, valid = found.quantities[0], found.valid[1:].reshape(2, -1)
    # `[side, length, quantity]`
    change = (found.quantities[1:] - here).reshape(2, len(LENGTHS), -1)
    size, precision = jnp.abs(change), np.finfo(change.dtype).eps
    rounding = 40 * precision * (jnp.abs(here) + size * jnp.abs(value) / LENGTHS[:, None])
    is_straight = _cubic_part(change) <= _MOST_BIAS * size + bounds.negligible + rounding
    is_allowed = ((size <= bounds.changes[:, None, None]) & is_straight).all(axis=-1)

    rooms = _longest(valid)
    least, cautious, most = _longest((is_allowed | (rooms[:, None] < LENGTHS)).all(axis=1))
    # A shorter step would be lost in the rounding of the value itself.
    least = jnp.minimum(jnp.maximum(least, 256 * precision * jnp.abs(value)), most)
    cautious = jnp.maximum(cautious, least)
    # A bend in the quantities can cancel one in the run, and a pilot then sees a straight line.
    square_part = 2 * jnp.abs(change - 2 * _at_half_length(change))
    is_linear = (square_part <= size / 2 + bounds.negligible + rounding).all(axis=-1)
    linear_until = _longest((is_linear | (rooms[:, None] < LENGTHS)).all(axis=0))
    has_moved = ((size > 0) & valid[..., None]).any(axis=(0, 1))
    is_up = rooms[0] >= rooms[1]
    return StepLimits(
        least=least,
        cautious=cautious,
        most=jnp.minimum(most, jnp.maximum(cautious, linear_until)),
        central_room=rooms.min(),
        room=rooms.max(),
        side=jnp.where(is_up, 1, -1),
        event=_length_of_event(jnp.where(is_up, *change[..., :1]), rooms.max()),
        only_pays=has_moved.any() & (bounds.is_transfer | ~has_moved).all(),
    )


def _longest(holds: Bool[Array, "*batch lengths"]) -> Float[Array, "*batch"]:
    """The length up to which something holds for all, or 0."""
    before = np.pad(LENGTHS[:-1], (1, 0))
    return jnp.where(holds, LENGTHS[-1], jnp.asarray(before, float)).min(axis=-1)


def round_down(length: Array) -> Array:
    """To one of the `LENGTHS`. Halving one of them gives another, whatever the rounding."""
    return _longest(length[..., None] * 1.001 >= LENGTHS)


def _at_half_length(change: Array) -> Array:
    """From and to `[..., length, quantity]`."""
    shorter = change[..., :-_PER_DOUBLING, :]
    return jnp.concatenate([change[..., :_PER_DOUBLING, :] / 2, shorter], axis=-2)


def _cubic_part(change: Array) -> Array:
    """Of each change. It is what a parabola misses."""
    half = _at_half_length(change)
    return jnp.abs(change - 6 * half + 8 * _at_half_length(half)) / 0.375


def _length_of_event(added: Array, room: Array) -> Array:
    """From the events `[length, 1]` that each length adds, as far as they lie on a line."""
    is_straight = (jnp.abs(added - 2 * _at_half_length(added)) <= 3)[:, 0]
    counts = jnp.abs(added[:, 0])
    length = _longest(is_straight & (counts <= _MOST_EVENTS) & (room >= LENGTHS))
    count = jnp.where(length == LENGTHS, counts, 0).max()
    return jnp.where(count > 0, length / count.clip(1), 0)


# Choosing a step from short pilot runs, which move a parameter by six lengths to one side.
#
# Between two neighbouring lengths, an average's change is read as `slope * t / (1 + t / scale)`.
# That is how it responds to a chance which competes with another, and a parabola then misses the
# slope by about `(step / scale) ** 2`. So a step should be a small share of the scale.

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


class PilotAverages(NamedTuple):
    """The averages that decide the step, along a last axis. The overall ones come first."""

    values: Array
    # `[..., part, average]`. Their squares sum to the variance, if the parts are independent.
    deviations: Array

    @staticmethod
    def of(found: Sample, replicates: int) -> "PilotAverages":
        """From a batch of runs of one length."""
        names, (runs, parts) = [*OVERALL, *BY_ROLE[:2], *found.counted], found.units.shape
        values = jnp.concatenate([found.values[k].reshape(runs, -1) for k in names], -1)
        joined = jnp.concatenate([found.deviations[k].reshape(runs, parts, -1) for k in names], -1)
        independent = as_independent(joined.swapaxes(0, 1), found.units[0], replicates)
        return PilotAverages(values, jnp.swapaxes(independent, 0, 1))


def pilot_lengths(limits: StepLimits) -> Array:
    """For one entry, in rising order. The longest lies well past any step, to show bends."""
    longest = jnp.minimum(4 * limits.most, limits.room)
    shortest = jnp.minimum(jnp.maximum(limits.least, limits.cautious / 4), longest / 32)
    shares = np.linspace(0, 1, 2 * STAGES, dtype=np.float32)
    lengths = round_down(shortest ** (1 - shares) * longest**shares)
    whole = jnp.ceil(lengths / jnp.where(limits.event > 0, limits.event, 1)) * limits.event
    return jnp.where(limits.event > 0, jnp.minimum(whole, limits.room), lengths)


def chosen_step(
    limits: StepLimits, centre: PilotAverages, moved: PilotAverages, parts: Array
) -> Array:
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
