import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import finite_difference, three_strategies
from scipy.integrate import solve_ivp
from scipy.special import expit, log_expit, logit, softmax

from jaxrep import AccuracyWarning, Model, NotDescribed, phase_portrait, plot, replicator
from jaxrep import mechanisms as M

pytestmark = pytest.mark.usefixtures("quick_compile")
START, GAME = (0.7, 0.2, 0.1), {"benefit": 1.0, "cost": 0.2}
# Every call asks for four times, so that one program serves them all.
TIMES = np.array([30.0, 0.0, 300.0, 3.0])


def trio(norm="SS", shares=START, empathy=0.0, e2=0.02, others=("ALLC", "ALLD")):
    return Model(
        [norm, *others],
        n=math.inf,
        shares=shares,
        e1=0.02,
        e2=e2,
        one_sided_error=True,
        mechanisms=[M.Independent(), M.Empathy(empathy)],
    )


def by_scipy(norm, start, times, **options):
    def growth(_, log_shares):
        shares = softmax(log_shares)
        payoffs = three_strategies(norm, shares, **options).payoffs
        return payoffs - shares @ payoffs

    span = (0, max(times))
    path = solve_ivp(
        growth, span, np.log(start), "DOP853", dense_output=True, rtol=1e-10, atol=1e-9
    )
    return softmax(path.sol(times).T, axis=1)


@pytest.mark.slow
def test_the_published_outcomes():
    """michel-mata/IRMO.jl stores (0.22, 0.78, 0) for SS, and ALLD alone for SJ."""
    standing = replicator(trio(), [1e4, 1e5, 0, 1e6], **GAME)
    np.testing.assert_allclose(standing.shares[[0, 1, 3], :], [[0.2248, 0.7752, 0]] * 3, atol=5e-5)
    assert standing.names == ["SS", "ALLC", "ALLD"] and "converged=True" in repr(standing)
    judging = replicator(trio("SJ"), [1e4, 1e5, 0, 1e6], **GAME)
    np.testing.assert_allclose(judging.shares[:2], [[0, 0, 1]] * 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("norm", "start", "options"),
    [
        ("SS", START, GAME),
        ("SJ", (0.5, 0.4, 0.1), {"benefit": 5.0, "cost": 1.0, "empathy": 0.7}),
        ("SC", (0.5, 1e-20, 0.5), {"benefit": 3.0, "cost": 1.0}),
    ],
)
def test_against_scipy_down_to_the_tiniest_share(norm, start, options):
    # With empathy, the opinions of unconditional players matter, so they must judge alike.
    verdicts = {"SS": "GGBG", "SJ": "GBBG", "SC": "GGBB"}[norm]
    others = [f"{verdicts}-CC", f"{verdicts}-DD"]
    model = trio(norm, start, options.get("empathy", 0.0), others=others)
    found = replicator(model, TIMES, benefit=options["benefit"], cost=options["cost"])
    expected = by_scipy(norm, start, TIMES, **options)
    np.testing.assert_allclose(found.shares, expected, rtol=5e-5, atol=1e-37)
    cooperation = [three_strategies(norm, shares, **options).cooperation for shares in expected]
    np.testing.assert_allclose(found.cooperation, cooperation, atol=1e-5)


def test_a_tiny_share_invades_on_time_and_none_stays_none():
    """Without discriminators, defectors gain at the constant rate `cost * (1 - e1)`."""
    times = np.array([100, 340, 360, 1e6])
    found = replicator(trio(shares=[0, 1, 1e-30]), times, **GAME)
    np.testing.assert_allclose(found.shares[:, 2], expit(logit(1e-30) + 0.196 * times), rtol=2e-5)
    assert not found.shares[:, 0].any()
    with pytest.raises(ValueError, match="would count as 0"):
        trio(shares=[0, 1, 1e-50])


@pytest.mark.slow
def test_a_large_game_only_changes_the_unit_of_time():
    quick = replicator(trio(), [30e-6, 0, 300e-6, 1], benefit=1e6, cost=2e5)
    np.testing.assert_allclose(quick.shares[:3], replicator(trio(), TIMES, **GAME).shares[:3], 1e-4)
    np.testing.assert_allclose(quick.shares[3], [0.2248, 0.7752, 0], atol=5e-5)


@pytest.mark.slow
def test_the_edge_of_a_basin_is_not_guessed():
    """Rounding decides which way the shares leave the unstable mix of SS and ALLD."""
    with jax.enable_x64(True):
        portrait = phase_portrait(trio(), **GAME)
        with pytest.warns(AccuracyWarning, match="2 of the times, the first being 500"):
            found = replicator(trio(shares=portrait.rest_points[4]), [1, 10, 500, 600], **GAME)
    assert found.converged.tolist() == [True, True, False, False]
    assert np.isnan(found.shares[2:]).all() and np.isnan(found.cooperation[2:]).all()


