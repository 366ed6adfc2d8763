"""One run in one netCDF file, so that it can be continued later."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import as_array, as_float
from .._base.counter import Count64
from .._base.types import PathLike
from .._device.programs import is_traced
from .._errors.totals import counted_in
from .._model.description import Json, built_in_mechanisms, is_built_in, is_plain, plain_static
from .._model.distribution import Distribution
from .._model.graph import Graph
from .._model.model import Model, class_shape, group_count
from .._norms import TABLES, Norm, as_norm, batch_shape, given_name, tables_of
from .._simulation.arguments import keepers_names
from .._simulation.run import Run, Series, State, Tally, empty_blocks
from .._step.mechanism import (
    Mechanism,
    Unknown,
    assembled,
    label,
    name_of,
    parameters_of,
    with_fields,
)
from .._step.parameters import declared, is_tree
from .files import check_format, decode, encode, write_atomically
from .migrations import updated_run

# A model as arrays and one JSON text. Reading them back never imports or runs what they name.


class _Entry(TypedDict):
    """A mechanism, but for its arrays."""

    name: str
    built_in: bool
    arrays: list[str]
    static: dict[str, Json]
    # The fields, such as functions and pytrees, that `static` describes but cannot rebuild.
    opaque: list[str]
    memory_rows: int


def model_to_arrays(model: Model) -> dict[str, np.ndarray]:
    arrays = {name: getattr(model.norm, name) for name in TABLES}
    values = {name: getattr(model, name) for name in ("counts", "tags", *declared(Model))}
    choices = {name: value for name, value in values.items() if isinstance(value, str)}
    arrays |= {name: value for name, value in values.items() if name not in choices}
    arrays["pairs"] = None if model.graph is None else model.graph.pairs
    norms = list(model.norm) if group_count(model) else [model.norm]
    text: dict[str, Json] = {"names": [given_name(as_norm(norm)) for norm in norms]}
    if model.graph is not None:
        text["labels"] = model.graph.labels
    if model.tags is not None:
        text["tag_count"] = model.tag_count
    listed = []
    for place, mechanism in enumerate(model.mechanisms):
        entry, values = _entry(mechanism)
        listed.append(entry)
        arrays |= {f"mechanism_{place}_{field}": value for field, value in values.items()}
    # As bytes, so that the checksum covers it and no netCDF reader alters the user's text.
    encoded = json.dumps(text | {"mechanisms": listed, "choices": choices}).encode()
    arrays["description"] = np.frombuffer(encoded, np.uint8)
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _entry(mechanism: Mechanism) -> tuple[_Entry, Mapping[str, object]]:
    """What is written as text, and the fields that are written as arrays."""
    if isinstance(mechanism, Unknown):
        return json.loads(mechanism.entry), mechanism.values
    kind = type(mechanism)
    traced = [name for name, declaration in parameters_of(kind).items() if not declaration.static]
    fields = (field.name for field in dataclasses.fields(mechanism))
    static = {name: getattr(mechanism, name) for name in fields if name not in traced}
    entry = _Entry(
        name=name_of(kind),
        built_in=is_built_in(mechanism),
        arrays=traced,
        static={name: plain_static(value) for name, value in static.items()},
        opaque=[name for name, value in static.items() if not is_plain(value)],
        memory_rows=int(mechanism.memory_rows()),
    )
    values = {}
    for name in traced:
        value = getattr(mechanism, name)
        # A norm is kept as `FIELD.assess` and `FIELD.act`, with a first axis for the group.
        if isinstance(value, Norm):
            index = ... if batch_shape(value) else None
            values |= {f"{name}.{table}": x[index] for table, x in tables_of(value).items()}
        elif is_tree(value):
            # A pytree is kept as `FIELD-0`, `FIELD-1` and so on. Its structure is the user's code.
            values |= {f"{name}-{i}": leaf for i, leaf in enumerate(jax.tree.leaves(value))}
            entry["static"][name] = _shapes(value)
            entry["opaque"].append(name)
        else:
            values[name] = value
    entry["arrays"] = list(values)
    return entry, values


def _shapes(tree: object) -> str:
    return f"a pytree of arrays with shapes {[np.shape(leaf) for leaf in jax.tree.leaves(tree)]}"


def model_from_arrays(
    arrays: Mapping[str, np.ndarray], n: int, own: Iterable[Mechanism | type[Mechanism]]
) -> Model:
    """`own` holds the user's mechanisms, as classes or as examples."""
    text = json.loads(arrays["description"].tobytes())
    mixed = "counts" in arrays
    tables = {
        name: arrays[name] if mixed else arrays[name][None] for name in TABLES if name in arrays
    }
    assess, act, recipient = tables["assess"], tables["act"], tables.get("recipient")
    norms = [
        Norm(assess[i], act[i], recipient=None if recipient is None else recipient[i], name=name)
        for i, name in enumerate(text.get("names", [None] * len(assess)))
    ]
    graph = None
    if "pairs" in arrays:
        labels = text.get("labels")
        graph = Graph(jnp.asarray(arrays["pairs"]), None if labels is None else tuple(labels), n)

    offered = {name_of(x if isinstance(x, type) else type(x)): x for x in own}
    mechanisms = [
        _mechanism(entry, {x: arrays[f"mechanism_{place}_{x}"] for x in entry["arrays"]}, offered)
        for place, entry in enumerate(text.get("mechanisms", []))
    ]
    parameters = {
        name: bool(arrays[name]) if declaration.kind == "flag" else arrays[name]
        for name, declaration in declared(Model).items()
        if name in arrays
    } | text.get("choices", {})
    return Model(
        norms if mixed else norms[0],
        n=n,
        counts=arrays.get("counts"),
        graph=graph,
        mechanisms=mechanisms,
        tags=arrays.get("tags"),
        tag_count=text.get("tag_count"),
        **parameters,  # pyright: ignore[reportArgumentType]
    )


