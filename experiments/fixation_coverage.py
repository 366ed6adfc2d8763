"""How often two of fixation's standard errors hold a long run's value, and runs settle."""

import warnings

import jax
import numpy as np
from report import write_csv
from tqdm import tqdm

import jaxrep

NORMS = jaxrep.Norm.stack(["SC", "SS", "SJ", "L1", "L8", "ALLD"])
MIXED = ~np.eye(len(NORMS), dtype=bool)
SEEDS = 100
# For each `n`, `e1` and `e2`, the values of `time` and `burn_in`.
SETTINGS = {
    (8, 0.1, 0.1): [(220, 20), (220, None)],
    (8, 0.005, 0.005): [(5500, 500), (5500, None)],
    (30, 0.02, 0.02): [(1100, 100), (1100, None), (200, None)],
    (8, 0, 0.001): [(1100, 100), (4400, None)],
    (30, 0, 0.001): [(1100, 100)],
}


def within(errors, results, long, name):
    """For each seed, where the estimate lies within so many standard errors of the long run's."""
    gaps = np.array([getattr(result, name) for result in results]) - np.array(getattr(long, name))
    return np.abs(gaps) <= errors * np.array([getattr(x, f"{name}_stderr") for x in results])


warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
rows = []
for (n, e1, e2), times in SETTINGS.items():
    model = jaxrep.Model("SS", n=n, e1=e1, e2=e2)
    first, *keys = jax.random.split(jax.random.key(len(rows)), SEEDS + 1)
    long = jaxrep.fixation(model, NORMS, first, benefit=3, time=300_000, burn_in=20_000)
    for time, burn_in in times:
        results = [
            jaxrep.fixation(model, NORMS, key, benefit=3, time=time, burn_in=burn_in)
            for key in tqdm(keys, desc=f"n = {n}, e2 = {e2}")
        ]
        settled = np.array([result.settled for result in results])
        shares = [
            within(2, results, long, "probability")[:, MIXED],
            within(2, results, long, "log_probability")[:, MIXED],
            within(2, results, long, "abundance"),
            np.array([np.isfinite(result.abundance_stderr).all() for result in results]),
            settled[:, MIXED],
            (settled & ~within(3, results, long, "log_probability"))[:, MIXED],
        ]
        setting = [n, e1, e2, f"{time:,}", burn_in or "none"]
        rows.append([*setting, *(f"{share.mean():.1%}" for share in shares)])
settings = ["n", "e1", "e2", "time", "burn-in"]
write_csv(
    "fixation",
    [*settings, "probability", "logarithm", "abundance", "finite", "settled", "misleading"],
    rows,
)
