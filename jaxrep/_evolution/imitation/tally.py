"""The totals that `imitate` keeps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.counter import Count64
from ..._errors.blocks import Blocks
from ..._simulation import tally
from .regrouping import UnitStats


def empty_blocks(first: Array, last: Array, norms: int) -> Blocks:
    """The totals of a `Run` in which all are one group, and those about the norms."""
    own = Blocks.empty(first, last, {"members": (norms,), "lead changes": ()})
    return own._replace(totals=own.totals | tally.empty_blocks(first, last, 1).totals)


def with_stats(
    blocks: Blocks, stats: UnitStats, members_before: Array, first: Array, count: Array, n: int
) -> Blocks:
    """Add the `count` units from `first` on, as far as they lie after the burn-in."""
    places = jnp.arange(len(stats.helped), dtype=jnp.int32)
    units = first + jnp.minimum(places, count)
    measured = (places < count) & (units >= blocks.first)
    leaders = jnp.concatenate([members_before[None], stats.members]).argmax(axis=1)
    amounts = {
        "units": Count64.of(measured),
        "games": Count64.of(jnp.stack([n - stats.helped, stats.helped], axis=-1)[:, None, None]),
        "good": jax.tree.map(lambda word: word[:, None, None], stats.good),
        "members": Count64.of(stats.members),
        "lead changes": Count64.of(leaders[1:] != leaders[:-1]),
    }
    return blocks.plus(units, jax.tree.map(lambda x: jnp.where(measured, x.T, 0).T, amounts))
