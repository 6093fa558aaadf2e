"""One ordered `map` over local threads or a Dask cluster.

Work is cut into tasks without regard to the number of workers, results come back in order, and BLAS
runs on one thread, so a result never depends on where it was computed.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any, Self, TypeVar

from sbios_engine.errors import InputError, RunError

T = TypeVar("T")
R = TypeVar("R")

# report(stage, done, total) shows progress. It may block, to pause, or raise, to stop.
Report = Callable[[str, int, int], None]

_DEFAULT_WORKERS = 8  # memory grows with the workers, and beyond this speed hardly does
_NICENESS = 6
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit = ExitStack()


def silent(stage: str, done: int, total: int) -> None:
    """The `Report` that shows nothing."""


@cache
def _blas_libraries() -> Any:
    """Found once, since that goes through every library that the process has loaded."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so it is lifted only when the last of its users leaves."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas_libraries().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def _lower_priority() -> None:
    """Let a dashboard and its browser go first on a busy core. Only Linux sets this for one thread alone."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


def _itself(value: T) -> T:
    return value


def _on_worker(function: Callable[[T], R], item: T) -> R:
    with single_threaded_blas():
        return function(item)


class Pool:
    """Use as a context manager. `waiting` is called now and then while a cluster is busy, and may raise."""

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, waiting: Callable[[], None] = lambda: None
    ) -> None:
        if workers is not None and workers < 1:
            raise InputError("--workers must be at least 1.", "workers")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.workers = workers or min(cores, _DEFAULT_WORKERS)
        self._scheduler = scheduler
        self._waiting = waiting
        self._client: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(single_threaded_blas())
            self._threads = futures.ThreadPoolExecutor(self.workers, "sbios", _lower_priority)
            stack.callback(self._threads.shutdown, cancel_futures=True)
            if self._scheduler:
                self._client = _connect(self._scheduler)
                stack.callback(self._client.close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def local(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Map on this machine's threads, for work on shared memory."""
        if self.workers == 1:
            return map(function, items)
        return _in_order(
            lambda item: self._threads.submit(function, item), futures.Future.result, items, 4 * self.workers
        )

    def begin(self, work: Callable[[], R]) -> Callable[[], R]:
        """Start `work` on a spare thread, and return the call that waits for it. With one worker, that call does it."""
        return work if self.workers == 1 else self._threads.submit(work).result

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Map on the cluster if there is one. A task may run twice, so it must write its files atomically."""
        if self._client is None:
            return self.local(function, items)
        # The function can hold a large design. As a task's result it is sent once, and made again if a worker dies.
        sent = self._client.submit(partial(_itself, function), pure=False)
        submit = partial(self._client.submit, _on_worker, sent, pure=False)
        return _in_order(submit, self._collect, items, 4 * max(sum(self._client.nthreads().values()), 4))

    def stage(self, name: str, report: Report, function: Callable[[T], R], items: list[T]) -> Iterator[R]:
        """`map`, with progress."""
        report(name, 0, len(items))
        for done, result in enumerate(self.map(function, items), 1):
            report(name, done, len(items))
            yield result

    def _collect(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=0.5)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._waiting()
            except (KilledWorker, futures.CancelledError) as error:
                raise RunError(f"The Dask cluster at {self._scheduler} lost a task for good: {error}") from None


def _in_order(submit: Callable[[T], Any], collect: Callable[[Any], R], items: Iterable[T], ahead: int) -> Iterator[R]:
    pending: deque[Any] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= ahead:
            yield collect(pending.popleft())
    while pending:
        yield collect(pending.popleft())


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install SBIOS with the extra "cluster".', "scheduler") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}", "scheduler") from None
