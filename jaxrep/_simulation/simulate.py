"""`simulate`, for a given time or until a given error is reached."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import as_size, nan_unless, warn
from .._base.types import IntLike, KeyLike, RealLike
from .._device.backend import any_in_batch, standard_promotion
from .._device.programs import is_traced, is_under_transformation
from .._engine.layout import Execution, fitted_to_tile
from .._engine.schedules import counted_names
from .._engine.setting import Setting
from .._engine.time_loop import advance
from .._errors.settled import warn_of_doubts
from .._errors.totals import Blocks
from .._model.distribution import Distribution
from .._model.game import as_amount, transfers_of
from .._model.model import Model, check_model, model_is_valid
from .._random.stream import generator_key, key_words
from .arguments import MAX_TIME, RunSpec, StartLike, check_size, final_state, starting_image
from .launch import launch
from .run import Run, RunRecorder, Series, Snapshots, State, Tally, empty_blocks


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


_AVERAGES = ("cooperation", "mean_goodness")
_FIRST_SEGMENT, _LEAST_TIME, _GROWTH = 64, 700, 1.5
_MOST_BURN_IN = 1 / 4
# How far apart the two starts' averages may be, in standard errors of their difference.
_MOST_GAP = 3.0


def simulate_until(
    model: Model, key: KeyLike, *, stderr: RealLike, max_time: IntLike, progress: bool = False
) -> Run:
    """Simulate until cooperation and mean goodness are known to a given error.

    One run starts from all good and another from all bad, because one run cannot see that it is
    stuck. Both grow by half at a time, with up to the first quarter as burn-in, until twice in a
    row both are settled, they agree, and the first has reached `stderr`.

    Args:
        model: Any model that `simulate` takes. It must be concrete.
        key: A JAX key.
        stderr: The greatest standard error to accept.
        max_time: The greatest length of each run, burn-in included. If that is not enough, the
            result is not `settled`, and a warning says why.
        progress: Show a progress bar.

    Returns:
        The run from all good. `simulate` repeats it, given the same key, `time=run.state.time`
        and `burn_in=run.burn_in`.
    """
    from tqdm.auto import tqdm

    check_model(model)
    words = key_words(key)
    if is_under_transformation(model, words, stderr, max_time):
        raise ValueError("simulate_until cannot be traced; under jit or vmap use simulate")
    target = float(as_amount("stderr", stderr)[0])
    if target == 0:
        raise ValueError(f"stderr must be above 0, got {stderr!r}")
    max_time = as_size("max_time", max_time, 1, MAX_TIME)

    # A key with one more word is another key.
    keys = {"good": np.asarray(words), "bad": np.append(words, np.uint32(1))}
    # For each start, the run so far with each burn-in that may yet be chosen, the shortest first.
    runs: dict[str, list[Run]] = {start: [] for start in keys}
    passed_before = False
    with tqdm(desc="simulate_until", unit="t", disable=not progress) as bar:
        for begin, end in _segments(max_time):
            for start, earlier in runs.items():
                state = earlier[0].state if earlier else start
                segment = simulate_quietly(model, keys[start], end - begin, start=state)
                runs[start] = _extended(earlier, segment)
            bar.update(end - begin)
            if end < min(_LEAST_TIME, max_time):
                continue
            good, bad = runs["good"][0], runs["bad"][0]
            shortfall = _shortfall(good, bad, target)
            # Stopping at the first pass would favour runs whose error is too small by chance.
            if shortfall is None and (passed_before or end == max_time):
                return good
            passed_before = shortfall is None
            if end == max_time:
                warn(f"at max_time = {max_time:,}, {shortfall}; the run is marked as not settled")
                return eqx.tree_at(lambda run: run._unrefuted, good, jnp.asarray(False))
    raise AssertionError("the last segment ends at max_time")


def _extended(earlier: list[Run], segment: Run) -> list[Run]:
    """Add a segment to each run, and drop those whose burn-in is now needlessly short."""
    if not segment.valid:
        raise ValueError("the run is not valid: a mechanism asked for something impossible")
    longest = _MOST_BURN_IN * int(segment.state.time)
    shorter = sum(int(run.burn_in) <= longest for run in [*earlier, segment])
    return [run.followed_by(segment) for run in earlier[max(shorter - 1, 0) :]] + [segment]


def _segments(max_time: int) -> Iterator[tuple[int, int]]:
    begin, end = 0, min(_FIRST_SEGMENT, max(max_time // 8, 1))
    while begin < max_time:
        yield begin, end
        begin, end = end, min(int(_GROWTH * end) + 1, max_time)


def _shortfall(good: Run, bad: Run, target: float) -> str | None:
    """Why the runs are not yet enough, or None if they are."""
    found = [run._errors for run in (good, bad)]
    errors = [{k: float(x) for k, x in each.stderr.items() if k in _AVERAGES} for each in found]
    for name in _AVERAGES:
        first, second = (float(getattr(run, name)) for run in (good, bad))
        if abs(first - second) > _MOST_GAP * np.hypot(errors[0][name], errors[1][name]) + 1e-6:
            return (
                f"{name} is {first:.4f} from a good start and {second:.4f} from a bad one, so the "
                "outcome still depends on the start"
            )
    if not all(each.settled for each in found):
        return "a run still drifts, or is too short for its correlation time or its rare events"
    if (worst := max(errors[0].values())) > target:
        needed = int(good.state.time) * (worst / target) ** 2
        return f"the error is still {worst:.2g}; reaching {target:g} takes a time near {needed:.1e}"
    return None
