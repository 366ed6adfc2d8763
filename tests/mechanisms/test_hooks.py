"""What users' hooks can do. With fixed pairs and no noise, a run must match NumPy bit for bit."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import agrees, keys

import jaxrep
from jaxrep import Mechanism, Model
from jaxrep import mechanisms as M

KEY = jax.random.key(0)


def script(n):
    steps = np.arange(n)
    return (steps * steps + 3) % n, (7 * steps + 1) % n


class Scripted(Mechanism):
    def meet(self, unit, donors, recipients):
        return script(unit.n)


def scripted(n, *mechanisms):
    """Under stern judging, one wrong bit spreads and is never mended."""
    start = np.random.default_rng(n).random((n, n), np.float32) < 0.5
    return Model("SJ", n=n, e1=0, e2=0, mechanisms=[Scripted(), *mechanisms]), start


def simple_operations(xp, flags):
    """Only those with which a CPU plays the steps as one native function. `flags` is `[n, 1]`."""
    n, numbers = len(flags), flags.astype("int32")
    places = xp.arange(n, dtype="int32")[:, None]
    total, last = numbers.sum(axis=0), (numbers * places).max(axis=0)
    level = total.astype("float32") - n / 2 + 0.25
    smooth = xp.tanh(level) + xp.log(1 + xp.exp(-abs(level))) / 100 + xp.sqrt(abs(level)) / 1e6
    folded = numbers.reshape(8, -1, flags.shape[1]).sum(axis=1)[places[:, 0] % 8]
    moved = xp.roll(flags, 1, axis=0) ^ flags[::-1] ^ flags[(3 * places[:, 0] + 1) % n]
    rare = flags[:3].all(axis=0) | ~flags.any(axis=0)
    return moved ^ ((total + last + folded) % 2 == 1) ^ (smooth > 0) ^ rare


def sum_of_floats(xp, flags):
    """From 4,096 entries, some releases of XLA cannot put this in a native function."""
    return flags ^ (flags.astype("float32").sum(axis=0) % 2 == 1)


def heavy_operations(xp, flags):
    n, numbers = len(flags), flags.astype("int32")
    weights = (np.arange(3 * n).reshape(3, n) % 7).astype("float32")
    product = (weights @ flags.astype("float32")).sum(axis=0).astype("int32")
    ranked = xp.sort(numbers * np.arange(n, dtype="int32")[::-1, None], axis=0)
    return (xp.cumsum(numbers, axis=0) + ranked + product + xp.argmax(flags, axis=0)) % 2 == 1


class Unpacking(Mechanism):
    operations: Callable = eqx.field(static=True)

    def believe(self, step, recipient_is_good):
        flags = self.operations(jnp, recipient_is_good.to_array()[:, None])[:, 0]
        return M.Row.of(lax.cond(step.donor % 2 == 0, lambda: flags, lambda: ~flags))

    def judge(self, step, approves):
        return approves ^ (step.of_donor.count() % 2 == 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operations", "n"),
    [(simple_operations, 5000), (sum_of_floats, 4096), (heavy_operations, 1200)],
)
def test_any_operation_may_stand_in_a_hook(operations, n):
    model, start = scripted(n, Unpacking(operations))
    about = start.T.copy()
    for donor, recipient in zip(*script(n), strict=True):
        believed = operations(np, about[recipient][:, None])[:, 0] ^ (donor % 2 == 1)
        about[donor] = (believed == about[recipient, donor]) ^ (about[donor].sum() % 2 == 1)
    assert (jaxrep.simulate(model, KEY, time=1, start=start).image == about.T).all()


class Counting(Mechanism):
    def judge(self, step, approves):
        return approves ^ (step.opinions_of((step.donor + 1) % step.n).count() % 2 == 1)

    def events(self, n):
        return 50

    def after_unit(self, event):
        opinions = event.opinions_of(event.index)
        return event.rewrite(event.index + 1, opinions ^ event.first(opinions.count()[0]))


@pytest.mark.slow
def test_counting_long_rows_in_steps_and_in_events():
    n = 5000
    model, start = scripted(n, Counting())
    about = start.T.copy()
    for _ in range(2):
        for donor, recipient in zip(*script(n), strict=True):
            odd = about[(donor + 1) % n].sum() % 2 == 1
            about[donor] = (about[recipient] == about[recipient, donor]) ^ odd
        for i in range(50):
            about[i + 1] = about[i] ^ (np.arange(n) < about[i].sum())
    assert (jaxrep.simulate(model, KEY, time=2, start=start).image == about.T).all()


class Grudge(Mechanism):
    def memory_rows(self):
        return 2

    def observers(self, step):
        return ~step.only(step.recipient)

    def see(self, step, helped):
        return helped ^ step.memory_of(step.recipient)[1]

    def store(self, step, verdict, old):
        return M.Record(verdict ^ old.memory[1], (old.opinions, old.memory[0]))


class Echo(Mechanism):
    """It keeps memory too, which must stay apart from the other's."""

    def memory_rows(self):
        return 1

    def start(self, population, opinions):
        return opinions | population.first(2)

    def after_unit(self, event):
        (echo,) = event.memory_of(event.index)
        next_ones = event.opinions_of((event.index + 1) % event.n)
        return event.rewrite(event.index, event.opinions_of(event.index) ^ echo, (next_ones,))


