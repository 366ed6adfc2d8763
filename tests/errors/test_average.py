"""`average`, on series whose mean and autocorrelation are known."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxrep

pytestmark = pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning")


def autoregressive(memory, length, count=1000):
    noise = np.random.default_rng(0).normal(size=(length, count))
    noise[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=0)


@pytest.mark.parametrize(("memory", "length"), [(0, 100), (-0.5, 1000), (0.9, 3001), (0.98, 9000)])
@pytest.mark.parametrize("is_boolean", [False, True])
def test_two_errors_cover_the_mean(memory, length, is_boolean):
    series = autoregressive(memory, length)
    found = jax.device_get(jaxrep.average(series > 0 if is_boolean else series + 0.5))
    covered = np.abs(found.mean - 0.5) < 2 * found.stderr
    assert found.settled.mean() > 0.9 and 0.92 < covered[found.settled].mean() < 0.985


@pytest.mark.parametrize("offset", [3_000_000_000, 1e8, 1e6])
def test_a_series_far_from_zero_is_not_wrapped_or_rounded_past_its_error(offset):
    series = offset + np.random.default_rng(0).integers(0, 3, 50_000) + (offset % 1e9 and 0.03)
    series = series.astype(type(offset))
    found = jaxrep.average(series)
    assert abs(float(found.mean) - series.mean()) < 2 * float(found.stderr) < 1e-3 * offset


def test_time_may_lie_along_another_axis():
    series = autoregressive(0.5, 300, 4)
    across, down = jaxrep.average(series.T, burn_in=9, axis=1), jaxrep.average(series, burn_in=9)
    np.testing.assert_allclose([across.mean, across.stderr], [down.mean, down.stderr], 1e-5)


def test_a_series_that_is_too_short_says_so():
    with pytest.warns(jaxrep.UnsettledWarning, match="the series has not settled"):
        assert np.isinf(jaxrep.average([0.2, 0.5, 0.3]).stderr)
    found = jaxrep.average(autoregressive(0.99, 600))
    assert found.settled.mean() < 0.05 and np.isinf(found.stderr).mean() > 0.9


def test_a_transient_is_seen_unless_it_is_left_out():
    series = autoregressive(0.5, 4000, 100) + 8 * np.exp(-np.arange(4000) / 40)[:, None]
    later = jaxrep.average(series, burn_in=400)
    assert not jaxrep.average(series).settled.any() and later.settled.mean() > 0.9
    np.testing.assert_allclose(later.mean, series[400:].mean(axis=0), atol=1e-6)


def test_an_event_that_never_came_about_is_not_ruled_out():
    found = jaxrep.average(np.zeros(1000, bool))
    assert found.mean == 0 and 2 * found.stderr == pytest.approx(3 / 1000) and not found.settled


def test_jit_gives_the_same_and_keeps_the_digits_of_a_series_far_from_0():
    series = autoregressive(0.8, 5000, 6).reshape(-1, 2, 3)
    direct, traced = jaxrep.average(series), jax.jit(jaxrep.average)(series + 10_000)
    np.testing.assert_allclose(traced.stderr, direct.stderr, rtol=1e-2)
    np.testing.assert_allclose(traced.mean, direct.mean + 10_000, atol=2e-3)
    assert direct.settled.shape == (2, 3) and "+/-" in repr(jaxrep.average(series[:, 0, 0]))


def test_a_gap_gives_nan_and_bad_input_is_named():
    found = jaxrep.average([np.nan, *range(99)])
    assert np.isnan(found.mean) and np.isnan(found.stderr) and not found.settled
    with pytest.raises(ValueError, match="series needs an axis"):
        jaxrep.average(0.5)
    with pytest.raises(ValueError, match=r"burn_in .* from 0 to 2"):
        jaxrep.average([1, 2, 3], burn_in=3)
