"""One key gives one run of `imitate` in every release. The digests are those of jaxrep 0.3.0."""

import hashlib

import jax
import networkx as nx
import numpy as np
import pytest

import jaxrep
from jaxrep import mechanisms as M

PUNISHMENT = M.Punishment([[1, 1], [0, 0]], [[1, 1], [0, 0]], cost=0.25, fine=2)
CASES = {
    "expected payoffs": ({}, {}),
    "played in rounds": ({"mechanisms": [PUNISHMENT, M.Gossip(0.5)]}, {"rounds": 3}),
    "a network": (
        {"graph": nx.circulant_graph(10, [1, 2]), "mechanisms": [M.Empathy([0, 0.5, 1])]},
        {"start": "random", "start_norms": "random"},
    ),
}


def digest(name):
    parts, options = CASES[name]
    model = jaxrep.Model(["L1", "ALLC", "ALLD"], counts=[4, 3, 3], e1=0.05, e2=0.05, **parts)
    result = jaxrep.imitate(
        model, jax.random.key(0), benefit=5, mutation=0.125, time=300, series=True, **options
    )
    counts = np.rint(10 * np.column_stack([result.series.shares, result.series.cooperation]))
    arrays = (counts, result.state.groups, result.image)
    return hashlib.sha256(b"".join(np.asarray(x, np.uint8).tobytes() for x in arrays)).hexdigest()


@pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("expected payoffs", "fb1e4ecbb85ce231"),
        pytest.param("played in rounds", "e371c85a4e04d413", marks=pytest.mark.slow),
        pytest.param("a network", "650b13bc73f7fcc7", marks=pytest.mark.slow),
    ],
)
def test_whole_runs(name, expected):
    assert digest(name)[:16] == expected
