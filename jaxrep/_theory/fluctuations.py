"""How much a finite population fluctuates, and where that or the grid makes theory fail."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import NotDescribed
from .._base.host import product
from .._device.programs import is_traced
from .._model.model import Model
from .grids import SPLINE_VARIANCE
from .linear import back_substitute, factorise
from .runge_kutta import fixed_step
from .second_order import Chain
from .solvers import Dynamics, Exact, Solver
from .third_order import observing_share

# How much an average over a population's consecutive snapshots varies from run to run.
#
# Each step replaces one donor's state, which is noise, and the drift carries that noise on. The
# equations are linear in the departures from equilibrium. For one second-order norm they neglect
# only that a donor's own goodness may tell whom it admires.

# A sum ends when the squares of its terms have fallen to this share of the first's.
_NEGLIGIBLE = 1e-8
_LONGEST = 100_000


class _Sum(NamedTuple):
    time: Array
    term: Array
    total: Array


class _Linear(NamedTuple):
    """Matrices `[from, to]` for small departures from a state."""

    drift: Array
    # The drift of what two individuals have in common.
    shared_drift: Array
    # `n` times the covariance that a unit of time adds.
    noise: Array

    @staticmethod
    def of(dynamics: Dynamics, state: Array, n: int) -> "_Linear":
        as_donor, as_recipient = dynamics.responses(state)
        moves = state[:, None] * as_donor
        noise = jnp.diag(state + moves.sum(axis=0)) - moves - moves.T
        # Taking out the state lets a constant decay, which has no variance in any case.
        drift = as_donor + as_recipient - state - jnp.eye(len(state))
        # One time in n the recipient is the donor itself, and then nothing passes between two.
        return _Linear(drift, drift - as_recipient / n, noise)


def variance_of_a_sample(
    dynamics: Dynamics,
    state: Array,
    statistics: Float[Array, "states statistics"],
    n: int,
    snapshots: Array,
    less: Array,
) -> Float[Array, " statistics"]:
    """The variance of each statistic's mean over so many snapshots, times the samples in them.

    For independent samples it would be the statistic's own variance. The same quantity for `less`
    snapshots is subtracted, which is nothing if `less` is 0.
    """
    linear = _Linear.of(dynamics, state, n)
    summed = _over_lags(linear.drift, state, statistics, snapshots, less)
    return _covariance(linear, state, statistics, summed, jnp.asarray(_LONGEST))


def variance_of_mean_goodness(dynamics: Dynamics, state: Array, n: int, time: Array) -> Array:
    """In one snapshot of a population that has been near this state for so long."""
    goodness = jnp.tile(jnp.linspace(0, 1, dynamics.nodes), dynamics.layers)[:, None]
    goodness -= product(state, goodness)
    return _covariance(_Linear.of(dynamics, state, n), state, goodness, goodness, time)[0] / n


def _over_lags(drift: Array, state: Array, statistics: Array, span: Array, less: Array) -> Array:
    """The statistics' expected later values, summed over the lags between pairs of snapshots."""
    least = _NEGLIGIBLE * product(state, statistics**2)

    def share_of_pairs(lag: Array, snapshots: Array) -> Array:
        return jnp.maximum(snapshots - lag, 0) / jnp.maximum(snapshots, 1e-30)

    def add(so_far: _Sum) -> _Sum:
        lag, term = so_far.time, so_far.term
        weight = jnp.where(lag > 0, 2, 1) * (share_of_pairs(lag, span) - share_of_pairs(lag, less))
        later = fixed_step(partial(product, drift), term, jnp.ones(()))
        return _Sum(lag + 1, later, so_far.total + weight * term)

    def goes_on(so_far: _Sum) -> Array:
        is_needed = (span > less) & (so_far.time < jnp.minimum(span, _LONGEST))
        return is_needed & (product(state, so_far.term**2) > least).any()

    first = _Sum(jnp.zeros(()), statistics, jnp.zeros_like(statistics))
    return lax.while_loop(goes_on, add, first).total


