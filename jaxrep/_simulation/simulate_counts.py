"""The paper's binomial process: only each individual's number of admirers is kept."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.checks import NotDescribed, nan_unless
from .._base.counter import Count64
from .._base.types import IntLike, KeyLike
from .._device.backend import portable_jit
from .._device.programs import is_traced
from .._device.resources import format_bytes
from .._errors import settled
from .._errors.totals import Blocks, Classes
from .._model.distribution import Distribution, named_start
from .._model.model import Model, model_is_valid
from .._model.scope import plain, require_count_chain
from .._random.stream import Stream, binomials, flips, generator_key, integers, key_words
from .arguments import RunSpec, as_times, forbid_derivatives
from .launch import compilable
from .run import empty_blocks

# Counts must be whole numbers in float32.
MAX_N = 2**24
_BYTES_EACH = 64


class CountsRun(settled.WithErrors):
    """Averages over the times `burn_in + 1 .. time`, their errors, and the final goodness.

    Attributes:
        histogram: The mean distribution of goodness.
        cooperation: The share of steps in which the donor cooperated.
        goodness: Each individual's goodness at the end.
    """

    histogram: Distribution
    cooperation: Float[Array, "*batch"]
    goodness: Float[Array, "*batch n"]
    _blocks: Blocks
    _classes: Classes
    _valid: Bool[Array, "*batch"]
    _noise: settled.Noise
    # Whether `burn_in` was left out, so that the errors must allow for the start.
    _default_burn_in: bool = eqx.field(static=True, default=False)

    @property
    def mean_goodness(self) -> Float[Array, "*batch"]:
        """The share of good opinions: the mean of `histogram`."""
        return self.histogram.mean

    @property
    def _errors(self) -> settled.Errors:
        arguments = self._blocks, self._classes, self._valid, self._noise
        return settled.errors_of_batch(settled.run_errors, self._default_burn_in, *arguments)

    def _shown(self) -> dict[str, object]:
        return self._with_errors(cooperation=self.cooperation, mean_goodness=self.mean_goodness)


def simulate_counts(
    model: Model,
    key: KeyLike,
    *,
    time: IntLike,
    burn_in: IntLike | None = None,
    start: str = "good",
) -> CountsRun:
    """Simulate the numbers of admirers alone, in memory proportional to `n`.

    Its expected histogram is that of `simulate`, at every time. Its binomial draws take
    logarithms, so a key may give another run on another processor, with the same law. Like
    `simulate`, it warns of a concrete run that is not `settled`.

    Args:
        model: One second-order norm that everyone observes, with `n` up to 16,777,216.
        key: A JAX key.
        time: The units of time to run, of `n` steps each, burn-in included.
        burn_in: The first units, which the averages leave out, as for `simulate`.
        start: `"good"`, `"bad"` or `"random"`.
    """
    model = plain(model)
    n = require_count_chain(model, "simulate_counts")
    if n > MAX_N:
        raise NotDescribed(
            f"simulate_counts takes n up to {MAX_N:,}; n = {n:,} would need "
            f"{format_bytes(float(_BYTES_EACH * n))} and counts that float32 cannot hold: use "
            "closed_form"
        )
    spec = RunSpec(key_words(key), *as_times(time, burn_in), np.float32(named_start(start)))
    run = _simulate_counts(compilable(model), jax.device_put(spec))
    run = dataclasses.replace(run, _default_burn_in=burn_in is None)
    if not is_traced(run):
        settled.warn_of_doubts(True, run.settled, burn_in)
    return run


def _verdicts(model: Model) -> tuple[Array, Array]:
    """For `[action, recipient]`, whether good is the likelier verdict, and the other's chance."""
    table = model.norm.assess.astype(float)
    if model.perception_error is not None:
        table += model.perception_error * (table[::-1] - table)
    rare = jnp.minimum(table, 1 - table)
    return table > 0.5, rare + model.e2 * (1 - 2 * rare)


class _BatchLoop(NamedTuple):
    done: Array
    admirers: Array
    # For each individual, the first step of the present window in which it is the donor.
    first_write: Array
    helped: Array


