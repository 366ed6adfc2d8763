"""Every average of a run is the ratio of two counts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx

from .._base.counter import Count64
from .._base.host import array_library, real_type
from .._base.types import Numbers
from .._model.classes import class_sizes
from .._model.model import Model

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


class Frame(eqx.Module):
    """What it takes to read a run's totals, which may have an axis for the block."""

    sizes: Numbers  # [group, tag]
    has_tags: bool = eqx.field(static=True)
    # `[cost or gain]`, by the name of a count.
    transfers: Mapping[str, Numbers]

    @staticmethod
    def of(model: Model, transfers: Mapping[str, Numbers]) -> "Frame":
        return Frame(class_sizes(model), model.tags is not None, transfers)

    @staticmethod
    def of_one_group(n: Numbers | int) -> "Frame":
        return Frame(array_library().full((1, 1), n, real_type()), False, {})

    def averages(self, totals: Iterable[str]) -> dict[str, tuple[str, tuple[int, ...]]]:
        """By the name of each average with a `stderr`, what it counts and how that is summed."""
        found: dict[str, tuple[str, tuple[int, ...]]] = {}
        found |= {"cooperation": ("games", _ALL), "mean_goodness": ("good", _ALL)}
        for kind, axes in [("group", _FOR_GROUPS), *[("tag", _FOR_TAGS)] * self.has_tags]:
            found |= {f"{kind}_cooperation": ("games", axes), f"{kind}_goodness": ("good", axes)}
        for name in counted_in(totals):
            found |= {name: (COUNTED + name, _ALL), f"group_{name}": (COUNTED + name, _FOR_GROUPS)}
        return found

    @property
    def roles(self) -> tuple[str, ...]:
        return BY_ROLE if self.transfers else BY_ROLE[:2]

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


def counted_in(totals: Iterable[str]) -> list[str]:
    return [name.removeprefix(COUNTED) for name in totals if name.startswith(COUNTED)]


def values_of(totals: Mapping[str, Count64]) -> dict[str, Numbers]:
    return {name: counter.value for name, counter in totals.items()}


def payoff(by_role: Sequence[Numbers], benefit: Numbers, cost: Numbers) -> Numbers:
    """From the `roles`, or from anything that is linear in them."""
    given, received, *transfers = by_role
    earned = benefit * received - cost * given
    return earned + transfers[1] - transfers[0] if transfers else earned
