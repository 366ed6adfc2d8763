"""From the simulated rates of help to fixation probabilities, with their errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..._base.checks import nan_unless
from ..._base.host import product
from ..._errors.coarse_blocks import finite_part, random_signs, root, variance_of
from ..._errors.ratios import payoff
from ..._model.game import Game
from .contests import PairRates, alone
from .plan import Plan


class FixationProbabilities(NamedTuple):
    """Each array ends in `[resident, mutant]`. The errors are finite, whatever the `widening`."""

    log_probability: Float[Array, "norms norms"]
    log_stderr: Float[Array, "norms norms"]
    # Other values that `log_probability` could as well have had, less the one that it has. They
    # keep the correlations that shared noise brings about between the pairs. The diagonal is void.
    log_errors: Float[Array, "draws norms norms"]
    widening: Float[Array, "norms norms"]


def tile_of(pair_rates: PairRates, plan: Plan, tile: Array) -> PairRates:
    """One tile of pairs, with a first axis for the size of the first side, from 1 to `n - 1`."""
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, tile * (plan.n - 1), plan.n - 1), pair_rates
    )


def widening_alone(pair_rates: PairRates, met: Array, plan: Plan) -> Array:
    """For each norm by itself. `met` says whether its runs have met enough mistakes."""
    return jnp.where(
        met, jax.tree.map(lambda x: x[None], alone(pair_rates, plan)).widening, jnp.inf
    )


def deviations_alone(pair_rates: PairRates, met: Array, plan: Plan) -> Array:
    """`[role, block, norm]`, widened like those of a pair."""
    factor = finite_part(widening_alone(pair_rates, met, plan))
    return alone(pair_rates, plan).blocks.deviations * jnp.hypot(1, factor)


def pair_numbers(norms: int, i: Array, j: Array) -> tuple[Array, Array]:
    """The number of the pair of norms `i` and `j`, and the side of it that `j` is on."""
    low, high = jnp.minimum(i, j), jnp.maximum(i, j)
    return jnp.maximum(low * norms - low * (low + 1) // 2 + high - low - 1, 0), (j > i).astype(int)


def fixation_probabilities(
    pair_rates: PairRates, met: Array, plan: Plan, game: Game, draws: int
) -> FixationProbabilities:
    signs = random_signs(draws, plan.n - 1).reshape(draws, -1)
    shared_signs = random_signs(draws, 1, "shared")[:, 0]
    number, side = pair_numbers(plan.norms, *jnp.indices((plan.norms, plan.norms)))
    same = jnp.eye(plan.norms, dtype=bool)
    # Next to a norm that is slow alone, the gap between two sides can look steady and not be.
    by_itself = widening_alone(pair_rates, met, plan)
    by_either = jnp.zeros(plan.mixed_tiles * plan.width)
    by_either = by_either.at[number].max(jnp.where(same, 0, by_itself)).reshape(-1, plan.width)

    def earned(roles: Array) -> Array:
        return payoff(jnp.unstack(roles, axis=1), game.benefit, game.cost)

    # A derivative would otherwise keep several floats for each block of every run.
    @jax.checkpoint
    def for_tile(tile: Array) -> FixationProbabilities:
        """Each array ends in `[the mutant's side, run]`."""
        runs = tile_of(pair_rates, plan, tile)
        lead, shifts = (
            earned(jnp.asarray(runs.rates[:, 0] - runs.rates[:, 1])),
            earned(runs.blocks.deviations),
        )
        leads = jnp.stack([lead, -lead[::-1]])
        value, backward = jax.vjp(lambda leads: _log_fixation(leads, game.selection), leads)
        first, second = backward(jnp.ones_like(value))[0]
        slopes = jnp.stack([first, -second[::-1]])
        effects = [side[:, None] * shifts for side in slopes]
        errors = jnp.stack([product(signs, side.reshape(-1, plan.width)) for side in effects], 1)

        # A transient moves all compositions the same way, so its bias shows in their sum.
        widening = jnp.maximum(runs.widening, by_either[tile])
        shared = jnp.stack([side.sum(axis=0) for side in effects]) * finite_part(widening)
        stderr = root((slopes**2 * variance_of(shifts)).sum(axis=1) + variance_of(shared))
        errors += product(shared_signs, shared).swapaxes(0, 1)
        return FixationProbabilities(value, stderr, errors, jnp.broadcast_to(widening, value.shape))

    tiles = lax.map(for_tile, jnp.arange(plan.mixed_tiles))
    tile, run = jnp.divmod(number, plan.width)
    places = (2 * tile + side) * plan.width + run

    def as_matrix(tiled: Array) -> Array:
        return tiled.ravel()[places]

    errors = lax.map(lambda draw: as_matrix(tiles.log_errors[:, draw]), jnp.arange(draws))

    # Against itself, a norm drifts.
    known = jnp.isfinite(alone(pair_rates, plan).rates[0, 0] * game.benefit)
    zero = nan_unless(known, jnp.zeros(plan.norms))
    return FixationProbabilities(
        jnp.where(same, zero - np.log(plan.n).item(), as_matrix(tiles.log_probability)),
        jnp.where(same, zero, as_matrix(tiles.log_stderr)),
        errors,
        jnp.where(same, by_itself, as_matrix(tiles.widening)),
    )


def _log_fixation(lead: Array, selection: Array) -> Array:
    """`lead[side, k - 1, run]` is a mutant's payoff less a resident's, with `k` mutants."""
    exponents = -selection * jnp.cumsum(lead, axis=1)
    return -logsumexp(jnp.pad(exponents, ((0, 0), (1, 0), (0, 0))), axis=1)


def probability_stderr(log_probability: Array, log_stderr: Array) -> Array:
    """The standard deviation of a number whose logarithm is normal.

    That is `probability * log_stderr` where the error is small. Where it is huge, the tail that
    would dominate lies far past two errors, so those set the limit.
    """
    spread = jnp.clip(log_stderr, 1e-15)
    lognormal = spread**2 + jnp.log(-jnp.expm1(-(spread**2))) / 2
    stderr = jnp.exp(
        jnp.minimum(log_probability + jnp.minimum(lognormal, 2 * spread), np.log(0.5).item())
    )
    return jnp.where(log_stderr == 0, 0, stderr)
