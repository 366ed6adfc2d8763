"""Devices, hosts, kills and rival writers, with real processes."""

import shutil
import signal
import subprocess
import sys

import pytest
import sweep_worker
import xarray as xr

WORKER = [sys.executable, sweep_worker.__file__]


@pytest.fixture(scope="module")
def reference():
    return sweep_worker.small_sweep()


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


def assert_holds(store, reference):
    xr.testing.assert_identical(xr.load_dataset(store / "sweep.nc"), reference)


def test_four_devices(reference, tmp_path):
    finished = run(*WORKER, tmp_path, "--devices", "4")
    assert finished.stdout.startswith("4 devices"), finished.stderr
    assert_holds(tmp_path, reference)


def loopback_only():
    """A command prefix for a network namespace that holds nothing but loopback."""
    if shutil.which("unshare") and shutil.which("ip"):
        for prefix in (["unshare", "--net"], ["unshare", "--map-root-user", "--net"]):
            if run(*prefix, "ip", "link", "set", "lo", "up").returncode == 0:
                return prefix
    pytest.skip("this system cannot make a network namespace")


def test_two_processes_resume_one_killed_process(reference, tmp_path):
    prefix = loopback_only()
    assert run(*WORKER, tmp_path, "--kill", "4").returncode == -signal.SIGKILL
    worker = 'timeout 200 "$@" --rank'
    script = f"ip link set lo up; {worker} 1 & {worker} 0 && wait $!"
    finished = run(*prefix, "sh", "-c", script, "sh", *WORKER, tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count(f"2 devices, checksum {reference.mean_goodness.sum().item()}") == 2
    assert_holds(tmp_path, reference)


# The writes are the settings, 14 pieces, and the result.
@pytest.mark.parametrize("write", [1, 2, 16])
@pytest.mark.slow
def test_a_killed_sweep_resumes(reference, tmp_path, write):
    assert run(*WORKER, tmp_path, "--kill", str(write)).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("piece-*.nc"))) == max(write - 2, 0)
    assert not (tmp_path / "sweep.nc").exists()
    xr.testing.assert_identical(sweep_worker.small_sweep(tmp_path), reference)


@pytest.mark.slow
def test_two_writers_with_different_batches(reference, tmp_path):
    writers = [subprocess.Popen([*WORKER, tmp_path, "--devices", count]) for count in "12"]
    assert [writer.wait(240) for writer in writers] == [0, 0]
    assert_holds(tmp_path, reference)
    xr.testing.assert_identical(sweep_worker.small_sweep(tmp_path), reference)
