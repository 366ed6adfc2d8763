"""The cores and memory that this process may use, and refusing work that cannot fit."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jax.core import ShapedArray
from jax.interpreters import mlir
from jaxtyping import Array

from .backend import default_device
from .sharding import identity

# The limits that Linux control groups put on a container or a cluster job.
#
# Groups nest, and the limit of every enclosing group applies. Slurm, for one, limits the job but
# runs the process a few groups further down. Version 1 has a tree for each kind of limit, and
# version 2 has one for all; a machine may use both.

_ROOT = Path("/")


def memory_limit() -> float:
    """The most bytes that this process may use; infinite if no limit is known."""
    limits = (
        _amount(_read(folder / file))
        for folder in _enclosing_groups("memory")
        for file in ("memory.max", "memory.limit_in_bytes")
    )
    return min((limit for limit in limits if limit is not None), default=math.inf)


def cpu_limit() -> float:
    """How many cores' worth of time this process may use; infinite if no limit is known."""
    limit = math.inf
    for folder in _enclosing_groups("cpu"):
        # Version 2 has both numbers in one file.
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        quota = _amount(quota or _read(folder / "cpu.cfs_quota_us"))
        period = _amount(period or _read(folder / "cpu.cfs_period_us"))
        if quota is not None and period is not None:
            limit = min(limit, quota / period)
    return limit


def _enclosing_groups(controller: str) -> Iterator[Path]:
    """The folder of each group that holds this process. Some may not exist."""
    # A line is "number:controllers:group", with no controllers in version 2.
    lines = (line.split(":", 2) for line in _read(_ROOT / "proc/self/cgroup").splitlines())
    groups = {fields[1]: PurePosixPath(fields[2]) for fields in lines if len(fields) == 3}
    for controllers, group in ({"": PurePosixPath("/")} | groups).items():
        if controllers and controller not in controllers.split(","):
            continue
        for top, mount_point in _mounts(controller if controllers else None):
            # A container often sees only its own group, at the top of the mount.
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            for part in (below, *below.parents):
                yield _ROOT / mount_point.lstrip("/") / part


def _mounts(controller: str | None) -> list[tuple[str, str]]:
    """The top group and folder of each mount of a version 1 controller, or else of version 2."""
    found = []
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = (half.split() for half in line.partition(" - "))
        if len(mount) < 5 or len(system) < 2:
            continue
        kind, options = system[0], system[-1].split(",")
        if (kind == "cgroup" and controller in options) if controller else kind == "cgroup2":
            found.append((mount[3], mount[4]))
    return found or [("/", f"/sys/fs/cgroup/{controller or ''}")]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _amount(text: str) -> int | None:
    """None for "max", -1 and whatever else sets no limit."""
    return int(text) if text.isdecimal() and int(text) > 0 else None


# Counting cores without starting JAX, whose number of CPU devices is fixed once it has started.


def usable_cores() -> int:
    """The cores that this process may run on, or its CPU quota, rounded up, if that is lower."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_limit()))


# Refusing, before any work, a request that cannot fit.

#: JAX itself takes more than this, and reading the system's limits takes as long as a short run.
NEGLIGIBLE_BYTES = 10**8
# What compiling a simulation maps, threads included.
_COMPILER_BYTES = 3 * 10**8


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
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


def check_fits_device(what: str, needed: int | float, advice: str) -> None:
    if needed > NEGLIGIBLE_BYTES:
        check_fits(what, needed, device_memory(), advice)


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
        if isinstance(needed, int):
            check_fits_device(what, needed, advice)
    return [value]


_must_fit = identity("must_fit", _check_when_compiled)
