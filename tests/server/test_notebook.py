"""`view`: who may open the kernel's dashboard, and which folders and runs it is given."""

import gc
import html
import re
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from engine.cohorts import toy

from sbios_app import notebook, server, view
from sbios_app.access import current_launch
from sbios_app.state.registry import Registry
from sbios_engine import InputError, start

FRAMED = {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"}


@pytest.fixture(autouse=True)
def own_servers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(notebook, "REGISTRY", Registry())
    yield
    notebook.close_servers()


def source(viewer):
    return html.unescape(re.search(r'src="([^"]+)', viewer._repr_html_())[1])


def get(address, **headers):
    parts = urlsplit(address)
    connection = HTTPConnection("127.0.0.1", parts.port)
    connection.request("GET", f"{parts.path}?{parts.query}", headers=headers)
    response = connection.getresponse()
    connection.close()
    return response


def test_a_saved_cell_lets_in_only_the_browser_that_showed_it(monkeypatch):
    monkeypatch.setattr(server, "_TICKET_SECONDS", 0)
    viewer = view()
    address, token = source(viewer), re.search(r"token=([\w-]+)", viewer.link)[1]
    home = address.partition("?")[0]
    assert token not in address + repr(viewer)
    assert get(home).status == get(f"{home}?sbios-ticket=wrong", **FRAMED).status == 403
    cookie = get(address, **FRAMED).headers["Set-Cookie"].partition(";")[0]
    assert get(f"{home}metadata", Cookie=cookie).status == get(address, Cookie=cookie, **FRAMED).status == 200
    assert get(address).status == get(address, **FRAMED).status == get(home, Cookie=cookie, **FRAMED).status == 403


def test_a_temporary_run_can_be_steered_and_stays_while_it_is_shown(tmp_path):
    earlier = view()
    handle = start(toy(n=30).frame(), exposure="x", draws=10**6, workers=1)
    folder, viewer = handle.folder, view(handle)
    scope = current_launch().scope
    assert urlsplit(viewer.link).port == urlsplit(earlier.link).port
    assert scope.allows(folder) and scope.allows(tmp_path) and not scope.allows(folder.parent)
    notebook.REGISTRY.open(folder, scope).handle.stop()
    handle.join()
    assert handle.status == "stopped"
    notebook.REGISTRY.__init__()
    del handle
    gc.collect()
    assert (folder / "summary.json").exists()


def test_behind_a_hub_the_frame_is_on_the_notebooks_own_host():
    assert source(view(prefix="/user/me/proxy/5006", allow_host="hub.example")).startswith("/user/me/proxy/5006/?")


@pytest.mark.parametrize("wrong", ["absent", ".", {"pair": None}])
def test_what_is_no_run_is_refused_before_a_port_is_opened(wrong):
    with pytest.raises(InputError, match=r"holds no run|got dict"):
        view(wrong)
    assert not notebook._servers
