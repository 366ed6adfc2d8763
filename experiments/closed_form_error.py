"""How far the closed form is from the exact chain, over n and e2."""

import warnings

import jax
import numpy as np
from matplotlib.colors import LogNorm
from report import PAPER_NORMS, panels, save

import jaxrep

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
sizes, errors = [10, 20, 50, 100, 200, 500, 1000, 2000], np.geomspace(0.001, 0.3, 11)


@jax.jit
def distance(model):
    exact = jaxrep.equilibrium(model, jaxrep.Exact())
    return jaxrep.total_variation(exact, jaxrep.closed_form(model, classes=2000))


figure, axes = panels(1, 4, (12, 3.1), sharey=True)
for norm, ax in zip(PAPER_NORMS, axes, strict=True):
    table = [[distance(jaxrep.Model(norm, n=n, e1=0.1, e2=e2)) for e2 in errors] for n in sizes]
    ax.set(title=norm, xlabel="e2", xscale="log", yscale="log")
    picture = ax.pcolormesh(errors, sizes, table, norm=LogNorm(0.002, 0.3), shading="gouraud")
    ax.plot(errors, 5 / errors, "w--")
    ax.set(xlim=errors[[0, -1]], ylim=(sizes[0], sizes[-1]))
axes[0].set_ylabel("n")
figure.colorbar(picture, ax=axes, label="total variation", extend="both")
save(figure, "closed-form-error")
