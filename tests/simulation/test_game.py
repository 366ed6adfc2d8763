"""`init` and `step`, against `simulate` and against a plain loop that is given the same noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrep
from jaxrep import Model, Norm
from jaxrep import mechanisms as M

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore::jaxrep.UnsettledWarning"),
]
KEY, N = jax.random.key(0), 33
PLAIN = Model("L1", n=N, e1=0.1, e2=0.1)
MIXED = PLAIN.replace(norm=["L1", "L6"], counts=[20, 13])
RING = [(place, (place + step) % N) for place in range(N) for step in (1, 2)]
GENEROUS = Norm([[0.9, 0.1], [0.3, 1]], [0.1, 0.9])


class Jury(jaxrep.Mechanism):
    """A user's own: two bystanders overrule everyone if they agree, and are paid for it."""

    chance: M.ArrayLike = M.parameter(0, 1, per_group=True, help="The chance of a jury.")

    def needs(self):
        jurors = M.Individuals(2, besides_donor=True, besides_recipient=True)
        return {"jurors": jurors, "sits": M.Coin(self.chance)}

    def share(self, step, verdict):
        first, second = (verdict[juror] for juror in step.drawn["jurors"])
        return M.where(step.drawn["sits"] & (first == second), first, verdict)

    def count(self, step):
        jurors = step.only(*step.drawn["jurors"])
        clash = (jurors & step.only(step.donor, step.recipient)).count() > 0
        return {"sits": step.drawn["sits"], "clash": clash, "first": step.drawn["jurors"][0] == 0}

    def transfers(self):
        return {"sits": M.Transfer(cost=0.5, gain=-2.0)}


MODELS = {
    "plain": PLAIN,
    "a unit in parts": PLAIN.replace(n=131, norm=GENEROUS, self_pairing=False),
    "own": MIXED.replace(norm=["SS-IS", "L6"], recipient_error=0.1, mechanisms=[Jury([0.2, 0.7])]),
    "gossip": MIXED.replace(mechanisms=[M.Rounds(), M.Solitary(), M.Scores(-3, 2), M.Gossip(0.5)]),
    "network": MIXED.replace(
        graph=RING,
        mechanisms=[M.Neighbours(), M.Observation(0.8), M.PerceptionError(0.1), M.Empathy(0.3)],
    ),
    "public": MIXED.replace(mechanisms=[M.Independent(2), M.Institution(3), M.Generations()]),
    "tags": PLAIN.replace(
        tags=np.arange(N) % 2,
        mechanisms=[
            M.Parochial("SH"),
            M.Stereotypes(0.5),
            M.Punishment([[0.5, 1], [0, 0]], [[1, 1], [0, 0]], 0.3, 0.7),
        ],
    ),
}


def steps(model, game, length, **choices):
    """Each choice has an entry for each step."""

    def play(game, own):
        return jaxrep.step(model, game, **own)

    return jax.lax.scan(play, game, choices, length=length)


def assert_is_run(model, key, game, acts, time):
    run = jaxrep.simulate(model, key, time=time, start="random")
    assert game.valid and game.time == time and eqx.tree_equal(game.state, run.state)
    assert acts.helped.sum() == round(float(run.cooperation) * model.n * time)
    assert acts.counted.keys() == run.counted.keys()
    for name, counted in acts.counted.items():
        np.testing.assert_allclose(counted.mean(), run.counted[name], rtol=1e-5)


def test_every_built_in_mechanism_is_among_the_models():
    kinds = {x for x in vars(M).values() if isinstance(x, type) and issubclass(x, M.Mechanism)}
    assert kinds - {type(x) for model in MODELS.values() for x in model.mechanisms} == {M.Mechanism}


SLOW, RELEASE = [pytest.mark.slow], [pytest.mark.slow, pytest.mark.release]
MARKS = {"plain": [], "own": SLOW, "gossip": SLOW}


@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, RELEASE)) for x in MODELS])
def test_with_nothing_overridden_the_steps_are_those_of_simulate(name):
    model, keys = MODELS[name], jax.random.split(KEY, 3)

    def played(key):
        return steps(model, jaxrep.init(model, key, start="random"), 5 * model.n)

    assert_is_run(model, keys[0], *jax.jit(played)(keys[0]), 5)
    batch = jax.jit(jax.vmap(played))(keys)
    for place, key in enumerate(keys):
        assert_is_run(model, key, *jax.tree.map(lambda x, place=place: x[place], batch), 5)


