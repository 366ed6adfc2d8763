"""Tables that carry labels, such as pandas frames, which are read by label and not by place."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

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
