"""Compile the main calls for a TPU v5e and an A100, and estimate their cost. Nothing runs on one.

    unshare -n python experiments/accelerators.py [--on tpu gpu cpu] [--profile] [WORD ...]

With no word to select cases, gpu.csv and tpu.csv in docs/tables are rewritten.
docs/simulator.md says what to install.
"""

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import absent
import estimate
import jax
import numpy as np
from baselines import dense_loop
from report import as_table, write_csv

import jaxrep
from jaxrep import mechanisms as M

TIME = 1000
KEY = np.array([0, 1], np.uint32)


class Call(NamedTuple):
    jitted: Callable
    arguments: tuple
    # For a simulation: the model, how many runs, and the events after each unit.
    model: jaxrep.Model | None = None
    runs: int = 1
    events: float = 0


def paper(n=50, norm="SS", **changes):
    return jaxrep.Model(norm, n=n, **{"e1": 0.1, "e2": 0.1} | changes)


def averages(model, key):
    run = jaxrep.simulate(model, key, time=TIME, burn_in=100)
    return run.cooperation, run.histogram.mass


def by_hand(model, key):
    return dense_loop(model.n, TIME)(key)


def over_keys(runs, model, events=0, play=averages):
    batch = jax.jit(jax.vmap(partial(play, model)))
    return Call(batch, (np.zeros((runs, 2), np.uint32),), model, runs, events)


def over_rates(runs, model):
    batch = jax.jit(jax.vmap(lambda e2, key: averages(model.replace(e2=e2), key), (0, None)))
    return Call(batch, (np.zeros(runs, np.float32), KEY), model, runs)


class Caught(Exception):
    pass


@contextlib.contextmanager
def pretending(platform):
    """jaxrep sees one such device, and the first program that it would run there is raised."""
    memory, jit = {"bytes_limit": absent.MEMORY.get(platform)}, jax.jit
    device = SimpleNamespace(platform=platform, memory_stats=lambda: memory)

    def catching(function, **options):
        def catch(*arguments):
            raise Caught(jit(function, **options), arguments)

        return catch if "compiler_options" in options else jit(function, **options)

    seen = {"local_devices": lambda *_, **__: [device], "default_backend": lambda: platform}
    with mock.patch.multiple(jax, jit=catching, **{} if platform == "cpu" else seen):
        yield


