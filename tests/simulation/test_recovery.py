import math

import jax
import numpy as np
import pytest
from oracles import agrees
from plain_loop import PlainLoop, distance
from scipy.stats import binom

import jaxrep
from jaxrep import Model
from jaxrep import mechanisms as M

KEY = jax.random.key(0)
# Here one bad opinion never spreads, and ends when its target first donates.
FORGIVING = Model("ALLC", n=33, e1=0, e2=0)
RUNS = 20_000


@pytest.mark.slow
def test_the_wait_for_one_donor_is_geometric():
    found = jaxrep.recovery(FORGIVING, KEY, runs=RUNS, max_steps=10_000)
    durations = np.asarray(found.durations)
    assert found.share == 1 and found.stderr["share"] == pytest.approx(1.5 / RUNS, rel=1e-3)
    assert agrees(durations, 33) and not agrees(durations, 35)
    steps = np.array([1, 2, 32, 33, 34, 100])
    assert agrees(durations[:, None] <= steps, 1 - (32 / 33) ** steps)
    # One run must say nothing of the next.
    assert agrees((durations[1:] - 33) * (durations[:-1] - 33), 0)


@pytest.mark.parametrize("max_steps", [1, 20, 33, 34])
def test_runs_are_given_up_after_max_steps(max_steps):
    found = jaxrep.recovery(FORGIVING, KEY, runs=RUNS, max_steps=max_steps)
    durations = np.asarray(found.durations)
    recovered = durations[durations >= 0]
    assert recovered.max() == max_steps
    assert agrees(durations >= 0, 1 - (32 / 33) ** max_steps)
    for name, values in (("share", durations >= 0), ("steps", recovered)):
        assert getattr(found, name) == pytest.approx(values.mean(), rel=1e-5)
        if values.std() > 0:
            plain = values.std(ddof=1) / len(values) ** 0.5
            assert found.stderr[name] == pytest.approx(plain, rel=1e-4)
    assert repr(found).startswith("Recovery(share=0.") and "runs=20000" in repr(found)


def among_100(durations):
    """A batch of results, in each of which the runs beyond those given did not recover."""
    padded = np.pad(durations, [(0, 0), (0, 100 - durations.shape[1])], constant_values=-1)
    return jaxrep.Recovery(jax.numpy.int32(padded), jax.numpy.ones(len(padded), bool))


def test_two_errors_cover_any_share():
    recovered = np.arange(2000) % 101
    found = among_100(np.where(np.arange(100) < recovered[:, None], 7, -1))
    shares, errors = (np.asarray(x)[:101] for x in (found.share, found.stderr["share"]))
    truth = np.linspace(0.001, 0.999, 999)[:, None]
    chances = binom.pmf(np.arange(101), 100, truth)
    coverage = (chances * (np.abs(shares - truth) <= 2 * errors)).sum(axis=1)
    assert coverage.min() > 0.92 and 0.945 < coverage.mean() < 0.965


@pytest.mark.parametrize("mean", [1.05, 2, 33])
@pytest.mark.parametrize("recovered", [2, 3, 10, 100])
def test_two_errors_cover_the_mean_of_few_or_equal_durations(recovered, mean):
    found = among_100(np.random.default_rng(0).geometric(1 / mean, (2000, recovered)))
    errors = np.asarray(found.stderr["steps"])
    covered = np.abs(np.asarray(found.steps) - mean) <= 2 * errors
    assert errors.min() > 0 and covered.mean() > 0.95 - 3 * (0.95 * 0.05 / 2000) ** 0.5
    if (recovered, mean) == (100, 33):
        assert np.median(errors) < 1.25 * mean / recovered**0.5


