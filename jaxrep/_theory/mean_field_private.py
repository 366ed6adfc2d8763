"""The mean field under private assessment."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.host import product
from .._device.backend import standard_promotion
from .chances import bad_and_good, two_views, with_empathy
from .grids import chebyshev_nodes, interpolation
from .linear import contract, solve
from .mean_field_groups import GroupTables, Reputations
from .rest_point import Anchor, Flow, settle

# The mean field when all see the same act, for groups that judge alike or give a fixed verdict.
#
# Each individual then has one goodness, in the eyes of all who judge. Each group is a layer that
# holds the distribution of that goodness among its members.

# For each order, the nodes of the answer, and of a coarser one whose difference measures the error.
NODES = {2: (128, 96), 3: (56, 44)}
_MAX_ERROR = 1e-4


@jax.custom_jvp
def _after_meeting(donors: Array, recipients: Array, moves: Array) -> Array:
    """The donors' `mass[group, self-image, node]` after they have been judged."""
    return contract("jtaxd,jaxdm->jtm", donors, contract("jxr,axdrm->jaxdm", recipients, moves))


@_after_meeting.defjvp
@standard_promotion
def _after_meeting_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """The product rule, with the change in the recipients multiplied in last.

    JAX would multiply it into `moves` first, and so build a whole set of kernels for each column of
    the solver's Jacobian. That takes many times the time and memory of all the rest.
    """
    donors, recipients, moves = primals
    donors_change, recipients_change, moves_change = tangents
    for_each_recipient = contract("jtaxd,axdrm->jtxrm", donors, moves)
    change = (
        _after_meeting.fun(donors_change, recipients, moves)
        + contract("jxr,jtxrm->jtm", recipients_change, for_each_recipient)
        + _after_meeting.fun(donors, recipients, moves_change)
    )
    return _after_meeting(*primals), change


class _Layers(Flow):
    """The state is `mass[group, self-image, node]`. Only third-order theory needs a path to it."""

    groups: GroupTables
    # [group, opinion, node]: how a member of the group sees an individual at that node.
    views: Float[Array, "groups 2 nodes"]
    # [action, donor's opinion of the recipient, donor's node, recipient's node, donor's next node]
    moves: Float[Array, "2 2 donors nodes nodes"]
    holds_chances: ClassVar[bool] = False

    def all_good(self) -> Array:
        count, _, size = self.views.shape
        at_one = interpolation(jnp.ones(()), chebyshev_nodes(size))
        return jnp.zeros((count, 2, size)).at[:, 1].set(at_one)

    def gains_and_losses(self, state: Array) -> tuple[Array, Array]:
        groups = self.groups
        # Each layer gains a mass of 1 whatever it holds, which makes the root unique.
        mass = state / state.sum(axis=(1, 2), keepdims=True)
        recipients = contract("jsr,j->r", mass, groups.shares)
        donors = contract("jsd,jaxs,jtaxs->jtaxd", mass, groups.actions, groups.verdicts)
        return _after_meeting(donors, self.views * recipients, self.moves), state

    def without_memory(self) -> Array:
        """`mass[group, node]`, if the donor's next goodness depends on the recipient's alone."""
        actions, size = self.groups.actions[..., 0], self.views.shape[-1]
        kernels = contract("jxr,jax,axrm->jrm", self.views, actions, self.moves[:, :, 0])
        kernel = contract("j,jrm->rm", self.groups.shares, kernels)
        uniform = jnp.full(size, 1 / size)
        return product(solve((jnp.eye(size) - kernel + uniform).T, uniform), kernels)


def _solve(groups: GroupTables, judges: Array, remembers: bool, size: int) -> Reputations:
    nodes, lead = chebyshev_nodes(size), jnp.argmax(judges)
    sides = bad_and_good(jnp.asarray(nodes))
    views = jnp.where(judges[:, None, None], sides, groups.verdicts[:, :, 0, 0, 0, None])
    approves = with_empathy(groups.verdicts[lead], groups.empathy[lead])[1]
    if remembers:
        seeing = groups.observation[lead]
        approves = seeing * approves + (1 - seeing) * jnp.array([0.0, 1.0])
        goodness = contract("axyo,od,yr->axdr", approves, sides, sides)
    else:
        goodness = product(approves[..., 0], sides)[:, :, None]
    layers = _Layers(groups, views, interpolation(goodness, nodes))
    if remembers:
        state, converged, _ = settle(layers)
        mass, own = state.sum(axis=1), state[:, 1].sum(axis=-1)
    else:
        # No action depends on the self-image, so any value serves for it.
        mass, own, converged = layers.without_memory(), jnp.ones(len(judges)), jnp.array(True)
    both = two_views(product(groups.shares, mass), jnp.asarray(nodes))
    return Reputations(product(views[:, 1], mass.T), own, converged, two_views=both)


def same_act(groups: GroupTables, judges: Bool[Array, " groups"], remembers: bool) -> Reputations:
    """`judges` marks the groups whose verdict is not fixed."""
    size, fewer = NODES[3 if remembers else 2]
    found = _solve(groups, judges, remembers, size)
    coarse = _solve(lax.stop_gradient(groups), judges, remembers, fewer)
    accurate = jnp.abs(found.goodness - coarse.goodness).max() < _MAX_ERROR
    return found._replace(converged=found.converged & accurate)


# The mean field when no two observers see the same act: `Independent` and `Solitary`.
#
# A verdict then depends on the recipient only through how the donor and the observer see it, so the
# joint law of two opinions closes the equations.