@pytest.mark.slow
def test_two_mechanisms_with_memory():
    n = 37
    model, start = scripted(n, Grudge(), Echo())
    about, (echo, newer, older) = start.T | (np.arange(n) < 2), np.zeros((3, n, n), bool)
    for _ in range(4):
        for donor, recipient in zip(*script(n), strict=True):
            verdict = about[recipient] == (about[recipient, donor] ^ older[recipient])
            new = verdict ^ older[donor], about[donor].copy(), newer[donor].copy()
            for rows, row in zip((about, newer, older), new, strict=True):
                rows[donor] = np.where(np.arange(n) == recipient, rows[donor], row)
        for i in range(n):
            about[i], echo[i] = about[i] ^ echo[i], about[(i + 1) % n]
    run = jaxrep.simulate(model, KEY, time=4, start=start)
    assert (run.image == about.T).all()


class Lottery(Mechanism):
    """It writes its draws where a run shows them."""

    beyond: int = M.parameter(0, default=0, whole=True, help="Added to each recipient.")

    def meeting_needs(self):
        return {"alone": M.Coin([0.2, 0.6]), "other": M.Individuals(besides_donor=True)}

    def meet(self, unit, donors, recipients):
        return donors, jnp.where(unit.drawn["alone"], donors, *unit.drawn["other"]) + self.beyond

    def needs(self):
        return {"heads": M.Coin([0.9, 0.3]), "trio": M.Individuals(3, besides_donor=True)}

    def act(self, step, helps):
        return step.donor == step.recipient

    def judge(self, step, approves):
        return step.only(*step.drawn["trio"]) | (step.only(step.donor) & step.drawn["heads"])


@pytest.mark.slow
@pytest.mark.release
def test_single_coins_and_individuals():
    model = Model(["SJ", "SS"], n=6, counts=[2, 4], e1=0, e2=0, mechanisms=Lottery())
    runs = [jaxrep.simulate(model, key, time=100) for key in keys(150)]
    images = np.array([run.image for run in runs])
    assert ((images & ~np.eye(6, dtype=bool)).sum(axis=1) == 3).all()
    assert agrees(images, np.where(np.eye(6), [0.9] * 2 + [0.3] * 4, 3 / 5))
    cooperation = [run.cooperation for run in runs]
    assert agrees(cooperation, (2 * 0.2 + 4 * 0.6) / 6) and not agrees(cooperation, 0.49)
    with pytest.warns(jaxrep.AccuracyWarning, match="does not exist"):
        nobody = jaxrep.simulate(model.replace(**{"lottery.beyond": 1}), KEY, time=20)
    assert np.isnan(nobody.cooperation)


class Astray(Mechanism):
    """Each hook moves the numbers that it uses by its own amount."""

    group: float = 0
    bit: float = 0
    recipients: float = 0
    target: float = 0

    def judge_as(self, groups):
        return groups + jnp.int32(self.group)

    def own_recipients(self, step):
        return jnp.arange(step.n) + jnp.int32(self.recipients)

    def judge(self, step, approves):
        # A loop of the hook's own is not checked, and must not let its values leak.
        looped = lax.fori_loop(0, step.n, lambda i, x: x ^ approves[i], approves[0])
        return approves ^ looped ^ step.of_donor[step.recipient + jnp.int32(self.bit)]

    def after_unit(self, event):
        return event.rewrite(event.index + jnp.int32(self.target), True)


