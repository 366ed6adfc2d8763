"""Checks that need several devices, and so a process of their own."""

import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import xarray as xr

jax.config.update("jax_num_cpu_devices", 64)
jax.config.update("jax_disable_most_optimizations", True)
sys.path.insert(0, str(Path(__file__).parents[1]))

from sweep_worker import small_model, small_sweep  # noqa: E402

from jaxrep._device import backend  # noqa: E402
from jaxrep._device.resources import host_memory  # noqa: E402
from jaxrep._runner import workers  # noqa: E402

# CPU devices share the host's memory. One run of this size would not fit in a 64th of it.
with mock.patch("psutil.virtual_memory", lambda: SimpleNamespace(total=250_000_000)):
    small_sweep(model=small_model(n=4000), over={"e2": [0.1]}, replicates=1, time=1, burn_in=0)
assert workers.default_memory() == 0.75 * host_memory()
workers.usable_cores = lambda: 1
devices = set()


def record(run):
    devices.update(run.state.packed.devices())
    return {"image": run.image, "critics": np.flatnonzero(~np.asarray(run.image)[:, 0])}


reference = small_sweep(record=record)

with jax.set_mesh(jax.make_mesh((64,), ("x",), (jax.sharding.AxisType.Explicit,))):
    xr.testing.assert_identical(small_sweep(record=record), reference)

# Two of the devices stand in for accelerators. The 27 runs leave the second batch one short.
backend.default_device = lambda: SimpleNamespace(platform="gpu")
with mock.patch.object(jax, "local_device_count", lambda: 2):
    batched = small_sweep(record=record)
assert len(devices) == 2
exact = ["histogram", "cooperation", "image", "critics", "settled", "key", "stream"]
xr.testing.assert_identical(batched[exact], reference[exact])
xr.testing.assert_allclose(batched, reference, rtol=1e-5)
print("all agree")
