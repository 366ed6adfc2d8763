"""Following the shares of competing norms through time, for `replicator` and `in_groups`."""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.nn import log_softmax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._base.checks import as_size, nan_unless, warn
from .._base.printing import Printable
from .._base.types import ArrayLike, IntLike
from .._device.backend import any_in_batch, standard_promotion
from .._device.programs import is_traced
from .._norms import Norm, told_apart
from .._theory.evolve import as_time_list, differentiable_loop
from .._theory.mean_field_groups import without_derivative
from .._theory.runge_kutta import RungeKuttaStep, explicit_step, fixed_step, implicit_step

MAX_STEPS = 20_000
#: With more norms a step is slow, so fewer digits are computed.
MANY_NORMS = 400


class Trajectory(Printable):
    """The result of `replicator` or `in_groups`. For a single time there is no axis of times.

    Attributes:
        times: The times that were asked for, in the same order.
        shares: `[time, norm]`, the share that follows each norm.
        cooperation: The share of cooperation in the whole population at each time.
        converged: Whether each time's result is accurate. If not, it is NaN.
        shares_stderr: The standard error that the simulations of `fixation` leave in `shares`, if
            `Fixation.in_groups` was asked for it. Otherwise None.
        cooperation_stderr: The same for `cooperation`.
    """

    times: Float[Array, "*times"]
    shares: Float[Array, "*times norms"]
    cooperation: Float[Array, "*times"]
    converged: Bool[Array, "*times"]
    shares_stderr: Float[Array, "*times norms"] | None = None
    cooperation_stderr: Float[Array, "*times"] | None = None
    _norms: Norm | None = None
    # For a matrix that came without its norms.
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def names(self) -> list[str]:
        """The norms' names, or their numbers if they have none."""
        if self._norms is not None:
            return told_apart(self._norms.names)
        return list(self._names or map(str, range(self.shares.shape[-1])))

    def _shown(self) -> dict[str, object]:
        shown = {"norms": self._norms, "times": self.times, "shares": self.shares}
        shown |= {"cooperation": self.cooperation, "cooperation_stderr": self.cooperation_stderr}
        return {**shown, "converged": bool(np.asarray(self.converged).all())}


class TimesRequest(NamedTuple):
    """When the shares are wanted, and how hard to try."""

    times: Array
    max_steps: int
    # If not, fewer digits need to be right, though the work is done in float64.
    wants_all_digits: Array | np.bool_

    @staticmethod
    def of(times: ArrayLike, max_steps: IntLike) -> "TimesRequest":
        steps = as_size("max_steps", max_steps, 1, 10**8)
        return TimesRequest(
            as_time_list(times), steps, np.bool_(jnp.result_type(float) == jnp.float64)
        )

    def tolerance(self, norms: int) -> Array:
        """The error that is allowed in a step, as a fraction of a share."""
        if self.times.dtype == jnp.float32:
            return jnp.float32(2e-6 if norms <= MANY_NORMS else 3e-5)
        is_strict = self.wants_all_digits & (norms <= MANY_NORMS)
        return jnp.where(is_strict, 1e-9, 1e-7).astype(self.times.dtype)

    def usable_times(self, valid: Array) -> tuple[Array, Array]:
        """The times as a list, and which are good. A bad one becomes 0; unless `valid`, all do."""
        times = self.times.ravel()
        valid &= (times >= 0) & jnp.isfinite(times)
        # Multiplying, unlike selecting, lets an invalid time's NaN reach its derivative.
        return jnp.nan_to_num(times, posinf=0, neginf=0) * valid, valid

    def result(self, shares: Array, cooperation: Array, converged: Array) -> Trajectory:
        """From arrays that have an axis for `usable_times`."""
        shape = self.times.shape
        return Trajectory(
            self.times,
            nan_unless(converged, shares).reshape(*shape, -1),
            nan_unless(converged, cooperation).reshape(shape),
            converged.reshape(shape),
        )


