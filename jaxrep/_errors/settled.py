"""The errors of a run's averages, from its blocks, and whether the run has settled."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base.checks import UnsettledWarning, nan_unless, warn
from .._base.host import array_library, for_each, on_host, real_type
from .._base.printing import Printable, Verbatim, with_error
from .._base.types import ArrayLike, Numbers
from .._device.programs import is_traced
from .._model.model import Model, all_needs, chance_of, event_count
from .._norms import Norm
from .._step.mechanism import Actions, Coin, Coins, Encounter, Verdicts
from .standard_errors import Estimate, estimate, estimates, ratio_deviations
from .totals import OVERALL, Blocks, Classes, Ratio, counted_in, payoff, values_of

# How seldom a model's rare events come about. A run that has met too few of them is not settled.
#
# It goes by the chances that are drawn, whatever they are called and whoever declares them.

_FEWEST_MISTAKES = 30


class Noise(NamedTuple):
    #: The chance of the mistakes that a slow change may wait for; 0 if nothing is left to chance.
    mistakes: Numbers
    #: How often in a step the rarest of all that must be seen comes about; 0 likewise.
    rarest: Numbers
    #: Whether opinions are noisy, and not actions alone.
    reaches_opinions: Numbers

    @staticmethod
    def of(model: Model) -> "Noise":
        xp, n = array_library(), int(model.n)

        def unusual(chance: ArrayLike | None, flip: Numbers | None = None) -> Numbers:
            """The chance of the less likely outcome, if the outcome may then be flipped."""
            chances = xp.asarray(0 if chance is None else chance, real_type()).ravel()
            rare = xp.minimum(chances, 1 - chances)
            return rare + (0 if flip is None else flip) * (1 - 2 * rare)

        def least(chances: list[Numbers]) -> Numbers:
            joined = xp.concatenate(chances)
            return xp.where(joined > 0, joined, xp.max(joined)).min()

        verdicts = unusual(model.norm.assess, model.e2)
        on_opinions, per_step = [verdicts, unusual(model.norm.recipient, model.recipient_error)], []
        on_actions, encounters = [unusual(model.norm.act, model.e1)], []
        for mechanism, method, need in all_needs(model):
            draws = event_count(mechanism, model) / n if method == "event_needs" else 1
            draws = 1 / n if method == "unit_needs" else draws
            if isinstance(need, Coin | Coins):
                on_opinions.append(unusual(chance_of(need, model)))
                per_step.append(on_opinions[-1] * draws * (n if type(need) is Coins else 1))
            elif isinstance(need, Actions) and (rule := need.rule) is not None:
                on_actions.append(unusual(rule.act if isinstance(rule, Norm) else rule))
            elif isinstance(need, Verdicts) and (rule := need.rule) is not None:
                on_opinions.append(unusual(rule.assess if isinstance(rule, Norm) else rule))
            elif isinstance(need, Encounter):
                encounters.append(draws)

        # If every verdict can go either way, that alone leads from any state to any other, and a
        # rarer error changes little. A mechanism's coin may still do what no verdict undoes.
        everything = least(on_opinions + on_actions)
        mistakes = xp.where(verdicts.min() > 0, verdicts.min(), everything)
        per_step += [np.ones(1, real_type()) * mistakes * draws for draws in (1, *encounters)]
        return Noise(mistakes, least(per_step), least(on_opinions) > 0)

    def is_sampled_by(self, steps: Numbers | float) -> Numbers:
        """Whether in so many steps enough donors have acted on each kind of mistake."""
        return (self.rarest == 0) | (self.rarest * steps >= _FEWEST_MISTAKES)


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


def run_errors(blocks: Blocks, classes: Classes, known: Numbers, noise: Noise) -> Errors:
    """For one run."""
    xp, totals = array_library(), values_of(blocks.totals)
    units, overall = totals["units"], (*OVERALL, *counted_in(totals))
    counted = {name: classes.ratio(totals, name) for name in classes.averages(totals)}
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
        & noise.is_sampled_by(units.sum() * classes.sizes.sum())
        & ~(frozen & noise.reaches_opinions)
    )
    # Drift and bursts are tested in the whole population only: many tests raise false alarms.
    for name in overall:
        settled &= found[name].drift <= _MOST_DRIFT
    for name in OVERALL:
        settled &= found[name].skewness <= most_skewness
    stderr = {k: widened(found[k].stderr, x, known, noise) for k, x in counted.items()}
    return Errors(stderr, settled)


def is_long_enough(found: Estimate, units: Numbers) -> Numbers:
    """For series of which nothing else is known, given the length of each block."""
    return ((units > 0).sum() >= _FEWEST_BLOCKS) & (found.independent >= _FEWEST_INDEPENDENT)


def is_steady(found: Estimate) -> Numbers:
    """Whether such series show neither a drift nor a few bursts that make their whole variance."""
    return (found.drift <= _MOST_DRIFT) & (found.skewness <= _MOST_SKEWNESS_OF_SHARES)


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
    blocks: Blocks, classes: Classes, known: Numbers, noise: Noise, benefit: Numbers, cost: Numbers
) -> Numbers:
    totals = values_of(blocks.totals)
    given, received, *_ = by_role = [classes.ratio(totals, name) for name in classes.roles]
    deviations = payoff([ratio_deviations(*ratio) for ratio in by_role], benefit, cost)
    has_error = ((given.whole > 0).sum(axis=0) > 1) & ((received.whole > 0).sum(axis=0) > 1)
    turns = [x.whole.sum(axis=0) for x in (given, received)]
    least = least_payoff_error(turns, benefit, cost, classes.transfers)
    found = estimate(deviations, totals["units"]).stderr
    return nan_unless(
        known & has_error, array_library().maximum(found, least * (noise.mistakes > 0))
    )


def least_payoff_error(
    turns: list[Numbers], benefit: Numbers, cost: Numbers, transfers: Mapping[str, Numbers]
) -> Numbers:
    """For outcomes that a group's turns as donor and as recipient were too few to show."""
    given, received = (UNSEEN_EVENTS / count.clip(1) for count in turns)
    paid, gained = sum(map(abs, transfers.values()), np.zeros(2, np.float32))
    return (cost + paid) * given + (benefit + gained) * received


