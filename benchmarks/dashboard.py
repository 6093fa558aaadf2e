"""The dashboard's speed while a 2 mm whole brain is being sampled: python benchmarks/dashboard.py

It serves the dashboard, starts a run through the form in headless Chromium, and measures the crosshair's delay,
each view's refresh rate and update size, what an open tab costs the sampler, and the server's memory.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from playwright.sync_api import Browser, sync_playwright

from sbios_engine.simulate.write import simulate

sys.path.append(str(Path(__file__).parents[1] / "tests" / "dashboard"))
from driving import Tab, panel_serve, start_chromium

# Each view, and a source that it redraws at every refresh.
VIEWS = {
    "Live": "live-0-overlay",
    "Brain": "brain-0-overlay",
    "Convergence": "focus-trace",
    "Regions": "region-histograms",
}
QUICK_EXPIRY = ("--unused-session-lifetime", "3000", "--check-unused-sessions", "1000")

COUNT_REFRESHES = """(name) => {
    window.refreshes = 0
    Bokeh.documents[0].get_model_by_name(name).properties.data.change.connect(() => window.refreshes++)
}"""
# From the button's release until the frame that holds the new crosshair has been painted, and the same for the slices.
TIME_CLICKS = """() => {
    window.delays = {}
    for (const name of ["crosshair", "anatomy"]) {
        const delays = window.delays[name] = []
        let released = null
        document.addEventListener("pointerup", (event) => { released = event.timeStamp }, true)
        Bokeh.documents[0].get_model_by_name(`brain-${name}`).properties.data.change.connect(() => {
            const from = released
            released = null
            if (from) requestAnimationFrame(() => setTimeout(() => delays.push(performance.now() - from)))
        })
    }
}"""
# Leaves the server's work as it is, but not the browser's: as if that were on another machine.
STOP_DRAWING = """() => {
    const page = Bokeh.documents[0], apply = page.apply_json_patch.bind(page)
    page.apply_json_patch = ({events}) => apply({events: events.filter((event) => event.attr === "pulse")})
}"""


def first_demo_map(browser: Browser, url: str) -> float:
    """Seconds from pressing Run demo, with nothing simulated yet, until a map has reached the browser."""
    tab = Tab(browser, url)
    tab.page.wait_for_timeout(3000)  # as a newcomer reads the page
    began = time.monotonic()
    tab.button("Run demo").click()
    tab.data("live-0-overlay", "x")
    seconds = time.monotonic() - began
    tab.button("Stop").click()
    tab.badge("Stopped").wait_for()
    tab.context.close()
    return seconds


def start_run(browser: Browser, url: str, table: str) -> None:
    tab = Tab(browser, f"{url}?view=Data")
    tab.type("Table", table)
    tab.field("Exposure").select_option(label="age")
    tab.button("Advanced settings").click()
    tab.button("Sampler").click()
    tab.type("Draws", 1_000_000)
    tab.type("Save in", "run")
    tab.button("Start run").click()
    tab.badge("Sampling").wait_for(timeout=600_000)
    tab.context.close()


def sampler_speed(run: Path, seconds: float, tab: Tab | None = None) -> float:
    """Iterations a second, from the progress file that the run writes."""

    def reading() -> tuple[int, float]:
        with (run / "progress.json").open() as file:
            return json.load(file)["iteration"], os.fstat(file.fileno()).st_mtime

    first = reading()
    tab.page.wait_for_timeout(1000 * seconds) if tab else time.sleep(seconds)
    last = reading()
    return (last[0] - first[0]) / (last[1] - first[1])


def watch(browser: Browser, url: str, run: Path, view: str, seconds: float) -> dict[str, float]:
    """One view, against the sampler's speed with no tab just before."""
    time.sleep(6)  # for the last tab's session to expire
    alone = sampler_speed(run, seconds)
    tab, received = Tab(browser, f"{url}?view={view}"), [0]
    tab.data(VIEWS[view], "x" if view != "Regions" else "top")
    network = tab.context.new_cdp_session(tab.page)
    network.send("Network.enable")
    network.on("Network.webSocketFrameReceived", lambda event: received.append(_frame_bytes(event["response"])))
    tab.page.wait_for_timeout(2000)
    tab.page.evaluate(COUNT_REFRESHES, VIEWS[view])
    received.clear()
    began = time.monotonic()
    drawing = sampler_speed(run, seconds, tab)
    refreshes, elapsed = tab.page.evaluate("window.refreshes"), time.monotonic() - began
    kilobytes = sum(received) / 1000 / max(refreshes, 1)
    network.detach()
    tab.page.evaluate(STOP_DRAWING)
    serving = sampler_speed(run, seconds, tab)
    tab.context.close()
    costs = {"slower, server only %": 100 - 100 * serving / alone, "with browser %": 100 - 100 * drawing / alone}
    return {"refreshes/s": refreshes / elapsed, "kB/refresh": kilobytes, "alone, it/s": alone} | costs