def report_inaccuracy(result: Trajectory, further_cause: str = "") -> None:
    if is_traced(result.converged) or np.all(result.converged):
        return
    failed = np.asarray(result.times)[~np.asarray(result.converged)]
    warn(
        f"the shares could not be followed accurately to {failed.size:,} of the times, the first "
        f"being {failed.min():g}, so they are NaN there; either the solver needs more than "
        f"max_steps, or the flow magnifies tiny errors, as near an unstable rest point"
        + further_cause
        + ("; jax_enable_x64 may help" if result.shares.dtype == jnp.float32 else "")
    )


# Equations for the shares of competing types.
#
# The state is the logarithm of the shares. So they stay positive, a tiny share is as accurate as a
# large one, and steady growth or decay is a straight line, which needs few steps.


class Competition(eqx.Module):
    """Equations `d log(share) / dt = growth`, which keep the sum of the shares."""

    @abc.abstractmethod
    def start(self) -> Float[Array, " types"]:
        """The logarithms of the shares at time 0."""

    @abc.abstractmethod
    def growth(self, log_shares: Float[Array, " types"]) -> Float[Array, " types"]:
        """Each type's rate of growth, or NaN where the equations do not hold."""

    @abc.abstractmethod
    def pace(self) -> Float[Array, ""]:
        """The size of the terms in `growth`, which sets the first step and the rounding error."""

    def anchored(self, log_shares: Float[Array, " types"]) -> "Anchored | None":
        """Equations that are far quicker near these shares; None if there are none."""
        return None


class Anchored(NamedTuple):
    """Equations that start from what was solved at some shares, and the growth there."""

    equations: Competition
    growth: Float[Array, " types"]
    # If that solution came from an earlier one, it may not be the one that the true equations take.
    is_carried: Array


def log_of_zero(dtype: DTypeLike) -> float:
    """It is finite, and a few can be added, but it is so low that no growth changes it."""
    return float(jnp.finfo(dtype).min) / 16


def logarithm(amounts: Array) -> Array:
    """At 0 it is `log_of_zero`, and its derivative is NaN."""
    amounts = without_derivative(amounts, amounts == 0)
    lowest = log_of_zero(amounts.dtype)
    return jnp.log(amounts + (amounts == 0)) + jnp.where(amounts == 0, lowest, 0)


# Choosing the steps by which a `Competition` is followed.

_Result = TypeVar("_Result")

# The steps of a rough solution may err this many times as much.
_COARSER = 10.0
# A derivative's steps may err this many times as much as the value's.
_PROBE_SLACK = 30.0
# Explicit steps at their limit of stability keep the state trembling by several times the
# tolerance. The first implicit steps must be let off that much, or they could never damp it.
_FIRST_LENIENCY = 50.0
# Anchored equations are checked once a share has moved so far, or so many steps have been tried.
_MOST_MOVE, _MOST_ATTEMPTS = 1 / 32, 128


class _Schedule(NamedTuple):
    """The steps that were taken."""

    lengths: Float[Array, " steps"]
    implicit: Bool[Array, " steps"]


class _SolverState(NamedTuple):
    time: Array
    # The first row is the state. A second is a probe: how the state depends on the start.
    rows: Float[Array, "rows types"]
    # The length for the next explicit step, and how many times longer an implicit one could be.
    explicit_length: Array
    advantage: Array
    # How many times the tolerance an implicit step may err.
    leniency: Array
    attempts: Array
    steps: Array
    schedule: _Schedule | None
    # The equations, `anchored` at the state.
    nearby: Anchored | None
    # The longest time for which those may be followed unchecked.
    horizon: Array


def _pattern(like: Array) -> Array:
    """Numbers up to 1 that differ for every type, to disturb the shares in no special direction."""
    return jnp.cos(2.4 * jnp.arange(like.shape[-1], dtype=like.dtype))


def drift_of(system: Competition, bias: Array | float, rows: Array) -> Array:
    def drift(state: Array) -> Array:
        return system.growth(log_softmax(state)) + bias * _pattern(state)

    if len(rows) == 1:
        return drift(rows[0])[None]
    return jnp.stack(jax.jvp(drift, (rows[0],), (rows[1],)))


