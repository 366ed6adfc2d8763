"""Waiting for the other processes of a `jax.distributed` job, and passing results to them."""

import contextlib
import functools
import io
import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.distributed import global_state
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# JAX still ends the job if a process dies, by its heartbeats.
_YEAR_IN_MILLISECONDS = 365 * 24 * 3600 * 1000
_barriers = itertools.count()


def wait_for_all() -> None:
    """Return once every process has called this as often. A collective would time out instead."""
    client, name, passed = global_state.client, f"jaxrep {next(_barriers)}", Future[None]()
    if client is None:
        return

    def wait() -> None:
        try:
            passed.set_result(client.wait_at_barrier(name, _YEAR_IN_MILLISECONDS))
        except Exception as error:
            passed.set_exception(error)

    # The call itself is deaf to signals, such as Ctrl-C.
    threading.Thread(target=wait, daemon=True).start()
    passed.result()


def heed_sigterm() -> None:
    """Put back Python's handling of SIGTERM, which JAX's preemption service replaces unseen."""
    is_main = threading.current_thread() is threading.main_thread()
    if global_state.preemption_sync_manager is not None and is_main:
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def shared_from(process: int, action: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Act on one process and give all the result. If it fails, all raise and none waits."""
    if jax.process_count() == 1:
        return action()
    content, failure = b"", None
    if jax.process_index() == process:
        try:
            buffer = io.BytesIO()
            np.savez(buffer, **action())  # pyright: ignore[reportArgumentType]
            content = buffer.getvalue()
        except Exception as error:
            failure = error
    size = int(_sum_over_processes(np.array([len(content)], "<u8").view(np.uint8)).view("<u8")[0])
    if size == 0:
        raise failure or _failure_of(process)
    # Few distinct lengths keep down the number of programs to compile.
    padded = content.ljust(2 ** (size - 1).bit_length(), b"\0")
    received = _sum_over_processes(np.frombuffer(padded, np.uint8)).tobytes()[:size]
    return dict(np.load(io.BytesIO(received), allow_pickle=False))


def from_each(own: np.ndarray) -> np.ndarray:
    """Every process's array, along a new first axis. All must give the same shape and type."""
    rows = np.zeros((jax.process_count(), *own.shape), own.dtype)
    rows[jax.process_index()] = own
    if len(rows) == 1:
        return rows
    return _sum_over_processes(rows.ravel().view(np.uint8)).view(own.dtype).reshape(rows.shape)


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """For code that every process runs. If it fails on any, all raise and none waits."""
    heed_sigterm()
    try:
        yield
    except Exception:
        from_each(np.array(True))
        raise
    failed = np.flatnonzero(from_each(np.array(False)))
    if len(failed):
        raise _failure_of(int(failed[0]))


def _failure_of(process: int) -> RuntimeError:
    return RuntimeError(f"process {process} failed; see its error")


@functools.cache
def _mesh() -> Mesh:
    """One device of each process, because processes may have unequal numbers of them."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    return Mesh(np.array([first[process] for process in sorted(first)]), ("process",))


def _sum_over_processes(own: np.ndarray) -> np.ndarray:
    mesh = _mesh()
    with jax.set_mesh(mesh):
        rows = jax.make_array_from_callback(
            (mesh.size, len(own)),
            NamedSharding(mesh, PartitionSpec("process")),
            lambda _: own[None],
        )
        try:
            wait_for_all()
            total = jax.jit(_column_sums, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
            return np.array(total.addressable_data(0))
        except Exception as error:
            error.add_note("Another process may have died. With out=, the same job resumes.")
            raise


def _column_sums(rows: jax.Array) -> jax.Array:
    return rows.sum(axis=0, dtype=jnp.uint8)
