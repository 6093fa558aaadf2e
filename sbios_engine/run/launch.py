"""Starting a run in a new folder, or going on with one."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.files import explain
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.writer import MODEL, RunFolder, read_summary, settings_of
from sbios_engine.pool import Report
from sbios_engine.run.handle import RunHandle
from sbios_engine.run.job import Job
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings


def launch(
    settings: Settings,
    out: Path | str,
    *,
    frame: pd.DataFrame | None = None,
    scope: Scope = ANYWHERE,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    pace: float | None = None,
    before: Callable[[Report], object] | None = None,
) -> RunHandle:
    """Raises InputError if `out` is taken; any later failure is the handle's.

    `frame` stands in for `settings.table`. `before` runs first, in the run's thread.
    """
    if not settings.exposure:
        raise InputError(
            "Name the variable of interest with --exposure, or 'intercept' for a one-sample test.", "exposure"
        )
    settings = settings.absolute()
    prepares = settings.cohort is None and not (settings.table and Path(settings.table).is_dir())
    folder = RunFolder.create(Path(out).expanduser(), scope, overwrite, prepares)
    try:
        # An earlier run's results stay in place until the new inputs have passed their checks.
        if not folder.has(MODEL):
            folder.begin(opening_summary(settings))
    except OSError as error:
        folder.release()
        raise explain(error, folder.path) from error
    return RunHandle(Job(settings, folder, frame, workers, scheduler, pace, before=before))


def relaunch(
    folder: Path | str,
    *,
    draws: int | None = None,
    scope: Scope = ANYWHERE,
    workers: int | None = None,
    scheduler: str | None = None,
    pace: float | None = None,
) -> RunHandle:
    """Finish a run, with `draws` more per chain than it had planned."""
    path = Path(folder).expanduser()
    settings = settings_of(read_summary(path, scope))
    if draws is not None and (draws < 1 or not settings.offers.sampled):
        raise InputError("--draws must be at least 1, and mua has none to add to.", "draws")
    return RunHandle(Job(settings, RunFolder.reopen(path, scope), None, workers, scheduler, pace, draws))
