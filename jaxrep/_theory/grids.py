"""Laying a distribution on nodes: Gaussians on an even grid, or weights on Chebyshev nodes."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from .linear import contract

# A Gaussian of any width, down to zero, laid on the nodes `0 .. cells`.
#
# A cubic B-spline places the mean, and a sampled Gaussian adds whatever variance is still missing.
# Mass and mean are exact, no weight is negative, and the result is twice differentiable.

# In squared cells, as are the variances below.
SPLINE_VARIANCE = 1 / 3
# So narrow that a neighbour's weight is exp(-50).
_POINT_VARIANCE = 0.01
# From here up, sampling changes the variance by less than float64 can show.
_RESOLVED_VARIANCE = 2.5
_REACH_IN_DEVIATIONS = 8
# No goodness varies by more than 1 / (4 n). The margin keeps a range that ends here from closing.
MAX_SPREAD = 0.26


def spline(
    offset: Array, cells: int, origin: Array | int = 0
) -> tuple[Int32[Array, "..."], Float[Array, "... 4"]]:
    """The cell of each position `origin + offset`, and weights for nodes `cell - 1 .. cell + 2`."""
    cell = jnp.clip(origin + jnp.floor(offset), 0, cells - 1).astype(jnp.int32)
    x = offset - (cell - origin)
    y = 1 - x
    taps = [y**3, 4 - 6 * x**2 + 3 * x**3, 4 - 6 * y**2 + 3 * y**3, x**3]
    return cell, jnp.stack(taps, axis=-1) / 6


def _band(spread: Array, n: int | float, cells: int) -> tuple[int, Array]:
    """The weights at offsets `-reach .. reach` that bring a spline's variance to `spread / n`."""
    reach = math.ceil(_REACH_IN_DEVIATIONS * cells * math.sqrt(MAX_SPREAD / n))
    variance = spread[..., None] * (cells**2 / n) - SPLINE_VARIANCE
    offsets = jnp.arange(-reach, reach + 1, dtype=spread.dtype)
    weights = jnp.exp(offsets**2 * (-0.5 / jnp.maximum(variance, _POINT_VARIANCE)))
    weights /= weights.sum(axis=-1, keepdims=True)
    # Sampling a Gaussian narrower than a cell loses variance, which a step of diffusion restores.
    lost = variance - (weights * offsets**2).sum(axis=-1, keepdims=True)
    lost = jnp.where((variance > 0) & (variance < _RESOLVED_VARIANCE), lost, 0)
    padded = jnp.pad(weights, [(0, 0)] * spread.ndim + [(1, 1)])
    neighbours = padded[..., :-2] + padded[..., 2:]
    return reach, weights + lost * (neighbours / 2 - weights)


def _absorbed(first: Array, weights: Array, cells: int) -> Float[Array, "rows nodes"]:
    """Lay rows of weights down from the nodes `first`, with 0 and 1 as absorbing walls.

    By the method of images, a weight past a wall is subtracted at its mirror image, and the two
    end nodes take what restores the mass and the mean.
    """
    count, width = weights.shape
    # What becomes of each place within reach is tabulated, which compiles sooner than dividing.
    place = np.arange(-width, cells + width + 2)
    wrapped = place % (2 * cells)
    node, sign = np.minimum(wrapped, 2 * cells - wrapped), np.where(wrapped > cells, -1, 1)
    at_one = (place - sign * node) // cells

    def along_rows(table: np.ndarray) -> Array:
        index = first[:, None] + np.arange(width, 2 * width, dtype=np.int32)
        return jnp.take(table.astype(np.int32), index, mode="clip")

    ends = [(along_rows(x) * weights).sum(-1, keepdims=True) for x in (1 - sign - at_one, at_one)]
    nodes = jnp.concatenate(
        [along_rows(node), np.tile(np.array([0, cells], np.int32), (count, 1))], axis=1
    )
    amounts = jnp.concatenate([along_rows(sign) * weights, *ends], axis=1)
    rows = jnp.zeros((count, cells + 1), weights.dtype)
    return rows.at[np.arange(count)[:, None], nodes].add(amounts)


def gaussians(
    offset: Array, spread: Array, n: int | float, cells: int, origin: Array | int = 0
) -> Float[Array, "rows nodes"]:
    """One row for each mean, `origin + offset` cells from 0, with variance `spread / n`."""
    cell, taps = spline(offset, cells, origin)
    reach, band = _band(spread, n, cells)
    shifted = [taps[:, tap, None] * jnp.pad(band, ((0, 0), (tap, 3 - tap))) for tap in range(4)]
    return _absorbed(cell - 1 - reach, sum(shifted[1:], shifted[0]), cells)


def blur(spread: Float[Array, ""], n: int | float, cells: int) -> Float[Array, "padded nodes"]:
    """The matrix that turns spline weights on the nodes `-1 .. cells + 1` into `gaussians`."""
    reach, band = _band(spread, n, cells)
    first = jnp.arange(-1, cells + 2, dtype=jnp.int32) - reach
    return _absorbed(first, jnp.broadcast_to(band, (cells + 3, len(band))), cells)


# A distribution on [0, 1] as quadrature weights on Chebyshev nodes.
#
# At infinite `n`, φ is a sum of point masses, which a grid would smear. The weights give its
# averages of smooth functions with spectral accuracy.


class _Degrees(NamedTuple):
    """Two successive Chebyshev polynomials."""

    lower: Array
    higher: Array


def chebyshev_nodes(size: int) -> np.ndarray:
    return (1 - np.cos(np.pi * (np.arange(size) + 0.5) / size)) / 2


def interpolation(points: Array, nodes: np.ndarray) -> Array:
    """The matrix that takes a polynomial's values at Chebyshev `nodes` to those at `points`."""
    x = 2 * points - 1

    def next_degree(pair: _Degrees, _: None) -> tuple[_Degrees, Array]:
        return _Degrees(pair.higher, 2 * x * pair.higher - pair.lower), pair.lower

    basis = lax.scan(next_degree, _Degrees(jnp.ones_like(x), x), length=len(nodes))[1]
    coefficients = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))
    return contract("k...,km->...m", basis, jnp.asarray(coefficients))
