"""Evolution in a population of many groups, each of which follows one norm.

The equation is that of Murase and Hilbe, PNAS 121 (33), 2024.
"""

import dataclasses
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import sigmoid
from jaxtyping import Array, Float

from .._base.checks import as_float, check_range, nan_unless, within
from .._base.host import product
from .._base.types import ArrayLike, IntLike, RealLike
from .._device.backend import any_in_batch, portable_jit, precisely
from .._device.programs import is_traced
from .._errors.coarse_blocks import root_mean_square
from .._model.game import as_amount, check_game
from . import integration


class WithinGroup(NamedTuple):
    """What happens within one group; or, with a leading axis, draws of the errors in that."""

    log_probability: Float[Array, "*draws norms norms"]
    cooperation: Float[Array, "*draws norms"]
    # What a member gains by the mechanisms' transfers, less what it pays.
    transfers: Float[Array, "*draws norms"] | None = None


class BetweenGroups(NamedTuple):
    """What happens between groups. A traced bad value makes `attraction` NaN."""

    mutation: Array
    # How strongly a group's cooperation draws imitators: `selection * (benefit - cost)`.
    attraction: Array
    selection: Array

    @staticmethod
    def of(mutation: RealLike, selection: RealLike, net_benefit: Array) -> "BetweenGroups":
        check_range("mutation", as_float("mutation", mutation), 0, 1)
        mutation, valid = as_amount("mutation", mutation)
        selection, also_valid = as_amount("selection", selection)
        valid &= also_valid & (mutation <= 1)
        return BetweenGroups(mutation, nan_unless(valid, selection) * net_benefit, selection)


class _GroupCompetition(integration.Competition):
    # `[i, j]`: how fast norm `i` gains on norm `j` by imitation.
    gains: Array
    # `[i, j]`: the logarithm of the rate at which mutants turn a group from `j` to `i`.
    log_arrivals: Array
    # The same rates, each row in units of its largest, whose logarithm is `log_unit`.
    arrivals: Array
    log_unit: Array
    departures: Array

    @staticmethod
    def of(estimates: WithinGroup, between: BetweenGroups) -> "_GroupCompetition":
        log_fixes, cooperation, transfers = estimates
        count, fixes = len(cooperation), jnp.exp(log_fixes)
        pull = between.attraction * (cooperation - cooperation[:, None])
        if transfers is not None:
            pull += between.selection * (transfers - transfers[:, None])
        copied = fixes * sigmoid(pull)
        others = 1 - jnp.eye(count)
        log_rate = integration.logarithm(between.mutation / (count - 1))
        log_arrivals = log_fixes.T + integration.logarithm(others) + log_rate
        log_unit = lax.stop_gradient(log_arrivals.max(axis=1))
        return _GroupCompetition(
            (1 - between.mutation) * (copied.T - copied),
            log_arrivals,
            jnp.exp(log_arrivals - log_unit[:, None]),
            log_unit,
            between.mutation / (count - 1) * (fixes * others).sum(axis=1),
        )

    def start(self) -> Array:
        return jnp.zeros_like(self.departures)

    def growth(self, log_shares: Array) -> Array:
        shares, floats = jnp.exp(log_shares), jnp.finfo(log_shares.dtype)
        # A product is quick, but underflow takes up to the smallest float from each of its terms.
        # Where that could matter, to a share that is as tiny, the sum is done in logarithms.
        least = len(shares) * float(floats.tiny) / float(floats.eps)
        inflow = product(self.arrivals, shares)
        doubtful = (inflow < least) & (self.log_unit - log_shares > 0)
        quick = self.log_unit + jnp.log(jnp.maximum(inflow, float(floats.tiny)))
        exact = partial(_log_product, self.log_arrivals, log_shares)
        log_inflow = lax.cond(any_in_batch(doubtful.any()), exact, lambda: quick)
        return product(self.gains, shares) + jnp.exp(log_inflow - log_shares) - self.departures

    def pace(self) -> Array:
        return jnp.abs(self.gains).max() + self.departures.max()


@jax.checkpoint
def _log_product(log_matrix: Array, log_vector: Array) -> Array:
    """Unlike `logsumexp`, it has a Jacobian in the vector that needs no array with three axes."""
    held = lax.stop_gradient(log_vector)
    unit = lax.stop_gradient((log_matrix + held).max(axis=1))
    terms = jnp.exp(log_matrix + held - unit[:, None])
    # Compiled code may round the largest term differently from `unit`, if both are huge.
    total = product(jnp.minimum(terms, 2), jnp.exp(log_vector - held))
    return unit + jnp.log(jnp.maximum(total, 0.5))


