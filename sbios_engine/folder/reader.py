"""Reading a run's folder: a finished run, or one that another process is still writing. Nothing is written."""

import json
import math
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from sbios_engine import archive
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.folder.names import LIVE, MODEL, PERMUTED, POSTERIOR, PROGRESS, SUMMARY
from sbios_engine.folder.snapshot import Progress, Snapshot, Status
from sbios_engine.folder.stored import is_run, read_model, read_summary, settings_of
from sbios_engine.liveness import has_died
from sbios_engine.model import Model
from sbios_engine.posterior.types import Posterior
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.store.stamps import stamp

__all__ = ["RunEntry", "RunReader", "is_run", "list_runs", "read_summary"]

SILENT_SECONDS = 30.0  # a writer reports every second; after this long it is taken for dead
_SILENT_IF_GONE = 3.0  # if its process is gone too; not 0, since containers may share a host name


class RunReader:
    def __init__(self, folder: Path | str, scope: Scope = ANYWHERE) -> None:
        self.folder, self._scope = scope.check(folder), scope
        self._lock = threading.Lock()
        self._stamps: dict[str, str | None] = {SUMMARY: self._stamp(SUMMARY)}
        self._changed_at = -math.inf
        self._summary = read_summary(self.folder, scope)
        self._snapshot = Snapshot(Progress(), settings_of(self._summary), self.folder)

    def snapshot(self) -> Snapshot:
        """The same object until a file changes."""
        with self._lock:
            parts: dict[str, Any] = {}
            stamps = {name: self._stamp(name) for name in (SUMMARY, MODEL, PERMUTED, PROGRESS)}
            if stamps[PROGRESS] != self._stamps.get(PROGRESS, stamps[PROGRESS]):
                self._changed_at = time.monotonic()
            if stamps[SUMMARY] not in (None, self._stamps[SUMMARY]):
                self._summary = read_summary(self.folder, self._scope)
                parts["settings"] = settings_of(self._summary)
            progress = _progress(self.folder, self._summary, self._scope, time.monotonic() - self._changed_at)
            if progress != self._snapshot.progress:
                parts["progress"] = progress
            if any(stamps[name] != self._stamps.get(name) for name in (MODEL, PERMUTED)):
                parts["model"] = read_model(self.folder, self._scope) if stamps[MODEL] else None
            settled = progress.status in ("finished", "stopped") and self._stamp(POSTERIOR)
            name = LIVE if self._stamp(LIVE) and not settled else POSTERIOR
            stamps[POSTERIOR] = stamps[MODEL] and self._stamp(name)
            if stamps[POSTERIOR] != self._stamps.get(POSTERIOR):
                try:
                    model = parts.get("model", self._snapshot.model)
                    parts["posterior"] = self._posterior(name, model) if model and stamps[POSTERIOR] else None
                except InputError:
                    # The live file is replaced without waiting for the disk, and is deleted as a run ends.
                    if name != LIVE:
                        raise
            self._stamps = stamps
            if parts:
                self._snapshot = replace(self._snapshot, **parts)
            return self._snapshot

    def _posterior(self, name: str, model: Model) -> Posterior:
        archive.require_part_of(model.run_id, self.folder / name)
        return archive.load(self.folder / name, Posterior)

    def _stamp(self, name: str) -> str | None:
        try:
            return stamp(self._scope.check(self.folder / name))
        except FileNotFoundError:
            return None


@dataclass(frozen=True)
class RunEntry:
    folder: Path
    status: Status
    settings: Settings
    started: str  # ISO 8601
    verdict: str
    n_subjects: int | None


def list_runs(root: Path, scope: Scope = ANYWHERE) -> list[RunEntry]:
    """The runs that open, in `root` and directly under it, newest first."""
    entries = []
    for folder in [root, *root.glob("*/")] if scope.allows(root) else []:
        try:
            summary = read_summary(folder, scope)
            entries.append(
                RunEntry(
                    folder,
                    _progress(folder, summary, scope).status,
                    settings_of(summary),
                    str(summary["started"]),
                    str(summary.get("diagnostics", {}).get("verdict", {}).get("headline", "")),
                    int(summary["subjects"]["n"]) if "subjects" in summary else None,
                )
            )
        except (SbiosError, AttributeError, KeyError, TypeError, ValueError):
            continue
    return sorted(entries, key=lambda entry: entry.started, reverse=True)


def _progress(folder: Path, summary: dict[str, Any], scope: Scope, unchanged: float = math.inf) -> Progress:
    """`unchanged` is how long ago the reader saw the file change, which needs no two clocks to agree."""
    path = scope.check(folder / PROGRESS)
    patience = SILENT_SECONDS
    try:
        data = json.loads(path.read_bytes())
        # The writer's clock, since a file's time is its server's.
        progress, age = _parse(data), time.time() - float(data.get("time") or path.stat().st_mtime)
        if progress.active and has_died(data.get("writer")):
            patience = _SILENT_IF_GONE
    except (OSError, ValueError, TypeError, KeyError):
        progress, age = Progress(), time.time() - (folder / SUMMARY).stat().st_mtime
        age = age if summary.get("status") == "running" else SILENT_SECONDS
    if progress.active and min(age, unchanged) < patience:
        return progress
    # The summary is written with the maps, so it still describes them after a failed attempt to add draws.
    if summary.get("status") == "finished" and not _was_adding_draws(progress, summary):
        return replace(progress, status="finished", stage="Finished", seconds_left=None)
    if progress.active:
        status: Status = "stopped" if summary.get("status") == "stopped" and not path.exists() else "interrupted"
        return replace(progress, status=status, stage=status.capitalize(), speed=None, seconds_left=None)
    return progress


def _was_adding_draws(progress: Progress, summary: dict[str, Any]) -> bool:
    """Whether the writer vanished with more iterations planned than the summary's maps come from."""
    if not progress.active or "sampling" not in summary:
        return False
    settings = settings_of(summary)
    return bool(progress.iterations > settings.n_warmup + summary["sampling"]["draws"] * settings.thin)


def _parse(data: dict[str, Any]) -> Progress:
    """The file may be someone else's, so each field is made its own type."""
    if data["status"] not in get_args(Status):
        raise ValueError(data["status"])
    counts = [int(data[name]) for name in ("done", "total", "iteration", "iterations")]
    speed, left = (None if data[name] is None else float(data[name]) for name in ("speed", "seconds_left"))
    error, field = (None if data[name] is None else str(data[name]) for name in ("error", "error_field"))
    return Progress(
        data["status"], str(data["stage"]), counts[0], counts[1], counts[2], counts[3], speed, left, error, field
    )
