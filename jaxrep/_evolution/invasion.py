"""Whether a rare mutant spreads, and the ratios of benefit to cost at which none does."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.checks import NotDescribed, nan_unless, warn
from .._base.printing import Printable, Verbatim
from .._base.types import RealLike
from .._device.backend import (
    any_in_batch,
    float64_device,
    portable_jit,
    precisely,
    standard_promotion,
)
from .._device.programs import is_traced, is_under_transformation
from .._errors.average import Average
from .._errors.settled import warn_of_doubts
from .._fitting.least_squares import Simulated, spec_of
from .._model import scope
from .._model.game import check_game
from .._model.model import Model, check_model, group_count, in_shorthand, judges_recipient
from .._norms import (
    ACTION_RULES,
    SECOND_ORDER_NORMS,
    Norm,
    NormLike,
    NormsLike,
    anonymous,
    as_norm,
    as_norms,
    batch_shape,
    common_stack,
    full_tables,
    norm_is_valid,
    recipient_table,
    simplest,
    source_of,
)
from .._slopes.expect import Expectation, expectation, lead_in_payoff
from .._theory.equilibrium import equilibrium, has_equilibrium, require_errors
from .._theory.mean_field import require_equilibrium, solve_field
from .._theory.solvers import Grid, Solver, prepare
from ..mechanisms import Empathy, Institution, Punishment, Rounds
from .rare_mutants import HelpRates, action_rule_encounters, second_order_encounters, two_views

# The answer, and a coarser one whose difference from it measures the error.
_NODES = (128, 96)
_LEAST_ERROR, _MAX_ERROR = 1e-13, 1e-4
# At these rates no real effect is faint, so one that is within the error there too is a true 0.
_CLEAR_E1, _CLEAR_E2 = 0.07, 0.17


class Effect(NamedTuple):
    """For each mutant, a difference from the residents' rate, and a bound on its error."""

    value: Array
    error: Array


@overload
def invasion(model: Model, mutant: NormLike, *, solver: None = None) -> Float[Array, "2 2"]: ...
@overload
def invasion(model: Model, mutant: NormLike, *, solver: Simulated) -> Average: ...
def invasion(
    model: Model, mutant: NormLike, *, solver: Simulated | None = None
) -> Float[Array, "2 2"] | Average:
    """The rates `C[i, j]` at which `i` helps `j`, with 0 the resident and 1 a rare mutant.

    Theory takes every mutant that judges as the residents do, whatever its actions, and those that
    ignore reputations, such as ALLC and ALLD. Second-order residents are solved in the infinite
    population, whatever `model.n`, and also take any second-order mutant. Third-order or partly
    observed residents use `Grid()` at `model.n`.

    With mechanisms the rates are those of `mean_field`. `Independent`, `Solitary` and `Institution`
    take mutants of either order; an institution judges them by the residents' norm. `Empathy` alone
    takes mutants that judge as the residents do, or whose verdict is fixed, as for ALLC and ALLD.

    Args:
        model: The residents, who follow one norm.
        mutant: A norm, or its name.
        solver: `Simulated(...)` plays any mutant under any mechanism, as the last of `n`
            individuals. The result is then an `Average`, whose `mean` can be differentiated as
            from `expect`. One mutant meets no other, so `C[1, 1]` is NaN.
    """
    if solver is None:
        return _rates_of_help(_encounters(model, [mutant], _solve)[0])
    found = _one_among(model, as_norm(mutant), solver)
    warn_of_doubts(found.valid, found.settled, solver.burn_in)
    rates, errors = found.group_cooperation, found.stderr["group_cooperation"]
    known = np.array([[True, True], [True, False]])
    rates, errors = (jnp.where(known, x, np.nan) for x in (rates, errors))
    return Average(rates, errors, jnp.broadcast_to(found.settled, (2, 2)))


def _one_among(model: Model, mutant: Norm, solver: Simulated) -> Expectation:
    check_model(model)
    if not isinstance(solver, Simulated):
        raise ValueError(f"solver must be jaxrep.Simulated(...), or None, got {solver!r}")
    if group_count(model):
        raise NotDescribed("invasion does not describe a mixed population; use expect")
    n = scope.require_finite(model, "Simulated(...)")
    mixed = model.replace(norm=[anonymous(model.norm), anonymous(mutant)], counts=[n - 1, 1])
    return expectation(mixed, spec_of(solver, mixed))


@portable_jit
def _rates_of_help(only_mutant: HelpRates) -> Array:
    rates = jax.tree.map(lambda leaf: leaf[0], only_mutant)
    from_residents = [rates.residents, rates.residents + rates.gain]
    return jnp.array([from_residents, [rates.residents + rates.loss, rates.mutants]])


