"""`init` and `step`: the process one step at a time, for a loop of the user's own."""

import dataclasses
import weakref
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from .._base import bits
from .._base.checks import as_array, nan_unless, whole_or
from .._base.printing import Printable
from .._base.types import ArrayLike, IntLike, KeyLike
from .._device.backend import alone_or_batched, over_batch, portable_jit, standard_promotion
from .._device.bundle import Bundle
from .._device.programs import is_traced
from .._engine import single_steps
from .._engine.layout import Execution, acts_judged
from .._engine.rule import Overrides
from .._engine.schedules import counted_names
from .._engine.setting import keepers
from .._engine.single_steps import Choices, Clock, StepCarry, StepReport
from .._model.game import transfers_of
from .._model.matrices import as_frame, as_image
from .._model.model import (
    Model,
    check_model,
    class_shape,
    mechanisms_of,
    pairs_with_itself,
)
from .._random.stream import generator_key, key_words
from .._step.mechanism import name_of
from .._step.validation import overrides
from . import arguments
from .launch import compilable
from .run import State

_Result = TypeVar("_Result")
#: A value, or a function from the value that it replaces to the new one.
Override: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | None
_ON_ONE_CPU, _ANYWHERE = Execution("cpu", "steps"), Execution("gpu", "steps")
# The traced individuals that games have announced, by identity and `n`. They need no check.
_ANNOUNCED: weakref.WeakValueDictionary[tuple[int, int], Array] = weakref.WeakValueDictionary()


class _Structure(NamedTuple):
    """What two models must have in common for a game to pass from one to the other."""

    n: int
    groups: int
    tags: int
    mechanisms: tuple[str, ...]
    # For each row of memory, the mechanism that keeps it, and whether it is about tags.
    memory: tuple[tuple[str, bool], ...]

    @staticmethod
    def of(model: Model) -> "_Structure":
        names = tuple(name_of(type(each)) for each in mechanisms_of(model))
        memory = tuple((name_of(type(each)), each.remembers_tags) for each in keepers(model))
        return _Structure(int(model.n), *class_shape(model), names, memory)


class Game(Printable):
    """A population between two steps. It is a pytree, to be carried through your own loop."""

    _key: UInt32[Array, "*batch 4"]
    _at: StepCarry
    _structure: _Structure = eqx.field(static=True)

    @property
    def _clock(self) -> Clock:
        return _clock(self._at.clock)

    @property
    def donor(self) -> Int32[Array, "*batch"]:
        """Who acts in the next step, unless you name another."""
        return self._announced(self._clock.donor)

    @property
    def recipient(self) -> Int32[Array, "*batch"]:
        """Whom that donor meets, unless you name another."""
        return self._announced(self._clock.recipient)

    @property
    def time(self) -> Int32[Array, "*batch"]:
        """How many whole units of time, of `n` steps each, have passed since the first start."""
        return self._clock.unit

    @property
    def valid(self) -> Bool[Array, "*batch"]:
        """False from the moment that a traced individual, rate or image was out of range."""
        return self._clock.valid

    def opinion(self, observer: ArrayLike, target: ArrayLike) -> Bool[Array, "..."]:
        """Whether `observer` thinks well of `target`. Arrays of individuals broadcast."""
        return self._read(_opinion, "", observer=observer, target=target)

    def opinions_of(self, target: ArrayLike) -> Bool[Array, "... n"]:
        """Who thinks well of `target`."""
        return self._read(_opinions_of, "n", target=target)

    def opinions_by(self, observer: ArrayLike) -> Bool[Array, "... n"]:
        """Of whom `observer` thinks well."""
        return self._read(bits.column, "n", observer=observer)

    def _announced(self, individual: Array) -> Array:
        _ANNOUNCED[id(individual), self._structure.n] = individual
        return individual

    def _read(self, read: Callable[..., Array], axes: str, **given: ArrayLike) -> Array:
        n = self._structure.n
        individuals = {name: _as_individuals(name, each, n) for name, each in given.items()}
        found = _looked_up(read, axes, self, *individuals.values())
        # A truth value cannot be NaN, and reading cannot change `valid`, so a traced one raises.
        for name, each in given.items():
            if is_traced(each) and (id(each), n) not in _ANNOUNCED:
                is_outside = bits.unsigned(individuals[name]) >= n
                found = eqx.error_if(found, is_outside, f"{name} must be from 0 to {n - 1}")
        return found

    @property
    def image(self) -> Bool[Array, "*batch n n"]:
        """The image matrix, as `[observer, target]`."""
        return _state(self, jnp.asarray(True)).image

    @property
    @standard_promotion
    def state(self) -> State:
        """A `start` from which `simulate` goes on. The game must be at the end of a unit."""
        at_end = self._clock.place == 0
        if not is_traced(at_end) and not at_end.all():
            raise ValueError(
                "a game has a state only after a whole number of units, of n steps each; to start "
                "from its opinions alone, pass game.image"
            )
        return _state(self, at_end)

    def with_image(self, image: ArrayLike) -> "Game":
        """The same game with another image matrix `[observer, target]`.

        A mechanism's memory of an opinion that changes, such as its score, starts afresh. The
        image is taken as it is, so under `Institution` all its rows should be alike.
        """
        opinions, valid = as_image("image", image)
        if (frame := as_frame(image)) is not None and list(frame.index) != [*range(len(frame))]:
            raise ValueError(
                "image has labels, which a game cannot match to its individuals: put its rows and "
                "columns in their order, and pass image.to_numpy(float)"
            )
        if opinions.shape != (shape := (*self.valid.shape, *[self._structure.n] * 2)):
            raise ValueError(f"image must have shape {shape}, got {opinions.shape}")
        return _with_image(self, opinions, valid)

    def _shown(self) -> dict[str, object]:
        shown = {name: getattr(self, name) for name in ("time", "donor", "recipient", "valid")}
        return {"n": self._structure.n, **shown}


