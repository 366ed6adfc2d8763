"""The entry point: plan the cells, skip those already stored, and run the rest in batches."""

import hashlib
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.checks import as_size, is_traced
from .._model.game import as_amount
from .._model.memory import check_fits, host_memory
from .._model.model import Model, check_model
from .._simulation.arguments import as_times
from .._simulation.engine import STREAM_VERSION
from .._simulation.simulate import check_size
from .._simulation.threefry import check_key
from .cells import Cells, checked_axes, describe, labels
from .devices import batch_size, default_memory, from_first_process, on_first_process, run_batch
from .results import DIMENSIONS, Results, provenance
from .store import Store

_BYTES_PER_MODEL = 3000


def sweep(
    model: Model,
    key: Any,
    *,
    over: Any,
    replicates: Any = 1,
    time: Any,
    burn_in: Any = 0,
    out: str | os.PathLike | None = None,
    memory: Any = None,
    progress: bool = True,
) -> Any:
    """Simulate every combination of some parameters, on all devices of all processes.

    A cell's random numbers depend only on `key`, its own model and its replicate number.

    Args:
        model: The value of all that is not swept.
        key: A JAX key.
        over: Lists of values, by the name of any argument of `Model`.
        replicates: Independent runs of each combination.
        time: The length of each run, which starts from all good.
        burn_in: The first units of each run, which are not counted.
        out: A folder for finished work. The same call resumes from it.
        memory: The working memory of each device, in bytes. By default three quarters of it.
        progress: Show a progress bar.

    Returns:
        An `xarray.Dataset` with `histogram`, `cooperation`, `mean_goodness` and each cell's
        `key`, and for mixed populations `group_cooperation` and `group_goodness`.
    """
    from tqdm.auto import tqdm

    check_model(model)
    check_key(key)
    if is_traced((model, key, time, burn_in)):
        raise ValueError("sweep cannot be traced; under jit or vmap use simulate")
    time, burn_in = (int(value) for value in as_times(time, burn_in))
    replicates = as_size("replicates", replicates, 1)
    memory = default_memory() if memory is None else float(as_amount("memory", memory)[0])
    axes = checked_axes(over)
    _check_results_fit(model, axes, replicates)

    cells = Cells.of(model, key, axes, replicates)
    coordinates = {name: labels(name, values) for name, values in axes.items()}
    plan = []
    for example, members in cells.groups():
        check_size(example)
        plan.append((members, batch_size(example, len(members), time, memory)))

    results, store = Results(cells), None
    if out is not None:
        store = Store(Path(out), _settings(coordinates, cells, time, burn_in))
        on_first_process(partial(_resume, store, results))
        results.done, results.values = from_first_process((results.done, results.values))
        results.done = results.done.astype(bool)

    hidden = not progress or jax.process_index() > 0
    total, finished = len(results.done), int(results.done.sum())
    with tqdm(total=total, initial=finished, desc="sweep", unit="run", disable=hidden) as bar:
        for members, size in plan:
            waiting = members[~results.done[members]]
            for first in range(0, len(waiting), size):
                chosen = waiting[first : first + size]
                values = run_batch(cells, chosen, size, time, burn_in)
                results.record(chosen, values)
                if store is not None:
                    piece = {k: (("cell", *DIMENSIONS[k]), v) for k, v in values.items()}
                    on_first_process(partial(store.add, chosen, piece))
                bar.update(len(chosen))

    dataset = results.dataset(coordinates, provenance(model, key, axes, time, burn_in))
    if store is not None:
        on_first_process(partial(store.finish, dataset))
    return dataset


def _check_results_fit(model: Model, axes: dict[str, list], replicates: int) -> None:
    models = math.prod(map(len, axes.values()))
    largest = max(as_size("n", n, 2) for n in axes.get("n", [model.n]))
    # Twice over, for the copy that is written out.
    each = 2 * jnp.result_type(float).itemsize * (largest + 8)
    check_fits(
        f"the results of {models * replicates:,} runs",
        models * (replicates * each + _BYTES_PER_MODEL),
        host_memory(),
        "split the sweep",
    )


def _settings(axes: dict, cells: Cells, time: int, burn_in: int) -> dict[str, Any]:
    """All that the results depend on. The last covers the key and every cell's model."""
    return {
        "over": axes,
        "model": describe(cells.models[0]),
        "replicates": cells.replicates,
        "time": time,
        "burn_in": burn_in,
        "precision": str(jnp.result_type(float)),
        "random stream": STREAM_VERSION,
        "key or swept tables": hashlib.sha256(np.asarray(cells.keys, "<u4").tobytes()).hexdigest(),
    }


def _resume(store: Store, results: Results) -> None:
    store.open()
    for chosen, values in store.pieces():
        results.record(chosen, values)
