"""Earlier runs, and the one in view: what was run, and its files."""

import shlex
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
from markupsafe import Markup
from panel.viewable import Viewable

from sbios_app.figures.caption import adjusted_for
from sbios_app.figures.layers import kind_of
from sbios_app.report.commands import permutation_command
from sbios_app.state import exports
from sbios_app.state.answers import origin_at, settings_to_refit
from sbios_app.state.catalogue import catalogue
from sbios_app.state.jobs import explained
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.state.shown import Shown
from sbios_app.views.base import View
from sbios_app.views.file_browser import FileBrowser
from sbios_app.widgets.controls import button, entry, offer, select, typed_in
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, command, facts, heading, join, note
from sbios_app.wording import run_name
from sbios_engine.errors import SbiosError, listing
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import describe_errors, describe_voxelwise, p_text
from sbios_engine.result.sizes import describe_mean
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings

_LISTING_SECONDS = 3
_HEADINGS = (
    Heading("name", "Run"),
    Heading("status", "Status"),
    Heading("exposure", "Exposure or question"),
    Heading("method", "Method"),
    Heading("subjects", "Images", "count"),
    Heading("started", "Started, UTC"),
    Heading("verdict", "Verdict"),
)


class RunsView(View):
    """`reuse` takes settings to the Data view, and `compare` a folder to the Compare view."""

    def __init__(
        self, session: Session, footer: Footer, reuse: Callable[[Settings], object], compare: Callable[[Path], object]
    ) -> None:
        super().__init__(session, footer)
        self._listed: tuple[object, float] = (None, 0.0)
        self._table = TableWidget(caption="Runs", searchable=True)
        self._table.on_pick(self._open)
        self._error, self._title, self._details, self._status = Text(), Text(), Text(), Text()
        self._path = entry("", "Open a run from elsewhere, even one that sbios fit is still writing.", "Another folder")
        self._path.param.watch(lambda _: self._open_typed(), "value")
        about = Text(heading("Runs", f"Click one to open it. New runs go in {session.launch.workspace}"))
        browse = button("Browse", "Pick a run's folder on the server.", self._browse)
        top = row(fill(about), sized(self._path, "220px"), browse, gap=6, align="start")
        self._list = fill(card("", "", top, self._error, fill(self._table)))
        self._browser = FileBrowser(session, self._browsed)
        self._browser.layout.visible = False
        self._resume = button("Resume run", "Go on from its last checkpoint.", session.resume)
        self._stop = button("Stop run", "End it and keep its draws.", self._stop_run)
        self._actions = row(
            button("View maps", "Go to the Brain view.", lambda: session.param.update(view="Brain")),
            button("Compare", "Add this run to the Compare view.", lambda: compare(session.run.folder)),
            button("Reuse settings", "Fill the Data form from it.", partial(self._reuse, reuse)),
            self._resume,
            self._stop,
            gap=6,
        )
        self._downloads = self._download_controls()
        self._actions.visible = self._downloads.visible = False
        details = fill(column(self._details, kind="scroll", css="padding-top: 6px;"))
        side = card("", "", self._title, self._actions, details, self._downloads, self._status)
        self.layout = row(self._list, self._browser.layout, sized(side, "clamp(430px, 30vw, 600px)"))

    def _download_controls(self) -> Viewable:
        def saver(label: str, hint: str, make: Callable[[Result, Path], exports.Download]) -> Viewable:
            return fill(button(label, hint, partial(self.download, make, self._status)))

        self._map = select("", [], "The map to download.")
        report, both = (partial(make, scope=self.session.launch.scope) for make in (exports.report, exports.everything))
        one = saver(
            "Map", "NIfTI, GIFTI or CIFTI, as the data were.", lambda r, f: exports.one_map(r, f, self._map.value)
        )
        files = row(
            saver("Report", "One HTML file with maps, tables, diagnostics and a methods paragraph.", report),
            saver("Region table", "As TSV.", exports.region_table),
            saver("Cluster table", "As TSV.", exports.cluster_table),
            saver("Everything", "Every exposure's maps, tables and checks, and the report, in a zip file.", both),
            gap=6,
        )
        title = Text(heading("Download", "Files follow the selection rule at the top of the page."))
        return column(title, row(fill(self._map, 3.18), one, gap=6), files, gap=6)

    def _reuse(self, reuse: Callable[[Settings], object]) -> None:
        session = self.session
        if session.frame is None:  # another run is being opened
            return
        work = partial(settings_to_refit, session.run.folder, session.frame.snapshot.settings, session.launch.scope)
        session.jobs.submit("reuse", work, reuse, lambda error: self._status.display(note(str(error), "bad")))

    def _open(self, folder: str | Path) -> None:
        try:
            self.session.open(Path(folder))
            self._error.display("")
        except (SbiosError, OSError) as error:
            self._error.display(note(str(explained(error)), "bad"))

    def _open_typed(self) -> None:
        if typed := typed_in(self._path):
            self._open(Path.home() / typed[2:] if typed.startswith("~/") else typed)

    def _browse(self) -> None:
        self._browser.open("Choose a run", "run")
        self._list.visible, self._browser.layout.visible = False, True

    def _browsed(self, folder: Path | None) -> None:
        self._list.visible, self._browser.layout.visible = True, False
        if folder:
            self._open(folder)

    def _stop_run(self) -> None:
        if handle := self.session.run.handle:
            handle.stop()

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        state, runs = frame and (frame.run.folder, frame.snapshot.progress.status), None
        if state != self._listed[0] or time.monotonic() - self._listed[1] > _LISTING_SECONDS:
            opened = [run.folder for run in self.session.registry.known()]
            runs = catalogue(self.session.launch, opened, with_screens=True)
        elif not changed:
            return None
        return partial(self._draw, frame, state, runs, _details(frame, self.session.launch.scope) if frame else "")

    def _draw(self, frame: Frame | None, state: object, runs: pd.DataFrame | None, details: str) -> None:
        if runs is not None:
            self._listed = (state, time.monotonic())
            self._table.display(runs, _HEADINGS, "No run yet. Start one under Data.")
        self._details.display(details)
        self._actions.visible, self._downloads.visible = frame is not None, bool(frame and frame.result)
        if frame is None:
            self._title.display(heading("No run is open", "Its settings and downloads will be here."))
            return
        self._table.chosen = str(frame.run.folder)
        self._title.display(heading(run_name(frame.run.folder), str(frame.run.folder)))
        self._stop.visible = frame.run.handle is not None
        self._resume.visible = frame.snapshot.progress.status in ("stopped", "interrupted", "failed")
        if result := frame.result:
            offer(self._map, {result.worded(kind_of(name, result).title): name for name in result.map_names})


