"""A hook sees one population, so every route gives it the run that it has alone."""

import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrep
from jaxrep import Mechanism, Model, Norm
from jaxrep import mechanisms as M

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore::jaxrep.AccuracyWarning"),
]
KEY, N, TIMES = jax.random.key(1), 6, {"time": 60, "burn_in": 7}
NORMS = Norm.stack(["SJ", "L1", "SC", "ALLD"])


def random_number(choose, view, rows, depth):
    """An individual's number. Most of these would mix populations that shared a hook's call."""
    row = random_row(choose, view, rows, depth - 1)
    forms = [
        lambda: row.count()[0],
        lambda: row.count().sum(),
        lambda: row.to_array().sum(),
        lambda: (row.to_array().mean() * 5).astype(int),
        lambda: jnp.argmax(row.to_array()),
        lambda: (row.to_array() * jnp.arange(view.n)).max(),
        lambda: (row.to_array() & (view.groups == 0)).sum(),
    ]
    return choose(forms)() % view.n


def random_row(choose, view, rows, depth):
    """An expression made of the documented operations."""
    if depth <= 0:
        return choose(rows)

    def row():
        return random_row(choose, view, rows, depth - 1)

    def number():
        return random_number(choose, view, rows, depth)

    forms = [
        lambda: ~row() & row(),
        lambda: row() | row()[number()],
        lambda: row() == (row().to_array().mean() > 0.5),
        lambda: M.where(row(), row(), row().to_array().any()),
        lambda: row() ^ view.only(number()),
        lambda: row() != view.first(number()),
        lambda: view.opinions_of(number()),
        lambda: view.memory_of(number())[0],
        lambda: M.Row.of(jnp.roll(row().to_array(), 1)),
        lambda: M.Row.of(jnp.sort(row().to_array(), axis=None)),
        lambda: M.Row.of(jnp.cumsum(row().to_array()) % 2 == 1),
    ]
    return choose(forms)()


class Arbitrary(Mechanism):
    seed: int = eqx.field(static=True)
    chance: float = M.parameter(0, 1, default=0.5, help="How often a hook has its way.")

    def _changed(self, hook, view, row, *others):
        choose = random.Random(f"{self.seed} {hook}").choice
        return M.where(view.drawn["coins"], random_row(choose, view, [row, *others], 2), row)

    def needs(self):
        return {"coins": M.Coins(self.chance)}

    event_needs = needs

    def memory_rows(self):
        return 1

    def believe(self, step, good):
        return self._changed("believe", step, good, step.of_donor, step.donor_likes)

    def judge(self, step, approves):
        return self._changed("judge", step, approves, step.of_recipient, step.helped)

    def store(self, step, verdict, old):
        return M.Record(verdict, (self._changed("store", step, old.opinions, *old.memory),))

    def events(self, n):
        return jnp.round(4 * self.chance)

    def after_unit(self, event):
        opinions, choose = event.opinions_of(event.index), random.Random(self.seed).choice
        target = random_number(choose, event, [opinions], 1)
        if self.seed % 2:
            return event.copy(target, source=event.index, to=opinions.count()[0] % event.n)
        return event.rewrite(target, self._changed("event", event, opinions))


class Majority(Mechanism):
    def believe(self, step, good):
        return good.to_array().mean() > 0.5


def assert_as_alone(result, model):
    given, stack = np.asarray(result.help_given), result.norms
    for i, j, k in [(0, 1, 2), (0, 3, N - 1), (1, 2, 3), (2, 3, 1)]:
        pair = model.replace(norm=stack[np.array([i, j])], counts=[k, N - k])
        run = jaxrep.simulate(pair, np.append(jax.random.key_data(KEY), np.uint32(k)), **TIMES)
        # One game more or less would move a rate by over 1e-3.
        np.testing.assert_allclose(
            [given[i, j, k], given[j, i, N - k]], run.payoffs(0, 1) * -1, atol=1e-6
        )


@pytest.mark.slow
def test_a_mean_over_an_unpacked_row_is_over_one_population():
    model = Model("SJ", n=N, e1=0.02, e2=0.02, mechanisms=Majority())
    assert_as_alone(jaxrep.fixation(model, NORMS, KEY, benefit=5, **TIMES), model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.release) for seed in (1, 2, 3))]
)
def test_random_hooks_give_one_run_by_every_route(seed):
    options = {"counts": [2, N - 2], "e1": 0.05, "e2": 0.1, "mechanisms": Arbitrary(seed)}
    model, chances = Model(NORMS[:2], **options), [0.2, 0.5, 0.9]

    def with_chance(chance):
        return model.replace(**{"arbitrary.chance": chance})

    alone = [jaxrep.simulate(with_chance(x), KEY, **TIMES) for x in chances]
    assert all(run.valid for run in alone) and (alone[0].image != alone[2].image).any()
    batch = jax.vmap(lambda x: jaxrep.simulate(with_chance(x), KEY, **TIMES))(jnp.array(chances))
    for place, run in enumerate(alone):
        assert eqx.tree_equal(jax.tree.map(lambda x, place=place: x[place], batch), run)

    over, record = {"arbitrary.chance": chances}, lambda run: run.image
    swept = jaxrep.sweep(model, KEY, over=over, record=record, progress=False, **TIMES)
    for chance in chances:
        cell = swept.sel({"arbitrary.chance": chance, "replicate": 0})
        run = jaxrep.simulate(with_chance(chance), cell.key, **TIMES)
        assert (cell.record.values == run.image).all()

    assert_as_alone(jaxrep.fixation(model, NORMS, KEY, benefit=5, **TIMES), model)