_clock = portable_jit(Bundle.open)


def _opinion(opinions: Array, observer: Array, target: Array) -> Array:
    word = bits.take(bits.take(opinions, target), observer >> 5)
    return (word >> bits.place_in_word(observer)) & 1 == 1


def _opinions_of(opinions: Array, target: Array) -> Array:
    return bits.unpack(bits.take(opinions, target), len(opinions))


@portable_jit
def _looked_up(read: Callable[..., Array], axes: str, game: Game, *individuals: Array) -> Array:
    signature = f"(n,words){',()' * len(individuals)}->({axes})"
    found = jnp.vectorize(read, signature=signature)(game._at.image[0], *individuals)
    # Otherwise XLA may read the opinion again after the step, and so copy the whole image.
    return lax.optimization_barrier(found)


@portable_jit
def _state(game: Game, is_whole: Array) -> State:
    opinions, *memory = (plane & bits.everyone(game._structure.n) for plane in game._at.image)
    rows, names = jnp.stack(memory, -3) if memory else None, game._structure.memory
    time = jnp.where(game.valid & is_whole, game.time, -1)
    return State(opinions, time, rows, tuple(name for name, _ in names) or None)


@portable_jit
def _with_image(game: Game, opinions: Array, valid: Array) -> Game:
    (old, *memory), new = game._at.image, bits.pack(opinions.mT)
    rows = zip(memory, game._structure.memory, strict=True)
    kept = (row if is_about_tags else row & ~(old ^ new) for row, (_, is_about_tags) in rows)
    clock = over_batch(Bundle.of, valid.shape)(game._clock._replace(valid=game.valid & valid))
    return dataclasses.replace(game, _at=game._at._replace(image=(new, *kept), clock=clock))


class Act(Printable):
    """What happened in one step.

    Attributes:
        donor: Who acted.
        recipient: Whom the donor helped or refused.
        likes: Whether the donor took the recipient for good.
        intends: Whether the donor meant to help, before `e1`.
        helped: Whether the donor helped. These three are false if the game is not valid.
        counted: All that the mechanisms count, by `"mechanism.name"`: 0 or 1, or for a row the
            share of observers.
        cost: What the mechanisms' transfers cost the donor. The cost of help is not included.
        gain: What they gave the recipient. Both are NaN if the game is not valid.
    """

    donor: Int32[Array, "*batch"]
    recipient: Int32[Array, "*batch"]
    likes: Bool[Array, "*batch"]
    intends: Bool[Array, "*batch"]
    helped: Bool[Array, "*batch"]
    counted: dict[str, Array]
    cost: Float[Array, "*batch"]
    gain: Float[Array, "*batch"]
    # Packed, so that a scan which keeps every act takes little memory.
    _observers: UInt32[Array, "*batch words"]
    _approves: UInt32[Array, "*batch words"]
    _n: int = eqx.field(static=True)

    @property
    @standard_promotion
    def observers(self) -> Bool[Array, "*batch n"]:
        """Who observed."""
        return bits.unpack(self._observers, self._n)

    @property
    @standard_promotion
    def approves(self) -> Bool[Array, "*batch n"]:
        """Who approved of the act before `e2`, or would have if they had observed it.

        Where each observer judges several acts of its own, it is about the first.
        """
        return bits.unpack(self._approves, self._n)


