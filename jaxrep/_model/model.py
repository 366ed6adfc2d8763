"""A population, its norms, its noise and its mechanisms."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.checks import as_size, check_range, within
from .._base.host import array_library, real_type
from .._base.printing import Verbatim, as_call
from .._base.types import ArrayLike, BoolLike, IntLike, Numbers, RealLike
from .._device.programs import is_traced
from .._norms import Norm, NormLike, NormsLike, as_norm, batch_shape, norm_is_valid
from .._step.mechanism import (
    Coin,
    Coins,
    Mechanism,
    Need,
    label,
    name_of,
    parameters_of,
    with_fields,
)
from .._step.parameters import Parameter, Value, choice, declared, flag, parameter
from .._step.validation import as_mechanisms, check_mechanisms, needs_of, order_matters, overrides
from ..mechanisms import Observation, PerceptionError
from .graph import Graph, GraphLike, as_graph

#: Keywords of `Model` that stand for a mechanism with one parameter.
SHORTHANDS: Mapping[str, type[Mechanism]] = {
    name_of(kind): kind for kind in (Observation, PerceptionError)
}
_COUNTS = Parameter("How many follow each norm.", 0, math.inf, "whole", per_group=True)
_SHARES = Parameter("The share who follow each norm.", 0, 1, per_group=True)
_MOST_TAGS = 256
_TAGS = Parameter("Each individual's tag.", 0, _MOST_TAGS - 1, "whole")
# Solvers and finite differences step a little off the simplex.
_SHARES_SLACK = 1e-3


def _shorthand(kind: type[Mechanism]) -> Parameter:
    return next(iter(parameters_of(kind).values()))


class Model(eqx.Module):
    """Everything that defines the process.

    Args:
        norm: A `Norm` or its name; or, with `counts` or `shares`, a list of them.
        n: The number of individuals, at least 2, or `math.inf` for theory. It may be left out
            where `counts` or `shares` tells it.
        e1: The chance, in [0, 1/2], that an action comes out as its opposite.
        e2: The chance, in [0, 1/2], that an observer's verdict comes out as its opposite.
        counts: How many follow each norm. The sum is `n`; a group may be empty. Individuals are
            numbered group by group.
        observation: Shorthand for the mechanism `Observation`: the chance that a bystander sees
            an interaction. By default everyone sees everything.
        perception_error: Shorthand for the mechanism `PerceptionError`: the chance, in [0, 1/2],
            that an observer sees the opposite action.
        self_pairing: Whether the donor may be drawn as its own recipient.
        one_sided_error: If true, `e1` turns cooperation into defection but never the reverse.
        graph: Draw (donor, recipient) uniformly from the edges of a networkx graph, an adjacency
            matrix `[donor, recipient]`, a list of undirected edges, or a result of `read_graph`.
            Observers need no edge.
        mechanisms: Changes to the step: those in `jaxrep.mechanisms`, or your own.
        recipient_error: The chance, in [0, 1/2], that an observer's opinion of the recipient
            flips after a step, whether or not its norm judges the recipient.
        shares: With `n = math.inf`, the share who follow each norm. The sum is 1.
        judge_recipient_by: Which opinion of the donor a norm's `recipient` table reads: the
            `"new"` one, just formed, or the `"old"` one, from before the step.
        tags: An integer from 0 up for each individual, which is fixed for life whatever its norm.
            They change nothing unless a mechanism reads them.
        tag_count: The number of tags, up to 256 and up to `n`. By default one more than the
            largest, so it is needed only if `tags` is traced.
    """

    norm: Norm
    n: int | float = eqx.field(static=True)
    counts: Int[Array, "..."] | None
    shares: Float[Array, "..."] | None
    graph: Graph | None
    mechanisms: tuple[Mechanism, ...]
    tags: Int[Array, "..."] | None
    tag_count: int | None = eqx.field(static=True)
    e1: Array = parameter(0, 0.5, help="The chance that an action is flipped.")
    e2: Array = parameter(0, 0.5, help="The chance that a verdict is flipped.")
    observation: Array | None = _shorthand(Observation).field(None)
    perception_error: Array | None = _shorthand(PerceptionError).field(None)
    recipient_error: Array | None = Parameter(
        "The chance that an opinion of the recipient is flipped.", 0, 0.5
    ).field(None)
    self_pairing: bool = flag(default=True, help="Whether a donor may be its own recipient.")
    one_sided_error: bool = flag(help="Whether e1 only turns cooperation into defection.")
    judge_recipient_by: str = choice(
        "new", "old", help="Which opinion of the donor counts in judging the recipient: new or old."
    )

    def __init__(
        self,
        norm: NormLike | NormsLike,
        *,
        n: IntLike | None = None,
        e1: RealLike,
        e2: RealLike,
        counts: ArrayLike | None = None,
        observation: ArrayLike | None = None,
        perception_error: ArrayLike | None = None,
        self_pairing: BoolLike = True,
        one_sided_error: BoolLike = False,
        graph: GraphLike | None = None,
        mechanisms: Mechanism | Iterable[Mechanism] = (),
        recipient_error: RealLike | None = None,
        shares: ArrayLike | None = None,
        judge_recipient_by: str = "new",
        tags: ArrayLike | None = None,
        tag_count: IntLike | None = None,
    ) -> None:
        arguments = locals()
        n = _implied_size(counts, shares) if n is None else n
        self.n = math.inf if isinstance(n, float) and n == math.inf else as_size("n", n, 2)
        if self.n == math.inf and any(x is not None for x in (counts, graph, tags)):
            raise ValueError("n must be finite when counts or graph is given, and with tags")
        if self.n != math.inf and shares is not None:
            raise ValueError("shares describes an infinite population: leave out n, or use counts")
        self.norm = _as_population(norm, mixed=counts is not None or shares is not None)
        self.counts = None if counts is None else cast(Array, _COUNTS.convert("counts", counts))
        self.shares = None if shares is None else cast(Array, _SHARES.convert("shares", shares))
        if self.shares is not None and not is_traced(shares):
            _check_underflow(np.asarray(shares, float), self.shares.dtype)
        self.graph = None if graph is None else as_graph(graph, int(self.n))
        self.mechanisms = as_mechanisms(mechanisms)
        self.tags, self.tag_count = _as_tags(tags, tag_count, self.n)
        for name, declaration in declared(Model).items():
            left_off = arguments[name] is None and is_optional(name)
            setattr(self, name, None if left_off else declaration.convert(name, arguments[name]))

    def __check_init__(self) -> None:
        check_model(self)

    def replace(self, **changes: "Argument") -> "Model":
        """A copy with some arguments changed, checked like a new model.

        A mechanism's parameter goes by its full name: `model.replace(**{"gossip.rate": 2})`.
        """
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        own = {name: value for name, value in changes.items() if name in arguments}
        if "mechanisms" in own:
            own["mechanisms"] = as_mechanisms(own["mechanisms"])
        if "tags" in own and not is_traced(own["tags"]):
            arguments["tag_count"] = None
        arguments |= own
        listed = {name_of(type(each)): each for each in arguments["mechanisms"]}
        # A keyword replaces the mechanism that it is shorthand for.
        if "mechanisms" not in own:
            for name in own.keys() & SHORTHANDS.keys():
                listed.pop(name, None)
                arguments["mechanisms"] = tuple(listed.values())

        fields: dict[str, dict[str, object]] = {}
        for name in sorted(changes.keys() - own.keys()):
            owner, _, field = name.partition(".")
            if arguments.get(owner) is not None and owner in SHORTHANDS and field == "chance":
                arguments[owner] = changes[name]
            elif owner in listed and field in parameters_of(type(listed[owner])):
                fields.setdefault(owner, {})[field] = changes[name]
            else:
                kinds = map(type, listed.values())
                labels = [label(kind, x) for kind in kinds for x in parameters_of(kind)]
                known = ", ".join([*arguments, *labels])
                raise ValueError(f"this Model has no {name!r}; it has {known}")
        if fields:
            changed = {name: with_fields(listed[name], new) for name, new in fields.items()}
            arguments["mechanisms"] = tuple((listed | changed).values())
        return Model(**arguments)

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        shown = {"n": self.n, "counts": self.counts, "shares": self.shares, "tags": self.tags}
        for name in declared(Model):
            value = getattr(self, name)
            is_default = isinstance(value, bool | str) and value == defaults[name]
            shown[name] = None if is_default else value
        shown |= {"graph": self.graph, "mechanisms": list(self.mechanisms) or None}
        # `Model` takes names, so the calls that make norms from them can be left out.
        norm = repr(self.norm)
        for call in ("Norm.named(", "Norm.stack("):
            norm = norm.removeprefix(call)[:-1] if norm.startswith(call) else norm
        return as_call("Model", {"": Verbatim(norm)} | shown)


#: Whatever `Model` takes for one of its arguments.
Argument: TypeAlias = ArrayLike | NormLike | NormsLike | GraphLike | Mechanism | None


class Declared(NamedTuple):
    declaration: Parameter
    value: Value


def is_optional(name: str) -> bool:
    """Whether one of `Model`'s own parameters may be None, which turns its feature off."""
    return Model.__dataclass_fields__[name].default is None


