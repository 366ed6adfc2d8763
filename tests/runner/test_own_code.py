"""Stores of sweeps and fixations whose results come from a user's mechanism."""

import itertools
import random
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from stored import make_half_finished as half
from stored import make_release_3 as release_3
from stored.make_half_finished import MAJORITY, MINORITY, Follow
from sweep_worker import contents

import jaxrep
from jaxrep._evolution.fixation import FixationJob
from jaxrep._runner import workers
from jaxrep._storage.store import Store
from jaxrep._sweep.work import Sweep

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning"),
]
STORED = Path(__file__).parents[1] / "stored"
OWN = half.FIXATIONS["fixation-own"]
AT_LEAST_HALF = Follow(0.9, lambda count, n: 2 * count >= n)
# The first is another program for the same runs, and the second the same program.
REWRITTEN = Follow(0.9, lambda count, n: count > n // 2)
RENAMED = Follow(0.9, lambda admirers, everyone: 2 * admirers > everyone)
# Each with what it does.
VERSIONS = [
    (MAJORITY, ">"),
    (REWRITTEN, ">"),
    (RENAMED, ">"),
    (AT_LEAST_HALF, ">="),
    (MINORITY, "<"),
]
REFUSAL = "a mechanism or function of yours now gives other results: Follow"


@pytest.fixture
def played(monkeypatch):
    """The items that were simulated, be it for a check."""
    items = []
    for kind in (Sweep, FixationJob):

        def spy(self, batch, size, compute=kind.compute):
            items.extend(batch.tolist())
            return compute(self, batch, size)

        monkeypatch.setattr(kind, "compute", spy)
    return items


def set_width(monkeypatch, width):
    monkeypatch.setattr("jaxrep._evolution.fixation_runs.tile_width", lambda *_: width)


def copied(name, folder, release="half-0.2"):
    return shutil.copytree(STORED / release / name, folder / name)


def pieces(folder):
    return {path.name: path.read_bytes() for path in folder.glob("piece-*")}


def fields(result):
    return {name: getattr(result, name) for name in half.FIXATION_FIELDS}


def assert_same_fixation(result, expected):
    np.testing.assert_array_equal(result.help_given, expected["help_given"])
    for name, value in fields(result).items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-3, atol=1e-5, err_msg=name)


def assert_as_released(result, path):
    """Releases up to 0.3.0 did not widen the errors of unsettled pairs."""
    expected = dict(np.load(path))
    old, new = expected["log_probability_stderr"], result.log_probability_stderr
    assert (new >= old * (1 - 1e-3) - 1e-5).all()
    widened = np.where(result.settled, old, new)
    assert_same_fixation(result, expected | {"log_probability_stderr": widened})


def assert_same_sweep(data, expected):
    for name in ("cooperation", "histogram", "key", "stream"):
        np.testing.assert_allclose(data[name], expected[name], rtol=1e-6, err_msg=name)


def over_mechanisms(out, *mechanisms):
    return half.sweep(out, half.model(), {"mechanisms": mechanisms} | half.NORMS)


def test_a_look_alike_does_not_get_the_stored_results_of_another(tmp_path):
    over_mechanisms(tmp_path, MAJORITY)
    for axis in ([MINORITY, MAJORITY], [MAJORITY, MINORITY], [MINORITY]):
        xr.testing.assert_identical(over_mechanisms(tmp_path, *axis), over_mechanisms(None, *axis))


def test_an_edit_is_refused_though_the_last_norm_hides_it(tmp_path):
    half.fixation(tmp_path, half.model(MAJORITY), ["SJ", "ALLD"])
    with pytest.raises(ValueError, match=REFUSAL):
        half.fixation(tmp_path, half.model(MINORITY), ["SJ", "ALLD"])


def test_a_harmless_edit_is_checked_in_full_and_once(tmp_path, played):
    def call(mechanism, replicates):
        played.clear()
        return half.sweep(tmp_path, half.model(mechanism), half.NORMS, replicates)

    first, before = call(MAJORITY, 25), pieces(tmp_path)
    # What a check left out is checked when it is wanted.
    for mechanism, replicates, runs in [
        (RENAMED, 25, 0),
        (REWRITTEN, 5, 10),
        (REWRITTEN, 25, 40),
        (REWRITTEN, 25, 0),
        (MAJORITY, 25, 0),
    ]:
        data = call(mechanism, replicates)
        xr.testing.assert_equal(data, first.isel(replicate=range(replicates)))
        assert len(played) == runs
    assert pieces(tmp_path) == before


