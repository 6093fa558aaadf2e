"""From a table on disk to a run: the form, with what its settings would do beside it."""

from functools import partial
from pathlib import Path
from typing import Any

from panel.viewable import Viewable

from sbios_app.state import form
from sbios_app.state.jobs import explained
from sbios_app.state.plan import ImagePlan, TablePlan, image_options, plan_images, plan_table
from sbios_app.state.registry import Run
from sbios_app.state.screens import start_screen
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.views.base import View
from sbios_app.views.cohort_preview import TYPE, CohortPreview
from sbios_app.views.file_browser import FileBrowser
from sbios_app.views.settings_form import SettingsForm
from sbios_app.views.welcome import Welcome
from sbios_app.widgets import controls
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.text import Text, command, heading, join, note, small
from sbios_app.wording import label
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.inputs.tables.columns import Column
from sbios_engine.settings import Settings
from sbios_engine.typed import as_text

_MANY_MEASURES = 10


class DataView(View):
    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._settings: Settings | None = None
        self._plan: TablePlan | None = None
        self._read: tuple[str | None, list[Column]] = (None, [])  # the last table that could be read
        self._left_out = ""  # what it could not take over from the one before
        self._touched = False
        self._images: ImagePlan | None = None
        self._images_for: dict[str, object] | None = None
        self._errors: dict[str, SbiosError | None] = {}  # by the step that found them
        self._launched: Run | None = None
        self._browsing: str | None = None
        self.form = SettingsForm(self._edited, self._browse)
        self._out = controls.entry(
            "Save in",
            "The run's folder. A bare name goes with the other runs; a path is read as the table's is.",
            "a new folder",
        )
        hint = "Fit each exposure alone with the confounders, and list them in a table. Type score* for many."
        self._screening = controls.checkbox("Screen the exposures one at a time", hint)
        controls.Edits().watch(self._edited, self._out)
        controls.Edits().watch(self._screening_chosen, self._screening)
        self._error, self._command = Text(), Text(hint="The same run from a shell, such as on a cluster.")
        self._go = controls.button("Start run", "Fit the model. It goes on if you close this tab.", self._start, True)
        fields = fill(column(self.form.layout, kind="scroll", css="padding-right: 2px;"))
        actions = row(fill(self._out), self._go, gap=6, align="end")
        side = card("", "", Text(heading("Your data")), fields, self._error, self._screening, actions)
        self._welcome = Welcome(session, self._show_run)
        self._browser: FileBrowser | None = None
        self._preview: CohortPreview | None = None
        self._stage = fill(column(self._welcome.layout))
        self.layout = row(sized(side, "clamp(320px, 21vw, 400px)"), self._stage)
        session.param.watch(lambda _: self._follow_failure(), "frame")

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        return None

    def reuse(self, settings: Settings) -> None:
        self._screening.value = False
        self.form.set(**form.entries_of(settings))

    @property
    def typed(self) -> dict[str, Any] | None:
        """All that the user has entered, for `refill`. None until they have entered anything."""
        if not self._touched:
            return None
        return self.form.entries | {"out": self._out.value, "screening": self._screening.value}

    def refill(self, typed: dict[str, Any]) -> None:
        self._out.value = str(typed.get("out") or "")
        self._screening.value = bool(typed.get("screening"))
        self.form.set(**form.usable(typed))

    def _screening_chosen(self) -> None:
        self.form.screening = self._screening.value
        self._go.label = "Start screen" if self._screening.value else "Start run"
        self.form.set()

    def _edited(self) -> None:
        self._touched, self._left_out = True, ""
        self._errors |= {"form": None, "run": None}
        try:
            self._settings = settings = form.settings_of(self.form.entries, self.form.screening)
        except InputError as error:
            self._settings, self._errors["form"] = None, error
            self.session.jobs.cancel("table")
        else:
            if settings.table is None:
                self._table_failed(None)
            else:
                work = partial(plan_table, settings, self.session.launch.scope, self._screening.value)
                self.session.jobs.submit("table", work, partial(self._table_read, settings), self._table_failed)
        self._show_messages()

    def _table_read(self, settings: Settings, plan: TablePlan) -> None:
        names = [one.name for one in plan.columns]
        lost = form.outlived(self.form.entries, self._read[1], plan.columns)
        if settings.table == self._read[0]:
            lost.pop("reference", None)  # Its column was made numeric, or the like, and the engine says so.
        self._read = settings.table, plan.columns
        self._plan, self._errors["table"] = plan, plan.error
        self.form.offer_columns(names, plan.repeated, settings.groups, form.other_terms(plan.columns))
        if lost:
            self._errors["table"] = None
            self.form.set(**form.without(self.form.entries, lost))
            items = ", ".join(dict.fromkeys(item for gone in lost.values() for item in gone))
            self._left_out = f"Taken out of the form, as not in this table: {items}."
            return
        if image_options(settings) != self._images_for:
            self._images, self._images_for, self._errors["images"] = None, image_options(settings), None
            self.session.jobs.cancel("images")
            if not plan.prepared:
                work = partial(plan_images, plan.table, settings, self.session.launch.scope)
                self.session.jobs.submit("images", work, self._images_read, self._images_failed)
        self._draw()

    def _table_failed(self, error: SbiosError | None) -> None:
        if error is not None and error.field is None:
            error.field = "table"
        self._plan = self._images = self._images_for = None
        self._errors |= {"table": error, "images": None}
        self.session.jobs.cancel("table")
        self.session.jobs.cancel("images")
        self.form.offer_columns([])
        self._draw()

    def _images_read(self, images: ImagePlan) -> None:
        self._images = images
        self._draw()

    def _images_failed(self, error: SbiosError) -> None:
        if error.field == "images" and self._seems_to_hold_measures():
            error.field = "features"
        # Forgetting the options makes the next edit look again, in case the files were mended.
        self._errors["images"], self._images_for = error, None
        self._draw()

    def _seems_to_hold_measures(self) -> bool:
        if self._plan is None or self.form.entries["images"] or self.form.entries["features"]:
            return False
        return sum(one.kind == "numeric" for one in self._plan.columns) >= _MANY_MEASURES

    def _draw(self) -> None:
        if self._plan and self._settings:
            if self._preview is None:
                self._preview = CohortPreview(self._declare, self._command_card())
                self.slices = self._preview.slices
                self._stage.append(self._preview.layout)
            self._preview.display(self._settings, self._plan, self._images, self.session.jobs.busy("images"))
        self._arrange()
        self._show_messages()

    def _arrange(self) -> None:
        self._welcome.layout.visible = self._browsing is None and self._plan is None
        if self._preview:
            self._preview.layout.visible = self._browsing is None and self._plan is not None
        if self._browser:
            self._browser.layout.visible = self._browsing is not None

    def _show_messages(self) -> None:
        errors = [error for error in self._errors.values() if error]
        unplaced = self.form.show_errors(errors)
        messages = join(note(text, "bad") for text in dict.fromkeys(map(str, unplaced)))
        # By name, since the field may be scrolled out of sight.
        fields = dict.fromkeys(f"“{label(error.field)}”" for error in errors if error.field)
        marked = f"See the message under {' and '.join(fields)}." if fields else ""
        self._error.display(join([note(self._left_out), messages or note(marked, "warn")]))
        self._command.display(command(self._command_text()) if self._settings else small(marked))

    def _command_card(self) -> Viewable:
        copy = controls.button("Copy", "Copy the command.", lambda: self.footer.copy(self._command_text()))
        text = column(self._command, kind="scroll", css="max-height: 54px !important;")
        return row(fill(text), copy, kind="card", align="center")

    def _command_text(self) -> str:
        text = self._settings.command(str(self._folder(self._settings))) if self._settings else ""
        return text.replace("sbios fit", "sbios screen", 1) if self._screening.value else text

    def _folder(self, settings: Settings) -> Path:
        workspace, typed = self.session.launch.workspace, controls.typed_in(self._out)
        if typed:
            # Anything but a bare name is a path, and starts where the table's does.
            return workspace / typed if Path(typed).name == typed else Path(typed).expanduser().absolute()
        name = "screen" if self._screening.value else "-".join([*settings.exposure[:1], settings.method])
        return self.session.registry.free_folder(workspace, name)

    def _declare(self, name: str, what: str, value: str) -> None:
        """Turn a choice in the table of columns into the settings that say the same."""
        if self._settings is None:
            return
        categorical = [other for other in self._settings.categorical if other.strip("`") != name]
        reference = [other for other in self._settings.reference if not other.strip("`").startswith(f"{name}=")]
        if what != TYPE:
            self.form.set(reference=as_text((*reference, f"{name}={value}")))
        elif value == "categorical":
            self.form.set(categorical=as_text((*categorical, name)))
        else:
            self.form.set(categorical=as_text(tuple(categorical)), reference=as_text(tuple(reference)))

    def _browse(self, name: str) -> None:
        if self._browser is None:
            self._browser = FileBrowser(self.session, self._browsed)
            self._stage.append(self._browser.layout)
        self._browsing = name
        self._browser.open(f"Choose the {name.replace('_', ' ')}")
        self._arrange()

    def _browsed(self, path: Path | None) -> None:
        name, self._browsing = self._browsing, None
        if name and path:
            self.form.set(**{name: str(path)})
        self._arrange()

    def _start(self) -> None:
        if self.session.view != "Data":  # A second click, made before the first one's run came into sight.
            return
        try:
            settings = form.settings_of(self.form.entries, self.form.screening)
            if settings.table is None:
                raise InputError("Choose a table first, or press Run demo.", "table")
            if not settings.exposure:
                raise InputError("Choose the variable of interest, or 'intercept' for a one-sample test.", "exposure")
            if not self.session.jobs.busy("table") and (known := self._errors.get("table")):
                raise known
            self._launch(settings)
        except (SbiosError, OSError) as error:
            self._errors["run"] = explained(error)
        else:
            self._errors["run"] = None
        self._show_messages()

    def _launch(self, settings: Settings) -> None:
        session, folder = self.session, self._folder(settings)
        if self._screening.value:
            session.show_screen(start_screen(settings, folder, session.registry, session.launch.scope))
        else:
            self._launched = session.registry.start(settings, folder, session.launch.scope)
            self._show_run(self._launched)

    def _show_run(self, run: Run) -> None:
        self.session.follow(run, "Live" if run.snapshot().settings.offers.sampled else "Brain")

    def _follow_failure(self) -> None:
        """Bring the user back to the field that made their run fail."""
        frame = self.session.frame
        if frame and frame.run is self._launched and frame.snapshot.progress.status == "failed":
            progress, self._launched = frame.snapshot.progress, None
            if progress.error_field:
                self._errors["run"] = InputError(str(progress.error), progress.error_field)
                self._show_messages()
                self.session.view = "Data"
