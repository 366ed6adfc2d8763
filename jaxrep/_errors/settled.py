"""The errors of a run's averages, from its blocks, and whether the run has settled."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.checks import nan_unless
from .._base.host import array_library, on_host
from .._base.printing import Verbatim, with_error
from .._base.types import Numbers
from .autocorrelation import estimate, estimates, ratio_deviations
from .blocks import Blocks
from .rare_events import Noise
from .ratios import OVERALL, Frame, Ratio, counted_in, payoff, values_of

# The limits that a settled run keeps. docs/coverage.md explains them, and experiments/errors.py
# measures what they let through.
_FEWEST_BLOCKS = 30
_FEWEST_INDEPENDENT = 15
# Lower, because of many groups' estimates one is always small by chance.
_FEWEST_INDEPENDENT_IN_GROUP = 5
_MOST_DRIFT = 4.5
# The skewness that is allowed rises between these limits, by 1 for so many mistakes per individual.
_MOST_SKEWNESS, _MISTAKES_PER_SKEWNESS = (0.17, 0.6), 80
# Where no event was seen, up to three may be expected, with 95% confidence. That is two errors.
UNSEEN_EVENTS = 1.5


class Errors(NamedTuple):
    """It holds no NaN, so that asking whether a run has settled never trips `jax_debug_nans`."""

    # Negative where there is none.
    sizes: dict[str, Numbers]
    settled: Numbers

    @property
    def stderr(self) -> dict[str, Array]:
        return _with_nans(self.sizes)


@on_host()
def _with_nans(sizes: dict[str, Numbers]) -> dict[str, Numbers]:
    return {name: nan_unless(size >= 0, size) for name, size in sizes.items()}


def run_errors(blocks: Blocks, frame: Frame, known: Numbers, noise: Noise) -> Errors:
    """For one run."""
    xp, totals = array_library(), values_of(blocks.totals)
    units, overall = totals["units"], (*OVERALL, *counted_in(totals))
    counted = {name: frame.ratio(totals, name) for name in frame.averages(totals)}
    found = estimates({name: ratio_deviations(*x) for name, x in counted.items()}, units)

    def least(field: str, names: Iterable[str]) -> Numbers:
        return xp.stack([getattr(found[name], field).min() for name in names]).min()

    # Each individual has acted on about this many mistakes. Any of them may set off a slow change,
    # which the blocks show only once it happens. Until there have been many, even mild bursts are
    # taken as a sign of larger ones that the run has not met.
    most_skewness = xp.clip(noise.mistakes * units.sum() / _MISTAKES_PER_SKEWNESS, *_MOST_SKEWNESS)
    # A mechanism such as a vote can make mistakes far rarer than the model's chances say.
    good, opinions = (x.sum() for x in counted["mean_goodness"])
    frozen = _goodness_is_constant(blocks) | (good >= opinions * (1 - np.finfo(units.dtype).eps))
    settled = (
        known
        & ((units > 0).sum() >= _FEWEST_BLOCKS)
        & (least("independent", counted) >= _FEWEST_INDEPENDENT_IN_GROUP)
        & (least("independent", overall) >= _FEWEST_INDEPENDENT)
        & noise.is_sampled_by(units.sum() * frame.sizes.sum())
        & ~(frozen & noise.reaches_opinions)
    )
    # Drift and bursts are tested in the whole population only: many tests raise false alarms.
    for name in overall:
        settled &= found[name].drift <= _MOST_DRIFT
    for name in OVERALL:
        settled &= found[name].skewness <= most_skewness
    stderr = {k: widened(found[k].stderr, x, known, noise) for k, x in counted.items()}
    return Errors(stderr, settled)


def with_default_burn_in(
    errors_of: Callable[..., Errors], blocks: Blocks, *arguments: PyTree
) -> Errors:
    """`errors_of(blocks, *arguments)`, but infinite where the start may bias the run by any amount.

    A transient that ends early is no such case: it widens the errors by about its own bias.
    """
    xp, units = array_library(), blocks.totals["units"].value
    is_later = xp.cumsum(units) > units.sum() / 4
    later = jax.tree.map(lambda total: xp.where(is_later, total.T, 0).T, blocks.totals)
    errors, rest = (errors_of(x, *arguments) for x in (blocks, blocks._replace(totals=later)))
    # Without noise, a transient may end in a state that depends on the key.
    has_ended = errors.settled | (rest.settled & (rest.sizes["mean_goodness"] > 0))
    sizes = {k: xp.where(has_ended | (x < 0), x, np.inf) for k, x in errors.sizes.items()}
    return errors._replace(sizes=sizes)


def widened(stderr: Numbers, ratio: Ratio, known: Numbers, noise: Noise) -> Numbers:
    """The error of a ratio of blocks' counts, raised to what they cannot show; -1 if it has none.

    A rare group may never show an event that can happen. And with very many opinions, an average's
    rounding can exceed its sampling error.
    """
    xp, cases = array_library(), ratio.whole.sum(axis=0).clip(1)
    rounding = 2 * np.finfo(cases.dtype).eps * ratio.part.sum(axis=0) / cases
    raised = xp.maximum(xp.hypot(stderr, UNSEEN_EVENTS / cases), rounding)
    has_error = known & ((ratio.whole > 0).sum(axis=0) > 1)
    return xp.where(has_error, xp.where(noise.mistakes > 0, raised, stderr), -1)


def _goodness_is_constant(blocks: Blocks) -> Numbers:
    """In whole numbers, since floats hide small changes. Their lowest 32 bits are enough."""
    good, units = blocks.totals["good"].low.sum((1, 2), np.uint32), blocks.totals["units"].low
    return (good * units.sum(dtype=np.uint32) == units * good.sum(dtype=np.uint32)).all()


def payoff_errors(
    blocks: Blocks, frame: Frame, known: Numbers, benefit: Numbers, cost: Numbers
) -> Numbers:
    totals = values_of(blocks.totals)
    given, received, *_ = by_role = [frame.ratio(totals, name) for name in frame.roles]
    deviations = payoff([ratio_deviations(*ratio) for ratio in by_role], benefit, cost)
    has_error = ((given.whole > 0).sum(axis=0) > 1) & ((received.whole > 0).sum(axis=0) > 1)
    return nan_unless(known & has_error, estimate(deviations, totals["units"]).stderr)


def described(averages: Mapping[str, Array], errors: Errors) -> dict[str, object]:
    """Fields for a `repr`: each average of one run with its error, or a batch's as they are."""
    if errors.settled.ndim:
        return {**averages, "settled": errors.settled}
    stderr = errors.stderr
    shown = {k: Verbatim(with_error(float(x), float(stderr[k]))) for k, x in averages.items()}
    return {**shown, "settled": bool(errors.settled)}
