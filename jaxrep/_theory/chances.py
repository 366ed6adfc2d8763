"""A norm's tables once errors are applied.

Both outcomes are computed separately: `1 - x` would round a rare outcome away.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.checks import nan_unless
from .._device.backend import portable_jit
from .._model.distribution import Distribution, Mixture, checked_distribution
from .._model.model import Model, model_is_valid
from .._model.scope import listed, plain, require_well_mixed
from .._norms import full_tables
from ..mechanisms import Empathy
from .linear import contract


def bad_and_good(p: Array) -> Float[Array, "2 ..."]:
    return jnp.stack([1 - p, p])


def flipped(chances: Array, error: Array, axis: int = 0) -> Array:
    return (1 - error) * chances + error * jnp.flip(chances, axis)


def judging(
    assess: Array, perception_error: Array | None, e2: Array
) -> Float[Array, "2 2 2 2 ..."]:
    chances = bad_and_good(assess.astype(float))
    if perception_error is not None:
        chances = flipped(chances, perception_error, axis=1)
    return flipped(chances, e2)


def acting(model: Model, act: Array) -> Float[Array, "2 ..."]:
    intended = bad_and_good(act.astype(float))
    if model.one_sided_error:
        return jnp.stack([intended[0] + model.e1 * intended[1], (1 - model.e1) * intended[1]])
    return flipped(intended, model.e1)


def verdict_chances(model: Model) -> Float[Array, "2 2 2 2"]:
    """For one who observes: `[verdict, true action, recipient, donor]`."""
    return judging(full_tables(model.norm)[0], model.perception_error, model.e2)


def action_chances(model: Model) -> Float[Array, "2 2 2"]:
    """`[action, recipient, self]`."""
    return acting(model, full_tables(model.norm)[1])


def two_views(mass: Array, p: Array) -> Array:
    """The chances of two observers' opinions of one individual, whose goodness has this law."""
    return contract("j,rj,qj->rq", mass, bad_and_good(p), bad_and_good(p))


def with_empathy(verdicts: Array, chance: Array) -> Float[Array, "2 2 2 2 2"]:
    """Give `verdict_chances` an axis, after the action, for the donor's view of the recipient."""
    return (1 - chance) * verdicts[:, :, None] + chance * verdicts[:, :, :, None]


def scenes(model: Model, verdicts: Array) -> tuple[Array, Array]:
    """Split a step into the scenes given which the observers judge independently.

    A scene is the action and, with `Empathy`, the donor's view of the recipient too.

    Returns:
        Whether `[scene, action, donor's view]` belong together, and `verdicts` with the scene in
        place of the action.
    """
    if (empathy := listed(model, Empathy)) is None:
        return jnp.eye(2)[:, :, None] * jnp.ones(2), verdicts
    by_scene = with_empathy(verdicts, jnp.asarray(empathy.chance))
    return jnp.eye(4).reshape(4, 2, 2), by_scene.reshape(2, 4, 2, 2)


def cooperation(model: Model, distribution: Distribution | Mixture) -> Float[Array, "*batch"]:
    """The share of cooperation in a population with this distribution of goodness."""
    model = plain(model)
    require_well_mixed(model, "cooperation", empathy=True)
    if not isinstance(distribution, Mixture):
        checked_distribution("distribution", distribution)
    own = getattr(distribution, "good_self_image", None)
    if own is None and model.norm.act.ndim == 2:
        raise ValueError(
            "this norm's action depends on the self-image, which the distribution does not hold; "
            "pass a result of equilibrium or evolve, or read run.cooperation"
        )
    mean = distribution.mean
    return _cooperation(model, mean, mean if own is None else own)


@portable_jit
def _cooperation(model: Model, goodness: Array, good_self_image: Array) -> Array:
    views = bad_and_good(goodness), bad_and_good(good_self_image)
    rate = contract("rs,r...,s...->...", action_chances(model)[1], *views)
    return nan_unless(model_is_valid(model), rate)