def _verdicts(groups: GroupTables, mean: Array, covariance: Array) -> Array:
    """`[verdict, observer's group, donor's group, donor's self-image, observer's old opinion]`.

    `mean` is each group's opinion of a random recipient, and `covariance` that of two individuals'
    opinions of it.
    """
    views, same = bad_and_good(mean), jnp.eye(2)
    # [observer's group, donor's group, donor's opinion, observer's belief]
    own = contract("xj,yi->ijxy", views, views) + covariance[..., None, None] * (2 * same - 1)
    empathy = groups.empathy[:, None, None, None]
    pairs = (1 - empathy) * own + empathy * views.T[:, :, None] * same
    return groups.pooled(contract("ijxy,jaxs,ivayo->vijso", pairs, groups.actions, groups.verdicts))


def _verdicts_on_self(groups: GroupTables, mean: Array) -> Array:
    """`[next self-image, group, self-image]`."""
    views = bad_and_good(mean)
    return groups.pooled(contract("xj,jaxs,jvaxs->vjs", views, groups.actions, groups.verdicts))


class _Opinions(NamedTuple):
    goodness: Float[Array, "groups groups"]
    # With gossip, the variance of goodness among each group's members.
    variance: Float[Array, " groups"] | None


class IndependentObservers(Flow):
    """For when an opinion of the donor tells nothing of the self-image on which it acts.

    That holds if no action depends on the self-image. It also holds under `Solitary`, where a
    self-image changes `n` times as fast as any other opinion, and is always at its equilibrium.
    """

    groups: GroupTables
    gossip: Array | None

    def all_good(self) -> _Opinions:
        count = len(self.groups.shares)
        variance = None if self.gossip is None else jnp.zeros(count)
        return _Opinions(jnp.ones((count, count)), variance)

    def _good_self_image(self, mean: Array) -> Array:
        changes = _verdicts_on_self(self.groups, mean)
        return changes[1, :, 0] / (changes[1, :, 0] + changes[0, :, 1])

    def gains_and_losses(self, state: _Opinions) -> tuple[_Opinions, _Opinions]:
        groups, shares, good = self.groups, self.groups.shares, state.goodness
        mean = product(good, shares)
        # Two opinions of a random recipient agree more than by chance if its group sways both.
        offsets = good - mean[:, None]
        covariance = contract("ij,kj,j->ik", offsets, offsets, shares)
        if state.variance is not None:
            covariance += product(state.variance, shares)
        selves = bad_and_good(self._good_self_image(mean))
        verdicts = contract("vijso,sj->voij", _verdicts(groups, mean, covariance), selves)
        verdicts *= groups.observation[:, None]
        if self.gossip is None or state.variance is None:
            up, down = verdicts[1, 0], verdicts[0, 1]
            return _Opinions((1 - good) * up, None), _Opinions(good * down, None)

        # Opinions are copied about `n` times between two observations, so any gossip at all gives
        # every group the same mix of everyone's verdicts.
        sources = jnp.where(self.gossip > 0, shares, jnp.eye(len(shares)))
        up, down = product(sources, verdicts[1, 0]), product(sources, verdicts[0, 1])
        # Two opinions come to share a source at the rate of gossip, and each is renewed by itself.
        overall, renewal = product(shares, good), 2 * product(shares, up + down)
        return (
            _Opinions((1 - good) * up, self.gossip * overall * (1 - overall)),
            _Opinions(good * down, (self.gossip + renewal) * state.variance),
        )

    def reputations(self, near: Anchor | None) -> Reputations:
        state, converged, anchor = settle(self, near)
        own = self._good_self_image(product(state.goodness, self.groups.shares))
        return Reputations(state.goodness, own, converged, anchor)


class _Joint(NamedTuple):
    """Chances for a member of each group. Two observers are distinct, though of one group."""

    good_self_image: Float[Array, " groups"]
    # [observer's group, group, self-image]: it has that self-image, and the observer likes it.
    liked: Float[Array, "groups groups 2"]
    # The same, for two observers who both like it.
    liked_twice: Float[Array, "groups groups groups 2"]


class SelfImages(Flow):
    """For `Independent`, when actions depend on the self-image.

    All the acts of one step come from one self-image, which so correlates the observers' opinions.
    Given the self-image they change independently, and its joint law with two of them is closed.
    """

    groups: GroupTables

    def all_good(self) -> _Joint:
        count, good = len(self.groups.shares), jnp.array([0.0, 1.0])
        liked = jnp.tile(good, (count, count, 1))
        return _Joint(jnp.ones(count), liked, jnp.tile(liked, (count, 1, 1, 1)))

    def gains_and_losses(self, state: _Joint) -> tuple[_Joint, _Joint]:
        groups, selves = self.groups, bad_and_good(state.good_self_image).T
        mean = contract("ijs,j->i", state.liked, groups.shares)
        covariance = contract("ikjs,j->ik", state.liked_twice, groups.shares) - mean[:, None] * mean
        verdicts = _verdicts(groups, mean, covariance) * groups.observation[:, None, None, None]
        # The chance of a good opinion after a step is `fresh + kept * old opinion`.
        fresh = verdicts[1, ..., 0]
        kept = 1 - fresh - verdicts[0, ..., 1]
        inherited = kept * state.liked
        liked = fresh * selves + inherited
        liked_twice = (
            fresh[:, None] * liked
            + inherited[:, None] * fresh
            + kept[:, None] * kept * state.liked_twice
        )
        changes = _verdicts_on_self(groups, mean)
        after = _Joint(
            (changes[1] * selves).sum(axis=-1),
            contract("ijs,tjs->ijt", liked, changes),
            contract("ikjs,tjs->ikjt", liked_twice, changes),
        )
        return after, state

    def reputations(self, near: Anchor | None) -> Reputations:
        state, converged, anchor = settle(self, near)
        return Reputations(state.liked.sum(axis=-1), state.good_self_image, converged, anchor)