def _terms(result: Shown) -> dict[str, str]:
    """A question may be about a confounder, so it is not said to be adjusted for them."""
    if result.model.question:
        return {"Model": ", ".join((*result.settings.exposure, *result.settings.confounders))}
    return {"Adjusted for": ", ".join(adjusted_for(result)) or "nothing"}


def _command(frame: Frame, scope: Scope) -> str:
    folder = frame.run.folder
    with suppress(SbiosError):  # a run whose inputs were refused leaves no folder
        if origin := origin_at(folder, scope):
            return shlex.join(["sbios", "ask", str(origin.run_folder(folder)), origin.asked])
    return frame.snapshot.settings.command(str(folder))


def _details(frame: Frame, scope: Scope) -> Markup:
    settings, result = frame.snapshot.settings, frame.result
    typed = command(_command(frame, scope))
    if result is None:
        return typed
    model, space, rows = result.model, result.model.space, f"{result.row_noun.capitalize()}s"
    about = {
        "Effect": result.units,
        **_terms(result),
        rows: f"{len(model.subjects):,} used, {len(model.remarks.dropped_subjects):,} dropped",
        result.worded("Voxels"): f"{len(space.voxels):,} in {len(space.region_names):,} regions of {space.atlas}",
        "Selected": result.worded(f"{int(result.values('selected').sum()):,} voxels"),
    }
    if model.tested:
        about["Whole-brain p"] = p_text(result.whole_brain_p).removeprefix("p ").removeprefix("= ")
    if result.sampled:
        about["Draws"] = f"{result.n_draws:,} × {settings.n_chains}"
    notes = [describe_voxelwise(result), describe_mean(result), result.noise_text, describe_errors(result)]
    notes = [*map(result.worded, filter(None, notes)), result.rule_text, *model.remarks.notes]
    notes += [
        result.worded(f"Voxels left out, {reason}: {n:,}") for reason, n in model.remarks.dropped_voxels.items() if n
    ]
    if model.remarks.dropped_subjects:
        notes.append(
            f"{rows} dropped:" + listing(f"{name}: {why}" for name, why in model.remarks.dropped_subjects.items())
        )
    messages = [*(note(text, "warn") for text in result.warnings), note("\n".join(notes))]
    return join([facts(about), *messages, typed, *map(command, permutation_command(result, str(result.folder)))])
