"""Third-order theory against simulation, over norms, n and observation, and what it refuses."""

import warnings

import jax
import numpy as np
from report import write_csv
from tqdm import tqdm

import jaxrep

warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
TRIALS = 100
NOISES = {
    "e1 = 0.03, e2 = 0.1": {"e1": 0.03, "e2": 0.1},
    "e1 = e2 = 0.01": {"e1": 0.01, "e2": 0.01},
    "e2 = 0.001, perception 0.05": {"e1": 0, "e2": 0.001, "perception_error": 0.05},
}


def errors(model):
    """The error in mean goodness, and the total variation."""
    burn_in = int(30 / (model.observation * max(model.e2, 0.01) ** 0.5)) + 1000
    time = burn_in + 2_000_000 // model.n
    try:
        theory = jaxrep.equilibrium(model)
    except jaxrep.NotDescribed:
        return np.nan, np.nan
    run = jaxrep.simulate(model, jax.random.key(0), time=time, burn_in=burn_in)
    return theory.mean - run.histogram.mean, jaxrep.total_variation(theory, run.histogram)


def worst(model):
    found = np.array([errors(model.replace(norm=norm)) for norm in jaxrep.LEADING_EIGHT])
    refused = [f"L{i + 1}" for i in np.flatnonzero(np.isnan(found[:, 0]))]
    if len(refused) == len(found):
        return "refused"
    place = np.nanargmax(np.abs(found[:, 0]))
    text = f"{found[place, 0]:+.3f} (L{place + 1}); {np.nanmax(found[:, 1]):.2f}"
    return f"{text}; not {', '.join(refused)}" if refused else text


def random_model(n, random):
    """Half of the norms are leading ones."""
    tables = random.random((2, 2, 2)) < 0.5, random.random((2, 2)) < 0.5
    if random.random() < 0.5:
        leading = jaxrep.Norm.stack(jaxrep.LEADING_EIGHT)[int(random.integers(8))]
        tables = leading.assess, leading.act
    e2 = 10 ** random.uniform(-3, -0.5)
    rates = {"e1": random.choice([0, e2, 0.05]), "observation": random.choice([1, 1, 0.5, 0.1])}
    return jaxrep.Model(jaxrep.Norm(*tables), n=n, e2=e2, **rates)


@jax.jit
def mean_or_nan(model):
    return jaxrep.equilibrium(model).mean


def answers(n):
    random, gaps = np.random.default_rng(n), []
    for _ in tqdm(range(TRIALS), desc=f"n = {n}"):
        model = random_model(n, random)
        if not np.isnan(mean := mean_or_nan(model)):
            time = 2000 + 1_000_000 // n
            run = jaxrep.simulate(model, jax.random.key(0), time=time, burn_in=2000)
            gaps.append(abs(mean - run.histogram.mean))
    return [n, TRIALS, len(gaps), f"{np.median(gaps):.3f}", f"{max(gaps):.3f}"]


settings = [(name, seen) for name in NOISES for seen in (1.0, 0.5, 0.1)]
rows = [
    [name, seen]
    + [worst(jaxrep.Model("L1", n=n, observation=seen, **NOISES[name])) for n in (50, 200, 800)]
    for name, seen in tqdm(settings)
]
write_csv("third-order", ["noise", "observation", "n = 50", "n = 200", "n = 800"], rows)
header = ["n", "models", "answered", "median error", "greatest error"]
write_csv("third-order-refusals", header, [answers(n) for n in (5, 20, 100)])
