"""Single Runge-Kutta steps with diffrax's coefficients, for equations that do not depend on time.

`diffeqsolve` makes host callbacks, which `jax.export` refuses. A bare scan over the stages has
none, and is far quicker to compile in reverse.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.host import product
from .linear import factorise, solve_factorised

if TYPE_CHECKING:
    from diffrax import ButcherTableau

Drift: TypeAlias = Callable[[Array], Array]

# The number is fixed so that a step can be differentiated. What they leave undone counts as error.
_NEWTON_ITERATIONS = 3


class RungeKuttaStep(NamedTuple):
    state: Array
    # An estimate of the size of each entry's error, which falls as the fifth power of the length.
    error: Array


def _tableau(solver: Literal["Tsit5", "Kvaerno5"]) -> "ButcherTableau":
    # Imported on first use, because it would add a fifth to the time of importing jaxrep.
    import diffrax

    return getattr(diffrax, solver).tableau


def _weights(*rows: np.ndarray) -> Float[Array, "rows stages"]:
    stages = max(map(len, rows))
    return jnp.asarray(np.array([np.pad(row, (0, stages - len(row))) for row in rows]), float)


def _explicit_moves(drift: Drift, state: Array, length: Array, weights: Array) -> Array:
    """Row `i` is the way from `state` to where stage `i + 1` reads the drift."""

    own_axes = range(1, state.ndim + 1)

    def stage(moves: Array, index: Array) -> tuple[Array, None]:
        slope = drift(state + moves[index - 1] * (index > 0))
        return moves + length * jnp.expand_dims(weights[:, index], own_axes) * slope, None

    nowhere = jnp.zeros((len(weights), *state.shape), state.dtype)
    return lax.scan(stage, nowhere, jnp.arange(len(weights)))[0]


def fixed_step(drift: Drift, state: Array, length: Array) -> Array:
    """A step of Tsit5 without its last stage, which only serves to estimate the error."""
    weights = _weights(*_tableau("Tsit5").a_lower)
    return state + _explicit_moves(drift, state, length, weights)[-1]


def explicit_step(drift: Drift, state: Array, length: Array) -> RungeKuttaStep:
    """A step of Tsit5. It is unstable if it is much longer than the quickest relaxation."""
    tableau = _tableau("Tsit5")
    moves = _explicit_moves(drift, state, length, _weights(*tableau.a_lower, tableau.b_error))
    return RungeKuttaStep(state + moves[-2], jnp.abs(moves[-1]))


class _Stages(NamedTuple):
    # As in `_explicit_moves`, without each stage's own term. The last row is the error.
    known_moves: Array
    # The way to where the latest stage read the drift, and the step's length times that drift.
    move: Array
    change: Array
    last_correction: Array


def implicit_step(
    drift: Drift, state: Float[Array, "rows size"], length: Array, jacobian: Array
) -> RungeKuttaStep:
    """A step of Kvaerno5, which is stable at any length.

    Newton's method solves each stage, with the one constant `jacobian` for every row of the state.
    """
    tableau = _tableau("Kvaerno5")
    weights, own_weight = _weights(*tableau.a_lower, tableau.b_error), float(tableau.b_sol[-1])
    matrix = lax.stop_gradient(jnp.eye(len(jacobian)) - length * own_weight * jacobian)
    factors = factorise(matrix)

    def divided(rows: Array) -> Array:
        return solve_factorised(partial(product, matrix), factors, rows.T).T

    def iterate(stages: _Stages, index: Array) -> tuple[_Stages, None]:
        """The first stage is explicit. It shares this loop so that the drift is compiled once."""
        stage, iteration = jnp.divmod(index + _NEWTON_ITERATIONS - 1, _NEWTON_ITERATIONS)
        known = stages.known_moves[stage - 1]

        def correction(move: Array, change: Array) -> Array:
            return jnp.where(stage > 0, divided(known + own_weight * change - move), 0)

        # A stage's first guess is a step of Newton's method from the last, whose drift is known.
        move = stages.move + (iteration == 0) * correction(stages.move, stages.change)
        change = length * drift(state + move)
        last = correction(move, change)
        move += last
        # Reading the drift again would magnify what is left of the error by the stiffness.
        change = jnp.where(stage > 0, (move - known) / own_weight, change)
        counted = weights[:, stage] * (iteration == _NEWTON_ITERATIONS - 1)
        left = jnp.abs(lax.stop_gradient(last)) * (iteration == _NEWTON_ITERATIONS - 1)
        known_moves = stages.known_moves + counted[:, None, None] * change
        return _Stages(known_moves, move, change, jnp.maximum(stages.last_correction, left)), None

    nothing = jnp.zeros_like(state)
    first = _Stages(jnp.zeros((len(weights), *state.shape), state.dtype), nothing, nothing, nothing)
    iterations = jnp.arange(1 + (len(weights) - 1) * _NEWTON_ITERATIONS)
    stages = lax.scan(iterate, first, iterations)[0]
    return RungeKuttaStep(
        state + stages.move, jnp.abs(stages.known_moves[-1]) + stages.last_correction
    )
