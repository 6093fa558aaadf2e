"""Compiled code is never older than its source, and a damaged cache costs only time."""

import shutil
import subprocess
import sys
from pathlib import Path

from sbios_engine import compiling

KERNEL = "from package.compiling import compiled\n{}\n\n@compiled()\ndef {}():\n    return {}\n"
CALL = "from package.caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


def test_the_cache_follows_the_whole_package_and_outlives_damage(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(Path(compiling.__file__), package)
    (package / "called.py").write_text(KERNEL.format("", "inner", 1))
    (package / "caller.py").write_text(KERNEL.format("from package.called import inner", "outer", "inner()"))

    def result_and_hits():
        return subprocess.run(
            [sys.executable, "-c", CALL], cwd=tmp_path, capture_output=True, check=True
        ).stdout.split()

    assert result_and_hits() == [b"1", b"0"]
    (package / "called.py").write_text(KERNEL.format("", "inner", 22))
    assert result_and_hits() == [b"22", b"0"]
    for damaged, length in (("caller*.nbi", 0), ("caller*.nbc", 0), ("*.nb?", 40)):
        for path in package.rglob(damaged):
            path.write_bytes(path.read_bytes()[:length])
        assert result_and_hits() == [b"22", b"0"]
    assert result_and_hits() == [b"22", b"1"]
