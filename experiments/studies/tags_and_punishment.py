"""Studies of in-group norms, stereotypes and punishment."""

import collections

import numpy as np
from report import write_csv

from .comparison import OURS, STORED, Row, compare, of_run

CLASSES = ("CDC", "CPC", "CDD", "CPD", "CDP", "CPP")


def in_group(play):
    outside = {
        ("SJ", "SH"): ("0.6789(13)", "0.5923(18)"),
        ("SS", "SC"): ("0.9087(9)", "0.8840(14)"),
    }
    rows, shares = [], np.array([0.8, 0.2])
    for norms, helped in outside.items():
        field, run = play(*norms)
        for tag, name in enumerate(("majority", "minority")):
            case = "{} within, {} between, ".format(*norms) + name
            goodness = ("0.946759", "0.921032")[tag], float(field.tag_goodness[0, tag])
            # The two donors' tags may err together, so their errors are added.
            ours = (
                shares @ x[:, tag] for x in (run.tag_cooperation, run.stderr["tag_cooperation"])
            )
            rows += [Row(f"{case}: public goodness", *goodness)]
            rows += [Row(f"{case}: helped in private", helped[tag], *map(float, ours))]
    compare("in_group", OURS, rows, within=1e-6)


def stereotypes(play):
    outside = {("SJ", 0.5): "0.8358(9)", ("SJ", 1): "0.9414(5)", ("SS", 0.5): "0.9129(6)"}
    rows = [
        Row(
            "cooperation under {}, chance {}".format(*case),
            text,
            *of_run(play(*case), "cooperation"),
        )
        for case, text in outside.items()
    ]
    compare("stereotypes", OURS, rows)


def _classes(actions):
    return np.array([each[1, 1] + each[0, 1] + each[1, 0] for each in actions])


def census(search):
    outside = {
        (3, 0.7, 0.3): (32, 16, 128, 64, 64, 32),
        (1.5, 0.2, 0.3): (32, 16, 0, 0, 0, 0),
        (3, 0.7, 1.3): (128, 32, 256, 64, 64, 16),
    }
    rows = []
    for game, theirs in outside.items():
        found = collections.Counter(_classes(search(*game)[0]))
        assert found == collections.Counter(dict(zip(CLASSES, theirs, strict=True))), found
        counts = (", ".join(map(str, x)) for x in (theirs, [found[name] for name in CLASSES]))
        rows.append(["{}; {}; {}".format(*game), *counts])
    write_csv(
        "punishment-census",
        ["benefit; fine; cost", f"{', '.join(CLASSES)}: {STORED}", "jaxrep"],
        rows,
    )


STUDIES = (in_group, stereotypes, census)
