"""Many exposures, each fitted alone with the confounders on its own complete cases. See docs/screen.md."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError, RunError
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.files import LOCK, in_words, lock_folder
from sbios_engine.folder.names import COHORT_INDEX, MARKS, keeps_cohort
from sbios_engine.folder.stored import is_run
from sbios_engine.infer.rules import require_reachable
from sbios_engine.infer.whole_brain import LEAST_P
from sbios_engine.inputs.features.covariates import read_subjects
from sbios_engine.inputs.tables.table import Table
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Pool, Report, silent
from sbios_engine.run.intake import take_in
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort, is_cohort
from sbios_engine.studies.screen_exposures import ScreenDesigns, expand
from sbios_engine.studies.screen_fits import Fitted, can_share, fit_alone, fit_together, teams
from sbios_engine.studies.screen_folder import INDEX, TABLE, Screen, ScreenRow, with_run_names
from sbios_engine.studies.screen_options import SCREEN_OPTIONS
from sbios_engine.typed import flag

_STAGE = "Screening exposures"


def run_screen(
    settings: Settings,
    out: Path | str,
    *,
    frame: pd.DataFrame | None = None,
    inputs: Mapping[str, bytes] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    scope: Scope = ANYWHERE,
    report: Report = silent,
) -> Screen:
    """`frame` stands in for `settings.table`, and `inputs` are files to put in the folder."""
    if unused := [name for name in settings.changed() if name not in ("table", *SCREEN_OPTIONS)]:
        raise InputError(
            f"A screen selects as the default does, and draws nothing. Leave out {', '.join(map(flag, unused))}.",
            unused[0],
        )
    require_reachable(settings)
    settings, folder = settings.absolute(), scope.check(Path(out).expanduser(), "out")
    table = _table(settings, frame, scope)
    exposures, is_new = expand(settings.exposure, table.covariates), not folder.exists()
    lock = lock_folder(folder)
    try:
        with in_words(folder), Pool(workers, scheduler) as pool:
            ledger = Ledger(folder, "exports")
            _require_free(ledger, overwrite)
            if inputs:
                ledger.write(inputs)

            def checked() -> None:
                if keeps_cohort(settings):
                    ledger.claim([COHORT_INDEX], MARKS[COHORT_INDEX])

            # The images are those of every subject who has the confounders.
            cohort, taken = take_in(settings.replace(exposure="intercept"), frame, folder, pool, report, scope, checked)
            warnings = tuple(dict.fromkeys((*taken.design.warnings, *cohort.index["warnings"])))
            rows = _rows(ScreenDesigns(table, cohort, settings), exposures, set(warnings), pool, report)
            screen = Screen(
                folder,
                settings,
                with_run_names(_with_q(rows), folder),
                taken.cohort,
                taken.identity,
                taken.table_stamp,
                _holds(cohort, table),
                tuple(dict.fromkeys((*taken.design.notes, *cohort.index["notes"]))),
                warnings,
            )
            ledger.write(screen.files())
            return screen
    finally:
        lock.release()
        with suppress(OSError):
            if is_new and {path.name for path in folder.iterdir()} <= {LOCK}:
                (folder / LOCK).unlink(missing_ok=True)
                folder.rmdir()


def _table(settings: Settings, frame: pd.DataFrame | None, scope: Scope) -> Table:
    if frame is not None:
        return read_subjects(frame, settings, scope)
    if settings.table is None:
        raise InputError("No table was given.", "table")
    if scope.check(settings.table, "table").is_dir():
        return Cohort.open(settings.table, scope).table
    return read_subjects(settings.table, settings, scope)


def _holds(cohort: Cohort, table: Table) -> bool:
    """Whether the cohort's own table gives the same designs. One that --cohort names may be of another."""
    stored, read = (one.to_json() | {"folder": "", "notes": []} for one in (cohort.table, table))
    return stored == read


