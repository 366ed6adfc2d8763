"""`jaxrep check`: calls whose results are the same on every device, and what those are."""

import hashlib
import os
import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import typer

from .. import (
    Distribution,
    Exact,
    Grid,
    Mixture,
    Model,
    Norm,
    Run,
    __version__,
    equilibrium,
    evolve,
    fit_mixture,
    fit_model,
    fixation,
    imitate,
    init,
    mean_field,
    simulate,
    step,
    sweep,
)
from .. import mechanisms as M
from .._device.backend import default_device, runs_on_cpu

_ImageAndGifts: TypeAlias = tuple[jax.Array, jax.Array]
_TIME = 200
_UPDATES_IN_A_RUN = _TIME * 50**2


class Known(NamedTuple):
    compute: Callable[[], str | float]
    answer: str | float
    # How far a number may be off. A text must be the same.
    tolerance: float = 0.0
    # For a call that is worth timing, the opinions that it updates.
    updates: float = 0.0
    # The opinions a second that docs/tables/gpu.csv estimates for such a call on an A100.
    estimate: float = 0.0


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


def _checksum(*arrays: jax.Array | np.ndarray) -> jax.Array:
    """Of integers. It is taken on the device, so that copying results is no part of the time."""

    def of_one(array: jax.Array | np.ndarray) -> jax.Array:
        odd = 2 * jnp.arange(array.size, dtype=jnp.uint32) + 1
        mixed = (array.ravel().astype(jnp.uint32) ^ odd) * np.uint32(2654435761)
        return ((mixed ^ (mixed >> 15)) * odd).sum()

    return jnp.stack([of_one(array) for array in arrays]).sum()


def _words(runs: int) -> jax.Array:
    return jnp.arange(2 * runs, dtype=jnp.uint32).reshape(-1, 2)


def _checksum_of(runs: Run) -> jax.Array:
    return _checksum(runs.state.packed, runs._tally.histogram.low, runs._tally.games.low)


@partial(jax.jit, static_argnums=0)
def _keys(runs: int) -> jax.Array:
    return _checksum_of(jax.vmap(lambda key: simulate(_model(n=50), key, time=_TIME))(_words(runs)))


@partial(jax.jit, static_argnums=0)
def _rates(runs: int) -> jax.Array:
    key, rates = jax.random.key(2022), np.arange(runs, dtype=np.float32) / (4 * runs)
    return _checksum_of(jax.vmap(lambda e2: simulate(_model(n=50, e2=e2), key, time=_TIME))(rates))


@partial(jax.jit, static_argnums=0)
def _dense_loops(runs: int, n: int = 50) -> jax.Array:
    """The cooperation of Simple Standing, as one would find it in JAX without this library."""

    def cooperation(key: jax.Array) -> jax.Array:
        def play(carry: _ImageAndGifts, number: jax.Array) -> tuple[_ImageAndGifts, None]:
            image, gifts = carry
            for_pair, for_act, for_verdicts = jax.random.split(jax.random.fold_in(key, number), 3)
            donor, recipient = jax.random.randint(for_pair, (2,), 0, n)
            of_recipient = image[recipient]
            helped = of_recipient[donor] ^ jax.random.bernoulli(for_act, 0.1)
            verdicts = (helped | ~of_recipient) ^ jax.random.bernoulli(for_verdicts, 0.1, (n,))
            return (image.at[donor].set(verdicts), gifts + helped), None

        start = jnp.ones((n, n), bool), jnp.int32(0)
        return jax.lax.scan(play, start, jnp.arange(n * _TIME))[0][1] / (n * _TIME)

    return jax.vmap(cooperation)(jax.random.split(jax.random.key(0), runs)).mean()


def _batch(
    play: Callable[[int], jax.Array],
    runs: int,
    answer: float,
    estimate: float,
    tolerance: float = 0,
) -> Known:
    return Known(lambda: play(runs).item(), answer, tolerance, runs * _UPDATES_IN_A_RUN, estimate)


def _dense_loop() -> dict[str, Known]:
    # A CPU would take minutes over as many runs as fill an accelerator.
    runs = 256 if runs_on_cpu() else 65_536
    return {f"the dense loop, {runs:,} keys": _batch(_dense_loops, runs, 0.7133, 3.7e10, 3e-3)}


def _fixation() -> float:
    model, norms = _model(n=50, e1=0, e2=0.02, self_pairing=False), Norm.all(3)[:2048:8]
    found = fixation(model, norms, jax.random.key(2022), benefit=3, time=_TIME, progress=False)
    return float(np.nanmean(found.help_given, dtype=float))


