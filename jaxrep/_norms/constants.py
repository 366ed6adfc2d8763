"""Which norms of a traced stack are constants, so that a gradient need not move their entries.

JAX gives a stacked table one tangent for all its rows, and in reverse mode does not show which of
them are 0. So the rows are noted when they are stacked, for that very array. Any array that is made
from it is another object, and all of its rows count as variable.
"""

import weakref
from collections.abc import Sequence

_CONSTANT_ROWS: dict[int, tuple[bool, ...]] = {}


def note_constant_rows(table: object, are_constant: Sequence[bool]) -> None:
    _CONSTANT_ROWS[id(table)] = tuple(are_constant)
    weakref.finalize(table, _CONSTANT_ROWS.pop, id(table), None)


def constant_rows(table: object) -> tuple[bool, ...]:
    """Empty unless this is a table that was noted."""
    return _CONSTANT_ROWS.get(id(table), ())