@pytest.mark.slow
def test_members_of_a_batch_may_stand_at_different_steps():
    model, lengths = MODELS["gossip"], (0, 7, N - 1)
    play = jax.jit(lambda game: jaxrep.step(model, game)[0])
    games = [jaxrep.init(model, KEY, start="random")]
    for _ in range(2 * N):
        games.append(play(games[-1]))
    batch = jax.tree.map(lambda *x: jnp.stack(x), *(games[x] for x in lengths))
    batch = jax.jit(jax.vmap(lambda game: steps(model, game, N + 1)[0]))(batch)
    np.testing.assert_array_equal(batch.image, [games[x + N + 1].image for x in lengths])
    expected = [game.opinion(game.donor, 3) for game in (games[x + N + 1] for x in lengths)]
    np.testing.assert_array_equal(batch.opinion(batch.donor, 3), expected)


# Overrides. A plain loop gets the noise from a game in which it alone decides all that happens.

LENGTH = 3 * N


def noise_of(model):
    """The pair, the slip and the errors of each step."""
    saint = model.replace(norm=Norm(np.ones((2, 2, 2), bool), np.ones((2, 2), bool)))

    def play(game, _):
        game, act = jaxrep.step(saint, game)
        return game, (act.donor, act.recipient, ~act.helped, ~game.opinions_of(act.donor))

    return jax.device_get(jax.lax.scan(play, jaxrep.init(saint, KEY), length=LENGTH)[1])


def plain_loop(norm, image, noise, choices, round_length=1):
    assess, act, image, rows = np.asarray(norm.assess), np.asarray(norm.act), image.copy(), []

    def chosen(name, usual):
        value = choices[name][t] if name in choices else usual
        return value(usual) if callable(value) else value

    for t, (donor, recipient, slip, errors) in enumerate(zip(*noise, strict=True)):
        if t % round_length == 0:
            old = image.astype(int)
        donor, recipient = chosen("donor", donor), chosen("recipient", recipient)
        intends = chosen("intends", act[old[donor, recipient], old[donor, donor]])
        helped = chosen("helped", intends ^ slip)
        observers = chosen("observers", np.ones(N, bool))
        approves = chosen("approves", assess[int(helped), old[:, recipient], old[:, donor]])
        image[observers, donor] = (approves ^ errors)[observers]
        rows.append((donor, recipient, old[donor, recipient], intends, helped, observers, approves))
    return image, list(map(np.array, zip(*rows, strict=True)))


def assert_same(game, acts, expected):
    fields = ("donor", "recipient", "likes", "intends", "helped", "observers", "approves")
    np.testing.assert_array_equal(game.image, expected[0])
    for name, column in zip(fields, expected[1], strict=True):
        np.testing.assert_array_equal(getattr(acts, name), column, name)


random = np.random.default_rng(0)
START = random.random((N, N)) < 0.7
VALUES = {
    "donor": random.integers(N, size=LENGTH),
    "recipient": random.integers(N, size=LENGTH),
    "intends": random.random(LENGTH) < 0.5,
    "helped": random.random(LENGTH) < 0.5,
    "observers": random.random((LENGTH, N)) < 0.5,
    "approves": random.random((LENGTH, N)) < 0.5,
}


@pytest.fixture(scope="module")
def noise():
    return noise_of(PLAIN)


@pytest.mark.slow
@pytest.mark.parametrize("names", [*VALUES, " ".join(VALUES)])
def test_each_override_agrees_with_a_plain_loop(names, noise):
    choices = {name: VALUES[name] for name in names.split()}
    found = steps(PLAIN, jaxrep.init(PLAIN, KEY, start=START), LENGTH, **choices)
    assert_same(*found, plain_loop(PLAIN.norm, START, noise, choices))


