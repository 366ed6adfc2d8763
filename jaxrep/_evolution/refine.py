"""`refine`: play again, for longer, the few pairs of a fixation that make most of its error."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.checks import as_size
from .._base.types import IntLike, KeyLike, PathLike, RealLike
from .._device.backend import runs_on_cpu
from .._device.processes import failing_together, shared_from
from .._device.programs import is_under_transformation
from .._engine.layout import tile_width
from .._errors.coarse_blocks import COARSE_BLOCKS
from .._model.distribution import named_start
from .._model.game import as_amount
from .._norms import anonymous
from .._random.stream import key_words
from .._runner.runner import run
from .._runner.validate_store import hooks_code
from .._runner.workers import default_memory
from .._simulation.arguments import MAX_TIME, RunSpec, as_times
from .._simulation.launch import compilable
from .abundance import abundance
from .fixation import FixationJob, aligned_zeros, check_size, store_for, warn_of_pairs
from .fixation_result import Fixation, result_fields
from .fixation_runs import PairRates, TilePlan, widening_from_norms

#: From `log_probability` and `cooperation` to the numbers whose errors matter.
Target: TypeAlias = Callable[[Array, Array], PyTree]
FORMAT_VERSION = 1
# The slopes of more numbers than this are summed with random signs, in so many passes.
_MOST_PASSES = 8
# An unsettled pair counts as if its error were so many times as large, for its bias.
_UNSETTLED_FACTOR = 2.0
# No error in a logarithm counts as more than this.
_MOST_SPREAD = 3.0


def refine(
    result: Fixation,
    key: KeyLike,
    *,
    time: IntLike,
    burn_in: IntLike | None = None,
    share: RealLike = 0.03,
    target: Target | None = None,
    progress: bool = False,
    out: PathLike | None = None,
) -> Fixation:
    """Play the pairs that matter most again, with longer runs, and return the better result.

    Fresh runs replace the old ones, so the choice does not bias the pairs that are played again.
    Each norm alone is played again too. The result can be refined in turn, and its `time` gives
    each pair's length.

    Args:
        result: One concrete result of `fixation` or of `refine`.
        key: A JAX key. It may be the one that made `result`; the runs are new all the same.
        time: The length of the new runs. A pair whose runs are already as long is left as it is.
        burn_in: Their first units, which are not counted. By default the same share of the time as
            in the call that made `result`.
        share: The share of all pairs to play again, above 0 and up to 1.
        target: A function of `log_probability` and `cooperation` that JAX can differentiate, and
            that returns one or more arrays. The pairs that add most to the sum of their variances
            are chosen. By default it gives the abundances.
        progress: Show a progress bar.
        out: A folder for finished work, other than that of `fixation`. The same call resumes from
            it, and one with another `share`, `target` or game reuses the runs that are there.
    """
    with failing_together():
        if not isinstance(result, Fixation):
            raise ValueError(f"result must be a Fixation, got {type(result).__name__}")
        words = key_words(key)
        if is_under_transformation(result, words, time, burn_in, share) or result.time.ndim > 2:
            raise ValueError("refine needs one concrete result, outside jit and vmap")
        if target is not None and not callable(target):
            raise ValueError(f"target must be a function, got {target!r}")
        time = as_size("time", time, 1, MAX_TIME)
        if burn_in is None:
            burn_in = round(time * float(result._origin.burn_in_share))
        time, burn_in = as_times(time, burn_in, least=COARSE_BLOCKS)
        lengths, origin = np.array(result.time), result._origin
        if time <= lengths.min():
            raise ValueError(f"time must exceed the {lengths.min():,} units that every pair has")
        model, norms = compilable(origin.model), anonymous(result.norms)
        if tuple(hooks_code(model.mechanisms)) != origin.hooks:
            raise ValueError(
                "a mechanism of yours has changed since result was made, so new runs would not "
                "match the old; call fixation again"
            )
        # Rounded up, but a share such as 0.1 may lie just over a whole number of pairs.
        wanted = as_share("share", share) * result._plan.pair_count
        count = math.ceil(wanted - min(1e-6 * wanted, 0.5))
        check_size(result._plan, model, copies=2)

    # Hosts may round the weights differently, and must play the same pairs.
    chosen = shared_from(0, lambda: {"pairs": _choose(result, target, int(time), count)})["pairs"]
    width = tile_width(
        result._plan.n, max(len(chosen), len(norms)), norms.stochastic, runs_on_cpu()
    )
    plan = dataclasses.replace(result._plan, width=width, chosen=chosen)
    # With the length in the key, no run repeats the beginning of a shorter one.
    own_words = np.append(np.asarray(words), np.uint32(time))
    spec = RunSpec(own_words, time, burn_in, np.float32(named_start("good")))
    work = FixationJob(plan, model, norms, spec)
    store = None if out is None else store_for(work, out, "refinement", FORMAT_VERSION)
    run(work, store, default_memory(), progress)
    fresh = work.pair_rates()

    is_new = np.diag(lengths.diagonal() < time)
    is_new[tuple(side[chosen] for side in np.triu_indices(plan.norms, 1))] = True
    is_new |= is_new.T
    pair_rates = _merged(result._pair_rates, result._plan, fresh, plan, bool(is_new[0, 0]))
    least_widening = np.asarray(widening_from_norms(model, norms, time - burn_in, fresh, plan))
    least_widening = jax.device_put(np.where(is_new, least_widening, result._least_widening))
    refined = dataclasses.replace(
        result,
        **result_fields(pair_rates, least_widening, result._excused, result._plan, result._game),
        time=jax.device_put(np.where(is_new, time, lengths)),
        _pair_rates=pair_rates,
        _origin=dataclasses.replace(origin, burn_in_share=jnp.asarray(int(burn_in) / int(time))),
    )
    warn_of_pairs(refined, work.valid_pairs())
    return refined


def as_share(name: str, share: RealLike) -> float:
    fraction = float(as_amount(name, share)[0])
    if not 0 < fraction <= 1:
        raise ValueError(f"{name} must be in (0, 1], got {fraction:g}")
    return fraction


def _choose(result: Fixation, target: Target | None, time: int, count: int) -> np.ndarray:
    """The rising numbers of the pairs to play."""
    if not np.isfinite(result.log_probability).all():
        raise ValueError("result holds NaN, so no pair can be said to matter; call fixation again")
    # A user's target is traced anew at each call, since what it reads may have changed.
    slopes = _squared_slopes(result, _abundances if target is None else partial(target))
    if not np.isfinite(slopes).all():
        raise ValueError(
            "target must have a finite slope in log_probability. If it takes the exponential, that "
            "may underflow to 0; use jnp.exp(jnp.maximum(log_probability, -80))"
        )
    if not slopes.any():
        raise ValueError("target must depend on log_probability, but all its slopes are 0")
    spread = np.array(result.log_probability_stderr, float)
    spread[~np.asarray(result.settled)] *= _UNSETTLED_FACTOR
    # A probability that looks negligible may be far greater, if its logarithm is uncertain.
    weights = slopes * np.expm1(np.minimum(spread, _MOST_SPREAD)) ** 2
    pairs = np.triu_indices(len(weights), 1)
    shorter = np.flatnonzero(np.asarray(result.time)[pairs] < time)
    weights, is_slow = (weights + weights.T)[pairs][shorter], np.isinf(spread)[pairs][shorter]
    # Pairs with infinite errors can make those of the whole infinite, however little they weigh.
    if is_slow.sum() <= count / 2:
        weights[is_slow] = np.inf
    heaviest = np.argsort(-weights, kind="stable")
    return np.sort(shorter[heaviest[:count]])


def _abundances(log_probability: Array, _: Array) -> Array:
    return abundance(log_probability)


def _squared_slopes(result: Fixation, target: Target) -> np.ndarray:
    """For each entry of `log_probability`, summed over all the numbers of the target."""
    slopes = _slopes(target, result.log_probability, result.cooperation)
    # Squared in float64, where tiny slopes keep their order.
    return np.square(np.asarray(slopes, float)).sum(axis=0)


@partial(jax.jit, static_argnums=0)
def _slopes(target: Target, log_probability: Array, cooperation: Array) -> Array:
    def in_a_row(log_probability: Array) -> Array:
        leaves = jax.tree.leaves(target(log_probability, cooperation))
        return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])

    numbers, backward = jax.vjp(in_a_row, log_probability)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_PASSES, len(numbers)))
    directions = np.eye(len(numbers)) if len(numbers) <= _MOST_PASSES else signs
    return jax.lax.map(lambda direction: backward(direction)[0], jnp.asarray(directions))


def _merged(
    old: PairRates, whole: TilePlan, fresh: PairRates, part: TilePlan, with_singles: bool
) -> PairRates:
    """The runs of `whole`, with those of `part` in their places."""
    items = np.arange(part.items if with_singles else part.mixed_items)
    own_tiles, sizes = part.tiles_and_sizes(items)
    tiles, lanes = np.divmod(part.numbers[own_tiles], whole.width)
    sizes = sizes[:, None]
    places = whole.items_of(tiles + (sizes == whole.n) * whole.mixed_tiles, sizes)

    def merged(field: Array | np.ndarray, new: Array | np.ndarray) -> Array:
        copy = aligned_zeros(field.shape, field.dtype)
        copy[...] = field
        copy[places, ..., lanes] = np.moveaxis(np.asarray(new)[items], -1, 1)
        return jax.device_put(copy, may_alias=True)

    return jax.tree.map(merged, old, fresh)
