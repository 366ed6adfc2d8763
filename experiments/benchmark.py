"""Time the library on JAX's default device: `python experiments/benchmark.py [CASE ...]`.

Each case has a process of its own, so that its first call and its peak memory are its own. A ratio
is the median over rounds in which the two sides take turns.
"""

import os
import platform
import resource
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
from baselines import c_rate, numpy_rate

import jaxrep

ROUNDS = 7
PRIVATE = {"e1": 0, "e2": 0, "observation": 0.9, "perception_error": 0.05, "self_pairing": False}


def paper(n=500, norm="SS"):
    return jaxrep.Model(norm, n=n, e1=0.1, e2=0.1)


def seconds(work):
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def peak_megabytes():
    """Of the host process, and of the device where it has memory of its own."""
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit + device / 1e6


def against_c(work, n, updates):
    first = seconds(work)
    rates = np.array([(updates / seconds(work), c_rate(n)) for _ in range(ROUNDS)])
    ratios = rates[:, 0] / rates[:, 1]
    spread = f"{ratios.min():.1f} to {ratios.max():.1f}"
    return first, f"**{np.median(ratios):.1f} x C** ({spread}); {np.median(rates[:, 0]):.1e} /s"


def against(work, other, name):
    first, _ = seconds(work), seconds(other)
    times = np.array([(seconds(work), seconds(other)) for _ in range(3 * ROUNDS)])
    ratio = np.median(times[:, 0] / times[:, 1])
    return first, f"**{ratio:.2f} x {name}**; {1000 * np.median(times[:, 0]):.0f} ms"


def alone(work):
    return seconds(work), f"{np.median([seconds(work) for _ in range(3)]):.2f} s"


def simulation(model, time=1100, **options):
    key = jax.random.key(0)
    return lambda: jaxrep.simulate(model, key, time=time, burn_in=time // 11, **options).histogram


def one_run(model, time):
    return against_c(simulation(model, time), model.n, model.n**2 * time)


def numpy_loop():
    rates = np.array([(numpy_rate(500), c_rate(500)) for _ in range(ROUNDS)])
    ours, c = np.median(rates, axis=0)
    return 0, f"{np.median(rates[:, 0] / rates[:, 1]):.2f} x C; {ours:.1e} /s, and C {c:.1e} /s"


def levels():
    key = jax.random.key(0)
    first, result = against(simulation(paper(), schedule="levels"), simulation(paper()), "default")
    counts = [
        jaxrep.simulate(model, key, time=50, schedule="levels").sequential_iterations
        for model in (paper(), paper(5000), paper(norm="L1"))
    ]
    return first, result + "; iterations a unit: {:.1f}, at n = 5000 {:.1f}, L1 {:.1f}".format(
        *counts
    )


def sweep(n, time, runs):
    return partial(
        jaxrep.sweep,
        paper(n),
        jax.random.key(0),
        over={"e1": np.linspace(0.05, 0.15, runs // 8)},
        replicates=8,
        time=time,
        burn_in=time // 11,
        progress=False,
    )


def with_every_core(case):
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    return case()


def sweep_growth():
    few, many = sweep(500, 220, 128), sweep(500, 220, 1280)
    first, _, memory = seconds(few), seconds(few), peak_megabytes()
    ratio = np.median([seconds(many) / seconds(few) for _ in range(3)])
    return first, f"**{ratio:.1f} x the time**, {peak_megabytes() / memory:.2f} x the memory"


def fixation():
    model, norms = jaxrep.Model("L1", n=50, **PRIVATE), ["L1", "ALLC", "ALLD"]
    work = partial(jaxrep.fixation, model, norms, jax.random.key(0), benefit=5, time=20_000)
    return against_c(work, 50, 3 * 49 * 50**2 * 20_000)


def solve(solver):
    return against(partial(jaxrep.equilibrium, paper(), solver), simulation(paper()), "the run")


def gradient(solver):
    def mean(rates):
        return jaxrep.equilibrium(paper().replace(e1=rates[0], e2=rates[1]), solver).mean

    both, value = (partial(jax.jit(f), np.full(2, 0.1)) for f in (jax.value_and_grad(mean), mean))
    return against(both, value, "the value")


def fit_mixture():
    return alone(partial(jaxrep.fit_mixture, simulation(paper())()))


def fit_model():
    keys = jax.random.split(jax.random.key(0), 10)
    data = jax.vmap(lambda key: jaxrep.simulate(paper(), key, time=200, burn_in=100))(keys)
    return alone(partial(jaxrep.fit_model, data.histogram, paper().replace(e1=0.4, e2=0.35)))


CASES = {
    "NumPy loop, n = 500": numpy_loop,
    "`simulate`, SS, n = 500": lambda: one_run(paper(), 1100),
    "`simulate`, SS, n = 5000": lambda: one_run(paper(5000), 110),
    "`simulate`, SS, n = 50": lambda: one_run(paper(50), 110_000),
    "`simulate`, L1, partly observed, n = 500": lambda: one_run(
        jaxrep.Model("L1", n=500, **PRIVATE), 1100
    ),
    "`simulate`, n = 50,000, time 1": lambda: alone(simulation(paper(50_000), 1)),
    "`simulate` by levels, n = 500": levels,
    "`simulate_counts`, n = 10^6, time 5": lambda: alone(
        partial(jaxrep.simulate_counts, paper(10**6), jax.random.key(0), time=5)
    ),
    "`sweep`, 64 runs, n = 500": lambda: with_every_core(
        lambda: against_c(sweep(500, 1100, 64), 500, 64 * 500**2 * 1100)
    ),
    "`sweep`, 64 runs, n = 50": lambda: with_every_core(
        lambda: against_c(sweep(50, 11_000, 64), 50, 64 * 50**2 * 11_000)
    ),
    "`sweep`, 1,280 runs against 128": lambda: with_every_core(sweep_growth),
    "`fixation`, L1, ALLC, ALLD, n = 50": fixation,
    "`equilibrium`, `Grid()`, n = 500": lambda: solve(jaxrep.Grid()),
    "`equilibrium`, `Exact()`, n = 500": lambda: solve(jaxrep.Exact()),
    "value and gradient, `Grid()`": lambda: gradient(jaxrep.Grid()),
    "value and gradient, `Exact()`": lambda: gradient(jaxrep.Exact()),
    "`equilibrium`, `Exact()`, n = 5000": lambda: alone(
        partial(jaxrep.equilibrium, paper(5000), jaxrep.Exact())
    ),
    "`equilibrium`, L1, n = 800": lambda: alone(partial(jaxrep.equilibrium, paper(800, "L1"))),
    "`equilibrium`, L1, n = 800, 800 cells": lambda: alone(
        partial(jaxrep.equilibrium, paper(800, "L1"), jaxrep.Grid(800))
    ),
    "`fit_mixture`, n = 500": fit_mixture,
    "`fit_model`, n = 500": fit_model,
}


def main(arguments):
    if arguments[:1] == ["--only"]:
        first, result = CASES[arguments[1]]()
        print(f"| {arguments[1]} | {result} | {first:.1f} | {peak_megabytes():.0f} |")
        return
    # This process must not take hold of the device that the cases need.
    device = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind, end='')"]
    kind = subprocess.check_output(device, text=True)
    print(
        f"Python {platform.python_version()}, jax {jax.__version__}, {kind}, {os.cpu_count()} cores"
    )
    print("\n| case | result | first call, s | peak, MB |\n|---|---|---|---|", flush=True)
    for name in CASES:
        if not arguments or any(word in name for word in arguments):
            subprocess.run([sys.executable, __file__, "--only", name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
