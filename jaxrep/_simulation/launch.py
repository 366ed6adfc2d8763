"""Compiling a simulation for the device that will run it."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from .._device.backend import portable_jit, runs_on_cpu, standard_promotion
from .._device.hints import cpu_options
from .._device.sharding import shardable
from .._device.tracing import is_under_transformation
from .._engine.hook_digests import Kinds, with_digests
from .._model.description import is_built_in
from .._model.graph import Graph
from .._model.model import Model
from .._norms.norm import anonymous
from .arguments import forbid_derivatives
from .vmap_rule import for_accelerator, for_cpu

_Result = TypeVar("_Result")


def unlabelled(model: Model, known: Kinds | None = None) -> Model:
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
    arguments: tuple[PyTree, ...],
    *,
    share_cores: bool = False,
    has_lanes: bool = False,
    **options: Hashable,
) -> _Result:
    """Call `play(model, *arguments, on_cpu=..., **options)`, compiled for wherever it will run.

    With `has_lanes`, it also takes `lanes=`, and its first argument after the model is the key.
    """
    if is_under_transformation(model, arguments):
        return _for_any_device(play, model, arguments, options, has_lanes)
    return outermost(play, runs_on_cpu(), share_cores, **options)(model, *arguments)


@functools.cache
def outermost(
    play: Callable[..., _Result], on_cpu: bool, share_cores: bool, **options: Hashable
) -> Callable[..., _Result]:
    """`play` for a known device. Only the outermost `jit` can give the compiler options."""
    function = shardable(standard_promotion(functools.partial(play, on_cpu=on_cpu, **options)))
    return jax.jit(function, compiler_options=cpu_options(share_cores) if on_cpu else None)


@portable_jit
def _for_any_device(
    play: Callable[..., _Result],
    model: Model,
    arguments: tuple[PyTree, ...],
    options: dict[str, Hashable],
    has_lanes: bool,
) -> _Result:
    on_cpu, elsewhere = (functools.partial(play, on_cpu=x, **options) for x in (True, False))
    # Traced once, for its shapes and for every level of `vmap`.
    on_cpu = jax.jit(on_cpu, static_argnames=["lanes"] * has_lanes, inline=True)

    @shardable
    def chosen(*given: PyTree) -> _Result:
        shapes = jax.eval_shape(on_cpu, *given)
        tpu, gpu = (for_accelerator(elsewhere, has_lanes, shapes, x) for x in ("tpu", "gpu"))
        return lax.platform_dependent(*given, cpu=for_cpu(on_cpu, has_lanes), tpu=tpu, default=gpu)

    return chosen(forbid_derivatives(model), *arguments)
