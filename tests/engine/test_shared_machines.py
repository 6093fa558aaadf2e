"""Read-only installations, file systems without locks, and servers with another clock."""

import errno
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sbios_engine import InputError, Settings, files
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.snapshot import Progress
from sbios_engine.folder.writer import RunFolder
from sbios_engine.scope import ANYWHERE

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("shared", [False, True])
def test_kernels_run_with_nowhere_to_cache_and_trust_no_shared_folder(tmp_path, shared):
    # A file in the way stops even root from making the folder.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    cache = tmp_path / f"sbios-cache-{os.getuid()}"
    cache.mkdir()
    cache.chmod(0o777 if shared else 0o700)
    script = tmp_path / "kernel.py"
    script.write_text("from sbios_engine.compiling import compiled\n@compiled()\ndef f(x): return 2 * x\nprint(f(21))")
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, script], env=env, text=True) == "42\n"
    assert any(cache.iterdir()) != shared


def test_without_flock_a_dead_writers_lock_is_taken_over(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    crash = "import os, sys, pathlib; from sbios_engine import files; files._has_locks = lambda _: False; "
    crash += "lock = files.lock_folder(pathlib.Path(sys.argv[1])); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash, tmp_path], check=True)
    assert (tmp_path / ".sbios.lock.held").exists()
    lock = files.lock_folder(tmp_path)
    with pytest.raises(InputError, match=r"on any machine, delete .*\.sbios\.lock\.held"):
        files.lock_folder(tmp_path)
    lock.release()


def test_a_live_run_is_live_whatever_the_clocks_say(tmp_path):
    folder = RunFolder.create(tmp_path, ANYWHERE, False, Settings(exposure="x"))
    folder.begin(opening_summary(Settings(exposure="x")))
    folder.show(Progress("sampling"))
    path = tmp_path / "progress.json"
    os.utime(path, (0, time.time() - 3600))
    assert RunReader(tmp_path).snapshot().progress.status == "sampling"

    late = json.loads(path.read_text()) | {"time": time.time() - 3600}
    path.write_text(json.dumps(late))
    reader = RunReader(tmp_path)
    assert reader.snapshot().progress.status == "interrupted"
    path.write_text(json.dumps(late | {"done": 100}))
    assert reader.snapshot().progress.status == "sampling"
    folder.release()


def test_a_file_is_replaced_once_its_reader_lets_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "in use")] * 2, Path.replace

    def as_windows(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_windows)
    files.write_atomic(tmp_path / "live", b"new")
    assert (tmp_path / "live").read_bytes() == b"new" and not refusals