def stiff_step(
    system: Competition, bias: Array | float, rows: Array, length: Array
) -> RungeKuttaStep:
    frozen, state = lax.stop_gradient((system, rows[0]))
    jacobian = jax.jacfwd(lambda state: frozen.growth(log_softmax(state)))(state)
    return implicit_step(partial(drift_of, system, bias), rows, length, jacobian)


def _branch(
    condition: Array, if_true: Callable[[], _Result], if_false: Callable[[], _Result], like: _Result
) -> _Result:
    """`lax.cond`, which under `vmap` still skips a branch that the whole batch skips."""
    first = lax.cond(any_in_batch(condition), if_true, lambda: like)
    second = lax.cond(any_in_batch(~condition), if_false, lambda: like)
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _attempt(
    system: Competition, tolerance: Array, rough: Array, target: Array, now: _SolverState
) -> _SolverState:
    """Try one step toward the time `target`, and choose the length of the next."""
    rows, eps = now.rows, float(jnp.finfo(now.rows.dtype).eps)
    # The rough solution has a steady error in the growth too, as rounding may give the fine one.
    bias, slack = rough * eps * system.pace(), jnp.where(rough, _COARSER, 1)
    # An implicit step takes about as long as this many explicit ones, so it must go that far.
    price = 4 + rows.shape[1] / 40
    implicit = (now.advantage >= price) & (target - now.time >= price * now.explicit_length)
    wanted = now.explicit_length * jnp.where(implicit, now.advantage, 1)
    end = jnp.minimum(now.time + wanted, target)
    length = end - now.time

    local = now.nearby.equations if now.nearby else system
    step = _branch(
        implicit,
        partial(stiff_step, local, bias, rows, length),
        partial(explicit_step, partial(drift_of, local, bias), rows, length),
        RungeKuttaStep(rows, rows),
    )
    # No step can be more accurate than the rounding of the state and of the growth.
    tolerance *= jnp.where(implicit, now.leniency, 1)
    allowed = slack * (tolerance + eps * (2 * jnp.abs(rows) + 24 * length * system.pace()))
    allowed *= jnp.array([[1.0], [_PROBE_SLACK]], rows.dtype)[: len(rows)]
    error = jnp.max(step.error / allowed)
    error = jnp.where(jnp.isfinite(step.state).all() & jnp.isfinite(step.error).all(), error, 1e9)
    accepted = error <= 1

    factor = jnp.clip(0.85 * error**-0.2, 0.2, 5)
    # A step that was cut short to land on the target tells little about the next.
    factor = jnp.where(accepted & (end == target), 1, factor * jnp.minimum(length / wanted, 1))
    # During explicit steps the advantage creeps up, so that an implicit one is tried now and then.
    crept = jnp.where(now.advantage < price, now.advantage * (1 + 0.3 / price), now.advantage)

    probe = step.state[1:] / jnp.abs(step.state[1:]).max(initial=1)
    schedule = now.schedule and _Schedule(
        now.schedule.lengths.at[now.steps].set(length),
        now.schedule.implicit.at[now.steps].set(implicit),
    )
    rows = jnp.where(accepted, jnp.concatenate([log_softmax(step.state[:1]), probe]), rows)
    return _SolverState(
        jnp.where(accepted, end, now.time),
        rows,
        now.explicit_length * jnp.where(implicit, 1, factor),
        jnp.where(implicit, now.advantage * factor, crept),
        jnp.where(implicit, jnp.maximum(now.leniency / 1.5, 1), _FIRST_LENIENCY),
        now.attempts + 1,
        now.steps + accepted,
        schedule,
        now.nearby and local.anchored(rows[0]),
        now.horizon,
    )


def _can_go_on(system: Competition, most: int, target: Array, now: _SolverState) -> Array:
    eps = float(jnp.finfo(now.rows.dtype).eps)
    shortest = eps * jnp.maximum(now.time, _first_length(system) * eps)
    longest = jnp.minimum(now.explicit_length * jnp.maximum(now.advantage, 1), now.horizon)
    stalled = (longest < shortest) | ~jnp.isfinite(now.rows).all()
    return (now.time < target) & (now.attempts < most) & ~stalled


