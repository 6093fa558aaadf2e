"""The guarded page in a notebook's frame, and through a tunnel that stalls, closes and leads to a new server."""

import socket
import threading
from contextlib import suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from dashboard.phantom import EXPOSURE

from sbios_app import notebook, view
from sbios_app.access import current_launch, set_guarded_launch
from sbios_app.state.registry import Registry
from sbios_engine import open_run

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser

ROW_PIXELS = 25


@pytest.fixture(autouse=True)
def own_servers(workspace, monkeypatch):
    monkeypatch.chdir(workspace)
    monkeypatch.setattr("sbios_app.dashboard.REGISTRY", Registry())
    yield
    notebook.close_servers()


class Tunnel:
    """Relays a loopback port of its own to `target`, while `flowing`. With no target, it hangs up."""

    def __init__(self, target):
        self.target, self.flowing, self._ends = target, threading.Event(), []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self.listener.accept()[0]:
                if self.target is None:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self.target))
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink):
        with suppress(OSError), source:
            while data := source.recv(2**16):
                self.flowing.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        self.target = None
        for end in self._ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


def test_the_page_says_when_it_is_cut_off_and_comes_back_with_its_form(chromium, phantom, workspace, caplog):
    from dashboard.driving import Tab

    def start_on_the_table():
        link = view().link
        set_guarded_launch(replace(current_launch(), opened=Path(phantom.table)))
        return link

    link = urlsplit(start_on_the_table())
    tunnel = Tunnel(link.port)
    address = f"http://127.0.0.1:{tunnel.listener.getsockname()[1]}/?{link.query}"
    tab = Tab(chromium, address, (1280, 800), clock=True)
    tab.menu("age")
    tab.type("Save in", "kept")
    command = tab.text(f"--exposure age --out {workspace / 'sbios-runs' / 'kept'}")
    command.wait_for()
    tab.text("Intersection mask").wait_for()
    columns, subjects = (tab.page.locator(f'.scroll:has(> [aria-label="{name}"])') for name in ("Columns", "Subjects"))
    assert columns.bounding_box()["height"] >= max(subjects.bounding_box()["height"], 8 * ROW_PIXELS)

    tunnel.flowing.clear()
    tab.page.clock.run_for(15_000)
    tab.text("The server is not answering").wait_for()
    tunnel.flowing.set()
    tab.text("The server is not answering").wait_for(state="hidden")

    tunnel.cut()
    tab.text("The connection to the server is lost").wait_for()
    notebook.close_servers()
    new = start_on_the_table()
    tunnel.target = urlsplit(new).port
    tab.type("New link", address)
    tab.text("not the link of this start").wait_for()
    with tab.page.expect_event("load"):
        tab.type("New link", new)
    command.wait_for()
    assert "token" not in tab.page.url and "kept" not in tab.page.url
    assert not [line for line in caplog.messages if line.startswith("403 ")]
    tab.context.close()
    tunnel.listener.close()


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"], ids=["same site", "another site"])
def test_a_cell_shows_a_result_as_it_was_chosen(chromium, runs, host):
    result = open_run(runs["two"]).using("age", alpha=0.2)
    cell = f'<!doctype html><div style="width: 900px">{view(result)._repr_html_()}</div>'

    class Notebook(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(cell.replace("&amp;run=", "&amp;view=Runs&amp;run=").encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Notebook) as server, chromium.new_context() as context:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        page = context.new_page()
        page.goto(f"http://{host}:{server.server_port}/")
        finding = page.frame_locator("iframe").locator(".finding")
        finding.wait_for(timeout=90_000)
        assert finding.inner_text() == result.finding != result.using(EXPOSURE).finding
        assert "alpha=0.2" in page.frames[1].url
        assert page.locator("iframe").bounding_box()["width"] == pytest.approx(900, abs=1)
        server.shutdown()
