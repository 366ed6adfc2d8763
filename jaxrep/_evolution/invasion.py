"""Whether a rare mutant spreads, and the ratios of benefit to cost at which none does."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.checks import NotDescribed, nan_unless, warn
from .._base.host import product
from .._base.printing import Printable, Verbatim
from .._base.types import RealLike
from .._device.backend import float64_device, portable_jit, precisely, standard_promotion
from .._device.programs import is_traced, is_under_transformation
from .._model import scope
from .._model.distribution import Distribution
from .._model.game import check_game
from .._model.model import Model, group_count, judges_recipient
from .._norms import (
    SECOND_ORDER_NORMS,
    Norm,
    NormLike,
    NormsLike,
    Tables,
    anonymous,
    as_norms,
    batch_shape,
    common_stack,
    full_tables,
    name_of,
    norm_is_valid,
    recipient_table,
    simplest,
)
from .._theory.chances import action_chances, bad_and_good, cooperation, verdict_chances
from .._theory.equilibrium import equilibrium, has_equilibrium, require_errors
from .._theory.grids import chebyshev_nodes, interpolation
from .._theory.linear import contract, solve
from .._theory.mean_field import require_equilibrium, solve_field
from .._theory.solvers import Grid, Solver, prepare
from .._theory.third_order import bystander_chances
from ..mechanisms import Institution, Punishment, Rounds

# How a rare mutant and the residents treat each other.
#
# After Fujimoto and Ohtsuki (arXiv:2302.03265), in terms of differences from the residents, so that
# a mutant that is nearly neutral keeps its digits.


class HelpRates(NamedTuple):
    """Rates of help. `C[i, j]` is from `i` to `j`; W is the resident and M the mutant."""

    residents: Array  # C[W, W]
    gain: Array  # C[W, M] - C[W, W]
    loss: Array  # C[M, W] - C[W, W]
    mutants: Array  # C[M, M]


def second_order_encounters(resident: Model, mutant: Model, size: int) -> HelpRates:
    """In an infinite population, where `p` and `q` are goodness in residents' and mutants' eyes."""
    nodes = chebyshev_nodes(size)
    p = jnp.asarray(nodes)
    views = bad_and_good(p)
    verdicts, mutant_verdicts = (verdict_chances(m)[1, ..., 0] for m in (resident, mutant))
    actions, mutant_actions = (action_chances(m)[..., 0] for m in (resident, mutant))
    maps = product(verdicts, views)
    moves = product(actions, views)[..., None] * interpolation(maps, nodes)
    slopes = (mutant_verdicts[:, 1] - mutant_verdicts[:, 0])[:, None]
    disagreement = product(mutant_verdicts - verdicts, views)

    def carried(decay: Array, source: Array) -> Array:
        """The stationary measure that each action shrinks by `decay` and feeds with `source`."""
        matrix = jnp.eye(size) - (decay[..., None] * moves).sum(axis=0)
        return solve(matrix.T, contract("aj,ajm->m", source, moves))

    uniform = jnp.full(size, 1 / size)
    mass = solve((jnp.eye(size) - moves.sum(axis=0) + uniform).T, uniform)
    # The measures of q - p and of its square.
    gap = carried(slopes, mass * disagreement)
    gap_squared = carried(slopes**2, (mass * disagreement + 2 * slopes * gap) * disagreement)

    helps, mutant_helps = actions[1], mutant_actions[1]
    extra_help = mass * product(mutant_helps - helps, views) + jnp.diff(mutant_helps) * gap
    q, q_squared = (mass * p + gap).sum(), (mass * p**2 + 2 * gap * p + gap_squared).sum()
    same = jnp.array([[1 - 2 * q + q_squared, q - q_squared], [q - q_squared, q_squared]])
    among_mutants = contract("ar,as,rs->", mutant_actions, mutant_verdicts, same)
    return HelpRates(
        (mass * product(helps, views)).sum(),
        (helps[1] - helps[0]) * (extra_help * (maps[1] - maps[0])).sum(),
        extra_help.sum(),
        product(mutant_helps, bad_and_good(among_mutants)),
    )


def unconditional_encounters(resident: Model, mutant: Model, state: Distribution) -> HelpRates:
    """For a mutant whose action ignores reputations, among residents of any order.

    Its new goodness is bilinear in its own and its recipient's, which are independent, so the
    means alone close the equation.
    """
    actions = action_chances(mutant)[:, 0, 0]
    changes = contract(
        "vard,a,r->vd", bystander_chances(resident), actions, bad_and_good(state.mean)
    )
    goodness = changes[1, 0] / (changes[1, 0] + changes[0, 1])
    assert state.good_self_image is not None
    slope = product(
        jnp.diff(action_chances(resident)[1], axis=0)[0], bad_and_good(state.good_self_image)
    )
    residents = cooperation(resident, state)
    return HelpRates(residents, slope * (goodness - state.mean), actions[1] - residents, actions[1])


# The answer, and a coarser one whose difference from it measures the error.
_NODES = (128, 96)
_LEAST_ERROR, _MAX_ERROR = 1e-13, 1e-4
# At these rates no real effect is faint, so one that is within the error there too is a true 0.
_CLEAR_E1, _CLEAR_E2 = 0.07, 0.17


class Effect(NamedTuple):
    """For each mutant, a difference from the residents' rate, and a bound on its error."""

    value: Array
    error: Array


