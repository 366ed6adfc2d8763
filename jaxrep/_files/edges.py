"""Read a network's edge list or adjacency matrix."""

from pathlib import Path

import numpy as np

from .numerals import is_datum, parse
from .refusals import shown
from .source import load
from .text import split


def read_graph(path: Path) -> np.ndarray:
    """Rows of whole numbers, below any rows of titles."""
    try:
        content = load(path)
        if not isinstance(content, str):
            return content
        sheet, rows = split(content, 0, ".", "table"), []
        for line, cells in zip(sheet.lines, sheet.rows, strict=True):
            if not rows and not any(map(is_datum, cells)):
                continue
            # networkx ends each edge with its attributes.
            cells = cells[:-1] if cells[-1] == "{}" else cells
            numbers = [parse(cell, ".", False) for cell in cells]
            if any(x is None or x != int(x) or not 0 <= x < 2**31 for x in numbers):
                raise ValueError(
                    f"row {line}: expected whole numbers, got {shown(' '.join(cells))}"
                )
            if rows and len(cells) != len(rows[0]):
                raise ValueError(f"row {line} has {len(cells)} cells, not {len(rows[0])}")
            rows.append(numbers)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return np.array(rows, int)
