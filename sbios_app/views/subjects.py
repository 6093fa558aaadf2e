"""Each subject's weight, influence and image, and a refit without some of them."""

from dataclasses import replace
from functools import partial

import pandas as pd

from sbios_app.figures.layers import SUBJECT, Layer, Painting, paint_layers
from sbios_app.state.answers import settings_to_refit
from sbios_app.state.picture import of_subject
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.state.shown import Shown
from sbios_app.state.subjects import DAMAGED, subject_table, worst_patches
from sbios_app.views.base import ResultView
from sbios_app.widgets.controls import button
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, encode, tick
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import cohort_size, count
from sbios_engine.errors import SbiosError
from sbios_engine.settings import Settings
from sbios_engine.studies.subjects import completed_image, without

_HEADINGS = (
    Heading("exclude", "Exclude", hint="Tick those to leave out of a new fit."),
    Heading("subject", "Subject"),
    Heading("weight", "Weight", 2, "1 over the subject's noise variance. It is 1 for all if the fit is not weighted."),
    Heading(
        "influence",
        "Influence",
        2,
        "The most that an exposure's map would move without them, in standard errors. 1 is large.",
    ),
    Heading("damage", "Damage", 1, "How far their image's worst patch lies from the others, in sd. Click to go there."),
    Heading("leverage", "Leverage", 2, "How unusual their covariates are, from 0 to 1."),
    Heading("coverage", "Coverage", "percent", "The share of a sample of voxels that their image has."),
    Heading("warnings", "Warnings"),
)
_ABOUT = (
    "Click a row to see its image, at its worst patch. "
    "Exclude one for a fault in its data, not for its effect on the result."
)


class SubjectsView(ResultView):
    by_column = True
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._result: Shown | None = None
        self._ticked: set[str] = set()
        self._patches = pd.DataFrame()
        self.slices = Slices("subjects", session.cursor, 2)
        self._table = TableWidget(caption="Subjects' influence", searchable=True)
        self._table.on_pick(self._pick)
        self._table.on_choice(self._tick)
        self._about, self._status = Text(), Text()
        self._refit = button(
            "", "A new run with the saved settings; this one is kept. Its methods say who was left out.", self._start
        )
        top = row(fill(self._about), self._refit, align="start")
        table = card("", "", top, self._status, fill(self._table))
        self.layout = row(fill(table), sized(column(self.slices.stacked()), "48vw"))

    def present(self, result: Shown) -> Draw:
        scene_of(result)
        if self._result is not None and self._result.model is result.model:
            return partial(self._keep, result)
        try:
            table, problem = subject_table(result, result.folder, self.session.launch.scope), ""
        except SbiosError as error:
            table, problem = pd.DataFrame({"subject": result.model.subjects}, result.model.subjects), str(error)
        headings = [one.worded(lambda text: text.replace("Subject", result.row_noun.capitalize())) for one in _HEADINGS]
        content = encode(table.assign(exclude=[tick(f"Exclude {one}", False) for one in table.index]), headings)
        return partial(self._draw, result, content, table, problem)

    def _keep(self, result: Shown) -> None:
        self._result = result
        if not self.slices.ready:
            self._show(self._table.chosen)

    def _draw(self, result: Shown, content: str, table: pd.DataFrame, problem: str) -> None:
        self._result, self._ticked, self._table.content = result, set(), content
        self._about.display(heading(cohort_size(result.model), _ABOUT))
        self._status.display(note(problem, "warn"))
        self._label()
        self._patches = worst_patches(table)
        first = table.index[0]
        self._show(first, go="warnings" in table and DAMAGED in table.loc[first, "warnings"])

    def _pick(self, subject: str) -> None:
        self._show(subject, go=True)

    def _show(self, subject: str, go: bool = False) -> None:
        """`go` moves the crosshair to the image's worst patch."""
        result, scope = self._result, self.session.launch.scope
        assert result is not None
        self._table.chosen = subject

        def work() -> list[Painting]:
            values, imputed = completed_image(result.folder, result, subject, scope)
            (mean,) = paint_layers(result, [Layer("mean")])
            (own,) = paint_layers(result, [Layer(SUBJECT)], {SUBJECT: values})
            return [replace(of_subject(own, subject, imputed), title=f"{result.row_noun.capitalize()} {subject}"), mean]

        def done(paintings: list[Painting]) -> None:
            self.slices.display(scene_of(result), paintings, at=result.strongest)
            if go and subject in self._patches.index:
                self.session.cursor.move_to_row(self._patches.loc[subject])

        self.session.jobs.submit("subject", work, done, self._failed)

    def _tick(self, subject: str, _: str, ticked: bool) -> None:
        self._ticked = self._ticked | {subject} if ticked else self._ticked - {subject}
        self._label()

    def _label(self) -> None:
        assert self._result is not None
        whom = count(len(self._ticked), self._result.row_noun) if self._ticked else "those ticked"
        self._refit.param.update(label=f"Refit without {whom}", disabled=not self._ticked)

    def _start(self) -> None:
        session, result = self.session, self._result
        assert result is not None
        folder, ticked, scope = result.folder, sorted(self._ticked), session.launch.scope

        def launch(settings: Settings) -> None:
            home = session.registry.free_folder(
                session.launch.workspace, f"{folder.name}-without-{len(settings.exclude)}"
            )
            try:
                run = session.registry.start(settings, home, session.launch.scope)
            except SbiosError as error:
                self._failed(error)
            else:
                session.follow(run, "Live" if settings.offers.sampled else "Brain")

        def work() -> Settings:
            fitted = settings_to_refit(folder, result.saved.settings, scope)
            return without(folder, replace(result.saved, settings=fitted), ticked, scope)

        session.jobs.submit("refit", work, launch, self._failed)

    def _failed(self, error: SbiosError) -> None:
        self._status.display(note(str(error), "bad"))
