"""How runs are cut into chunks, and batches into tiles. That never changes a result."""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._base.bits import words_for
from .._model.model import Model, class_shape
from .._step.mechanism import Actions, Recipients, Verdicts
from .._step.validation import overrides

# How a run is cut into chunks. That changes its speed and memory, and never its result.

# Noise is drawn ahead for the fewest words, which fit a core's cache. If the image itself does not,
# a CPU draws as many as that has, up to the most, and so wakes its other threads less often.
_FEWEST_WORDS, _MOST_WORDS = 2**18, 2**20
_MOST_UNITS = 256
# How many more an accelerator takes for runs side by side.
_WIDE_FACTOR = 8
# With fewer individuals, a chunk's noise is too little to be worth splitting between threads.
_FEWEST_FOR_THREADS = 256


class Lanes(NamedTuple):
    """How a run will be widened to a batch. Like the layout, it changes the speed alone."""

    # How many runs go `vmap_last_axis`, or 0 for a run by itself or under `vmap`.
    width: int = 0
    # Whether their chances may differ, so that each needs coins of its own.
    own_coins: bool = False
    # How many runs with keys of their own go at once, in either way.
    keys: int = 1
    # Whether in any one chance, only a few differ from the first, as in the runs for a gradient.
    are_alike: bool = False


Schedule: TypeAlias = Literal["steps", "levels"]


class Execution(NamedTuple):
    """How a run is played. It changes the speed and the memory alone."""

    platform: str = "cpu"
    # By default steps on a CPU or side by side, and otherwise levels.
    schedule: Schedule | None = None
    # The most units of time in a chunk.
    most_units: int | None = None
    lanes: Lanes = Lanes()

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"


