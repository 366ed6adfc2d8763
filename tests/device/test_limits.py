"""Memory and cores, on mock copies of the files that Linux shows a container or a Slurm job."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxrep
from jaxrep._device import resources
from jaxrep._device.resources import host_memory, usable_cores

GB = 10**9
NO_LIMIT_IN_V1 = 9223372036854771712
JOB_V1 = "slurm/uid_1000/job_7"
JOB_V2 = "system.slice/slurmstepd.scope/job_7"


def mounted(top, folder, system):
    return f"35 25 0:30 {top} {folder} rw,nosuid shared:9 - {system}\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 25 GB and 64 cores, of which the process may run on 16, and given files."""
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=25 * GB))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)

    def with_files(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return with_files


LIMITED_TO_2_GB_AND_3_CORES = {
    "container, version 2": {
        "sys/fs/cgroup/memory.max": 2 * GB,
        "sys/fs/cgroup/cpu.max": "250000 100000",
    },
    "container, version 1": {
        "proc/self/cgroup": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 2 * GB,
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 150000,
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": 50000,
    },
    "a group inside a container, mounted elsewhere": {
        "proc/self/cgroup": "5:cpu,memory:/docker/abc/inner",
        "proc/self/mountinfo": mounted("/", "/", "ext4 /dev/sda1 rw")
        + mounted("/docker/abc", "/cgroup/both", "cgroup cgroup rw,cpu,memory"),
        "cgroup/both/memory.limit_in_bytes": 8 * GB,
        "cgroup/both/inner/memory.limit_in_bytes": 2 * GB,
        "cgroup/both/inner/cpu.cfs_quota_us": 300000,
        "cgroup/both/inner/cpu.cfs_period_us": 100000,
    },
    "Slurm, version 2": {
        "proc/self/cgroup": f"0::/{JOB_V2}/step_0/user/task_0",
        "proc/self/mountinfo": mounted("/", "/sys/fs/cgroup", "cgroup2 cgroup2 rw,nsdelegate"),
        "sys/fs/cgroup/system.slice/memory.max": 20 * GB,
        "sys/fs/cgroup/system.slice/cpu.max": "800000 100000",
        "sys/fs/cgroup/another_job/memory.max": GB,
        f"sys/fs/cgroup/{JOB_V2}/memory.max": 2 * GB,
        f"sys/fs/cgroup/{JOB_V2}/cpu.max": "300000 100000",
        f"sys/fs/cgroup/{JOB_V2}/step_0/user/memory.max": 4 * GB,
        f"sys/fs/cgroup/{JOB_V2}/step_0/user/task_0/memory.max": "max",
        f"sys/fs/cgroup/{JOB_V2}/step_0/user/task_0/cpu.max": "max 100000",
    },
    "Slurm, version 1 beside version 2": {
        "proc/self/cgroup": f"9:cpuset:/other\n5:memory:/{JOB_V1}/step_0\n"
        f"3:cpu,cpuacct:/{JOB_V1}/step_0\n0::/system.slice",
        "proc/self/mountinfo": mounted("/", "/sys/fs/cgroup/unified", "cgroup2 cgroup2 rw")
        + mounted("/", "/sys/fs/cgroup/memory", "cgroup cgroup rw,memory")
        + mounted("/", "/sys/fs/cgroup/cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT_IN_V1,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": GB,
        f"sys/fs/cgroup/memory/{JOB_V1}/memory.limit_in_bytes": 2 * GB,
        f"sys/fs/cgroup/memory/{JOB_V1}/step_0/memory.limit_in_bytes": NO_LIMIT_IN_V1,
        f"sys/fs/cgroup/cpu,cpuacct/{JOB_V1}/cpu.cfs_quota_us": 300000,
        f"sys/fs/cgroup/cpu,cpuacct/{JOB_V1}/cpu.cfs_period_us": 100000,
        f"sys/fs/cgroup/cpu,cpuacct/{JOB_V1}/step_0/cpu.cfs_quota_us": -1,
        f"sys/fs/cgroup/cpu,cpuacct/{JOB_V1}/step_0/cpu.cfs_period_us": 100000,
    },
}


@pytest.mark.parametrize("kind", LIMITED_TO_2_GB_AND_3_CORES)
def test_the_least_limit_of_the_enclosing_groups_applies(machine, kind):
    machine(LIMITED_TO_2_GB_AND_3_CORES[kind])
    assert (host_memory(), usable_cores()) == (2 * GB, 3)


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"sys/fs/cgroup/memory.max": 100 * GB, "sys/fs/cgroup/cpu.max": "3200000 100000"},
        {"sys/fs/cgroup/memory.max": "", "sys/fs/cgroup/cpu.max": "100000 0"},
        {"proc/self/cgroup": "unknown", "proc/self/mountinfo": "unknown - cgroup2"},
    ],
)
def test_without_a_lower_limit_the_machine_and_the_affinity_decide(machine, files):
    machine(files)
    assert (host_memory(), usable_cores()) == (25 * GB, 16)


