"""Read a log of decisions from a table."""

import re
from collections.abc import Hashable, Mapping

from .._base.checks import as_size
from .._base.types import IntLike, PathLike
from .._model.decisions import NEEDED, Decisions, find_columns, headers_for, plain_header
from .cells import is_index
from .refusals import MAX_CELLS, about, check_count, flag
from .source import as_text, load
from .text import cells_of, lines_of, rows_of

_LINES_ABOVE_HEADER = 100
_ZTREE = re.compile(r"^\d{6}_\d{4}[\t;,]\d+[\t;,](globals|subjects|session)\b", re.M)
_OTREE = re.compile(r"(^|\.)(participant|player|group|subsession)\.\w")
_PLAIN_NUMBER = re.compile(r"|-?(0|[1-9]\d{0,14})(\.\d+)?")


def read_decisions(
    path: PathLike,
    *,
    columns: Mapping[str, Hashable] | None = None,
    means_help: object = None,
    round: str | None = None,
    select: str | None = None,
    encoding: str | None = None,
    skip: IntLike = 0,
) -> Decisions:
    """Read a table with a header and one row for each decision, from a text file or `.xlsx`.

    Args:
        path: The file. It has the columns `donor`, `recipient`, `helped` and `round`, and may have
            `session` and `treatment`, as `Decisions` describes them. Further columns are kept.
        columns: From those names to the file's headers, where they differ.
        means_help: The value that means help, unless that is 1, yes, true or C.
        round: `"each"` if the rows are in order and every decision is a round.
        select: The name of the sheet, in a workbook that has several.
        encoding: The file's code page, if its labels come out wrong.
        skip: How many lines to leave out at the top.

    Raises:
        ValueError: The log is wrong, ambiguous or too large, or is a raw export of oTree or z-Tree.
        OSError: The file cannot be opened.
    """
    import pandas as pd

    wanted, skip = headers_for(columns), as_size("skip", skip, 0)
    with about(path):
        text = as_text(load(path, select, skip, "values", encoding))
        if _ZTREE.search(text.content[:10_000]):
            raise _raw_export("z-Tree")
        # In another code page these are letters, and stripping them could make two labels one.
        if text.guessed_code_page and re.search("[\x85\xa0]", text.content):
            raise ValueError(f"the file is not Unicode; {flag('encoding')} with its code page")
        lines = lines_of(text, skip)
        top, delimiter = _header_in(lines, text.delimiter or ",;\t| ", set(wanted.values()))
        _check_is_first_header(lines[:top], delimiter, {wanted.get(x) for x in NEEDED})
        lines[: top + 1] = [*[""] * top, lines[top].lstrip("# ")]
        lines = ["" if _is_comment(line, delimiter) else line for line in lines]
        (_, *numbers), (header, *rows) = rows_of(lines, delimiter)
        if _is_from_otree(header, wanted):
            raise _raw_export("oTree")
        find_columns(header, columns)
        # R gives row names no header cell.
        are_wider = all(lines[x - 1].count(delimiter) >= len(header) for x in numbers)
        widest = max(map(len, rows), default=0)
        if are_wider and widest == len(header) + 1 and is_index([x[0] for x in rows]):
            header = ["", *header]
        check_count(len(rows) * len(header), MAX_CELLS, "cells")
        # Files that were joined end to end repeat their header.
        table = {line: row for line, row in zip(numbers, rows, strict=True) if row != header}
        if 0 < len(marked := [x for x in table if lines[x - 1].startswith("#")]) < len(table):
            raise ValueError(
                f"row {marked[0]} may be data or a comment; delete it, or quote its first cell"
            )
        for line, row in table.items():
            if len(row) > len(header):
                raise ValueError(
                    f"row {line} has {len(row)} cells, but the header has {len(header)}"
                )
            row += [""] * (len(header) - len(row))
        frame = pd.DataFrame([*table.values()], index=[*table], columns=header, dtype=object)
        for place, name in enumerate(map(plain_header, header)):
            cells = frame.iloc[:, place]
            if name not in wanted.values() and all(map(_PLAIN_NUMBER.fullmatch, cells)):
                frame.isetitem(place, pd.to_numeric(cells))  # pyright: ignore[reportArgumentType]
        return Decisions.from_pandas(frame, columns=columns, means_help=means_help, round=round)


def _header_in(lines: list[str], delimiters: str, names: set[str]) -> tuple[int, str]:
    """The first line, and the delimiter, that show the most of the names; or else of cells."""
    filled = [place for place, line in enumerate(lines[:10_000]) if line.strip()]
    if not filled:
        raise ValueError("there is no data")

    def merit(choice: tuple[int, str]) -> tuple[int, int]:
        cells = cells_of(lines[choice[0]].lstrip("# "), choice[1])
        known = len(names.intersection(map(plain_header, cells)))
        # A title may use the same words, but has others between them.
        if choice[1] == " " and known < len(NEEDED):
            return 0, 0
        return known, (choice[1] != " ") if known else len(cells)

    choices = ((place, mark) for place in filled[:_LINES_ABOVE_HEADER] for mark in delimiters)
    return max(choices, key=merit)


def _check_is_first_header(above: list[str], delimiter: str, needed: set[str | None]) -> None:
    """Otherwise the rows under a narrower header would pass for a title."""
    for number, line in enumerate(above if delimiter != " " else [], 1):
        if needed <= set(map(plain_header, cells_of(line, delimiter))):
            raise ValueError(
                f"rows {number} and {len(above) + 1} are different headers; give all parts of the "
                "file the same columns"
            )


def _is_comment(line: str, delimiter: str) -> bool:
    return line.startswith("# ") and (delimiter == " " or len(cells_of(line, delimiter)) == 1)


def _is_from_otree(header: list[str], wanted: Mapping[str, str]) -> bool:
    """A tidy log may keep oTree's columns, but its maker has added one for the recipient."""
    names, recipient = list(map(plain_header, header)), wanted.get("recipient", "")
    is_tidy = recipient in names and not _OTREE.search(recipient)
    return "participant.code" in names and not is_tidy


def _raw_export(program: str) -> ValueError:
    return ValueError(
        f"this is a raw export of {program}, and only the experimenter knows which of its rows are "
        "decisions; make a table of donor, recipient, helped and round, as the manual's page "
        "docs/decisions.md shows"
    )
