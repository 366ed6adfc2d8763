"""Dynamics in which the donor's new goodness depends on the recipient's alone: a Markov chain."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.host import product
from .._model.model import Model
from .binomial import admirer_laws
from .chances import action_chances, scenes, verdict_chances
from .gaussian import gaussians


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
