"""The structure of an image matrix, read as a network of friends (+1) and enemies (-1)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.bits import column, count_bits, everyone, pack, place_in_word, take, unpack
from .._base.checks import nan_unless
from .._base.counter import Count64
from .._base.types import ArrayLike
from .._device.backend import over_batch, portable_jit
from .._model.matrices import as_image


@runtime_checkable
class RunLike(Protocol):
    """A `Run`, which has these measures as properties too."""

    @property
    def _packed_image(self) -> tuple[Array, Array]: ...


def reciprocity(image: RunLike | ArrayLike) -> Float[Array, "*batch"]:
    """The mean of `s[i, j] * s[j, i]` over distinct `i` and `j`, for opinions `s` of -1 and +1.

    It is 1 if all feelings are mutual, and near 0 if they are random. The diagonal does not count.

    Args:
        image: An image matrix `[observer, target]`, which may have leading batch axes; or a run,
            for its final image.
    """
    return _mean_products(*_packed_and_valid(image), _unrequited, 1)


def balance(image: RunLike | ArrayLike) -> Float[Array, "*batch"]:
    """The mean of `s[k, d] * s[k, r] * s[d, r]` over distinct triples, for opinions of -1 and +1.

    It is 1 if all are friends, or form two camps, and near 0 if opinions are random. The diagonal
    does not count. The work grows as `n**3`, and the memory as the matrix does.

    Args:
        image: An image matrix `[observer, target]` with `n` of at least 3, which may have leading
            batch axes; or a run, for its final image.
    """
    packed, valid = _packed_and_valid(image)
    if (n := packed.shape[-2]) < 3:
        raise ValueError(f"balance is a mean over triples, so it needs n of at least 3, got {n}")
    return _mean_products(packed, valid, _unbalanced, n - 2)


def _packed_and_valid(image: RunLike | ArrayLike) -> tuple[Array, Array]:
    if isinstance(image, RunLike):
        return image._packed_image
    matrix, valid = as_image("image", image)
    return _by_target(matrix), valid


@portable_jit
def _by_target(image: Array) -> Array:
    return pack(jnp.swapaxes(image, -2, -1))


# Products of opinions round pairs and triples, counted in whole numbers on the packed matrix.


class _Products(NamedTuple):
    """For each individual, how many of its products so far are +1, and how many are -1."""

    positive: Count64
    negative: Count64


#: From a packed matrix and an individual `r` to how many products with `r` are -1, for each `d`.
_Negatives = Callable[[Array, Array], Array]


def _unrequited(packed: Array, r: Array) -> Array:
    return (unpack(take(packed, r), len(packed)) != column(packed, r)).astype(jnp.int32)


def _unbalanced(packed: Array, r: Array) -> Array:
    n = len(packed)
    everybody = jnp.arange(n, dtype=jnp.int32)
    self_image = (packed[everybody, everybody >> 5] >> place_in_word(everybody)) & 1 == 1
    likes_r = unpack(take(packed, r), n)
    # The observers `k` who think differently of `d` and `r`, leaving out those two themselves.
    differ = count_bits(packed ^ take(packed, r), everyone(n))
    differ -= (self_image != likes_r).astype(jnp.int32)
    differ -= (column(packed, r) != self_image[r]).astype(jnp.int32)
    return jnp.where(likes_r, differ, n - 2 - differ)


def _mean_product(packed: Array, negatives: _Negatives, products_per_pair: int) -> Array:
    n = len(packed)

    def add(r: Array, totals: _Products) -> _Products:
        distinct, negative = jnp.arange(n) != r, negatives(packed, r)
        return _Products(
            totals.positive.plus(distinct * (products_per_pair - negative)),
            totals.negative.plus(distinct * negative),
        )

    none = _Products(Count64.zeros(n), Count64.zeros(n))
    totals = lax.fori_loop(jnp.int32(0), jnp.int32(n), add, none)
    positive, negative = (each.value.sum() for each in totals)
    return (positive - negative) / (positive + negative)


@portable_jit
def _mean_products(packed: Array, valid: Array, negatives: _Negatives, per_pair: int) -> Array:
    def mean(packed: Array) -> Array:
        return _mean_product(packed, negatives, per_pair)

    return nan_unless(valid, over_batch(mean, valid.shape)(packed))
