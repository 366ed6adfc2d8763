"""`imitate` with mechanisms, against a plain loop, `fixation` and published trials."""

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, keys
from plain_imitation import PlainImitation
from plain_loop import distance, uneven_start
from scipy import stats

import jaxrep
from jaxrep import Model, Norm, imitate
from jaxrep import mechanisms as M

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")]
BASE = Model(["L1", "SJ", "ALLD"], counts=[2, 2, 2], n=6, e1=0.05, e2=0.05)
MUTATION = np.array([[0, 0.1, 0.3], [0.4, 0, 0], [0.1, 0.2, 0]])
GAME = {"benefit": 4, "cost": 1.5, "selection": 2, "mutation": MUTATION}
BOUND = stats.norm.isf(FALSE_ALARM / 6)
RING = np.roll(np.eye(6, dtype=bool), 1, axis=1) | (np.arange(6) == 0)
MODELS = {
    "network": {
        "graph": RING,
        "mechanisms": [M.Neighbours(), M.Empathy([0, 1, 0.5]), M.Scores(-2, 1), M.Gossip(0.5)],
    },
    "institution": {"mechanisms": [M.Rounds(), M.Institution(3)], "one_sided_error": True},
}


def features(groups, image, cooperation):
    follows = np.asarray(groups)[..., None] == np.arange(3)
    goodness = np.asarray(image).mean(axis=1)
    by_norm = (follows * goodness[..., None]).sum(axis=1)
    each = follows.reshape(len(follows), -1)
    return np.column_stack([each, follows.sum(axis=1), goodness, by_norm, cooperation])


@pytest.mark.parametrize("name", MODELS)
def test_the_law_is_that_of_a_plain_loop(name, quick_compile):
    model, start = BASE.replace(**MODELS[name]), uneven_start(6)
    batch = jax.jit(jax.vmap(lambda key: imitate(model, key, time=15, start=start, **GAME)))
    found = batch(keys(6000))
    ours = features(found.state.groups, found.image, found.cooperation)

    def plain(**changes):
        return features(*PlainImitation(model, start, 6000).evolve(15, **GAME | changes))

    assert distance(ours, plain()) < 1 < distance(ours, plain(cost=0))


@pytest.mark.release
def test_payoffs_from_the_games_of_some_rounds_include_transfers(quick_compile):
    when = [[[1, 1], [0, 0]], [[0.5, 0.5], [0, 0]], [[1, 1], [1, 1]]]
    mechanisms = [M.Parochial("SC"), M.Punishment(when, [[1, 1], [0, 0]], cost=2, fine=3)]
    model, start = BASE.replace(tags=[0, 1, 1] * 2, mechanisms=mechanisms), uneven_start(6)
    options = {"time": 24, "rounds": 3, **GAME, "mutation": MUTATION / 4}
    found = jax.jit(jax.vmap(lambda key: imitate(model, key, start=start, **options)))(keys(12_000))
    ours = features(found.state.groups, found.image, found.cooperation)

    def plain(model=model, **changes):
        return features(*PlainImitation(model, start, 12_000).evolve(**options | changes))

    assert distance(ours, plain()) < 1 < distance(ours, plain(rounds=2))
    assert distance(ours, plain(model.replace(**{"punishment.cost": 0}))) > 1


@pytest.mark.release
def test_going_on_within_a_round_keeps_the_run_and_with_another_key_the_law(quick_compile):
    options = {"rounds": 4, "payoffs": "played", **GAME, "mutation": 0.0, "selection": 9}

    def in_pieces(key, others):
        state = imitate(BASE, key, time=3, **options).state
        for other in others:
            state = imitate(BASE, other, time=4, start=state, **options).state
        return imitate(BASE, key, time=1, start=state, **options).state.groups

    def whole(key):
        return imitate(BASE, key, time=16, **options).state.groups

    first, others = keys(8000), keys(24_000, 1).reshape(-1, 3)
    expected, pieces = jax.vmap(whole)(first), jax.jit(jax.vmap(in_pieces))
    assert (pieces(first, jax.numpy.stack([first] * 3, axis=1)) == expected).all()
    counts = [(x[..., None] == np.arange(3)).sum(axis=1) for x in (pieces(first, others), expected)]
    assert distance(*map(np.asarray, counts)) < 1


def three_types(name, empathy):
    norms = [Norm(Norm.named(name).assess, act) for act in ([1, 1], [0, 0], [0, 1])]
    mechanisms = [M.Independent(), M.Empathy(empathy)]
    rates = {"e1": 0.02, "e2": 0.02, "one_sided_error": True}
    return Model(norms, counts=[0, 0, 50], n=50, mechanisms=mechanisms, **rates)


# The mean cooperation of 1,000 trials in github.com/tkessinger/institutions, with its error.
@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "empathy", "value", "error"),
    [("SJ", 0, 0.0285, 0.0003), ("SJ", 1, 0.9126, 0.0021)],
)
def test_the_published_trials(name, empathy, value, error):
    mutation = 0.0125 * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    game = {"benefit": 5, "mutation": mutation, "start": "random", "start_norms": "random"}
    model = three_types(name, empathy)
    found = [imitate(model, x, time=10_000, burn_in=5000, **game).cooperation for x in keys(20)]
    bound = stats.t.isf(FALSE_ALARM / 2, len(found) - 1)
    assert abs(np.mean(found) - value) < bound * np.hypot(stats.sem(found), error)


@pytest.mark.release
def test_with_rare_mutation_the_abundances_approach_those_of_fixation():
    """Selection is weak, so that it is linear in payoffs, which vary between individuals."""
    norms, game = ["SS", "ALLC", "ALLD"], {"benefit": 2, "selection": 0.2}
    model = Model(norms, counts=[10, 0, 0], n=10, e1=0.05, e2=0.05)
    key, other = keys(2)
    limit = jaxrep.fixation(model, norms, other, time=20_000, burn_in=100, **game)

    def gap(mutation, time):
        found = imitate(model, key, mutation=mutation, time=time, burn_in=1000, **game)
        error = np.hypot(found.abundance_stderr, limit.abundance_stderr)
        return np.max(np.abs(found.abundance - limit.abundance) / error)

    assert gap(0.002, 4_000_000) < BOUND < gap(0.5, 200_000)
