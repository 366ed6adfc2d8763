"""The greatest likelihood of a mixture of norms, and the intervals around it. All is in NumPy.

Shares are not tied to a sum of 1. The loss gains their sum for each individual, which makes it 1 at
the optimum, so that every parameter has plain limits.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.host import computing_on_host
from .minimise import FisherScoring, Objective, minimise

_MAX_STEPS, _MIXING_STEPS = 200, 30
# In log-likelihood: the gain at which a descent stops, and the gap within which optima are one.
_TOLERANCE, _ROUGH_TOLERANCE, _SAME_OPTIMUM = 1e-6, 2e-3, 1e-3
# A point must gain this much to count as better than an optimum.
BETTER = 0.01
_RANDOM_STARTS, _AGREEING_STARTS = 32, 3
# Parameters stay this far inside their limits, where no decision is impossible for their sake.
_MARGIN = 1e-9
_SECANTS = 12


class Optimum(NamedTuple):
    parameters: np.ndarray
    loss: float
    converged: bool
    curvature: np.ndarray


@dataclass(frozen=True)
class MixtureLikelihood:
    """The parameters are one vector. `rates` and `shares` give each treatment's places in it."""

    # From `[treatment, rate]` to the log-likelihoods `[individual, norm]`; and with their slopes.
    values: Callable[[np.ndarray], np.ndarray]
    with_slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    # Of each individual.
    treatment: np.ndarray
    rates: np.ndarray
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    shares_are_free: bool

    def mixed(self, parameters: np.ndarray, by_norm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each individual's log-likelihood, and each norm's likelihood as a multiple of that."""
        terms = np.log(parameters[self.shares[self.treatment]]) + by_norm
        total = np.logaddexp.reduce(terms, axis=1)
        return total, np.exp(np.minimum(by_norm - total[:, None], 100))

    def expand(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and `[individual, parameter]`, the slopes of the log-likelihoods."""
        by_norm, slopes = self.with_slopes(parameters[self.rates])
        total, ratios = self.mixed(parameters, by_norm)
        places, shares = self.shares[self.treatment], parameters[self.shares[self.treatment]]
        scores = np.zeros((len(total), len(parameters)))
        by_rate = np.einsum("in,inr->ir", shares * ratios, slopes)
        np.put_along_axis(scores, self.rates[self.treatment], by_rate, axis=1)
        np.put_along_axis(scores, places, ratios, axis=1)
        return float((shares.sum(axis=1) - 1 - total).sum()), scores

    @functools.cached_property
    def individuals_of(self) -> np.ndarray:
        """For a share, how many individuals it is about; and 0 for a rate."""
        return np.bincount(self.shares[self.treatment].ravel(), minlength=len(self.low))

    def group_of(self, place: int) -> np.ndarray | None:
        """The places of the shares that sum to 1 with this parameter, if it is one."""
        return next((row for row in self.shares if place in row), None)

    def tidied(self, parameters: np.ndarray) -> np.ndarray:
        """With shares that sum to 1, and without the margin."""
        tidy = np.where(parameters < self.low + 2 * _MARGIN, self.low, parameters)
        tidy = np.where(tidy > self.high - 2 * _MARGIN, self.high, tidy)
        tidy[self.shares] = parameters[self.shares] / parameters[self.shares].sum(1, keepdims=True)
        return tidy

    def descend(self, start: np.ndarray, held: int | None = None) -> Optimum:
        """To the nearest optimum, or to that at which one parameter keeps its value."""
        is_share = self.individuals_of > 0
        is_free = (~is_share | self.shares_are_free) & (np.arange(len(start)) != held)
        lower = np.where(is_share, 0, self.low + _MARGIN)
        upper = np.where(is_share, np.inf, self.high - _MARGIN)
        # The parameters are `basis @ free + fixed`.
        basis, fixed = np.eye(len(start)), np.where(is_free, 0, start.clip(lower, upper))
        start = start.copy()
        if held is not None and (group := self.group_of(held)) is not None:
            others = group[group != held]
            basis[others, others], basis[held, others], fixed[held] = (
                1 - start[held],
                start[held],
                0,
            )
            start[others] = (start[others] + 1e-3) / (start[others] + 1e-3).sum()
        basis, prior = basis[:, is_free], np.diag((self.high - self.low) ** -2.0)
        visited: list[tuple[np.ndarray, np.ndarray]] = []

        @functools.lru_cache(maxsize=2)
        def at(free: bytes) -> tuple[float, np.ndarray]:
            return self.expand(basis @ np.frombuffer(free) + fixed)

        def expand(free: np.ndarray) -> tuple[np.float64, np.ndarray, np.ndarray]:
            loss, scores = at(free.tobytes())
            visited.append((free, (self.individuals_of - scores.sum(axis=0)) @ basis))
            curvature = basis.T @ (scores.T @ scores + prior) @ basis
            return np.float64(loss), visited[-1][1], _corrected(curvature, visited[-_SECANTS:])

        free, converged = start[is_free], True
        if is_free.any():
            limits = lower[is_free], upper[is_free]
            problem = Objective(lambda x: np.float64(at(x.tobytes())[0]), expand, *limits)  # pyright: ignore[reportArgumentType]
            tolerance = _TOLERANCE if held is None else _ROUGH_TOLERANCE
            found = minimise(problem, free, FisherScoring(1e-12), _MAX_STEPS, lambda _: tolerance)  # pyright: ignore[reportArgumentType]
            free, converged = np.asarray(found.parameters), bool(found.converged)
        loss, scores = at(free.tobytes())
        loss = np.inf if np.isnan(loss) else loss
        return Optimum(
            self.tidied(basis @ free + fixed), loss, converged, scores.T @ scores + prior
        )

    def with_best_shares(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and the parameters, after some steps of expectation and maximisation."""
        by_norm, parameters = self.values(parameters[self.rates]), parameters.copy()
        places, groups = self.shares[self.treatment].ravel(), np.unique(self.shares)
        if self.shares_are_free:
            parameters[groups] = 1 / self.shares.shape[1]
            for _ in range(_MIXING_STEPS):
                gains = np.bincount(places, self.mixed(parameters, by_norm)[1].ravel())
                parameters[groups] *= gains[groups] / self.individuals_of[groups]
        loss = -self.mixed(parameters, by_norm)[0].sum()
        return np.inf if np.isnan(loss) else float(loss), parameters


def _corrected(curvature: np.ndarray, visited: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The scores' products are the curvature only for a right model and many individuals.

    So each recent step corrects them by the change that it found in the gradient, as in BFGS.
    """
    for step, change in np.diff(visited, axis=0):
        expected = curvature @ step
        if change @ step > 1e-3 * (expected @ step) > 0:
            curvature = curvature - np.outer(expected, expected) / (expected @ step)
            curvature += np.outer(change, change) / (change @ step)
    return curvature


@computing_on_host()
def find_optima(
    problem: MixtureLikelihood, first: np.ndarray, least: int, known: Optimum | None = None
) -> list[Optimum]:
    """The best first. It counts as converged only if several starts have led to it.

    After `first` come random starts, the most likely first, and at least `least` in all. A point
    that is `known` to be good is one more start, and the result is no worse than it.
    """
    spans, is_rate = problem.high - problem.low, problem.individuals_of == 0
    luck = np.random.default_rng(0).uniform(
        0.02, 0.98, (_RANDOM_STARTS * is_rate.any(), len(spans))
    )
    # At a limit the likelihood may be too steep to leave.
    own = first.clip(problem.low + spans / 50, problem.high - spans / 50)
    points = (np.where(is_rate, x, first) for x in (own, *problem.low + spans * luck))
    screened = list(map(problem.with_best_shares, points))
    queue = screened[:1] + sorted(screened[1:], key=lambda x: x[0])
    found = (
        []
        if known is None
        else [known._replace(converged=False), problem.descend(known.parameters)]
    )
    for _, start in queue:
        found.append(problem.descend(start))
        lowest = min(each.loss for each in found)
        best = [each for each in found if each.loss < lowest + _SAME_OPTIMUM and each.converged]
        # In the shares alone, the likelihood has no local optima.
        if best and (not is_rate.any() or (len(best) >= _AGREEING_STARTS and len(found) >= least)):
            return [best[0], *found]
    return [min(found, key=lambda each: each.loss)._replace(converged=False), *found]


@computing_on_host()
def profile_end(
    problem: MixtureLikelihood, optima: list[Optimum], place: int, side: int, quantile: float
) -> float:
    """How far one parameter can move, with all others fitted again, before the data reject it.

    A point on the way that is likelier than the best of `optima` is added to them.
    """
    from scipy.optimize import brentq

    best, limit = optima[0], (problem.low if side < 0 else problem.high)[place]
    plausible = (each for each in optima if each.loss <= best.loss + quantile**2 / 2)
    inner = max(plausible, key=lambda each: side * each.parameters[place])
    origin, known = inner.parameters[place], {inner.parameters[place]: inner}

    def excess(value: float) -> float:
        """Of the root of the likelihood-ratio statistic, which is nearly linear in the value."""
        if value not in known:
            nearest = known[min(known, key=lambda each: abs(each - value))].parameters
            start = (nearest + (value - nearest[place]) * along).clip(problem.low, problem.high)
            start = np.where(is_tied, start, nearest)
            start[place] = value
            known[value] = problem.descend(problem.tidied(start) if group is None else start, place)
            if known[value].loss < best.loss - BETTER:
                optima.append(known[value])
        root = np.sqrt(2 * np.clip(known[value].loss - best.loss, 0, 50))
        return 0.0 if abs(root - quantile) < 0.01 else root - quantile

    # By the curvature, the others move `along` with this one, unless they are at a limit.
    group = problem.group_of(place)
    is_tied = (inner.parameters > problem.low) & (inner.parameters < problem.high)
    is_tied &= (problem.individuals_of == 0) | problem.shares_are_free
    is_tied[place] = True
    along = np.zeros(len(is_tied))
    unit = (np.arange(len(along)) == place)[is_tied].astype(float)
    along[is_tied] = np.linalg.solve(inner.curvature[np.ix_(is_tied, is_tied)], unit)
    reach, along = quantile * np.sqrt(along[place]), along / along[place]

    near = origin
    while near != limit:
        far = origin + side * reach if reach < abs(limit - origin) else limit
        if (beyond := excess(far)) >= 0:
            return float(brentq(excess, near, far, xtol=1e-3 * abs(far - origin), disp=False))  # pyright: ignore[reportArgumentType]
        near, reach = far, reach * quantile / max(quantile + beyond, quantile / 4)
    return float(limit)
