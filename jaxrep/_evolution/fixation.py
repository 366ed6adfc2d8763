"""Fixation and long-run abundance in a finite population, from simulation."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._model.checks import as_size, nan_unless
from .._model.game import as_amount, check_game
from .._model.memory import check_fits, device_memory
from .._model.model import Model, check_model
from .._model.norm import Norm, as_norms
from .._model.scope import require_finite
from .._simulation.arguments import as_times
from .._simulation.bits import words_for
from .._simulation.run import game_counts
from .._simulation.simulate import good_state, simulate
from .._simulation.threefry import check_key

# Each run is cut into this many stretches of time, whose spread gives the standard errors.
_BLOCKS = 10
_MAX_NORMS = 64


class Fixation(eqx.Module):
    """The result of `fixation`. Standard errors are by jackknife over ten stretches of time.

    Attributes:
        probability: `[resident, mutant]`, the chance that one mutant takes over. It is `1/n` on
            the diagonal.
        probability_stderr: Its standard error.
        log_probability: Its logarithm, which does not underflow.
        abundance: The share of time that the population spends on each norm, if mutation is rare.
        abundance_stderr: Its standard error.
        payoffs: `[i, j, k]`, the payoff of norm `i` when `k` follow it and `n - k` follow `j`.
            It is NaN at `k = 0`.
        help_given: `[i, j, k]`, the share of its turns as donor in which norm `i` helps.
        help_received: `[i, j, k]`, the share of its turns as recipient in which it is helped.
        norms: The norms, stacked.
    """

    probability: Float[Array, "*batch norms norms"]
    probability_stderr: Float[Array, "*batch norms norms"]
    log_probability: Float[Array, "*batch norms norms"]
    abundance: Float[Array, "*batch norms"]
    abundance_stderr: Float[Array, "*batch norms"]
    payoffs: Float[Array, "*batch norms norms sizes"]
    help_given: Float[Array, "*batch norms norms sizes"]
    help_received: Float[Array, "*batch norms norms sizes"]
    norms: Norm
    # [block, i, j, k, as donor or as recipient, action]
    _games: Array = eqx.field(repr=False)

    @property
    def names(self) -> list[str]:
        """The norms' short names."""
        if self.abundance.ndim > 1:
            raise ValueError("names needs one result, with no batch axes")
        return [norm.name for norm in as_norms(self.norms)]

    def with_game(self, *, benefit: Any, cost: Any = 1.0, selection: Any = 1.0) -> "Fixation":
        """The result for other payoffs or selection, from the same simulations. Differentiable."""
        summarise = _summarise
        for _ in self.abundance.shape[:-1]:
            summarise = jax.vmap(summarise, (0, 0, None, None, None))
        return summarise(self.norms, self._games, *_as_game(benefit, cost, selection))


def fixation(
    model: Model,
    norms: Any,
    key: Any,
    *,
    benefit: Any,
    cost: Any = 1.0,
    selection: Any = 1.0,
    time: Any,
    burn_in: Any = 0,
    progress: bool = False,
) -> Fixation:
    """Simulate every mix of every two norms, and derive their evolution by pairwise comparison.

    An individual copies another with probability `1 / (1 + exp(-selection * payoff gap))`.
    Reputations settle, from all good, between changes of norm.

    Args:
        model: Gives `n` and the noise. Its own norm is not used.
        norms: From 2 to 64 norms of any kind.
        key: A JAX key.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        selection: The strength of selection; 0 is drift.
        time: The length of each run, at least 10 more than `burn_in`.
        burn_in: The first units of each run, which are not counted.
        progress: Show a progress bar.
    """
    check_model(model)
    check_key(key)
    n = require_finite(model, "fixation")
    if model.graph is not None:
        raise ValueError("fixation does not describe a network; use simulate and Run.payoffs")
    norms = as_norms(norms)
    as_size("the number of norms", len(norms), 2, _MAX_NORMS)
    stack = Norm.stack(norms)
    game = _as_game(benefit, cost, selection)
    time, burn_in = as_times(time, burn_in, least=_BLOCKS)
    needed = (n + 1) * (16 * n * words_for(n) + 400 * len(norms) ** 2)
    check_fits(f"fixation at n = {n:,}", needed, device_memory(), "lower n")

    pairs = list(itertools.combinations(range(len(norms)), 2))
    games = []
    for place, pair in enumerate(_shown(pairs) if progress else pairs):
        both = jax.tree.map(lambda table, pair=pair: table[np.array(pair)], stack)
        mixed = model.replace(norm=both, counts=[n, 0])
        games.append(_play_mixes(mixed, jax.random.fold_in(key, place), time, burn_in))
        if progress:
            jax.block_until_ready(games[-1])
    return _summarise(stack, _by_norm(jnp.stack(games), pairs, len(norms)), *game)


