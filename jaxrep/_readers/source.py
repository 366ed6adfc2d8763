"""The contents of a data file, as text or as an array, within the size limits."""

import codecs
import csv
import inspect
import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import IO, Literal, Protocol, TypeAlias, TypeVar, cast, runtime_checkable
from xml.etree import ElementTree

import numpy as np

from .._base.types import PathLike
from .._model.graph import SparseMatrix
from .cells import is_datum, opinion
from .refusals import (
    MAX_ARRAY_BYTES,
    MAX_CELLS,
    MAX_NODES,
    MAX_ROWS,
    MAX_TEXT_BYTES,
    REMEDY,
    Refusal,
    check_bytes,
    check_count,
    damaged,
    flag,
    shown,
)

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"%PDF": "a PDF file",
}
# Code pages agree on digits, so the wrong one can only garble labels. Latin-1 reads any byte.
_CODE_PAGES = ["cp1252", "latin_1"]
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_XML_ENCODING = re.compile(rb"<\?xml[^>]*encoding=.((?!utf)[\w-]+)", re.I)


@dataclass(frozen=True)
class Text:
    content: str
    delimiter: str | None = None  # known if the cells came from a sheet or an array
    guessed_code_page: bool = False


Content: TypeAlias = Text | np.ndarray | SparseMatrix


def load(
    path: PathLike,
    select: str | None,
    skip: int,
    wanted: Literal["values", "image", "graph"],
    encoding: str | None = None,
) -> Content:
    """The text, or the one array or sheet that is meant. The first bytes decide, not the name."""
    path, prefix = Path(path), "graph-" if wanted == "graph" else ""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(
            f"this is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file"
        )
    with path.open("rb") as file:
        start = file.read(128)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}; {REMEDY}")
    if is_workbook(path, start):
        (name,) = _choose("sheets", *sheet_names(path, wanted == "graph"), select, prefix)
        return _joined(_sheet_rows(path, name))
    found = open_arrays(path, start)
    if select is not None and (found is None or "" in found):
        raise ValueError("select does not apply: this file has no named arrays or sheets")
    if found is None:
        check_bytes(size, MAX_TEXT_BYTES, "text")
        text = _plain_text(path.read_bytes(), encoding)
        if not re.match(r"\s*%+MatrixMarket", text.content, re.I):
            return text
        found = {"": matrix_market(text.content)}
    if skip:
        raise ValueError("skip does not apply to a file of arrays")
    # A lone number beside the data is a parameter, and a vector is no image or network.
    sides = {name: sum(side > 1 for side in array.shape) for name, array in found.items()}
    least = min(1 + (wanted != "values"), max(sides.values(), default=0))
    likely = [name for name in found if sides[name] >= least]
    names = _choose("arrays", likely, list(found), select, prefix)
    if len(names) == 1:
        return _checked_array(found[names[0]])
    columns = [as_matrix(_checked_array(found[name])) for name in names]
    if {column.shape for column in columns} != {(len(columns[0]), 1)}:
        raise ValueError(f"{select} must be vectors of one length, to be the columns of a table")
    return as_text(np.vstack([names, np.hstack([column.astype(str) for column in columns])]))


def as_matrix(array: np.ndarray | SparseMatrix) -> np.ndarray:
    """A dense array with two axes."""
    if isinstance(array, np.ndarray):
        return array.reshape(len(array), -1)
    from scipy import sparse

    check_bytes(bytes_of(cast(Stored, array)), MAX_ARRAY_BYTES, "an array")
    return as_matrix(sparse.coo_array(array).toarray())


def as_text(content: Content) -> Text:
    if isinstance(content, Text):
        return content
    matrix = as_matrix(content)
    check_count(len(matrix), MAX_ROWS, "rows")
    check_count(matrix.size, MAX_CELLS, "cells")
    # The shortest decimal form of a float shows whether it was rounded before it was saved.
    cells = (matrix.astype(int) if matrix.dtype == bool else matrix).astype(str).tolist()
    return _joined([cell or "NaN" for cell in row] for row in cells)


def _joined(rows: Iterable[Sequence[str]]) -> Text:
    text = io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(rows)
    return Text(text.getvalue(), ";")


def _choose(
    kind: str, likely: list[str], known: list[str], select: str | None, prefix: str
) -> list[str]:
    """The name that is meant, or several if they are arrays that can be joined."""
    if select is None and len(likely) == 1:
        return likely
    if select is not None:
        names = [select] if select in known or kind == "sheets" else re.split(r"\s*,\s*", select)
        if set(names) <= set(known):
            return names
    if not known:
        raise ValueError("there is no data")
    doubt = "several could be meant" if select is None else f"there is no {shown(select)}"
    listed = ", ".join(map(repr, (likely if select is None else known)[:30]))
    raise ValueError(f"of the {kind} {listed}, {doubt}; {flag('select', prefix)} with a name")


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    from charset_normalizer import from_bytes

    if encoding is None and (declared := _XML_ENCODING.match(raw)):
        encoding = declared[1].decode()
    if encoding is not None:
        try:
            return raw.decode(encoding), False
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown") from None
        except UnicodeDecodeError as error:
            raise ValueError(f"this is binary data, or text that is not in {encoding}") from error
    wide = _WIDE_ENCODINGS if b"\0" in raw else []
    # The library expects prose. It would reject tables as noise, and rank some UTF-8 too low.
    matches = from_bytes(
        raw.removeprefix(codecs.BOM_UTF8),
        cp_isolation=["utf_8", *_CODE_PAGES, *wide],
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    best = min(matches, key=lambda match: bool(wide) or match.encoding != "utf_8")
    return str(best), best.encoding in _CODE_PAGES


def _plain_text(raw: bytes, encoding: str | None) -> Text:
    text, guessed = _decode(raw, encoding)
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        row = text.count("\n", 0, control.start()) + 1
        raise ValueError(f"this is binary data, or row {row} has a stray {control[0]!r}; {REMEDY}")
    # Invisible marks, and the fence around text that was copied from Markdown.
    text = re.sub("(?m)[\ufeff\u200b\u200e\u200f]|^```[a-z]*", "", text)
    # Octave's own text keeps its structure in comments, so the numbers alone would mislead.
    if len(re.findall(r"^# (?:name: |type: sparse|ndims: )", text, re.M)) > 1:
        raise ValueError("this is Octave's text format; save the data with save -v7")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guessed_code_page=guessed)


