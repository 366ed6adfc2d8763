"""Threads that keep every core or device of this process busy."""

import collections
import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax

from .._device.backend import runs_on_cpu, standard_promotion
from .._device.resources import device_memory, usable_cores

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# How long workers get to finish their present call, after an interrupt or a failure.
_GRACE_SECONDS = 2.0
_this_worker = threading.local()


def default_memory() -> float:
    """The bytes that work may take on each accelerator, or on the host."""
    return 0.75 * device_memory()


def worker_count(each: float, memory: float) -> int:
    """One for each accelerator; or one for each core, as far as tasks of `each` bytes fit."""
    if not runs_on_cpu():
        return jax.local_device_count()
    return max(1, int(min(usable_cores(), memory / each)))


def raise_if_abandoned() -> None:
    """Call this between the parts of a long task, so that it ends once nobody waits for it."""
    abandoned = getattr(_this_worker, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


@contextlib.contextmanager
def in_parallel(
    function: Callable[[_Task], _Result], tasks: Iterable[_Task], workers: int
) -> Iterator[Iterator[_Result]]:
    """Start at once, and give the results in order. JAX releases Python's lock as it computes."""
    local = jax.local_devices(backend="cpu" if runs_on_cpu() else None)
    usual = jax.local_devices()[0]
    # A new thread has none of the caller's JAX contexts. That frees it of any mesh, but the
    # precision must be handed on.
    wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    jobs: queue.SimpleQueue[tuple[_Task, Future[_Result]] | None] = queue.SimpleQueue()
    abandoned = threading.Event()

    def serve(number: int) -> None:
        _this_worker.abandoned = abandoned
        device = local[number % len(local)]
        for task, future in iter(jobs.get, None):
            try:
                raise_if_abandoned()
                # Naming the usual device would compile again what the caller may have compiled.
                with jax.default_device(None if device == usual else device), jax.enable_x64(wide):
                    future.set_result(standard_promotion(function)(task))
            except BaseException as error:
                future.set_exception(error)

    remaining = iter(tasks)
    pending: collections.deque[Future[_Result]] = collections.deque()

    def submit(count: int) -> None:
        for task in itertools.islice(remaining, count):
            pending.append(Future())
            jobs.put((task, pending[-1]))

    def results() -> Iterator[_Result]:
        while pending:
            result = pending.popleft().result()
            submit(1)
            yield result

    # A compiled run cannot be interrupted, and may take hours. Python would wait for it on exit if
    # the threads were not daemons, which rules out `ThreadPoolExecutor`.
    threads = [threading.Thread(target=serve, args=(x,), daemon=True) for x in range(workers)]
    for thread in threads:
        thread.start()
    try:
        # Only a few tasks run ahead of the results that were taken, which bounds what a kill loses.
        submit(2 * workers)
        yield results()
    finally:
        abandoned.set()
        for _ in threads:
            jobs.put(None)
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))


# Using the other cores while a command compiles. XLA releases Python's lock as it does so.

_Arguments = ParamSpec("_Arguments")


class Background:
    """Jobs must be short, because an interrupt or a failure waits for those that have begun."""

    def __init__(self) -> None:
        self._lanes = [ThreadPoolExecutor(1) for _ in range(max(usable_cores() - 1, 1))]
        self._numbers: dict[object, int] = {}

    def start(
        self,
        function: Callable[_Arguments, _Result],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        """Calls of one function take turns, so that they share a program and its memory."""
        number = self._numbers.setdefault(function, len(self._numbers))
        return self._lanes[number % len(self._lanes)].submit(function, *args, **kwargs)

    def __enter__(self) -> "Background":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for lane in self._lanes:
            lane.shutdown(cancel_futures=failure is not None)
