import os
import re
from pathlib import Path
from urllib.parse import urlencode

import pytest
from dashboard.phantom import EXPOSURE, write_phantom

from sbios_engine.run.launch import launch


@pytest.fixture(scope="package")
def workspace(tmp_path_factory):
    return tmp_path_factory.mktemp("workspace").resolve()


@pytest.fixture(scope="package")
def phantom(workspace):
    """Settings that fit the phantom."""
    return write_phantom(workspace / "phantom")


@pytest.fixture(scope="package")
def runs(workspace, phantom):
    """Finished runs of the phantom, by name."""
    wanted = {
        "sampled": phantom,
        "voxelwise": phantom.replace(method="mua"),
        "two": phantom.replace(exposure=(EXPOSURE, "age"), confounders=()),
    }
    for name, settings in wanted.items():
        launch(settings, workspace / name).wait()
    return {name: workspace / name for name in wanted}


@pytest.fixture(scope="package")
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    from dashboard.driving import start_chromium

    with playwright.sync_playwright() as driver:
        browser = start_chromium(driver)
        if browser is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium was not found")
        yield browser
        browser.close()


@pytest.fixture(scope="package")
def address(chromium, workspace):
    from dashboard.driving import panel_serve

    data = os.environ.get("SBIOS_TEST_DATA", "")
    roots = [Path(data).resolve()] if Path(data).is_dir() else []
    with panel_serve(workspace, *roots, options=("--check-unused-sessions", "2000")) as (url, _):
        yield url


@pytest.fixture
def open_tab(chromium, address, workspace):
    """Opens tabs, given the address's arguments. None may meet a fault, in the browser or in the server."""
    from dashboard.driving import Tab

    tabs, log = [], workspace / "server.log"
    logged = len(log.read_text())

    def open_one(**query):
        tabs.append(Tab(chromium, f"{address}?{urlencode(query)}"))
        return tabs[-1]

    yield open_one
    for tab in tabs:
        tab.context.close()
    assert [fault for tab in tabs for fault in tab.faults] == []
    # Tornado also logs a traceback when a tab closes in mid-message, which is no fault.
    assert not re.search(r'File ".*sbios_(app|engine)', log.read_text()[logged:]), log.read_text()[logged:]
