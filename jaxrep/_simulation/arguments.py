"""Checks that the simulators share: of times, and of the memory that a run takes."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.bits import MOST_FOLDS, words_for
from .._base.checks import NotDescribed, as_size, refusing_derivatives, whole_or
from .._base.types import IntLike
from .._device.programs import is_traced
from .._device.resources import NEGLIGIBLE_BYTES, check_fits, device_memory, format_bytes
from .._engine.events import batch_of_events
from .._engine.layout import Execution, Lanes, Layout, draws_tables, evenly, step_width
from .._engine.setting import memory_rows
from .._errors.totals import BLOCKS
from .._model.model import Model, check_model, class_shape
from .._model.scope import plain, require_count_chain, require_finite
from .._step.validation import overrides

MAX_TIME = 2**31 - 1


def as_time(name: str, value: IntLike, least: int) -> Array | np.int32:
    """As int32, so that another length never recompiles. A traced fraction becomes -1."""
    if not is_traced(value):
        return np.int32(as_size(name, value, least, MAX_TIME))
    refuse = refusing_derivatives(f"{name} is a whole number, and has no slope")
    return whole_or(-1, refuse(jnp.asarray(value)))


def as_times(
    time: IntLike, burn_in: IntLike | None, least: int = 1
) -> tuple[Array | np.int32, Array | np.int32]:
    """A burn-in that is left out plays as 0."""
    time = as_time("time", time, 1)
    burn_in = as_time("burn_in", 0 if burn_in is None else burn_in, 0)
    if not is_traced((time, burn_in)) and time - burn_in < least:
        raise ValueError(f"time must exceed burn_in by at least {least}, got {time} and {burn_in}")
    return time, burn_in


forbid_derivatives = refusing_derivatives(
    "a simulation is discrete, so its gradient would be a meaningless zero; differentiate "
    "jaxrep.expect, or the theory's jaxrep.equilibrium or jaxrep.evolve, or wrap the model in "
    "jax.lax.stop_gradient. Of a fixation, only the result's with_game has a gradient"
)


# How much memory a run takes, and refusing one that cannot fit.

# Keeps the packed matrix under 2**31 words.
MAX_N = 250_000
# What an accelerator's tile may take, by the bound below.
_TILE_BYTES = 2**31


def bytes_needed(model: Model, *, runs: int = 1, series: int = 0) -> int:
    """A bound on the memory that `simulate` takes on any kind of device, results included.

    Args:
        model: Any model that `simulate` takes.
        runs: How many runs go in one `vmap`. They are played in tiles, so past some thousands only
            their results add to the bound.
        series: The `time`, if a series is kept.
    """
    check_model(model)
    n, runs = require_finite(model, "simulate"), as_size("runs", runs, 1)
    one, classes = working_bytes(model, as_size("series", series, 0)), math.prod(class_shape(model))
    words = n * (words_for(n) * (1 + memory_rows(model)) + 4 * classes) + series * (n + 2)
    # Results are held twice, as their tiles are joined.
    kept = 8 * (words + 16 * BLOCKS * classes**2)
    return min(runs * one, max(_TILE_BYTES, one) + runs * kept)


def working_bytes(
    model: Model, series_length: int | None = None, runs: int = 1, most_units: int | None = None
) -> int:
    """The same for one run, or for a tile of `runs` in lockstep that count only their games."""
    n, groups, planes = int(model.n), math.prod(class_shape(model)), 1 + memory_rows(model)
    # A CPU has the longest chunks.
    units, _, steps = Layout.of(model, Execution("cpu", most_units=most_units, lanes=Lanes(runs)))
    row = words_for(n) * runs
    # `count_bits` makes a copy for each group only of rows that are too long for it to fold.
    copies = groups if words_for(n) // 32 > MOST_FOLDS else 1
    # The start, the image and the result; the rows that admirers are counted in; the network's.
    images = n * (3 * planes * row + (copies + 3 * (model.graph is not None)) * words_for(n))
    arrays = 8 + 4 * sum(len(each.needs()) for each in model.mechanisms) + 40 * draws_tables(model)
    drawn = (units * steps + 256) * (arrays * step_width(model, runs) + 40)
    levels = 8 * planes * steps * (row + n * runs * _judges_own_acts(model))
    events = sum(
        arrays * len(each.event_needs()) * (batch_of_events(each, model) + 256) * words_for(n)
        for each in model.mechanisms
    )
    # The blocks take 6 words for each pair of groups, and estimating their errors takes the rest.
    counts = (units + 2) * (4 * n * groups + 8 * groups**2 * runs) + 36 * BLOCKS * groups**2
    network = 0 if model.graph is None else 4 * model.graph.pairs.size
    series = 4 * (series_length or 0) * (n + 2)
    return 4 * (images + drawn + levels + events + counts + 64 * n + network + series)


def runs_at_once(model: Model, runs: int, has_short_chunks: bool) -> int:
    """For an accelerator, where they cannot go side by side."""
    each = working_bytes(model, most_units=1 if has_short_chunks else None)
    return evenly(runs, max(_TILE_BYTES // each, 1))


def _judges_own_acts(model: Model) -> bool:
    return any(overrides(mechanism, "own_recipients") for mechanism in model.mechanisms)


def check_size(model: Model, series_length: int | None = None) -> None:
    n = require_finite(model, "simulate")
    needed = working_bytes(model, series_length)
    if n <= MAX_N and needed < NEGLIGIBLE_BYTES:
        return
    advice = _smaller_route(model)
    if n > MAX_N:
        raise ValueError(
            f"simulate takes n up to {MAX_N:,}; n = {n:,} would need {format_bytes(needed)}: "
            + advice
        )
    advice = "shorten the series" if series_length else advice
    check_fits(f"simulate at n = {n:,}", needed, device_memory(), advice)


def _smaller_route(model: Model) -> str:
    try:
        require_count_chain(plain(model), "simulate_counts")
    except NotDescribed:
        return "lower n"
    return "use simulate_counts, which keeps only the number of admirers"
