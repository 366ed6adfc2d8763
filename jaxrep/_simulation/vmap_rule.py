"""What `vmap` does with a simulation: it gathers all the members, and plays them in tiles."""

import math
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._device.backend import standard_promotion
from .._device.deferred import deferred
from .._device.lanes import vmap_last_axis
from .._device.memory import must_fit
from .._engine.layout import Lanes
from .._engine.tiles import takes_lanes, tile_width
from .._model.model import Model
from .size import runs_at_once

_Result = TypeVar("_Result")
#: For each leaf of `(model, key words, *others)`, whether it has a first axis for the member.
Varying: TypeAlias = tuple[PyTree, ...]
# From the leaves that a further `vmap` maps, the model, and the sizes of all the maps, to whether
# their members should make one stack.
_Joins: TypeAlias = Callable[[Varying, Model, tuple[int, ...]], bool]
_KEEP_LESS = "take fewer runs at a time, or put jit around the vmap and return only what you need"


def for_cpu(play: Callable[..., _Result], has_lanes: bool) -> Callable[..., _Result]:
    """Lockstep under each `vmap` over the model alone, and turns under any other."""

    def joins(mapped: Varying, model: Model, members: tuple[int, ...]) -> bool:
        differ = any(jax.tree.leaves((mapped[1:], mapped[0].graph)))
        return has_lanes and takes_lanes(model, math.prod(members), differ, "cpu")

    return _batched(play, partial(in_tiles, play, platform="cpu"), joins, None)


def for_accelerator(
    play: Callable[..., _Result], has_lanes: bool, shapes: PyTree, platform: str
) -> Callable[..., _Result]:
    """`shapes` are those of one result. Nothing is traced unless such a device compiles it."""

    def stack(varying: Varying, *arguments: PyTree) -> _Result:
        runs = _length(varying, arguments)
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((runs, *x.shape), x.dtype), shapes)
        tiles = partial(in_tiles, play, varying, platform=platform, has_lanes=has_lanes)
        return deferred(tiles, stacked, *arguments)

    return _batched(partial(deferred, play, shapes), stack, lambda *given: 0 not in given[2], None)


def _batched(
    one: Callable[..., _Result],
    stack: Callable[..., _Result],
    joins: _Joins,
    varying: Varying | None,
) -> Callable[..., _Result]:
    """For one run, or for a stack in which the leaves that are marked vary."""

    # JAX traces these again when `vmap` reaches them, which may be after any context.
    @jax.custom_batching.custom_vmap
    @standard_promotion
    def batched(*arguments: PyTree) -> _Result:
        return one(*arguments) if varying is None else stack(varying, *arguments)

    @batched.def_vmap
    @standard_promotion
    def rule(size: int, mapped: list[PyTree], *given: PyTree) -> tuple[_Result, PyTree]:
        outer = tuple(mapped)
        inner = jax.tree.map(lambda _: False, outer) if varying is None else varying
        members = (size,) if varying is None else (size, _length(inner, given, outer))

        def joined(leaf: Array, is_outer: bool, is_inner: bool) -> Array:
            """One axis for the members of both batches."""
            if not is_outer and not is_inner:
                return leaf
            present = (is_outer, is_inner)[: len(members)]
            leaf = jnp.expand_dims(leaf, [axis for axis, x in enumerate(present) if not x])
            own = leaf.shape[len(members) :]
            return jnp.broadcast_to(leaf, (*members, *own)).reshape(-1, *own)

        if joins(outer, given[0], members):
            both = _batched(one, stack, joins, jax.tree.map(lambda a, b: a or b, outer, inner))
            found = both(*jax.tree.map(joined, given, outer, inner))
            found = jax.tree.map(lambda x: x.reshape(*members, *x.shape[1:]), found)
        else:
            own, shared = eqx.partition(given, outer)
            found = lax.map(lambda each: batched(*eqx.combine(each, shared)), own)
        what = f"the results of a vmap over simulations at n = {given[0].n:,}"
        found = jax.tree.map(lambda x: must_fit(x, what, _KEEP_LESS), found)
        return found, jax.tree.map(lambda _: True, found)

    return batched


def _length(varying: Varying, arguments: PyTree, outer: Varying | None = None) -> int:
    """Of the axis that `varying` marks, which follows any that `outer` marks."""
    place = jax.tree.leaves(varying).index(True)
    axis = outer is not None and jax.tree.leaves(outer)[place]
    return jax.tree.leaves(arguments)[place].shape[axis]


def _taken(varying: PyTree, tree: PyTree, places: Array | int) -> PyTree:
    flags, (leaves, structure) = jax.tree.leaves(varying), jax.tree.flatten(tree)
    return structure.unflatten(x[places] if f else x for x, f in zip(leaves, flags, strict=True))


def in_tiles(
    play: Callable[..., _Result],
    varying: Varying,
    *arguments: PyTree,
    platform: str,
    has_lanes: bool = True,
) -> _Result:
    """Play a stack of runs, as many at a time as suit the device.

    With `has_lanes`, `play` takes `lanes=`. On a CPU, only the model may vary.
    """
    varying, on_cpu = jax.tree.broadcast(varying, arguments), platform == "cpu"
    runs, model = _length(varying, arguments), _taken(varying[0], arguments[0], 0)
    leaves = compress(jax.tree.leaves(arguments[0]), jax.tree.leaves(varying[0]))
    own_coins, own_keys = any(map(eqx.is_inexact_array, leaves)), varying[1]
    is_alike = not any(jax.tree.leaves((varying[2:], varying[0].graph)))
    if on_cpu or (has_lanes and is_alike and takes_lanes(model, runs, own_keys, platform)):
        width = tile_width(int(model.n), runs, own_coins, on_cpu)
        lanes = Lanes(width, own_coins and not own_keys, width if own_keys else 1)
        tile = partial(vmap_last_axis, partial(play, lanes=lanes), varying, on_cpu=on_cpu)
    else:
        width = runs_at_once(model, runs, has_lanes)
        axes = jax.tree.map(lambda flag: 0 if flag else None, varying)
        tile = jax.vmap(partial(play, lanes=Lanes(keys=width)) if has_lanes else play, axes)

    def play_tile(first: Array) -> _Result:
        return tile(*_taken(varying, arguments, jnp.minimum(first + jnp.arange(width), runs - 1)))

    if width == runs:
        return tile(*arguments)
    tiles = lax.map(play_tile, jnp.arange(0, runs, width))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:runs], tiles)
