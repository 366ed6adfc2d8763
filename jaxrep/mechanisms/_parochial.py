"""One norm among one's own, and another toward outsiders."""

from collections.abc import Sequence
from typing import ClassVar

from . import (
    Actions,
    Context,
    Mechanism,
    Needs,
    NormLike,
    Row,
    Step,
    Verdicts,
    norm_parameter,
    where,
)


class Parochial(Mechanism):
    """Between different tags, the donor acts and the observers judge by another norm.

    Args:
        outsiders: A norm or its name, or a list with one for each group.
    """

    outsiders: NormLike | Sequence[NormLike] = norm_parameter(
        per_group=True, help="The norm for acts between different tags."
    )
    chooses_norm: ClassVar[bool] = True

    def check(self, context: Context) -> None:
        context.require(context.tag_count > 0, "Parochial needs a model with tags")
        context.require(
            "punishment" not in context.earlier,
            "list Parochial before Punishment, whose verdicts it would otherwise replace",
        )

    def needs(self) -> Needs:
        return {
            "intends": Actions(self.outsiders, errors=False),
            "approves": Verdicts(self.outsiders, errors=False),
        }

    def intend(self, step: Step, intends: Row) -> Row:
        otherwise = step.drawn["intends"](step.donor_likes, step.of_donor[step.donor])
        return where(step.same_tag, intends, otherwise)

    def approve(self, step: Step, approves: Row) -> Row:
        otherwise = step.drawn["approves"](step.seen, step.believed, step.of_donor)
        return where(step.same_tag, approves, otherwise)
