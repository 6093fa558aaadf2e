"""CPU seconds on the paper's Simulation I, from a prepared cohort: python benchmarks/simulation_time.py

Each fit is timed twice: in this process, once its libraries are loaded, and as a whole `sbios fit` command.
"""

import shlex
import tempfile
import time
from pathlib import Path

from measure import SBIOS, measure

import sbios_engine

CASES: tuple[dict[str, object], ...] = (
    {"method": "collapsed", "until_converged": True},
    {"method": "sbiosimp", "chains": 1},
    {"method": "sbiosimp"},
)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        options = sbios_engine.simulate_cohort("pattern-1", out=folder / "data")
        sbios_engine.fit(**options, cohort=folder / "cohort")
        options["table"] = folder / "cohort"
        for number, case in enumerate(CASES):
            began = time.process_time()
            result = sbios_engine.fit(**options | case, workers=1)
            seconds = time.process_time() - began
            command = shlex.split(result.settings.command(str(folder / str(number))))[1:]
            whole = measure(*SBIOS, *command, "--workers", 1)
            print(f"{case}: {seconds:.1f} CPU s; the command, {whole.cpu_seconds:.1f}. {result.verdict.headline}")


if __name__ == "__main__":
    main()
