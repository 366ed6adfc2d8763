"""How often fit_model's 95% intervals hold the truth, in 200 data sets at the paper's setting."""

import jax
import numpy as np
from report import print_table
from tqdm import tqdm

import jaxrep


def replicates(model, key):
    keys = jax.random.split(key, 10)
    return jax.vmap(lambda key: jaxrep.simulate(model, key, time=150, burn_in=50).histogram)(keys)


rows = []
for norm in ("SS", "SH"):
    truth = jaxrep.Model(norm, n=500, e1=0.1, e2=0.1)
    keys = tqdm(jax.random.split(jax.random.key(len(rows)), 200), desc=norm)
    fits = [jaxrep.fit_model(replicates(truth, k), truth.replace(e1=0.4, e2=0.35)) for k in keys]
    rows.append([norm, sum(bool(fit.converged) for fit in fits)])
    for rate in ("e1", "e2"):
        low, high = np.array([fit.interval(rate) for fit in fits]).T
        spread = np.std([fit.estimates[rate] for fit in fits])
        rows[-1] += [f"{np.mean((low < 0.1) & (high > 0.1)):.1%}", f"{spread:.1e}"]
print_table(["norm", "converged", "e1 covered", "e1 SD", "e2 covered", "e2 SD"], rows)
