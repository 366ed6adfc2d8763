"""Steps by a user's optax optimiser. Only a fit that is given one imports this file."""

import contextlib
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .minimise import LocalQuadratic, Objective, Position

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


class ByOptax:
    """A position's state is the parameters in the form that the optimiser takes, and its own."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optax.with_extra_args_support(
            optimizer.gradient_transformation()
            if isinstance(optimizer, optax.MultiSteps)
            else optimizer
        )

    def begin(self, start: Array) -> Position:
        """`optax.lookahead` needs a fast and a slow copy, and only its state gives it away."""
        held = start
        # A hand-written optimiser may take nothing but an array.
        with contextlib.suppress(AttributeError, TypeError):
            pair = optax.LookaheadParams.init_synced(start)
            if _holds(jax.eval_shape(self.optimizer.init, pair), optax.LookaheadState):
                held = pair
        return Position(start, (held, jax.tree.map(jnp.asarray, self.optimizer.init(held))))

    def move(
        self, problem: Objective, position: Position, slope: LocalQuadratic
    ) -> tuple[Position, Array]:
        held, state = position.state
        updates, state = self.optimizer.update(
            slope.gradient,
            state,
            held,
            value=slope.loss,
            grad=slope.gradient,
            # optax's line searches refuse any extra argument that `value_fn` does not name.
            value_fn=lambda x, curvature=None: problem.loss(problem.inside(x)),
            curvature=slope.curvature,
        )
        held = jax.tree.map(problem.inside, optax.apply_updates(held, updates))
        fast = held.fast if isinstance(held, optax.LookaheadParams) else held
        moved = Position(jnp.asarray(fast), (held, state))
        # Unmoved parameters are not enough: a schedule may be at 0, or gradients be accumulating.
        alike = jax.tree.leaves(jax.tree.map(jnp.array_equal, moved, position))
        return moved, jnp.array(alike).all()


def _holds(tree: PyTree, kind: type) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)
