"""Gradient ascent on a stochastic norm: the most cooperation that still resists defectors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from report import panels, save

import jaxrep

jax.config.update("jax_enable_x64", True)


def objective(table):
    model = jaxrep.Model(jaxrep.Norm(table), n=100, e1=0.05, e2=0.05)
    cooperation = jaxrep.cooperation(model, jaxrep.equilibrium(model, jaxrep.Exact()))
    defector = jaxrep.invasion_fitness(model, "ALLD", benefit=2)
    return cooperation - 30 * jnp.maximum(defector + 0.05, 0) ** 2, (cooperation, defector)


optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 400))


@jax.jit
def step(table, state):
    slope, measures = jax.grad(objective, has_aux=True)(table)
    updates, state = optimizer.update(-slope, state)
    return jnp.clip(table + updates, 0, 1), state, measures


table = jnp.full((2, 2), 0.5)
state, history = optimizer.init(table), []
for _ in range(400):
    table, state, measures = step(table, state)
    history.append([*measures, *table.ravel()])
history = np.array(history)

figure, (left, right) = panels(1, 2, (10, 3.3))
left.plot(history[:, :2], label=["cooperation", "ALLD's advantage at b/c = 2"])
left.axhline(0, color="0.7", linewidth=1)
right.plot(history[:, 2:], label=["refuses bad", "refuses good", "helps bad", "helps good"])
right.set_ylabel("chance of a good verdict")
for ax in (left, right):
    ax.set_xlabel("step")
    ax.legend(frameon=False, fontsize="small")
print(f"cooperation {history[-1, 0]:.3f}, advantage {history[-1, 1]:.3f}, assess {table.round(2)}")
save(figure, "gradient-ascent")
