"""The two ways to discretise the dynamics, with the models and sizes that each accepts."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.checks import NotDescribed, as_size, nan_unless, warn
from .._base.types import IntLike
from .._device.programs import is_traced
from .._device.resources import check_fits_device
from .._model.distribution import Distribution
from .._model.model import Model
from .._model.scope import plain, remembers_donor, require_count_chain, require_well_mixed
from .grids import SPLINE_VARIANCE
from .second_order import Chain, exact_chain, gaussian_chain
from .third_order import PairDynamics, pair_dynamics

Dynamics = Chain | PairDynamics

MAX_EXACT_N = 10_000
_QUICK_EXACT_N = 2000
_MAX_CELLS = {2: 10_000, 3: 1_500}
_DEFAULT_CELLS = {2: (256, 1024), 3: (100, 256)}
# Bounds on what the compiled programs hold at once: matrices, for the plain second-order step and
# for others; and for each distribution, copies of each layer, and a block of weights.
_FEW_MATRICES, _MANY_MATRICES, _COPIES, _WEIGHTS = 6, 15, 2.25, 128


class Exact(eqx.Module):
    """The exact Markov chain for the number of admirers, with no approximation.

    It takes one second-order norm, deterministic or stochastic, that everyone observes, with
    self-pairing and `n` up to 10,000. The only mechanisms are perception error and `Empathy`.
    """


class Grid(eqx.Module):
    """The paper's equation for φ(p), for large or infinite `n`, on `cells + 1` points.

    It takes one norm of either order, with partial observation, perception error and `Empathy`.

    Args:
        cells: By default a multiple of `n` where that is affordable, and otherwise 1,024, or 256
            for third-order theory. The most is 10,000, or 1,500.
    """

    cells: int | None = eqx.field(static=True)

    def __init__(self, cells: IntLike | None = None) -> None:
        self.cells = None if cells is None else as_size("cells", cells, 4, _MAX_CELLS[2])


Solver = Exact | Grid
DEFAULT_SOLVER = Grid()


def has_count_chain(model: Model) -> bool:
    return model.self_pairing and not remembers_donor(model)


def most_exact_solver(model: Model) -> Solver:
    """`Exact()` where it applies and is quick, else `Grid()`."""
    exact = has_count_chain(model) and model.n <= _QUICK_EXACT_N
    return Exact() if exact and model.counts is None and model.graph is None else Grid()


def prepare(model: Model, solver: Solver, states: int = 1) -> tuple[Model, Solver]:
    """Refuse what the solver does not describe, warn where it is poor, and settle its size.

    `states` is how many distributions are wanted.
    """
    model = plain(model)
    if isinstance(solver, Exact):
        if require_count_chain(model, "Exact()", empathy=True) > MAX_EXACT_N:
            raise NotDescribed(
                f"Exact() takes n up to {MAX_EXACT_N:,}, got {model.n:,}; use Grid()"
            )
        _check_memory(model, int(model.n), states)
        return model, solver
    if not isinstance(solver, Grid):
        raise ValueError(f"solver must be jaxrep.Grid() or jaxrep.Exact(), got {solver!r}")
    require_well_mixed(model, "Grid()", empathy=True)
    order = 3 if remembers_donor(model) else 2
    fewest, most = _DEFAULT_CELLS[order]
    cells = solver.cells or (most if model.n > most else int(model.n) * math.ceil(fewest / model.n))
    if cells > _MAX_CELLS[order]:
        raise NotDescribed(f"third-order theory takes up to {_MAX_CELLS[3]:,} cells, got {cells:,}")
    _check_memory(model, cells, states)
    warn_if_not_gaussian(model)
    _warn_if_coarse(model, cells)
    _warn_if_few_observe(model)
    return model, Grid(cells)


def _check_memory(model: Model, cells: int, states: int) -> None:
    layers = 2 if remembers_donor(model) else 1
    size = (cells + 1) * layers
    matrices = _MANY_MATRICES if layers == 2 or model.mechanisms else _FEW_MATRICES
    numbers = matrices * size**2 + states * (_COPIES * layers * size + _WEIGHTS)
    advice = "ask for fewer times at once, or " if states > 1 else ""
    what = f"theory on {cells + 1:,} points" + (f" at {states:,} times" if states > 1 else "")
    needed = numbers * jnp.result_type(float).itemsize
    check_fits_device(what, needed, advice + "use Grid with fewer cells")


def warn_if_not_gaussian(model: Model) -> None:
    if not is_traced(model.e2) and 0 < (errors := model.n * float(model.e2)) < 4.999:
        better = "equilibrium or evolve with Exact()" if has_count_chain(model) else "simulate"
        warn(f"n * e2 = {errors:.3g} is under 5, so the Gaussian kernel is poor; use {better}")


def _warn_if_coarse(model: Model, cells: int) -> None:
    if is_traced((model.e2, model.observation)):
        return
    # Variance that the grid adds piles up for as long as it takes errors to wipe the past out.
    errors = float(model.e2) * (1.0 if model.observation is None else float(model.observation))
    excess = SPLINE_VARIANCE / cells**2 - errors * (1 - errors) / model.n
    if errors > 0 and excess > 2e-3 * errors:
        warn(
            f"{cells} cells are too coarse for so few assessment errors: the mean may be off by "
            "over 0.001; raise Grid(cells)"
        )


def _warn_if_few_observe(model: Model) -> None:
    if model.observation is None or is_traced(model.observation):
        return
    if (observers := model.n * float(model.observation)) < 19.99:
        warn(
            f"n * observation = {observers:.3g} is under 20, so the two parties' own opinions "
            "matter and the mean-field theory is poor; use simulate"
        )


def build(model: Model, solver: Solver) -> Dynamics:
    """The dynamics for a prepared model and solver."""
    if isinstance(solver, Exact):
        return exact_chain(model)
    assert solver.cells is not None
    return (pair_dynamics if remembers_donor(model) else gaussian_chain)(model, solver.cells)


def as_distribution(dynamics: Dynamics, state: Array, converged: Array) -> Distribution:
    """States on the last axis as a `Distribution`, NaN where not `converged`."""
    # Only rounding makes a mass negative, so the derivative is left as it was.
    state = state - jnp.minimum(jax.lax.stop_gradient(state), 0)
    state = nan_unless(converged, state / state.sum(axis=-1, keepdims=True))
    layers = state.reshape(*state.shape[:-1], dynamics.layers, dynamics.nodes)
    own = layers[..., 1, :] if dynamics.layers == 2 else None
    return Distribution(layers.sum(axis=-2), self_image_mass=own, converged=converged)
