"""The sheets of an .xlsx workbook, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

from .cells import is_datum, opinion
from .refusals import MAX_CELLS, MAX_TEXT_BYTES, Refusal, check_bytes, check_count, damaged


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


def rows(path: Path, name: str) -> list[list[str]]:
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