def test_an_upgrade_replays_nothing_unless_the_code_changed_too(tmp_path, monkeypatch, played):
    half.sweep(tmp_path, half.model(MAJORITY), half.NORMS, 25)
    monkeypatch.setattr(jaxrep, "__version__", "99")
    for mechanism, runs in [(MAJORITY, 0), (REWRITTEN, 50), (REWRITTEN, 0)]:
        played.clear()
        half.sweep(tmp_path, half.model(mechanism), half.NORMS, 25)
        assert len(played) == runs


def test_a_store_is_refused_once_a_closure_has_changed(tmp_path):
    limit = [3]
    mechanism = Follow(0.9, lambda count, n: count > limit[0])
    over_mechanisms(tmp_path, mechanism)
    limit[0] = 5
    with pytest.raises(ValueError, match=REFUSAL):
        over_mechanisms(tmp_path, mechanism)


def test_a_hook_that_calls_back_is_played_again_in_full(tmp_path, played):
    def rule(count, n):
        shape = jax.ShapeDtypeStruct(count.shape, bool)
        return jax.pure_callback(lambda x: 2 * np.asarray(x) > n, shape, count)

    for _ in range(2):
        played.clear()
        jaxrep.sweep(
            half.model(Follow(0.9, rule)), half.KEY, over={}, replicates=40, time=1, out=tmp_path
        )
        assert len(played) == 40


def interrupt_after(patch, writes, note=lambda: None):
    add, count = Store.add, itertools.count()

    def interrupted(*arguments, **options):
        if next(count) == writes:
            raise KeyboardInterrupt
        add(*arguments, **options)
        note()

    patch.setattr(Store, "add", interrupted)


def outcome(folder, call):
    """The result, or None after an interrupt, or the refusal. No piece may go."""
    folder.mkdir(exist_ok=True)
    before, kept = contents(folder), pieces(folder)
    try:
        found = call(folder)
    except KeyboardInterrupt:
        found = None
    except ValueError as refusal:
        assert REFUSAL in str(refusal) and contents(folder) == before
        found = refusal
    assert kept.items() <= pieces(folder).items()
    return found


@pytest.mark.parametrize("seed", range(3))
def test_whatever_befalls_a_stored_sweep_it_is_fresh_or_refused(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)
    draw, finished, batch, record = random.Random(seed), set(), [], Sweep.record
    versions = {id(mechanism.rule): place for place, (mechanism, _) in enumerate(VERSIONS)}

    def spy(self, items, values):
        rules = (self.cells.models[x].mechanisms[0].rule for x in items // self.cells.replicates)
        keys = map(tuple, self.cells.keys[items].tolist())
        batch[:] = zip((versions[id(rule)] for rule in rules), keys, strict=True)
        record(self, items, values)

    def note():
        assert finished.isdisjoint(batch), "a finished cell was computed and stored again"
        finished.update(batch)

    monkeypatch.setattr(Sweep, "record", spy)
    chosen, served = [0], 0
    for _ in range(12):
        if draw.random() < 0.5:
            chosen = draw.sample(range(len(VERSIONS)), draw.choice([1, 1, 2, 3]))
        axes = {"norm": ["SJ", "SS", "ALLD"], "e2": [0.05, 0.1, 0.2]}
        axes = {name: draw.sample(axis, draw.randint(1, 2)) for name, axis in axes.items()}
        axes["mechanisms"] = [VERSIONS[place][0] for place in chosen]
        call = {"over": dict(draw.sample(list(axes.items()), 3)), "replicates": draw.randint(1, 2)}
        fresh = half.sweep(None, half.model(), **call)
        with monkeypatch.context() as patch:
            interrupt_after(patch, draw.choice([0, 1, 3, None, None, None]), note)
            found = outcome(tmp_path, lambda out, x=call: half.sweep(out, half.model(), **x))
        if isinstance(found, ValueError):
            # Only results that some other behaviour gave for a wanted key can be the cause.
            keys = set(map(tuple, fresh.key.values.reshape(-1, 2).tolist()))
            stored = {VERSIONS[place][1] for place, key in finished if key in keys}
            assert any(stored - {VERSIONS[place][1]} for place in chosen)
        elif found is not None:
            xr.testing.assert_identical(found, fresh)
            served += 1
    assert served


@pytest.mark.release
def test_whatever_befalls_a_stored_fixation_it_is_fresh_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)

    def call(out, mechanism):
        return half.fixation(out, **OWN | {"model": half.model(mechanism)})

    by_kind = {kind: mechanism for mechanism, kind in VERSIONS[::-1]}
    fresh = {kind: fields(call(None, mechanism)) for kind, mechanism in by_kind.items()}
    draw, seen = random.Random(0), set()
    for history in range(8):
        folder, stored, is_whole = tmp_path / str(history), None, False
        for _ in range(5):
            mechanism, kind = draw.choice([VERSIONS[0], *VERSIONS])
            before = pieces(folder)
            with monkeypatch.context() as patch:
                # Each width is another program to compile, so only one version has two.
                set_width(patch, draw.choice([3, 16]) if mechanism is MAJORITY else 16)
                interrupt_after(patch, draw.choice([1, 2, None]))
                found = outcome(folder, lambda out, x=mechanism: call(out, x))
            assert isinstance(found, ValueError) == (stored not in (None, kind))
            assert not is_whole or pieces(folder) == before
            if isinstance(found, jaxrep.Fixation):
                assert_same_fixation(found, fresh[kind])
                is_whole = True
            stored = stored or kind
            seen.add(type(found))
    assert len(seen) == 3


