"""The least empathy at which cooperation holds, by Newton's method and by bisection."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from report import panels, save, write_csv

import jaxrep
from jaxrep import plot
from jaxrep.mechanisms import Empathy, Independent

jax.config.update("jax_enable_x64", True)

# Empathy makes everyone's opinions matter, so those who always or never help judge sternly too.
NORMS, LABELS = ["SJ", "GBBG-CC", "GBBG-DD"], ["discriminate", "always help", "never help"]
START, BENEFIT = [0.4, 0.2, 0.4], 5


def population(empathy):
    mechanisms = [Independent(), Empathy(empathy)]
    options = {"e1": 0.02, "e2": 0.02, "one_sided_error": True, "mechanisms": mechanisms}
    return jaxrep.Model(NORMS, n=math.inf, shares=START, **options)


@jax.jit
@jax.value_and_grad
def late_growth(empathy, time):
    """How fast defectors grow at this time. On the edge of the basin they come to rest."""
    course = jaxrep.replicator(population(empathy), [time - 1, time], benefit=BENEFIT)
    return jnp.diff(jnp.log(course.shares[:, 2]))[0]


def cooperation_holds(empathy):
    return jaxrep.replicator(population(empathy), 300, benefit=BENEFIT).cooperation > 0.5


# The later the time, the sharper the root, so each search starts from the last one's answer.
empathy, rows = 0.9, []
for time in (1.0, 2.0, 4.0, 8.0, 16.0):
    for _ in range(4):
        growth, slope = late_growth(empathy, time)
        empathy = float(np.clip(empathy - growth / slope, 0, 1))
    rows.append([f"Newton, time {time:g}", f"{empathy:.6f}"])

low, high = 0.0, 1.0
assert cooperation_holds(high) and not cooperation_holds(low)
while high - low > 2e-6:
    middle = (low + high) / 2
    low, high = (low, middle) if cooperation_holds(middle) else (middle, high)
rows.append(["bisection, time 300", f"{high:.6f}"])
write_csv("least-empathy", ["method", "least empathy"], rows)
assert abs(empathy - high) < 1e-5

figure, axes = panels(1, 2, (11, 4.3))
for ax, chance in zip(axes, (empathy - 0.02, empathy + 0.02), strict=True):
    model = population(chance)
    path = jaxrep.replicator(model, np.linspace(0, 60, 200), benefit=BENEFIT)
    plot.simplex(jaxrep.phase_portrait(model, benefit=BENEFIT), path, names=LABELS, ax=ax)
    ax.set_title(f"empathy {chance:.3f}")
save(figure, "least-empathy")
