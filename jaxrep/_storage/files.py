"""Writing files so that they appear whole or not at all, and versioned netCDF content."""

import contextlib
import errno
import io
import os
import shutil
import stat
import uuid
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray

#: Ends the name of whatever a killed writer may leave behind, be it a file or a folder.
TEMPORARY_SUFFIX = ".partial"
# The ways in which file systems say that they do not offer an operation.
_UNSUPPORTED = frozenset(
    getattr(errno, name)
    for name in ("EACCES", "EBADF", "EINVAL", "ENOLCK", "ENOSYS", "ENOTSUP", "EOPNOTSUPP", "EPERM")
)


def write_atomically(path: Path, content: bytes) -> None:
    """Create or replace a file in one step. Symbolic links and permissions are kept."""
    with _named_in_errors(path):
        _replace(Path(os.path.realpath(path)), content)


def write_once(path: Path, content: bytes) -> None:
    """Create a file in one step, unless it exists. Read it afterwards to learn who came first.

    When processes race, one's content is kept, and all find it there on return. No lock is taken,
    because some network file systems have none.
    """
    with _named_in_errors(path):
        target = Path(os.path.realpath(path))
        if target.exists():
            return
        with _temporary_beside(target) as temporary:
            _write_new(temporary, content)
            try:
                # Unlike a rename, a hard link never replaces what is there.
                os.link(temporary, target)
            except FileExistsError:
                pass
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                _write_once_without_links(target, content)
        _sync_folder(target.parent)


def _write_once_without_links(target: Path, content: bytes) -> None:
    """Agree on the content by renaming a folder, which fails if a full one is in the way.

    Every writer then publishes the winner's content. So none waits for another, and a winner that
    is killed halfway blocks nobody.
    """
    claim = target.with_name(f".{target.name}{TEMPORARY_SUFFIX}")
    with _temporary_beside(target) as proposal:
        proposal.mkdir()
        _write_new(proposal / target.name, content)
        try:
            proposal.rename(claim)
        except OSError:
            # In this order, because a claim is removed only once the target exists.
            if not claim.exists() and not target.exists():
                raise
    try:
        agreed = (claim / target.name).read_bytes()
    except FileNotFoundError:
        if not target.exists():
            raise
    else:
        # Checked after reading: a latecomer can make a new claim once the first has been removed.
        if not target.exists():
            _replace(target, agreed)
    shutil.rmtree(claim, ignore_errors=True)


def _replace(target: Path, content: bytes) -> None:
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old.st_mode):
        # A pipe, or a device such as /dev/null, must not be swapped for a file.
        target.write_bytes(content)
        return
    with _temporary_beside(target) as temporary:
        _write_new(temporary, content, like=old)
        temporary.replace(target)
    _sync_folder(target.parent)


def _write_new(path: Path, content: bytes, like: os.stat_result | None = None) -> None:
    """Write a new file through to the disk, with the group and permissions of `like` if given."""
    # Private at first, so that nobody can open the successor of a private file.
    mode = 0o666 if like is None else 0o600
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if like is not None:
            if hasattr(os, "chown"):
                with _if_supported():
                    os.chown(path, -1, like.st_gid)
            with _if_supported():
                os.chmod(path, stat.S_IMODE(like.st_mode))
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    """A file's name is stored in its folder, and survives a power cut only once that is written."""
    with _if_supported():
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    """An unused name in the same folder. Whatever has that name at the end is removed."""
    temporary = target.parent / f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}"
    try:
        yield temporary
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def _if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


@contextlib.contextmanager
def _named_in_errors(path: Path) -> Iterator[None]:
    """Make an error name the file that the user asked for, and not a temporary one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error


# Versioned netCDF content.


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
