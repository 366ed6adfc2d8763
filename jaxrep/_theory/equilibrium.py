"""The stationary state and its implicit derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import NotDescribed, nan_unless, warn
from .._device.backend import portable_jit, standard_promotion
from .._device.programs import is_traced
from .._model.distribution import Distribution
from .._model.model import Model, model_is_valid
from . import linear
from .fluctuations import Accuracy, accuracy
from .solvers import DEFAULT_SOLVER, Dynamics, Solver, as_distribution, build, prepare
from .third_order import observing_share

_MAX_STEPS = 200


def equilibrium(model: Model, solver: Solver = DEFAULT_SOLVER) -> Distribution:
    """The stationary distribution of goodness.

    Derivatives of any order, forward or reverse, are implicit. Where the solve is not accurate,
    `.converged` is false and the mass is NaN. A third-order norm can have several equilibria;
    this one is found by following the dynamics from all-good. Where `Grid()` may be off by 0.1 in
    mean goodness, a concrete model is refused and a traced one gives NaN.

    Args:
        model: One norm, with `e2 > 0`.
        solver: `Grid()` or `Exact()`.
    """
    model, solver = prepare(model, solver)
    require_errors(model)
    result, checks = _equilibrium(model, solver)
    checks.require()
    report_failure(result.converged, "evolve or simulate")
    return result


def require_assessment_errors(model: Model, routes: str) -> None:
    if not is_traced(model.e2) and float(model.e2) == 0:
        raise NotDescribed(
            "e2 must be in (0, 0.5] for an equilibrium, because at 0 the outcome can depend on the "
            f"start; use {routes}"
        )


def require_errors(model: Model) -> None:
    require_assessment_errors(model, "evolve or simulate")
    observation = model.observation
    if model.n == np.inf and not is_traced(observation) and np.asarray(observation) == 0:
        raise NotDescribed("observation must be in (0, 1] for an equilibrium at n = inf")


def has_equilibrium(model: Model) -> Array:
    return model_is_valid(model) & (model.e2 > 0) & (observing_share(model) > 0)


def report_failure(converged: Array, routes: str) -> None:
    if not is_traced(converged) and not converged:
        advice = f"use {routes}"
        if jnp.result_type(float) == jnp.float32:
            advice = "set jax_enable_x64 (on a CPU or GPU), or " + advice
        warn(f"no accurate, stable equilibrium was found, so the result is NaN; {advice}")


@portable_jit
def _equilibrium(model: Model, solver: Solver) -> tuple[Distribution, Accuracy]:
    dynamics = build(model, solver)
    state, valid, checks = checked_stationary(model, solver, dynamics)
    return as_distribution(dynamics, state, valid), checks


def checked_stationary(
    model: Model, solver: Solver, dynamics: Dynamics
) -> tuple[Array, Array, Accuracy]:
    """The stationary state, whether it can be trusted, and any reason to refuse the model."""
    state, converged = _stationary(dynamics)
    # A state that was not found says nothing about the model.
    checks = accuracy(model, solver, dynamics, state, jnp.where(converged, jnp.inf, 0))
    return state, converged & has_equilibrium(model) & checks.holds, checks


def _residual(dynamics: Dynamics, state: Array, guess: Array) -> Array:
    """The drift, plus a pull toward mass 1 that makes the root unique.

    The pull has the shape of `guess`. Under L8, rounding error put into an empty tail would grow a
    millionfold on its way out.
    """
    return dynamics.drift(state) + (1 - state.sum()) * guess


def _factorised(dynamics: Dynamics, guess: Array, damping: Array | float = 0.0) -> linear.Factors:
    """The LU factors of `damping` minus the residual's Jacobian."""
    return linear.factorise(
        damping * jnp.eye(len(guess)) + guess[:, None] - dynamics.jacobian(guess).T
    )


class _Approach(NamedTuple):
    steps: Array
    state: Array
    last_change: Array


def _follow_dynamics(dynamics: Dynamics, state: Array, tolerance: float) -> Array:
    """Implicit Euler steps that lengthen as the drift dies, and so end as Newton's method."""

    def step(approach: _Approach) -> _Approach:
        state = approach.state
        residual = _residual(dynamics, state, state)
        change = linear.back_substitute(
            _factorised(dynamics, state, jnp.abs(residual).sum()), residual
        )
        moved = jnp.maximum(state + change, 0)
        return _Approach(approach.steps + 1, moved / moved.sum(), jnp.abs(change).sum())

    def unsettled(approach: _Approach) -> Array:
        return (approach.steps < _MAX_STEPS) & (approach.last_change > tolerance)

    start = _Approach(jnp.int32(0), state, jnp.asarray(jnp.inf, state.dtype))
    return lax.while_loop(unsettled, step, start).state


def _stationary(dynamics: Dynamics) -> tuple[Array, Array]:
    frozen = lax.stop_gradient(dynamics)
    state = jnp.zeros(dynamics.layers * dynamics.nodes)
    guess = uniform = state + 1 / len(state)
    rounding = float(jnp.finfo(state.dtype).eps)
    tolerance = 2 * rounding**0.5
    if dynamics.layers == 2:
        state = guess = _follow_dynamics(frozen, state.at[-1].set(1), tolerance / 4)
    factors = _factorised(frozen, guess)

    # One Newton step solves a linear chain. The next refines it, and its size measures the error.
    state += linear.back_substitute(factors, _residual(frozen, state, guess))
    correction = linear.back_substitute(factors, _residual(frozen, state, guess))
    # A negative determinant marks a saddle, which the dynamics would leave.
    converged = (jnp.abs(correction).sum() < tolerance) & linear.has_positive_determinant(factors)
    # Where the dynamics magnify rounding this much, a small correction proves nothing.
    converged &= rounding * jnp.abs(linear.back_substitute(factors, uniform)).sum() < 0.1
    # A last pass through the kernel replaces rounding noise in the tails by their true decay.
    state = jnp.maximum(state + correction, 0)
    state += frozen.drift(state)
    return linear.implicit_root(lambda x: _residual(dynamics, x, guess), state, factors), converged


# How fast the equilibrium is approached.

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
    values = linear.eigenvalues(matrix)
    return values[_slowest(values)].real


@_slowest_rate.defjvp
@standard_promotion
def _slowest_rate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """From one pair of eigenvectors. JAX's rule inverts them all, and they are nearly dependent."""
    values, left, right = linear.eigensystem(primals[0])
    index = _slowest(values)
    left, right = left[:, index].conj(), right[:, index]
    sensitivity = (jnp.outer(left, right) / (left * right).sum()).real
    return values[index].real, (sensitivity * tangents[0]).sum()
