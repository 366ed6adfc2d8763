"""The replicator dynamics, with reputations at equilibrium: one path, or all the rest points."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import as_size, nan_unless, warn
from .._base.types import ArrayLike, IntLike, RealLike
from .._device.backend import float64_device, portable_jit, precisely, widened
from .._device.programs import is_under_transformation
from .._model.game import check_game
from .._model.model import Model, check_model, group_count, model_is_valid
from .._model.scope import without_tags
from .._norms import Norm, told_apart
from .._theory.mean_field import MeanField, field_near, for_mean_field
from .._theory.rest_point import Anchor
from . import integration


class Replicators(integration.Competition):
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

    def anchored(self, log_shares: Array) -> integration.Anchored | None:
        field, near = self._solved(jnp.exp(log_shares))
        if near is None:
            return None
        return integration.Anchored(
            dataclasses.replace(self, near=near), self._growth(field), near.is_carried
        )

    def start(self) -> Array:
        sizes = self.model.shares if self.model.counts is None else self.model.counts
        return integration.logarithm(jnp.asarray(sizes, float))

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
    max_steps: IntLike = integration.MAX_STEPS,
) -> integration.Trajectory:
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
    result = precisely(_replicate, system, integration.TimesRequest.of(times, max_steps))
    integration.report_inaccuracy(
        result, ", or mean_field finds no equilibrium on the way (use imitate)"
    )
    return dataclasses.replace(result, _norms=model.norm)


@portable_jit
def _replicate(system: Replicators, request: integration.TimesRequest) -> integration.Trajectory:
    times, valid = request.usable_times(model_is_valid(system.model) & jnp.isfinite(system.pace()))
    tolerance = request.tolerance(len(system.model.norm))
    shares, accurate = integration.compete(system, times, tolerance, request.max_steps)
    fields = lax.map(system.field, shares)
    return request.result(shares, fields.cooperation, valid & accurate & fields.converged)


# The replicator dynamics of three norms as a whole: where they rest, and what happens nearby.

# In units of benefit plus cost, a gap between payoffs and a slope under these count as 0.
_NO_GAP, _NO_SLOPE = 1e-11, 1e-7
# The grid's spacing shrinks with this power toward the edges, where rest points crowd.
_GRADING = 1.5
_MOST_CELLS = 200
_MOST_ITERATIONS = 30
# Rest points are not told apart, from each other or from an edge, if they are closer than this.
_SAME_POINT = 1e-7
# The two directions along the simplex: the first or the second share grows at the third's expense.
_ALONG = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])


class FieldOnGrid(NamedTuple):
    """The mean field on a grid of shares."""

    shares: Float[np.ndarray, "nodes 3"]
    triangles: np.ndarray
    # In units of benefit plus cost.
    payoffs: Float[np.ndarray, "nodes 3"]
    cooperation: Float[np.ndarray, " nodes"]


class PhasePortrait(eqx.Module):
    """The result of `phase_portrait`, in NumPy's float64. `plot.simplex` draws it.

    Attributes:
        rest_points: `[point, norm]`, the shares at each: first the three corners, then the points
            on edges, then those inside. A line of rest points is given by many points along it.
        stability: For an isolated point, `"stable"`, `"unstable"`, `"saddle"`, or `"marginal"` if
            the eigenvalues do not decide. For a point of a line, `"attracting line"`,
            `"repelling line"` or `"neutral line"`, by what the flow does across the line there.
        eigenvalues: `[point, 2]`, those of the flow's Jacobian, which may be complex.
        cooperation: The share of cooperation at each point.
    """

    rest_points: Float[np.ndarray, "points 3"]
    stability: np.ndarray
    eigenvalues: np.ndarray
    cooperation: Float[np.ndarray, " points"]
    _norms: Norm
    _survey: FieldOnGrid

    @property
    def names(self) -> list[str]:
        """The norms' names."""
        return told_apart(self._norms.names)

    def __repr__(self) -> str:
        rows = [f"PhasePortrait of {', '.join(self.names)}:"]
        on_line = np.char.endswith(self.stability, "line")
        for point, kind in zip(self.rest_points[~on_line], self.stability[~on_line], strict=True):
            rows.append(f"  {kind} at ({', '.join(f'{share:.4g}' for share in point)})")
        kinds, counts = np.unique(self.stability[on_line], return_counts=True)
        rows += [
            f"  {kind} through {count} points" for kind, count in zip(kinds, counts, strict=True)
        ]
        return "\n".join(rows)


class _FieldAtPoint(NamedTuple):
    """The mean field at one point. Payoffs are in units of benefit plus cost."""

    payoffs: Array | np.ndarray
    # `[payoff, share]`
    slopes: Array | np.ndarray
    cooperation: Array | np.ndarray


