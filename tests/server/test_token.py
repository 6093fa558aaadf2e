"""`sbios app` on a loopback port of its own, as a visitor with and without the link."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import panel as pn
import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id, get_token_payload
from tornado.httpclient import AsyncHTTPClient, HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

from sbios_app import server
from sbios_engine.errors import InputError

ROUTES = ["/", "/autoload.js?bokeh-autoload-element=1", "/metadata", "/ws", "/static/js/bokeh.min.js", "/absent"]


class Visitor:
    def __init__(self, link, sessions):
        self.link, self.sessions = link, sessions
        self.port, self.token = urlsplit(link).port, link.partition("token=")[2]

    async def get(self, path, **headers):
        url = f"http://127.0.0.1:{self.port}{path}"
        return await AsyncHTTPClient().fetch(url, headers=headers, raise_error=False, follow_redirects=False)

    async def cookie(self, **headers):
        return (await self.get(f"/?token={self.token}", **headers)).headers["Set-Cookie"].partition(";")[0]

    async def first_message(self, **headers):
        request = HTTPRequest(f"ws://127.0.0.1:{self.port}/ws", headers=headers)
        connection = await websocket_connect(request, subprotocols=["bokeh", generate_jwt_token(generate_session_id())])
        try:
            return await connection.read_message()
        finally:
            connection.close()


def visit(steps):
    sessions = []

    def page():
        sessions.append(pn.state.curdoc)
        return pn.pane.Str("private")

    async def run():
        async with server.guarded_server(page, server.listen(0)) as link:
            await steps(Visitor(link, sessions))

    # A thread of its own, since the browser tests may leave an event loop running on this one.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(asyncio.run, run()).result()


def test_without_the_token_no_route_answers_and_no_session_starts():
    async def steps(visitor):
        for path in [*ROUTES, "/?token=", "/?token=wrong", "/?token=%C3%A9"]:
            assert (await visitor.get(path)).code == 403, path
            assert (await visitor.get(path, Cookie=f"sbios-{visitor.port}=wrong")).code == 403, path
        with pytest.raises(HTTPClientError, match="403"):
            await visitor.first_message()
        assert visitor.sessions == []

    visit(steps)


def test_the_link_leaves_the_token_in_a_cookie_that_scripts_cannot_read():
    async def steps(visitor):
        response = await visitor.get(f"/?token={visitor.token}&theme=dark")
        assert (response.code, response.headers["Location"]) == (302, "/?theme=dark")
        assert "HttpOnly" in response.headers["Set-Cookie"]
        assert "SameSite=Lax" in response.headers["Set-Cookie"]
        page = await visitor.get("/", Cookie=await visitor.cookie())
        assert page.code == 200
        assert visitor.token not in page.body.decode()
        assert visitor.token not in str(get_token_payload(visitor.sessions[0].session_context._token))

    visit(steps)


@pytest.mark.parametrize("host", ["localhost:{port}", "127.0.0.1:{port}", "localhost:8123"])
def test_page_and_websocket_work_under_each_local_name_and_a_tunnels_port(host):
    async def steps(visitor):
        name = host.format(port=visitor.port)
        headers = {"Host": name, "Cookie": await visitor.cookie(Host=name)}
        assert (await visitor.get("/", **headers)).code == 200
        assert "ACK" in await visitor.first_message(Origin=f"http://{name}", **headers)

    visit(steps)


def test_another_page_cannot_borrow_the_cookie():
    async def steps(visitor):
        cookie = await visitor.cookie()
        with pytest.raises(HTTPClientError, match="403"):
            await visitor.first_message(Cookie=cookie, Origin="http://127.0.0.1:1")
        framed = {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"}
        assert (await visitor.get("/", Cookie=cookie, **framed)).code == 403
        assert (await visitor.get("/", Cookie=cookie, Host=f"example.invalid:{visitor.port}")).code == 403
        assert visitor.sessions == []

    visit(steps)


def test_only_loopback_is_listened_on():
    sockets = server.listen(0)
    addresses = {opened.getsockname()[0] for opened in sockets}
    for opened in sockets:
        opened.close()
    assert {"127.0.0.1"} <= addresses <= {"127.0.0.1", "::1"}


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"Port {port} is in use.*--port"):
            server.serve(None, port=port, roots=[], runs=None, show=False)
