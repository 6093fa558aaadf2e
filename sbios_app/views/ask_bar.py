"""The box that asks the run a question, and the menu of the run and its answers."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sbios_app.state.answers import Family, ask, family_of, sample_in_turn
from sbios_app.state.registry import Run
from sbios_app.state.session import Session
from sbios_app.widgets.controls import Asker, Edits, offer, select
from sbios_app.widgets.layout import row, sized
from sbios_app.widgets.styles import hinted
from sbios_app.widgets.text import Text, note, small
from sbios_app.wording import count
from sbios_engine.errors import SbiosError
from sbios_engine.folder.names import ANSWERS

_LISTING_SECONDS = 1.0
_ASK_HINT = (
    "Ask this model with no refit. Pick a question, or type one and press Enter: site[A] - site[B], "
    "age at sex=F, age from 50 to 60, age > 0."
)
_WITH_MAPS = ("Brain", "Regions", "Clusters")  # the views that show an answer before it has any draws


class AskBar:
    def __init__(self, session: Session) -> None:
        self._session, self._edits = session, Edits()
        self._family: Family | None = None
        self._listed = 0.0
        self._answer: Path | None = None  # of the question in the box
        self._error = ""
        self.box = sized(Asker(stylesheets=hinted(_ASK_HINT)), "clamp(240px, 19vw, 380px)")
        self.box.on_ask(self.ask)
        self.message = Text(styles={"padding": "8px 8px 0", "margin-left": "auto", "max-width": "720px"})
        hint = "The run and its answers, with what each selects under its saved rule."
        self.menu, self._progress = sized(select("", [], hint), "clamp(200px, 23vw, 400px)"), Text()
        self.answers = row(self.menu, self._progress, align="center")
        self.answers.visible = False
        self._edits.watch(self._picked, self.menu)
        session.param.watch(lambda _: self._run_changed(), "run")

    def ask(self, question: str) -> None:
        self._say("")
        if question and (run := self._session.run):
            find = partial(ask, run.folder, question, self._session.registry, self._session.launch.scope)
            self._go(find, _WITH_MAPS, asked=True)

    def tick(self) -> None:
        if time.monotonic() - self._listed > _LISTING_SECONDS and not self._session.jobs.busy("family"):
            self._list()

    def _picked(self) -> None:
        session = self._session
        self._go(partial(session.registry.open, Path(self.menu.value), session.launch.scope), (session.view,))

    def _go(self, find: Callable[[], Run], views: tuple[str, ...], asked: bool = False) -> None:
        """To a run, in the present view if that is among `views`, and else in the first."""
        session = self._session

        def found(run: Run) -> None:
            self.box.busy = False
            if asked:
                self._answer = run.folder
            session.follow_relative(run, session.view if session.view in views else views[0])

        self.box.busy = True
        session.jobs.submit("ask", find, found, self._failed)

    def _failed(self, error: SbiosError) -> None:
        self.box.busy = False
        self._say(str(error))

    def _run_changed(self) -> None:
        if self._answer and (run := self._session.run) and run.folder != self._answer:
            self._answer = None
            self.box.emptied += 1
        self._say("")
        self._list()

    def _list(self) -> None:
        self._listed = time.monotonic()
        run, last, registry, scope = self._session.run, self._family, self._session.registry, self._session.launch.scope
        if run is None:
            return

        jobs, work = self._session.jobs, partial(family_of, run.folder, last, registry, scope)
        jobs.submit("family", work, partial(self._draw, run), lambda _: self._unlisted(run))
        if run.folder in registry.unsampled and not jobs.busy("sample"):
            jobs.submit("sample", partial(sample_in_turn, run, registry, scope), lambda _: None, self._failed)

    def _unlisted(self, run: Run) -> None:
        """An answer may have been copied away from its run. A refused one has no folder, but needs a way back."""
        if self._family and run.folder.is_relative_to(self._family.run / ANSWERS):
            self._draw(run, self._family)
        else:
            self._family, self.box.offers, self.answers.visible = None, [], False

    def _draw(self, run: Run, family: Family) -> None:
        self._family = family
        self._progress.display(small(family.doing))
        self.box.offers = [list(pair) for pair in family.offers.items()]
        self.answers.visible = bool(family.answers) or run.folder != family.run
        titles = {family.run: f"The run, and {count(len(family.answers), 'answer')}"} | family.answers
        titles.setdefault(run.folder, run.folder.name)
        options: dict[str, str] = {}
        for folder, title in titles.items():
            options[f"{title} ({folder.name})" if title in options else title] = str(folder)
        if not self._session.jobs.busy("ask"):
            with self._edits.quietly():
                offer(self.menu, options, str(run.folder))
        self._say(self._error)

    def _say(self, error: str) -> None:
        self._error = error
        self.message.display(note(error or (self._family.failures if self._family else ""), "bad"))
