"""One key gives the same durations in every release. The digests are those of jaxrep 0.3.0."""

import hashlib

import jax
import numpy as np
import pytest

import jaxrep
from jaxrep import mechanisms as M

CASES = {
    "no errors": {"norm": "L1", "e1": 0.0, "e2": 0.0, "observation": 0.5},
    "gossip": {"norm": "SJ", "e1": 0.01, "e2": 0.002, "mechanisms": [M.Gossip(0.5)]},
    "scores": {"norm": "SS", "e1": 0.05, "e2": 0.01, "mechanisms": [M.Scores(-1, 1)]},
}


def digest(name):
    model = jaxrep.Model(n=10, **CASES[name])
    found = jaxrep.recovery(model, jax.random.key(0), runs=200, max_steps=95)
    assert len(np.unique(found.durations)) > 10
    return hashlib.sha256(np.asarray(found.durations, "<i4").tobytes()).hexdigest()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("no errors", "e466fa7ea5e7b83a"),
        pytest.param("gossip", "bc483f74d41d69ed", marks=pytest.mark.slow),
        pytest.param("scores", "cd1434d0460b6e07", marks=pytest.mark.slow),
    ],
)
def test_durations(name, expected):
    assert digest(name)[:16] == expected
