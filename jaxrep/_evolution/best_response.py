"""Whether it pays to follow a norm under public assessment, from what a good name is worth.

The method is that of Glynatsi, Hilbe and Murase, with the recipient's reputation added.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.checks import NotDescribed, nan_unless
from .._base.printing import Printable
from .._base.types import RealLike
from .._device.backend import portable_jit
from .._model.game import check_game
from .._model.model import Model, group_count, model_is_valid
from .._model.scope import listed, plain, require_mean_field, without_tags
from .._norms import anonymous, full_tables
from .._theory.equilibrium import require_assessment_errors
from .._theory.mean_field_public import PublicFlow, carried_out
from ..mechanisms import Independent, Institution, Punishment

# A lead of no more than this many roundings is a tie.
_ROUNDING = 16


class BestResponse(Printable):
    """The result of `best_response`. Cases are `[recipient, self]`, with good at index 1.

    Attributes:
        goodness: The share that is good, when all follow the norm.
        cooperation: The share of steps in which the donor then helps.
        worth: How much more one earns from then on with a good name than with a bad one.
        values: `[recipient, self, action]`, what it is worth to mean to refuse (0), to help (1)
            and, with `Punishment`, to punish (2). Only differences within a case matter.
        best_action: In each case, the action of the greatest value.
        margin: The least lead of the norm's own action over any other, in any case.
        is_stable: Whether that lead is above 0, beyond rounding. It never is for a norm that leaves
            its action to chance.
    """

    goodness: Float[Array, "*batch"]
    cooperation: Float[Array, "*batch"]
    worth: Float[Array, "*batch"]
    values: Float[Array, "*batch 2 2 actions"]
    best_action: Int[Array, "*batch 2 2"]
    margin: Float[Array, "*batch"]
    is_stable: Bool[Array, "*batch"]


def best_response(model: Model, *, benefit: RealLike, cost: RealLike = 1.0) -> BestResponse:
    """The best action in each case, among infinitely many who follow one norm in public.

    It needs no list of mutants, since every way of acting is covered. It is differentiable, and has
    no loop, so under `vmap` it searches many norms at once.

    Args:
        model: One norm with `Institution()` and `e2 > 0`, whatever its `n`. `Punishment`,
            perception error and judging the recipient may be added.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
    """
    model = without_tags(plain(model), "best_response", "imitate")
    if group_count(model) or listed(model, Independent):
        feature = "a mixed population" if group_count(model) else "the mechanism Independent"
        raise NotDescribed(f"best_response does not describe {feature}; use mean_field")
    if listed(model, Institution) is None:
        raise NotDescribed(
            "best_response describes public assessment: add mechanisms.Institution(), or for "
            "private opinions use invasion or fixation"
        )
    require_mean_field(model, "best_response", "fixation")
    require_assessment_errors(model, "fixation")
    return _best_response(model.replace(norm=anonymous(model.norm)), *check_game(benefit, cost))


@portable_jit
def _best_response(model: Model, benefit: Array, cost: Array, is_game: Array) -> BestResponse:
    institution, punishment = listed(model, Institution), listed(model, Punishment)
    assert institution is not None
    public = PublicFlow.of(model, institution)
    actions, (of_donor, of_recipient) = public.actions[0, 0], (x[:, 1] for x in public.rulings())
    # `[new reputation, recipient, donor]`
    donors, recipients = ((x * actions).sum(axis=1) for x in (of_donor, of_recipient))

    # The gain in goodness is a quadratic form in the shares of bad and good, so their odds solve a
    # quadratic. Each of its two forms is taken where nothing cancels.
    rises = donors[1, 0, 0] + recipients[1, 0, 0]
    falls = donors[0, 1, 1] + recipients[0, 1, 1]
    mixed = donors[1, 1, 0] - donors[0, 0, 1] + recipients[1, 0, 1] - recipients[0, 1, 0]
    root = jnp.sqrt(mixed**2 + 4 * rises * falls)
    odds = jnp.where(
        mixed > 0, jnp.stack([2 * falls, root + mixed]), jnp.stack([root - mixed, 2 * rises])
    )
    shares = odds / odds.sum()

    fee, fine = (0, 0) if punishment is None else (punishment.cost, punishment.fine)
    costs, gains = jnp.array([0, cost, fee], float), jnp.array([0, benefit, -fine], float)
    as_recipient = ((actions[:, 1] - actions[:, 0]) * gains[:, None] * shares).sum()
    as_donor = ((actions[..., 1] - actions[..., 0]) * costs[:, None] * shares).sum()
    # How fast the difference between a good and a bad name is forgotten.
    fading = shares * (donors[0, :, 1] + donors[1, :, 0] + recipients[0, 1] + recipients[1, 0])
    worth = (as_recipient - as_donor) / fading.sum()

    choices = 2 + (punishment is not None)
    outcomes = of_donor[1] * worth - costs[:, None, None]
    values = (carried_out(model)[:choices, :, None, None] * outcomes).sum(axis=1).transpose(1, 2, 0)
    act = full_tables(model.norm)[1].astype(float)
    when = 0 if punishment is None else jnp.asarray(punishment.when, float)
    taken = jnp.stack([(1 - act) * (1 - when), act, (1 - act) * when][:choices], axis=-1) > 0
    leads = values[..., None] - values[..., None, :]
    margin = jnp.where(taken[..., None] & ~np.eye(choices, dtype=bool), leads, jnp.inf).min()

    valid = is_game & model_is_valid(model) & (model.e2 > 0) & public.is_described
    rounding = (
        _ROUNDING * jnp.finfo(margin.dtype).eps * (jnp.abs(worth) + benefit + cost + fee + fine)
    )
    cooperation = (actions[1] * shares[:, None] * shares).sum()
    goodness, cooperation, worth, values, margin = (
        nan_unless(valid, x) for x in (shares[1], cooperation, worth, values, margin)
    )
    best = jnp.where(valid, values.argmax(axis=-1), -1)
    return BestResponse(goodness, cooperation, worth, values, best, margin, margin > rounding)
