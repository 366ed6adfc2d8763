"""A sweep's results as they arrive, and as a labelled dataset."""

import json
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._model.description import Json, describe
from .._model.model import Model, group_count
from .._norms import TABLES, Norm, batch_shape, given_name
from .._runner.validate_store import releases
from .._runner.work import joined
from .._storage.migrations import AxisLabels
from .._storage.store import Arrays
from .cells import Cells, norm_label
from .measure import RECORDED, check_alike, recorded_in

if TYPE_CHECKING:
    import xarray

_DIMENSIONS = {
    "histogram": ("admirers",),
    "key": ("key_word",),
    "group_cooperation": ("donor_group", "recipient_group"),
    "group_goodness": ("observer_group", "target_group"),
    "tag_cooperation": ("donor_tag", "recipient_tag"),
    "tag_goodness": ("observer_tag", "target_tag"),
}
_COORDINATES = ("replicate", "admirers", "goodness")
#: Marks a run whose start may bias it. Earlier releases marked none, so their errors stay as given.
MAY_BE_BIASED = "may_be_biased"


class Results:
    def __init__(self, cells: Cells, axes: Collection[str]) -> None:
        self.cells, total, real = cells, len(cells.keys), jnp.result_type(float)
        shapes: dict[str, tuple[int, ...]] = {"cooperation": ()}
        if groups := group_count(cells.models[0]):
            shapes |= dict.fromkeys(("group_cooperation", "group_goodness"), (groups, groups))
        if tags := max(model.tag_count or 0 for model in cells.models):
            shapes |= dict.fromkeys(("tag_cooperation", "tag_goodness"), (tags, tags))
        shapes |= {f"{name}_stderr": shape for name, shape in shapes.items()}
        shapes["mean_goodness_stderr"] = ()
        # Cells from a store of version 1 bring no errors, and so keep these NaNs.
        self.values = {
            "histogram": np.zeros((total, max(int(model.n) for model in cells.models) + 1), real),
            **{name: np.full((total, *shape), np.nan, real) for name, shape in shapes.items()},
            "settled": np.zeros(total, bool),
            "key": cells.keys.copy(),
            "stream": np.zeros(total, np.int32),
        }
        self._may_be_biased = np.zeros(total, bool)
        in_use = (x for name, x in _DIMENSIONS.items() if tags or not name.startswith("tag_"))
        dimensions = [name for names in in_use for name in names]
        self._taken = {*self.values, "mean_goodness", *axes, *_COORDINATES, *dimensions}
        # What the user's function gave, by batch. Its shapes are known only once all have come.
        self._batches: list[tuple[np.ndarray, Arrays]] = []

    def record(self, chosen: np.ndarray, values: Arrays) -> None:
        recorded = recorded_in(values)
        if self._batches:
            check_alike(self._batches[0][1], recorded)
        else:
            self._check_names(recorded)
        self._batches.append((chosen, recorded))
        self._may_be_biased[chosen] = values.get(MAY_BE_BIASED, False)
        for name in sorted(filter(is_count, values.keys() - self.values.keys())):
            shape = (len(self.cells.keys), *values[name].shape[1:])
            self.values[name] = np.full(shape, np.nan, values[name].dtype)
        for name in values.keys() & self.values.keys():
            self.values[name][(chosen, *map(slice, values[name].shape[1:]))] = values[name]

    def allow_for_start(self) -> None:
        """With no burn-in, the start may bias a run that has not settled by any amount."""
        for errors in (x for name, x in self.values.items() if name.endswith("_stderr")):
            errors[self._may_be_biased] += np.inf

    def _check_names(self, recorded: Arrays) -> None:
        taken = self._taken.union(*(_dimensions(name, x) for name, x in recorded.items()))
        if clashes := taken & {name.removeprefix(RECORDED) for name in recorded}:
            raise ValueError(
                f"record cannot use the name {min(clashes)!r}, which the result already has"
            )

    def _recorded(self) -> Arrays:
        cells, batches = zip(*self._batches, strict=True)
        # A piece may hold a cell twice, if its model had two names.
        _, rows = np.unique(np.concatenate(cells), return_index=True)
        return {name: joined([each[name] for each in batches])[rows] for name in sorted(batches[0])}

    def dataset(
        self, axes: Mapping[str, AxisLabels], attributes: Mapping[str, object]
    ) -> "xarray.Dataset":
        import xarray as xr

        coordinates: dict[str, object] = {**axes, "replicate": np.arange(self.cells.replicates)}
        grid, shape = tuple(coordinates), (*map(len, axes.values()), self.cells.replicates)
        histogram = self.values["histogram"]
        admirers = np.arange(histogram.shape[-1])
        sizes = np.repeat([model.n for model in self.cells.models], self.cells.replicates)
        mean = np.array([(row * admirers).sum() for row in histogram]) / sizes

        variables = {}
        for name, array in (self.values | {"mean_goodness": mean} | self._recorded()).items():
            data = array.reshape(shape + array.shape[1:])
            variables[name.removeprefix(RECORDED)] = (grid + _dimensions(name, array), data)
        goodness = admirers / np.array(axes.get("n", sizes[0]))[..., None]
        coordinates["admirers"] = admirers
        coordinates["goodness"] = (
            ("n", "admirers")[-goodness.ndim :],
            np.where(goodness <= 1, goodness, np.nan),
        )
        return xr.Dataset(variables, coordinates, attributes)


def is_count(name: str) -> bool:
    """Whether a result is something that a mechanism counts, or the error of that."""
    return "." in name


def _dimensions(name: str, array: np.ndarray) -> tuple[str, ...]:
    """The names of the axes after the first, which is for the cells."""
    if is_count(name) and array.ndim > 1:
        return _DIMENSIONS["group_cooperation"]
    numbered = tuple(f"{name.removeprefix(RECORDED)}_{axis}" for axis in range(array.ndim - 1))
    return _DIMENSIONS.get(name.removesuffix("_stderr"), numbered)


def fixed_settings(model: Model, swept: Collection[str]) -> dict[str, Json]:
    """Whatever was not swept, as netCDF attributes, which cannot be Boolean or nested."""
    left_out = {*swept, *(name.removesuffix(".chance") for name in swept)}
    if "mechanisms" in swept:
        model = model.replace(mechanisms=())
    if "norm" in swept:
        left_out |= {*TABLES}
    return {
        name: value if type(value) in (int, float, str) else json.dumps(value)
        for name, value in {"norm": norm_label(model.norm), **describe(model)}.items()
        if name not in left_out
    }


def given_names(norms: Iterable[object]) -> dict[str, str]:
    """Marks the labels that users chose, because one may look like the name of another norm."""
    names = [given_name(x) for x in norms if isinstance(x, Norm) and not batch_shape(x)]
    return {"given_names": json.dumps([name for name in names if name])} if any(names) else {}


def provenance(key_words: np.ndarray) -> dict[str, object]:
    words = key_words.tolist()
    return {
        "seed": np.uint64(words[0] << 32 | words[1]) if len(words) == 2 else json.dumps(words),
        "backend": jax.default_backend(),
        **{f"{package}_version": version for package, version in releases().items()},
    }
