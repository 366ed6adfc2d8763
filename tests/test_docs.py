"""Every example in the README and the docs runs, and prints what its comments say."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxrep
from jaxrep._cli import main

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
LONGEST = ("api.md", "command-line.md", "gradients.md", "own-mechanisms.md", "replications.md")
LONGEST += ("decisions.md", "design.md", "own-loop.md")
MARKS = {"README.md": []} | dict.fromkeys(LONGEST, (pytest.mark.slow, pytest.mark.release))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxrep ")]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=MARKS.get(page, [pytest.mark.slow]))
        for page in sorted(PAGES)
        if blocks(page, "python") or commands(page)
    ],
)
def test_examples(page, tmp_path, monkeypatch, capsys, request):
    # Those pages compute for so long that optimised code repays its compiling.
    if page not in ("replications.md", "decisions.md", "design.md"):
        request.getfixturevalue("quick_compile")
    shutil.copytree(ROOT / "docs" / "samples", tmp_path / "docs" / "samples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), namespace)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"# prints (.*)", block):
            assert promised in printed
    plt.close("all")
    for arguments in commands(page):
        assert main(arguments) == 0, capsys.readouterr().err


def public_things():
    """By their names under `jaxrep`. Annotations such as `RowLike` are explained in the text."""
    things = {name: getattr(jaxrep, name) for name in jaxrep.__all__ if name != "mechanisms"}
    things |= {f"plot.{name}": getattr(jaxrep.plot, name) for name in jaxrep.plot.__all__}
    for name, thing in vars(jaxrep.mechanisms).items():
        if getattr(thing, "__module__", "").startswith("jaxrep") and name != "Mechanism":
            things[f"mechanisms.{name}"] = thing
    return things


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"^::: jaxrep\.(\S+)", PAGES["api.md"], re.M)
    assert sorted(listed) == sorted(public_things())


def test_the_reference_has_an_example_for_each_function_and_mechanism():
    examples = "".join(blocks("api.md", "python")).replace("M.", "mechanisms.")
    for name, thing in public_things().items():
        is_mechanism = inspect.isclass(thing) and issubclass(thing, jaxrep.Mechanism)
        if is_mechanism or (callable(thing) and not inspect.isclass(thing)):
            assert re.search(rf"\b{name}[()]", examples), name


def test_each_figure_stands_on_one_page():
    pages = "".join(text for page, text in PAGES.items() if page != "README.md")
    shown = re.findall(r"\]\(figures/(.*?)\)", pages)
    assert sorted(shown) == sorted(path.name for path in ROOT.glob("docs/figures/*"))


def ragged_rows(text):
    """The rows of Markdown tables that have more or fewer cells than their table's heading."""
    text = re.sub(r"^ *```.*?^ *```", "", text, flags=re.M | re.S)
    for table in re.findall(r"(?:^ *\|.*\n?)+", text, re.M):
        rows = table.splitlines()
        widths = [len(re.split(r"(?<!\\)\|", row.strip().removesuffix("|"))) for row in rows]
        yield from (row for row, width in zip(rows, widths, strict=True) if width != widths[0])


@pytest.mark.parametrize("page", sorted(PAGES))
def test_the_rows_of_each_table_are_equally_wide(page):
    assert not list(ragged_rows(PAGES[page]))


@pytest.mark.parametrize("page", sorted(PAGES))
def test_no_text_is_drawn_into_the_table_above_it(page):
    assert not re.findall(r"^\|.*\n[^|\n].*", PAGES[page], re.M)


def test_a_spliced_table_is_found():
    table = "| a | b |\n|---|---|\n| 1 | x \\| y |\n| 2 | |\n"
    assert not list(ragged_rows(f"{table}\n| c |\n|---|\n\n```\n| d |\n| e | f |\n```\n"))
    assert list(ragged_rows(table + "| c | d | e |\n| f |")) == ["| c | d | e |", "| f |"]
