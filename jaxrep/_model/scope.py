"""Which models a route describes. Each refusal names a route that does apply."""

import math

from .checks import is_traced
from .model import Model, check_model
from .norm import simplest


def plain(model: Model) -> Model:
    """The same process, without the features that concretely change nothing."""
    check_model(model)
    observation = model.observation
    if observation is not None and not is_traced(observation) and float(observation) == 1:
        observation = None
    norm = model.norm if model.counts is not None else simplest(model.norm)
    if observation is model.observation and norm is model.norm:
        return model
    return model.replace(norm=norm, observation=observation)


def remembers_donor(model: Model) -> bool:
    """Whether a step depends on the old opinions of the donor."""
    return model.norm.order == 3 or model.observation is not None


def require_finite(model: Model, route: str) -> int:
    if model.n == math.inf:
        raise ValueError(
            f"{route} needs a finite n; for n = inf use closed_form, or equilibrium with Grid()"
        )
    return int(model.n)


def require_well_mixed(model: Model, route: str) -> None:
    if model.counts is not None:
        raise ValueError(f"{route} does not describe a mixed population; use simulate")
    if model.graph is not None:
        raise ValueError(f"{route} does not describe a network; use simulate")


def require_second_order(model: Model, route: str) -> None:
    require_well_mixed(model, route)
    if remembers_donor(model):
        feature = "a third-order norm" if model.norm.order == 3 else "partial observation"
        raise ValueError(
            f"{route} does not describe {feature}; use simulate, or equilibrium with Grid()"
        )


def require_count_chain(model: Model, route: str) -> int:
    """Refuse unless the number of admirers is by itself a Markov chain. Returns `n`."""
    require_second_order(model, route)
    if not model.self_pairing:
        raise ValueError(
            f"{route} does not describe self_pairing=False; use simulate, or equilibrium with "
            "Grid()"
        )
    return require_finite(model, route)
