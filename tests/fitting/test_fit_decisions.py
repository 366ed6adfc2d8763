"""Fits to logs that a plain NumPy loop has played."""

import jax
import numpy as np
import pandas as pd
import pytest
from plain_decisions import NORMS, played
from scipy import optimize, special, stats

import jaxrep
from jaxrep import Decisions, Model, Norm, fit_decisions, log_likelihood
from jaxrep._base.host import computing_on_host
from jaxrep._fitting import profile_likelihood

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxrep.AccuracyWarning")]
FOUR = dict.fromkeys(["SC", "SS", "SJ", "SH"], 0.25)


def candidates(names, **rates):
    return Model(
        list(names), shares=[1 / len(names)] * len(names), **{"e1": 0.2, "e2": 0.2} | rates
    )


@pytest.fixture(scope="module")
def table():
    return played(0, FOUR, [12] * 8, 30).assign(treatment=lambda x: x.session % 2)


@pytest.fixture(scope="module")
def log(table):
    return Decisions.from_pandas(table)


@pytest.fixture(scope="module")
def fit(log):
    return fit_decisions(log, candidates(FOUR))


def test_most_individuals_are_classified_rightly(table, fit):
    truth = table.groupby(["session", "donor"])["norm"].first()
    assert list(truth.index) == fit.individuals and fit.converged
    assert (fit.to_pandas("individuals")["norm"] == truth.to_numpy()).mean() >= 0.85
    np.testing.assert_allclose(fit.posterior.mean(axis=0), fit.estimates["shares"], atol=1e-3)


def test_optimum_and_intervals_agree_with_scipy(log, fit):
    def best(held=None, value=None):
        def loss(x):
            rates = x[:3].clip(0, [0.5, 0.5, 1])
            found = log_likelihood(candidates(FOUR, e1=rates[0], e2=rates[1]), log, start=rates[2])
            return -special.logsumexp(np.asarray(found), b=x[3:], axis=1).sum() / 100

        bounds = [(0.01, 0.2), (0.01, 0.2), (0.5, 1), *[(0.01, 1)] * 4]
        if held is not None:
            bounds[held] = (value, value)
        whole = optimize.LinearConstraint([0, 0, 0, 1, 1, 1, 1], 1, 1)
        first, options = [0.05, 0.05, 0.95, *FOUR.values()], {"ftol": 1e-7, "eps": 1e-6}
        found = optimize.minimize(loss, first, bounds=bounds, constraints=whole, options=options)
        return -100 * found.fun

    ends = [(1, fit.interval("e2")[1]), (2, fit.interval("start")[0])]
    ends += [(4, end[1]) for end in fit.interval("shares")]
    with jax.enable_x64(True):
        assert best() == pytest.approx(float(fit.log_likelihood), abs=2e-3)
        for place, end in ends:
            drop = float(fit.log_likelihood) - best(place, float(end))
            assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.03)
    assert fit.aic == pytest.approx(12 - 2 * fit.log_likelihood)
    assert fit.bic == pytest.approx(6 * np.log(96) - 2 * fit.log_likelihood)
    assert fit.interval("e1", 0.5)[1] < fit.interval("e1")[1] and np.isnan(fit.p_value)


def test_a_fit_by_treatment_is_that_of_each_treatment_alone(table, log, fit):
    free = ("e1", "e2", "start", "shares")
    both = fit_decisions(log, candidates(FOUR), by_treatment=free)
    alone = [
        fit_decisions(Decisions.from_pandas(x), candidates(FOUR))
        for _, x in table.groupby("treatment")
    ]
    for name in free:
        np.testing.assert_allclose(
            both.estimates[name], [x.estimates[name] for x in alone], atol=1e-3
        )
        np.testing.assert_allclose(
            both.interval(name)[1], [x.interval(name)[1] for x in alone], atol=3e-3
        )
    gain = sum(x.log_likelihood for x in alone) - fit.log_likelihood
    assert both.p_value == pytest.approx(stats.chi2.sf(2 * gain, 6), abs=1e-3)
    assert "shares SJ 1" in str(both) and len(both.to_pandas()) == 14


@pytest.mark.parametrize("free", ["e1 shares", "e1 e2 start shares"])
def test_at_depth_one_the_four_norms_are_not_identified(free):
    # Under scoring, the last act is all that counts.
    log = Decisions.from_pandas(played(1, {"SC": 0.7, "ALLD": 0.3}, [12] * 8, 30))
    fit = fit_decisions(log, candidates([*FOUR, "ALLD"], e2=0.05), free=free.split(), depth=1)
    assert fit.identified["shares"].tolist() == [False] * 4 + [True]
    assert np.isinf(fit.stderr["shares"][:4]).all() and "not identified" in str(fit)
    assert "start" in free or "cannot tell SC, SS, SJ, SH apart" in str(fit)


