"""Versioned netCDF content."""

import io
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray


def encode(dataset: "xarray.Dataset") -> bytes:
    encoding = {
        name: {"_FillValue": fill}
        for name, variable in dataset.variables.items()
        if (fill := _other_fill(variable.values)) is not None
    }
    return bytes(dataset.to_netcdf(engine="h5netcdf", encoding=encoding))  # pyright: ignore[reportArgumentType]


def _other_fill(values: np.ndarray) -> np.generic | None:
    """A number to stand for "missing", if netCDF's own choice occurs in the data.

    Its choice for 32-bit words is all bits set, which is also 32 good opinions.
    """
    if values.dtype != np.uint32 or not (values == np.iinfo(np.uint32).max).any():
        return None
    random = np.random.default_rng(0)
    while (values == (candidate := random.integers(2**32, dtype=np.uint32))).any():
        pass
    return candidate


def decode(content: bytes) -> "xarray.Dataset":
    import xarray as xr

    return xr.load_dataset(io.BytesIO(content), engine="h5netcdf", mask_and_scale=False)


def check_format(
    path: Path, header: Mapping[Hashable, object] | Mapping[str, object], kind: str, newest: int
) -> None:
    """Refuse a file of another kind, or one from a later release."""
    version = header.get("format_version")
    if header.get("format") != kind or not isinstance(version, int | np.integer):
        other = str(header.get("format"))
        instead = f", but a {other}" if other != kind and other.startswith("jaxrep ") else ""
        raise ValueError(f"{path} is not a {kind}{instead}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this jaxrep reads up to {newest}: upgrade "
            "jaxrep"
        )