class Layout(NamedTuple):
    """A chunk of time is `units` whole units, or one of a unit's `parts`."""

    units: int
    parts: int
    steps: int  # of one unit, in one chunk

    @property
    def drawn(self) -> int:
        """The steps for which a chunk holds draws."""
        return rounded_up(self.units * self.steps)

    @staticmethod
    def of(model: Model, how: Execution) -> "Layout":
        n, groups = int(model.n), math.prod(class_shape(model))
        runs, on_cpu = how.lanes.width or 1, how.on_cpu
        width = step_width(model, runs)
        # `meet` works on a whole unit, and every part repeats that work, so parts must be long.
        meets = any(overrides(mechanism, "meet") for mechanism in model.mechanisms)
        words = max(min(n * words_for(n), _MOST_WORDS) * on_cpu, _FEWEST_WORDS, 32 * n * meets)
        words *= 1 if on_cpu or runs == 1 else _WIDE_FACTOR
        if n * width > words:
            steps = -(-n // -(-n * width // words))
            # Coins are drawn in pairs of words, which an odd number of steps could split.
            steps += steps % 2
            return Layout(1, -(-n // steps), steps)
        units = words // max(n * width, n * groups, groups**2 * runs)
        return Layout(min(max(units, 1), how.most_units or _MOST_UNITS, _MOST_UNITS), 1, n)


def rounded_up(size: int) -> int:
    """A little more, with many factors of 2: XLA vectorises a loop only if it splits evenly."""
    return size + -size % min(2 ** max(size.bit_length() - 5, 0), 256)


def gains_from_threads(model: Model) -> bool:
    """Whether so much of a run is drawing noise for its steps that threads should share that."""
    has_events = any(overrides(mechanism, "after_unit") for mechanism in model.mechanisms)
    return int(model.n) >= _FEWEST_FOR_THREADS and not has_events


def acts_judged(model: Model) -> int:
    return max((int(mechanism.acts_judged()) for mechanism in model.mechanisms), default=1)


def draws_tables(model: Model) -> bool:
    """Whether some table of actions or verdicts holds chances."""
    needs = (need for each in model.mechanisms for need in each.needs().values())
    rules = jax.tree.leaves([x.rule for x in needs if isinstance(x, Actions | Verdicts)])
    return model.norm.stochastic or any(jnp.result_type(x).kind == "f" for x in rules)


def step_width(model: Model, runs: int) -> int:
    """The words in the largest array that is drawn for one step."""
    n = int(model.n)
    needs = [need for each in model.mechanisms for need in each.needs().values()]
    row = words_for(n) * (runs if draws_tables(model) else 1)
    return acts_judged(model) * max(row, n * any(isinstance(x, Recipients) for x in needs))


# How many runs of a batch to play at once. Their results do not depend on it.

# On a CPU, a tile of runs should fit in a core's cache, and fill its vectors.
_TILE_WORDS, _MOST_RUNS, _LANES = 2**18, 256, 16
# Fewer runs leave too much of a vector empty, and larger images fall out of the cache.
_FEWEST_RUNS, _LARGEST_N = 3, 2048

# An accelerator pays some microseconds for each kernel, so a step must be long.
_WIDE_TILE_WORDS, _MOST_WIDE_RUNS, _WIDE_LANES = 2**24, 2**15, 128
_WIDE_CHUNK_WORDS = 2**23
# Fewer runs go by levels. On a TPU, so do large ones with keys of their own, since side by side
# each of their steps passes over the whole image.
_FEWEST_WIDE_RUNS, _LARGEST_N_ON_TPU = {"tpu": 256, "gpu": 16_384}, 512
# On a CPU, runs with keys of their own gain by sharing the drawing of noise between threads. Fewer
# do not repay the longer compiling, and under these hooks the other work takes longer side by side.
_FEWEST_WITH_KEYS = 64
_HOOKS_FOR_TURNS = ("meet", "own_recipients", "share", "store", "after_unit")
# A GPU plays their steps in a few kernels, whose launches must be shared by very many.
_MOST_WITH_KEYS = 2**16


def takes_lanes(model: Model, runs: int, own_keys: bool, platform: str) -> bool:
    """Whether these runs should go side by side."""
    n = int(model.n)
    if platform == "cpu" and own_keys:
        is_slower = any(overrides(x, hook) for x in model.mechanisms for hook in _HOOKS_FOR_TURNS)
        return runs >= _FEWEST_WITH_KEYS and n < _FEWEST_FOR_THREADS and not is_slower
    if platform == "cpu":
        return n <= _LARGEST_N and runs >= _FEWEST_RUNS
    fewest = _FEWEST_WIDE_RUNS.get(platform, _FEWEST_WIDE_RUNS["gpu"])
    is_wide = runs >= fewest and tile_width(n, runs, False, on_cpu=False) > fewest // 2
    return is_wide and not (own_keys and platform == "tpu" and n > _LARGEST_N_ON_TPU)


def width_with_keys(n: int, runs: int) -> int:
    """`tile_width` on a GPU, for runs with keys of their own."""
    return evenly(runs, min(_WIDE_TILE_WORDS // (n * words_for(n)), _MOST_WITH_KEYS))


def tile_width(n: int, runs: int, own_coins: bool, on_cpu: bool = True) -> int:
    words, lanes = (_TILE_WORDS, _LANES) if on_cpu else (_WIDE_TILE_WORDS, _WIDE_LANES)
    most = max(words // (n * words_for(n)) // _LANES, 1) * _LANES
    width = evenly(runs, min(most, _MOST_RUNS if on_cpu else _MOST_WIDE_RUNS))
    if width > lanes // 2:
        return width + -width % lanes
    # Filling a short vector is quicker than not, unless each run needs coins of its own.
    return width if own_coins or width == 1 else width + -width % (_LANES // 2)


def evenly(runs: int, most: int) -> int:
    """The least width that needs no more tiles than `most` does."""
    return -(-runs // -(-runs // most))


def fitted_to_tile(model: Model, how: Execution) -> Execution:
    """With as many units in a chunk as fit beside a tile, if each run has noise and admirers."""
    if how.lanes == Lanes():
        return how
    n, runs = int(model.n), max(how.lanes.width, how.lanes.keys)
    row = words_for(n) if how.on_cpu else step_width(model, 1)
    words = _TILE_WORDS if how.on_cpu else _WIDE_CHUNK_WORDS
    units = max(words // (runs * n * max(row, math.prod(class_shape(model)))), 1)
    return how._replace(most_units=min(units, how.most_units or units))
