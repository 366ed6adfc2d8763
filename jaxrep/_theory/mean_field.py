"""Reputations and cooperation in an infinite population, of one norm or several."""

import math
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.checks import NotDescribed, nan_unless
from .._base.host import summary
from .._base.printing import Printable
from .._base.types import Numbers, RealLike
from .._device.backend import portable_jit, standard_promotion
from .._device.programs import is_traced
from .._model import scope
from .._model.game import check_game, transfers_of
from .._model.model import Model, class_shape, class_sizes, group_count, model_is_valid
from .._norms import anonymous, batch_shape, simplest
from ..mechanisms import Gossip, Institution, Punishment, Solitary
from .chances import bad_and_good
from .equilibrium import report_failure, require_assessment_errors
from .linear import contract
from .mean_field_groups import GroupTables, Reputations, without_derivative
from .mean_field_private import NODES, IndependentObservers, SelfImages, same_act
from .mean_field_public import PublicFlow, tags_within_groups
from .rest_point import Anchor, settle

# The solver factorises dense matrices of this order, a few hundred times.
_MAX_UNKNOWNS = 2500
_MAX_JUDGES = 1000


class MeanField(Printable):
    """The equilibrium of an infinite population. One norm makes one group.

    Attributes:
        shares: The share of each group.
        group_goodness: The share of good opinions, as `[observer's group, target's group]`.
        group_cooperation: The share of cooperation, as `[donor's group, recipient's group]`.
        converged: Whether an accurate, stable equilibrium was found. If not, the rest is NaN.
        tag_goodness: The same as `group_goodness` by tag, or None if the model has no tags.
        tag_cooperation: The same as `group_cooperation` by tag, or None likewise.
        group_counted: As in `Run`, the mean of what the mechanisms count, by name and group.
    """

    shares: Float[Array, "*batch groups"]
    group_goodness: Float[Array, "*batch groups groups"]
    group_cooperation: Float[Array, "*batch groups groups"]
    converged: Bool[Array, "*batch"]
    tag_goodness: Float[Array, "*batch tags tags"] | None = None
    tag_cooperation: Float[Array, "*batch tags tags"] | None = None
    group_counted: dict[str, Array] = eqx.field(default_factory=dict)
    _transfers: dict[str, Array] = eqx.field(default_factory=dict)

    @standard_promotion
    def _over_recipients(self, rates: Array) -> Array:
        return (rates * self.shares[..., None, :]).sum(axis=-1)

    @property
    def mean_goodness(self) -> Float[Array, "*batch"]:
        """The share of good opinions."""
        return _over_pairs(self.group_goodness, self.shares)

    @property
    def cooperation(self) -> Float[Array, "*batch"]:
        """The share of steps in which the donor cooperates."""
        return _over_pairs(self.group_cooperation, self.shares)

    @property
    def counted(self) -> dict[str, Array]:
        """The means of `group_counted` over the whole population."""
        return {name: _over_pairs(x, self.shares) for name, x in self.group_counted.items()}

    @standard_promotion
    def payoffs(self, benefit: RealLike, cost: RealLike = 1.0) -> Float[Array, "*batch groups"]:
        """Each group's payoff per turn as recipient and turn as donor, with any transfers."""
        benefit, cost, valid = check_game(benefit, cost)
        worths = [(self.group_cooperation, cost, benefit)]
        for name, worth in self._transfers.items():
            worths.append((self.group_counted[name], worth[..., :1], worth[..., 1:]))
        earned = (
            gain * self._over_recipients(rates.mT) - cost * self._over_recipients(rates)
            for rates, cost, gain in worths
        )
        return nan_unless(valid, reduce(jnp.add, earned))

    def _shown(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("cooperation", "mean_goodness", "converged")}


@summary
def _over_pairs(rates: Numbers, shares: Numbers) -> Numbers:
    return (shares * (rates * shares[..., None, :]).sum(axis=-1)).sum(axis=-1)


def mean_field(model: Model) -> MeanField:
    """The equilibrium that the model reaches as `n` grows without bound, whatever `model.n`.

    It describes norms of either order under `Independent`, `Solitary` (with or without `Gossip`)
    or `Institution`, in any mixture. When all see the same act, the groups must judge alike, but
    for those whose verdict is fixed, such as ALLC and ALLD. `Empathy`, `Rounds`, perception error
    and partial observation may be added. Under `Institution`, so may `Parochial`, `Punishment` and
    judging the recipient. All else raises `NotDescribed`.

    Where there are several equilibria, this is the one that is reached from all good. Derivatives
    in rates, mechanisms' parameters, tables and shares are implicit. One that would lead out of
    the described models is NaN.

    Args:
        model: One norm or several, with `e2 > 0`. `counts` are taken as shares. A group whose
            share is 0 is a rare mutant.
    """
    field = solve_field(for_mean_field(model))
    report_failure(field.converged, "simulate")
    return field


