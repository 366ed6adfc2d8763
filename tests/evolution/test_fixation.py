import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import FALSE_ALARM, agrees, brute_force, finite_difference, keys, stationary
from scipy import stats

from jaxrep import AccuracyWarning, Model, Norm, fixation, in_groups, plot
from jaxrep import mechanisms as M

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning")
MURASE = Model("L1", n=50, e1=0, e2=0, observation=0.9, perception_error=0.05, self_pairing=False)
SMALL = Model("SS", n=8, e1=0.1, e2=0.1)
TRIO = ["L1", "ALLC", "ALLD"]
KEY = jax.random.key(0)
FIELDS = [
    *(f"{x}{y}" for x in ("probability", "log_probability", "abundance") for y in ("", "_stderr")),
    *("settled", "cooperation", "cooperation_stderr", "payoffs", "help_given", "help_received"),
]


def play(model=SMALL, norms=TRIO, key=KEY, **changes):
    return fixation(model, norms, key, **{"benefit": 3, "time": 220, "burn_in": 20} | changes)


def assert_same(found, expected):
    for name in FIELDS:
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), 1e-4, 0, True, name
        )


def entry(batch, place):
    return jax.tree.map(lambda leaf: leaf[place], batch)


@pytest.fixture(scope="module")
def result():
    norms = ["L1", "ALLC", "ALLD"]
    return fixation(MURASE, norms, jax.random.key(0), benefit=5, time=20_000, burn_in=2000)


def test_published_values(result):
    """From the tests of github.com/yohm/sim_evo_social_norms, each within 0.02."""
    published = [[0.02, 0.097, 0.0], [0.012, 0.02, 0.668], [0.043, 0.0, 0.02]]
    np.testing.assert_allclose(result.probability, published, atol=0.005)
    np.testing.assert_allclose(result.abundance, [0.30, 0.04, 0.66], atol=0.02)


def test_against_the_absorbing_chain_for_another_game(result):
    other, n = result.with_game(benefit=3, cost=0.5, selection=0.2), 50
    np.testing.assert_array_equal(other.with_game(benefit=3).abundance, other.abundance)
    payoffs = np.asarray(3 * result.help_received - 0.5 * result.help_given, float)
    np.testing.assert_allclose(other.payoffs, payoffs, atol=1e-6)
    expected = np.zeros((3, 3))
    for resident, mutant in np.ndindex(3, 3):
        k = np.arange(1, n)
        gains = 1 / (
            1 + np.exp(0.2 * (payoffs[resident, mutant, n - k] - payoffs[mutant, resident, k]))
        )
        moves = np.diag(gains[:-1], 1) + np.diag(1 - gains[1:], -1)
        expected[resident, mutant] = np.linalg.solve(np.eye(n - 1) - moves, gains * (k == n - 1))[0]
    np.testing.assert_allclose(other.probability, expected, rtol=1e-4)
    kernel = expected + np.diag(1 - expected.sum(axis=1))
    np.testing.assert_allclose(other.abundance, stationary(kernel), rtol=1e-4)


def test_strong_selection_does_not_overflow_and_none_is_drift(result):
    strong = result.with_game(benefit=5, selection=1e6)
    assert np.isfinite(strong.log_probability).all() and np.isfinite(strong.abundance_stderr).all()
    assert strong.probability[1, 2] == 1 and strong.abundance[2] == pytest.approx(1)
    np.testing.assert_allclose(result.with_game(benefit=5, selection=0).probability, 0.02, 1e-6)


