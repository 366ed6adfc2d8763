"""Take what a store already holds, share out the rest, and keep each batch as it finishes."""

import contextlib
import hashlib
import itertools
import sys
import warnings
from collections.abc import Callable, Generator
from functools import partial
from time import monotonic
from typing import NamedTuple

import jax
import numpy as np

from .._device.backend import default_platform, runs_on_cpu
from .._device.processes import from_each, shared_from
from .._storage.store import Arrays, Store
from .validate_store import StoreValidation
from .work import ItemGroup, Work
from .workers import in_parallel, worker_count

# Telling the user, as early as it can be known, how long a long job will take.

# A shorter job needs no warning, and a shorter sample of its pace is mostly noise.
_LONG_SECONDS = 60
_LEAST_SAMPLE_SECONDS = 2


class Forecast:
    """It speaks once. The first round of batches includes compiling, so its pace is left out."""

    def __init__(self, title: str, updates: float, say: Callable[[str], None]) -> None:
        self._title, self._left, self._say = title, updates, say
        self._sampled_updates = self._sampled_seconds = 0.0
        self._last, self._has_spoken = monotonic(), False

    def end_round(self, updates: float, compiled: bool) -> None:
        """Every worker has finished one more batch, with this many opinion updates in all."""
        now = monotonic()
        seconds, self._last = now - self._last, now
        self._left -= updates
        if compiled or self._has_spoken:
            return
        self._sampled_updates += updates
        self._sampled_seconds += seconds
        rest = self._left * self._sampled_seconds / self._sampled_updates
        if self._sampled_seconds >= _LEAST_SAMPLE_SECONDS and rest >= _LONG_SECONDS:
            self._say(f"{self._title} will take about {_in_words(rest)} more")
            self._has_spoken = True


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds / 60:.0f} minutes" if seconds >= 120 else f"{seconds:.0f} seconds"


# The most items and opinion updates in one batch. A few batches are what a kill can lose.
# A GPU needs so many runs to play them step by step.
_BATCHES = {"cpu": (256, 2e10), "tpu": (4096, 2e12), "gpu": (2**16, 2e12)}
# On a CPU, each worker gets at least this many batches, so that all finish at about the same time.
_BATCHES_EACH = 4
# More programs than this would hold back the first results for minutes.
_MOST_AHEAD = 64
# The name under which the numbers of some items travel with their results.
_ITEMS = " items"


class _Share(NamedTuple):
    """How a group is shared out."""

    # The process of each worker. They take a batch in turn.
    owners: list[int]
    # The most items in a batch.
    limit: int
    # The fewest batches for each worker.
    turns: int

    @staticmethod
    def of(group: ItemGroup, memory: float) -> "_Share":
        most, updates = _BATCHES.get(default_platform(), _BATCHES["gpu"])
        limit = max(1, int(min(most, memory / group.bytes, updates / group.updates)))
        own = np.array([worker_count(group.bytes, memory), limit], np.int64)
        workers, limits = from_each(own).T
        owners = np.repeat(np.arange(len(workers)), workers).tolist()
        return _Share(owners, int(limits.min()), 1 if group.is_wide else _BATCHES_EACH)

    def batch_size(self, items: int) -> int:
        turns = max(-(-items // (self.limit * len(self.owners))), self.turns)
        return max(1, -(-items // (turns * len(self.owners))))


def run(work: Work, store: Store | None, memory: float, progress: bool) -> None:
    """Have `work` record every item, on every process. Only process 0 uses the store."""
    from tqdm.auto import tqdm

    digests = from_each(np.frombuffer(hashlib.sha256(work.fingerprint()).digest(), np.uint8))
    if (digests != digests[0]).any():
        raise ValueError(f"every process must call {work.title} with the same arguments")

    groups, done = work.groups(), np.zeros(len(work.ids), bool)
    hidden = not progress or jax.process_index() > 0
    shares = [_Share.of(group, memory) for group in groups]
    # These ignore what is stored, so that one program both checks that and computes the rest.
    sizes = [share.batch_size(len(x.items)) for share, x in zip(shares, groups, strict=True)]
    validation = store and StoreValidation(work, store, sizes, memory, hidden)
    accepted = validation.accepted() if validation else iter(())
    wanted = (found.only(~done[found.items]) for found in accepted)
    pieces = ({_ITEMS: found.items, **found.values} for found in wanted if len(found.items))

    def keep(store: Store, group: int, items: np.ndarray, values: Arrays) -> None:
        store.add(work.ids[items], values, validation.digests_by_group[group] if validation else ())

    # Libraries save and restore Python's warning settings as they trace. Threads that do so at the
    # same time can leave warnings turned off, so the settings are put back afterwards.
    with warnings.catch_warnings():
        while values := shared_from(0, lambda: next(pieces, {})):
            done[work.restore(values.pop(_ITEMS), values)] = True

        groups = [x._replace(items=x.items[~done[x.items]]) for x in groups]
        start = {"total": len(done), "initial": int(done.sum()), "smoothing": 0.05}
        with tqdm(desc=work.title, unit=work.unit, disable=hidden, **start) as bar:
            _compile_together(work, groups, sizes, memory)
            updates = sum(len(group.items) * group.updates for group in groups)
            say = (lambda _: None) if hidden else partial(bar.write, file=sys.stderr)
            forecast = Forecast(work.title, updates, say)
            for number, plan in enumerate(zip(groups, shares, sizes, strict=True)):
                with contextlib.closing(_computed(work, *plan, forecast)) as batches:
                    for items, values in batches:
                        work.record(items, values)
                        write_to(store, partial(keep, group=number, items=items, values=values))
                        bar.update(len(items))


def _compile_together(work: Work, groups: list[ItemGroup], sizes: list[int], memory: float) -> None:
    """Groups are played one after another, and each would leave the other cores idle meanwhile."""
    left = [(int(x.items[0]), size) for x, size in zip(groups, sizes, strict=True) if len(x.items)]
    workers = worker_count(max(group.bytes for group in groups), memory)
    if len(left) > 1 and workers > 1 and runs_on_cpu():
        # A failure comes again in its turn, when the groups before it have been stored.
        with (
            contextlib.suppress(Exception),
            in_parallel(lambda x: work.warm_up(*x), left[:_MOST_AHEAD], workers) as compiled,
        ):
            list(compiled)


def write_to(store: Store | None, write: Callable[[Store], None]) -> None:
    """Write to process 0's store, if it has one. Every process calls this, to learn of failure."""
    shared_from(0, lambda: (store and write(store)) or {})


def _computed(
    work: Work, group: ItemGroup, share: _Share, size: int, forecast: Forecast
) -> Generator[tuple[np.ndarray, Arrays], None, None]:
    if len(group.items) == 0:
        return
    step = size if group.is_wide else min(size, share.batch_size(len(group.items)))
    owners = share.owners
    batches = list(zip(itertools.cycle(owners), work.batches(group.items, step), strict=False))
    own_workers = owners.count(jax.process_index())
    mine = (items for owner, items in batches if owner == jax.process_index())
    with in_parallel(lambda x: work.compute(x, size), mine, own_workers) as results:
        for first in range(0, len(batches), len(owners)):
            one_each = batches[first : first + len(owners)]
            for owner, items in one_each:
                yield items, shared_from(owner, lambda: next(results))
            updates = group.updates * sum(len(items) for _, items in one_each)
            forecast.end_round(updates, compiled=first == 0)