@pytest.mark.slow
def test_traced_float32_and_bad_values():
    def follow(shares, benefit, times):
        return replicator(trio(shares=shares), times, benefit=benefit, cost=0.2).shares

    traced, times = jax.jit(follow), np.array([350, -1, 1e6, 0])
    for start in np.array([START, [0, 1, 1e-30]]):
        expected = follow(start, 1, np.abs(times)).at[1].set(np.nan)
        # A rounding of 1e-6 in the payoffs adds up, in a falling share, over 350 units of time.
        np.testing.assert_allclose(traced(start, 1.0, times), expected, rtol=1e-3)
    assert np.isnan(traced(np.array(START), -1.0, times)).all()
    assert np.isnan(traced(np.array([0.7, 0.2, 0.5]), 1.0, times)).all()


@pytest.mark.slow
@pytest.mark.release
def test_gradients(float64):
    def outcome(numbers):
        benefit, e2, empathy, moved, scale = numbers
        model = trio("SS", jnp.array(START) + moved * jnp.array([1, 0, -1]), empathy, e2)
        found = replicator(model, scale * np.array([3, 0, 10, 40]), benefit=benefit, cost=0.2)
        return (found.shares[:, 0] + found.cooperation) @ jnp.array([1.0, 2.0, 3.0, 4.0])

    numbers = np.array([1.0, 0.02, 0.1, 0.0, 1.0])
    expected = finite_difference(outcome, numbers)
    np.testing.assert_allclose(jax.grad(outcome)(numbers), expected, rtol=2e-5)


@pytest.mark.parametrize(
    ("model", "changes", "error", "message"),
    [
        (trio().replace(mechanisms=[M.Scores(-1, 1)]), {}, NotDescribed, "replicator.*use imitate"),
        (trio(others=["SJ", "SC"]).replace(mechanisms=[]), {}, NotDescribed, "use imitate"),
        (trio(e2=0), {}, NotDescribed, "use imitate"),
        (Model("SS", n=9, e1=0, e2=0.1), {}, ValueError, "needs a mixed population"),
        (trio(), {"times": [1, -1]}, ValueError, "times must be in"),
        (trio(), {"times": np.inf}, ValueError, "times must be in"),
        (trio(), {"times": []}, ValueError, "times must be a number or a list"),
        (trio(), {"cost": -1}, ValueError, "cost must be in"),
        (trio(), {"max_steps": 0}, ValueError, "max_steps must be"),
    ],
)
def test_refusals(model, changes, error, message):
    with pytest.raises(error, match=message):
        replicator(model, **{"times": 1, **GAME} | changes)


