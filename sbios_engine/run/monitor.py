"""What a run's thread and everyone else share: the latest snapshot one way, pause and stop the other."""

import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any

from sbios_engine.folder.snapshot import Progress, Snapshot

_SPEED_WINDOW = 40.0  # seconds; long enough to span the paper's samplers' passes over subjects
_CLUSTER_GRACE = 20.0  # seconds


class Stopped(Exception):
    """Unwinds a run that was asked to stop where it has nothing new to keep."""


class Monitor:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.timings: dict[str, float] = {}  # seconds by stage, without pauses
        self.stopping = threading.Event()
        self.going = threading.Event()
        self.going.set()
        self._clock, self._give_up_at = time.monotonic(), float("inf")
        self._history: deque[tuple[float, int]] = deque()

    def publish(self, **parts: Any) -> None:
        """Replace parts of the snapshot. Only the run's thread calls this and `update`."""
        self.snapshot = replace(self.snapshot, **parts)

    def update(self, **fields: Any) -> None:
        now, old = time.monotonic(), self.snapshot.progress
        if old.status != "paused":
            self.timings[old.stage] = self.timings.get(old.stage, 0.0) + now - self._clock
        self._clock = now
        self.publish(progress=replace(old, **fields))

    def report(self, stage: str, done: int, total: int) -> None:
        """Progress in preparation. It waits while the run is paused, and raises Stopped."""
        self.check()
        rate = self._rate(stage, done)
        self.update(stage=stage, done=done, total=total, seconds_left=(total - done) / rate if rate else None)

    def report_iteration(self, iteration: int, planned: int, warmup: int) -> None:
        status, stage = ("warmup", "Warming up") if iteration < warmup else ("sampling", "Sampling")
        if self.snapshot.progress.status == "preparing":
            self._history.clear()
        rate = self._rate(self.snapshot.progress.stage, iteration)
        left = (planned - iteration) / rate if rate else None
        self.update(**vars(Progress(status, stage, iteration, planned, iteration, planned, rate, left)))  # type: ignore[arg-type]

    def check(self) -> None:
        self.wait_if_paused()
        if self.stopping.is_set():
            raise Stopped

    def while_waiting(self) -> None:
        """Called while a cluster works. A stop gives it a while to finish the step, since it may have no workers."""
        if self.stopping.is_set():
            self._give_up_at = min(self._give_up_at, time.monotonic() + _CLUSTER_GRACE)
            if time.monotonic() > self._give_up_at:
                raise Stopped

    def wait_if_paused(self) -> None:
        if not self.going.is_set():
            status = self.snapshot.progress.status
            self.update(status="paused", speed=None, seconds_left=None)
            self.going.wait()
            self._history.clear()
            self.update(status=status)

    def _rate(self, stage: str, done: int) -> float | None:
        now, history = time.monotonic(), self._history
        if stage != self.snapshot.progress.stage:
            history.clear()
        history.append((now, done))
        while len(history) > 2 and now - history[0][0] > _SPEED_WINDOW:
            history.popleft()
        then, before = history[0]
        return (done - before) / (now - then) if now - then > 0.2 and done > before else None
