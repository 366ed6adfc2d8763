"""What the benchmark compares with: C, NumPy and JAX loops, and jaxrep in other processes."""

import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

HERE = Path(__file__).parent
# Where this flag keeps XLA from using wider vectors, the C loops are built without them too.
AVX2_ONLY = "--xla_cpu_max_isa=AVX2"
# Each loop's source and flags, and the opinion updates that take it about a fifth of a second.
LOOPS = {
    "plain": (["plain.c"], 3e8),
    "packed": (["packed.c"], 1.5e9),
    "sliced": (["sliced.c"], 1e8),
    "gossip": (["plain.c", "-DGOSSIP"], 5e7),
    "independent": (["plain.c", "-DINDEPENDENT"], 5e7),
}


@functools.cache
def scratch():
    return tempfile.TemporaryDirectory()


@functools.cache
def built(loop):
    (source, *flags), program = LOOPS[loop][0], f"{scratch().name}/{loop}"
    target = "haswell" if AVX2_ONLY in os.environ.get("XLA_FLAGS", "") else "native"
    # Under AVX2 the sliced loop's 512-bit vectors have no calling convention, and need none.
    command = ["cc", "-O3", f"-march={target}", "-Wno-psabi", *flags, HERE / "loops" / source]
    subprocess.run([*command, "-o", program, "-lm"], check=True)
    return program


def c_rate(loop, n):
    """Opinion updates per second on one core, or NaN where there is no C compiler."""
    if shutil.which("cc") is None:
        return np.nan
    units = max(round(LOOPS[loop][1] / n**2), 1)
    printed = subprocess.check_output([built(loop), str(n), str(units)])
    return (512 if loop == "sliced" else 1) * n**2 * units / float(printed.split()[0])


def numpy_rate(n, steps=20_000):
    random, image = np.random.default_rng(0), np.ones((n, n), bool)
    began = time.perf_counter()
    for _ in range(steps):
        donor, recipient = random.integers(n, size=2)
        helped = image[donor, recipient] ^ (random.random() < 0.1)
        image[:, donor] = (helped | ~image[:, recipient]) ^ (random.random(n) < 0.1)
    return n * steps / (time.perf_counter() - began)


def dense_loop(n, time):
    """What one would write in JAX by hand: a byte for each opinion, and a key for each step."""

    def cooperation(key):
        def play(carry, step):
            image, gifts = carry
            for_pair, for_action, for_verdicts = jax.random.split(jax.random.fold_in(key, step), 3)
            donor, recipient = jax.random.randint(for_pair, (2,), 0, n)
            of_recipient = image[recipient]
            helped = of_recipient[donor] ^ jax.random.bernoulli(for_action, 0.1)
            verdicts = (helped | ~of_recipient) ^ jax.random.bernoulli(for_verdicts, 0.1, (n,))
            return (image.at[donor].set(verdicts), gifts + helped), None

        start = np.ones((n, n), bool), 0
        return jax.lax.scan(play, start, np.arange(n * time))[0][1] / (n * time)

    return cooperation


def scipy_replicator(model, end, benefit, cost):
    """The last shares by LSODA, where each type asks that all its separately seen acts be good."""
    from scipy.integrate import solve_ivp

    e1, e2, acts = float(model.e1), float(model.e2), np.array(model.mechanisms[0].acts)[:, None]
    approves = e2 + (1 - 2 * e2) * np.asarray(model.norm.assess, float)
    helps = (1 - e1) * np.asarray(model.norm.act, float)
    # `[observer, donor, the donor's opinion of the recipient, the observer's]`
    verdicts = np.einsum("ajd,iao->ijdo", np.stack([1 - helps, helps]), approves)
    good = np.ones((len(acts), len(acts)))

    def field(_, shares):
        nonlocal good
        for _ in range(10_000):
            views, before = np.stack([1 - good, good]), good
            good = np.einsum("ijdo,djk,oik,k->ij", verdicts, views, views, shares) ** acts
            if np.abs(good - before).max() < 1e-12:
                break
        given = helps[:, :1] * (1 - good) + helps[:, 1:] * good
        payoffs = benefit * shares @ given - cost * given @ shares
        return shares * (payoffs - shares @ payoffs / shares.sum())

    start = np.asarray(model.shares, float)
    return solve_ivp(field, (0, end), start, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]


def processor():
    """Its name and its widest vectors, on which every ratio depends."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        return "an unknown processor"
    found = dict(re.findall(r"^(model name|cpu family|model|flags)\s*: (.*)", text, re.M))
    flags = found.get("flags", "").split()
    vectors = "AVX-512, 512" if "avx512f" in flags else "AVX2, 256" if "avx2" in flags else "128"
    kind = f"family {found.get('cpu family')}, model {found.get('model')}"
    return f"{found.get('model name', 'a processor')} ({kind}; {vectors}-bit vectors)"


_SERVER = """
import os, sys, time, warnings
if sys.argv[1] == "one core":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jaxrep
warnings.simplefilter("ignore")
for line in sys.stdin:
    began = time.perf_counter()
    value = float(eval(line))
    print(time.perf_counter() - began, value, flush=True)
"""


@contextlib.contextmanager
def other_process(one_core=False):
    """A function that evaluates an expression there, and returns the seconds and the number."""
    command = [sys.executable, "-c", _SERVER, "one core" if one_core else "all cores"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=scratch().name, **pipes) as process:

        def evaluate(expression):
            print(expression, file=process.stdin, flush=True)
            return tuple(map(float, process.stdout.readline().split()))

        yield evaluate
