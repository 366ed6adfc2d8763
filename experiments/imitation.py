"""The coverage of the errors of `imitate`, and its approach to `fixation`."""

import warnings

import jax
import numpy as np
from report import with_error, write_csv
from tqdm import tqdm

import jaxrep

RUNS = 100
# For each set of norms and strength of selection, the values of `mutation` and `time`.
COVERAGE = {
    (("L1", "ALLC", "ALLD"), 1): [(0.1, 30_000), (0.1, 3000), (0.01, 100_000), (0.01, 10_000)],
    (("L6", "ALLC", "ALLD"), 5): [(0.1, 30_000), (0.01, 100_000)],
    (("SS", "SJ", "SH"), 0): [(0.1, 10_000), (0.001, 30_000)],
}


def keys(count, seed):
    return jax.random.split(jax.random.key(seed), count)


@jax.jit
def runs(model, keys, selection, mutation, time):
    game = {"benefit": 5, "selection": selection, "mutation": mutation}
    return jax.vmap(lambda x: jaxrep.imitate(model, x, time=time, burn_in=time // 10, **game))(keys)


def coverage():
    rows = []
    for (names, selection), settings in tqdm(COVERAGE.items()):
        model = jaxrep.Model(list(names), counts=[4, 3, 3], n=10, e1=0.05, e2=0.05)
        for mutation, length in settings:
            found = runs(model, keys(RUNS, len(rows)), selection, mutation, length)
            truth = jaxrep.imitate(
                model,
                jax.random.key(1000 + len(rows)),
                benefit=5,
                selection=selection,
                mutation=mutation,
                time=10**7,
                burn_in=10**5,
            )
            gaps = [
                np.abs(getattr(found, name) - getattr(truth, name)) / found.stderr[name]
                for name in ("abundance", "cooperation")
            ]
            misleading = found.settled[:, None] & (np.column_stack(gaps) > 3)
            shares = [gaps[0] <= 2, gaps[1] <= 2, found.settled, misleading]
            setting = [", ".join(names), selection, mutation, f"{length:,}"]
            rows.append([*setting, *(f"{share.mean():.1%}" for share in shares)])
    settings = ["norms", "selection", "mutation", "time"]
    header = [*settings, "abundance", "cooperation", "settled", "misleading"]
    write_csv("imitation", header, rows)


def rare_mutation():
    rows = []
    for name in ("L1", "L8"):
        names, (first, *others) = [name, "ALLC", "ALLD"], keys(4, len(rows))
        model = jaxrep.Model(names, counts=[10, 0, 0], n=10, e1=0.05, e2=0.05)
        results = [
            jaxrep.imitate(model, key, benefit=5, mutation=x, time=10_000 / x, burn_in=10**4)
            for key, x in zip(others, (1 / 64, 1 / 512, 1 / 4096), strict=True)
        ]
        results.append(jaxrep.fixation(model, names, first, benefit=5, time=10**5, burn_in=100))
        shares = (with_error(x.abundance[0], x.abundance_stderr[0]) for x in results)
        rows.append([name, *shares])
    header = ["norm", "mutation 1/64", "1/512", "1/4,096", "`fixation`"]
    write_csv("rare-mutation", header, rows)


if __name__ == "__main__":
    # Some runs are too short on purpose.
    warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
    coverage()
    rare_mutation()
