"""The ratios of benefit to cost at which a norm resists every mutant."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.checks import nan_unless, warn
from .._base.printing import Printable, Verbatim
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._model import scope
from .._model.model import Model, group_count, in_shorthand
from .._norms import ACTION_RULES, SECOND_ORDER_NORMS, Norm, NormLike, NormsLike, common_stack
from .._theory.solvers import DEFAULT_SOLVER, Grid
from ..mechanisms import Empathy, Institution
from .invasion import Effect, as_mutants, gain_and_loss, residents_of

_SAME_RATIO = 1e-5
# The most that the bounds on the solver's error may leave an end in doubt.
_MOST_DOUBT = 0.01
_MOST_NEUTRAL_SHOWN = 6


class StableRange(Printable):
    """The ratios b/c, above 1, at which no mutant earns more. It unpacks as `(low, high)`.

    Attributes:
        low: The lower end; infinite if some mutant invades at every ratio.
        high: The upper end; infinite if there is none.
        empty: Whether it is known that no ratio is stable. A range of NaN may be empty or in doubt,
            so select stable norms by `low < high`.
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
        return ACTION_RULES
    xp = jnp if is_traced(act) else np
    own = (xp.asarray(act).reshape(2, -1) == ACTION_RULES).all(axis=(1, 2)).argmax()
    return xp.asarray(ACTION_RULES)[np.arange(15) + (own <= np.arange(15))]


def faces_action_rules(model: Model) -> bool:
    """Whether its default mutants are action rules, and not the second-order norms.

    It goes by the tables' shapes, so that the answer is the same when they are traced.
    """
    plain = residents_of(model)
    only_empathy = bool(plain.mechanisms) and scope.sees_same_act(plain)
    return scope.remembers_donor(in_shorthand(model)) or only_empathy


def default_mutants(model: Model, by_rule: bool) -> list[Norm]:
    """The mutants that `stable_range` tries, in order."""
    model = residents_of(model)
    if scope.listed(model, Institution) is not None and not group_count(model):
        # The institution alone judges, so a mutant's own verdicts serve only to name it.
        return [Norm(model.norm.assess, act) for act in _other_action_rules(model.norm.act)]
    if not by_rule or group_count(model):
        return as_mutants(SECOND_ORDER_NORMS)
    rules = as_mutants(model.norm.action_rules())
    # The first and the last fare as ALLD and ALLC do, unless observers adopt their opinions.
    return as_mutants(["ALLC", "ALLD"]) + (rules if scope.listed(model, Empathy) else rules[1:-1])


def stable_range(
    model: Model, mutants: NormLike | NormsLike | None = None, *, solver: Grid = DEFAULT_SOLVER
) -> StableRange:
    """The range of b/c in which the model's norm resists each of `mutants`.

    By default they are `SECOND_ORDER_NORMS`, in that order, with the resident itself among them
    as a neutral one. For third-order or partly observed residents, and with `Empathy` alone, they
    are ALLC, ALLD and the other `model.norm.action_rules()`. Under an `Institution` they are the
    15 other deterministic action rules, or all 16 if the residents' rule holds probabilities.

    Both ends are NaN if rounding or the grid could move one by 1%, or decide whether the range is
    empty. That is likelier under `jit`, `vmap` and `grad`, which compute in JAX's precision and not
    in float64. `solver` is the grid for third-order or partly observed residents.
    """
    if not isinstance(solver, Grid):
        raise ValueError(f"solver must be jaxrep.Grid(cells), got {solver!r}")
    if mutants is None:
        mutants = default_mutants(model, faces_action_rules(model))
    mutants = as_mutants(mutants)
    gain, loss = gain_and_loss(model, mutants, solver)
    found = _range_from(gain, loss)
    is_in_doubt = not is_traced(found) and np.isnan(found.low) and not found.empty
    if is_in_doubt and not np.isnan(gain.value).any():
        warn(
            "a mutant's effect is lost in rounding or in the grid's error, so the range is NaN; "
            "raise e2, or for third-order or partly observed residents pass solver=Grid(1024)"
        )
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
    is_empty = (low >= high) | (widest[0] >= widest[1])
    return StableRange(low, high, is_empty, is_neutral, *mutants)


def _ends(gain: Array, loss: Array) -> tuple[Array, Array]:
    """The two ends of the range, and the mutants that set them."""
    # Residents resist when (b/c) * gain < loss.
    ratio = loss / jnp.where(gain == 0, 1, gain)
    floors = jnp.where(gain < 0, ratio, jnp.where((gain == 0) & (loss < 0), jnp.inf, -jnp.inf))
    floors = jnp.append(1, floors)
    ceilings = jnp.append(jnp.inf, jnp.where(gain > 0, ratio, jnp.inf))
    lowest, highest = jnp.argmax(floors), jnp.argmin(ceilings)
    return jnp.stack([floors[lowest], ceilings[highest]]), jnp.stack([lowest, highest]) - 1
