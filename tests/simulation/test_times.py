"""What a burn-in that is left out means, and that a length of time has no slope."""

import warnings

import jax
import numpy as np
import pytest
from oracles import FALSE_ALARM, count_kernel, keys, stationary
from scipy import stats

import jaxrep
from jaxrep import Model, UnsettledWarning, imitate, simulate, simulate_counts

KEY = jax.random.key(0)
QUICK = Model("SS", n=20, e1=0.1, e2=0.1)
# From all good it stays near 1 for hundreds of units, and ends near 0.
STUCK = Model("SH", n=20, e1=0, e2=1e-7)
MIXED = Model(["SH", "SH"], counts=[5, 5], n=10, e1=0, e2=1e-7)
SIMULATORS = {
    "simulate": lambda **times: simulate(STUCK, KEY, **times),
    "simulate_counts": lambda **times: simulate_counts(STUCK, KEY, **times),
    "imitate": lambda **times: imitate(MIXED, KEY, benefit=3, mutation=0.1, **times),
}


@pytest.mark.parametrize(
    "name",
    ["simulate", *(pytest.param(x, marks=pytest.mark.slow) for x in list(SIMULATORS)[1:])],
)
def test_only_a_typed_zero_is_a_study_of_the_transient(name):
    with pytest.warns(UnsettledWarning, match="transient itself, pass burn_in=0"):
        default = SIMULATORS[name](time=200)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        typed = SIMULATORS[name](time=200, burn_in=0)
    assert default.cooperation > 0.9 and not default.settled
    assert all(map(np.array_equal, jax.tree.leaves(default), jax.tree.leaves(typed)))
    assert all(np.isposinf(error).all() for error in default.stderr.values())
    assert all(np.isfinite(error).all() for error in typed.stderr.values())


def test_a_run_that_settles_needs_no_burn_in():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = simulate(QUICK, KEY, time=5000)
    typed = simulate(QUICK, KEY, time=5000, burn_in=0)
    assert run.stderr["cooperation"] == typed.stderr["cooperation"] < 0.01
    assert run.payoffs_stderr(3) == typed.payoffs_stderr(3) < 0.1


def test_a_transient_that_ends_early_leaves_an_error_that_covers_its_bias():
    model = Model("SH", n=20, e1=0.02, e2=0.02)
    truth = stationary(count_kernel(model.norm.assess, 20, 0.02, 0.02)) @ np.linspace(0, 1, 21)
    with pytest.warns(UnsettledWarning):
        runs = [simulate(model, key, time=2000) for key in keys(40)]
    gaps, errors = np.array([(x.mean_goodness - truth, x.stderr["mean_goodness"]) for x in runs]).T
    assert gaps.mean() > 2 * gaps.std() and np.isfinite(errors).mean() >= 0.9
    assert (np.abs(gaps) <= 2 * errors).sum() >= stats.binom.ppf(FALSE_ALARM, 40, 0.95)


def test_a_run_that_freezes_where_its_key_leads_has_no_finite_error():
    model = Model("SC", n=20, e1=0, e2=0)
    with pytest.warns(UnsettledWarning):
        runs = [simulate(model, key, time=1000, start="random") for key in keys(10)]
    assert {round(float(run.cooperation)) for run in runs} == {0, 1}
    assert all(np.isposinf(run.stderr["cooperation"]) for run in runs)


def test_a_run_that_goes_on_is_judged_like_any_other():
    first = simulate(STUCK, KEY, time=100, burn_in=0)
    with pytest.warns(UnsettledWarning):
        later = simulate(STUCK, KEY, time=100, start=first.state)
        default = simulate(STUCK, KEY, time=100)
    assert np.isposinf(later.payoffs_stderr(3)) and "+/- inf" in repr(later)
    # The pool has the burn-in of its first part.
    assert np.isfinite(first.followed_by(later).stderr["cooperation"])
    assert np.isposinf(default.followed_by(later).stderr["cooperation"])


def test_a_saved_run_keeps_its_infinite_errors(tmp_path):
    with pytest.warns(UnsettledWarning):
        jaxrep.save_run(tmp_path / "run.nc", simulate(STUCK, KEY, time=200))
    assert np.isposinf(jaxrep.load_run(tmp_path / "run.nc").stderr["cooperation"])


@pytest.mark.slow
def test_under_jit_where_nothing_can_warn_the_errors_are_infinite(quick_compile):
    error = jax.jit(lambda e2: simulate(QUICK.replace(e2=e2), KEY, time=5000).stderr["cooperation"])
    assert 0 < error(0.1) < 0.1 and np.isposinf(error(1e-6)) and np.isnan(error(0.7))


def _fixation(**times):
    return jaxrep.fixation(QUICK, ["SS", "ALLD"], KEY, benefit=3, **times).abundance[0]


def _imitate(**times):
    return SIMULATORS["imitate"](**times).cooperation


LENGTHS = {
    "simulate, time": lambda x: simulate(QUICK, KEY, time=x).cooperation,
    "simulate, burn_in": lambda x: simulate(QUICK, KEY, time=99, burn_in=x).cooperation,
    "simulate_counts, time": lambda x: simulate_counts(QUICK, KEY, time=x).cooperation,
    "expect, time": lambda x: jaxrep.expect(QUICK, KEY, time=x).cooperation,
    "expect, burn_in": lambda x: jaxrep.expect(QUICK, KEY, time=99, burn_in=x).cooperation,
    "imitate, time": lambda x: _imitate(time=x),
    "imitate, rounds": lambda x: _imitate(time=99, rounds=x),
    "recovery, max_steps": lambda x: jaxrep.recovery(QUICK, KEY, runs=2, max_steps=x).share,
    "fixation, time": lambda x: _fixation(time=x),
    "fixation, burn_in": lambda x: _fixation(time=99, burn_in=x),
}


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("case", LENGTHS)
def test_a_derivative_in_a_length_is_refused(case, derivative):
    with pytest.raises(TypeError, match=f"{case.split()[1]} is a whole number"):
        derivative(LENGTHS[case])(40.0)
