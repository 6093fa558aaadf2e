"""From what the user gave to a prepared cohort and a design on its subjects."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine import archive
from sbios_engine.design.design import Design, build_design
from sbios_engine.design.earlier import redacted, redacted_terms
from sbios_engine.design.profiles import design_rows
from sbios_engine.design.questions import parse_question
from sbios_engine.design.variants import apply_checks, take_subjects
from sbios_engine.errors import InputError, listing
from sbios_engine.estimate.global_means import global_means
from sbios_engine.files import in_words
from sbios_engine.folder.names import COHORT, DESIGN, MODEL
from sbios_engine.folder.stored import require_current, stored_id
from sbios_engine.folder.writer import RunFolder
from sbios_engine.inputs.features.covariates import read_subjects
from sbios_engine.inputs.features.pairing import pair_subjects
from sbios_engine.inputs.survey import Survey, survey
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.table import Table
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.run.relocating import likely_places
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort, is_cohort, read_index
from sbios_engine.store.options import require_agreement, unnoticed_failures
from sbios_engine.store.prepare import prepare_cohort
from sbios_engine.store.stamps import digest, require_unchanged, stamp_all


@dataclass(frozen=True, eq=False)
class Subjects:
    """A run's design and the way to its images. It holds subjects' values, so it is kept apart, under work/."""

    design: Design
    cohort: str  # relative to the run's folder, if it lies inside
    identity: str
    table_stamp: dict[str, str]
    image_stamps: dict[str, str] = field(default_factory=dict)  # the cohort's, which a question can outlive
    cohort_cells: str = ""  # a digest of the cohort's own table, if the design was made from that
    weights: np.ndarray | None = None  # (n,) each image's in the fit; up to format 3, only subjects.tsv had them

    def save(self, folder: RunFolder) -> None:
        folder.save(DESIGN, self)

    @staticmethod
    def exist(folder: Path) -> bool:
        return (folder / DESIGN).is_file()

    @classmethod
    def load(cls, folder: Path, scope: Scope) -> "Subjects":
        if not cls.exist(folder):
            raise InputError(f"This needs the subjects' own data, and {folder} has no {DESIGN}.")
        path = scope.check(folder / DESIGN)
        archive.require_part_of(run := stored_id(folder, scope), path)
        subjects = archive.load(path, cls)
        if run:
            return subjects
        design = subjects.design  # of format 3 or earlier, whose words would pass into an answer or a new fit
        notes, warnings, terms = redacted(design.notes), redacted(design.warnings), redacted_terms(design.terms)
        return replace(subjects, design=replace(design, notes=notes, warnings=warnings, terms=terms))

    @classmethod
    def of(cls, model: Model, folder: Path, scope: Scope) -> "Subjects":
        """Load the subjects that `model` was fitted to. A run of format 3 or earlier is told by its design alone."""
        require_current(model, folder, scope)
        subjects = cls.load(folder, scope)
        if (subjects.design.subjects, subjects.design.terms.names) != (model.subjects, model.terms.names):
            raise archive.foreign_part(folder / DESIGN)
        return subjects

    def open_cohort(self, folder: Path, scope: Scope) -> Cohort:
        """Return the prepared images, unless they or any input have changed since the fit."""
        if cohort := self.require_unchanged(folder, scope):
            return cohort
        path = scope.check(folder / self.cohort)
        if is_cohort(path):
            Cohort.open(path, scope)  # which says that it is damaged
        raise InputError(
            f"This needs the prepared images, which are no longer at {path}. "
            f"If they have moved, say where, as in `sbios resume {folder} --cohort FOLDER`.",
            "cohort",
        )

    def at(self, cohort: Path | str, scope: Scope) -> "Subjects":
        """The same, with the images at another place."""
        path = Path(cohort).expanduser().absolute()
        if Cohort.open(path, scope).identity != self.identity:
            raise InputError(f"{path} does not hold the images that this run was fitted to.", "cohort")
        return replace(self, cohort=str(path))

    def _find_cohort(self, folder: Path, scope: Scope) -> Cohort | None:
        for path in likely_places(folder / self.cohort, folder):
            with suppress(InputError, OSError):
                if is_cohort(path) and (cohort := Cohort.open(path, scope)).identity == self.identity:
                    return cohort
        return None

    def require_unchanged(self, folder: Path, scope: Scope) -> Cohort | None:
        """Refuse to compute anything more for a run whose table or images are no longer the ones that it read.

        Return its cohort, if that is found.
        """
        cohort, recorded = self._find_cohort(folder, scope), folder / self.cohort
        if cohort is None and _opens(recorded, scope):
            raise InputError(f"The images in {recorded} were prepared again, differently, since this run. Fit it anew.")
        stamps = self.table_stamp | (cohort.sources["stamps"] if cohort else {}) | self.image_stamps
        remedy = "The results so far are whole, but of the old files. Fit anew for the new ones, or restore the old."
        require_unchanged(stamps, scope, remedy)
        if cohort and self.cohort_cells and self.cohort_cells != _cells(cohort.table):
            raise InputError(f"The table in {cohort.folder} has changed since this run. Fit it anew.", "table")
        return cohort


def _opens(cohort: Path, scope: Scope) -> bool:
    with suppress(InputError, OSError):
        Cohort.open(cohort, scope)
        return True
    return False


def _cells(table: Table) -> str:
    return digest(table.to_json()["columns"])


def reopen(path: Path, scope: Scope, cohort: Path | str | None) -> RunFolder:
    """A run's folder, locked. `cohort` is where its prepared images have moved to, which the run then remembers."""
    folder = RunFolder.reopen(path, scope)
    try:
        if cohort is not None and folder.has(MODEL):
            with in_words(folder.path):
                Subjects.load(folder.path, scope).at(cohort, scope).save(folder)
    except BaseException:
        folder.release()
        raise
    return folder


