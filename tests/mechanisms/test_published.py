"""Values from other people's programs, which are on GitHub. Their `e1` is one-sided."""

import math

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, SOLITARY_GOSSIP, keys
from scipy import stats

import jaxrep
from jaxrep import Model
from jaxrep import mechanisms as M

pytestmark = [
    pytest.mark.slow,
    pytest.mark.release,
    pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning"),
]
REPLICATES = 16


def model(norm, *mechanisms, n=50, e1=0.02, e2=0.02, **more):
    return Model(norm, n=n, e1=e1, e2=e2, one_sided_error=True, mechanisms=mechanisms, **more)


def runs(model, time, burn_in):
    return [jaxrep.simulate(model, key, time=time, burn_in=burn_in) for key in keys(REPLICATES)]


def assert_near(values, expected, error=0.0, within=0.0):
    """`error` is the source's standard error, and `within` a bound that it states instead."""
    values = np.asarray(values, float)
    ours = values.std(ddof=1) / math.sqrt(len(values))
    allowed = math.hypot(
        stats.t.isf(FALSE_ALARM / 2, len(values) - 1) * ours,
        stats.norm.isf(FALSE_ALARM / 2) * error,
    )
    assert abs(values.mean() - expected) <= allowed + within


@pytest.mark.parametrize(("norm", "rate", "goodness", "error"), SOLITARY_GOSSIP)
def test_solitary_observation_and_gossip(norm, rate, goodness, error):
    found = runs(model(norm, M.Rounds(), M.Solitary(), M.Gossip(rate), e1=0), 6000, 1500)
    # The source leaves self-opinions out. The final images give their mean closely enough.
    of_others = [(50 * run.mean_goodness - np.diag(run.image).mean()) / 49 for run in found]
    assert_near(of_others, goodness, error)


# yohm/sim_evo_social_norms, at infinite n
@pytest.mark.parametrize(
    ("norm", "goodness", "cooperation"),
    [
        ("L3", 0.961538, 0.942308),
        ("L6", 0.961538, 0.942308),
        ("L1", 0.961511, 0.943732),
        ("L8", 0.960034, 0.940833),
        ("GGGGBBBB-CDCD", 0.337838, 0.331081),  # SC, at the order of the others
    ],
)
def test_public_assessment(norm, goodness, cooperation):
    found = runs(model(norm, M.Institution(), n=200, self_pairing=False), 3400, 400)
    assert_near([run.mean_goodness for run in found], goodness)
    assert_near([run.cooperation for run in found], cooperation)


# The fixed point of h = P(at least 1, or both, of 2 judges approve), each with chance
# 0.9608 h + 0.98 (1 - h).
@pytest.mark.parametrize(("quorum", "goodness"), [(0.25, 0.99847), (0.75, 0.92587)])
def test_two_independent_judges(quorum, goodness):
    judges = model("SJ", M.Independent(), M.Institution(2, quorum), self_pairing=False)
    assert_near([run.mean_goodness for run in runs(judges, 2050, 50)], goodness, within=5e-6)


# A separate simulation of this step at n = 50, good to 0.002.
@pytest.mark.parametrize(
    ("norm", "independent", "goodness"),
    [
        ("SJ", True, (0.509, 0.842, 0.962)),
        ("SS", True, (0.843, 0.933, 0.961)),
        ("SJ", False, (0.509, 0.905, 0.962)),
        ("SS", False, (0.942, 0.950, 0.961)),
    ],
)
def test_empathy(norm, independent, goodness):
    for chance, expected in zip((0, 0.5, 1), goodness, strict=True):
        empathic = model(norm, M.Empathy(chance), *[M.Independent()] * independent)
        found = [run.mean_goodness for run in runs(empathic, 1200, 200)]
        assert_near(found, expected, within=0.002)


# michel-mata/IRMO.jl, at infinite n
@pytest.mark.parametrize(("norm", "goodness"), [("SJ", 0.9861324271), ("SC", 0.9891212285)])
def test_one_good_act_of_two(norm, goodness):
    # A donor judges itself by the opinions that it acted on, so one opinion in n follows another
    # law. Both kinds are good with a chance between 0.98 and 1.
    n, tolerant = 300, M.Independent(2, 1)
    found = runs(model(norm, tolerant, n=n, e1=0.05, e2=0.05, self_pairing=False), 60, 30)
    assert_near([run.mean_goodness for run in found], goodness, within=0.02 / n)


# yohm/sim_evo_social_norms
@pytest.mark.parametrize(
    ("norm", "cooperation", "error"),
    [
        ("L3", 0.9119, 0.0004),
        ("L6", 0.4901, 0.0003),
        ("L8", 0.1712, 0.0005),
        ("L3-IS", 0.9144, 0.0005),
        ("L6-IS", 0.8301, 0.0005),
        ("L8-IS", 0.8014, 0.0006),
    ],
)
def test_judging_the_recipient(norm, cooperation, error):
    found = runs(model(norm, M.Rounds(), recipient_error=0.02), 3500, 500)
    assert_near([run.cooperation for run in found], cooperation, error)


