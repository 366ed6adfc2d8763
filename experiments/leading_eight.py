"""The leading eight side by side, and their goodness against observation."""

import jax
import numpy as np
from report import panels, save

import jaxrep
from jaxrep import plot

key, base = jax.random.key(0), jaxrep.Model("L1", n=200, e1=0.03, e2=0.1)

figure, axes = panels(2, 4, (12, 4.8), sharex=True)
for norm, ax in zip(jaxrep.LEADING_EIGHT, axes.flat, strict=True):
    model = base.replace(norm=norm)
    run = jaxrep.simulate(model, key, time=2200, burn_in=200)
    plot.histogram(run.histogram, jaxrep.equilibrium(model), ax=ax)
    ax.set_title(f"{norm}: cooperation {run.cooperation:.2f}")
save(figure, "leading-eight")

over = {"norm": jaxrep.LEADING_EIGHT, "observation": np.linspace(0.1, 1, 10)}
dataset = jaxrep.sweep(base, key, over=over, replicates=2, time=2500, burn_in=500)
figure, ax = panels(1, 1, (7.5, 4.2))
plot.sweep_lines(dataset, "observation", theory=base, ax=ax)
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
save(figure, "observation")
