"""How the experiments put their figures and tables into the docs."""

import csv
import math
import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
FIGURES = DOCS / "figures"
PAPER_NORMS = ("SJ", "SS", "SH", "SC")


def panels(rows, columns, size, **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, name):
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
    print(f"wrote {name}.png")


def with_error(value, stderr):
    """As in 0.1234(56), with two digits of the standard error."""
    value, stderr = float(value), float(stderr)
    if not 0 < stderr < math.inf:
        return f"{value:.4g}"
    if 0 < abs(value) < 1e-4:
        power = math.floor(math.log10(abs(value)))
        return f"{with_error(value / 10**power, stderr / 10**power)}e{power}"
    places = max(1 - math.floor(math.log10(float(f"{stderr:.1e}"))), 0)
    return f"{value:.{places}f}({round(stderr * 10**places)})"


def as_table(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def code_blocks(page):
    """Each Python example on a page, with the name of the figure just below it, or else ""."""
    pattern = r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\(figures/([\w-]+)\.png\))?"
    return re.findall(pattern, (DOCS / page).read_text("utf-8"), re.M | re.S)


def write_table(page, name, header, rows):
    """Replace the table that follows the line `<!-- table: name -->` on a page of the docs."""
    path, mark, table = DOCS / page, f"<!-- table: {name} -->\n\n", as_table(header, rows)
    pattern = rf"{re.escape(mark)}(\|.*\n)*\n?"
    text, found = re.subn(pattern, lambda _: f"{mark}{table}\n\n", path.read_text("utf-8"))
    if found != 1:
        raise ValueError(f"{page} must have one place for the table {name!r}, and has {found}")
    path.write_text(text.rstrip() + "\n", "utf-8")
    print(f"\n{table}\n\nwrote it into {page}")


def write_csv(name, header, rows):
    """Keep a table that is too long for a page. Check the sentences that summarise it."""
    path, rows = DOCS / "tables" / f"{name}.csv", list(rows)
    plain = ([re.sub(r"\*\*|`", "", str(cell)) for cell in row] for row in (header, *rows))
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(plain)
    print(f"\n{as_table(header, rows)}\n\nwrote it into {path.name}")
