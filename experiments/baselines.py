"""The plain loops that the benchmark compares with. Each returns opinion updates per second."""

import functools
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


@functools.cache
def _build_folder():
    folder = tempfile.TemporaryDirectory()
    source = Path(__file__).with_name("plain_loop.c")
    subprocess.run(["cc", "-O3", "-march=native", source, "-o", f"{folder.name}/loop"], check=True)
    return folder


def c_rate(n):
    """NaN where there is no C compiler."""
    if shutil.which("cc") is None:
        return np.nan
    steps = 3 * 10**8 // n
    printed = subprocess.check_output([f"{_build_folder().name}/loop", str(n), str(steps)])
    return n * steps / float(printed.split()[0])


def numpy_rate(n, steps=20_000):
    random, image = np.random.default_rng(0), np.ones((n, n), bool)
    began = time.perf_counter()
    for _ in range(steps):
        donor, recipient = random.integers(n, size=2)
        helped = image[donor, recipient] ^ (random.random() < 0.1)
        image[:, donor] = (helped | ~image[:, recipient]) ^ (random.random(n) < 0.1)
    return n * steps / (time.perf_counter() - began)
