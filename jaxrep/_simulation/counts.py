"""The paper's binomial process: only each individual's number of admirers is kept."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.checks import nan_unless
from .._model.distribution import Distribution, named_start
from .._model.memory import format_bytes
from .._model.model import Model, model_is_valid
from .._model.scope import plain, require_count_chain
from .arguments import as_times, forbid_derivatives, times_are_valid
from .binomial import binomials
from .counter import Counter
from .sampling import flips, integers
from .threefry import Stream, check_key, generator_key

# Counts must be whole numbers in float32.
MAX_N = 2**24
_BYTES_EACH = 64
_START, _DONOR, _RECIPIENT, _OPINION, _ACTION, _VERDICTS = range(6)


class CountsRun(eqx.Module):
    """Averages over the times `burn_in + 1 .. time`, and the final goodness.

    Attributes:
        histogram: The mean distribution of goodness.
        cooperation: The share of steps in which the donor cooperated.
        goodness: Each individual's goodness at the end.
    """

    histogram: Distribution
    cooperation: Float[Array, "*batch"]
    goodness: Float[Array, "*batch n"]


def simulate_counts(
    model: Model, key: Any, *, time: Any, burn_in: Any = 0, start: str = "good"
) -> CountsRun:
    """Simulate the numbers of admirers alone, in memory proportional to `n`.

    Its expected histogram is that of `simulate`, at every time.

    Args:
        model: One second-order norm that everyone observes, with `n` up to 16,777,216.
        key: A JAX key.
        time: The units of time to run, of `n` steps each, burn-in included.
        burn_in: The first units, which the averages leave out.
        start: `"good"`, `"bad"` or `"random"`.
    """
    model = plain(model)
    n = require_count_chain(model, "simulate_counts")
    if n > MAX_N:
        raise ValueError(
            f"simulate_counts takes n up to {MAX_N:,}; n = {n:,} would need "
            f"{format_bytes(float(_BYTES_EACH * n))} and counts that float32 cannot hold: use "
            "closed_form"
        )
    check_key(key)
    return _simulate_counts(model, key, *as_times(time, burn_in), jnp.float32(named_start(start)))


def _verdicts(model: Model) -> tuple[Array, Array]:
    """For `[action, recipient]`, whether good is the likelier verdict, and the other's chance."""
    table = model.norm.assess.astype(float)
    if model.perception_error is not None:
        table += model.perception_error * (table[::-1] - table)
    rare = jnp.minimum(table, 1 - table)
    return table > 0.5, rare + model.e2 * (1 - 2 * rare)


def _play_unit(model: Model, stream: Stream, admirers: Array) -> tuple[Array, Array]:
    """Play `n` steps, taking at once each stretch in which no step touches another's donor."""
    n = int(model.n)
    window = math.ceil(math.sqrt(n))
    donors = integers(stream.for_purpose(_DONOR), n + window, n)
    recipients = integers(stream.for_purpose(_RECIPIENT), n + window, n)
    # The donor thinks well of the recipient if this number is below its count of admirers.
    ranks = integers(stream.for_purpose(_OPINION), n + window, n)
    intent = model.norm.act.astype(float)
    slips = intent * model.e1 if model.one_sided_error else (2 * intent - 1) * model.e1
    helps = flips(stream.for_purpose(_ACTION), n + window, (intent - slips)[:, None])
    mostly_good, rare = _verdicts(model)
    order = jnp.arange(window, dtype=jnp.int32)

    def play_stretch(carry: tuple) -> tuple:
        done, admirers, first_write, helped = carry
        donor, recipient, rank, would_help = (
            lax.dynamic_slice_in_dim(x, done, window, -1)
            for x in (donors, recipients, ranks, helps)
        )
        first_write = first_write.at[donor].min(order)
        clash = jnp.minimum(first_write[donor], first_write[recipient]) < order
        length = jnp.minimum(jnp.where(clash, order, window).min(), n - done)
        taken = order < length

        liked = admirers[recipient]
        action = jnp.where(rank < liked, would_help[1], would_help[0]).astype(jnp.int32)
        observers = jnp.stack([n - liked, liked], axis=1) * taken[:, None]
        place = stream._replace(label=done).for_purpose(_VERDICTS)
        dissent = binomials(place, observers.ravel(), rare[action].ravel()).reshape(window, 2)
        good = jnp.where(mostly_good[action], observers - dissent, dissent).sum(1, dtype=jnp.int32)
        admirers = admirers.at[jnp.where(taken, donor, n)].set(good, mode="drop")
        # Depending on `length` orders this write after the reads, so the table is not copied.
        first_write = first_write.at[donor].set(jnp.maximum(length, window))
        return done + length, admirers, first_write, helped + (action * taken).sum(dtype=jnp.int32)

    start = (jnp.int32(0), admirers, jnp.full(n, window, jnp.int32), jnp.int32(0))
    _, admirers, _, helped = lax.while_loop(lambda carry: carry[0] < n, play_stretch, start)
    return admirers, helped


@eqx.filter_jit
def _simulate_counts(
    model: Model, key: Any, time: Array, burn_in: Array, chance: Array
) -> CountsRun:
    model, n, key = forbid_derivatives(model), int(model.n), generator_key(key)
    valid = model_is_valid(model) & times_are_valid(time, burn_in)

    def play(unit: Array, carry: tuple) -> tuple:
        admirers, histogram, helped = carry
        admirers, helped_now = _play_unit(model, Stream(key, unit), admirers)
        measured = unit >= burn_in
        snapshot = jnp.bincount(admirers, length=n + 1)
        return admirers, histogram.plus(snapshot * measured), helped.plus(helped_now * measured)

    everyone = jnp.full(n, n, jnp.int32)
    dissent = binomials(Stream(key).for_purpose(_START), everyone, jnp.minimum(chance, 1 - chance))
    start = (jnp.where(chance > 0.5, n - dissent, dissent), Counter.zeros(n + 1), Counter.zeros())
    admirers, histogram, helped = lax.fori_loop(0, jnp.where(valid, time, 0), play, start)
    samples = (time - burn_in).astype(float) * n
    results = jax.tree.map(
        lambda x: nan_unless(valid, x),
        (histogram.value / samples, helped.value / samples, admirers.astype(float) / n),
    )
    return CountsRun(Distribution(results[0], samples=samples), *results[1:])
