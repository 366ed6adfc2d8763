"""Compiling a simulation for the device that will run it."""

import functools
import math
from collections.abc import Callable, Hashable
from functools import partial
from itertools import compress
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._device import backend
from .._device.lanes import vmap_last_axis
from .._device.native import cpu_options
from .._device.programs import is_under_transformation
from .._device.resources import must_fit
from .._device.sharding import shardable
from .._engine.hooks import Kinds, with_digests
from .._engine.layout import (
    Execution,
    Lanes,
    Schedule,
    gains_from_threads,
    takes_lanes,
    tile_width,
    width_with_keys,
)
from .._model.description import is_built_in
from .._model.graph import Graph
from .._model.model import Model
from .._norms import anonymous
from .arguments import RunSpec, forbid_derivatives, runs_at_once

# What `vmap` does with a simulation: it gathers all the members, and plays them in tiles.

_Result = TypeVar("_Result")
#: For each leaf of `(model, *arguments)`, whether it has a first axis for the member.
Varying: TypeAlias = tuple[PyTree, ...]
# From the leaves that a further `vmap` maps, those that vary already, the model, and the sizes of
# all the maps, to whether their members should make one stack.
_Joins: TypeAlias = Callable[[Varying, Varying | None, Model, tuple[int, ...]], bool]
_PLATFORMS = ("cpu", "tpu", "gpu")
_KEEP_LESS = "take fewer runs at a time, or put jit around the vmap and return only what you need"


def _differ_in_more_than_key(varying: Varying) -> bool:
    """Beside the model's numbers. Such runs cannot go side by side."""
    return any(jax.tree.leaves((varying[0].graph, varying[1][1:], varying[2:])))


def _for_cpu(
    play: Callable[..., _Result], how: Execution, has_lanes: bool
) -> Callable[..., _Result]:
    """Side by side under each `vmap` over the model or the key, and in turns under any other."""

    def joins(outer: Varying, inner: Varying | None, model: Model, sizes: tuple[int, ...]) -> bool:
        if not has_lanes or _differ_in_more_than_key(outer):
            return False
        # Runs at one key are so much faster that they are never joined with those at others.
        if inner is not None and _has_keys(inner) != _has_keys(outer):
            return False
        return takes_lanes(model, math.prod(sizes), _has_keys(outer), "cpu")

    return _batched(partial(play, how=how), partial(in_tiles, play, how=how), joins, None)


def _for_accelerator(
    play: Callable[..., _Result], how: Execution, has_lanes: bool, shapes: PyTree
) -> Callable[..., _Result]:
    """`shapes` are those of one result. Nothing is traced unless such a device compiles it."""

    def stack(varying: Varying, *arguments: PyTree) -> _Result:
        runs = _length(varying, arguments)
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((runs, *x.shape), x.dtype), shapes)
        tiles = partial(in_tiles, play, varying, how=how, has_lanes=has_lanes)
        return backend.deferred(tiles, stacked, *arguments)

    one = partial(backend.deferred, partial(play, how=how), shapes)
    return _batched(one, stack, lambda *given: 0 not in given[-1], None)


def _batched(
    one: Callable[..., _Result],
    stack: Callable[..., _Result],
    joins: _Joins,
    varying: Varying | None,
) -> Callable[..., _Result]:
    """For one run, or for a stack in which the leaves that are marked vary."""

    # JAX traces these again when `vmap` reaches them, which may be after any context.
    @jax.custom_batching.custom_vmap
    @backend.standard_promotion
    def batched(*arguments: PyTree) -> _Result:
        return one(*arguments) if varying is None else stack(varying, *arguments)

    @batched.def_vmap
    @backend.standard_promotion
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

        if joins(outer, varying, given[0], members):
            both = _batched(one, stack, joins, jax.tree.map(lambda a, b: a or b, outer, inner))
            found = both(*jax.tree.map(joined, given, outer, inner))
            found = jax.tree.map(lambda x: x.reshape(*members, *x.shape[1:]), found)
        elif varying is not None and _has_keys(varying) and not _has_keys(outer):
            # The keys take turns, so that the outer members can go in lockstep at each.
            each_key = partial(_in_turns, _batched(one, stack, joins, None), varying)
            found = jax.vmap(each_key, _axes(outer))(*given)
        else:
            found = _in_turns(batched, outer, *given)
        what = f"the results of a vmap over simulations at n = {given[0].n:,}"
        found = jax.tree.map(lambda x: must_fit(x, what, _KEEP_LESS), found)
        return found, jax.tree.map(lambda _: True, found)

    return batched


def _in_turns(play: Callable[..., _Result], varying: Varying, *arguments: PyTree) -> _Result:
    own, shared = eqx.partition(arguments, varying)
    return lax.map(lambda each: play(*eqx.combine(each, shared)), own)


