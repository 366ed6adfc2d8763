"""The replicator dynamics of an infinite population, with reputations at equilibrium."""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.checks import nan_unless
from ..._base.types import ArrayLike, IntLike, RealLike
from ..._device.backend import portable_jit, precisely
from ..._model.game import check_game
from ..._model.model import Model, check_model, group_count, model_is_valid
from ..._model.scope import without_tags
from ..._theory.mean_field.mean_field import MeanField, field_near, for_mean_field
from ..._theory.mean_field.rest_point import Anchor
from .integration import Anchored, Competition, compete, logarithm
from .trajectory import MAX_STEPS, TimesRequest, Trajectory, report_inaccuracy


class Replicators(Competition):
    """A mixed model that has passed the checks of `mean_field`, and the game that it plays."""

    model: Model
    benefit: Array
    cost: Array
    # Reputations at some nearby shares, from which those here are sought in place of all good.
    near: Anchor | None = None

    @staticmethod
    def of(model: Model, benefit: RealLike, cost: RealLike, route: str) -> "Replicators":
        check_model(model)
        if group_count(model) is None:
            raise ValueError(
                f"{route} needs a mixed population: give Model a list of norms, with shares or "
                "counts"
            )
        benefit, cost, valid = check_game(benefit, cost)
        model = for_mean_field(without_tags(model, route, "imitate"), route, "imitate")
        return Replicators(model, nan_unless(valid, benefit), cost)

    def field(self, shares: Float[Array, " groups"]) -> MeanField:
        return self._solved(shares)[0]

    def _solved(self, shares: Array) -> tuple[MeanField, Anchor | None]:
        return field_near(self.model.replace(n=math.inf, counts=None, shares=shares), self.near)

    def anchored(self, log_shares: Array) -> Anchored | None:
        field, near = self._solved(jnp.exp(log_shares))
        if near is None:
            return None
        return Anchored(dataclasses.replace(self, near=near), self._growth(field), near.is_carried)

    def start(self) -> Array:
        sizes = self.model.shares if self.model.counts is None else self.model.counts
        return logarithm(jnp.asarray(sizes, float))

    def growth(self, log_shares: Array) -> Array:
        return self._growth(self.field(jnp.exp(log_shares)))

    def _growth(self, field: MeanField) -> Array:
        payoffs = field.payoffs(self.benefit, self.cost)
        return payoffs - (field.shares * payoffs).sum()

    def pace(self) -> Array:
        return self.benefit + self.cost


def replicator(
    model: Model,
    times: ArrayLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    max_steps: IntLike = MAX_STEPS,
) -> Trajectory:
    """Follow `dx/dt = x (payoff - mean payoff)` from the model's shares.

    At every moment the payoffs are those of `mean_field`. So where reputations have several
    equilibria, they are at the one that is reached from all good, whatever came before.

    It is differentiable in the game, the times, and all that `mean_field` is. A share of 0 stays 0,
    and the derivative in it is NaN. A direct call computes in float64.

    Args:
        model: Several norms that `mean_field` describes, with `shares`, or with `counts`, which
            are taken as shares of an infinite population.
        times: One time or several, from 0 up, in any order.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        max_steps: The most steps to try. Times that they do not reach are NaN, with a warning.
    """
    system = Replicators.of(model, benefit, cost, "replicator")
    result = precisely(_replicate, system, TimesRequest.of(times, max_steps))
    report_inaccuracy(result, ", or mean_field finds no equilibrium on the way (use imitate)")
    return dataclasses.replace(result, _norms=model.norm)


@portable_jit
def _replicate(system: Replicators, request: TimesRequest) -> Trajectory:
    times, valid = request.usable_times(model_is_valid(system.model) & jnp.isfinite(system.pace()))
    tolerance = request.tolerance(len(system.model.norm))
    shares, accurate = compete(system, times, tolerance, request.max_steps)
    fields = lax.map(system.field, shares)
    return request.result(shares, fields.cooperation, valid & accurate & fields.converged)
