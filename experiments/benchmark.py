"""Time the library on JAX's default device: `python experiments/benchmark.py [CASE ...]`.

Each case has a process of its own, so that its first call and its peak memory are its own. With
no case named, the table and the figure of docs/performance.md are rewritten.
"""

import os
import platform
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import jax
import networkx as nx
import numpy as np
from baselines import (
    AVX2_ONLY,
    HERE,
    c_rate,
    dense_loop,
    numpy_rate,
    other_process,
    processor,
    scipy_replicator,
)
from timing import ROUNDS, against, against_c, alone, peak_megabytes, ratio_text, seconds, sooner

import jaxrep
from jaxrep import mechanisms as M

PRIVATE = {"e1": 0, "e2": 0, "observation": 0.9, "perception_error": 0.05, "self_pairing": False}
# The setting of Murase and Hilbe's evolution among all norms.
STUDIED = jaxrep.Model("SS", n=50, e1=0, e2=0.02, self_pairing=False)
# Lengths that take about a fifth of a second.
TIMES = {50: 110_000, 500: 5500, 5000: 66}

WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"


class Conformity(jaxrep.Mechanism):
    """A user's own: some observers side with the majority's view of the recipient."""

    chance: M.RealLike = M.parameter(0, 1, help="The chance of siding with the majority.")

    def needs(self):
        return {"conforms": M.Coins(self.chance)}

    def believe(self, step, recipient_is_good):
        majority = 2 * step.of_recipient.count() > step.n
        return M.where(step.drawn["conforms"], majority, recipient_is_good)


def paper(n=500, norm="SS", **changes):
    return jaxrep.Model(norm, n=n, **{"e1": 0.1, "e2": 0.1} | changes)


