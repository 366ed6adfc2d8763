"""The entry point: plan the cells, have the runner fill them, and label the results."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import as_size
from .._base.types import ArrayLike, IntLike, KeyLike, PathLike, RealLike
from .._device.processes import failing_together, shared_from
from .._device.programs import is_traced
from .._device.resources import check_fits, host_memory
from .._errors.settled import warn_of_doubts
from .._model.description import digest
from .._model.game import as_amount
from .._model.model import Argument, Model, check_model, class_shape
from .._random.stream import key_words
from .._runner.runner import run, write_to
from .._runner.workers import default_memory
from .._simulation.arguments import RunSpec, StartLike, as_start, as_times
from .._simulation.run import Run, State
from .._step.parameters import Parameter
from .._storage.migrations import Axes, warn_if_collided
from .._storage.store import Store
from .cells import Cells, checked_axes
from .measure import RecordFunction
from .results import fixed_settings, given_names, provenance
from .work import Sweep

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 3
_BYTES_PER_MODEL = 4000


def sweep(
    model: Model,
    key: KeyLike,
    *,
    over: Mapping[str, Iterable[Argument]],
    replicates: IntLike = 1,
    time: IntLike,
    burn_in: IntLike | None = None,
    out: PathLike | None = None,
    memory: RealLike | None = None,
    progress: bool = True,
    start: StartLike = "good",
    record: RecordFunction | None = None,
    shared_noise: bool = False,
) -> "xarray.Dataset":
    """Simulate every combination of some parameters, on all cores or devices of all processes.

    A cell's random numbers depend only on `key`, its replicate number and, unless the noise is
    shared, its own model.

    Args:
        model: The value of all that is not swept.
        key: A JAX key.
        over: Lists of values, by the name of an argument of `Model` or of a mechanism's
            parameter, such as `"gossip.rate"`.
        replicates: Independent runs of each combination.
        time: The length of each run.
        burn_in: The first units of each run, which are not counted. By default there are none,
            and a run that has not settled has infinite errors. Such runs give a warning, unless
            you ask for the transient with 0.
        out: A folder for finished work. The same call resumes from it, and one with any other
            `over` or `replicates` reuses the cells that are there.
        memory: The working memory of each accelerator, or of the host, in bytes. By default three
            quarters of it. It limits how many runs go at once.
        progress: Show a progress bar.
        start: Where every run begins, as for `simulate`.
        record: A function from each concrete `Run` to an array, or to a dict of arrays, which the
            result then holds too. It must give the same numbers for the same run, and several
            threads call it at once.
        shared_noise: Give the cells of one replicate the same key. They then go in lockstep, which
            is several times as fast and makes curves smooth, but their errors are not independent.

    Returns:
        An `xarray.Dataset` with `histogram`, `cooperation`, `mean_goodness`, all that
        mechanisms count, and these by group and by tag. Each average has its `_stderr`. Each
        cell also has `settled`, its `key`, and the version of the random `stream` that it used.
    """
    # Hosts may differ in memory, so one may refuse what another accepts.
    with failing_together():
        check_model(model)
        axes = checked_axes(model, over)
        words = key_words(key)
        if is_traced((model, axes, words, time, burn_in, start)):
            raise ValueError("sweep cannot be traced; under jit or vmap use simulate")
        if record is not None and not callable(record):
            raise ValueError(f"record must be a function of a Run, got {record!r}")
        if record is not None and burn_in is None:
            record = partial(_allowing_for_start, record)
        shared_noise = bool(Parameter(kind="flag").convert("shared_noise", shared_noise))
        words = np.asarray(words)
        length, left_out = as_times(time, burn_in)
        replicates = as_size("replicates", replicates, 1)
        memory = default_memory() if memory is None else memory
        memory = float(as_amount("memory, in bytes,", memory)[0])
        _check_results_fit(model, axes, replicates)

        cells = Cells.of(model, words, axes, replicates, shared_noise)
        # The start is the same for all, but must suit each.
        first, *_ = (as_start(start, each, length) for each, _ in cells.groups())
        first = jax.device_get(first) if isinstance(first, State) else first
        name = start if isinstance(start, str) else f"sha256 {digest(*jax.tree.leaves(first))}"
        times = {"time": int(length), "burn_in": int(left_out)}
        settings = {
            **times,
            "start": name,
            "records": record is not None,
            "precision": str(jnp.result_type(float)),
            "key": words.tolist(),
            # Stores from before this setting lack it.
            "shared_noise": shared_noise or None,
        }
        spec = RunSpec(words, length, left_out, first)
        work = Sweep(model, key, axes, cells, spec, settings, record, memory)
        store = None if out is None else Store(out, "sweep", FORMAT_VERSION, settings)
    run(work, store, memory, progress)

    attributes = {"format": "jaxrep sweep", "format_version": FORMAT_VERSION}
    attributes |= {**fixed_settings(model, axes), **times, "start": name, **provenance(words)}
    # A store of version 1 brings labels of its own, which only process 0 has read.
    shared = shared_from(0, lambda: {"labels": np.array(json.dumps(work.labels))})
    attributes |= {"shared_noise": "true"} if shared_noise else {}
    attributes |= given_names(axes.get("norm", []))
    if burn_in is None:
        work.results.allow_for_start()
    dataset = work.results.dataset(json.loads(shared["labels"].item()), attributes)
    write_to(store, partial(Store.finish, dataset=dataset))

    warn_if_collided(int(work.collided.sum()), work.collided.size)
    # Runs from stream 1 were stored without errors, so nothing is known of their settling.
    settled = dataset["settled"] | (dataset["stream"] == 1)
    warn_of_doubts(
        dataset["mean_goodness"].notnull().values,
        settled.values,
        burn_in,
        counted="the sweep's {:,} runs",
        also=", and see the variable settled",
    )
    return dataset


def _allowing_for_start(record: RecordFunction, run: Run) -> ArrayLike | Mapping[str, ArrayLike]:
    return record(dataclasses.replace(run, _default_burn_in=True))


def _check_results_fit(model: Model, axes: Axes, replicates: int) -> None:
    models = math.prod(map(len, axes.values()))
    largest = max(as_size("n", n, 2) for n in axes.get("n", [model.n]))
    # Twice over, for the copy that is written out.
    numbers = 2 * (largest + 12 + 4 * math.prod(class_shape(model)) ** 2)
    needed = models * (replicates * numbers * jnp.result_type(float).itemsize + _BYTES_PER_MODEL)
    what = f"the results of {models * replicates:,} runs"
    check_fits(what, needed, host_memory(), "split the sweep")
