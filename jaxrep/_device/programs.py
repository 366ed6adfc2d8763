"""Reading the programs that JAX traces."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import WrappedFun
from jaxtyping import PyTree

# Telling concrete values from those that a transformation is tracing.


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def is_under_transformation(*arguments: PyTree) -> bool:
    # Inside `jit`, even a new constant is traced.
    return is_traced((arguments, jnp.zeros(())))


Atom: TypeAlias = Var | Literal
#: An array, or a literal of whichever type this release of JAX gives it.
Operand: TypeAlias = PyTree
# It moved in jax 0.10.
_CORE = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core  # pyright: ignore[reportAttributeAccessIssue]


def present_trace() -> object:
    """It differs inside each loop, branch, `jit` and `vmap`, from which no value can leave."""
    return _CORE.get_opaque_trace_state()  # pyright: ignore[reportAttributeAccessIssue]


def evaluate(program: Jaxpr, constants: Sequence[Operand], *arguments: Operand) -> list[Operand]:
    return jax.core.eval_jaxpr(program, constants, *arguments)  # pyright: ignore[reportAttributeAccessIssue]


def shape_of(atom: Atom) -> tuple[int, ...]:
    return atom.aval.shape  # pyright: ignore[reportAttributeAccessIssue]


def variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for inner in jax.tree.leaves(list(equation.params.values())):
        if isinstance(inner, Jaxpr | ClosedJaxpr):
            yield inner if isinstance(inner, Jaxpr) else inner.jaxpr


def operations(program: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from operations(inner)


def is_call_of(equation: JaxprEqn, name: str) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == name


def arguments_read(function: Callable[..., PyTree], *arguments: PyTree) -> list[bool]:
    """For each argument, whether any result depends on it."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    used = set(variables(program.outvars))
    for equation in reversed(program.eqns):
        if used.intersection(equation.outvars):
            used.update(variables(equation.invars))
    inputs = jax.tree.unflatten(jax.tree.structure(arguments), [x in used for x in program.invars])
    return [any(jax.tree.leaves(each)) for each in inputs]


def closes_over_tracer(program: ClosedJaxpr) -> bool:
    return is_traced(program.consts)


def calls_python(program: ClosedJaxpr) -> bool:
    """Whether its results may come from a callback, whose code it does not show."""
    names = (equation.primitive.name for equation in operations(program.jaxpr))
    return any(name.endswith("_callback") and name != "debug_callback" for name in names)


def draws_random_numbers(program: ClosedJaxpr) -> bool:
    names = (equation.primitive.name for equation in operations(program.jaxpr))
    return any(name in ("random_bits", "random_gamma") for name in names)


def as_text(value: object) -> str:
    """A program or a part of one, with every constant and no names. It is alike in all processes.

    JAX's own text leaves out constants, and holds names and addresses.
    """
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _program_as_text(value)
    if isinstance(value, tuple | list):
        return f"[{' '.join(map(as_text, value))}]"
    if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _program_as_text(given: Jaxpr | ClosedJaxpr) -> str:
    program, constants = (
        (given.jaxpr, given.consts) if isinstance(given, ClosedJaxpr) else (given, ())
    )
    numbers = {x: place for place, x in enumerate([*program.invars, *program.constvars])}

    def atoms(some: Sequence[Atom]) -> list[str | int]:
        return [
            f"{x.aval} {as_text(np.asarray(x.val))}"
            if isinstance(x, Literal)
            else numbers.setdefault(x, len(numbers))
            for x in some
        ]

    lines = [as_text(constants)]
    for equation in program.eqns:
        # The functions among these are rules for transformations, or callbacks.
        params = {k: x for k, x in equation.params.items() if k != "name" and not _is_rule(x)}
        inputs, outputs = atoms(equation.invars), atoms(equation.outvars)
        lines.append(f"{outputs} = {equation.primitive} {as_text(sorted(params.items()))} {inputs}")
    return "\n".join([*lines, str(atoms(program.outvars))])


def _is_rule(value: object) -> bool:
    return callable(value) or isinstance(value, WrappedFun)
