from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from sweep_worker import small_sweep

import jaxrep
from jaxrep import Model, plot
from jaxrep.plot._parameters import pooled

MODEL = Model("SS", n=12, e1=0.1, e2=0.1)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_an_image_is_observer_by_target_with_its_groups(ax):
    model = MODEL.replace(n=40, norm=["SS", "SJ", "ALLD"], counts=[30, 0, 10])
    run = jaxrep.simulate(model, jax.random.key(0), time=5)
    assert plot.image(run, names=[r"$\nonsense$", "b", "c"], ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), run.image)
    assert ax.get_xticks().tolist() == [15, 35]


def test_labels_stay_text(ax):
    data = jaxrep.Distribution([0.25, 0.75])
    plot.histogram(data, {"_hidden": data, r"$\nonsense$": data}, ax=ax)
    labels = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert labels == ["simulation", "_hidden", r"\$\nonsense\$"]


def test_the_names_of_norms_stay_text_and_differ(ax, quick_compile):
    odd, generous = jaxrep.Norm.named("SS").with_name(r"$\nonsense$"), [[1.0, 0.2], [1.0, 1.0]]
    mutants = [jaxrep.Norm(generous), jaxrep.Norm(generous, act=[0.1, 1.0])]
    plot.invasion_table(MODEL, benefit=3, residents=[odd], mutants=mutants, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["custom0", "custom1"]
    assert ax.get_yticklabels()[0].get_text() == r"\$\nonsense\$"
    region = plot.stable_region(MODEL.replace(norm=odd), mutants, e2=[0.05, 0.1], ax=ax.twinx())
    assert region.get_legend().get_texts()[0].get_text().startswith(r"\$\nonsense\$")


def test_a_range_that_is_lost_in_rounding_is_not_drawn_as_unstable():
    shunning = Model("SH", n=np.inf, e1=0, e2=0.1)
    with pytest.warns(jaxrep.AccuracyWarning, match="lost in rounding"):
        region = plot.stable_region(shunning, e2=[2e-5, 3e-5])
    assert region.get_legend().get_texts()[0].get_text() == "SH (partly unknown)"


def test_a_fit_is_drawn_with_its_residuals_and_its_losses():
    data, curve = (jaxrep.Distribution(mass) for mass in ([0.2, 0.3, 0.5], [0.1, 0.5, 0.4]))
    losses = jax.numpy.array([3.0, 2.0, 1.0, 1.0, 1.0])
    fit = jaxrep.MixtureFit(jaxrep.Mixture([1], [0.65], [0.1]), curve, losses, curve.converged)
    over, under, beside = Figure().subplots(3)
    drawn = plot.fit(data, fit, ax=over), plot.residuals(data, fit, ax=under)
    heights = [ax.lines[-1].get_ydata() for ax in (*drawn, plot.loss(fit, ax=beside))]
    np.testing.assert_allclose(heights, [[0.2, 1, 0.8], [0.2, -0.4, 0.2], [3, 2, 1]], rtol=1e-6)


def test_the_cobweb_visits_the_classes(ax):
    plot.maps(MODEL, steps=3, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), [0.9, 0.18, 0.756, 0.2952], rtol=1e-6)


@pytest.mark.parametrize("variable", ["mean_goodness", "cooperation"])
def test_lines_put_each_cells_theory_on_its_own_points(ax, variable):
    dataset = small_sweep(time=2000, replicates=8).isel(e2=[2, 0, 1])
    plot.sweep_lines(dataset, "e2", variable=variable, theory=MODEL, ax=ax)
    points = [container.lines[0] for container in ax.containers]
    theory = [line for line in ax.lines if line not in points][:3]
    expected = dataset[variable].mean("replicate").sortby("e2")
    np.testing.assert_allclose(np.array([line.get_ydata() for line in points], float), expected)
    np.testing.assert_allclose([line.get_ydata() for line in theory], expected, atol=0.01)


def test_heatmap_orientation_and_refusals(ax):
    dataset = small_sweep().isel(e2=[0, 1])
    plot.sweep_heatmap(dataset, "norm", "e2", theory=MODEL, ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), dataset.mean_goodness.mean("replicate").T)
    with pytest.raises(ValueError, match="its e1 differs"):
        plot.sweep_heatmap(dataset, "norm", "e2", theory=MODEL.replace(e1=0.2), ax=ax)
    with pytest.raises(ValueError, match="axes must be"):
        plot.sweep_lines(dataset, "e1", ax=ax)


