"""The ratios of benefit to cost at which a norm resists every mutant."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.checks import nan_unless, warn
from ..._base.printing import Printable, Verbatim
from ..._device.backend import portable_jit
from ..._device.programs import is_traced
from ..._model.model import Model, group_count
from ..._model.scope import listed, remembers_donor, sees_same_act
from ..._norms.names import SECOND_ORDER_NORMS, Tables, name_of
from ..._norms.norm import Norm, NormLike, NormsLike, common_stack
from ...mechanisms import Institution
from .invasion import Effect, as_mutants, gain_and_loss, residents_of

_SAME_RATIO = 1e-5
# The most that the bounds on the solver's error may leave an end in doubt.
_MOST_DOUBT = 0.01
_MOST_NEUTRAL_SHOWN = 6
# Every deterministic `act[recipient, self]`, counting in binary.
_ACTION_RULES = np.array(list(itertools.product((False, True), repeat=4))).reshape(16, 2, 2)


class StableRange(Printable):
    """The ratios b/c, above 1, at which no mutant earns more. It unpacks as `(low, high)`.

    Attributes:
        low: The lower end; infinite if some mutant invades at every ratio.
        high: The upper end; infinite if there is none.
        empty: Whether `low >= high`, so that no ratio is stable.
        neutral: For each mutant, whether it earns just what residents do, at every ratio. Such a
            mutant sets no bound, but can drift in.
        low_mutant: The index of the mutant that sets `low`, or -1.
        high_mutant: The index of the mutant that sets `high`, or -1.
        mutants: The stack of the mutants, in the order of those indices.
    """

    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    empty: Bool[Array, "*batch"]
    neutral: Bool[Array, "*batch mutants"]
    low_mutant: Int[Array, "*batch"]
    high_mutant: Int[Array, "*batch"]
    mutants: Norm | None = None

    @property
    def names(self) -> list[str]:
        """The names of the mutants, which must be concrete and the same throughout a batch."""
        if self.mutants is None:
            raise ValueError("this range was made without its mutants")
        return common_stack(self.mutants).names

    def _shown(self) -> dict[str, object]:
        fields = self._public_fields() | {"mutants": None}
        if self.mutants is not None and self.low.ndim == 0:
            names = self.names
            for end in ("low_mutant", "high_mutant"):
                if (place := int(getattr(self, end))) >= 0:
                    fields[end] = Verbatim(f"{place} ({names[place]})")
            neutral = [names[place] for place in np.flatnonzero(np.asarray(self.neutral))]
            if (more := len(neutral) - _MOST_NEUTRAL_SHOWN) > 0:
                neutral[_MOST_NEUTRAL_SHOWN:] = [f"and {more:,} more"]
            fields["neutral"] = Verbatim(f"({', '.join(neutral)})")
        return fields

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low, self.high))

    def __getitem__(self, index: int) -> Array:
        return (self.low, self.high)[index]


def _other_action_rules(act: Array) -> Array | np.ndarray:
    """All 16 if `act` holds probabilities, so that their number is known when it is traced."""
    if act.dtype != bool:
        return _ACTION_RULES
    xp = jnp if is_traced(act) else np
    own = (xp.asarray(act).reshape(2, -1) == _ACTION_RULES).all(axis=(1, 2)).argmax()
    return xp.asarray(_ACTION_RULES)[np.arange(15) + (own <= np.arange(15))]


def default_mutants(model: Model) -> tuple[str, ...]:
    """The names of the mutants that `stable_range` tries, in order."""
    model = residents_of(model)
    if listed(model, Institution) is not None and not group_count(model):
        # The institution alone judges, so a mutant's own verdicts serve only to name it.
        assess = np.asarray(model.norm.assess) >= 0.5
        rules = np.asarray(_other_action_rules(model.norm.act))
        return tuple(name_of(Tables(assess, act)) for act in rules)
    only_empathy = bool(model.mechanisms) and sees_same_act(model)
    return ("ALLC", "ALLD") if remembers_donor(model) or only_empathy else SECOND_ORDER_NORMS


def stable_range(model: Model, mutants: NormLike | NormsLike | None = None) -> StableRange:
    """The range of b/c in which the model's norm resists each of `mutants`.

    By default they are `SECOND_ORDER_NORMS`, in that order, with the resident itself among them
    as a neutral one; or ALLC and ALLD for third-order or partly observed residents, and with
    `Empathy` alone. Under an `Institution` they are the 15 other deterministic action rules, or
    all 16 if the residents' rule holds probabilities.

    Both ends are NaN if rounding could move one by 1%, or decide whether the range is empty. That
    is likelier under `jit`, `vmap` and `grad`, which compute in JAX's precision and not in float64.
    """
    model = residents_of(model)
    if mutants is None and listed(model, Institution) is not None and not group_count(model):
        # Names cannot be read from a traced norm.
        mutants = [Norm(model.norm.assess, act) for act in _other_action_rules(model.norm.act)]
    mutants = as_mutants(default_mutants(model) if mutants is None else mutants)
    gain, loss = gain_and_loss(model, mutants)
    found = _range_from(gain, loss)
    if not is_traced(found) and np.isnan(found.low) and not np.isnan(gain.value).any():
        warn("a mutant's effect is lost in rounding, so the range is NaN; raise e2")
    return dataclasses.replace(found, mutants=Norm.stack(mutants))


@portable_jit
def _range_from(gain: Effect, loss: Effect) -> StableRange:
    ends, mutants = _ends(gain.value, loss.value)
    narrowest = _ends(gain.value + gain.error, loss.value - loss.error)[0]
    widest = _ends(gain.value - gain.error, loss.value + loss.error)[0]
    # Bounds that meet, as under scoring, differ only by rounding.
    is_open = ends[1] >= ends[0] * (1 + _SAME_RATIO)
    is_sure = jnp.isclose(narrowest, widest, rtol=_MOST_DOUBT).all()
    is_sure &= ~is_open | (narrowest[0] < narrowest[1]) | jnp.isinf(ends[0])
    low, high = nan_unless(is_sure & ~jnp.isnan(gain.value + loss.value).any(), ends)
    high = jnp.where((high > low) & ~is_open, low, high)
    is_neutral = (gain.value == 0) & (loss.value == 0) & (gain.error + loss.error == 0)
    return StableRange(low, high, low >= high, is_neutral, *mutants)


def _ends(gain: Array, loss: Array) -> tuple[Array, Array]:
    """The two ends of the range, and the mutants that set them."""
    # Residents resist when (b/c) * gain < loss.
    ratio = loss / jnp.where(gain == 0, 1, gain)
    floors = jnp.where(gain < 0, ratio, jnp.where((gain == 0) & (loss < 0), jnp.inf, -jnp.inf))
    floors = jnp.append(1, floors)
    ceilings = jnp.append(jnp.inf, jnp.where(gain > 0, ratio, jnp.inf))
    lowest, highest = jnp.argmax(floors), jnp.argmin(ceilings)
    return jnp.stack([floors[lowest], ceilings[highest]]), jnp.stack([lowest, highest]) - 1