@pytest.mark.slow
def test_functions_and_simultaneous_rounds_agree_with_a_plain_loop(noise):
    def functions(flags, xp):
        return {
            "intends": lambda usual: usual | flags[0],
            "helped": lambda usual: usual ^ (flags[1] & flags[2]),
            "observers": lambda usual: usual & flags,
            "approves": lambda usual: xp.where(flags[::-1], usual, xp.roll(usual, 1)),
        }

    def play_round(before, flags):
        def play(game, flags):
            return jaxrep.step(PLAIN, game, as_of=before, **functions(flags, jnp))

        return jax.lax.scan(play, before, flags)

    def played(flags):
        game, acts = jax.lax.scan(play_round, jaxrep.init(PLAIN, KEY, start=START), flags)
        return game, jax.tree.map(lambda x: x.reshape(LENGTH, *x.shape[2:]), acts)

    flags = VALUES["observers"]
    each = [functions(row, np) for row in flags]
    choices = {name: [x[name] for x in each] for name in each[0]}
    expected = plain_loop(PLAIN.norm, START, noise, choices, round_length=9)
    assert (expected[0] != plain_loop(PLAIN.norm, START, noise, choices)[0]).any()
    assert_same(*played(flags.reshape(-1, 9, N)), expected)
    batch = jax.vmap(played)(np.stack([~flags, flags]).reshape(2, -1, 9, N))
    assert_same(*jax.tree.map(lambda x: x[1], batch), expected)


@pytest.mark.slow
def test_a_round_stores_its_verdicts_in_the_present_game():
    """Individual 1 refuses the good 0, and is then helped by 0 in the same round."""

    def image_after(**options):
        model = Model("SJ", n=3, e1=0, e2=0).replace(**options)
        before = jaxrep.init(model, KEY)
        game, _ = jaxrep.step(model, before, donor=1, recipient=0, helped=False, as_of=before)
        game, _ = jaxrep.step(model, game, donor=0, recipient=1, as_of=before)
        return game.image[2].tolist()

    assert image_after(recipient_error=0) == [True, False, True]
    assert image_after(norm=["SJ-IS", "SJ"], counts=[1, 2]) == [True, False, True]
    # The refused 0 turns bad and then good by helping, and the helped 1 turns good.
    assert image_after(norm="SJ-IS") == [True, True, True]


@pytest.mark.slow
def test_rates_may_change_at_any_step(noise):
    other, is_other = noise_of(PLAIN.replace(e1=0.4, e2=0.3)), VALUES["helped"]
    spliced = [np.where(is_other, b.T, a.T).T for a, b in zip(noise, other, strict=True)]

    def play(game, flag):
        rates = {"e1": jnp.where(flag, 0.4, 0.1), "e2": jnp.where(flag, 0.3, 0.1)}
        return jaxrep.step(PLAIN.replace(**rates), game)

    found = jax.lax.scan(play, jaxrep.init(PLAIN, KEY, start=START), is_other)
    assert_same(*found, plain_loop(PLAIN.norm, START, spliced, {}))


@pytest.mark.slow
def test_another_network_chooses_the_pairs_after_the_one_that_was_announced():
    near, far = (PLAIN.replace(graph=[(x, (x + gap) % N) for x in range(N)]) for gap in (1, 5))
    game, _ = steps(near, jaxrep.init(near, KEY), 4)
    _, acts = steps(far, game, 4)
    gaps = np.minimum((acts.donor - acts.recipient) % N, (acts.recipient - acts.donor) % N)
    assert gaps.tolist() == [1, 5, 5, 5] and acts.donor[0] == game.donor


@pytest.mark.slow
def test_draws_that_depend_on_the_pair_follow_the_one_that_is_named():
    model, length = MODELS["own"], 6000
    game = jaxrep.init(model, KEY)
    usual_game, usual = steps(model, game, length)
    assert not usual.counted["jury.clash"].any()
    np.testing.assert_array_equal(usual.cost, 0.5 * usual.counted["jury.sits"])
    np.testing.assert_array_equal(usual.gain, -2 * usual.counted["jury.sits"])
    again, _ = steps(model, game, length, donor=usual.donor, recipient=usual.recipient)
    np.testing.assert_array_equal(again.image, usual_game.image)

    for donor, recipient, chance in ((1, 32, 0.2), (30, 30, 0.7)):
        pair = {"donor": np.full(length, donor), "recipient": np.full(length, recipient)}
        counted = steps(model, game, length, **pair)[1].counted
        assert not counted["jury.clash"].any()
        for name, share in (
            ("jury.sits", chance),
            ("jury.first", 1 / (N - len({donor, recipient}))),
        ):
            assert abs(counted[name].mean() - share) < 4 * np.sqrt(share * (1 - share) / length)


