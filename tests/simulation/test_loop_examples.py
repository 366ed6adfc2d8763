"""The examples of docs/own-loop.md, against published values and plain loops."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrep

pytestmark = pytest.mark.slow
KEYS, RUNS = jax.random.split(jax.random.key(1), 400), np.arange(400)
random = np.random.default_rng(0)


@pytest.fixture(scope="module")
def page():
    """The page's imports, models and functions, without the lines that play them."""
    text, namespace = (Path(__file__).parents[2] / "docs" / "own-loop.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        nodes = ast.parse(block).body
        first = next(i for i, node in enumerate(nodes) if isinstance(node, ast.FunctionDef))
        exec(compile(ast.Module(nodes[: first + 1], []), "own-loop.md", "exec"), namespace)
    return namespace


def assert_agree(ours, theirs, precision):
    error = np.hypot(stats.sem(ours), stats.sem(theirs))
    assert abs(np.mean(ours) - np.mean(theirs)) < 4 * error < precision


def coins(chance, *shape):
    return random.random((len(RUNS), *shape)) < chance


def test_the_learners_reach_the_stored_medians(page):
    """Smit and Santos (2024) store 50 runs of each. 37 under SJ, and none under SS, exceed 0.5."""
    many = jax.jit(jax.vmap(page["learners"], (None, 0)))
    stern, standing = (np.asarray(many(jaxrep.Norm.named(x), KEYS[:50])) for x in ("SJ", "SS"))
    for runs, median, high in ((stern, 0.846, 37), (standing, 0.088, 0)):
        # The error of the difference of two such medians, by the bootstrap. A rare median in the
        # other cluster would inflate a standard deviation, so the spread comes from quartiles.
        medians = np.median(random.choice(runs, (2000, 50)), axis=1)
        error = np.sqrt(2) * stats.iqr(medians, scale="normal")
        assert abs(np.median(runs) - median) < 4 * error + 0.0005 < 0.1 * median
        count = (runs > 0.5).sum()
        assert stats.fisher_exact([[count, 50 - count], [high, 50 - high]]).pvalue > 1e-3


def test_the_policy_s_payoff_agrees_with_a_plain_loop(page):
    def policy(seen):
        return 3 * seen[0] + seen[1]

    good, payoff = coins(0.5, 10), np.zeros(len(RUNS))
    for _ in range(1000):
        donor, recipient = random.integers(10, size=(2, len(RUNS)))
        is_good = good[RUNS, recipient]
        choice = coins(1 / (1 + np.exp(-policy([is_good - 0.5, good[:, 0] - 0.5]))))
        helped = np.where(donor == 0, choice, is_good) ^ coins(0.02)
        good[RUNS, donor] = (helped == is_good) ^ coins(0.02)
        payoff += helped * (5 * (recipient == 0) - (donor == 0)) / 100
    ours, _ = jax.vmap(lambda key: page["episode"](policy, key, 1000))(KEYS)
    assert_agree(ours, payoff, 0.15)


def test_partner_choice_agrees_with_a_plain_loop(page):
    good, gifts = np.ones((len(RUNS), 50, 50), bool), np.zeros(len(RUNS))
    for _ in range(2000):
        donor, recipient = random.integers(50, size=(2, len(RUNS)))
        liked = good[RUNS, donor]
        pick = (random.random(liked.shape) * liked).argmax(axis=1)
        recipient = np.where(coins(0.6) & liked.any(axis=1), pick, recipient)
        helped = np.where(donor < 20, liked[RUNS, recipient], donor < 40) ^ coins(0.05)
        good[RUNS, :, donor] = (helped[:, None] | ~good[RUNS, :, recipient]) ^ coins(0.05, 50)
        gifts += (helped & (recipient >= 40)) * 5 / 2000
    ours = jax.vmap(lambda key: page["help_for_defectors"](0.6, key, 2000).mean())(KEYS)
    assert_agree(ours, gifts, 0.02)


def test_the_public_goods_game_agrees_with_a_plain_loop(page):
    good, given, each = np.ones((len(RUNS), 20, 20), bool), np.zeros(len(RUNS)), RUNS[:, None]
    for _ in range(300):
        group = random.random((len(RUNS), 20)).argsort(axis=1)[:, :10]
        likes = good[each[..., None], group[..., None], group[:, None]] & ~np.eye(10, dtype=bool)
        helped = (likes.sum(axis=2) >= 7) ^ coins(0.05, 10)
        excused = ~good[each, :, np.roll(group, -1, axis=1)]
        good[each, :, group] = (helped[..., None] | excused) ^ coins(0.05, 10, 20)
        given += helped.mean(axis=1) / 300
    ours = jax.vmap(lambda key: page["contributions"](jnp.int32(7), key, 300).mean())(KEYS)
    assert_agree(ours, given, 0.02)
