"""Which folders the dashboard may use, and who may see it."""

import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import panel as pn
from tornado.web import decode_signed_value

from sbios_engine.errors import InputError
from sbios_engine.scope import Scope

LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")
_PROXY_HEADERS = {"forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-real-ip"}
_REFUSAL = (
    "This dashboard can show health data, so it answers only a browser on its own machine, at localhost. "
    "From elsewhere, run `sbios app` there and connect through an SSH tunnel, or turn on Panel's authentication."
)


@dataclass(frozen=True)
class Launch:
    scope: Scope
    workspace: Path  # where new runs go; made on first use
    opened: Path | None  # a run folder, cohort or table to open

    @classmethod
    def of(cls, target: Path | None, roots: Sequence[Path], runs: Path | None) -> "Launch":
        """Allow the working folder, `roots`, the workspace, and `target` or the folder that holds it."""
        folders = [Path.cwd(), *(root.expanduser() for root in roots)]
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"{folder} is not a folder, so the dashboard can't be given it as a root.", "root")
        opened = None if target is None else target.expanduser().absolute()
        if opened is not None:
            if not opened.exists():
                raise InputError(f"{target} does not exist. Name a run folder, a prepared cohort or a table.", "target")
            folders.append(opened if opened.is_dir() else opened.parent)
        workspace = Path.cwd() / "sbios-runs" if runs is None else runs.expanduser().absolute()
        if workspace.exists() and not workspace.is_dir():
            raise InputError(f"{workspace} is a file. Name a folder for new runs.", "runs")
        if runs is not None:
            folders.append(workspace)
        return cls(Scope(tuple(dict.fromkeys(folder.resolve() for folder in folders))), workspace, opened)


@dataclass(frozen=True)
class Proxy:
    """How a browser reaches `sbios app` through a reverse proxy on this machine. By default, it does not."""

    prefix: str = ""  # with a slash before it, and none after
    hosts: tuple[str, ...] = ()  # as in the address bar, with any port

    @classmethod
    def of(cls, prefix: str, hosts: Sequence[str]) -> "Proxy":
        parts = [part for part in prefix.split("/") if part]
        if not all(re.fullmatch(r"[\w.~@%+-]+", part, re.ASCII) and part.strip(".") for part in parts):
            raise InputError(f"--prefix must be a path, such as /user/me/proxy/5006 (got {prefix}).", "prefix")
        for host in hosts:
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]*(:\d+)?", host):
                raise InputError(f"--allow-host must be one name, such as hub.example.org (got {host}).", "allow_host")
        return cls("".join(f"/{part}" for part in parts), tuple(host.lower() for host in hosts))

    def admits(self, host: str) -> bool:
        return is_local_host(host) or host.lower() in self.hosts

    def is_own_origin(self, origin: str, host: str) -> bool:
        """A proxy may end TLS, and may put its target in the Host header."""
        listed = {f"{scheme}://{name}" for scheme in ("http", "https") for name in self.hosts}
        return origin.lower() in {f"http://{host}".lower(), *listed}


_guarded_launch: Launch | None = None


def set_guarded_launch(launch: Launch | None) -> None:
    """Record what `sbios app` serves. Its token check comes before any session, so `refusal` then admits all."""
    global _guarded_launch
    _guarded_launch = launch


def current_launch() -> Launch:
    """What `sbios app` set up, or under `panel serve` what $SBIOS_ROOTS and $SBIOS_RUNS say."""
    if _guarded_launch is not None:
        return _guarded_launch
    roots = [Path(root) for root in os.environ.get("SBIOS_ROOTS", "").split(os.pathsep) if root]
    runs = os.environ.get("SBIOS_RUNS")
    return Launch.of(None, roots, Path(runs) if runs else None)


def refusal() -> str | None:
    """Why the current Panel session may see nothing, or None if it is welcome."""
    document = pn.state.curdoc
    if _guarded_launch is not None or document is None or document.session_context is None:
        return None
    request = _request()
    return None if request is not None and (_is_local(request) or _is_signed_in(request)) else _REFUSAL


def is_open_to_others() -> bool:
    """Whether this page needs neither a token nor a sign-in, so that any user of the machine can open it."""
    served = pn.state.curdoc is not None and pn.state.curdoc.session_context is not None
    return served and _guarded_launch is None and not _is_signed_in(_request())


def _request() -> Any:
    # Bokeh's stand-in takes its headers from a token that the client supplies, so look at the request behind it.
    proxy = getattr(getattr(pn.state.curdoc, "session_context", None), "request", None)
    return getattr(proxy, "_request", proxy)


def is_local_host(host: str) -> bool:
    """Whether a Host header names this machine, on any port. A web page can point its own name at 127.0.0.1."""
    try:
        return urlsplit(f"//{host}").hostname in LOCAL_HOSTS
    except ValueError:
        return False


def _is_local(request: Any) -> bool:
    try:
        # The socket's own peer, since --use-xheaders lets a client choose its `remote_ip`.
        peer = ipaddress.ip_address(request.connection.context.address[0])
    except (AttributeError, IndexError, TypeError, ValueError):
        return False
    # A proxy on this machine makes every client look local.
    proxied = any(name.lower() in _PROXY_HEADERS for name in request.headers)
    return (getattr(peer, "ipv4_mapped", None) or peer).is_loopback and not proxied and is_local_host(request.host)


def _is_signed_in(request: Any) -> bool:
    """Only Panel's login signs this cookie. `pn.state.user` won't do, as it also names guests."""
    secret, cookie = pn.config.cookie_secret, request.cookies.get("user")
    return bool(secret and cookie and decode_signed_value(secret, "user", cookie.value))