def test_bars_come_from_the_runs_and_crosses_mark_the_unsettled(ax):
    dataset = small_sweep(time=2000, replicates=1).sel(norm="SS")
    dataset["settled"][:] = [[True], [False], [True]]
    plot.sweep_lines(dataset, "e2", ax=ax)
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[..., 1]
    np.testing.assert_allclose(np.diff(bars), 4 * dataset.mean_goodness_stderr, rtol=1e-4)
    assert ax.lines[-1].get_label() == "not settled" and ax.lines[-1].get_xdata().tolist() == [0.1]


def test_a_recorded_variable_is_drawn(ax):
    def observe(run):
        return {"payoff": run.payoffs(benefit=5.0)[0], "of": run.individual_goodness}

    dataset = small_sweep(record=observe)
    plot.sweep_lines(dataset.sel(norm="SS"), "e2", variable="payoff", ax=ax)
    expected = 4 * dataset.cooperation.sel(norm="SS").mean("replicate")
    np.testing.assert_allclose(np.array(ax.lines[0].get_ydata(), float), expected, rtol=1e-5)
    plot.sweep_heatmap(dataset.isel(of_0=3), "norm", "e2", variable="of", ax=ax)
    np.testing.assert_allclose(
        ax.images[0].get_array(), dataset.of[..., 3].mean("replicate").T, 1e-6
    )
    for variable, message in (("of", "one place along of_0"), ("pay", "one of .* payoff")):
        with pytest.raises(ValueError, match=message):
            plot.sweep_lines(dataset, "e2", variable=variable, ax=ax)
    with pytest.raises(jaxrep.NotDescribed, match="not payoff"):
        plot.sweep_lines(dataset, "e2", variable="payoff", theory=MODEL, ax=ax)


@pytest.mark.parametrize("replicates", [2, 4, 30])
@pytest.mark.parametrize(("own_error", "settled"), [(1, True), (0.01, False), (np.nan, False)])
def test_bars_cover_the_truth_with_few_replicates(replicates, own_error, settled):
    values, axes = np.random.default_rng(0).normal(size=(2000, replicates)), ("e2", "replicate")
    columns = {"cooperation": values, "cooperation_stderr": own_error, "settled": settled}
    dataset = xr.Dataset({k: (axes, np.broadcast_to(x, values.shape)) for k, x in columns.items()})
    means, errors = pooled(dataset, "cooperation")
    covered, noise = float((abs(means) <= 2 * errors).mean()), 3 * (0.95 * 0.05 / 2000) ** 0.5
    # Where both estimates hold, taking the greater covers a little more.
    assert 0.954 - noise < covered < (0.97 if settled else 0.954) + noise


@pytest.mark.slow
def test_the_course_of_a_run_marks_the_burn_in(ax):
    run = jaxrep.simulate(MODEL, jax.random.key(0), time=300, burn_in=40, series=True)
    assert plot.course(run, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), run.series.cooperation)
    (shade,) = ax.patches
    assert shade.get_window_extent().transformed(ax.transData.inverted()).x1 == pytest.approx(40)
    with pytest.raises(ValueError, match="series=True"):
        plot.course(jaxrep.simulate(MODEL, jax.random.key(0), time=3))


def test_a_users_name_is_not_taken_for_the_norm_that_it_looks_like(ax):
    dataset = small_sweep(over={"norm": ["SH", jaxrep.Norm.named("SJ").with_name("SS")]})
    with pytest.raises(jaxrep.NotDescribed, match="your own"):
        plot.sweep_lines(dataset, "norm", theory=MODEL, ax=ax)


def test_of_many_norms_the_leaders_are_drawn_and_the_rest_together(ax):
    shares = np.full((3, 1000), 0.0005)
    shares[[0, 1, 2], [7, 500, 3]] += 0.5
    names = [rf"$\n{number}$" for number in range(1000)]
    times, cooperation = np.array([1e4, 1, 100]), np.array([0.9, 0.1, 0.5])
    series = SimpleNamespace(times=times, shares=shares, cooperation=cooperation, names=names)
    plot.shares(series, most=3, ax=ax)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert [*lines][:2] == ["cooperation", r"\$\n7\$"] and ax.get_xscale() == "log"
    np.testing.assert_allclose(lines.pop("cooperation"), [0.1, 0.5, 0.9])
    np.testing.assert_allclose(lines[r"\$\n7\$"], [0.0005, 0.0005, 0.5005])
    np.testing.assert_allclose(sum(lines.values()), 1)
    assert "the other 997" in lines
