"""A run whose process has gone from this machine is interrupted within seconds."""

import json
import os
import subprocess
import sys
import time

import pytest

from sbios_engine import Settings
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.snapshot import Progress
from sbios_engine.folder.writer import RunFolder
from sbios_engine.scope import ANYWHERE


@pytest.mark.skipif(os.name == "nt", reason="Windows waits for the silence alone")
def test_only_a_writer_that_is_silent_and_known_to_be_gone_is_given_up(tmp_path):
    folder = RunFolder.create(tmp_path, ANYWHERE, False, Settings(exposure="x"))
    folder.begin(opening_summary(Settings(exposure="x")))
    folder.show(Progress("sampling"))
    folder.release()
    written = json.loads((tmp_path / "progress.json").read_text())
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass

    def status(silent, **writer):
        report = written | {"time": time.time() - silent, "writer": written["writer"] | writer}
        (tmp_path / "progress.json").write_text(json.dumps(report))
        return RunReader(tmp_path).snapshot().progress.status

    assert status(5, pid=ended.pid) == "interrupted"
    assert status(5) == status(0, pid=ended.pid) == status(5, pid=ended.pid, host="another") == "sampling"
