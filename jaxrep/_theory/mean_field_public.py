"""The mean field under an institution, where each individual has one reputation.

A class is a group and a tag. An action is to refuse, to help or to punish.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import ArrayLike
from .._device.backend import any_in_batch
from .._model.model import Model, class_shape, class_sizes, judges_recipient
from .._model.scope import listed
from .._norms import Norm, full_tables, recipient_table
from ..mechanisms import Independent, Institution, Parochial, Punishment
from .chances import bad_and_good, flipped
from .linear import contract
from .mean_field_groups import GroupTables, at_least
from .rest_point import Flow


class PublicFlow(Flow):
    """The state is the share of each class that is good. Judges are like the first group.

    Tables end in the recipient's and the donor's reputation, with good at index 1.
    """

    shares: Float[Array, " classes"]
    # [donor's class, recipient's class, action]
    actions: Float[Array, "classes classes 3 2 2"]
    # [one judge's verdict, whether the two have one tag, action]
    verdicts: Float[Array, "2 2 3 2 2"]
    same_tag: Float[Array, "classes classes 2"]
    # [one judge's verdict on the recipient, the action as seen]. The donor's is `new` or old.
    on_recipient: Float[Array, "2 3 2 2"] | None
    perception_error: Array
    size: Array
    needed: Array
    groups: GroupTables
    independent: bool = eqx.field(static=True)
    new: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model, institution: Institution) -> "PublicFlow":
        groups, (count, tags) = GroupTables.of(model), class_shape(model)
        parochial, punishment = listed(model, Parochial), listed(model, Punishment)
        norms = [model.norm if parochial is None else parochial.outsiders, model.norm]

        def each(table: ArrayLike, *shape: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(table, float), (count, *shape))

        # Both have a first axis for whether the tags are the same.
        tables = [full_tables(cast(Norm, norm)) for norm in norms]
        assess = jnp.stack([each(table, 2, 2, 2)[0] for table, _ in tables])
        act = jnp.stack([each(table, 2, 2) for _, table in tables])
        when, verdicts = (0, 0) if punishment is None else (punishment.when, punishment.verdicts)
        refuses = (1 - act) * each(when, 2, 2)
        intentions = jnp.stack([(1 - act) * (1 - each(when, 2, 2)), act, refuses], axis=2)
        actions = contract("ia,sgird->sgard", carried_out(model), intentions)

        on_punishment = jnp.broadcast_to(each(verdicts, 2, 2)[0], (2, 1, 2, 2))
        approves = jnp.concatenate([assess, on_punishment], axis=1)
        same = np.tile(np.eye(tags, dtype=np.float32), (count, count))
        same = jnp.stack([1 - same, same], axis=-1, dtype=float)
        return PublicFlow(
            class_shares(model, groups.shares).ravel(),
            contract("ijs,siard->ijard", same, actions.repeat(tags, axis=1)),
            flipped(bad_and_good(approves), model.e2),
            same,
            _on_recipient(model) if judges_recipient(model) else None,
            each(0 if model.perception_error is None else model.perception_error)[0],
            jnp.asarray(institution.size),
            institution.needed,
            groups,
            listed(model, Independent) is not None,
            model.judge_recipient_by == "new",
        )

    @property
    def is_described(self) -> Array:
        """Several judges' mistakes in seeing would tie their votes on the two parties together."""
        return (self.on_recipient is None) | (self.size == 1) | (self.perception_error == 0)

    @property
    def _seeing(self) -> Float[Array, "3 3"]:
        """`[action, action as seen]`"""
        wrong = jnp.array([[0, 1, 0], [1, 0, 0], [0, 1, 0]], float)
        return (1 - self.perception_error) * jnp.eye(3) + self.perception_error * wrong

    def _ruling(self, votes: Array) -> Array:
        return lax.cond(
            any_in_batch(self.size > 1),
            lambda: at_least(self.needed, self.size, votes),
            lambda: jnp.where(
                self.needed > 1, jnp.eye(2)[0].reshape(2, *[1] * (votes.ndim - 1)), votes
            ),
        )

    def rulings(self) -> tuple[Float[Array, "2 2 3 2 2"], Float[Array, "2 2 3 2 2"]]:
        """Like `verdicts`, the new reputations of donor and recipient, if all see one act.

        The judges' votes are then independent only given that act.
        """
        of_donor = self._ruling(contract("ab,vsbrd->vsard", self._seeing, self.verdicts))
        if self.on_recipient is None:
            return of_donor, jnp.broadcast_to(jnp.eye(2)[:, None, None, :, None], of_donor.shape)
        by_seen = self._ruling(self.on_recipient)
        if self.new:
            by_seen = contract("vsbrd,wbrv->wsbrd", self._ruling(self.verdicts), by_seen)
        else:
            by_seen = by_seen[:, None].repeat(2, axis=1)
        return of_donor, contract("ab,wsbrd->wsard", self._seeing, by_seen)

    def all_good(self) -> Array:
        return jnp.ones_like(self.shares)

    def gains_and_losses(self, state: Array) -> tuple[Array, Array]:
        present = bad_and_good(state) * self.shares

        def after(table: Array, partners: str, kept: str) -> Array:
            """`[new reputation, class, old reputation]`"""
            factors = present, self.same_tag, self.actions, table
            return contract(f"{partners},ijs,ijard,vsard->v{kept}", *factors)

        if self.independent:
            votes = after(contract("ab,vsbrd->vsard", self._seeing, self.verdicts), "rj", "id")
            votes = self.groups.pooled(votes[:, None].repeat(len(self.groups.shares), axis=1))[:, 0]
            changes = self._ruling(votes)
        else:
            of_donor, of_recipient = self.rulings()
            changes = after(of_donor, "rj", "id")
            if self.on_recipient is not None:
                changes += after(of_recipient, "di", "jr")
        return (1 - state) * changes[1, :, 0], state * changes[0, :, 1]

    def rates(self, state: Array) -> Float[Array, "3 classes classes"]:
        """How often each class takes each action toward each."""
        return contract("ijard,rj,di->aij", self.actions, *[bad_and_good(state)] * 2)


def carried_out(model: Model) -> Float[Array, "3 3"]:
    """`[intention, action]`. Help that goes wrong is a plain refusal."""
    lapse, e1 = 0 if model.one_sided_error else model.e1, model.e1
    return jnp.array([[1 - lapse, lapse, 0], [e1, 1 - e1, 0], [0, lapse, 1 - lapse]], float)


def class_shares(model: Model, shares: Array) -> Float[Array, "groups tags"]:
    return shares[:, None] * tags_within_groups(model)


def tags_within_groups(model: Model) -> Float[Array, "groups tags"]:
    """A rare mutant has the tags of the whole population."""
    if model.tags is None:
        return jnp.ones(class_shape(model))
    sizes = class_sizes(model)
    sizes = jnp.where(sizes.any(axis=1, keepdims=True), sizes, sizes.sum(axis=0))
    return sizes / sizes.sum(axis=1, keepdims=True)


def _on_recipient(model: Model) -> Array:
    table = recipient_table(model.norm)
    table = jnp.indices((2, 2, 2))[1] if table is None else table.reshape(-1, 2, 2, 2)[0]
    error = jnp.asarray(0.0 if model.recipient_error is None else model.recipient_error)
    # Punishment passes for a refusal.
    return flipped(bad_and_good(table.astype(float)[np.array([0, 1, 0])]), error)
