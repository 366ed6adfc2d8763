"""One loop of descent for all fits, in JAX or NumPy, and the steps that it takes by default."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import PyTree

from .._base.host import added_at, array_library, either, while_loop
from .._base.types import Numbers
from .._theory.linear import solve

_MAX_RETRIES = 12
_LEAST_DAMPING = 100 * float(np.finfo(np.float32).eps)


class Objective(NamedTuple):
    loss: Callable[[Numbers], Numbers]
    # Parameters to (loss, gradient, positive definite curvature).
    expand: Callable[[Numbers], tuple[Numbers, Numbers, Numbers]]
    lower: Numbers
    upper: Numbers

    def inside(self, parameters: Numbers) -> Numbers:
        return parameters.clip(self.lower, self.upper)


class Minimum(NamedTuple):
    parameters: Numbers
    loss: Numbers
    converged: Numbers
    steps: Numbers
    losses: Numbers  # after `steps`, the best loss repeats

    @staticmethod
    def not_yet(start: Numbers, max_steps: int) -> "Minimum":
        xp = array_library()
        worst = xp.full((), np.inf, start.dtype)
        return Minimum(start, worst, xp.array(False), xp.int32(0), xp.zeros(max_steps))


class Position(NamedTuple):
    parameters: Numbers
    state: PyTree


class LocalQuadratic(NamedTuple):
    loss: Numbers
    gradient: Numbers
    curvature: Numbers

    def newton_step(self, damping: Numbers | float) -> Numbers:
        xp, scale = array_library(), self.curvature.diagonal() ** -0.5
        scaled = self.curvature * scale * scale[:, None] + damping * xp.eye(len(scale))
        return -scale * solve(scaled, self.gradient * scale)


@runtime_checkable
class Method(Protocol):
    def begin(self, start: Numbers) -> Position: ...

    def move(
        self, problem: Objective, position: Position, slope: LocalQuadratic
    ) -> tuple[Position, Numbers]:
        """The next position, and whether it and all later ones are the same as this."""
        ...


class _Attempt(NamedTuple):
    tries: Numbers
    damping: Numbers
    parameters: Numbers
    improved: Numbers


class FisherScoring:
    """Newton steps on the expected curvature, damped as far as needed to go downhill.

    Classes differ a hundredfold in weight, which first-order methods take thousands of steps over.
    """

    def __init__(self, rounding: float = 1e-5) -> None:
        self.rounding = rounding

    def begin(self, start: Numbers) -> Position:
        return Position(start, array_library().full((), 1e-2, float))

    def move(
        self, problem: Objective, position: Position, slope: LocalQuadratic
    ) -> tuple[Position, Numbers]:
        xp, (here, damping) = array_library(), position
        # Near the minimum, rounding in the loss exceeds what a step can gain.
        ceiling = slope.loss * (1 + self.rounding) + 1e-10

        def attempt(last: _Attempt) -> _Attempt:
            there = problem.inside(here + slope.newton_step(last.damping))
            improved = problem.loss(there) <= ceiling
            damping = last.damping * xp.where(improved, 0.2, 6)
            return _Attempt(last.tries + 1, damping, there, improved)

        start = _Attempt(xp.int32(0), damping, here, xp.array(False))
        last = while_loop(lambda x: ~x.improved & (x.tries < _MAX_RETRIES), attempt, start)
        there = xp.where(last.improved, last.parameters, here)
        return Position(there, last.damping.clip(_LEAST_DAMPING, 1e6)), (there == here).all()


class _Descent(NamedTuple):
    position: Position
    best: Minimum
    finished: Numbers


def minimise(
    problem: Objective,
    start: Numbers,
    method: Method,
    max_steps: int,
    tolerance: Callable[[Numbers], Numbers],
) -> Minimum:
    """Descend until a full Newton step would gain less than `tolerance(loss)`."""
    xp = array_library()

    def step(descent: _Descent) -> _Descent:
        position, best, parameters = descent.position, descent.best, descent.position.parameters
        loss, gradient, curvature = problem.expand(parameters)
        free = xp.where(gradient > 0, parameters > problem.lower, parameters < problem.upper)
        gradient = xp.where(free, gradient, 0)
        slope = LocalQuadratic(
            loss, gradient, xp.where(free & free[:, None], curvature, xp.eye(len(free)))
        )
        gain = -(gradient * slope.newton_step(_LEAST_DAMPING)).sum() / 2
        converged = gain < tolerance(loss)
        keep = converged | (loss < best.loss)
        best = Minimum(
            xp.where(keep, parameters, best.parameters),
            xp.where(keep, loss, best.loss),
            converged,
            best.steps + 1,
            added_at(best.losses, best.steps, loss),
        )
        stop = converged | ~xp.isfinite(gain)
        moved, stuck = either(
            stop, lambda: (position, stop), lambda: method.move(problem, position, slope)
        )
        # The first steps may stand still only because the damping has yet to settle.
        return _Descent(moved, best, stop | (stuck & (best.steps > 2)) | (best.steps == max_steps))

    start = problem.inside(start)
    descent = _Descent(method.begin(start), Minimum.not_yet(start, max_steps), xp.array(False))
    best = while_loop(lambda descent: ~descent.finished, step, descent).best
    loss = xp.where(xp.isfinite(best.loss), best.loss, np.nan)
    # A step at which the loss could not be computed ends the descent, and is no part of it.
    taken = (xp.arange(max_steps) < best.steps) & xp.isfinite(best.losses)
    return best._replace(loss=loss, losses=xp.where(taken, best.losses, loss))
