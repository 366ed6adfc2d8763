"""The donation game's parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.checks import as_float, check_range, nan_unless
from .._base.host import array_library, on_host
from .._base.types import Numbers, RealLike
from .._step.mechanism import label
from .._step.validation import overrides
from .model import Model


def as_amount(name: str, value: RealLike) -> tuple[Array, Array]:
    """One finite, non-negative number as an array, and whether a traced one is that."""
    amount = as_float(name, value)
    if amount.ndim:
        raise ValueError(f"{name} must be one number, got shape {amount.shape}")
    check_range(name, amount, 0, np.inf)
    return amount, _are_valid(amount)


@on_host()
def _are_valid(*amounts: Numbers) -> Numbers:
    xp = array_library()
    return xp.stack([(amount >= 0) & xp.isfinite(amount) for amount in amounts]).all()


def check_game(benefit: RealLike, cost: RealLike) -> tuple[Array, Array, Array]:
    benefit, cost = as_amount("benefit", benefit)[0], as_amount("cost", cost)[0]
    return benefit, cost, _are_valid(benefit, cost)


class DonationGame(NamedTuple):
    benefit: Array
    cost: Array
    selection: Array


def as_game(benefit: RealLike, cost: RealLike, selection: RealLike) -> DonationGame:
    """If a traced value is out of range, the benefit is NaN."""
    benefit, cost, valid = check_game(benefit, cost)
    selection, also_valid = as_amount("selection", selection)
    return DonationGame(nan_unless(valid & also_valid, benefit), cost, selection)


def transfers_of(model: Model) -> dict[str, Array]:
    """For each count that is worth something, by its full name, its cost and its gain."""
    found = {}
    for mechanism in model.mechanisms:
        kind = type(mechanism)
        given = mechanism.transfers() if overrides(mechanism, "transfers") else {}
        for name, transfer in given.items() if isinstance(given, Mapping) else [("", given)]:
            if not isinstance(transfer, tuple) or [*map(np.ndim, transfer)] != [0, 0]:
                raise TypeError(
                    f"{kind.__name__}.transfers must return a dict from names to "
                    f"Transfer(cost, gain), of one number each; got {given!r}"
                )
            found[label(kind, name)] = jnp.stack([as_float(name, x) for x in transfer])
    return found
