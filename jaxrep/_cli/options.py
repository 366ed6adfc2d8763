"""The options that the commands share, and the model that they describe."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Argument, Option

from .._files.edges import read_graph
from .._model.checks import as_size
from .._model.model import Model
from .._model.norm import Norm

Norms = Annotated[
    list[str] | None,
    Option("--norm", help="SJ, SS, SH, SC, L1..L8, ALLC, ALLD, or letters such as GGBG."),
]
# Lets `--norm` be followed by several names.
MoreNorms = Annotated[list[str] | None, Argument(metavar="[NORM]...", help="More norms.")]
Size = Annotated[int, Option("--n", help="The number of individuals.")]
ActionError = Annotated[float, Option("--e1", help="The chance that an action is flipped.")]
AssessmentError = Annotated[float, Option("--e2", help="The chance that a verdict is flipped.")]
Observation = Annotated[float | None, Option(help="The chance that a bystander sees an action.")]
PerceptionError = Annotated[float | None, Option(help="The chance of seeing the opposite action.")]
SelfPairing = Annotated[bool, Option(help="Whether a donor may be its own recipient.")]
OneSidedError = Annotated[bool, Option(help="Whether e1 only turns cooperation into defection.")]
Counts = Annotated[str | None, Option(help="Mix the norms in groups of these sizes, as in 45,5.")]
GraphFile = Annotated[Path | None, Option(help="A file with an edge list or adjacency matrix.")]
Time = Annotated[int, Option(help="The length of a run, in units of n steps.")]
BurnIn = Annotated[int | None, Option(help="The units left out at first. [default: time / 11]")]
Seed = Annotated[int, Option(help="The random seed.")]
Benefit = Annotated[float, Option(help="What help is worth to the recipient.")]
Cost = Annotated[float, Option(help="What help costs the donor.")]
Out = Annotated[Path, Option(help="The folder for tables and figures.")]

DEFAULT_OUT = Path("jaxrep-results")


def norm_names(*lists: list[str] | None) -> list[str]:
    """The short names of norms that were listed with commas, spaces or repeated options."""
    texts = [text for given in lists for text in given or []]
    return [Norm.named(name).name for text in texts for name in text.split(",")]


def numbers(name: str, text: str, kind: Callable = float, separator: str = ",") -> list:
    try:
        return [kind(part) for part in text.split(separator)]
    except ValueError:
        raise ValueError(f"{name} takes numbers joined by {separator!r}, got {text!r}") from None


def build_model(
    norm: Any, n: int | None, counts: str | None, graph: Path | None, **options: Any
) -> Model:
    """`n` is by default the sum of the counts, or else the paper's 500."""
    sizes = None if counts is None else numbers("--counts", counts, int)
    n = n if n is not None else sum(sizes) if sizes else 500
    edges = None if graph is None else read_graph(graph)
    return Model(norm, n=n, counts=sizes, graph=edges, **options)


def key_for(seed: int) -> Any:
    # JAX would silently drop a longer seed's upper bits.
    return jax.random.key(as_size("seed", seed, 0, 2**32 - 1))


def burn_in_for(time: int, burn_in: int | None) -> int:
    return max(time, 0) // 11 if burn_in is None else burn_in
