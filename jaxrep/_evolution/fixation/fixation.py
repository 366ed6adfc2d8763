"""Fixation and long-run abundance in a finite population, from simulation."""

import hashlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.checks import NotDescribed, as_size, warn
from ..._base.types import IntLike, KeyLike, PathLike, RealLike
from ..._device.programs import is_traced, is_under_transformation
from ..._device.resources import check_fits, device_memory
from ..._errors.coarse_blocks import COARSE_BLOCKS
from ..._errors.settled import warn_of_doubts
from ..._model.description import describe
from ..._model.distribution import named_start
from ..._model.game import as_game
from ..._model.model import Model, check_model
from ..._model.scope import require_finite
from ..._norms.norm import TABLES, Norm, NormsLike, anonymous
from ..._random.stream import key_words
from ..._runner.hosts import failing_together
from ..._runner.runner import run
from ..._runner.workers import default_memory
from ..._simulation.arguments import MAX_N, as_times, working_bytes
from ..._simulation.launch import compilable, launch
from ..._simulation.start import RunSpec
from ..._storage.migrations import warn_if_collided
from ..._storage.store import Store
from .pair_rates import TilePlan, have_met_mistakes, play_tiles
from .result import MATRICES, Fixation, result_fields
from .work import FixationJob, bytes_for_results

FORMAT_VERSION = 2
# Keeps the numbers of the pairs within 32 bits.
_MOST_NORMS = 40_000


def fixation(
    model: Model,
    norms: NormsLike,
    key: KeyLike,
    *,
    benefit: RealLike,
    cost: RealLike = 1.0,
    selection: RealLike = 1.0,
    time: IntLike,
    burn_in: IntLike | None = None,
    progress: bool = False,
    out: PathLike | None = None,
) -> Fixation:
    """Simulate every mix of every two norms, and derive their evolution by pairwise comparison.

    An individual copies another with probability `1 / (1 + exp(-selection * payoff gap))`.
    Reputations settle, from all good, between changes of norm. With concrete arguments the work is
    shared between all cores, devices and processes.

    Args:
        model: Gives `n`, the noise and the mechanisms. Its own norm is not used. Values for each
            group go by their place in `norms`, and an `Institution` applies the first throughout.
        norms: From 2 to 40,000 norms of any kind, as far as memory allows.
        key: A JAX key.
        benefit: What help is worth to the recipient.
        cost: What it costs the donor.
        selection: The strength of selection; 0 is drift.
        time: The length of each run, at least 10 more than `burn_in`.
        burn_in: The first units of each run, which are not counted. By default all count, and the
            errors are widened by the bias that the start leaves.
        progress: Show a progress bar.
        out: A folder for finished work. The same call resumes from it, and so does one with
            another `benefit`, `cost` or `selection`. It cannot be used under `jit`.
    """
    check_model(model)
    words = key_words(key)
    require_finite(model, "fixation")
    if model.graph is not None:
        raise NotDescribed("fixation does not describe a network; use simulate and Run.payoffs")
    if model.tags is not None:
        raise NotDescribed("fixation does not describe tags; use imitate, or simulate and payoffs")
    stack = Norm.stack(norms)
    as_size("the number of norms", len(stack), 2, _MOST_NORMS)
    game = as_game(benefit, cost, selection)
    time, burn_in = as_times(time, burn_in, least=COARSE_BLOCKS)
    spec = RunSpec(words, time, burn_in, np.float32(named_start("good")))
    plan, tables = TilePlan.of(model, stack), anonymous(stack)
    if plan.all_groups:
        _warn_of_other_norms(model.norm, stack)
    example = compilable(plan.model(model, tables))

    if is_under_transformation(example, tables, spec):
        if out is not None:
            raise ValueError("fixation cannot store its work under jit or vmap; leave out out")
        _check_size(plan, example)
        items = plan.item(np.arange(plan.items))
        pair_rates = launch(play_tiles, example, tables, spec, items, all_groups=plan.all_groups)
        valid = np.ones((plan.norms, plan.norms), bool)
    else:
        # Hosts may differ in memory, so one may refuse what another accepts.
        with failing_together():
            _check_size(plan, example)
        work = FixationJob(plan, example, tables, spec)
        store = None if out is None else _store(out, work)
        run(work, store, default_memory(), progress)
        pair_rates, valid = work.pair_rates(), work.valid_pairs()
        warn_if_collided(int(work.counts[work.collided].sum()), int(work.counts.sum()))

    met = have_met_mistakes(example, tables, time - burn_in, pair_rates, plan)
    fields = result_fields(pair_rates, met, plan, game)
    result = Fixation(**fields, norms=stack, _pair_rates=pair_rates, _plan=plan)
    if not is_traced(result.settled):
        pairs = np.triu_indices(plan.norms)
        warn_of_doubts(
            valid[pairs],
            np.asarray(result.settled)[pairs],
            counted="{:,} pairs of norms, each with itself included,",
            also=", and see the result's settled (chance alone marks a few pairs in a hundred)",
        )
    return result


def _warn_of_other_norms(*stacks: Norm) -> None:
    if is_traced(stacks):
        return
    # Taking a stack apart gives each member its lowest order.
    if not eqx.tree_equal(*jax.device_get([[*map(anonymous, stack)] for stack in stacks])):
        warn(
            "the model's norms are not the given norms in the same order, and a mechanism's values "
            "for each group go by their place in the given norms; give both the same list"
        )


def _check_size(plan: TilePlan, model: Model) -> None:
    real = jnp.result_type(float).itemsize
    # The result is of little use without room for one table such as `payoffs`.
    needed = bytes_for_results(plan) + (MATRICES + plan.n + 1) * real * plan.norms**2
    needed += working_bytes(model, runs=plan.width)
    what = f"fixation among {plan.norms:,} norms at n = {plan.n:,}"
    check_fits(what, needed, device_memory(), "lower n, or take fewer norms")
    as_size("n", plan.n, 2, MAX_N)


def _store(out: PathLike, work: FixationJob) -> Store:
    model, norms, (words, time, burn_in, _) = work.arguments
    described = describe(model)
    tables = b"".join(np.asarray(table, "<f4").tobytes() for table in jax.tree.leaves(norms))
    settings = {
        "model": {k: v for k, v in described.items() if k not in TABLES},
        "norms": f"{work.plan.norms} norms, sha256 {hashlib.sha256(tables).hexdigest()}",
        "time": int(time),
        "burn_in": int(burn_in),
        "precision": str(jnp.result_type(float)),
        "key": words.tolist(),
    }
    return Store(out, "fixation", FORMAT_VERSION, settings)
