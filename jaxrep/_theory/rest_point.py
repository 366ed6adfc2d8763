"""The rest point that a small system of equations reaches from its start, with derivatives."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._base.host import product
from .._device.backend import any_in_batch
from .linear import (
    back_substitute,
    factorise,
    has_positive_determinant,
    implicit_root,
)

_MAX_STEPS = 1000
# The error allowed in a step, as a share of a chance or of its complement, whichever is less.
_STEP_ERROR = 0.01
_SMALLEST_SCALE = 1e-3
_MOST_ROUNDING = 1e-3
_LEAST_SHRINKING = 0.5


class Flow(eqx.Module):
    """Equations `d state / dt = gains - losses`, for a state that is a pytree of arrays."""

    #: Whether each entry of the state is a probability. If not, it is of order 1.
    holds_chances: ClassVar[bool] = True

    @abc.abstractmethod
    def all_good(self) -> PyTree:
        """The state at the start."""

    @abc.abstractmethod
    def gains_and_losses(self, state: PyTree) -> tuple[PyTree, PyTree]:
        """They are kept apart because their size tells how much rounding the difference holds."""

    def unravelled(self, vector: Array) -> PyTree:
        return ravel_pytree(self.all_good())[1](vector)

    def both_sides(self, vector: Array) -> Array:
        return ravel_pytree(self.gains_and_losses(self.unravelled(vector)))[0].reshape(2, -1)

    def drift(self, vector: Array) -> Array:
        gains, losses = self.both_sides(vector)
        return gains - losses


class _Path(NamedTuple):
    steps: Array
    state: Array
    step_length: Array
    jacobian: Array
    # How many steps in a row have been negligible steps of Newton's method.
    still: Array


def _follow(drift: Callable[[Array], Array], start: Array, holds_chances: bool) -> _Path:
    """Linearly implicit Euler steps under error control, and Newton's method once it is safe.

    Newton's method alone may jump to another rest point, and explicit steps would need about
    `1 / e2` of them.
    """
    identity, negligible = jnp.eye(len(start)), float(jnp.finfo(start.dtype).eps) ** 0.5 / 2

    def inside(state: Array) -> Array:
        return jnp.clip(state, 0, 1) if holds_chances else state

    def step(path: _Path) -> _Path:
        state = path.state
        jacobian, slope = jax.jacfwd(lambda x: (drift(x),) * 2, has_aux=True)(state)
        scale = jnp.minimum(state, 1 - state) + _SMALLEST_SCALE if holds_chances else 1.0
        allowed = _STEP_ERROR * scale

        undamped = factorise(-jacobian)
        to_root = back_substitute(undamped, slope)
        near = (jnp.abs(to_root) < allowed).all() & has_positive_determinant(undamped)

        damped = factorise(identity / path.step_length - jacobian)
        moved = inside(state + back_substitute(damped, slope))
        error = jnp.max(jnp.abs(back_substitute(damped, drift(moved) - slope)) / (2 * allowed))
        # A negative determinant marks a step so long that it would turn growth into decay.
        error = jnp.where(has_positive_determinant(damped) & jnp.isfinite(error), error, jnp.inf)
        growth = jnp.clip(0.8 * lax.rsqrt(error), 0.2, 5)
        return _Path(
            jnp.where(jnp.isfinite(slope).all(), path.steps + 1, _MAX_STEPS),
            jnp.where(near, inside(state + to_root), jnp.where(error < 1, moved, state)),
            jnp.minimum(path.step_length * growth, 1e36),
            jacobian,
            jnp.where(near & (jnp.abs(to_root).max() < negligible), path.still + 1, 0),
        )

    first = _Path(jnp.int32(0), start, jnp.asarray(0.1, start.dtype), identity, jnp.int32(0))
    # After a second negligible step, the Jacobian too is that of the root.
    return lax.while_loop(lambda path: (path.steps < _MAX_STEPS) & (path.still < 2), step, first)


def _attracts(jacobian: Array) -> Array:
    """Whether no small departure grows. It needs no eigenvalues, which a TPU cannot compute."""
    identity = jnp.eye(len(jacobian))
    # The trapezoidal rule keeps growth and decay apart at any step length. This takes 2**13 steps.
    step = back_substitute(factorise(identity - jacobian), identity + jacobian)
    return jnp.abs(lax.fori_loop(0, 13, lambda _, x: product(x, x), step)).max() < 1e12


class Anchor(NamedTuple):
    """A rest point, in the form from which those of similar equations are found quickly."""

    state: Array
    # The inverse of minus the Jacobian there.
    inverse: Array
    # Whether it was found from an earlier anchor, and not from all good.
    is_carried: Array


def settle(flow: Flow, near: Anchor | None = None) -> tuple[PyTree, Array, Anchor]:
    """The state reached from all good, and whether it is an accurate, stable one.

    Given `near`, it is the rest point close to that if there is one, stable or not, and whatever
    all good leads to. That is far quicker, but has no derivative in reverse.
    """
    if near is None:
        state, converged, anchor = _from_all_good(flow)
        return flow.unravelled(state), converged, anchor
    close, is_found = _close_to(flow, near)
    found = close, is_found, near._replace(is_carried=is_found)
    anew = lax.cond(any_in_batch(~is_found), lambda: _from_all_good(flow), lambda: found)
    state, converged, anchor = jax.tree.map(partial(jnp.where, is_found), found, anew)
    return flow.unravelled(state), converged, _moved(anchor, *lax.stop_gradient((flow, state)))


def _from_all_good(flow: Flow) -> tuple[Array, Array, Anchor]:
    frozen = lax.stop_gradient(flow)
    start = ravel_pytree(frozen.all_good())[0]
    path = _follow(frozen.drift, start, flow.holds_chances)
    factors = factorise(-path.jacobian)
    inverse = back_substitute(factors, jnp.eye(len(start)))
    rounding = jnp.finfo(start.dtype).eps * jnp.abs(frozen.both_sides(path.state)).max(axis=0)
    magnified = product(jnp.abs(inverse), rounding)
    converged = (path.still >= 2) & (magnified.max() < _MOST_ROUNDING) & _attracts(path.jacobian)
    root = implicit_root(partial(flow.drift), path.state, factors)
    return root, converged, Anchor(path.state, inverse, jnp.array(False))


def _moved(anchor: Anchor, flow: Flow, state: Array) -> Anchor:
    """Each of Schulz's iterations squares the inverse's error. LAPACK would wake its threads."""
    jacobian, inverse = jax.jacfwd(partial(flow.drift))(state), anchor.inverse
    for _ in range(2):
        inverse = 2 * inverse + product(inverse, product(jacobian, inverse))
    return Anchor(state, inverse, anchor.is_carried)


def _close_to(flow: Flow, near: Anchor) -> tuple[Array, Array]:
    """Newton's method with the anchor's Jacobian, for as long as its steps shrink fast."""
    eps = float(jnp.finfo(near.state.dtype).eps)

    def step(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, size, _ = loop
        move = product(near.inverse, flow.drift(state))
        return state + move, jnp.abs(lax.stop_gradient(move)).max(), size

    def goes_on(loop: tuple[Array, Array, Array]) -> Array:
        _, size, before = loop
        return (size > 4 * eps) & (size < _LEAST_SHRINKING * before)

    one = jnp.ones((), near.state.dtype)
    state, size, _ = lax.while_loop(goes_on, step, (near.state, one, one * jnp.inf))
    # The inverse magnifies the rounding of the drift.
    return state, size <= 4 * eps * jnp.maximum(jnp.abs(near.inverse).sum(axis=1).max(), 1)