def simulation(model, time=1100, **options):
    key = jax.random.key(0)
    return lambda: jaxrep.simulate(model, key, time=time, burn_in=time // 11, **options).histogram


def one_run(model, time=None, loops=("packed", "plain")):
    time = time or TIMES[model.n]
    return against_c(simulation(model, time), model.n, model.n**2 * time, loops)


def loop_alone(rate):
    return 0, f"{np.median([rate(50) for _ in range(ROUNDS)]):.1e} /s"


def between_processes(name, settings, **other):
    """The speed of one run here over its speed there, for each `(n, e2)`."""
    texts = []
    with other_process() as ours, other_process(**other) as theirs:
        for n, e2 in settings:
            model, time = f"jaxrep.Model('SS', n={n}, e1=0.1, e2={e2})", TIMES[n]
            run = f"jaxrep.simulate({model}, jax.random.key(0), time={time}).cooperation"
            times = np.array([(theirs(run)[0], ours(run)[0]) for _ in range(1 + ROUNDS)])[1:]
            label = f"n = {n}" + (f", e2 = {e2}" if e2 != 0.1 else "")
            texts.append(f"{label}: {ratio_text(times[:, 0] / times[:, 1], name)}")
    return 0, "; ".join(texts)


def statistics():
    """Under `jit`, XLA drops the totals of the blocks from a run whose errors are not asked for."""

    def results(with_errors, key):
        run = jaxrep.simulate(paper(), key, time=1100, burn_in=100)
        return run.histogram, run.cooperation, (run.stderr, run.settled) if with_errors else None

    both = (partial(jax.jit(partial(results, x)), jax.random.key(0)) for x in (True, False))
    return against(*both, "the run without", rounds=15 * ROUNDS)


def with_mechanism(mechanism, **changes):
    changed, plain = paper(mechanisms=[mechanism] if mechanism else [], **changes), paper()
    return against(simulation(changed), simulation(plain), "the plain model's time")


def levels():
    key = jax.random.key(0)
    by_levels = simulation(paper(), schedule="levels")
    first, result = against(by_levels, simulation(paper()), "the time by steps", ROUNDS)
    counts = [
        jaxrep.simulate(model, key, time=20, schedule="levels").sequential_iterations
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


def sweep_growth():
    few, many = sweep(500, 220, 128), sweep(500, 220, 1280)
    first, _, memory = seconds(few), seconds(few), peak_megabytes()
    ratio = np.median([seconds(many) / seconds(few) for _ in range(3)])
    return first, f"**{ratio:.1f} x the time**, {peak_megabytes() / memory:.2f} x the memory"


def fit_to_a_log(copies=10):
    """Thirty sessions of 6 to 20 individuals, and then ten times as many."""
    model = jaxrep.Model(["SC", "SS", "SJ", "SH"], shares=[0.25] * 4, e1=0.1, e2=0.1)
    truth = jaxrep.Model(model.norm, counts=[5, 5, 5, 5], e1=0.05, e2=0.05)

    def log_of(sessions):
        sizes, columns = 6 + np.arange(sessions) % 15, []
        for session, n in enumerate(sizes):
            own = truth.replace(n=n, counts=np.bincount(np.arange(n) % 4))
            log = jaxrep.play(own, jax.random.key(session), time=13)
            columns.append([log.donor, log.recipient, log.helped, np.full(len(log), session)])
        *parties, session = np.hstack(columns)
        return jaxrep.Decisions(*parties, round="each", session=session)

    small, large = log_of(30), log_of(30 * copies)
    fit = partial(jaxrep.fit_decisions, model=model, progress=False)
    first, memory = seconds(partial(fit, small)), peak_megabytes()
    ratio = seconds(partial(fit, large)) / first
    growth = f"**{ratio:.1f} x the time**, {peak_megabytes() / memory:.2f} x the memory"
    return first, f"**{first:.0f} s**, with compiling; ten times the log: {growth}"


def action_rules():
    model = paper(200, "L1")
    rules = partial(jaxrep.invasion_fitness, mutant=model.norm.action_rules(), benefit=3)
    one = partial(jaxrep.equilibrium, model)
    first, direct = against(partial(rules, model), one, "one equilibrium in float32", ROUNDS)
    jitted = against(partial(jax.jit(rules), model), one, "that equilibrium", ROUNDS)[1]
    return first, f"a direct call, in float64: {direct}; under `jit`, in float32: {jitted}"


def many_norms(norms, time):
    work = partial(jaxrep.fixation, STUDIED, norms, jax.random.key(0), benefit=3, time=time)
    pairs = len(norms) * (len(norms) - 1) // 2
    return against_c(work, 50, pairs * 49 * 50**2 * time, ["sliced", "plain"])


def refinement(screen=500, long=10_000):
    """A screen and `refine`, against playing every pair for as long as `refine` plays a few."""
    model, norms, key = STUDIED.replace(n=30), jaxrep.Norm.all(3)[::8], jax.random.key(0)
    errors = {}

    def play(time):
        found = jaxrep.fixation(model, norms, key, benefit=3, time=time, burn_in=time // 4)
        found = found if time == long else jaxrep.refine(found, key, time=long, share=0.08)
        errors[time] = np.linalg.norm(found.abundance_stderr)

    first, refined, whole = (seconds(partial(play, time)) for time in (screen, screen, long))
    text = f"**{refined / whole:.2f} x the time** of runs {long // screen} times as long"
    return first, f"{text}; **{errors[screen] / errors[long]:.2f} x their error**"


def published_length():
    options = {"benefit": 3, "time": 20_000, "burn_in": 10_000}
    first = seconds(
        lambda: jaxrep.fixation(STUDIED, jaxrep.Norm.all(2), jax.random.key(0), **options)
    )
    return first, f"**{first:.0f} s**, with compiling"


def among_all_norms():
    """The runs are kept small here. `all_norms.py` times the same two calls at n = 50."""
    model, key, times = STUDIED.replace(n=6), jax.random.key(0), np.linspace(0, 1000, 101)
    result = jax.block_until_ready(
        jaxrep.fixation(model, jaxrep.Norm.all(3), key, benefit=5, time=200)
    )
    jax.clear_caches()
    first = seconds(lambda: result.with_game(benefit=3).abundance_stderr)
    in_groups = seconds(lambda: result.in_groups(times, mutation=0.05))
    return first, f"abundances with errors **{first:.0f} s**; `in_groups` **{in_groups:.0f} s**"


def imitation():
    model = paper(50, ["GGBG-CC", "GGBG-DD", "SS"], counts=[10, 10, 30])
    options = {"benefit": 5, "mutation": 0.025, "time": 22_000}
    work = partial(jaxrep.imitate, model, jax.random.key(0), **options)
    return against(work, simulation(model, 22_000), "the time of `simulate`", ROUNDS)


def own_loop(n, time):
    """From a key to the cooperation in a scan that reads an opinion and decides on it."""

    def play(game, _):
        is_good = game.opinion(game.donor, game.recipient)
        game, act = jaxrep.step(paper(n), game, intends=is_good)
        return game, act.helped

    return lambda key: jax.lax.scan(play, jaxrep.init(paper(n), key), length=n * time)[1].mean()


def steps_alone(n):
    work = partial(jax.jit(own_loop(n, TIMES[n])), jax.random.key(0))
    return against(work, simulation(paper(n), TIMES[n]), "the time of `simulate`", ROUNDS)


def steps_in_a_batch(count=64, time=200):
    keys, loops = jax.random.split(jax.random.key(0), count), (own_loop, dense_loop)
    ours, theirs = (partial(jax.jit(jax.vmap(loop(50, time))), keys) for loop in loops)
    np.testing.assert_allclose(ours().mean(), theirs().mean(), atol=0.01)
    return sooner(ours, theirs, "as fast as the dense loop", count * 50**2 * time)


def with_flag(flag, case):
    """Another case, with one more of XLA's flags. The C loops heed `AVX2_ONLY` too."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} {flag}"
    return 0, measured(case, os.environ | {"XLA_FLAGS": flags})[1]


def three_norms():
    model, options = paper(50, "L1", **PRIVATE), {"benefit": 5, "time": 5500, "burn_in": 500}
    return alone(
        partial(jaxrep.fixation, model, ["L1", "ALLC", "ALLD"], jax.random.key(0), **options)
    )


def batch(name, values, time=2200, norm="L1"):
    """Members that differ in one argument at one key, or else in their keys."""

    def play(value):
        key, changes = (value, {}) if name == "key" else (jax.random.key(0), {name: value})
        run = jaxrep.simulate(
            paper(50, **{"norm": norm} | changes), key, time=time, burn_in=time // 11
        )
        return run.histogram.mass, run.cooperation

    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    return partial(jax.jit(jax.vmap(play), compiler_options=options), values)


def keys_against_c(count=128, time=11_000):
    work = batch("key", jax.random.split(jax.random.key(0), count), time, "SS")
    return against_c(work, 50, count * 50**2 * time, ["packed"])


def third_order(count):
    """Norms that share one program, because none can be written at a lower order."""
    return [norm for norm in jaxrep.Norm.all(3)[::4] if norm.order == norm.act.ndim + 1 == 3][
        :count
    ]


def against_keys(name, values):
    over_keys = batch("key", jax.random.split(jax.random.key(0), 256))
    return sooner(batch(name, values), over_keys, "as fast as 256 keys", 256 * 50**2 * 2200)


def shared_noise(over):
    work = partial(jaxrep.sweep, paper(50, "L1"), jax.random.key(0), over=over, replicates=2)
    work = partial(work, time=55_000, burn_in=5000, progress=False)
    updates = 512 * 50**2 * 55_000
    return sooner(partial(work, shared_noise=True), work, "as fast as without", updates, rounds=2)


def simulated_gradient():
    def cooperation(rates):
        model = paper(50, e1=rates[0], e2=rates[1])
        return jaxrep.expect(model, jax.random.key(0), time=11_000, burn_in=1000).cooperation

    both = partial(jax.jit(jax.value_and_grad(cooperation)), np.float32([0.1, 0.1]))
    return against(both, simulation(paper(50), 11_000), "one run")


def table_gradient(*constants):
    def model_of(tables):
        counts = [50 - 5 * len(constants), *[5] * len(constants)]
        return jaxrep.Model([jaxrep.Norm(*tables), *constants], counts=counts, e1=0.05, e2=0.05)

    def cooperation(tables):
        return jaxrep.expect(
            model_of(tables), jax.random.key(0), time=2200, burn_in=200
        ).cooperation

    norm = jaxrep.Norm.named("L1")
    tables = 0.1 + 0.8 * norm.assess, 0.1 + 0.8 * norm.act
    both = partial(jax.jit(jax.value_and_grad(cooperation)), tables)
    return against(both, simulation(model_of(tables), 2200), "one run")


def simulated_fit():
    model, keys = (
        paper(50, "SJ", mechanisms=Conformity(0.7)),
        jax.random.split(jax.random.key(1), 10),
    )
    data = jax.vmap(lambda key: jaxrep.simulate(model, key, time=400, burn_in=100).histogram)(keys)
    solver = jaxrep.Simulated(jax.random.key(0), time=11_000, burn_in=1000, progress=False)
    jax.clear_caches()
    fit = partial(jaxrep.fit_model, data, model.replace(e1=0.3, e2=0.3), solver=solver)
    return seconds(fit), f"**{seconds(fit):.1f} s** once compiled"


def census():
    from replications import function_on_page

    first = seconds(partial(function_on_page("census"), benefit=3, fine=0.7, cost=0.3))
    return first, f"**{first:.0f} s**, with compiling"


def several_acts(types):
    """Both sides go to time 10^6 from one start, and must end at one place."""
    looking = [("GGBG-CC", 1), ("GGBG-DD", 1), ("SS", 2), ("SS", 1), ("SS", 3), ("SS", 4)][:types]
    norms, acts = zip(*looking, strict=True)
    shares = np.array([0.2, 0.05, *[0.75 / (types - 2)] * (types - 2)])
    noise = {"e1": 0.02, "e2": 0.02, "one_sided_error": True}
    model = jaxrep.Model(norms, shares=shares, mechanisms=M.Independent(acts, acts), **noise)
    ours = partial(jaxrep.replicator, model, 1e6, benefit=1, cost=0.2)
    theirs = partial(scipy_replicator, model, 1e6, benefit=1, cost=0.2)
    first, result = against(ours, theirs, "SciPy's time", 3)
    np.testing.assert_allclose(ours().shares, theirs(), atol=2e-3)
    return first, result


def second_fit():
    sample = HERE.parent / "docs" / "samples" / "histogram.csv"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxrep", "fit", sample, "--out", folder]
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        options = {"env": environment | {"XDG_CACHE_HOME": folder}, "capture_output": True}
        first, second = (
            seconds(lambda: subprocess.run(command, check=True, **options)) for _ in "12"
        )
    return first, f"**{second / first:.2f} x the first's time**; {second:.1f} s"


def solve(solver):
    return against(partial(jaxrep.equilibrium, paper(), solver), simulation(paper()), "the run")


def against_value(route):
    def mean(rates):
        return route(paper(e1=rates[0], e2=rates[1])).mean

    both, value = (partial(jax.jit(f), np.full(2, 0.1)) for f in (jax.value_and_grad(mean), mean))
    return against(both, value, "the value")


def fit_mixture():
    return alone(partial(jaxrep.fit_mixture, simulation(paper())()))


def fit_model():
    keys = jax.random.split(jax.random.key(0), 10)
    data = jax.vmap(lambda key: jaxrep.simulate(paper(), key, time=200, burn_in=100))(keys)
    return alone(partial(jaxrep.fit_model, data.histogram, paper(e1=0.4, e2=0.35)))


MECHANISMS = {
    "`Rounds()`": lambda: with_mechanism(M.Rounds()),
    "`Solitary()`": lambda: with_mechanism(M.Solitary()),
    "`Neighbours()`, 10 each": lambda: with_mechanism(
        M.Neighbours(), graph=nx.random_regular_graph(10, 500, seed=0)
    ),
    "`Empathy(0.3)`": lambda: with_mechanism(M.Empathy(0.3)),
    "`Institution(5)`": lambda: with_mechanism(M.Institution(5)),
    "`Scores(-5, 5)`": lambda: with_mechanism(M.Scores(-5, 5)),
    "`Generations()`": lambda: with_mechanism(M.Generations()),
    '`Parochial("SH")`': lambda: with_mechanism(M.Parochial("SH"), tags=[0, 1] * 250),
    "`Stereotypes(0.5)`": lambda: with_mechanism(M.Stereotypes(0.5), tags=[0, 1] * 250),
    "`Punishment`": lambda: with_mechanism(M.Punishment(*[[[1, 1], [0, 0]]] * 2, 0.3, 0.7)),
    "judging the recipient, with its error": lambda: with_mechanism(
        None, norm="SS-IS", recipient_error=0.1
    ),
    "a user's own, `Conformity(0.3)`": lambda: with_mechanism(Conformity(0.3)),
    "`Gossip(1)`": lambda: one_run(paper(mechanisms=[M.Gossip(1)]), 220, ["gossip"]),
    "`Independent()`": lambda: one_run(paper(mechanisms=[M.Independent()]), 220, ["independent"]),
}
SOLVERS = {"`Grid()`": jaxrep.Grid(), "`Exact()`": jaxrep.Exact()}
HEADER = ("case", "result", "first call, s", "peak, MB")
EACH_SIZE = [(n, 0.1) for n in TIMES]
CASES = {
    "NumPy loop, n = 50": partial(loop_alone, numpy_rate),
    **{
        f"{loop} C loop, n = 50": partial(loop_alone, partial(c_rate, loop))
        for loop in ("plain", "packed", "sliced")
    },
    **{f"`simulate`, SS, n = {n}": lambda n=n: one_run(paper(n)) for n in TIMES},
    "`simulate`, L1, partly observed, n = 500": lambda: one_run(paper(norm="L1", **PRIVATE)),
    "`simulate`, all cores against one": lambda: between_processes(
        "one core", EACH_SIZE, one_core=True
    ),
    "`simulate` with its errors, n = 500": statistics,
    "`simulate`, n = 50,000, time 1": lambda: alone(simulation(paper(50_000), 1)),
    "`simulate` by levels, n = 500": levels,
    "`simulate_counts`, n = 10^6, time 5": lambda: alone(
        partial(jaxrep.simulate_counts, paper(10**6), jax.random.key(0), time=5)
    ),
    **{f"mechanism {name}, n = 500": case for name, case in MECHANISMS.items()},
    **{f"a scan of `step`, n = {n}": partial(steps_alone, n) for n in (50, 500)},
    **{
        f"the same as one function, n = {n}": partial(
            with_flag, WHOLE_LOOPS, f"a scan of `step`, n = {n}"
        )
        for n in (50, 500)
    },
    "`vmap` of a scan of `step`, 64 keys, n = 50": steps_in_a_batch,
    "`vmap`, 128 keys, SS, n = 50": keys_against_c,
    "`vmap`, 256 norms at one key, n = 50": lambda: against_keys(
        "norm", jaxrep.Norm.all(3)[:2048:8]
    ),
    "`vmap`, 256 rates at one key, n = 50": lambda: against_keys("e2", np.linspace(0.01, 0.3, 256)),
    "`sweep` with shared noise, 256 norms, n = 50": lambda: shared_noise(
        {"norm": third_order(256)}
    ),
    "`sweep` with shared noise, 256 rates, n = 50": lambda: shared_noise(
        {"e2": np.linspace(0.01, 0.3, 256)}
    ),
    "`sweep`, 64 runs, n = 50": lambda: against_c(sweep(50, 22_000, 64), 50, 64 * 50**2 * 22_000),
    "`sweep`, 64 runs, n = 500": lambda: against_c(sweep(500, 1100, 64), 500, 64 * 500**2 * 1100),
    "`sweep`, 1,280 runs against 128": sweep_growth,
    "`fixation`, the 36 second-order norms, n = 50": lambda: many_norms(jaxrep.Norm.all(2), 2000),
    "`fixation`, 96 third-order norms, n = 50": lambda: many_norms(
        jaxrep.Norm.all(3)[:2016:21], 2000
    ),
    "`fixation`, L1, ALLC and ALLD, time 5,500": three_norms,
    "`fixation`, the 36 second-order norms, time 20,000": published_length,
    "`refine` of 8% after a screen, 260 norms, n = 30": refinement,
    "all 2,080 norms, n = 6, with compiling": among_all_norms,
    "`imitate`, three norms, n = 50": imitation,
    **{f"`replicator`, several acts, {x} types": partial(several_acts, x) for x in (3, 6)},
    "`best_response`, the census of 331,776 norms": census,
    "value and gradient in two rates, `expect`, n = 50": simulated_gradient,
    "value and gradient in 12 table entries, `expect`": table_gradient,
    "the same gradient beside constant ALLD, `expect`": partial(table_gradient, "ALLD"),
    "`fit_model` by simulation, two rates, a user's mechanism, n = 50": simulated_fit,
    **{f"`equilibrium`, {name}, n = 500": partial(solve, x) for name, x in SOLVERS.items()},
    **{
        f"value and gradient, `equilibrium`, {name}": partial(
            against_value, partial(jaxrep.equilibrium, solver=solver)
        )
        for name, solver in SOLVERS.items()
    },
    **{
        f"value and gradient, `evolve`, {name}, time {time:,}": partial(
            against_value, partial(jaxrep.evolve, start="good", times=time, solver=solver)
        )
        for name, solver in SOLVERS.items()
        for time in (10, 1000)
    },
    "`equilibrium`, `Exact()`, n = 5000": lambda: alone(
        partial(jaxrep.equilibrium, paper(5000), jaxrep.Exact())
    ),
    "`equilibrium`, L1, n = 800": lambda: alone(partial(jaxrep.equilibrium, paper(800, "L1"))),
    "`equilibrium`, L1, n = 800, 800 cells": lambda: alone(
        partial(jaxrep.equilibrium, paper(800, "L1"), jaxrep.Grid(800))
    ),
    "`invasion_fitness`, the 16 action rules, L1, n = 200": action_rules,
    "`fit_mixture`, n = 500": fit_mixture,
    "`fit_model`, n = 500": fit_model,
    "`fit_decisions`, 5,070 decisions in 30 sessions": fit_to_a_log,
    "a second `jaxrep fit` of the sample file": second_fit,
}
if platform.machine() == "x86_64":
    for case in ("`simulate`, SS, n = 500", "`fixation`, 96 third-order norms, n = 50"):
        CASES[f"AVX2 alone: {case}"] = partial(with_flag, AVX2_ONLY, case)


def measured(case, environment=None):
    """The cells of a case's row."""
    command = [sys.executable, __file__, "--only", case]
    line = subprocess.check_output(command, text=True, env=environment)
    return [cell.strip() for cell in line.split("|")[1:-1]]


ON_THE_PAGE = (
    "`simulate`, SS, n = 50",
    "`simulate`, SS, n = 5000",
    "a scan of `step`, n = 50",
    "the same as one function, n = 50",
    "`vmap`, 128 keys, SS, n = 50",
    "`sweep` with shared noise, 256 norms, n = 50",
    "`sweep` with shared noise, 256 rates, n = 50",
    "`fixation`, 96 third-order norms, n = 50",
    "value and gradient in two rates, `expect`, n = 50",
    "`fit_decisions`, 5,070 decisions in 30 sessions",
)


def draw(rows):
    from report import panels, save

    rates = {
        case.removesuffix(", n = 50").replace("`", ""): float(rate[1])
        for case, result, *_ in rows
        if re.fullmatch(r"(?!AVX2).*, n = 50", case) and (rate := re.search(r"(\S+) /s", result))
    }
    names = sorted(rates, key=rates.get)
    figure, ax = panels(1, 1, (8, 4))
    colours = ["0.7" if name.endswith("loop") else "C0" for name in names]
    ax.bar_label(ax.barh(names, [rates[x] for x in names], color=colours), fmt="%.1e", padding=3)
    ax.set(xscale="log", xlabel="opinions updated in a second, at n = 50")
    ax.margins(x=0.25)
    save(figure, "benchmark")


def main(arguments):
    if arguments[:1] == ["--only"]:
        warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
        first, result = CASES[arguments[1]]()
        # A case that works in other processes has no first call or memory of its own.
        own = f"{first:.1f} | {peak_megabytes():.0f}" if first else " | "
        print(f"| {arguments[1]} | {result} | {own} |")
        return
    # Imported here, so that matplotlib is no part of any case's memory.
    from report import as_table, write_csv, write_table

    # This process must not take hold of the device that the cases need.
    device = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind, end='')"]
    kind = subprocess.check_output(device, text=True)
    print(f"Python {platform.python_version()}, jax {jax.__version__}, device {kind}")
    print(f"{os.cpu_count()} cores of {processor()}")
    print(f"\n{as_table(HEADER, [])}", flush=True)
    rows = []
    for name in CASES:
        if not arguments or any(word in name for word in arguments):
            rows.append(measured(name))
            print(f"| {' | '.join(rows[-1])} |", flush=True)
    if not arguments:
        write_csv("benchmark", HEADER, rows)
        shown = [row[:2] for row in rows if row[0] in ON_THE_PAGE]
        write_table("performance.md", "benchmark", HEADER[:2], shown)
        draw(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
