"""The contents of a data file, as text or as an array, within the size limits."""

import codecs
import math
import re
import tokenize
from pathlib import Path

import numpy as np

MAX_TEXT_BYTES = 64 * 2**20
MAX_ARRAY_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000

_FOREIGN = {
    b"PK\x03\x04": "a workbook or zip archive (.xlsx, .ods, .npz)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"%PDF": "a PDF file",
}
# The little-endian mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REMEDY = "save the data as CSV or .npy"


def load(path: Path) -> str | np.ndarray:
    """The array in a .npy file, or else the text. The first bytes decide, not the name."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(
            f"this is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file"
        )
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _array(path, size)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}; {_REMEDY}")
    _check_size(size, MAX_TEXT_BYTES, "text")
    return _text(path.read_bytes())


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"{rows:,} rows are over the limit of {MAX_ROWS:,}; save a table of counts"
        )


def _check_size(size: int, limit: int, kind: str) -> None:
    if size > limit:
        raise ValueError(f"{size:,} bytes are over the limit of {limit >> 20} MiB for {kind}")


def _array(path: Path, size: int) -> np.ndarray:
    _check_size(size, MAX_ARRAY_BYTES, "an array")
    npy = np.lib.format
    with path.open("rb") as file:
        try:
            old = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                file
            )
        except (ValueError, SyntaxError, tokenize.TokenError) as error:
            raise ValueError("the .npy header is damaged") from error
        if dtype.kind not in "biufUS":
            raise ValueError(f"the array must hold real numbers or letters, got dtype {dtype}")
        if len(shape) not in (1, 2):
            raise ValueError(f"the array must have 1 or 2 axes, got shape {shape}")
        declared = math.prod(shape) * dtype.itemsize
        _check_size(declared, MAX_ARRAY_BYTES, "an array")
        if declared <= 0:
            raise ValueError("there is no data")
        if declared != size - file.tell():
            raise ValueError(f"the .npy file is cut short, or holds more than one {shape} array")
    array = np.load(path, allow_pickle=False)
    return array.astype(str) if dtype.kind == "S" else array


def _text(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:4096]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"this is binary data or damaged {encoding}; {_REMEDY}") from error
        # Legacy code pages agree on digits, so the wrong one can only garble labels.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(f"this is binary data; {_REMEDY}")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")