# The sheets of an .xlsx workbook, through openpyxl.


def is_workbook(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK") or not zipfile.is_zipfile(path):
        return False
    with damaged("zip archive"), zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        # zipfile never unpacks more than an entry declares.
        size = sum(entry.file_size for entry in archive.infolist())
    check_bytes(size, MAX_TEXT_BYTES, "an unpacked workbook")
    if _workbook_xml(path).tag.startswith("{http://purl.oclc.org/ooxml/"):
        raise Refusal(
            "this is a Strict Open XML workbook, which is not read; save it as an ordinary Excel "
            "workbook (.xlsx), or as CSV"
        )
    return True


def _workbook_xml(path: Path) -> ElementTree.Element:
    with damaged("workbook"), zipfile.ZipFile(path) as archive:
        return ElementTree.fromstring(archive.read("xl/workbook.xml"))


def sheet_names(path: Path, network: bool) -> tuple[list[str], list[str]]:
    """The sheets that could be the data, and all that hold something."""
    with _sheets(path, values=False) as sheets:
        starts = {}
        for name, rows in sheets.items():
            filled = ([str(cell.value) for cell in row if cell.value is not None] for row in rows)
            starts[name] = list(islice(filter(None, filled), 200))
    known = [name for name in starts if starts[name]]
    return [name for name in known if _could_be_data(starts[name], network)] or known, known


def _could_be_data(rows: list[list[str]], network: bool) -> bool:
    """In doubt it could, or a faulty sheet of data would be passed over for another."""
    cells = [cell for row in rows if len(row) > network for cell in row]
    if network:  # a node's label is short, or comes again
        is_pair = (sum(len(cell.split()) < 5 for cell in row) > 1 for row in rows)
        return any(is_pair) or len(set(cells)) < len(cells)
    return sum(bool(is_datum(x) or opinion(x) or re.match(r"(?i)=|[.xgb]+$", x)) for x in cells) > 1


def _sheet_rows(path: Path, name: str) -> list[list[str]]:
    # Programs that write formulas leave no result, or a 0 and a request to calculate on opening.
    # That is read from the XML, since openpyxl reports it of every workbook that does not deny it.
    settings = _workbook_xml(path).findall("{*}calcPr")
    uncalculated = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    found = []
    with _sheets(path, values=True) as values, _sheets(path, values=False) as formulas:
        for row, written in zip(values[name], formulas[name], strict=True):
            for cell, source in zip(row, written, strict=True):
                is_empty = cell.value is None and cell.data_type == "n"
                if source.data_type == "f" and (uncalculated or is_empty):
                    raise Refusal(
                        f"the formula in {source.coordinate} has no saved result, or only a "
                        "placeholder; open the workbook in a spreadsheet program, recalculate "
                        "it and save it again"
                    )
            cells = ["" if c.value is None else _text(c.value, c.number_format) for c in row]
            found.append(cells if any(cells) else [])
    return found


def _text(value: object, number_format: str | None) -> str:
    """A cell with all its digits, and the percent sign that its format shows."""
    if type(value) not in (int, float) or "%" not in (number_format or ""):
        return " ".join(str(value).split())
    # A sign that is quoted or escaped is only shown, and does not scale the number.
    scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format or "")
    is_shown = scaled or "%" in re.sub(r"[_*].", "", number_format or "")
    return f"{Decimal(str(value)).scaleb(2 * scaled):f}" + ("%" if is_shown else "")


@contextmanager
def _sheets(path: Path, values: bool) -> Iterator[dict[str, Iterator[tuple]]]:
    """Each sheet's rows of cells, which hold either their formulas or the saved results."""
    from openpyxl.reader.excel import ExcelReader

    def rows_of(name: str) -> Iterator[tuple]:
        # The range that a sheet declares may be wrong, and would cut it short.
        book[name].reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        cells = 0
        for row in book[name].iter_rows():
            cells += len(row) or 1
            check_count(cells, MAX_CELLS, "cells")
            yield tuple(row)

    with damaged("workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which do not matter
        reader = ExcelReader(file, read_only=True, data_only=values)
        reader.read_chartsheet = lambda sheet, rel: None  # it fails on some sound ones
        reader.read()
        book = reader.wb
        yield {sheet.title: rows_of(sheet.title) for sheet in book.worksheets}


# The arrays in NumPy, MATLAB and MatrixMarket files, through NumPy, SciPy and h5py.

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


def _checked_array(array: Stored) -> np.ndarray | SparseMatrix:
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