def test_norms_that_are_ruled_out_are_not_called_alike():
    log = Decisions.from_pandas(played(0, {"SJ": 1}, [12] * 8, 30, 0, 0, 0.5))
    model = candidates(["SC", "SS", "SJ", "ALLD"], e1=0, e2=0)
    fit = fit_decisions(log, model, free="shares", start=0.5)
    assert fit.identified["shares"].all() and "cannot tell" not in str(fit)


def test_a_free_table_is_found_from_a_start_that_leads_to_a_local_optimum(monkeypatch):
    log = Decisions.from_pandas(played(2, {"SJ": 1}, [6] * 8, 20))
    # With good and bad swapped, this norm differs from SJ only in how it starts.
    poor = Model(Norm([[0.9, 0.1], [0.1, 0.9]], [0.9, 0.1]), n=6, e1=0.05, e2=0)
    fit = fit_decisions(log, poor, free=["assess", "act"])
    low, high = fit.interval("assess", 0.999)
    truth = abs(np.array(NORMS["SJ"][0]) - 0.05)
    assert fit.converged and (low < truth).all() and (truth < high).all()

    monkeypatch.setattr(profile_likelihood, "_RANDOM_STARTS", 0)
    with pytest.warns(jaxrep.AccuracyWarning, match="did not converge"):
        local = fit_decisions(log, poor, free=["assess", "act"])
    assert not local.converged and local.log_likelihood < fit.log_likelihood - 10


@pytest.mark.parametrize("by_treatment", [(), "e2"])
def test_the_search_goes_on_from_a_likelier_point_that_an_interval_meets(monkeypatch, by_treatment):
    table = played(2, {"SJ": 1}, [6] * 8, 20)
    log = Decisions.from_pandas(table.assign(treatment=table.session % 2))
    model, search = Model("SJ", n=6, e1=0.3, e2=0.3), profile_likelihood.find_optima
    right = fit_decisions(log, model, free=["e1", "e2"], by_treatment=by_treatment)

    @computing_on_host()
    def stops_early(problem, first, least, known):
        is_pooled = len(np.unique(problem.rates)) == 2
        if known is not None or not is_pooled:
            return search(problem, first, least, known)
        return [problem.descend(first, held=0)]

    monkeypatch.setattr("jaxrep._fitting.fit_decisions.find_optima", stops_early)
    fit = fit_decisions(log, model, free=["e1", "e2"], by_treatment=by_treatment)
    assert fit.converged and abs(fit.log_likelihood - right.log_likelihood) < 1e-3
    np.testing.assert_allclose(fit.interval("e1"), right.interval("e1"), atol=1e-3)
    np.testing.assert_allclose(fit.p_value, right.p_value, atol=1e-3)


def test_a_fit_by_treatment_has_not_converged_unless_the_pooled_fit_has(monkeypatch):
    table = played(2, {"SJ": 1}, [6] * 8, 20)
    log = Decisions.from_pandas(table.assign(treatment=table.session % 2))

    def fails_if_pooled(problem, first, least, known):
        best, *others = profile_likelihood.find_optima(problem, first, least, known)
        return [best._replace(converged=len(np.unique(problem.rates)) > 2), *others]

    monkeypatch.setattr("jaxrep._fitting.fit_decisions.find_optima", fails_if_pooled)
    with pytest.warns(jaxrep.AccuracyWarning, match="did not converge"):
        fit = fit_decisions(
            log, Model("SJ", n=6, e1=0.3, e2=0.3), free=["e1", "e2"], by_treatment="e2"
        )
    assert not fit.converged


@pytest.mark.parametrize("slip", [lambda x: x.recipient + 100, lambda x: x.donor])
def test_one_session_with_wrong_recipients_is_pointed_out(slip):
    table = played(1, {"SC": 0.7, "ALLD": 0.3}, [12] * 8, 30)
    table["recipient"] = table.recipient.where(table.session != 3, slip(table))
    with pytest.warns(UserWarning, match="no recipient ever decides in session 3"):
        fit_decisions(Decisions.from_pandas(table), candidates(["SC"]), free="e1", depth=1)


