import threading

import pytest

from jaxrep._runner import workers


def test_different_functions_run_at_once_and_one_function_takes_turns(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 3)
    all_three = threading.Barrier(3, timeout=20)
    with workers.Background() as others:
        waits = [others.start(wait) for wait in (all_three.wait, lambda: all_three.wait())]
        own = all_three.wait()
        threads = [others.start(threading.get_ident) for _ in range(4)]
    assert {own, *(each.result() for each in waits)} == {0, 1, 2}
    assert len({each.result() for each in threads}) == 1


def test_a_failure_drops_the_jobs_that_have_not_begun(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)
    dropped = threading.Event()
    with pytest.raises(KeyboardInterrupt), workers.Background() as others:
        others.start(dropped.wait, 20)
        later = others.start(print)
        later.add_done_callback(lambda _: dropped.set())
        raise KeyboardInterrupt
    assert later.cancelled()
