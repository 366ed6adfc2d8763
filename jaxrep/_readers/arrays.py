"""The arrays in NumPy, MATLAB and MatrixMarket files, through NumPy, SciPy and h5py."""

import inspect
import io
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Protocol, TypeVar, cast, runtime_checkable

import numpy as np

from .._model.graph import SparseMatrix
from .refusals import (
    MAX_ARRAY_BYTES,
    MAX_NODES,
    REMEDY,
    Refusal,
    check_bytes,
    check_count,
    damaged,
)

_Result = TypeVar("_Result")


@runtime_checkable
class Stored(Protocol):
    """A dense or sparse array."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...


def open_arrays(path: Path, start: bytes) -> Mapping[str, Stored] | None:
    """The arrays by name, or None if this is no file of arrays. A .npy file's has no name."""
    # Version 4 of MATLAB's format has no signature, but begins with small binary integers.
    old_matlab = path.suffix.lower() == ".mat" and b"\0\0" in start[:8] and not start[0] >> 7
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        kind, read = ".npy", _npy_file
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        kind, read = ".npz", _npz
    elif start[124:] in (b"\0\2IM", b"\2\0MI"):
        kind, read = ".mat", _matlab_hdf5
    elif start[124:] in (b"\0\1IM", b"\1\0MI") or old_matlab:
        kind, read = ".mat", _matlab
    else:
        return None
    check_bytes(path.stat().st_size, MAX_ARRAY_BYTES, "arrays")
    with damaged(f"{kind} file"):
        return read(path)


def checked(array: Stored) -> np.ndarray | SparseMatrix:
    """The array, if it is of a kind that can hold data."""
    if array.dtype.kind == "c" and not abs(np.imag(cast(np.ndarray, array))).sum():
        array = np.real(cast(np.ndarray, array))
    if array.dtype.kind not in "biufUS":
        raise ValueError(f"the array must hold real numbers or letters, got dtype {array.dtype}")
    if len(array.shape) not in (1, 2):
        raise ValueError(f"the array must have 1 or 2 axes, got shape {array.shape}")
    if 0 in array.shape:
        raise ValueError("there is no data")
    if not isinstance(array, SparseMatrix):
        return np.asarray(array, str if array.dtype.kind == "S" else None)
    check_count(max(array.shape), MAX_NODES, "rows or columns of a sparse matrix")
    # SciPy trusts the indices of a compressed matrix, and bad ones can crash the process.
    with damaged("sparse matrix"):
        getattr(array, "check_format", lambda: None)()
    return array


