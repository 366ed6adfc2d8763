"""How often fit_model's 95% intervals hold the truth, for each form that the data can take."""

from functools import partial

import jax
import numpy as np
from report import write_csv
from tqdm import tqdm

import jaxrep

TRIALS = 200


def pooled(model, key, snapshots):
    return jaxrep.simulate(model, key, time=50 + snapshots, burn_in=50).histogram


def replicates(model, key):
    return jax.vmap(partial(pooled, model, snapshots=100))(jax.random.split(key, 10))


def series(model, key, snapshots):
    return jaxrep.simulate(model, key, time=50 + snapshots, series=True).series.histogram[50:]


DATA = {
    "one histogram of 1,000 snapshots": partial(pooled, snapshots=1000),
    "one histogram of 100 snapshots": partial(pooled, snapshots=100),
    "10 runs of 100 snapshots": replicates,
    "one series of 1,000": partial(series, snapshots=1000),
    "one series of 40": partial(series, snapshots=40),
}


def coverage(fits, rate):
    if np.mean([fit.identified[rate] for fit in fits]) < 0.5:
        return "not identified"
    low, high = np.array([fit.interval(rate) for fit in fits]).T
    return f"{np.mean((low < 0.1) & (high > 0.1)):.1%}"


rows = []
for description, make in DATA.items():
    make = jax.jit(make)
    for norm in ("SS", "SH", "GBGG", "SC"):
        truth = jaxrep.Model(norm, n=50, e1=0.1, e2=0.1)
        keys = tqdm(jax.random.split(jax.random.key(len(rows)), TRIALS), desc=norm)
        data = [make(truth, key) for key in keys]
        fits = [jaxrep.fit_model(each, truth.replace(e1=0.4, e2=0.35)) for each in data]
        divisor = np.sum(data[0].samples) / np.median([fit.effective_samples for fit in fits])
        converged = sum(bool(fit.converged) for fit in fits)
        shares = [coverage(fits, rate) for rate in ("e1", "e2")]
        rows.append([description, norm, converged, *shares, f"{divisor:.1f}"])
header = ["data", "norm", "converged", "e1 covered", "e2 covered", "samples worth one"]
write_csv("fits-by-theory", header, rows)
