"""Every numerical function, as a function of `e2` and `e1`, for the tests of JAX's settings.

A row added here is run on each kind of mesh, and in each strict mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import value_and_grad

import jaxrep
from jaxrep import Distribution, Exact, Grid, Mixture, Model, Norm
from jaxrep.mechanisms import Empathy, Institution

N = 12


def model(e2, e1, norm="SS"):
    return Model(norm, n=N, e1=e1, e2=e2)


def mixture(e2, e1):
    return Mixture([0.75, 0.25], [0.9, e2], [e1 / 20, e2 / 20])


def histogram(e2, e1):
    return Distribution(mixture(e2, e1).binned(N).mass, samples=1000)


def moments(state):
    return (state.mean + state.variance).sum()


def distributions(e2, e1):
    goodness = jnp.stack([e1 * e2, e2, 1 - e2])
    image = jnp.asarray(np.linspace(0, 0.4, 9).reshape(3, 3), e2.dtype) < e2
    counted = Distribution.from_counts(jnp.round(100 * goodness))
    batch = Distribution.from_samples(jnp.stack([goodness, goodness / 2]), N)
    return (
        (counted.samples, counted.binned(5).density, Distribution.from_image(image).mass),
        (batch.mean, batch.variance, batch[1].mass, jaxrep.total_variation(batch, counted)),
    )


def mixtures(e2, e1):
    classes = mixture(e2, e1)
    draws = classes.sample(jax.random.key(0), 3)
    cooperation = jaxrep.cooperation(model(e2, e1), classes)
    return moments(classes), classes.pdf([0.2, 0.8]), classes.binned(N).mass, draws, cooperation


def stochastic_norm(e2, e1):
    norm = Norm([[1 - e2, e2], [1 - e1, 0.9]])
    return moments(jaxrep.equilibrium(model(0.1, e1, norm), Grid(N)))


def third_order(e2, e1):
    state = jaxrep.equilibrium(model(e2, e1, "L1"), Grid(N))
    return jaxrep.cooperation(model(e2, e1, "L1"), state)


def evolved(solver, norm="SS"):
    def function(e2, e1):
        times = [e1, 100 * e2 if norm == "SS" else 2 * e2]
        return moments(jaxrep.evolve(model(e2, e1, norm), histogram(e2, e1), times, solver))

    return function


def invaded(e2, e1):
    fitness = jaxrep.invasion_fitness(model(e2, e1), "SC", benefit=3)
    return jaxrep.invasion(model(e2, e1), "SC").sum() + fitness


def infinite_population(e2, e1):
    mechanisms = [Institution(3), Empathy(e1)]
    mixed = model(e2, e1).replace(norm=["SS", "ALLD"], counts=[N - 3, 3], mechanisms=mechanisms)
    field = jaxrep.mean_field(mixed)
    return field.payoffs(3).sum() + field.cooperation + field.mean_goodness


def fitted_mixture(e2, e1):
    fit = jaxrep.fit_mixture(histogram(e2, e1), components=2, max_steps=50)
    return fit.mixture, fit.resolved


def likelihood_of_a_log(e2, e1):
    log = jaxrep.Decisions([0, 1, 2, 1], [1, 0, 1, 2], [0, 1, 0, 1], round=[0, 0, 1, 2])
    mixed = model(e2, e1).replace(norm=["SJ", "L1"], counts=[N - 3, 3])
    by_depth = jaxrep.log_likelihood(model(e2, e1), log, depth=2)
    return jaxrep.log_likelihood(mixed, log, start=1 - e1).sum() + by_depth.sum()


def fitted_model(e2, e1):
    data = Distribution(jaxrep.equilibrium(model(e2, e1), Exact()).mass, samples=1000)
    fit = jaxrep.fit_model(data, model(0.2, 0.2))
    return fit.estimates, fit.interval("e2")


def simulated(e2, e1):
    empathy = jaxrep.mechanisms.Empathy(e2)
    mixed = model(e2, e1).replace(norm=["SS", "L1"], counts=[7, 5], mechanisms=[empathy])
    run = jaxrep.simulate(mixed, jax.random.key(0), time=40, burn_in=2, series=True)
    averages = (run.histogram.mass, run.group_goodness, run.individual_goodness, run.payoffs(3))
    return (
        run.image,
        run.series.cooperation,
        averages,
        run.stderr,
        run.payoffs_stderr(3),
        run.settled,
    )


def simulated_plainly(e2, e1):
    run = jaxrep.simulate(model(e2, e1), jax.random.key(0), time=40)
    return run.image, run.histogram.mass, run.cooperation


def stepped(e2, e1):
    plain = model(e2, e1)

    def play(game, _):
        game, act = jaxrep.step(plain, game, intends=~game.opinion(game.donor, 0))
        return game, act.helped

    game, helped = jax.lax.scan(play, jaxrep.init(plain, jax.random.key(0)), length=4 * N)
    return game.image, game.state, game.opinions_by(1), jaxrep.average(helped).mean


def counted(e2, e1):
    run = jaxrep.simulate_counts(model(e2, e1), jax.random.key(0), time=40)
    return run.goodness, run.mean_goodness, run.stderr


def fixed(e2, e1):
    small = model(e2, e1).replace(n=4)
    result = jaxrep.fixation(small, ["SS", "ALLD"], jax.random.key(0), benefit=3, time=200)
    course = result.in_groups(10.0, mutation=e1)
    return result.probability, result.abundance_stderr, result.cooperation, course.shares


def replicated(e2, e1):
    mixed = model(e2, e1).replace(
        norm=["SS", "ALLD"], counts=[N - 3, 3], mechanisms=[Institution()]
    )
    course = jaxrep.replicator(mixed, [e1, 100 * e2], benefit=3)
    return course.shares, course.cooperation


def grouped(e2, e1):
    probability = [[0.0, e2], [e1, 0.0]]
    course = jaxrep.in_groups(probability, [e1, 0.9], [2.0, 1e4 * e2], benefit=3, mutation=e1)
    return course.cooperation.sum()


def imitated(e2, e1):
    mixed = model(e2, e1).replace(norm=["L1", "ALLD"], counts=[7, 5])
    game = {"benefit": 30 * e1, "selection": e2, "mutation": e1}
    result = jaxrep.imitate(mixed, jax.random.key(0), time=40, burn_in=2, series=True, **game)
    averages = (result.abundance, result.cooperation, result.mean_goodness, result.lead_changes)
    return averages, result.stderr, result.settled, result.counts, result.series.shares


FUNCTIONS = {
    "simulate": simulated,
    "simulate, plain": simulated_plainly,
    "step": stepped,
    "simulate_counts": counted,
    "fixation": fixed,
    "imitate": imitated,
    "Distribution": distributions,
    "Mixture": mixtures,
    "closed_form": value_and_grad(lambda *x: moments(jaxrep.closed_form(model(*x), classes=100))),
    "Exact": value_and_grad(lambda *x: moments(jaxrep.equilibrium(model(*x), Exact()))),
    "Grid": value_and_grad(stochastic_norm),
    "third order": value_and_grad(third_order),
    "evolve, Exact": value_and_grad(evolved(Exact())),
    "evolve, Grid": value_and_grad(evolved(Grid(N))),
    "evolve, third order": value_and_grad(evolved(Grid(N), "L1")),
    "relaxation_time": value_and_grad(lambda *x: jaxrep.relaxation_time(model(*x), Exact())),
    "mean_field": value_and_grad(infinite_population),
    "replicator": replicated,
    "in_groups": value_and_grad(grouped),
    "invasion": value_and_grad(invaded),
    "stable_range": lambda *x: jaxrep.stable_range(model(*x), ["SC", "ALLG"]),
    "fit_mixture": fitted_mixture,
    "fit_model": fitted_model,
    "log_likelihood": value_and_grad(likelihood_of_a_log),
}
# The others are left to the slow tests.
QUICK = ("Distribution", "closed_form")


def assert_same(found, expected):
    """Equal but for the order of float32 sums."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype and not np.isnan(theirs).any()
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
