"""How often, and how soon, a population gets over one bad opinion.

The runs follow one another on a single clock, each from the start of a unit of time. No two share
a draw, so they are independent, and yet the noise is drawn in long chunks, which is much quicker.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from .._base.bits import count_bits, everyone, take
from .._base.checks import as_size, nan_unless
from .._base.counter import Count64
from .._base.host import array_library, on_host
from .._base.printing import Printable, Verbatim, with_error
from .._base.types import IntLike, KeyLike, Numbers
from .._device.backend import repeat
from .._device.programs import is_traced
from .._engine.layout import Execution
from .._engine.setting import Image, Setting
from .._engine.time_loop import Report, advance, first_image
from .._errors.settled import warn_of_doubts
from .._model.model import Model, check_model, model_is_valid
from .._model.scope import require_finite
from .._random.stream import Stream, generator_key, integers, key_words, skipping
from .._step.views import Change
from .arguments import MAX_TIME, as_time, check_size
from .launch import launch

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
    arguments = key_words(key), as_time("max_steps", max_steps, 1)
    found = launch(_play_runs, model, *arguments, schedule="steps", runs=runs)
    warn_of_doubts(found.valid)
    return found


def _most_steps(n: int, runs: int) -> int:
    """The greatest `max_steps` at which the clock cannot run out."""
    return min(MAX_TIME // runs * n, MAX_STEPS)


class _Trial(NamedTuple):
    """The run that is being played, as a `Watcher`."""

    max_steps: Array
    steps: Array
    # The number of individuals of whom someone thinks ill.
    doubted: Array
    duration: Array

    @property
    def is_over(self) -> Array:
        return (self.duration != _NOT_RECOVERED) | (self.steps >= self.max_steps)

    def before_unit(
        self, setting: Setting, key: Array, image: Image, unit: Array, is_due: Array
    ) -> tuple[Image, "_Trial"]:
        """If this run is over, begin the next."""

        def begin(*_: PyTree) -> tuple[Image, _Trial]:
            image = _with_one_bad_opinion(setting, key, unit)
            trial = _Trial(self.max_steps, *map(jnp.int32, (0, 1, _NOT_RECOVERED)))
            return image, trial._recounted(setting, image) if setting.overriding("start") else trial

        # A loop of one turn or none leaves the image in place, where `cond` would copy it.
        return repeat((self.is_over & is_due).astype(jnp.int32), begin, (image, self))

    def after_step(self, setting: Setting, image: Image, changes: tuple[Change, ...]) -> "_Trial":
        doubted = self.doubted
        now = [_is_doubted(setting, jnp.asarray(change.words[0])) for change in changes]
        for place, change in enumerate(changes):
            before = _is_doubted(setting, take(image[0], change.target))
            # A donor who is its own recipient is judged twice.
            for earlier in range(place):
                before = jnp.where(changes[earlier].target == change.target, now[earlier], before)
            doubted += now[place] - before
        return self._replace(steps=self.steps + 1)._noting(doubted)

    def after_events(self, setting: Setting, image: Image) -> "_Trial":
        return self._recounted(setting, image) if setting.overriding("after_unit") else self

    def _recounted(self, setting: Setting, image: Image) -> "_Trial":
        return self._noting(_is_doubted(setting, image[0]).sum(dtype=jnp.int32))

    def _noting(self, doubted: Array) -> "_Trial":
        recovers = (doubted == 0) & (self.duration == _NOT_RECOVERED)
        return self._replace(
            doubted=doubted, duration=jnp.where(recovers, self.steps, self.duration)
        )


class _Durations(NamedTuple):
    """Those of the runs that have ended, as a `Recorder`. Any past the last place are dropped."""

    ended: Array
    steps: Array

    def plus(self, setting: Setting, report: Report) -> "_Durations":
        trials: _Trial = report.watched
        ended = report.completed & trials.is_over
        places = jnp.where(ended, self.ended + jnp.cumsum(ended) - 1, len(self.steps))
        steps = jnp.where(trials.duration <= trials.max_steps, trials.duration, _NOT_RECOVERED)
        count = self.ended + ended.sum(dtype=jnp.int32)
        return _Durations(count, self.steps.at[places].set(steps, mode="drop"))


def _play_runs(
    model: Model, words: Array, max_steps: Array, *, how: Execution, runs: int
) -> Recovery:
    setting, key, zero = Setting.of(model, how), generator_key(words), jnp.int32(0)
    valid = model_is_valid(model) & (max_steps > 0) & (max_steps <= _most_steps(setting.n, runs))
    _, durations, hooks_held = advance(
        setting,
        key,
        _with_one_bad_opinion(setting, key, zero),
        _Durations(zero, jnp.full(runs, _NOT_RECOVERED, jnp.int32)),
        zero,
        jnp.where(valid, MAX_TIME, zero),
        # As if a run had just ended.
        watcher=_Trial(max_steps, zero, zero, zero),
        is_done=lambda durations: durations.ended >= runs,
    )
    return Recovery(durations.steps, valid & hooks_held)


def _with_one_bad_opinion(setting: Setting, key: Array, unit: Array) -> Image:
    """The first image of a run that begins at `unit`."""
    n, stream = setting.n, Stream.at(key, Count64.of(unit))
    choices = {"doubter": n, "doubted": n - 1}
    observer, target = skipping([integers(stream.named(k), 1, x)[0] for k, x in choices.items()])
    of_target = ~setting.population.only(observer).words[:, 0]
    return first_image(setting, jnp.where(jnp.arange(n)[:, None] == target, of_target, everyone(n)))


def _is_doubted(setting: Setting, opinions: Array) -> Array:
    """1 for each row of opinions that holds a bad one, and otherwise 0."""
    admirers = count_bits(opinions, everyone(setting.n))
    return (admirers < setting.n).astype(jnp.int32)