def _first_length(system: Competition) -> Array:
    return 0.1 / jnp.maximum(system.pace(), 1e-20)


def _advance_once(
    system: Competition, tolerance: Array, rough: Array, most: int, target: Array, now: _SolverState
) -> _SolverState:
    """Take some steps by the anchored equations, and keep them if the true ones then agree."""
    target = jnp.minimum(target, now.time + now.horizon)

    def goes_on(loop: tuple[_SolverState, Array]) -> Array:
        ahead, is_held = loop
        moved = jnp.abs(jnp.exp(ahead.rows[0]) - jnp.exp(now.rows[0])).max()
        is_short = (moved < _MOST_MOVE) & (ahead.attempts < now.attempts + _MOST_ATTEMPTS)
        return is_short & ~is_held & _can_go_on(system, most, target, ahead)

    def advance(loop: tuple[_SolverState, Array]) -> tuple[_SolverState, Array]:
        before = loop[0]
        after = _attempt(system, tolerance, rough, target, before)
        assert after.nearby is not None
        # The earlier steps are checked first, or losing a wrong solution would hide that it was.
        is_held = ~after.nearby.is_carried & (before.steps > now.steps)
        before = before._replace(schedule=after.schedule)
        return jax.tree.map(partial(jnp.where, is_held), before, after), is_held

    ahead, _ = lax.while_loop(goes_on, advance, (now, jnp.array(False)))
    true, duration = system.anchored(ahead.rows[0]), ahead.time - now.time
    assert true is not None and ahead.nearby is not None
    jump = jnp.abs(true.growth - ahead.nearby.growth).max()
    # If the true equations have jumped, the interval must be short enough for that not to matter.
    is_same = jump < jnp.finfo(jump.dtype).eps ** 0.5 * system.pace()
    agrees = is_same | (duration * jump <= tolerance)
    kept = ahead._replace(nearby=true, horizon=jnp.where(is_same, 2 * now.horizon, jnp.inf))
    undone = now._replace(attempts=ahead.attempts, horizon=duration / 4)
    return jax.tree.map(partial(jnp.where, agrees), kept, undone)


class Integration(NamedTuple):
    log_shares: Float[Array, "times types"]
    # Whether each time was reached.
    reached: Bool[Array, " times"]
    # For derivatives: how many steps had been taken by each time, and what they were.
    steps: Array
    schedule: _Schedule | None


def adapt(
    system: Competition, times: Array, tolerance: Array, rough: Array, most: int, record: bool
) -> Integration:
    """Step to each of the sorted `times`. A `rough` solution errs more in every way."""
    start = system.start()
    state = log_softmax(start + rough * tolerance * _pattern(start))

    def cross(now: _SolverState, target: Array) -> tuple[_SolverState, Integration]:
        advance = partial(_attempt, system, tolerance, rough, target)
        if now.nearby is not None:
            advance = partial(_advance_once, system, tolerance, rough, most, target)
        now = lax.while_loop(partial(_can_go_on, system, most, target), advance, now)
        return now, Integration(now.rows[0], now.time >= target, now.steps, None)

    # Near a rest point the state is still but its derivatives are not, so their steps heed a probe.
    rows = jnp.stack([state, _pattern(state)]) if record else state[None]
    schedule = _Schedule(jnp.zeros(most, times.dtype), jnp.zeros(most, bool)) if record else None
    zero, none = jnp.zeros((), times.dtype), jnp.int32(0)
    lengths = _first_length(system), zero + 1, zero + 1
    nearby = system.anchored(state)
    first = _SolverState(zero, rows, *lengths, none, none, schedule, nearby, zero + jnp.inf)
    last, solution = lax.scan(cross, first, times)
    return solution._replace(schedule=last.schedule)


# The shares of competing types at any time, checked by a second solution, with derivatives.

