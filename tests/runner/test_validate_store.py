"""What the digests of users' code notice, and what they overlook."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from stored import make_half_finished as half
from sweep_worker import recording

from jaxrep._runner.validate_store import record_code

RECORD = """
import dataclasses, enum, functools, threading, types
import jax
import numpy as np
import settings_of_mine
from settings_of_mine import weighted
LIMITS = {"low": 0.1}
CONFIG = types.SimpleNamespace(limit=0.8)
@dataclasses.dataclass(frozen=True)
class Game:
    cost: float
    bonus = 11
    def worth(self):
        return self.bonus - self.cost
class Mode(enum.Enum):
    STRICT = 12
@functools.cache
def helper(x, power=2):
    return x ** power if x in {"a", "b", "c"} else helper(x - 1)
@jax.jit
def compiled(x):
    return x * 13
def make(scale, game, weights):
    def record(run, shift):
        import math  # a note
        found = scale * helper(run.cooperation) - game.worth() + shift > LIMITS["low"]
        more = weighted(compiled(np.mean(weights))) * settings_of_mine.SCALE
        return found, CONFIG.limit, Mode.STRICT.value, more
    return record
record = functools.partial(make(3, Game(1.5), [np.float32([14])]), shift=7)
"""
MODULE = """
SCALE = 15
def weighted(x):
    return 16 * x
"""


@pytest.fixture
def digest_of(tmp_path, monkeypatch):
    """The digest of `record` after an edit, as a new process would import it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def digest(old="", new=""):
        for name, source in {"settings_of_mine": MODULE, "study_of_mine": RECORD}.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
        importlib.invalidate_caches()
        try:
            return record_code(importlib.import_module("study_of_mine").record, []).digest
        finally:
            del sys.modules["settings_of_mine"], sys.modules["study_of_mine"]

    return digest


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        (" > ", " >= ", True),
        ("0.1", "0.2", True),
        ("0.8", "0.85", True),
        ("power=2", "power=3", True),
        ("x - 1", "x - 2", True),
        ("make(3", "make(4", True),
        ("1.5", "2.5", True),
        ("bonus - ", "bonus + ", True),
        *((str(number), "99", True) for number in range(11, 17)),
        ("shift=7", "shift=8", True),
        ("run.cooperation", "run.balance", True),
        ("# a note", "# another\n\n", False),
        ("LIMITS =", "cooperation = 1\nLIMITS =", False),
    ],
)
def test_the_digest_of_a_function(digest_of, old, new, matters):
    before, after = digest_of(), digest_of(old, new)
    assert before and after and (before != after) == matters


@pytest.mark.parametrize(
    ("old", "new"), [("0.8", "threading.Lock()"), ("import math", "import settings_of_mine")]
)
def test_what_a_pickle_cannot_hold_has_no_digest(digest_of, old, new):
    assert digest_of(old, new) == ""


def store_with_own_code(folder):
    call = {
        "over": {},
        "time": 40,
        "burn_in": 0,
        "record": recording,
        "progress": False,
        "out": folder / "sweep",
    }
    half.jaxrep.sweep(half.model(half.MAJORITY), half.KEY, **call)
    half.fixation(folder / "fixation", **half.FIXATIONS["fixation-own"])


@pytest.mark.slow
@pytest.mark.usefixtures("same_compiler")
def test_another_process_has_the_same_digests(tmp_path):
    store_with_own_code(tmp_path)
    script = "import sys, pathlib, runner.test_validate_store as t\n"
    script += "t.store_with_own_code(pathlib.Path(sys.argv[1]))"
    command, tests = [sys.executable, "-c", script, tmp_path], Path(__file__).parents[1]
    subprocess.run(command, cwd=tests, env=os.environ | {"PYTHONHASHSEED": "1"}, check=True)
    assert not list(tmp_path.glob("*/check-*"))