@overload
def invasion_fitness(
    model: Model,
    mutant: NormLike | NormsLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    solver: None = None,
) -> Float[Array, "..."]: ...
@overload
def invasion_fitness(
    model: Model,
    mutant: NormLike | NormsLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    solver: Simulated,
) -> Average: ...
def invasion_fitness(
    model: Model,
    mutant: NormLike | NormsLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    solver: Simulated | None = None,
) -> Float[Array, "..."] | Average:
    """A rare mutant's payoff minus a resident's, or one such number for each in a list.

    By theory it is exactly 0 for a neutral mutant. `model.norm.action_rules()` lists those that
    judge as the residents do. The mutants and the `solver` are as for `invasion`; a simulated
    payoff includes the mechanisms' transfers.
    """
    game = benefit, cost, valid = check_game(benefit, cost)
    if solver is None:
        gain, loss = gain_and_loss(model, mutant)
        fitness = nan_unless(valid, benefit * gain.value - cost * loss.value)
        return fitness[0] if _is_one(mutant) else fitness

    def simulated(norm: Norm) -> tuple[Average, Array]:
        found = _one_among(model, norm, solver)
        return lead_in_payoff(found, *game), found.valid

    if _is_one(mutant):
        lead, valid = simulated(as_norm(mutant))
    else:
        lead, valid = jax.vmap(simulated)(Norm.stack(mutant))
    warn_of_doubts(valid, lead.settled, solver.burn_in)
    return lead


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


class _Kind(NamedTuple):
    """Which of the theories for plain residents describe a mutant."""

    unconditional: Array | np.bool_
    judges_alike: Array | np.bool_
    second_order: Array | np.bool_

    @staticmethod
    def of(model: Model, mutant: Norm) -> "_Kind":
        xp = jnp if is_traced((mutant, model.norm)) else np
        with jax.ensure_compile_time_eval():
            assess, act = (xp.asarray(table) for table in full_tables(mutant))
            usual, recipient = xp.asarray(full_tables(model.norm)[0]), recipient_table(mutant)
        spares_recipient = np.True_
        if recipient is not None:
            # In a stack, a norm that spares the recipient has a table that changes nothing.
            table = xp.asarray(recipient)
            spares_recipient = xp.all(table[:, 0] == 0) & xp.all(table[:, 1] == 1)
        is_simple = xp.all(assess[..., 0] == assess[..., 1]) & xp.all(act[:, 0] == act[:, 1])
        return _Kind(
            xp.all(act == act[0, 0]),
            xp.all(assess == usual) & spares_recipient,
            is_simple & spares_recipient & (not scope.remembers_donor(model)),
        )

    def goes_by_rule(self, order: int) -> Array | np.bool_:
        """Whether `action_rule_encounters` serves it, in a stack of mutants of this order."""
        return ~self.second_order | (self.judges_alike & (order == 3))

    @property
    def is_described(self) -> Array | np.bool_:
        return self.unconditional | self.judges_alike | self.second_order


def _zero_within_theory(model: Model, mutant: Norm, order: int) -> Array:
    """0, with a derivative of NaN in each table that could move the mutant out of its theory."""
    is_tied = source_of(mutant.assess) is source_of(model.norm.assess)
    tables = [
        mutant.act,
        mutant.recipient,
        *(() if is_tied else (mutant.assess, model.norm.assess)),
    ]
    if model.mechanisms or not is_traced(tables):
        return jnp.zeros(())
    kind = _Kind.of(model, mutant)
    by_rule = kind.goes_by_rule(order)
    must_stay_alike = by_rule & ~kind.unconditional & (not is_tied)
    risks = [
        (model.norm.assess, must_stay_alike),
        (mutant.assess, must_stay_alike | (~by_rule & (mutant.assess.ndim == 3))),
        (mutant.act, (by_rule & ~kind.judges_alike) | (~by_rule & (mutant.act.ndim == 2))),
        (mutant.recipient, ~kind.unconditional),
    ]
    zeros = [
        _zero(x.astype(float), jnp.asarray(is_risky)) for x, is_risky in risks if x is not None
    ]
    return sum(zeros, jnp.zeros(()))


@jax.custom_jvp
def _zero(table: Array, has_no_slope: Array) -> Array:
    # It reads both arguments, so that `vmap` batches it as it does its derivative.
    return 0 * table.sum() * has_no_slope


