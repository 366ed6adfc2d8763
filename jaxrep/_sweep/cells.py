"""The grid of a sweep: its labels, its models, and a key for each cell."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._model.checks import as_size
from .._model.model import RATE_LIMITS, Model
from .._model.norm import as_norm, as_norms
from .._simulation.threefry import generator_key

PARAMETERS = tuple(field.name for field in dataclasses.fields(Model))


def checked_axes(over: Any) -> dict[str, list]:
    if not isinstance(over, Mapping):
        raise ValueError(f"over must map parameter names to lists, got {over!r}")
    axes = {}
    for name, values in over.items():
        if name not in PARAMETERS:
            raise ValueError(f"cannot sweep over {name!r}; choose from {', '.join(PARAMETERS)}")
        listed = list(values) if np.iterable(values) and not isinstance(values, str) else []
        if not listed:
            raise ValueError(f"over[{name!r}] must be a list of at least one value, got {values!r}")
        axes[name] = listed
    return axes


def _decimal(number: Any) -> float:
    """The shortest decimal that reads back as `number`, so that float32's 0.1 is labelled 0.1."""
    return float(str(np.asarray(number)[()] * 1))


def _norm_label(norm: Any) -> str:
    if isinstance(norm, list | tuple):
        return "+".join(map(_norm_label, norm))
    return norm if isinstance(norm, str) else as_norm(norm).name


def labels(name: str, values: list) -> list:
    """An axis's coordinates: numbers and flags as they are, and text or an index otherwise."""
    if name == "norm":
        names = map(_norm_label, values)
        found = [f"{text}{place}" if "custom" in text else text for place, text in enumerate(names)]
    elif name == "counts":
        found = ["+".join(str(int(count)) for count in counts) for counts in values]
    elif name == "graph":
        found = list(range(len(values)))
    elif name in RATE_LIMITS:
        if any(value is None for value in values):
            raise ValueError(f"over[{name!r}] must hold numbers, not None")
        found = [_decimal(value) for value in values]
    else:
        found = [as_size("n", value, 2) if name == "n" else bool(value) for value in values]
    if len(set(found)) < len(found):
        raise ValueError(f"over[{name!r}] repeats a value; use replicates for repeats")
    return found


def describe(model: Model) -> dict[str, Any]:
    """The model as plain data. Its JSON form seeds the cells, so it must not change."""
    described: dict[str, Any] = {
        "n": model.n,
        "assess": np.asarray(model.norm.assess, np.float32).tolist(),
        "act": np.asarray(model.norm.act, np.float32).tolist(),
        "self_pairing": model.self_pairing,
        "one_sided_error": model.one_sided_error,
    }
    for name in RATE_LIMITS:
        if getattr(model, name) is not None:
            # In float32, whatever the precision in use.
            described[name] = _decimal(np.float32(getattr(model, name)))
    if model.counts is not None:
        described["counts"] = np.asarray(model.counts).tolist()
    if model.graph is not None:
        pairs = np.asarray(model.graph.pairs, "<i4")
        described["graph"] = (
            f"{len(pairs)} pairs, sha256 {hashlib.sha256(pairs.tobytes()).hexdigest()}"
        )
    return described


def norm_name(model: Model) -> str:
    return _norm_label(model.norm if model.counts is None else as_norms(model.norm))


@dataclasses.dataclass(frozen=True)
class Cells:
    """Cell `i` is replicate `i % replicates` of `models[i // replicates]`."""

    models: list[Model]  # with NumPy leaves
    replicates: int
    keys: np.ndarray

    @staticmethod
    def of(model: Model, key: Any, axes: dict[str, list], replicates: int) -> "Cells":
        root = np.asarray(generator_key(key), "<u4").tobytes()
        count = math.prod(map(len, axes.values()))
        models, keys = [], np.empty((count, replicates, 2), np.uint32)
        for place, values in enumerate(itertools.product(*axes.values())):
            models.append(jax.device_get(model.replace(**dict(zip(axes, values, strict=True)))))
            identity = root + json.dumps(describe(models[-1]), sort_keys=True).encode()
            for replicate in range(replicates):
                digest = hashlib.sha256(identity + replicate.to_bytes(8, "little")).digest()
                keys[place, replicate] = np.frombuffer(digest, "<u4", 2)
        return Cells(models, replicates, keys.reshape(-1, 2))

    def groups(self) -> list[tuple[Model, np.ndarray]]:
        """The cells that can share one compiled batch, each with a model that stands for them."""
        places: dict[Any, list[int]] = {}
        for place, model in enumerate(self.models):
            leaves, structure = jax.tree.flatten(model)
            form = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
            places.setdefault(form, []).append(place)
        within = np.arange(self.replicates)
        return [
            (self.models[group[0]], (np.array(group)[:, None] * self.replicates + within).ravel())
            for group in places.values()
        ]