_Look: TypeAlias = Callable[[np.ndarray], _FieldAtPoint]


def phase_portrait(
    model: Model, *, benefit: RealLike, cost: RealLike = 1.0, resolution: IntLike = 40
) -> PhasePortrait:
    """The rest points of `replicator` for three norms, and their stability.

    Payoffs are compared on a triangular grid, and wherever their order changes, the rest point is
    solved for in float64. If their kinds show that one is missing, the grid is made up to four
    times as fine, and a warning says if that did not help. A pair in one cell can be missed
    unnoticed, as can a point where payoffs touch without crossing.
    It cannot be used under `jit`, `vmap` or `grad`.

    Args:
        model: Three norms that `mean_field` describes. Their shares are not used.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        resolution: The number of cells along each edge, from 8 to 200.
    """
    system = Replicators.of(model, benefit, cost, "phase_portrait")
    if group_count(model) != 3:
        raise ValueError(f"phase_portrait needs three norms, got {group_count(model)}")
    cells = as_size("resolution", resolution, 8, _MOST_CELLS)
    if is_under_transformation(system):
        raise ValueError("phase_portrait needs concrete values; call it outside jit, vmap and grad")
    if (device := float64_device()) is None:
        raise ValueError("phase_portrait needs float64; add cpu to JAX_PLATFORMS")

    with jax.enable_x64(True), jax.default_device(device):
        system = jax.device_put(widened(system))

        def look(shares: np.ndarray) -> _FieldAtPoint:
            return jax.device_get(_look(system, shares))

        most = min(4 * cells, _MOST_CELLS)
        while True:
            survey = _survey(look, cells)
            points = _distinct([*np.eye(3), *_on_edges(look, survey), *_inside(look, survey)])
            nearby = [look(point) for point in points]
            eigenvalues = np.array([*map(_eigenvalues, points, nearby)])
            failures = np.isnan(survey.cooperation).sum()
            if failures or 2 * cells > most or not _must_be_incomplete(points, eigenvalues):
                break
            cells *= 2

    if failures:
        warn(
            f"mean_field finds no equilibrium at {failures:,} of {len(survey.shares):,} mixes, so "
            "rest points may be missing near them; use imitate there"
        )
    elif _must_be_incomplete(points, eigenvalues):
        warn(
            f"no smooth flow has just these rest points, so either one was missed with {cells} "
            "cells to an edge, or reputations jump from one equilibrium to another"
        )
    return PhasePortrait(
        points,
        _stability(points, eigenvalues, reach=3 / cells),
        eigenvalues * (float(benefit) + float(cost)),
        np.array([local.cooperation for local in nearby]),
        model.norm,
        survey,
    )


@portable_jit
def _look(system: Replicators, shares: Array | np.ndarray) -> _FieldAtPoint:
    unit = system.pace() + (system.pace() == 0)

    def payoffs(shares: Array) -> tuple[Array, tuple[Array, Array]]:
        field = system.field(shares)
        values = field.payoffs(system.benefit, system.cost) / unit
        return values, (values, field.cooperation)

    slopes, (values, cooperation) = jax.jacfwd(payoffs, has_aux=True)(shares)
    return _FieldAtPoint(values, slopes, cooperation)


def _survey(look: _Look, cells: int) -> FieldOnGrid:
    places = [(i, j) for i in range(cells + 1) for j in range(cells + 1 - i)]
    number = {place: index for index, place in enumerate(places)}
    # Each node is the corner of one triangle that points up and one that points down.
    corners = ([(i + 1, j), (i, j + 1), (i + up, j + up)] for i, j in places for up in (0, 1))
    triangles = [[number[x] for x in three] for three in corners if number.keys() >= {*three}]
    shares = np.array([(i, j, cells - i - j) for i, j in places]) ** _GRADING
    shares /= shares.sum(axis=1, keepdims=True)
    payoffs, _, cooperation = map(np.array, zip(*map(look, shares), strict=True))
    return FieldOnGrid(shares, np.array(triangles), payoffs, cooperation)


def _on_edges(look: _Look, survey: FieldOnGrid) -> Iterator[np.ndarray]:
    for first, second in itertools.combinations(range(3), 2):
        nodes = np.flatnonzero(survey.shares[:, 3 - first - second] == 0)
        nodes = nodes[np.argsort(survey.shares[nodes, first])]
        points, difference = survey.shares[nodes], np.eye(3)[first] - np.eye(3)[second]
        gaps = survey.payoffs[nodes] @ difference
        is_level = np.abs(gaps) <= _NO_GAP
        yield from points[is_level]
        signs = np.sign(gaps) * ~is_level
        for place in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            yield from _crossing(look, difference, points[place], points[place + 1])


