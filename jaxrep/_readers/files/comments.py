"""Tell comments from cells that hold a comment's mark, such as `#1`, `C#` or `Team 1#2`."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from functools import cache

from ..cells.numerals import ERROR, is_number, opinion
from ..cells.sheet import usual_width
from ..refusals import shown

# Spreadsheet errors start with # too, and are bad data.
_HASH = rf"#(?!{ERROR}|##+[,;\t]+\s*\d)"
# What is likely to be a comment, and so must not decide the delimiter.
_PROSE = re.compile(r'^([-+\d\s.,;|]*\d)\s*#(?!\d)[^"]*$|(\.\d+)\s+#\d+$|\s[#%]\s+[^\d\s"][^"]*$')


def cells_of(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ") if delimiter == " " else line
    record = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in record if cell.strip()]


def take_comments(
    lines: list[str], delimiter: str | None, guess: Callable[[list[str]], str], network: bool
) -> tuple[dict[int, str], str]:
    """Cut the comments out of `lines`. Returns the whole-line ones by row, and the delimiter."""
    opening = re.compile(rf"\s*(?:{_HASH}{'|%|//|sep=.$' * network})[#%/]*(\S?)")
    # What follows the mark on each line that starts with one, unless that is within quotes.
    marked = {
        at: match[1]
        for at, line in enumerate(lines)
        if (match := opening.match(line))
        and not (line.count('"') % 2 and re.fullmatch(r'([^#%].*[\s,;|])?"[^"]+', lines[at - 1]))
    }
    if delimiter:  # in a sheet, only a lone cell can be a comment
        data = {at for at in marked if marked[at].isdigit() or cells_of(lines[at], delimiter)[1:]}
    else:
        top = next((at for at, line in enumerate(lines) if line.strip() and at not in marked), 0)
        sample = [
            _PROSE.sub(r"\1\2", line) if "#" in line or "%" in line else line
            for at, line in enumerate(lines)
            if line.strip(" \t;,|") and (at not in marked or (at >= top and marked[at]))
        ]
        delimiter = guess(sample or lines)
        last = [row for line in sample[-50:] if (row := cells_of(line, delimiter))] or [[""]]
        data = _judge_marks(lines, marked, top, last, delimiter, network)
    comments = {at + 1: lines[at] for at in marked if at not in data}
    for row in comments:
        lines[row - 1] = ""
    return comments, delimiter


def _judge_marks(
    lines: list[str],
    marked: dict[int, str],
    top: int,
    last: list[list[str]],
    by: str,
    network: bool,
) -> set[int]:
    """Cut comments off the ends of lines, and find the marked lines that start with a label."""
    width, numbered = usual_width(last), any(is_number(row[0]) for row in last)
    plain = (line for at, line in enumerate(lines) if at not in marked)
    known = cache(lambda: {cell for line in plain for cell in cells_of(line, by)})
    ending = re.compile(rf"(?<!\s)(\s*)(?:{_HASH}|(?<=\s)%(?=\s))(?=(\S?)[^\"]*$)")
    doubts, rows, data = {}, {}, set()
    for at, line in enumerate(lines):
        if at not in marked and "#" not in line and not (network and "% " in line):
            continue
        for mark in ending.finditer(line) if at not in marked or marked[at] else ():
            head, gap, after = line[: mark.start()], mark[1], mark[2]
            if len(cells := cells_of(head, by)) <= network or head.count('"') % 2:
                continue
            apart, full = head[-1] == by or by in gap.replace("\t", "\t "), len(cells) >= width
            is_value = is_number(cells[-1]) or (not network and opinion(cells[-1]))
            follows_value = is_value and (len(cells) > 1 + network or is_number(cells[0]))
            ends_value = (
                follows_value and head[-1] != by and (not after.isdigit() or (gap and full))
            )
            alone = bool(gap) and not after
            if ends_value or (apart and full) or (alone and (by == " " or (full and not network))):
                lines[at] = head
            elif alone and full and cells[-1] in known():
                lines[at], doubts[at] = head, line[mark.end(1) :]
            if lines[at] == head:
                break
        if marked.get(at) != "" or by != " ":
            rows[at] = cells_of(lines[at], by)
    # No comment starts within a row, so a marked cell there is a label.
    labels = {x for row in rows.values() for x in row[1:] if x[0] in "#%/" and x.strip("#%/")}
    seen = Counter(cell for row in rows.values() for cell in row)
    for at, after in marked.items():
        row = rows.get(at, [])
        if len(row) < 2 or (by == " " and len(row) > width):
            continue
        is_label = row[0] in labels or ((after or at > top) and not labels.isdisjoint(row))
        if is_label or (after.isdigit() and not numbered):
            data.add(at)
        elif numbered:
            if (at > top or after.isdigit()) and all(map(is_number, row[1:])) and after:
                doubts |= {} if "." in row[0] else {at: lines[at]}
        elif after and len(row) == width:
            fits = any(is_number(cell) or seen[cell] > 1 or cell in known() for cell in row)
            if fits and row[0].lstrip("#%/") not in known():
                data.add(at)
            doubts |= {at: lines[at]} if fits or at > top else {}
    if doubts:
        at = min(doubts)
        raise ValueError(
            f"row {at + 1}: {shown(doubts[at])} may be data or a comment; put a label in quotes, "
            "and a comment on a line of its own with a space after the mark"
        )
    return data
