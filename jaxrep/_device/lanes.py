"""Like `vmap`, but with the batch along the last axis of every array, even inside loops.

`vmap` puts the batch first. The members' entries then lie far apart, and writing one row of each is
a scatter. Along the last axis they fill the lanes of a vector, and such a row is one plain slice.

The function is traced for one member, and each operation of that program is then widened. So no
member can see another, and whatever does not vary between them is computed once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .backend import repeat
from .native import in_one_kernel
from .programs import Atom, Operand, evaluate, is_call_of, shape_of, variables

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")
#: For each of some values, whether it varies between the members, and so has their axis.
_Flags: TypeAlias = tuple[bool, ...]

_ELEMENTWISE = frozenset(
    """
    abs add and ceil clamp clz convert_element_type copy div eq exp floor ge gt integer_pow
    is_finite le log logistic lt max min mul ne neg not or population_count pow rem round select_n
    shift_left shift_right_arithmetic shift_right_logical sign sqrt sub tanh xor
    """.split()  # noqa: SIM905
)
_FOLDS = {"reduce_sum": jnp.add, "reduce_min": jnp.minimum, "reduce_max": jnp.maximum}
_MOST_FOLDED = 8
# A TPU gathers lanes slowly, so it passes over a whole array with a mask. So does a GPU, if small.
_MOST_MASKED, _MOST_MASKED_ON_GPU = 8192, 16
_IN_BOUNDS = "promise_in_bounds"
_TPU_ROWS, _TPU_LANES = 8, 128
_OVER_BATCH = {"unvmap_max": jnp.max, "unvmap_any": jnp.any}


def in_one_wide_kernel(function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
    """`in_one_kernel` for use under `vmap_last_axis`, which calls that once it has widened this."""

    def wide_kernel(argument: _Argument) -> _Result:
        return function(argument)

    # Donating tells the argument from the closure.
    return jax.jit(wide_kernel, donate_argnums=0)(argument)


def member_by_member(function: Callable[[], Array]) -> Array:
    """Under `vmap_last_axis`, call this for the first member, and again for each that differs.

    That is quicker than all at once where few differ, or where they are too few to fill a vector.
    """

    def for_one_member() -> Array:
        return function()

    return jax.jit(for_one_member)()


@jax.jit
def decided_by(value: Array, *causes: Array | int) -> Array:
    """A promise to `vmap_last_axis`: members that share the `causes` share the value."""
    return jnp.copy(value)


def vmap_last_axis(
    function: Callable[..., _Result], varying: PyTree, *arguments: PyTree, platform: str = "cpu"
) -> _Result:
    """Map over the first axis of the leaves that `varying` marks. Every result gains that axis."""
    varying = jax.tree.broadcast(varying, arguments)
    width = len(next(compress(jax.tree.leaves(arguments), jax.tree.leaves(varying))))
    if platform != "tpu" or width < _TPU_ROWS * _TPU_LANES or width % _TPU_LANES:
        return _widened(function, varying, width, platform, *arguments)

    # A TPU's vectors span two axes. Members along both leave none of them empty.
    def folded(leaf: Array, varies: bool) -> Array:
        return leaf.reshape(-1, _TPU_LANES, *leaf.shape[1:]).swapaxes(0, 1) if varies else leaf

    column = functools.partial(_widened, function, varying, width // _TPU_LANES, platform)
    found = _widened(
        column, varying, _TPU_LANES, platform, *jax.tree.map(folded, arguments, varying)
    )
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(width, *x.shape[2:]), found)


def _widened(
    function: Callable[..., _Result], varying: PyTree, width: int, platform: str, *arguments: PyTree
) -> _Result:
    leaves, structure = jax.tree.flatten(arguments)
    flags = tuple(jax.tree.leaves(varying))
    values = [_Value(jnp.moveaxis(x, 0, -1) if f else x, f) for x, f in _zip(leaves, flags)]
    lanes = _Widener(width, platform)
    one = [jax.ShapeDtypeStruct(x.shape, jnp.result_type(x.array)) for x in values]
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(one))
    results = [jnp.moveaxis(lanes.wide(x), -1, 0) for x in lanes.run(program, values)]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_zip = functools.partial(zip, strict=True)


class _Value(NamedTuple):
    array: Operand
    varies: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """As one member sees it."""
        return jnp.shape(self.array)[: -1 if self.varies else None]


def _values(arrays: Sequence[Operand], flags: _Flags) -> list[_Value]:
    return [_Value(*each) for each in _zip(arrays, flags)]


def _flags(values: Sequence[_Value]) -> _Flags:
    return tuple(value.varies for value in values)


class _Widener:
    def __init__(self, width: int, platform: str) -> None:
        self.width, self.on_cpu, self.on_tpu = width, platform == "cpu", platform == "tpu"
        # Nested loops ask the same question many times.
        self.spread = functools.cache(self._spread)

    def _spread(self, program: ClosedJaxpr, flags: _Flags) -> _Flags:
        """Which results vary, given which arguments do."""
        varying: set[Atom] = set(compress(program.jaxpr.invars, flags))

        def vary(atoms: Sequence[Atom]) -> _Flags:
            return tuple(not isinstance(x, Literal) and x in varying for x in atoms)

        for equation in program.jaxpr.eqns:
            varying.update(
                compress(equation.outvars, self.results(equation, vary(equation.invars)))
            )
        return vary(program.jaxpr.outvars)

    def results(self, equation: JaxprEqn, flags: _Flags) -> _Flags:
        """The same for one operation."""
        name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
        if name in _OVER_BATCH or not any(flags):
            return (False,) * count
        if name == "optimization_barrier":
            return flags
        if is_call_of(equation, "decided_by"):
            return (any(flags[1:]),)
        if name == "jit":
            return self.spread(params["jaxpr"], flags)
        if _branches_together(equation, flags):
            return tuple(map(any, _zip(*(self.spread(x, flags[1:]) for x in params["branches"]))))
        if name != "while":
            return (True,) * count
        for_test, for_body, carry = _parts_of_loop(equation, flags)
        while True:
            (ends_apart,) = self.spread(params["cond_jaxpr"], (*for_test, *carry))
            after = self.spread(params["body_jaxpr"], (*for_body, *carry))
            if (grown := tuple(a or b or ends_apart for a, b in _zip(carry, after))) == carry:
                return grown
            carry = grown

    def wide(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the members' axis, and broadcast to a member's `shape`."""
        shape = value.shape if shape is None else shape
        axes = (*range(len(value.shape)), *[len(shape)] * value.varies)
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def matching(self, values: Sequence[_Value], flags: _Flags) -> list[Operand]:
        return [self.wide(x) if flag else x.array for x, flag in _zip(values, flags)]

    def run(self, program: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        known: dict[Atom, _Value] = dict(_zip(jaxpr.invars, arguments))
        known |= {name: _Value(x, False) for name, x in _zip(jaxpr.constvars, program.consts)}

        def read(atoms: Sequence[Atom]) -> list[_Value]:
            return [_Value(x.val, False) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            flags = self.results(equation, _flags(inputs))
            arrays = self._operation(equation, inputs, flags)
            if arrays is None:
                arrays = _by_vmap(jaxpr, equation, inputs)
            known |= _zip(equation.outvars, _values(arrays, flags))
        return read(jaxpr.outvars)

    def _operation(
        self, equation: JaxprEqn, inputs: list[_Value], flags: _Flags
    ) -> Sequence[Operand] | None:
        """None where `vmap` does as well."""
        name, params = equation.primitive.name, equation.params
        if is_call_of(equation, "wide_kernel"):
            return self._kernel(equation, inputs)
        if not any(_flags(inputs)):
            return None
        if is_call_of(equation, "for_one_member"):
            return [self._in_turn(params["jaxpr"], inputs)] if flags[0] else None
        if name in _OVER_BATCH:
            # There may be a further batch around this one.
            return [equation.primitive.bind(_OVER_BATCH[name](inputs[0].array))]
        if name == "optimization_barrier":
            return lax.optimization_barrier([value.array for value in inputs])
        if is_call_of(equation, "decided_by"):
            return [self.wide(inputs[0]) if flags[0] else inputs[0].array[..., 0]]
        if name == "jit":
            return [value.array for value in self.run(params["jaxpr"], inputs)]
        if name == "while":
            return self._loop(equation, inputs, flags)
        if _branches_together(equation, _flags(inputs)):

            def branch(program: ClosedJaxpr) -> Callable[[], list[Operand]]:
                return lambda: self.matching(self.run(program, inputs[1:]), flags)

            return lax.switch(inputs[0].array, [branch(x) for x in params["branches"]])
        result = self._simple(equation, inputs) if len(flags) == 1 else None
        return None if result is None else [result]

    def _simple(self, equation: JaxprEqn, inputs: list[_Value]) -> Array | None:
        name, params = equation.primitive.name, equation.params
        shape, first = shape_of(equation.outvars[0]), inputs[0]
        if _divides_entry_by_entry(equation):
            # XLA multiplies by the reciprocal of a divisor that is broadcast, and 41 / 41 < 1.
            above, below = (self.wide(x, shape) for x in inputs)
            return lax.div(above, lax.optimization_barrier(below))
        if name in _ELEMENTWISE:
            return equation.primitive.bind(*(self.wide(x, shape) for x in inputs), **params)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return lax.broadcast_in_dim(first.array, (*shape, self.width), axes)
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return lax.reshape(first.array, (*shape, self.width))
        if name == "concatenate":
            return lax.concatenate([self.wide(x) for x in inputs], params["dimension"])
        if name == "stack":
            return jnp.stack([self.wide(x) for x in inputs], params["axis"])
        if name.startswith("reduce_") and "axes" in params and not self.on_cpu:
            return equation.primitive.bind(first.array, **params)
        if name in _FOLDS and jnp.issubdtype(first.array.dtype, jnp.integer) and first.array.size:
            return functools.reduce(
                functools.partial(_folded, _FOLDS[name]), sorted(params["axes"])[::-1], first.array
            )
        is_small = math.prod(first.shape) <= _MOST_MASKED_ON_GPU and not self.on_cpu
        if name.startswith("dynamic_") and (self.on_tpu or is_small):
            return self._masked(equation, inputs, shape)
        if name == "dynamic_slice":
            return self._sliced(first, inputs[1:], shape)
        if name == "dynamic_update_slice":
            return self._updated(self.wide(first), self.wide(inputs[1]), inputs[2:])
        return None

    def _masked(
        self, equation: JaxprEqn, inputs: list[_Value], shape: tuple[int, ...]
    ) -> Array | None:
        """Read or write each member's own place by a mask."""
        is_update = equation.primitive.name == "dynamic_update_slice"
        source, corner = inputs[0], inputs[1 + is_update :]
        whole, part = source.shape, inputs[1].shape if is_update else shape
        if not any(_flags(corner)):
            if is_update:
                return self._updated(self.wide(source), self.wide(inputs[1]), corner)
            return self._sliced(source, corner, shape)
        axes = tuple(axis for axis, size in enumerate(whole) if part[axis] < size)
        if any(part[axis] > 1 for axis in axes) or math.prod(whole) > _MOST_MASKED:
            return None
        chosen = jnp.ones((*whole, self.width), bool)
        for axis in axes:
            place = jnp.clip(corner[axis].array, 0, whole[axis] - 1)
            chosen &= lax.broadcasted_iota(place.dtype, chosen.shape, axis) == place
        if is_update:
            return jnp.where(chosen, self.wide(inputs[1]), self.wide(source))
        kept = jnp.where(chosen, self.wide(source), jnp.zeros((), jnp.result_type(source.array)))
        return kept.sum(axes, kept.dtype, keepdims=True)

    def _sliced(self, source: _Value, corner: list[_Value], shape: tuple[int, ...]) -> Array:
        if not any(_flags(corner)):
            places = [x.array for x in corner]
            return _slice(source.array, places, 0, (*shape, self.width))
        if not self.on_cpu:
            return (
                jnp.ravel(source.array)
                .at[self._entries(source, corner, shape)]
                .get(mode=_IN_BOUNDS)
            )
        # The result's axes are the slice's, and then the members'.
        axes, own = tuple(range(len(shape))), (len(shape),) * source.varies
        numbers = lax.GatherDimensionNumbers(axes, (), axes, own, (0,) * source.varies)
        places = jnp.stack([self.wide(x) for x in corner], axis=1)
        return lax.gather(source.array, places, numbers, (*shape, *[1] * len(own)), mode="clip")

    def _entries(self, source: _Value, corner: list[_Value], shape: tuple[int, ...]) -> Array:
        """Where each entry of each member's slice lies in the flattened array.

        A GPU needs further kernels to transpose whole slices, but none for single entries.
        """
        along = functools.partial(lax.broadcasted_iota, jnp.uint32, (*shape, self.width))
        places = jnp.zeros((), jnp.uint32)
        for axis, (size, first) in enumerate(_zip(source.shape, corner)):
            first = jnp.clip(first.array, 0, size - shape[axis]).astype(jnp.uint32)
            places = places * size + first + along(axis)
        return places * self.width + along(len(shape)) if source.varies else places

    def _updated(self, array: Array, part: Array, corner: list[_Value]) -> Array:
        if not any(_flags(corner)):
            return _update(array, part, [x.array for x in corner], 0)
        if not self.on_cpu:
            places = self._entries(_Value(array, True), corner, part.shape[:-1]).ravel()
            flat = array.ravel().at[places].set(part.ravel(), unique_indices=True, mode=_IN_BOUNDS)
            return flat.reshape(array.shape)

        def update_lane(lane: Array, array: Array) -> Array:
            places = [_slice(x.array, [], lane, [1])[0] if x.varies else x.array for x in corner]
            own = _slice(part, [0] * len(corner), lane, (*part.shape[:-1], 1))
            return _update(array, own, places, lane)

        return repeat(self.width, update_lane, array)

    def _loop(self, equation: JaxprEqn, inputs: list[_Value], flags: _Flags) -> list[Operand]:
        for_test, for_body, first = _parts_of_loop(equation, inputs)

        def goes_on(carry: list[Operand]) -> _Value:
            return self.run(equation.params["cond_jaxpr"], [*for_test, *_values(carry, flags)])[0]

        def iterate(carry: list[Operand]) -> list[Operand]:
            after = self.run(equation.params["body_jaxpr"], [*for_body, *_values(carry, flags)])
            new = self.matching(after, flags)
            if not self.spread(equation.params["cond_jaxpr"], (*_flags(for_test), *flags))[0]:
                return new
            return [jnp.where(goes_on(carry).array, *both) for both in _zip(new, carry)]

        start = self.matching(first, flags)
        with jax.named_scope(str(equation.source_info.name_stack) or "lanes"):
            return lax.while_loop(lambda carry: jnp.any(goes_on(carry).array), iterate, start)

    def _in_turn(self, program: ClosedJaxpr, inputs: list[_Value]) -> Array:
        varying = [value.array.reshape(-1, self.width) for value in inputs if value.varies]
        differs = jnp.concatenate([x != x[:, :1] for x in varying]).any(axis=0)
        lanes = jnp.arange(self.width, dtype=jnp.int32)

        def own_result(lane: Array) -> Array:
            own = [x.array[..., lane] if x.varies else x.array for x in inputs]
            # Else XLA moves what the members share out of the loop, and no longer vectorises it.
            (result,) = evaluate(program.jaxpr, program.consts, *lax.optimization_barrier(own))
            return lax.optimization_barrier(result)[..., None]

        def fill(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            lane, results = loop
            own = own_result(lane)
            # A loop of one turn or none works in place, where `cond` would copy.
            results = repeat(
                (lane == 0).astype(jnp.int32), lambda _, x: jnp.broadcast_to(own, x.shape), results
            )
            results = _update(results, own, [0] * (own.ndim - 1), lane)
            return jnp.where(differs & (lanes > lane), lanes, self.width).min(), results

        (one,) = program.out_avals
        start = jnp.int32(0), jnp.zeros((*one.shape, self.width), one.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        return lax.while_loop(lambda loop: loop[0] < self.width, fill, start)[1]

    def _kernel(self, equation: JaxprEqn, inputs: list[_Value]) -> list[Operand]:
        is_own = equation.params["donated_invars"]

        def loop(arrays: list[Operand]) -> list[Operand]:
            own = iter(arrays)
            values = [x._replace(array=next(own)) if f else x for x, f in _zip(inputs, is_own)]
            return [value.array for value in self.run(equation.params["jaxpr"], values)]

        return in_one_kernel(loop, [value.array for value in compress(inputs, is_own)])


def _folded(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """A CPU vectorises this along the lanes, as it does not a reduction over another axis."""
    size = array.shape[axis]
    several = next(x for x in range(min(size, _MOST_FOLDED), 0, -1) if size % x == 0)

    def some(group: Array | int) -> Array:
        part = lax.dynamic_slice_in_dim(array, jnp.uint32(group * several), several, axis)
        return functools.reduce(combine, jnp.unstack(part, axis=axis))

    if several == size:
        return some(0)
    return repeat(size // several - 1, lambda group, x: combine(x, some(group + 1)), some(0))


def _divides_entry_by_entry(equation: JaxprEqn) -> bool:
    """Whether one member alone makes a true division of floats."""
    if equation.primitive.name != "div" or isinstance(below := equation.invars[1], Literal):
        return False
    is_float = jnp.issubdtype(below.aval.dtype, jnp.floating)  # pyright: ignore[reportAttributeAccessIssue]
    return is_float and math.prod(shape_of(below)) == math.prod(shape_of(equation.outvars[0]))


def _branches_together(equation: JaxprEqn, flags: _Flags) -> bool:
    by_platform = equation.params.get("branches_platforms")
    return equation.primitive.name == "cond" and not flags[0] and not by_platform


def _parts_of_loop(
    equation: JaxprEqn, items: Sequence[_Argument]
) -> tuple[Sequence[_Argument], Sequence[_Argument], Sequence[_Argument]]:
    """What the test reads, what the body reads, and what is carried."""
    test, body = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    return items[:test], items[test : test + body], items[test + body :]


def _corner(places: Sequence[Operand], lane: Operand) -> list[Array]:
    dtype = jnp.result_type(*places, 0) if places else jnp.int32
    return [jnp.asarray(x).astype(dtype) for x in (*places, lane)]


def _slice(array: Operand, places: Sequence[Operand], lane: Operand, shape: Sequence[int]) -> Array:
    corner = _corner(places, lane)
    return lax.dynamic_slice(jnp.asarray(array), corner, shape, allow_negative_indices=False)


def _update(array: Array, part: Array, places: Sequence[Operand], lane: Operand) -> Array:
    return lax.dynamic_update_slice(
        array, part, _corner(places, lane), allow_negative_indices=False
    )


def _by_vmap(program: Jaxpr, equation: JaxprEqn, inputs: list[_Value]) -> list[Operand]:
    given = {x: value for x, value in _zip(equation.invars, inputs) if not isinstance(x, Literal)}
    alone = program.replace(
        constvars=(),
        invars=list(dict.fromkeys(variables(equation.invars))),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=program.debug_info._replace(arg_names=None, result_paths=None),
    )
    function = functools.partial(evaluate, alone, ())
    arrays = [value.array for value in given.values()]
    if not any(_flags(inputs)):
        return function(*arrays)
    axes = tuple(-1 if value.varies else None for value in given.values())
    return [jnp.moveaxis(x, 0, -1) for x in jax.vmap(function, axes)(*arrays)]