@pytest.mark.slow
@pytest.mark.parametrize("donor", [False, True])
def test_individuals_besides_the_recipient_are_uniform(donor):
    class Who(jaxrep.Mechanism):
        def needs(self):
            return {"one": M.Individuals(besides_donor=donor, besides_recipient=True)}

        def observers(self, step):
            return step.only(*step.drawn["one"])

    model = Model("SS", n=4, e1=0.1, e2=0.1, mechanisms=[Who()])
    _, acts = steps(model, jaxrep.init(model, KEY), 40_000)
    seen = np.zeros((4, 4, 4))
    np.add.at(seen, (acts.donor, acts.recipient, acts.observers.argmax(axis=1)), 1)
    first, second, chosen = np.indices(seen.shape)
    allowed = (chosen != second) & ((chosen != first) | (not donor))
    expected = allowed * (seen.sum(axis=2) / allowed.sum(axis=2))[..., None]
    assert (np.abs(seen - expected) <= 4 * np.sqrt(expected)).all()


def test_opinions_can_be_read_and_set():
    game = jaxrep.init(PLAIN, KEY).with_image(START)
    np.testing.assert_array_equal(game.image, START)
    np.testing.assert_array_equal(game.opinions_of(32), START[:, 32])
    np.testing.assert_array_equal(game.opinions_by([32, 1]), START[[32, 1]])
    np.testing.assert_array_equal(game.opinion(np.arange(N)[:, None], [4, 0]), START[:, [4, 0]])
    assert game.opinion(2, 32).shape == () and game.opinion(2, 32).dtype == bool
    assert repr(game).startswith("Game(n=33, time=0, donor=")


@pytest.mark.slow
def test_a_game_goes_on_from_a_run_and_an_opinion_that_is_set_loses_its_score():
    model = MODELS["gossip"]
    first = jaxrep.simulate(model, KEY, time=3, start="random")
    game, _ = steps(model, jaxrep.init(model, KEY, start=first.state), 2 * N)
    assert eqx.tree_equal(game.state, jaxrep.simulate(model, KEY, time=5, start="random").state)
    turned = game.with_image(game.image.at[:, :16].set(~game.image[:, :16])).state.memory
    assert game.state.memory[:, :16].any() and not turned[:, :16].any()
    np.testing.assert_array_equal(turned[:, 16:], game.state.memory[:, 16:])


@pytest.mark.slow
def test_a_gradient_passes_by_the_game_but_not_into_its_model():
    def loss(weight):
        def play(game, luck):
            chance = jax.nn.sigmoid(weight * game.opinion(game.donor, game.recipient))
            game, act = jaxrep.step(PLAIN, game, intends=lambda _: luck < chance)
            return game, chance * act.likes

        return jax.lax.scan(play, jaxrep.init(PLAIN, KEY), jnp.linspace(0, 1, 50))[1].sum()

    value, slope = jax.value_and_grad(loss)(0.0)
    assert value > 0 and slope == value / 2
    game = jaxrep.init(PLAIN, KEY)
    with pytest.raises(TypeError, match="discrete"):
        jax.grad(lambda e2: jaxrep.step(PLAIN.replace(e2=e2), game)[1].cost)(0.1)


@pytest.mark.slow
def test_a_traced_bad_value_makes_the_game_invalid_for_good():
    def played(donor, e2):
        game, act = jaxrep.step(PLAIN.replace(e2=e2), jaxrep.init(PLAIN, KEY), donor=donor)
        as_of_it, _ = jaxrep.step(PLAIN, jaxrep.init(PLAIN, KEY), as_of=game)
        return jaxrep.step(PLAIN, game)[0], act, as_of_it.valid

    games, acts, also = jax.vmap(played)(jnp.array([32, 33, -1, 0]), jnp.array([0.1] * 3 + [0.7]))
    assert games.valid.tolist() == also.tolist() == [True, False, False, False]
    np.testing.assert_array_equal(acts.cost, [0, np.nan, np.nan, np.nan])
    assert acts.intends.tolist() == [True, False, False, False] and not acts.helped[1:].any()
    with pytest.raises(ValueError, match="out of range"):
        _ = games.image


def test_a_traced_individual_who_does_not_exist_cannot_be_read():
    game = jaxrep.init(PLAIN, KEY)
    # All start good, so the answer does not depend on the target, and yet the check must stay.
    read = eqx.filter_jit(lambda target: jaxrep.init(PLAIN, KEY).opinion(0, target))
    assert read(jnp.array([0, N - 1])).all()
    for target in (N, -1):
        with pytest.raises(Exception, match="target must be from 0 to 32"):
            read(jnp.array([0, target]))
    announced = jax.make_jaxpr(lambda game: game.opinion(game.donor, game.recipient))(game)
    assert "callback" not in str(announced)


