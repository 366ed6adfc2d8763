"""Dynamics in which the donor's new goodness depends on the recipient's alone: a Markov chain."""

import math
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.host import product
from .._device.backend import standard_promotion
from .._model.model import Model
from .chances import action_chances, scenes, verdict_chances
from .grids import gaussians

# The exact law of a donor's new number of admirers.


def _add_observer(laws: Array, chances: Array) -> Array:
    """Convolve each row with one verdict, `chances[bad or good, row]`. Rows need a spare zero."""
    shifted = jnp.pad(laws[:, :-1], ((0, 0), (1, 0)))
    return chances[0][:, None] * laws + chances[1][:, None] * shifted


def laws_by_recursion(size: int, admirers: np.ndarray, chances: Array) -> Array:
    """Row `i` is the law among `size` observers, `admirers[i]` of whom like the recipient."""

    def step(observer: Array, laws: Array) -> Array:
        return _add_observer(laws, jnp.where(observer < admirers, chances[:, 1:], chances[:, :1]))

    certain = jnp.zeros((len(admirers), size + 1), chances.dtype).at[:, 0].set(1)
    return lax.fori_loop(0, size, step, certain) if size else certain


def _laws_by_blocks(n: int, chances: Array) -> Array:
    """Every row, in about `n**2.5` operations, all sums of positive terms so tails stay accurate.

    Nearby rows differ only in a small block of observers. The law of the rest is computed once
    for them all, and a matrix product convolves it with each law of the block.
    """
    if n == 0:
        return jnp.ones((1, 1), chances.dtype)
    block = min(n, math.ceil(4 * math.sqrt(n)))
    anchors = np.minimum(np.arange(-(-n // block)) * block, n - block)
    rest = laws_by_recursion(n - block, anchors, chances)
    within_block = laws_by_recursion(block, np.arange(block + 1), chances)

    def convolve(law: Array) -> Array:
        # Reading a padded row back with a shorter stride shifts each copy by one place.
        copies = jnp.broadcast_to(jnp.pad(law, (0, block + 1)), (block + 1, n + 2))
        return product(within_block, copies.ravel()[: (block + 1) * (n + 1)].reshape(-1, n + 1))

    anchor = np.minimum(np.arange(n + 1) // block, len(anchors) - 1)
    return lax.map(convolve, rest)[anchor, np.arange(n + 1) - anchors[anchor]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def admirer_laws(n: int, chances: Float[Array, "2 2"]) -> Float[Array, "rows rows"]:
    """Row `k` is `Bin(k, chances[1, 1]) * Bin(n - k, chances[1, 0])`, a convolution."""
    return _laws_by_blocks(n, chances)


@admirer_laws.defjvp
@standard_promotion
def _admirer_laws_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The product rule over observers: it needs only the laws for `n - 1`, to any order."""
    (chances,), (change,) = primals, tangents
    if n == 0:
        return admirer_laws(n, chances), jnp.zeros((1, 1), chances.dtype)
    fewer = jnp.pad(admirer_laws(n - 1, chances), ((1, 1), (0, 1)))
    less_a_critic, less_an_admirer = fewer[1:], fewer[:-1]
    k = jnp.arange(n + 1, dtype=chances.dtype)

    def weighted(verdicts: Array) -> Array:
        critics = _add_observer(less_a_critic, verdicts[:, :1] * (n - k))
        return critics + _add_observer(less_an_admirer, verdicts[:, 1:] * k)

    return weighted(chances) / n, weighted(change)


class Chain(eqx.Module):
    """`generator[from, to]` is the kernel minus the identity. The state is each node's mass."""

    generator: Float[Array, "nodes nodes"]
    layers: ClassVar[int] = 1

    @property
    def nodes(self) -> int:
        return len(self.generator)

    def drift(self, state: Array) -> Array:
        return product(state, self.generator)

    def responses(self, state: Array) -> tuple[Array, Array]:
        """`[from, to]`: a donor's next state, and how a recipient's state changes a donor's."""
        as_donor = jnp.broadcast_to(state + self.drift(state), self.generator.shape)
        return as_donor, self.generator + jnp.eye(self.nodes) - as_donor

    def jacobian(self, state: Array) -> Array:
        del state
        return self.generator


def _sides(cells: int) -> Array:
    """Each node's distance from 1 and from 0, in cells: its critics and its admirers."""
    node = np.arange(cells + 1.0)
    return jnp.asarray(np.stack([cells - node, node]))


def _chain(model: Model, parts: Array, after_scene: Float[Array, "scenes nodes nodes"]) -> Chain:
    nodes = after_scene.shape[-1]
    by_view = (parts * action_chances(model)[..., 0]).sum(axis=1)
    chances = product(by_view, _sides(nodes - 1)) / (nodes - 1)
    # Rounding leaves a row's sum a little off 1, which a slow chain would magnify.
    weights = chances / jax.lax.stop_gradient(after_scene.sum(axis=-1))
    terms = [weight[:, None] * after for weight, after in zip(weights, after_scene, strict=True)]
    kernel = sum(terms[1:], terms[0])
    staying = jnp.eye(nodes, dtype=bool)
    moves = jnp.where(staying, 0, kernel)
    return Chain(jnp.where(staying, -moves.sum(axis=1, keepdims=True), moves))


def exact_chain(model: Model) -> Chain:
    parts, verdicts = scenes(model, verdict_chances(model))
    laws = [admirer_laws(int(model.n), verdicts[:, scene, :, 0]) for scene in range(len(parts))]
    return _chain(model, parts, jnp.stack(laws))


def gaussian_chain(model: Model, cells: int) -> Chain:
    parts, verdicts = scenes(model, verdict_chances(model))
    bad, good = verdicts[..., 0]
    # The mean is a whole number of cells plus the rare verdicts, which so keep all their digits.
    mostly_good = good > 0.5
    tables = jnp.stack([mostly_good, jnp.where(mostly_good, -bad, good), bad * good])
    origin, offset, spread = product(tables, _sides(cells)).reshape(3, -1)
    rows = gaussians(offset, spread / cells, model.n, cells, origin)
    return _chain(model, parts, rows.reshape(len(parts), cells + 1, -1))
