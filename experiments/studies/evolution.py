"""Studies of which norms spread."""

from functools import partial

import jax
import numpy as np
from report import panels, save, write_csv

import jaxrep
from jaxrep import plot

from .comparison import RAN, STORED, Row, bars, compare, mark, mean_and_error


def three_types(follow):
    outside = {"SS": ("0.22", "0.78", "0"), "SJ": ("0", "0", "1")}
    times, rows = np.geomspace(0.3, 10_000, 150), []
    figure, axes = panels(1, 2, (11, 3.3))
    for (norm, theirs), ax in zip(outside.items(), axes, strict=True):
        path = follow(norm, times)
        ends = zip(path.names, theirs, path.shares[-1], strict=True)
        rows += [Row(f"with {norm}, share of {name}", text, float(x)) for name, text, x in ends]
        plot.shares(path, ax=ax)
        mark(ax, times[[-1] * 3], theirs)
    compare("three_types", STORED, rows)
    save(figure, "replication-three-types")


def imitation(trial):
    outside = {
        0.0: {"SJ": "0.0285(3)", "SS": "0.495(12)", "SC": "0.646(9)", "SH": "0.0175(3)"},
        1.0: {"SJ": "0.9126(21)", "SS": "0.854(6)", "SC": "0.647(9)", "SH": "0.165(3)"},
    }
    keys, series = iter(jax.random.split(jax.random.key(0), (8, 200))), {}
    for empathy, theirs in outside.items():
        rows = series[f"empathy {empathy:g}"] = []
        for norm, text in theirs.items():
            found = mean_and_error(jax.vmap(partial(trial, norm, empathy))(next(keys)))
            rows.append(Row(f"{norm}, empathy {empathy:g}", text, *found))
    compare("imitation", STORED, [row for rows in series.values() for row in rows])
    figure, ax = panels(1, 1, (7, 3.3))
    bars(ax, list(outside[0]), series, "cooperation")
    save(figure, "replication-imitation")


def groups(evolve):
    outside = {1: "0.4828", 10: "0.3030", 50: "0.0583", 500: "0.1655"}
    times = sorted({*range(0, 1001, 10), *outside})
    result, course = evolve(times)
    found = zip(course.cooperation, course.cooperation_stderr, strict=True)
    ours = dict(zip(times, found, strict=True))
    rows = [Row(f"cooperation at time {time}", text, *ours[time]) for time, text in outside.items()]
    compare("groups", STORED, rows, equal_errors=True)

    figure, (left, right) = panels(1, 2, (13, 4.6), width_ratios=(6, 7))
    plot.abundances(result, ax=left).set_title("One well-mixed population")
    plot.shares(course, ax=right).set_title("A population of groups")
    mark(right, list(outside), outside.values())
    save(figure, "groups")

    pair = jaxrep.in_groups([[0, 0.02], [0.2, 0]], [0, 1], 1000, benefit=5, mutation=0.01)
    shares = zip(("first", "second"), ("0.124140", "0.875860"), pair.shares, strict=True)
    rows = [Row(f"share of the {which} norm", text, float(x)) for which, text, x in shares]
    compare("two norms", RAN, rows, within=1e-7)


def resisting(tested):
    def roughly_cooperative(norm):
        model = jaxrep.Model(norm, n=100, e1=0.05, e2=0.05)
        return ~(jaxrep.cooperation(model, jaxrep.equilibrium(model, jaxrep.Grid(25))) < 0.65)

    def least_lead(norm, n, highest_ratio):
        """Of the best mutant, as a share of the benefit, over all ratios up to this one."""
        model = jaxrep.Model(norm, n=n, e1=0.05, e2=0.05)
        fitness = partial(jaxrep.invasion_fitness, model, model.norm.action_rules(), cost=1)
        relative = jax.vmap(lambda b: fitness(benefit=b) / b)(np.geomspace(1, highest_ratio, 200))
        return relative.max(axis=1).min()

    def roughly_stable(norm):
        return ~(least_lead(norm, 100, 100) > 0.01)

    def cells(cooperation, stable):
        ends = f"{stable.low:.2f} to {stable.high:.2f}".replace("to inf", "and up")
        return f"{cooperation:.3f}", "none" if stable.empty else ends

    # Two generous screens in a population of 100 save time. A NaN passes them.
    screened = jaxrep.Norm.all(3)
    for screen in (roughly_cooperative, roughly_stable):
        screened = screened[np.flatnonzero(jax.lax.map(screen, screened))]
        print(f"{len(screened)} norms are {screen.__name__.replace('_', ' ')}", flush=True)
    eight = jaxrep.Norm.stack(jaxrep.LEADING_EIGHT).names
    found = {name: tested(name) for name in dict.fromkeys([*eight, *screened.names])}
    # The grid leaves a few ranges in doubt, but not at the ratios that the table is about.
    in_doubt = [name for name, (_, x) in found.items() if np.isnan(x.low) and not x.empty]
    assert all(least_lead(name, np.inf, 10) > 0.001 for name in in_doubt)
    high = [name for name, (rate, _) in found.items() if rate > 0.7]
    ranges = {name: found[name][1] for name in high}
    chosen = {*eight, *(name for name, x in ranges.items() if not x.empty and x.low < 10)}
    rows = [
        [name, *cells(*found[name]), *cells(*tested(name, [jaxrep.mechanisms.Institution()]))]
        for name in sorted(chosen, key=lambda name: (-found[name][0], name))
    ]
    header = ["norm", "cooperation in private", "stable b/c", "cooperation in public", "stable b/c"]
    write_csv("stable-in-private", header, rows)


STUDIES = (three_types, imitation, groups, resisting)
