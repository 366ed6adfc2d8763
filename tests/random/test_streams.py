"""No two purposes may read the same random words."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import FALSE_ALARM
from scipy import stats

import jaxrep
from jaxrep import Model, Norm
from jaxrep import mechanisms as M
from jaxrep._engine.draws import stream_version
from jaxrep._random.stream import Stream

KEY = jax.random.key(0)


class Roll(jaxrep.Mechanism):
    """After a unit, two of the individuals that it drew think well of individual 0."""

    def observers(self, step):
        return False

    def events(self, n):
        return 1

    def event_needs(self):
        return {"drawn": M.Individuals(16)}

    def after_unit(self, event):
        # At n = 32, these lead the generator's first output and its second.
        return event.rewrite(0, event.only(event.drawn["drawn"][0], event.drawn["drawn"][12]))


class Greedy(jaxrep.Mechanism):
    """It asks for every kind of draw, under names that the simulator uses too."""

    def needs(self):
        return self.event_needs() | {"plan": M.Recipients()}

    def event_needs(self):
        return {"error": M.Coins(0.3), "meeting": M.Coin(0.3), "more ties": M.Individuals(16)}

    def meeting_needs(self):
        return {"error": M.Shuffle(), "meeting": M.Coin(0.3), "more ties": M.Individuals(16)}

    def meet(self, unit, donors, recipients):
        return donors, recipients

    def after_unit(self, event):
        return event.rewrite(0, True)


def purposes_of(monkeypatch, *calls):
    """Each path of names that is read from, with the hash that it gives its label."""
    paths, read = {}, {}
    plain = Stream.named, Stream.words_at

    def named(self, *names):
        hashed = plain[0](Stream.at(self.key), *names).label
        result = plain[0](self, *names)
        paths[id(result)] = result, (*path_of(self), (names, hashed))
        return result

    def path_of(stream):
        return paths.get(id(stream), (None, ()))[1]

    def replace(stream, plain=dataclasses.replace, **changes):
        result = plain(stream, **changes)
        if isinstance(stream, Stream):
            paths[id(result)] = result, path_of(stream)
        return result

    def words_at(self, offsets):
        if path := path_of(self):
            read[tuple(names for names, _ in path)] = sum(hashed for _, hashed in path)
        return plain[1](self, offsets)

    monkeypatch.setattr(dataclasses, "replace", replace)
    monkeypatch.setattr(Stream, "named", named)
    monkeypatch.setattr(Stream, "words_at", words_at)
    monkeypatch.setattr("jaxrep._engine.draws.coin_words", coins_inline)
    for call in calls:
        jax.eval_shape(call)
    return read


def coins_inline(stream, rows, words, *_):
    """Reads what `coin_words` reads, outside the `jit` at which a stream's path would be lost."""
    stream.words(1), stream.spare(0).words(1)
    return jnp.zeros((rows, words), jnp.uint32)


@pytest.mark.slow
def test_all_pairs_of_purposes_have_labels_apart(monkeypatch):
    table = np.full((2, 2), 0.3)
    options = {
        "counts": [20, 21],
        "e1": 0.1,
        "e2": 0.1,
        "observation": 0.5,
        "perception_error": 0.1,
    }
    judging = Model([Norm(table, table, recipient=table), "SS"], recipient_error=0.1, **options)
    listed = [M.Independent(2), M.Empathy(0.1), M.Gossip(1), M.Rounds()]
    alone = Model([Norm(table, table), "SS"], mechanisms=listed, **options)
    labels = purposes_of(
        monkeypatch,
        lambda: jaxrep.simulate(judging.replace(mechanisms=Greedy()), KEY, time=1),
        lambda: jaxrep.imitate(alone, KEY, benefit=3, mutation=0.1, time=1),
        lambda: jaxrep.recovery(
            Model("SS", n=41, e1=0, e2=0, mechanisms=M.Solitary()), KEY, runs=1, max_steps=1
        ),
        lambda: jaxrep.simulate_counts(Model("SS", n=41, e1=0.1, e2=0.1), KEY, time=1),
    )
    assert len(labels) > 50
    # The first number may move the second word anywhere, and the other moves the first by under 16.
    for (one, a), (other, b) in itertools.combinations(labels.items(), 2):
        gap = (int(a[0]) - int(b[0])) % 2**32
        assert 16 <= gap <= 2**32 - 16, (one, other)


def test_two_numbers_never_add_up_and_a_third_is_refused():
    stream = Stream.at(jnp.zeros(4, jnp.uint32))
    pairs = np.indices((16, 16)).reshape(2, -1)
    labels = jax.vmap(lambda a, b: stream.numbered(a).numbered(b).label)(*pairs)
    assert len(np.unique(labels, axis=0)) == 256
    with pytest.raises(AssertionError, match="third number"):
        stream.numbered(0).numbered(0).numbered(0)


@pytest.mark.slow
@pytest.mark.release
def test_the_late_individuals_of_an_event_do_not_repeat_in_the_next_unit(quick_compile):
    n, units = 32, 400
    model, state, drawn = Model("SS", n=n, e1=0, e2=0, mechanisms=Roll()), "bad", []
    for _ in range(units):
        run = jaxrep.simulate(model, KEY, time=1, start=state)
        state = run.state
        drawn.append(np.flatnonzero(np.asarray(run.image)[:, 0]))
    # Neighbouring units must resemble each other no more than distant ones do.
    near = np.mean([np.abs(a[:, None] - b).min() <= 1 for a, b in itertools.pairwise(drawn)])
    apart = np.mean(
        [np.abs(a[:, None] - b).min() <= 1 for a, b in zip(drawn, drawn[7:], strict=False)]
    )
    assert abs(near - apart) < stats.norm.isf(FALSE_ALARM / 2) * (0.5 / units) ** 0.5


def test_only_the_models_whose_draws_collided_have_another_stream():
    gossip = Model("SS", n=2**16, e1=0, e2=0, mechanisms=M.Gossip(0))
    assert stream_version(gossip) == 2 and stream_version(gossip.replace(n=2**16 + 1)) == 3
    assert stream_version(gossip.replace(n=16, mechanisms=Roll())) == 2
    assert stream_version(gossip.replace(n=17, mechanisms=Roll())) == 3
