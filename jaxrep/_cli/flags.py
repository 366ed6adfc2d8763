"""The flags that the commands share: their text, and the model that they describe."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array
from typer import Context, Option

from .. import Mechanism, Model, cache_compiled_code, read_graph
from .._base.checks import as_size
from .._base.types import ArrayLike
from .._model.description import built_in_mechanisms
from .._model.graph import Graph
from .._model.model import Argument
from .._norms import short_name
from .._simulation.arguments import MAX_N
from .._step.mechanism import label, parameters_of
from .._step.parameters import Parameter, declared
from .output import Output, check_folder, save

# From the text of a flag to norms, numbers and mechanisms.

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


def time_list(name: str, text: str) -> list[float]:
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


def named_mechanisms(texts: Sequence[str]) -> list[Mechanism]:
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


# The flags that the commands share, and the model that they describe.

_CACHE = Annotated[bool, Option(help="Keep compiled code in your cache folder, for next time.")]


class FlagGroup:
    """A dataclass of flags, annotated as typer wants. A command takes it as one argument."""

    @classmethod
    def flags(cls) -> list[inspect.Parameter]:
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        return [new_flag(field.name, field.type, field.default) for field in fields]


def new_flag(name: str, annotation: object, default: object) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def with_flags(command: Callable[..., Output | None], **defaults: object) -> Callable[..., None]:
    """The command as typer must see it: with each group's flags in the group's place.

    It gains `--out` and `--cache`, and what it returns is saved. An argument called `typed` gets
    the names of the flags that the user gave.
    """
    flags: list[inspect.Parameter] = []
    groups: dict[str, type[FlagGroup]] = {}
    parameters, stem = inspect.signature(command).parameters, command.__name__.replace("_", "-")
    for name, parameter in parameters.items():
        if isinstance(parameter.annotation, type) and issubclass(parameter.annotation, FlagGroup):
            groups[name] = parameter.annotation
            flags += parameter.annotation.flags()
        elif name != "typed":
            flags.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    flags = [flag.replace(default=defaults.get(flag.name, flag.default)) for flag in flags]
    if "out" not in parameters:
        flags.append(new_flag("out", Out, DEFAULT_OUT))
    flags.append(new_flag("cache", _CACHE, True))
    flags.append(new_flag("context", Context, inspect.Parameter.empty))

    @functools.wraps(command)
    def flat(out: Path, cache: bool, **values: object) -> None:
        source = cast(Context, values.pop("context")).get_parameter_source
        if "typed" in parameters:
            defaulted = {name for name in values if (x := source(name)) and x.name == "DEFAULT"}
            values["typed"] = frozenset(values.keys() - defaulted)
        check_folder(out, stem, [x for x in values.values() if isinstance(x, Path)])
        if cache:
            cache_compiled_code()
        for name, group in groups.items():
            values[name] = group(**{flag.name: values.pop(flag.name) for flag in group.flags()})
        if "out" in parameters:
            values["out"] = out
        # Of several processes, only the first has anything to save.
        if (output := command(**values)) is not None:
            save(out, stem, output)

    vars(flat)["__signature__"] = inspect.Signature(flags)
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return flat


Norms = Annotated[
    list[str] | None,
    Option("--norm", help="SJ, SS, SH, SC, L1..L8, L6-IS, ALLC, ALLD, or letters such as GGBG."),
]
Selection = Annotated[float, Option(help="The strength of selection.")]
Replicates = Annotated[int, Option(help="How many runs to average.")]
Size = Annotated[int, Option("--n", help="The number of individuals.")]
Out = Annotated[Path, Option(help="The folder for tables and figures.")]
Opinions = Annotated[str, Option(help="The first opinions: good, bad or random.")]
MaxSteps = Annotated[int, Option(help="The most steps to try in following the shares.")]
TIMES_HELP = "The times at which to give the shares: A,B,C or FROM:TO:COUNT."

DEFAULT_OUT = Path("jaxrep-results")
PAPERS_N = 500


class ModelFlags(FlagGroup):
    """A flag for each parameter that `Model` declares, and `--with` for mechanisms."""

    def __init__(self, with_: list[str] | None, **parameters: float | bool | str | None) -> None:
        self.mechanisms, self.parameters = with_ or [], parameters

    @classmethod
    def flags(cls) -> list[inspect.Parameter]:
        flags = []
        for name, declaration in declared(Model).items():
            default = inspect.signature(Model.__init__).parameters[name].default
            number = float | None if default is None else float
            kind = type(default) if declaration.static else number
            flags.append(new_flag(name, Annotated[kind, Option(help=declaration.help)], default))
        listed = (usage(*each) for each in sorted(built_in_mechanisms().items()))
        help = f"Mechanisms: {'; '.join(listed)}. NAME.PARAMETER=VALUE sets one parameter."
        with_ = new_flag("with_", Annotated[list[str] | None, Option("--with", help=help)], None)
        return [*flags, with_]

    def model(self, norm: str | Sequence[str], **population: Argument) -> Model:
        mechanisms = named_mechanisms(self.mechanisms)
        return Model(norm, mechanisms=mechanisms, **population, **self.parameters)  # pyright: ignore[reportArgumentType]


@dataclass(frozen=True)
class NetworkFlags(FlagGroup):
    graph: Annotated[Path | None, Option(help="A file that holds a network.")] = None
    graph_layout: Annotated[str | None, Option(help="edges or matrix.")] = None
    graph_directed: Annotated[str | None, Option(help="true or false: do edges go one way?")] = None
    graph_header: Annotated[str | None, Option(help="true or false: is row 1 a header?")] = None
    graph_columns: Annotated[
        str | None, Option(help="The columns of an edge's ends, and of any weight: a,b,w.")
    ] = None
    graph_text_labels: Annotated[bool, Option(help="Take every label as text, as written.")] = False
    graph_encoding: Annotated[str | None, Option(help="The file's code page.")] = None
    graph_skip: Annotated[int | None, Option(help="Lines to leave out at the top.")] = None
    graph_select: Annotated[str | None, Option(help="The array or sheet to read.")] = None

    def read_graph(self, n: int | None) -> Graph | None:
        given = {
            name.removeprefix("graph_"): value
            for name, value in vars(self).items()
            if name.startswith("graph_") and value is not None and value is not False
        }
        if self.graph is None:
            if given:
                raise ValueError(f"--graph-{next(iter(given)).replace('_', '-')} needs --graph")
            return None
        for name in given.keys() & {"directed", "header"}:
            given[name] = truth(f"--graph-{name}", given[name])
        return read_graph(self.graph, n=n, **given)


@dataclass(frozen=True)
class PopulationFlags(NetworkFlags):
    n: Annotated[
        int | None, Option(help="The number of individuals. [default: 500, or as implied]")
    ] = None
    counts: Annotated[
        str | None, Option(help="Mix the norms in groups of these sizes, as in 45,5.")
    ] = None
    tags: Annotated[
        str | None, Option(help="How many have each tag, as in 40,10. They are spread evenly.")
    ] = None

    def arguments(self) -> dict[str, Argument]:
        """`n` is by default what the counts, graph or tags imply, or else the paper's."""
        sizes = None if self.counts is None else numbers("--counts", self.counts, int, ",")
        n = sum(sizes) if self.n is None and sizes else self.n
        graph = self.read_graph(n)
        n = len(graph) if n is None and graph is not None else n
        tags = None if self.tags is None else spread_tags(self.tags, n)
        if n is None:
            n = PAPERS_N if tags is None else len(tags)
        return {"n": n, "counts": sizes, "graph": graph, "tags": tags}

    def models(self, names: list[str], rules: ModelFlags) -> dict[str, Model]:
        """With counts, the mixture of the norms; and otherwise a model for each, by its name."""
        if self.counts is not None:
            return {"+".join(names): rules.model(names, **self.arguments())}
        first = rules.model(names[0], **self.arguments())
        return {name: first.replace(norm=name) for name in names}