def fixation(platform):
    model, norms = paper(e1=0, e2=0.02, self_pairing=False), jaxrep.Norm.all(3)[:2048:8]
    try:
        with pretending(platform):
            jaxrep.fixation(model, norms, KEY, benefit=3, time=TIME, progress=False)
    except Caught as caught:
        jitted, arguments = caught.args
    return Call(jitted, arguments, arguments[0], arguments[-1][0].size // 2)


def imitation():
    def play(model, key):
        return jaxrep.imitate(model, key, benefit=5, mutation=0.1, time=TIME).abundance

    return over_keys(4096, paper(norm=["L1", "ALLC", "ALLD"], counts=[30, 10, 10]), play=play)


def gradient():
    def cooperation(rates, model, key):
        model = model.replace(e1=rates[0], e2=rates[1])
        return jaxrep.expect(model, key, time=TIME, replicates=1024).cooperation

    both = jax.jit(jax.value_and_grad(cooperation))
    return Call(both, (np.zeros(2, np.float32), paper(), KEY), paper(), 5 * 1024)


def of_rate(function):
    return Call(jax.jit(function), (np.float32(0.1),))


def slope_of(solver):
    return of_rate(jax.grad(lambda e2: jaxrep.equilibrium(paper(500, e2=e2), solver).mean))


def fit(function, n):
    def fitted(counts):
        return jax.tree.leaves(function(jaxrep.Distribution.from_counts(counts)))

    return Call(jax.jit(fitted), (np.ones(n + 1, np.float32),))


def with_mechanisms(*mechanisms, events=0, **changes):
    return over_keys(1024, paper(mechanisms=mechanisms, **changes), events)


RING, TAGS = [(i, (i + 1) % 50) for i in range(50)], [0, 1] * 25
THE_BAD = [[1, 1], [0, 0]]
CASES = {
    "one run, n = 500": lambda _: Call(jax.jit(averages), (paper(500), KEY), paper(500)),
    "4,096 keys, n = 50": lambda _: over_keys(4096, paper()),
    "65,536 keys, n = 50": lambda _: over_keys(65_536, paper()),
    "the dense loop, 65,536 keys": lambda _: over_keys(65_536, paper(), play=by_hand),
    "256 keys, n = 500": lambda _: over_keys(256, paper(500)),
    "4,096 rates, n = 50": lambda _: over_rates(4096, paper()),
    "16,384 rates, n = 50": lambda _: over_rates(16_384, paper()),
    "`fixation`, 256 norms, one batch": fixation,
    "`imitate`, 4,096 keys": lambda _: imitation(),
    "`expect` with 2 slopes, 1,024 replicates": lambda _: gradient(),
    "`Rounds`, `Solitary`, `Gossip(1)`": lambda _: with_mechanisms(
        M.Rounds(), M.Solitary(), M.Gossip(1), events=1250
    ),
    "`Neighbours`, `Observation`, `PerceptionError`, `Empathy`, `Scores`": lambda _: (
        with_mechanisms(
            *(M.Neighbours(), M.Observation(0.9), M.PerceptionError(0.1), M.Empathy(0.5)),
            M.Scores(-2, 2),
            graph=RING,
        )
    ),
    "`Independent`, `Institution`, `Generations`": lambda _: with_mechanisms(
        M.Independent(), M.Institution(3), M.Generations(), events=50
    ),
    "`Parochial`, `Punishment`, `Stereotypes`": lambda _: with_mechanisms(
        *(M.Parochial("SH"), M.Punishment(THE_BAD, THE_BAD, 1, 2), M.Stereotypes(0.5)),
        tags=TAGS,
        events=2,
    ),
    "gradient of `equilibrium`, `Grid()`": lambda _: slope_of(jaxrep.Grid()),
    "gradient of `equilibrium`, `Exact()`": lambda _: slope_of(jaxrep.Exact()),
    "`evolve`": lambda _: of_rate(lambda e2: jaxrep.evolve(paper(500, e2=e2), "good", 10).mean),
    "`mean_field`": lambda _: of_rate(
        lambda e2: jaxrep.mean_field(paper(e2=e2, mechanisms=M.Independent())).cooperation
    ),
    "`fit_mixture`": lambda _: fit(partial(jaxrep.fit_mixture, components=8), 500),
    "`fit_model`": lambda _: fit(partial(jaxrep.fit_model, model=paper(500)), 500),
    "`fit_model`, `Simulated`": lambda _: fit(
        partial(jaxrep.fit_model, model=paper(), solver=jaxrep.Simulated(KEY, time=TIME)), 50
    ),
}
HEADER = ("call", "compiling, s (CPU)", "scratch, MB", "launches a step", "bytes an opinion")
HEADER += ("opinions a second",)


def compiled(call, platform):
    """The program, and the seconds that it took to trace and compile."""
    place = jax.sharding.SingleDeviceSharding(absent.device(platform))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), call.arguments
    )
    jax.clear_caches()
    began = time.perf_counter()
    return call.jitted.lower(*shapes).compile(), time.perf_counter() - began


def cells(call, program, platform, profile):
    memory = program.memory_analysis()
    found = [f"{memory.temp_size_in_bytes / 1e6:,.0f}"]
    if call.model is None:
        return [*found, "", "", ""]
    used = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    if used > (bound := jaxrep.bytes_needed(call.model, runs=call.runs)):
        print(f"BEYOND ITS BOUND: {used:,} bytes against {bound:,}")
    kernels = estimate.kernels(program.as_text(), platform, TIME, call.events)
    launches, moved, seconds = (math.fsum(x) for x in [*zip(*kernels, strict=True)][1:])
    steps = call.model.n * TIME
    for each in sorted(kernels, key=lambda x: -x.seconds)[: 24 * profile]:
        about = f"{each.operation.name} {each.operation.type[:70]} {each.operation.source[-70:]}"
        print(f"{each.seconds / seconds:6.1%} {each.launches / steps:7.3f} a step: {about}")
    opinions = call.runs * call.model.n * steps
    return [
        *found,
        f"{launches / steps:.1f}",
        f"{moved / opinions:.2g}",
        f"{opinions / seconds:.2e}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--on", nargs="+", default=["cpu", "tpu", "gpu"])
    parser.add_argument("--profile", action="store_true", help="list the costliest operations")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
    tables = {platform: [] for platform in options.on if platform != "cpu"}
    print(as_table(HEADER, []))
    for name, make in CASES.items():
        if options.words and not any(word in name for word in options.words):
            continue
        on_cpu = f" ({compiled(make('cpu'), 'cpu')[1]:.0f})" if "cpu" in options.on else ""
        for platform, rows in tables.items():
            program, seconds = compiled(call := make(platform), platform)
            rows.append([name, f"{seconds:.0f}{on_cpu}"])
            rows[-1] += cells(call, program, platform, options.profile)
            print(f"| {platform}: {' | '.join(rows[-1])} |", flush=True)
    for platform, rows in {} if options.words else tables.items():
        write_csv(platform, HEADER, rows)


if __name__ == "__main__":
    main()
