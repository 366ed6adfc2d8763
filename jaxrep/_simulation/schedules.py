"""Two orders in which to apply a run of steps. Their results are identical, bit for bit.

Both take the packed matrix `about[target, word]` and a block's `actions`, play the steps
`first .. first + length - 1` of the block, and return both with the sequential iterations used.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int32

from .bits import put, take
from .rule import Draws, act, judge


def by_steps(
    verdicts: Array | None,
    draws: Draws,
    about: Array,
    actions: Array,
    first: Any,
    length: Any,
    *,
    max_length: int,
    reads_donor: bool,
) -> tuple[Array, Array, Array]:
    """One step at a time: the least work, so the best on a CPU."""
    del max_length

    def rows_read(about: Array, index: Any) -> tuple:
        of_donor = take(about, take(draws.donor, index)) if reads_donor else None
        return take(about, take(draws.recipient, index)), of_donor

    # Each step fetches the next one's rows after its own write. If it read its own rows instead,
    # XLA could not order the reads before the write, and would copy the matrix on every step.
    def play(index: Array, carry: tuple) -> tuple:
        about, actions, rows = carry
        step = jax.tree.map(lambda column: take(column, index), draws)
        actions = put(actions, index, act(step, *rows))
        about = put(about, step.donor, judge(verdicts, step, take(actions, index), *rows))
        return about, actions, rows_read(about, index + 1)

    start = (about, actions, rows_read(about, first))
    about, actions, _ = lax.fori_loop(first, first + length, play, start)
    return about, actions, jnp.int32(length)


def by_steps_in_one_kernel(*arguments: Any, **options: Any) -> Any:
    """`by_steps`, with a hint to XLA's CPU backend to compile the loop as one native function.

    Without it, a loop that touches over a kilobyte pays a dispatch for each operation of each
    step. Keep the hinted code to slices and bit logic: that emitter aborts on large reductions.
    """
    results = jax.jit(partial(by_steps, **options))(*arguments)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _last_writers(donor: Array, recipient: Array) -> Int32[Array, "2 steps"]:
    """For each step, the last earlier step to write its recipient's and its donor's row, or -1."""
    size = len(donor)
    # Event 2t is step t's read of the recipient, and 2t + 1 its read and write of the donor.
    place = jnp.arange(2 * size, dtype=jnp.int32)
    row, event = lax.sort((jnp.stack([recipient, donor], axis=1).ravel(), place), num_keys=2)
    latest = lax.cummax(jnp.where(event % 2 == 1, place, -1))
    earlier = jnp.concatenate([jnp.full(1, -1, jnp.int32), latest[:-1]])
    writer = jnp.where((earlier >= 0) & (row[earlier] == row), event[earlier] // 2, -1)
    return jnp.zeros_like(writer).at[event].set(writer, unique_indices=True).reshape(size, 2).T


def by_levels(
    verdicts: Array | None,
    draws: Draws,
    about: Array,
    actions: Array,
    first: Any,
    length: Any,
    *,
    max_length: int,
    reads_donor: bool,
) -> tuple[Array, Array, Array]:
    """All steps at once, repeated until the longest chain of dependent steps has settled.

    That is more work in far fewer sequential iterations, which is what an accelerator needs.
    """
    steps = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, first, max_length), draws)
    active = jnp.arange(max_length) < length
    writers = _last_writers(steps.donor, steps.recipient)
    sources = writers if reads_donor else writers[:1]
    stored = about[jnp.stack([steps.recipient, steps.donor])[: len(sources)]]

    def play(step: Draws, of_recipient: Array, of_donor: Array | None = None) -> tuple:
        action = act(step, of_recipient, of_donor)
        return action, judge(verdicts, step, action, of_recipient, of_donor)

    def level(carry: tuple) -> tuple:
        count, settled, _, written = carry
        rows = jnp.where((sources < 0)[..., None], stored, written[sources])
        settled = ((sources < 0) | settled[sources]).all(axis=0)
        return count + 1, settled, *jax.vmap(play)(steps, *rows)

    start = (jnp.int32(0), jnp.zeros(max_length, bool), jnp.zeros_like(steps.plan), stored[0])
    count, _, played, written = lax.while_loop(lambda c: (active & ~c[1]).any(), level, start)

    replaced = jnp.where(active & (writers[1] >= 0), writers[1], max_length)
    stands = active.at[replaced].set(False, mode="drop")
    about = about.at[jnp.where(stands, steps.donor, len(about))].set(written, mode="drop")
    return about, lax.dynamic_update_slice_in_dim(actions, played, first, 0), count
