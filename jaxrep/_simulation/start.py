"""Where a run begins, and the state that it leaves for the next."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.bits import everyone, pack, spread, words_for
from .._base.checks import as_array, refusing_derivatives
from .._base.types import ArrayLike, IntLike, KeyLike
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._engine.setting import Image, Setting, keepers
from .._engine.time_loop import first_image
from .._model.distribution import named_start
from .._model.image import as_image
from .._model.labels import as_frame, merely_count, places_in
from .._model.model import Model
from .._random.stream import Stream, key_words
from .._step.mechanism import name_of, names_of
from .arguments import MAX_TIME, as_times
from .run import Run, State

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
    if isinstance(start, Run):
        raise ValueError("start takes a run's state: pass run.state")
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
