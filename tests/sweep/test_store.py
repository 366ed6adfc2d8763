"""Storing a sweep, resuming it, and letting it grow."""

import errno
import importlib.metadata
import json
import os
import stat
import warnings
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from sweep_worker import contents, small_model, small_sweep

import jaxrep
from jaxrep._sweep.sweep import FORMAT_VERSION
from jaxrep._sweep.work import Sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*not settled")
NORMS, RATES = ["SS", "SJ", "SH"], [0.05, 0.1, 0.2]


def stored_cells(folder):
    return sum(xr.load_dataset(piece).sizes["cell"] for piece in folder.glob("piece-*.nc"))


def test_a_failed_write_resumes(reference, tmp_path, monkeypatch, computed):
    def fill_disk(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and stored_cells(tmp_path) >= 8:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"cannot write .*No space"):
        patch.setattr(os, "fsync", fill_disk)
        small_sweep(tmp_path)
    computed.clear()
    xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert len(computed) == 27 - 8
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), reference)


def test_a_damaged_piece_is_reported_and_recomputed(reference, tmp_path, computed):
    small_sweep(tmp_path)
    piece = min(tmp_path.glob("piece-*.nc"))
    ids = xr.load_dataset(piece).cell.values
    piece.write_bytes(piece.read_bytes()[:-1] + b"?")
    computed.clear()
    with pytest.warns(UserWarning, match=f"{piece.name} is damaged"):
        xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert sorted(reference.key.values.view("<u8").ravel()[computed]) == sorted(ids)


@pytest.mark.parametrize(
    ("norms", "rates", "replicates"),
    [
        (["SH", "SS"], [0.1], 2),
        pytest.param(NORMS, RATES[::2], 3, marks=pytest.mark.slow),
        pytest.param(NORMS, RATES, 1, marks=pytest.mark.slow),
    ],
)
def test_a_store_grows(reference, tmp_path, computed, norms, rates, replicates):
    smaller = {"over": {"norm": norms, "e2": rates}, "replicates": replicates}
    small_sweep(tmp_path, **smaller)
    xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert len(computed) == stored_cells(tmp_path) == 27
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), reference)
    again = small_sweep(tmp_path, **smaller)
    xr.testing.assert_equal(again, reference.sel(norm=norms, e2=rates, replicate=range(replicates)))
    assert len(computed) == 27


@pytest.mark.parametrize(
    ("call", "new"),
    [
        ({"over": {"norm": NORMS, "e2": RATES[::-1]}}, 0),
        ({"over": {"e2": RATES[:2], "norm": NORMS}, "replicates": 2}, 0),
        ({"over": {"norm": ["SJ"], "e2": [0.3]}}, 3),
        ({"over": {"e1": [0.2, 0.1]}}, 3),
        ({"over": {}, "replicates": 4}, 1),
    ],
)
def test_any_grid_reuses_the_cells_that_it_shares(reference, tmp_path, computed, call, new):
    fresh = small_sweep(**call)
    small_sweep(tmp_path)
    computed.clear()
    xr.testing.assert_identical(small_sweep(tmp_path, **call), fresh)
    xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert len(computed) == new


def test_an_interrupted_slip_loses_nothing(tmp_path, monkeypatch, computed):
    first = small_sweep(tmp_path, over={"e2": [0.01, 0.02]})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sweep, "compute", mock.Mock(side_effect=KeyboardInterrupt))
        small_sweep(tmp_path, over={"e2": [0.01, 0.02, 0.4]})
    xr.testing.assert_identical(small_sweep(tmp_path, over={"e2": [0.01, 0.02]}), first)
    corrected = small_sweep(tmp_path, over={"e2": [0.01, 0.02, 0.04]})
    assert len(computed) == 9
    xr.testing.assert_identical(corrected, small_sweep(over={"e2": [0.01, 0.02, 0.04]}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "values", "more", "runs"),
    [("n", [12], [33, 12], 6), ("norm", ["SJ"], ["SJ", "stern judging"], 3)],
)
def test_a_store_grows_by_a_larger_n_or_by_another_name(
    tmp_path, computed, axis, values, more, runs
):
    small_sweep(tmp_path, over={axis: values})
    grown = small_sweep(tmp_path, over={axis: more})
    assert len(computed) == runs
    xr.testing.assert_identical(grown, small_sweep(over={axis: more}))


