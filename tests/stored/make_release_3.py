"""Write half-finished stores and runs of jaxrep 0.3.0, and beside each what the finished job gives.

    cd tests && python -m stored.make_release_3 stored/half-0.3

Run it only with that release, because later ones must resume these very files.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxrep
from jaxrep._runner import workers

from . import make_half_finished as half

CONFIG = SimpleNamespace(limit=0.5)


def record(run):
    well_regarded = np.mean(np.asarray(run.individual_goodness) > CONFIG.limit)
    return {"well_regarded": well_regarded, "payoffs": run.payoffs(3)}


def sweep(out, model, record=None):
    options = {"replicates": 2, "time": 40, "burn_in": 8, "progress": False}
    over = half.NORMS | {"e2": [0.05, 0.2]}
    return jaxrep.sweep(model, half.KEY, over=over, out=out, record=record, **options)


SWEEPS = {
    "sweep": {"model": half.model()},
    "sweep-record": {"model": half.model(), "record": record},
    "sweep-own": {"model": half.model(half.MAJORITY)},
    "sweep-own-record": {"model": half.model(half.MAJORITY), "record": record},
}
FIXATIONS = {
    "fixation": {"model": half.model(), "norms": ["L1", "SJ", "ALLC", "ALLD"]},
    "fixation-own": half.FIXATIONS["fixation-own"],
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    workers.usable_cores = lambda: 1
    for name, job in SWEEPS.items():
        with half.every_other_piece():
            sweep(folder / name, **job)
        (folder / name / "sweep.nc").rename(folder / f"{name}-finished.nc")
    for name, job in FIXATIONS.items():
        with half.every_other_piece():
            result = half.fixation(folder / name, **job)
        arrays = {field: getattr(result, field) for field in half.FIXATION_FIELDS}
        np.savez_compressed(folder / f"{name}-finished.npz", **arrays)
    for name, model in half.RUNS.items():
        first = jaxrep.simulate(model, half.KEY, time=20)
        jaxrep.save_run(folder / f"{name}.nc", first)
        np.savez_compressed(folder / f"{name}-finished.npz", **half.finished(first))
