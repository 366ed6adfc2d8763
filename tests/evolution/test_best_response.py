"""Stability from the worth of a good name, against published counts and against every mutant."""

import itertools
import math

import jax
import numpy as np
import pytest
from oracles import finite_difference

import jaxrep
from jaxrep import Model, Norm, best_response
from jaxrep import mechanisms as M

PUBLIC = Model("L1", n=math.inf, e1=0, e2=0.01, mechanisms=M.Institution())


def test_the_leading_eight_and_the_secondary_sixteen(quick_compile):
    norms = Norm.all(3, twins=True)
    solve = jax.jit(
        jax.vmap(lambda x, b: best_response(PUBLIC.replace(norm=x), benefit=b), (0, None))
    )

    def stable(benefit):
        found = jax.device_get(solve(norms, benefit))
        return np.flatnonzero(
            found.is_stable & (found.cooperation > 0.95) & (found.goodness >= 0.5)
        )

    assert len(norms) == 4096 and len(stable(3.0)) == 24
    assert sorted(norms[stable(1.5)].names) == sorted(Norm.stack(jaxrep.LEADING_EIGHT).names)


# Nikoleta-v3/ESS-conditions-indirect-reciprocity-with-noise. A class is named by what the good do
# to the good and to the bad, and the bad to the good.
CLASSES = ("CDC", "CPC", "CDD", "CPD", "CDP", "CPP")
CENSUS = {
    (3, 0.7, 0.3): (32, 16, 128, 64, 64, 32),
    (1.5, 0.2, 0.3): (32, 16, 0, 0, 0, 0),
    (3, 0.7, 1.3): (128, 32, 256, 64, 64, 16),
}


@pytest.mark.slow
@pytest.mark.parametrize("game", CENSUS)
def test_the_census_of_norms_with_punishment(game):
    benefit, fine, cost = game
    actions = np.array(list(itertools.product("DCP", repeat=4))).reshape(-1, 2, 2)
    verdicts = np.array(list(itertools.product((False, True), repeat=12))).reshape(-1, 3, 2, 2)

    def is_kept(helps, punishes, verdicts):
        mechanisms = [M.Institution(), M.Punishment(punishes, verdicts[2], cost, fine)]
        model = PUBLIC.replace(norm=Norm(verdicts[:2], helps), e2=0.001, mechanisms=mechanisms)
        found = best_response(model, benefit=benefit)
        return found.is_stable & (found.cooperation > 0.99) & (found.goodness >= 0.5)

    search = jax.jit(jax.vmap(jax.vmap(is_kept, (None, None, 0)), (0, 0, None)))
    kept = np.asarray(search(actions == "C", actions == "P", verdicts)).sum(axis=1)
    names = np.array([x[1, 1] + x[0, 1] + x[1, 0] for x in actions])
    assert tuple(kept[names == name].sum() for name in CLASSES) == CENSUS[game]
    assert kept.sum() == sum(CENSUS[game])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("changes", [{}, {"perception_error": 0.05, "one_sided_error": True}])
def test_it_agrees_with_trying_every_mutant(changes, float64):
    model, random = PUBLIC.replace(e1=0.03, e2=0.05, **changes), np.random.default_rng(0)
    others = Norm.all(3)[random.choice(2080, 20)]
    for norm in [*map(Norm.named, ["L1", "L2", "L7", "L8"]), *others]:
        stable = jaxrep.stable_range(model.replace(norm=norm))
        for benefit in (1.1, 1.5, 4.0):
            expected = not stable.empty and stable.low < benefit < stable.high
            assert best_response(model.replace(norm=norm), benefit=benefit).is_stable == expected


@pytest.mark.slow
def test_the_worth_has_a_slope_and_a_bad_traced_value_gives_nan(float64):
    def worth(e2):
        return best_response(PUBLIC.replace(e1=0.05, e2=e2), benefit=3).worth

    assert jax.grad(worth)(0.1) == pytest.approx(finite_difference(worth, 0.1), rel=1e-6)
    assert np.isnan(jax.jit(worth)(0.7))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mechanisms": ()}, "add mechanisms.Institution"),
        ({"norm": ["L1", "L2"], "shares": [0.5, 0.5]}, "a mixed population"),
        ({"mechanisms": [M.Institution(), M.Independent()]}, "Independent"),
    ],
)
def test_other_models_are_refused(changes, message):
    with pytest.raises(jaxrep.NotDescribed, match=message):
        best_response(PUBLIC.replace(**changes), benefit=3)