def _shown(pairs: list) -> Any:
    from tqdm.auto import tqdm

    return tqdm(pairs, desc="fixation", unit="pair")


def _as_game(benefit: Any, cost: Any, selection: Any) -> tuple[Array, Array, Array]:
    benefit, cost, valid = check_game(benefit, cost)
    selection, also_valid = as_amount("selection", selection)
    return nan_unless(valid & also_valid, benefit), cost, selection


@eqx.filter_jit
def _play_mixes(model: Model, key: Any, time: Array, burn_in: Array) -> Array:
    """Counts as `[k, block, group, role, action]`, with `k` members in the first group."""
    n, blocks = int(model.n), jnp.arange(_BLOCKS)
    lengths = (time - burn_in) // _BLOCKS + (blocks < (time - burn_in) % _BLOCKS)
    skipped = jnp.where(blocks == 0, burn_in, 0)

    def play(size: Array, key: Any) -> Array:
        mixed = model.replace(counts=jnp.stack([size, n - size]))

        def block(state: Any, times: tuple) -> tuple:
            run = simulate(mixed, key, time=times[0], burn_in=times[1], start=state)
            games = game_counts(run)
            return run.state, jnp.stack([games.sum(axis=1), games.sum(axis=0)], axis=1)

        return lax.scan(block, good_state(n), (lengths + skipped, skipped))[1]

    return jax.vmap(play)(jnp.arange(n + 1), jax.random.split(key, n + 1))


def _by_norm(games: Array, pairs: list, count: int) -> Array:
    """From `[pair, k, block, group, ...]` to `[block, i, j, k, ...]`."""
    first, second = np.array(pairs).T
    table = jnp.zeros((count, count, *games.shape[1:3], 2, 2), games.dtype)
    table = table.at[first, second].set(games[:, :, :, 0])
    table = table.at[second, first].set(games[:, ::-1, :, 1])
    # Against itself a norm is alone, as it is at k = n against any other.
    alone = table[:, :, -1].sum(axis=1)
    table = table.at[np.arange(count), np.arange(count), 1:].set(alone[:, None])
    return jnp.moveaxis(table, 3, 0)


def _log_fixation(payoffs: Array, selection: Array) -> Array:
    advantage = payoffs.swapaxes(0, 1)[..., 1:-1] - payoffs[..., -2:0:-1]
    exponents = -selection * jnp.cumsum(advantage, axis=-1)
    return -logsumexp(jnp.pad(exponents, ((0, 0), (0, 0), (1, 0))), axis=-1)


def _abundance(log_rates: Array) -> Array:
    """The stationary law, by Grassmann, Taksar and Heyman's elimination, which never subtracts."""
    inflows = []
    for last in range(len(log_rates) - 1, 0, -1):
        outflow = log_rates[last, :last]
        inflows.append(log_rates[:last, last] - logsumexp(outflow))
        log_rates = jnp.logaddexp(log_rates[:last, :last], inflows[-1][:, None] + outflow)
    log_shares = jnp.zeros(1)
    for inflow in reversed(inflows):
        log_shares = jnp.append(log_shares, logsumexp(log_shares + inflow))
    return jax.nn.softmax(log_shares)


@jax.jit
def _summarise(
    norms: Norm, games: Array, benefit: Array, cost: Array, selection: Array
) -> Fixation:
    def estimate(games: Array) -> dict[str, Array]:
        # The NaN at k = 0 is added last, so that it reaches no derivative.
        present = games[..., 1:, :, :]
        given, received = jnp.moveaxis(present[..., 1] / present.sum(axis=-1), -1, 0)
        payoffs, given, received = (
            jnp.pad(array, ((0, 0), (0, 0), (1, 0)), constant_values=jnp.nan)
            for array in (benefit * received - cost * given, given, received)
        )
        log_probability = _log_fixation(payoffs, selection)
        return {
            "probability": jnp.exp(log_probability),
            "log_probability": log_probability,
            "abundance": _abundance(log_probability),
            "payoffs": payoffs,
            "help_given": given,
            "help_received": received,
        }

    left_out = lax.stop_gradient(jax.vmap(estimate)(games.sum(axis=0) - games))
    errors = {
        f"{name}_stderr": left_out[name].std(axis=0) * (_BLOCKS - 1) ** 0.5
        for name in ("probability", "abundance")
    }
    return Fixation(**estimate(games.sum(axis=0)), **errors, norms=norms, _games=games)
