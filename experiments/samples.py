"""Write the sample data files: SS at n = 60, e1 = 0.1, e2 = 0.05."""

from pathlib import Path

import jax
import numpy as np

import jaxrep

folder = Path(__file__).parents[1] / "docs" / "samples"
n = 60
model = jaxrep.Model("SS", n=n, e1=0.1, e2=0.05)
run = jaxrep.simulate(model, jax.random.key(0), time=1100, burn_in=100)

counts = np.rint(run.histogram.mass * run.histogram.samples)
table = np.column_stack([np.arange(n + 1) / n, counts])
np.savetxt(folder / "histogram.csv", table, "%.6f,%d", header="goodness,count", comments="")
np.savetxt(folder / "goodness.txt", run.image.mean(axis=0), "%.6f", header="goodness")
np.savetxt(folder / "image.csv", run.image, "%d", delimiter=",")
