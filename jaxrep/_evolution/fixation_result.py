"""What `fixation` returns."""

import dataclasses
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int32, PyTree

from .._base.checks import nan_unless
from .._base.host import product
from .._base.printing import Printable
from .._base.types import ArrayLike, IntLike, RealLike
from .._device.backend import over_batch, portable_jit, standard_promotion
from .._device.programs import is_traced
from .._errors.coarse_blocks import (
    finite_part,
    infinite_where,
    random_signs,
    root,
    root_mean_square,
    variance_of,
)
from .._errors.totals import payoff
from .._model.game import DonationGame, as_game
from .._model.model import Model
from .._norms import Norm, told_apart
from .._runner.work import Code
from .abundance import abundance
from .fixation_runs import PairRates, TilePlan, alone
from .in_groups import BetweenGroups, WithinGroup, follow_groups
from .integration import MAX_STEPS, TimesRequest, Trajectory, report_inaccuracy

# From the simulated rates of help to fixation probabilities, with their errors.


class FixationProbabilities(NamedTuple):
    """Each array ends in `[resident, mutant]`. The errors are finite, whatever the `widening`."""

    log_probability: Float[Array, "norms norms"]
    log_stderr: Float[Array, "norms norms"]
    # Other values that `log_probability` could as well have had, less the one that it has. They
    # keep the correlations that shared noise brings about between the pairs. The diagonal is void.
    log_errors: Float[Array, "draws norms norms"]
    widening: Float[Array, "norms norms"]


def tile_of(pair_rates: PairRates, plan: TilePlan, tile: Array) -> PairRates:
    """One tile of pairs, with a first axis for the size of the first side, from 1 to `n - 1`."""
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, tile * (plan.n - 1), plan.n - 1), pair_rates
    )


def deviations_alone(pair_rates: PairRates, least_widening: Array, plan: TilePlan) -> Array:
    """`[role, block, norm]`, widened like those of a pair."""
    factor = finite_part(jnp.diag(least_widening))
    return alone(pair_rates, plan).blocks.deviations * jnp.hypot(1, factor)


