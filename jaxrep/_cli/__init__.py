"""The `jaxrep` command: arguments in, tables and figures out."""

import atexit
import functools
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer
from tqdm import tqdm

from .. import __version__
from .check import check
from .fit import fit
from .fit_decisions import fit_decisions
from .fixation import fixation
from .flags import repeat_list_options, with_flags
from .imitate import imitate
from .invasion import invasion
from .replicator import replicator
from .run import run
from .sensitivity import sensitivity
from .sweep import sweep

_app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for _command in (
    with_flags(run, e1=0.1, e2=0.1),
    with_flags(fit, e1=0.15, e2=0.15),
    with_flags(fit_decisions, e1=0.1, e2=0.1),
    with_flags(invasion, e1=0.0, e2=0.1),
    with_flags(fixation, e1=0.02, e2=0.02, benefit=5.0, time=11000),
    with_flags(sweep, e1=0.1, e2=0.1),
    with_flags(imitate, e1=0.02, e2=0.02, benefit=5.0, time=1_100_000),
    with_flags(replicator, e1=0.02, e2=0.02),
    with_flags(sensitivity, e1=0.1, e2=0.1, time=4400),
    check,
):
    _app.command()(_command)


@_app.callback(invoke_without_command=True)
def _overview(version: Annotated[bool, typer.Option("--version")] = False) -> None:
    """Indirect reciprocity under noisy, private assessment."""
    if version:
        print(f"jaxrep {__version__}")
        raise typer.Exit


def _say(kind: str, message: str | Exception) -> None:
    tqdm.write(f"{kind}: {' '.join(str(message).splitlines())}", sys.stderr)


def _spare_garbage_collection() -> None:
    """For a process that is only this command. Tracing makes very many objects that stay alive."""
    gc.freeze()
    gc.set_threshold(100_000)
    # Python would otherwise search them all for cycles as it ends, which takes about a second.
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for a failed read or write."""
    if arguments is None:
        _spare_garbage_collection()
    arguments = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    arguments = repeat_list_options(arguments)
    say_once = functools.cache(_say)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say_once("warning", str(message))
        try:
            return _app(arguments, prog_name="jaxrep", standalone_mode=False) or 0
        except ValueError as error:
            _say("error", error)
            return 2
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 1
        except typer.TyperException as error:
            _say("error", error.format_message())
            return 2
