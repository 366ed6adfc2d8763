"""Groups of flags that several commands share. A command takes a group as one argument."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, cast

from typer import Context, Option

from .._device.cache import cache_compiled_code
from .output import check_folder

_CACHE = Annotated[bool, Option(help="Keep compiled code in your cache folder, for next time.")]


class FlagGroup:
    """A dataclass whose fields are flags, annotated as typer wants."""

    @classmethod
    def flags(cls) -> list[inspect.Parameter]:
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        return [new_flag(field.name, field.type, field.default) for field in fields]


def new_flag(name: str, annotation: object, default: object) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def with_flags(command: Callable[..., None], **defaults: object) -> Callable[..., None]:
    """The command as typer must see it: with each group's flags in the group's place.

    An argument called `typed` gets the names of the flags that the user gave.
    """
    flags: list[inspect.Parameter] = []
    groups: dict[str, type[FlagGroup]] = {}
    parameters = inspect.signature(command).parameters
    for name, parameter in parameters.items():
        if isinstance(parameter.annotation, type) and issubclass(parameter.annotation, FlagGroup):
            groups[name] = parameter.annotation
            flags += parameter.annotation.flags()
        elif name != "typed":
            flags.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    flags = [flag.replace(default=defaults.get(flag.name, flag.default)) for flag in flags]
    flags.append(new_flag("cache", _CACHE, True))
    flags.append(new_flag("context", Context, inspect.Parameter.empty))

    @functools.wraps(command)
    def flat(cache: bool, **values: object) -> None:
        source = cast(Context, values.pop("context")).get_parameter_source
        if "typed" in parameters:
            defaulted = {name for name in values if (x := source(name)) and x.name == "DEFAULT"}
            values["typed"] = frozenset(values.keys() - defaulted)
        paths = {name: value for name, value in values.items() if isinstance(value, Path)}
        check_folder(paths.pop("out"), command.__name__, paths.values())
        if cache:
            cache_compiled_code()
        for name, group in groups.items():
            values[name] = group(**{flag.name: values.pop(flag.name) for flag in group.flags()})
        command(**values)

    vars(flat)["__signature__"] = inspect.Signature(flags)
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return flat
