"""What a sweep computes, and how it labels it."""

import jax
import numpy as np
import pytest
import xarray as xr
from sweep_worker import Lapse, contrary, small_model, small_sweep

import jaxrep
from jaxrep import Norm
from jaxrep import mechanisms as M
from jaxrep._sweep.work import Sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*not settled")


def assert_is_the_run_of(model, cell, **options):
    run = jaxrep.simulate(model, cell.key, **{"time": 30, "burn_in": 5} | options)
    np.testing.assert_allclose(cell.histogram[: model.n + 1], run.histogram.mass, rtol=1e-6)
    assert not cell.histogram[model.n + 1 :].any()
    groups = [] if model.counts is None else ["group_cooperation", "group_goodness"]
    for name in ["cooperation", "mean_goodness", *groups]:
        np.testing.assert_allclose(cell[name], getattr(run, name), rtol=1e-6)
        np.testing.assert_allclose(cell[f"{name}_stderr"], run.stderr[name], rtol=1e-5)
    assert cell.settled.item() == bool(run.settled)


@pytest.fixture
def unplayed(monkeypatch):
    """For tests of labels, which need compile nothing. Every result stays unknown."""
    monkeypatch.setattr(Sweep, "compute", lambda self, items, size: {})


@pytest.mark.slow
def test_each_cell_is_the_run_of_its_own_model_and_key():
    base = jaxrep.Model(["L1", "ALLD"], counts=[6, 6], n=12, e1=0.1, e2=0.1)
    with pytest.raises(ValueError, match="counts must sum"):
        small_sweep(model=base, over={"n": [12, 33], "counts": [[6, 6]]})
    mixed = small_sweep(model=base, over={"counts": [[6, 6], [9, 3], [12, 0]]})
    assert_is_the_run_of(base.replace(counts=[9, 3]), mixed.sel(counts="9+3", replicate=2))
    assert_is_the_run_of(base.replace(counts=[12, 0]), mixed.sel(counts="12+0", replicate=0))
    assert mixed.group_goodness_stderr.dims[-2:] == ("observer_group", "target_group")

    sizes = small_sweep(over={"n": [33, 12]})
    for n in (12, 33):
        cell = sizes.sel(n=n, replicate=1)
        assert_is_the_run_of(small_model(n=n), cell)
        assert cell.goodness[n] == 1


@pytest.mark.slow
def test_cells_say_whether_they_settled_and_the_sweep_warns():
    times = {"time": 3000, "burn_in": 100}
    with pytest.warns(jaxrep.AccuracyWarning, match="of the sweep's 12 runs have not settled"):
        data = small_sweep(
            over={"norm": ["SC"], "e1": [0], "e2": [1e-4, 0.3]}, replicates=6, **times
        )
    slow, quick = data.settled.sum("replicate").values.ravel()
    assert slow < quick
    for e2, replicate in np.ndindex(2, 6):
        cell = data.isel(norm=0, e1=0, e2=e2, replicate=replicate)
        assert_is_the_run_of(small_model(norm="SC", e1=0, e2=cell.e2.item()), cell, **times)


def test_a_cell_does_not_depend_on_its_neighbours(reference):
    part = small_sweep(over={"e2": jax.numpy.array([0.3, 0.2]), "norm": ["SH"]}, replicates=2)
    chosen = {"norm": "SH", "e2": 0.2, "replicate": [0, 1]}
    xr.testing.assert_equal(part.sel(chosen), reference.sel(chosen))
    assert len(np.unique(reference.key.values.reshape(-1, 2), axis=0)) == 27


def test_the_dataset_records_how_it_was_made(reference):
    recorded = {"n": 12, "e1": 0.1, "seed": 7, "time": 30, "jax_version": jax.__version__}
    assert (recorded | {"start": "good"}).items() <= reference.attrs.items()
    assert reference.histogram.dims == ("norm", "e2", "replicate", "admirers")
    assert (reference.stream == 2).all()


