"""A real server process, ended while a run of its own is sampling."""

import os
import signal
import subprocess
import sys

import pytest

from sbios_engine import open_run

SCRIPT = """
import time
from pathlib import Path
from sbios_app.server import serve
from sbios_engine.run.launch import launch
from sbios_engine.simulate.write import simulate

settings = simulate("pattern-1", "data", subjects=30, size=12).replace(warmup=0, draws=10**6)
handle = launch(settings, Path("run"), pace=100)
while handle.snapshot().progress.active and not handle.snapshot().progress.iteration:
    time.sleep(0.05)
serve(None, port=0, roots=[], runs=None, show=False)
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows can't send these signals to another process")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_out_the_draws_so_far(number, tmp_path):
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any("http://127.0.0.1:" in line and "token=" in line for line in process.stdout)
            process.send_signal(number)
            assert process.wait(timeout=120) == 0
        finally:
            process.kill()
    result = open_run(tmp_path / "run")
    assert result.partial
    assert result.posterior.n_draws > 0
    assert (tmp_path / "run" / "pip.nii.gz").exists()
