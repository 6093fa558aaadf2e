"""Folders as the file browser lists them: never anything outside the scope."""

from pathlib import Path

import pandas as pd

from sbios_engine.folder.reader import is_run
from sbios_engine.scope import Scope
from sbios_engine.store.cohort import is_cohort
from sbios_engine.studies.screen_folder import is_screen

_MOST_ENTRIES = 5000


def list_folder(folder: Path, scope: Scope) -> pd.DataFrame:
    """Columns name and kind, indexed by path: the way up and the other roots, then folders, then files."""
    folder = scope.check(folder).resolve()
    places = [(root, str(root), "allowed folder") for root in scope.roots or () if not folder.is_relative_to(root)]
    if folder.parent != folder and scope.allows(folder.parent):
        places.insert(0, (folder.parent, "..", "up one level"))
    visible = sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_order)
    inside = [path for path in visible[:_MOST_ENTRIES] if not path.is_symlink() or scope.allows(path)]
    places += [(path, path.name, _kind(path)) for path in inside]
    return pd.DataFrame([place[1:] for place in places], [str(place[0]) for place in places], ["name", "kind"])


def _order(path: Path) -> tuple[bool, bool, str]:
    """Images come last, or a table would be lost among thousands of them."""
    return not path.is_dir(), path.name.endswith((".nii", ".gz", ".hdr", ".img", ".mgz")), path.name.casefold()


def _kind(path: Path) -> str:
    try:
        if not path.is_dir():
            return "file"
        if is_screen(path):
            return "screen"
        return "run" if is_run(path) else "prepared cohort" if is_cohort(path) else "folder"
    except OSError:
        return "folder"
