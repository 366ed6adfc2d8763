"""Read a distribution of goodness from a data file."""

import numpy as np

from .._base.checks import as_size
from .._base.types import IntLike, PathLike
from .._model.distribution import Distribution
from .cells.columns import choose
from .cells.names import role
from .cells.numerals import opinion
from .cells.sheet import Column, columns_of
from .files.source import Content, Text, as_matrix, as_text, load
from .files.text import split
from .goodness_table import tally
from .image import image_in_array, image_in_sheet, looks_like_image, spread, with_self_images
from .lattice import MAX_N
from .refusals import about, flag

LAYOUTS = ("table", "values", "image")


def read_histogram(
    path: PathLike,
    *,
    n: IntLike | None = None,
    layout: str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
    skip: IntLike | None = None,
    select: str | None = None,
) -> Distribution:
    """Read goodness data onto the points `0, 1/n, .., 1`.

    The file may be text, `.xlsx`, `.npy`, `.npz`, `.mat` or MatrixMarket. An option is needed only
    where the file leaves a doubt, and the error then names it.

    Args:
        path: The file.
        n: The number of observers.
        layout: `"table"` of goodness and count, `"values"` of goodness, or an `"image"` matrix
            `[observer, target]`.
        columns: The goodness column and, after a comma, any count column. Each is a name, or a
            number from 1.
        decimal: The decimal mark, `"."` or `","`.
        skip: How many lines to leave out at the top of a text file or sheet.
        select: The name of the array or sheet, in a file that has several. Two names with a comma
            between them make two vectors into the columns of a table.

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
    with about(path):
        content = load(path, select, skip or 0, "image" if layout == "image" else "values")
        counts, whole = _count(content, n, layout, columns, decimal, skip)
    if whole:
        return Distribution.from_counts(counts)
    return Distribution(counts / counts.sum(), samples=np.nan)


def _count(
    content: Content,
    n: int | None,
    layout: str | None,
    columns: str | None,
    decimal: str | None,
    skip: int | None,
) -> tuple[np.ndarray, bool]:
    may_be_image = layout is None and columns is None
    if not isinstance(content, Text):
        matrix = as_matrix(content)
        square = len(matrix) == matrix.shape[1] > 2
        if matrix.dtype.kind != "U" and (layout == "image" or (may_be_image and square)):
            return _image_counts(image_in_array(matrix), n), True
        content, decimal, skip = as_text(matrix), ".", 0
    sheet = split(content, skip or 0, decimal, layout)
    if layout == "image" or may_be_image:
        opinions = spread(sheet) or with_self_images(sheet)
        if opinions or layout == "image" or looks_like_image(sheet):
            return _image_counts(image_in_sheet(opinions or sheet), n), True
    lines, found = columns_of(sheet, skip is not None, content.delimiter is not None)
    # In a sheet of one column, a missing value looks just like a blank row.
    if content.delimiter and len(found) == 1:
        first = sheet.lines[-len(lines) - 1] if len(sheet.lines) > len(lines) else lines[0]
        if blank := set(range(first, lines[-1])) - set(sheet.lines):
            raise ValueError(
                f"row {min(blank)} of the sheet holds no value, which may be a missing one; fill "
                "it in or delete the row"
            )
    goodness, counts = choose(found, layout, columns)
    if layout is None and (n is None or n > 2):
        _check_are_no_decisions(goodness)
    return tally(lines, goodness, counts, n, decimal)


def _check_are_no_decisions(column: Column) -> None:
    """Among more than a few observers, goodness is only 0 or 1 if they never disagree."""
    binary = all(opinion(cell) in ("0", "1") for cell in set(column.cells))
    if binary and role(column.name) not in ("goodness", "admirers"):
        raise ValueError(
            "a column of only 0 and 1 looks like decisions to help, whose rate jaxrep.fit_averages "
            f"fits; if it is goodness, {flag('layout')} with values or table, and {flag('n')}"
        )


def _image_counts(image: np.ndarray, n: int | None) -> np.ndarray:
    if n not in (None, len(image)):
        raise ValueError(f"the image has {len(image)} observers, so n is not {n}")
    return np.bincount(image.sum(axis=0), minlength=len(image) + 1)
