"""Reading each image once into a cohort's batches. Batches that are already right are kept."""

import dataclasses
import json
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from sbios_engine.errors import DiskFull, InputError, listing
from sbios_engine.files import LOCK, lock_folder, remove_leftovers, write_atomic
from sbios_engine.inputs.atlases.option_files import option_files
from sbios_engine.inputs.images.reading import Reading
from sbios_engine.inputs.images.review import review_readings
from sbios_engine.inputs.images.sources import Source
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.readers.smoothing import read_smoothed
from sbios_engine.inputs.survey import Survey
from sbios_engine.inputs.tables.table import Table
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Pool, Report
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.store import cohort as cohorts
from sbios_engine.store.batches import VALUE, subjects_per_batch, write_batch
from sbios_engine.store.cohort import Cohort, Layout
from sbios_engine.store.stamps import digest, stamp_all

_STAGE = "Reading images"
_SPARE_BYTES = 50 * 2**20


@dataclass(frozen=True)
class _Task:
    path: Path
    sources: tuple[Source, ...]

    def readings(self, layout: Layout) -> list[Reading] | None:
        """What was noted when the batch was written, or None if it has to be written."""
        try:
            noted = [Reading(**reading) for reading in json.loads(self.path.with_suffix(".json").read_bytes())]
        except (OSError, ValueError, TypeError):
            return None
        return noted if cohorts.is_whole(self.path, len(self.sources), layout) else None


def prepare_cohort(
    folder: Path, table: Table, survey: Survey, settings: Settings, pool: Pool, report: Report, scope: Scope
) -> Cohort:
    """Create, finish or update the cohort in `folder`. Until it is done, an earlier cohort there stays whole."""
    if cohorts.is_cohort(folder):
        cohorts.read_index(folder, scope)
    elif folder.is_dir() and any(not path.name.startswith((LOCK, ".sbios-")) for path in folder.iterdir()):
        raise InputError(f"{folder} holds other files. Prepare the cohort in a new or empty folder.", "cohort")
    lock = lock_folder(folder, "cohort")
    try:
        _prepare(cohorts.open_ledger(folder, scope), table, survey, settings, pool, report, scope)
        remove_leftovers(folder)
    finally:
        lock.release()
    return Cohort.open(folder, scope)


def require_space(folder: Path, needed: int, purpose: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed and needed + _SPARE_BYTES > free:
        raise DiskFull(
            f"{purpose} needs {(needed + _SPARE_BYTES) / 1e9:.2f} GB, and the disk of {folder} has "
            f"{free / 1e9:.2f} GB free. Free some space, or choose a folder on another disk.",
            "out",
        )


def _prepare(
    ledger: Ledger, table: Table, survey: Survey, settings: Settings, pool: Pool, report: Report, scope: Scope
) -> None:
    folder, layout = ledger.folder, Layout.of(survey.grid, survey.atlas)
    sources = survey.pairing.sources
    # Files are stamped before they are read, so that a change in between is noticed later.
    stamps = stamp_all({path for source in sources for path in source.files()})
    identities = {source.subject: source.identity() for source in sources}
    shared = [cohorts.layout_digest(layout), survey.zeros_missing, settings.resample]
    if settings.smooth:
        shared.append(settings.smooth)
    if marks := sources[0].marks:
        shared.append([[code, digest(where.tobytes())] for code, where in sorted(marks.items())])
    size = subjects_per_batch(len(layout.voxels))
    tasks = []
    for start in range(0, len(sources), size):
        group = sources[start : start + size]
        content = [[s.subject, identities[s.subject], [stamps.get(str(path)) for path in s.files()]] for s in group]
        tasks.append(_Task(folder / f"batch-{digest([shared, content])}.f32", group))

    readings = {task.path: task.readings(layout) for task in tasks}
    todo = [task for task in tasks if readings[task.path] is None]
    n_unread = sum(len(task.sources) for task in todo)
    require_space(folder, n_unread * len(layout.voxels) * VALUE.itemsize, "The prepared cohort")
    cohorts.claim_parts(ledger, [task.path.stem + ending for task in tasks for ending in (".f32", ".json")])
    done, problems = len(sources) - n_unread, []
    report(_STAGE, done, len(sources))
    read = partial(_read_batch, layout, survey.zeros_missing, settings.resample, settings.smooth)
    for task, outcome in zip(todo, pool.map(read, todo), strict=True):
        if isinstance(outcome, InputError):
            problems.append(outcome)
        else:
            readings[task.path] = outcome
        done += len(task.sources)
        report(_STAGE, done, len(sources))
    if problems:
        raise InputError(listing(map(str, problems)).strip() if problems[1:] else str(problems[0]), problems[0].field)

    subjects = list(identities)
    notes, warnings, remarks = review_readings(
        subjects, [r for t in tasks for r in readings[t.path] or ()], len(layout.voxels)
    )
    paths = settings.paths()
    given = {name: paths[name] for name in cohorts.PREPARATION_OPTIONS if name in paths}
    names_beside = not settings.labels and reader_of(survey.grid).finds_names_beside_atlas
    regional: dict[str, str] = {}
    for name, text in given.items():
        files = option_files(name, text, scope, region_names=names_beside and name == "atlas")
        regional |= stamp_all(files, by_content=True)
    recorded = (*cohorts.PREPARATION_OPTIONS, *cohorts.PAIRING_OPTIONS, *cohorts.CELL_OPTIONS)
    table_stamp = stamp_all([paths["table"]] if "table" in paths else [], by_content=True)
    cohorts.publish(
        ledger,
        layout,
        table,
        {"identities": identities, "stamps": dict(sorted(stamps.items())) | regional, "table": table_stamp},
        subjects=subjects,
        batches=[(task.path.name, len(task.sources)) for task in tasks],
        options={name: getattr(settings, name) for name in recorded},
        guessed_codes=survey.guessed_codes,
        option_stamps={name: cohorts.option_stamp(name, text, scope) for name, text in given.items()},
        dropped=survey.pairing.dropped,
        notes=[*survey.pairing.notes, *survey.atlas.notes, *notes],
        warnings=[*survey.pairing.warnings, *survey.atlas.warnings, *warnings],
        remarks=remarks,
    )


def _read_batch(
    layout: Layout, zeros_missing: bool, resample: bool, fwhm: float, task: _Task
) -> list[Reading] | InputError:
    """A bad file is returned and not raised, so that one pass finds them all."""
    images = np.empty((len(task.sources), len(layout.voxels)), np.float32)
    reader = reader_of(layout.grid)
    read = partial(read_smoothed, reader, fwhm=fwhm) if fwhm else reader.read_voxels
    try:
        readings = read(task.sources, layout.voxels, zeros_missing=zeros_missing, resample=resample, out=images)
    except InputError as error:
        return error
    write_batch(task.path, images)
    noted = json.dumps([dataclasses.asdict(reading) for reading in readings]).encode()
    write_atomic(task.path.with_suffix(".json"), noted, durable=False)
    return readings
