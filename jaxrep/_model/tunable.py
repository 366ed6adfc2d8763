"""The real numbers in a model by name, and as one vector, for slopes and fits."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._norms import Norm, tables_of
from .._step.parameters import Parameter, declared, is_tree
from .model import SHORTHANDS, Declared, Model, is_optional, parameters_in

_TABLE = Parameter("A norm's chances.", 0, 1)


def keyword(name: str) -> str:
    """One name for a parameter that has two, such as `observation` and `observation.chance`."""
    owner, _, field = name.partition(".")
    return owner if owner in SHORTHANDS and field == "chance" else name


def tunable(model: Model) -> dict[str, Declared]:
    """The model's real parameters and its tables, each by its `keyword`."""
    found = {keyword(k): x for k, x in parameters_in(model).items() if x.declaration.kind == "real"}
    for name in [name for name, each in found.items() if is_tree(each.value)]:
        # Each array of a pytree has a name such as `policy.net.layers[0].weight`.
        tree = found.pop(name).value
        for path, leaf in jax.tree.leaves_with_path(tree):
            if eqx.is_inexact_array(leaf):
                found[name + jax.tree_util.keystr(path)] = Declared(Parameter(), leaf)
    for prefix, norm in _norms_in(model).items():
        found |= {prefix + name: Declared(_TABLE, x) for name, x in tables_of(norm).items()}
    return found


def _norms_in(model: Model) -> dict[str, Norm]:
    """By what the names of their tables begin with."""
    values = {f"{name}.": each.value for name, each in parameters_in(model).items()}
    return {"": model.norm} | {k: x for k, x in values.items() if isinstance(x, Norm)}


def checked_names(argument: str, given: str | Iterable[str], *models: Model) -> tuple[str, ...]:
    """Names that are each tunable in at least one of the models."""
    names = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))
    known = [name for model in models for name in tunable(model)]
    for name in names:
        if not isinstance(name, str) or keyword(name) in known:
            continue
        if f"{name}.assess" in known:
            raise ValueError(f"{name} is a norm; name a table of it, {name}.assess or {name}.act")
        if any(name in parameters_in(model) for model in models) or name in ("n", "counts", "tags"):
            raise ValueError(f"{name} is no real number, so it has no slope and cannot be fitted")
        if name in declared(Model) and is_optional(name):
            raise ValueError(f"to vary {name}, give the model a starting value for it")
    if not names or not all(isinstance(name, str) and keyword(name) in known for name in names):
        raise ValueError(
            f"{argument} must name some of {', '.join(dict.fromkeys(known))}, got {names!r}; give "
            "several as a list, and for a mechanism's parameter, give the model that mechanism"
        )
    if len(set(map(keyword, names))) < len(names):
        raise ValueError(f"{argument} names one parameter twice: {names!r}")
    return names


def with_values(model: Model, values: Mapping[str, Array]) -> Model:
    """A copy with new values for those of these names that the model has."""
    own = {keyword(name): name for name in parameters_in(model)}
    changes: dict[str, Array | Norm] = {
        own[keyword(k)]: x for k, x in values.items() if keyword(k) in own
    }
    for name, each in parameters_in(model).items():
        if is_tree(each.value):
            changes[name] = jax.tree.map_with_path(
                lambda path, x, name=name: values.get(name + jax.tree_util.keystr(path), x),
                each.value,
            )
    for prefix, norm in _norms_in(model).items():
        new = {name: values[prefix + name] for name in tables_of(norm) if prefix + name in values}
        # Unlike a new `Norm`, this keeps the name.
        tables = [*new.values()]
        changed = eqx.tree_at(lambda x, new=new: [getattr(x, k) for k in new], norm, tables)
        changes[prefix[:-1] or "norm"] = changed
    return model.replace(**changes)


class Vector(NamedTuple):
    """Some parameters, with all their entries in a row."""

    shapes: dict[str, tuple[int, ...]]
    values: Array
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(names: Iterable[str], *models: Model) -> "Vector":
        """Each has the value that it has in the first of the models to have it."""
        known = {name: x for model in models[::-1] for name, x in tunable(model).items()}
        chosen = {name: known[keyword(name)] for name in names}
        values = [jnp.asarray(each.value, float).ravel() for each in chosen.values()]
        limits = [(each.declaration.low, each.declaration.high) for each in chosen.values()]
        low, high = np.repeat(np.array(limits, values[0].dtype), [*map(len, values)], axis=0).T
        shapes = {name: jnp.asarray(each.value).shape for name, each in chosen.items()}
        return Vector(shapes, jnp.concatenate(values), low, high)

    def by_name(self, entries: Array) -> dict[str, Array]:
        """Split the last axis, which has a place for each entry, into the parameters' shapes."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), jnp.split(entries, ends[:-1], axis=-1), strict=True)
        return {name: x.reshape(entries.shape[:-1] + shape) for (name, shape), x in parts}

    def spread(self, numbers: Mapping[str, Array | float], otherwise: Array | float) -> Array:
        """For each entry, the number that is given for its parameter."""
        given = {keyword(name): number for name, number in numbers.items()}
        each = (
            jnp.full(x, given.get(keyword(k), otherwise), float) for k, x in self.shapes.items()
        )
        return jnp.concatenate([part.ravel() for part in each])