def _covariance(linear: _Linear, state: Array, left: Array, right: Array, time: Array) -> Array:
    """`n` times the covariance of two statistics in one snapshot, column by column.

    It is Smith's series for the solution of Lyapunov's equation, applied to these vectors alone.
    Each term adds the noise of two more units of the past, back to `time`.
    """
    factors = factorise(jnp.eye(len(state)) - linear.shared_drift)
    both = jnp.concatenate([left, right], axis=1)

    def size(term: Array) -> Array:
        return product(state, term**2).reshape(2, -1).prod(axis=0)

    def add(so_far: _Sum) -> _Sum:
        solved = back_substitute(factors, so_far.term)
        left, right = jnp.split(solved, 2, axis=1)
        total = so_far.total + 2 * (left * product(linear.noise, right)).sum(axis=0)
        return _Sum(so_far.time + 2, 2 * solved - so_far.term, total)

    def goes_on(so_far: _Sum) -> Array:
        return (so_far.time < time) & (size(so_far.term) > _NEGLIGIBLE * size(both)).any()

    return lax.while_loop(goes_on, add, _Sum(jnp.zeros(()), both, jnp.zeros_like(left[0]))).total


# Where `Grid()` must not answer, because its mean goodness may be off by 0.1.
#
# The limits were set against simulations, which `experiments/third_order_error.py` repeats.

# The mean moves by about half of the variance that the grid adds.
_MOST_ADDED_VARIANCE = 0.1
# Third-order theory holds if a step has this many assessment errors, which wipe correlations out,
# and this many more over n.
_ENOUGH_ERRORS, _MORE_IF_SMALL = 0.6, 3.0
# Otherwise it needs this many individuals and observers of a step, and a steady mean goodness.
_ENOUGH_INDIVIDUALS, _ENOUGH_OBSERVERS, _MOST_FLUCTUATION = 20, 11, 0.07
# Correlations take time to build up. They are harmless for this many units for each individual.
_EARLY = 0.05
_LONGEST_SPAN = 10_000


class Accuracy(NamedTuple):
    """Whether each of the two causes of a large error is absent."""

    fine_grid: Array
    weak_correlations: Array

    @property
    def holds(self) -> Array:
        return self.fine_grid & self.weak_correlations

    def require(self) -> None:
        """Refuse if the values are concrete. Traced results are NaN instead."""
        if is_traced(self):
            return
        if not self.weak_correlations.all():
            raise NotDescribed(
                "third-order theory may be off by 0.1 here: assessment errors are so rare that "
                "correlations between opinions last. Use expect or simulate, or for the limit of "
                "a large population, mean_field with n=math.inf"
            )
        if not self.fine_grid.all():
            raise NotDescribed(
                "the grid is too coarse for so few assessment errors, and the mean may be off by "
                "0.1; raise Grid(cells), or use Exact() or closed_form where they apply, or expect"
            )


def accuracy(
    model: Model, solver: Solver, dynamics: Dynamics, state: Array, times: Array
) -> Accuracy:
    """At each of `times`, which may be infinite, given the state at the last of them."""
    everywhere = jnp.ones(times.shape, bool)
    if isinstance(solver, Exact):
        return Accuracy(everywhere, everywhere)
    model, dynamics, state, times = lax.stop_gradient((model, dynamics, state, times))
    cells, observers = dynamics.nodes - 1, observing_share(model)
    errors = model.e2 * observers
    # Variance that the grid adds piles up for as long as it takes errors to wipe the past out.
    added = SPLINE_VARIANCE / cells**2 - errors * (1 - errors) / model.n
    added *= jnp.minimum(times, 1 / errors.clip(1e-30))
    if isinstance(dynamics, Chain):
        return Accuracy(~(added * _curvature(dynamics) > _MOST_ADDED_VARIANCE), everywhere)

    # Where a population of one individual to a cell would fluctuate much, the grid errs likewise.
    size = int(min(model.n, cells))
    are_rare = size * errors < _ENOUGH_ERRORS + _MORE_IF_SMALL / model.n
    in_doubt = are_rare & (times > _EARLY * size)
    span = jnp.where(in_doubt.any(), jnp.minimum(times.max(), _LONGEST_SPAN), 0)
    is_steady = variance_of_mean_goodness(dynamics, state, size, span) < _MOST_FLUCTUATION**2
    is_large = (model.n * observers.clip(1e-30) >= _ENOUGH_OBSERVERS) & (
        model.n >= _ENOUGH_INDIVIDUALS
    )
    return Accuracy(~(added > _MOST_ADDED_VARIANCE), ~in_doubt | (is_steady & is_large))


def _curvature(chain: Chain) -> Array:
    """How far variance moves the next donor's mean: 1 under stern judging, and 0 under scoring."""
    goodness = jnp.linspace(0, 1, chain.nodes)
    change = product(chain.generator, goodness)
    return jnp.abs(change[0] + change[-1] - 2 * jnp.interp(0.5, goodness, change))
