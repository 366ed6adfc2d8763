import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import FALSE_ALARM
from scipy import stats

from jaxrep import Distribution, Mixture, total_variation

MIXTURE = Mixture([0.7, 0.3], [0.8, 0.3], [0.001, 0.004])


def mixture_cdf(p):
    return 0.7 * stats.norm.cdf(p, 0.8, 0.001**0.5) + 0.3 * stats.norm.cdf(p, 0.3, 0.004**0.5)


def test_constructors_agree_and_an_image_is_read_by_columns():
    image = np.array([[1, 1, 0], [1, 0, 0], [1, 0, 0]])
    for data in (
        Distribution.from_image(image),
        Distribution.from_samples([1, 1 / 3, 0], 3),
        Distribution.from_counts([1, 1, 0, 1]),
    ):
        np.testing.assert_allclose(data.mass, [1 / 3, 1 / 3, 0, 1 / 3])
        np.testing.assert_allclose(data.density, [1, 1, 0, 1])
        assert data.samples == 3
        assert float(data.variance) == pytest.approx(np.var([1, 1 / 3, 0]))


def test_properties_respect_batch_axes():
    counts = np.random.default_rng(0).integers(1, 9, (2, 3, 5))
    batch, one = Distribution.from_counts(counts), Distribution.from_counts(counts[1, 2])
    for read in (lambda d: d.mean, lambda d: d.variance, lambda d: d.binned(2).mass):
        np.testing.assert_allclose(read(batch)[1, 2], read(one), rtol=1e-6)
    np.testing.assert_array_equal(batch[1, 2].mass, one.mass)


@given(st.sampled_from([2, 7, 30]), st.sampled_from([1, 7, 64]), st.integers(0, 999))
def test_binning_keeps_the_mass_and_nearly_the_mean(cells, n, seed):
    data = Distribution(np.random.default_rng(seed).dirichlet(np.full(cells + 1, 0.3)))
    binned = data.binned(n)
    assert float(binned.mass.sum()) == pytest.approx(1, abs=1e-5)
    assert binned.mass.min() >= 0
    assert abs(binned.mean - data.mean) <= 0.5 / n + 0.2 / cells


def test_mixture_against_scipy():
    edges = np.r_[-np.inf, (np.arange(50) + 0.5) / 50, np.inf]
    np.testing.assert_allclose(MIXTURE.binned(50).mass, np.diff(mixture_cdf(edges)), atol=1e-6)
    p = np.linspace(0.1, 0.9, 9)
    slope = (mixture_cdf(p + 1e-6) - mixture_cdf(p - 1e-6)) / 2e-6
    np.testing.assert_allclose(MIXTURE.pdf(p), slope, rtol=1e-4, atol=1e-7)
    draws = MIXTURE.sample(jax.random.key(0), (100_000,))
    assert stats.kstest(draws, mixture_cdf).pvalue > FALSE_ALARM
    assert stats.kstest(draws + 0.002, mixture_cdf).pvalue < FALSE_ALARM


def test_total_variation():
    a, b = Distribution([0.5, 0.5, 0]), Distribution([0, 0.75, 0.25])
    assert total_variation(a, b) == total_variation(b, a) == 0.5
    assert total_variation(Mixture([0.5, 0.5], [0, 0.5], [0, 0]), a) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Distribution([1, 1]), "sum to 1"),
        (lambda: Distribution.from_counts([0, 0]), "all zero"),
        (lambda: Distribution.from_counts([2, -1]), "counts must be in"),
        (lambda: Distribution.from_samples([1.5], 4), "goodness must be in"),
        (lambda: Distribution.from_image([[1, -1], [0, 1]]), "only 0"),
        (lambda: Distribution.from_image(np.ones((2, 3))), "square"),
        (lambda: Mixture([1], [0.5], [-1]), "variances must be in"),
        (lambda: Mixture([0.5], [0.5], [1]), "sum to 1"),
        (lambda: total_variation(MIXTURE, MIXTURE), "binned"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_stacked_histograms_are_those_of_stacked_counts():
    counts = [[1, 0, 3], [2, 5, 1]]
    stacked = Distribution.stack(map(Distribution.from_counts, counts))
    jax.tree.map(np.testing.assert_array_equal, stacked, Distribution.from_counts(counts))
    assert Distribution.stack([stacked[0], Distribution([0.5, 0, 0.5])]).samples is None
    for unlike in ([], [stacked[0], Distribution([0.5, 0.5])]):
        with pytest.raises(ValueError, match="one shape"):
            Distribution.stack(unlike)


def test_pandas_counts_are_read_by_their_labels():
    admirers = pd.Series([2, 2, 2, 0, 1, 1, 4, 3])
    mass = np.array([1, 2, 3, 1, 1]) / 8
    for values in (admirers, admirers / 4, admirers.astype("Int64")):
        counts = values.value_counts()
        np.testing.assert_allclose(Distribution.from_counts(counts, n=4).mass, mass)
        for batch in ([counts, counts], pd.DataFrame([counts, counts])):
            np.testing.assert_allclose(Distribution.from_counts(batch, n=4).mass, [mass, mass])


def test_a_tally_does_not_say_how_many_observers_there_are():
    admirers = pd.Series([2, 2, 0, 1])
    tallies = [admirers.value_counts(), admirers.groupby(admirers).size()]
    tallies += [pd.crosstab(admirers * 0, admirers.astype(kind)) for kind in (int, float, str)]
    for tally in tallies:
        with pytest.raises(ValueError, match="n may be over 2"):
            Distribution.from_counts(tally)
        np.testing.assert_allclose(Distribution.from_counts(tally, n=10).mean, 0.125, rtol=1e-6)
    with pytest.raises(ValueError, match="n may be over 2"):
        Distribution(admirers.value_counts(normalize=True))


def test_row_numbers_are_not_taken_for_admirers():
    table = pd.Series([10, 10, 10, 9, 9, 8], name="admirers").value_counts().reset_index()
    with pytest.raises(ValueError, match="row numbers"):
        Distribution.from_counts(table["count"], n=10)
    labelled = Distribution.from_counts(table.set_index("admirers")["count"], n=10)
    np.testing.assert_allclose(labelled.mean, 56 / 60, rtol=1e-6)


def test_a_series_that_lists_every_bin_needs_no_n():
    assert Distribution.from_counts(pd.Series([1, 1, 2])).mass.tolist() == [0.25, 0.25, 0.5]
    with_empty_bin = pd.Series([0, 3, 1], [2, 0, 1], name="count")
    assert Distribution.from_counts(with_empty_bin).mass.tolist() == [0.75, 0.25, 0]
    by_goodness = pd.Series([0.5, 0.25, 0.25], [1, 0, 0.5])
    assert Distribution(by_goodness).mass.tolist() == [0.25, 0.25, 0.5]


def test_counts_that_leave_some_out_need_n():
    for values in ([3, 1, 1, 1], [0.75, 0.25, 0.25, 0.25]):
        counts = pd.Series(values).value_counts()
        with pytest.raises(ValueError, match="n="):
            Distribution.from_counts(counts)
        assert Distribution.from_counts(counts, n=4).mass.tolist() == [0, 0.75, 0, 0.25, 0]


@pytest.mark.parametrize(
    "labels", [["a", "b"], [0, 0], [0, 5], [-1, 0], [0.1, 0.5], [0.0, 1.0], [np.nan, 1]]
)
def test_labels_that_are_no_bins_are_refused(labels):
    with pytest.raises(ValueError, match="labels"):
        Distribution.from_counts(pd.Series([1, 2], labels), n=4)
