"""Opening the dashboard's link in a browser, without showing its token to the machine's other users."""

import os
import shutil
import tempfile
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_SNAPS = Path("/snap/bin")
_KEPT_SECONDS = 120


@contextmanager
def opened(link: str) -> Iterator[None]:
    """By way of a private file, because other users can read a command line."""
    if "WSL_DISTRO_NAME" in os.environ:
        # A Windows browser can't open a Linux path. A distribution belongs to one Windows user.
        threading.Thread(target=webbrowser.open, args=(link,), daemon=True).start()
        yield
        return
    # A snap has a temporary folder of its own, and may read only what is not hidden in the home folder.
    confined = any((_SNAPS / name).exists() for name in ("firefox", "chromium", "brave"))
    home = Path.home() if confined and os.access(Path.home(), os.W_OK) else None
    private = Path(tempfile.mkdtemp(prefix="sbios-opening-", dir=home))
    removal = threading.Timer(_KEPT_SECONDS, shutil.rmtree, (private, True))
    try:
        page = private / "open.html"
        page.touch(mode=0o600)
        page.write_text(f'<!doctype html><meta http-equiv="refresh" content="0;url={link}"><a href="{link}">SBIOS</a>')
        threading.Thread(target=webbrowser.open, args=(page.as_uri(),), daemon=True).start()
        removal.start()
        yield
    finally:
        removal.cancel()
        shutil.rmtree(private, ignore_errors=True)
