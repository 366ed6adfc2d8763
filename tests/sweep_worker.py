"""A small sweep, and a script: `sweep_worker.py OUT [--devices D] [--kill K] [--rank R]`."""

import argparse
import itertools
import os
import signal

import jax

import jaxrep


def small_sweep(out=None, **changes):
    arguments = {
        "model": jaxrep.Model("SS", n=12, e1=0.1, e2=0.1),
        "key": jax.random.key(7),
        "over": {"norm": ["SS", "SJ", "SH"], "e2": [0.05, 0.1, 0.2]},
        "replicates": 3,
        "time": 30,
        "burn_in": 5,
        # Room for two runs at a time, so that there are many pieces.
        "memory": 250_000,
        "progress": False,
    }
    return jaxrep.sweep(out=out, **arguments | changes)


def die_at_write(number):
    """Be killed when that write's bytes are out, but not yet under their final name."""
    writes, sync = itertools.count(1), os.fsync

    def fsync(descriptor):
        if next(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = fsync


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("out")
    for name in ("--devices", "--kill", "--rank"):
        parser.add_argument(name, type=int)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices or 1)
    if options.rank is not None:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(address, 2, options.rank, coordinator_bind_address=address)
    if options.kill:
        die_at_write(options.kill)
    dataset = small_sweep(options.out)
    print(f"{jax.device_count()} devices, checksum {dataset.mean_goodness.sum().item()!r}")
