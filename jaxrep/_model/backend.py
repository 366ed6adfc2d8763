"""Batching that suits the device."""

from collections.abc import Callable
from typing import Any

import jax


def in_turn_on_cpu(function: Callable, elsewhere: Callable | None = None) -> Callable:
    """Under `vmap`, loop over the batch on a CPU, and vectorise as usual on other devices.

    The result cannot be differentiated in reverse, and must get all its arrays as arguments.
    """
    looped = jax.custom_batching.sequential_vmap(lambda *arguments: function(*arguments))

    def chosen(*arguments: Any) -> Any:
        return jax.lax.platform_dependent(*arguments, cpu=looped, default=elsewhere or function)

    return chosen
