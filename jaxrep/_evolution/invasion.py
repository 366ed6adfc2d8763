"""Whether a rare mutant spreads."""

import math
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias, cast, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.checks import NotDescribed, nan_unless, warn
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
from .._model.model import Model, check_model, group_count, judges_recipient
from .._norms import (
    Norm,
    NormLike,
    NormsLike,
    anonymous,
    as_norm,
    as_norms,
    batch_shape,
    full_tables,
    norm_is_valid,
    recipient_table,
    simplest,
    source_of,
)
from .._slopes.expect import Expectation, expectation, lead_in_payoff
from .._theory.chances import two_views
from .._theory.equilibrium import equilibrium, has_equilibrium, require_errors
from .._theory.mean_field import require_equilibrium, solve_field
from .._theory.mean_field_groups import GroupTables
from .._theory.mean_field_private import same_act
from .._theory.solvers import DEFAULT_SOLVER, Grid, prepare
from ..mechanisms import Punishment, Rounds
from .rare_mutants import HelpRates, action_rule_encounters, second_order_encounters

# The answer, and a coarser one whose difference from it measures the error.
_NODES = (128, 96)
_LEAST_ERROR, _MAX_ERROR = 1e-13, 1e-4
# At these rates no real effect is faint, so one that is within the error there too is a true 0.
_CLEAR_E1, _CLEAR_E2 = 0.07, 0.17

# For each mutant the rates, and bounds on their errors.
_Solved: TypeAlias = tuple[HelpRates, HelpRates]
# How the residents are solved: on a grid, once for all mutants under `Empathy`, or with each.
_Route: TypeAlias = Grid | Literal["once"] | None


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


def gain_and_loss(
    model: Model, mutants: NormLike | NormsLike, grid: Grid = DEFAULT_SOLVER
) -> tuple[Effect, Effect]:
    """One that is 0 by a symmetry is exactly 0, with no error. Its derivatives are kept."""
    return _effects(*_encounters(model, mutants, _solve_twice, grid))


@portable_jit
def _effects(both: HelpRates, bounds: HelpRates) -> tuple[Effect, Effect]:
    def effect(values: Array, errors: Array) -> Effect:
        is_zero = (jnp.abs(values) <= errors).all(axis=0)
        value = values[0] - lax.stop_gradient(jnp.where(is_zero, values[0], 0))
        return Effect(value, lax.stop_gradient(jnp.where(is_zero, 0, errors[0])))

    return effect(both.gain, bounds.gain), effect(both.loss, bounds.loss)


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
    model: Model,
    mutants: NormLike | NormsLike,
    solve: Callable[[Model, Norm, _Route], _Solved],
    grid: Grid = DEFAULT_SOLVER,
) -> _Solved:
    model = residents_of(model)
    mutants = as_mutants(mutants)
    _require_described(model, mutants)
    route: _Route = None
    if model.mechanisms:
        mutants = [simplest(mutant) for mutant in mutants]
        is_alike = np.array([_shares_residents_views(model, each) for each in mutants])
        if is_alike.all():
            route = "once"
        elif is_alike.any():
            kinds = (list(compress(mutants, each)) for each in (is_alike, ~is_alike))
            parts = [_encounters(model, each, solve) for each in kinds]
            places = np.argsort(np.argsort(~is_alike, kind="stable"))
            return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1)[..., places], *parts)
    elif scope.remembers_donor(model):
        route = cast(Grid, prepare(model, grid)[1])
    arguments = model, Norm.stack(mutants), route
    if is_under_transformation(arguments) or (device := float64_device()) is None:
        rates, error = solve(*arguments)
        zeros = [_zero_within_theory(model, each, arguments[1].order) for each in mutants]
        return _shifted(rates, zeros), error
    # In float64: under shunning, bounds are ratios of rates near `e2**3`.
    with jax.default_device(device):
        rates, error = precisely(solve, *jax.device_get(arguments))
        if np.isnan(np.atleast_2d(rates.gain)[0]).any():
            if isinstance(route, Grid):
                # For its refusal, which names the cause.
                equilibrium(jax.device_get(model), route)
            warn("the rare-mutant equations were not solved accurately, so the result is NaN")
    return jax.device_put(jax.device_get((rates, error)))


def _shares_residents_views(model: Model, mutant: Norm) -> bool:
    """Whether it is known to see the acts that the residents see, and to judge as they do."""
    is_known = scope.sees_same_act(model) and not is_traced((mutant, model.norm))
    return is_known and bool(_Kind.of(model, mutant).judges_alike)


