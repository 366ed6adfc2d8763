"""The contents of a data file, as text or as an array, within the size limits."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias, cast

import numpy as np

from .._base.types import PathLike
from .._model.graph import SparseMatrix
from . import arrays, workbook
from .refusals import (
    MAX_ARRAY_BYTES,
    MAX_CELLS,
    MAX_ROWS,
    MAX_TEXT_BYTES,
    REMEDY,
    check_bytes,
    check_count,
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
    if workbook.is_workbook(path, start):
        (name,) = _choose("sheets", *workbook.sheet_names(path, wanted == "graph"), select, prefix)
        return _joined(workbook.rows(path, name))
    found = arrays.open_arrays(path, start)
    if select is not None and (found is None or "" in found):
        raise ValueError("select does not apply: this file has no named arrays or sheets")
    if found is None:
        check_bytes(size, MAX_TEXT_BYTES, "text")
        text = _plain_text(path.read_bytes(), encoding)
        if not re.match(r"\s*%+MatrixMarket", text.content, re.I):
            return text
        found = {"": arrays.matrix_market(text.content)}
    if skip:
        raise ValueError("skip does not apply to a file of arrays")
    # A lone number beside the data is a parameter, and a vector is no image or network.
    sides = {name: sum(side > 1 for side in array.shape) for name, array in found.items()}
    least = min(1 + (wanted != "values"), max(sides.values(), default=0))
    likely = [name for name in found if sides[name] >= least]
    names = _choose("arrays", likely, list(found), select, prefix)
    if len(names) == 1:
        return arrays.checked(found[names[0]])
    columns = [as_matrix(arrays.checked(found[name])) for name in names]
    if {column.shape for column in columns} != {(len(columns[0]), 1)}:
        raise ValueError(f"{select} must be vectors of one length, to be the columns of a table")
    return as_text(np.vstack([names, np.hstack([column.astype(str) for column in columns])]))


def as_matrix(array: np.ndarray | SparseMatrix) -> np.ndarray:
    """A dense array with two axes."""
    if isinstance(array, np.ndarray):
        return array.reshape(len(array), -1)
    from scipy import sparse

    check_bytes(arrays.bytes_of(cast(arrays.Stored, array)), MAX_ARRAY_BYTES, "an array")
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
