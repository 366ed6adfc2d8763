"""How often a run's errors hold the truth, and how often a run that is too short passes."""

import itertools
import warnings

import jax
import numpy as np
from report import PAPER_NORMS, write_csv

import jaxrep

warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
AVERAGES = ("cooperation", "mean_goodness")
seeds = itertools.count()


def new_key():
    return jax.random.key(next(seeds))


def runs_of(model, time, count=200):
    return [jaxrep.simulate(model, new_key(), time=time, burn_in=time // 11) for _ in range(count)]


def truth(model):
    """From the exact chain, or for a third-order norm from one very long run."""
    if model.norm.order == 3:
        run = jaxrep.simulate(model, new_key(), time=1_000_000, burn_in=100_000)
        return np.array([getattr(run, name) for name in AVERAGES])
    with jax.enable_x64(True):
        precise = model.replace(e1=float(model.e1), e2=float(model.e2))
        mean = float(jaxrep.equilibrium(precise, jaxrep.Exact()).mean)
    return np.array([model.e1 + (1 - 2 * model.e1) * mean, mean])


def measured(runs, true):
    """How many errors each run's averages lie from the truth, and which runs are settled."""
    values = np.array([[getattr(run, name) for name in AVERAGES] for run in runs])
    errors = np.array([[each[name] for name in AVERAGES] for each in (run.stderr for run in runs)])
    return np.abs(values - true) / np.maximum(errors, 1e-30), np.array([x.settled for x in runs])


def coverage(runs, true):
    distance, settled = measured(runs, true)
    return [f"{share:.1%}" for share in (*(distance <= 2).mean(axis=0), settled.mean())]


def adequate_runs():
    rows = []
    for n, rate, time in [(500, 0.1, 1100), (20, 0.1, 1100), (20, 0.01, 11_000)]:
        for norm in PAPER_NORMS:
            model = jaxrep.Model(norm, n=n, e1=rate, e2=rate)
            rows.append([norm, n, rate, f"{time:,}", *coverage(runs_of(model, time), truth(model))])
    write_csv(
        "runs-long-enough",
        ["norm", "n", "e1 = e2", "time", "cooperation", "goodness", "settled"],
        rows,
    )


def short_runs():
    rows = []
    cases = [("SC", 500, 1e-3), ("L8", 100, 1e-3)]
    cases += [(norm, 20, e2) for norm in ("SC", "SJ", "L7", "L8") for e2 in (1e-4, 3e-3)]
    for norm, n, e2 in cases:
        model = jaxrep.Model(norm, n=n, e1=0, e2=e2)
        true = truth(model)
        for time in (1100, 5500) if n == 20 and e2 > 1e-3 else (1100,):
            distance, settled = measured(runs_of(model, time, 100), true)
            far = distance.max(axis=1) > 3
            shares = (f"{x.mean():.0%}" for x in (far, settled, far & settled))
            rows.append([norm, n, e2, f"{time:,}", *shares])
    write_csv("runs-too-short", ["norm", "n", "e2", "time", "far off", "settled", "both"], rows)


def runs_with_no_burn_in():
    rows = []
    for norm, n, e1, e2, time in [
        ("SS", 500, 0.1, 0.1, 1100),
        ("SJ", 500, 0.1, 0.1, 1100),
        ("SH", 20, 0.02, 0.02, 300),
        ("SH", 20, 0.02, 0.02, 2200),
        ("SJ", 20, 0.01, 0.01, 11_000),
        ("SC", 20, 0, 0.003, 5500),
        ("SH", 20, 0, 0.001, 11_000),
        ("SH", 50, 0, 0.0001, 200),
    ]:
        model = jaxrep.Model(norm, n=n, e1=e1, e2=e2)
        runs = [jaxrep.simulate(model, new_key(), time=time) for _ in range(100)]
        finite = np.mean([np.isfinite(run.stderr["cooperation"]) for run in runs])
        rows.append([norm, n, e1, e2, f"{time:,}", *coverage(runs, truth(model)), f"{finite:.1%}"])
    header = ["norm", "n", "e1", "e2", "time", "cooperation", "goodness", "settled", "finite"]
    write_csv("runs-no-burn-in", header, rows)


def mixed_runs():
    """The truth is the mean of all the runs."""
    rows = []
    for norms, counts in [
        (["SJ", "SS", "ALLD"], [49, 0, 1]),
        (["L1", "ALLC", "ALLD"], [44, 1, 5]),
        ([*jaxrep.LEADING_EIGHT, "ALLC", "ALLD"], [5] * 10),
    ]:
        runs = runs_of(jaxrep.Model(norms, n=50, counts=counts, e1=0.02, e2=0.02), 2200)
        row = [", ".join(f"{count} {norm}" for norm, count in zip(norms, counts, strict=True))]
        pairs = [
            [(getattr(run, name), run.stderr[name]) for run in runs]
            for name in ("group_cooperation", "group_goodness")
        ]
        for each in [*pairs, [(run.payoffs(3), run.payoffs_stderr(3)) for run in runs]]:
            values, errors = np.array(each).swapaxes(0, 1)
            covered = np.abs(values - values.mean(axis=0)) <= 2 * errors
            row.append(f"{covered[np.isfinite(values)].mean():.1%}")
        rows.append([*row, f"{np.mean([run.settled for run in runs]):.1%}"])
    write_csv(
        "runs-mixed",
        ["population", "group cooperation", "group goodness", "payoffs", "settled"],
        rows,
    )


def runs_until():
    rows = []
    for norm, rate, stderr in [("SC", 0.02, 0.03), ("SJ", 0.02, 0.005), ("SS", 0.1, 0.005)]:
        model = jaxrep.Model(norm, n=20, e1=rate, e2=rate)
        runs = [
            jaxrep.simulate_until(model, new_key(), stderr=stderr, max_time=10**6)
            for _ in range(200)
        ]
        time = np.median([run.state.time for run in runs])
        rows.append([norm, rate, stderr, f"{time:,.0f}", *coverage(runs, truth(model))[:2]])
    write_csv(
        "runs-until",
        ["norm", "e1 = e2", "stderr", "median time", "cooperation", "goodness"],
        rows,
    )


if __name__ == "__main__":
    mixed_runs()
    adequate_runs()
    short_runs()
    runs_until()
    runs_with_no_burn_in()