def for_mean_field(model: Model, route: str = "mean_field", instead: str = "simulate") -> Model:
    """The model as `solve_field` takes it. A refusal comes from `route`, and names `instead`."""
    model = scope.plain(model)
    model = model.replace(norm=simplest(anonymous(model.norm)))
    scope.require_mean_field(model, route, instead)
    require_equilibrium(model, route, instead)
    if (unknowns := _unknowns(model)) > _MAX_UNKNOWNS:
        raise NotDescribed(
            f"{route} solves for up to {_MAX_UNKNOWNS:,} unknowns, and these "
            f"{group_count(model)} groups need {unknowns:,}; use fewer groups, or {instead}"
        )
    return model


def require_equilibrium(model: Model, route: str = "mean_field", instead: str = "simulate") -> None:
    require_assessment_errors(model, instead)
    seeing, institution = model.observation, scope.listed(model, Institution)
    if seeing is not None and not is_traced(seeing) and (np.asarray(seeing) == 0).any():
        raise NotDescribed(f"observation must be in (0, 1] for {route}; use {instead}")
    size = 1 if institution is None else institution.size
    if not is_traced(size) and np.asarray(size) > _MAX_JUDGES:
        raise NotDescribed(f"{route} takes up to {_MAX_JUDGES:,} judges; use {instead}")


def _tracks_self_images(model: Model) -> bool:
    acts_on_self_image = model.norm.act.ndim - len(batch_shape(model.norm)) == 2
    return acts_on_self_image and scope.listed(model, Solitary) is None


def _unknowns(model: Model) -> int:
    count = group_count(model) or 1
    if scope.sees_same_act(model):
        return 2 * count * NODES[3][0] if scope.remembers_donor(model) else count
    if scope.listed(model, Institution) is not None:
        return math.prod(class_shape(model))
    return count + (2 * count**2 * (count + 1) if _tracks_self_images(model) else count**2)


def _keeping_judges_alike(model: Model, judges: Array) -> Model:
    """Mark the derivatives that would make two groups judge differently."""
    if len(judges) == 1:
        return model
    ways, tied = scope.ways_of_judging(model), ~judges | (judges.sum() > 1)

    def marked(value: Array) -> Array:
        if not any(value is x for x in ways) or value.ndim == 0 or value.dtype == bool:
            return value
        return without_derivative(value, tied.reshape((-1,) + (1,) * (value.ndim - 1)))

    return jax.tree.map(marked, model)


def _reputations(model: Model, near: Anchor | None) -> Reputations:
    if scope.sees_same_act(model):
        judges = jnp.asarray(scope.judging_groups(model))
        groups = GroupTables.of(_keeping_judges_alike(model, judges))
        found = same_act(groups, judges, scope.remembers_donor(model))
        return found._replace(converged=found.converged & scope.judge_alike(model))
    groups = GroupTables.of(model)
    if _tracks_self_images(model):
        return SelfImages(groups).reputations(near)
    if (gossip := scope.listed(model, Gossip)) is None:
        return IndependentObservers(groups, None).reputations(near)
    # Where groups judge differently, the equilibrium jumps as gossip begins.
    rate = jnp.asarray(gossip.rate)
    rate = without_derivative(
        rate, (rate == 0) & ~jnp.asarray(scope.judge_alike(model, strictly=True))
    )
    return IndependentObservers(groups, rate).reputations(near)


def solve_field(model: Model) -> MeanField:
    """`mean_field`, for a plain model that has passed its checks."""
    return field_near(model, None)[0]


@portable_jit
def field_near(model: Model, near: Anchor | None) -> tuple[MeanField, Anchor | None]:
    """The equilibrium close to an earlier one, as in `settle`, and the anchor for a later one."""
    groups, (count, tags) = GroupTables.of(model), class_shape(model)
    if (institution := scope.listed(model, Institution)) is not None:
        public = PublicFlow.of(model, institution)
        state, converged, anchor = settle(public, near)
        converged &= public.is_described & (public.size <= _MAX_JUDGES)
        _, helps, punishes = public.rates(state)
        by_class = [jnp.broadcast_to(state, helps.shape), helps]
        if scope.listed(model, Punishment) is not None:
            by_class.append(punishes)
    else:
        goodness, good_self_image, converged, anchor, _ = _reputations(model, near)
        views = bad_and_good(goodness), bad_and_good(good_self_image)
        helps = contract("irs,rij,si->ij", groups.actions[:, 1], *views)
        by_class = [x.repeat(tags, axis=0).repeat(tags, axis=1) for x in (goodness, helps)]

    valid = converged & model_is_valid(model) & (model.e2 > 0) & (groups.observation > 0).all()
    by_group, by_tag = [nan_unless(valid, x) for x in by_class], [None, None]
    if model.tags is not None:
        within, sizes = tags_within_groups(model), class_sizes(model)
        rates = jnp.stack(by_group).reshape(-1, count, tags, count, tags)
        of_tag = sizes / sizes.sum(axis=0)
        by_group = contract("xgshu,gs,hu->xgh", rates, within, within)
        by_tag = contract("xgshu,gs,hu->xsu", rates, of_tag, of_tag)
    return MeanField(
        nan_unless(valid, groups.shares),
        by_group[0],
        by_group[1],
        valid,
        by_tag[0],
        by_tag[1],
        dict(zip(["punishment.acts"], by_group[2:], strict=False)),
        transfers_of(model),
    ), anchor
