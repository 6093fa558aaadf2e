import os
import queue
import stat
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest

from sbios_app import browser

LINK = "http://127.0.0.1:1/?token=hush"


@pytest.fixture
def asked(monkeypatch, tmp_path):
    """What the browser is asked to open, on a machine with neither snaps nor WSL."""
    asked = queue.Queue()
    monkeypatch.setattr(browser.webbrowser, "open", asked.put)
    monkeypatch.setattr(browser, "_SNAPS", tmp_path / "snaps")
    monkeypatch.delenv("WSL_DISTRO_NAME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    return asked


@pytest.mark.parametrize("snap", [False, True])
def test_the_browser_gets_a_private_file_that_it_may_read(asked, tmp_path, snap):
    if snap:
        (tmp_path / "snaps/firefox").mkdir(parents=True)
    with browser.opened(LINK):
        page = Path(url2pathname(urlsplit(asked.get(timeout=30)).path))
        assert "hush" in page.read_text() and "hush" not in str(page)
        assert os.name == "nt" or stat.S_IMODE(page.stat().st_mode) == 0o600
        assert (page.parent.parent == tmp_path) == snap and not page.parent.name.startswith(".")
    assert not page.parent.exists()


def test_a_windows_browser_gets_the_link_from_wsl(asked, monkeypatch):
    monkeypatch.setenv("WSL_DISTRO_NAME", "Ubuntu")
    with browser.opened(LINK):
        assert asked.get(timeout=30) == LINK