@pytest.mark.slow
def test_rest_points_on_corners_and_edges():
    found = phase_portrait(trio(), **GAME, resolution=8)
    assert found.stability.tolist() == ["saddle", "unstable", "stable", "stable", "saddle"]
    assert "stable at (0.2248, 0.7752, 0)" in repr(found)
    for point in found.rest_points[3:]:
        assert np.ptp(three_strategies("SS", point).payoffs[point > 0]) < 1e-7

    def flow(two):
        shares = np.append(two, 1 - two.sum())
        payoffs = three_strategies("SS", shares).payoffs
        return (shares * (payoffs - shares @ payoffs))[:2]

    for point, eigenvalues in zip(found.rest_points, found.eigenvalues, strict=True):
        expected = np.sort_complex(np.linalg.eigvals(finite_difference(flow, point[:2])))
        np.testing.assert_allclose(eigenvalues, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")
def test_a_rest_point_inside_is_found_or_missed_aloud(monkeypatch):
    model = trio(others=["SH", "ALLC"], empathy=0.5)
    found = phase_portrait(model, benefit=5, resolution=8)
    assert (found.rest_points > 0).all(axis=1).sum() == 1 and found.stability[-1] == "stable"
    path = replicator(model, [0, 1, 2, 1e5], benefit=5)
    np.testing.assert_allclose(path.shares[-1], found.rest_points[-1], rtol=1e-4)

    module = sys.modules["jaxrep._evolution.replicator"]
    search = module._inside

    def blind_at_first(look, survey):
        return search(look, survey) if len(survey.shares) > 45 else ()

    monkeypatch.setattr(module, "_inside", blind_at_first)
    again = phase_portrait(model, benefit=5, resolution=8)
    np.testing.assert_allclose(again.rest_points, found.rest_points, atol=1e-7)
    monkeypatch.setattr(module, "_inside", lambda *_: ())
    with pytest.warns(AccuracyWarning, match="one was missed"):
        phase_portrait(model, benefit=5, resolution=8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no smooth flow")
def test_a_jump_of_reputations_is_no_rest_point():
    """A majority of judges keeps scorers good only while there are few defectors."""
    model = trio("SC").replace(mechanisms=[M.Independent(), M.Institution(5)])
    with pytest.warns(AccuracyWarning, match="reputations jump"):
        found = phase_portrait(model, benefit=1.5, resolution=8)
    np.testing.assert_array_equal(found.rest_points, np.eye(3))


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("start", "benefit", "end", "e2", "needed"),
    [
        (0.99, 0.5, 8.0, 0.1, 3),
        (0.7, 12.0, 151.0, 0.1, 3),
        (0.5, 5.0, 3.7, 0.057, 2),
        (0.56, 5.0, 1.3, 0.057, 2),
        (0.48, 5.0, 4.5, 0.055, 2),
    ],
)
def test_a_path_follows_a_jump_of_reputations(start, benefit, end, e2, needed):
    """The good equilibrium vanishes under the path, or appears beside the bad one that it is on.

    Where two verdicts are needed, the bad one then vanishes before a share has moved by 0.03.
    """

    def ruling(helps):
        vote = e2 + (1 - 2 * e2) * helps
        return sum(math.comb(5, k) * vote**k * (1 - vote) ** (5 - k) for k in range(needed, 6))

    def growth(_, odds):
        share, good = expit(odds[0]), np.polynomial.Polynomial([0, 1])
        mean = share * good + (1 - share) * ruling(0)
        # The map rises, so all good leads to its highest fixed point.
        roots = (ruling(0.98 * mean) - good).roots()
        found = max(root.real for root in roots if root.imag == 0 and root.real < 1)
        return [0.98 * (benefit * share * (found - ruling(0)) - mean(found))]

    times = end * np.array([0.25, 0.5, 0.75, 1])
    odds = solve_ivp(growth, (0, end), [logit(start)], t_eval=times, rtol=1e-9, atol=1e-9).y[0]
    model = trio("SC", (start, 0, 1 - start), e2=e2)
    model = model.replace(mechanisms=M.Independent(acts=5, needed=needed))
    path = replicator(model, times, benefit=benefit)
    np.testing.assert_allclose(np.log(path.shares[:, 2]), log_expit(-odds), atol=2e-3)
    assert np.ptp(path.cooperation) > 0.5


@pytest.mark.slow
def test_scoring_has_a_line_of_rest_points_across_the_simplex():
    """All earn the same where discriminators make up `cost / (benefit (1 - e1) (1 - 2 e2))`."""
    found = phase_portrait(trio("SC"), **GAME, resolution=16)
    assert found.stability[:3].tolist() == ["saddle", "unstable", "stable"]
    line, kinds = found.rest_points[3:], found.stability[3:]
    np.testing.assert_allclose(line[:, 0], 0.2 / 0.98 / 0.96, rtol=1e-6)
    assert set(kinds) == {"attracting line", "repelling line"}
    assert line[:, 1].min() == line[:, 2].min() == 0 and np.diff(np.sort(line[:, 1])).max() < 0.1


@pytest.mark.slow
def test_norms_that_act_alike_rest_on_a_whole_edge_or_everywhere():
    edge = phase_portrait(trio(others=["ALLD", "GGGG-DD"]), **GAME, resolution=8)
    assert edge.stability[edge.rest_points[:, 0] == 0].tolist() == ["attracting line"] * 9
    everywhere = phase_portrait(trio(others=["SS", "SS"]), **GAME, resolution=8)
    assert set(everywhere.stability) == {"neutral line"}
    ax = plot.simplex(everywhere, ax=Figure().subplots())
    assert not ax.patches[1:]


@pytest.mark.slow
def test_the_simplex_marks_each_rest_point_where_it_lies():
    portrait = phase_portrait(trio(), **GAME, resolution=8)
    path = replicator(trio(), TIMES, **GAME)
    ax = plot.simplex(portrait, path, names=["a", r"$\nonsense$", "c"], ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    marks = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_allclose(marks["stable"], [[1, 0], [0.1124, 0.1947]], atol=1e-4)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[0], [0.45, 0.6062], atol=1e-4)
    # Defectors replace cooperators along the bottom edge, from left to right.
    bottom = [text for text in ax.texts if text.arrow_patch and text.xy[1] == 0]
    assert [text.xy[0] > text.xyann[0] for text in bottom] == [True]
    with pytest.raises(ValueError, match="each path must follow"):
        plot.simplex(portrait, replicator(trio("SJ"), TIMES, **GAME))
    with pytest.raises(ValueError, match="three norms, got 2"):
        phase_portrait(trio(others=["ALLD"], shares=[0.5, 0.5]), **GAME)
