"""One run in one netCDF file, so that it can be continued later."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.checks import as_array
from .._model.distribution import Distribution
from .._model.graph import Graph
from .._model.model import RATE_LIMITS, Model
from .._model.norm import Norm
from .._simulation.counter import Counter
from .._simulation.run import Run, Series, State, Tally
from .atomic import write_atomically
from .netcdf import check_format, decode, encode

FORMAT = "jaxrep run"
FORMAT_VERSION = 1
_FLAGS = ("self_pairing", "one_sided_error")


def save_run(path: str | os.PathLike, run: Any) -> None:
    """Write a run, with its model and state, replacing the file at `path` in one step."""
    import xarray as xr

    if not isinstance(run, Run) or run.valid.ndim or not run.valid:
        raise ValueError("save_run takes one valid Run from simulate, with no batch axes")
    model = run.model
    arrays = {
        "assess": model.norm.assess,
        "act": model.norm.act,
        "counts": model.counts,
        "pairs": None if model.graph is None else model.graph.pairs,
        **{name: getattr(model, name) for name in (*RATE_LIMITS, *_FLAGS)},
        "packed": run.state.packed,
        "time": run.state.time,
    }
    for name, counter in run._tally._asdict().items():
        low, high = (np.asarray(half, np.uint64) for half in counter)
        arrays[f"total_{name}"] = high << np.uint64(32) | low
    if run.series is not None:
        arrays["series_times"] = run.series.times
        arrays["series_histogram"] = run.series.histogram.mass
        arrays["series_cooperation"] = run.series.cooperation
    arrays = {name: np.asarray(value) for name, value in arrays.items() if value is not None}
    variables = {k: ([f"{k}_{axis}" for axis in range(v.ndim)], v) for k, v in arrays.items()}
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _checksum(arrays)}
    write_atomically(Path(path), encode(xr.Dataset(variables, attrs=header)))


def load_run(path: str | os.PathLike) -> Run:
    """Read a run written by `save_run`. Go on with `simulate(run.model, key, start=run.state)`."""
    path = Path(path)
    content = path.read_bytes()
    try:
        dataset = decode(content)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a netCDF file") from error
    check_format(path, dataset.attrs, FORMAT, FORMAT_VERSION)
    arrays = {name: variable.values for name, variable in dataset.variables.items()}
    if dataset.attrs.get("sha256") != _checksum(arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match")

    n = len(arrays["packed"])
    if "counts" in arrays:
        norm = [Norm(*tables) for tables in zip(arrays["assess"], arrays["act"], strict=True)]
    else:
        norm = Norm(arrays["assess"], arrays["act"])
    model = Model(
        norm,
        n=n,
        graph=Graph(jnp.asarray(arrays["pairs"])) if "pairs" in arrays else None,
        **{name: arrays.get(name) for name in ("counts", *RATE_LIMITS)},
        **{name: bool(arrays[name]) for name in _FLAGS},
    )
    series = None
    if "series_times" in arrays:
        series = Series(
            jnp.asarray(arrays["series_times"]),
            Distribution(arrays["series_histogram"], samples=n),
            as_array("cooperation", arrays["series_cooperation"], float),
        )
    totals = (arrays[f"total_{name}"] for name in Tally._fields)
    halves = ((total, total >> np.uint64(32)) for total in totals)
    tally = Tally(*(Counter(*(jnp.asarray(x.astype(np.uint32)) for x in pair)) for pair in halves))
    return Run(
        model, State(jnp.asarray(arrays["packed"]), jnp.asarray(arrays["time"])), series, tally
    )


def _checksum(arrays: dict) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
