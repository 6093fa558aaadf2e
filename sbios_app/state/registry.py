"""Runs belong to the server process, so that a reload or a second tab finds them, and closing a tab stops nothing."""

import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from weakref import WeakValueDictionary

from sbios_app.state.jobs import explained
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.folder.names import MODEL
from sbios_engine.folder.reader import RunReader, is_run
from sbios_engine.folder.snapshot import ACTIVE, Snapshot
from sbios_engine.model import Model
from sbios_engine.run.asking import PlannedAnswer
from sbios_engine.run.launch import RunHandle, launch, relaunch
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.simulate.deferred import simulate_if_planned
from sbios_engine.studies.screen_folder import is_screen

Report = Callable[[str, int, int], None]


class Task:
    """Long work, such as a check, in its own thread. `work(report)` calls `report(stage, done, total)` as it goes."""

    def __init__(self, work: Callable[[Report], object]) -> None:
        self._progress = ("Starting", 0, 0)
        self.error: str | None = None
        self.cancelled = False
        self._thread = threading.Thread(target=self._run, args=(work,), name="sbios-check", daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    @property
    def doing(self) -> str:
        if self.cancelled:
            return "Stopping…"
        stage, done, total = self._progress
        return stage + (f": {done:,} of {total:,}" if total else "")

    def cancel(self) -> None:
        self.cancelled = True

    def _report(self, stage: str, done: int, total: int) -> None:
        if self.cancelled:
            raise SbiosError("Cancelled.")
        self._progress = (stage, done, total)

    def _run(self, work: Callable[[Report], object]) -> None:
        try:
            work(self._report)
        except Exception as error:
            self.error = None if self.cancelled else str(explained(error))


class Run:
    """A run folder as every tab sees it, whether this process is writing it or only reading it."""

    def __init__(self, folder: Path, source: RunHandle | RunReader, scope: Scope, pace: float | None = None) -> None:
        self.folder, self.source, self._scope, self.pace = folder, source, scope, pace
        self.tasks: dict[str, Task] = {}
        self.preview: Model | None = None  # an unsampled answer's, which stays in sight as it starts again to sample
        self._reading = threading.Lock()

    @property
    def handle(self) -> RunHandle | None:
        """The controls, while this process is running it."""
        source = self.source
        return source if isinstance(source, RunHandle) and source.status in ACTIVE else None

    @property
    def working(self) -> bool:
        return self.handle is not None or any(task.running for task in self.tasks.values())

    def snapshot(self) -> Snapshot:
        """May read files. A run that ended here is read from disk once another process has been at its folder."""
        with self._reading:
            source = self.source
            if isinstance(source, RunHandle) and source.superseded and is_run(self.folder):
                self.source = RunReader(self.folder, self._scope)
            snapshot = self.source.snapshot()
            if self.preview and self.handle and snapshot.posterior is None:
                return replace(snapshot, preview=self.preview)
            return snapshot


class Registry:
    """Holds on to the latest run and those at work. Any other lasts only while a tab shows it."""

    def __init__(self) -> None:
        self.latest: Run | None = None
        self.queues: dict[tuple[Path, str], Task] = {}  # by a run, and a question that has several answers
        self.unsampled: set[Path] = set()  # those answers' folders, each to be sampled once it is looked at
        self.screens: dict[Path, Task] = {}  # those that were started here, by folder
        self._runs: WeakValueDictionary[Path, Run] = WeakValueDictionary()
        self._held: list[Run] = []
        self._lock = threading.RLock()

    def start(
        self,
        settings: Settings,
        folder: Path,
        scope: Scope,
        pace: float | None = None,
        before: Callable[[Report], object] | None = None,
    ) -> Run:
        folder = scope.check(folder, "out").resolve()
        with self._lock:
            if (known := self._runs.get(folder)) is not None and known.working:
                raise InputError(f"A run is already being written to {folder}. Choose another folder.", "out")
            if is_run(folder) and (folder / MODEL).exists():
                raise _taken(folder, "run")
            return self._keep(Run(folder, launch(settings, folder, scope=scope, pace=pace, before=before), scope, pace))

    def adopt(self, handle: RunHandle, scope: Scope) -> Run:
        """A run that was started from Python, so that its tabs can pause and stop it."""
        folder = scope.check(handle.folder).resolve()
        with self._lock:
            run = self._runs.get(folder) or Run(folder, handle, scope)
            if run.handle is None:
                run.source = handle
            return self._keep(run)

    def open(self, folder: Path, scope: Scope) -> Run:
        """The run in `folder`."""
        folder = scope.check(folder).resolve()
        with self._lock:
            run = self._runs.get(folder)
            if run is None:
                if not is_run(folder):
                    raise InputError(f"{folder} holds no run. Choose a folder that `sbios fit --out` wrote.")
                run = Run(folder, RunReader(folder, scope), scope)
            return self._keep(run)

    def answer(self, plan: PlannedAnswer, scope: Scope, preview: Model | None = None) -> Run:
        """Start a planned answer, unless it is finished or going already."""
        folder = scope.check(plan.folder, "ask").resolve()
        with self._lock:
            run = self._runs.get(folder)
            if plan.ready or (run is not None and run.working):
                return self.open(folder, scope)
            handle = plan.launch(scope)
            run = run or Run(folder, handle, scope)
            run.preview, run.source = preview, handle
            return self._keep(run)

    def queue(self, key: tuple[Path, str], work: Callable[[Report], object]) -> None:
        """Start working through a question's answers, unless that is going on already."""
        with self._lock:
            going = {other: task for other, task in self.queues.items() if task.running}
            self.queues = going if key in going else going | {key: Task(work)}

    def screen(self, folder: Path, work: Callable[[Report], object]) -> None:
        with self._lock:
            if folder in self.screens and self.screens[folder].running:
                raise InputError(f"A screen is already being written to {folder}. Choose another folder.", "out")
            if is_screen(folder):
                raise _taken(folder, "screen")
            self.screens[folder] = Task(work)

    def resume(self, run: Run, scope: Scope, draws: int | None = None) -> None:
        """Go on from the checkpoint, with `draws` more a chain if given."""
        with self._lock:
            if run.handle is None:
                before = partial(simulate_if_planned, run.folder, scope)
                run.source = relaunch(run.folder, draws=draws, scope=scope, from_drawn=True, before=before)
                run.pace = None
            self._keep(run)

    def check(self, run: Run, name: str, work: Callable[[Report], object]) -> None:
        """Start a check, unless it is going already."""
        with self._lock:
            if name not in run.tasks or not run.tasks[name].running:
                run.tasks[name] = Task(work)
            self._keep(run)

    def known(self) -> list[Run]:
        with self._lock:
            return list(self._runs.values())

    def free_folder(self, parent: Path, name: str) -> Path:
        """A folder named after `name`, made safe, that neither exists nor is about to."""
        stem = re.sub(r"\W+", "-", name).strip("-")[:60] or "run"
        candidates = (parent / (stem if n == 1 else f"{stem}-{n}") for n in count(1))
        return next(path for path in candidates if not path.exists() and path.resolve() not in self._runs)

    def _keep(self, run: Run) -> Run:
        self._runs[run.folder] = self.latest = run
        self._held = [other for other in self._held if other.working and other is not run] + [run]
        return run


def _taken(folder: Path, kind: str) -> InputError:
    """The engine's own message offers --overwrite, and the dashboard replaces nothing."""
    return InputError(f"{folder} already holds a {kind}. Choose another folder, or open that one under Runs.", "out")


REGISTRY = Registry()
