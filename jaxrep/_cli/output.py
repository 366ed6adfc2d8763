"""Tables and figures on their way to the screen and the disk."""

import contextlib
import csv
import errno
import importlib
import io
import json
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import Model, Trajectory, UnsettledWarning
from .._base.checks import warn
from .._base.printing import with_error
from .._base.types import ArrayLike
from .._model.description import Json, describe
from .._norms import TABLES
from .._storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
    from pandas import DataFrame as DataFrame
else:
    # They are slow to import, so a command does that while it compiles.
    Figure = DataFrame = object

FORMAT_VERSION = 2
# A spreadsheet takes text that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Beside the table and the figure that have its name, each command may write these tables.
_FURTHER_TABLES = {
    "run": ("classes", "groups", "tags", "counts", "individuals"),
    "fit": ("classes", "norms"),
    "fit-decisions": ("individuals",),
    "invasion": ("ranges",),
    "fixation": ("abundance", "groups"),
    "replicator": ("rest-points",),
    "imitate": ("replicates",),
}
_SOFTWARE = "jaxrep"


class Output(NamedTuple):
    """What a command returns, to be saved."""

    figure: Figure
    # By the stem of each one's file.
    tables: Mapping[str, DataFrame]
    # Every table gains these as columns.
    settings: Mapping[str, object]
    # These columns go at the end, so that those of format version 1 keep their places.
    last: Collection[str] = ()
    notes: Sequence[str] = ()


def import_for_output() -> None:
    """A job to start last: it holds Python's lock, so it should run while the rest compiles."""
    for name in ("pandas", "jaxrep.plot", "matplotlib.backends.backend_agg", "matplotlib.figure"):
        importlib.import_module(name)


def new_table(rows_or_columns: Mapping | Iterable[Mapping]) -> DataFrame:
    import pandas as pd

    return pd.DataFrame(rows_or_columns)


def check_folder(out: Path, name: str, inputs: Collection[Path]) -> None:
    """Called before the command `name` begins, so that it wastes no work and no user's file."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out must be a folder, but {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(out))
    for path in (*_table_paths(out, name), out / f"{name}.png"):
        for source in inputs:
            if path.exists() and source.exists() and path.samefile(source):
                raise ValueError(f"the results would overwrite {source}; choose another --out")
    _check_replaceable(out, name, [out / f"{name}.csv", out / f"{name}.png"])


def _table_paths(out: Path, name: str) -> list[Path]:
    further = (f"{name}-{each}" for each in _FURTHER_TABLES.get(name, ()))
    return [out / f"{stem}.csv" for stem in (name, *further)]


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(2**16)


def _is_our_table(path: Path) -> bool:
    """Those of every release have these columns."""
    header = b"".join(_first_bytes(path).splitlines()[:1]).decode(errors="replace")
    return {"format_version", "self_pairing", "one_sided_error"} <= set(next(csv.reader([header])))


def _check_replaceable(out: Path, name: str, paths: Collection[Path]) -> None:
    for path in paths:
        start = _first_bytes(path)
        if path.suffix == ".png":
            # Earlier releases did not sign their figures, but wrote tables beside them.
            signed = f"Software\0{_SOFTWARE}".encode() in start
            is_ours = signed or any(map(_is_our_table, _table_paths(out, name)))
        else:
            is_ours = _is_our_table(path)
        if start and not is_ours:
            raise ValueError(
                f"the results would overwrite {path}, which jaxrep did not write; move it, or "
                "choose another --out"
            )


def settings_of(model: Model) -> dict[str, Json]:
    return {
        name: json.dumps(value) if isinstance(value, list) else value
        for name, value in describe(model).items()
        if name not in (*TABLES, "counts")
    }


def show(title: str, table: DataFrame, digits: int = 4, most: int | None = None) -> None:
    def number(value: float) -> str:
        is_tiny = 0 < abs(value) < 10 ** (1 - digits)
        return f"{value:.1e}" if is_tiny else f"{value:.{digits}f}"

    if most is not None and len(table) > most:
        title, table = f"{title} (the first {most} of {len(table):,})", table.head(most)
    print(f"\n{title}\n{table.to_string(index=False, na_rep='-', float_format=number)}")


def with_errors(values: ArrayLike, errors: ArrayLike) -> list[str]:
    """Each value with its standard error, and no more digits than that supports."""
    pairs = zip(np.ravel(np.asarray(values)), np.ravel(np.asarray(errors)), strict=True)
    return ["-" if np.isnan(value) else with_error(float(value), float(x)) for value, x in pairs]


def yes_or_no(flags: ArrayLike) -> list[str]:
    return ["yes" if flag else "NO" for flag in np.ravel(np.asarray(flags))]


def as_text(label: object) -> object:
    """A user's label in a form that no spreadsheet evaluates."""
    return f"'{label}" if isinstance(label, str) and label.startswith(_FORMULA_STARTS) else label


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save(out: Path, name: str, output: Output) -> None:
    """Write `name.png`, and each table as CSV.

    Any other table that an earlier run of the command left is removed, so that two runs are never
    mixed.
    """
    figure, tables, settings, last, notes = output
    extra = {**settings, "format_version": FORMAT_VERSION}
    files: dict[Path, bytes] = {}
    for stem, table in tables.items():
        table = table.assign(**{k: v for k, v in extra.items() if k not in table})  # pyright: ignore[reportArgumentType]
        columns = sorted(table.columns, key=lambda column: column in last)
        files[out / f"{stem}.csv"] = table[columns].to_csv(index=False).encode()
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": _SOFTWARE})
    files[out / f"{name}.png"] = picture.getvalue()
    _check_replaceable(out, name, files)
    out.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_atomically(path, content)
    for path in _table_paths(out, name):
        if path not in files and _is_our_table(path):
            path.unlink()
    print(f"\nWrote {', '.join(f'{stem}.csv' for stem in tables)} and {name}.png in {out}")
    for note in notes:
        print(note)