def test_a_small_quota_leaves_one_core(machine):
    machine({"sys/fs/cgroup/cpu.max": "10000 100000"})
    assert usable_cores() == 1


def test_a_system_without_affinity(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    assert usable_cores() == 64


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows what is mapped")
@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_ulimit_is_seen_less_what_is_mapped(kind, field):
    import resource

    model, key = jaxrep.Model("SS", n=100_000, e1=0.1, e2=0.1), jax.random.key(0)
    mapped = 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    kind = getattr(resource, kind)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (mapped + GB, before[1]))
    try:
        with pytest.raises(ValueError, match=r"would need .* only [5-9]\d\d MB is available"):
            jaxrep.simulate(model, key, time=1)
    finally:
        resource.setrlimit(kind, before)


def test_a_vmap_is_refused_only_for_the_results_that_it_keeps(machine):
    machine({"sys/fs/cgroup/memory.max": 8 * GB})
    model, keys = jaxrep.Model("SS", n=2000, e1=0.1, e2=0.1), np.zeros((50_000, 2), np.uint32)

    def run(key):
        return jaxrep.simulate(model, key, time=2, burn_in=0)

    # The images alone take 50,000 * 2,000 * 63 words.
    message = r"vmap over simulations at n = 2,000 would need 25.2 GB, but only 8 GB"
    with pytest.raises(ValueError, match=message):
        jax.jit(jax.vmap(run)).lower(keys)
    with pytest.raises(ValueError, match=message):
        jax.vmap(jax.vmap(run))(keys.reshape(100, 500, 2))
    jax.jit(jax.vmap(lambda key: run(key).cooperation)).lower(keys)


def test_simulate_counts_is_advised_only_where_it_applies(machine):
    machine({"sys/fs/cgroup/memory.max": GB})
    model, key = jaxrep.Model("SS", n=60_000, e1=0.1, e2=0.1), jax.random.key(0)
    with pytest.raises(ValueError, match="available: use simulate_counts"):
        jaxrep.simulate(model, key, time=1)
    for changes in ({"mechanisms": jaxrep.mechanisms.Scores(-1000, 1000)}, {"norm": "L1"}):
        with pytest.raises(ValueError, match=r"available: lower n$"):
            jaxrep.simulate(model.replace(**changes), key, time=1)


def test_the_limit_is_that_of_the_default_device(monkeypatch, ill_typed):
    def device(limit):
        return SimpleNamespace(memory_stats=lambda: limit and {"bytes_limit": limit})

    devices = {None: [device(8 * GB), device(2 * GB)], "cpu": [device(None)]}
    fake = SimpleNamespace(local_devices=lambda backend=None: devices[backend])
    monkeypatch.setattr("jaxrep._device.backend.jax", fake)
    for chosen, limit in ((None, 8 * GB), (devices[None][1], 2 * GB), ("cpu", host_memory())):
        fake.config = SimpleNamespace(jax_default_device=chosen)
        assert resources.device_memory() == limit
