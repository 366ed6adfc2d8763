"""`jaxrep check`: calls whose results are the same on every device, and what those are."""

import hashlib
import os
import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import typer

from .. import (
    Exact,
    Grid,
    Model,
    Norm,
    Run,
    __version__,
    equilibrium,
    fixation,
    mean_field,
    simulate,
)
from .. import mechanisms as M
from .._device.backend import default_device

# Enough for an accelerator to play them side by side.
_RUNS, _TIME = 2048, 200


class Known(NamedTuple):
    compute: Callable[[], str | float]
    answer: str | float
    # How far a number may be off. A text must be the same.
    tolerance: float = 0.0
    # For a call that is worth timing, the opinions that it updates.
    updates: float = 0.0


def fingerprint(run: Run) -> str:
    """Of the final opinions, and of exact counts that every step has a part in."""
    arrays = (run.state.packed, run._tally.histogram.low, run._tally.games.low)
    return hashlib.sha256(b"".join(np.asarray(x, "<u4").tobytes() for x in arrays)).hexdigest()[:16]


def _model(norm: str | list = "SS", **changes: object) -> Model:
    return Model(norm, **{"n": 33, "e1": 0.1, "e2": 0.1} | changes)  # pyright: ignore[reportArgumentType]


def _one_run(norm: str | list = "SS", time: int = 1000, **changes: object) -> str:
    model = _model(norm, **changes)
    return fingerprint(simulate(model, jax.random.key(2022), time=time, start="random"))


def _mixed() -> str:
    generous = Norm(np.float32([[0.9, 0.1], [0.7, 1.0]]), np.float32([0.05, 0.95]))  # pyright: ignore[reportArgumentType]
    noise = {"observation": [0.9, 0.6], "recipient_error": 0.01, "one_sided_error": True}
    mechanisms = [M.Rounds(), M.Gossip(0.3)]
    return _one_run(["L1-IS", generous], counts=[20, 13], mechanisms=mechanisms, **noise)


def _network() -> str:
    ring = [(node, (node + step) % 33) for node in range(33) for step in (1, 2)]
    mechanisms = [M.Independent(3, 2), M.Empathy(0.2), M.Scores(-2, 3), M.Neighbours()]
    return _one_run("L8", graph=ring, perception_error=0.05, mechanisms=mechanisms)


@jax.jit
def _over_keys(words: jax.Array) -> Run:
    return jax.vmap(lambda key: simulate(_model(n=50), key, time=_TIME))(words)


@jax.jit
def _over_rates(rates: jax.Array) -> Run:
    key = jax.random.key(2022)
    return jax.vmap(lambda e2: simulate(_model(n=50, e2=e2), key, time=_TIME))(rates)


def _keys() -> str:
    return fingerprint(_over_keys(jnp.arange(2 * _RUNS, dtype=jnp.uint32).reshape(-1, 2)))


def _rates() -> str:
    return fingerprint(_over_rates(jnp.asarray(np.arange(_RUNS) / (4 * _RUNS), float)))


def _fixation() -> float:
    model, norms = _model(n=50, e1=0, e2=0.02), Norm.all(3)[::33]
    found = fixation(model, norms, jax.random.key(2022), benefit=3, time=_TIME, progress=False)
    return float(np.nanmean(found.help_given, dtype=float))


def _mean(solver: Exact | Grid, e2: jax.Array | float = 0.1) -> jax.Array:
    return equilibrium(_model(n=500, e2=e2), solver).mean


def _public() -> float:
    model = _model("L1", e1=0.02, e2=0.02, one_sided_error=True, mechanisms=M.Institution())
    return float(mean_field(model).mean_goodness)


RUNS = {
    "one run": Known(_one_run, "570f174bca4ee6d2"),
    "rare errors": Known(partial(_one_run, "SC", e1=0, e2=1e-4), "60d2b428ce703972"),
    "a mixture with gossip": Known(_mixed, "9e9cadf626dee4be"),
    "a network with scores": Known(_network, "005161b48c1569ac"),
    "n = 3000": Known(partial(_one_run, time=3, n=3000, self_pairing=False), "3251e1ed3c1e1ecc"),
}
BATCHES = {
    f"{_RUNS} keys": Known(_keys, "aa641fe6fa128e64", updates=_RUNS * _TIME * 50**2),
    f"{_RUNS} rates": Known(_rates, "b0c754b14d95ea78", updates=_RUNS * _TIME * 50**2),
    "fixation, 64 norms": Known(_fixation, 0.4743646, 3e-7, updates=2016 * 49 * _TIME * 50**2),
}
SOLVES = {
    "exact equilibrium": Known(lambda: float(_mean(Exact())), 0.765484, 2e-5),
    "grid equilibrium": Known(lambda: float(_mean(Grid())), 0.765484, 2e-5),
    "its slope in e2": Known(lambda: float(jax.grad(partial(_mean, Grid()))(0.1)), -1.16197, 1e-3),
    "public mean field": Known(_public, 0.961511, 2e-5),
}


_SETTINGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "JAXREP_XLA_HINTS", "JAX_DEFAULT_MATMUL_PRECISION")


def check() -> None:
    """Compare runs and solves on the default device with their known answers, and time some."""
    device = default_device()
    libraries = (f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    print(f"jaxrep {__version__}", *libraries, sep=", ")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"{device.device_kind} ({device.platform}), one of {jax.local_device_count()} devices")
    for name in filter(os.environ.get, _SETTINGS):
        print(f"{name}={os.environ[name]}")
    print("\n| check | outcome | first call, s | opinions a second |\n|---|---|---|---|")
    checks = RUNS | BATCHES | SOLVES
    # The answers are those of float32, in which a chance has other digits.
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        failed = [name for name, known in checks.items() if not _passes(name, known)]
    if failed:
        print(f"\nFAILED: {', '.join(failed)}. Do not trust this device's results; report this.")
        raise typer.Exit(1)
    print(f"\nAll {len(checks)} checks passed on the {device.platform.upper()}.")


def _passes(name: str, known: Known) -> bool:
    seconds, outcome = [], "ok"
    for _ in range(2 if known.updates else 1):
        began = time.perf_counter()
        try:
            found = known.compute()
        except Exception as error:
            # The other checks are still worth reporting.
            found = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        seconds.append(time.perf_counter() - began)
        if not _agrees(found, known):
            outcome = f"FAILED: {found}, not {known.answer}".replace("|", "/")
            break
    rate = f"{known.updates / seconds[1]:.1e}" if len(seconds) > 1 else ""
    print(f"| {name} | {outcome} | {seconds[0]:.1f} | {rate} |", flush=True)
    return outcome == "ok"


def _agrees(found: str | float, known: Known) -> bool:
    if isinstance(found, str) or isinstance(known.answer, str):
        return found == known.answer
    return abs(found - known.answer) <= known.tolerance