def _crossing(
    look: _Look, difference: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Iterator[np.ndarray]:
    """The point at which two payoffs change order, unless they do so by a jump."""
    from scipy.optimize import brentq

    def point(way: float) -> np.ndarray:
        return start + way * (end - start)

    def gap(way: float) -> float:
        return float(look(point(way)).payoffs @ difference)

    # A gap of 0 in place of NaN ends the search, at a point that is then refused.
    way = brentq(lambda way: np.nan_to_num(gap(way)), 0, 1, xtol=1e-13, disp=False)
    if abs(gap(way)) <= 100 * _NO_GAP:  # pyright: ignore[reportArgumentType]
        yield point(way)  # pyright: ignore[reportArgumentType]
    else:
        warn(
            f"near the shares {point(way).round(4).tolist()} reputations jump to another "  # pyright: ignore[reportArgumentType]
            "equilibrium and the flow turns round without resting, so no rest point is listed there"
        )


def _inside(look: _Look, survey: FieldOnGrid) -> Iterator[np.ndarray]:
    """Newton's method, from each triangle in which every two payoffs meet."""
    gaps = (survey.payoffs - np.roll(survey.payoffs, 1, axis=1))[survey.triangles]
    meet = ((gaps.min(axis=1) <= _NO_GAP) & (gaps.max(axis=1) >= -_NO_GAP)).all(axis=1)
    for point in survey.shares[survey.triangles[meet]].mean(axis=1):
        for _ in range(_MOST_ITERATIONS):
            local = look(point)
            if point.min() < _SAME_POINT or not np.isfinite(local.slopes).all():
                break
            gap, slopes = _ALONG.T @ local.payoffs, _ALONG.T @ local.slopes @ _ALONG
            # Along a line of rest points nothing changes, so that direction is left out.
            left, sizes, right = np.linalg.svd(slopes)
            move = _ALONG @ right.T @ (-left.T @ gap / np.where(sizes > _NO_SLOPE, sizes, np.inf))
            # A root on an edge is approached by moves as large as the distance that is left.
            if np.abs(gap).max() <= _NO_GAP and (np.abs(move) < 1e-3 * point).all():
                yield point + move
                break
            point = point + move / max(1, (-move / point).max() / 0.9)


def _distinct(points: list[np.ndarray]) -> np.ndarray:
    from scipy.spatial import KDTree

    repeats = KDTree(points).query_pairs(_SAME_POINT, output_type="ndarray")[:, 1]
    return np.delete(points, repeats, axis=0)


def _eigenvalues(point: np.ndarray, local: _FieldAtPoint) -> np.ndarray:
    payoffs, slopes = np.asarray(local.payoffs), np.asarray(local.slopes)
    jacobian = np.diag(payoffs - point @ payoffs)
    jacobian += point[:, None] * (slopes - payoffs - point @ slopes)
    if not np.isfinite(jacobian).all():
        return np.full(2, np.nan, complex)
    return np.sort_complex(np.linalg.eigvals((jacobian @ _ALONG)[:2]))


def _must_be_incomplete(points: np.ndarray, eigenvalues: np.ndarray) -> bool:
    """By the Poincare-Hopf theorem, which decides only if no eigenvalue is 0.

    Eight mirror images of the simplex make a sphere, on which saddles are two fewer than the other
    rest points. A corner appears on it twice, a point of an edge four times, and the others eight.
    """
    if not (np.abs(eigenvalues) > _NO_SLOPE).all():
        return False
    indices = np.sign(np.real(eigenvalues.prod(axis=1)))
    return bool(indices @ 2 ** (points > 0).sum(axis=1) != 2)


def _stability(points: np.ndarray, eigenvalues: np.ndarray, reach: float) -> np.ndarray:
    """A point is on a line if it has an eigenvalue of 0, and so has another within `reach`."""
    from scipy.spatial import KDTree

    rates = np.real(eigenvalues)
    growing, decaying = (rates > _NO_SLOPE).sum(axis=1), (rates < -_NO_SLOPE).sum(axis=1)
    flat, on_line = np.abs(eigenvalues).min(axis=1) <= _NO_SLOPE, np.zeros(len(points), bool)
    on_line[flat] = KDTree(points[flat]).query(points[flat], k=2)[0][:, 1] < reach
    kinds = {
        "repelling line": on_line & (growing > 0),
        "attracting line": on_line & (decaying > 0),
        "neutral line": on_line,
        "stable": decaying == 2,
        "saddle": (growing > 0) & (decaying > 0),
        "unstable": growing > 0,
    }
    return np.select([*kinds.values()], [*kinds], "marginal")