def errors_of_batch(
    errors_of: Callable[..., Errors], default_burn_in: bool, blocks: Blocks, *arguments: PyTree
) -> Errors:
    """`errors_of(blocks, *arguments)` for each run of a result."""
    if default_burn_in:
        return for_each(with_default_burn_in, blocks.first.shape, errors_of, blocks, *arguments)
    return for_each(errors_of, blocks.first.shape, blocks, *arguments)


class WithErrors(Printable):
    """The result of a simulator: averages over time, with their errors."""

    @property
    @abc.abstractmethod
    def _errors(self) -> Errors: ...

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of the averages, such as `cooperation`, by their names.

        Those of a count are under `"mechanism.name"` and `"group_mechanism.name"`. They allow for
        correlation in time. Trust them only where the result is `settled`. With no `burn_in` given,
        they are infinite unless the run settles within its first quarter. They are NaN for a single
        snapshot, and if any part of a run comes from a file of format version 1.
        """
        return self._errors.stderr

    @property
    def settled(self) -> Bool[Array, "*batch"]:
        """False if a run drifts, or is too short for its correlation time or its rare events.

        Under `imitate`, the most common norm must also have changed often. A mean over short
        experiments needs only enough repeats.

        True is no proof: one run cannot see that it is stuck. `simulate_until` also looks for that.
        """
        return self._errors.settled

    def _with_errors(self, **averages: Array) -> dict[str, object]:
        """For printing: each average of one run with its error, or a batch's as they are."""
        errors = self._errors
        if errors.settled.ndim:
            return {**averages, "settled": errors.settled}
        stderr = errors.stderr
        shown = {k: Verbatim(with_error(float(x), float(stderr[k]))) for k, x in averages.items()}
        return {**shown, "settled": bool(errors.settled)}


# What `imitate` adds to a run's errors: those of the norms' shares, and limits for them.

# The limits that a settled run keeps for its norms. docs/coverage.md explains them, and
# experiments/imitation.py measures what they let through.
# One takeover can pass the lead back and forth many times, so it is blocks that are counted.
_FEWEST_BLOCKS_WITH_NEW_LEADER = 20
_MOST_SKEWNESS_OF_SHARES = 0.5


def imitation_errors(blocks: Blocks, valid: Numbers, model: Model, mutation: Numbers) -> Errors:
    """For one run, given its matrix of mutation."""
    xp, n = array_library(), model.n
    overall = run_errors(blocks, Classes.of_one_group(int(n)), valid, Noise.of(model))
    units, members, changes = (blocks.totals[x].value for x in ("units", "members", "lead changes"))
    found = estimate(ratio_deviations(members, n * units[:, None]), units)
    seen = members.sum(axis=0) > 0
    can_arise = (seen[:, None] & (mutation > 0)).any(axis=0)
    settled = (
        overall.settled
        & ((changes > 0).sum() >= _FEWEST_BLOCKS_WITH_NEW_LEADER)
        & (seen | ~can_arise).all()
        & (found.independent >= _FEWEST_INDEPENDENT).all()
        & (found.skewness <= _MOST_SKEWNESS_OF_SHARES).all()
    )
    sizes = {name: overall.sizes[name] for name in ("cooperation", "mean_goodness")}
    abundance = xp.where(valid & ((units > 0).sum() > 1), found.stderr, -1)
    return Errors({"abundance": abundance, **sizes}, settled)


# The warnings of every simulator: that runs are not valid, or have not settled.


def warn_of_doubts(
    valid: ArrayLike,
    settled: ArrayLike = True,
    burn_in: ArrayLike | None = 1,
    *,
    counted: str = "{:,} runs",
    also: str = "",
) -> None:
    """For one run, or an array of what is `counted`. `also` is the simulator's own advice.

    `burn_in` is as the user gave it. Only 0 means a study of the transient, which need not settle.
    A simulator that is only ever about the long run leaves it out.
    """
    if is_traced((valid, settled, burn_in)):
        return
    valid, settled = np.broadcast_arrays(np.asarray(valid), np.asarray(settled))

    def some(flags: np.ndarray) -> str:
        return f"{flags.sum():,} of {counted.format(flags.size)}"

    # Concrete arguments have passed every check that can be made before a run.
    if not valid.all():
        which = f" of {some(~valid)}" if valid.ndim else ""
        warn(
            f"the results{which} are NaN, because a mechanism named an individual or a group that "
            "does not exist, or asked for an impossible number of events"
        )
    unsettled = valid & ~settled
    if not unsettled.any() or (burn_in is not None and np.asarray(burn_in) == 0):
        return
    which = f"{some(unsettled)} have" if valid.ndim else "the run has"
    transient = ". To study the transient itself, pass burn_in=0" if burn_in is None else ""
    warn(
        f"{which} not settled, through drift or too short a time for the correlations or the "
        f"rare events, so the averages may be far off; raise time and burn_in{also}{transient}",
        UnsettledWarning,
    )
