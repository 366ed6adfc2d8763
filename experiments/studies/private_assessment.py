"""Studies of private assessment, with nothing to hold opinions together."""

import math

import jax
import numpy as np
from report import PAPER_NORMS, panels, save

import jaxrep
from jaxrep import plot

from .comparison import (
    OURS,
    RAN,
    STORED,
    Row,
    bars,
    compare,
    legend_beside,
    mark,
    mean_and_error,
)


def papers_classes(norm, e1, e2):
    """Weights and means, from the table in Fujimoto and Ohtsuki (2022)."""
    if norm == "SJ":
        return np.array([1.0]), np.array([0.5])
    if norm == "SC":
        return np.array([0.5, 0.5]), np.array([1 - e2, e2])
    slope = (1 - 2 * e2) * (-1 if norm == "SS" else 1)
    means = (1 - slope ** np.arange(1, 2000)) / 2
    helps = e1 + (1 - 2 * e1) * means
    weights = np.cumprod([1, *(1 - helps if norm == "SS" else helps)[:-1]])
    return weights / weights.sum(), means


def classes(fit):
    """`paper.py` draws this study's figure."""
    rows = []
    for norm in PAPER_NORMS:
        fits = [fit(norm, key) for key in jax.random.split(jax.random.key(0), 10)]
        weights, means = papers_classes(norm, 0.1, 0.1)
        for place in range(min(len(weights), 3 if norm == "SS" else 2)):
            nearest = [(x, np.abs(x.means - means[place]).argmin()) for x in fits]
            for name, formula in (("weight", weights[place]), ("mean", means[place])):
                if len(weights) > 1 or name == "mean":
                    found = mean_and_error([getattr(x, f"{name}s")[at] for x, at in nearest])
                    rows.append(Row(f"{norm}, class {place + 1}, {name}", f"{formula:.4f}", *found))
    compare("classes", OURS, rows, within=1 / 500)


def bounds_from_classes(e2):
    """The ratios b/c at which scorers, and those who like everyone, earn what residents do."""
    weights, means = papers_classes("SS", 0, e2)
    residents, after_refusal = weights @ means, 1 - e2 - (1 - 2 * e2) * means
    # Class 1 holds those who last helped, and a scorer thinks well of just those.
    scorer = np.where(np.arange(len(means)) == 0, 1 - e2, e2)
    for helps in (scorer, np.full(len(means), 1 - e2)):
        helped = weights @ (helps * (1 - e2) + (1 - helps) * after_refusal)
        yield f"{(residents - weights @ helps) / (residents - helped):.4f}"


def stable_ratios(solve):
    figure, ax = panels(1, 1, (6.5, 3.6))
    for norm in ("SS", "SH", "SJ"):
        plot.stable_region(jaxrep.Model(norm, n=math.inf, e1=0, e2=0.1), ax=ax)
    rows = []
    for e2 in (0.01, 0.03, 0.1):
        outside = list(bounds_from_classes(e2))
        mark(ax, [e2, e2], outside)
        ends = zip(("least", "greatest"), outside, solve("SS", e2), strict=True)
        rows += [Row(f"SS, e2 = {e2}, {end} b/c", text, float(x)) for end, text, x in ends]
    compare("stable_ratios", OURS, rows, within=2e-5)
    save(figure, "replication-stable-ratios")


def leading_eight(solve):
    outside = {
        "L1": ("0.797", "0.234", "0.880"),
        "L5": ("0.636", "0.184", "0.877"),
        "L8": ("0.285", "0.054", "0.722"),
    }
    names = ("mean goodness", "its standard deviation", "share with a good self-image")
    figure, axes = panels(2, 4, (12, 4.8), sharex=True)
    rows = []
    for norm, ax in zip(jaxrep.LEADING_EIGHT, axes.flat, strict=True):
        theory, run = solve(norm)
        plot.histogram(run.histogram, theory, ax=ax)
        ax.set_title(f"{norm}: cooperation {run.cooperation:.2f}")
        if norm in outside:
            ours = theory.mean, theory.variance**0.5, theory.good_self_image
            found = zip(names, outside[norm], ours, strict=True)
            rows += [Row(f"{norm}, {name}", text, float(x)) for name, text, x in found]
    compare("leading_eight", RAN, rows, within=0.01)
    save(figure, "leading-eight")


def among_unconditional(evolve):
    results = {norm: evolve(norm) for norm in jaxrep.LEADING_EIGHT}
    stored = ("0.90", "0.66", "0.90", "0.90", "0.70", "0.50", "0.88", "0.00")
    alone = [
        Row(f"cooperation under {norm}", text, float(x.cooperation[0]), x.cooperation_stderr[0])
        for (norm, x), text in zip(results.items(), stored, strict=True)
    ]
    first, stored_shares = results["L1"], ("0.30", "0.04", "0.66")
    shares = zip(first.names, stored_shares, first.abundance, first.abundance_stderr, strict=True)
    rows = alone + [Row(f"abundance of {name}", *numbers) for name, *numbers in shares]
    for pair, text in {(0, 1): "0.097", (1, 0): "0.012", (2, 0): "0.043", (1, 2): "0.668"}.items():
        case = f"one {first.names[pair[1]]} fixes among {first.names[pair[0]]}"
        rows.append(Row(case, text, first.probability[pair], first.probability_stderr[pair]))
    compare("among_unconditional", "stored by Murase", rows, within=0.02)

    figure, (left, right) = panels(1, 2, (11, 3.3), width_ratios=(5, 4))
    abundances = np.array([result.abundance for result in results.values()])
    bottoms = abundances.cumsum(axis=1) - abundances
    for column, label in enumerate(("the norm", "ALLC", "ALLD")):
        left.bar(list(results), abundances[:, column], bottom=bottoms[:, column], label=label)
    mark(left, [0, 0], ["0.30", "0.34"])
    left.set(ylabel="abundance", ylim=(0, 1.05))
    legend_beside(left)
    bars(right, list(results), {"": alone}, "cooperation with itself")
    save(figure, "replication-among-unconditional")


def ends_all_good(play):
    outside, sizes = {5: "0.6974", 8: "0.9316"}, range(4, 10)
    found = {n: mean_and_error(play(n)) for n in sizes}
    compare("ends_all_good", STORED, [Row(f"n = {n}", x, *found[n]) for n, x in outside.items()])
    figure, ax = panels(1, 1, (6.5, 3))
    means, errors = np.array(list(found.values())).T
    ax.errorbar(sizes, means, 2 * errors, fmt=".-")
    mark(ax, list(outside), outside.values())
    ax.set(xlabel="n", ylabel="chance of ending all good")
    save(figure, "replication-ends-all-good")


STUDIES = (classes, stable_ratios, leading_eight, among_unconditional, ends_all_good)
