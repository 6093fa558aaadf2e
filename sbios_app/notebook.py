"""The dashboard in a notebook's cell: `sbios app`'s server, on a thread of the kernel."""

import asyncio
import html
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlencode

from sbios_app.access import Launch, Proxy, set_guarded_launch
from sbios_app.dashboard import create_page
from sbios_app.server import TICKET, Tickets, guarded_server, listen
from sbios_app.state.registry import REGISTRY
from sbios_engine.errors import InputError
from sbios_engine.folder.stored import is_run, read_summary, settings_of
from sbios_engine.result.result import Result
from sbios_engine.run.handle import RunHandle
from sbios_engine.settings import SUMMARY_OPTIONS
from sbios_engine.studies.screen_folder import is_screen
from sbios_engine.typed import as_text

# The page needs 1280 px, so a narrower cell scales it down. tan(atan2(a, b)) is how CSS divides two lengths.
_FRAME = (
    '<div style="container-type: inline-size; width: 100%; overflow: auto hidden">'
    '<div style="--fit: min(1, tan(atan2(100cqw, 1280px))); height: calc({height}px * var(--fit)); overflow: hidden">'
    '<iframe src="{address}" title="SBIOS" allow="clipboard-write" style="display: block; border: 0; max-width: none; '
    'width: max(100%, 1280px); height: {height}px; transform: scale(var(--fit)); transform-origin: 0 0">'
    "</iframe></div></div>"
)


class _Server:
    def __init__(self, port: int, proxy: Proxy) -> None:
        sockets = listen(port)
        self.port, self.proxy, self.tickets = sockets[0].getsockname()[1], proxy, Tickets()
        self._closing: Future[None] = Future()
        started: Future[str] = Future()

        async def serve() -> None:
            try:
                async with guarded_server(create_page, sockets, proxy, self.tickets) as link:
                    started.set_result(link)
                    await asyncio.wrap_future(self._closing)
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=asyncio.run, args=(serve(),), name="sbios-server", daemon=True)
        self._thread.start()
        self.link = started.result()

    def close(self) -> None:
        self._closing.set_result(None)
        self._thread.join()


_servers: list[_Server] = []
_allowed: list[Path] = []  # the folders of every call so far, whose cells may still be in use
_keepers: set[object] = set()  # of temporary runs' folders, which a cell may show for as long as the kernel lives


@dataclass(frozen=True)
class Viewer:
    """Shows the dashboard when it is a cell's last value."""

    _server: _Server = field(repr=False)
    _query: str = field(repr=False)
    height: int

    @property
    def link(self) -> str:
        """Opens the same page in a tab of its own. It holds the token, so keep it out of a saved notebook."""
        return f"{self._server.link}&{self._query}"

    def __repr__(self) -> str:
        return f"The SBIOS dashboard, on port {self._server.port}. Outside a notebook, open its .link."

    def _repr_html_(self) -> str:
        server = self._server
        home = server.proxy.prefix if server.proxy.hosts else f"http://localhost:{server.port}{server.proxy.prefix}"
        address = f"{home}/?{TICKET}={server.tickets.issue()}&{self._query}"
        return _FRAME.format(address=html.escape(address), height=int(self.height))


def view(
    run: Result | RunHandle | Path | str | None = None,
    *,
    height: int = 800,
    port: int = 0,
    roots: Sequence[Path | str] = (),
    prefix: str = "",
    allow_host: str | Sequence[str] = (),
) -> Viewer:
    """The dashboard, open on a result, a run that is still going, or the folder of a run or a screen.

    It may use the working folder, `roots` and the run's own. `port`, `prefix` and `allow_host` are those of
    `sbios app`, for a kernel on another machine. A kernel's cells share one server.
    """
    proxy = Proxy.of(prefix, [allow_host] if isinstance(allow_host, str) else allow_host)
    folder = _folder_of(run)
    folders = [Path(root) for root in ([roots] if isinstance(roots, str | Path) else roots)]
    launch = Launch.of(folder, [*filter(Path.is_dir, _allowed), *folders], None)
    server = next((one for one in _servers if port in (0, one.port) and one.proxy == proxy), None)
    if server is None:
        _servers.append(server := _Server(port, proxy))
    _allowed[:] = launch.scope.roots or ()
    set_guarded_launch(replace(launch, opened=None))

    query = {"view": "Data"} if folder is None else {"screen" if is_screen(folder) else "run": str(folder)}
    if isinstance(run, RunHandle):
        _keepers.add(run.snapshot().keeper)
        REGISTRY.adopt(run, launch.scope)
    elif isinstance(run, Result):
        _keepers.add(run.keeper)
        query |= _choices_of(run)
    return Viewer(server, urlencode(query), height)


def close_servers() -> None:
    while _servers:
        _servers.pop().close()
    _allowed.clear()
    _keepers.clear()
    set_guarded_launch(None)


def _folder_of(run: object) -> Path | None:
    if run is None:
        return None
    if isinstance(run, RunHandle):
        if run.status == "failed" and not is_run(run.folder):
            run.wait()  # which raises its failure
        return run.folder
    folder = run.folder if isinstance(run, Result) else run
    if not isinstance(folder, str | Path):
        raise InputError(f"view takes a Result that has a folder, a handle or a folder (got {type(run).__name__}).")
    path = Path(folder).expanduser().absolute()
    if not is_run(path) and not is_screen(path):
        raise InputError(f"{folder} holds no run or screen. Name a folder that `fit` or `screen` wrote.")
    return path


def _choices_of(result: Result) -> dict[str, str]:
    """The exposure, and whatever `Result.using` changed."""
    saved = settings_of(read_summary(Path(str(result.folder))))
    wanted = {name: getattr(result.settings, name) for name in SUMMARY_OPTIONS}
    changed = {name: as_text(value) for name, value in wanted.items() if value != getattr(saved, name)}
    return changed | {"exposure": result.exposure_name}
