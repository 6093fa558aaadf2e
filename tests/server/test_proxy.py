"""`sbios app` behind nginx on loopback, as JupyterHub and Open OnDemand would put it."""

import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from sbios_app.access import Proxy
from sbios_engine import InputError

PREFIX = "/user/me/proxy/5006"
CONFIGURATION = """
daemon off; master_process off; pid {home}/pid; error_log stderr; events {{}}
http {{
  access_log off; client_body_temp_path {home}; proxy_temp_path {home};
  fastcgi_temp_path {home}; uwsgi_temp_path {home}; scgi_temp_path {home};
  server {{ listen 127.0.0.1:{front}; location {prefix}/ {{
    proxy_pass http://127.0.0.1:{back}{strip}; proxy_http_version 1.1; proxy_buffering off; {host}
    proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection "upgrade";
    proxy_set_header X-Forwarded-For $remote_addr;
  }} location / {{ return 404; }} }}
}}"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def started(stack, *command, **options):
    process = subprocess.Popen(list(map(str, command)), text=True, **options)
    stack.callback(process.communicate)
    stack.callback(process.kill)
    return process


@pytest.mark.browser
def test_the_page_works_through_a_proxy_that_keeps_or_strips_the_prefix(tmp_path):
    nginx, playwright = (
        shutil.which("nginx") or shutil.which("/usr/sbin/nginx"),
        pytest.importorskip("playwright.sync_api"),
    )
    if nginx is None:
        pytest.skip("nginx was not found")
    from dashboard.driving import start_chromium

    back, fronts = free_port(), (free_port(), free_port())
    hosts = [f"hub.localhost:{front}" for front in fronts]  # browsers resolve *.localhost to loopback themselves
    with ExitStack() as stack:
        options = ["--port", back, "--no-browser", "--prefix", PREFIX, *(f"--allow-host={host}" for host in hosts)]
        app = started(
            stack, sys.executable, "-m", "sbios_app.cli", "app", *options, cwd=tmp_path, stdout=subprocess.PIPE
        )
        link = urlsplit(next(line for line in app.stdout if "token=" in line).strip())
        assert (link.netloc, link.path) == (hosts[0], f"{PREFIX}/")
        for front, strip, host in zip(fronts, ("/", ""), ("proxy_set_header Host $http_host;", ""), strict=True):
            (home := tmp_path / str(front)).mkdir()
            (home / "conf").write_text(
                CONFIGURATION.format(home=home, front=front, back=back, prefix=PREFIX, strip=strip, host=host)
            )
            started(stack, nginx, "-e", "stderr", "-c", home / "conf")
        time.sleep(0.5)

        def visit():
            with playwright.sync_playwright() as driver:
                browser = start_chromium(driver)
                for host in hosts:
                    page, missing = browser.new_context().new_page(), []
                    assert page.goto(f"http://{host}{PREFIX}/").status == 403
                    page.on("response", lambda response, to=missing: response.status < 400 or to.append(response.url))
                    page.goto(f"http://{host}{PREFIX}/?{link.query}")
                    page.get_by_role("button", name="Runs", exact=True).click(timeout=90_000)
                    page.wait_for_url(f"http://{host}{PREFIX}/?view=Runs")  # so the websocket works both ways
                    assert missing == []
                    assert [cookie["path"] for cookie in page.context.cookies()] == [f"{PREFIX}/"]
                unlisted = f"http://other.localhost:{fronts[0]}{PREFIX}/?{link.query}"
                assert browser.new_page().goto(unlisted).status == 403

        # A thread of its own, since the other browser tests may have a driver open on this one.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(visit).result()


@pytest.mark.parametrize(
    ("prefix", "hosts"), [("/a/../b", []), ("/a?b", []), ("", ["*"]), ("", ["https://hub.example"])]
)
def test_a_prefix_is_a_path_and_a_host_is_one_name(prefix, hosts):
    with pytest.raises(InputError, match="must be"):
        Proxy.of(prefix, hosts)


def test_only_listed_origins_are_the_pages_own():
    proxy = Proxy.of("user/me/", ["Hub.Example"])
    assert (proxy.prefix, proxy.admits("hub.example"), proxy.admits("hub.example:8000")) == ("/user/me", True, False)
    assert proxy.is_own_origin("https://hub.example", "localhost:5006")
    assert not proxy.is_own_origin("https://other.example", "hub.example")
