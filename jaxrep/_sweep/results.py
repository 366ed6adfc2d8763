"""A sweep's results as they arrive, and as a labelled dataset."""

import json
from collections.abc import Collection
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.model import Model
from .cells import Cells, describe, norm_name
from .store import HEADER

DIMENSIONS = {
    "histogram": ("admirers",),
    "cooperation": (),
    "group_cooperation": ("donor_group", "recipient_group"),
    "group_goodness": ("observer_group", "target_group"),
}


class Results:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        shapes = {
            "histogram": (max(int(model.n) for model in cells.models) + 1,),
            "cooperation": (),
        }
        counts = cells.models[0].counts
        if counts is not None:
            shapes |= dict.fromkeys(("group_cooperation", "group_goodness"), counts.shape * 2)
        total, dtype = len(cells.keys), jnp.result_type(float)
        self.values = {name: np.zeros((total, *shape), dtype) for name, shape in shapes.items()}
        self.done = np.zeros(total, bool)

    def record(self, chosen: np.ndarray, values: dict[str, np.ndarray]) -> None:
        for name, array in values.items():
            self.values[name][(chosen, *map(slice, array.shape[1:]))] = array
        self.done[chosen] = True

    def dataset(self, axes: dict[str, list], attributes: dict[str, Any]) -> Any:
        import xarray as xr

        coordinates: dict[str, Any] = {**axes, "replicate": np.arange(self.cells.replicates)}
        grid, shape = tuple(coordinates), tuple(map(len, coordinates.values()))
        histogram = self.values["histogram"]
        admirers = np.arange(histogram.shape[-1])
        sizes = np.repeat([model.n for model in self.cells.models], self.cells.replicates)
        mean = np.array([(row * admirers).sum() for row in histogram]) / sizes
        variables = {name: (DIMENSIONS[name], array) for name, array in self.values.items()}
        variables |= {"mean_goodness": ((), mean), "key": (("key_word",), self.cells.keys)}

        goodness = admirers / np.array(axes.get("n", sizes[0]))[..., None]
        coordinates["admirers"] = admirers
        coordinates["goodness"] = (
            ("n", "admirers")[-goodness.ndim :],
            np.where(goodness <= 1, goodness, np.nan),
        )
        return xr.Dataset(
            {
                name: (grid + extra, array.reshape(shape + array.shape[1:]))
                for name, (extra, array) in variables.items()
            },
            coordinates,
            attributes,
        )


def fixed_settings(model: Model, swept: Collection[str]) -> dict[str, Any]:
    """Whatever was not swept, as netCDF attributes, which cannot be Boolean or nested."""
    swept = {*swept, *(("assess", "act") if "norm" in swept else ())}
    return {
        name: json.dumps(value) if isinstance(value, bool | list) else value
        for name, value in {"norm": norm_name(model), **describe(model)}.items()
        if name not in swept
    }


def provenance(model: Model, key: Any, axes: dict, time: int, burn_in: int) -> dict[str, Any]:
    """The attributes of the dataset."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    return {
        **HEADER,
        **fixed_settings(model, axes),
        "time": time,
        "burn_in": burn_in,
        "seed": np.uint64(words[0] << 32 | words[1]) if len(words) == 2 else json.dumps(words),
        "backend": jax.default_backend(),
        **{f"{package}_version": version(package) for package in ("jaxrep", "jax", "jaxlib")},
    }
