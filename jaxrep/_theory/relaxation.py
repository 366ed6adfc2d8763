"""How fast the equilibrium is approached."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import nan_unless, warn
from .._device.backend import portable_jit, standard_promotion
from .._device.tracing import is_traced
from .._model.model import Model
from .accuracy import Accuracy
from .equilibrium import checked_stationary, require_errors
from .linear import eigensystem, eigenvalues
from .solvers import DEFAULT_SOLVER, Solver, build, prepare

_MAX_DISAGREEMENT = 3e-3


def relaxation_time(model: Model, solver: Solver = DEFAULT_SOLVER) -> Float[Array, ""]:
    """1 over the spectral gap: the time in which a small departure finally shrinks by a factor e.

    Ten of them are usually enough `burn_in`, but a distant start can first linger, as all-good
    does under SH with few errors; `evolve` shows that. The result is NaN where rounding hides the
    eigenvalue. It has first derivatives only, and JAX cannot compute it on a TPU.
    """
    model, solver = prepare(model, solver)
    require_errors(model)
    time, checks = _relaxation_time(model, solver)
    checks.require()
    if not is_traced(time) and jnp.isnan(time):
        warn("the spectral gap is lost in rounding, so the result is NaN; use float64, or evolve")
    return time


@portable_jit
def _relaxation_time(model: Model, solver: Solver) -> tuple[Array, Accuracy]:
    dynamics = build(model, solver)
    state, valid, checks = checked_stationary(model, solver, dynamics)
    jacobian = dynamics.jacobian(state)
    rate = _slowest_rate(jacobian)
    # The transpose has the same eigenvalues but other rounding, which these can magnify hugely.
    check = _slowest_rate(lax.stop_gradient(jacobian.T))
    accurate = jnp.abs(rate - check) < -_MAX_DISAGREEMENT * rate
    return nan_unless(valid & accurate, -1 / rate), checks


def _slowest(values: Array) -> Array:
    """The place of the largest real part, leaving out the conserved mass's eigenvalue of 0."""
    return jnp.argmax(values.real.at[jnp.argmin(jnp.abs(values))].set(-jnp.inf))


@jax.custom_jvp
def _slowest_rate(matrix: Array) -> Array:
    values = eigenvalues(matrix)
    return values[_slowest(values)].real


@_slowest_rate.defjvp
@standard_promotion
def _slowest_rate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """From one pair of eigenvectors. JAX's rule inverts them all, and they are nearly dependent."""
    values, left, right = eigensystem(primals[0])
    index = _slowest(values)
    left, right = left[:, index].conj(), right[:, index]
    sensitivity = (jnp.outer(left, right) / (left * right).sum()).real
    return values[index].real, (sensitivity * tangents[0]).sum()
