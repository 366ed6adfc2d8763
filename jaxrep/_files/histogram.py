"""Read a distribution of goodness from a data file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._model.checks import as_size
from .._model.distribution import Distribution
from .columns import choose
from .image import admirers_in_array, admirers_in_sheet, looks_like_image
from .lattice import MAX_N
from .sheet import Sheet, columns_of
from .source import check_rows, load
from .table import tally
from .text import split

LAYOUTS = ("table", "values", "image")


def read_histogram(
    path: str | os.PathLike[str],
    *,
    n: Any = None,
    layout: str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    skip: Any = None,
) -> Distribution:
    """Read goodness data from CSV, TSV, spaced text or `.npy`, onto the points `0, 1/n, .., 1`.

    An option is needed only where the file leaves a doubt, and the error then names it.

    Args:
        path: The file.
        n: The number of observers.
        layout: `"table"` of goodness and count, `"values"` of goodness, or an `"image"` matrix
            `[observer, target]`.
        columns: The goodness column and, after a comma, any count column. Each is a name, or a
            number from 1.
        decimal: The decimal mark, `"."` or `","`.
        skip: How many lines to leave out at the top of a text file.

    Raises:
        ValueError: The data is bad, ambiguous or too large. The message is one line.
        OSError: The file cannot be opened.
    """
    n = None if n is None else as_size("n", n, 1, MAX_N)
    skip = None if skip is None else as_size("skip", skip, 0)
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be 'table', 'values' or 'image', got {layout!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if layout == "image" and columns is not None:
        raise ValueError("columns does not apply to an image")
    try:
        counts, whole = _count(load(Path(path)), n, layout, columns, decimal, skip)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if whole:
        return Distribution.from_counts(counts)
    return Distribution(counts / counts.sum(), samples=np.nan)


def _count(
    content: str | np.ndarray,
    n: int | None,
    layout: str | None,
    columns: str | None,
    decimal: str | None,
    skip: int | None,
) -> tuple[np.ndarray, bool]:
    may_be_image = layout is None and columns is None
    if isinstance(content, str):
        sheet = split(content, skip or 0, decimal, layout)
    else:
        if skip:
            raise ValueError("skip does not apply to a .npy file")
        matrix = content.reshape(len(content), -1)
        square = len(matrix) == matrix.shape[1] > 2
        if matrix.dtype.kind != "U" and (layout == "image" or (may_be_image and square)):
            return _image_counts(admirers_in_array(matrix), n), True
        sheet, decimal, skip = _array_sheet(matrix), ".", 0
    if layout == "image" or (may_be_image and looks_like_image(sheet)):
        return _image_counts(admirers_in_sheet(sheet), n), True
    lines, found = columns_of(sheet, skip is not None)
    return tally(lines, *choose(found, layout, columns), n, decimal)


def _array_sheet(matrix: np.ndarray) -> Sheet:
    if matrix.shape[1] > 2 and matrix.size > 4 * 10**6:
        raise ValueError(f"an array of shape {matrix.shape} is over the limit of 4,000,000 cells")
    check_rows(len(matrix))
    # The shortest decimal form of a float shows whether it was rounded before it was saved.
    cells = (matrix.astype(int) if matrix.dtype == bool else matrix).astype(str).tolist()
    return Sheet(list(range(1, len(cells) + 1)), [[c or "NaN" for c in row] for row in cells])


def _image_counts(admirers: np.ndarray, n: int | None) -> np.ndarray:
    if n not in (None, len(admirers)):
        raise ValueError(f"the image has {len(admirers)} observers, so n is not {n}")
    return np.bincount(admirers, minlength=len(admirers) + 1)