@pytest.mark.parametrize(
    "kind",
    ["random", *(pytest.param(x, marks=pytest.mark.slow) for x in ("bad", "image", "state"))],
)
@pytest.mark.slow
def test_every_run_begins_at_the_start(kind, tmp_path):
    model = small_model()
    run = jaxrep.simulate(model, jax.random.key(1), time=7, start="random")
    start = {"image": np.asarray(run.image), "state": run.state}.get(kind, kind)
    call = {"model": model, "over": {"e2": [0.1]}, "replicates": 2, "burn_in": 0}
    data = small_sweep(tmp_path, start=start, **call)
    assert_is_the_run_of(model, data.sel(e2=0.1, replicate=1), start=start, burn_in=0)
    xr.testing.assert_identical(small_sweep(tmp_path, start=start, **call), data)
    for other in ("good", ~np.asarray(run.image)):
        with pytest.raises(ValueError, match="start differs"):
            small_sweep(tmp_path, start=other, **call)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_a_users_parameter_is_an_axis():
    model = small_model(mechanisms=[Lapse(0.5, contrary)])
    data = small_sweep(model=model, over={"lapse.chance": [0.1, 0.4]})
    cell = data.sel({"lapse.chance": 0.4, "replicate": 1})
    assert_is_the_run_of(small_model(mechanisms=[Lapse(0.4, contrary)]), cell)
    assert data.attrs["lapse.rule"] == "<contrary>"
    assert "lapse.chance" not in data.attrs


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_mechanisms_and_their_parameters_are_axes(tmp_path):
    model = small_model(mechanisms=[M.Gossip(1.0)])
    rates = small_sweep(model=model, over={"gossip.rate": [0, 2.5]})
    chosen = {"gossip.rate": 2.5, "replicate": 2}
    assert_is_the_run_of(small_model(mechanisms=[M.Gossip(2.5)]), rates.sel(chosen))

    lists = small_sweep(tmp_path, model=model, over={"mechanisms": [[], M.Gossip(2.5)]})
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "sweep.nc"), lists)
    assert_is_the_run_of(small_model(), lists.sel(mechanisms="none", replicate=0))
    same = lists.sel(mechanisms="Gossip(rate=2.5)", replicate=2, drop=True)
    xr.testing.assert_equal(same, rates.sel(chosen, drop=True))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_values_for_each_group_are_an_axis():
    model = small_model(norm=["SS", "SJ"], counts=[8, 4], mechanisms=[M.Empathy([0.5, 0.5])])
    data = small_sweep(model=model, over={"empathy.chance": [[0, 1], [0.25, 0.1]]})
    cell = data.sel({"empathy.chance": "0.25+0.1", "replicate": 0})
    assert_is_the_run_of(model.replace(mechanisms=[M.Empathy([0.25, 0.1])]), cell)


def test_names_of_norms_stay_text(tmp_path):
    names = ["../up", "SS+SH", "SS", "custom", "a+custom", "$\\bad$ 规范"]
    norms = [Norm.named("SJ").with_name(name) for name in names]
    data = small_sweep(tmp_path / "store", over={"norm": norms}, replicates=1)
    assert data.norm.values.tolist() == names
    for name in names:
        assert_is_the_run_of(small_model(norm="SJ"), data.sel(norm=name, replicate=0))
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "store" / "sweep.nc"), data)


LAMBDA = "Lapse(chance=0.5, rule=<function <lambda>>)"


@pytest.mark.parametrize(
    ("axis", "values", "labels"),
    [
        ("norm", ["SS", Norm([[0.5, 0.0], [1.0, 1.0]])], ["SS", "custom1"]),
        ("norm", Norm.stack(["SJ", "SH"]), ["SJ", "SH"]),
        ("self_pairing", [False, True], [False, True]),
        ("observation", np.float32([0.1, 1]), [0.1, 1.0]),
        ("mechanisms", [[M.Rounds(), M.Scores(-2, 3)]], ["Rounds()+Scores(low=-2, high=3)"]),
        (
            "mechanisms",
            [Lapse(0.5, lambda x: x), Lapse(0.5, lambda x: ~x)],
            [f"{LAMBDA} #0", f"{LAMBDA} #1"],
        ),
    ],
)
@pytest.mark.slow
def test_labels(unplayed, axis, values, labels):
    assert small_sweep(over={axis: values})[axis].values.tolist() == labels


def test_a_mechanism_may_need_what_another_axis_gives(unplayed):
    ring = [(node, (node + 1) % 12) for node in range(12)]
    data = small_sweep(over={"graph": [ring], "mechanisms": [M.Neighbours()]})
    assert data.cooperation.shape == (1, 1, 3)


@pytest.mark.slow
def test_attributes_leave_out_the_mechanisms_that_an_axis_replaces(unplayed):
    model = small_model(mechanisms=[M.Observation(0.5), M.Gossip(1)])
    data = small_sweep(model=model, over={"mechanisms": [[], M.Rounds()]})
    assert not data.attrs.keys() & {"observation", "gossip.rate", "mechanisms"}


