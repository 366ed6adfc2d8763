"""Exact 64-bit counts that do not need JAX's 64-bit mode."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .host import real_type
from .types import Numbers


def upper_word(a: Array, b: Array | int) -> UInt32[Array, "..."]:
    """The upper half of the 64-bit product of two words, from products of their 16-bit halves."""
    a_low, a_high = a & 0xFFFF, a >> 16
    b_low, b_high = b & 0xFFFF, b >> 16
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    if isinstance(b, int) and b_high == 0:
        return middle >> 16
    return a_high * b_high + (middle >> 16) + (((middle & 0xFFFF) + a_low * b_high) >> 16)


class Count64(NamedTuple):
    low: Array | np.ndarray
    high: Array | np.ndarray

    @staticmethod
    def zeros(*shape: int) -> "Count64":
        return Count64(jnp.zeros(shape, jnp.uint32), jnp.zeros(shape, jnp.uint32))

    @staticmethod
    def of(amount: Array | int) -> "Count64":
        """From an amount in `0 .. 2**32 - 1`."""
        low = jnp.asarray(amount).astype(jnp.uint32)
        return Count64(low, jnp.zeros_like(low))

    def plus(self, amount: Array) -> "Count64":
        """Add an amount in `0 .. 2**32 - 1`."""
        low = amount.astype(jnp.uint32) + self.low
        return Count64(low, (low < self.low).astype(jnp.uint32) + self.high)

    def merged(self, other: "Count64") -> "Count64":
        return Count64(self.low, self.high + other.high).plus(jnp.asarray(other.low))

    def times(self, factor: int) -> "Count64":
        """Multiply by a factor in `0 .. 2**32 - 1`."""
        low, high, word = jnp.asarray(self.low), jnp.asarray(self.high), np.uint32(factor)
        return Count64(low * word, high * word + upper_word(low, factor))

    def halved(self) -> "Count64":
        """Rounded down."""
        return Count64((self.low >> 1) | (self.high << 31), self.high >> 1)

    def summed(self, add_up: Callable[[Array], Array], split: int) -> "Count64":
        """Apply a sum without losing its carries, by cutting the low word after `split` bits.

        Neither piece's sum may reach 2**32.
        """
        low, high = jnp.asarray(self.low), jnp.asarray(self.high)
        upper = Count64.of(add_up(low >> split)).times(2**split)
        return upper.merged(Count64(add_up(low & (2**split - 1)), add_up(high)))

    @property
    def value(self) -> Numbers:
        low, high = (cast(Numbers, word).astype(real_type()) for word in self)
        return high * 2.0**32 + low
