"""The expected distribution of goodness through time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array, Float

from .._base.checks import NotDescribed, as_float, check_range
from .._base.host import product
from .._base.types import ArrayLike
from .._device.backend import any_in_batch, portable_jit, standard_promotion
from .._device.programs import is_traced
from .._model.distribution import Distribution, distribution_is_valid, named_start
from .._model.model import Model, model_is_valid
from .chances import bad_and_good
from .fluctuations import Accuracy, accuracy
from .grids import gaussians
from .runge_kutta import fixed_step
from .second_order import Chain, laws_by_recursion
from .solvers import DEFAULT_SOLVER, Dynamics, Exact, Solver, as_distribution, build, prepare
from .third_order import PairDynamics

# A loop whose length is traced, and which can be differentiated in both modes and to any order.

_State = TypeVar("_State")
_WORTH_KEEPING = "worth keeping"


def worth_keeping(value: Array) -> Array:
    """Mark a value in the loop's body as cheaper to store than to compute again."""
    return checkpoint_name(value, _WORTH_KEEPING)


def differentiable_loop(
    count: Array, body: Callable[[Array, _State], _State], state: _State, *, most: int
) -> _State:
    """Apply `body(index, state)` for each index below `count`, which is at most `most`.

    Reverse mode needs a fixed length, so this is a scan of scans, which skip what is not needed.
    Each keeps only its states, and computes the rest again on the way back. Equinox's bounded loop
    is much the same, but its inner scan stores all that `body` computes, even for skipped indices.
    """
    offsets = jnp.arange(math.ceil(math.sqrt(most)), dtype=count.dtype)

    def each(
        indices: Array, apply: Callable[[Array, _State], _State], state: _State, *kept: str
    ) -> _State:
        policy = jax.checkpoint_policies.save_only_these_names(*kept)

        @partial(jax.checkpoint, prevent_cse=False, policy=policy)  # pyright: ignore[reportPrivateImportUsage]
        def unless_done(state: _State, index: Array) -> tuple[_State, None]:
            # Under `vmap`, skip only what the whole batch skips: JAX would never skip otherwise.
            needed = any_in_batch(index < count)
            return lax.cond(needed, partial(apply, index), lambda state: state, state), None

        return lax.scan(unless_done, state, indices)[0]

    def one(index: Array, state: _State) -> _State:
        return jax.tree.map(partial(jnp.where, index < count), body(index, state), state)

    def inner_loop(first: Array, state: _State) -> _State:
        return each(first + offsets, one, state, _WORTH_KEEPING)

    return each(offsets * len(offsets), inner_loop, state)


# A Markov chain through time, as a weighted sum of the powers of its kernel.
#
# By time `t` the kernel has acted a random number of times: `Poisson(t)` in continuous time, and
# `Binomial(n t, 1/n)` in single steps. One pass through the powers serves all times at once.
#
# The powers come in blocks. A reverse derivative runs back through each with the kernel's
# transpose, so it costs a fixed multiple of the value at any time.

MAX_TIME = 10_000
_POWERS_AT_ONCE = 64
# From here up, four terms of Stirling's series are as good as float64.
_STIRLING_FROM = 16


def in_continuous_time(chain: Chain, state: Array, times: Array) -> Float[Array, "times nodes"]:
    return _weighted_sum(chain, state, times.max(), lambda powers: _poisson(powers, times[:, None]))


def in_single_steps(
    chain: Chain, state: Array, times: Array, n: int
) -> Float[Array, "times nodes"]:
    """Between two steps, the states are interpolated linearly."""
    steps = jnp.floor(lax.stop_gradient(times) * n)[:, None]
    mean = steps / n

    def binomial(powers: Array) -> Array:
        # Up to a factor, it is two Poisson laws: of the steps that apply the kernel, and the rest.
        rest = _log_poisson(steps - powers, steps - mean, powers - mean)
        return jnp.exp(_log_poisson(powers, mean, mean - powers) + rest)

    states = _weighted_sum(chain, state, times.max(), binomial)
    states /= states.sum(axis=-1, keepdims=True)
    return states + (times[:, None] - mean) * chain.drift(states)


