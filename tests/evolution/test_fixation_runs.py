"""Every run that fixation plays in lockstep is, game for game, one that `simulate` plays alone."""

import itertools
import warnings

import jax
import numpy as np
import pytest

from jaxrep import AccuracyWarning, Mechanism, Model, Norm, fixation, simulate
from jaxrep import mechanisms as M

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
KEY = jax.random.key(3)
TIMES = {"time": 97, "burn_in": 14}


class Conformity(Mechanism):
    """Some observers take the majority's view of the recipient."""

    chance: M.ArrayLike = M.parameter(0, 1, help="The chance of conforming.")

    def needs(self):
        return {"conforms": M.Coins(self.chance)}

    def believe(self, step, recipient_is_good):
        majority = 2 * recipient_is_good.count() > step.n
        return M.where(step.drawn["conforms"], majority, recipient_is_good)


def random_norms(count, *, stochastic=False, recipient=False):
    random = np.random.default_rng(count)

    def table(*shape):
        return random.random(shape) if stochastic else random.random(shape) < 0.5

    return [
        Norm(table(2, 2, 2), table(2, 2), recipient=table(2, 2, 2) if recipient else None)
        for _ in range(count)
    ]


def model_of(n, *mechanisms, **options):
    return Model(options.pop("norm", "SS"), n=n, e1=0.05, e2=0.1, mechanisms=mechanisms, **options)


def assert_as_simulated(model, norms, groups=lambda i, j: [i, j]):
    """`groups` lists the norms of the lone run for a pair. Those not in the pair have nobody."""
    stack, n = Norm.stack(norms), model.n
    result = fixation(model, stack, KEY, benefit=3, **TIMES)
    tables = np.stack([result.help_given, result.help_received], axis=-1)
    pairs = itertools.combinations(range(len(stack)), 2)
    runs = [(i, j, k) for i, j in pairs for k in range(1, n)]
    runs = [*runs[:: len(runs) // 150 + 1], runs[-1], *((i, i, n) for i in range(len(stack)))]
    for i, j, k in runs:
        listed = groups(i, j)
        sides = [i, j] if model.counts is not None else [-2, -1]
        counts = np.zeros(len(listed), int)
        np.add.at(counts, sides, [k, n - k])
        words = np.append(jax.random.key_data(KEY), np.uint32(k))
        run = simulate(model.replace(norm=stack[np.array(listed)], counts=counts), words, **TIMES)
        rates = np.stack([-run.payoffs(0, 1), run.payoffs(1, 0)], axis=-1)
        # One game more or less would move a rate by over 1e-4.
        np.testing.assert_allclose(tables[i, j, k], rates[sides[0]], atol=1e-6)
        if k < n:
            np.testing.assert_allclose(tables[j, i, n - k], rates[sides[1]], atol=1e-6)
    return result._plan


@pytest.mark.slow
def test_second_order_norms_in_a_population_of_two(quick_compile):
    assert_as_simulated(model_of(2, self_pairing=False), ["SS", "SJ", "SH", "ALLD"])


@pytest.mark.slow
@pytest.mark.release
def test_several_tiles_of_third_order_norms_that_judge_the_recipient():
    mechanisms = M.Rounds(), M.Gossip(0.3), M.Observation(0.8), M.PerceptionError(0.05)
    model = model_of(37, *mechanisms, recipient_error=0.02, one_sided_error=True)
    assert assert_as_simulated(model, random_norms(24, recipient=True)).mixed_tiles == 2


@pytest.mark.slow
@pytest.mark.release
def test_few_stochastic_norms_with_as_many_pairs_as_individuals(quick_compile):
    model = model_of(6, M.Independent(2, 1), M.Empathy(0.3), M.Scores(-2, 1))
    assert assert_as_simulated(model, random_norms(4, stochastic=True)).width == 6


@pytest.mark.slow
@pytest.mark.release
def test_many_stochastic_norms_and_a_users_mechanism(quick_compile):
    norms = [*random_norms(5, stochastic=True, recipient=True), "L8"]
    assert assert_as_simulated(model_of(16, M.Solitary(), Conformity(0.4)), norms).width == 16


@pytest.mark.slow
def test_an_institution_applies_the_first_norm_throughout(quick_compile):
    model = model_of(9, M.Institution(3, 0.5))
    assert_as_simulated(model, ["L8", "SC", "ALLD", "L1"], lambda i, j: [0, i, j])


@pytest.mark.slow
def test_parameters_with_a_value_for_each_norm(quick_compile):
    norms = ["SJ", "SS", "L1"]
    empathy = M.Empathy([0.0, 0.9, 0.4])
    model = model_of(5, empathy, norm=norms, counts=[5, 0, 0], observation=[0.2, 1.0, 0.6])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model's norms")
        assert_as_simulated(model, norms, lambda i, j: [0, 1, 2])
        with pytest.raises(AccuracyWarning, match="in the same order"):
            fixation(model, norms[::-1], KEY, benefit=3, **TIMES)
