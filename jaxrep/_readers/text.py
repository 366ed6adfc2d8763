"""Split delimited text into rows of cells, and tell its comments from its data."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from functools import cache, partial

from .cells import ERROR, Sheet, is_number, is_plain, opinion, usual_width
from .refusals import MAX_ROWS, check_count, flag, shown
from .source import Text

# Tell comments from cells that hold a comment's mark, such as `#1`, `C#` or `Team 1#2`.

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


# Split delimited text into rows of cells, keeping their line numbers.

_DELIMITERS = "\t;|, "


def split(text: Text, skip: int, decimal: str | None, layout: str | None) -> Sheet:
    """The rows that hold something, after the first `skip` lines."""
    lines = lines_of(text, skip)
    guess = partial(_delimiter, decimal=decimal, layout=layout)
    comments, delimiter = take_comments(lines, text.delimiter, guess, network=False)
    numbers, rows = rows_of(lines, delimiter)
    # numpy.savetxt writes the header as a comment, not always with the delimiter of the data.
    above = [comment.strip("# \t;") for line, comment in comments.items() if line < numbers[0]]
    last = next(filter(None, reversed(above)), "")
    names = re.split(r"\s*[,;|\t]\s*", last) if re.search(r"[,;|\t]", last) else last.split()
    return Sheet(numbers, rows, names if any(map(is_plain, names)) else [], delimiter == " ")


def lines_of(text: Text, skip: int) -> list[str]:
    """The lines, with the first `skip` blank so that the rest keep their numbers."""
    check_count(text.content.count("\n"), MAX_ROWS, "rows")
    return ["" if place < skip else line for place, line in enumerate(text.content.split("\n"))]


def rows_of(lines: list[str], delimiter: str) -> tuple[list[int], list[list[str]]]:
    """The number and the cells of each line that holds something."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    numbers, rows, end = [], [], 0
    try:
        for record in reader:
            start, end = end + 1, reader.line_num
            if end > start and any(re.match(r"\W*\d", line) for line in lines[start:end]):
                raise ValueError(f"row {start}: a quote is not closed on its line")
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            # This is how pandas writes NaN in a single column.
            above = rows[-1][0] if rows else ""
            if lines[start - 1] == '""' and (is_number(above) or is_plain(above)):
                cells = ["NaN"]
            if cells:
                numbers.append(start)
                rows.append(cells)
    except csv.Error as error:
        raise ValueError(f"row {end + 1}: a cell is too long, or a quote is not closed") from error
    if not rows:
        raise ValueError("there is no data")
    return numbers, rows


def _delimiter(lines: list[str], decimal: str | None, layout: str | None) -> str:
    """The delimiter that leaves most of the text in cells that can be read."""
    sample = [line[:2000] for line in lines[:20] + lines[20 :: max(1, len(lines) // 40)]]
    splits = {d: [cells_of(line, d) for line in sample] for d in _DELIMITERS}
    scores = {d: sum(_score(cell) for row in splits[d] for cell in row) for d in _DELIMITERS}
    best = max(_DELIMITERS, key=scores.__getitem__)
    if scores[best] == 0:
        return max(_DELIMITERS[:-1], key="".join(sample).count)
    if best == "\t" and not any("\t" in line for line in sample):
        return "," if _commas_divide(splits[best], splits[","], decimal, layout) else best
    return best


def _score(cell: str) -> int:
    if len(cell) > 100 or (opinion(cell) is None and not is_number(cell)):
        return 0
    # A space within digits is more often a delimiter than a thousands separator.
    return 2 * sum(map(str.isalnum, cell)) - bool(re.search(r"\d \d", cell))


def _commas_divide(
    whole: list[list[str]], divided: list[list[str]], decimal: str | None, layout: str | None
) -> bool:
    """Whether lines such as `0,25` are two cells each, and not one number."""
    data = [place for place, row in enumerate(whole) if row and is_number(row[0])]
    pairs = [divided[place] for place in data if len(divided[place]) > 1]
    if not pairs:
        return False
    if decimal is not None:
        return decimal == "."
    header = divided[data[0] - 1] if data[0] else []
    if layout in ("table", "image") or (len(header) > 1 and any(map(is_plain, header))):
        return True
    if layout == "values" or len(pairs) < len(data) or any(map(is_plain, header)):
        return False
    if len(pairs) > 2:
        return len({pair[0] for pair in pairs}) == len(pairs)
    raise ValueError(
        f"{shown(','.join(pairs[0]))} may be one number or two cells; "
        f"{flag('layout')} with table, values or image"
    )
