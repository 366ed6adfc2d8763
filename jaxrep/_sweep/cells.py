"""The grid of a sweep: its labels, its models, and a key for each cell."""

import collections
import dataclasses
import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np

from .._base.checks import as_size
from .._base.types import ArrayLike
from .._model.description import decimal, describe
from .._model.model import SHORTHANDS, Argument, Model, group_count
from .._norms import Norm, NormLike, as_norm, batch_shape, given_name
from .._simulation.launch import compilable
from .._step.mechanism import label, parameters_of
from .._step.parameters import Parameter, Undeclared, declared, is_tree
from .._step.validation import as_mechanisms
from .._storage.migrations import Axes, AxisLabels

PARAMETERS = tuple(field.name for field in dataclasses.fields(Model))


def checked_axes(model: Model, over: Mapping[str, Iterable[Argument]]) -> Axes:
    if not isinstance(over, Mapping):
        raise ValueError(f"over must map parameter names to lists, got {over!r}")
    axes = {}
    for name, values in over.items():
        listed = list(values) if np.iterable(values) and not isinstance(values, str) else []
        if not listed:
            raise ValueError(f"over[{name!r}] must be a list of at least one value, got {values!r}")
        axes[name] = [as_mechanisms(x) for x in listed] if name == "mechanisms" else listed
    known = [*PARAMETERS, *_declarations(model, axes)]
    for name in axes:
        if name not in known:
            hint = ", or add its mechanism to the model" if "." in str(name) else ""
            choices = ", ".join(dict.fromkeys(known))
            raise ValueError(f"cannot sweep over {name!r}; choose from {choices}{hint}")
    for name in SHORTHANDS:
        if name in axes and f"{name}.chance" in axes:
            raise ValueError(f"over has {name} and {name}.chance, which are the same parameter")
    return axes


def _declarations(model: Model, axes: Axes) -> dict[str, Parameter]:
    """The parameters of `Model` and of the first cell's mechanisms."""
    mechanisms = as_mechanisms(axes.get("mechanisms", [model.mechanisms])[0])
    return dict(declared(Model)) | {
        label(kind, field): declaration
        for kind in map(type, mechanisms)
        for field, declaration in parameters_of(kind).items()
    }


def _members(norms: NormLike | Sequence[NormLike]) -> list[NormLike]:
    if isinstance(norms, str) or (isinstance(norms, Norm) and not batch_shape(norms)):
        return [norms]
    return list(norms)


def norm_label(norms: NormLike | Sequence[NormLike]) -> str:
    return "+".join(x if isinstance(x, str) else as_norm(x).name for x in _members(norms))


def _is_nameless(norm: NormLike) -> bool:
    return isinstance(norm, Norm) and given_name(norm) is None and norm.name == "custom"


def labels(model: Model, axes: Axes) -> dict[str, AxisLabels]:
    """Each axis's coordinates: numbers and flags as they are, and text or an index otherwise."""
    declarations, found = _declarations(model, axes), {}
    for name, values in axes.items():
        found[name] = _axis_labels(name, values, declarations.get(name))
        if len(set(found[name])) < len(values):
            ((repeated, _),) = collections.Counter(found[name]).most_common(1)
            hint = ", or give different norms different names" if name == "norm" else ""
            raise ValueError(
                f"over[{name!r}] repeats a value, {repeated!r}; use replicates for repeats{hint}"
            )
    return found


def _axis_labels(name: str, values: list[Argument], declaration: Parameter | None) -> AxisLabels:
    if name == "norm" or (declaration and declaration.kind == "norm"):
        # Stochastic norms that were given no name are told apart by their place.
        return [
            norm_label(value) + (str(place) if any(map(_is_nameless, _members(value))) else "")
            for place, value in enumerate(cast(list[NormLike], values))
        ]
    if name == "mechanisms":
        return _mechanism_labels(values)
    if name in ("graph", "tags") or (isinstance(declaration, Undeclared) and is_tree(values[0])):
        return list(range(len(values)))
    if name == "n":
        return [as_size("n", value, 2) for value in values]
    if any(value is None for value in values):
        raise ValueError(f"over[{name!r}] must hold numbers, not None")
    kind = "whole" if declaration is None else declaration.kind
    as_label = {"real": decimal, "whole": int, "flag": bool, "choice": str}[kind]
    arrays = [np.asarray(cast(ArrayLike, value)) for value in values]
    if any(array.ndim for array in arrays):
        return ["+".join(str(as_label(x)) for x in array.ravel()) for array in arrays]
    return [as_label(array[()]) for array in arrays]


