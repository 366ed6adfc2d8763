import importlib.util
import os
import shutil
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxrep
from jaxrep._device import cache


@pytest.fixture(autouse=True)
def no_cache_yet(tmp_path, monkeypatch):
    """A process that has compiled without a cache, and whose user has an empty home folder."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    names += ("jax_persistent_cache_enable_xla_caches", "jax_compilation_cache_max_size")
    before = {name: jax.config.values[name] for name in names}
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "home" / name)
    jax.config.update(names[0], None)
    compilation_cache.reset_cache()
    compile_anew()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_anew():
    assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7


def test_the_default_folder_and_then_another(tmp_path):
    usual = jaxrep.cache_compiled_code()
    compile_anew()
    assert usual.parent == tmp_path / "home" / "jaxrep" and len(list(usual.iterdir())) == 1
    own = jaxrep.cache_compiled_code(tmp_path / "own")
    assert jaxrep.cache_compiled_code() == own
    compile_anew()
    assert own.parent == tmp_path / "own" and len(list(own.iterdir())) == 1


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:100], lambda x: x[::-1]])
def test_a_damaged_entry_warns_once_and_is_replaced(damage):
    folder = jaxrep.cache_compiled_code()
    compile_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        compile_anew()
    written = entry.stat().st_mtime_ns
    with warnings.catch_warnings(action="error"):
        compile_anew()
    assert entry.stat().st_mtime_ns == written


def test_a_folder_that_cannot_be_written_is_read_if_it_can_be(tmp_path, monkeypatch):
    def read_only(**_):
        raise PermissionError

    monkeypatch.setattr(cache.tempfile, "TemporaryFile", read_only)
    assert jaxrep.cache_compiled_code() is None
    assert jax.config.values["jax_compilation_cache_dir"] is None
    (folder,) = (tmp_path / "home" / "jaxrep").iterdir()
    (folder / "entry").touch()
    assert jaxrep.cache_compiled_code() == folder
    compile_anew()
    assert [path.name for path in folder.iterdir()] == ["entry"]


def test_refusals(tmp_path, ill_typed):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        jaxrep.cache_compiled_code(tmp_path / "file")
    for bad in (True, ""):
        with pytest.raises(ValueError, match="folder must be a path"):
            jaxrep.cache_compiled_code(bad)


def test_a_copied_cache_is_found(tmp_path):
    jaxrep.cache_compiled_code(tmp_path / "first")
    compile_anew()
    copy = jaxrep.cache_compiled_code(shutil.copytree(tmp_path / "first", tmp_path / "copy"))
    compile_anew()
    assert len(list(copy.iterdir())) == 1


@pytest.mark.skipif(importlib.util.find_spec("filelock") is not None, reason="it is installed")
def test_a_maximum_size_without_filelock_leaves_the_cache_off(tmp_path):
    jax.config.update("jax_compilation_cache_max_size", 10**9)
    with pytest.warns(UserWarning, match="needs filelock"):
        assert jaxrep.cache_compiled_code(tmp_path) is None
    with warnings.catch_warnings(action="error"):
        compile_anew()


@pytest.mark.slow
def test_only_the_default_folder_needs_platformdirs(tmp_path):
    script = "import sys; sys.modules['platformdirs'] = None; import jaxrep; "
    script += "print(jaxrep.cache_compiled_code(sys.argv[1]))"
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert printed.startswith(os.fspath(tmp_path))