def invasion(model: Model, mutant: NormLike) -> Float[Array, "2 2"]:
    """The rates `C[i, j]` at which `i` helps `j`, with 0 the resident and 1 a rare mutant.

    Second-order residents are solved in the infinite population, whatever `model.n`, against any
    second-order mutant. Third-order or partly observed residents use `Grid()` at `model.n`, and
    take only mutants that ignore reputations, such as ALLC and ALLD.

    With mechanisms the rates are those of `mean_field`. `Independent`, `Solitary` and `Institution`
    take mutants of either order; an institution judges them by the residents' norm. `Empathy` alone
    takes mutants that judge as the residents do, or whose verdict is fixed, as for ALLC and ALLD.
    """
    return _rates_of_help(_encounters(model, [mutant], _solve)[0])


@portable_jit
def _rates_of_help(only_mutant: HelpRates) -> Array:
    rates = jax.tree.map(lambda leaf: leaf[0], only_mutant)
    from_residents = [rates.residents, rates.residents + rates.gain]
    return jnp.array([from_residents, [rates.residents + rates.loss, rates.mutants]])


def invasion_fitness(
    model: Model, mutant: NormLike | NormsLike, *, benefit: RealLike, cost: RealLike = 1.0
) -> Float[Array, "..."]:
    """A rare mutant's payoff minus a resident's, or one such number for each in a list.

    It is exactly 0 for a neutral mutant.
    """
    benefit, cost, valid = check_game(benefit, cost)
    gain, loss = gain_and_loss(model, mutant)
    fitness = nan_unless(valid, benefit * gain.value - cost * loss.value)
    return fitness[0] if _is_one(mutant) else fitness


def _is_one(norm: NormLike | NormsLike) -> bool:
    return isinstance(norm, str) or (isinstance(norm, Norm) and not batch_shape(norm))


def as_mutants(mutants: NormLike | NormsLike) -> list[Norm]:
    return as_norms([mutants] if _is_one(mutants) else mutants)


def residents_of(model: Model) -> Model:
    """The plain model. In an infinite one that judges donors alone, rounds change nothing."""
    model = scope.without_tags(scope.plain(model), "invasion", "imitate")
    if scope.listed(model, Punishment):
        raise NotDescribed(
            "invasion does not describe the mechanism Punishment; use best_response, or the "
            "payoffs of mean_field with a share of 0, or fixation"
        )
    if scope.listed(model, Rounds) is None or judges_recipient(model):
        return model
    return model.replace(mechanisms=[x for x in model.mechanisms if type(x) is not Rounds])


def gain_and_loss(model: Model, mutants: NormLike | NormsLike) -> tuple[Effect, Effect]:
    """One that is 0 by a symmetry is exactly 0, with no error. Its derivatives are kept."""
    return _effects(*_encounters(model, mutants, _solve_twice))


@portable_jit
def _effects(both: HelpRates, errors: Array) -> tuple[Effect, Effect]:
    def effect(values: Array) -> Effect:
        is_zero = (jnp.abs(values) <= errors).all(axis=0)
        value = values[0] - lax.stop_gradient(jnp.where(is_zero, values[0], 0))
        return Effect(value, lax.stop_gradient(jnp.where(is_zero, 0, errors[0])))

    return effect(both.gain), effect(both.loss)


def _is_described(model: Model, mutant: Norm) -> Array | np.bool_:
    xp = jnp if is_traced(mutant) else np
    with jax.ensure_compile_time_eval():
        assess, act = (xp.asarray(table) for table in full_tables(mutant))
        recipient = recipient_table(mutant)
    unconditional = xp.all(act == act[0, 0])
    if scope.remembers_donor(model):
        return unconditional
    second_order = xp.all(assess[..., 0] == assess[..., 1]) & xp.all(act[:, 0] == act[:, 1])
    if recipient is not None:
        # In a stack, a norm that does not judge the recipient has the table that changes nothing.
        table = xp.asarray(recipient)
        second_order &= xp.all(table[:, 0] == 0) & xp.all(table[:, 1] == 1)
    return unconditional | second_order


def _with_rare(model: Model, mutant: Norm) -> Model:
    norms = [anonymous(model.norm), anonymous(mutant)]
    return model.replace(norm=norms, n=math.inf, shares=[1, 0])


