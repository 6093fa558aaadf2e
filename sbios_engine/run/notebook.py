"""A line of progress in a notebook's cell, while a call waits for its run."""

import sys

from sbios_engine.folder.snapshot import Progress
from sbios_engine.run.handle import RunHandle

_REFRESH_SECONDS = 0.5


def follow_in_notebook(handle: RunHandle) -> None:
    """Show progress until the run ends. Anywhere else, return at once."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return
    from IPython.display import display

    line, found = display({"text/plain": "Starting"}, raw=True, display_id=True), ""
    while (progress := handle.snapshot().progress).active:
        if not found and (early := handle.snapshot().early):
            found = " ".join(early.findings) + "\n"
        line.update({"text/plain": found + _in_words(progress)}, raw=True)
        handle.join(_REFRESH_SECONDS)
    line.update({"text/plain": progress.stage}, raw=True)


def _in_words(progress: Progress) -> str:
    return f"{progress.stage}: {progress.done:,} of {progress.total:,}" if progress.total > 1 else progress.stage
