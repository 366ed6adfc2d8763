"""From the text of a flag to norms, numbers and mechanisms."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from .. import Mechanism
from .._base.checks import as_size
from .._model.description import built_in_mechanisms
from .._norms.names import short_name
from .._simulation.arguments import MAX_N
from .._step.mechanism import label, parameters_of
from .._step.parameters import Parameter

_Number = TypeVar("_Number", int, float)
_MAX_VALUES = 10**6
_TRUTH = {"true": True, "false": False}


def repeat_list_options(arguments: Sequence[str]) -> list[str]:
    """Turn `--norm SS SH` into `--norm SS --norm SH`, because typer gives an option one value."""
    takes = {"--norm": _names_norms, "--mutant": _names_norms, "--with": _names_mechanism}
    repeated, option = [], None
    for argument in arguments:
        if option and repeated[-1] != option and takes[option](argument):
            repeated.append(option)
        elif not option or repeated[-1] != option:
            option = next((name for name in takes if argument.split("=")[0] == name), None)
        repeated.append(argument)
    return repeated


def _names_norms(argument: str) -> bool:
    """It builds no array, because JAX must not start before a sweep has joined its job."""
    try:
        return argument[:1] != "-" and bool(norm_names([argument]))
    except ValueError:
        return False


def _names_mechanism(argument: str) -> bool:
    return python_name(argument.partition("=")[0]).partition(".")[0] in built_in_mechanisms()


def python_name(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def norm_names(texts: Sequence[str] | None) -> list[str]:
    """The short names of norms that were listed with commas or repeated options."""
    return [short_name(name) for text in texts or [] for name in text.strip(",").split(",")]


def numbers(name: str, text: str, kind: Callable[[str], _Number], separator: str) -> list[_Number]:
    try:
        return [kind(part) for part in text.split(separator)]
    except ValueError:
        raise ValueError(f"{name} takes numbers joined by {separator!r}, got {text!r}") from None


def evenly_spaced(name: str, text: str) -> list[float]:
    """From `FROM:TO:COUNT`."""
    first, last, count = numbers(name, text, float, ":")
    steps = np.linspace(first, last, as_size("COUNT", count, 2, _MAX_VALUES))
    return [float(f"{value:.12g}") for value in steps]


def times(name: str, text: str) -> list[float]:
    """From `A,B,C` or `FROM:TO:COUNT`, in rising order."""
    is_range = text.count(":") == 2
    return sorted(evenly_spaced(name, text) if is_range else numbers(name, text, float, ","))


def truth(name: str, text: str) -> bool:
    if text.strip().lower() not in _TRUTH:
        raise ValueError(f"{name} takes true or false, got {text!r}")
    return _TRUTH[text.strip().lower()]


def value_of(name: str, declaration: Parameter, text: str) -> bool | float | str | list:
    """One value of a parameter. Those of several groups are joined by `+`."""
    if declaration.kind == "flag":
        return truth(name, text)
    if declaration.kind == "choice":
        return text.strip()
    if declaration.kind == "norm" or declaration.shape:
        read = partial(_table, name, declaration.shape) if declaration.shape else short_name
        each = [read(part) for part in text.split("+")]
        return each if len(each) > 1 else each[0]
    try:
        number = float(text)
        return int(number) if declaration.kind == "whole" and number.is_integer() else number
    except ValueError:
        if not declaration.per_group:
            raise ValueError(f"{name} takes a number, got {text!r}") from None
    return numbers(name, text, float, "+")


def _table(name: str, shape: tuple[int, ...], text: str) -> list:
    """Row by row, as in `1/1/0/0`. Whole numbers stay so, and then need no random draws."""
    entries = np.array(numbers(name, text, float, "/"))
    if entries.size != math.prod(shape):
        raise ValueError(f"{name} takes {math.prod(shape)} numbers joined by '/', got {text!r}")
    return entries.astype(int if np.isin(entries, (0, 1)).all() else float).reshape(shape).tolist()


def spread_tags(text: str, n: int | None) -> np.ndarray:
    """From the number with each tag. They are interleaved, so that every group has its share."""
    sizes = [as_size("each size in --tags", x, 1, MAX_N) for x in numbers("--tags", text, int, ",")]
    if n is not None and sum(sizes) != n:
        raise ValueError(f"--tags must sum to n = {n}, got {text!r}")
    places = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(places, kind="stable")]


def parameter_names(texts: Sequence[str]) -> list[str]:
    return [python_name(name) for text in texts for name in text.strip(",").split(",")]


def mechanism_parameters() -> dict[str, Parameter]:
    """Every parameter of a built-in mechanism, by its full name."""
    return {
        label(kind, field): declaration
        for kind in built_in_mechanisms().values()
        for field, declaration in parameters_of(kind).items()
    }


def mechanisms(texts: Sequence[str]) -> list[Mechanism]:
    """From `NAME`, `NAME=A,B` with the parameters in order, and `NAME.PARAMETER=A`."""
    known, given = built_in_mechanisms(), {}
    for text in texts:
        head, _, tail = text.partition("=")
        name, _, field = python_name(head).partition(".")
        if name not in known:
            raise ValueError(f"--with takes {', '.join(sorted(known))}; got {text!r}")
        declarations = parameters_of(known[name])
        fields, values = [field] if field else list(declarations), tail.split(",") if tail else []
        if not set(fields) <= declarations.keys() or not bool(field) <= len(values) <= len(fields):
            raise ValueError(f"--with takes {usage(name, known[name])}, got {text!r}")
        given.setdefault(name, {}).update(
            (field, value_of(f"--with {name}.{field}", declarations[field], value))
            for field, value in zip(fields, values, strict=False)
        )
    return [_built(name, known[name], values) for name, values in given.items()]


def _built(name: str, kind: type[Mechanism], values: Mapping[str, object]) -> Mechanism:
    for field in dataclasses.fields(kind):
        if field.name not in values and field.default is dataclasses.MISSING:
            raise ValueError(f"--with {name} needs its {field.name}: write {usage(name, kind)}")
    return kind(**values)


def usage(name: str, kind: type[Mechanism]) -> str:
    fields = ",".join(parameters_of(kind)).upper()
    return f"{name}={fields}" if fields else name