@pytest.mark.parametrize(
    "route",
    [
        lambda model: jaxrep.simulate(model, KEY, time=20).cooperation,
        pytest.param(
            lambda model: jaxrep.recovery(model, KEY, runs=20, max_steps=50).share,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["simulate", "recovery"],
)
@pytest.mark.filterwarnings("ignore:the results are NaN")
def test_naming_someone_who_does_not_exist_gives_nan(route, quick_compile):
    def played(**changes):
        return route(Model("SJ", n=5, e1=0.1, e2=0.1, mechanisms=Astray(**changes)))

    assert np.isfinite(played())
    for name in ("group", "bit", "recipients", "target"):
        assert np.isnan([played(**{name: 1}), played(**{name: -1})]).all(), name


def with_hook(hook, function):
    kind = type(Mechanism)("Mine", (Mechanism,), {hook: lambda self, *given: function(*given)})
    return Model(["SJ", "SS"], counts=[2, 3], n=5, e1=0.1, e2=0.1, mechanisms=kind())


def traced(model):
    return jax.eval_shape(lambda key: jaxrep.simulate(model, key, time=5).cooperation, KEY)


@pytest.mark.parametrize(
    "slip", [lambda helps: helps.astype(int) > 0, lambda helps: jnp.where(helps, False, True)]
)
def test_taking_a_row_for_an_array_is_explained(slip):
    with pytest.raises((TypeError, AttributeError), match=r"row.to_array\(\)"):
        traced(with_hook("act", lambda _, helps: slip(helps)))


def test_a_state_is_refused_by_another_mechanism_with_as_many_rows():
    class Heir(Echo):
        pass

    model, _ = scripted(5, Echo())
    shapes = jax.eval_shape(lambda: jaxrep.simulate(model, KEY, time=2).state)
    state = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
    with pytest.raises(ValueError, match="from echo, which scores would take"):
        jaxrep.simulate(model.replace(mechanisms=M.Scores(-2, 1)), KEY, time=2, start=state)
    heir = model.replace(mechanisms=Heir())
    assert jax.eval_shape(lambda: jaxrep.simulate(heir, KEY, time=2, start=state).state.memory).size


def test_a_draw_that_was_not_asked_for_points_to_needs():
    class Forgetful(Mechanism):
        def judge(self, step, approves):
            return approves | step.drawn["coins"]

    with pytest.raises(KeyError, match="needs"):
        jaxrep.simulate(Model("SJ", n=5, e1=0.1, e2=0.1, mechanisms=Forgetful()), KEY, time=5)


class Shifted(Mechanism):
    by: float

    def judge(self, step, approves):
        return approves ^ step.of_donor[step.recipient + jnp.int32(self.by)]


@pytest.mark.slow
def test_imitation_and_recovery_say_why_they_are_nan(quick_compile):
    model = Model(["SJ", "SS"], counts=[2, 3], n=5, e1=0.1, e2=0.1, mechanisms=Shifted(1))
    with pytest.warns(jaxrep.AccuracyWarning, match="does not exist"):
        assert np.isnan(jaxrep.imitate(model, KEY, benefit=3, mutation=0.1, time=20).cooperation)
    with pytest.warns(jaxrep.AccuracyWarning, match="does not exist"):
        assert np.isnan(jaxrep.recovery(model, KEY, runs=10, max_steps=100).share)


@pytest.mark.slow
def test_steps_played_by_levels_are_checked_too(quick_compile):
    model = Model("SJ", n=5, e1=0.1, e2=0.1, mechanisms=Shifted(0))
    assert jaxrep.simulate(model, KEY, time=20, schedule="levels").sequential_iterations < 5
    with pytest.warns(jaxrep.AccuracyWarning, match="does not exist"):
        jaxrep.simulate(model.replace(**{"shifted.by": 1}), KEY, time=20, schedule="levels")


QUICK = [("judge_as", np.zeros(5)), ("start", 1), ("believe", np.ones(5, bool))]
SLOW = [
    ("judge_as", np.zeros(4, int)),
    ("meet", np.arange(5)),
    ("meet", (np.arange(5), np.arange(5.0))),
    ("act", 0.5),
    ("observers", None),
    ("own_recipients", 3),
    ("see", np.ones(3, bool)),
    ("judge", M.Row.of(np.ones(6, bool))),
    ("pool", [True]),
    ("share", "good"),
    ("store", True),
    ("store", M.Record(True, (True,))),
    ("store", M.Record(1.0)),
    ("after_unit", None),
    ("events", np.ones(2)),
]


@pytest.mark.parametrize(
    ("hook", "value"), QUICK + [pytest.param(*each, marks=pytest.mark.slow) for each in SLOW]
)
def test_a_wrong_result_names_the_class_and_the_hook(hook, value, ill_typed):
    members = {"after_unit": lambda self, event: event.rewrite(0, True)} if hook == "events" else {}
    kind = type(Mechanism)("Mine", (Mechanism,), members | {hook: lambda self, *_: value})
    with pytest.raises(TypeError, match=f"Mine.{hook} must return"):
        jaxrep.simulate(Model("SJ", n=5, e1=0, e2=0, mechanisms=kind()), KEY, time=1)


@pytest.mark.slow
def test_large_constants_in_hooks_suit_the_default_code_generator():
    """It aborts the process on some programs, and the other tests use an older one."""
    script = (
        "from test_hooks import *; test_counting_long_rows_in_steps_and_in_events(); print('done')"
    )
    paths = os.pathsep.join(str(folder) for folder in Path(__file__).parents[:2])
    options = {"env": os.environ | {"PYTHONPATH": paths}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options) == "done\n"