def pair_numbers(norms: int, i: Array, j: Array) -> tuple[Array, Array]:
    """The number of the pair of norms `i` and `j`, and the side of it that `j` is on."""
    low, high = jnp.minimum(i, j), jnp.maximum(i, j)
    return jnp.maximum(low * norms - low * (low + 1) // 2 + high - low - 1, 0), (j > i).astype(int)


def fixation_probabilities(
    pair_rates: PairRates, least_widening: Array, plan: TilePlan, game: DonationGame, draws: int
) -> FixationProbabilities:
    signs = random_signs(draws, plan.n - 1).reshape(draws, -1)
    shared_signs = random_signs(draws, 1, "shared")[:, 0]
    number, side = pair_numbers(plan.norms, *jnp.indices((plan.norms, plan.norms)))
    same = jnp.eye(plan.norms, dtype=bool)
    by_itself = jnp.diag(least_widening)
    by_either = jnp.zeros(plan.mixed_tiles * plan.width)
    by_either = by_either.at[number].max(jnp.where(same, 0, least_widening)).reshape(-1, plan.width)

    def earned(roles: Array) -> Array:
        return payoff(jnp.unstack(roles, axis=1), game.benefit, game.cost)

    # A derivative would otherwise keep several floats for each block of every run.
    @jax.checkpoint
    def for_tile(tile: Array) -> FixationProbabilities:
        """Each array ends in `[the mutant's side, run]`."""
        runs = tile_of(pair_rates, plan, tile)
        lead = earned(jnp.asarray(runs.rates[:, 0] - runs.rates[:, 1]))
        shifts = earned(runs.blocks.deviations)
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


_Result = TypeVar("_Result")
# Abundances and the evolution in groups are solved again for this many draws of the errors:
# fewer where that is slow.
_DRAWS, _FEWER_DRAWS, _MOST_NORMS_FOR_ALL_DRAWS = 128, 16, 100
# Matrices of the size of `probability` that are alive while the result is worked out.
MATRICES = 3 * _FEWER_DRAWS + 20
# Among very many norms, a few pairs are always too slow. Up to this share of each norm's pairs
# count in the abundances with the widest finite error, and more make their errors infinite.
_MOST_SLOW_PAIRS = 0.01


class Origin(eqx.Module):
    """What `refine` needs in order to play more runs like those of a result."""

    # From `TilePlan.model`, and the digests that its hooks had.
    model: Model
    hooks: tuple[Code, ...] = eqx.field(static=True)
    burn_in_share: Float[Array, "*batch"]


class Fixation(Printable):
    """The result of `fixation`. Standard errors come from the spread between ten blocks of time.

    Errors that rest on unsettled runs are widened to allow for their bias. They are infinite where
    the runs are too short to show it.

    Attributes:
        probability: `[resident, mutant]`, the chance that one mutant takes over. It is `1/n` on
            the diagonal.
        probability_stderr: Its standard error.
        log_probability: Its logarithm, which does not underflow.
        log_probability_stderr: The logarithm's standard error, which is the one to use where it
            is not well under 1.
        settled: For each pair, false if its runs drift or are too short for their correlation
            time. The diagonal is for each norm alone, and a pair is settled only if both its norms
            are.
        abundance: The share of time that the population spends on each norm, if mutation is rare.
        abundance_stderr: Its standard error.
        norms: The norms, stacked.
        time: The length of each pair's runs, burn-in included. It differs after `refine`.
    """

    probability: Float[Array, "*batch norms norms"]
    probability_stderr: Float[Array, "*batch norms norms"]
    log_probability: Float[Array, "*batch norms norms"]
    log_probability_stderr: Float[Array, "*batch norms norms"]
    settled: Bool[Array, "*batch norms norms"]
    abundance: Float[Array, "*batch norms"]
    abundance_stderr: Float[Array, "*batch norms"]
    norms: Norm
    time: Int32[Array, "*batch norms norms"]
    _game: DonationGame
    _pair_rates: PairRates
    # From `widening_from_norms`, for the length that each pair has.
    _least_widening: Float[Array, "*batch norms norms"]
    _excused: Bool[Array, "*batch norms"]
    _origin: Origin
    _plan: TilePlan = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        """The norms' names. If several are "custom", each of those gets its place too."""
        if self.abundance.ndim > 1:
            raise ValueError("names needs one result, with no batch axes")
        return told_apart(self.norms.names)

    @property
    @standard_promotion
    def cooperation(self) -> Float[Array, "*batch norms"]:
        """The share of cooperation where everyone follows the norm."""
        return self._for_each(
            lambda x: jnp.asarray(alone(x, self._plan).rates)[0, 0], self._pair_rates
        )

    @property
    @standard_promotion
    def cooperation_stderr(self) -> Float[Array, "*batch norms"]:
        """Its standard error."""
        runs = self._pair_rates, self._least_widening
        stderr = self._for_each(partial(_cooperation_stderr, plan=self._plan), *runs)
        return nan_unless(jnp.isfinite(self.cooperation), stderr)

    @property
    def payoffs(self) -> Float[Array, "*batch norms norms sizes"]:
        """`[i, j, k]`, the payoff of norm `i` when `k` follow it and `n - k` follow `j`.

        It is NaN at `k = 0`. This table and the next two are built when they are asked for.
        """
        return self._table(-self._game.cost, self._game.benefit, -1.0, 1.0)

    @property
    def help_given(self) -> Float[Array, "*batch norms norms sizes"]:
        """`[i, j, k]`, the share of its turns as donor in which norm `i` helps."""
        return self._table(1.0, 0.0, 0.0, 0.0)

    @property
    def help_received(self) -> Float[Array, "*batch norms norms sizes"]:
        """`[i, j, k]`, the share of its turns as recipient in which norm `i` is helped."""
        return self._table(0.0, 1.0, 0.0, 0.0)

    @standard_promotion
    def _table(self, *worths: Array | float) -> Array:
        shape = self.abundance.shape[:-1]
        worth = jnp.stack([jnp.broadcast_to(x, shape) for x in worths[: self._plan.roles]], axis=-1)
        # The NaN at `k = 0` is meant.
        with jax.debug_nans(False):
            return self._for_each(lambda x, y: _table(x, y, self._plan), self._pair_rates, worth)

    def _for_each(self, function: Callable[..., _Result], *arguments: PyTree) -> _Result:
        return over_batch(function, self.abundance.shape[:-1])(*arguments)

    def payoff_functions(self) -> np.ndarray:
        """The payoffs as EGTtools' `StochDynamics` takes them, with `group_size` equal to `n`.

        Entry `[i, j]` is a function of `k`, and of further arguments that it ignores.
        """
        if self.abundance.ndim > 1 or is_traced(self):
            raise ValueError("payoff_functions needs one concrete result, with no batch axes")
        payoffs = np.asarray(self.payoffs)
        functions = np.empty(payoffs.shape[:2], object)
        for pair in np.ndindex(functions.shape):
            functions[pair] = lambda k, *_, row=payoffs[pair]: float(row[int(k)])
        return functions

    @standard_promotion
    def with_game(
        self,
        *,
        benefit: RealLike | None = None,
        cost: RealLike | None = None,
        selection: RealLike | None = None,
    ) -> "Fixation":
        """The result for other payoffs or selection, from the same simulations. Differentiable.

        What you leave out keeps its value.
        """

        def fields(old: DonationGame, *runs: PyTree) -> dict[str, PyTree]:
            pairs = zip((benefit, cost, selection), old, strict=True)
            game = as_game(*(kept if new is None else new for new, kept in pairs))
            return result_fields(*runs, plan=self._plan, game=game)

        runs = self._pair_rates, self._least_widening, self._excused
        return dataclasses.replace(self, **self._for_each(fields, self._batched_game, *runs))

    @property
    def _batched_game(self) -> DonationGame:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, self.abundance.shape[:-1]), self._game)

    @standard_promotion
    def excusing(self, names: Collection[str]) -> "Fixation":
        """The same result, with finite errors for the other norms although these are too slow.

        The pairs of the named norms then count with the widest finite error, which may leave out a
        bias. So show first that those norms do not matter. Their own shares keep infinite errors.
        """
        known, chosen = self.names, list(names)
        if isinstance(names, str) or not set(chosen) <= set(known):
            raise ValueError(f"names must be a list of some of the result's names, got {names!r}")
        runs = self._pair_rates, self._least_widening, self._excused | np.isin(known, chosen)
        return dataclasses.replace(self, **result_fields(*runs, self._plan, self._game))

    @standard_promotion
    def in_groups(
        self,
        times: ArrayLike,
        *,
        mutation: RealLike,
        selection: RealLike = 1.0,
        stderr: bool = False,
        max_steps: IntLike = MAX_STEPS,
    ) -> Trajectory:
        """Evolution among many groups of `n`, each following one norm, from equal shares.

        Now and then an individual takes up a new norm, which then fixes in its group or dies out.
        That norm is a mutant, or is copied from another group, more readily from one that earns
        more. The benefit, the cost and the selection within groups are those of this result.

        It is differentiable in its numbers, and in those of `with_game`. The derivative in a
        `mutation` of exactly 0 is NaN. A direct call for up to 400 norms computes in float64.

        Args:
            times: One time or several, from 0 up, in any order.
            mutation: The chance, in [0, 1], that a new norm is a mutant and not a copy.
            selection: The strength of selection between groups.
            stderr: Also find the standard errors, by following the equation again for 128 draws
                of the simulations' errors, or 16 for over 100 norms.
            max_steps: The most steps to try. Times that they do not reach are NaN, with a warning.
        """
        request = TimesRequest.of(times, max_steps)

        def follow(
            estimates: WithinGroup,
            pair_rates: PairRates,
            least_widening: Array,
            excused: Array,
            game: DonationGame,
        ) -> Trajectory:
            if self._plan.roles > 2:
                paid, received = alone(pair_rates, self._plan).rates[0, 2:]
                estimates = estimates._replace(transfers=received - paid)
            between = BetweenGroups.of(mutation, selection, game.benefit - game.cost)
            if not stderr:
                return follow_groups(estimates, None, between, request)
            errors, unknown = _errors(pair_rates, least_widening, excused, self._plan, game)
            found = follow_groups(estimates, errors, between, request)
            flags = {"shares_stderr": unknown | excused, "cooperation_stderr": unknown}
            widened = {name: infinite_where(x, getattr(found, name)) for name, x in flags.items()}
            return dataclasses.replace(found, **widened)

        estimates = WithinGroup(self.log_probability, self.cooperation)
        game = self._batched_game
        runs = self._pair_rates, self._least_widening, self._excused
        result = self._for_each(follow, estimates, *runs, game)
        report_inaccuracy(result)
        return dataclasses.replace(result, _norms=self.norms)

    def _shown(self) -> dict[str, object]:
        shown = {"norms": self.norms, "n": self._plan.n, **self._game._asdict()}
        shown |= {"abundance": self.abundance, "abundance_stderr": self.abundance_stderr}
        return {**shown, "settled": bool(np.all(self.settled))}


