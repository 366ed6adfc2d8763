"""How a run is cut into chunks. That changes its speed and memory, and never its result."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.bits import words_for
from .._model.classes import class_shape
from .._model.model import Model
from .._step.hooks import overrides
from .._step.needs import Actions, Recipients, Verdicts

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


ALONE = Lanes()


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
    def of(model: Model, runs: int, most_units: int | None, on_cpu: bool) -> "Layout":
        n, groups = int(model.n), math.prod(class_shape(model))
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
        return Layout(min(max(units, 1), most_units or _MOST_UNITS, _MOST_UNITS), 1, n)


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
