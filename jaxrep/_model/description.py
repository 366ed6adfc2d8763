"""A model as plain data, for the keys of a sweep's cells, for stored files and for tables."""

import dataclasses
import enum
import functools
import hashlib
import json
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .. import mechanisms
from .._base.types import ArrayLike
from .._norms import Norm, full_tables, tables_of
from .._step.mechanism import Mechanism, label, name_of
from .._step.parameters import Parameter, Value, is_tree
from .model import Model, in_shorthand, parameters_in

if TYPE_CHECKING:
    Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
else:
    # The checker that the tests run cannot follow a name into its own definition.
    Json = bool | int | float | str | Sequence | Mapping | None


@functools.cache
def built_in_mechanisms() -> Mapping[str, type[Mechanism]]:
    """Those that `jaxrep.mechanisms` exports, by name."""
    kinds = (x for x in vars(mechanisms).values() if isinstance(x, type) and x is not Mechanism)
    return {name_of(kind): kind for kind in kinds if issubclass(kind, Mechanism)}


def is_built_in(mechanism: Mechanism) -> bool:
    return type(mechanism) in built_in_mechanisms().values()


def decimal(number: ArrayLike) -> float:
    """The shortest decimal that reads back as `number`, so that float32's 0.1 is labelled 0.1."""
    return float(str(np.asarray(number)[()] * 1))


def digest(*arrays: ArrayLike) -> str:
    """The checksum of arrays of 32-bit integers."""
    content = (np.ascontiguousarray(np.asarray(array).astype("<u4")).tobytes() for array in arrays)
    return hashlib.sha256(b"".join(content)).hexdigest()


def describe(model: Model) -> dict[str, Json]:
    """All that a model's runs depend on. Its JSON seeds sweeps, so it may only gain entries."""
    model = in_shorthand(model)
    described: dict[str, Json] = {"n": model.n}
    described |= {k: np.asarray(x, np.float32).tolist() for k, x in tables_of(model.norm).items()}
    # Flags first, which is the order of the columns in stored tables.
    parameters = sorted(parameters_in(model).items(), key=lambda x: x[1].declaration.kind != "flag")
    # A choice is left out at its default, which is what a model without that entry means.
    parameters = [(k, x) for k, x in parameters if not _is_default_choice(*x)]
    described |= {name: plain_value(*each) for name, each in parameters if "." not in name}
    if model.counts is not None:
        described["counts"] = np.asarray(model.counts).tolist()
    if model.shares is not None:
        described["shares"] = plain_value(Parameter(), model.shares)
    if model.tags is not None:
        described["tags"] = f"{model.tag_count} tags, sha256 {digest(model.tags)}"
    if model.graph is not None:
        described["graph"] = f"{len(model.graph.pairs)} pairs, sha256 {digest(model.graph.pairs)}"
    if model.mechanisms:
        described["mechanisms"] = "+".join(name_of(type(each)) for each in model.mechanisms)
    # A user's class may have the name and the fields of a built-in one.
    if own := [name_of(type(each)) for each in model.mechanisms if not is_built_in(each)]:
        described["own_mechanisms"] = "+".join(own)
    described |= {name: plain_value(*each) for name, each in parameters if "." in name}
    for mechanism in model.mechanisms:
        for field in dataclasses.fields(mechanism):
            if (name := label(type(mechanism), field.name)) not in described:
                described[name] = plain_static(getattr(mechanism, field.name))
    return described


def _is_default_choice(declaration: Parameter, value: Value | PyTree) -> bool:
    return declaration.kind == "choice" and value == declaration.choices[0]


def plain_value(declaration: Parameter, value: Value | PyTree) -> Json:
    """Real numbers are given as float32 holds them, whatever the precision in use."""
    if isinstance(value, Norm):
        return [np.asarray(x, np.float32).tolist() for x in full_tables(value)]
    if declaration.kind != "real":
        return np.asarray(value).tolist()
    if is_tree(value):
        arrays = [np.asarray(leaf, np.float32).view(np.uint32) for leaf in jax.tree.leaves(value)]
        return f"{len(arrays)} arrays, sha256 {digest(*arrays)}"
    numbers = [decimal(number) for number in np.asarray(value, np.float32).ravel()]
    return numbers if np.ndim(value) else numbers[0]


def is_plain(value: object) -> bool:
    """Whether a static field can be rebuilt from `plain_static`. A subclass would lose its type."""
    if type(value) is tuple:
        return all(map(is_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value is None or type(value) in (bool, int, float, str)


def plain_static(value: object) -> Json:
    """A static field of any type. What JSON cannot hold is given as a name in angle brackets."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, enum.Enum):
        return f"<{type(value).__name__}.{value.name}>"
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [plain_static(each) for each in value]
    if isinstance(value, Set | Mapping):
        members = value.items() if isinstance(value, Mapping) else value
        return sorted(map(plain_static, members), key=json.dumps)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
