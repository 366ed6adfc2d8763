"""The expected distribution of goodness through time."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import NotDescribed, as_float, check_range
from .._base.types import ArrayLike
from .._device.backend import portable_jit
from .._device.tracing import is_traced
from .._model.distribution import Distribution, distribution_is_valid, named_start
from .._model.model import Model, model_is_valid
from .accuracy import Accuracy, accuracy
from .binomial import laws_by_recursion
from .chances import bad_and_good
from .differentiable_loop import differentiable_loop
from .gaussian import gaussians
from .runge_kutta import fixed_step
from .second_order import Chain
from .series import MAX_TIME, in_continuous_time, in_single_steps
from .solvers import DEFAULT_SOLVER, Dynamics, Exact, Solver, as_distribution, build, prepare
from .third_order import PairDynamics

# Every rate in the equation is of order 1, so one step size suits all models. An adaptive one
# would take long steps near equilibrium, where the value is still but its derivatives are not.
_STEP = 0.25


def evolve(
    model: Model, start: Distribution | str, times: ArrayLike, solver: Solver = DEFAULT_SOLVER
) -> Distribution:
    """The expected distribution of goodness at each of `times`, which form its leading axis.

    `Grid()` solves the paper's equation. `Exact()` applies the recursion for single steps, so
    it is the true mean of simulations; between two steps it interpolates linearly. Where `Grid()`
    may be off by 0.1 in mean goodness, concrete arguments are refused and traced ones give NaN.

    Args:
        model: One norm. `e2` may be 0.
        start: A `Distribution`, `"good"`, `"bad"` or `"random"`. If it has no self-images,
            an individual's is good with a probability equal to its goodness.
        times: One time or several, from 0 to 10,000, in any order.
        solver: `Grid()` or `Exact()`.
    """
    times = as_time_list(times, MAX_TIME)
    model, solver = prepare(model, solver, times.size)
    if isinstance(start, str):
        first = as_float("start", named_start(start))
    elif not isinstance(start, Distribution):
        raise ValueError(f"start must be a Distribution, 'good', 'bad' or 'random', got {start!r}")
    elif start.mass.ndim > 1:
        raise ValueError("start must be one distribution: index it, or batch with jax.vmap")
    else:
        first = start
    result, checks = _evolve(model, first, times, solver)
    checks.require()
    return result


def as_time_list(times: ArrayLike, limit: float = np.inf) -> Array:
    """One time or a list of them. Only `evolve` has a `limit`."""
    times = as_float("times", times)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"times must be a number or a list of numbers, got shape {times.shape}")
    if not is_traced(times) and limit < (latest := np.asarray(times).max()) < np.inf:
        raise NotDescribed(
            f"times must be in [0, {limit}], got {latest:g}; use equilibrium or simulate"
        )
    check_range("times", times, 0, limit)
    return times


@portable_jit
def _evolve(
    model: Model, start: Distribution | Array, times: Array, solver: Solver
) -> tuple[Distribution, Accuracy]:
    dynamics = build(model, solver)
    valid = model_is_valid(model) & (times >= 0) & (times <= MAX_TIME)
    if isinstance(start, Distribution):
        valid &= distribution_is_valid(start)
    # Multiplying, unlike selecting, lets an invalid time's NaN reach its derivative.
    flat = (jnp.nan_to_num(times, posinf=0, neginf=0) * valid).ravel()
    state = _initial_state(model, start, dynamics, solver)
    if not isinstance(dynamics, Chain):
        states = _integrate(dynamics, state, flat)
    elif isinstance(solver, Exact):
        states = in_single_steps(dynamics, state, flat, int(model.n))
    else:
        states = in_continuous_time(dynamics, state, flat)
    checks = accuracy(model, solver, dynamics, states[flat.argmax()], flat.reshape(times.shape))
    return as_distribution(dynamics, states.reshape(*times.shape, -1), valid & checks.holds), checks


def _onto_nodes(mass: Array, nodes: int) -> Array:
    """Split each point between its two nearest nodes, which keeps the mean."""
    position = np.arange(len(mass)) * (nodes - 1) / (len(mass) - 1)
    left = np.minimum(position.astype(int), nodes - 2)
    share = position - left
    return jnp.zeros(nodes).at[left].add(mass * (1 - share)).at[left + 1].add(mass * share)


def _initial_state(
    model: Model, start: Distribution | Array, dynamics: Dynamics, solver: Solver
) -> Array:
    nodes, own = dynamics.nodes, None
    if isinstance(start, Distribution):
        mass, own = _onto_nodes(start.mass, nodes), start.self_image_mass
    elif isinstance(solver, Exact):
        chances = bad_and_good(jnp.stack([start, start]))
        mass = laws_by_recursion(nodes - 1, np.zeros(1, int), chances)[0]
    else:
        chance, cells = start[None], nodes - 1
        mass = gaussians(chance * cells, chance * (1 - chance), model.n, cells)[0]
    if dynamics.layers == 1:
        return mass
    own = mass * jnp.linspace(0, 1, nodes) if own is None else _onto_nodes(own, nodes)
    return jnp.concatenate([mass - own, own])


def _integrate(dynamics: PairDynamics, state: Array, times: Array) -> Array:
    def cross(state: Array, interval: Array) -> tuple[Array, Array]:
        whole_steps = jnp.floor(lax.stop_gradient(interval) / _STEP)

        def step(index: Array, state: Array) -> Array:
            length = jnp.where(index < whole_steps, _STEP, interval - whole_steps * _STEP)
            return fixed_step(dynamics.drift, state, length)

        state = differentiable_loop(whole_steps + 1, step, state, most=int(MAX_TIME / _STEP) + 1)
        return state, state

    order = jnp.argsort(times)
    return lax.scan(cross, state, jnp.diff(times[order], prepend=0))[1][jnp.argsort(order)]
