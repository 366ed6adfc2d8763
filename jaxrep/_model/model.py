"""A population, its norms and its noise."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .checks import as_array, as_float, as_size, check_range, is_traced, within
from .graph import Graph, as_graph
from .norm import Norm, as_norm, batch_shape, norm_is_valid

RATE_LIMITS = {"e1": 0.5, "e2": 0.5, "observation": 1.0, "perception_error": 0.5}


class Model(eqx.Module):
    """Everything that defines the process.

    Args:
        norm: A `Norm` or its name; or, with `counts`, a list of them.
        n: The number of individuals, at least 2, or `math.inf` for theory.
        e1: The chance, in [0, 1/2], that an action comes out as its opposite.
        e2: The chance, in [0, 1/2], that an observer's verdict comes out as its opposite.
        counts: How many follow each norm. The sum is `n`; a group may be empty. Individuals are
            numbered group by group.
        observation: The chance that a bystander sees an interaction. Donor and recipient always
            do. One who does not keeps its opinion. By default everyone sees everything.
        perception_error: The chance, in [0, 1/2], that an observer sees the opposite action.
        self_pairing: Whether the donor may be drawn as its own recipient.
        one_sided_error: If true, `e1` turns cooperation into defection but never the reverse.
        graph: Draw (donor, recipient) uniformly from the edges of a networkx graph, an adjacency
            matrix `[donor, recipient]`, or a list of undirected edges. Observers need no edge.
    """

    norm: Norm
    n: int | float = eqx.field(static=True)
    e1: Float[Array, "..."]
    e2: Float[Array, "..."]
    counts: Int[Array, "..."] | None
    observation: Float[Array, "..."] | None
    perception_error: Float[Array, "..."] | None
    self_pairing: bool = eqx.field(static=True)
    one_sided_error: bool = eqx.field(static=True)
    graph: Graph | None

    def __init__(
        self,
        norm: Any,
        *,
        n: Any,
        e1: Any,
        e2: Any,
        counts: Any = None,
        observation: Any = None,
        perception_error: Any = None,
        self_pairing: Any = True,
        one_sided_error: Any = False,
        graph: Any = None,
    ) -> None:
        self.n = math.inf if isinstance(n, float) and n == math.inf else as_size("n", n, 2)
        if self.n == math.inf and (counts is not None or graph is not None):
            raise ValueError("n must be finite when counts or graph is given")
        self.norm = _as_population(norm, counts)
        self.e1 = as_float("e1", e1)
        self.e2 = as_float("e2", e2)
        self.counts = None if counts is None else _as_counts(counts)
        self.observation = _optional_rate("observation", observation)
        self.perception_error = _optional_rate("perception_error", perception_error)
        self.self_pairing = _as_flag("self_pairing", self_pairing)
        self.one_sided_error = _as_flag("one_sided_error", one_sided_error)
        self.graph = None if graph is None else as_graph(graph, int(self.n))

    def __check_init__(self) -> None:
        check_model(self)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, checked like a new model."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        unknown = sorted(changes.keys() - arguments.keys())
        if unknown:
            raise ValueError(f"a Model has no {unknown[0]!r}; it has {', '.join(arguments)}")
        return Model(**arguments | changes)


def _optional_rate(name: str, value: Any) -> Array | None:
    return None if value is None else as_float(name, value)


def _as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _as_population(norm: Any, counts: Any) -> Norm:
    if counts is None:
        if isinstance(norm, list | tuple):
            raise ValueError("a list of norms needs counts, the number who follow each")
        return as_norm(norm)
    if isinstance(norm, Norm) and batch_shape(norm):
        return norm
    return Norm.stack(norm if isinstance(norm, list | tuple) else [norm])


def _as_counts(value: Any) -> Array:
    counts = as_array("counts", value)
    if is_traced(counts):
        return jnp.where(counts == jnp.round(counts), counts, -1).astype(jnp.int32)
    host = np.asarray(value)
    check_range("counts", host, 0, 2**31 - 1)
    if (host != np.round(host)).any():
        raise ValueError(f"counts must be whole numbers, got {host.tolist()}")
    return as_array("counts", host, np.int32)


def _rates(model: Model) -> list[tuple[str, Array, float]]:
    rates = [(name, getattr(model, name), limit) for name, limit in RATE_LIMITS.items()]
    return [rate for rate in rates if rate[1] is not None]


def check_model(model: Any) -> None:
    """Raise on whatever is concretely wrong. Routes call it too: pytree surgery skips `Model`."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrep.Model, got {type(model).__name__}")
    for name, value, limit in _rates(model):
        if np.ndim(value) != 0:
            raise ValueError(
                f"{name} must be one number, got shape {np.shape(value)}: batch with jax.vmap"
            )
        check_range(name, value, 0, limit)
    groups = () if model.counts is None else model.counts.shape
    if batch_shape(model.norm) != groups or len(groups) > 1:
        raise ValueError(
            f"counts must have one entry for each norm: got shape {groups} for norms of shape "
            f"{batch_shape(model.norm)}"
        )
    if model.counts is not None and not is_traced(model.counts):
        total = np.asarray(model.counts, np.int64).sum()
        if total != model.n:
            raise ValueError(f"counts must sum to n = {model.n}, got {total}")
    if model.graph is not None and not is_traced(model.graph):
        pairs = np.asarray(model.graph.pairs)
        if pairs.max() >= model.n:
            raise ValueError(f"graph has a node {pairs.max()}, but n is {model.n}")
        if not model.self_pairing and (pairs[:, 0] == pairs[:, 1]).any():
            raise ValueError("graph has a self-loop, but self_pairing is False")


def model_is_valid(model: Model) -> Bool[Array, ""]:
    """The traced twin of `check_model`."""
    valid = norm_is_valid(model.norm)
    for _, value, limit in _rates(model):
        valid &= within(value, 0, limit)
    if model.counts is not None:
        valid &= within(model.counts, 0, model.n) & (model.counts.sum() == model.n)
    return valid
