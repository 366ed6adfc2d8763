"""Using the other cores while a command compiles. XLA releases Python's lock as it does so."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from .._device.resources import usable_cores

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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
