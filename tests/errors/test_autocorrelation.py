"""The estimator on series whose errors are known, and how errors are printed."""

import emcee
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from jaxrep._base.printing import with_error
from jaxrep._errors.standard_errors import estimate, ratio_deviations
from jaxrep._errors.totals import BLOCKS

SERIES, LENGTH = 1000, 16


@jax.jit
def _estimated(totals):
    units = jax.numpy.full(BLOCKS, LENGTH, float)
    return estimate(ratio_deviations(totals, units[:, None] + 0 * totals), units)


def estimated(series):
    totals = series.reshape(BLOCKS, LENGTH, SERIES).sum(axis=1).astype(np.float32)
    return jax.tree.map(np.asarray, _estimated(totals))


def autoregressive(memory):
    """Stationary series `x[t] = memory * x[t - 1] + noise`, each with variance 1."""
    noise = np.random.default_rng(0).normal(size=(BLOCKS * LENGTH, SERIES))
    noise[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=0)


@pytest.mark.parametrize("memory", [0, 0.8, 0.95])
def test_autoregressive_series_get_their_known_error(memory):
    series = autoregressive(memory)
    found, lags = estimated(series), np.arange(1, len(series))
    exact = np.sqrt((1 + 2 * ((1 - lags / len(series)) * memory**lags).sum()) / len(series))
    # The method errs upwards by design. Ignoring correlation would give 0.45 at a memory of 0.95.
    assert 0.97 < found.stderr.mean() / exact < 1.12
    covered = np.mean(np.abs(series.mean(axis=0)) < 2 * found.stderr)
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / SERIES)
    assert np.mean(found.drift > 4.5) < 0.02 and np.mean(found.skewness > 0.17) < 0.01


def test_errors_agree_with_emcee():
    """emcee works on every unit of time, and cuts the sum by Sokal's window."""
    series = autoregressive(0.9)
    times = emcee.autocorr.integrated_time(series[:, None, :], tol=0)
    theirs, ours = np.sqrt(times * series.var(axis=0) / len(series)), estimated(series).stderr
    assert abs(np.median(ours / theirs) - 1) < 0.1
    assert np.corrcoef(ours, theirs)[0, 1] > 0.6


def test_slow_series_transients_and_bursts_are_seen():
    assert np.mean(estimated(autoregressive(0.999)).independent < 15) > 0.95
    # In the first 64 units, this adds about 12 times the error of their sum.
    transient = 5 * np.exp(-np.arange(BLOCKS * LENGTH) / 50)[:, None]
    assert np.mean(estimated(autoregressive(0.5) + transient).drift > 4.5) > 0.99
    bursts = np.zeros((BLOCKS * LENGTH, SERIES))
    bursts[[100, 700, 1200, 1900]] = 1
    assert np.allclose(estimated(bursts).skewness, 4**-0.5, rtol=0.06)


def test_rounding_is_neither_variation_nor_correlation():
    constant = estimated(np.ones((BLOCKS * LENGTH, 1)) * np.linspace(0, 1, SERIES))
    assert (constant.stderr == 0).all() and (constant.drift == 0).all()
    faint = estimated(np.linspace(0.1, 1, SERIES) * (1 + 1.5e-6 * autoregressive(0)))
    assert np.mean(faint.independent < 30) < 0.02


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.85512, 0.0123, "0.855 +/- 0.012"),
        (0.5, 0.0996, "0.50 +/- 0.10"),
        (-12345.6, 234.0, "-12350 +/- 230"),
        (4e-29, 1.23e-30, "(4.00 +/- 0.12)e-29"),
        (0.0, 4e-29, "(0.0 +/- 4.0)e-29"),
        (1.0, 0.0, "1 +/- 0"),
        (0.99999, 0.0, "0.99999 +/- 0"),
        (4e-29, np.nan, "4e-29 +/- nan"),
        (np.nan, np.nan, "nan +/- nan"),
        (0.25, np.inf, "0.25 +/- inf"),
    ],
)
def test_printing(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-300, 8))
def test_printed_numbers_read_back_within_a_twentieth_of_the_error(ratio, digits, power):
    error = digits * 10.0**power
    pair, _, exponent = with_error(ratio * error, error).lstrip("(").partition(")")
    shown = [float(number + exponent) for number in pair.split(" +/- ")]
    assert np.allclose(shown, [ratio * error, error], rtol=0, atol=0.051 * error)
