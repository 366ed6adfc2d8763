"""Where the experiments put their figures, and how they print their tables."""

from pathlib import Path

from matplotlib.figure import Figure

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PAPER_NORMS = ("SJ", "SS", "SH", "SC")


def panels(rows, columns, size, **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, name):
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
    print(f"wrote {name}.png")


def print_table(header, rows):
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
