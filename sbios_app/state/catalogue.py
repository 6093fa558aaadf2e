"""The runs that a user can choose from."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from sbios_app.access import Launch
from sbios_engine.folder.reader import list_runs

_COLUMNS = ["name", "status", "exposure", "method", "subjects", "verdict", "started"]


def catalogue(launch: Launch, opened: Iterable[Path]) -> pd.DataFrame:
    """Runs in the workspace and beside any that were `opened`, newest first and indexed by folder. Names are unique."""
    roots = dict.fromkeys(
        [launch.workspace.resolve(), *(f.parent if launch.scope.allows(f.parent) else f for f in opened)]
    )
    found = (entry for root in roots if root.is_dir() for entry in list_runs(root, launch.scope))
    entries = {str(entry.folder.resolve()): entry for entry in found}
    rows = [
        (
            entry.folder.name,
            entry.status,
            ", ".join(entry.settings.exposure),
            entry.settings.method,
            entry.n_subjects or None,
            entry.verdict,
            entry.started,
        )
        for entry in entries.values()
    ]
    table = pd.DataFrame(rows, list(entries), _COLUMNS).sort_values("started", ascending=False)
    table["name"] = table["name"].where(~table["name"].duplicated(keep=False), table.index.to_series())
    times = pd.to_datetime(table["started"], errors="coerce", utc=True)
    return table.assign(started=times.dt.strftime("%Y-%m-%d %H:%M"))
