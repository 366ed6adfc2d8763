"""A loop whose iterations each read the image and then change a little of it, in place."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._base.bits import unsigned
from .._device.loops import longest, repeat
from .._step.views import Change
from .setting import Image, Setting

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
    if setting.lanes.width:
        return "uneven" if counts_differ else "even"
    return "none" if setting.on_cpu else "uneven"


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
) -> tuple[Image, _Totals]:
    """Call `play(index, image, totals)` for `count` indices from `first`, and apply its changes."""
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
        end = repeat(count, lambda place, loop: iterate(first + place, loop), start)
    else:
        fills_a_vector = batch == "none" and image[0].shape[-1] >= _WORDS_OF_A_VECTOR
        loop = _in_columns if fills_a_vector else lax.fori_loop
        end = loop(zero + first, first + longest(count), iterate, start)
    return applied(end.image, end.held), end.totals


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

    def iterate(index: Array, loop: _WriteLoop) -> _WriteLoop:
        changes, totals = play(index, loop.image, loop.totals)
        return _WriteLoop(applied(loop.image, changes), (), totals)

    def several(group: Array, loop: _WriteLoop) -> _WriteLoop:
        for place in range(_UNROLLED):
            loop = iterate(first + group * _UNROLLED + place, loop)
        return loop

    groups = count // _UNROLLED
    loop = lax.fori_loop(jnp.int32(0), groups, several, _WriteLoop(image, (), totals))
    end = lax.fori_loop(first + groups * _UNROLLED, first + count, iterate, loop)
    return end.image, end.totals
