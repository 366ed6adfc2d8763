"""What every mean-field closure starts from, and what it must find."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array, Bool, Float

from .._device.backend import standard_promotion
from .._model.model import Model, group_count
from .._model.scope import listed
from .._norms import full_tables
from ..mechanisms import Empathy, Independent
from .chances import acting, judging
from .rest_point import Anchor


class GroupTables(eqx.Module):
    """A model's numbers, each with a leading axis for the group. One norm makes one group."""

    shares: Float[Array, " groups"]
    # [group, action, recipient, self]
    actions: Float[Array, "groups 2 2 2"]
    # [group, verdict, true action, recipient, donor]
    verdicts: Float[Array, "groups 2 2 2 2"]
    empathy: Float[Array, " groups"]
    observation: Float[Array, " groups"]
    # The arguments of `Independent`, or None if everyone judges one act.
    acts: tuple[int, ...] | None = eqx.field(static=True)
    needed: Array | None

    @staticmethod
    def of(model: Model) -> "GroupTables":
        count = group_count(model) or 1

        def each(value: object, absent: float) -> Array:
            return jnp.broadcast_to(jnp.asarray(absent if value is None else value, float), count)

        sizes = each(model.shares if model.counts is None else model.counts, 1)
        assess, act = full_tables(model.norm)
        empathy, independent = listed(model, Empathy), listed(model, Independent)
        pools = independent is not None and independent.acts_judged() > 1
        return GroupTables(
            sizes / sizes.sum(),
            jax.vmap(lambda table: acting(model, table))(act.reshape(count, 2, 2)),
            jax.vmap(judging, (0, 0, None))(
                assess.reshape(count, 2, 2, 2), each(model.perception_error, 0), model.e2
            ),
            each(None if empathy is None else empathy.chance, 0),
            each(model.observation, 1),
            tuple(np.broadcast_to(np.asarray(independent.acts), count).tolist())
            if independent and pools
            else None,
            each(independent.needed, 1) if independent is not None and pools else None,
        )

    def pooled(self, verdicts: Array) -> Array:
        """From the verdict on one act to that on all, for `[verdict, observer's group, ...]`."""
        if self.acts is None or self.needed is None:
            return verdicts
        shape = (-1,) + (1,) * (verdicts.ndim - 2)
        return of_few(self.needed.reshape(shape), np.reshape(self.acts, shape), verdicts)


class Reputations(NamedTuple):
    """An equilibrium."""

    # [observer's group, target's group]
    goodness: Float[Array, "groups groups"]
    good_self_image: Float[Array, " groups"]
    converged: Bool[Array, ""]
    anchor: Anchor | None = None
    # If all see the same act: the chances of two judging observers' opinions of one individual.
    two_views: Float[Array, "2 2"] | None = None


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def of_few(needed: Array, trials: np.ndarray, chances: Array) -> Array:
    """`at_least` for a few trials, as a sum of terms. That is far quicker than a beta function."""
    tails = jnp.zeros_like(chances)
    for count in np.unique(trials).tolist():
        for successes in range(count + 1):
            term = math.comb(count, successes) * chances[1] ** successes
            term *= chances[0] ** (count - successes) * (trials == count)
            tails += jnp.where(jnp.stack([successes < needed, successes >= needed]), term, 0)
    return tails


@of_few.defjvp
@standard_promotion
def _of_few_jvp(trials: np.ndarray, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One density serves a whole Jacobian, where each of its columns would repeat the sum."""
    needed, chances = primals
    as_beta = partial(at_least, needed, jnp.asarray(trials))
    return of_few(needed, trials, chances), jax.jvp(as_beta, (chances,), (tangents[1],))[1]


def at_least(needed: Array, trials: Array, chances: Array) -> Array:
    """The chances of `[too few, enough]` successes, from those of `[failure, success]` in one."""
    needed, trials = (jnp.asarray(x, chances.dtype) for x in (needed, trials))
    # It takes `needed` successes to pass, and `fatal` failures to fail.
    fatal = trials - needed + 1
    counts = jnp.stack([jnp.broadcast_to(x, chances.shape[1:]) for x in (fatal, needed)])
    tails = _tails(jnp.maximum(counts, 1), chances)
    return jnp.stack([jnp.where(fatal > 0, tails[0], 1), jnp.where(fatal > 0, tails[1], 0)])


@jax.custom_jvp
def _tails(counts: Array, chances: Array) -> Array:
    """The chance that each outcome is the first to reach its count."""
    return betainc(counts, counts[::-1], jnp.clip(chances, 0, 1))


@_tails.defjvp
@standard_promotion
def _tails_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule is NaN where a chance has rounded to 1. The counts are constants."""
    counts, chances = lax.stop_gradient(primals[0]), primals[1]
    logs = jnp.log(jnp.maximum(chances, jnp.finfo(chances.dtype).tiny ** 0.5))
    density = jnp.exp(gammaln(counts.sum(0)) + ((counts - 1) * logs - gammaln(counts)).sum(0))
    return _tails(counts, chances), density * tangents[1]


@jax.custom_jvp
def without_derivative(value: Array, where: Array) -> Array:
    """`value`, but a derivative in the entries `where` is NaN, as the theory does not give it."""
    return value


@without_derivative.defjvp
@standard_promotion
def _without_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, object]
) -> tuple[Array, Array]:
    value, where = primals

    def spoil(_: Callable[[Array], Array], change: Array) -> Array:
        return jnp.where(where & (change != 0), jnp.nan, change)

    def spoil_gradient(_: Callable[[Array], Array], gradient: Array) -> Array:
        return jnp.where(where, jnp.nan, gradient)

    # A product with NaN would also spoil changes of zero, and so every forward derivative. Posed
    # as the solution of `x = change`, the selection passes for linear and can be transposed.
    change = lax.custom_linear_solve(lambda x: x, tangents[0], spoil, spoil_gradient)
    return without_derivative(value, where), change