def in_groups(
    probability: ArrayLike,
    cooperation: ArrayLike,
    times: ArrayLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    mutation: RealLike,
    selection: RealLike = 1.0,
    names: Collection[str] | None = None,
    max_steps: IntLike = integration.MAX_STEPS,
) -> integration.Trajectory:
    """`Fixation.in_groups`, for fixation probabilities that were stored or published.

    It is differentiable in every number. The derivative in a probability or a `mutation` of exactly
    0 is NaN. A direct call for up to 400 norms computes in float64.

    Args:
        probability: `[resident, mutant]`, the chance that one mutant takes over a group. The
            diagonal plays no part.
        cooperation: The share of cooperation in a group that follows each norm.
        times: One time or several, from 0 up, in any order.
        benefit: What help is worth to the recipient. It should be what `probability` is for.
        cost: What it costs the donor.
        mutation: The chance, in [0, 1], that a new norm comes by mutation and not by imitation.
        selection: The strength of selection between groups.
        names: A name for each norm.
        max_steps: The most steps to try. Times that they do not reach are NaN, with a warning.
    """
    checked = as_float("probability", probability)
    # A concrete matrix stays in float64 until its logarithm is taken, as it may be too small for
    # float32.
    probability = checked if is_traced(checked) else np.asarray(probability, np.float64)
    cooperation = as_float("cooperation", cooperation)
    count = cooperation.size
    if cooperation.ndim != 1 or count < 2 or probability.shape != (count, count):
        raise ValueError(
            "probability must be a square matrix for two or more norms, and cooperation a list "
            f"with one number for each; got shapes {probability.shape} and {cooperation.shape}"
        )
    if names is not None and (isinstance(names, str) or len(names) != count):
        raise ValueError(f"names must be a list of {count} names, got {names!r}")
    # Tables often leave the diagonal blank.
    probability = (jnp if is_traced(checked) else np).where(
        np.eye(count, dtype=bool), 1, probability
    )
    check_range("probability", probability, 0, 1)
    check_range("cooperation", cooperation, 0, 1)
    benefit, cost, valid = check_game(benefit, cost)
    valid &= within(probability, 0, 1) & within(cooperation, 0, 1)
    between = BetweenGroups.of(mutation, selection, nan_unless(valid, benefit - cost))

    estimates = WithinGroup(_log_of(probability), cooperation)
    result = follow_groups(estimates, None, between, integration.TimesRequest.of(times, max_steps))
    integration.report_inaccuracy(result)
    return dataclasses.replace(result, _names=None if names is None else tuple(map(str, names)))


def _log_of(probability: Array | np.ndarray) -> Array:
    if not isinstance(probability, np.ndarray):
        return integration.logarithm(probability)
    with np.errstate(divide="ignore"):
        return as_float(
            "probability",
            np.maximum(np.log(probability), integration.log_of_zero(jnp.result_type(float))),
        )


def follow_groups(
    estimates: WithinGroup,
    errors: WithinGroup | None,
    between: BetweenGroups,
    request: integration.TimesRequest,
) -> integration.Trajectory:
    """The shares through time. With `errors` it is followed again for each draw of them."""
    if len(estimates.cooperation) <= integration.MANY_NORMS:
        return precisely(_with_errors, estimates, errors, between, request)
    # Float64 would double the time that it takes to read large matrices.
    return _with_errors(estimates, errors, between, request)


@portable_jit
def _with_errors(
    estimates: WithinGroup,
    errors: WithinGroup | None,
    between: BetweenGroups,
    request: integration.TimesRequest,
) -> integration.Trajectory:
    result = _follow(estimates, between, request, check=True)
    if errors is None:
        return result

    def shifts(error: WithinGroup) -> tuple[Array, Array]:
        # A wide error must not make a probability exceed 1.
        moved = jax.tree.map(jnp.add, estimates, error)
        moved = moved._replace(log_probability=jnp.minimum(moved.log_probability, 0))
        other = _follow(moved, between, request, check=False)
        return other.shares - result.shares, other.cooperation - result.cooperation

    of_shares, of_cooperation = map(root_mean_square, lax.map(shifts, errors))
    return dataclasses.replace(result, shares_stderr=of_shares, cooperation_stderr=of_cooperation)


def _follow(
    estimates: WithinGroup, between: BetweenGroups, request: integration.TimesRequest, check: bool
) -> integration.Trajectory:
    system = _GroupCompetition.of(estimates, between)
    times, valid = request.usable_times(jnp.isfinite(system.gains).all())
    tolerance = request.tolerance(len(estimates.cooperation))
    shares, accurate = integration.compete(system, times, tolerance, request.max_steps, check=check)
    return request.result(shares, product(shares, estimates.cooperation), valid & accurate)