@pytest.mark.slow
def test_a_norm_against_itself_drifts_and_the_errors_are_honest():
    twins = Norm.stack(["SS", "SS"])
    results = jax.vmap(lambda key: play(SMALL, twins, key, time=1020))(keys(100))
    estimates, errors = results.probability[:, 0, 1], results.probability_stderr[:, 0, 1]
    assert agrees(estimates, 1 / 8) and not agrees(estimates, 1.05 / 8)
    np.testing.assert_allclose(results.with_game(benefit=3).probability, results.probability, 1e-5)
    ratio = estimates.var(ddof=1) / (errors**2).mean()
    assert FALSE_ALARM < stats.f.cdf(ratio, 99, 900) < 1 - FALSE_ALARM


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"norms": ["SS"]}, "number of norms"),
        ({"benefit": -1}, "benefit must be in"),
        ({"selection": np.inf}, "selection must be in"),
        ({"time": 5}, "by at least 10"),
        ({"model": SMALL.replace(n=10**7)}, "would need"),
        ({"model": SMALL.replace(n=20_000), "norms": Norm.all(3)}, "2,080 norms .* would need"),
        ({"model": SMALL.replace(n=3, graph=[(0, 1), (1, 2)])}, "does not describe a network"),
        (
            {"model": SMALL.replace(norm=TRIO, counts=[8, 0, 0], observation=[0.1, 0.2, 0.3])},
            "one for each norm",
        ),
    ],
)
def test_refusals(changes, message):
    arguments = {"model": SMALL, "norms": ["SS", "SJ"], "benefit": 3, "time": 100} | changes
    with pytest.raises(ValueError, match=message):
        fixation(key=jax.random.key(0), **arguments)


def test_the_size_guard_admits_all_third_order_norms_in_8_gb_and_not_in_6(monkeypatch):
    """A process that held them and their payoffs was measured at 6.3 GB."""
    module = importlib.import_module("jaxrep._evolution.fixation")

    def admitted(*_):
        raise InterruptedError

    monkeypatch.setattr(module, "FixationJob", admitted)
    for memory, outcome in [(8e9, InterruptedError), (6e9, ValueError)]:
        monkeypatch.setattr(module, "device_memory", lambda memory=memory: memory)
        with pytest.raises(outcome):
            play(SMALL.replace(n=50), Norm.all(3))


@pytest.mark.slow
def test_names_and_repr(quick_compile):
    standing = Norm.named("L1")
    generous = [
        Norm(np.maximum(standing.assess, share), standing.act, name=f"L1, {share:.0%} generous")
        for share in (0.01, 0.05)
    ]
    found = play(norms=[*generous, "L1"])
    assert found.names == ["L1, 1% generous", "L1, 5% generous", "L1"]
    assert found.with_game(benefit=2).names == found.names
    axis = plot.abundances(found, ax=Figure().subplots()).xaxis
    assert [label.get_text() for label in axis.get_ticklabels()] == found.names
    text = repr(found.with_game(benefit=2.5))
    for part in ("'L1, 5% generous'", "n=8", "benefit=2.5", "abundance=[0.", "settled="):
        assert part in text


def test_the_tables_hold_each_norm_alone_and_the_unconditional_players(result):
    given, received = np.asarray(result.help_given), np.asarray(result.help_received)
    assert given.shape == (3, 3, 51) and np.isnan(given[..., 0]).all()
    assert (given[1, :, 1:] == 1).all() and (given[2, :, 1:] == 0).all()
    # Among ALLD, one of `k` ALLC is helped when it meets another, in a million games.
    np.testing.assert_allclose(received[1, 2, 1:], np.arange(50) / 49, atol=0.01)
    for i in range(3):
        assert (given[i, :, 50] == result.cooperation[i]).all()
        assert (received[i, i, 1:] == result.cooperation[i]).all()


@pytest.mark.slow
def test_norms_without_a_name_are_told_apart(quick_compile):
    standing = Norm.named("L1")
    generous = [Norm(np.maximum(standing.assess, share), standing.act) for share in (0.01, 0.05)]
    unnamed = play(norms=["L1", *generous])
    assert unnamed.names == unnamed.in_groups(1, mutation=0.1).names == ["L1", "custom1", "custom2"]


def test_its_evolution_in_groups_is_that_of_its_matrix(result, quick_compile):
    course = result.in_groups([5, 300], mutation=0.05)
    bare = in_groups(result.probability, result.cooperation, [5, 300], benefit=5, mutation=0.05)
    np.testing.assert_allclose(course.shares, bare.shares, rtol=1e-4)
    assert course.names == TRIO and 0 < result.cooperation_stderr[0] < 0.01


