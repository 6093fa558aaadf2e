"""The runs that a user can choose from."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import pandas as pd

from sbios_app.access import Launch
from sbios_app.state.answers import origin_at
from sbios_app.wording import run_name
from sbios_engine.errors import SbiosError
from sbios_engine.folder.names import ANSWERS
from sbios_engine.folder.reader import RunEntry, list_runs
from sbios_engine.scope import Scope
from sbios_engine.studies.screen_folder import INDEX, read_screen

_COLUMNS = ["name", "status", "exposure", "method", "subjects", "verdict", "started"]


def catalogue(launch: Launch, opened: Iterable[Path], with_screens: bool = False) -> pd.DataFrame:
    """Runs in the workspace and beside any that were `opened`, with their answers, newest first and indexed by folder.

    Names are unique.
    """
    roots = dict.fromkeys(
        [launch.workspace.resolve(), *(f.parent if launch.scope.allows(f.parent) else f for f in opened)]
    )
    found = [entry for root in roots if root.is_dir() for entry in list_runs(root, launch.scope)]
    found += [answer for entry in found for answer in list_runs(entry.folder / ANSWERS, launch.scope)]
    entries = {str(entry.folder.resolve()): entry for entry in found}
    rows: dict[str, tuple[object, ...]] = {
        folder: (
            run_name(entry.folder),
            entry.status,
            _subject_of(entry, launch.scope),
            entry.settings.method,
            entry.n_subjects or None,
            entry.verdict,
            entry.started,
        )
        for folder, entry in entries.items()
    }
    for root in roots if with_screens else ():
        rows |= _screens(root, launch.scope)
    table = pd.DataFrame(list(rows.values()), list(rows), _COLUMNS).sort_values("started", ascending=False)
    table["name"] = table["name"].where(~table["name"].duplicated(keep=False), table.index.to_series())
    times = pd.to_datetime(table["started"], errors="coerce", utc=True)
    return table.assign(started=times.dt.strftime("%Y-%m-%d %H:%M"))


def _screens(root: Path, scope: Scope) -> dict[str, tuple[object, ...]]:
    rows: dict[str, tuple[object, ...]] = {}
    for index in root.glob(f"*/{INDEX}") if scope.allows(root) else ():
        with suppress(SbiosError, OSError):
            screen = read_screen(index.parent, scope)
            written = datetime.fromtimestamp(index.stat().st_mtime).astimezone().isoformat(timespec="seconds")
            about = ", ".join(screen.settings.exposure)
            rows[str(index.parent.resolve())] = (index.parent.name, "finished", about, "screen", None, "", written)
    return rows


def _subject_of(entry: RunEntry, scope: Scope) -> str:
    """An answer's question, or a run's exposures."""
    with suppress(SbiosError):
        if entry.settings.ask and (origin := origin_at(entry.folder, scope)):
            return origin.text
    return ", ".join(entry.settings.exposure)
