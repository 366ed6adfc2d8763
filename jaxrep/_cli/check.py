"""`jaxrep check`."""

import os
import platform
import time
import warnings
from importlib.metadata import version

import jax
import typer

from .. import __version__
from .._device.backend import default_device
from . import known_answers
from .known_answers import Known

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
    checks = known_answers.RUNS | known_answers.BATCHES | known_answers.SOLVES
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