@pytest.mark.slow
def test_a_store_outlives_its_random_stream(tmp_path, monkeypatch):
    small_sweep(tmp_path, replicates=1)
    monkeypatch.setattr("jaxrep._sweep.work.stream_version", lambda _: 9)
    assert (small_sweep(tmp_path).stream == [2, 9, 9]).all()


def test_other_settings_a_newer_format_and_other_files_are_left_alone(tmp_path):
    small_sweep(tmp_path)
    before = contents(tmp_path)
    for cause, change in (
        ("time", {"time": 31}),
        ("burn_in", {"burn_in": 6}),
        ("key", {"key": jax.random.key(8)}),
        ("start", {"start": "bad"}),
        ("records", {"record": lambda run: 1}),
        ("in e1,", {"model": small_model(e1=0.2)}),
        ("in self_pairing,", {"model": small_model(self_pairing=False), "replicates": 4}),
        ("in e1,", {"model": small_model(e1=0.2), "over": {"e2": [0.1, 0.3], "norm": ["SS"]}}),
        ("in something,", {"over": {"e1": [0.2, 0.3]}}),
    ):
        with pytest.raises(ValueError, match=f"other settings .*{cause}"):
            small_sweep(tmp_path, **change)
    assert contents(tmp_path) == before
    settings = tmp_path / "settings.json"
    document = json.loads(settings.read_text())
    for text, message in (
        (json.dumps(document | {"format_version": FORMAT_VERSION + 1}), "upgrade jaxrep"),
        (json.dumps(document | {"models": None}), "is damaged"),
        (settings.read_text()[:50], "is damaged"),
    ):
        settings.write_text(text)
        with pytest.raises(ValueError, match=message):
            small_sweep(tmp_path)
    with pytest.raises(ValueError, match="must be a folder"):
        small_sweep(settings)
    settings.unlink()
    with pytest.raises(ValueError, match="not a sweep's store"):
        small_sweep(tmp_path)
    assert contents(tmp_path).keys() == before.keys() - {"settings.json"}


def test_a_new_store_needs_no_locks_links_or_spotless_folder(reference, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    for name in ("fcntl.flock", "fcntl.lockf", "os.link"):
        monkeypatch.setattr(name, unsupported)
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert stored_cells(tmp_path) == 27


def test_a_finished_store_may_be_read_only(reference, tmp_path, monkeypatch):
    def read_only(path, flags, *others, open=os.open, **options):
        if flags & os.O_CREAT:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open(path, flags, *others, **options)

    small_sweep(tmp_path)
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(os, "open", read_only)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "cannot write")
        xr.testing.assert_identical(small_sweep(tmp_path), reference)
    with pytest.warns(UserWarning, match=r"cannot write .*sweep.nc.* does not hold"):
        fewer = small_sweep(tmp_path, replicates=1)
    xr.testing.assert_identical(fewer, reference.isel(replicate=[0]))


def test_a_checkout_that_is_not_installed_can_sweep(reference, tmp_path, monkeypatch):
    def not_installed(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "distribution", not_installed)
    data = small_sweep(tmp_path, record=lambda run: run.cooperation)
    xr.testing.assert_identical(data.drop_vars("record"), reference)


def test_only_a_typed_burn_in_of_0_asks_for_the_transient(tmp_path):
    model, key = small_model(norm="SH", e1=0, e2=1e-4), jax.random.key(0)
    call = {"over": {}, "time": 200, "out": tmp_path, "progress": False}
    with pytest.warns(jaxrep.UnsettledWarning):
        left_out = jaxrep.sweep(model, key, **call)
    with warnings.catch_warnings(action="error"):
        transient = jaxrep.sweep(model, key, burn_in=0, **call)
    errors = ["cooperation_stderr", "mean_goodness_stderr"]
    xr.testing.assert_identical(transient.drop_vars(errors), left_out.drop_vars(errors))
    assert all(np.isfinite(transient[x]).all() and np.isinf(left_out[x]).all() for x in errors)


@pytest.mark.filterwarnings("ignore:.*not settled")
def test_record_sees_the_errors_that_simulate_would_give(tmp_path):
    model, key = small_model(norm="SH", e1=0, e2=1e-4), jax.random.key(0)
    call = {"over": {}, "time": 200, "progress": False, "record": lambda x: x.payoffs_stderr(3)}
    assert np.isinf(jaxrep.sweep(model, key, **call).record).all()
    assert np.isfinite(jaxrep.sweep(model, key, burn_in=0, out=tmp_path, **call).record).all()
    with pytest.raises(ValueError, match="filled as with burn_in=0"):
        jaxrep.sweep(model, key, out=tmp_path, **call)
