import math

import jax
import numpy as np
import pytest

from jaxrep import Model, Norm, NotDescribed, invasion, invasion_fitness, mean_field, stable_range
from jaxrep._evolution.stable_range import default_mutants
from jaxrep.mechanisms import Empathy, Gossip, Independent, Institution, Rounds, Scores, Solitary

PUBLIC = Model("L3", n=math.inf, e1=0.02, e2=0.02, one_sided_error=True, mechanisms=Institution())


# From yohm/sim_evo_social_norms.
@pytest.mark.parametrize(
    ("norm", "low"),
    [
        ("L3", 1.062925),
        ("L6", 1.062925),
        ("SC", None),
        pytest.param("L1", 1.064627, marks=pytest.mark.slow),
        pytest.param("L8", 1.022143, marks=pytest.mark.slow),
    ],
)
def test_stability_under_public_assessment(norm, low, quick_compile):
    stable = stable_range(PUBLIC.replace(norm=norm))
    # Under scoring, to help just when one is good oneself is to help as often as the residents do.
    neutral = np.array(stable.names)[np.asarray(stable.neutral)]
    assert neutral.tolist() == (["GGBB-CCDD"] if norm == "SC" else [])
    assert stable.empty == (low is None)
    if low is not None:
        np.testing.assert_allclose(tuple(stable), (low, np.inf), atol=1e-6)


@pytest.mark.parametrize("norm", ["SJ", "L1", "ALLD"])
def test_an_institutions_mutants_are_the_other_action_rules(norm):
    model = PUBLIC.replace(norm=norm)
    norms = [model.norm, *default_mutants(model, True)]
    assert len(norms) == len({np.asarray(act).tobytes() for act in Norm.stack(norms).act}) == 16


@pytest.mark.slow
def test_a_traced_resident_meets_the_named_mutants(float64, quick_compile):
    model = PUBLIC.replace(norm="L1", e1=0.02, e2=0.02, mechanisms=Institution())
    traced, named = jax.jit(stable_range)(model), stable_range(model, default_mutants(model, True))
    assert traced.names == named.names
    assert traced.low == pytest.approx(float(named.low), rel=1e-9)
    assert traced.neutral.shape == (15,)


@pytest.mark.slow
def test_a_defector_among_solitary_observers(quick_compile):
    model = PUBLIC.replace(norm="SS", e1=0, mechanisms=[Rounds(), Solitary()])
    # Residents are good 7 times in 8, and a defector only when its recipient is thought bad.
    seen_as_good = 0.02 * 7 / 8 + 0.98 / 8
    np.testing.assert_allclose(invasion(model, "ALLD"), [[7 / 8, seen_as_good], [0, 0]], atol=1e-6)
    assert invasion_fitness(model, "L3", benefit=3) == 0


@pytest.mark.slow
def test_mechanisms_that_change_nothing(quick_compile):
    model = PUBLIC.replace(norm="SS", e2=0.1, mechanisms=[])
    expected = tuple(stable_range(model, ["ALLC", "ALLD"]))
    assert tuple(stable_range(model.replace(mechanisms=Rounds()), ["ALLC", "ALLD"])) == expected
    found = tuple(stable_range(model.replace(mechanisms=Empathy(0)), ["ALLC", "ALLD"]))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("norm", ["SJ", pytest.param("L2", marks=pytest.mark.release)])
def test_action_rules_under_empathy_fare_as_a_group_with_no_share_does(norm, quick_compile):
    rates = {"e1": 0.03, "e2": 0.06, "perception_error": 0.02, "mechanisms": Empathy(0.4)}
    model = Model(norm, n=30, **rates, observation=0.7 if norm == "L2" else None)
    rule = model.norm.action_rules()[6]
    mutants = [rule, "ALLD", model.norm]
    expected = []
    for mutant in mutants[:2]:
        mixed = model.replace(norm=[model.norm, mutant], n=math.inf, shares=[1, 0])
        field = mean_field(mixed)
        np.testing.assert_allclose(invasion(model, mutant), field.group_cooperation, atol=1e-5)
        expected.append(np.diff(field.payoffs(benefit=3))[0])
    found = invasion_fitness(model, mutants, benefit=3)
    np.testing.assert_allclose(found, [*expected, 0], atol=3e-5)


@pytest.mark.parametrize(
    ("mechanisms", "mutant", "message"),
    [
        (Scores(-2, 2), "ALLD", "Scores"),
        ([Gossip(1), Independent()], "ALLD", "Gossip"),
        (Empathy(0.5), "SC", "judge it differently"),
        (Solitary(), "L6-IS", "judging the recipient"),
    ],
)
def test_refusals(mechanisms, mutant, message):
    with pytest.raises(NotDescribed, match=f"{message}.*use fixation"):
        invasion(PUBLIC.replace(mechanisms=mechanisms), mutant)
