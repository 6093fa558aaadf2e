"""A screen: a row for each exposure, which opens as a run."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sbios_app.state.jobs import explained
from sbios_app.state.registry import Run
from sbios_app.state.screens import open_row
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.views.base import View
from sbios_app.widgets.controls import button
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading, join, note, small
from sbios_app.wording import count, without_flags
from sbios_engine.errors import SbiosError
from sbios_engine.files import table_text
from sbios_engine.studies.screen_folder import TABLE, Screen, read_screen

_HEADINGS = (
    Heading("exposure", "Exposure"),
    Heading("n", "n", "count", "The images that have this exposure and all of the confounders."),
    Heading("whole_brain_p", "Whole-brain p", "p", "The test for any effect at all, uncorrected across the rows."),
    Heading("q", "q", "number", "That p, corrected across the rows by Benjamini-Hochberg."),
    Heading("selected", "Selected", "count", "What this exposure selects alone, uncorrected across the rows."),
    Heading("strongest_region", "Strongest region"),
    Heading("mean_effect", "Mean effect", "number", "The unshrunk effect, averaged over the whole mask."),
    Heading("mean_effect_se", "Its se", "number"),
    Heading("meaning", "Meaning"),
    Heading("remarks", "Remarks"),
)


@dataclass(frozen=True, eq=False)
class _Shown:
    folder: Path
    screen: Screen | None = None
    doing: str = ""
    error: str = ""


class ScreenView(View):
    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._seen: _Shown | None = None
        self._title, self._status, self._notes = Text(), Text(), Text()
        self._table = TableWidget(caption="Screen", searchable=True)
        self._table.on_pick(self.open)
        self._cancel = button("Cancel", "Stop this screen.", lambda: session.registry.screens[session.screen].cancel())
        self._save = button("Download", "The table as TSV.", self._download)
        top = row(fill(self._title), self._cancel, self._save, align="start")
        notes = column(self._notes, kind="scroll", css="max-height: 18vh !important;")
        self.layout = card("", "", top, self._status, fill(self._table), notes)

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        folder, last = self.session.screen, self._seen
        if folder is None or (last and last.folder == folder and not last.doing and not changed):
            return None
        return partial(self._draw, self._look(folder))

    def _look(self, folder: Path) -> _Shown:
        task = self.session.registry.screens.get(folder)
        if task and task.running:
            return _Shown(folder, doing=task.doing)
        if task and task.error:
            return _Shown(folder, error=task.error)
        if task and task.cancelled:
            return _Shown(folder, error="This screen was cancelled. Start it again under Data.")
        try:
            return _Shown(folder, read_screen(folder, self.session.launch.scope))
        except (SbiosError, OSError) as error:
            return _Shown(folder, error=str(explained(error)))

    def _draw(self, seen: _Shown) -> None:
        self._seen, screen = seen, seen.screen
        self._cancel.visible, self._save.visible = bool(seen.doing), screen is not None
        self._table.visible = screen is not None
        self._status.display(note(seen.error, "bad") or note(seen.doing, "info"))
        if screen is None:
            self._title.display(heading(seen.folder.name, str(seen.folder)))
            self._notes.display("")
            return
        table, alpha = screen.table.set_index("exposure", drop=False), screen.settings.alpha
        table = table.assign(remarks=table["problem"] + table["warnings"]).sort_values("whole_brain_p", kind="stable")
        self._table.content = encode(table, _HEADINGS)
        title = (
            f"{seen.folder.name}: {(table['q'] <= alpha).sum():,} of {count(len(table), 'exposure')} at q ≤ {alpha:g}"
        )
        adjusted = ", ".join(screen.settings.confounders) or "nothing"
        about = f"Each is fitted alone, adjusted for {adjusted}. Click a row to open it as a run, or a heading to sort."
        self._title.display(heading(title, about))
        self._notes.display(
            join([*(note(text, "warn") for text in screen.warnings), small(without_flags(" ".join(screen.notes)))])
        )

    def open(self, exposure: str) -> None:
        session, screen = self.session, self._seen.screen if self._seen else None
        if screen is None:
            return

        def opened(run: Run) -> None:
            session.follow(run, "Live" if run.handle else "Brain")

        self._table.chosen = exposure
        work = partial(open_row, screen, exposure, session.registry, session.launch.scope)
        session.jobs.submit("row", work, opened, lambda error: self._status.display(note(str(error), "bad")))

    def _download(self) -> None:
        if self._seen and self._seen.screen:
            self.footer.download(TABLE, table_text(self._seen.screen.table).encode())
