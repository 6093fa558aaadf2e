"""Drive the dashboard in Chromium, as a user would. The speed benchmark uses this too."""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from playwright.sync_api import Browser, Locator, Playwright, expect

CHECKOUT = Path(__file__).parents[2]
PATIENCE_MS = 90_000

_BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")  # the lightest first
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_MODEL = "Bokeh.documents[0].get_model_by_name"

expect.set_options(timeout=PATIENCE_MS)


def start_chromium(playwright: Playwright) -> Browser | None:
    """The Chromium on PATH, else Playwright's own, else None."""
    found = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if found is None and not Path(playwright.chromium.executable_path).exists():
        return None
    return playwright.chromium.launch(executable_path=found, args=_FLAGS)


@contextmanager
def panel_serve(runs: Path, *roots: Path, options: tuple[str, ...] = ()) -> Iterator[tuple[str, subprocess.Popen]]:
    """`panel serve sbios_app` from the checkout, on loopback: its address and process. Its log is runs/server.log."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    runs.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "panel", "serve", "sbios_app", "--address", "127.0.0.1", "--port", str(port)]
    environment = os.environ | {"SBIOS_RUNS": str(runs), "SBIOS_ROOTS": os.pathsep.join(map(str, roots))}
    with (runs / "server.log").open("w") as log:
        server = subprocess.Popen([*command, *options], cwd=CHECKOUT, env=environment, stdout=log, stderr=log)
        try:
            while not _listening(port):
                assert server.poll() is None, (runs / "server.log").read_text()
                time.sleep(0.1)
            yield f"http://localhost:{port}/sbios_app", server
        finally:
            server.kill()
            server.wait()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Tab:
    """A browser tab that notes every console error, and stops and notes every request that would leave the machine."""

    def __init__(
        self, browser: Browser, url: str, size: tuple[int, int] = (1366, 768), dark: bool = False, clock: bool = False
    ) -> None:
        """With `clock`, the page's time can be put forward."""
        self.faults: list[str] = []
        viewport: Any = {"width": size[0], "height": size[1]}
        self.context = browser.new_context(viewport=viewport, color_scheme="dark" if dark else "light")
        self.context.grant_permissions(["clipboard-write"])
        self.context.set_default_timeout(PATIENCE_MS)
        self.context.route(lambda address: urlsplit(address).hostname not in ("localhost", "127.0.0.1"), self._refuse)
        self.page = self.context.new_page()
        self.page.on("console", lambda message: self.faults.append(message.text) if message.type == "error" else None)
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        if clock:
            self.page.clock.install()
        self.page.goto(url)
        self.button("Data").wait_for()

    def _refuse(self, route: Any) -> None:
        self.faults.append(f"request to {route.request.url}")
        route.abort()

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, label: str) -> Locator:
        return self.page.get_by_label(label, exact=True).filter(visible=True)

    def text(self, text: Any) -> Locator:
        return self.page.get_by_text(text).filter(visible=True).first

    def badge(self, text: str) -> Locator:
        """A status or verdict."""
        return self.page.locator(f'.pill:text-is("{text}")').filter(visible=True).first

    def rows(self, table: str) -> Locator:
        return self.page.locator(f'table[aria-label="{table}"]').filter(visible=True).locator("tbody tr")

    def fact(self, name: str) -> Locator:
        """The value beside a name in a list of facts."""
        return self.page.locator(f'dt:text-is("{name}") + dd').filter(visible=True)

    def go(self, view: str) -> None:
        self.page.locator(".tabs").get_by_text(view, exact=True).click()

    def type(self, label: str, text: object, nth: int = 0) -> None:
        self.field(label).nth(nth).fill(str(text))
        self.field(label).nth(nth).press("Enter")

    def menu(self, option: str) -> None:
        """Choose an option in the first menu in sight that offers it, other than the menu of questions."""
        offering = self.page.locator(
            'select:not([aria-label="Ask"])', has=self.page.locator(f'option:text-is("{option}")')
        )
        offering.filter(visible=True).first.select_option(label=option)

    def download(self, name: str) -> tuple[str, bytes]:
        with self.page.expect_download() as started:
            self.button(name).click()
        return started.value.suggested_filename, Path(started.value.path()).read_bytes()

    def data(self, source: str, column: str) -> list:
        """A column of a named Bokeh source, once it has rows, as the browser holds it."""
        values = f"{_MODEL}({source!r})?.data[{column!r}]"
        self.page.wait_for_function(f"{values}?.length")
        return self.page.evaluate(f"Array.from({values}, (v) => v.buffer ? Array.from(v) : v)")

    def await_change(self, source: str, column: str) -> None:
        """Wait until a column of a named source has been drawn, and has then changed."""
        values = f"{_MODEL}({source!r})?.data[{column!r}]"
        self.page.wait_for_function(f"{values}?.length")
        text = f"Array.from({values}, String).join()"
        self.page.evaluate(f"void (window.before = {text})")
        self.page.wait_for_function(f"{text} !== window.before", polling=200)

    def pixel(self, plot: str, x: float, y: float) -> tuple[float, float]:
        """Where a point of a named plot is in the window."""
        return self.page.evaluate(
            f"""async () => {{
                await new Promise(requestAnimationFrame)  // for the page's layout
                const view = Bokeh.index.find_one({_MODEL}({plot!r})), box = view.el.getBoundingClientRect()
                return [box.left + view.frame.x_scale.compute({x}), box.top + view.frame.y_scale.compute({y})]
            }}"""
        )
