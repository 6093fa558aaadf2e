"""Slow work off the event loop. Workers only compute; their results are handed over on the page's own tick."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from sbios_engine.errors import SbiosError

Value = TypeVar("Value")

_log = logging.getLogger(__name__)
_workers = ThreadPoolExecutor(8, thread_name_prefix="sbios-page")


def explained(error: Exception) -> SbiosError:
    """`error` as a message for the user. An unexpected one is logged with its traceback too."""
    if isinstance(error, SbiosError):
        return error
    if isinstance(error, OSError):
        return SbiosError(str(error))
    _log.error("Unexpected failure", exc_info=error)
    return SbiosError(f"Unexpected {type(error).__name__}: {error}. The server's log has the details.")


@dataclass
class _Job:
    work: Callable[[], Any]
    done: Callable[[Any], object]
    failed: Callable[[SbiosError], object]


class Jobs:
    """One job runs per name. A newer one waits for it, and makes its result void, so the last request wins."""

    def __init__(self) -> None:
        self._running: dict[str, tuple[_Job, Future[Any]]] = {}
        self._wanted: dict[str, _Job] = {}
        self._deferred: dict[str, tuple[float, Callable[[], object]]] = {}

    def submit(
        self,
        name: str,
        work: Callable[[], Value],
        done: Callable[[Value], object],
        failed: Callable[[SbiosError], object],
    ) -> None:
        self._wanted[name] = _Job(work, done, failed)
        self._start(name)

    def defer(self, name: str, action: Callable[[], object], seconds: float = 0) -> None:
        """Do `action` at the first `collect` after so many seconds, in place of any other of this name."""
        self._deferred[name] = time.monotonic() + seconds, action

    def cancel(self, name: str) -> None:
        self._wanted.pop(name, None)
        self._deferred.pop(name, None)

    def busy(self, name: str) -> bool:
        return name in self._wanted

    def collect(self) -> None:
        """Call `done` or `failed` for each job that has ended."""
        for name, (job, future) in list(self._running.items()):
            if not future.done():
                continue
            del self._running[name]
            if self._wanted.get(name) is not job:
                self._start(name)
                continue
            del self._wanted[name]
            try:
                value = future.result()
            except Exception as error:
                job.failed(explained(error))
            else:
                job.done(value)
        self._do_deferred(time.monotonic())

    def drain(self) -> None:
        """Block until no job is left, for callers that have no tick."""
        while self._running or self._deferred:
            wait([future for _, future in self._running.values()])
            self.collect()
            self._do_deferred(math.inf)

    def _do_deferred(self, now: float) -> None:
        while due := [name for name, (when, _) in self._deferred.items() if when <= now]:
            self._deferred.pop(due[0])[1]()

    def _start(self, name: str) -> None:
        if name in self._wanted and name not in self._running:
            job = self._wanted[name]
            self._running[name] = (job, _workers.submit(job.work))