def _mechanism_labels(values: list[Argument]) -> list[str]:
    """As they print, with their place if that is alike for different ones, as for two lambdas."""
    printed = ("+".join(map(repr, as_mechanisms(value))) or "none" for value in values)
    # A function prints its address, which differs in each process.
    texts = [re.sub(r" at 0x[0-9a-fA-F]+>", ">", text) for text in printed]

    def is_ambiguous(text: str) -> bool:
        alike = [value for value, other in zip(values, texts, strict=True) if other == text]
        return not eqx.tree_equal(*alike)

    return [f"{text} #{place}" if is_ambiguous(text) else text for place, text in enumerate(texts)]


def cell_keys(root: bytes, descriptions: Sequence[bytes], replicates: int) -> np.ndarray:
    """A JAX key for each replicate of each model. It depends on nothing else in the sweep."""
    keys = np.empty((len(descriptions), replicates, 2), np.uint32)
    for place, description in enumerate(descriptions):
        for replicate in range(replicates):
            hashed = hashlib.sha256(root + description + replicate.to_bytes(8, "little")).digest()
            keys[place, replicate] = np.frombuffer(hashed, "<u4", 2)
    return keys.reshape(-1, 2)


@dataclasses.dataclass(frozen=True)
class Cells:
    """Cell `i` is replicate `i % replicates` of `models[i // replicates]`."""

    # Both have NumPy leaves. The second are without users' names, and are the ones that are played.
    models: list[Model]
    bare: list[Model]
    descriptions: list[bytes]
    replicates: int
    # The keys that are played, and those by which cells are known. Without shared noise they agree.
    keys: np.ndarray
    own_keys: np.ndarray
    shared_noise: bool

    @staticmethod
    def of(
        model: Model, key_words: np.ndarray, axes: Axes, replicates: int, shared_noise: bool = False
    ) -> "Cells":
        models = [
            model.replace(**dict(zip(axes, values, strict=True)))
            for values in itertools.product(*axes.values())
        ]
        if len({group_count(each) for each in models}) > 1:
            raise ValueError("every cell of a sweep must have the same number of groups")
        descriptions = [json.dumps(describe(each), sort_keys=True).encode() for each in models]
        root = key_words.astype("<u4").tobytes()
        keys = own_keys = cell_keys(root, descriptions, replicates)
        if shared_noise:
            keys = np.tile(cell_keys(root, [b"shared noise"], replicates), (len(models), 1))
        known = {}
        bare = [jax.device_get(compilable(each, known)) for each in models]
        models = jax.device_get(models)
        return Cells(models, bare, descriptions, replicates, keys, own_keys, shared_noise)

    def ids(self, with_names: bool) -> np.ndarray:
        """A number for each cell, the same in every grid.

        It is the key, plus a digest of any input that the key leaves out: digits beyond those of
        float32, and the user's names if the results can depend on them.
        """
        digests = np.zeros(len(self.models), np.uint64)
        for place, model in enumerate(self.models):
            parts = sorted(x.tobytes() for x in jax.tree.leaves(model) if x.dtype == np.float64)
            if with_names and model.norm._given_name is not None:
                parts.append(np.asarray(model.norm._given_name).tobytes())
            if with_names and model.graph is not None and model.graph.labels is not None:
                parts.append(repr(list(model.graph.labels)).encode())
            if parts:
                digests[place] = int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:8])
        return self.key_numbers() + digests.repeat(self.replicates)

    def key_numbers(self) -> np.ndarray:
        return np.ascontiguousarray(self.own_keys, "<u4").view("<u8").ravel()

    def groups(self) -> list[tuple[Model, np.ndarray]]:
        """The cells that can share one compiled program, each with a model that stands for them.

        Look-alikes are kept apart, so that a store can tell whose results it has. Cells that share
        their noise follow each other.
        """
        places, seen = dict[object, list[int]](), collections.Counter[object]()
        for place, model in enumerate(self.bare):
            leaves, structure = jax.tree.flatten(model)
            form = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
            seen[form, self.descriptions[place]] += 1
            places.setdefault((form, seen[form, self.descriptions[place]]), []).append(place)
        within, order = np.arange(self.replicates), "F" if self.shared_noise else "C"
        return [
            (self.models[x[0]], (np.array(x)[:, None] * self.replicates + within).ravel(order))
            for x in places.values()
        ]
