"""Exact 64-bit counts that do not need JAX's 64-bit mode."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Counter(NamedTuple):
    low: Any
    high: Any

    @staticmethod
    def zeros(*shape: int) -> "Counter":
        return Counter(jnp.zeros(shape, jnp.uint32), jnp.zeros(shape, jnp.uint32))

    def plus(self, amount: Array) -> "Counter":
        """Add an amount in `0 .. 2**32 - 1`."""
        low = self.low + amount.astype(jnp.uint32)
        return Counter(low, self.high + (low < self.low))

    def merged(self, other: "Counter") -> "Counter":
        return Counter(self.low, self.high + other.high).plus(other.low)

    @property
    def value(self) -> Float[Array, "..."]:
        return jnp.asarray(self.high, float) * 2.0**32 + jnp.asarray(self.low, float)