def bytes_of(array: Stored) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def matrix_market(text: str) -> Stored:
    from scipy.io import mminfo, mmread

    banner, _, rest = text.strip().partition("\n")
    sizes, _, body = re.sub(r"[%#].*", "", rest).strip().partition("\n")
    kind = " ".join(banner.lower().split()[1:])
    if kind.startswith("vector"):
        raise ValueError(f"MatrixMarket's vectors are not read, only its matrices; {REMEDY}")
    # Read as integers, a weight of 0.5 would become 0, which is no edge.
    head = f"%%MatrixMarket {re.sub('(unsigned-)?integer|double', 'real', kind)}\n{sizes}\n"
    body = body.lower().replace("d", "e")  # Fortran's exponents
    with damaged("MatrixMarket file"):
        height, width, count, form, field, symmetry = mminfo(io.BytesIO(head.encode()))
        check_count(max(height, width), MAX_NODES, "rows or columns")
        check_bytes(8 * count, MAX_ARRAY_BYTES, "an array")
        if form == "array" and symmetry != "general":
            count = height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        # SciPy reads as much of each line as it can, and passes over the rest in silence.
        cells = 2 * (form == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
        table = np.loadtxt(io.StringIO(body), ndmin=2) if body else np.zeros((0, cells))
        if table.shape != (count, cells):
            raise ValueError(f"it declares {count} rows of {cells} numbers, but has {table.shape}")
        lines = (" ".join(f"{x:.17g}" for x in row) + "\n" for row in table.tolist())
        return cast(Stored, _through_scipy(mmread, (head + "".join(lines)).encode()))


def _through_scipy(read: Callable[..., _Result], raw: bytes) -> _Result:
    """Newer releases warn unless told which sparse class to return, and older ones cannot be."""
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(read).parameters else {}
    return read(io.BytesIO(raw), **options)


def _npy_file(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        return {"": _npy(file, path.stat().st_size)}


def _npy(file: IO[bytes] | io.BufferedIOBase, size: int) -> np.ndarray:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    declared = math.prod(shape) * max(dtype.itemsize, 1)
    check_bytes(declared, MAX_ARRAY_BYTES, "an array")
    if dtype.hasobject:
        return np.broadcast_to(np.array(None), shape)  # a stand-in: unpickling can run code
    if declared != size - file.tell():
        raise ValueError(f"it does not hold exactly one array of shape {shape}")
    file.seek(0)
    return npy.read_array(file)


def _npz(path: Path) -> Mapping[str, Stored]:
    from scipy import sparse

    foreign = Refusal(f"this zip archive is no sound .xlsx or .npz file; {REMEDY}")
    if not zipfile.is_zipfile(path):
        raise foreign
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        if not all(entry.filename.endswith(".npy") for entry in entries):
            raise foreign
        check_bytes(sum(entry.file_size for entry in entries), MAX_ARRAY_BYTES, "unpacked arrays")
        found = {e.filename[:-4]: _npy(archive.open(e), e.file_size) for e in entries}
    return {"": sparse.load_npz(path)} if {"format", "shape", "data"} <= found.keys() else found


def _matlab(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat

    raw = path.read_bytes()
    _check_unpacked_size(raw)
    for _, shape, kind in whosmat(io.BytesIO(raw)):
        # A sparse matrix takes little room whatever its shape, and may be listed as logical.
        if kind not in ("sparse", "logical"):
            check_bytes(math.prod(shape), MAX_ARRAY_BYTES, "an array")
    found = _through_scipy(loadmat, raw)
    return dict(item for name in found if name[:2] != "__" for item in _fields(name, found[name]))


def _check_unpacked_size(raw: bytes) -> None:
    """MATLAB compresses each variable, and records only its packed size."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[126:128])
    place, total = 128, 0
    while order and place < len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, place)
        begin, place = place + 8, place + 8 + size
        if kind != 15:  # the type of a compressed element
            total += size
            continue
        stream = zlib.decompressobj()
        for chunk in range(begin, min(place, len(raw)), 2**14):
            total += len(stream.decompress(raw[chunk : min(chunk + 2**14, place)]))
            check_bytes(total, MAX_ARRAY_BYTES, "unpacked arrays")


def _fields(name: str, array: Stored) -> Iterator[tuple[str, Stored]]:
    """The array, or the fields of a struct under names such as `Problem.A`."""
    if isinstance(array, np.ndarray) and array.dtype.names and array.shape == (1, 1):
        for field in array.dtype.names:
            yield from _fields(f"{name}.{field}", array[field][0, 0])
    else:
        yield name, _flat_if_vector(array)


def _flat_if_vector(array: Stored) -> Stored:
    """MATLAB has no array with one axis, and makes a vector a row by default."""
    is_row = len(array.shape) == 2 and array.shape[0] == 1 and array.shape[1] > 2
    return array[0] if is_row and isinstance(array, np.ndarray) else array


def _matlab_hdf5(path: Path) -> dict[str, Stored]:
    import h5py
    from scipy import sparse

    items: dict[str, h5py.Dataset | h5py.Group] = {}
    found: dict[str, Stored] = {}
    # Given a path, HDF5 would lock the file, which fails on some disks or while it is open.
    with path.open("rb") as raw, h5py.File(raw) as file:
        file.visititems(items.__setitem__)
        datasets = [item for item in items.values() if isinstance(item, h5py.Dataset)]
        if any(dataset.external or dataset.is_virtual for dataset in datasets):
            raise Refusal(f"this .mat file keeps its data in other files; {REMEDY}")
        check_bytes(sum(map(bytes_of, datasets)), MAX_ARRAY_BYTES, "unpacked arrays")
        for name, item in items.items():
            # Names that start with # hold the insides of cell arrays and objects.
            if name[0] == "#" or "MATLAB_sparse" in item.parent.attrs:
                continue
            if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
                values, rows, starts = (np.array(item.get(x, [])) for x in ("data", "ir", "jc"))
                shape = np.array(item.attrs["MATLAB_sparse"]).item(), len(starts) - 1
                array = sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
            elif isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs:
                # MATLAB stores columns first, so HDF5 sees the transpose.
                array = np.asarray(item).T
                if item.attrs.get("MATLAB_class") in (b"char", "char"):
                    array = np.array(["".join(map(chr, row)) for row in array])
            else:
                continue
            found[name.replace("/", ".")] = _flat_if_vector(cast(Stored, array))
    return found