def test_payoff_functions_give_the_same_fixation_when_read_as_egttools_does(result):
    """With one group of all `n`, it asks `[i, j]` at `k` and `[j, i]` at `n - k`."""
    functions, n = result.payoff_functions(), 50
    assert functions.shape == (3, 3)
    for resident, mutant in np.ndindex(3, 3):
        leads = [
            functions[mutant, resident](k, n, None) - functions[resident, mutant](n - k, n, None)
            for k in np.arange(1, n)
        ]
        expected = 1 / (1 + np.exp(-np.cumsum(leads)).sum())
        assert result.probability[resident, mutant] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.slow
def test_an_unsettled_result_warns_whatever_its_burn_in():
    stuck = SMALL.replace(e1=0, e2=0.001)
    with pytest.warns(AccuracyWarning, match="6 of 6 pairs"):
        assert not play(stuck, burn_in=0).settled.any()
    with pytest.warns(AccuracyWarning, match="6 of 6 pairs.*raise time"):
        play(stuck)
    assert not play(time=50).settled.any()  # fewer units than stretches


@pytest.mark.slow
def test_errors_are_infinite_where_runs_never_left_their_start():
    """In the long run SJ's abundance is near 0.14, but from all good it seems to prevail."""
    found = fixation(SMALL.replace(e1=0, e2=1e-4), ["SJ", "ALLC", "ALLD"], KEY, benefit=5, time=500)
    mixed = ~np.eye(3, dtype=bool)
    for result in (found, found.with_game(benefit=2)):
        assert np.isposinf(result.abundance_stderr).all()
        assert np.isposinf(result.cooperation_stderr).all()
        for error in (result.probability_stderr, result.log_probability_stderr):
            assert np.isposinf(error[mixed]).all() and (error[~mixed] == 0).all()


@pytest.mark.slow
def test_evolution_in_groups_has_infinite_errors_there_too():
    stuck, quick = (
        play(model).in_groups([5.0], mutation=0.1, stderr=True)
        for model in (SMALL.replace(e1=0, e2=1e-4), SMALL)
    )
    assert np.isposinf(stuck.shares_stderr).all() and np.isposinf(stuck.cooperation_stderr).all()
    assert np.isfinite(quick.shares_stderr).all() and np.isfinite(quick.cooperation_stderr).all()


def test_without_noise_nothing_varies_and_that_is_settled():
    found = play(SMALL.replace(e1=0, e2=0))
    assert found.settled[:2, :2].all() and (found.log_probability_stderr[:2, :2] == 0).all()
    np.testing.assert_allclose(found.probability[:2, :2], 1 / 8, rtol=1e-6)


@pytest.mark.slow
def test_against_the_exact_chain_of_three():
    norms, noise = Norm.stack(["L1", "L8", "SS"]), {"e1": 0.05, "e2": 0.1, "observation": 0.7}
    results = [play(Model("SS", n=3, **noise), norms, key, time=5000) for key in keys(30)]
    runs = [(0, 1, 1), (1, 0, 1), (2, 0, 2), (1, 2, 2)]
    tables = [np.stack([x.help_given, x.help_received], axis=-1) for x in results]
    found = [[table[run] for run in runs] for table in tables]

    def exact(i, j, k, **changes):
        helps = brute_force([norms[i]] * k + [norms[j]] * (3 - k), **noise | changes).helps
        return helps[:k].mean(), helps[:, :k].mean()

    assert agrees(found, [exact(*run) for run in runs])
    assert not agrees(found, [exact(*run, e2=0.12) for run in runs])


@pytest.mark.slow
def test_traced_equals_concrete_and_a_traced_bad_value_gives_nan(quick_compile):
    def varied(key, e2, time, benefit, selection):
        return play(SMALL.replace(e2=e2), key=key, time=time, benefit=benefit, selection=selection)

    good = [(0.1, 220, 3.0, 1.0), (0.03, 131, 2.0, 0.5)]
    bad = [(0.7, 220, 3.0, 1.0), (0.1, 25, 3.0, 1.0), (0.1, 220, -1.0, 1.0), (0.1, 220, 3.0, -1.0)]
    each = keys(6)
    batch = jax.jit(jax.vmap(varied))(each, *map(jnp.array, zip(*good, *bad, strict=True)))
    for place, arguments in enumerate(good):
        assert_same(entry(batch, place), varied(each[place], *arguments))
    for name in FIELDS[:6]:
        assert np.isnan(getattr(batch, name)[2:]).all(), name
    assert np.isnan(batch.payoffs[2:]).all() and np.isnan(batch.cooperation_stderr[2:4]).all()
    assert not batch.settled[2:4].any()
    np.testing.assert_allclose(batch.payoffs[1], entry(batch, 1).payoffs, atol=1e-6)
    assert "Fixation(" in repr(batch)
    for read in (lambda: batch.names, batch.payoff_functions):
        with pytest.raises(ValueError, match="no batch axes"):
            read()


