import dataclasses
import enum
import functools
import json
import sys
from pathlib import Path

import equinox as eqx
import h5netcdf
import jax
import networkx
import numpy as np
import pytest
import xarray as xr
from stored import make_version_3
from stored.make_version_2 import LABELS, Whim, models, readings, reverse

from jaxrep import Mechanism, Model, Norm, State, balance, load_run, reciprocity, save_run, simulate
from jaxrep import mechanisms as M
from jaxrep._model.description import built_in_mechanisms
from jaxrep._simulation.arguments import keepers_names
from jaxrep._storage.runs import FORMAT_VERSION

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:.*not settled"),
]
STORED = Path(__file__).parents[1] / "stored"
VERSION_1 = STORED / "run-v1.nc"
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


def saved_again(run, folder, **options):
    save_run(folder / "run.nc", run)
    return load_run(folder / "run.nc", **options)


@functools.cache
def stored_run(name):
    return load_run(STORED / name)


def holding(model):
    """A stored run with another model of as many groups, which spares a simulation."""
    run = stored_run("run-v2-own.nc" if model.counts is None else "run-v2.nc")
    state = State(run.state.packed, run.state.time, None, keepers_names(model))
    return dataclasses.replace(run, model=model, state=state)


@pytest.mark.slow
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
        (raw.assign_attrs(format_version=FORMAT_VERSION + 1), "upgrade jaxrep"),
        (raw.assign(e2=raw.e2 / 2), "checksum"),
        (xr.Dataset(), "not a jaxrep run"),
    ):
        content.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            load_run(path)
    path.write_bytes(VERSION_1.read_bytes()[:999])
    with pytest.raises(ValueError, match="damaged"):
        load_run(path)


def test_only_one_concrete_run_is_saved(ill_typed, tmp_path):
    run, path = load_run(VERSION_1), tmp_path / "run.nc"
    for save in (
        lambda: save_run(path, run.state),
        lambda: save_run(path, jax.tree.map(lambda leaf: leaf[None], run)),
        lambda: jax.jit(lambda run: save_run(path, run))(run),
    ):
        with pytest.raises(ValueError, match="one valid Run"):
            save()
    assert not path.exists()


OLD_RUNS = ["run-v1.nc", "run-v1-rich.nc", "run-v1-all-good.nc"]


@pytest.mark.parametrize("name", OLD_RUNS)
def test_version_1_runs_lose_nothing_and_have_no_errors(name, tmp_path):
    run, old = load_run(STORED / name), xr.load_dataset(STORED / name)
    assert eqx.tree_equal(saved_again(run, tmp_path), run)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc")[list(old)], old)
    assert run.burn_in == old.time - old.total_snapshots.astype(int)
    assert all(np.isnan(error).all() for error in run.stderr.values())
    assert not run.settled


@pytest.mark.slow
@pytest.mark.parametrize("name", OLD_RUNS)
def test_version_1_runs_go_on(name, tmp_path):
    first, old = load_run(STORED / name), xr.load_dataset(STORED / name)
    series = first.series is not None
    later = simulate(first.model, KEY, time=40, burn_in=0, start=first.state, series=series)
    whole = saved_again(first.followed_by(later), tmp_path)
    assert whole.state.time == old.time + 40
    counts = old.total_histogram.values + later.histogram.mass * later.histogram.samples
    np.testing.assert_allclose(whole.histogram.mass, counts / counts.sum(), rtol=1e-5)
    assert np.isfinite(later.stderr["cooperation"]) and np.isnan(whole.stderr["cooperation"])


def test_no_word_of_opinions_is_taken_for_missing(tmp_path):
    """netCDF's readers hide what equals `_FillValue`, which is by default 32 set bits."""
    assert saved_again(load_run(STORED / "run-v1-all-good.nc"), tmp_path).image.all()
    with h5netcdf.File(tmp_path / "run.nc") as file:
        words, fill = file["packed"][...], file["packed"].attrs.get("_FillValue", 2**32 - 1)
    assert (words == 2**32 - 1).all() and (words != fill).all()


