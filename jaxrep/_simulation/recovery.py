"""How often, and how soon, a population gets over one bad opinion.

The runs follow one another on a single clock, each from the start of a unit of time. No two share
a draw, so they are independent, and yet the noise is drawn in long chunks, which is much quicker.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from .._base.bits import count_bits, everyone, put, take
from .._base.checks import as_size, nan_unless
from .._base.counter import Count64
from .._base.host import array_library, on_host
from .._base.printing import Printable, Verbatim, with_error
from .._base.types import IntLike, KeyLike, Numbers
from .._device.backend import standard_promotion
from .._device.programs import is_traced
from .._engine.draws import Cursor, Draws, draw
from .._engine.events import play_events
from .._engine.schedules import batch_of, in_turns, play_at
from .._engine.setting import Image, Setting
from .._engine.time_loop import first_image, following
from .._errors.settled import warn_of_doubts
from .._model.model import Model, check_model, model_is_valid
from .._model.scope import require_finite
from .._random.stream import Stream, generator_key, integers, key_words, skipping
from .._step.row import still_valid
from .._step.views import Change
from .arguments import MAX_TIME, as_time, check_size
from .launch import launch, unlabelled

MAX_RUNS = 10**8
MAX_STEPS = 10**9
_NOT_RECOVERED = -1


class Recovery(Printable):
    """What `recovery` found.

    Attributes:
        durations: The steps that each run took to recover, or -1 if it did not.
        valid: False if a traced argument was out of range. Every average is then NaN.
    """

    durations: Int32[Array, "*batch runs"]
    valid: Bool[Array, "*batch"]

    @property
    def share(self) -> Float[Array, "*batch"]:
        """The share of the runs that returned to all good within `max_steps`."""
        return self._estimates["share"].mean

    @property
    def steps(self) -> Float[Array, "*batch"]:
        """The mean number of single steps among the runs that recovered; NaN if none did."""
        return self._estimates["steps"].mean

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of `share` and `steps`, by name; NaN from fewer than two runs.

        They allow for outcomes too rare to have been seen, and so are never 0.
        """
        return {name: estimate.stderr for name, estimate in self._estimates.items()}

    @property
    def _estimates(self) -> dict[str, "_MeanAndError"]:
        return _estimated(self.durations, self.valid)

    def _shown(self) -> dict[str, object]:
        if self.valid.ndim:
            return {"share": self.share, "steps": self.steps}
        shown = {k: Verbatim(with_error(*map(float, x))) for k, x in self._estimates.items()}
        return {**shown, "runs": len(self.durations)}


class _MeanAndError(NamedTuple):
    mean: Array
    stderr: Array


@on_host()
def _estimated(durations: Numbers, valid: Numbers) -> dict[str, _MeanAndError]:
    xp = array_library()

    def estimate(values: Numbers, counted: Numbers, is_wait: bool) -> _MeanAndError:
        count = counted.sum(axis=-1).astype(float)
        mean = (values * counted).sum(axis=-1) / count
        deviations = (values - mean[..., None]) * counted
        squares, cubes = ((deviations**power).sum(axis=-1) for power in (2, 3))
        # How far off the values may lie that the runs have missed. For a share that is known.
        reach = xp.abs(1 - 2 * mean)
        if is_wait:
            reach = xp.abs(cubes) / xp.where(squares > 0, squares, 1) + xp.maximum(2 * mean, 1)
        plain, missed = (squares / count / (count - 1)) ** 0.5, 1.5 * reach / (count - 1)
        # Few or equal values understate their spread. So two errors reach at least to the far end
        # of a score interval, which for a share is Wilson's, and at 0 or 1 the rule of three.
        stderr = xp.maximum(plain, (missed + (missed**2 + 3 * plain**2) ** 0.5) / 2)
        stderr = stderr if is_wait else xp.minimum(stderr, 0.5)
        return _MeanAndError(nan_unless(valid, mean), nan_unless(valid, stderr))

    recovered = durations != _NOT_RECOVERED
    return {
        "share": estimate(recovered.astype(float), xp.ones_like(recovered), is_wait=False),
        "steps": estimate(durations.astype(float), recovered, is_wait=True),
    }


