"""Small pieces of work for the tests, and a script that does them in a process of its own."""

import argparse
import itertools
import os
import signal
import stat
import threading
import time
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxrep
from jaxrep import mechanisms as M


class Lapse(jaxrep.Mechanism):
    """A user's mechanism: with some chance, an observer passes its verdict through `rule`."""

    chance: float = M.parameter(0, 1, per_group=True, help="The chance of a lapse.")
    rule: Callable = eqx.field(static=True)

    def needs(self):
        return {"lapses": M.Coins(self.chance)}

    def judge(self, step, approves):
        return M.where(step.drawn["lapses"], self.rule(approves), approves)


def contrary(approves):
    return ~approves


def recording(run):
    return sum(getattr(run, name) for name in {"cooperation", "mean_goodness"})


def small_model(**changes):
    return jaxrep.Model("SS", n=12, e1=0.1, e2=0.1).replace(**changes)


def small_sweep(out=None, **changes):
    arguments = {
        "model": small_model(),
        "key": jax.random.key(7),
        "over": {"norm": ["SS", "SJ", "SH"], "e2": [0.05, 0.1, 0.2]},
        "replicates": 3,
        "time": 30,
        "burn_in": 5,
        "progress": False,
    }
    return jaxrep.sweep(out=out, **arguments | changes)


def small_fixation(out=None, **changes):
    arguments = {
        "model": small_model(n=9),
        "norms": ["SS", "SJ", "ALLD"],
        "key": jax.random.key(7),
        "benefit": 5.0,
        "time": 60,
        "burn_in": 10,
    }
    return jaxrep.fixation(out=out, **arguments | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def die_at_write(number):
    """Be killed when that write's bytes are out, but not yet under their final name."""
    writes, sync = itertools.count(1), os.fsync

    def fsync(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = fsync


def sweep(options):
    dataset = small_sweep(options.out)
    print(f"{jax.device_count()} devices, checksum {dataset.mean_goodness.sum().item()!r}")


def fixation(options):
    result = small_fixation(options.out)
    print(f"{jax.device_count()} devices, {np.asarray(result.log_probability).tolist()}")


def interrupted(options):
    """Press Ctrl-C during runs that would take hours."""
    small_sweep()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    small_sweep(time=2 * 10**9)


def troubled(options):
    """Calls that go wrong on one process alone, then one that must work again on both."""

    def record(run):
        return 1 // (1 - options.rank)

    troubles = {
        "record": {"record": record},
        "memory": {"memory": 1000 if options.rank else None},
        "key": {"key": jax.random.key(options.rank)},
        "store": {"out": options.out, "time": 31},
    }
    for name, changes in troubles.items():
        try:
            small_sweep(**changes)
        except Exception as error:
            print(f"{name}: {type(error).__name__}: {error}")
    options.out = None if options.rank else options.out
    sweep(options)


def late(options):
    """Process 1 comes late to the call, and is as late again with one of its runs."""
    delays = [options.delay * options.rank]

    def record(run):
        time.sleep(delays.pop() if delays else 0)
        return 0

    jax.devices()
    time.sleep(delays[0])
    dataset = small_sweep(options.out, record=record).drop_vars("record")
    print(f"checksum {dataset.mean_goodness.sum().item()!r}")


def terminated(options):
    """Get SIGTERM, as from scancel, in the middle of a sweep that would take minutes."""

    def terminate():
        while not any(Path(options.out).glob("piece-*")):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=terminate, daemon=True).start()
    small_sweep(options.out, replicates=20_000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("out")
    parser.add_argument("tasks", nargs="+")
    for name, default in {"--devices": 1, "--cores": 2, "--kill": None, "--rank": None}.items():
        parser.add_argument(name, type=int, default=default)
    parser.add_argument("--delay", type=float, default=0)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    jaxrep._runner.workers.usable_cores = lambda: options.cores
    if options.rank is not None:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(
            address,
            2,
            options.rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    if options.kill:
        die_at_write(options.kill)
    for task in options.tasks:
        globals()[task](options)
