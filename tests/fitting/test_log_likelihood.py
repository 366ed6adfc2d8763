"""The likelihood of a log, against plain loops, brute force and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_decisions import brute_force

import jaxrep
from jaxrep import Decisions, Model, Norm, log_likelihood
from jaxrep import mechanisms as M

pytestmark = pytest.mark.usefixtures("quick_compile")
COLUMNS = (
    [0, 2, 1, 3, 0, 1, 2, 3, 0, 1],
    [1, 0, 2, 0, 3, 3, 1, 1, 2, 0],
    [0, 0, 1, 1, 1, 0, 1, 0, 1, 1],
)
SMALL, IN_PAIRS = (Decisions(*COLUMNS, round=x) for x in ("each", np.arange(10) // 2))
SJ = Model("SJ", n=4, e1=0.1, e2=0.05)


@pytest.mark.parametrize(
    ("changes", "log", "options", "expected"),
    [
        ({"norm": "SS"}, SMALL, {}, [-2.60423, -2.31052, -1.88809, -2.15970]),
        ({}, SMALL, {}, [-4.71476, -0.59023, -0.34899, -2.92248]),
        ({"norm": "L1"}, SMALL, {}, [-2.55867, -2.29417, -1.69126, -2.16213]),
        ({"mechanisms": M.Observation(0.5)}, SMALL, {}, [-4.45843, -1.71609, -1.24506, -0.92206]),
        ({}, SMALL, {"depth": 1}, [-2.60423, -4.08305, -2.11694, -2.11694]),
        ({}, SMALL, {"depth": 2}, [-5.77713, -0.58075, -1.88809, -2.15970]),
        ({}, IN_PAIRS, {}, [-4.71476, -4.06821, -2.53628, -2.92248]),
        ({}, SMALL, {"start": 0.8}, [-3.37022, -0.79703, -0.55325, -1.69217]),
    ],
)
def test_values_that_a_separate_program_found(changes, log, options, expected):
    found = log_likelihood(SJ.replace(**changes), log, **options)
    np.testing.assert_allclose(found[:, 0], expected, atol=6e-6)


def random_sessions(luck):
    """With self-meetings, and rounds in which all meet in circles."""
    sessions = []
    for n, length in ((3, 22), (4, 5), (2, 4)):
        circle = [(x, (x + 1) % n, luck.integers(2)) for x in range(n)]
        donors = (luck.permutation(n)[: luck.integers(1, n + 1)] for _ in range(length))
        rounds = [[(x, luck.integers(n), luck.integers(2)) for x in each] for each in donors]
        sessions.append((n, [*rounds[:2], circle, *rounds[2:]]))
    rows = [
        (*decision, number, session)
        for session, (_, rounds) in enumerate(sessions)
        for number, decisions in enumerate(rounds)
        for decision in decisions
    ]
    *columns, number, session = luck.permutation(rows).T
    return sessions, Decisions(*columns, round=number, session=session)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 4))]
)
def test_tree_and_filter_agree_with_brute_force(seed):
    luck = np.random.default_rng(seed)
    sessions, log = random_sessions(luck)
    assess, act = luck.random((3, 2, 2, 2)), luck.random((3, 2, 2))
    # The last two are of second order, and the one in the middle is observed by all.
    assess[1:], act[1:] = assess[1:, ..., :1], act[1:, ..., :1]
    observation, blur, one_sided = [0.7, 1, 0.4], [0.1, 0.2, 0], seed % 2 == 1
    model = Model(
        [*map(Norm, assess, act)],
        shares=[0.5, 0.25, 0.25],
        e1=0.1,
        e2=0.07,
        observation=observation,
        perception_error=blur,
        one_sided_error=one_sided,
    )
    norms = [*zip(assess, act, observation, blur, strict=True)]
    expected = [
        [brute_force(rounds, n, me, *x[:2], 0.1, 0.07, 0.6, *x[2:], one_sided) for x in norms]
        for n, rounds in sessions
        for me in range(n)
    ]
    np.testing.assert_allclose(log_likelihood(model, log, start=0.6), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["tree", "filter", "depth"])
def test_gradients_agree_with_differences_even_at_the_limits(method):
    luck = np.random.default_rng(0)
    log, order = random_sessions(luck)[1], 2 + (method == "filter")
    values = {"e1": 0.1, "e2": 0.0, "perception_error": 0.05, "start": 1.0}
    values |= {"observation": 0.8} if method == "filter" else {}
    values |= {"assess": luck.random((2,) * order), "act": luck.random((2,) * (order - 1))}
    values = jax.tree.map(jnp.asarray, values)

    def total(values):
        rates = dict(values)
        norm, start = Norm(rates.pop("assess"), rates.pop("act")), rates.pop("start")
        depth = 2 if method == "depth" else None
        return log_likelihood(Model(norm, n=2, **rates), log, start=start, depth=depth).sum()

    gradient, total = jax.jit(jax.grad(total))(values), jax.jit(total)
    for name, value in values.items():
        direction = luck.random(value.shape) * (-1 if name == "start" else 1)
        here, near, far = (total(values | {name: value + x * direction}) for x in (0, 1e-6, 2e-6))
        slope = (4 * near - far - 3 * here) / 2e-6
        # The total, near 50, is rounded by some 1e-14, which the difference magnifies.
        np.testing.assert_allclose((gradient[name] * direction).sum(), slope, 1e-6, 5e-8)


@pytest.mark.slow
def test_a_long_run_of_like_decisions_does_not_underflow_unnoticed():
    """One donor helps a recipient who never acts 60 times, and then refuses 70 times."""
    log = Decisions([0] * 130, [1] * 130, [1] * 60 + [0] * 70, round="each")
    exact = np.logaddexp(*(np.log(0.5 * 0.9**x * 0.1 ** (130 - x)) for x in (60, 70)))

    def found(norm, start):
        return log_likelihood(SJ.replace(norm=norm), log, start=start)[0, 0]

    in_float32 = jax.jit(found, static_argnums=0)
    np.testing.assert_allclose([in_float32("SJ", 0.5), found("L7", 0.5)], exact, rtol=1e-5)
    assert np.isnan(in_float32("L7", 0.5))


@pytest.mark.slow
def test_a_log_passes_through_jit_and_a_traced_bad_value_gives_nan():
    batch = jax.vmap(lambda e2, start, log: log_likelihood(SJ.replace(e2=e2), log, start=start))
    found = jax.jit(batch)(jnp.array([0.05, 0.7, 0.05]), jnp.array([1, 1, 1.5]), SMALL)
    np.testing.assert_allclose(found[0], log_likelihood(SJ, SMALL), rtol=1e-5)
    assert np.isnan(found[1:]).all()


def ring(n):
    return Decisions(range(n), [*range(1, n), 0], [1] * n, round="each", session=["lab"] * n)


@pytest.mark.usefixtures("ill_typed")
@pytest.mark.parametrize(
    ("changes", "log", "options", "message"),
    [
        ({"mechanisms": M.Gossip(1)}, SMALL, {}, "not the mechanism Gossip; use fit_averages"),
        ({"norm": "SS-IS"}, SMALL, {}, "not judging the recipient; use fit_averages"),
        ({"norm": "L1"}, ring(17), {}, "session 'lab' has 17 individuals.*up to 16.*second-order"),
        ({}, ring(1001), {}, "up to 1,000; use depth"),
        ({"observation": 0.5}, SMALL, {"depth": 1}, "depth does not describe"),
        ({}, SMALL, {"depth": -1}, "depth must be an integer"),
        ({}, SMALL, {"start": 2}, r"start must be in \[0, 1\]"),
        ({}, SMALL, {"start": "good"}, "start must be numeric"),
        ({}, SMALL.to_pandas(), {}, "use Decisions.from_pandas"),
    ],
)
def test_what_cannot_be_computed_is_refused(changes, log, options, message):
    with pytest.raises(ValueError, match=message):
        log_likelihood(SJ.replace(**changes), log, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning")
def test_play_is_the_run_of_simulate_and_is_likeliest_at_its_own_rates():
    rates = {"e1": 0.1, "e2": 0.1, "observation": 0.6, "perception_error": 0.1}
    model, keys = (
        Model(["L1", "SJ"], counts=[3, 2], **rates),
        jax.random.split(jax.random.key(0), 60),
    )
    log = jaxrep.play(model, keys, time=40, start="random")
    run = jaxrep.simulate(model, keys[7], time=40, start="random")
    assert log.helped[log.session == 7].sum() == round(float(run.cooperation) * 200)
    assert log.to_pandas().groupby("donor")["norm"].first().tolist() == ["L1"] * 3 + ["SJ"] * 2

    def by_session(rates):
        found = log_likelihood(model.replace(**rates), log, start=0.5).reshape(60, 5, 2)
        return found[:, :3, 0].sum(axis=1) + found[:, 3:, 1].sum(axis=1)

    def in_errors(slopes):
        return abs(slopes.mean()) / slopes.std() * len(slopes) ** 0.5

    slopes = jax.jit(jax.jacfwd(by_session))
    assert all(in_errors(x) < 3.5 for x in slopes(rates).values())
    assert in_errors(slopes(rates | {"e1": 0.07})["e1"]) > 3.5