@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("half-0.2", "sweep"),
        ("half-0.2", "sweep-own"),
        ("half-0.2", "sweep-alike"),
        ("half-witnessed", "sweep-alike"),
        ("checked", "sweep-own"),
    ],
)
def test_a_half_finished_sweep_resumes(tmp_path, release, name):
    store = copied(name, tmp_path, release)
    data = half.sweep(store, **half.SWEEPS[name])
    assert_same_sweep(data, xr.load_dataset(STORED / "half-0.2" / f"{name}-finished.nc"))
    stored = [xr.load_dataset(piece).sizes["cell"] for piece in store.glob("piece-*")]
    assert sum(stored) == data.cooperation.size


@pytest.mark.parametrize("axis", [[MINORITY, MAJORITY], [MINORITY], [MAJORITY]])
def test_look_alikes_in_an_old_store_are_known_by_their_numbers(tmp_path, axis):
    data = over_mechanisms(copied("sweep-alike", tmp_path), *axis)
    old = xr.load_dataset(STORED / "half-0.2" / "sweep-alike-finished.nc")
    assert_same_sweep(data, old.isel(mechanisms=[int(each is MINORITY) for each in axis]))


@pytest.mark.parametrize(
    ("release", "name", "width"),
    [
        ("half-0.2", "fixation", 144),
        ("half-0.2", "fixation", 100),
        ("half-0.2", "fixation-own", 16),
        ("half-0.2", "fixation-own", 3),
        ("half-witnessed", "fixation-own", 3),
    ],
)
def test_a_half_finished_fixation_resumes(tmp_path, monkeypatch, played, release, name, width):
    set_width(monkeypatch, width)
    store, call = copied(name, tmp_path, release), half.FIXATIONS[name]
    result = half.fixation(store, **call)
    assert_as_released(result, STORED / "half-0.2" / f"{name}-finished.npz")
    added = pieces(store).keys() - pieces(STORED / release / name).keys()
    assert 0 < sum(xr.load_dataset(store / x).sizes["cell"] for x in added) < result._plan.items
    played.clear()
    assert_same_fixation(half.fixation(store, **call), fields(result))
    assert not played


def test_an_old_store_refuses_an_edit_and_is_left_alone(tmp_path):
    for name, call, edited, message in [
        ("sweep-own", half.sweep, MINORITY, REFUSAL),
        ("fixation-own", half.fixation, AT_LEAST_HALF, f"{REFUSAL}.* unpacked"),
    ]:
        store = copied(name, tmp_path)
        with pytest.raises(ValueError, match=message):
            call(store, **(half.SWEEPS | half.FIXATIONS)[name] | {"model": half.model(edited)})
        assert contents(store) == contents(STORED / "half-0.2" / name)


@pytest.mark.parametrize("release", ["half-0.2", "half-0.3"])
@pytest.mark.parametrize("name", half.RUNS)
def test_a_saved_run_goes_on(release, name):
    mechanisms = half.RUNS[name].mechanisms
    first = jaxrep.load_run(STORED / release / f"{name}.nc", mechanisms=mechanisms)
    expected = np.load(STORED / release / f"{name}-finished.npz")
    for field, value in half.finished(first).items():
        np.testing.assert_allclose(value, expected[field], rtol=1e-6, err_msg=field)


