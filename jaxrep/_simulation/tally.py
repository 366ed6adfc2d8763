"""What a single run counts as it goes."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32

from .._base.counter import Count64
from .._engine.add_at import by_comparing
from .._engine.setting import Setting
from .._engine.time_loop import Report
from .._errors.totals import COUNTED, Blocks

# With up to this many classes, masking and summing is quicker than scattering.
_FEW_CLASSES = 8
_FEWEST_LANES_COMPARING, _LARGEST_N_COMPARING = 16, 256


class Tally(NamedTuple):
    """Exact counts over the measured time."""

    histogram: Count64  # [admirers]
    games: Count64  # [donor's class, recipient's class, action]
    admirers: Count64  # [observers' class, target]
    snapshots: Count64
    iterations: Count64

    @staticmethod
    def empty(n: int, classes: int) -> "Tally":
        shapes = ((n + 1,), (classes, classes, 2), (classes, n), (), ())
        return Tally(*(Count64.zeros(*shape) for shape in shapes))


def empty_blocks(
    first: Array, last: Array, classes: int, counted: Iterable[str] = (), bins: int | None = None
) -> Blocks:
    """`games` is laid out as in `Tally`, and `good` is `[observers' class, targets' class]`."""
    shapes = {"units": (), "games": (classes, classes, 2), "good": (classes, classes)}
    shapes |= {COUNTED + name: (classes, classes) for name in counted}
    return Blocks.empty(first, last, shapes | ({"histogram": (bins,)} if bins else {}))


class Snapshots(NamedTuple):
    """Counts for each unit of time from `first` on."""

    first: Int32[Array, ""]
    histogram: Int32[Array, "time admirers"]
    helped: Int32[Array, " time"]


class RunRecorder(NamedTuple):
    tally: Tally
    blocks: Blocks
    series: Snapshots | None

    def plus(self, setting: Setting, report: Report) -> "RunRecorder":
        assert report.admirers is not None
        n, classes = setting.n, len(setting.members)
        measured = report.units >= self.blocks.first
        snapshot = measured & report.completed

        helped = report.games.helped
        games = jnp.stack([report.games.played - helped, helped], axis=-1)
        games = jnp.where(measured[:, None, None], games, 0).reshape(-1, classes, classes, 2)
        admirers = jnp.where(snapshot[:, None, None], report.admirers, 0)
        totals = report.admirers.sum(axis=1, dtype=jnp.int32)
        # A bin past the end is dropped.
        bins = jnp.where(snapshot[:, None], totals, n + 1).ravel()
        amounts = (
            _histogram(setting, bins),
            games.sum(axis=0),
            admirers.sum(axis=0),
            snapshot.sum(),
            jnp.where(measured, report.iterations, 0).sum(),
        )
        tally = Tally(*(old.plus(new) for old, new in zip(self.tally, amounts, strict=True)))
        by_unit = {
            "units": Count64.of(snapshot),
            "games": Count64.of(games),
            "good": _by_target_class(setting, admirers),
        }
        for name, amounts in report.games.counted.items():
            amounts = jnp.where(measured[:, None], amounts, 0).reshape(-1, classes, classes)
            by_unit[COUNTED + name] = Count64.of(amounts)
        if "histogram" in self.blocks.totals:
            by_unit["histogram"] = Count64.of(_histograms(setting, bins.reshape(-1, n)))
        blocks = self.blocks.plus(report.units, by_unit, setting.add_at)

        series = self.series
        if series is not None:
            row = report.units - series.first
            completed_row = jnp.where(report.completed, row, len(series.helped))
            series = series._replace(
                histogram=series.histogram.at[completed_row[:, None], totals].add(1, mode="drop"),
                helped=series.helped.at[row].add(helped.sum(1).astype(jnp.int32), mode="drop"),
            )
        return RunRecorder(tally, blocks, series)


def _histogram(setting: Setting, bins: Array) -> Array:
    is_wide = setting.how.on_cpu and setting.how.lanes.width >= _FEWEST_LANES_COMPARING
    if is_wide and setting.n <= _LARGEST_N_COMPARING:
        return by_comparing(bins, setting.n + 1)
    return setting.add_at(jnp.zeros(setting.n + 1, jnp.int32), bins, jnp.int32(1))


def _histograms(setting: Setting, bins: Array) -> Array:
    """One for each row."""
    if not setting.how.on_cpu:
        return jax.vmap(lambda row: _histogram(setting, row))(bins)
    empty = jnp.zeros((len(bins), setting.n + 2), jnp.int32)
    places = jnp.arange(0, empty.size, setting.n + 2)[:, None] + bins
    return setting.add_at(empty.ravel(), places.ravel(), jnp.int32(1)).reshape(empty.shape)[:, :-1]


def _by_target_class(setting: Setting, admirers: Array) -> Count64:
    """From `[unit, observers' class, target]` to `[unit, observers' class, targets' class]`."""
    classes = len(setting.members)

    def add_up(values: Array) -> Array:
        if classes > _FEW_CLASSES:
            return jnp.moveaxis(jax.ops.segment_sum(values.T, setting.classes, classes), 2, 0).mT
        belongs = setting.classes == jnp.arange(classes)[:, None]
        return jnp.where(belongs, values[:, :, None], 0).sum(axis=-1, dtype=jnp.uint32)

    if setting.n**2 < 2**32:
        return Count64.of(add_up(admirers.astype(jnp.uint32)))
    return Count64.of(admirers).summed(add_up, 9)
