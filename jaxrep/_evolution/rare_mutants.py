"""How a rare mutant and the residents treat each other.

The rates are differences from the residents', so that a nearly neutral mutant keeps its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._base.host import product
from .._model.model import Model
from .._model.scope import listed
from .._theory.chances import action_chances, bad_and_good, two_views, verdict_chances, with_empathy
from .._theory.grids import chebyshev_nodes, interpolation
from .._theory.linear import contract, solve
from .._theory.third_order import bystander_chances
from ..mechanisms import Empathy


class HelpRates(NamedTuple):
    """Rates of help. `C[i, j]` is from `i` to `j`; W is the resident and M the mutant."""

    residents: Array  # C[W, W]
    gain: Array  # C[W, M] - C[W, W]
    loss: Array  # C[M, W] - C[W, W]
    mutants: Array  # C[M, M]


def second_order_encounters(resident: Model, mutant: Model, size: int) -> tuple[HelpRates, Array]:
    """The rates in an infinite population, and the `two_views` of a resident.

    After Fujimoto and Ohtsuki (arXiv:2302.03265). `p` and `q` are goodness in residents' and
    mutants' eyes.
    """
    nodes = chebyshev_nodes(size)
    p = jnp.asarray(nodes)
    views = bad_and_good(p)
    verdicts, mutant_verdicts = (verdict_chances(m)[1, ..., 0] for m in (resident, mutant))
    actions, mutant_actions = (action_chances(m)[..., 0] for m in (resident, mutant))
    maps = product(verdicts, views)
    moves = product(actions, views)[..., None] * interpolation(maps, nodes)
    slopes = (mutant_verdicts[:, 1] - mutant_verdicts[:, 0])[:, None]
    disagreement = product(mutant_verdicts - verdicts, views)

    def carried(decay: Array, source: Array) -> Array:
        """The stationary measure that each action shrinks by `decay` and feeds with `source`."""
        matrix = jnp.eye(size) - (decay[..., None] * moves).sum(axis=0)
        return solve(matrix.T, contract("aj,ajm->m", source, moves))

    uniform = jnp.full(size, 1 / size)
    mass = solve((jnp.eye(size) - moves.sum(axis=0) + uniform).T, uniform)
    # The measures of q - p and of its square.
    gap = carried(slopes, mass * disagreement)
    gap_squared = carried(slopes**2, (mass * disagreement + 2 * slopes * gap) * disagreement)

    helps, mutant_helps = actions[1], mutant_actions[1]
    extra_help = mass * product(mutant_helps - helps, views) + jnp.diff(mutant_helps) * gap
    q, q_squared = (mass * p + gap).sum(), (mass * p**2 + 2 * gap * p + gap_squared).sum()
    same = jnp.array([[1 - 2 * q + q_squared, q - q_squared], [q - q_squared, q_squared]])
    among_mutants = contract("ar,as,rs->", mutant_actions, mutant_verdicts, same)
    rates = HelpRates(
        (mass * product(helps, views)).sum(),
        (helps[1] - helps[0]) * (extra_help * (maps[1] - maps[0])).sum(),
        extra_help.sum(),
        product(mutant_helps, bad_and_good(among_mutants)),
    )
    return rates, two_views(mass, p)


def action_rule_encounters(resident: Model, mutant: Model, views: Array) -> HelpRates:
    """For a mutant that judges as the residents do, or whose actions ignore its opinions.

    Its self-image and one resident's opinion of it form a Markov chain. Both change when it acts,
    by how each of the two sees the recipient.
    """
    verdicts, empathy = verdict_chances(resident), listed(resident, Empathy)
    chance = jnp.asarray(0.0 if empathy is None else empathy.chance)
    bystander = with_empathy(bystander_chances(resident), chance)

    def stationary(model: Model) -> Array:
        """The chances of `[self-image, a resident's opinion]`."""
        moves = contract(
            "rq,ars,tars,uarqo->tuso", views, action_chances(model), verdicts, bystander
        )
        matrix = jnp.eye(4) - moves.reshape(4, 4) + 0.25
        return solve(matrix, jnp.full(4, 0.25)).reshape(2, 2)

    def helps(donor: Model, opinion: Array, own: Array) -> Array:
        return contract("rs,r,s->", action_chances(donor)[1], opinion, own.sum(axis=1))

    usual, rare = stationary(resident), stationary(mutant)
    of_resident, of_mutant = views.sum(axis=0), rare.sum(axis=0)
    residents = helps(resident, of_resident, usual)
    return HelpRates(
        residents,
        helps(resident, of_mutant - usual.sum(axis=0), usual),
        helps(mutant, of_resident, rare) - residents,
        helps(mutant, of_mutant, rare),
    )
