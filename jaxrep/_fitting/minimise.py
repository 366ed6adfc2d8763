"""One optax loop for both fits, and the optimiser that they use by default."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from .._theory.linear import solve

_MAX_RETRIES = 12


class Problem(NamedTuple):
    loss: Callable
    # Parameters to (loss, gradient, positive definite curvature).
    expand: Callable
    lower: Any
    upper: Any


class Minimum(NamedTuple):
    parameters: Any
    loss: Any
    converged: Any
    steps: Any
    losses: Any  # after `steps`, the best loss repeats


def _newton_step(gradient: Array, curvature: Array, damping: Any) -> Array:
    scale = lax.rsqrt(jnp.diag(curvature))
    scaled = curvature * scale * scale[:, None] + damping * jnp.eye(len(gradient))
    return -scale * solve(scaled, gradient * scale)


def _least_damping() -> float:
    return 100 * float(jnp.finfo(jnp.float32).eps)


def fisher_scoring() -> optax.GradientTransformationExtraArgs:
    """Newton steps on the expected curvature, damped as far as needed to go downhill.

    Classes differ a hundredfold in weight, which first-order methods take thousands of steps over.
    """

    def init(params: Any) -> Array:
        return jnp.full((), 1e-2, params.dtype)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple:
        # Near the minimum, rounding in the loss exceeds what a step can gain.
        ceiling = extra["value"] * (1 + 1e-5) + 1e-10

        def attempt(carry: tuple) -> tuple:
            tries, damping, _, _ = carry
            step = _newton_step(updates, extra["curvature"], damping)
            improved = extra["value_fn"](params + step) <= ceiling
            return tries + 1, damping * jnp.where(improved, 0.2, 6), step, improved

        start = (0, state, jnp.zeros_like(params), False)
        _, damping, step, improved = lax.while_loop(
            lambda carry: ~carry[3] & (carry[0] < _MAX_RETRIES), attempt, start
        )
        return jnp.where(improved, step, 0), jnp.clip(damping, _least_damping(), 1e6)

    return optax.GradientTransformationExtraArgs(init, update)


def minimise(
    problem: Problem, start: Array, optimizer: Any, max_steps: int, tolerance: Callable
) -> Minimum:
    """Descend until a full Newton step would gain less than `tolerance(loss)`."""
    optimizer = optax.with_extra_args_support(optimizer)

    def inside(parameters: Any) -> Any:
        return optax.projections.projection_box(parameters, problem.lower, problem.upper)

    def step(carry: tuple) -> tuple:
        parameters, state, best, _ = carry
        loss, gradient, curvature = problem.expand(parameters)
        free = jnp.where(gradient > 0, parameters > problem.lower, parameters < problem.upper)
        gradient = jnp.where(free, gradient, 0)
        curvature = jnp.where(free & free[:, None], curvature, jnp.eye(len(free)))
        gain = -(gradient * _newton_step(gradient, curvature, _least_damping())).sum() / 2
        converged = gain < tolerance(loss)
        keep = converged | (loss < best.loss)
        best = Minimum(
            jnp.where(keep, parameters, best.parameters),
            jnp.where(keep, loss, best.loss),
            converged,
            best.steps + 1,
            best.losses.at[best.steps].set(loss),
        )

        def move() -> tuple:
            updates, moved_state = optimizer.update(
                gradient,
                state,
                parameters,
                value=loss,
                grad=gradient,
                # optax's line searches refuse any extra argument that `value_fn` does not name.
                value_fn=lambda x, curvature=None: problem.loss(inside(x)),
                curvature=curvature,
            )
            return inside(optax.apply_updates(parameters, updates)), moved_state

        stop = converged | ~jnp.isfinite(gain)
        moved, state = lax.cond(stop, lambda: (parameters, state), move)
        # A schedule may begin at a rate of 0, so only a later standstill is final.
        stuck = (moved == parameters).all() & (best.steps > 2)
        return moved, state, best, stop | stuck | (best.steps == max_steps)

    start = inside(start)
    nothing_yet = Minimum(start, jnp.full((), jnp.inf, start.dtype), False, 0, jnp.zeros(max_steps))
    state = jax.tree.map(jnp.asarray, optimizer.init(start))
    best = lax.while_loop(lambda carry: ~carry[3], step, (start, state, nothing_yet, False))[2]
    loss = jnp.where(jnp.isfinite(best.loss), best.loss, jnp.nan)
    losses = jnp.where(jnp.arange(max_steps) < best.steps, best.losses, loss)
    return best._replace(loss=loss, losses=losses)