def init(model: Model, key: KeyLike, *, start: arguments.StartLike = "good") -> Game:
    """Begin a game, to be played by `step`.

    Args:
        model: Any model that `simulate` takes.
        key: A JAX key, from which all of the game's noise comes.
        start: The first opinions, as for `simulate`.
    """
    check_model(model)
    arguments.check_size(model)
    return _init(compilable(model), key_words(key), arguments.as_start(start, model, 0))


@portable_jit
def _init(model: Model, words: Array | np.ndarray, start: arguments.Start) -> Game:
    model, key = arguments.forbid_derivatives(model), generator_key(words)
    setting = single_steps.setting_for_steps(model, _ANYWHERE)
    counted_names(setting)  # refuses a transfer that names no count
    image, begin = arguments.starting_image(setting, key, start)
    at = single_steps.first_position(setting, key, image, begin)
    # XLA takes constant work out of a loop only if the loop carries something that never changes.
    return Game(lax.optimization_barrier(key), at, _Structure.of(model))


def step(
    model: Model,
    game: Game,
    *,
    donor: IntLike | None = None,
    recipient: IntLike | None = None,
    intends: Override = None,
    helped: Override = None,
    observers: Override = None,
    approves: Override = None,
    as_of: Game | None = None,
) -> tuple[Game, Act]:
    """Play one step, and after the last step of a unit of time, its events.

    With nothing overridden, `n * time` steps are the run that `simulate` plays. Each of `intends`,
    `helped`, `observers` and `approves` is Boolean, or a pure function of the value that it
    replaces. The mechanisms' hooks still follow, and no override changes any random draw.

    Args:
        model: The model that began the game. Its rates and tables may change from step to step.
        game: From `init`, or from the step before.
        donor: Who acts, in place of `game.donor`.
        recipient: Whom it meets, in place of `game.recipient`. A pair that you name need not be
            one that the model could draw.
        intends: Whether the donor means to help, in place of its norm and before `e1`.
        helped: Whether the donor helps, after `e1`.
        observers: Who observes: `n` truth values, or one for all.
        approves: Who approves of the act, in place of their norms and before `e2`; likewise.
        as_of: An earlier game, by whose opinions the donor acts and the observers judge. Several
            steps as of one game are one simultaneous round.

    Returns:
        The game after the step, and the `Act`.
    """
    check_model(model)
    _check_game("game", game, model)
    if as_of is not None:
        _check_game("as_of", as_of, model)
    given = {"intends": intends, "helped": helped, "observers": observers, "approves": approves}
    _check_meaning(model, {name for name, value in given.items() if value is not None})
    if donor is not None and recipient is None:
        _require_any_recipient(model)
    n, model = int(model.n), compilable(model)
    donor, recipient = _as_party("donor", donor, n), _as_party("recipient", recipient, n)
    known = Overrides(_as_table("intends", intends), _as_table("helped", helped))

    # Functions are called here, so that they may close over any value and never recompile a step.
    if callable(observers) or callable(approves):
        usual = _preview(model, game, as_of, Choices(donor, recipient, known))
        if callable(observers):
            observers = observers(bits.unpack(usual.observers, n))
        if callable(approves):
            approves = approves(bits.unpack(usual.by_norm, n))
    if given["observers"] is not None:
        known = known._replace(observers=_packed(_as_flags("observers", observers, (n,)), n))
    if given["approves"] is not None:
        known = known._replace(approves=_packed(_as_flags("approves", approves, (n,)), n))
    at, act = _step(model, game, as_of, Choices(donor, recipient, known))
    return dataclasses.replace(game, _at=at), act


def _check_game(name: str, game: object, model: Model) -> None:
    if not isinstance(game, Game):
        raise ValueError(f"{name} must be a Game, from init or step, got {type(game).__name__}")
    if game._at.clock.words.ndim > 1:
        raise ValueError(f"{name} is a batch of shape {game.valid.shape}: map step with jax.vmap")
    for field, own in _Structure.of(model)._asdict().items():
        if own != (theirs := getattr(game._structure, field)):
            raise ValueError(
                f"{name} is of another model: it has {field} = {theirs}, and this model has {own}. "
                "A rate such as observation, if any step has it, must be given to init too"
            )


