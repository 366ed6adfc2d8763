"""JAX's cache of compiled code, kept in the user's cache folder."""

import contextlib
import hashlib
import importlib.util
import os
import platform
import tempfile
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep what JAX compiles from now on, so that later processes start much sooner.

    This is the command line's cache. It holds all of the process's programs, yours too, and can be
    deleted at any time. A damaged entry gives a warning and is replaced.

    Args:
        folder: Where to keep it. Whoever can write there can make you run their code. By default
            it is `jaxrep` in your cache folder; but if JAX's cache is already set up, as by
            `JAX_COMPILATION_CACHE_DIR`, that is left as it is.

    Returns:
        The folder that holds the entries, or None if the default one is of no use. It is also
        None, with a warning, if JAX has a maximum size for its cache but lacks filelock.

    Raises:
        OSError: If `folder` is given, but can be neither written nor read.
    """
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise ValueError(f"folder must be a path or None, got {folder!r}")
    present = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and present is not None:
        return Path(present) if present else None
    has_limit = jax.config.values["jax_compilation_cache_max_size"] != -1
    if has_limit and importlib.util.find_spec("filelock") is None:
        message = "compiled code is not kept: jax_compilation_cache_max_size needs filelock"
        warnings.warn(f"{message}, so install that package or drop the limit", stacklevel=3)
        return None
    entries = (_usual() if folder is None else Path(folder).expanduser().absolute()) / _processor()
    try:
        entries.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=entries).close()
        # There are many small programs, so even the quickest are worth keeping.
        least_seconds = 0.0
    except OSError:
        if not _is_readable(entries):
            if folder is None:
                return None
            raise
        least_seconds = float("inf")
    jax.config.update("jax_compilation_cache_dir", str(entries))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    # XLA's own caches must be able to write, and would put the folder's path into every key.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "")
    # JAX decides at its first compilation whether and where to cache.
    compilation_cache.reset_cache()
    _replace_damaged_entries(entries)
    return entries


def _usual() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("jaxrep")


def _replace_damaged_entries(entries: Path) -> None:
    """JAX stores a program only when it could not read it, and yet never writes over an entry.

    It has no public way to change that. If a release moves these names, the cache still works.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compilation_cache as internals

        internals._initialize_cache()
        store = internals._cache
        put = store.put  # pyright: ignore[reportOptionalMemberAccess]

        def put_anew(key: str, value: bytes) -> None:
            (entries / f"{key}-cache").unlink(missing_ok=True)
            put(key, value)

        vars(store)["put"] = put_anew


def _is_readable(folder: Path) -> bool:
    try:
        return any(folder.iterdir())
    except OSError:
        return False


def _processor() -> str:
    """A name for this kind of processor. On a cluster, several kinds share one home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"