def parameters_in(model: Model) -> dict[str, Declared]:
    """Each parameter that the model has, its mechanisms' included, by the name `replace` takes."""
    found = {
        name: Declared(declaration, getattr(model, name))
        for name, declaration in declared(Model).items()
        if getattr(model, name) is not None
    }
    for mechanism in model.mechanisms:
        kind = type(mechanism)
        for field, declaration in parameters_of(kind).items():
            found[label(kind, field)] = Declared(declaration, getattr(mechanism, field))
    return found


def mechanisms_of(model: Model) -> tuple[Mechanism, ...]:
    """All that change the step: those that keywords stand for, then those that are listed."""
    values = {kind: getattr(model, name) for name, kind in SHORTHANDS.items()}
    return (*(kind(x) for kind, x in values.items() if x is not None), *model.mechanisms)  # pyright: ignore[reportCallIssue]


def in_shorthand(model: Model) -> Model:
    """The same model, with a keyword in place of each listed mechanism that has one.

    Keywords act before the list, so a mechanism whose place in it could matter is left there.
    """
    keywords: dict[str, Value] = {}
    rest: list[Mechanism] = []
    for mechanism in model.mechanisms:
        kind = type(mechanism)
        if kind in SHORTHANDS.values() and not any(order_matters(x, mechanism) for x in rest):
            keywords[name_of(kind)] = getattr(mechanism, next(iter(parameters_of(kind))))
        else:
            rest.append(mechanism)
    return model.replace(mechanisms=rest, **keywords) if keywords else model


