"""Versioned netCDF content."""

import io
from pathlib import Path
from typing import Any


def encode(dataset: Any) -> bytes:
    return bytes(dataset.to_netcdf(engine="h5netcdf"))


def decode(content: bytes) -> Any:
    import xarray as xr

    return xr.load_dataset(io.BytesIO(content), engine="h5netcdf")


def check_format(path: Path, header: dict, kind: str, newest: int) -> None:
    """Refuse a file of another kind, or one from a later release."""
    if header.get("format") != kind or "format_version" not in header:
        raise ValueError(f"{path} is not a {kind}")
    if header["format_version"] > newest:
        raise ValueError(
            f"{path} has format version {header['format_version']}, but this jaxrep reads up to "
            f"{newest}: upgrade jaxrep"
        )
