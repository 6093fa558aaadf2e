"""What one browser tab is looking at."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import param

from sbios_app.access import Launch
from sbios_app.figures.scene import Scene
from sbios_app.figures.surfaces import model_scene
from sbios_app.state.cursor import Cursor
from sbios_app.state.display import Display
from sbios_app.state.jobs import Jobs
from sbios_app.state.registry import Registry, Run
from sbios_app.state.shown import Shown
from sbios_engine.errors import SbiosError
from sbios_engine.folder.snapshot import Snapshot
from sbios_engine.model import Model
from sbios_engine.result.result import Result
from sbios_engine.studies.screen_folder import is_screen

Draw = Callable[[], object]

NOT_OF_THE_RUN = ("Compare", "Screen")  # the views that hide its bars
_POLL_SECONDS = 0.35
_SHARED_CHOICES = ("alpha", "min_cluster_size", "units")  # by a run and its answers
_scenes: WeakKeyDictionary[Model, Scene] = WeakKeyDictionary()


def scene_of(result: Result) -> Scene:
    """Built once for all tabs, and dropped with the model."""
    model = result.model
    if model not in _scenes:
        _scenes[model] = model_scene(model)
    return _scenes[model]


@dataclass(frozen=True, eq=False)
class Frame:
    """A run at one moment. The snapshot tells how it is going; all that is said of its maps comes from `result`."""

    run: Run
    snapshot: Snapshot
    result: Shown | None
    choices: dict[str, Any]
    by_column: bool = False


class Session(param.Parameterized):
    """Polls the run in a worker, where `prepare` does the visible view's arithmetic too. The next tick draws it."""

    view = param.String("Data")
    run = param.Parameter()
    frame = param.Parameter()
    screen = param.Parameter(doc="The folder of the screen that is open, beside the run")
    problem = param.String(doc="Why the run can't be read or controlled just now")
    drawn = param.Event(doc="The visible view has caught up with a refresh or a new frame")

    def __init__(self, launch: Launch, registry: Registry) -> None:
        super().__init__()
        self.launch, self.registry = launch, registry
        self.jobs = Jobs()
        self.cursor = Cursor()
        self.prepare: Callable[[Frame | None, bool], Draw | None] = lambda frame, changed: None
        self.choices: dict[str, Any] = {}  # replaced, never changed in place
        self.by_column = False  # whether the visible view needs one of a run's columns, and not their joint test
        self.display = Display()
        self._stale = True
        self._waiting: list[Draw] = []
        self._unreadable = False
        self._polled = 0.0

    @property
    def result(self) -> Shown | None:
        return self.frame.result if self.frame else None

    def follow(self, run: Run, view: str | None = None) -> None:
        if run is not self.run:
            self.choices, self.display, self._waiting = {}, self.display.without_units(), []
            self.param.update(run=run, frame=None, problem="", view=view or self.view)
        self.view = view or self.view
        self.refresh()

    def follow_relative(self, run: Run, view: str | None = None) -> None:
        """Go from a run to one of its answers, or back, at the same thresholds."""
        shared = {name: value for name, value in self.choices.items() if name in _SHARED_CHOICES}
        if run is not self.run:
            self.follow(run, view)
            self.choices = shared
        self.follow(run, view)

    def open(self, folder: Path, view: str | None = None) -> None:
        """A run's folder, or a screen's."""
        if is_screen(checked := self.launch.scope.check(folder)):
            self.show_screen(checked.resolve())
        else:
            self.follow(self.registry.open(folder, self.launch.scope), view)

    def show_screen(self, folder: Path) -> None:
        self.screen = folder  # first, since it adds the view's tab
        self.view = "Screen"
        self.refresh()

    def resume(self, draws: int | None = None) -> None:
        """Go on with a paused or ended run."""
        self.problem = ""
        try:
            if self.run.handle:
                self.run.handle.resume()
            else:
                self.registry.resume(self.run, self.launch.scope, draws)
        except SbiosError as error:
            self.problem = str(error)
        self.refresh()

    def choose(self, **choices: Any) -> None:
        """Summarise the run another way, as `Result.using` does. An InputError leaves all as it was."""
        if shown := self.result:
            # These two are in the units of the exposure that they were typed for.
            void = ("change", "effect_size") if "exposure" in choices else ()
            wanted = {name: value for name, value in self.choices.items() if name not in void} | choices
            Shown.of(shown.saved, shown.folder, wanted, self.by_column)
            self.choices = wanted
            if "exposure" in choices:
                self.display = self.display.without_units()
            self.refresh()

    def once_drawn(self, action: Draw) -> None:
        """Act when the page has caught up with its controls: the click that asks for a file may also enter a new α."""
        if self._stale:
            self._waiting.append(action)
        else:
            action()

    def refresh(self) -> None:
        """Draw the visible view again, even if the run has not changed."""
        self._stale = True
        self._poll()

    def tick(self) -> None:
        self.jobs.collect()
        if not self.jobs.busy("frame") and time.monotonic() - self._polled >= _POLL_SECONDS:
            self._poll()

    def _poll(self) -> None:
        self._polled = time.monotonic()
        run, last, choices, stale, prepare = self.run, self.frame, self.choices, self._stale, self.prepare
        by_column = self.by_column

        def work() -> tuple[Frame | None, Draw | None]:
            frame = _next_frame(run, last, choices, by_column) if run else None
            return frame, prepare(frame, stale or (frame and frame.result) is not (last and last.result))

        self.jobs.submit("frame", work, self._arrived, self._failed)

    def _arrived(self, news: tuple[Frame | None, Draw | None]) -> None:
        frame, draw = news
        awaited, self._stale = self._stale or frame is not self.frame, False
        if self._unreadable:
            self._unreadable, self.problem = False, ""
        if frame is not self.frame:
            self.frame = frame
        if draw:
            draw()
        if awaited:
            self.drawn = True
        waiting, self._waiting = self._waiting, []
        for action in waiting:
            action()

    def _failed(self, error: SbiosError) -> None:
        self._waiting = []
        if error.field in self.choices:  # from a link, or made before the run was fitted again
            self.choices, self.problem = {}, f"{error} The run's saved rule and first exposure are shown instead."
            return
        self._unreadable, self.problem = True, str(error)
        self.drawn = True
        self._polled += 2  # No hurry to fail again.


def _next_frame(run: Run, last: Frame | None, choices: dict[str, Any], by_column: bool) -> Frame:
    """Reuses the last frame, or its result with all that it has worked out, when only the progress has moved."""
    snapshot = run.snapshot()
    if last and last.run is run and last.choices is choices and _suits(last, by_column):
        before = last.snapshot
        if snapshot is before:
            return last
        ended = snapshot.progress.status == "finished", before.progress.status == "finished"
        same = all(getattr(snapshot, part) is getattr(before, part) for part in ("model", "posterior", "preview"))
        if same and ended[0] == ended[1]:
            return Frame(run, snapshot, last.result, choices, last.by_column)
    result = None
    if so_far := snapshot.result or snapshot.early:
        result = Shown.of(so_far, run.folder, choices, by_column)
        _ = result.all_warnings, result.finding  # Every view shows them, and they are too slow for the event loop.
    return Frame(run, snapshot, result, choices, by_column)


def _suits(frame: Frame, by_column: bool) -> bool:
    model = frame.snapshot.model or frame.snapshot.preview
    return frame.by_column == by_column or model is None or not model.joint_tests
