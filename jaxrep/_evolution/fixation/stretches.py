"""Runs that share one sequence of pairs and noise, and count nothing but their games.

Each run has its own exact law, but the runs are not independent of each other.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from ..._base.bits import ALL_SET, words_for
from ..._base.counter import Count64
from ..._engine.layout import Lanes
from ..._engine.setting import Setting
from ..._engine.time_loop import Job, Progress, Report, advance, first_image
from ..._model.game import transfers_of
from ..._model.model import Model


class Stretches(NamedTuple):
    """The games of consecutive stretches of time, as `[stretch, group, role]`.

    The roles are those of `BY_ROLE`, and each has its `amounts` in so many `turns`.
    """

    turns: Float[Array, "stretches groups roles"]
    amounts: Float[Array, "stretches groups roles"]
    valid: Bool[Array, ""]


class _StretchRecorder(NamedTuple):
    # The unit at which each stretch begins, and then the end.
    edges: Int32[Array, " edges"]
    # The games played, those with help, and the counts that are worth something.
    totals: dict[str, Count64]

    @property
    def wants_admirers(self) -> bool:
        return False

    def plus(self, setting: Setting, report: Report) -> "_StretchRecorder":
        # The burn-in is dropped. So is what a run plays past its end, beside longer ones.
        stretch = (report.units[:, None] >= self.edges).sum(axis=1) - 1
        games = report.games
        amounts = {"played": games.played, "helped": games.helped, **games.counted}

        def added(total: Count64, amount: Array) -> Count64:
            return total.plus(setting.add_at(jnp.zeros_like(total.low), stretch, amount))

        return self._replace(totals={k: added(x, amounts[k]) for k, x in self.totals.items()})


def play_stretches(
    model: Model,
    key: Array,
    time: Array,
    burn_in: Array,
    *,
    stretches: int,
    on_cpu: bool,
    lanes: Lanes,
) -> Stretches:
    """Play a run from all good, as one of `lanes` that go side by side."""
    setting = Setting.of(model, on_cpu=on_cpu, lanes=lanes)
    n, groups = setting.n, len(setting.members)
    length, place = time - burn_in, jnp.arange(stretches + 1, dtype=jnp.int32)
    # `place * length // stretches`, in a form that cannot overflow.
    offsets = place * (length // stretches) + place * (length % stretches) // stretches
    transfers, zeros = transfers_of(model), Count64.zeros(stretches, groups**2)
    recorder = _StretchRecorder(
        burn_in + offsets, dict.fromkeys(["played", "helped", *transfers], zeros)
    )
    image = first_image(setting, jnp.full((n, words_for(n)), ALL_SET))
    start = Progress(image, recorder, jnp.asarray(True))
    _, recorder, valid = advance(Job(setting, key, start, jnp.int32(0), time))
    assert isinstance(recorder, _StretchRecorder)
    totals = {
        name: x.value.reshape(stretches, groups, groups) for name, x in recorder.totals.items()
    }
    amounts = [totals["helped"]] * 2
    if transfers:
        amounts += [
            *reduce(
                jnp.add, (totals[k] * (x / n)[:, None, None, None] for k, x in transfers.items())
            )
        ]

    def by_role(counts: Sequence[Array]) -> Array:
        return jnp.stack([x.sum(axis=2 - role % 2) for role, x in enumerate(counts)], axis=2)

    return Stretches(by_role([totals["played"]] * len(amounts)), by_role(amounts), valid)
