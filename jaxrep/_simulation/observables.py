"""The structure of an image matrix, read as a network of friends (+1) and enemies (-1)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.bits import pack
from .._base.types import ArrayLike
from .._device.backend import portable_jit
from .._model.image import as_image
from .run import Run
from .sign_products import packed_balance, packed_reciprocity


def reciprocity(image: Run | ArrayLike) -> Float[Array, "*batch"]:
    """The mean of `s[i, j] * s[j, i]` over distinct `i` and `j`, for opinions `s` of -1 and +1.

    It is 1 if all feelings are mutual, and near 0 if they are random. The diagonal does not count.

    Args:
        image: An image matrix `[observer, target]`, which may have leading batch axes; or a run,
            for its final image.
    """
    return packed_reciprocity(*_packed_and_valid(image))


def balance(image: Run | ArrayLike) -> Float[Array, "*batch"]:
    """The mean of `s[k, d] * s[k, r] * s[d, r]` over distinct triples, for opinions of -1 and +1.

    It is 1 if all are friends, or form two camps, and near 0 if opinions are random. The diagonal
    does not count. The work grows as `n**3`, and the memory as the matrix does.

    Args:
        image: An image matrix `[observer, target]` with `n` of at least 3, which may have leading
            batch axes; or a run, for its final image.
    """
    return packed_balance(*_packed_and_valid(image))


def _packed_and_valid(image: Run | ArrayLike) -> tuple[Array, Array]:
    if isinstance(image, Run):
        return image.state.packed, image.valid
    matrix, valid = as_image("image", image)
    return _by_target(matrix), valid


@portable_jit
def _by_target(image: Array) -> Array:
    return pack(jnp.swapaxes(image, -2, -1))
