"""A folder that holds a sweep's finished work.

A piece is named by the checksum of its bytes and never changed, and a cell's result is the same
whoever computes it. So writers need no turn-taking once they agree on the settings.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files.atomic import TEMPORARY_SUFFIX, write_atomically
from .._files.netcdf import check_format, decode, encode

FORMAT = "jaxrep sweep"
FORMAT_VERSION = 1
HEADER = {"format": FORMAT, "format_version": FORMAT_VERSION}
_SETTINGS, _RESULT, _LOCK, _PIECE = "settings.json", "sweep.nc", ".lock", "piece-"


def _piece_name(content: bytes) -> str:
    return f"{_PIECE}{hashlib.sha256(content).hexdigest()[:32]}.nc"


class Store:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings

    def open(self) -> None:
        """Claim the folder for these settings, or refuse it."""
        from filelock import FileLock

        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"out must be a folder, but {self.folder} is a file")
        path = self.folder / _SETTINGS
        self.folder.mkdir(parents=True, exist_ok=True)
        names = [entry.name for entry in self.folder.iterdir()]
        foreign = [x for x in names if x != _LOCK and not x.endswith(TEMPORARY_SUFFIX)]
        if foreign and not path.exists():
            raise ValueError(
                f"{self.folder} holds {foreign[0]} but no {_SETTINGS}, so it is not a sweep's "
                "store; choose a new or empty folder"
            )
        if not path.exists():
            with FileLock(self.folder / _LOCK):
                if not path.exists():
                    text = json.dumps(HEADER | {"settings": self.settings}, indent=1)
                    write_atomically(path, f"{text}\n".encode())
        try:
            header = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is damaged; restore it, or choose a new folder") from error
        self._check(path, header, header.get("settings", {}))

    def _check(self, path: Path, header: dict, stored: dict) -> None:
        check_format(path, header, FORMAT, FORMAT_VERSION)
        for name, value in self.settings.items():
            # As text, because the order of the axes matters.
            if json.dumps(stored.get(name)) != json.dumps(value):
                raise ValueError(
                    f"{path} is from a sweep with other settings ({name} differs); choose a new "
                    "folder, or repeat the first call"
                )

    def pieces(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The cells and results of each intact piece. A damaged one is reported and set aside."""
        for path in sorted(self.folder.glob(f"{_PIECE}*.nc")):
            try:
                content = path.read_bytes()
                if _piece_name(content) != path.name:
                    warnings.warn(f"{path} is damaged; its cells will be recomputed", stacklevel=1)
                    path.replace(path.with_suffix(".damaged"))
                    continue
            except FileNotFoundError:  # another writer set it aside first
                continue
            piece = decode(content)
            self._check(path, piece.attrs, json.loads(piece.attrs.get("settings", "{}")))
            yield (
                piece["cell"].values,
                {name: data.values for name, data in piece.data_vars.items()},
            )

    def add(self, cells: np.ndarray, results: dict[str, tuple]) -> None:
        import xarray as xr

        header = HEADER | {"settings": json.dumps(self.settings)}
        content = encode(xr.Dataset(results, coords={"cell": cells}, attrs=header))
        write_atomically(self.folder / _piece_name(content), content)

    def finish(self, dataset: Any) -> None:
        write_atomically(self.folder / _RESULT, encode(dataset))
