"""Refusing, before any work, a request that cannot fit."""

import math

from jax.core import ShapedArray
from jax.interpreters import mlir
from jaxtyping import Array

from .backend import default_device
from .cgroups import memory_limit
from .sharding import identity

#: JAX itself takes more than this, and reading the system's limits takes as long as a short run.
NEGLIGIBLE_BYTES = 10**8
# What compiling a simulation maps, threads included.
_COMPILER_BYTES = 3 * 10**8


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def host_memory() -> float:
    """Bytes of main memory, or what a container, a job or `ulimit` allows."""
    import psutil

    return float(min(psutil.virtual_memory().total, memory_limit(), _left_by_ulimit()))


def _left_by_ulimit() -> float:
    """`ulimit -v` and `-d` count all that is mapped, and JAX maps over 1 GB before any work."""
    import psutil

    if not psutil.LINUX:
        return math.inf
    process, left = psutil.Process(), math.inf
    mapped = process.memory_info()
    for kind, used in ((psutil.RLIMIT_AS, mapped.vms), (psutil.RLIMIT_DATA, mapped.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            left = min(left, limit - used - _COMPILER_BYTES)
    return max(left, 0)


def device_memory() -> float:
    return float((default_device().memory_stats() or {}).get("bytes_limit") or host_memory())


def check_fits(what: str, needed: int | float, available: int | float, advice: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} would need {format_bytes(needed)}, but only {format_bytes(available)} is "
            f"available: {advice}"
        )


def must_fit(array: Array, what: str, advice: str) -> Array:
    """The same array, refused when a program that holds it is compiled, unless it fits.

    Tracing is too early for that, since `jit` drops the results that its caller does not use.
    """
    return _must_fit.bind(array, what=what, advice=advice)[0]


def _check_when_compiled(
    context: mlir.LoweringRuleContext, value: mlir.ir.Value, *, what: str, advice: str
) -> list[mlir.ir.Value]:
    devices, (array,) = context.module_context.axis_context, context.avals_in
    assert isinstance(array, ShapedArray)
    # On a mesh, unused results are dropped only later.
    if isinstance(devices, mlir.ShardingContext) and devices.num_devices == 1:
        needed = array.size * array.dtype.itemsize
        if isinstance(needed, int) and needed > NEGLIGIBLE_BYTES:
            check_fits(what, needed, device_memory(), advice)
    return [value]


_must_fit = identity("must_fit", _check_when_compiled)
