"""Simulating a batch of cells, and reducing each run to the numbers that a sweep keeps."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base.types import ArrayLike
from .._device.backend import default_device, runs_on_cpu
from .._errors.settled import warn_of_doubts
from .._errors.totals import BY_GROUP
from .._model.model import Model
from .._runner.work import joined
from .._runner.workers import raise_if_abandoned
from .._simulation.launch import in_tiles, outermost
from .._simulation.run import Run
from .._simulation.simulate import Result, play_run
from .._simulation.start import Start
from .._storage.store import Arrays

#: A function of the user's, from a run to an array or to arrays by name.
Record: TypeAlias = Callable[[Run], ArrayLike | Mapping[str, ArrayLike]]
#: Marks, among a batch's results, those that came from such a function.
RECORDED = "recorded_"
#: Marks the shape that such a result had, before it was padded to that of its batch.
SHAPE = "shape_of_"


class Stack(NamedTuple):
    """How some cells are played in one call."""

    size: int
    # For each leaf of the model, and then for the key, whether it differs between them.
    varying: tuple[bool, ...]


class Calls(NamedTuple):
    """A jitted program, and its arguments for each call that some runs take."""

    play: Callable[..., PyTree]
    arguments: list[tuple[PyTree, ...]]
    # Whether there is one call, for a stack of runs.
    is_stacked: bool

    @staticmethod
    def of(
        bare: Sequence[Model],
        keys: np.ndarray,
        stack: Stack | None,
        *,
        time: int,
        burn_in: int,
        start: Start,
        most_units: int | None,
    ) -> "Calls":
        """For models without users' names."""
        shared = (np.int32(time), np.int32(burn_in), start)
        if stack is None:
            # One at a time, because a batched row update is a slow scatter.
            play = outermost(
                play_run, True, False, series_length=None, schedule=None, most_units=most_units
            )
            return Calls(play, [(*x, *shared) for x in zip(bare, keys, strict=True)], False)

        # The last run is repeated, so that every batch has one shape.
        padded = np.minimum(np.arange(stack.size), len(bare) - 1)
        structure = jax.tree.structure((bare[0], keys))
        columns = zip(*(jax.tree.leaves(x) for x in zip(bare, keys, strict=True)), strict=True)
        leaves = [
            np.stack(column)[padded] if varies else column[0]
            for column, varies in zip(columns, stack.varying, strict=True)
        ]
        options = {"platform": default_device().platform, "stack": stack, "most_units": most_units}
        play = outermost(_play_stack, runs_on_cpu(), False, **options)
        return Calls(play, [(*structure.unflatten(leaves), *shared)], True)


def measure(models: Sequence[Model], calls: Calls, record: Record | None) -> Arrays:
    """Each result has a first axis for the runs. Only `record` sees the names in `models`."""
    if not calls.is_stacked:
        rows = []
        for model, (plain, *others) in zip(models, calls.arguments, strict=True):
            raise_if_abandoned()
            result = calls.play(plain, *others)
            rows.append(jax.device_get(_summary(plain, result)) | _recorded(record, model, result))
        return _stacked(rows)

    results, summaries = calls.play(*calls.arguments[0])
    found = {name: array[: len(models)] for name, array in jax.device_get(summaries).items()}
    if record is None:
        return found
    each = (jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(models)))
    return found | _stacked([_recorded(record, *pair) for pair in zip(models, each, strict=True)])


def _play_stack(
    models: Model,
    keys: Array,
    *shared: PyTree,
    on_cpu: bool,
    platform: str,
    stack: Stack,
    most_units: int | None,
) -> tuple[Result, dict[str, Array]]:
    varying = jax.tree.structure((models, keys)).unflatten(stack.varying)
    play = partial(play_run, on_cpu=on_cpu, most_units=most_units)
    flags = (*varying, False, False, False)
    results = in_tiles(play, flags, models, keys, *shared, platform=platform)
    mapped, fixed = eqx.partition(models, varying[0])

    def summary(each: tuple[Model, Result]) -> dict[str, Array]:
        return _summary(eqx.combine(each[0], fixed), each[1])

    return results, (partial(lax.map, summary) if on_cpu else jax.vmap(summary))((mapped, results))


@jax.jit
def _summary(model: Model, result: Result) -> dict[str, Array]:
    run = Run(model, *result)
    errors = run._errors
    found = {"histogram": run.histogram.mass, "settled": errors.settled}
    for name, stderr in errors.stderr.items():
        if model.counts is not None or not is_by_group(name, errors.stderr):
            found |= {name: run._average(name), f"{name}_stderr": stderr}
    # The dataset takes it from the histogram.
    del found["mean_goodness"]
    return found


def is_by_group(name: str, names: Container[str]) -> bool:
    """A mechanism's own name may begin with `group_` too."""
    return name in BY_GROUP or (name.startswith("group_") and name[len("group_") :] in names)


def _recorded(record: Record | None, model: Model, result: Result) -> Arrays:
    if record is None:
        return {}
    run = Run(jax.device_put(model), *result)
    try:
        returned = record(run)
    except Exception:
        warn_of_doubts(run.valid)
        raise
    named = returned if isinstance(returned, Mapping) else {"record": returned}
    for name in named:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
            raise ValueError(f"record must name its results as Python variables are, got {name!r}")
    arrays = {RECORDED + name: _as_numbers(name, value) for name, value in named.items()}
    return arrays | {SHAPE + name: np.array(x.shape, int) for name, x in arrays.items() if x.ndim}


def _as_numbers(name: str, value: object) -> np.ndarray:
    """A copy, because the function may fill the same array again for the next run."""
    try:
        array = np.asarray(value).copy()
    except (ValueError, TypeError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise ValueError(
            f"record must return an array of real numbers or a dict of them; {name} is {value!r}"
        )
    return array


def recorded_in(values: Arrays) -> Arrays:
    """The user's results, without padding that only other runs of their first batch needed."""
    recorded = {name: array for name, array in values.items() if name.startswith(RECORDED)}
    for name, array in recorded.items():
        if (shapes := values.get(SHAPE + name)) is not None and shapes.ndim == 2:
            recorded[name] = array[:, *map(slice, shapes.max(axis=0))]
    return recorded


def check_alike(first: Arrays, other: Arrays) -> None:
    """What is recorded may differ in length between runs, as when `n` is swept, but not in form."""
    one, another = (
        {name.removeprefix(RECORDED): x.ndim for name, x in recorded_in(each).items()}
        for each in (first, other)
    )
    if one.keys() != another.keys():
        odd = min(one.keys() ^ another.keys())
        raise ValueError(f"record must return the same names for every run, but some lack {odd}")
    for name in one:
        if one[name] != another[name]:
            raise ValueError(f"record must give {name} the same number of axes for every run")


def _stacked(rows: Sequence[Arrays]) -> Arrays:
    for row in rows[1:]:
        check_alike(rows[0], row)
    return {name: joined([np.asarray(row[name])[None] for row in rows]) for name in rows[0]}
