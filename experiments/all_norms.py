"""Evolution among all 2,080 third-order norms, in the setting of Murase and Hilbe (2024).

    python experiments/all_norms.py

The same command resumes an interrupted job. It needs about 16 GB of memory and 5 GB of disk, and
rewrites the figure and the tables of docs/all-norms.md.
"""

import argparse
import json
import os
import warnings
from functools import partial
from pathlib import Path
from time import monotonic

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from baselines import processor
from report import panels, save, with_error, write_table

import jaxrep
from jaxrep import plot

MODEL = jaxrep.Model("L1", n=50, e1=0, e2=0.02, self_pairing=False)
KEY = jax.random.key(0)
BENEFIT, MUTATION, PUBLISHED_TIME = 3, 0.05, 20_000
GROUP_TIMES = np.linspace(0, 1000, 101)
LEADERS, SHOWN = 10, 6
SCREEN = {"time": 500, "burn_in": 125}
# Each later stage's length, its share of the pairs, and whether it aims at the shares in groups.
STAGES = [(5000, 0.02, False), (5000, 0.01, True), (50_000, 0.001, True), (500_000, 0.0002, True)]
RIVALS = ("L1", "GGGGBGBB-CDCD")
PAGE, SUMMARY = "all-norms.md", Path(__file__).with_suffix(".csv")


def stored(work, folder):
    """The result, and the seconds that it took over all the sittings until it was first whole."""
    log, began = folder / "seconds.json", monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    spent = json.loads(log.read_text()) if log.exists() else {"seconds": 0, "finished": False}
    result = None
    try:
        result = jax.block_until_ready(work(progress=True, out=folder / "store"))
    finally:
        if not spent["finished"]:
            seconds = spent["seconds"] + monotonic() - began
            spent = {"seconds": seconds, "finished": result is not None}
            log.write_text(json.dumps(spent))
    return result, spent["seconds"]


def leading_shares(result):
    """A target for `refine`: the last shares in groups of the three norms that now lead."""
    leaders = np.argsort(result.in_groups(GROUP_TIMES[-1], mutation=MUTATION).shares)[-3:]

    def target(log_probability, cooperation):
        game = {"benefit": BENEFIT, "mutation": MUTATION}
        # A probability that underflows to 0 has no slope.
        probability = jnp.exp(jnp.maximum(log_probability, -80))
        course = jaxrep.in_groups(probability, cooperation, GROUP_TIMES[-1], **game)
        return course.shares[leaders]

    return target


def refined(result, time, share, in_groups, **options):
    target = leading_shares(result) if in_groups else None
    return jaxrep.refine(result, KEY, time=time, share=share, target=target, **options)


def well_mixed_cooperation(result):
    """With a bound on its error that holds however the terms' errors are correlated."""
    mean = result.abundance @ result.cooperation
    # The abundance of an excused norm counts as wholly uncertain.
    finite_errors = np.minimum(result.abundance_stderr, result.abundance)
    by_shares = finite_errors @ abs(result.cooperation - mean)
    return mean, by_shares + result.abundance @ result.cooperation_stderr


def lead_of_l1(result, course):
    """The two shares are almost exactly opposed, so their errors add up. That is also a bound."""
    first, second = (result.names.index(name) for name in RIVALS)
    shares, errors = course.shares[-1], course.shares_stderr[-1]
    return shares[first] - shares[second], errors[first] + errors[second]


def too_slow(result):
    """The norms that would make all errors infinite, with the share of their pairs that do."""
    shares = np.isinf(result.log_probability_stderr).mean(axis=1)
    return {result.names[norm]: shares[norm] for norm in np.flatnonzero(shares > 0.01)}


def lead_if_favoured(result, slow):
    """L1's lead if each of those norms always won its unknown contests, and if it always lost."""
    unknown = np.isinf(result.log_probability_stderr)
    wins = unknown & np.isin(result.names, list(slow))
    first, second = (result.names.index(name) for name in RIVALS)
    for certain in (wins, wins.T):
        probability = np.where(certain, 1, np.where(certain.T, 0, result.probability))
        game = {"benefit": BENEFIT, "mutation": MUTATION}
        shares = jaxrep.in_groups(probability, result.cooperation, GROUP_TIMES[-1], **game).shares
        yield f"{shares[first] - shares[second]:.4f}"


def against_published_length(result, chosen):
    """Play the pairs of some norms again at that length and with another key."""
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


def publish(result):
    slow = too_slow(result)
    result = result.excusing(slow)
    course = result.in_groups(GROUP_TIMES, mutation=MUTATION, stderr=True)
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
    header = ["norm", "share in groups", "abundance", "cooperation with itself"]
    write_table(PAGE, "groups", header, leading_rows(summary, "share"))

    leaders = np.union1d(*(summary.nlargest(LEADERS, x).index for x in ("abundance", "share")))
    agreeing, gap = against_published_length(result, leaders)
    settled = np.asarray(result.settled)[np.triu_indices(len(summary))]
    in_groups = with_error(course.cooperation[-1], course.cooperation_stderr[-1])
    facts = {
        "Cooperation in one well-mixed population": with_error(*well_mixed_cooperation(result)),
        f"Cooperation in groups, at time {GROUP_TIMES[-1]:,.0f}": in_groups,
        "L1's share then, less its rival's": with_error(*lead_of_l1(result, course)),
        "Slow norms, and their pairs with infinite errors": "; ".join(
            f"{name}, {share:.1%}" for name, share in slow.items()
        ),
        "That difference if they always win those pairs, and always lose": " and ".join(
            lead_if_favoured(result, slow)
        ),
        "Processor": f"{os.cpu_count()} cores of {processor()}",
        "Pairs that are `settled`": f"{settled.mean():.1%}",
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
    parser.add_argument("--out", type=Path, default="jaxrep-all-norms", help="where work is kept")
    folder = parser.parse_args().out

    # Among two million pairs, some are always unsettled. The table says how many.
    warnings.simplefilter("ignore", jaxrep.UnsettledWarning)
    screen = partial(jaxrep.fixation, MODEL, jaxrep.Norm.all(3), KEY, benefit=BENEFIT, **SCREEN)
    result, seconds = stored(screen, folder / "screen")
    stages = [["All", f"{SCREEN['time']:,}", "", f"{seconds / 60:.0f}"]]
    for number, (time, share, in_groups) in enumerate(STAGES, 1):
        work = partial(refined, result, time, share, in_groups)
        result, seconds = stored(work, folder / f"stage-{number}")
        aim = "The three leading shares in groups" if in_groups else "The abundances"
        stages.append([f"{100 * share:g}%", f"{time:,}", aim, f"{seconds / 60:.0f}"])
    write_table(PAGE, "stages", ["pairs", "length", "chosen for", "minutes"], stages)
    publish(result)


if __name__ == "__main__":
    main()