def _frame_bytes(frame: dict[str, Any]) -> int:
    return len(frame["payloadData"]) * 3 // (4 if frame["opcode"] == 2 else 3)  # binary frames come as base64


def crosshair_delays(browser: Browser, url: str, clicks: int = 40) -> dict[str, list[float]]:
    tab = Tab(browser, f"{url}?view=Brain")
    x, y, width, height = (tab.data("brain-anatomy", column)[2] for column in ("x", "y", "dw", "dh"))
    tab.page.wait_for_timeout(2000)
    tab.page.evaluate(TIME_CLICKS)
    rng = np.random.default_rng(0)
    for across, up in rng.uniform(0.2, 0.8, (clicks, 2)):
        tab.page.mouse.click(*tab.pixel("brain-0", x + across * width, y + up * height))
        tab.page.wait_for_timeout(rng.uniform(400, 700))
    delays = tab.page.evaluate("window.delays")
    tab.context.close()
    return delays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="the length of each timing")
    parser.add_argument("--rounds", type=int, default=3, help="how often to go through the views")
    parser.add_argument("--surface", action="store_true", help="sample the surface demo in its place")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        folder = Path(scratch).resolve()
        design, size = ("surface", None) if options.surface else ("demo", 2)
        table = simulate(design, folder / "data", subjects=100, size=size).table
        browser = start_chromium(playwright) or sys.exit("Chromium was not found.")
        with panel_serve(folder, options=QUICK_EXPIRY) as (url, server):
            print(f"Demo: first map after {first_demo_map(browser, url):.1f} s")
            start_run(browser, url, str(table))
            for name, delays in crosshair_delays(browser, url).items():
                if delays:  # a surface's anatomy does not follow the crosshair
                    print(f"New {name}: median {np.median(delays):.0f} ms, 90% in {np.quantile(delays, 0.9):.0f} ms")
            rounds: dict[str, list[dict[str, float]]] = {view: [] for view in VIEWS}
            for n in range(options.rounds):
                for view, measured in rounds.items():
                    measured.append(watch(browser, url, folder / "run", view, options.seconds))
                iteration = json.loads((folder / "run" / "progress.json").read_text())["iteration"]
                sizes = ", ".join(f"{measured[-1]['kB/refresh']:.0f}" for measured in rounds.values())
                memory = psutil.Process(server.pid).memory_info().rss / 2**20
                tabs = 3 + (n + 1) * len(VIEWS)
                print(f"After {iteration:,} iterations and {tabs} closed tabs: {memory:.0f} MiB; updates of {sizes} kB")
            for view, measured in rounds.items():
                medians = (f"{name} {statistics.median(one[name] for one in measured):.1f}" for name in measured[0])
                print(f"{view:12}", "   ".join(medians))
        browser.close()


if __name__ == "__main__":
    main()