@pytest.mark.slow
def test_the_accelerator_branch_gives_the_same(monkeypatch, quick_compile):
    expected = play()
    monkeypatch.setattr("jaxrep._evolution.fixation.default_platform", lambda: "gpu")
    monkeypatch.setattr("jaxrep._runner.runner.default_platform", lambda: "gpu")
    monkeypatch.setattr("jaxrep._runner.runner.runs_on_cpu", lambda: False)
    assert_same(play(), expected)


@pytest.mark.slow
def test_the_tile_width_changes_nothing(monkeypatch, quick_compile):
    """With room for two runs, both the pairs and the norms alone need a second, padded tile."""
    expected = play()
    monkeypatch.setattr("jaxrep._evolution.fixation_runs.tile_width", lambda *_: 2)
    found = play()
    assert found._plan.width == 2 != expected._plan.width
    assert_same(found, expected)


@pytest.mark.slow
@pytest.mark.release
def test_it_lowers_for_accelerators_at_a_size_that_ignores_the_number_of_norms():
    def operations(count):
        def shares(e2):
            model = SMALL.replace(e2=e2, mechanisms=[M.Empathy(0.5)])
            return play(model, Norm.all(3)[:count]).abundance_stderr

        exported = jax.export.export(jax.jit(shares), platforms=["cuda", "tpu"])(jnp.float32(0.1))
        assert "xla_cpu_small_call" not in exported.mlir_module()
        return exported.mlir_module().count("stablehlo.")

    # Both have more pairs than fit in one tile.
    assert operations(1500) < 1.05 * operations(300)


@pytest.mark.slow
def test_float64_and_gradients(float64, quick_compile):
    found = play()
    assert {getattr(found, name).dtype for name in FIELDS} == {np.dtype(float), np.dtype(bool)}

    def summary(result):
        parts = [result.abundance[0], result.log_probability[0, 2], result.payoffs[0, 2, 3]]
        return sum(parts) + 10 * (result.abundance_stderr[0] + result.probability_stderr[2, 0])

    def again(game):
        return summary(found.with_game(benefit=game[0], cost=game[1], selection=game[2]))

    game = np.array([3.0, 0.8, 0.7])
    expected = finite_difference(again, game)
    np.testing.assert_allclose(jax.grad(again)(game), expected, rtol=1e-6)
    direct = jax.grad(lambda benefit: summary(play(benefit=benefit, cost=0.8, selection=0.7)))
    assert direct(3.0) == pytest.approx(expected[0], rel=1e-6)


@pytest.mark.slow
def test_gradients_are_finite_where_nothing_varies_or_selection_is_extreme(quick_compile):
    found = play(SMALL.replace(e1=0, e2=0))
    slope = jax.grad(lambda x: found.with_game(benefit=3, selection=x).abundance[0])
    assert slope(0.0) > 0 and np.isfinite([slope(x) for x in (1.0, 50.0, 1e6)]).all()


@pytest.mark.slow
def test_strict_modes():
    expected = play()
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert_same(play().with_game(benefit=3), expected)


def test_a_store_and_derivatives_of_the_model_are_refused_when_traced(tmp_path):
    with pytest.raises(ValueError, match="cannot store"):
        jax.eval_shape(lambda key: play(key=key, out=tmp_path), KEY)
    with pytest.raises(TypeError, match="discrete"):
        jax.grad(lambda e2: play(SMALL.replace(e2=e2)).abundance[0])(0.1)
