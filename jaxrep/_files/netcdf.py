"""Versioned netCDF files that appear whole or not at all."""

import io
import os
import uuid
from pathlib import Path
from typing import Any

TEMPORARY_SUFFIX = ".partial"


def write_atomically(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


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