@dataclass(frozen=True)
class LengthFlags(FlagGroup):
    time: Annotated[int, Option(help="The length of a run, in units of n steps.")] = 1100
    burn_in: Annotated[
        int | None,
        Option(help="The units left out at first; 0 studies the transient. [default: time / 11]"),
    ] = None
    seed: Annotated[int, Option(help="The random seed.")] = 0

    @property
    def left_out(self) -> int:
        return max(self.time, 0) // 11 if self.burn_in is None else self.burn_in

    @property
    def times(self) -> dict[str, int | None]:
        """For the library. A run too short for a default burn-in has none, not one of 0."""
        return {"time": self.time, "burn_in": self.left_out or self.burn_in}

    @property
    def should_settle(self) -> bool:
        """Only a burn-in of 0 that was typed asks for a study of the transient."""
        return self.burn_in != 0

    def allowance(self, settled: ArrayLike) -> np.ndarray:
        """What to add to errors. The default burn-in may leave an unsettled run any bias."""
        return np.where(np.asarray(settled) | (self.burn_in is not None), 0, np.float32(np.inf))

    @property
    def key(self) -> Array:
        # JAX would silently drop a longer seed's upper bits.
        return jax.random.key(as_size("seed", self.seed, 0, 2**32 - 1))

    @property
    def settings(self) -> dict[str, int]:
        return {"time": self.time, "burn_in": self.left_out, "seed": self.seed}


@dataclass(frozen=True)
class GameFlags(FlagGroup):
    benefit: Annotated[float, Option(help="What help is worth to the recipient.")] = 3.0
    cost: Annotated[float, Option(help="What help costs the donor.")] = 1.0


@dataclass(frozen=True)
class ClusterFlags(FlagGroup):
    distributed: Annotated[bool, Option(help="Join a Slurm, MPI or TPU job's processes.")] = False

    def join(self) -> None:
        """Call this before any other JAX work."""
        if self.distributed:
            jax.distributed.initialize()
