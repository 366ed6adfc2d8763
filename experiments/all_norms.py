"""Evolution among all 2,080 third-order norms, in the setting of Murase and Hilbe (2024).

    python experiments/all_norms.py TIME

TIME is the length of each run. The same command resumes an interrupted job. It needs about 7 GB of
memory and 5 GB of disk, and rewrites the figure and the tables of docs/all-norms.md.
"""

import argparse
import json
import os
import warnings
from functools import partial
from pathlib import Path
from time import monotonic

import jax
import numpy as np
import pandas as pd
from baselines import processor
from report import panels, save, with_error, write_table

import jaxrep
from jaxrep import plot

MODEL = jaxrep.Model("L1", n=50, e1=0, e2=0.02, self_pairing=False)
BENEFIT, MUTATION, PUBLISHED_TIME = 3, 0.05, 20_000
GROUP_TIMES = np.linspace(0, 1000, 101)
LEADERS, SHOWN = 10, 6
PAGE, SUMMARY = "all-norms.md", Path(__file__).with_suffix(".csv")


def simulated(norms, time, burn_in, folder):
    """The result, and the seconds that it took over all the sittings until it was first whole."""
    log, began = folder / "seconds.json", monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    spent = json.loads(log.read_text()) if log.exists() else {"seconds": 0, "finished": False}
    options = {"time": time, "burn_in": burn_in, "progress": True, "out": folder / "store"}
    result = None
    try:
        found = jaxrep.fixation(MODEL, norms, jax.random.key(0), benefit=BENEFIT, **options)
        result = jax.block_until_ready(found)
    finally:
        if not spent["finished"]:
            seconds = spent["seconds"] + monotonic() - began
            spent = {"seconds": seconds, "finished": result is not None}
            log.write_text(json.dumps(spent))
    return result, spent["seconds"]


def timed(work):
    began = monotonic()
    return jax.block_until_ready(work()), monotonic() - began


def well_mixed_cooperation(result):
    """With a bound on its error that holds however the terms' errors are correlated."""
    mean = result.abundance @ result.cooperation
    by_shares = result.abundance_stderr @ abs(result.cooperation - mean)
    return mean, by_shares + result.abundance @ result.cooperation_stderr


def against_published_length(result, chosen):
    """Play the pairs of some norms again at that length, to show what shorter runs cost."""
    options = {"benefit": BENEFIT, "time": PUBLISHED_TIME, "burn_in": PUBLISHED_TIME // 2}
    names = [result.names[norm] for norm in chosen]
    long = jaxrep.fixation(MODEL, names, jax.random.key(1), **options)
    pairs = np.ix_(chosen, chosen)
    gaps = abs(np.asarray(result.log_probability)[pairs] - long.log_probability)
    errors = np.hypot(np.asarray(result.log_probability_stderr)[pairs], long.log_probability_stderr)
    # Norms that never help fix by drift, with no error at all.
    varies = errors > 0
    return np.mean(gaps[varies] < 2 * errors[varies]), np.median(gaps[varies])


def leading_rows(summary, column):
    others = [name for name in ("abundance", "share", "cooperation") if name != column]
    return [
        [row["norm"], *(with_error(row[x], row[f"{x} stderr"]) for x in (column, *others))]
        for _, row in summary.nlargest(SHOWN, column).iterrows()
    ]


def publish(result, course, time, burn_in, seconds):
    summary = pd.DataFrame(
        {
            "norm": result.names,
            "cooperation": result.cooperation,
            "cooperation stderr": result.cooperation_stderr,
            "abundance": result.abundance,
            "abundance stderr": result.abundance_stderr,
            "share": course.shares[-1],
            "share stderr": course.shares_stderr[-1],
        }
    )
    summary.to_csv(SUMMARY, index=False, float_format="%.4g")
    header = ["norm", "abundance", "share in groups", "cooperation with itself"]
    write_table(PAGE, "well mixed", header, leading_rows(summary, "abundance"))
    header[1:3] = header[2:0:-1]
    write_table(PAGE, "groups", header, leading_rows(summary, "share"))

    leaders = np.union1d(*(summary.nlargest(LEADERS, x).index for x in ("abundance", "share")))
    agreeing, gap = against_published_length(result, leaders)
    settled = np.asarray(result.settled)[np.triu_indices(len(summary))]
    in_groups = with_error(course.cooperation[-1], course.cooperation_stderr[-1])
    facts = {
        "Cooperation in one well-mixed population": with_error(*well_mixed_cooperation(result)),
        f"Cooperation in groups, at time {GROUP_TIMES[-1]:,.0f}": in_groups,
        "Length of each run": f"{time:,} units, of which {burn_in:,} are burn-in",
        "Time taken by `fixation`": f"{seconds['fixation'] / 60:.0f} minutes",
        "Of that, the abundances and their errors": f"{seconds['abundances']:.0f} s",
        "Time taken by `in_groups`": f"{seconds['groups']:.0f} s",
        "The same with its errors": f"{seconds['errors']:.0f} s",
        "Processor": f"{os.cpu_count()} cores of {processor()}",
        f"The published length of {PUBLISHED_TIME:,}, in proportion": (
            f"{seconds['fixation'] * PUBLISHED_TIME / time / 3600:.0f} hours"
        ),
        "Pairs that are `settled`": f"{settled.mean():.1%}",
        "Median error of a fixation probability's logarithm": (
            f"{np.median(result.log_probability_stderr):.3f}"
        ),
        "Leading pairs within two errors of the published length": f"{agreeing:.0%}",
        "Their median distance from it, in the logarithm": f"{gap:.3f}",
    }
    write_table(PAGE, "facts", ["what", "result"], facts.items())

    figure, (left, right) = panels(1, 2, (13, 4.6), width_ratios=(6, 7))
    plot.abundances(result, ax=left).set_title("One well-mixed population")
    plot.shares(course, ax=right).set_title("A population of groups")
    save(figure, "all-norms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("time", type=int, help="the units of time in each run")
    parser.add_argument("--burn-in", type=int, help="by default a quarter of them")
    parser.add_argument("--out", type=Path, default="jaxrep-all-norms", help="where work is kept")
    arguments = parser.parse_args()
    time = arguments.time
    burn_in = time // 4 if arguments.burn_in is None else arguments.burn_in

    # Among two million pairs, some are always unsettled. The table says how many.
    warnings.simplefilter("ignore", jaxrep.UnsettledWarning)
    folder = arguments.out / f"time-{time}-burn-in-{burn_in}"
    seconds = {}
    result, seconds["fixation"] = simulated(jaxrep.Norm.all(3), time, burn_in, folder)
    in_groups = partial(result.in_groups, GROUP_TIMES, mutation=MUTATION)
    seconds["abundances"] = timed(partial(result.with_game, benefit=BENEFIT))[1]
    seconds["groups"] = timed(in_groups)[1]
    course, seconds["errors"] = timed(partial(in_groups, stderr=True))
    publish(result, course, time, burn_in, seconds)


if __name__ == "__main__":
    main()
