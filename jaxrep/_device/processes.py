"""Waiting for the other processes of a `jax.distributed` job, and being stopped among them."""

import itertools
import signal
import threading
from concurrent.futures import Future

from jax._src.distributed import global_state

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
