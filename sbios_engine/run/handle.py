"""A run in a background thread, and the handle that watches and steers it."""

import atexit
import concurrent.futures.thread  # noqa: F401  (registers its exit hook before ours, so ours runs first)
import logging
import threading
import time
from dataclasses import replace
from pathlib import Path

from sbios_engine.errors import InputError, RunError, SbiosError
from sbios_engine.files import explain
from sbios_engine.folder.names import PERMUTED, PROGRESS
from sbios_engine.folder.snapshot import Progress, Snapshot, Status
from sbios_engine.posterior.types import Posterior
from sbios_engine.result.result import Result
from sbios_engine.run.job import Job
from sbios_engine.run.monitor import Monitor, Stopped
from sbios_engine.store.stamps import stamp_all

_HEARTBEAT_SECONDS = 1.0
_LIVE_OVERHEAD = 0.02  # the most of the time that writing maps for followers may take
_LIVE_DRAWS = 16  # of the kept draws, per chain, that a follower in another process gets
_running: set["RunHandle"] = set()


class RunHandle:
    """Made by `start` and `resume`. Every method may be called from any thread."""

    def __init__(self, job: Job, keeper: object = None, resumed: bool = False) -> None:
        self._resumed = resumed  # if so, its folder stays even when its inputs are refused
        self._monitor = Monitor(Snapshot(Progress(), job.settings, job.folder.path, keeper=keeper))
        self._error: SbiosError | None = None
        self._ended = threading.Event()
        self._left: dict[str, str] | None = None  # the stamp of the progress file, as this run left it
        _running.add(self)
        threading.Thread(target=self._run, args=(job,), name="sbios-run", daemon=True).start()

    @property
    def folder(self) -> Path:
        return self._monitor.snapshot.folder

    @property
    def status(self) -> Status:
        """preparing, warmup, sampling, paused, finished, stopped or failed."""
        return self._monitor.snapshot.progress.status

    @property
    def superseded(self) -> bool:
        """Whether this run has ended, and its folder has since been resumed, tested or fitted again."""
        return self._ended.is_set() and self._progress_stamp() != self._left

    def _progress_stamp(self) -> dict[str, str] | None:
        try:
            return stamp_all([self.folder / PROGRESS, self.folder / PERMUTED])
        except OSError:
            return None

    def snapshot(self) -> Snapshot:
        """The run as it is now; its `result` has the maps so far."""
        return self._monitor.snapshot

    def pause(self) -> None:
        """Ask the run to wait, which it does after its current step."""
        if not self._monitor.stopping.is_set():
            self._monitor.going.clear()

    def resume(self) -> None:
        self._monitor.going.set()

    def stop(self) -> None:
        """Ask the run to end and write out what it has drawn, marked as partial."""
        self._monitor.stopping.set()
        self._monitor.going.set()

    def wait(self, timeout: float | None = None) -> Result:
        """Block until the run ends. Raises its failure, or TimeoutError."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        # Short waits, since on Windows a long one can't be interrupted by Ctrl-C.
        while not self._ended.wait(min(0.2, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"The run is still going ({self.status}).")
        if self._error is not None:
            raise self._error
        if (result := self.snapshot().result) is None:
            raise RunError("The run was stopped before it had drawn anything. It can be resumed.")
        return result

    def join(self, timeout: float | None = None) -> None:
        """Block until the run ends or the time is up, whatever its outcome."""
        self._ended.wait(timeout)

    def _run(self, job: Job) -> None:
        monitor, over = self._monitor, threading.Event()
        heartbeat = threading.Thread(target=self._beat, args=(job, over), name="sbios-heartbeat", daemon=True)
        heartbeat.start()
        finished = False
        try:
            finished = job.run(monitor)
        except Stopped:
            pass
        except BaseException as error:
            self._error = _in_words(error, self.folder)
        over.set()
        heartbeat.join()
        status: Status = "failed" if self._error else "finished" if finished else "stopped"
        final = replace(monitor.snapshot.progress, status=status, stage=status.capitalize(), seconds_left=None)
        if self._error is not None:
            final = replace(final, error=str(self._error), error_field=self._error.field)
        try:
            if isinstance(self._error, InputError) and not self._resumed:
                job.folder.abandon()
            job.folder.show(final)
            self._left = self._progress_stamp()
            job.folder.release()
        finally:
            # Published last, so that whoever sees the end finds the folder free.
            monitor.publish(progress=final)
            _running.discard(self)
            self._ended.set()

    def _beat(self, job: Job, over: threading.Event) -> None:
        shown, due = None, 0.0
        while not over.wait(_HEARTBEAT_SECONDS):
            snapshot, began = self._monitor.snapshot, time.monotonic()
            job.folder.show(snapshot.progress)
            if snapshot.posterior is not None and snapshot.posterior is not shown and began >= due:
                shown = snapshot.posterior
                job.folder.show_posterior(_lighter(shown))
                due = began + (time.monotonic() - began) / _LIVE_OVERHEAD


def stop_all() -> None:
    """Stop every run of this process, and wait until they have written out."""
    handles = list(_running)
    for handle in handles:
        handle.stop()
    for handle in handles:
        handle._ended.wait()


def _lighter(posterior: Posterior) -> Posterior:
    if (draws := posterior.draws) is None:
        return posterior
    some = slice(None, None, -(-len(draws.theta) // _LIVE_DRAWS))
    fewer = replace(draws, iterations=draws.iterations[some], theta=draws.theta[some], delta=draws.delta[some])
    return replace(posterior, draws=fewer)


def _in_words(error: BaseException, folder: Path) -> SbiosError:
    if isinstance(error, SbiosError):
        return error
    if isinstance(error, OSError):
        explained = explain(error, folder)
    elif isinstance(error, MemoryError):
        explained = RunError("The run ran out of memory. Use fewer --workers or --chains, or a smaller --block-size.")
    else:
        logging.getLogger("sbios").error("Unexpected failure", exc_info=error)
        explained = RunError(f"The run failed through a fault in SBIOS: {type(error).__name__}: {error}")
    explained.__cause__ = error
    return explained


# Thread pools refuse work before atexit's hooks run; the hook that they use themselves comes early enough.
getattr(threading, "_register_atexit", atexit.register)(stop_all)