@portable_jit
def _shifted(rates: HelpRates, shifts: list[Array]) -> HelpRates:
    return HelpRates(*(rate + jnp.stack(shifts) for rate in rates))


@portable_jit
def _solve_twice(model: Model, mutants: Norm, route: _Route) -> _Solved:
    """At the model's rates; and if an effect is faint, at clear ones, or else with zeros there.

    An end of a rate's range can make a 0, so it stays.
    """

    def with_clear(rate: Array, clear: float) -> Array:
        return jnp.stack([rate, jnp.where((rate > 0) & (rate < 0.5), clear, rate)])

    def at(rates: tuple[Array, Array]) -> _Solved:
        return _solve(eqx.tree_at(lambda x: (x.e1, x.e2), model, rates), mutants, route)

    def if_in_doubt(in_doubt: Array, rates: tuple[Array, Array]) -> tuple[Array, PyTree]:
        found, errors = lax.cond(any_in_batch(in_doubt), at, lambda _: nothing, rates)
        is_faint = (abs(found.gain) <= errors.gain) | (abs(found.loss) <= errors.loss)
        return (is_faint & ~is_resident).any(), (found, errors)

    # A mutant that is the resident is neutral at any rates.
    tables = zip(full_tables(mutants), full_tables(model.norm), strict=True)
    is_resident = jnp.hstack([(x == y).reshape(len(mutants), -1) for x, y in tables]).all(axis=1)
    zeros = _for_all_rates(jnp.zeros(len(mutants)))
    nothing = zeros, zeros
    both = with_clear(model.e1, _CLEAR_E1), with_clear(model.e2, _CLEAR_E2)
    return lax.scan(if_in_doubt, jnp.asarray(True), both)[1]


@portable_jit
def _solve(model: Model, mutants: Norm, route: _Route) -> _Solved:
    rounding = max(8 * float(jnp.finfo(model.e2.dtype).eps), _LEAST_ERROR)

    def checked(norm: Norm, rates: HelpRates, is_accurate: Array | bool) -> HelpRates:
        valid = has_equilibrium(model) & norm_is_valid(norm) & _Kind.of(model, norm).is_described
        return HelpRates(*(nan_unless(valid & is_accurate, rate) for rate in rates))

    def by_rule(residents: Model, views: Array, is_accurate: Array | bool = True) -> HelpRates:
        def against(norm: Norm) -> HelpRates:
            rates = action_rule_encounters(residents, residents.replace(norm=norm), views)
            return checked(norm, rates, is_accurate)

        return jax.vmap(against)(mutants)

    def on_grid(residents: Model, cells: int) -> HelpRates:
        state = equilibrium(residents, Grid(cells))
        return by_rule(residents, two_views(state.mass, state.p))

    def at_second_order(norm: Norm) -> _Solved:
        mutant = model.replace(norm=norm)
        (rates, views), (coarse, _) = (second_order_encounters(model, mutant, x) for x in _NODES)
        error = jnp.maximum(jnp.abs(rates.gain - coarse.gain), jnp.abs(rates.loss - coarse.loss))
        if norm.order == 3:
            choose = partial(jnp.where, _Kind.of(model, norm).goes_by_rule(3))
            rates = jax.tree.map(choose, action_rule_encounters(model, mutant, views), rates)
        return checked(norm, rates, error < _MAX_ERROR), _for_all_rates(4 * error + rounding)

    def in_mean_field(norm: Norm) -> _Solved:
        mixed = _with_rare(model, norm)
        (residents, received), (given, among) = solve_field(mixed).group_cooperation
        rates = HelpRates(residents, received - residents, given - residents, among)
        # These are differences of rates that were each solved for, and rounded, on their own.
        return rates, _for_all_rates(jnp.full((), 16 * rounding))

    if route is None:
        return jax.vmap(in_mean_field if model.mechanisms else at_second_order)(mutants)
    if route == "once":
        found = same_act(GroupTables.of(model), jnp.ones(1, bool), scope.remembers_donor(model))
        rates = by_rule(model.replace(n=math.inf), cast(Array, found.two_views), found.converged)
        return rates, _for_all_rates(jnp.full(len(mutants), 16 * rounding))
    cells = cast(int, route.cells)
    rates = coarse = on_grid(model, cells)
    if model.n > cells:
        coarse = on_grid(lax.stop_gradient(model), cells // 2)
    # The error goes as the square of a cell's width, so it is about a third of the difference.
    return rates, jax.tree.map(lambda x, y: jnp.abs(x - y) / 2 + rounding, rates, coarse)


def _for_all_rates(value: Array) -> HelpRates:
    return HelpRates(value, value, value, value)