def _require_described(model: Model, mutants: list[Norm]) -> None:
    if group_count(model) or not model.mechanisms:
        scope.require_well_mixed(model, "invasion")
        require_errors(model)
        if any(not is_traced(each) and not _is_described(model, each) for each in mutants):
            raise NotDescribed(
                "with a third-order norm, partial observation or verdicts on the recipient, "
                "invasion takes only mutants that ignore reputations, such as ALLC and ALLD; use "
                "fixation"
            )
        return
    scope.require_mean_field(model, "invasion", "fixation")
    require_equilibrium(model)
    for mutant in mutants:
        scope.require_mean_field(_with_rare(model, simplest(mutant)), "invasion", "fixation")


@standard_promotion
def _encounters(
    model: Model, mutants: NormLike | NormsLike, solve: Callable[..., tuple[HelpRates, Array]]
) -> tuple[HelpRates, Array]:
    model = residents_of(model)
    mutants = as_mutants(mutants)
    _require_described(model, mutants)
    if model.mechanisms:
        mutants = [simplest(mutant) for mutant in mutants]
    on_grid = scope.remembers_donor(model) and not model.mechanisms
    solver = prepare(model, Grid())[1] if on_grid else None
    arguments = model, Norm.stack(mutants), solver
    if is_under_transformation(arguments) or (device := float64_device()) is None:
        return solve(*arguments)
    # In float64: under shunning, bounds are ratios of rates near `e2**3`.
    with jax.default_device(device):
        rates, error = precisely(solve, *jax.device_get(arguments))
        if np.isnan(np.atleast_2d(rates.gain)[0]).any():
            if solver is not None:
                # For its refusal, which names the cause.
                equilibrium(*jax.device_get((model, solver)))
            warn("the rare-mutant equations were not solved accurately, so the result is NaN")
    return jax.device_put(jax.device_get((rates, error)))


@portable_jit
def _solve_twice(model: Model, mutants: Norm, solver: Solver | None) -> tuple[HelpRates, Array]:
    """At the model's rates, and then at clear ones. An end of a range can make a 0, so it stays."""

    def with_clear(rate: Array, clear: float) -> Array:
        return jnp.stack([rate, jnp.where((rate > 0) & (rate < 0.5), clear, rate)])

    def at(rates: tuple[Array, Array]) -> tuple[HelpRates, Array]:
        return _solve(eqx.tree_at(lambda x: (x.e1, x.e2), model, rates), mutants, solver)

    return lax.map(at, (with_clear(model.e1, _CLEAR_E1), with_clear(model.e2, _CLEAR_E2)))


@portable_jit
def _solve(model: Model, mutants: Norm, solver: Solver | None) -> tuple[HelpRates, Array]:
    state = None if solver is None else equilibrium(model, solver)
    rounding = max(8 * float(jnp.finfo(model.e2.dtype).eps), _LEAST_ERROR)

    def against(norm: Norm) -> tuple[HelpRates, Array]:
        mutant, error = model.replace(norm=norm), jnp.zeros(())
        if state is not None:
            rates = unconditional_encounters(model, mutant, state)
        else:
            rates, coarse = (second_order_encounters(model, mutant, size) for size in _NODES)
            error = jnp.maximum(
                jnp.abs(rates.gain - coarse.gain), jnp.abs(rates.loss - coarse.loss)
            )
        valid = has_equilibrium(model) & norm_is_valid(norm) & _is_described(model, norm)
        rates = HelpRates(*(nan_unless(valid & (error < _MAX_ERROR), rate) for rate in rates))
        return rates, 4 * error + rounding

    def in_mean_field(norm: Norm) -> tuple[HelpRates, Array]:
        mixed = _with_rare(model, norm)
        (residents, received), (given, among) = solve_field(mixed).group_cooperation
        rates = HelpRates(residents, received - residents, given - residents, among)
        # These are differences of rates that were each solved for, and rounded, on their own.
        return rates, jnp.full((), 16 * rounding)

    return jax.vmap(in_mean_field if model.mechanisms else against)(mutants)


# The ratios of benefit to cost at which a norm resists every mutant.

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
    if scope.listed(model, Institution) is not None and not group_count(model):
        # The institution alone judges, so a mutant's own verdicts serve only to name it.
        assess = np.asarray(model.norm.assess) >= 0.5
        rules = np.asarray(_other_action_rules(model.norm.act))
        return tuple(name_of(Tables(assess, act)) for act in rules)
    only_empathy = bool(model.mechanisms) and scope.sees_same_act(model)
    return ("ALLC", "ALLD") if scope.remembers_donor(model) or only_empathy else SECOND_ORDER_NORMS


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
    if mutants is None and scope.listed(model, Institution) is not None and not group_count(model):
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
