"""A run's totals by block of time, and the averages that are ratios of them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from .._base.counter import Count64
from .._base.host import array_library, real_type
from .._base.types import Numbers
from .._engine.add_at import AddAt, by_scatter
from .._model.model import Model, class_sizes

# Totals for consecutive blocks of a run's measured time, from which its errors are estimated.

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


# Every average of a run is the ratio of two counts.

#: The averages over the whole population, and those for each pair of groups.
OVERALL = ("cooperation", "mean_goodness")
BY_GROUP = ("group_cooperation", "group_goodness")
#: What a payoff is made of. Each is per turn as donor or as recipient, for each group.
BY_ROLE = ("help_given", "help_received", "transfers_paid", "transfers_received")
#: Among a run's totals, this begins the name of each that a mechanism counts.
COUNTED = "counted_"

# Counts have the axes `[group, tag, group, tag]`. These are the ones to sum over.
_ALL, _FOR_GROUPS, _FOR_TAGS = (-4, -3, -2, -1), (-3, -1), (-4, -2)
_FOR_DONORS, _FOR_RECIPIENTS = (-3, -2, -1), (-4, -3, -1)


class Ratio(NamedTuple):
    part: Numbers
    whole: Numbers


class Classes(eqx.Module):
    """What it takes to read a run's totals, which may have an axis for the block."""

    sizes: Numbers  # [group, tag]
    has_tags: bool = eqx.field(static=True)
    # `[cost or gain]`, by the name of a count.
    transfers: Mapping[str, Numbers]

    @staticmethod
    def of(model: Model, transfers: Mapping[str, Numbers]) -> "Classes":
        return Classes(class_sizes(model), model.tags is not None, transfers)

    @staticmethod
    def of_one_group(n: Numbers | int) -> "Classes":
        return Classes(array_library().full((1, 1), n, real_type()), False, {})

    def averages(self, totals: Iterable[str]) -> dict[str, tuple[str, tuple[int, ...]]]:
        """By the name of each average with a `stderr`, what it counts and how that is summed."""
        found: dict[str, tuple[str, tuple[int, ...]]] = {}
        found |= {"cooperation": ("games", _ALL), "mean_goodness": ("good", _ALL)}
        kinds = {"group": _FOR_GROUPS} | ({"tag": _FOR_TAGS} if self.has_tags else {})
        for kind, axes in kinds.items():
            found |= {f"{kind}_cooperation": ("games", axes), f"{kind}_goodness": ("good", axes)}
        for name in counted_in(totals):
            found |= {name: (COUNTED + name, _ALL), f"group_{name}": (COUNTED + name, _FOR_GROUPS)}
        return found

    @property
    def roles(self) -> tuple[str, ...]:
        return roles_of(self.transfers)

    def ratio(self, totals: Mapping[str, Numbers], name: str) -> Ratio:
        """One of the `averages` or of the `roles`, or the histogram."""
        xp, n = array_library(), self.sizes.sum(axis=(-2, -1))
        if name == "histogram":
            samples = (totals["units"] * n)[..., None]
            return Ratio(totals[name], xp.broadcast_to(samples, totals[name].shape))
        if name in BY_ROLE:
            kind, role = divmod(BY_ROLE.index(name), 2)
            counts, axes = ("games", "transfers")[kind], (_FOR_DONORS, _FOR_RECIPIENTS)[role]
        else:
            (counts, axes), role = self.averages(totals)[name], 0

        games = totals["games"]
        part, whole = games[..., 1], games.sum(axis=-1)
        if counts == "good":
            sizes = self.sizes.reshape(*self.sizes.shape[:-2], -1)
            part = totals["good"]
            whole = totals["units"][..., None, None] * sizes[..., :, None] * sizes[..., None, :]
        elif counts != "games":
            # A mechanism counts observers, so a step in which something holds for all counts `n`.
            worths = {COUNTED + k: x[..., role, None, None] for k, x in self.transfers.items()}
            worths = worths if counts == "transfers" else {counts: 1}
            part = sum(totals[k] * worth for k, worth in worths.items()) / n[..., None, None]
        shape = whole.shape[:-2] + self.sizes.shape[-2:] * 2
        return Ratio(part.reshape(shape).sum(axis=axes), whole.reshape(shape).sum(axis=axes))


def roles_of(transfers: Mapping[str, Numbers]) -> tuple[str, ...]:
    return BY_ROLE if transfers else BY_ROLE[:2]


def counted_in(totals: Iterable[str]) -> list[str]:
    return [name.removeprefix(COUNTED) for name in totals if name.startswith(COUNTED)]


def values_of(totals: Mapping[str, Count64]) -> dict[str, Numbers]:
    return {name: counter.value for name, counter in totals.items()}


def payoff(by_role: Sequence[Numbers], benefit: Numbers, cost: Numbers) -> Numbers:
    """From the `roles`, or from anything that is linear in them."""
    given, received, *transfers = by_role
    earned = benefit * received - cost * given
    return earned + transfers[1] - transfers[0] if transfers else earned