def _require_free(ledger: Ledger, overwrite: bool) -> None:
    folder = ledger.folder
    if is_run(folder) or is_cohort(folder):
        raise InputError(f"{folder} holds a run or a prepared cohort. Choose another folder for the screen.", "out")
    ledger.require_free([TABLE, INDEX])
    if not overwrite and any(os.path.lexists(folder / name) for name in (TABLE, INDEX)):
        raise InputError(
            f"{folder} already holds a screen. Choose another folder, or replace it with --overwrite.", "out"
        )


def _rows(designs: ScreenDesigns, exposures: list[str], known: set[str], pool: Pool, report: Report) -> list[ScreenRow]:
    """`known` warnings are the whole screen's, and are not repeated in each row."""
    rows, cases, everyone = {}, {}, pd.Index(designs.cohort.subjects)
    for done, name in enumerate(exposures):
        report("Checking the exposures", done, len(exposures))
        try:
            design = designs.of(name)
        except InputError as error:
            rows[name] = ScreenRow(name, problem=_problem(error, designs.table))
            continue
        terms = design.terms
        meaning = terms.meanings[0] if terms.n_exposures == 1 else f"a joint test of {terms.n_exposures} columns"
        rows[name] = ScreenRow(name, len(design.subjects), meaning=meaning, joint=terms.n_exposures > 1)
        if can_share(design):
            cases[name] = everyone.isin(design.subjects)

    fitted: dict[str, Fitted] = {}

    def progress(*_: object) -> None:
        report(_STAGE, len(fitted), len(exposures))

    for team in teams(cases):
        with suppress(InputError):  # then each is tried alone, and its row says what is wrong with it
            for name, found in fit_together(designs, {name: cases[name] for name in team}, pool, progress):
                fitted[name] = found
                progress()
    for name in [name for name in exposures if name not in fitted and not rows[name].problem]:
        try:
            fitted[name] = fit_alone(designs, name, pool, progress)
        except InputError as error:
            if error.field is None or isinstance(error, RunError):  # of the files, and not of this exposure
                raise
            rows[name] = replace(rows[name], problem=_problem(error, designs.table))
    return [_filled(row, fitted[name], known) if name in fitted else row for name, row in rows.items()]


def _problem(error: InputError, table: Table) -> str:
    """Return the error on one line, without the subjects' cells that it quotes, since a screen's table is shared."""
    lines = [line.strip() for line in str(error).splitlines()]
    text = " ".join(subject if (subject := line.partition(": ")[0]) in table.cells.index else line for line in lines)
    named = [name for name in table.covariates if f"'{name}'" in text]
    # Text that has no digit is a level, and a short whole number may be the message's own.
    cells = {
        cell for name in named for cell in table.cells[name] if re.search(r"\d\D|\D\d|\d{4}", cell) and cell in text
    }
    if not cells:
        return text
    quoted = "|".join(map(re.escape, sorted(cells, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)(?:{quoted})(?!\w)|(?:(?<=may be )|(?<=\d or ))\d{{4}}-\d\d-\d\d", "…", text)


def _filled(row: ScreenRow, fitted: Fitted, known: set[str]) -> ScreenRow:
    return replace(
        row,
        whole_brain_p=fitted.screened.p,
        selected=fitted.screened.selected,
        strongest_region=fitted.screened.region,
        mean_effect=fitted.mean_effect,
        mean_effect_se=fitted.mean_effect_se,
        warnings=" ".join(one for one in fitted.warnings if one not in known),
        shared=fitted.shared,
    )


def _with_q(rows: list[ScreenRow]) -> list[ScreenRow]:
    """Across the rows that were fitted. p is extrapolated no further than it takes for q to reach a run's least p."""
    tested = {row.exposure: row.whole_brain_p for row in rows if row.whole_brain_p is not None}
    p = np.maximum(list(tested.values()), LEAST_P / max(len(tested), 1))
    found = dict(zip(tested, zip(p.tolist(), benjamini_hochberg(p).tolist(), strict=True), strict=True))
    filled = []
    for row in rows:
        own_p, own_q = found.get(row.exposure, (None, None))
        filled.append(replace(row, whole_brain_p=own_p, q=own_q))
    return filled
