"""Simulating a batch of cells, and reducing each run to the numbers that a sweep keeps."""

import operator
import re
from collections.abc import Callable, Container, Mapping
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._base.types import ArrayLike
from .._engine.layout import Execution
from .._errors.settled import warn_of_doubts
from .._errors.totals import BY_GROUP
from .._model.model import Model
from .._runner.work import in_batch, stacked
from .._simulation.arguments import RunSpec
from .._simulation.launch import Varying, in_tiles, outermost
from .._simulation.run import Run
from .._simulation.simulate import RunArrays, play_run
from .._storage.store import Arrays
from .cells import Cells

#: A function of the user's, from a run to an array or to arrays by name.
RecordFunction: TypeAlias = Callable[[Run], ArrayLike | Mapping[str, ArrayLike]]
#: Marks, among a batch's results, those that came from such a function.
RECORDED = "recorded_"
#: Marks the shape that such a result had, before it was padded to that of its batch.
SHAPE = "shape_of_"


def measure(
    cells: Cells,
    items: np.ndarray,
    spec: RunSpec,
    how: Execution,
    stack: tuple[int, Varying] | None,
    record: RecordFunction | None,
) -> Arrays:
    """Play some cells, each with its own key. Every result has a first axis for them.

    With `stack`, one call plays so many of them, which differ in the leaves that it marks.
    """
    width, varying = stack or (None, ())
    recorded = []

    def play(chosen: np.ndarray) -> Arrays:
        places = np.ravel(chosen // cells.replicates)
        keys = cells.keys[np.ravel(chosen)]
        each = [(cells.bare[x], spec._replace(words=y)) for x, y in zip(places, keys, strict=True)]
        if width is None:
            runs = [outermost(play_run, how, False, series_length=None)(*each[0])]
            summary = _summary(each[0][0], runs[0])
        else:
            flags, structure = jax.tree.flatten(varying)
            program = outermost(_play_stack, how, False, flags=tuple(flags), structure=structure)
            given = jax.tree.map(lambda flag, *x: np.stack(x) if flag else x[0], varying, *each)
            arrays, summary = program(*given)
            runs = (jax.tree.map(operator.itemgetter(i), arrays) for i in range(len(items)))
        if record is not None:
            # Only this sees the user's names.
            models = (cells.models[place] for place in places)
            recorded.extend(map(partial(_recorded, record), models, runs))
        return jax.device_get(summary)

    found = in_batch(play, items, width)
    for row in recorded[1:]:
        check_alike(recorded[0], row)
    return found | stacked(recorded) if recorded else found


def _play_stack(
    models: Model, spec: RunSpec, *, how: Execution, flags: tuple[bool, ...], structure: PyTree
) -> tuple[RunArrays, dict[str, Array]]:
    varying = structure.unflatten(flags)
    arrays = in_tiles(play_run, varying, models, spec, how=how)
    mapped, fixed = eqx.partition(models, varying[0])

    def summary(each: tuple[Model, RunArrays]) -> dict[str, Array]:
        return _summary(eqx.combine(each[0], fixed), each[1])

    summaries = partial(lax.map, summary) if how.on_cpu else jax.vmap(summary)
    return arrays, summaries((mapped, arrays))


@jax.jit
def _summary(model: Model, result: RunArrays) -> dict[str, Array]:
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


def _recorded(record: RecordFunction, model: Model, result: RunArrays) -> Arrays:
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