def test_a_population_that_never_recovers_has_no_mean():
    found = jaxrep.recovery(FORGIVING.replace(norm="ALLD"), KEY, runs=RUNS, max_steps=5)
    assert found.share == 0 and np.isnan(found.steps)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 0}, "runs must be an integer from 1"),
        ({"runs": 10**9}, "runs must be an integer from 1 to 100,000,000"),
        ({"max_steps": 0}, "max_steps .* from 1"),
        ({"max_steps": 2.5}, "max_steps .* must be an integer"),
        ({"runs": 10**7, "max_steps": 10**6}, "for 10,000,000 runs at n = 33.* to 7,062"),
        ({"model": FORGIVING.replace(n=math.inf)}, "recovery needs a finite n"),
        ({"model": "SS"}, "must be a jaxrep.Model"),
        ({"key": 0}, "one JAX key"),
    ],
)
def test_refusals(changes, message, ill_typed):
    with pytest.raises(ValueError, match=message):
        jaxrep.recovery(**{"model": FORGIVING, "key": KEY, "runs": 10, "max_steps": 10} | changes)


MIXED = Model(["L6", "L2"], n=5, counts=[2, 3], e1=0.02, e2=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "wrong"),
    [
        (
            MIXED.replace(
                mechanisms=[M.Rounds(), M.Scores(-2, 1), M.Gossip(0.32)], observation=0.6
            ),
            {"gossip.rate": 0.48},
        ),
        (MIXED.replace(norm=["L6-IS", "L2"], recipient_error=0.02), {"recipient_error": 0.03}),
    ],
    ids=["gossip and scores", "recipients"],
)
def test_durations_have_the_law_of_the_plain_loop(model, wrong):
    start, max_steps = np.ones((RUNS, 5, 5), bool), 32
    pairs = np.argwhere(~np.eye(5, dtype=bool))
    start[np.arange(RUNS), *np.random.default_rng(1).choice(pairs, RUNS).T] = False

    def by_step(durations):
        durations = np.asarray(durations)[:, None]
        return 1.0 * ((durations >= 0) & (durations <= np.arange(max_steps + 2)))

    expected = by_step(PlainLoop(model, start, RUNS).recover(max_steps))
    right, other = (
        by_step(jaxrep.recovery(each, KEY, runs=5 * RUNS, max_steps=max_steps).durations)
        for each in (model, model.replace(**wrong))
    )
    assert distance(right, expected) < 1 < distance(other, expected)


@pytest.mark.slow
def test_a_unit_that_is_drawn_in_several_parts():
    n = 3000
    found = jaxrep.recovery(FORGIVING.replace(n=n), KEY, runs=400, max_steps=2 * n)
    durations, steps = np.asarray(found.durations)[:, None], n * np.array([0.5, 1, 1.5, 2])
    assert agrees((durations > 0) & (durations <= steps), 1 - (1 - 1 / n) ** steps)


@pytest.mark.slow
def test_an_institution_overrules_the_opinion_at_once(quick_compile):
    found = jaxrep.recovery(MIXED.replace(mechanisms=M.Institution()), KEY, runs=9, max_steps=9)
    assert (found.share, found.steps) == (1, 0)


@pytest.mark.slow
def test_transformations_give_the_same_runs_and_nan_for_bad_values(quick_compile):
    def recover(e1, max_steps):
        return jaxrep.recovery(FORGIVING.replace(e1=e1), KEY, runs=RUNS, max_steps=max_steps)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        batch = jax.jit(jax.vmap(recover))(np.float32([0, 0.7, 0, 0]), np.int32([50, 50, 0, 2**30]))
        averages = np.array([batch.share, batch.steps, *batch.stderr.values()])
    np.testing.assert_array_equal(batch.durations[0], recover(0, 50).durations)
    assert np.isfinite(averages[:, 0]).all() and np.isnan(averages[:, 1:]).all()
    assert "nan" in repr(batch)


@pytest.mark.slow
def test_an_invalid_member_does_not_keep_an_accelerators_batch_going(monkeypatch, quick_compile):
    def recover(max_steps):
        return jaxrep.recovery(FORGIVING, KEY, runs=10, max_steps=max_steps)

    alone = recover(50)
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, **ways: ways["default"](*x))
    batch = jax.jit(jax.vmap(recover))(np.int32([50, 0]))
    jax.clear_caches()
    np.testing.assert_array_equal(batch.durations[0], alone.durations)
    assert np.isnan(batch.share[1])