@_zero.defjvp
@standard_promotion
def _zero_slope(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    return _zero(*primals), jnp.where(primals[1], jnp.nan, 0) * tangents[0].sum()


def _with_rare(model: Model, mutant: Norm) -> Model:
    norms = [anonymous(model.norm), anonymous(mutant)]
    return model.replace(norm=norms, n=math.inf, shares=[1, 0])


def _require_described(model: Model, mutants: list[Norm]) -> None:
    if group_count(model) or not model.mechanisms:
        scope.require_well_mixed(model, "invasion")
        require_errors(model)
        known = (each for each in mutants if not is_traced((each, model.norm)))
        if not all(_Kind.of(model, each).is_described for each in known):
            raise NotDescribed(
                "with a third-order norm, partial observation or verdicts on the recipient, "
                "theory takes only mutants that judge as the residents do, or that ignore "
                "reputations, as ALLC and ALLD do; use fixation, or invasion_fitness with "
                "solver=jaxrep.Simulated(...)"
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
        rates, error = solve(*arguments)
        zeros = [_zero_within_theory(model, each, arguments[1].order) for each in mutants]
        return _shifted(rates, zeros), error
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
def _shifted(rates: HelpRates, shifts: list[Array]) -> HelpRates:
    return HelpRates(*(rate + jnp.stack(shifts) for rate in rates))


@portable_jit
def _solve_twice(model: Model, mutants: Norm, solver: Solver | None) -> tuple[HelpRates, Array]:
    """At the model's rates; and if an effect is faint, at clear ones, or else with zeros there.

    An end of a rate's range can make a 0, so it stays.
    """

    def with_clear(rate: Array, clear: float) -> Array:
        return jnp.stack([rate, jnp.where((rate > 0) & (rate < 0.5), clear, rate)])

    def at(rates: tuple[Array, Array]) -> tuple[HelpRates, Array]:
        return _solve(eqx.tree_at(lambda x: (x.e1, x.e2), model, rates), mutants, solver)

    def if_in_doubt(in_doubt: Array, rates: tuple[Array, Array]) -> tuple[Array, PyTree]:
        found, errors = lax.cond(any_in_batch(in_doubt), at, lambda _: nothing, rates)
        is_faint = jnp.minimum(abs(found.gain), abs(found.loss)) <= errors
        return (is_faint & ~is_resident).any(), (found, errors)

    # A mutant that is the resident is neutral at any rates.
    tables = zip(full_tables(mutants), full_tables(model.norm), strict=True)
    is_resident = jnp.hstack([(x == y).reshape(len(mutants), -1) for x, y in tables]).all(axis=1)
    zeros = jnp.zeros(len(mutants))
    nothing = HelpRates(zeros, zeros, zeros, zeros), zeros
    both = with_clear(model.e1, _CLEAR_E1), with_clear(model.e2, _CLEAR_E2)
    return lax.scan(if_in_doubt, jnp.asarray(True), both)[1]


@portable_jit
def _solve(model: Model, mutants: Norm, solver: Solver | None) -> tuple[HelpRates, Array]:
    state = None if solver is None else equilibrium(model, solver)
    rounding = max(8 * float(jnp.finfo(model.e2.dtype).eps), _LEAST_ERROR)

    def against(norm: Norm) -> tuple[HelpRates, Array]:
        mutant, kind, error = model.replace(norm=norm), _Kind.of(model, norm), jnp.zeros(())
        if state is not None:
            rates = action_rule_encounters(model, mutant, two_views(state.mass, state.p))
        else:
            (rates, views), (coarse, _) = (
                second_order_encounters(model, mutant, size) for size in _NODES
            )
            error = jnp.maximum(
                jnp.abs(rates.gain - coarse.gain), jnp.abs(rates.loss - coarse.loss)
            )
            if norm.order == 3:
                by_rule = action_rule_encounters(model, mutant, views)
                rates = jax.tree.map(partial(jnp.where, kind.goes_by_rule(3)), by_rule, rates)
        valid = has_equilibrium(model) & norm_is_valid(norm) & kind.is_described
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


def stable_range(model: Model, mutants: NormLike | NormsLike | None = None) -> StableRange:
    """The range of b/c in which the model's norm resists each of `mutants`.

    By default they are `SECOND_ORDER_NORMS`, in that order, with the resident itself among them
    as a neutral one. For third-order or partly observed residents, and with `Empathy` alone, they
    are ALLC, ALLD and the other `model.norm.action_rules()`. Under an `Institution` they are the
    15 other deterministic action rules, or all 16 if the residents' rule holds probabilities.

    Both ends are NaN if rounding could move one by 1%, or decide whether the range is empty. That
    is likelier under `jit`, `vmap` and `grad`, which compute in JAX's precision and not in float64.
    """
    if mutants is None:
        mutants = default_mutants(model, faces_action_rules(model))
    mutants = as_mutants(mutants)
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
