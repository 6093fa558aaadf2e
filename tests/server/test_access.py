"""Who plain `panel serve` admits, with mocked requests, and the folders that a launch allows."""

import os
from contextlib import contextmanager
from types import SimpleNamespace

import panel as pn
import pytest
from bokeh.document import Document
from bokeh.server.contexts import _RequestProxy
from panel.io.state import set_curdoc
from tornado.httputil import HTTPHeaders, HTTPServerRequest, RequestStartLine
from tornado.web import create_signed_value

from sbios_app.access import Launch, current_launch, refusal
from sbios_engine.errors import InputError

ELSEWHERE = "192.0.2.7"


@contextmanager
def session(peer, headers=None, remote_ip=None):
    context = SimpleNamespace(address=(peer, 50000), remote_ip=remote_ip or peer, protocol="http")
    request = HTTPServerRequest(
        start_line=RequestStartLine("GET", "/", "HTTP/1.1"),
        headers=HTTPHeaders({"Host": "localhost:5006"} | (headers or {})),
        connection=SimpleNamespace(context=context),
    )
    document = Document()
    # The session's own copy of the headers is the client's to write, so here it looks innocent.
    proxy = _RequestProxy(request, headers={"Host": "localhost:5006"})
    document._session_context = lambda: SimpleNamespace(request=proxy)
    with set_curdoc(document):
        yield


@pytest.mark.parametrize("peer", ["127.0.0.1", "::1", "::ffff:127.0.0.1"])
@pytest.mark.parametrize("host", ["localhost:5006", "127.0.0.1:8000", "[::1]:5006"])
def test_a_local_browser_is_admitted(peer, host):
    with session(peer, {"Host": host}):
        assert refusal() is None


@pytest.mark.parametrize(
    ("peer", "headers", "remote_ip"),
    [
        (ELSEWHERE, {}, None),
        (ELSEWHERE, {"X-Real-Ip": "127.0.0.1"}, "127.0.0.1"),
        (ELSEWHERE, {}, "127.0.0.1"),
        ("127.0.0.1", {"X-Forwarded-For": ELSEWHERE}, None),
        ("127.0.0.1", {"Forwarded": f"for={ELSEWHERE}"}, None),
        ("127.0.0.1", {"Host": "localhost.example.invalid:5006"}, None),
        ("", {}, None),
    ],
)
def test_anyone_else_is_refused(peer, headers, remote_ip):
    with session(peer, headers, remote_ip):
        assert "SSH tunnel" in refusal()


def test_only_a_real_sign_in_admits_another_machine():
    def cookie(secret):
        return "user=" + create_signed_value(secret, "user", "ada").decode()

    with pn.config.set(cookie_secret="right"):
        for text, admitted in [(cookie("right"), True), (cookie("wrong"), False), ("user=ada; is_guest=1", False)]:
            with session(ELSEWHERE, {"Cookie": text}):
                assert (refusal() is None) == admitted
    with session(ELSEWHERE, {"Cookie": cookie("right")}):
        assert refusal() is not None


def test_panel_serve_takes_its_folders_from_the_environment(tmp_path, monkeypatch):
    for name in ("here", "a", "b"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("SBIOS_ROOTS", os.pathsep.join([str(tmp_path / "a"), str(tmp_path / "b")]))
    monkeypatch.setenv("SBIOS_RUNS", str(tmp_path / "runs"))
    launch = current_launch()
    assert launch.workspace == tmp_path / "runs"
    assert not launch.workspace.exists()
    assert all(launch.scope.allows(tmp_path / name / "file") for name in ("here", "a", "b", "runs"))
    assert not launch.scope.allows(tmp_path / "a" / ".." / "file")


def test_a_table_opens_its_folder_and_a_run_only_itself(tmp_path, monkeypatch):
    for name in ("here", "study/run"):
        (tmp_path / name).mkdir(parents=True)
    table = tmp_path / "study" / "table.csv"
    table.touch()
    monkeypatch.chdir(tmp_path / "here")
    assert Launch.of(table, [], None).scope.allows(tmp_path / "study" / "image.nii")
    assert not Launch.of(tmp_path / "study" / "run", [], None).scope.allows(table)
    with pytest.raises(InputError, match="absent does not exist"):
        Launch.of(tmp_path / "absent", [], None)
    with pytest.raises(InputError, match="absent is not a folder"):
        Launch.of(None, [tmp_path / "absent"], None)
