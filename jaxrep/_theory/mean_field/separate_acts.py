"""The mean field when no two observers see the same act: `Independent` and `Solitary`.

A verdict then depends on the recipient only through how the donor and the observer see it, so the
joint law of two opinions closes the equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.host import product
from ..chances import bad_and_good
from ..linear import contract
from .groups import Groups, Reputations
from .rest_point import Anchor, Flow, settle


def _verdicts(groups: Groups, mean: Array, covariance: Array) -> Array:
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


def _verdicts_on_self(groups: Groups, mean: Array) -> Array:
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

    groups: Groups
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

    groups: Groups

    def all_good(self) -> _Joint:
        count, good = len(self.groups.shares), jnp.array([0.0, 1.0])
        return _Joint(
            jnp.ones(count),
            jnp.tile(good, (count,) * 2 + (1,)),
            jnp.tile(good, (count,) * 3 + (1,)),
        )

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
