"""Many small arrays as one, since a loop on a CPU pays for each array that it carries."""

from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

_Tree = TypeVar("_Tree")


class Bundle(eqx.Module, Generic[_Tree]):
    """A pytree of truth values and 32-bit integers. `words` may have batch axes."""

    words: Array
    structure: PyTree = eqx.field(static=True)
    types: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    @staticmethod
    def of(tree: _Tree) -> "Bundle[_Tree]":
        leaves, structure = jax.tree.flatten(tree)
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        words = [leaf.astype(jnp.uint32).ravel() for leaf in leaves]
        return Bundle(jnp.concatenate(words), structure, types)

    def open(self) -> _Tree:
        ends, batch = np.cumsum([each.size for each in self.types]), self.words.shape[:-1]
        parts = zip(jnp.split(self.words, ends[:-1], axis=-1), self.types, strict=True)
        return self.structure.unflatten(
            x.reshape(batch + y.shape).astype(y.dtype) for x, y in parts
        )


def in_order(tree: _Tree) -> _Tree:
    """The same values, each of which now follows all that any of them was computed from.

    XLA changes an array in place only if it can tell that every read comes before the write.
    """
    return lax.optimization_barrier(Bundle.of(tree)).open()