def group_count(model: Model) -> int | None:
    """The number of groups, or None if the population is not mixed."""
    sizes = model.shares if model.counts is None else model.counts
    return None if sizes is None else sizes.shape[-1]


def judges_recipient(model: Model) -> bool:
    return model.norm.recipient is not None or model.recipient_error is not None


def all_needs(model: Model) -> Iterator[tuple[Mechanism, str, Need]]:
    """All that the mechanisms draw, with the method that asks for it."""
    for mechanism in mechanisms_of(model):
        for method in ("needs", "meeting_needs", "event_needs", "unit_needs"):
            yield from ((mechanism, method, x) for x in needs_of(mechanism, method).values())


def chance_of(need: Coin | Coins, model: Model) -> ArrayLike:
    return getattr(model, need.chance) if isinstance(need.chance, str) else need.chance


def event_count(mechanism: Mechanism, model: Model) -> IntLike:
    if mechanism.remembers_tags and not overrides(mechanism, "events"):
        return model.tag_count or 0
    return mechanism.events(int(model.n))


def pairs_with_itself(model: Model) -> bool:
    """Whether a donor can be its own recipient."""
    return model.self_pairing and not any(x.rules_out_self_pairing for x in model.mechanisms)


def _implied_size(counts: ArrayLike | None, shares: ArrayLike | None) -> int | float:
    if counts is not None and not is_traced(counts):
        return int(np.asarray(_COUNTS.convert("counts", counts), np.int64).sum())
    if counts is None and shares is not None:
        return math.inf
    raise ValueError("Model needs n; or for a list of norms, shares or concrete counts")


def _as_tags(
    tags: ArrayLike | None, count: IntLike | None, n: int | float
) -> tuple[Array | None, int | None]:
    if tags is None:
        if count is not None:
            raise ValueError("tag_count needs tags")
        return None, None
    if count is None and is_traced(tags):
        raise ValueError("tags are traced, so give tag_count too, which fixes the size of results")
    checked = cast(Array, _TAGS.convert("tags", tags))
    count = np.asarray(checked).max(initial=0) + 1 if count is None else count
    return checked, as_size("the number of tags", count, 1, int(min(n, _MOST_TAGS)))


def _check_underflow(shares: np.ndarray, dtype: np.dtype) -> None:
    """The difference matters: a tiny share can invade, and a share of 0 cannot."""
    least = float(jnp.finfo(dtype).tiny)
    if dtype == np.float32 and ((shares > 0) & (shares < least)).any():
        raise ValueError(
            f"in float32 a share under {least:.2g} would count as 0; give 0, or set jax_enable_x64"
        )


def _as_population(norm: NormLike | NormsLike, mixed: bool) -> Norm:
    if not mixed:
        if isinstance(norm, list | tuple):
            raise ValueError("a list of norms needs counts, the number who follow each, or shares")
        return as_norm(norm)
    if isinstance(norm, Norm) and batch_shape(norm):
        return norm
    return Norm.stack([norm] if isinstance(norm, Norm | str) else norm)


