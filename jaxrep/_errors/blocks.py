"""Totals for consecutive blocks of a run's measured time, from which its errors are estimated."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from .._base.counter import Count64
from .._engine.add_at import AddAt, by_scatter

BLOCKS = 128


class Blocks(NamedTuple):
    """Exact totals in at most `BLOCKS` blocks, whatever the length of the run.

    A block is a power of two units long, and begins at a multiple of its length. So the blocks of
    two runs always nest in those of the whole, and merging them gives just what one run would.
    """

    # The first and the last measured unit. Unit `t` takes the clock from `t` to `t + 1`.
    first: Int32[Array, "..."]
    last: Int32[Array, "..."]
    # Each has a first axis for the block.
    totals: dict[str, Count64]

    @staticmethod
    def empty(first: Array, last: Array, shapes: Mapping[str, tuple[int, ...]]) -> "Blocks":
        return Blocks(first, last, {name: Count64.zeros(BLOCKS, *x) for name, x in shapes.items()})

    @property
    def _shift(self) -> Array:
        """The base-2 logarithm of the shortest length at which the blocks cover the time."""
        shifts = jnp.arange(31, dtype=jnp.int32)
        return ((self.last >> shifts) - (self.first >> shifts) >= BLOCKS).sum(dtype=jnp.int32)

    def _block_of(self, units: Array) -> Array:
        return (units >> self._shift) - (self.first >> self._shift)

    def plus(
        self,
        units: Int32[Array, " units"],
        amounts: Mapping[str, Count64],
        add_at: AddAt = by_scatter,
    ) -> "Blocks":
        """Add the amounts of some consecutive units. Those not measured must be zero.

        Between them, the low words of one call's amounts must sum to less than 2**32.
        """
        # Only the few blocks that these units can fall in are read and written.
        size = min(len(units), BLOCKS)
        blocks = self._block_of(units)
        start = jnp.clip(blocks[0], 0, BLOCKS - size)

        def added(total: Count64, amount: Count64) -> Count64:
            window = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), total)
            # Without the barrier, XLA would copy all blocks so as to read them while they change.
            window = lax.optimization_barrier(window)
            gained = jax.tree.map(lambda x, new: add_at(0 * x, blocks - start, new), window, amount)
            return jax.tree.map(
                lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, 0),
                total,
                window.merged(gained),
            )

        return self._replace(totals={k: added(x, amounts[k]) for k, x in self.totals.items()})

    def merged(self, later: "Blocks") -> "Blocks":
        whole = Blocks(self.first, later.last, {})

        def regrouped(part: Blocks, total: Count64) -> Count64:
            beginnings = (part.first >> part._shift) + jnp.arange(BLOCKS, dtype=jnp.int32)
            blocks = (beginnings >> (whole._shift - part._shift)) - (whole.first >> whole._shift)
            return total.summed(lambda x: jax.ops.segment_sum(x, blocks, BLOCKS), 16)

        return whole._replace(
            totals={
                name: regrouped(self, total).merged(regrouped(later, later.totals[name]))
                for name, total in self.totals.items()
            }
        )