def take_in(
    settings: Settings,
    frame: pd.DataFrame | None,
    folder: Path,
    pool: Pool,
    report: Report,
    scope: Scope,
    checked: Callable[[], None],
) -> tuple[Cohort, Subjects]:
    """`checked` is called once the inputs have passed their quick checks, before any long work."""
    report("Reading the table", 0, 0)
    source = frame if frame is not None else settings.table
    if source is None and is_cohort(settings.cohort or folder / COHORT):
        source = settings.cohort or str(folder / COHORT)
    if source is None:
        raise InputError("No table was given. A run that began from a DataFrame has to be started again.", "table")
    prepared = isinstance(source, str) and scope.check(source, "table").is_dir()
    if isinstance(source, str) and prepared:
        cohort = Cohort.open(source, scope)
        table, stamp = cohort.table, cohort.sources["table"]
        _require_fresh(cohort, table, settings, scope, stamp)
        design = build_design(table, settings, cohort.subjects)
        design = replace(design, dropped=cohort.absent | design.dropped)
        _check_design(design, settings)
        checked()
    else:
        table = read_subjects(source, settings, scope)
        stamp = stamp_all([source] if isinstance(source, str) else [], by_content=True)
        cohort, design = _from_table(table, settings, folder, pool, report, scope, checked)

    design = with_global_means(in_cohort_order(design, cohort), cohort, table, settings, pool, report)
    warnings = (*design.warnings, *unnoticed_failures(cohort))
    design = apply_checks(replace(design, notes=(*table.notes, *design.notes), warnings=warnings), settings)
    where = cohort.folder.relative_to(folder) if cohort.folder.is_relative_to(folder) else cohort.folder
    cells = _cells(table) if prepared else ""
    return cohort, Subjects(design, str(where), cohort.identity, stamp, cohort.sources["stamps"], cells)


