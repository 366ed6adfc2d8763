"""Ways to add `amounts[i]` to `totals[places[i]]`. Places outside `totals` are dropped."""

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.bits import put, take, unsigned
from .._device.backend import repeat

#: From the totals, the places, and an amount for each place or one for all.
AddAt: TypeAlias = Callable[[Array, Array, Array], Array]
_UNROLLED, _MOST_MASKED = 8, 8192
_MOST_IN_BYTE, _AT_ONCE = 252, 4


def by_scatter(totals: Array, places: Array, amounts: Array) -> Array:
    return totals.at[unsigned(places)].add(amounts.astype(totals.dtype), mode="drop")


def by_masks(totals: Array, places: Array, amounts: Array) -> Array:
    """For an accelerator, which compiles and runs a scatter slowly."""
    if len(totals) > _MOST_MASKED:
        return by_scatter(totals, places, amounts)
    chosen = jnp.arange(len(totals))[:, None] == places
    chosen = chosen.reshape(*chosen.shape, *[1] * (totals.ndim - 1))
    return totals + jnp.where(chosen, amounts, 0).sum(axis=1, dtype=totals.dtype)


def by_loop(natively: Callable, totals: Array, places: Array, amounts: Array) -> Array:
    """For use inside a native function, which cannot hold a scatter."""
    places, amounts = unsigned(places), amounts.astype(totals.dtype)

    def add(index: Array, totals: Array) -> Array:
        place, amount = take(places, index), take(amounts, index) if amounts.ndim else amounts
        return put(totals, place, take(totals, place) + amount * (place < len(totals)))

    # One amount for all makes a histogram, whose many short iterations are worth unrolling.
    unroll = 1 if amounts.ndim else _UNROLLED
    places = jnp.pad(places, (0, -len(places) % unroll), constant_values=len(totals))

    def add_several(group: Array, totals: Array) -> Array:
        return reduce(lambda x, i: add(group * unroll + i, x), range(unroll), totals)

    return natively(partial(repeat, len(places) // unroll, add_several))(totals)


def by_comparing(places: Array, size: int) -> Array:
    """How often each place under `size` occurs. Runs in lockstep can do this side by side.

    A word counts four places, in a byte each, so it is emptied before any can overflow.
    """
    groups = -(-len(places) // _MOST_IN_BYTE)
    length = -(-len(places) // (groups * _AT_ONCE)) * _AT_ONCE
    shifts = 8 * jnp.pad(unsigned(places), (0, groups * length - len(places)), constant_values=size)
    firsts = 32 * jnp.arange(-(-size // 4), dtype=jnp.uint32)

    def count_group(group: Array, totals: Array) -> Array:
        def count_some(index: Array, words: Array) -> Array:
            some = (take(shifts, group * length + index * _AT_ONCE + i) for i in range(_AT_ONCE))
            # A shift by 32 or more gives 0.
            return words + sum(jnp.uint32(1) << (shift - firsts) for shift in some)

        words = repeat(length // _AT_ONCE, count_some, jnp.zeros_like(firsts))
        return totals + ((words[:, None] >> np.arange(0, 32, 8, dtype=np.uint32)) & 255)

    return repeat(groups, count_group, jnp.zeros((len(firsts), 4), jnp.uint32)).ravel()[:size]