def _mechanism(
    entry: _Entry, arrays: dict[str, np.ndarray], offered: Mapping[str, Mechanism | type[Mechanism]]
) -> Mechanism:
    name, static, opaque = entry["name"], entry["static"], entry["opaque"]
    template = (built_in_mechanisms() if entry["built_in"] else offered).get(name)
    if template is None:
        return Unknown.named(name, json.dumps(entry), arrays)
    values: dict[str, object] = {field: x for field, x in arrays.items() if field.isidentifier()}
    for field in {name.partition(".")[0] for name in arrays if "." in name}:
        norms = list(map(Norm, arrays[f"{field}.assess"], arrays[f"{field}.act"]))
        values[field] = norms if len(norms) > 1 else norms[0]
    kind = template if isinstance(template, type) else type(template)
    fields = {field.name for field in dataclasses.fields(kind)}
    if fields != {*static, *values}:
        raise ValueError(
            f"the stored {name} has the fields {sorted({*static, *values})}, but {kind.__name__} "
            f"has {sorted(fields)}"
        )
    plain = {field: _as_tuples(value) for field, value in static.items() if field not in opaque}
    if not isinstance(template, type):
        for field in opaque:
            value = getattr(template, field)
            given = plain_static(value) if field not in parameters_of(kind) else _shapes(value)
            if given != static[field]:
                raise ValueError(
                    f"the stored {label(kind, field)} is {static[field]}, but the {kind.__name__} "
                    f"in mechanisms has {given}"
                )
            if field in parameters_of(kind):
                tree = jax.tree.structure(value)
                plain[field] = tree.unflatten(
                    arrays[f"{field}-{i}"] for i in range(tree.num_leaves)
                )
        return with_fields(template, plain | values)
    if opaque:
        raise ValueError(
            f"a file cannot hold {label(kind, opaque[0])}: in mechanisms, pass a "
            f"{kind.__name__} that has it, in place of the class"
        )
    return assembled(kind, plain | values)


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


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

    arrays = updated_run(arrays)
    n, time = len(arrays["packed"]), arrays["time"]
    model = model_from_arrays(arrays, n, own)
    series = None
    if "series_times" in arrays:
        series = Series(
            jnp.asarray(arrays["series_times"]),
            Distribution(arrays["series_histogram"], samples=n),
            as_array("cooperation", arrays["series_cooperation"], float),
        )
    first, last = (jnp.asarray(x, jnp.int32) for x in (arrays["burn_in"], int(time) - 1))
    counted = counted_in(name.removeprefix("blocks_") for name in arrays)
    blocks = empty_blocks(first, last, math.prod(class_shape(model)), counted)
    if "blocks_units" in arrays:
        blocks = blocks._replace(totals={k: _halves(arrays[f"blocks_{k}"]) for k in blocks.totals})
    memory = jnp.asarray(arrays["memory"]) if "memory" in arrays else None
    state = State(jnp.asarray(arrays["packed"]), jnp.asarray(time), memory, keepers_names(model))
    tally = Tally(*(_halves(arrays[f"total_{name}"]) for name in Tally._fields))
    worths = {x: as_float(x, arrays[_TRANSFER + x]) for x in counted if _TRANSFER + x in arrays}
    unrefuted, default_burn_in = jnp.asarray(arrays["unrefuted"]), bool(arrays["default_burn_in"])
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
