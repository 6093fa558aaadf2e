"""The time and memory of a command, in a process of its own."""

import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SBIOS = (sys.executable, "-m", "sbios_app.cli")


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mib: float  # resident, mapped pages included, sampled every 10 ms
    output: str
    seconds_to_mark: float = math.nan  # until the command had printed a given text

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} CPU s, {self.peak_mib:,.0f} MiB"


def measure(*command: object, checkout: Path | None = None, mark: str = "") -> Cost:
    """With `checkout`, Python runs there, and so imports that version of SBIOS."""
    before, began, peak, marked = os.times(), time.perf_counter(), 0, math.nan
    with tempfile.TemporaryDirectory() as scratch, (log := Path(scratch, "output")).open("w") as output:
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, cwd=checkout)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            if mark and math.isnan(marked) and mark.encode() in log.read_bytes():
                marked = time.perf_counter() - began
            time.sleep(0.01)
        seconds, after, printed = time.perf_counter() - began, os.times(), log.read_text()
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{printed}")
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(seconds, cpu, peak / 2**20, printed, marked)
