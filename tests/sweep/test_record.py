"""A function of the user's, recorded for each run."""

import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from sweep_worker import Lapse, contents, contrary, small_model, small_sweep

import jaxrep
from jaxrep import mechanisms as M

pytestmark = pytest.mark.filterwarnings("ignore:.*not settled")


def several(run):
    image = np.asarray(run.image)
    return {
        "image": image,
        "admired": int(image[:, 0].sum()),
        "critics": np.flatnonzero(~image[:, 0]),
        "payoff": run.payoffs(5.0)[0],
        "half": np.float16(run.cooperation),
        "nothing": np.zeros(0),
        # It is also what the first axis of `image` might be called in a stored piece.
        "image_2": run.model.e2,
    }


def test_an_array_is_recorded_for_each_run(reference):
    data = small_sweep(record=lambda run: run.individual_goodness)
    assert data.record.dims == ("norm", "e2", "replicate", "record_0")
    np.testing.assert_allclose(data.record.mean("record_0"), data.mean_goodness, rtol=1e-5)
    xr.testing.assert_identical(data.drop_vars("record"), reference)


@pytest.mark.slow
def test_named_results_keep_their_types_and_are_stored(tmp_path, computed):
    data = small_sweep(tmp_path, record=several)
    assert (data.image.dtype, data.admired.dtype.kind) == (bool, "i")
    for norm, e2, replicate in np.ndindex(3, 3, 3):
        cell = data.isel(norm=norm, e2=e2, replicate=replicate)
        model = small_model(norm=cell.norm.item(), e2=cell.e2.item())
        expected = several(jaxrep.simulate(model, cell.key, time=30, burn_in=5))
        cell = cell.dropna("critics_0", subset=["critics"])
        for name, value in expected.items():
            np.testing.assert_array_equal(cell[name], value)

    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), data)
    computed.clear()
    xr.testing.assert_identical(small_sweep(tmp_path, record=several), data)
    # The check takes no more runs than it needs to meet each norm and each rate.
    norms, rates, _ = np.unravel_index(computed, (3, 3, 3))
    assert set(norms) == set(rates) == {0, 1, 2} and len(computed) <= 5
    for piece in sorted(tmp_path.glob("piece-*.nc"))[::2]:
        piece.unlink()
    xr.testing.assert_identical(small_sweep(tmp_path, record=several), data)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[12, 33], [33, 12]])
def test_shorter_results_are_filled_up_with_nan(sizes):
    data = small_sweep(over={"n": sizes}, record=lambda run: np.arange(run.model.n))
    for n in sizes:
        expected = np.where(np.arange(33) < n, np.arange(33), np.nan)
        np.testing.assert_array_equal(data.record.sel(n=n), [expected] * 3)


def test_the_function_sees_the_users_names():
    norms = [jaxrep.Norm.named("SJ").with_name("x" * length) for length in (1, 2)]
    data = small_sweep(over={"norm": norms}, record=lambda run: len(run.model.norm.name))
    np.testing.assert_array_equal(data.record, [[1] * 3, [2] * 3])


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (lambda run: None, "real numbers"),
        (lambda run: run.histogram, "real numbers"),
        (lambda run: {"x": "text"}, "real numbers"),
        (lambda run: [[1], [1, 2]], "real numbers"),
        (lambda run: 1j, "real numbers"),
        (lambda run: {"a/b": 1}, "as Python variables"),
        (lambda run: {3: 1}, "as Python variables"),
        (lambda run: {"cooperation": 1}, "cannot use the name 'cooperation'"),
        (lambda run: {"e2": 1}, "cannot use the name 'e2'"),
        (lambda run: {"x": [1, 2], "x_0": 1}, "cannot use the name 'x_0'"),
        (lambda run: {"x": 1} if run.model.e2 > 0.15 else {}, "same names .* some lack x"),
        (lambda run: [1] if run.model.e2 > 0.15 else 1, "same number of axes"),
    ],
)
def test_bad_results_are_refused(ill_typed, record, message):
    # Each run is a batch of its own, and then some batches hold runs of both models.
    for replicates in (1, 5):
        with pytest.raises(ValueError, match=message):
            small_sweep(over={"e2": [0.1, 0.2]}, record=record, replicates=replicates)


def test_a_changed_function_is_noticed(tmp_path):
    def tiny(run):
        return 1e-9 * run.mean_goodness

    small_sweep(tmp_path, over={}, replicates=2, record=tiny)
    before = contents(tmp_path)
    for changed in (
        lambda run: 2 * tiny(run),
        lambda run: {"other": tiny(run)},
        lambda run: tiny(run)[None],
        None,
    ):
        with pytest.raises(ValueError, match="other settings"):
            small_sweep(tmp_path, over={}, replicates=3, record=changed)
    assert contents(tmp_path) == before