@pytest.mark.parametrize("name", ["run-v2", "run-v2-own"])
def test_a_version_2_run_opens_whole(name, tmp_path):
    model = models()[name]
    run = load_run(STORED / f"{name}.nc", mechanisms=model.mechanisms)
    assert eqx.tree_equal(run.model, model)
    found, expected = readings(run), json.loads((STORED / f"{name}.json").read_text())
    for field, value in expected.items():
        np.testing.assert_allclose(np.array(found[field], float), value, rtol=1e-5, err_msg=field)
    assert eqx.tree_equal(saved_again(run, tmp_path, mechanisms=model.mechanisms), run)


def test_a_version_3_run_opens_whole(tmp_path):
    run = load_run(STORED / "run-v3.nc")
    assert eqx.tree_equal(run.model, make_version_3.model())
    found = make_version_3.readings(run)
    for field, value in json.loads((STORED / "run-v3.json").read_text()).items():
        np.testing.assert_allclose(np.array(found[field], float), value, rtol=1e-5, err_msg=field)
    assert eqx.tree_equal(saved_again(run, tmp_path), run)


# In sets that do not contradict themselves. The first needs a graph.
BUILT_IN = [
    [M.Neighbours(common=True), M.Empathy([0.25, 1]), M.Observation([0.5, 0.1]), M.Scores(-3, 5)],
    [M.Rounds(), M.Solitary(), M.Independent([3, 2], [2, 1]), M.Gossip(0.1)],
    [M.Institution(3, 0.7), M.PerceptionError(0.1), M.Generations()],
    [M.Parochial(["SH", "L2"]), M.Punishment(np.eye(2), [[1, 0], [0, 0]], 1, 2), M.Stereotypes(1)],
]


def test_every_built_in_mechanism_is_saved(tmp_path):
    kinds = {type(mechanism) for mechanisms in BUILT_IN for mechanism in mechanisms}
    assert kinds == set(built_in_mechanisms().values())
    for mechanisms, graph in zip(
        BUILT_IN, [networkx.cycle_graph(6), None, None, None], strict=True
    ):
        population = {"counts": [4, 2], "graph": graph, "tags": [0] * 6}
        model = Model(["L1", "SJ"], e1=0, e2=0.1, mechanisms=mechanisms, **population)
        assert eqx.tree_equal(saved_again(holding(model), tmp_path).model, model)


@pytest.mark.parametrize(
    "changes",
    [
        {"norm": Norm.named("SJ").with_name('SS+"规范"/1')},
        {"norm": Norm([[0, 1], [1, 1]], recipient=[[0.25, 0], [1, 0.5]]), "recipient_error": 0.1},
        {"norm": ["L6-IS", Norm.named("SS").with_name("L1")], "counts": [6, 0]},
        {"graph": networkx.cycle_graph(LABELS)},
        {"graph": networkx.cycle_graph(np.arange(6) * 10 + 2**40, networkx.DiGraph)},
    ],
)
def test_names_labels_and_recipient_tables_are_saved(changes, tmp_path):
    run = holding(Model("SS", n=6, e1=0.1, e2=0.1).replace(**changes))
    loaded = saved_again(run, tmp_path)
    assert eqx.tree_equal(loaded, run)
    assert (repr(loaded.model), loaded.labels) == (repr(run.model), run.labels)