def _play_unit(model: Model, stream: Stream, admirers: Array) -> tuple[Array, Array]:
    """Play `n` steps, taking at once as many in a row as do not touch each other's donors."""
    n = int(model.n)
    window = math.ceil(math.sqrt(n))
    donors = integers(stream.named("donor"), n + window, n)
    recipients = integers(stream.named("recipient"), n + window, n)
    # The donor thinks well of the recipient if this number is below its count of admirers.
    ranks = integers(stream.named("opinion"), n + window, n)
    intent = model.norm.act.astype(float)
    slips = intent * model.e1 if model.one_sided_error else (2 * intent - 1) * model.e1
    helps = flips(stream.named("action").words(n + window), (intent - slips)[:, None])
    mostly_good, rare = _verdicts(model)
    order = jnp.arange(window, dtype=jnp.int32)

    def play_batch(loop: _BatchLoop) -> _BatchLoop:
        done, admirers, first_write, helped = loop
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
        place = stream.moved_to(stream.place.merged(Count64.of(done).times(2 * window)))
        dissent = binomials(place, observers.ravel(), rare[action].ravel()).reshape(window, 2)
        good = jnp.where(mostly_good[action], observers - dissent, dissent).sum(1, dtype=jnp.int32)
        admirers = admirers.at[jnp.where(taken, donor, n)].set(good, mode="drop")
        # Depending on `length` orders this write after the reads, so the table is not copied.
        first_write = first_write.at[donor].set(jnp.maximum(length, window))
        helped += (action * taken).sum(dtype=jnp.int32)
        return _BatchLoop(done + length, admirers, first_write, helped)

    start = _BatchLoop(jnp.int32(0), admirers, jnp.full(n, window, jnp.int32), jnp.int32(0))
    end = lax.while_loop(lambda loop: loop.done < n, play_batch, start)
    return end.admirers, end.helped


class _Units(NamedTuple):
    admirers: Array
    histogram: Count64
    blocks: Blocks


@portable_jit
def _simulate_counts(model: Model, spec: RunSpec) -> CountsRun:
    model, n, key = forbid_derivatives(model), int(model.n), generator_key(spec.words)
    valid = model_is_valid(model) & spec.has_time()
    time, burn_in, chance = map(jnp.asarray, spec[1:])

    def play(unit: Array, loop: _Units) -> _Units:
        stream = Stream.at(_key_of_unit(key, unit))
        admirers, helped = _play_unit(model, stream, loop.admirers)
        measured = (unit >= burn_in).astype(jnp.int32)
        snapshot = jnp.bincount(admirers, length=n + 1)
        # A sum of up to 2**24 numbers of 24 bits, a byte at a time.
        good = Count64.zeros()
        for place in (24, 16, 8, 0):
            digits = (admirers * measured >> place) & 255
            good = good.times(256).plus(digits.astype(jnp.uint32).sum())
        amounts = {
            "units": Count64.of(measured[None]),
            "games": Count64.of(measured * jnp.stack([n - helped, helped]).reshape(1, 1, 1, 2)),
            "good": jax.tree.map(lambda word: word.reshape(1, 1, 1), good),
        }
        blocks = loop.blocks.plus(unit[None], amounts)
        return _Units(admirers, loop.histogram.plus(snapshot * measured), blocks)

    everyone, stream = jnp.full(n, n, jnp.int32), Stream.at(key).named("start")
    dissent = binomials(stream, everyone, jnp.minimum(chance, 1 - chance))
    first = jnp.where(chance > 0.5, n - dissent, dissent)
    start = _Units(first, Count64.zeros(n + 1), empty_blocks(burn_in, time - 1, 1))
    end = lax.fori_loop(jnp.int32(0), jnp.where(valid, time, 0), play, start)

    samples = (time - burn_in).astype(float) * n
    helped = end.blocks.totals["games"].summed(lambda x: x[..., 1].sum(), 16).value
    histogram, cooperation, goodness = (
        nan_unless(valid, x)
        for x in (end.histogram.value / samples, helped / samples, end.admirers.astype(float) / n)
    )
    for_errors = end.blocks, Classes.of_one_group(n), valid, settled.Noise.of(model)
    return CountsRun(Distribution(histogram, samples=samples), cooperation, goodness, *for_errors)


def _key_of_unit(key: Array, unit: Array) -> Array:
    """Each unit has a key of its own, because the number of its draws is not known ahead."""
    return jnp.stack(Stream.at(key).named("unit").words_at(unit))
