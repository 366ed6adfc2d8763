from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

from jaxrep import Model, Norm, load_run, save_run, simulate

VERSION_1 = Path(__file__).parents[1] / "stored" / "run-v1.nc"
KEY = jax.random.key(0)


def rich_model():
    return Model(
        ["L1", Norm([[0.5, 0.25], [1.0, 0.75]])],
        counts=[3, 2],
        n=5,
        e1=0.1,
        e2=0.2,
        observation=0.5,
        perception_error=0.05,
        self_pairing=False,
        one_sided_error=True,
        graph=[(0, 1), (1, 2), (2, 3), (3, 4)],
    )


def test_a_saved_run_goes_on_as_one_long_run(tmp_path):
    model = Model("SS", n=33, e1=0.1, e2=0.1)
    save_run(tmp_path / "run.nc", simulate(model, KEY, time=70, burn_in=10))
    first = load_run(tmp_path / "run.nc")
    whole = first.followed_by(simulate(first.model, KEY, time=30, start=first.state))
    assert eqx.tree_equal(whole, simulate(model, KEY, time=100, burn_in=10))


def test_a_version_1_run_opens_whole_and_is_saved_again_whole(tmp_path):
    run, raw = load_run(VERSION_1), xr.load_dataset(VERSION_1)
    assert eqx.tree_equal(run.model, rich_model())
    assert run.state.time == 12
    np.testing.assert_allclose(run.histogram.mass, raw.total_histogram / 50, rtol=1e-6)
    np.testing.assert_allclose(run.series.histogram.mass[2:].mean(0), run.histogram.mass, 1e-6)
    np.testing.assert_array_equal(run.image.T @ 2 ** np.arange(5), raw.packed[:, 0])
    save_run(tmp_path / "run.nc", run)
    assert eqx.tree_equal(load_run(tmp_path / "run.nc"), run)


def test_bad_files_are_refused(tmp_path):
    raw, path = xr.load_dataset(VERSION_1), tmp_path / "run.nc"
    for content, message in (
        (raw.assign_attrs(format_version=2), "upgrade jaxrep"),
        (raw.assign(e2=raw.e2 / 2), "checksum"),
        (xr.Dataset(), "not a jaxrep run"),
    ):
        content.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            load_run(path)
    path.write_bytes(VERSION_1.read_bytes()[:999])
    with pytest.raises(ValueError, match="damaged"):
        load_run(path)