def in_cohort_order(design: Design, cohort: Cohort) -> Design:
    position = {subject: i for i, subject in enumerate(cohort.subjects)}
    return take_subjects(design, np.argsort([position[subject] for subject in design.subjects]))


def with_global_means(
    design: Design, cohort: Cohort, table: Table, settings: Settings, pool: Pool, report: Report
) -> Design:
    """`design`, which is in the cohort's order, with whatever it needs of its images' means."""
    if not design.awaits_images and settings.scale == "none":
        return design
    found = global_means(cohort, design.subjects, settings, pool, report)
    if design.awaits_images:
        whole = build_design(table, settings, design.subjects, found.as_covariate())
        _check_design(whole, settings)
        notes = tuple(dict.fromkeys((*design.notes, *whole.notes)))
        warnings = tuple(dict.fromkeys((*design.warnings, *whole.warnings)))
        design = replace(in_cohort_order(whole, cohort), dropped=design.dropped, notes=notes, warnings=warnings)
    if found.totals:
        note = f"Each subject's mean leaves out these totals: {some(found.totals)}."
        design = replace(design, notes=(*design.notes, note))
    if settings.scale == "global":
        note = "Each image was divided by its mean over the analysis mask, so an effect is a share of that mean."
        design = replace(design, divisors=found.as_divisors(), notes=(*design.notes, note))
    return design


def _from_table(
    table: Table,
    settings: Settings,
    folder: Path,
    pool: Pool,
    report: Report,
    scope: Scope,
    checked: Callable[[], None],
) -> tuple[Cohort, Design]:
    design = build_design(table, settings)
    pairing = pair_subjects(table, settings, scope, design.subjects)
    if pairing.dropped:
        dropped = design.dropped | pairing.dropped
        design = build_design(
            table, settings, [subject for subject in table.subjects if subject not in pairing.dropped]
        )
        design = replace(design, dropped=design.dropped | dropped, warnings=(*design.warnings, *pairing.warnings))
    _check_design(design, settings)
    home = scope.check(settings.cohort, "cohort") if settings.cohort else folder / COHORT
    if settings.cohort and is_cohort(home) and "batches" in read_index(home, scope):
        cohort = Cohort.open(home, scope)
        known = cohort.sources["identities"]
        if absent := [source.subject for source in pairing.sources if known.get(source.subject) != source.identity()]:
            raise InputError(
                f"{home} was prepared without these subjects, or with other images for them:{listing(absent)}\n"
                "Update it with `sbios prepare`, or name another folder.",
                "cohort",
            )
        _require_fresh(cohort, table, settings, scope, {})
        checked()
        return cohort, design

    subjects: tuple[str, ...] | None = design.subjects
    if settings.cohort and design.dropped:
        # A cohort for later models should also hold the subjects that only this model drops, if their images exist.
        try:
            subjects = tuple(source.subject for source in pair_subjects(table, settings, scope).sources)
        except InputError:
            subjects = design.subjects
    found = survey_images(table, settings, scope, subjects, report)
    checked()
    return prepare_cohort(home, table, found, settings, pool, report, scope), design


def survey_images(
    table: Table, settings: Settings, scope: Scope, subjects: tuple[str, ...] | None, report: Report
) -> Survey:
    total = len(subjects or table.subjects)
    return survey(table, settings, scope, subjects, lambda done: report("Checking the images", done, total))


def _check_design(design: Design, settings: Settings) -> None:
    if design.awaits_images:
        return
    if settings.change:
        design_rows(design.terms, 0, settings.change)
    for question in settings.ask:
        parse_question(question, design)


def _require_fresh(cohort: Cohort, table: Table, settings: Settings, scope: Scope, more_stamps: dict[str, str]) -> None:
    require_agreement(cohort, table, settings, scope)
    remedy = f"Run `sbios prepare TABLE --out {cohort.folder}` to update the cohort; it reads only what changed."
    require_unchanged(cohort.sources["stamps"] | more_stamps, scope, remedy)
