import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from jaxrep._storage import files
from jaxrep._storage.files import TEMPORARY_SUFFIX, write_atomically, write_once

fcntl = pytest.importorskip("fcntl", reason="these tests need POSIX links and permissions")


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result"


@pytest.fixture(params=[None, "EPERM", "EOPNOTSUPP", "ENOLCK"])
def no_locks(request, monkeypatch):
    """A file system without locks, and either with hard links or with this error for them."""
    for lock in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, lock, failing(errno.ENOLCK))
    if request.param:
        monkeypatch.setattr(os, "link", failing(getattr(errno, request.param)))


@pytest.mark.parametrize("exists", [True, False])
def test_saving_to_a_link_writes_through_it(tmp_path, exists):
    (tmp_path / "scratch").mkdir()
    real, link, second = tmp_path / "scratch" / "real", tmp_path / "link", tmp_path / "second"
    if exists:
        real.write_bytes(b"old")
    link.symlink_to("scratch/real")
    second.symlink_to(link)
    write_atomically(second, b"new")
    assert link.is_symlink() and second.is_symlink() and real.read_bytes() == b"new"
    assert os.listdir(real.parent) == ["real"]


def test_a_loop_of_links_is_refused(path):
    path.symlink_to(path)
    with pytest.raises(OSError, match=r"cannot write .*result"):
        write_atomically(path, b"new")
    assert path.is_symlink()


def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(path, b"new")
        assert reader.read() == b"new" and path.is_fifo()


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_permissions_are_kept(path, mode):
    path.write_bytes(b"old")
    path.chmod(mode)
    write_atomically(path, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_bytes() == b"new"


@pytest.mark.parametrize("write", [write_atomically, write_once])
def test_a_new_file_has_the_usual_permissions(path, write):
    usual = path.with_name("usual")
    usual.touch()
    write(path, b"new")
    assert path.stat().st_mode == usual.stat().st_mode


@pytest.mark.parametrize("write", [write_atomically, write_once])
def test_the_file_is_synced_before_it_appears_and_the_folder_after(path, write, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda x: synced.append((os.fstat(x).st_ino, path.exists())))
    write(path, b"new")
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


def test_a_file_system_without_permissions_or_synced_folders(path, monkeypatch):
    def sync_files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            failing(errno.EINVAL)()

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", sync_files_only)
    monkeypatch.setattr(os, "chmod", failing(errno.EPERM))
    monkeypatch.setattr(os, "chown", failing(errno.EOPNOTSUPP))
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_full_disk_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match=r"cannot write .*result: No space"):
        write_atomically(path, b"new")
    with pytest.raises(OSError, match=r"cannot write .*other: No space"):
        write_once(path.with_name("other"), b"new")
    assert path.read_bytes() == b"old" and os.listdir(path.parent) == ["result"]


def test_write_once_keeps_the_first_content(path, no_locks):
    write_once(path, b"first")
    write_once(path, b"second")
    assert path.read_bytes() == b"first" and os.listdir(path.parent) == ["result"]


def interrupted(action, line, interruption):
    """Run `action`, with `interruption` before its given line in `atomic`. Tell if it got there."""
    lines_run = 0

    def trace(frame, event, _):
        nonlocal lines_run
        if frame.f_code.co_filename != files.__file__:
            return None
        lines_run += event == "line"
        if event == "line" and lines_run == line:
            interruption()
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(previous)
    return lines_run >= line


def test_a_rival_at_any_moment_agrees_on_the_content(tmp_path, no_locks, monkeypatch, ill_typed):
    """The rival runs to its end while the first writer stands still, as a killed one would."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    seen = []

    def rival():
        left_behind = [name for name in os.listdir(path.parent) if name != "result"]
        assert all(name.endswith(TEMPORARY_SUFFIX) for name in left_behind)
        write_once(path, b"rival")
        seen.append(path.read_bytes())

    for line in range(1, 1000):
        path = tmp_path / str(line) / "result"
        path.parent.mkdir()
        if not interrupted(lambda path=path: write_once(path, b"first"), line, rival):
            break
        assert path.read_bytes() == seen[-1] and os.listdir(path.parent) == ["result"]
    assert set(seen) == {b"first", b"rival"}


RACER = """
import errno, os, runpy, sys
from pathlib import Path

module, folder, links, letter = sys.argv[1:]
write_once = runpy.run_path(module)["write_once"]
os.fsync = lambda _: None
if links == "False":
    def refuse(*_):
        raise OSError(errno.EPERM, "no links")
    os.link = refuse
print(flush=True)
sys.stdin.read()
for number in range(100):
    path = Path(folder, str(number))
    write_once(path, letter.encode() * 10_000)
    print(len(path.read_text()), *set(path.read_text()))
"""


@pytest.mark.parametrize("links", [True, False])
def test_racing_processes_all_find_the_same_whole_file(tmp_path, links):
    command = [sys.executable, "-c", RACER, files.__file__, tmp_path, str(links)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = [subprocess.Popen([*command, letter], **pipes) for letter in "abcd"]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.close()
    final = []
    for racer in racers:
        with racer:
            final.append(racer.stdout.read().splitlines())
        assert racer.returncode == 0
    expected = [f"10000 {Path(tmp_path, str(number)).read_text()[0]}" for number in range(100)]
    assert final == [expected] * 4 and len(os.listdir(tmp_path)) == 100
