"""Threefry4x32 (Salmon, Moraes, Dror and Shaw, SC 2011), in a form that XLA fuses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

# The fewest rounds that its authors found to pass BigCrush.
ROUNDS = 12
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = np.uint32(0x1BD11BDA)


@partial(jax.jit, static_argnames="rounds")
def threefry(key: UInt32[Array, "4"], counter: tuple, rounds: int = ROUNDS) -> list[Array]:
    """Four random words for each counter. The counter's four parts broadcast together."""
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY]
    x = list(jnp.broadcast_arrays(*(counter[i] + schedule[i] for i in range(4))))
    for step in range(rounds):
        partners = (1, 3) if step % 2 == 0 else (3, 1)
        for a, b, turn in zip((0, 2), partners, _ROTATIONS[step % 8], strict=True):
            x[a] = x[a] + x[b]
            x[b] = ((x[b] << turn) | (x[b] >> (32 - turn))) ^ x[a]
        if step % 4 == 3:
            injection = step // 4 + 1
            x = [x[i] + schedule[(injection + i) % 5] for i in range(4)]
            x[3] = x[3] + injection
    return x


class Stream(NamedTuple):
    """A place in the generator's counter. Distinct places never share a random word.

    The counter is (position, span of time, part of the span and purpose, draw).
    """

    key: Any
    span: Any = 0
    label: Any = 0

    def for_purpose(self, purpose: Any) -> "Stream":
        """Append 8 bits to the label."""
        return self._replace(label=self.label * 256 + purpose)

    def words(self, size: int, draw: Any = 0) -> list[Array]:
        """Four arrays of `size` random words."""
        rest = (jnp.asarray(part).astype(jnp.uint32) for part in (self.span, self.label, draw))
        return threefry(self.key, (jax.lax.iota(jnp.uint32, size), *rest))


def check_key(key: Any) -> None:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32
    if not (typed and key.ndim == 0) and not (raw and key.ndim == 1):
        raise ValueError(
            f"key must be one JAX key, such as jax.random.key(0), got {key!r}; "
            "batch over keys with jax.vmap"
        )


def generator_key(key: Any) -> UInt32[Array, "4"]:
    return jax.random.bits(key, (4,), jnp.uint32)
