"""`refine`: which pairs it plays, what it puts in their place, and its store."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored import make_release_4, make_version_3

import jaxrep
from jaxrep import Model
from jaxrep._evolution.fixation import FixationJob

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning")]
STORED = Path(__file__).parents[1] / "stored"
KEY, MODEL = jax.random.key(0), Model("SS", n=6, e1=0.05, e2=0.05)
NORMS = ["L1", "L6", "SS", "SH", "SC", "ALLC", "ALLD", "L8"]
PAIRS = np.triu_indices(len(NORMS), 1)


def fixation(key=KEY, time=400, norms=NORMS, model=MODEL):
    return jaxrep.fixation(model, norms, key, benefit=4, time=time, burn_in=time // 4)


def key_of_runs(time):
    return np.append(jax.random.key_data(KEY), np.uint32(time))


@pytest.fixture(scope="module")
def screen():
    return fixation()


def test_each_pair_has_the_very_runs_and_errors_of_its_own_length(screen):
    once = jaxrep.refine(screen, KEY, time=2000, share=0.25)
    twice = jaxrep.refine(once, KEY, time=800, share=0.25)
    lengths = np.asarray(twice.time)
    assert (screen.time == 400).all() and (lengths == lengths.T).all()
    assert [(lengths[PAIRS] == x).sum() for x in (400, 800, 2000)] == [14, 7, 7]
    assert (lengths.diagonal() == 2000).all() and (lengths >= once.time).all()
    wholes = {400: screen} | {x: fixation(key_of_runs(x), x) for x in (800, 2000)}
    for time, whole in wholes.items():
        own = lengths == time
        for name in ("log_probability", "log_probability_stderr", "settled"):
            found, expected = (getattr(x, name)[own] for x in (twice, whole))
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
        # A pair's table ends in the rate of a norm alone.
        np.testing.assert_array_equal(twice.help_given[own, :-1], whole.help_given[own, :-1])
    np.testing.assert_array_equal(twice.cooperation_stderr, wholes[2000].cooperation_stderr)
    np.testing.assert_array_equal(twice.with_game(benefit=2).time, lengths)


def test_the_pairs_are_those_that_move_the_abundances_most(screen):
    """By differences: each probability in turn is moved by its error."""

    def stationary(probability):
        flow = probability - np.diag(probability.sum(axis=1))
        return np.linalg.lstsq(np.vstack([flow.T, np.ones(8)]), np.eye(9)[8], rcond=None)[0]

    probability, shifts = np.asarray(screen.probability, float), np.zeros((8, 8))
    for pair in np.ndindex(8, 8):
        moved = probability.copy()
        moved[pair] *= np.exp(screen.log_probability_stderr[pair])
        shifts[pair] = ((stationary(moved) - stationary(probability)) ** 2).sum()
    variances = (shifts + shifts.T)[PAIRS]
    chosen = np.asarray(jaxrep.refine(screen, KEY, time=2000, share=0.25).time)[PAIRS] == 2000
    assert variances[chosen].sum() > 0.9 * np.sort(variances)[-7:].sum()


def test_a_target_chooses_its_own_pairs(screen):
    def target(log_probability, cooperation):
        return {"one": log_probability[5, 2], "other": cooperation[0] * log_probability[0, 3]}

    lengths = np.triu(jaxrep.refine(screen, KEY, time=2000, share=0.07, target=target).time, 1)
    assert np.argwhere(lengths == 2000).tolist() == [[0, 3], [2, 5]]


def test_a_store_serves_any_choice_of_pairs(screen, tmp_path, monkeypatch):
    def refined(share, out=tmp_path, time=2000):
        return jaxrep.refine(screen, KEY, time=time, share=share, out=out)

    expected = {share: refined(share, None) for share in (0.1, 0.25, 0.8)}
    for share in (0.25, 0.8):
        np.testing.assert_array_equal(refined(share).abundance, expected[share].abundance)
    monkeypatch.setattr(FixationJob, "compute", lambda *_: pytest.fail("this was stored"))
    for share, result in expected.items():
        np.testing.assert_array_equal(refined(share).abundance_stderr, result.abundance_stderr)
    with pytest.raises(ValueError, match="time differs"):
        refined(0.25, time=3000)


def test_a_fixation_that_a_release_stored_can_be_refined(tmp_path, monkeypatch):
    stores = [shutil.copytree(STORED / x, tmp_path / x) for x in ("fixation-v2", "refinement-v1")]
    fresh = make_release_4.refined(stores[0], tmp_path / "new")
    monkeypatch.setattr(FixationJob, "compute", lambda *_: pytest.fail("this was stored"))
    stored = make_release_4.refined(*stores)
    assert (stored.time > make_version_3.fixation(stores[0]).time).any()
    for name, value in json.loads((STORED / "refinement-v1.json").read_text()).items():
        for result in (fresh, stored):
            np.testing.assert_allclose(getattr(result, name), value, rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="is not a jaxrep refinement"):
        make_release_4.refined(stores[0], stores[0])


def test_an_edited_mechanism_is_not_mixed_with_its_earlier_runs():
    lenient = [False]

    class Lenience(jaxrep.Mechanism):
        def judge(self, step, approves):
            return approves | lenient[0]

    result = fixation(norms=NORMS[:2], model=MODEL.replace(mechanisms=[Lenience()]))
    assert jaxrep.refine(result, KEY, time=800).time.min() == 800
    lenient[0] = True
    with pytest.raises(ValueError, match="has changed since result was made"):
        jaxrep.refine(result, KEY, time=800)


@pytest.mark.usefixtures("ill_typed")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": 400}, "time must exceed the 400 units"),
        ({"burn_in": 795}, "time must exceed burn_in"),
        ({"share": 0}, r"share must be in \(0, 1\]"),
        ({"share": 3}, r"share must be in \(0, 1\]"),
        ({"target": "abundance"}, "target must be a function"),
        ({"target": lambda _, cooperation: cooperation}, "target must depend on log_prob"),
        ({"target": lambda x, _: jnp.sqrt(x).sum()}, "target must have a finite slope"),
        ({"result": MODEL}, "result must be a Fixation"),
    ],
)
def test_bad_input_is_named(screen, options, message):
    with pytest.raises(ValueError, match=message):
        jaxrep.refine(**{"result": screen, "key": KEY, "time": 800} | options)


def test_refined_errors_cover_the_abundances_of_far_longer_runs():
    truth, covered = fixation(jax.random.key(99), 400_000), []
    for key in jax.random.split(KEY, 60):
        found = jaxrep.refine(fixation(key), key, time=4000, share=0.25)
        error = np.hypot(found.abundance_stderr, truth.abundance_stderr)
        assert np.isfinite(error).all()
        covered.append(np.abs(found.abundance - truth.abundance) < 2 * error)
    assert 0.9 < np.mean(covered) < 0.99
