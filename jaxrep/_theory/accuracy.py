"""Where `Grid()` must not answer, because its mean goodness may be off by 0.1.

The limits were set against simulations, which `experiments/third_order_error.py` repeats.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.checks import NotDescribed
from .._base.host import product
from .._device.programs import is_traced
from .._model.model import Model
from .fluctuations import variance_of_mean_goodness
from .gaussian import SPLINE_VARIANCE
from .second_order import Chain
from .solvers import Dynamics, Exact, Solver
from .third_order import observing_share

# The mean moves by about half of the variance that the grid adds.
_MOST_ADDED_VARIANCE = 0.1
# Third-order theory holds if a step has this many assessment errors, which wipe correlations out,
# and this many more over n.
_ENOUGH_ERRORS, _MORE_IF_SMALL = 0.6, 3.0
# Otherwise it needs this many individuals and observers of a step, and a steady mean goodness.
_ENOUGH_INDIVIDUALS, _ENOUGH_OBSERVERS, _MOST_FLUCTUATION = 20, 11, 0.07
# Correlations take time to build up. They are harmless for this many units for each individual.
_EARLY = 0.05
_LONGEST = 10_000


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
    span = jnp.where(in_doubt.any(), jnp.minimum(times.max(), _LONGEST), 0)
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
