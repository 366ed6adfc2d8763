"""Devices, hosts, kills and rival writers, with real processes."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sweep_worker
import xarray as xr

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*not settled"),
    pytest.mark.usefixtures("same_compiler"),
]
WORKER = [sys.executable, sweep_worker.__file__]


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


def assert_holds(store, reference):
    xr.testing.assert_identical(xr.load_dataset(store / "sweep.nc"), reference)


def test_four_devices(reference, tmp_path):
    finished = run(*WORKER, tmp_path, "sweep", "--devices", "4")
    assert finished.stdout.startswith("4 devices"), finished.stderr
    assert_holds(tmp_path, reference)


def test_many_devices_and_the_program_for_accelerators():
    finished = run(sys.executable, Path(sweep_worker.__file__).parent / "sweep" / "on_devices.py")
    assert finished.stdout == "all agree\n", finished.stderr


def loopback_only():
    """A command prefix for a network namespace that holds nothing but loopback."""
    if shutil.which("unshare") and shutil.which("ip"):
        for prefix in (["unshare", "--net"], ["unshare", "--map-root-user", "--net"]):
            if run(*prefix, "ip", "link", "set", "lo", "up").returncode == 0:
                return prefix
    pytest.skip("this system cannot make a network namespace")


def test_two_unequal_processes_resume_one_killed_process_and_fail_together(reference, tmp_path):
    prefix, store = loopback_only(), tmp_path / "store"
    assert run(*WORKER, store, "sweep", "--kill", "4").returncode == -signal.SIGKILL
    worker = 'timeout 200 "$@" --rank'
    first, second = f'{worker} 0 --cores 1 >"$0/0"', f'{worker} 1 --cores 3 --devices 2 >"$0/1"'
    script = f"ip link set lo up; {second} & {first} && wait $!"
    finished = run(*prefix, "sh", "-c", script, tmp_path, *WORKER, store, "sweep", "troubled")
    assert finished.returncode == 0, finished.stderr
    assert_holds(store, reference)

    first, second = ((tmp_path / rank).read_text() for rank in "01")
    for printed in (first, second):
        assert printed.count(f"3 devices, checksum {reference.mean_goodness.sum().item()}") == 2
        assert "key: ValueError: every process must call sweep with the same arguments" in printed
    assert "record: ZeroDivisionError" in second
    assert "record: RuntimeError: process 1 failed" in first
    assert "memory: ValueError: one run at n = 12" in second
    assert "memory: RuntimeError: process 1 failed" in first
    assert "store: RuntimeError: process 0 failed" in second
    assert "time differs" in first


def on_two_processes(folder, *arguments, flags=""):
    """The words that each process printed, and then its exit status."""
    worker = 'timeout -s KILL 100 "$@" --cores 1 --rank'
    first, second = (f'({worker} {rank}; echo $?) >"$0/{rank}"' for rank in "01")
    script = f'export XLA_FLAGS="$XLA_FLAGS {flags}"; ip link set lo up; {second} & {first}; wait'
    run(*loopback_only(), "sh", "-c", script, folder, *WORKER, folder / "store", *arguments)
    return [(folder / rank).read_text().split() for rank in "01"]


def test_a_process_may_be_later_than_a_collective_would_wait(reference, tmp_path):
    flags = "--xla_cpu_collective_timeout_seconds=3"
    printed = on_two_processes(tmp_path, "late", "--delay", "6", flags=flags)
    checksum = str(reference.mean_goodness.sum().item())
    assert [words[-2:] for words in printed] == [[checksum, "0"]] * 2


def test_sigterm_stops_two_processes_and_leaves_the_store_whole(reference, tmp_path):
    statuses = {int(words[-1]) - 128 for words in on_two_processes(tmp_path, "terminated")}
    # One may notice that the other has gone before its own signal comes.
    assert signal.SIGTERM in statuses and signal.SIGKILL not in statuses
    pieces = set((tmp_path / "store").glob("piece-*.nc"))
    assert pieces and not (tmp_path / "store" / "sweep.nc").exists()
    xr.testing.assert_identical(sweep_worker.small_sweep(tmp_path / "store"), reference)
    assert all(piece.exists() for piece in pieces)


# The writes are the settings, 7 pieces, and the result.
@pytest.mark.parametrize(("write", "devices"), [(1, "1"), (2, "1"), (5, "4"), (9, "1")])
def test_a_killed_sweep_resumes(reference, tmp_path, write, devices):
    killed = run(*WORKER, tmp_path, "sweep", "--kill", str(write), "--devices", devices)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert len(list(tmp_path.glob("piece-*.nc"))) == max(write - 2, 0)
    assert not (tmp_path / "sweep.nc").exists()
    xr.testing.assert_identical(sweep_worker.small_sweep(tmp_path), reference)


@pytest.mark.release
def test_a_killed_fixation_resumes_on_one_device_or_several(tmp_path):
    undisturbed = sweep_worker.small_fixation()
    for devices, pieces in (("1", 2), ("4", 5)):
        killed = run(*WORKER, tmp_path / "a", "fixation", "--kill", "4", "--devices", devices)
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        assert len(list(tmp_path.glob("a/piece-*.nc"))) == pieces
    shutil.copytree(tmp_path / "a", tmp_path / "b")

    resumed = sweep_worker.small_fixation(tmp_path / "a")
    for name in ("log_probability", "log_probability_stderr", "abundance", "settled", "payoffs"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(undisturbed, name))
    finished = run(*WORKER, tmp_path / "b", "fixation", "--devices", "4")
    expected = np.asarray(undisturbed.log_probability).tolist()
    assert finished.stdout == f"4 devices, {expected}\n", finished.stderr


def test_two_writers_with_different_batches(reference, tmp_path):
    writers = [subprocess.Popen([*WORKER, tmp_path, "sweep", "--cores", count]) for count in "12"]
    assert [writer.wait(240) for writer in writers] == [0, 0]
    assert_holds(tmp_path, reference)
    xr.testing.assert_identical(sweep_worker.small_sweep(tmp_path), reference)


def test_ctrl_c_ends_the_program_in_the_middle_of_a_run(tmp_path):
    stopped = run(*WORKER, tmp_path, "interrupted")
    assert stopped.returncode == -signal.SIGINT, stopped.stderr
    assert stopped.stderr.endswith("KeyboardInterrupt\n")
