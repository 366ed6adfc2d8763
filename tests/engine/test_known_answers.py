"""One key gives one run, on every processor and in every JAX release."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from jaxrep._cli import main
from jaxrep._cli.check import BATCHES, RUNS, Known, _dense_loop

# Those of jaxrep 0.2.0. They stand here too, so that a change to the package's is noticed.
ANSWERS = {
    "one run": "570f174bca4ee6d2",
    "rare errors": "60d2b428ce703972",
    "a mixture with gossip": "9e9cadf626dee4be",
    "a network with scores": "005161b48c1569ac",
    "n = 3000": "3251e1ed3c1e1ecc",
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (i > 1)) for i, x in enumerate(RUNS)]
)
def test_whole_runs(name):
    assert RUNS[name].compute() == RUNS[name].answer == ANSWERS[name]


WITHOUT_HINTS = """
import jax, jaxrep
from jaxrep._cli.check import RUNS
model = jaxrep.Model("SS", n=33, e1=0.1, e2=0.1)
play = jax.jit(lambda: jaxrep.simulate(model, jax.random.key(0), time=1).cooperation)
print("xla_cpu_small_call" in play.lower().as_text())
print(*(each.compute() for each in RUNS.values()))
"""


@pytest.mark.slow
@pytest.mark.release
def test_whole_runs_without_the_hints_to_xla():
    environment = os.environ | {"JAXREP_XLA_HINTS": "0"}
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_HINTS], env=environment)
    assert printed.decode().split() == ["False", *ANSWERS.values()]


@pytest.mark.slow
def test_the_check_passes(capsys):
    assert main(["check"]) == 0, capsys.readouterr().out
    assert "All 22 checks passed on the CPU" in capsys.readouterr().out


def test_the_checks_estimates_are_those_of_the_manual(monkeypatch):
    table = pd.read_csv(Path(__file__).parents[2] / "docs" / "tables" / "gpu.csv", index_col=0)
    monkeypatch.setattr(sys.modules["jaxrep._cli.check"], "runs_on_cpu", lambda: False)
    for name, known in (BATCHES | _dense_loop()).items():
        (estimate,) = table[table.index.str.startswith(name.replace("`", ""))]["opinions a second"]
        assert known.estimate == pytest.approx(estimate, rel=0.05)


def test_the_check_fails_on_any_mismatch_and_goes_on(monkeypatch, capsys):
    checks = {
        "text": Known(lambda: "a", "b"),
        "number": Known(lambda: 0.5, 0.4, 0.01),
        "nan": Known(lambda: float("nan"), 0.4, 0.01),
        "crash": Known(lambda: 1 / 0, 0.4),
        "right": Known(lambda: 0.405, 0.4, 0.01, updates=10),
    }
    others = {"RUNS": checks, "OTHER_LOOPS": {}, "BATCHES": {}, "SOLVES": {}, "_dense_loop": dict}
    for name, value in others.items():
        monkeypatch.setattr(sys.modules["jaxrep._cli.check"], name, value)
    assert main(["check"]) == 1
    report = capsys.readouterr().out
    assert "FAILED: text, number, nan, crash." in report and "| right | ok |" in report
    assert "ZeroDivisionError" in report and "jaxlib" in report