def _check_meaning(model: Model, given: set[str]) -> None:
    def refuse(names: set[str], reason: str) -> None:
        if given & names:
            raise ValueError(f"{min(given & names)} has no meaning under {kind}: {reason}")

    for mechanism in model.mechanisms:
        kind = type(mechanism).__name__
        if overrides(mechanism, "own_recipients"):
            refuse({"intends", "helped"}, "each observer judges an act of its own")
        if int(mechanism.acts_judged()) > 1:
            refuse({"approves"}, f"each observer judges {acts_judged(model)} acts")
        if "observation" in mechanism.excludes and not overrides(mechanism, "observers"):
            refuse({"observers"}, "it needs everyone to observe")


def _require_any_recipient(model: Model) -> None:
    if model.graph is not None or not pairs_with_itself(model):
        raise ValueError(
            "donor needs a recipient beside it, because in this model game.recipient may be "
            "someone whom that donor never meets"
        )


def _as_individuals(name: str, value: ArrayLike, n: int) -> Array:
    array = as_array(name, value) if is_traced(value) else np.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(f"{name} must be an integer from 0 to {n - 1}, got dtype {array.dtype}")
    if isinstance(array, jax.Array):
        return whole_or(-1, array)
    if (outside := (array < 0) | (array >= n)).any():
        raise ValueError(f"{name} must be from 0 to {n - 1}, got {array[outside].flat[0]}")
    return as_array(name, array, np.int32)


def _as_party(name: str, value: IntLike | None, n: int) -> Array | None:
    if value is None:
        return None
    if (individual := _as_individuals(name, value, n)).ndim:
        raise ValueError(f"{name} must be one individual, got shape {individual.shape}")
    return individual


def _as_flags(name: str, value: object, shape: tuple[int, ...] = ()) -> Array:
    flags = as_array(name, value)
    if flags.dtype != bool:
        raise ValueError(
            f"{name} must be Boolean, got dtype {flags.dtype}: compare an action, as in x == 1, "
            "or draw from a chance, as in jax.random.bernoulli(key, x)"
        )
    if flags.shape not in ((), shape):
        each = f", or one for each of the {shape[0]:,} individuals" if shape else ""
        raise ValueError(f"{name} must be one truth value{each}, got shape {flags.shape}")
    return flags


def _as_table(name: str, value: Override) -> Array | None:
    """What replaces a no and a yes, as two bits."""
    if value is None:
        return None
    both = [value(jnp.asarray(x)) if callable(value) else value for x in (False, True)]
    if_no, if_yes = (_as_flags(name, each).astype(jnp.uint32) for each in both)
    return if_no | if_yes << 1


@portable_jit
def _packed(flags: Array, n: int) -> Array:
    return bits.pack(jnp.broadcast_to(flags, n))


def _on_any_device(
    play: Callable[..., _Result], model: Model, game: Game, as_of: Game | None, choices: Choices
) -> _Result:
    if as_of is not None:
        earlier = choices.overrides._replace(as_of=as_of._at.image)
        choices = choices._replace(overrides=earlier, valid=as_of.valid)

    def played(how: Execution, model: Model, *given: PyTree) -> _Result:
        return play(single_steps.setting_for_steps(model, how), *given)

    both = partial(played, _ON_ONE_CPU), partial(played, _ANYWHERE)
    model = arguments.forbid_derivatives(model)
    return alone_or_batched(*both, model, game._key, game._at, choices)


@portable_jit
def _preview(model: Model, game: Game, as_of: Game | None, choices: Choices) -> StepReport:
    return _on_any_device(single_steps.preview, model, game, as_of, choices)


@portable_jit
def _step(model: Model, game: Game, as_of: Game | None, choices: Choices) -> tuple[StepCarry, Act]:
    at, bundle = _on_any_device(single_steps.play_one, model, game, as_of, choices)
    n, report = int(model.n), bundle.open()
    counted = {name: amount.astype(float) / n for name, amount in report.counted.items()}
    worths = (counted[name] * worth for name, worth in transfers_of(model).items())
    valid = at.clock.open().valid
    cost, gain = nan_unless(valid, sum(worths, jnp.zeros(2)))
    # A truth value cannot be NaN. But `average` does not trust a series that stops varying.
    likes, intends, helped = (flag & valid for flag in report[2:5])
    pair, rows = (report.donor, report.recipient), (report.observers, report.approves)
    return at, Act(*pair, likes, intends, helped, counted, cost, gain, *rows, n)
