"""Tags, counts and transfers in every route, and classes from before those hooks."""

import equinox as eqx
import jax
import numpy as np
import pytest
from oracles import agrees, keys

import jaxrep
from jaxrep import Mechanism, Model, simulate
from jaxrep import mechanisms as M

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:.*not settled"),
]
KEY, TIMES = jax.random.key(0), {"time": 300, "burn_in": 20}
PLAIN = Model(["SS", "SJ"], counts=[4, 2], e1=0.1, e2=0.1)


class Toll(Mechanism):
    """Counts what the plain averages also measure, so that the two can be compared."""

    fee: float = 0.5

    def count(self, step):
        return {"helps": step.helped[step.donor], "admirers": step.of_recipient}

    def transfers(self):
        return {"helps": M.Transfer(cost=self.fee, gain=3 * self.fee)}


TOLLED = PLAIN.replace(mechanisms=Toll(), tags=[0, 0, 0, 0, 1, 1])


def test_counts_tags_and_transfers_repeat_the_plain_averages():
    run = simulate(TOLLED, KEY, **TIMES)
    same = np.testing.assert_allclose
    same(run.counted["toll.helps"], run.cooperation, 1e-6)
    same(run.group_counted["toll.helps"], run.group_cooperation, 1e-6)
    same(run.stderr["toll.helps"], run.stderr["cooperation"], 1e-3)
    same(run.tag_cooperation, run.group_cooperation, 1e-6)
    same(run.tag_goodness, run.group_goodness, 1e-6)
    same(run.stderr["tag_goodness"], run.stderr["group_goodness"], 1e-5)
    assert abs(run.counted["toll.admirers"] - run.mean_goodness) < 2 * run.stderr["toll.admirers"]
    untolled = eqx.tree_at(lambda run: run._transfers, run, {})
    same(run.payoffs(2, 1), untolled.payoffs(3.5, 1.5), 1e-5)
    same(run.payoffs_stderr(2, 1), untolled.payoffs_stderr(3.5, 1.5), 1e-3)


@pytest.mark.slow
def test_tags_and_counts_leave_the_run_as_it_was():
    plain, tolled = (simulate(model, KEY, **TIMES) for model in (PLAIN, TOLLED))
    assert eqx.tree_equal(plain.state, tolled.state)
    np.testing.assert_allclose(plain.group_goodness, tolled.group_goodness, 1e-6)
    with pytest.raises(ValueError, match="needs a model with tags"):
        _ = plain.tag_goodness
    with pytest.raises(ValueError, match="keeps rows of memory"):
        _ = plain.memory


@pytest.mark.slow
@pytest.mark.release
def test_the_errors_of_counts_match_their_spread():
    runs = jax.vmap(lambda key: simulate(TOLLED, key, time=2000, burn_in=50))(keys(300))
    values, errors = runs.counted["toll.admirers"], runs.stderr["toll.admirers"]
    assert agrees((values - values.mean()) ** 2, (errors**2).mean())
    assert not agrees((values - values.mean()) ** 2, 2 * (errors**2).mean())


@pytest.mark.slow
@pytest.mark.release
def test_transfers_enter_fixation():
    norms, options = ["SJ", "SC", "ALLD"], {"selection": 0.3, "time": 2000, "burn_in": 50}
    tolled = jaxrep.fixation(PLAIN.replace(mechanisms=Toll()), norms, KEY, benefit=2, **options)
    plain = jaxrep.fixation(PLAIN, norms, KEY, benefit=3.5, cost=1.5, **options)
    np.testing.assert_allclose(tolled.probability, plain.probability, 1e-4)
    np.testing.assert_allclose(tolled.payoffs, plain.payoffs, atol=1e-5)
    np.testing.assert_allclose(tolled.probability_stderr, plain.probability_stderr, 0.25)


@pytest.mark.slow
def test_a_sweep_has_counts_and_tags_where_its_cells_do(tmp_path):
    over = {"mechanisms": [[], [Toll()]], "tags": [[0, 1] * 3, [0, 1, 2] * 2]}
    data, again = (
        jaxrep.sweep(TOLLED, KEY, over=over, out=tmp_path, progress=False, **TIMES) for _ in "12"
    )
    assert data.identical(again) and data["toll.helps"][0].isnull().all()
    assert data["group_toll.helps_stderr"].dims[-2:] == ("donor_group", "recipient_group")
    cell = data.isel(mechanisms=1, tags=0, replicate=0)
    run = simulate(TOLLED.replace(tags=[0, 1] * 3), cell.key, **TIMES)
    np.testing.assert_allclose(cell["toll.admirers"], run.counted["toll.admirers"], 1e-6)
    np.testing.assert_allclose(cell.tag_goodness[:2, :2], run.tag_goodness, 1e-6)
    assert cell.tag_goodness[2].isnull().all()


class OneCoin(Mechanism):
    """Every event sets an opinion to the unit's coin, and its memory to the event's own."""

    def memory_rows(self):
        return 1

    def unit_needs(self):
        return {"shared": M.Coins(0.5)}

    def event_needs(self):
        return {"own": M.Coins("e2")}

    def after_unit(self, event):
        return event.rewrite(event.index, event.drawn["shared"], (event.drawn["own"],))


@pytest.mark.slow
def test_events_share_a_draw_and_a_coin_can_have_the_models_rate():
    model = Model("SS", n=40, e1=0.3, e2=0.1, mechanisms=OneCoin())
    runs = jax.vmap(lambda key: simulate(model, key, time=2))(keys(50))
    assert (runs.image == runs.image[..., :1]).all() and agrees(runs.image.mean((1, 2)), 0.5)
    assert runs.memory.shape == (50, 1, 40, 40) and agrees(runs.memory.mean((1, 2, 3)), 0.1)


@pytest.mark.parametrize(
    ("counts", "transfers", "message"),
    [
        ({"a b": True}, {}, "names like those of Python"),
        ({"a": 0.5}, {}, "Slip.count"),
        (True, {}, "Slip.count must return a dict"),
        ({"a": True}, {"b": M.Transfer(1)}, "slip.b, which the hook count does not return"),
        ({"a": True}, {"a": 1.0}, "Transfer"),
    ],
)
def test_slips_in_counting_are_named(counts, transfers, message, ill_typed):
    class Slip(Mechanism):
        def count(self, step):
            return counts

        def transfers(self):
            return transfers

    with pytest.raises((TypeError, ValueError), match=message):
        simulate(PLAIN.replace(mechanisms=Slip()), KEY, time=1)


def test_events_that_change_opinions_must_follow_generations():
    class Amnesty(Mechanism):
        def after_unit(self, event):
            return event.rewrite(event.index, True)

    PLAIN.replace(mechanisms=[M.Gossip(1), M.Generations(), Amnesty()])
    with pytest.raises(ValueError, match="list amnesty after Generations"):
        PLAIN.replace(mechanisms=[Amnesty(), M.Generations()])


@pytest.mark.slow
def test_one_who_stands_for_a_tag_punishes_by_its_own_self_image():
    # All think ill of themselves, and so punish, which alone is approved of.
    punishment = M.Punishment([[1, 0], [1, 0]], [[1, 1], [1, 1]], cost=1, fine=1)
    mechanisms = [M.Stereotypes(0), punishment, M.Generations()]
    model = Model("ALLD", n=8, e1=0, e2=0, tags=[0] * 8, mechanisms=mechanisms)
    run = simulate(model, KEY, time=1, start="bad")
    assert run.counted["punishment.acts"] == 1
    assert not run.memory[1].any()
