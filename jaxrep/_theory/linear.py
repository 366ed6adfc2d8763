"""Dense linear algebra: full precision, implicit derivatives, and no host callbacks.

jaxlib 0.10.2 deadlocks when batched LAPACK calls occupy all its threads at once, so on a CPU each
call here takes one matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array

from .._base.host import array_library, product
from .._base.types import Numbers
from .._device.backend import in_turn_on_cpu

# The LU matrix and its pivots.
Factors: TypeAlias = tuple[Array, Array]

factorise = in_turn_on_cpu(linalg.lu_factor)
back_substitute = in_turn_on_cpu(linalg.lu_solve)
_back_substitute_transposed = in_turn_on_cpu(partial(linalg.lu_solve, trans=1))
eigenvalues = in_turn_on_cpu(jnp.linalg.eigvals)
# The eigenvalues, and the left and the right eigenvectors.
eigensystem = in_turn_on_cpu(lax.linalg.eig)
symmetric_eigensystem = in_turn_on_cpu(jnp.linalg.eigh)


def contract(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def solve_factorised(apply: Callable[[Array], Array], factors: Factors, target: Array) -> Array:
    """Invert the linear map `apply`, whose derivatives then need only the same constant factors."""
    return lax.custom_linear_solve(
        apply,
        target,
        lambda _, vector: back_substitute(factors, vector),
        lambda _, vector: _back_substitute_transposed(factors, vector),
    )


def implicit_root(function: Callable[[Array], Array], root: Array, factors: Factors) -> Array:
    """A known root, with its derivatives. `factors` are those of minus the Jacobian there."""

    def solve_tangent(linearised: Callable[[Array], Array], target: Array) -> Array:
        return solve_factorised(lambda x: -linearised(x), factors, -target)

    return lax.custom_root(function, root, lambda _, x: x, solve_tangent)


def solve(matrix: Numbers, target: Numbers) -> Numbers:
    if (xp := array_library()) is np:
        return xp.linalg.solve(matrix, target)
    return solve_factorised(partial(product, matrix), factorise(lax.stop_gradient(matrix)), target)


def has_positive_determinant(factors: Factors) -> Array:
    lu, pivots = factors
    return ((jnp.diag(lu) < 0) ^ (pivots != jnp.arange(len(lu)))).sum() % 2 == 0
