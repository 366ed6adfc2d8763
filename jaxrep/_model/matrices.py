"""Users' image matrices and labelled tables, which are read by label and not by place."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base.checks import as_array
from .._base.types import ArrayLike, Numbers
from .._device.programs import is_traced

if TYPE_CHECKING:
    import pandas
    import xarray


def as_frame(table: object) -> "pandas.DataFrame | None":
    """A pandas frame or an xarray matrix as a frame, recognised without importing either."""
    if hasattr(table, "coords") and getattr(table, "ndim", None) == 2:
        table = cast("xarray.DataArray", table).to_pandas()
    return cast("pandas.DataFrame", table) if hasattr(table, "iterrows") else None


def cells_of_frame(frame: "pandas.DataFrame") -> np.ndarray:
    """Numbers of any of pandas's types as NumPy's, with NaN where one is missing."""
    cells = frame.to_numpy()
    if cells.dtype != object:
        return cells
    try:
        return np.where(frame.isna(), np.nan, cells).astype(float)
    except (TypeError, ValueError):
        return np.where(frame.isna(), "", cells).astype(str)


def places_in(labels: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int] | None:
    """Where each wanted label is in `labels`, if the two name the same individuals once each."""
    # R makes 10 and "Ann Lee" into the column names X10 and Ann.Lee.
    for spell in (lambda x: x, str, lambda label: re.sub(r"^X(?=\d)|\W", "", str(label))):
        place = {spell(label): place for place, label in enumerate(labels)}
        if len(place) == len(labels) == len(wanted) and place.keys() == set(map(spell, wanted)):
            return [place[spell(label)] for label in wanted]
    return None


def merely_count(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are a program's defaults, such as 0, 1, .. or V1, V2, .. or [,1], .."""
    digits = [re.sub(r"^(V|X|Var|Column)|\W", "", str(label)) for label in labels]
    return any(digits == [str(first + k) for k in range(len(labels))] for first in (0, 1))


# Image matrices, in the codes that the field writes them in.


def as_image(
    name: str, matrix: ArrayLike
) -> tuple[Bool[Array, "*batch n n"], Bool[Array, "*batch"]]:
    """A Boolean image matrix, and whether it really held only 0 and 1, or only -1 and +1.

    A concrete matrix may also hold the letters G and B, and a frame is read by its labels.
    """
    image = as_array(name, matrix) if is_traced(matrix) else _on_host(name, matrix)
    if image.ndim < 2 or image.shape[-1] != image.shape[-2] or image.shape[-1] < 2:
        raise ValueError(f"{name} must be a square image matrix, got shape {image.shape}")
    good, valid = good_opinions(image)
    if not is_traced(valid) and not valid.all():
        raise ValueError(
            f"{name} must hold only 0 (bad) and 1 (good), or only -1 and +1, or only B and G"
        )
    return as_array(name, good), as_array(name, valid)


def good_opinions(image: Numbers | np.ndarray) -> tuple[Numbers, Numbers]:
    """Which opinions in square matrices are good, and which matrices keep to one code.

    Beside -1 and +1 a 0 means "no opinion", as NaN does in any code. Only the whole diagonal may be
    left out in that way, and everyone then thinks well of themselves.
    """
    xp, matrix = jnp if is_traced(image) else np, (-2, -1)
    if image.dtype == bool:
        return image, xp.ones(image.shape[:-2], bool)  # pyright: ignore[reportReturnType]
    # In an unsigned type, -1 would wrap round to the largest number.
    minus = xp.zeros(image.shape, bool) if image.dtype.kind == "u" else image == -1
    blank = xp.isnan(image) | ((image == 0) & minus.any(axis=matrix, keepdims=True))
    own = xp.eye(image.shape[-1], dtype=bool)
    good = (image == 1) | (own & (blank == own).all(axis=matrix, keepdims=True))
    valid = (good | (image == 0)).all(axis=matrix) | (good | minus).all(axis=matrix)
    return good, valid  # pyright: ignore[reportReturnType]


def column_order(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> list[int]:
    """The order of an image's columns in which the targets are the observers of its rows."""
    if order := places_in(columns, rows):
        return order
    observers, targets = list(map(str, rows)), list(map(str, columns))
    unrelated = set(observers).isdisjoint(targets) or merely_count(rows) or merely_count(columns)
    if observers != targets and not unrelated:
        raise ValueError("the rows and columns of an image must name the same individuals, once")
    return list(range(len(columns)))


def _on_host(name: str, matrix: ArrayLike) -> np.ndarray:
    """As numbers, with each frame's columns in the order of its rows."""
    cells = _by_labels(matrix)
    try:
        host = np.asarray(cells)
    except ValueError as error:
        raise ValueError(f"{name} must be a square image matrix, but its rows differ") from error
    if host.dtype.kind not in "USO":
        return host
    letters = np.char.upper(host.astype(str))
    return np.select([letters == "G", letters == "B", letters == ""], [1, 0, np.nan], np.inf)


def _by_labels(matrix: object) -> object:
    if isinstance(matrix, list | tuple) and matrix and not np.isscalar(matrix[0]):
        return [_by_labels(each) for each in matrix]
    frame = as_frame(matrix)
    if frame is None or frame.shape[0] != frame.shape[1]:
        return matrix
    return cells_of_frame(frame)[:, column_order(list(frame.index), list(frame.columns))]