@pytest.mark.slow
def test_a_choice_replaces_the_norm_for_outsiders_too():
    model = PLAIN.replace(e1=0, e2=0, tags=np.arange(N) % 2, mechanisms=[M.Parochial("BBBB-DD")])
    game = jaxrep.init(model, KEY)

    @jax.jit
    def toward(recipient):
        opposite = {"intends": jnp.logical_not, "approves": jnp.logical_not}
        act = jaxrep.step(model, game, donor=0, recipient=recipient, **opposite)[1]
        return act.helped, act.approves

    # L1 would help the good and condemn a refusal; the other norm would refuse and condemn.
    for recipient, helps in ((2, False), (1, True)):
        helped, approves = toward(recipient)
        assert helped == helps and approves.all()


@pytest.mark.slow
def test_a_change_of_chooses_norm_is_noticed():
    class Helpful(jaxrep.Mechanism):
        def intend(self, step, intends):
            return intends | True

    for chooses_norm in (False, True):
        Helpful.chooses_norm = chooses_norm
        model = PLAIN.replace(e1=0, mechanisms=[Helpful()])
        act = jaxrep.step(model, jaxrep.init(model, KEY), intends=False)[1]
        assert act.helped != chooses_norm


@pytest.mark.usefixtures("ill_typed")
@pytest.mark.parametrize(
    ("model", "choices", "message"),
    [
        (PLAIN, {"donor": N}, "donor must be from 0 to 32, got 33"),
        (PLAIN, {"recipient": -1}, "recipient must be from 0 to 32"),
        (PLAIN, {"recipient": 1.0}, "recipient must be an integer"),
        (PLAIN, {"donor": [1, 2]}, "donor must be one individual"),
        (PLAIN, {"intends": 0.3}, "intends must be Boolean"),
        (PLAIN, {"helped": [True, False]}, "helped must be one truth value, got shape"),
        (PLAIN, {"helped": lambda _: None}, "helped must be numeric"),
        (PLAIN, {"observers": [True] * 3}, "observers must be one truth value, or one for each"),
        (PLAIN, {"approves": np.arange(N)}, "approves must be Boolean"),
        (PLAIN, {"as_of": START}, "as_of must be a Game"),
        (PLAIN.replace(n=34), {}, "game is of another model: it has n = 33"),
        (PLAIN.replace(observation=0.5), {}, "game is of another model: it has mechanisms"),
        (PLAIN.replace(norm=GENEROUS), {}, "game is of another model, which draws other"),
        (PLAIN.replace(self_pairing=False), {"donor": 1}, "donor needs a recipient"),
    ],
)
def test_bad_input_is_named(model, choices, message):
    with pytest.raises(ValueError, match=message):
        jaxrep.step(model, jaxrep.init(PLAIN, KEY), **choices)


@pytest.mark.parametrize("name", ["intends", "helped", "approves", "observers"])
def test_an_override_with_no_meaning_is_refused(name):
    model = MODELS["public"]
    game = jax.eval_shape(lambda: jaxrep.init(model, KEY))
    with pytest.raises(ValueError, match=f"{name} has no meaning under In"):
        jaxrep.step(model, game, **{name: True})


@pytest.mark.slow
def test_a_batch_needs_vmap_and_a_state_needs_a_whole_unit():
    games = jax.vmap(lambda key: jaxrep.init(PLAIN, key))(jax.random.split(KEY, 2))
    with pytest.raises(ValueError, match="game is a batch"):
        jaxrep.step(PLAIN, games)
    assert games.with_image(np.stack([START, ~START])).opinion(0, 1).sum() == 1
    game, _ = jaxrep.step(PLAIN, jaxrep.init(PLAIN, KEY))
    with pytest.raises(ValueError, match="whole number of units"):
        _ = game.state
    with pytest.raises(ValueError, match=r"image must have shape \(33, 33\)"):
        game.with_image(np.ones((3, 3), bool))
    with pytest.raises(ValueError, match="image has labels"):
        game.with_image(pd.DataFrame(START).iloc[::-1, ::-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*never donate")
def test_a_donor_without_an_edge_has_no_acts_for_independent_observers():
    model = Model("SS", n=3, e1=0, e2=0, graph=[(0, 1)], mechanisms=[M.Independent()])
    games = [jaxrep.step(model, jaxrep.init(model, KEY), donor=x, recipient=0)[0] for x in (1, 2)]
    assert [game.valid for game in games] == [True, False]
