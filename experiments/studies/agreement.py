"""Studies of the mechanisms that hold private opinions together."""

import math

import jax
import numpy as np
from report import panels, save

import jaxrep
from jaxrep import mechanisms as M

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
    of_run,
)

WIDE = (7, 3.3)


def gossip(play):
    outside = {
        "L3": {0: "0.8775(12)", 1: "0.9489(21)", 3: "0.9674(13)"},
        "L6": {0: "0.5004(6)", 1: "0.7263(20)", 3: "0.9324(21)"},
    }
    rates, rows = (0, 0.5, 1, 1.5, 2, 3), []
    figure, ax = panels(1, 1, WIDE)
    for norm, theirs in outside.items():
        found = {rate: of_run(play(norm, rate), "cooperation") for rate in rates}
        rows += [Row(f"{norm}, rate {rate}", text, *found[rate]) for rate, text in theirs.items()]
        means, errors = np.array(list(found.values())).T
        ax.errorbar(rates, means, 2 * errors, fmt=".-", label=norm)
        mark(ax, list(theirs), theirs.values())
    compare("gossip", RAN, rows)
    ax.set(xlabel="rate of gossip", ylabel="cooperation")
    legend_beside(ax)
    save(figure, "replication-gossip")


def neutral_gossip(play):
    row = Row("cooperation under SJ, τ = 0.4", "0.854(4)", *of_run(play(0.4), "cooperation"))
    compare("neutral_gossip", OURS, [row])


def public(solve):
    outside = {
        "L3": ("0.961538", "0.942308", "1.062925"),
        "L6": ("0.961538", "0.942308", "1.062925"),
        "L1": ("0.961511", "0.943732", "1.064627"),
        "L8": ("0.960034", "0.940833", "1.022143"),
        "SC": ("0.337838", "0.331081"),
    }
    names, rows = ("goodness", "cooperation", "least stable b/c"), []
    with jax.enable_x64(True):
        for norm, theirs in outside.items():
            field, stable = solve(norm)
            ours = field.mean_goodness, field.cooperation, stable.low
            found = zip(names, theirs, ours, strict=False)
            rows += [Row(f"{norm}, {name}", text, float(x)) for name, text, x in found]
            assert stable.empty == (norm == "SC"), "their program finds only scoring never stable"
        compare("public", RAN, rows)

        figure, ax = panels(1, 1, WIDE)
        errors = np.linspace(0.002, 0.05, 13)
        for norm, style in (("L1", "-"), ("L6", "--"), ("L8", "-")):
            ax.plot(errors, [solve(norm, e2)[1].low for e2 in errors], style, label=norm)
            mark(ax, [0.02], outside[norm][2:])
    ax.set(xlabel="assessment error e2", ylabel="least stable b/c")
    legend_beside(ax)
    save(figure, "replication-public")
    _two_judges()


def _two_judges():
    rows = []
    for quorum, goodness in {0.25: "0.99847", 0.75: "0.92587"}.items():
        rules = {"one_sided_error": True, "mechanisms": [M.Independent(), M.Institution(2, quorum)]}
        field = jaxrep.mean_field(jaxrep.Model("SJ", n=math.inf, e1=0.02, e2=0.02, **rules))
        rows.append(Row(f"goodness at quorum {quorum}", goodness, float(field.mean_goodness)))
    compare("two judges", OURS, rows, within=1e-6)


def empathy(play):
    # For each norm and for own acts or one act: at n = 50, then at infinite n.
    outside = {
        ("SJ", True): (("0.509", "0.842", "0.962"), ("0.5000", "0.8333", "0.9615")),
        ("SS", True): (("0.843", "0.933", "0.961"), ("0.8333", "0.9325", "0.9615")),
        ("SJ", False): (("0.509", "0.905", "0.962"), ()),
        ("SS", False): (("0.942", "0.950", "0.961"), ()),
    }
    chances, checked, simulated, solved = np.linspace(0, 1, 9), (0, 0.5, 1), [], []
    figure, ax = panels(1, 1, WIDE)
    for (norm, own_acts), (finite, infinite) in outside.items():
        name = f"{norm}, {'own acts' if own_acts else 'one act'}"
        found = {chance: play(norm, chance, own_acts) for chance in chances}
        ax.plot(chances, [run.mean_goodness for run, _ in found.values()], ".-", label=name)
        mark(ax, checked, finite)
        for chance, text in zip(checked, finite, strict=True):
            ours = of_run(found[chance][0], "mean_goodness")
            simulated.append(Row(f"{name}, empathy {chance}", text, *ours))
        for chance, text in zip(checked, infinite, strict=False):
            ours = float(found[chance][1].mean_goodness)
            solved.append(Row(f"{name}, empathy {chance}", text, ours))
    compare("empathy", OURS, simulated, within=0.002)
    compare("empathy at infinite n", OURS, solved)
    ax.set(xlabel="empathy", ylabel="mean goodness at n = 50")
    legend_beside(ax)
    save(figure, "replication-empathy")


