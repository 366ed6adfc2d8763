"""Taking members out of a batch of results."""

from types import EllipsisType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._device.programs import is_traced
from .types import ArrayLike

Index: TypeAlias = ArrayLike | slice | EllipsisType | None
_Batch = TypeVar("_Batch")


def member_of(batch: _Batch, shape: tuple[int, ...], index: Index) -> _Batch:
    """Index the batch axes, which every leaf begins with."""
    if not shape:
        raise TypeError(f"this {type(batch).__name__} has no batch axis to index; index its arrays")
    places = np.arange(np.prod(shape)).reshape(shape)
    chosen = (jnp.asarray(places) if is_traced(index) else places)[index]  # pyright: ignore[reportCallIssue, reportArgumentType]
    return jax.tree.map(lambda x: x.reshape(places.size, *x.shape[len(shape) :])[chosen], batch)
