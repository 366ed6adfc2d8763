"""One run in one netCDF file, so that it can be continued later."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from .._base.checks import as_array, as_float
from .._base.counter import Count64
from .._base.types import PathLike
from .._device.tracing import is_traced
from .._errors.ratios import counted_in
from .._model.classes import class_shape
from .._model.distribution import Distribution
from .._simulation.run import Run, Series, State
from .._simulation.start import keepers_names
from .._simulation.tally import Tally, empty_blocks
from .._step.mechanism import Mechanism
from .atomic import write_atomically
from .models import model_from_arrays, model_to_arrays
from .netcdf import check_format, decode, encode

FORMAT = "jaxrep run"
FORMAT_VERSION = 3
_TRANSFER = "transfer_"


def save_run(path: PathLike, run: Run) -> None:
    """Write a run, with its model and state, replacing the file at `path` in one step."""
    import xarray as xr

    if not isinstance(run, Run) or is_traced(run) or run.valid.ndim or not run.valid:
        raise ValueError(
            "save_run takes a path, and then one valid Run from simulate, with no batch axes and "
            "outside jit"
        )
    state = run.state
    found = {"packed": state.packed, "time": state.time, "memory": state.memory}
    found |= {"burn_in": run.burn_in, "unrefuted": run._unrefuted}
    found |= {"default_burn_in": run._default_burn_in}
    found |= {f"total_{name}": _joined(x) for name, x in run._tally._asdict().items()}
    found |= {f"blocks_{name}": _joined(x) for name, x in run._blocks.totals.items()}
    found |= {_TRANSFER + name: worth for name, worth in run._transfers.items()}
    if run.series is not None:
        found["series_times"] = run.series.times
        found["series_histogram"] = run.series.histogram.mass
        found["series_cooperation"] = run.series.cooperation
    arrays = model_to_arrays(run.model)
    arrays |= {name: np.asarray(value) for name, value in found.items() if value is not None}
    variables = {k: ([f"{k}_{axis}" for axis in range(v.ndim)], v) for k, v in arrays.items()}
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _checksum(arrays)}
    write_atomically(Path(path), encode(xr.Dataset(variables, attrs=header)))


def load_run(path: PathLike, *, mechanisms: Iterable[Mechanism | type[Mechanism]] = ()) -> Run:
    """Read a run written by `save_run`. Go on with `simulate(run.model, key, start=run.state)`.

    Args:
        path: The file. Opening it never imports or runs code that it names.
        mechanisms: The classes of any mechanisms of your own. Without them the run can be read
            but not continued. Where a static field holds what a file cannot, such as a function,
            pass an object of the class that has it.
    """
    path = Path(path)
    own = list(mechanisms) if isinstance(mechanisms, Iterable) else [mechanisms]
    if not all(issubclass(x if isinstance(x, type) else type(x), Mechanism) for x in own):
        raise ValueError(f"mechanisms must hold subclasses of jaxrep.Mechanism, got {own!r}")
    content = path.read_bytes()
    try:
        dataset = decode(content)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a netCDF file") from error
    check_format(path, dataset.attrs, FORMAT, FORMAT_VERSION)
    arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
    if dataset.attrs.get("sha256") != _checksum(arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match")

    n, time = len(arrays["packed"]), arrays["time"]
    model = model_from_arrays(arrays, n, own)
    series = None
    if "series_times" in arrays:
        series = Series(
            jnp.asarray(arrays["series_times"]),
            Distribution(arrays["series_histogram"], samples=n),
            as_array("cooperation", arrays["series_cooperation"], float),
        )
    # Version 1 has no blocks. They stay empty, which makes the errors NaN.
    burn_in = arrays.get("burn_in", int(time) - int(arrays["total_snapshots"]))
    first, last = (jnp.asarray(x, jnp.int32) for x in (burn_in, int(time) - 1))
    counted = counted_in(name.removeprefix("blocks_") for name in arrays)
    blocks = empty_blocks(first, last, math.prod(class_shape(model)), counted)
    if "burn_in" in arrays:
        blocks = blocks._replace(totals={k: _halves(arrays[f"blocks_{k}"]) for k in blocks.totals})
    memory = jnp.asarray(arrays["memory"]) if "memory" in arrays else None
    state = State(jnp.asarray(arrays["packed"]), jnp.asarray(time), memory, keepers_names(model))
    tally = Tally(*(_halves(arrays[f"total_{name}"]) for name in Tally._fields))
    worths = {x: as_float(x, arrays[_TRANSFER + x]) for x in counted if _TRANSFER + x in arrays}
    unrefuted = jnp.asarray(arrays.get("unrefuted", True))
    default_burn_in = bool(arrays.get("default_burn_in", False))
    return Run(model, state, series, tally, blocks, unrefuted, worths, default_burn_in)


def _joined(counter: Count64) -> np.ndarray:
    low, high = (np.asarray(half, np.uint64) for half in counter)
    return np.asarray(high << np.uint64(32) | low)


def _halves(total: np.ndarray) -> Count64:
    return Count64(*(jnp.asarray(x.astype(np.uint32)) for x in (total, total >> np.uint64(32))))


def _checksum(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
