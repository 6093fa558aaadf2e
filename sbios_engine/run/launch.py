"""Starting a run in a new folder, or going on with one."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.files import in_words
from sbios_engine.folder.names import MODEL
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.stored import read_summary, settings_of
from sbios_engine.folder.writer import RunFolder
from sbios_engine.infer.rules import require_reachable
from sbios_engine.pool import Report
from sbios_engine.run.asking import answer_in_turn
from sbios_engine.run.handle import RunHandle
from sbios_engine.run.intake import reopen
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
    inputs: Mapping[str, bytes] | None = None,
    keeper: object = None,
) -> RunHandle:
    """Raises InputError if `out` is taken; any later failure is the handle's.

    `frame` stands in for `settings.table`. `before` runs first, in the run's thread. `inputs` are files to
    put in the folder. Every result holds on to `keeper`.
    """
    if not settings.exposure:
        raise InputError(
            "Name the variable of interest with --exposure, or 'intercept' for a one-sample test.", "exposure"
        )
    require_reachable(settings)
    settings = settings.absolute()
    folder = RunFolder.create(Path(out).expanduser(), scope, overwrite, settings)
    try:
        # An earlier run's results stay in place until the new inputs have passed their checks.
        if not folder.has(MODEL):
            with in_words(folder.path):
                folder.begin(opening_summary(settings))
    except BaseException:
        folder.release()
        raise
    after = partial(answer_in_turn, folder.path, settings, scope, workers)
    return RunHandle(Job(settings, folder, frame, workers, scheduler, pace, None, before, inputs or {}, after), keeper)


def relaunch(
    folder: Path | str,
    *,
    draws: int | None = None,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    workers: int | None = None,
    scheduler: str | None = None,
    pace: float | None = None,
    from_drawn: bool = False,
    before: Callable[[Report], object] | None = None,
) -> RunHandle:
    """Finish a run, with `draws` more per chain than it had planned or, if `from_drawn`, than it has taken.

    `cohort` is where its images have moved to. `before` runs first, in the run's thread.
    """
    path = Path(folder).expanduser()
    settings = settings_of(read_summary(path, scope))
    if draws is not None and (draws < 1 or not settings.offers.sampled):
        raise InputError("--draws must be at least 1, and mua has none to add to.", "draws")
    run = reopen(path, scope, cohort)
    if cohort is not None and not run.has(MODEL):
        settings = settings.replace(table=cohort, cohort=None).absolute()
    after = partial(answer_in_turn, run.path, settings, scope, workers)
    job = Job(settings, run, None, workers, scheduler, pace, draws, before, after=after, from_drawn=from_drawn)
    return RunHandle(job, resumed=True)
