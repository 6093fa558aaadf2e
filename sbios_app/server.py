"""`sbios app`: the dashboard on loopback, behind a random token."""

import asyncio
import errno
import gc
import html
import math
import secrets
import signal
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from bokeh.core.validation import silence
from bokeh.core.validation.warnings import EMPTY_LAYOUT
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from panel.io.application import build_applications
from panel.io.resources import DIST_DIR
from panel.io.server import get_static_routes
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from sbios_app.access import Launch, Proxy, set_guarded_launch
from sbios_app.browser import opened
from sbios_engine.errors import InputError

_DIRECT = Proxy()
_TOKEN_NAMES = ("token", "sbios-token")  # Jupyter takes the first for its own
TICKET = "sbios-ticket"
_TICKET_SECONDS = 10.0  # after its first use, since a notebook may load a frame twice as it lays out its cells


class Tickets:
    """Keys for a notebook's frames. A used one needs the cookie too, so a saved notebook lets nobody else in."""

    def __init__(self) -> None:
        self._expiry: dict[str, float] = {}

    def issue(self) -> str:
        ticket = secrets.token_urlsafe(32)
        self._expiry[ticket] = math.inf
        return ticket

    def redeem(self, ticket: str, has_cookie: bool) -> bool:
        if ticket not in self._expiry:
            return False
        now = time.monotonic()
        is_fresh = now < self._expiry[ticket]
        self._expiry[ticket] = min(self._expiry[ticket], now + _TICKET_SECONDS)
        return is_fresh or has_cookie


def serve(
    target: Path | None, *, port: int, roots: Sequence[Path], runs: Path | None, show: bool, proxy: Proxy = _DIRECT
) -> None:
    """Serve the dashboard until Ctrl-C or SIGTERM, then stop its runs. Port 0 takes any free port.

    Call this from the main thread.
    """
    launch = Launch.of(target, roots, runs)
    sockets = listen(port)

    # Only now, so that a wrong path or a busy port is reported at once.
    from sbios_app.dashboard import create_page
    from sbios_engine.run.handle import stop_all
    from sbios_engine.run.warm import compile_kernels

    gc.freeze()  # The libraries' objects stay, and going through them again takes a tenth of a view's opening.
    set_guarded_launch(launch)
    threading.Thread(target=compile_kernels, name="sbios-compile", daemon=True).start()
    try:
        asyncio.run(_serve_until_signal(create_page, sockets, launch, show, proxy))
    finally:
        with suppress(OSError):  # the terminal may be gone
            print("Stopping. Any run in progress is writing out its draws.", flush=True)
        stop_all()
        set_guarded_launch(None)


def listen(port: int) -> list[socket.socket]:
    """Sockets on 127.0.0.1 and, where there is IPv6, on ::1."""
    if not 0 <= port <= 65535:
        raise InputError(f"--port must be from 0 to 65535 (got {port}).", "port")
    sockets: list[socket.socket] = []
    try:
        sockets += bind_sockets(port, "127.0.0.1")
        try:
            # Browsers try ::1 first for 'localhost'. Left free, another user could listen there for the token.
            sockets += bind_sockets(sockets[0].getsockname()[1], "::1")
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise
    except OSError as error:
        for one in sockets:
            one.close()
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"can't be opened ({error.strerror})"
        raise InputError(f"Port {port} {cause}. Choose another with --port, or --port 0 for any.", "port") from None
    return sockets


@asynccontextmanager
async def guarded_server(
    page: Callable[[], Any], sockets: list[socket.socket], proxy: Proxy = _DIRECT, tickets: Tickets | None = None
) -> AsyncIterator[str]:
    """Serve `page` on the running event loop, and give the link that opens it."""
    silence(EMPTY_LAYOUT)  # as `panel serve` does: a page is full of containers that fill later
    token = secrets.token_urlsafe(32)
    application = _GuardedApplication(
        token,
        proxy,
        tickets or Tickets(),
        build_applications({"/": page}, title="SBIOS"),
        extra_patterns=get_static_routes({}),
        ico_path=str(DIST_DIR / "images" / "favicon.ico"),
        # Any port, for SSH tunnels. The guard has already required the origin to be the page's own.
        extra_websocket_origins=["*"],
        # Bokeh would copy these into the page, where scripts could read the token.
        include_cookies=[],
        include_headers=["Host"],
    )
    http_server = HTTPServer(application)
    http_server.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http_server)
    server.start()
    try:
        origin = f"https://{proxy.hosts[0]}" if proxy.hosts else f"http://127.0.0.1:{sockets[0].getsockname()[1]}"
        yield f"{origin}{proxy.prefix}/?{_TOKEN_NAMES[proxy != _DIRECT]}={token}"
    finally:
        server.stop()


async def _serve_until_signal(
    page: Callable[[], Any], sockets: list[socket.socket], launch: Launch, show: bool, proxy: Proxy
) -> None:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # SIGHUP is a closed terminal or a lost SSH connection. Under nohup it stays ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    earlier = {number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(ended.set)) for number in numbers}
    try:
        async with guarded_server(page, sockets, proxy) as link:
            print(
                f"SBIOS is at\n\n    {link}\n\n"
                "Keep the link to yourself: it gives access to "
                f"{', '.join(map(str, launch.scope.roots or ()))}.\n"
                f"New runs go in {launch.workspace}. Press Ctrl-C to stop.",
                flush=True,
            )
            with opened(link) if show and not proxy.hosts else nullcontext():
                await ended.wait()
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


