"""`play`: a run as the log of its decisions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import as_size
from .._base.types import IntLike, KeyLike
from .._device.backend import portable_jit
from .._device.programs import is_under_transformation
from .._model.decisions import Decisions
from .._model.model import Model, check_model, group_count, groups_of
from .._norms import told_apart
from . import arguments
from .game import Game, init, step
from .launch import compilable

_MOST_DECISIONS = 2_000_000


def play(
    model: Model, key: KeyLike, *, time: IntLike, start: arguments.StartLike = "good"
) -> Decisions:
    """The run that `simulate` plays, as a log in which every decision is a round of its own.

    In a mixed population, the log's further column `norm` holds the donor's norm.

    Args:
        model: Any model that `simulate` takes.
        key: A JAX key. Several, as from `jax.random.split`, play a session each.
        time: The length, in units of `n` decisions. A log holds up to 2,000,000 decisions.
        start: The first opinions, as for `simulate`.
    """
    check_model(model)
    arguments.check_size(model)
    if is_under_transformation(model, key, time, start):
        raise ValueError("play returns a concrete log; under jit or vmap, scan over jaxrep.step")
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    are_several = len(getattr(key, "shape", ())) == 2 - is_typed
    keys = list(key) if are_several else [key]  # pyright: ignore[reportArgumentType]
    steps = as_size("time", time, 1) * int(model.n)
    as_size("the number of decisions", steps * len(keys), 1, _MOST_DECISIONS)

    played = [_acts(compilable(model), init(model, each, start=start), steps) for each in keys]
    valid, donor, recipient, helped = (np.hstack(x) for x in zip(*played, strict=True))
    if not valid.all():
        raise ValueError("a mechanism named an individual who does not exist")
    further = {}
    if group_count(model):
        names = np.array(told_apart(model.norm.names))
        further["norm"] = names[np.asarray(groups_of(model))[donor]]
    session = np.repeat(np.arange(len(keys)), steps) if are_several else None
    return Decisions(donor, recipient, helped, round="each", session=session, further=further)


@portable_jit
def _acts(model: Model, game: Game, steps: int) -> tuple[Array, ...]:
    def one(game: Game, _: None) -> tuple[Game, tuple[Array, ...]]:
        game, act = step(model, game)
        return game, (act.donor, act.recipient, act.helped)

    game, acts = lax.scan(one, game, length=steps)
    return game.valid, *acts