# The two must agree on a share within the first of these, and on its logarithm within the second.
_MOST_ERROR, _MOST_RELATIVE_ERROR = 1e-3, 1e-2


def _checked(
    system: Competition, times: Array, tolerance: Array, most: int, check: bool, record: bool
) -> Integration:
    """With `check`, a time counts as reached only if a rough solution agrees there."""
    follow = partial(adapt, system, times, tolerance, most=most, record=record)
    if not check:
        return follow(jnp.array(False))
    both = lax.map(follow, jnp.array([False, True]))
    fine, rough = both.log_shares
    # A share that rounds to 0 need not be accurate until it has grown again.
    visible = jnp.maximum(jnp.exp(fine), jnp.exp(rough)) > 0
    close = jnp.abs(jnp.exp(fine) - jnp.exp(rough)) <= _MOST_ERROR
    close &= ~visible | (jnp.abs(fine - rough) <= _MOST_RELATIVE_ERROR)
    solution = jax.tree.map(lambda x: x[0], both)
    return solution._replace(reached=both.reached.all(axis=0) & close.all(axis=1))


def _replay(solution: Integration, system: Competition, times: Array) -> Array:
    """Take the recorded steps again, in a loop that can be differentiated."""
    assert solution.schedule is not None
    lengths, implicit = solution.schedule

    def cross(rows: Array, leg: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, count, extra_time = leg

        def step(index: Array, rows: Array) -> Array:
            # One more step, of length 0, carries the derivative in the time.
            recorded = index < count
            length = jnp.where(recorded, lengths[first + index], extra_time)
            moved = _branch(
                recorded & implicit[first + index],
                lambda: stiff_step(system, 0.0, rows, length).state,
                partial(fixed_step, partial(drift_of, system, 0.0), rows, length),
                rows,
            )
            return log_softmax(moved)

        rows = differentiable_loop(count + 1, step, rows, most=len(lengths) + 1)
        return rows, rows[0]

    counts = jnp.diff(solution.steps, prepend=0)
    extra_times = jnp.diff(times - lax.stop_gradient(times), prepend=0)
    legs = (solution.steps - counts, counts, extra_times)
    return lax.scan(cross, log_softmax(system.start())[None], legs)[1]


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _follow(
    system: Competition, times: Array, tolerance: Array, most: int, check: bool
) -> tuple[Array, Array]:
    solution = _checked(system, times, tolerance, most, check, record=False)
    return solution.log_shares, solution.reached.astype(times.dtype)


@partial(_follow.defjvp, symbolic_zeros=True)
@standard_promotion
def _follow_jvp(most: int, check: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The lengths of the steps are chosen first, and then held fixed."""
    system, times, tolerance = lax.stop_gradient(primals)
    solution = _checked(system, times, tolerance, most, check, record=True)
    # Only what moves is differentiated, because the theory has no derivative in some of the rest.
    moving = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents[:2])
    varied, fixed = eqx.partition(primals[:2], moving)
    log_shares, change = jax.jvp(
        lambda varied: _replay(solution, *eqx.combine(varied, fixed)),
        (varied,),
        (eqx.filter(tangents[:2], moving),),
    )
    reached = solution.reached.astype(log_shares.dtype)
    return (log_shares, reached), (change, jnp.zeros_like(reached))


def compete(
    system: Competition,
    times: Float[Array, " times"],
    tolerance: Array,
    max_steps: int,
    *,
    check: bool = True,
) -> tuple[Float[Array, "times types"], Bool[Array, " times"]]:
    """The shares at each time, in any order, and whether they are accurate.

    Args:
        system: The equations. All its leaves are arrays.
        times: Finite, and not negative.
        tolerance: The error allowed in one step, as a fraction of each share.
        max_steps: How many steps may be tried, beside one for each time.
        check: If false, it is quicker, but only tells whether each time was reached.
    """
    order, most = jnp.argsort(times), max_steps + len(times)
    log_shares, reached = _follow(system, times[order], tolerance, most, check)
    back = jnp.argsort(order)
    return jnp.exp(log_shares[back]), reached[back] > 0
