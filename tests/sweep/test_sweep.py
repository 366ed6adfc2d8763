import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from sweep_worker import small_sweep

import jaxrep
from jaxrep._sweep import sweep as module

VERSION_1 = Path(__file__).parents[1] / "stored" / "sweep-v1"


@pytest.fixture(scope="module")
def reference():
    return small_sweep()


@pytest.fixture
def computed(monkeypatch):
    """The cells that were simulated rather than read."""
    cells, run_batch = [], module.run_batch

    def spy(*arguments):
        cells.extend(arguments[1])
        return run_batch(*arguments)

    monkeypatch.setattr(module, "run_batch", spy)
    return cells


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_each_cell_is_the_run_of_its_own_model_and_key():
    over = {"n": [12, 33], "counts": [[6, 6]]}
    base = jaxrep.Model(["L1", "ALLD"], counts=[6, 6], n=12, e1=0.1, e2=0.1)
    with pytest.raises(ValueError, match="counts must sum"):
        small_sweep(model=base, over=over)
    mixed = small_sweep(model=base, over={"counts": [[6, 6], [9, 3]]}, memory=None)
    cell = mixed.sel(counts="9+3", replicate=2)
    run = jaxrep.simulate(base.replace(counts=[9, 3]), cell.key.values, time=30, burn_in=5)
    np.testing.assert_allclose(cell.group_cooperation, run.group_cooperation, rtol=1e-6)

    sizes = small_sweep(over={"n": [33, 12]}, memory=None)
    for n in (12, 33):
        cell = sizes.sel(n=n, replicate=1)
        model = jaxrep.Model("SS", n=n, e1=0.1, e2=0.1)
        run = jaxrep.simulate(model, cell.key.values, time=30, burn_in=5)
        np.testing.assert_allclose(cell.histogram[: n + 1], run.histogram.mass, rtol=1e-6)
        assert cell.mean_goodness.item() == pytest.approx(float(run.histogram.mean))
        assert cell.goodness[n] == 1


def test_a_cell_does_not_depend_on_the_batch_or_on_its_neighbours(reference):
    xr.testing.assert_identical(small_sweep(memory=None), reference)
    part = small_sweep(over={"e2": jax.numpy.array([0.3, 0.2]), "norm": ["SH"]}, replicates=2)
    chosen = {"norm": "SH", "e2": 0.2, "replicate": [0, 1]}
    xr.testing.assert_equal(part.sel(chosen), reference.sel(chosen))
    assert len(np.unique(reference.key.values.reshape(-1, 2), axis=0)) == 27


def test_the_dataset_records_how_it_was_made(reference):
    recorded = {"n": 12, "e1": 0.1, "seed": 7, "time": 30, "jax_version": jax.__version__}
    assert recorded.items() <= reference.attrs.items()
    assert reference.histogram.dims == ("norm", "e2", "replicate", "admirers")


def test_a_failed_write_resumes(reference, tmp_path, monkeypatch, computed):
    def fill_disk(descriptor):
        if len(computed) > 6:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"cannot write .*No space"):
        patch.setattr(os, "fsync", fill_disk)
        small_sweep(tmp_path)
    computed.clear()
    xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert len(computed) == 27 - 6
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), reference)


def test_a_damaged_piece_is_reported_and_recomputed(reference, tmp_path, computed):
    small_sweep(tmp_path)
    piece = min(tmp_path.glob("piece-*.nc"))
    cells = xr.load_dataset(piece).cell.values.tolist()
    piece.write_bytes(piece.read_bytes()[:-1] + b"?")
    computed.clear()
    with pytest.warns(UserWarning, match=f"{piece.name} is damaged"):
        xr.testing.assert_identical(small_sweep(tmp_path), reference)
    assert computed == cells


def test_other_settings_a_newer_format_and_other_files_are_left_alone(tmp_path):
    small_sweep(tmp_path)
    before = contents(tmp_path)
    model = jaxrep.Model("SS", n=12, e1=0.2, e2=0.1)
    for change in ({"time": 31}, {"key": jax.random.key(8)}, {"replicates": 4}, {"model": model}):
        with pytest.raises(ValueError, match="other settings"):
            small_sweep(tmp_path, **change)
    assert contents(tmp_path) == before
    settings = tmp_path / "settings.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format_version": 2}))
    with pytest.raises(ValueError, match="upgrade jaxrep"):
        small_sweep(tmp_path)
    settings.unlink()
    with pytest.raises(ValueError, match="not a sweep's store"):
        small_sweep(tmp_path)
    assert contents(tmp_path).keys() == before.keys() - {"settings.json"}


def test_a_version_1_store_opens_whole(tmp_path, computed):
    shutil.copytree(VERSION_1, tmp_path / "store")
    dataset = small_sweep(tmp_path / "store")
    assert not computed
    xr.testing.assert_equal(dataset, xr.load_dataset(VERSION_1 / "sweep.nc"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": {"e3": [0.1]}}, "cannot sweep over 'e3'"),
        ({"over": {"e2": []}}, "at least one value"),
        ({"over": {"norm": "SS"}}, "must be a list"),
        ({"over": {"e2": [0.1, 0.1]}}, "repeats a value"),
        ({"over": {"e2": [0.1, 0.9]}}, "e2 must be in"),
        ({"replicates": 10**12}, "would need .* TB"),
        ({"memory": 1000}, "one run at n = 12 would need"),
    ],
)
def test_refusals_come_before_any_work(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        small_sweep(tmp_path / "store", **changes)
    assert not (tmp_path / "store").exists()