# The memory that release 0.1.0 asked for one run.
@pytest.mark.parametrize(("n", "memory"), [(2, 16_976), (50, 629_600), (10_000, 29_600_064)])
def test_the_least_memory_that_was_ever_enough_still_is(unplayed, n, memory):
    assert small_sweep(model=small_model(n=n), memory=memory).attrs["n"] == n


def test_a_run_that_may_well_exceed_the_memory_gives_a_warning(unplayed):
    with pytest.warns(UserWarning, match="may take up to .* allowed 406 MB"):
        small_sweep(model=small_model(n=40_000), over={}, memory=405_603_328)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [250_000, 10_000])
def test_a_cell_does_not_depend_on_the_batch_or_on_how_much_is_drawn_ahead(reference, memory):
    xr.testing.assert_identical(small_sweep(memory=memory), reference)


def test_a_mesh_and_strict_promotion_change_nothing(reference):
    with (
        jax.set_mesh(jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Explicit,))),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        xr.testing.assert_identical(small_sweep(), reference)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_double_precision_reaches_the_workers(reference, tmp_path):
    with jax.enable_x64(True):
        data = small_sweep(tmp_path, record=lambda run: run.cooperation)
        assert_is_the_run_of(small_model(), data.sel(norm="SS", e2=0.1, replicate=0))
    assert data.record.dtype == data.cooperation_stderr.dtype == np.float64
    np.testing.assert_allclose(data.cooperation, data.record, rtol=1e-14)
    xr.testing.assert_equal(data.key, reference.key)
    with pytest.raises(ValueError, match="precision differs"):
        small_sweep(tmp_path, record=lambda run: run.cooperation)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": {"e3": [0.1]}}, "cannot sweep over 'e3'"),
        ({"over": {"gossip.rate": [0.1]}}, "add its mechanism to the model"),
        ({"over": {"e2": []}}, "at least one value"),
        ({"over": {"norm": "SS"}}, "must be a list"),
        ({"over": {"e2": [0.1, 0.1]}}, "repeats a value"),
        ({"over": {"mechanisms": [M.Gossip(1), M.Gossip(1.0)]}}, "repeats a value"),
        ({"over": {"norm": ["SS", Norm.named("SJ").with_name("SS")]}}, "different names"),
        ({"over": {"e2": [0.1, 0.9]}}, "e2 must be in"),
        (
            {
                "model": small_model(mechanisms=[M.Observation(0.5)]),
                "over": {"observation": [0.1, 0.2], "observation.chance": [0.3]},
            },
            "the same parameter",
        ),
        ({"replicates": 10**12}, "would need .* TB"),
        ({"memory": 1000}, "one run at n = 12 would need"),
        ({"start": np.ones((12, 12), bool), "over": {"n": [12, 13]}}, r"shape \(13, 13\)"),
        ({"record": "cooperation"}, "record must be a function"),
    ],
)
def test_refusals_come_before_any_work(ill_typed, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        small_sweep(tmp_path / "store", **changes)
    assert not (tmp_path / "store").exists()


def test_a_traced_axis_is_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.vmap(lambda e2: small_sweep(over={"e2": [e2]}))(np.array([0.1]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
def test_with_no_burn_in_an_error_covers_or_is_infinite(tmp_path):
    """With few mistakes, shunning is still near its start of all good after 200 units."""
    model, rates = jaxrep.Model("SH", n=12, e1=0, e2=0.1), [1e-4, 0.3]
    options = {"over": {"e2": rates}, "replicates": 4, "time": 200, "out": tmp_path}
    found = jaxrep.sweep(model, jax.random.key(0), **options)
    exact = [jaxrep.equilibrium(model.replace(e2=x), jaxrep.Exact()).mean for x in rates]
    misses = abs(found.mean_goodness - np.array(exact)[:, None])
    assert (misses <= 4 * found.mean_goodness_stderr).all()
    assert (np.isinf(found.cooperation_stderr) == ~found.settled).all()
    assert max(map(abs, jaxrep.plot.sweep_lines(found, "e2").get_ylim())) < 2

    transient = jaxrep.sweep(model, jax.random.key(0), burn_in=0, **options)
    assert (misses > 4 * transient.mean_goodness_stderr).any()
