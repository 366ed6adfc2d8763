"""Which models a route describes. Each refusal names a route that does apply."""

import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import mechanisms
from .._base.checks import NotDescribed
from .._device.programs import is_traced
from .._norms import Norm, simplest
from .._step.mechanism import Mechanism
from .model import Model, check_model, group_count, in_shorthand, judges_recipient

_Kind = TypeVar("_Kind", bound=Mechanism)
# Theory goes by exact class, since a subclass may change the step in any way.
_SEPARATING = (mechanisms.Independent, mechanisms.Solitary, mechanisms.Institution)
_IN_MEAN_FIELD = (*_SEPARATING, mechanisms.Empathy, mechanisms.Gossip, mechanisms.Rounds)
_ONLY_IN_PUBLIC = (mechanisms.Parochial, mechanisms.Punishment)


def plain(model: Model) -> Model:
    """The same process, without the features that concretely change nothing."""
    check_model(model)
    model = in_shorthand(model)
    norm = model.norm if group_count(model) else simplest(model.norm)
    changes: dict[str, Norm | None] = {} if norm is model.norm else {"norm": norm}
    if not is_traced(model.observation) and np.all(np.asarray(model.observation) == 1):
        changes["observation"] = None
    if not is_traced(model.recipient_error) and np.asarray(model.recipient_error) == 0:
        changes["recipient_error"] = None
    return model.replace(**changes) if changes else model


def without_tags(model: Model, route: str, instead: str) -> Model:
    """For a route that leaves the finite population, and so cannot keep each one's tag."""
    if listed(model, mechanisms.Parochial) or listed(model, mechanisms.Stereotypes):
        raise NotDescribed(f"{route} does not describe mechanisms that read tags; use {instead}")
    return model if model.tags is None else model.replace(tags=None)


def remembers_donor(model: Model) -> bool:
    """Whether a step depends on the old opinions of the donor."""
    return model.norm.order == 3 or model.observation is not None


def listed(model: Model, kind: type[_Kind]) -> _Kind | None:
    """The model's mechanism of just this class."""
    return next((x for x in model.mechanisms if isinstance(x, kind) and type(x) is kind), None)


def sees_same_act(model: Model) -> bool:
    """Whether many observers form private opinions from one act, as in the plain step."""
    return not any(type(each) in _SEPARATING for each in model.mechanisms)


def judging_groups(model: Model) -> Array | np.ndarray:
    """Whether each group's verdict depends on anything, as those of ALLC and ALLD do not."""
    xp = jnp if is_traced(model.norm.assess) else np
    tables = xp.asarray(model.norm.assess).reshape(group_count(model) or 1, -1)
    return (tables != tables[:, :1]).any(axis=1)


def ways_of_judging(model: Model) -> list[Array]:
    """The values that may make one group judge unlike another."""
    empathy = [x.chance for x in model.mechanisms if isinstance(x, mechanisms.Empathy)]
    values = (model.norm.assess, model.observation, model.perception_error, *empathy)
    return [value for value in values if value is not None]  # pyright: ignore[reportReturnType]


def judge_alike(model: Model, *, strictly: bool = False) -> Array | np.bool_:
    """Whether all groups judge alike. Unless `strictly`, those with a fixed verdict may differ."""
    values, count = [x for x in ways_of_judging(model) if x.ndim], group_count(model) or 1
    xp = jnp if is_traced(values) else np
    rows = xp.concatenate([xp.asarray(x, float).reshape(count, -1) for x in values], axis=1)
    counted = xp.asarray(judging_groups(model)) | strictly
    return ((rows == rows[counted.argmax()]).all(axis=1) | ~counted).all()


def beyond_mean_field(model: Model) -> str | None:
    """The feature of a plain model that `mean_field` does not describe, if there is one."""
    institution = listed(model, mechanisms.Institution)
    for kind in map(type, model.mechanisms):
        if kind not in _IN_MEAN_FIELD + _ONLY_IN_PUBLIC:
            return f"the mechanism {kind.__name__}"
        if kind in _ONLY_IN_PUBLIC and institution is None:
            return f"the mechanism {kind.__name__} without Institution"
    if judges_recipient(model):
        if institution is None:
            return "judging the recipient without Institution"
        # Strict turns as donor and recipient give another equilibrium than random ones.
        if listed(model, mechanisms.Rounds):
            return "judging the recipient with Rounds"
        size, error = institution.size, model.perception_error
        is_known = error is not None and not is_traced((size, error))
        if is_known and np.asarray(size) > 1 and np.asarray(error).any():
            return "judging the recipient by several judges with perception error"
    if model.graph is not None:
        return "a network"
    kinds = {type(each) for each in model.mechanisms}
    if mechanisms.Gossip in kinds and not kinds & {mechanisms.Solitary, mechanisms.Institution}:
        return "the mechanism Gossip without Solitary"
    alike = judge_alike(model)
    if sees_same_act(model) and not is_traced(alike) and not alike:
        return "groups that see the same act and judge it differently"
    return None


def require_mean_field(model: Model, route: str = "mean_field", instead: str = "simulate") -> None:
    if feature := beyond_mean_field(model):
        raise NotDescribed(f"{route} does not describe {feature}; use {instead}")


def require_finite(model: Model, route: str) -> int:
    if model.n == math.inf:
        if beyond_mean_field(plain(model)):
            advice = "no theory describes this model at n = inf"
        elif group_count(model) or plain(model).mechanisms:
            advice = "for n = inf use mean_field"
        else:
            advice = "for n = inf use closed_form, or equilibrium with Grid(), or mean_field"
        raise NotDescribed(f"{route} needs a finite n; {advice}")
    return int(model.n)


def require_well_mixed(model: Model, route: str, *, empathy: bool = False) -> None:
    """Refuse all but one norm that judges donors alone, among random pairs, by the plain step.

    With `empathy`, the route also describes that mechanism.
    """
    others = [x for x in model.mechanisms if not (empathy and type(x) is mechanisms.Empathy)]
    if group_count(model):
        feature = "a mixed population"
    elif others:
        feature = f"the mechanism {type(others[0]).__name__}"
    elif judges_recipient(model):
        feature = "judging the recipient"
    elif model.graph is not None:
        feature = "a network"
    else:
        return
    routes = "simulate"
    if not beyond_mean_field(model):
        only_empathy = not group_count(model) and all(
            type(x) is mechanisms.Empathy for x in model.mechanisms
        )
        routes += ", or equilibrium" if only_empathy else ", or mean_field for infinite n"
    raise NotDescribed(f"{route} does not describe {feature}; use {routes}")


def require_second_order(model: Model, route: str, *, empathy: bool = False) -> None:
    require_well_mixed(model, route, empathy=empathy)
    if remembers_donor(model):
        feature = "a third-order norm" if model.norm.order == 3 else "partial observation"
        raise NotDescribed(
            f"{route} does not describe {feature}; use simulate, or equilibrium with Grid()"
        )


def require_count_chain(model: Model, route: str, *, empathy: bool = False) -> int:
    """Refuse unless the number of admirers is by itself a Markov chain. Returns `n`."""
    require_second_order(model, route, empathy=empathy)
    if not model.self_pairing:
        raise NotDescribed(
            f"{route} does not describe self_pairing=False; use simulate, or equilibrium with "
            "Grid()"
        )
    return require_finite(model, route)
