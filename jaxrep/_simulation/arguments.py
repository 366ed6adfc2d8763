"""Checking what the simulators are asked to play: its times, its start and its memory."""

import math
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.bits import MOST_FOLDS, everyone, pack, spread, words_for
from .._base.checks import NotDescribed, as_array, as_size, refusing_derivatives, whole_or
from .._base.types import ArrayLike, IntLike, KeyLike
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._device.resources import NEGLIGIBLE_BYTES, check_fits, device_memory, format_bytes
from .._engine.layout import Execution, Lanes, Layout, draws_tables, evenly, step_width
from .._engine.setting import Image, Setting, keepers, memory_rows
from .._engine.time_loop import batch_of_events, first_image
from .._errors.totals import BLOCKS
from .._model.distribution import named_start
from .._model.matrices import as_frame, as_image, merely_count, places_in
from .._model.model import Model, check_model, class_shape
from .._model.scope import plain, require_count_chain, require_finite
from .._random.stream import Stream, key_words
from .._step.mechanism import name_of, names_of
from .._step.validation import overrides
from .run import Run, State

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


# Where a run begins, and the state that it leaves for the next.

#: `"good"`, `"bad"`, `"random"`, an image matrix `[observer, target]`, or a run's state.
StartLike: TypeAlias = str | State | ArrayLike
#: A checked start: a state, or the chance that an opinion is good.
Start: TypeAlias = State | Array | np.float32


class RunSpec(NamedTuple):
    """What to play, whatever the model. Every simulator takes these arguments."""

    words: Array | np.ndarray
    time: Array | np.int32
    burn_in: Array | np.int32
    start: Start

    @staticmethod
    def of(
        model: Model, key: KeyLike, time: IntLike, burn_in: IntLike | None, start: StartLike
    ) -> "RunSpec":
        words, (time, burn_in) = key_words(key), as_times(time, burn_in)
        return RunSpec(words, time, burn_in, as_start(start, model, time))

    def has_time(self, begin: Array | int = 0, least: int = 1) -> Array:
        """The traced twin of `as_times`, for a run whose clock stands at `begin`."""
        time, burn_in = jnp.asarray(self.time), jnp.asarray(self.burn_in)
        fits = (time <= MAX_TIME - begin) & (begin >= 0)
        return fits & (burn_in >= 0) & (time > 0) & (time - burn_in >= least)


def as_start(start: StartLike | Run, model: Model, time: Array | np.int32 | int) -> Start:
    n = int(model.n)
    if isinstance(start, str):
        return np.float32(named_start(start))
    if hasattr(type(start), "state") or isinstance(start, Run):
        raise ValueError("start takes a state or an image: pass run.state, or game.image")
    if not isinstance(start, State):
        return _from_image(start, model)
    if start.packed.shape != (n, words_for(n)):
        raise ValueError(
            f"start must be the state of one run with n = {n}, got one with n = "
            f"{start.packed.shape[-2]} and batch shape {start.time.shape}"
        )
    if not is_traced((start.time, time)) and int(start.time) + int(time) > MAX_TIME:
        raise ValueError(f"time: a run cannot go past {MAX_TIME:,} units in all")
    if start.memory is not None:
        _check_memory(len(start.memory), start._keepers, model)
    return State(start.packed, start.time, start.memory)


def _from_image(start: ArrayLike, model: Model) -> State:
    n = int(model.n)
    if is_traced(start) and jnp.issubdtype((start := as_array("start", start)).dtype, jnp.inexact):
        start = refusing_derivatives("start holds opinions, which have no slope")(start)
    image, valid = as_image("start", start)
    if image.shape != (n, n):
        raise ValueError(f"start must have shape ({n}, {n}), got {image.shape}")
    if (frame := as_frame(start)) is not None:
        order = _row_order(list(frame.index), list(frame.columns), model)
        image = as_array("start", np.asarray(image)[np.ix_(order, order)])
    return _packed(image, valid)


def _row_order(rows: list[Hashable], columns: list[Hashable], model: Model) -> list[int]:
    """Where each of the model's individuals is in a frame, by its node's label or its number."""
    nodes = None if model.graph is None else model.graph.labels
    in_order = list(range(len(rows)))
    order = places_in(rows, nodes or in_order) or places_in(columns, nodes or in_order)
    if order is None and nodes and not (merely_count(rows) and merely_count(columns)):
        raise ValueError(
            "start's labels must be those of the graph's nodes; to go by the order of its rows, "
            "pass start.to_numpy(float)"
        )
    return order or in_order


def _check_memory(rows: int, kept_by: tuple[str, ...] | None, model: Model) -> None:
    """A row means something only to the mechanism that wrote it, and to its subclasses."""
    advice, owners = "to start from its opinions alone, pass run.image", keepers(model)
    if rows != len(owners):
        raise ValueError(
            f"start has {rows} rows of memory, but this model's mechanisms keep {len(owners)}; "
            + advice
        )
    for name, owner in zip(kept_by or (), owners, strict=False):
        if name not in names_of(type(owner)):
            raise ValueError(
                f"start has a row of memory from {name}, which {name_of(type(owner))} would take "
                f"for its own; {advice}"
            )


def keepers_names(model: Model) -> tuple[str, ...] | None:
    return tuple(name_of(type(each)) for each in keepers(model)) or None


@portable_jit
def _packed(image: Array, valid: Array) -> State:
    return State(pack(image.T), jnp.where(valid, 0, -1).astype(jnp.int32))


def starting_image(setting: Setting, key: Array, start: Start) -> tuple[Image, Array]:
    """The image to begin with, and the time on the clock."""
    if not isinstance(start, State):
        n, size = setting.n, setting.n * words_for(setting.n)
        words = lax.cond(
            start == 0.5,
            lambda: Stream.at(key).named("start").words(size)[0],
            lambda: jnp.full(size, spread(jnp.asarray(start) == 1)),
        )
        return first_image(setting, words.reshape(n, -1)), jnp.int32(0)
    opinions, *memory = first_image(setting, start.packed)
    if setting.overriding("start"):
        opinions = jnp.where(start.time == 0, opinions, start.packed)
    if start.memory is not None:
        memory = list(start.memory)
    return (opinions, *memory), start.time


def final_state(model: Model, image: Image, time: Array, valid: Array) -> State:
    """The spare bits of each row's last word are cleared, so that equal states compare equal."""
    opinions, *memory = (plane & everyone(len(plane)) for plane in image)
    rows = jnp.stack(memory) if memory else None
    return State(opinions, jnp.where(valid, time, -1), rows, keepers_names(model))