def check_model(model: object) -> list[Array]:
    """Raise on whatever is concretely wrong. Routes call it too: pytree surgery skips `Model`.

    It returns the mechanisms' conditions that are traced, for `model_is_valid`.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrep.Model, got {type(model).__name__}")
    _check_groups(model)
    for name, declaration in declared(Model).items():
        if getattr(model, name) is not None:
            declaration.check(name, getattr(model, name), group_count(model))
    if model.tags is not None:
        if model.tags.shape != (model.n,):
            raise ValueError(f"tags must have shape ({model.n},), got {model.tags.shape}")
        check_range("tags", model.tags, 0, (model.tag_count or 1) - 1)
    if model.graph is not None and not is_traced(model.graph):
        pairs = np.asarray(model.graph.pairs)
        if pairs.max() >= model.n:
            raise ValueError(f"graph has a node {pairs.max()}, but n is {model.n}")
        if not pairs_with_itself(model) and (pairs[:, 0] == pairs[:, 1]).any():
            cause = "a mechanism rules that out" if model.self_pairing else "self_pairing is False"
            raise ValueError(f"graph has a self-loop, but {cause}")
    return check_mechanisms(
        mechanisms_of(model),
        n=model.n,
        groups=group_count(model),
        has_graph=model.graph is not None,
        judges_recipient=judges_recipient(model),
        tag_count=model.tag_count or 0,
    )


def _check_groups(model: Model) -> None:
    name, sizes = ("counts", model.counts) if model.shares is None else ("shares", model.shares)
    shape = () if sizes is None else sizes.shape
    if batch_shape(model.norm) != shape or len(shape) > 1:
        raise ValueError(
            f"{name} must have one entry for each norm: got shape {shape} for norms of shape "
            f"{batch_shape(model.norm)}"
        )
    if sizes is None or is_traced(sizes):
        return
    total = np.asarray(sizes, np.float64).sum()
    if name == "counts" and total != model.n:
        raise ValueError(f"counts must sum to n = {model.n}, got {total:.0f}")
    if name == "shares" and not abs(total - 1) <= _SHARES_SLACK:
        raise ValueError(f"shares must sum to 1, got {total:g}")


def model_is_valid(model: Model) -> Bool[Array, ""]:
    """The traced twin of `check_model`."""
    conditions = [norm_is_valid(model.norm), *check_model(model)]
    for name, declaration in declared(Model).items():
        if not declaration.static and getattr(model, name) is not None:
            conditions.append(declaration.admits(getattr(model, name)))
    if model.counts is not None:
        in_range = (model.counts >= 0) & (model.counts <= model.n)
        conditions += [in_range.all(), model.counts.sum() == model.n]
    if model.tags is not None:
        conditions.append(within(model.tags, 0, (model.tag_count or 1) - 1))
    if model.shares is not None:
        conditions += [_SHARES.admits(model.shares), abs(model.shares.sum() - 1) <= _SHARES_SLACK]
    return jnp.all(jnp.stack(conditions))


# Runs count by class, which is a group and a tag together: `group * tag count + tag`.


def class_shape(model: Model) -> tuple[int, int]:
    """How many groups and tags there are. A population without any has one."""
    return group_count(model) or 1, model.tag_count or 1


def groups_of(model: Model) -> Numbers:
    """Each individual's group. Like the rest here, it respects batch axes."""
    xp, n = array_library(), int(model.n)
    if model.counts is None:
        return xp.zeros(n, np.int32)
    ends = xp.cumsum(model.counts, axis=-1)[..., None, :-1]
    return (xp.arange(n)[:, None] >= ends).sum(axis=-1, dtype=np.int32)


def classes_of(model: Model, groups: Numbers) -> Numbers:
    return groups if model.tags is None else groups * class_shape(model)[1] + model.tags


def membership(model: Model) -> Numbers:
    """`[individual, class]`, as floats."""
    classes = array_library().arange(math.prod(class_shape(model)))
    return (classes_of(model, groups_of(model))[..., None] == classes).astype(real_type())


def class_sizes(model: Model) -> Numbers:
    """`[group, tag]`, as floats."""
    if model.tags is None:
        sizes = [model.n] if model.counts is None else model.counts
        return array_library().asarray(sizes, real_type())[..., None]
    sizes = membership(model).sum(axis=-2)
    return sizes.reshape(*sizes.shape[:-1], *class_shape(model))
