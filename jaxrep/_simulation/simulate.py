"""The entry point: check the arguments, play the run, and wrap up what was counted."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._base.checks import as_size, nan_unless
from .._base.types import IntLike, KeyLike
from .._device.backend import standard_promotion
from .._device.loops import any_in_batch
from .._device.programs import is_traced
from .._engine.layout import Execution, fitted_to_tile
from .._engine.schedules import counted_names
from .._engine.setting import Setting
from .._engine.time_loop import advance
from .._errors.settled import warn_of_doubts
from .._errors.totals import Blocks
from .._model.distribution import Distribution
from .._model.game import transfers_of
from .._model.model import Model, check_model, model_is_valid
from .._random.stream import generator_key
from .arguments import check_size
from .launch import launch
from .run import Run, Series, State
from .start import RunSpec, StartLike, final_state, starting_image
from .tally import RunRecorder, Snapshots, Tally, empty_blocks


def simulate(
    model: Model,
    key: KeyLike,
    *,
    time: IntLike,
    burn_in: IntLike | None = None,
    start: StartLike = "good",
    series: bool = False,
    schedule: str = "auto",
) -> Run:
    """Simulate the whole image matrix.

    A concrete run that is not `settled` gives a warning.

    Args:
        model: Any model with a finite `n`, up to 250,000.
        key: A JAX key. One key gives one run, on every processor and in every JAX release.
        time: The units of time to run, of `n` steps each, burn-in included.
        burn_in: The first units, which the averages leave out. By default none are, and the
            errors are infinite unless the run settles within its first quarter. Give 0 to study
            the transient, with no warning.
        start: `"good"`, `"bad"`, `"random"`, an image matrix `[observer, target]`, or an earlier
            run's `state`. Going on with the same key gives exactly the one long run; any other
            key gives the same law.
        series: Also keep every snapshot. `time` must then be concrete.
        schedule: `"steps"`, `"levels"`, or `"auto"` to choose by the device and the batch. It
            changes the speed alone.
    """
    run = simulate_quietly(model, key, time, burn_in, start, series, schedule)
    if not is_traced(run):
        warn_of_doubts(run.valid, run.settled, burn_in, also=", or use simulate_until")
    return run


@standard_promotion
def simulate_quietly(
    model: Model,
    key: KeyLike,
    time: IntLike,
    burn_in: IntLike | None = 0,
    start: StartLike = "good",
    series: bool = False,
    schedule: str = "auto",
) -> Run:
    check_model(model)
    series_length = as_size("time (with series=True)", time, 1) if series else None
    check_size(model, series_length)
    if schedule not in ("auto", "steps", "levels"):
        raise ValueError(f"schedule must be 'auto', 'steps' or 'levels', got {schedule!r}")
    arrays = launch(
        play_run,
        model,
        RunSpec.of(model, key, time, burn_in, start),
        schedule=None if schedule == "auto" else schedule,
        has_lanes=schedule != "levels",
        series_length=series_length,
    )
    return Run(model, *arrays, _default_burn_in=burn_in is None)


class RunArrays(NamedTuple):
    """The fields of a `Run`, but for its model."""

    state: State
    series: Series | None
    tally: Tally
    blocks: Blocks
    unrefuted: Array
    transfers: dict[str, Array]


def play_run(
    model: Model,
    spec: RunSpec,
    *,
    how: Execution,
    series_length: int | None = None,
    block_histograms: bool = False,
) -> RunArrays:
    setting, key = Setting.of(model, fitted_to_tile(model, how)), generator_key(spec.words)
    n, classes, transfers = setting.n, len(setting.members), transfers_of(model)
    image, begin = starting_image(setting, key, spec.start)
    has_time = spec.has_time(begin)
    valid = model_is_valid(model) & has_time
    # Runs in lockstep must have one length, so an invalid one plays along with the valid.
    end = jnp.where(has_time & any_in_batch(valid), begin + spec.time, begin)

    snapshots = None
    if series_length is not None:
        zeros = partial(jnp.zeros, dtype=jnp.int32)
        snapshots = Snapshots(begin, zeros((series_length, n + 1)), zeros(series_length))
    bins = n + 1 if block_histograms else None
    blocks = empty_blocks(begin + spec.burn_in, end - 1, classes, counted_names(setting), bins)
    recorder = RunRecorder(Tally.empty(n, classes), blocks, snapshots)
    image, recorder, hooks_held = advance(setting, key, image, recorder, begin, end, admirers=True)
    valid &= hooks_held

    state = final_state(model, image, end, valid)
    series = None if recorder.series is None else _as_series(recorder.series, n, valid)
    return RunArrays(state, series, recorder.tally, recorder.blocks, jnp.asarray(True), transfers)


def _as_series(snapshots: Snapshots, n: int, valid: Array) -> Series:
    counts, helped = (nan_unless(valid, x.astype(float)) for x in snapshots[1:])
    clock = snapshots.first + jnp.arange(1, len(helped) + 1, dtype=jnp.int32)
    return Series(clock, Distribution(counts / n, samples=float(n)), helped / n)
