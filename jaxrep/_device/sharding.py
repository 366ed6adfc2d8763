"""Running a function on a mesh of devices as if there were no mesh.

On a mesh, JAX's types say how each value is spread over the devices, and every operation must
agree with them. A loop that starts from a constant and then takes in a sharded value is an error,
and so are many gathers and scatters under `vmap`. A loop over a sharded batch gathers it.

`shardable` keeps all that outside. It traces a function with plain types, and hides the program in
one primitive. `vmap` only notes its batch axes there. When the primitive is compiled, the batch is
split between the devices, and each runs the plain program on its own part.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# For each `vmap` around the program, outermost first, which arguments it maps. Those arguments have
# a leading axis for it, in the same order. Results have a leading axis for every `vmap`.
_Maps: TypeAlias = tuple[tuple[bool, ...], ...]
_Flat: TypeAlias = Callable[..., Sequence[Array]]


def shardable(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make `function` work under `shard_map`, and under `vmap` over a sharded axis.

    It must get its traced values as arguments, and return a pytree of arrays. With no mesh in sight
    it is simply called. On a mesh, a derivative computes the value a second time.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        dynamic, static = eqx.partition((args, kwargs), eqx.is_array)
        arrays, structure = jax.tree.flatten(dynamic)
        types = [jax.typeof(array) for array in arrays]
        if not arrays or _mesh_of(types).empty:
            return function(*args, **kwargs)

        def flat(*arrays: Array) -> _Result:
            args, kwargs = eqx.combine(jax.tree.unflatten(structure, arrays), static)
            return function(*args, **kwargs)  # pyright: ignore[reportCallIssue]

        with without_mesh():
            program, shapes = jax.make_jaxpr(flat, return_shape=True)(*map(_plain, types))
        results = _call.bind(*_varying_alike([*map(_whole, arrays)]), program=program, maps=())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def without_mesh() -> AbstractContextManager:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _mesh_of(types: Sequence[ShapedArray]) -> AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _plain(typed: ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(typed.shape, typed.dtype, weak_type=typed.weak_type)


def _trace(function: _Flat, types: Sequence[ShapedArray]) -> ClosedJaxpr:
    with without_mesh():
        return jax.make_jaxpr(function)(*map(_plain, types))


def _whole(array: Array) -> Array:
    """Gather any axes that are sharded and that no `vmap` has mapped away."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def _varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, mark every array as varying over each axis that any of them varies over.

    The results then vary over just those axes, and the gradient of a shared argument is summed.
    """

    # Both spellings changed after jax 0.8.
    def varying(array: Array) -> frozenset[str]:
        typed = jax.typeof(array)
        return typed.manual_axis_type.varying if hasattr(typed, "manual_axis_type") else typed.vma

    cast = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else lax.pvary  # pyright: ignore[reportAttributeAccessIssue]
    axes = frozenset().union(*map(varying, arrays))
    return [cast(x, tuple(axes - varying(x))) if axes - varying(x) else x for x in arrays]


def _batch_axes(
    types: Sequence[ShapedArray], maps: _Maps
) -> tuple[list[int], list[tuple[str, ...]]]:
    """The size of each `vmap`, and the explicit mesh axes that it is sharded over."""
    sizes, names = [], []
    for depth, mapped in enumerate(maps):
        argument = mapped.index(True)
        axis = sum(outer[argument] for outer in maps[:depth])
        sizes.append(types[argument].shape[axis])
        names.append(tuple(jax.tree.leaves(types[argument].sharding.spec[axis])))
    return sizes, names


def _result_types(
    *types: ShapedArray, program: ClosedJaxpr, maps: _Maps
) -> tuple[list[ShapedArray], set]:
    sizes, names = _batch_axes(types, maps)
    sharding = NamedSharding(_mesh_of(types), PartitionSpec(*(each or None for each in names)))
    # Updating an argument's type keeps the axes that it varies over.
    results = [
        types[0].update(
            shape=(*sizes, *out.shape), dtype=out.dtype, weak_type=out.weak_type, sharding=sharding
        )
        for out in program.out_avals
    ]
    return results, set(program.effects)


def _vectorised(program: ClosedJaxpr, maps: _Maps) -> _Flat:
    function = jaxpr_as_fun(program)
    for mapped in reversed(maps):
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function


def _split(*arrays: Array, program: ClosedJaxpr, maps: _Maps) -> Sequence[Array]:
    """Give each device its part of the batch."""
    types = [jax.typeof(array) for array in arrays]
    mesh, (sizes, names) = _mesh_of(types), _batch_axes(types, maps)

    def on_one_device(*parts: Array) -> Sequence[Array]:
        whole = _trace(_vectorised(program, maps), [jax.typeof(part) for part in parts])
        return _call.bind(*parts, program=whole, maps=())

    # Types do not say how an automatic axis is used, so it splits the outermost batch that it can.
    for name in mesh.auto_axes:
        for depth, size in enumerate(sizes):
            if size % math.prod(mesh.shape[axis] for axis in (*names[depth], name)) == 0:
                names[depth] += (name,)
                break
    if not any(names):
        return on_one_device(*arrays)

    def spec(flags: Sequence[bool]) -> PartitionSpec:
        return PartitionSpec(*(x or None for x, flag in zip(names, flags, strict=True) if flag))

    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=tuple(spec(flags) for flags in zip(*maps, strict=True)),
        out_specs=spec([True] * len(maps)),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        check_vma=False,
    )(*arrays)


def _lower(
    context: mlir.LoweringRuleContext, *values: mlir.ir.Value, program: ClosedJaxpr, maps: _Maps
) -> Sequence[mlir.ir.Value]:
    if maps:
        return mlir.lower_fun(_split)(context, *values, program=program, maps=maps)
    context = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    with without_mesh():
        return mlir.lower_fun(jaxpr_as_fun(program))(context, *values)


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, program: ClosedJaxpr, maps: _Maps
) -> tuple[Sequence[Array], list[int]]:
    arrays = [
        array if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    results = _call.bind(*arrays, program=program, maps=(mapped, *maps))
    return results, [0] * len(results)


def _replaced(values: Sequence, places: Sequence[int], new: Sequence) -> list:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def _jvp(
    arrays: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    program: ClosedJaxpr,
    maps: _Maps,
) -> tuple[Sequence[Array], list[Array | ad.Zero]]:
    """The tangents get a call of their own, which is linear in them and so can be transposed."""
    results = _call.bind(*arrays, program=program, maps=maps)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [i for i, result in enumerate(results) if eqx.is_inexact_array(result)]

    def push_forward(*values: Array) -> list[Array]:
        point, direction = values[: len(arrays)], values[len(arrays) :]

        def function(*moved: Array) -> list[Array]:
            outputs = jaxpr_as_fun(program)(*_replaced(point, moving, moved))
            return [outputs[i] for i in smooth]

        return jax.jvp(function, tuple(point[i] for i in moving), direction)[1]

    places = [*range(len(arrays)), *moving]
    changes = _call.bind(
        *arrays,
        *(tangents[i] for i in moving),
        program=_trace(push_forward, [program.in_avals[i] for i in places]),
        maps=tuple(tuple(mapped[i] for i in places) for mapped in maps),
    )
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _replaced(zeros, smooth, changes)


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *arrays: Array | ad.UndefinedPrimal,
    program: ClosedJaxpr,
    maps: _Maps,
) -> list[Array | None]:
    linear = [i for i, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    known = [i for i in range(len(arrays)) if i not in linear]
    used = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def pull_back(*values: Array) -> Sequence[Array]:
        point = _replaced(arrays, known, values[: len(known)])

        def function(*moved: Array) -> list[Array]:
            outputs = jaxpr_as_fun(program)(*_replaced(point, linear, moved))
            return [outputs[i] for i in used]

        transposed = jax.linear_transpose(function, *(_plain(program.in_avals[i]) for i in linear))
        return transposed(list(values[len(known) :]))

    if not used:
        return [None] * len(arrays)
    types = [program.in_avals[i] for i in known] + [program.out_avals[i] for i in used]
    pulled = _call.bind(
        *(arrays[i] for i in known),
        *(cotangents[i] for i in used),
        program=_trace(pull_back, types),
        maps=tuple((*(mapped[i] for i in known), *[True] * len(used)) for mapped in maps),
    )
    # An argument that a batch shares gets the sum over that batch.
    totals = [
        each.sum([depth for depth, mapped in enumerate(maps) if not mapped[i]])
        for i, each in zip(linear, pulled, strict=True)
    ]
    return _replaced([None] * len(arrays), linear, totals)


def _run(*arrays: Array, program: ClosedJaxpr, maps: _Maps) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, program=program, maps=maps))(*arrays)


class OwnPrimitive(Primitive):
    multiple_results = True

    def is_high(self, *_: object, **__: object) -> bool:
        """From jax 0.12, whether to expand this before compiling. Its lowering does that itself."""
        return False


_call = OwnPrimitive("shardable_call")
_call.def_impl(_run)
_call.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose


def identity(name: str, lower: Callable[..., Sequence[mlir.ir.Value]]) -> Primitive:
    """A primitive that changes no array, and acts only when it is compiled."""
    primitive = OwnPrimitive(name)
    primitive.def_impl(lambda *arrays, **_: arrays)
    primitive.def_abstract_eval(lambda *types, **_: types)
    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = lambda arrays, axes, **options: (
        primitive.bind(*arrays, **options),
        axes,
    )
    return primitive


def unsplit(tree: _Result) -> _Result:
    """The same arrays, which the compiler must keep whole on every device.

    With `jit`'s `in_shardings` alone no mesh is in sight, and only lowering shows the devices.
    """
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(_unsplit.bind(*leaves))


def _lower_unsplit(
    context: mlir.LoweringRuleContext, *values: mlir.ir.Value
) -> Sequence[mlir.ir.Value]:
    devices = context.module_context.axis_context
    if not isinstance(devices, mlir.ShardingContext) or devices.num_devices == 1:
        return values
    whole = NamedSharding(AbstractMesh((devices.num_devices,), ("devices",)), PartitionSpec())
    return mlir.lower_fun(lambda *x: lax.with_sharding_constraint(x, whole))(context, *values)


_unsplit = identity("unsplit", _lower_unsplit)
