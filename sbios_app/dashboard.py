"""The page: tabs, the run bar and one view at a time, all refreshed by one periodic callback."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import panel as pn
from markupsafe import Markup
from panel.viewable import Viewable

from sbios_app.access import Launch, current_launch, is_open_to_others, refusal
from sbios_app.state import link
from sbios_app.state.jobs import explained
from sbios_app.state.registry import REGISTRY, Registry
from sbios_app.state.session import Session
from sbios_app.views.ask_bar import AskBar
from sbios_app.views.base import View
from sbios_app.views.brain import BrainView
from sbios_app.views.checks import ChecksView
from sbios_app.views.clusters import ClustersView
from sbios_app.views.compare import CompareView
from sbios_app.views.convergence import ConvergenceView
from sbios_app.views.data import DataView
from sbios_app.views.finding_bar import FindingBar
from sbios_app.views.live import LiveView
from sbios_app.views.regions import RegionsView
from sbios_app.views.run_bar import RunBar
from sbios_app.views.runs import RunsView
from sbios_app.views.score_bar import ScoreBar
from sbios_app.views.screen import ScreenView
from sbios_app.views.selection_bar import SelectionBar
from sbios_app.views.subjects import SubjectsView
from sbios_app.widgets.connection import Connection
from sbios_app.widgets.controls import segments
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import column, fill, row
from sbios_app.widgets.text import Text, heading
from sbios_engine.errors import SbiosError
from sbios_engine.folder.reader import is_run
from sbios_engine.settings import Settings
from sbios_engine.studies.screen_folder import is_screen

_TICK_MS = 100
_OPEN_TO_OTHERS = "Other users of this machine can open this page. For a private one, use sbios app."
_WINDOW = "position: fixed !important; inset: 0; width: auto !important; height: auto !important; overflow: auto;"
_SMALLEST = "min-width: 1240px !important; min-height: 600px !important;"


def create_page() -> Viewable:
    """The dashboard for one browser tab, or only the reason why that browser may not see it."""
    if pn.state.curdoc is not None:
        pn.state.curdoc.title = "SBIOS"
        # Bokeh would join a new session to the old page. `Connection` loads the page again.
        pn.state.curdoc.config.update(reconnect_session=False, notify_connection_status=False)
    if reason := refusal():
        return pn.pane.Str(reason, styles={"white-space": "pre-wrap"})
    dashboard = Dashboard(current_launch(), REGISTRY)
    dashboard.restore({name: values[0].decode(errors="replace") for name, values in pn.state.session_args.items()})

    def start_ticking() -> None:
        # In the background, it skips Panel's count of busy callbacks, which costs more than an idle tick.
        pn.io.PeriodicCallback(callback=dashboard.tick, period=_TICK_MS, background=True).start()

    # Not sooner: Panel drops held changes that are made while the browser is still loading the page.
    pn.state.onload(start_ticking)
    return dashboard.layout


def _is_table(opened: Path | None) -> bool:
    return opened is not None and not is_run(opened) and not is_screen(opened)


class Dashboard:
    def __init__(self, launch: Launch, registry: Registry) -> None:
        self.session = session = Session(launch, registry)
        self._footer = Footer(notice=_OPEN_TO_OTHERS * is_open_to_others())
        self.connection = Connection(self._restore_form)
        self._kept_form: dict[str, Any] | None = None  # from before a reload, until Data is opened
        self._makers: dict[str, Callable[[Session, Footer], View]] = {
            "Data": DataView,
            "Screen": ScreenView,
            "Live": LiveView,
            "Brain": BrainView,
            "Convergence": ConvergenceView,
            "Regions": RegionsView,
            "Clusters": ClustersView,
            "Subjects": SubjectsView,
            "Checks": ChecksView,
            "Compare": CompareView,
            "Runs": partial(RunsView, reuse=self._reuse, compare=self._compare),
        }
        self._views: dict[str, View] = {}
        self._slots = {name: fill(column()) for name in self._makers}
        self._placeholder = fill(Text(css_classes=["centre"]))
        self._tabs = segments(self._tab_names(), "", "tabs")
        self._tabs.link(session, value="view", bidirectional=True)
        brand = Text(Markup('<span class="brand">SBIOS</span>'))
        header = row(brand, fill(self._tabs), SelectionBar(session).layout, kind="bar", align="center")
        body = fill(column(*self._slots.values(), self._placeholder, css="padding: 8px;"))
        self.asking = AskBar(session)
        bars = RunBar(session, self.asking.answers).layout, FindingBar(session, self.asking).layout
        page = fill(column(header, *bars, ScoreBar(session).layout, body, self._footer, gap=0, css=_SMALLEST))
        self.layout = column(page, self.connection, gap=0, css=_WINDOW)
        self._footer.on_key(self._press)
        session.param.watch(lambda _: self._switch(), "view")
        session.param.watch(lambda _: self._tabs.param.update(options=self._tab_names()), "screen")
        session.param.watch(lambda *_: self._arrange(), ["run", "drawn"])
        session.param.watch(lambda _: self.connection.frame_sent(), "drawn")

    def restore(self, query: Mapping[str, str]) -> None:
        """Open the run that the address names, else the server's latest, else what the dashboard was started on."""
        session, opened = self.session, self.session.launch.opened
        folder, view = query.get("run"), query.get("view")
        try:
            if screen := query.get("screen"):
                session.screen = session.launch.scope.check(Path(screen)).resolve()
            elif opened is not None and is_screen(opened):
                session.screen = opened.resolve()
            if folder:
                session.open(Path(folder))
            elif session.registry.latest is not None:
                session.follow(session.registry.latest)
            elif opened is not None and is_run(opened):
                session.open(opened)
        except (SbiosError, OSError) as error:
            session.problem = str(explained(error))
        link.restore(session, query)
        usual = "Data" if session.run is None else "Live" if session.run.handle else "Brain"
        if session.screen and not folder:
            usual = "Screen"
        session.view = view if view in self._tab_names() else usual
        if _is_table(opened):
            self._data().form.set(table=str(opened))
        self._switch()
        self._arrange()

    def tick(self) -> None:
        with pn.io.hold():
            self.session.jobs.collect()
            # A slow browser skips frames. Were they queued, the answer to a click would wait behind them all.
            if self.connection.ready:
                self.session.tick()
            self.asking.tick()
            self._footer.query = link.query_of(self.session)
            self._keep_form()
            self.connection.keep_alive()

    def view(self, name: str) -> View:
        if name not in self._views:
            self._views[name] = self._makers[name](self.session, self._footer)
        return self._views[name]

    def _tab_names(self) -> list[str]:
        return [name for name in self._makers if name != "Screen" or self.session.screen]

    def _switch(self) -> None:
        """The last view stays in sight until this one is drawn, so that it never shows another moment's maps."""
        current = self.view(self.session.view)
        self._refill()
        self.session.prepare, self.session.by_column = current.prepare, current.by_column
        for name, view in self._views.items():
            if view.slices is not None:
                view.slices.active = name == self.session.view
        self.session.refresh()

    def _arrange(self) -> None:
        """Show the chosen view, or what stands in its way. A view joins the page whole, as each addition is slow."""
        current, frame = self.view(self.session.view), self.session.frame
        obstacle = current.obstacle(frame)
        self._placeholder.display(heading(*obstacle) if obstacle else "")
        for name, slot in self._slots.items():
            view = self._views.get(name)
            slot.visible = view is current and not obstacle
            if slot.visible and not slot.objects:
                slot.append(fill(current.layout))
        self._footer.shown = self.session.view
        shown = self.session.result if self.session.view not in ("Data", "Screen", "Compare") else None
        self._footer.nouns = list(shown.model.space.grid.nouns) if shown else Footer.nouns
        self._footer.keys = not obstacle and current.slices is not None

    def _press(self, key: str) -> None:
        slices = self.view(self.session.view).slices
        if slices is not None and slices.ready:
            with pn.io.hold():
                slices.cursor.press(key)

    def _data(self) -> DataView:
        view = self.view("Data")
        assert isinstance(view, DataView)
        return view

    def _keep_form(self) -> None:
        if "Data" in self._views and (typed := self._data().typed) is not None:
            self.connection.kept = json.dumps({"opened": str(self.session.launch.opened), "form": typed})

    def _restore_form(self, text: str) -> None:
        """A table that the server has since been started on comes before the form."""
        with suppress(ValueError, KeyError, TypeError):
            kept, opened = json.loads(text), self.session.launch.opened
            if not _is_table(opened) or kept["opened"] == str(opened):
                self._kept_form = dict(kept["form"])
        self._refill()

    def _refill(self) -> None:
        if self._kept_form is not None and "Data" in self._views:
            typed, self._kept_form = self._kept_form, None
            self._data().refill(typed)

    def _reuse(self, settings: Settings) -> None:
        self._kept_form = None
        self._data().reuse(settings)
        self.session.view = "Data"

    def _compare(self, folder: Path) -> None:
        view = self.view("Compare")
        assert isinstance(view, CompareView)
        view.add(folder)
        self.session.view = "Compare"