def test_cells_whose_draws_collided_are_played_again(tmp_path, played):
    store, call = copied("sweep-crowd", tmp_path), half.SWEEPS["sweep-crowd"]
    with pytest.warns(jaxrep.AccuracyWarning, match="2 of 4 runs were played again.* collided"):
        data = half.sweep(store, **call)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*collided")
        xr.testing.assert_identical(half.sweep(store, **call), data)
    assert sorted(played) == [0, 1, 2, 3]
    assert pieces(STORED / "half-0.2" / "sweep-crowd").items() <= pieces(store).items()
    xr.testing.assert_identical(data, half.sweep(None, **call))


def test_a_fixation_plays_again_the_runs_whose_draws_collided(tmp_path, played):
    store, call = copied("fixation-crowd", tmp_path), half.FIXATIONS["fixation-crowd"]
    with pytest.warns(jaxrep.AccuracyWarning, match="12 of 21 runs were played again"):
        result = half.fixation(store, **call)
    played.clear()
    assert_same_fixation(half.fixation(store, **call), fields(result))
    assert not played
    assert_same_fixation(result, fields(half.fixation(None, **call)))


@pytest.mark.parametrize("name", release_3.SWEEPS)
def test_a_half_finished_sweep_of_release_3_resumes(tmp_path, name):
    store = copied(name, tmp_path, "half-0.3")
    data = release_3.sweep(store, **release_3.SWEEPS[name])
    old = xr.load_dataset(STORED / "half-0.3" / f"{name}-finished.nc")
    assert set(data) == set(old)
    xr.testing.assert_allclose(data, old, rtol=1e-5)
    xr.testing.assert_equal(data[["histogram", "key"]], old[["histogram", "key"]])
    assert sum(xr.load_dataset(x).sizes["cell"] for x in store.glob("piece-*")) == data.settled.size


@pytest.mark.parametrize("name", ["sweep-record", "sweep-own-record"])
@pytest.mark.parametrize("was_resumed", [False, True])
def test_release_3s_records_are_not_served_for_another_limit(
    tmp_path, monkeypatch, name, was_resumed
):
    store = copied(name, tmp_path, "half-0.3")
    if was_resumed:
        release_3.sweep(store, **release_3.SWEEPS[name])
    before = contents(store)
    monkeypatch.setattr(release_3.CONFIG, "limit", 0.95)
    with pytest.raises(ValueError, match=r"now gives other results: .*record"):
        release_3.sweep(store, **release_3.SWEEPS[name])
    assert contents(store) == before


@pytest.mark.parametrize("name", release_3.FIXATIONS)
def test_a_half_finished_fixation_of_release_3_resumes(tmp_path, name):
    store = copied(name, tmp_path, "half-0.3")
    result = half.fixation(store, **release_3.FIXATIONS[name])
    assert_as_released(result, STORED / "half-0.3" / f"{name}-finished.npz")
    assert_same_fixation(result, fields(half.fixation(None, **release_3.FIXATIONS[name])))
    assert (
        sum(xr.load_dataset(x).sizes["cell"] for x in store.glob("piece-*")) == result._plan.items
    )


class AsksAround(jaxrep.Mechanism):
    """With an offset of 1, it asks for the opinions about individual -1."""

    offset: int = jaxrep.mechanisms.parameter(0, 1, whole=True, help="How far back to look.")

    def believe(self, step, recipient_is_good):
        return step.opinions_of(step.recipient - self.offset)


@pytest.mark.parametrize("burn_in", [0, 10])
@pytest.mark.parametrize("kind", ["sweep", "fixation"])
def test_a_hook_that_names_nobody_is_given_as_the_cause(tmp_path, kind, burn_in):
    model, options = half.model(AsksAround(1)), {"time": 40, "burn_in": burn_in, "progress": False}
    options |= {"over": {}} if kind == "sweep" else {"norms": OWN["norms"], "benefit": 5}
    for out in (None, tmp_path, tmp_path):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            getattr(jaxrep, kind)(model, key=jax.random.key(0), out=out, **options)
        said = [str(x.message) for x in caught if x.category is jaxrep.AccuracyWarning]
        assert len(said) == 1 and "named an individual" in said[0], said


def test_only_valid_runs_are_counted_as_unsettled():
    options = {"over": {"asks_around.offset": [0, 1]}, "time": 20, "burn_in": 10}
    with pytest.warns(jaxrep.AccuracyWarning) as caught:
        jaxrep.sweep(half.model(AsksAround(0)), half.KEY, progress=False, **options)
    invalid, unsettled = (str(x.message) for x in caught)
    assert "named an individual" in invalid and unsettled.startswith("1 of the sweep's 2 runs")
    with pytest.warns(match="named an individual"), pytest.raises(ValueError, match="no image"):
        jaxrep.sweep(half.model(AsksAround(0)), half.KEY, record=lambda x: x.image, **options)