# Shares through time, as tables for the disk and the screen.

_TIMES_SHOWN, _NORMS_SHOWN = 6, 4


def shares_table(result: Trajectory) -> DataFrame:
    """A row for each time and norm."""

    def for_each_norm(values: object) -> np.ndarray | None:
        return None if values is None else np.repeat(np.asarray(values), len(names))

    names, errors = result.names, result.shares_stderr
    columns = {
        "time": for_each_norm(result.times),
        "norm": np.tile(names, len(result.times)),
        "share": np.asarray(result.shares).ravel(),
        "share stderr": None if errors is None else np.asarray(errors).ravel(),
        "cooperation": for_each_norm(result.cooperation),
        "cooperation stderr": for_each_norm(result.cooperation_stderr),
        "converged": for_each_norm(result.converged),
    }
    return new_table({name: values for name, values in columns.items() if values is not None})


def show_shares(title: str, result: Trajectory) -> None:
    """The leading norms and the cooperation at a few of the times, which must be in order."""
    from ..plot._evolution import leading

    rows = np.unique(np.linspace(0, len(result.times) - 1, _TIMES_SHOWN).round().astype(int))
    names, norms = result.names, leading(np.asarray(result.shares), _NORMS_SHOWN)

    def column(field: str, *place: int) -> list[str] | np.ndarray:
        values, errors = getattr(result, field), getattr(result, f"{field}_stderr")
        values = np.asarray(values, float)[rows, *place]
        return values if errors is None else with_errors(values, np.asarray(errors)[rows, *place])

    times = [f"{time:g}" for time in np.asarray(result.times)[rows]]
    columns = [times, column("cooperation"), *(column("shares", int(norm)) for norm in norms)]
    table = new_table(dict(enumerate(columns)))
    table.columns = ["time", "cooperation", *(names[norm] for norm in norms)]
    more = f" (the leading {len(norms)} of {len(names):,} norms)" if len(norms) < len(names) else ""
    show(title + more, table)


# Telling the user of a command that a run has not settled, in terms of its flags.


@contextlib.contextmanager
def own_advice() -> Iterator[None]:
    """Hold back the library's warning, which names Python's arguments."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnsettledWarning)
        yield


def advise(subject: str, alternative: str = "") -> None:
    warn(
        f"{subject} not settled, so the figures may be far off and their errors too small; raise "
        f"--time and --burn-in{alternative}"
    )