def test_an_edit_that_shows_in_one_cell_is_noticed(reference, tmp_path):
    def above(limit):
        return lambda run: run.mean_goodness > limit

    *_, second, first = np.sort(reference.mean_goodness, axis=None)
    small_sweep(tmp_path, record=above(2.0))
    with pytest.raises(ValueError, match="now gives other results: record"):
        small_sweep(tmp_path, record=above((first + second) / 2))
    assert not small_sweep(tmp_path, record=above(3.0)).record.any()


@pytest.mark.parametrize("can_be_hashed", [True, False])
def test_a_changed_setting_that_shows_in_one_cell_is_noticed(reference, tmp_path, can_be_hashed):
    config = SimpleNamespace(limit=2.0, lock=None if can_be_hashed else threading.Lock())
    call = {"record": lambda run: run.mean_goodness > config.limit}
    xr.testing.assert_identical(small_sweep(tmp_path, **call), small_sweep(tmp_path, **call))
    config.limit = np.sort(reference.mean_goodness, axis=None)[-2:].mean()
    with pytest.raises(ValueError, match="now gives other results: record"):
        small_sweep(tmp_path, **call)


def test_a_changed_file_is_noticed_by_the_spot_checks(tmp_path):
    benefit = tmp_path / "benefit.txt"
    benefit.write_text("5")
    call = {"record": lambda run: float(benefit.read_text()) * run.cooperation}
    small_sweep(tmp_path / "store", **call)
    benefit.write_text("4")
    with pytest.raises(ValueError, match="now gives other results: record"):
        small_sweep(tmp_path / "store", **call)


def test_a_store_keeps_apart_the_names_that_the_function_sees(tmp_path):
    for lengths in ([1], [2, 1], [1, 3, 2]):
        over = {"norm": [jaxrep.Norm.named("SJ").with_name("x" * each) for each in lengths]}
        data = small_sweep(tmp_path, over=over, record=lambda run: len(run.model.norm.name))
        assert data.record.values.T.tolist() == [lengths] * 3


def test_a_smaller_grid_is_not_padded_for_the_larger(tmp_path):
    def record(run):
        return np.arange(1 + int(run.model.e2 > 0.15))

    # Some batches hold runs of both rates.
    small_sweep(tmp_path, over={"e2": [0.1, 0.2]}, replicates=5, record=record)
    call = {"over": {"e2": [0.1]}, "replicates": 5, "record": record}
    xr.testing.assert_identical(small_sweep(tmp_path, **call), small_sweep(**call))


def lenient(approves):
    return approves | ~approves


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_a_changed_mechanism_is_noticed_wherever_it_is_on_the_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(lenient, "__name__", "contrary")
    for name, calls in {
        "among others": [
            {"over": {"mechanisms": [[], Lapse(0.5, rule), M.Rounds()]}}
            for rule in (contrary, lenient)
        ],
        "off at first": [
            {"model": small_model(mechanisms=[Lapse(0, rule)]), "over": {"lapse.chance": [0, 0.5]}}
            for rule in (contrary, lenient)
        ],
    }.items():
        first = small_sweep(tmp_path / name, **calls[0])
        xr.testing.assert_identical(small_sweep(tmp_path / name, **calls[0]), first)
        with pytest.raises(ValueError, match="a mechanism or function of yours"):
            small_sweep(tmp_path / name, **calls[1])


@pytest.mark.slow
def test_mechanisms_that_are_described_alike_keep_their_own_results(tmp_path, monkeypatch):
    monkeypatch.setattr(lenient, "__name__", "contrary")
    over = {"mechanisms": [Lapse(0.5, contrary), Lapse(0.5, lenient)]}
    first = small_sweep(tmp_path, over=over)
    assert (first.mean_goodness[0] < first.mean_goodness[1]).all()
    xr.testing.assert_identical(small_sweep(tmp_path, over=over), first)


def test_a_users_mechanism_is_not_taken_for_the_built_in_one_of_its_name(tmp_path):
    class Empathy(jaxrep.Mechanism):
        chance: jax.Array

    # The first call gets no further than describing the store.
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(jaxrep._sweep.work.Sweep, "compute", lambda *_: 1 / 0)
        small_sweep(tmp_path, model=small_model(mechanisms=[Empathy(0.5)]))
    with pytest.raises(ValueError, match="other settings"):
        small_sweep(tmp_path, model=small_model(mechanisms=[M.Empathy(0.5)]))