def several_acts(solve):
    residents = {"SJ": "0.9861324271", "SC": "0.9891212285"}
    figure, ax = panels(1, 1, WIDE)
    errors = np.linspace(0.01, 0.1, 19)
    with jax.enable_x64(True):
        rows = [Row(f"{x} residents", text, float(solve(x)[0, 0])) for x, text in residents.items()]
        rows += [
            Row("SJ residents, as the mutant sees them", "0.995014", float(solve("SJ")[1, 0])),
            Row("the mutant, as SJ residents see it", "0.987817", float(solve("SJ")[0, 1])),
        ]
        for norm, text in residents.items():
            ax.plot(errors, [solve(norm, error)[0, 0] for error in errors], label=norm)
            mark(ax, [0.05], [text])
    compare("several_acts", STORED, rows, within=1e-8)
    ax.set(xlabel="e1 = e2", ylabel="goodness")
    legend_beside(ax)
    save(figure, "replication-several-acts")


def dual_updates(play):
    outside = {
        "": {"L3": "0.9119(4)", "L6": "0.4901(3)", "L8": "0.1712(5)"},
        "-IS": {"L3": "0.9144(5)", "L6": "0.8301(5)", "L8": "0.8014(6)"},
    }
    kept, judged = (
        [Row(x + end, text, *of_run(play(x + end), "cooperation")) for x, text in theirs.items()]
        for end, theirs in outside.items()
    )
    compare("dual_updates", RAN, kept + judged)
    figure, ax = panels(1, 1, WIDE)
    bars(ax, list(outside[""]), {"donor alone": kept, "recipient too": judged}, "cooperation")
    save(figure, "replication-dual-updates")


def recovery(play):
    outside = {
        "L3": ("50.69(16)", "1"),
        "L2": ("139.6(8)", "1"),
        "L6": ("172.9(14)", "0.980"),
        "L6-IS": ("50.57(16)", "1"),
    }
    steps, rows = np.geomspace(1, 10_000, 200), []
    figure, ax = panels(1, 1, WIDE)
    for norm, (mean, share) in outside.items():
        found = play(norm)
        rows.append(Row(f"{norm}, mean steps", mean, *of_run(found, "steps")))
        rows.append(Row(f"{norm}, share that recover", share, *of_run(found, "share")))
        durations = np.where(found.durations < 0, np.inf, found.durations)
        left = [np.mean(durations > step) or np.nan for step in steps]
        ax.loglog(steps, left, "--" if "IS" in norm else "-", label=norm)
    compare("recovery", STORED, rows)
    mark(ax, [10_000], ["0.020"])
    ax.set(xlabel="steps", ylabel="share not yet recovered", ylim=(1e-3, 1.3))
    legend_beside(ax)
    save(figure, "replication-recovery")


def scores(play):
    norms = ("L1", "L2", "L3", "L6", "L7", "L8")
    outside = {0: ("0.903", "0.657", "0.902", "0.500", "0.875", "0.000"), 1: ("0.997",) * 6}
    series = {
        f"scores -1 to {high}": [
            Row(f"{norm}, scores -1 to {high}", text, *mean_and_error(play(norm, high)))
            for norm, text in zip(norms, theirs, strict=True)
        ]
        for high, theirs in outside.items()
    }
    compare("scores", OURS, [row for rows in series.values() for row in rows], within=0.002)
    figure, ax = panels(1, 1, WIDE)
    bars(ax, norms, series, "cooperation")
    save(figure, "replication-scores")


STUDIES = (gossip, neutral_gossip, public, empathy, several_acts, dual_updates, recovery, scores)
