"""Simulating for as long as it takes to reach a given error."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.checks import as_size, warn
from .._base.types import IntLike, KeyLike, RealLike
from .._device.programs import is_under_transformation
from .._model.game import as_amount
from .._model.model import Model, check_model
from .._random.stream import key_words
from .arguments import MAX_TIME
from .run import Run
from .simulate import simulate_quietly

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