def _draws(plan: TilePlan) -> int:
    return _DRAWS if plan.norms <= _MOST_NORMS_FOR_ALL_DRAWS else _FEWER_DRAWS


def _has_too_many_slow_pairs(widening: Array, excused: Array) -> Array:
    is_slow = jnp.isinf(widening) & ~excused & ~excused[:, None]
    return (is_slow.mean(axis=1) > _MOST_SLOW_PAIRS).any()


@portable_jit
def _cooperation_stderr(pair_rates: PairRates, least_widening: Array, plan: TilePlan) -> Array:
    stderr = root(variance_of(deviations_alone(pair_rates, least_widening, plan)[0]))
    return infinite_where(jnp.isinf(jnp.diag(least_widening)), stderr)


@portable_jit
def _errors(
    pair_rates: PairRates, least_widening: Array, excused: Array, plan: TilePlan, game: DonationGame
) -> tuple[WithinGroup, Array]:
    """Draws of the errors, and whether what rests on them has an infinite error."""
    # The runs of each norm alone share no noise with those of the pairs.
    signs = random_signs(_draws(plan), 1, "alone")[:, 0]
    by_role = product(signs, deviations_alone(pair_rates, least_widening, plan))
    transfers = by_role[3] - by_role[2] if plan.roles > 2 else None
    found = fixation_probabilities(pair_rates, least_widening, plan, game, _draws(plan))
    errors = WithinGroup(found.log_errors, by_role[0], transfers)
    return errors, _has_too_many_slow_pairs(found.widening, excused)


