"""Dynamics in which observers also remember the donor. The equation is quadratic in the state.

It is a mean-field theory: who admires the donor is taken as independent of who admires the
recipient.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.model import Model
from .chances import action_chances, bad_and_good, scenes, verdict_chances
from .grids import MAX_SPREAD, blur, spline
from .linear import contract

# Each pair has its own variance. It is split between the two nearest of this many, so that one
# blur for each serves all pairs.
_LEVELS = 5
_ROWS_AT_ONCE = 32


class PairDynamics(eqx.Module):
    """The state is `mass[self-image, node]`, flattened."""

    # A bystander's next opinion, whether or not it saw the action.
    opinion: Float[Array, "2 scenes 2 2"]
    # [scene, recipient's node, self-image, next self-image]
    outcomes: Float[Array, "scenes nodes 2 2"]
    spreads: Float[Array, " levels"]
    blurs: Float[Array, "levels padded nodes"]
    layers: ClassVar[int] = 2

    @property
    def nodes(self) -> int:
        return self.blurs.shape[-1]

    def _deposit(self, donor: Array, recipient: Array, weight: Array) -> Array:
        """Sum `weight[scene, pair, channel]` at the pairs' new means: `[level, node, channel]`."""
        p, q = (bad_and_good(x / (self.nodes - 1)) for x in jnp.broadcast_arrays(donor, recipient))
        bad, good = self.opinion
        mean, spread = (
            (table[..., None] * q[:, None] * p).sum(axis=(1, 2)) for table in (good, bad * good)
        )
        # How many observers admire both is itself random.
        interaction = good[:, 1, 1] - good[:, 1, 0] - good[:, 0, 1] + good[:, 0, 0]
        spread += interaction[:, None] ** 2 * p[0] * p[1] * q[0] * q[1]

        level = (spread[..., None] > self.spreads[1:-1]).sum(axis=-1, dtype=jnp.int32)
        upper = (spread - self.spreads[level]) / jnp.diff(self.spreads)[level]
        cell, taps = spline(mean * (self.nodes - 1), self.nodes - 1)
        shares = jnp.stack([1 - upper, upper], axis=-1)[..., None] * taps[..., None, :]
        return lax.scatter_add(
            jnp.zeros((*self.blurs.shape[:2], weight.shape[-1]), weight.dtype),
            jnp.stack([level, cell], axis=-1),
            shares[..., None] * weight[..., None, None, :],
            lax.ScatterDimensionNumbers((2, 3, 4), (), (0, 1)),
        )

    def _for_each_node(self, function: Callable[[Array], Array]) -> Array:
        # Equal batches, padded with the last node, so that no remainder is compiled on its own.
        batches = math.ceil(self.nodes / _ROWS_AT_ONCE)
        nodes = jnp.minimum(jnp.arange(batches * math.ceil(self.nodes / batches)), self.nodes - 1)
        rows = lax.map(jax.checkpoint(jax.vmap(function)), nodes.reshape(batches, -1))  # pyright: ignore[reportPrivateImportUsage]
        return rows.reshape(-1, *rows.shape[2:])[: self.nodes]

    def _blurred(self, deposits: Array) -> Array:
        return contract("...lxc,lxk->...ck", deposits, self.blurs)

    def _by_recipient(self, mass: Array) -> Array:
        """The deposits of all donors, for each node of the recipient."""
        donors = jnp.arange(self.nodes)

        def deposits(node: Array) -> Array:
            return self._deposit(
                donors, node, contract("si,ast->ait", mass, self.outcomes[:, node])
            )

        return self._for_each_node(deposits)

    def drift(self, state: Array) -> Array:
        mass = state.reshape(2, -1)
        recipients = mass.sum(axis=0) / state.sum()
        deposits = contract("j,jlxc->lxc", recipients, self._by_recipient(mass))
        return self._blurred(deposits).ravel() - state

    def responses(self, state: Array) -> tuple[Array, Array]:
        """`[from, to]`: a donor's next state, and how a recipient's state changes a donor's."""
        mass, nodes = state.reshape(2, -1), jnp.arange(self.nodes)
        recipients = mass.sum(axis=0)
        weight = self.outcomes.reshape(-1, self.nodes, 4) * recipients[:, None]
        as_donor = self._blurred(self._for_each_node(lambda i: self._deposit(i, nodes, weight)))
        as_donor = as_donor.reshape(self.nodes, 2, -1).swapaxes(0, 1)
        as_recipient = self._blurred(self._by_recipient(mass)).reshape(self.nodes, -1)
        as_recipient -= contract("j,jk->k", recipients, as_recipient)
        return as_donor.reshape(len(state), -1), jnp.tile(as_recipient, (2, 1))

    def jacobian(self, state: Array) -> Array:
        """`[from, to]`, at a state of mass 1. Built directly, it costs a few drifts."""
        as_donor, as_recipient = self.responses(state)
        return as_donor + as_recipient - jnp.eye(len(state))


def observing_share(model: Model) -> Array:
    """The share who see an interaction, its two parties included."""
    if model.observation is None:
        return jnp.ones(())
    return model.observation + (1 - model.observation) * (2 / model.n)


def bystander_chances(model: Model) -> Float[Array, "2 2 2 2"]:
    """`verdict_chances`, for one who keeps its opinion of the donor when it does not observe."""
    seeing = observing_share(model)
    return seeing * verdict_chances(model) + (1 - seeing) * jnp.eye(2)[:, None, None, :]


def pair_dynamics(model: Model, cells: int) -> PairDynamics:
    views = bad_and_good(jnp.arange(cells + 1) / cells)
    parts, opinion = scenes(model, bystander_chances(model))
    # Empathy changes nothing in how the donor judges itself.
    outcomes = contract(
        "car,rj,ars,tars->cjst", parts, views, action_chances(model), verdict_chances(model)
    )
    rarest = observing_share(model) * model.e2
    least = rarest * (1 - rarest)
    spreads = least + (MAX_SPREAD - least) * jnp.linspace(0, 1, _LEVELS) ** 2
    blurs = jax.vmap(lambda spread: blur(spread, model.n, cells))(spreads)
    return PairDynamics(opinion, outcomes, spreads, blurs)