def test_a_strategy_of_the_users_own_is_a_candidate_like_a_norm():
    log = Decisions.from_pandas(played(1, {"SC": 0.7, "ALLD": 0.3}, [12] * 8, 30))
    options = {"free": ["e1", "shares"], "depth": 1}
    norms = fit_decisions(log, candidates(["SC", "ALLD"], e2=0.05), **options)
    never = {"never": lambda log: np.zeros(len(log))}
    turns = np.arange(len(log)) % 2
    fits = [
        fit_decisions(log, candidates(["SC"]), strategies={"odd": lambda _, x=x: x}, **options)
        for x in (turns, pd.Series(turns))
    ]
    assert (fits[0].posterior == fits[1].posterior).all()
    # Its labels may be those of the log's rows, or those of a table that was sorted before.
    backward = {"odd": lambda _: pd.Series(turns)[::-1]}
    with pytest.raises(ValueError, match="not labelled 0 to 2879 in order"):
        fit_decisions(log, candidates(["SC"]), strategies=backward, **options)
    own = fit_decisions(log, candidates(["SC"], e2=0.05), strategies=never, **options)
    assert own.names == ["SC", "never"]
    np.testing.assert_allclose(own.posterior, norms.posterior, atol=1e-4)
    np.testing.assert_allclose(own.interval("e1"), norms.interval("e1"), atol=1e-4)


def test_labels_separators_encodings_and_the_order_of_rows_change_nothing(table, fit, tmp_path):
    other = table.sample(frac=1, random_state=0)
    for name in ("donor", "recipient"):
        other[name] = "Jürgen; " + (7 * other[name] % 12).astype(str)
    other["helped"], other["round"] = (
        other.helped.map(["nein", "ja"].__getitem__),
        "R" + other["round"].astype(str),
    )
    other.rename(columns={"donor": "Geber"}).to_csv(tmp_path / "log", sep=";", encoding="utf-16")
    log = jaxrep.read_decisions(tmp_path / "log", columns={"donor": "Geber"}, means_help="ja")
    again = fit_decisions(log, candidates(FOUR))
    pd.testing.assert_frame_equal(again.to_pandas(), fit.to_pandas(), atol=1e-5)


@pytest.mark.usefixtures("ill_typed")
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"free": "e3"}, "free must name.*also has start and shares"),
        ({}, {"free": "observation"}, "give the model a starting value"),
        ({}, {"free": "e1", "by_treatment": "e2"}, "by_treatment must name free parameters"),
        ({}, {"by_treatment": "shares"}, "at least two candidates"),
        ({}, {"strategies": {"SC": lambda _: 1}}, "different names"),
        ({}, {"strategies": {"odd": lambda _: [1, 0]}}, "a chance for each of the 2,880"),
        ({}, {"strategies": {"odd": lambda _: np.nan}}, "each chance of the strategy 'odd'"),
        ({}, {"strategies": {"all": lambda _: 1}, "free": "e1"}, "shares must be free"),
        ({"e1": 0, "e2": 0}, {"free": "shares", "depth": 1}, "of 0 in session 0 are impossible"),
    ],
)
def test_bad_input_is_named(log, changes, options, message):
    with pytest.raises(ValueError, match=message):
        names = ["SC"] if "two candidates" in message else FOUR
        fit_decisions(log, candidates(names, **changes), **options)


@pytest.mark.release
@pytest.mark.parametrize(("start", "by_treatment"), [(1.0, "shares"), (0.8, ())])
def test_intervals_cover_and_the_test_holds_its_level(start, by_treatment):
    shares = {"SC": 0.4, "SS": 0.35, "SJ": 0.25, "SH": 0}
    truths = {"e1": 0.05, "e2": 0.08, "start": start, "shares": np.array([*shares.values()])}
    covered, p_values = [], []
    for seed in range(200):
        table = played(seed, shares, [8, 10, 12] * 4, 10, 0.05, 0.08, start)
        log = Decisions.from_pandas(table.assign(treatment=table.session % 2))
        fit = fit_decisions(log, candidates(shares), by_treatment=by_treatment, progress=False)
        ends = [(np.asarray(fit.interval(name)), truth) for name, truth in truths.items()]
        covered.append(np.hstack([((x[0] <= y) & (y <= x[1])).ravel() for x, y in ends]))
        p_values.append(float(fit.p_value))
    coverage, rejected = np.mean(covered, axis=0), np.mean(np.less(p_values, 0.05))
    print(f"start {start}: coverage {coverage}, rejected {rejected}")
    assert ((coverage >= 0.9) & (coverage <= 0.99)).all()
    assert rejected <= stats.binom.ppf(0.99, 200, 0.05) / 200
    assert not by_treatment or np.mean(np.less(p_values, 0.5)) > 0.3
