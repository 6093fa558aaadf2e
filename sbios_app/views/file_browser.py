"""Pick a file or folder on the server, within the scope. Panel's FileSelector checks its root only by prefix."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from sbios_app.state.browsing import list_folder
from sbios_app.state.session import Session
from sbios_app.widgets.controls import button
from sbios_app.widgets.layout import card, fill, row
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, heading, note

_HEADINGS = (Heading("name", "Name"), Heading("kind", "Kind"))


class FileBrowser:
    """`closed` is called with the chosen path, or None."""

    def __init__(self, session: Session, closed: Callable[[Path | None], object]) -> None:
        self._session, self._closed = session, closed
        self._title, self._wanted = "", ""
        roots = session.launch.scope.roots
        self._folder = roots[0] if roots else Path.cwd()
        self._listed = pd.DataFrame()
        self._about, self._error = Text(), Text()
        self._table = TableWidget(caption="Files", searchable=True)
        self._table.on_pick(self._picked)
        here = button("Use this folder", "Choose the folder that is listed.", lambda: closed(self._folder))
        top = row(fill(self._about), here, button("Cancel", "Choose nothing.", lambda: closed(None)), align="start")
        hint = "Only the folders given to the dashboard are listed. Add others with sbios app --root FOLDER."
        self.layout = fill(card("", "", top, self._error, fill(self._table), hint=hint))

    def open(self, title: str, wanted: str = "file") -> None:
        """A click on an entry of the `wanted` kind chooses it."""
        self._title, self._wanted = title, wanted
        self._enter(self._folder)

    def _picked(self, key: str) -> None:
        if key not in self._listed.index:
            return
        kind = self._listed.loc[[key], "kind"].iloc[0]
        if kind == self._wanted:
            self._closed(Path(key))
        elif kind != "file":
            self._enter(Path(key))

    def _enter(self, folder: Path) -> None:
        def done(listed: pd.DataFrame) -> None:
            self._folder, self._listed = folder, listed
            self._about.display(heading(self._title, str(folder)))
            self._error.display("")
            self._table.display(listed, _HEADINGS, "This folder is empty.")

        work = partial(list_folder, folder, self._session.launch.scope)
        self._session.jobs.submit(f"browse-{id(self)}", work, done, lambda e: self._error.display(note(str(e), "bad")))
