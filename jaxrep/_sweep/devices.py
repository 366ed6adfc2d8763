"""Running a batch of cells on every device of every process."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._model.memory import check_fits, device_memory
from .._model.model import Model
from .._simulation.engine import bytes_needed
from .._simulation.simulate import simulate
from .cells import Cells

# The most cells and opinion updates for one device at a time. A batch is what a kill can lose.
_CPU_BATCH = (64, 2e10)
_ACCELERATOR_BATCH = (4096, 2e12)


def default_memory() -> float:
    sharing = jax.local_device_count() if jax.default_backend() == "cpu" else 1
    return 0.75 * device_memory() / sharing


def batch_size(model: Model, cells: int, time: int, memory: float) -> int:
    """A multiple of the number of devices that splits `cells` with little padding."""
    each, devices = bytes_needed(model), jax.device_count()
    check_fits(f"one run at n = {model.n:,}", each, memory, "raise memory, or lower n")
    most, updates = _CPU_BATCH if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    limit = max(1, int(min(most, memory // each, updates / (model.n**2 * time))))
    per_device = -(-cells // devices)
    batches = -(-per_device // limit)
    return int(from_first_process(np.int32(devices * -(-per_device // batches))))


def _measure(model: Model, key: Any, time: Any, burn_in: Any) -> dict:
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    run = simulate(model, key, time=time, burn_in=burn_in)
    results = {"histogram": run.histogram.mass, "cooperation": run.cooperation}
    if model.counts is not None:
        results |= {
            "group_cooperation": run.group_cooperation,
            "group_goodness": run.group_goodness,
        }
    return results


@cache
def _sharded() -> tuple[Callable, NamedSharding]:
    mesh, split = Mesh(np.array(jax.devices()), ("cells",)), PartitionSpec("cells")
    mapped = jax.shard_map(
        jax.vmap(_measure), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    return jax.jit(mapped), NamedSharding(mesh, split)


def run_batch(
    cells: Cells, chosen: np.ndarray, size: int, time: int, burn_in: int
) -> dict[str, np.ndarray]:
    """Simulate the chosen cells. Every process gets all the results."""
    function, sharding = _sharded()
    # Deal the cells out in turn, and pad with runs of no length, so that devices finish together.
    turn = np.arange(size).reshape(-1, jax.device_count()).T.ravel()
    padded = chosen[np.minimum(turn, len(chosen) - 1)]
    models = [cells.models[cell // cells.replicates] for cell in padded]
    arguments = (
        jax.tree.map(lambda *leaves: np.stack(leaves), *models),
        cells.keys[padded],
        np.where(turn < len(chosen), time, 0).astype(np.int32),
        np.full(size, burn_in, np.int32),
    )
    placed = jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__),
        arguments,
    )
    results = multihost_utils.process_allgather(function(*placed), tiled=True)
    return {name: values[np.argsort(turn)[: len(chosen)]] for name, values in results.items()}


def from_first_process(tree: Any) -> Any:
    if jax.process_count() == 1:
        return tree
    return jax.tree.map(np.array, multihost_utils.broadcast_one_to_all(tree))


def on_first_process(action: Callable[[], Any]) -> None:
    """Act on one process. If it fails, all raise, and none is left waiting for it."""
    failure = None
    if jax.process_index() == 0:
        try:
            action()
        except Exception as error:
            failure = error
    if from_first_process(np.int32(failure is not None)):
        raise failure or RuntimeError("process 0 could not use the sweep's store; see its error")