@portable_jit
def result_fields(
    pair_rates: PairRates,
    least_widening: Array,
    excused: Array,
    plan: TilePlan,
    game: DonationGame,
) -> dict[str, PyTree]:
    found = fixation_probabilities(pair_rates, least_widening, plan, game, _draws(plan))
    shares = abundance(found.log_probability)

    @jax.checkpoint
    def shift(errors: Array) -> Array:
        return abundance(found.log_probability + errors) - shares

    is_slow = jnp.isinf(found.widening) & ~jnp.eye(plan.norms, dtype=bool)
    of_probability = probability_stderr(found.log_probability, found.log_stderr)
    of_shares = root_mean_square(lax.map(shift, found.log_errors))
    is_unknown = _has_too_many_slow_pairs(found.widening, excused) | excused
    return {
        "probability": jnp.exp(found.log_probability),
        "probability_stderr": infinite_where(is_slow, of_probability),
        "log_probability": found.log_probability,
        "log_probability_stderr": infinite_where(is_slow, found.log_stderr),
        "settled": found.widening == 0,
        "_least_widening": least_widening,
        "_excused": excused,
        "abundance": shares,
        "abundance_stderr": infinite_where(is_unknown, of_shares),
        "_game": game,
    }


@portable_jit
def _table(pair_rates: PairRates, worth: Array, plan: TilePlan) -> Array:
    """A weighted sum of the rates in the roles, as `[i, j, k]`."""
    rates = jnp.asarray(pair_rates.rates)
    others, sizes = jnp.arange(plan.norms), jnp.arange(plan.n - 1)
    by_itself = (worth[:, None] * alone(pair_rates, plan).rates[0]).sum(axis=0)

    # A row at a time, because the indices of the whole table would take more memory than it does.
    @jax.checkpoint
    def row(i: Array) -> Array:
        number, own = pair_numbers(plan.norms, others[:, None], i)
        tile, run = jnp.divmod(number, plan.width)
        # Sizes are counted for the first side.
        items = tile * (plan.n - 1) + jnp.where(own == 0, sizes, sizes[::-1])
        mixed = sum(worth[role] * rates[items, own, role, run] for role in range(plan.roles))
        mixed = jnp.where(others[:, None] == i, by_itself[i], mixed)
        ends = jnp.ones_like(mixed[:, :1])
        return jnp.concatenate([jnp.full_like(ends, jnp.nan), mixed, ends * by_itself[i]], axis=-1)

    return lax.map(row, others)