def _sweep() -> float:
    options = {"replicates": 16_384, "time": 4, "burn_in": 0, "progress": False}
    data = sweep(_model(), jax.random.key(2022), over={"e2": [0.1]}, **options)
    return float(data.cooperation.astype(float).mean())


def _imitation() -> int:
    model = _model(["L1", "ALLC", "ALLD"], counts=[21, 6, 6])
    # Without selection, no rounding of a payoff can tip a choice.
    game = {"benefit": 5, "selection": 0, "mutation": 0.1}
    state = imitate(model, jax.random.key(2022), time=_TIME, burn_in=0, **game).state
    return _checksum(state.opinions.packed, state.groups).item()


def _own_loop() -> int:
    model = _model()
    game = init(model, jax.random.key(2022))
    game, acts = jax.lax.scan(lambda game, _: step(model, game), game, length=1000)
    return _checksum(game.image, acts.helped).item()


def _mean(solver: Exact | Grid, e2: jax.Array | float = 0.1) -> jax.Array:
    return equilibrium(_model(n=500, e2=e2), solver).mean


def _public() -> float:
    model = _model("L1", e1=0.02, e2=0.02, one_sided_error=True, mechanisms=M.Institution())
    return float(mean_field(model).mean_goodness)


@jax.jit
def _peaks(histogram: Distribution) -> Mixture:
    """Outside `jit`, so small a fit would be left to NumPy."""
    return fit_mixture(histogram, components=4).mixture


def _histogram() -> Distribution:
    return Distribution.from_counts(np.round(1e6 * equilibrium(_model(n=500), Exact()).mass))


def _fitted_peak() -> float:
    peaks = _peaks(_histogram())
    return float(peaks.means[peaks.weights.argmax()])


def _fitted_rate() -> float:
    return float(fit_model(_histogram(), _model(n=500, e1=0.2, e2=0.2)).estimates["e2"])


RUNS = {
    "one run": Known(_one_run, "570f174bca4ee6d2"),
    "rare errors": Known(partial(_one_run, "SC", e1=0, e2=1e-4), "60d2b428ce703972"),
    "a mixture with gossip": Known(_mixed, "9e9cadf626dee4be"),
    "a network with scores": Known(_network, "005161b48c1569ac"),
    "n = 3000": Known(partial(_one_run, time=3, n=3000, self_pairing=False), "3251e1ed3c1e1ecc"),
}
OTHER_LOOPS = {
    "imitation": Known(_imitation, 3132901840),
    "a scan of `step`": Known(_own_loop, 3714175987),
    "a sweep of 16,384 runs": Known(_sweep, 0.7715394, 1e-7),
}
# A GPU plays the narrower batches by levels, and the wider ones step by step.
BATCHES = {
    "4,096 keys": _batch(_keys, 4096, 2234549962, 1.8e10),
    "4,096 rates": _batch(_rates, 4096, 1770363464, 2.2e10),
    "65,536 keys": _batch(_keys, 65_536, 3474078013, 1.1e11),
    "16,384 rates": _batch(_rates, 16_384, 714318867, 6e10),
    "`fixation`, 256 norms": Known(
        _fixation, 0.5593861, 3e-7, 32_640 * 49 * _UPDATES_IN_A_RUN, 5.4e11
    ),
}
SOLVES = {
    "exact equilibrium": Known(lambda: float(_mean(Exact())), 0.765484, 2e-5),
    "grid equilibrium": Known(lambda: float(_mean(Grid())), 0.765484, 2e-5),
    "its slope in e2": Known(lambda: float(jax.grad(partial(_mean, Grid()))(0.1)), -1.16197, 1e-3),
    "public mean field": Known(_public, 0.961511, 2e-5),
    "third-order equilibrium": Known(
        lambda: float(equilibrium(_model("L1", n=500)).mean), 0.76134, 2e-4
    ),
    "`evolve`": Known(lambda: float(evolve(_model(n=500), "good", 3).mean), 0.78956, 2e-5),
    "`fit_mixture`": Known(_fitted_peak, 0.9, 1e-3),
    "`fit_model`": Known(_fitted_rate, 0.1, 1e-3),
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
    print("\n| check | outcome | first call, s | opinions a second | estimate for an A100 |")
    print("|---|---|---|---|---|")
    checks = RUNS | OTHER_LOOPS | BATCHES | _dense_loop() | SOLVES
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
    estimate = f"{known.estimate:.1e}" if known.estimate else ""
    print(f"| {name} | {outcome} | {seconds[0]:.1f} | {rate} | {estimate} |", flush=True)
    return outcome == "ok"


def _agrees(found: str | float, known: Known) -> bool:
    if isinstance(found, str) or isinstance(known.answer, str):
        return found == known.answer
    return abs(found - known.answer) <= known.tolerance
