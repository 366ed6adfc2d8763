"""The runner and its workers, on work that needs no simulation."""

import itertools
import math
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxrep._runner import runner, workers
from jaxrep._runner.runner import run
from jaxrep._runner.work import ItemGroup, Work, joined
from jaxrep._runner.workers import in_parallel, raise_if_abandoned, worker_count
from jaxrep._storage.store import Store


class Squares(Work):
    title, unit = "squares", "square"

    def __init__(self, sizes):
        self.ids, self.sizes = np.arange(sum(sizes)), sizes
        self.computed, self.found = [], np.full(len(self.ids), -1)

    def groups(self):
        return [
            ItemGroup(items, 1.0, 100) for items in np.split(self.ids, np.cumsum(self.sizes)[:-1])
        ]

    def compute(self, items, size):
        assert 0 < len(items) <= size
        self.computed.extend(items)
        return {"square": items**2}

    def record(self, items, values):
        self.found[items] = values["square"]


@given(
    sizes=st.lists(st.integers(0, 40), min_size=1, max_size=3),
    cores=st.integers(1, 9),
    memory=st.sampled_from([50, 100, 350, 1e9, math.inf]),
)
@example(sizes=[3000], cores=2, memory=1e9)
def test_every_item_is_computed_once(sizes, cores, memory):
    work = Squares(sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "usable_cores", lambda: cores)
        run(work, None, memory, False)
    assert sorted(work.computed) == list(work.ids)
    np.testing.assert_array_equal(work.found, work.ids**2)


def test_only_what_a_store_lacks_is_computed(tmp_path, capsys):
    store = Store(tmp_path, "table", 1, {"power": 2})
    run(Squares([5]), store, 1e9, False)
    work = Squares([4, 5])
    run(work, store, 1e9, True)
    assert sorted(work.computed) == [5, 6, 7, 8]
    np.testing.assert_array_equal(work.found, work.ids**2)
    assert "9/9" in capsys.readouterr().err


def test_a_piece_from_other_work_is_refused(tmp_path):
    run(Squares([1]), Store(tmp_path / "a", "table", 1, {"power": 2}), 1e9, False)
    store = Store(tmp_path / "b", "table", 1, {"power": 3})
    store.claim({})
    (piece,) = tmp_path.glob("a/piece-*.nc")
    piece.rename(store.folder / piece.name)
    with pytest.raises(ValueError, match=f"{piece.name} .*power differs"):
        run(Squares([1]), store, 1e9, False)


def test_memory_limits_the_workers(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 8)
    assert [worker_count(100, memory) for memory in (50, 399, 1e9, math.inf)] == [1, 3, 8, 8]


def test_workers_start_together_before_a_result_is_asked_for():
    """Otherwise each host would idle until its turn to hand in a batch."""
    meeting = threading.Barrier(4, timeout=60)
    with in_parallel(lambda task: (meeting.wait(), task)[1], range(3), 3) as results:
        meeting.wait()
        assert list(results) == [0, 1, 2]


def test_an_interrupt_stops_the_tasks_in_hand_and_starts_no_more():
    meeting, started, stopped = threading.Barrier(3, timeout=60), [], threading.Semaphore(0)

    def endless(task):
        started.append(task)
        meeting.wait()
        try:
            while True:
                raise_if_abandoned()
        except CancelledError:
            stopped.release()

    with pytest.raises(KeyboardInterrupt), in_parallel(endless, itertools.count(), 2):
        meeting.wait()
        raise KeyboardInterrupt
    assert stopped.acquire(timeout=60) and stopped.acquire(timeout=60)
    assert sorted(started) == [0, 1]


@given(st.lists(st.lists(st.integers(-9, 9), max_size=3), min_size=2, max_size=6), st.data())
def test_padding_does_not_depend_on_the_batches(rows, data):
    longest, cut = max(map(len, rows)), data.draw(st.integers(1, len(rows) - 1))
    parts = [np.array([row], int) for row in rows]
    whole = joined([joined(parts[:cut]), joined(parts[cut:])])
    expected = np.array([row + [np.nan] * (longest - len(row)) for row in rows])
    np.testing.assert_array_equal(whole, expected)
    assert whole.dtype == joined(parts).dtype


class Clocked(Squares):
    """Each item takes a fixed time on a clock of its own, and the first batch must compile."""

    def __init__(self, sizes, seconds_each):
        super().__init__(sizes)
        self.now, self.seconds_each = 0.0, seconds_each

    def record(self, items, values):
        self.now += self.seconds_each * len(items) + 1000 * (self.now == 0)


@pytest.mark.parametrize(
    ("seconds_each", "progress", "said"),
    [
        # Of 10,240 items, two rounds of two batches of 256 are done when it speaks.
        (0.1, True, ["squares will take about 15 minutes more"]),
        (10, True, ["squares will take about 25.6 hours more"]),
        (0.005, True, []),
        (10, False, []),
    ],
)
def test_a_long_job_says_early_how_long_it_will_take(
    seconds_each, progress, said, monkeypatch, capsys
):
    work = Clocked([10_240], seconds_each)
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    monkeypatch.setattr(runner, "monotonic", lambda: work.now)
    run(work, None, 1e9, progress)
    assert [line for line in capsys.readouterr().err.splitlines() if "will take" in line] == said
