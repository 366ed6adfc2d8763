import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from stored import make_half_finished as half
from stored import make_version_2, make_version_3
from sweep_worker import contents, small_fixation, small_model, small_sweep

from jaxrep import mechanisms as M
from jaxrep._evolution.fixation import FixationJob

pytestmark = pytest.mark.filterwarnings("ignore:.*not settled")
STORED = Path(__file__).parents[1] / "stored"


def forbid_computing(monkeypatch):
    monkeypatch.setattr(FixationJob, "compute", lambda *_: pytest.fail("this was stored"))


@pytest.mark.slow
def test_a_store_serves_any_game_and_no_other_simulations(tmp_path, monkeypatch):
    small_fixation(tmp_path)
    game = {"benefit": 2.0, "cost": 0.5, "selection": 0.1}
    fresh, before = small_fixation(**game), contents(tmp_path)
    forbid_computing(monkeypatch)
    reused = small_fixation(tmp_path, **game)
    for name in ("log_probability", "log_probability_stderr", "abundance", "settled"):
        np.testing.assert_array_equal(getattr(reused, name), getattr(fresh, name))
    for change in (
        {"time": 61},
        {"burn_in": 11},
        {"key": jax.random.key(8)},
        {"norms": ["SJ", "SS", "ALLD"]},
        {"norms": ["SS", "SJ"]},
        {"model": small_model(n=10)},
        {"model": small_model(n=9, e2=0.2)},
        {"model": small_model(n=9, observation=0.5)},
        {"model": small_model(n=9, mechanisms=[M.Rounds()])},
    ):
        with pytest.raises(ValueError, match="other settings"):
            small_fixation(tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "call", "kind"),
    [
        ("fixation-v1", small_sweep, "sweep"),
        ("sweep-v1", small_fixation, "fixation"),
        ("sweep-v2", small_fixation, "fixation"),
    ],
)
def test_one_kind_of_store_is_not_taken_for_the_other(tmp_path, name, call, kind):
    store = shutil.copytree(STORED / name, tmp_path / name)
    with pytest.raises(ValueError, match=f"is not a jaxrep {kind}"):
        call(store)
    assert contents(store) == contents(STORED / name)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("widths", [(16, 3), (3, 16)])
def test_a_store_serves_any_tile_width(tmp_path, monkeypatch, widths):
    results = []
    for width in widths:
        monkeypatch.setattr("jaxrep._evolution.fixation_runs.tile_width", lambda *_, x=width: x)
        call = half.FIXATIONS["fixation-own"] | {"model": half.model()}
        results.append(half.fixation(tmp_path, **call))
        forbid_computing(monkeypatch)
    for name in half.FIXATION_FIELDS:
        np.testing.assert_allclose(*(getattr(x, name) for x in results), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("store", "maker"), [("fixation-v1", make_version_2), ("fixation-v2", make_version_3)]
)
def test_a_stored_fixation_opens_whole(store, maker, tmp_path, monkeypatch):
    forbid_computing(monkeypatch)
    result = maker.fixation(shutil.copytree(STORED / store, tmp_path / "store"))
    for name, value in json.loads((STORED / f"{store}.json").read_text()).items():
        np.testing.assert_allclose(getattr(result, name), value, rtol=1e-4, atol=1e-6)
