"""Preparing a cohort on its own, ahead of any model."""

from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError, listing
from sbios_engine.files import explain
from sbios_engine.inputs.features.covariates import read_subjects
from sbios_engine.pool import Pool, Report, silent
from sbios_engine.run.intake import survey_images
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import PREPARATION_OPTIONS, Cohort, cell_options, contradicted, is_cohort, read_index
from sbios_engine.store.prepare import prepare_cohort
from sbios_engine.typed import flag


def prepare_only(
    settings: Settings,
    out: Path,
    frame: pd.DataFrame | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    report: Report = silent,
) -> Cohort:
    """Create a cohort, finish one that was interrupted, or update one whose inputs have changed."""
    settings, out = settings.absolute(), out.expanduser().absolute()
    source = frame if frame is not None else str(settings.table)
    earlier = read_index(out, ANYWHERE) if is_cohort(out) and not overwrite else {}
    # An update keeps the cohort's options; one that would lose anything has to be asked for.
    options = {name: earlier["options"][name] for name in PREPARATION_OPTIONS if "batches" in earlier}
    options |= cell_options(earlier) if options else {}
    table = read_subjects(source, settings.replace(**options | settings.changed()))
    if options:
        lost = [f"{flag(name)} {options[name]}" for name in contradicted(earlier, settings, ANYWHERE)]
        subjects = set(table.subjects)
        lost += [f"subject {subject}" for subject in earlier["subjects"] if subject not in subjects]
        if lost:
            raise InputError(
                f"{out} holds a cohort that was prepared with:{listing(lost, 20)}\n"
                "Choose another folder, or replace it with --overwrite.",
                "out",
            )
        settings = settings.replace(**options | settings.changed())
    found = survey_images(table, settings, ANYWHERE, None, report)
    try:
        with Pool(workers, scheduler) as pool:
            return prepare_cohort(out, table, found, settings, pool, report, ANYWHERE)
    except OSError as error:
        raise explain(error, out) from error
