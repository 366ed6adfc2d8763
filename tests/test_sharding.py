"""On any mesh, every numerical function gives the unsharded result, and keeps the batch split."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from numerical import FUNCTIONS, QUICK

WAYS = ("shard_map", "explicit axes", "automatic axes")
# What `set_mesh` could upset is the types, so most functions are only lowered inside it.
IN_SET_MESH = tuple(f"{way} in set_mesh" for way in WAYS)
OTHERS = [name for name in FUNCTIONS if name not in QUICK]
QUICK_CHECKS = [
    ("derivatives_outside",),
    ("two_axes",),
    ("without_jit",),
    ("sharded_by_jit_alone",),
    ("a_shared_result_stays_shared",),
    ("each_device_loops_over_its_own_part",),
    *((name, way) for name in QUICK for way in WAYS),
]
SLOW_CHECKS = [
    ("a_simulation_sharded_by_jit_with_no_mesh_in_sight",),
    ("direct_calls_inside_set_mesh",),
    ("a_sharded_argument_that_is_not_a_batch",),
    *((name, way) for name in QUICK for way in IN_SET_MESH),
    # With automatic axes the compiler is free to gather the batch, so that mesh shows the most.
    ("simulate", "automatic axes"),
    ("Exact", "automatic axes"),
]
RELEASE_CHECKS = [
    (name, way)
    for name in OTHERS
    for way in (*WAYS, "explicit axes in set_mesh, lowered")
    if (name, way) not in SLOW_CHECKS
]


@pytest.fixture(scope="module")
def failures(request, same_compiler):
    """The number of devices is fixed when JAX starts, so one new process runs the chosen checks."""
    chosen = [item for item in request.session.items if item.module is request.module]
    checks = json.dumps([item.callspec.params["check"] for item in chosen])
    worker = Path(__file__).with_name("sharding_worker.py")
    finished = subprocess.run([sys.executable, worker, checks], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    lines = map(json.loads, finished.stdout.splitlines())
    return {tuple(check): failure for check, failure in lines}


@pytest.mark.parametrize(
    "check",
    [
        *QUICK_CHECKS,
        *(pytest.param(check, marks=pytest.mark.slow) for check in SLOW_CHECKS),
        *(pytest.param(x, marks=[pytest.mark.slow, pytest.mark.release]) for x in RELEASE_CHECKS),
    ],
    ids=": ".join,
)
def test_on_four_devices(check, failures):
    assert failures[check] is None, failures[check]