# The first is stored in yohm/sim_indirect_recip_stochastic, for infinite n. The second solves the
# same equation with the new opinion of the donor.
@pytest.mark.parametrize(("by", "cooperation"), [("old", 0.914849), ("new", 0.934489)])
def test_judging_the_recipient_in_public(by, cooperation):
    options = {"self_pairing": False, "recipient_error": 0.02, "judge_recipient_by": by}
    found = runs(model("L1-R-GBBBBGBB", M.Institution(), n=200, **options), 1100, 100)
    assert_near([run.cooperation for run in found], cooperation)


# A separate simulation of the process of tkessinger/NeutralGossip, at tau = 0.4.
def test_gossip_after_each_generation():
    neutral = model("SJ", M.Rounds(), M.Independent(), M.Generations(), M.Gossip(40))
    assert_near([run.cooperation for run in runs(neutral, 330, 30)], 0.854, 0.004)


# A separate simulation, with 40 of one tag and 10 of the other: how often each is helped.
@pytest.mark.parametrize(
    ("within", "between", "helped", "errors"),
    [("SJ", "SH", (0.6789, 0.5923), (13e-4, 18e-4)), ("SS", "SC", (0.9087, 0.8840), (9e-4, 14e-4))],
)
def test_another_norm_toward_outsiders(within, between, helped, errors):
    found = runs(model(within, M.Parochial(between), tags=[0] * 40 + [1] * 10), 3300, 300)
    for tag in (0, 1):
        received = [np.dot([0.8, 0.2], run.tag_cooperation[:, tag]) for run in found]
        assert_near(received, helped[tag], errors[tag])


# A separate simulation of the public process of marikawakatsu/StereotypesIR.
@pytest.mark.parametrize(
    ("norm", "chance", "cooperation", "error"),
    [("SJ", 0.5, 0.8358, 0.0009), ("SJ", 1, 0.9414, 0.0005), ("SS", 0.5, 0.9129, 0.0006)],
)
def test_stereotypes(norm, chance, cooperation, error):
    mechanisms = M.Rounds(), M.Institution(), M.Generations(), M.Stereotypes(chance)
    found = runs(model(norm, *mechanisms, tags=[0, 1] * 25), 10_300, 300)
    assert_near([run.cooperation for run in found], cooperation, error)
    assert_near([run.counted["stereotypes.lookups"] for run in found], 1 - chance)


# A separate simulation. Its payoffs are good to 0.02.
@pytest.mark.parametrize(
    ("approved", "rates", "errors", "payoffs"),
    [
        (1, (0.7575, 0.1269), (5e-4, 4e-4), (1.556, -0.121)),
        (0, (0.4138, 0.4777), (20e-4, 20e-4), (0.264, 1.119)),
    ],
)
def test_punishment_in_private(approved, rates, errors, payoffs):
    the_bad, never = np.array([[1, 1], [0, 0]]), np.zeros((2, 2), int)
    punishment = M.Punishment([the_bad, never], [approved * the_bad, never], cost=0.3, fine=0.7)
    found = runs(model(["SS", "ALLD"], punishment, counts=[45, 5]), 5300, 300)
    assert_near([run.cooperation for run in found], rates[0], errors[0])
    assert_near([run.counted["punishment.acts"] for run in found], rates[1], errors[1])
    for group in (0, 1):
        assert_near([run.payoffs(3)[group] for run in found], payoffs[group], within=0.02)


# A separate simulation of the model of Schmid and others (2023), good to 0.002.
@pytest.mark.parametrize(
    ("high", "cooperation"), [(0, (0.903, 0.657, 0.902, 0.5, 0.875, 0)), (1, (0.997,) * 6)]
)
def test_scores(high, cooperation):
    noise = {"e1": 0, "e2": 0, "observation": 0.9, "perception_error": 0.05, "self_pairing": False}
    for norm, expected in zip(("L1", "L2", "L3", "L6", "L7", "L8"), cooperation, strict=True):
        found = runs(model(norm, M.Scores(-1, high), **noise), 5000, 2000)
        assert_near([run.cooperation for run in found], expected, within=0.002)


# yohm/sim_indirect_dual_priv, from 100,000 runs
@pytest.mark.parametrize(
    ("norm", "share", "steps", "error"),
    [
        ("L3", 1, 50.69, 0.16),
        ("L2", 1, 139.6, 0.8),
        ("L6", 0.98, 172.9, 1.4),
        ("L6-IS", 1, 50.57, 0.16),
    ],
)
def test_recovery(norm, share, steps, error):
    flawless = model(norm, e1=0, e2=0, self_pairing=False)
    found = jaxrep.recovery(flawless, jax.random.key(0), runs=100_000, max_steps=10_000)
    bound = stats.norm.isf(FALSE_ALARM / 2)
    assert abs(found.steps - steps) < bound * math.hypot(found.stderr["steps"], error)
    assert abs(found.share - share) <= bound * math.sqrt(2) * found.stderr["share"]
    assert found.stderr["steps"] == pytest.approx(error, rel=0.1)


# BOS-Bae/Balance-indirect-reciprocity
@pytest.mark.parametrize(("n", "all_good"), [(5, 0.6974), (8, 0.9316)])
def test_l4_ends_balanced_and_mostly_all_good(n, all_good):
    flawless = model("L4", n=n, e1=0, e2=0)
    ended = jax.vmap(lambda key: jaxrep.simulate(flawless, key, time=300, start="random"))(
        keys(8000)
    )
    assert (ended.balance == 1).all() and (ended.reciprocity == 1).all()
    assert_near(ended.image.all(axis=(1, 2)), all_good, within=5e-5)
