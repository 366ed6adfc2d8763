"""The paper's Gaussian mixture, by one construction for all 16 norms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import NotDescribed, as_size, nan_unless
from .._base.host import product
from .._base.types import IntLike
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._model.distribution import Mixture
from .._model.model import Model
from .._model.scope import plain, require_second_order
from .chances import action_chances, verdict_chances
from .equilibrium import has_equilibrium, require_errors
from .solvers import warn_if_not_gaussian

# Enough for the slowest chain, GBGG at e1 = 0, down to e2 = 1e-6.
_DEFAULT_CLASSES = 8192


def closed_form(model: Model, *, classes: IntLike | None = None) -> Mixture:
    """The equilibrium as Gaussian classes, in the paper's order. At `n = inf` they are points.

    Args:
        model: One deterministic second-order norm that everyone observes, with `e2 > 0`.
        classes: The length of the result. By default it ends where the weights fall below
            rounding, or, for a traced model, is padded to 8,192. If the classes left out would
            matter, a concrete model raises and a traced one gives NaN.
    """
    model = plain(model)
    require_second_order(model, "closed_form")
    misperceives = model.perception_error is not None and (
        is_traced(model.perception_error) or float(model.perception_error) > 0
    )
    if model.norm.stochastic or misperceives:
        raise NotDescribed(
            "closed_form does not describe a stochastic (float) norm or perception error; use "
            "equilibrium"
        )
    require_errors(model)
    warn_if_not_gaussian(model)
    size = _DEFAULT_CLASSES if classes is None else as_size("classes", classes, 2, 10**7)
    mixture = _closed_form(model, size)
    if is_traced(mixture):
        return mixture
    weights = np.asarray(mixture.weights)
    if np.isnan(weights).any():
        raise NotDescribed(f"this model needs more than {size:,} classes: raise classes")
    if classes is not None:
        return mixture
    remaining = np.cumsum(weights[::-1])[::-1]
    kept = int((remaining > np.finfo(weights.dtype).eps / 10).sum())
    return Mixture(*(np.asarray(leaf)[:kept] for leaf in jax.tree.leaves(mixture)))


@portable_jit
def _closed_form(model: Model, size: int) -> Mixture:
    """A constant map resets a donor to class 1, and the other map moves it one class along.

    With no constant map, class 1 is the maps' shared fixed point, 1/2.
    """
    table, verdicts = model.norm.assess, verdict_chances(model)[..., 0]
    constant = table[:, 0] == table[:, 1]
    reset = jnp.where(constant[1], 1, 0)
    onward_map, onward_chance = verdicts[:, 1 - reset], action_chances(model)[1 - reset, :, 0]

    def next_class(views: Array, _: None) -> tuple[Array, Array]:
        moved = (onward_map * views).sum(axis=1)
        return moved / moved.sum(), views

    first = jnp.where(constant.any(), verdicts[:, reset, 0], 0.5)
    views = lax.scan(next_class, first, length=size)[1]
    onward = product(views, onward_chance)

    # From the last distinct class on, the map leads back to that class, so it takes the whole tail.
    two_peaks = constant.all() & (table[0, 0] != table[1, 0])
    last = jnp.where(constant.sum() == 1, size - 1, jnp.where(two_peaks, 1, 0))
    index = jnp.arange(size)
    leaving = product(views[last], action_chances(model)[reset, :, 0])
    scale = jnp.where(index < last, leaving, index == last)
    reached = lax.scan(lambda held, x: (held * x, held), jnp.ones(()), onward)[1]
    weights = reached * scale / (reached * scale).sum()

    misplaced = jnp.where(constant.sum() == 1, weights[-1] * jnp.abs(views[-1, 1] - 0.5), 0)
    valid = has_equilibrium(model) & (misplaced < 1e-7)
    # The paper's recurrence for the variances is solved by the binomial's variance.
    variances = views[:, 0] * views[:, 1] / model.n
    return Mixture(*(nan_unless(valid, array) for array in (weights, views[:, 1], variances)))
