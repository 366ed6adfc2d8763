"""How often the errors of simulated slopes and fits hold the truth: `slopes.py [slopes] [fits]`.

It writes the tables of fits and of further slopes in docs/tables, in about 10 minutes on two
cores. `gradients.py` writes the main table of slopes.
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from report import code_blocks, write_csv

import jaxrep

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracles import brute_force

SEEDS, DATA_SETS = 400, 200


def on_all_cores(function, count):
    keys = list(jax.random.split(jax.random.key(0), count))
    first = function(keys[0])
    with ThreadPoolExecutor(2) as pool:
        return jax.tree.map(lambda *x: np.stack(x), first, *pool.map(function, keys[1:]))


def exact_slope(average, model, name, value):
    """By a one-sided difference of second order, which also serves at an edge."""
    slopes, value, step = [], np.asarray(value, float), 1e-5
    with jax.enable_x64(True):
        model = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, model)
        for direction in step * np.eye(value.size).reshape(-1, *value.shape):
            sign = -1 if (value + 2 * direction > 1).any() else 1
            points = (value + sign * x * direction for x in range(3))
            found = [np.asarray(average(model.replace(**{name: point}))) for point in points]
            slopes.append(sign * np.tensordot([-1.5, 2, -0.5], found, 1) / step)
    return np.stack(slopes, axis=-1).reshape(found[0].shape + value.shape)


def covered(model, values, truth, average="cooperation", **options):
    """For each parameter, the share of its slopes that lie within two errors of the truth."""

    def slopes(key):
        found = jaxrep.sensitivity(model, key, list(values), **options)
        return {name: (found.slope[name][average], found.stderr[name][average]) for name in values}

    return {
        name: np.mean(np.abs(slope - exact_slope(truth, model, name, values[name])) <= 2 * error)
        for name, (slope, error) in on_all_cores(slopes, SEEDS).items()
    }


def first_units(model):
    return jaxrep.evolve(model, "bad", [1, 2, 3], jaxrep.Exact()).mean.mean()


def of_three(model):
    norms = [model.norm[0], model.norm[0], model.norm[1]]
    opinions = brute_force(norms, e1=float(model.e1), e2=float(model.e2)).opinions
    members = np.array([[0.5, 0.5, 0], [0, 0, 1]])
    return members @ opinions @ members.T


def percents(shares):
    return "; ".join(f"{100 * x:.1f}" for x in shares.values())


def slopes():
    cases = {}
    rates = {"e1": 0.05, "e2": 0.1}
    model = jaxrep.Model("SS", n=50, **rates)
    short = {"average": "mean_goodness", "time": 3, "start": "bad", "replicates": 500}
    found = covered(model, rates, first_units, **short)
    cases["goodness over 3 units, 500 times, against `evolve`"] = found
    mixed = jaxrep.Model(["L1", "SJ"], counts=[2, 1], **rates)
    found = covered(mixed, rates, of_three, "group_goodness", time=20_000, burn_in=100)
    cases["goodness by group at n = 3, against brute force"] = found
    rows = [[case, percents(shares)] for case, shares in cases.items()]
    write_csv("slopes-other", ["case", "%"], rows)


def fits():
    """The mechanism and the treatments are those of the page."""
    page = {}
    exec(code_blocks("gradients.md")[0][0], page)
    truth, far = (
        {"mercy.excuse": 0.6, "mercy.grudge": 0.3},
        {"mercy.excuse": 0.1, "mercy.grudge": 0.8},
    )
    village = page["village"].replace(**truth)
    groups = [page["group_of_six"](norm).replace(**truth) for norm in ("SJ", "SS", "ALLB")]

    def from_histograms(key):
        keys = jax.random.split(key, 11)
        data = histograms(keys[1:])
        solver = jaxrep.Simulated(keys[0], time=10_100, burn_in=100, progress=False)
        return jaxrep.fit_model(data, village.replace(**far), free=list(truth), solver=solver)

    def from_averages(key):
        keys = jax.random.split(key, (4, 100))
        data = jnp.stack([sessions(model, x) for model, x in zip(groups, keys[1:], strict=True)])
        means, errors = data.mean(axis=1), data.std(axis=1, ddof=1) / 10
        solver = jaxrep.Simulated(keys[0, 0], time=30, replicates=1000, progress=False)
        models, name = [model.replace(**far) for model in groups], "cooperation"
        return jaxrep.fit_averages(models, {name: means}, {name: errors}, free=truth, solver=solver)

    def holds(fit, key):
        found = fit(key)
        ends = {name: found.interval(name) for name in truth}
        within = [ends[name][0] <= value <= ends[name][1] for name, value in truth.items()]
        return np.array([*within, *(found.stderr[name] for name in truth), found.converged])

    histograms = jax.jit(
        jax.vmap(lambda x: jaxrep.simulate(village, x, time=400, burn_in=100).histogram)
    )
    sessions = jax.jit(
        jax.vmap(lambda model, x: jaxrep.simulate(model, x, time=30).cooperation, (None, 0))
    )
    rows = []
    for case, fit in {
        "10 histograms of 300 units, n = 30": from_histograms,
        "cooperation in 3 treatments, each of 100 groups of six for 30 units": from_averages,
    }.items():
        found = on_all_cores(partial(holds, fit), DATA_SETS)
        shares, errors = 100 * found.mean(axis=0), np.median(found, axis=0)
        cells = ("{:.1f}; {:.1f}".format(*shares), "{2:.3f}; {3:.3f}".format(*errors))
        rows.append([case, *cells, f"{shares[4]:.1f}"])
        print(*rows[-1], flush=True)
    write_csv("fits-simulated", ["data", "% covered", "median errors", "% converged"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
    for study in (slopes, fits):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