def _has_keys(varying: Varying) -> bool:
    return isinstance(varying[1], RunSpec) and bool(varying[1].words)


def _axes(varying: Varying) -> PyTree:
    return jax.tree.map(lambda flag: 0 if flag else None, varying)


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
    how: Execution,
    has_lanes: bool = True,
) -> _Result:
    """Play a stack of runs, as many at a time as suit the device.

    With `has_lanes`, the arguments begin with a model and a `RunSpec`. On a CPU, only the model
    and the key may vary.
    """
    varying, on_cpu = jax.tree.broadcast(varying, arguments), how.on_cpu
    runs, model = _length(varying, arguments), _taken(varying[0], arguments[0], 0)
    leaves = compress(jax.tree.leaves(arguments[0]), jax.tree.leaves(varying[0]))
    own_coins, own_keys = any(map(eqx.is_inexact_array, leaves)), has_lanes and _has_keys(varying)
    is_alike = has_lanes and not _differ_in_more_than_key(varying)
    if on_cpu or (is_alike and takes_lanes(model, runs, own_keys, how.platform)):
        width = tile_width(int(model.n), runs, own_coins, on_cpu)
        if own_keys and how.platform == "gpu":
            width = width_with_keys(int(model.n), runs)
        lanes = Lanes(width, own_coins and not own_keys, width if own_keys else 1)
        one = partial(play, how=how._replace(lanes=lanes))
        tile = partial(vmap_last_axis, one, varying, platform=how.platform)
    else:
        width = runs_at_once(model, runs, has_lanes)
        lanes = Lanes(keys=width if has_lanes else 1)
        tile = jax.vmap(partial(play, how=how._replace(lanes=lanes)), _axes(varying))

    def play_tile(first: Array) -> _Result:
        return tile(*_taken(varying, arguments, jnp.minimum(first + jnp.arange(width), runs - 1)))

    if width == runs:
        return tile(*arguments)
    tiles = lax.map(play_tile, jnp.arange(0, runs, width))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:runs], tiles)


def compilable(model: Model, known: Kinds | None = None) -> Model:
    """The model as every compiled function must get it, since JAX picks a program by its structure.

    Users' names for norms and nodes are dropped, so that they share one program. What their hooks
    now compute is added, so that an edit gets another. Models that are prepared together can share
    one empty `known`, and then each structure is traced once.
    """
    fields = vars(model) | {"norm": anonymous(model.norm)}
    if not all(map(is_built_in, model.mechanisms)):
        fields["mechanisms"] = with_digests(model, {} if known is None else known)
    if model.graph is not None:
        fields["graph"] = Graph(model.graph.pairs)
    copy = object.__new__(Model)
    vars(copy).update(fields)
    return copy


def launch(
    play: Callable[..., _Result],
    model: Model,
    *arguments: PyTree,
    schedule: Schedule | None = None,
    has_lanes: bool = False,
    **options: Hashable,
) -> _Result:
    """Call `play(model, *arguments, how=..., **options)`, compiled for wherever it will run.

    With `has_lanes`, a batch may go side by side, and the first of the arguments is a `RunSpec`.
    """
    model = compilable(model)
    if is_under_transformation(model, arguments):
        return _for_any_device(play, model, arguments, options, schedule, has_lanes)
    how = Execution(backend.default_platform(), schedule)
    return outermost(play, how, gains_from_threads(model), **options)(model, *arguments)


@functools.cache
def outermost(
    play: Callable[..., _Result], how: Execution, share_cores: bool, **options: Hashable
) -> Callable[..., _Result]:
    """`play` for a known device. Only the outermost `jit` can give the compiler options."""
    function = shardable(backend.standard_promotion(partial(play, how=how, **options)))
    return jax.jit(function, compiler_options=cpu_options(share_cores) if how.on_cpu else None)


@backend.portable_jit
def _for_any_device(
    play: Callable[..., _Result],
    model: Model,
    arguments: tuple[PyTree, ...],
    options: dict[str, Hashable],
    schedule: Schedule | None,
    has_lanes: bool,
) -> _Result:
    play, (cpu, *others) = partial(play, **options), (Execution(x, schedule) for x in _PLATFORMS)
    # Traced once, for its shapes and for every level of `vmap`.
    on_cpu = jax.jit(play, static_argnames="how", inline=True)

    @shardable
    def chosen(*given: PyTree) -> _Result:
        shapes = jax.eval_shape(partial(on_cpu, how=cpu), *given)
        tpu, gpu = (_for_accelerator(play, how, has_lanes, shapes) for how in others)
        return lax.platform_dependent(
            *given, cpu=_for_cpu(on_cpu, cpu, has_lanes), tpu=tpu, default=gpu
        )

    return chosen(forbid_derivatives(model), *arguments)
