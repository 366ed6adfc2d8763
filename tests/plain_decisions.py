"""Logs of decisions in plain NumPy: a player, and the likelihood by brute force."""

import itertools

import numpy as np
import pandas as pd

# `assess[act, recipient]`, and `act[recipient]`, with bad first.
NORMS = {
    "SC": ([[0, 0], [1, 1]], [0, 1]),
    "SS": ([[1, 0], [1, 1]], [0, 1]),
    "SJ": ([[1, 0], [0, 1]], [0, 1]),
    "SH": ([[0, 0], [0, 1]], [0, 1]),
    "ALLD": ([[0, 0], [0, 0]], [0, 0]),
}


def played(seed, shares, sizes, turns, e1=0.05, e2=0.05, start=1.0):
    """Each individual draws its norm. In a round, a random half decide at once."""
    luck, rows = np.random.default_rng(seed), []
    for session, n in enumerate(sizes):
        names = luck.choice(list(shares), n, p=list(shares.values()))
        assess, act = (np.array([NORMS[name][k] for name in names]) for k in (0, 1))
        image = (luck.random((n, n)) < start).astype(int)
        for period in range(2 * turns):
            if period % 2 == 0:
                order = luck.permutation(n)
            before = image.copy()
            for donor in order[period % 2 :: 2]:
                recipient = luck.integers(n)
                helped = act[donor, before[donor, recipient]] ^ (luck.random() < e1)
                verdicts = assess[np.arange(n), helped, before[:, recipient]]
                image[:, donor] = verdicts ^ (luck.random(n) < e2)
                rows.append((session, period, donor, recipient, helped, names[donor]))
    return pd.DataFrame(rows, columns=["session", "round", "donor", "recipient", "helped", "norm"])


def brute_force(rounds, n, me, assess, act, e1, e2, start, observation=1, blur=0, one_sided=False):
    """The log chance of one individual's decisions, with all of a round's verdicts at once."""

    def chance(good, value):
        return good if value else 1 - good

    def new_opinion(row, donor, recipient, helped):
        good = sum(
            weight * assess[seen, row[recipient], row[donor]]
            for seen, weight in ((helped, 1 - blur), (1 - helped, blur))
        )
        sees = 1 if me in (donor, recipient) else observation
        return sees * (good * (1 - e2) + (1 - good) * e2) + (1 - sees) * row[donor]

    rows = list(itertools.product((0, 1), repeat=n))
    weights = {row: np.prod([chance(start, x) for x in row]) for row in rows}
    for decisions in rounds:
        later = dict.fromkeys(rows, 0.0)
        for row, weight in weights.items():
            good = list(row)
            for donor, recipient, helped in decisions:
                good[donor] = new_opinion(row, donor, recipient, helped)
                if donor == me:
                    intends = act[row[recipient], row[me]]
                    helps = intends * (1 - e1) + (0 if one_sided else (1 - intends) * e1)
                    weight *= chance(helps, helped)
            for new in rows:
                later[new] += weight * np.prod([*map(chance, good, new)])
        weights = later
    return np.log(sum(weights.values()))
