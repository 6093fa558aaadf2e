"""Options that a fit is given, and that come too late for a cohort that is already prepared."""

from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.failures import declared_marks, find_failures
from sbios_engine.inputs.survey import check_code_columns
from sbios_engine.inputs.tables.header import match_column
from sbios_engine.inputs.tables.missing_codes import OFF
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.features import Features
from sbios_engine.store.cohort import PAIRING_OPTIONS, Cohort, contradicted
from sbios_engine.typed import as_text, flag

_STRIP = 2048  # features that are read at once


def require_agreement(cohort: Cohort, table: Table, settings: Settings, scope: Scope) -> None:
    """Refuse any option that would have changed what the cohort stores. `table` is the one that the fit uses."""
    options = cohort.index["options"]
    names = contradicted(cohort.index, settings, scope)
    if settings.table and Path(settings.table).is_dir():
        if settings.cohort and Path(settings.cohort).resolve() != Path(settings.table).resolve():
            raise InputError(f"{settings.table} is a prepared cohort already. Leave out --cohort.", "cohort")
        names += _read_otherwise(cohort, table, settings)
    if names:
        used = (
            f"without {flag(name)}" if options.get(name) is None else f"with {flag(name)} {as_text(options[name])}"
            for name in names
        )
        raise InputError(
            f"{cohort.folder} was prepared {' and '.join(used)}. Leave out {' and '.join(map(flag, names))}, or "
            "prepare another cohort to change that.",
            names[0],
        )
    check_code_columns(settings, table, cohort.layout.grid, options["measure"])
    if late := _late_code(cohort, settings):
        raise InputError(
            f"--missing-codes {late} can't be applied to the values that {cohort.folder} stores. Give it to `sbios "
            f"prepare`. If it is meant for a column of the table alone, name that, as in age={late}.",
            "missing_codes",
        )


def unnoticed_failures(cohort: Cohort) -> list[str]:
    """Return a warning if a cohort was prepared before marks of failure were looked for, and it holds some."""
    geometry, options = cohort.layout.grid, cohort.index["options"]
    if "guessed_codes" in cohort.index or not isinstance(geometry, Features) or geometry.are_edges:
        return []
    values = np.full((len(cohort.subjects), geometry.size), np.nan, np.float32)
    for subjects, slab in cohort.batches(cohort.subjects).slabs(np.arange(len(cohort.layout.voxels))):
        values[subjects, cohort.layout.voxels] = slab.T
    if not find_failures(values, cohort.subjects, geometry, Settings(zeros=options["zeros"])).marks:
        return []
    return [
        "The cohort was prepared by an earlier version, and holds zeros or codes that look like failures. They "
        "were fitted as values. Run `sbios prepare` again to take them as missing."
    ]


def _read_otherwise(cohort: Cohort, table: Table, settings: Settings) -> list[str]:
    """Return the options that ask for the table or the files to be read in another way than they were."""
    options = cohort.index["options"]
    found = {
        "subject_column": table.person_column or table.cells.index.name,
        "image_column": table.image_column,
        "mask_column": table.mask_column,
    }
    names = [
        name
        for name in PAIRING_OPTIONS
        if (value := getattr(settings, name))
        and value != options.get(name)
        and not match_column(value, [str(found.get(name) or "")])
    ]
    # The table is stored as text, so its decimal mark can still be given. Features are stored as numbers.
    prepared = options.get("decimal", settings.decimal)
    if settings.decimal not in ("auto", prepared) and (prepared != "auto" or options["features"] or options["measure"]):
        names.append("decimal")
    return names


def _late_code(cohort: Cohort, settings: Settings) -> str:
    """Return the first of the codes that would have changed the stored values, or an empty string."""
    geometry, options = cohort.layout.grid, cohort.index["options"]
    earlier = options.get("missing_codes", ())
    entries = [entry for entry in settings.missing_codes if entry not in earlier]
    if OFF in entries and any(not entry.endswith(OFF) for entry in earlier):
        return OFF
    if not isinstance(geometry, Features):
        return ""
    guessed, batches = cohort.index.get("guessed_codes", ()), cohort.batches(cohort.subjects)
    for code, where in declared_marks(geometry, entries, options["measure"]).items():
        if isinstance(code, str):
            if guessed:
                return code
            continue
        # Smoothing has blended any code into the values around it, so it can no longer be looked for.
        if options["smooth"] and code not in guessed and "guessed_codes" in cohort.index:
            return f"{code:g}"
        rows = np.flatnonzero(where[cohort.layout.voxels])
        for start in range(0, len(rows), _STRIP):
            if any((slab == np.float32(code)).any() for _, slab in batches.slabs(rows[start : start + _STRIP])):
                return f"{code:g}"
    return ""
