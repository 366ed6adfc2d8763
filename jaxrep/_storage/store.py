"""A folder that holds finished work.

A piece is named by the checksum of its bytes and never changed, and an item's result is the same
whoever computes it. So writers need no lock once they agree on the settings. The same goes for the
note that some rows of some pieces have passed a check against other code than they came from.
"""

import collections
import contextlib
import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._base.types import PathLike
from .._model.description import Json
from .files import TEMPORARY_SUFFIX, check_format, decode, encode, write_atomically, write_once

if TYPE_CHECKING:
    import xarray

Arrays: TypeAlias = dict[str, np.ndarray]
#: For each `Code` that some results came from, the releases and platform, and its digest.
Digests: TypeAlias = tuple[tuple[str, str], ...]

_SETTINGS, _PIECE, _CHECK = "settings.json", "piece-{}.nc", "check-{}.json"
# What file managers and editors leave in a folder that its owner takes for empty.
_LITTER = (".ds_store", "thumbs.db", "desktop.ini", ".directory", ".gitkeep", ".gitignore", ".keep")
_LITTER_PREFIXES = ("._", ".nfs", ".lock", ".ipynb_checkpoints", ".fuse_hidden")


class Piece(NamedTuple):
    path: Path
    version: int
    settings: dict[str, Json]
    digests: Digests
    ids: np.ndarray
    # Each has a first axis for the items.
    values: Arrays


def _name(pattern: str, content: bytes) -> str:
    return pattern.format(hashlib.sha256(content).hexdigest()[:32])


def _as_digests(listed: Sequence[Sequence[str]]) -> Digests:
    return tuple((basis, digest) for basis, digest in listed)


def _is_litter(name: str) -> bool:
    return (
        name.lower() in _LITTER
        or name.startswith(_LITTER_PREFIXES)
        or name.endswith(TEMPORARY_SUFFIX)
    )


class Store:
    """`kind` is what the work is called, and `settings` is all that every result depends on."""

    def __init__(
        self, folder: PathLike, kind: str, version: int, settings: Mapping[str, Json]
    ) -> None:
        self.folder, self.kind, self.version, self.settings = Path(folder), kind, version, settings
        self.header = {"format": f"jaxrep {kind}", "format_version": version}
        self.path = self.folder / _SETTINGS
        self._damaged: list[Path] = []

    def claim(self, further: Mapping[str, Json]) -> dict[str, Json]:
        """Describe the work in a new folder. Return the description that the folder then has."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"out must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        foreign = [entry.name for entry in self.folder.iterdir() if not _is_litter(entry.name)]
        if foreign and not self.path.exists():
            raise ValueError(
                f"{self.folder} holds {foreign[0]} but no {_SETTINGS}, so it is not a "
                f"{self.kind}'s store; choose a new or empty folder"
            )
        document = self.header | {"settings": self.settings, **further}
        write_once(self.path, f"{json.dumps(document, indent=1)}\n".encode())
        try:
            stored = dict(json.loads(self.path.read_bytes()))
            stored["settings"] = dict(stored.get("settings", {}))
        except (ValueError, TypeError) as error:
            raise self.damaged() from error
        check_format(self.path, stored, f"jaxrep {self.kind}", self.version)
        return stored

    def damaged(self) -> ValueError:
        return ValueError(f"{self.path} is damaged; restore it, or choose a new folder")

    def check_settings(self, stored: Json, path: Path | None = None) -> None:
        for name, value in self.settings.items():
            # As text, because the order within a setting may matter.
            if not isinstance(stored, dict) or json.dumps(stored.get(name)) != json.dumps(value):
                self.refuse(f"{name} differs", path)

    def refuse(self, difference: str, path: Path | None = None) -> NoReturn:
        raise ValueError(
            f"{path or self.path} is from a {self.kind} with other settings ({difference}); choose "
            "a new folder, or repeat the first call"
        )

    def _intact(self, pattern: str) -> Iterator[tuple[Path, bytes]]:
        for path in sorted(self.folder.glob(pattern.format("*"))):
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # another writer has set it aside
                continue
            if _name(pattern, content) == path.name:
                yield path, content
            else:
                self._damaged.append(path)

    def set_aside_damaged(self) -> None:
        for path in self._damaged:
            warnings.warn(f"{path} is damaged; its work will be done again", stacklevel=1)
            with contextlib.suppress(FileNotFoundError):
                path.replace(path.with_suffix(".damaged"))

    def pieces(self) -> Iterator[Piece]:
        for path, content in self._intact(_PIECE):
            piece = decode(content)
            check_format(path, piece.attrs, f"jaxrep {self.kind}", self.version)
            version = int(piece.attrs["format_version"])
            settings = json.loads(piece.attrs.get("settings", "{}"))
            # A sweep's first format had other settings, which its reader checks.
            if (self.kind, version) != ("sweep", 1):
                self.check_settings(settings, path)
            digests = _as_digests(json.loads(piece.attrs.get("witness", "[]")))
            values = {str(name): data.values for name, data in piece.data_vars.items()}
            yield Piece(path, version, settings, digests, piece["cell"].values, values)

    def checks(self) -> dict[str, list[tuple[Digests, list[int]]]]:
        """By a piece's name, the further digests that some of its rows have passed for."""
        checks = collections.defaultdict(list)
        for _, content in self._intact(_CHECK):
            note = json.loads(content)
            for piece, rows in note["rows"].items():
                checks[piece].append((_as_digests(note["witness"]), rows))
        return checks

    def note_check(self, digests: Digests, rows: Mapping[str, list[int]]) -> None:
        content = json.dumps({"witness": digests, "rows": rows}).encode()
        # It only saves time, and a finished store may be read-only.
        with contextlib.suppress(OSError):
            write_atomically(self.folder / _name(_CHECK, content), content)

    def add(self, ids: np.ndarray, values: Arrays, digests: Digests) -> None:
        import xarray as xr

        variables = {
            name: (("cell", *(f"{name}.{axis}" for axis in range(1, array.ndim))), array)
            for name, array in values.items()
        }
        header = self.header | {
            "settings": json.dumps(self.settings),
            "witness": json.dumps(digests),
        }
        content = encode(xr.Dataset(variables, coords={"cell": ids}, attrs=header))
        write_atomically(self.folder / _name(_PIECE, content), content)

    def finish(self, dataset: "xarray.Dataset") -> None:
        path, content = self.folder / f"{self.kind}.nc", encode(dataset)
        # By content, since older releases of HDF5 write the time into a file.
        with contextlib.suppress(Exception):
            if decode(path.read_bytes()).identical(decode(content)):
                return
        try:
            write_atomically(path, content)
        except OSError as error:
            # The pieces hold every run, so nothing is lost. A finished store may be read-only.
            warnings.warn(f"{error.strerror}; it does not hold this call's result", stacklevel=1)