@pytest.mark.slow
def test_errors_and_settling_are_saved(tmp_path):
    model = Model("SS", n=33, e1=0.1, e2=0.1)
    runs = [simulate(model, jax.random.key(seed), time=2000, burn_in=100) for seed in range(8)]
    settled = next(run for run in runs if run.settled)
    # `simulate_until` marks a run that it gave up on in this way.
    refuted = eqx.tree_at(lambda run: run._unrefuted, settled, ~settled._unrefuted)
    for run, expected in ((settled, True), (refuted, False)):
        loaded = saved_again(run, tmp_path)
        assert bool(loaded.settled) == expected
        assert eqx.tree_equal(loaded.stderr, run.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run-v2", "run-v2-own"])
def test_a_run_with_mechanisms_goes_on_as_one_long_run(name, tmp_path):
    model = models()[name]
    start = load_run(STORED / f"{name}.nc").state
    first = simulate(model, KEY, time=30, start=start)
    first = saved_again(first, tmp_path, mechanisms=model.mechanisms)
    whole = first.followed_by(simulate(first.model, KEY, time=20, start=first.state))
    assert eqx.tree_equal(whole, simulate(model, KEY, time=50, start=start))


def test_a_run_without_its_class_is_read_and_saved_again_but_not_played(tmp_path):
    model, run = models()["run-v2-own"], load_run(STORED / "run-v2-own.nc")
    known = load_run(STORED / "run-v2-own.nc", mechanisms=model.mechanisms)
    assert eqx.tree_equal(readings(run), readings(known))
    assert "whim, not loaded" in repr(run)
    with pytest.raises(ValueError, match=r"without its mechanism whim.*load_run"):
        simulate(run.model, KEY, time=1, start=run.state)
    assert eqx.tree_equal(saved_again(run, tmp_path), run)
    assert eqx.tree_equal(saved_again(run, tmp_path, mechanisms=model.mechanisms), known)


class Mood(enum.IntEnum):
    CALM = 1


def whim(rule, note=()):
    return Model("SS", n=6, e1=0.1, e2=0.1, mechanisms=[Whim(0.3, rule, note)])


def test_a_class_rebuilds_plain_static_fields(tmp_path):
    model = whim(None, ("<5", (2, 0.1), True))
    assert eqx.tree_equal(saved_again(holding(model), tmp_path, mechanisms=[Whim]).model, model)


@pytest.mark.parametrize("rule", [reverse, Mood.CALM, (1, frozenset("ab"))])
def test_other_static_fields_come_from_an_object(rule, tmp_path):
    run = holding(whim(rule, ("kept",)))
    with pytest.raises(ValueError, match=r"cannot hold whim\.rule"):
        saved_again(run, tmp_path, mechanisms=[Whim])
    with pytest.raises(ValueError, match=r"the stored whim\.rule is .* has <abs>"):
        load_run(tmp_path / "run.nc", mechanisms=[Whim(0.3, abs, ())])
    loaded = load_run(tmp_path / "run.nc", mechanisms=[Whim(0.9, rule, ("ignored",))])
    assert eqx.tree_equal(loaded, run)
    assert loaded.model.mechanisms[0].rule is rule


def test_a_class_that_does_not_fit_is_refused(ill_typed):
    class Whim(Mechanism):
        strength: float

    with pytest.raises(ValueError, match="the stored whim has the fields"):
        load_run(STORED / "run-v2-own.nc", mechanisms=[Whim])
    with pytest.raises(ValueError, match="mechanisms must hold"):
        load_run(STORED / "run-v2-own.nc", mechanisms=["whim"])


@pytest.mark.parametrize("name", ["planted", "planted.Planted", "Gossip"])
def test_opening_never_imports_or_runs_what_a_file_names(name, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise AssertionError('this was imported')")
    monkeypatch.syspath_prepend(tmp_path)
    built = []
    body = {"__annotations__": {"rate": float}, "__check_init__": lambda self: built.append(1)}
    kind = type(Mechanism)(name, (Mechanism,), body | {"__module__": "planted"})
    run = holding(Model("SS", n=6, e1=0.1, e2=0.1, mechanisms=[kind(0.5)]))
    built.clear()
    (loaded,) = saved_again(run, tmp_path).model.mechanisms
    assert "not loaded" in repr(loaded)
    assert not built and "planted" not in sys.modules


def test_a_stored_run_gives_its_payoffs_and_the_structure_of_its_image():
    run = stored_run("run-v2-own.nc")
    np.testing.assert_allclose(run.payoffs(benefit=3), [2 * run.cooperation], rtol=1e-6)
    assert (run.reciprocity, run.balance) == (reciprocity(run.image), balance(run.image))
    assert run.sequential_iterations == run.model.n
