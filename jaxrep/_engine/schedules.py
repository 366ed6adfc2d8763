"""Two orders in which to play a run of steps. Their results are identical, bit for bit.

Both play the steps `first .. first + length - 1` of a chunk's draws.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree, UInt32

from .._base.bits import put, take, unsigned, words_for
from .._device.backend import any_in_batch, longest, named, repeat
from .._device.lanes import decided_by
from .._device.programs import arguments_read
from .._model.game import transfers_of
from .._model.model import judges_recipient
from .._step.row import still_valid
from .._step.views import Change
from .add_at import by_masks
from .draws import Cursor, Draws, draw
from .rule import Outcome, play_step, rows_about
from .setting import Image, Setting, memory_rows

# A loop whose iterations each read the image and then change a little of it, in place.

_Totals = TypeVar("_Totals")
#: Whether the loop may be one of a batch, and if so whether the members' counts may differ.
Batch: TypeAlias = Literal["none", "even", "uneven"]
# Writing one word takes less time than the loop around it does.
_UNROLLED = 8
_WORDS_OF_A_VECTOR = 4


class _WriteLoop(NamedTuple):
    image: Image
    held: tuple[Change, ...]
    totals: PyTree


def batch_of(setting: Setting, *, counts_differ: bool = False) -> Batch:
    """Runs side by side have one length. A CPU takes any other batch in turns."""
    if setting.how.lanes.width:
        return "uneven" if counts_differ else "even"
    return "none" if setting.how.on_cpu else "uneven"


def _corner(change: Change, axes: int = 2) -> tuple[Array, ...]:
    first_word = 0 if change.first_word is None else change.first_word
    return tuple(map(unsigned, (change.target, first_word, 0)[:axes]))


def applied(image: Image, changes: tuple[Change, ...]) -> Image:
    for change in changes:
        image = tuple(
            plane
            if words is None
            else lax.dynamic_update_slice(plane, words[None], _corner(change, plane.ndim))
            for plane, words in zip(image, change.words, strict=True)
        )
    return image


def _undone(image: Image, change: Change) -> Change:
    """The change, to the same words, that leaves them as they are."""
    return change._replace(
        words=tuple(
            None if new is None else lax.dynamic_slice(plane, _corner(change), (1, *new.shape))[0]
            for plane, new in zip(image, change.words, strict=True)
        )
    )


def in_turns(
    count: Array | int,
    play: Callable[[Array, Image, _Totals], tuple[tuple[Change, ...], _Totals]],
    image: Image,
    totals: _Totals,
    batch: Batch,
    first: Array | int = 0,
    unroll: int = 1,
) -> tuple[Image, _Totals]:
    """Call `play(index, image, totals)` for `count` indices from `first`, and apply its changes.

    If the count is fixed, a turn of the loop takes `unroll` of them.
    """
    # Traced once, for its shapes and for the loop.
    play = jax.jit(play, inline=True)

    # An iteration holds its changes, and the next one writes them before it reads. If it read first
    # and wrote after, XLA could not order the two, and would copy the image on every iteration.
    def iterate(index: Array, loop: _WriteLoop) -> _WriteLoop:
        image = applied(loop.image, loop.held)
        played = play(index, image, loop.totals)
        if batch == "uneven":
            idle = (tuple(_undone(image, change) for change in played[0]), loop.totals)
            played = jax.tree.map(lambda a, b: jnp.where(index < first + count, a, b), played, idle)
        return _WriteLoop(image, *played)

    zero = jnp.int32(0)
    shapes = jax.eval_shape(play, zero, image, totals)[0]
    if batch == "none" and _write_one_word(shapes):
        return _word_by_word(jnp.asarray(count), play, image, totals, first)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = _WriteLoop(image, tuple(_undone(image, change) for change in blank), totals)
    if isinstance(count, int):
        end = _unrolled(count, unroll, lambda place, x: iterate(first + place, x), start)
    else:
        fills_a_vector = batch == "none" and image[0].shape[-1] >= _WORDS_OF_A_VECTOR
        loop = _in_columns if fills_a_vector else lax.fori_loop
        end = loop(zero + first, first + longest(count), iterate, start)
    return applied(end.image, end.held), end.totals


def _unrolled(
    count: Array | int,
    unroll: int,
    iterate: Callable[[Array, _WriteLoop], _WriteLoop],
    start: _WriteLoop,
) -> _WriteLoop:
    """`repeat`, with so many iterations in each turn, and then one in each for the rest."""

    def several(group: Array, loop: _WriteLoop) -> _WriteLoop:
        for place in range(unroll):
            loop = iterate(group * unroll + place, loop)
        return loop

    loop, done = repeat(count // unroll, several, start), count // unroll * unroll
    if unroll == 1:
        return loop
    return repeat(count - done, lambda place, loop: iterate(done + place, loop), loop)


def _in_columns(
    first: Array, end: Array, iterate: Callable[[Array, _WriteLoop], _WriteLoop], start: _WriteLoop
) -> _WriteLoop:
    """`fori_loop`, with a last axis of 1 on the rows, or LLVM would unroll them into scalars."""

    def reshaped(reshape: Callable[[Array], Array], loop: _WriteLoop) -> _WriteLoop:
        held = (x._replace(words=jax.tree.map(reshape, x.words)) for x in loop.held)
        return _WriteLoop(tuple(map(reshape, loop.image)), tuple(held), loop.totals)

    standing, lying = (
        partial(reshaped, partial(f, axis=-1)) for f in (jnp.expand_dims, jnp.squeeze)
    )

    def in_columns(index: Array, loop: _WriteLoop) -> _WriteLoop:
        written = _WriteLoop(applied(loop.image, loop.held), (), loop.totals)
        return standing(iterate(index, lying(written)))._replace(image=written.image)

    image, held, totals = lax.fori_loop(first, end, in_columns, standing(start))
    # Outside a loop, XLA would fuse the last write with the reshaping, and rewrite every row.
    image = lax.fori_loop(first, jnp.minimum(first + 1, end), lambda _, x: applied(x, held), image)
    return lying(_WriteLoop(image, (), totals))


def _write_one_word(changes: tuple[Change, ...]) -> bool:
    """As gossip does in a single run without memory."""
    sizes = [words.size for change in changes for words in change.words if words is not None]
    return sizes == [1] and changes[0].first_word is not None


def _word_by_word(
    count: Array,
    play: Callable[[Array, Image, _Totals], tuple[tuple[Change, ...], _Totals]],
    image: Image,
    totals: _Totals,
    first: Array | int,
) -> tuple[Image, _Totals]:
    """XLA can tell that a single word is written after all reads, so nothing need be held."""

    def iterate(place: Array, loop: _WriteLoop) -> _WriteLoop:
        changes, totals = play(first + place, loop.image, loop.totals)
        return _WriteLoop(applied(loop.image, changes), (), totals)

    end = _unrolled(count, _UNROLLED, iterate, _WriteLoop(image, (), totals))
    return end.image, end.totals


# What a game adds to a word in whose lower half help is counted.
_GAME = 2**16


class GameCounts(NamedTuple):
    """Counts for each `DrawnPair.pairing`."""

    played: UInt32[Array, "..."]
    helped: UInt32[Array, "..."]
    # The mechanisms' own, as in `Outcome.counted`.
    counted: dict[str, UInt32[Array, "..."]]

    @staticmethod
    def none(setting: Setting) -> "GameCounts":
        zeros = jnp.zeros(len(setting.members) ** 2, jnp.uint32)
        return GameCounts(zeros, zeros, dict.fromkeys(counted_names(setting), zeros))


def counted_names(setting: Setting) -> list[str]:
    """The full names of all that the mechanisms count."""
    names = sorted(_counts_of_a_step.eval_shape(setting)) if setting.overriding("count") else []
    if unknown := transfers_of(setting.model).keys() - names:
        raise ValueError(f"transfers names {min(unknown)}, which the hook count does not return")
    if clashes := {f"group_{name}" for name in names}.intersection(names):
        raise ValueError(f"two mechanisms' counts would both be called {min(clashes)}: rename one")
    return names


@jax.jit
def _counts_of_a_step(setting: Setting) -> dict[str, Array]:
    zero, plane = jnp.int32(0), jnp.zeros((setting.n, words_for(setting.n)), jnp.uint32)
    draws, _ = draw(setting, jnp.zeros(4, jnp.uint32), Cursor(zero, zero))
    return play_at(setting, draws, (plane,) * (1 + memory_rows(setting.model)), zero).counted


@runtime_checkable
class Watcher(Protocol):
    """A small pytree that sees every step, and may change the image before a unit of time."""

    def before_unit(
        self, setting: Setting, key: Array, image: Image, unit: Array, is_due: Array
    ) -> tuple[Image, "Watcher"]: ...
    def after_step(
        self, setting: Setting, image: Image, changes: tuple[Change, ...]
    ) -> "Watcher": ...
    def after_events(self, setting: Setting, image: Image) -> "Watcher": ...


#: What one unit of time hands to the next.
UnitCarry: TypeAlias = tuple[Image, Watcher | None]


class PlayedSteps(NamedTuple):
    image: Image
    games: GameCounts
    # How many updates had to run one after another.
    iterations: Int32[Array, "..."]
    # False if a hook named an individual who does not exist.
    valid: Bool[Array, "..."]
    watcher: Watcher | None = None


def play_steps(
    setting: Setting, draws: Draws, first: Array, length: Array | int, start: UnitCarry
) -> PlayedSteps:
    image, watcher = start
    if setting.how.schedule == "levels" and watcher is None:
        reads = _what_a_step_reads(setting, draws, image)
        # Levels can order only steps that read the two parties' rows and write the donor's.
        if not reads.others and not judges_recipient(setting.model):
            return _by_levels(setting, draws, image, first, jnp.asarray(length), reads.donor)
    return _by_steps(setting, draws, first, length, start)


def _step_at(draws: Draws, index: Array) -> Draws:
    return jax.tree.map(lambda column: take(column, index), draws)


def play_at(setting: Setting, draws: Draws, image: Image, index: Array) -> Outcome:
    step = _step_at(draws, index)
    about_donor, about_recipient = (rows_about(image, party) for party in step.meeting[:2])
    return play_step(setting, step, about_donor, about_recipient, image)


class _CarriedCounts(NamedTuple):
    # A step pays for each array that the loop carries, so one word holds both `GameCounts`.
    games: UInt32[Array, " pairings"]
    counted: dict[str, UInt32[Array, " pairings"]]
    valid: Bool[Array, ""]
    watcher: Watcher | None


def _by_steps(
    setting: Setting, draws: Draws, first: Array, length: Array | int, start: UnitCarry
) -> PlayedSteps:
    """One step at a time: the least work, so the best on a CPU."""

    def play(
        index: Array, image: Image, totals: _CarriedCounts
    ) -> tuple[tuple[Change, ...], _CarriedCounts]:
        outcome = play_at(setting, draws, image, index)
        pairing = _step_at(draws, index).meeting.pairing if len(setting.members) > 1 else 0
        games, counted = jax.tree.map(
            lambda total, amount: put(total, pairing, take(total, pairing) + amount),
            totals[:2],
            (_GAME + outcome.helped, outcome.counted),
        )
        valid = still_valid(totals.valid, outcome.all_exist)
        watcher = totals.watcher and totals.watcher.after_step(setting, image, outcome.changes)
        return outcome.changes, _CarriedCounts(games, counted, valid, watcher)

    assert setting.layout.steps < _GAME
    none, (image, watcher) = GameCounts.none(setting), start
    totals = _CarriedCounts(none.helped, none.counted, jnp.asarray(True), watcher)
    # A GPU launches a kernel just to count a loop's turns.
    unroll = _UNROLLED if setting.how.platform == "gpu" and isinstance(length, int) else 1
    with named("steps", setting.layout.steps if unroll == 1 else None):
        image, totals = in_turns(length, play, image, totals, batch_of(setting), first, unroll)
    games, counted, valid, watcher = totals
    # Runs in lockstep then keep one count of their games, and not one each.
    played = decided_by(games // _GAME, draws.meeting.pairing, first, length)
    return PlayedSteps(
        image, GameCounts(played, games % _GAME, counted), jnp.int32(length), valid, watcher
    )


class _Reads(NamedTuple):
    donor: bool
    others: bool


def _what_a_step_reads(setting: Setting, draws: Draws, image: Image) -> _Reads:
    """Trace a step, and follow its results back to the rows that they depend on."""
    step, rows = jax.tree.map(lambda column: column[0], (draws, image))

    def play(own: Image, everything: Image) -> Outcome:
        return play_step(setting, step, own, rows, everything)

    return _Reads(*arguments_read(play, rows, image))


def _last_writer(donor: Array, rows: Array, before: Array, on_cpu: bool) -> Int32[Array, "..."]:
    """For each of `rows`, the last step to write it among those `before` some place, or -1."""
    size = len(donor)
    steps = jnp.arange(size, dtype=jnp.int32)
    if on_cpu:
        writes = jnp.pad(jnp.sort(donor * size + steps), (1, 0), constant_values=-1)
        last = writes[jnp.searchsorted(writes, rows * size + before) - 1]
        return jnp.maximum(last - rows * size, -1)
    # A TPU takes a minute to compile a sort, so it compares all with all.
    writes = (rows[..., None] == donor) & (steps < before[..., None])
    return jnp.where(writes, steps, -1).max(axis=-1)


class _Level(NamedTuple):
    depth: Array
    # The steps whose rows are final, because so are those that they read.
    settled: Bool[Array, " steps"]
    games: GameCounts
    written: Image
    valid: Bool[Array, " steps"]


def _by_levels(
    setting: Setting, draws: Draws, image: Image, first: Array, length: Array, reads_donor: bool
) -> PlayedSteps:
    """All steps at once, repeated until the longest chain of dependent steps has settled.

    That is more work in far fewer sequential iterations, which is what an accelerator needs.
    """
    size = setting.layout.steps
    steps = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, first, size), draws)
    places, everywhere = jnp.arange(size, dtype=jnp.int32), jnp.ones(size, bool)
    active = places < length
    donor, recipient, *_ = steps.meeting
    parties = jnp.stack([recipient, donor])[: 1 + reads_donor]
    last_writer = partial(_last_writer, donor, on_cpu=setting.how.on_cpu)
    sources = last_writer(parties, places)
    stored = tuple(plane[parties] for plane in image)

    def play(step: Draws, rows: Image) -> Outcome:
        about_recipient, about_donor = (tuple(plane[i] for plane in rows) for i in (0, -1))
        return play_step(setting, step, about_donor, about_recipient, image)

    def is_unfinished(level: _Level) -> Array:
        return (active & ~level.settled).any()

    def next_level(level: _Level) -> _Level:
        rows = tuple(
            jnp.where((sources < 0)[..., None], old, new[sources])
            for old, new in zip(stored, level.written, strict=True)
        )
        outcome = jax.vmap(play, (0, 1))(steps, rows)
        return _Level(
            level.depth + is_unfinished(level).astype(jnp.int32),
            ((sources < 0) | level.settled[sources]).all(axis=0),
            GameCounts(nobody + 1, outcome.helped, outcome.counted),
            tuple(map(jnp.asarray, outcome.changes[0].words)),
            still_valid(everywhere, outcome.all_exist),
        )

    nobody, none = jnp.zeros(size, jnp.uint32), GameCounts.none(setting)
    unplayed = jax.tree.map(lambda _: nobody, none)
    start = _Level(jnp.int32(0), ~everywhere, unplayed, tuple(x[0] for x in stored), everywhere)
    # A further level changes no settled row, so a batch can go on until all of it has finished.
    with named("levels"):
        end = lax.while_loop(lambda level: any_in_batch(is_unfinished(level)), next_level, start)

    def with_written(plane: Array, rows: Array) -> Array:
        if size == setting.n:
            last = last_writer(places, length)
            return jnp.where(last[:, None] < 0, plane, rows[last])
        # A part of a unit writes few of the rows.
        stands = last_writer(donor, length) == places
        return plane.at[jnp.where(stands, donor, setting.n)].set(rows, mode="drop")

    image, pairing = tuple(map(with_written, image, end.written)), steps.meeting.pairing
    games = jax.tree.map(lambda x, each: by_masks(x, pairing, each * active), none, end.games)
    return PlayedSteps(image, games, end.depth, (end.valid | ~active).all())