@standard_promotion
def recovery(model: Model, key: KeyLike, *, runs: IntLike, max_steps: IntLike) -> Recovery:
    """Start from all good but for one opinion, and count the steps until all are good again.

    Each run draws afresh who thinks ill of whom, uniformly among distinct individuals. The model's
    errors stay on, so set them to 0 to follow that one opinion alone. What a mechanism does after
    a unit of time, such as gossip, counts as part of the unit's last step.

    Args:
        model: Any model that `simulate` takes.
        key: A JAX key.
        runs: The number of independent runs, up to 100 million. It cannot be traced.
        max_steps: The single steps after which a run is given up, up to a billion. All the runs
            together may be allowed at most 2 billion units of time, of `n` steps each.
    """
    check_model(model)
    n = require_finite(model, "recovery")
    check_size(model)
    runs = as_size("runs", runs, 1, MAX_RUNS)
    if not is_traced(max_steps):
        as_size(f"max_steps (for {runs:,} runs at n = {n:,})", max_steps, 1, _most_steps(n, runs))
    arguments = (key_words(key), as_time("max_steps", max_steps, 1))
    found = launch(_play_runs, unlabelled(model), arguments, runs=runs)
    warn_of_doubts(found.valid)
    return found


def _most_steps(n: int, runs: int) -> int:
    """The greatest `max_steps` at which the clock cannot run out."""
    return min(MAX_TIME // runs * n, MAX_STEPS)


class _Watch(NamedTuple):
    """The run that is being played."""

    steps: Array
    # The number of individuals of whom someone thinks ill.
    doubted: Array
    duration: Array

    def noting(self, doubted: Array) -> "_Watch":
        recovers = (doubted == 0) & (self.duration == _NOT_RECOVERED)
        return _Watch(self.steps, doubted, jnp.where(recovers, self.steps, self.duration))


class _Seen(NamedTuple):
    watch: _Watch
    valid: Array


class _Trials(NamedTuple):
    image: Image
    watch: _Watch
    finished: Array
    # It has a spare last entry, for the runs that a chunk plays beyond the last one wanted.
    durations: Array
    valid: Array


class _RecoveryLoop(NamedTuple):
    cursor: Cursor
    trials: _Trials


def _play_runs(
    model: Model, words: Array, max_steps: Array, *, on_cpu: bool, runs: int
) -> Recovery:
    setting, key = Setting.of(model, on_cpu=on_cpu, schedule="steps"), generator_key(words)
    valid = model_is_valid(model) & (max_steps > 0) & (max_steps <= _most_steps(setting.n, runs))
    valid &= setting.everyone_judges

    def play_next(loop: _RecoveryLoop) -> _RecoveryLoop:
        draws, pairs_exist = draw(setting, key, loop.cursor)
        trials = _play_chunk(setting, key, loop.cursor, draws, loop.trials, max_steps)
        cursor = following(setting, loop.cursor, jnp.int32(MAX_TIME))
        return _RecoveryLoop(cursor, trials._replace(valid=trials.valid & pairs_exist.all()))

    zero = jnp.int32(0)
    first = _fresh_run(setting, *(each[0] for each in _quarrels(setting, key, zero)))
    trials = _Trials(*first, zero, jnp.full(runs + 1, _NOT_RECOVERED, jnp.int32), valid)
    end = lax.while_loop(
        lambda loop: loop.trials.valid & (loop.trials.finished < runs),
        play_next,
        _RecoveryLoop(Cursor(zero, zero), trials),
    )
    return Recovery(end.trials.durations[:runs], end.trials.valid)


def _quarrels(setting: Setting, key: Array, unit: Array) -> tuple[Array, ...]:
    """Who thinks ill of whom in a run that begins at `unit`, and at each unit after it."""
    stream, units = Stream.at(key, Count64.of(unit)), setting.layout.units
    choices = {"doubter": setting.n, "doubted": setting.n - 1}
    return skipping([integers(stream.named(name), units, x) for name, x in choices.items()])


def _is_doubted(setting: Setting, opinions: Array) -> Array:
    """1 for each row of opinions that holds a bad one, and otherwise 0."""
    admirers = count_bits(opinions, everyone(setting.n))
    return (admirers < setting.n).astype(jnp.int32)


def _count_doubted(setting: Setting, image: Image) -> Array:
    return _is_doubted(setting, image[0]).sum(dtype=jnp.int32)


def _fresh_run(setting: Setting, observer: Array, target: Array) -> tuple[Image, _Watch]:
    of_target = ~setting.population.only(observer).words[:, 0]
    is_target = jnp.arange(setting.n)[:, None] == target
    image = first_image(setting, jnp.where(is_target, of_target, everyone(setting.n)))
    watch = _Watch(jnp.int32(0), jnp.int32(1), jnp.int32(_NOT_RECOVERED))
    if setting.overriding("start"):
        watch = watch.noting(_count_doubted(setting, image))
    return image, watch


def _watched(setting: Setting, watch: _Watch, image: Image, changes: tuple[Change, ...]) -> _Watch:
    """The watch after a step that makes these changes to `image`."""
    doubted = watch.doubted
    now = [_is_doubted(setting, jnp.asarray(change.words[0])) for change in changes]
    for place, change in enumerate(changes):
        before = _is_doubted(setting, take(image[0], change.target))
        # A donor who is its own recipient is judged twice.
        for earlier in range(place):
            before = jnp.where(changes[earlier].target == change.target, now[earlier], before)
        doubted += now[place] - before
    return watch._replace(steps=watch.steps + 1).noting(doubted)


def _play_chunk(
    setting: Setting, key: Array, cursor: Cursor, draws: Draws, trials: _Trials, max_steps: Array
) -> _Trials:
    units, parts, steps = setting.layout
    length = jnp.minimum(setting.n - cursor.part * steps, steps)
    observers, targets = _quarrels(setting, key, cursor.unit + 1)
    with_events = setting.overriding("after_unit")

    def play_steps(first: Array, trials: _Trials) -> _Trials:
        def play(index: Array, image: Image, seen: _Seen) -> tuple[tuple[Change, ...], _Seen]:
            _, changes, all_exist, _ = play_at(setting, draws, image, index)
            watch = _watched(setting, seen.watch, image, changes)
            return changes, _Seen(watch, still_valid(seen.valid, all_exist))

        start = _Seen(trials.watch, trials.valid)
        batch = batch_of(setting)
        image, (watch, valid) = in_turns(length, play, trials.image, start, batch, first)
        return trials._replace(image=image, watch=watch, valid=valid)

    def end_unit(unit: Array, trials: _Trials) -> _Trials:
        watch, due = trials.watch, jnp.asarray(True)
        image, valid = play_events(setting, key, trials.image, cursor.unit + unit, due)
        if with_events:
            watch = watch.noting(_count_doubted(setting, image))

        over = (watch.duration != _NOT_RECOVERED) | (watch.steps >= max_steps)
        duration = jnp.where(watch.duration <= max_steps, watch.duration, _NOT_RECOVERED)
        fresh = _fresh_run(setting, take(observers, unit), take(targets, unit))
        image, watch = jax.tree.map(partial(jnp.where, over), fresh, (image, watch))
        return _Trials(
            image,
            watch,
            jnp.minimum(trials.finished + over, len(trials.durations) - 1),
            put(trials.durations, trials.finished, duration),
            trials.valid & valid,
        )

    def play_unit(unit: Array, trials: _Trials) -> _Trials:
        play = partial(play_steps, unit * steps)
        trials = (setting.natively(play) if with_events else play)(trials)
        if parts == 1:
            return end_unit(unit, trials)
        # A loop of one turn or none leaves the image in place, where `cond` would copy it.
        turns = (cursor.part == parts - 1).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), turns, lambda _, x: end_unit(unit, x), trials)

    def play_units(trials: _Trials) -> _Trials:
        return lax.fori_loop(jnp.int32(0), jnp.int32(units), play_unit, trials)

    # The native functions are divided as in `engine.play_chunk`, and for the same reason.
    return (play_units if with_events else setting.natively(play_units))(trials)