class _PartialSum(NamedTuple):
    # The state after the kernel has acted as often as there are terms so far.
    next_term: Array
    total: Array


def _blocks_needed(time: Array | float) -> Array | float:
    """The weights beyond are below float64's rounding."""
    return (time + 9 * time**0.5 + 16) // _POWERS_AT_ONCE + 1


def _weighted_sum(
    chain: Chain, state: Array, latest: Array, weights: Callable[[Array], Array]
) -> Array:
    """`weights(powers)` has a row for each time."""
    offsets = jnp.arange(_POWERS_AT_ONCE, dtype=state.dtype)

    def add_block(block: Array, so_far: _PartialSum) -> _PartialSum:
        next_term, terms = _powers(chain.generator, so_far.next_term)
        added = product(weights(block * _POWERS_AT_ONCE + offsets), terms)
        return _PartialSum(next_term, so_far.total + added)

    # The first block is always needed, and up to time 10 it is the only one.
    first = add_block(jnp.zeros((), state.dtype), _PartialSum(state, jnp.zeros((), state.dtype)))
    return differentiable_loop(
        jnp.asarray(_blocks_needed(lax.stop_gradient(latest)) - 1),
        lambda block, so_far: add_block(block + 1, so_far),
        first,
        most=int(_blocks_needed(MAX_TIME)),
    ).total


def _walk(generator: Array, state: Array, pushes: Array) -> tuple[Array, Array]:
    """Apply the kernel and add a push, for each push: the last state, and all those before it."""

    def step(state: Array, push: Array) -> tuple[Array, Array]:
        return state + product(state, generator) + push, state

    return lax.scan(step, state, pushes)


@jax.custom_jvp
def _powers(generator: Array, state: Array) -> tuple[Array, Array]:
    return _walk(generator, state, jnp.zeros((_POWERS_AT_ONCE, 1), state.dtype))


@_powers.defjvp
@standard_promotion
def _powers_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The generator's change acts on a whole block of terms in one matrix product.

    JAX's own rule, in reverse, would add an outer product to the whole matrix for every term.
    """
    (generator, state), (generator_change, state_change) = primals, tangents
    last, terms = map(worth_keeping, _powers(generator, state))
    pushes = product(terms, generator_change)
    # The walk is linear, so this is a walk from the changes. jax 0.8 transposes it only this way.
    changes = jax.jvp(
        partial(_walk, generator), (state, jnp.zeros_like(terms)), (state_change, pushes)
    )[1]
    return (last, terms), changes


def _log_poisson(count: Array, mean: Array, excess: Array) -> Array:
    """The log chance of `count`, given `excess = mean - count` with all its digits.

    It is measured from the law whose mean is `count`. The usual formula is a difference of terms
    near `count * log(count)`, and at long times float32 would keep only two digits of it.
    """
    size = jnp.maximum(count, 1)
    shift = jnp.where(mean < count / 2, xlogy(count, mean / size), xlog1py(count, excess / size))
    series = jnp.polyval(jnp.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), size**-2) / size
    at_own_mean = jnp.where(
        count < _STIRLING_FROM,
        xlogy(count, size) - count - gammaln(size + 1),
        -jnp.log(2 * math.pi * size) / 2 - series,
    )
    return jnp.where(count < 0, -jnp.inf, at_own_mean + shift - excess)


@jax.custom_jvp
def _poisson(count: Array, mean: Array) -> Array:
    return jnp.exp(_log_poisson(count, mean, mean - count))


@_poisson.defjvp
@standard_promotion
def _poisson_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Unlike the derivative of the logarithm, this holds at time 0. Counts are constants."""
    count, mean = primals
    chance = _poisson(count, mean)
    return chance, (_poisson(count - 1, mean) - chance) * tangents[1]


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