class _GuardedApplication(BokehTornado):
    """Checks each request before it is routed, so that no route, present or future, can miss the check."""

    def __init__(self, token: str, proxy: Proxy, tickets: Tickets, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._access_token, self._proxy, self._tickets = token, proxy, tickets

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        proxy = self._proxy
        # Some proxies pass the prefix on and some take it off. The page's own links are relative, and suit both.
        if f"{request.path}/".startswith(f"{proxy.prefix}/"):
            request.path = request.path.removeprefix(proxy.prefix) or "/"
        if not proxy.admits(request.host):
            return self.get_handler_delegate(request, _Refuse)
        admission = {"token": self._access_token, "prefix": proxy.prefix}
        cookie = request.cookies.get(_cookie_name(request))
        has_cookie = cookie is not None and self._is_token(cookie.value.encode())
        for ticket in request.query_arguments.get(TICKET, []):
            if self._tickets.redeem(ticket.decode(errors="replace"), has_cookie):
                return self.get_handler_delegate(request, _AdmitFrame, admission)
        if not _from_another_page(request, proxy):
            if any(self._is_token(one) for name in _TOKEN_NAMES for one in request.query_arguments.get(name, [])):
                return self.get_handler_delegate(request, _Admit, admission)
            if has_cookie:
                if "Upgrade" in request.headers:
                    # Nagle's algorithm holds an update's last frames for 40 ms. The handshake turns it on, so wait.
                    IOLoop.current().call_later(0.5, request.connection.stream.set_nodelay, True)  # type: ignore[union-attr]
                return super().find_handler(request, **options)
        return self.get_handler_delegate(request, _Refuse)

    def log_request(self, handler: RequestHandler) -> None:
        # A tab of the last start keeps asking for this, which would scroll the new link out of the terminal.
        if handler.request.path != "/metadata":
            super().log_request(handler)

    def _is_token(self, offered: bytes) -> bool:
        return secrets.compare_digest(offered, self._access_token.encode())


def _from_another_page(request: HTTPServerRequest, proxy: Proxy) -> bool:
    """SameSite ignores ports, so a page on another local port could otherwise borrow the cookie."""
    headers = request.headers
    if "Origin" in headers and not proxy.is_own_origin(headers["Origin"], request.host):
        return True
    embedded = headers.get("Sec-Fetch-Dest", "document") != "document"
    return embedded and headers.get("Sec-Fetch-Site") in ("same-site", "cross-site")


def _cookie_name(request: HTTPServerRequest) -> str:
    """Named for the port in the browser's address bar, so that two dashboards keep a cookie each."""
    port = urlsplit(f"//{request.host}").netloc.rpartition(":")[2]
    return f"sbios-{port if port.isdecimal() else 80}"


class _Admit(RequestHandler):
    """Moves the token from the address bar into a cookie."""

    def initialize(self, token: str, prefix: str) -> None:
        self._token, self._home = token, f"{prefix}/"

    def get(self) -> None:
        self._give_cookie()
        self.set_header("Cache-Control", "no-store")
        arguments = self.request.query_arguments
        rest = {name: values for name, values in arguments.items() if name not in (*_TOKEN_NAMES, TICKET)}
        self._go_to(f"{self._home}?{urlencode(rest, doseq=True)}" if rest else self._home)

    def _go_to(self, address: str) -> None:
        self.redirect(address)

    def _give_cookie(self) -> None:
        # Lax, not Strict: the link is opened from a file or another application, which counts as another site.
        # Its path keeps it from other users' servers behind the same proxy.
        secure = self.request.headers.get("X-Forwarded-Proto", "").startswith("https")
        self.set_cookie(
            _cookie_name(self.request), self._token, path=self._home, httponly=True, secure=secure, samesite="Lax"
        )


class _AdmitFrame(_Admit):
    """The same for a notebook's frame, which has a ticket in place of the token."""

    def _go_to(self, address: str) -> None:
        # A redirect would still count as the notebook's request, which is refused like any other page's.
        self.finish(f'<!doctype html><meta http-equiv="refresh" content="0;url={html.escape(address)}">')

    def _give_cookie(self) -> None:
        if self.request.headers.get("Sec-Fetch-Site") != "cross-site":
            super()._give_cookie()
            return
        # Under another site, as in an editor, a browser takes only a cookie that is kept for that site alone.
        options = f"Path={self._home}; HttpOnly; Secure; SameSite=None; Partitioned"
        self.add_header("Set-Cookie", f"{_cookie_name(self.request)}={self._token}; {options}")


class _Refuse(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(
            "Open the whole link that `sbios app` printed, with its token. Each start makes a new one.\n"
            "Behind a proxy, start it with --prefix and --allow-host.\n"
            "In a notebook, run the cell again.\n"
        )
