"""Build a wheel, and run `sbios fit`, a report and the dashboard's demo from it, outside the checkout.

The wheel is installed beside this environment's libraries, so nothing is downloaded once it is built.
Give a requirement, such as git+file:///path/to/checkout, to try that in place of the wheel.
With --lowest, it goes into a new environment, with the lowest version that it allows of each library.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from playwright.sync_api import sync_playwright

CHECKOUT = Path(__file__).resolve().parents[1]
sys.path.append(str(CHECKOUT / "tests" / "dashboard"))
from driving import Tab, start_chromium  # noqa: E402


def install(scratch: Path) -> tuple[Path, str]:
    """Return the folder that the packages went into, and the Python that runs them."""
    requirement = next((word for word in sys.argv[1:] if word != "--lowest"), None)
    if requirement is None:
        # From a copy, so that files left by an earlier build can't hide a missing one.
        clutter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "sbios-runs")
        source = shutil.copytree(CHECKOUT, scratch / "source", ignore=clutter)
        subprocess.run(
            [sys.executable, "-m", "build", "--wheel", "-o", scratch, source], check=True, capture_output=True
        )
        requirement = str(next(scratch.glob("*.whl")))
    target = scratch / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", target, requirement], check=True)
    if "--lowest" not in sys.argv:
        return target, sys.executable
    python = str(scratch / "lowest" / "bin" / "python")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", scratch / "lowest"], check=True)
    declared = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [line.split(",")[0].replace(">=", "==") for line in declared]
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile", *lowest], check=True
    )
    return target, python


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        (site, python), work = install(scratch), scratch / "work"
        work.mkdir()
        sbios = [python, str(site / "bin" / "sbios")]
        outside = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
        where = "import sbios_app, sbios_engine; print(sbios_app.__file__); print(sbios_engine.__file__)"
        found = subprocess.check_output([python, "-c", where], **outside).splitlines()
        assert all(Path(path).is_relative_to(site) for path in found), found

        for command in (
            "--help",
            "simulate demo --subjects 100 --size 6 --out data",
            "fit data/subjects.csv --exposure age --confounders sex --out run",
            "report run",
            "figure run --layout glass --out glass.png",
            "figure run --layout cortex --out cortex.png",
        ):
            subprocess.run([*sbios, *command.split()], check=True, stdout=subprocess.DEVNULL, **outside)
        assert (work / "run" / "report.html").stat().st_size > 10_000

        server = subprocess.Popen([*sbios, "app", "--port", "0", "--no-browser"], stdout=subprocess.PIPE, **outside)
        try:
            link = next(match[0] for line in server.stdout if (match := re.search(r"http://\S+token=\S+", line)))
            with sync_playwright() as playwright:
                tab = Tab(start_chromium(playwright), link)
                tab.button("Run demo").click()
                tab.await_change("live-0-overlay", "image")
                assert not tab.faults, tab.faults
        finally:
            server.terminate()
            server.wait(60)
    print("The installed package fits a cohort, writes a report and runs the demo.")


if __name__ == "__main__":
    main()
