"""Simulated gradients against the truth, for every real parameter: `gradients.py [study ...]`.

With no study named, it writes docs/tables/slopes.csv, in about 25 minutes on two
cores. It fails if a cell is off by 15% and three errors, or covers in under 90% or over 99%.
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from report import write_csv

import jaxrep
from jaxrep import mechanisms as M

KEYS = 200
# By the size of the population.
TIMES = {10: 5500, 100: 550}
# For these, the slopes of `grad` are compared with those of `sensitivity`, at the smaller n.
CHECKED = ("observation", "gossip.rate", "assess", "misreading.w")
SCALINGS = {
    "w / 1000": (lambda w: w / 1000, (0, 2, 100)),
    "1000 w": (lambda w: 1000 * w, (0, 2e-6, 1e-4)),
    "sigmoid(w) / 4": (lambda w: jax.nn.sigmoid(w) / 4, (-6, -4, 1e-4)),
    "exp(w)": (jnp.exp, (-7, -6, -2.3)),
    "w²": (jnp.square, (0.03, 0.05, 0.3)),
}


class Misreading(jaxrep.Mechanism):
    """`PerceptionError` in disguise, so that theory knows its slopes."""

    w: float = M.parameter(help="What the chance is made from.")
    scaling: int = M.parameter(whole=True, help="The place of the function that makes it.")

    def chance(self):
        return jnp.stack([function(self.w) for function, _ in SCALINGS.values()])[self.scaling]

    def needs(self):
        return {"mistaken": M.Coins(self.chance())}

    def see(self, step, helped):
        return helped ^ step.drawn["mistaken"]


class Row(NamedTuple):
    """A parameter at its edge, just inside it and in the middle."""

    name: str
    values: tuple
    # The step of the long finite differences; or None, where the exact chain gives the truth.
    step: float | tuple | None = None
    # For a table, the entry that is meant in each of the three.
    entries: tuple = ((), (), ())
    average: str = "cooperation"
    label: str = ""
    others: tuple = ()


def studies(n):
    """Each model with its rows."""
    base = jaxrep.Model("SS", n=n, e1=0.05, e2=0.05)
    tagged = base.replace(tags=np.arange(n) % 2)
    assess, act = np.float32([[0.5, 0.002], [0.3, 1]]), np.float32([[0.5, 0.002], [0.7, 1]])
    # The recipient mostly stays as it was, but a bad one may be excused.
    recipient = np.float32([[[0, 0.002], [1, 1]], [[0, 0.5], [1, 1]]])
    when = np.float32([[0.5, 0.002], [0, 0]]), np.float32([[0.5, 1], [0, 0]])
    verdicts = np.float32([[0.5, 0.998], [0.3, 0]])
    places = (1, 1), (0, 1), (0, 0)
    rates, amounts = (0, 0.002, 0.1), (0, 0.01, 1)
    scaled = [
        Row(
            "misreading.w", values, label=f"a chance of {label}", others=[("misreading.scaling", i)]
        )
        for i, (label, (_, values)) in enumerate(SCALINGS.items())
    ]
    return {
        "e1": (
            base,
            [Row("e1", rates), Row("e1", rates, label="`e1`, SH", others=[("norm", "SH")])],
        ),
        "e2": (
            base,
            [
                Row("e2", rates),
                Row("e2", (0.5, 0.498, 0.1), label="`e2`, SJ", others=[("norm", "SJ")]),
            ],
        ),
        "perception": (base.replace(perception_error=0), [Row("perception_error", rates)]),
        "empathy": (
            base.replace(norm="SJ", mechanisms=M.Empathy(0)),
            [Row("empathy.chance", (1, 0.995, 0.5))],
        ),
        "observation": (
            base.replace(e1=0.02, e2=0.1, observation=0),
            [Row("observation", (0, 0.5 / n, 0.5), (0.06 / n, 0.15 / n, 0.1))],
        ),
        "recipient_error": (base.replace(recipient_error=0), [Row("recipient_error", rates, 0.01)]),
        "gossip": (
            base.replace(mechanisms=M.Gossip(0)),
            [Row("gossip.rate", (0, 0.02, 0.1), 0.02)],
        ),
        "assess": (
            base.replace(norm=jaxrep.Norm(assess)),
            [Row("assess", [assess] * 3, None, places)],
        ),
        "act": (
            base.replace(norm=jaxrep.Norm(base.norm.assess, act)),
            [Row("act", [act] * 3, 0.03, places)],
        ),
        "recipient": (
            base.replace(norm=jaxrep.Norm(base.norm.assess, recipient=recipient)),
            [Row("recipient", [recipient] * 3, 0.03, ((1, 1, 1), (0, 0, 1), (1, 0, 1)))],
        ),
        "parochial": (
            tagged.replace(mechanisms=M.Parochial(jaxrep.Norm(assess, act))),
            [
                Row("parochial.outsiders.assess", [assess] * 3, 0.03, places),
                Row("parochial.outsiders.act", [act] * 3, 0.03, places),
            ],
        ),
        "stereotypes": (
            tagged.replace(mechanisms=M.Stereotypes(0.5, 0.5)),
            [
                Row("stereotypes.chance", (0, 0.005, 0.5), 0.05),
                Row("stereotypes.cost", amounts, 0.1, average="transfers_paid"),
            ],
        ),
        "punishment": (
            base.replace(mechanisms=M.Punishment(when[0], verdicts, cost=0.5, fine=2)),
            [
                Row(
                    "punishment.when",
                    (when[1], when[0], when[0]),
                    0.05,
                    ((0, 1), (0, 1), (0, 0)),
                    "punishment.acts",
                ),
                Row("punishment.verdicts", [verdicts] * 3, 0.05, ((1, 1), (0, 1), (0, 0))),
                Row("punishment.cost", amounts, 0.1, average="transfers_paid"),
                Row("punishment.fine", amounts, 0.1, average="transfers_received"),
            ],
        ),
        "own": (base.replace(mechanisms=Misreading(0, 0)), scaled),
    }


def changed(model, name, value):
    def with_table(norm, table):
        tables = {"assess": norm.assess, "act": norm.act, "recipient": norm.recipient}
        return jaxrep.Norm(**tables | {table: value})

    if name in ("assess", "act", "recipient"):
        return model.replace(norm=with_table(model.norm, name))
    if name.startswith("parochial"):
        outsiders = with_table(model.mechanisms[0].outsiders, name.rpartition(".")[2])
        return model.replace(mechanisms=M.Parochial(outsiders))
    return model.replace(**{name: value})


def read(found, average):
    if average.startswith("transfers"):
        # Only the one that is asked for moves with the parameter.
        return found.payoffs(0, 0)[0] * (-1 if average == "transfers_paid" else 1)
    return found.counted[average] if "." in average else getattr(found, average)


def exact_slope(model, name, value, direction):
    """By a one-sided difference of second order, which also serves at an edge."""
    with jax.enable_x64(True):
        model = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, model)
        found, step = [], 1e-6 * (np.abs(value).max() or 1) * direction
        for point in range(3):
            moved = changed(model, name, np.float64(value) + point * step)
            if name == "misreading.w":
                moved = moved.replace(mechanisms=(), perception_error=moved.mechanisms[0].chance())
            # An equilibrium needs some error in verdicts.
            moved = moved.replace(e2=moved.e2 + 1e-9 * (moved.e2 < 0.25))
            found.append(jaxrep.cooperation(moved, jaxrep.equilibrium(moved, jaxrep.Exact())))
        return np.dot([-1.5, 2, -0.5], found) / step.sum(), 0


@partial(jax.jit, static_argnames=("name", "average"))
def averages_at(model, values, key, times, name, average):
    def one(value):
        return read(jaxrep.expect(changed(model, name, value), key, **times), average)

    return jax.vmap(one)(values)


def long_slope(model, row, value, direction, step, times):
    """From a cubic through four points, each the mean of as many runs as a cell has keys."""
    is_inside = min(np.sum(value * abs(direction)), 1 - np.sum(value * abs(direction))) >= 2 * step
    points = step * np.array([-2, -1, 1, 2] if is_inside else [0, 1, 2, 3])
    values = np.float32([value + point * direction for point in points])
    play = partial(averages_at, model, values, times=times, name=row.name, average=row.average)
    found = for_keys(play, jax.random.key(1), KEYS)
    slopes = np.polyfit(points, found.T, 3)[2] * direction.sum()
    return slopes.mean(), slopes.std() / len(slopes) ** 0.5


def for_keys(function, key, count):
    keys = list(jax.random.split(key, count))
    first = function(keys[0])
    with ThreadPoolExecutor(2) as pool:
        return np.stack([first, *pool.map(lambda key: np.asarray(function(key)), keys[1:])])


@partial(jax.jit, static_argnames=("name", "average"))
def gradient(model, value, key, times, name, average):
    def one(value):
        return read(jaxrep.expect(changed(model, name, value), key, **times), average)

    return jax.grad(one)(value)


@partial(jax.jit, static_argnames=("name", "average"))
def with_error(model, value, key, times, name, average):
    found = jaxrep.sensitivity(changed(model, name, value), key, name, **times)
    return jnp.stack([x[name][average].reshape(value.shape) for x in (found.slope, found.stderr)])


class Cell(NamedTuple):
    mean: float
    truth: float
    # That of their difference.
    error: float
    covered: float

    @property
    def is_right(self):
        is_close = abs(self.mean - self.truth) <= max(0.15 * abs(self.truth), 3 * self.error)
        return is_close and 0.9 <= self.covered <= 0.99

    def __str__(self):
        text = f"{self.mean:.3g} for {self.truth:.3g}; {100 * self.covered:.1f}%"
        return text if self.is_right else f"**{text}**"


def sampled_slopes(model, row, value, times):
    """`[key, slope or error, *entry]`. They are those of `grad`, as some rows check."""
    play = partial(with_error, model, value, times=times, name=row.name, average=row.average)
    found = for_keys(play, jax.random.key(0), KEYS)
    keys = jax.random.split(jax.random.key(0), len(found))
    for key, (slope, error) in zip(
        keys[: 4 if model.n == min(TIMES) and row.name in CHECKED else 0], found, strict=False
    ):
        by_grad = gradient(model, value, key, times, row.name, row.average)
        assert (np.abs(by_grad - slope) <= 0.02 * error).all(), (row.name, by_grad, slope)
    return found


def cells(model, row, times):
    model, sampled = model.replace(**dict(row.others)), {}
    for place, (value, entry) in enumerate(zip(np.float32(row.values), row.entries, strict=True)):
        if value.tobytes() not in sampled:
            sampled[value.tobytes()] = sampled_slopes(model, row, value, times)
        slopes, errors = sampled[value.tobytes()][:, :, *entry].T
        direction = np.zeros(value.shape)
        direction[entry] = (
            -1 if 0.9 < value[entry] <= 1 or (row.name, value[entry]) == ("e2", 0.5) else 1
        )
        if row.step is None:
            truth, blur = exact_slope(model, row.name, value, direction)
        else:
            step = np.broadcast_to(row.step, 3)[place]
            truth, blur = long_slope(model, row, value, direction, step, times)
        covered = np.mean(np.abs(slopes - truth) <= 2 * np.hypot(errors, blur))
        cell = Cell(
            slopes.mean(), truth, np.hypot(slopes.std() / len(slopes) ** 0.5, blur), covered
        )
        spread = f"spread {slopes.std():.2g}, median error {np.median(errors):.2g}"
        print(
            f"n = {model.n}, {row.label or row.name} at {value[entry]:.3g}: {cell}; {spread}",
            flush=True,
        )
        yield cell


def main(chosen):
    table, wrong = [], 0
    for n, time in TIMES.items():
        for study, (model, rows) in studies(n).items():
            # With no bystanders, an opinion is renewed only once in n / 2 units.
            length = max(time, 55 * n) if study == "observation" else time
            for row in rows if study in chosen or not chosen else ():
                found = list(cells(model, row, {"time": length, "burn_in": length // 11}))
                table.append([row.label or f"`{row.name}`", n, *found])
                wrong += sum(not cell.is_right for cell in found)
    if not chosen:
        order = [row[0] for row in table]
        header = ["parameter", "n", "at its edge", "just inside", "in the middle"]
        write_csv("slopes", header, sorted(table, key=lambda x: order.index(x[0])))
    if wrong:
        sys.exit(f"{wrong} cells are off, or cover too seldom or too often")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrep.AccuracyWarning)
    main(sys.argv[1:])
