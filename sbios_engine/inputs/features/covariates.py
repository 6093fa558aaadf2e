"""The subjects' table, with the covariates that only a features file has, such as head size."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.joining import Join, join, with_rows_for_subjects
from sbios_engine.inputs.features.pairing import by_pattern, feature_files
from sbios_engine.inputs.features.sheet import FeatureSheet, read_sheet
from sbios_engine.inputs.features.subject_files import gather_totals
from sbios_engine.inputs.features.totals import is_total
from sbios_engine.inputs.images.patterns import PLACEHOLDER
from sbios_engine.inputs.tables.cells import fold, is_missing, some
from sbios_engine.inputs.tables.feature_columns import in_model
from sbios_engine.inputs.tables.table import Table, read_table
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings


def read_subjects(source: Path | str | pd.DataFrame, settings: Settings, scope: Scope = ANYWHERE) -> Table:
    """Read the table, and add those columns of the features' files that the model names or that are totals.

    Totals are added even if no model names them yet, so that a form can offer them and a prepared cohort keeps them.
    """
    table = read_table(source, settings, scope)
    if "features" not in settings.paths() or table.long_columns:
        return table
    known = set(map(fold, (*table.cells.columns, str(table.cells.index.name), "global", "intercept")))
    added: dict[str, dict[int, str]] = {}
    notes = []
    for sheet, own_rows in _sheets(table, settings, scope):
        names = [name for name in sheet.columns if fold(name) not in known]
        if not (names := [name for name in names if is_total(name) or in_model(name, settings)]):
            continue
        joined = own_rows or join(sheet, table, settings)
        for name in (name for name in names if name not in joined.columns):
            cells = added.setdefault(name, {})
            pairs = dict.fromkeys(zip(joined.rows.tolist(), sheet.text(name).tolist(), strict=True))
            filled = [(row, text) for row, text in pairs if row >= 0 and not is_missing(text)]
            differing = [table.subjects[row] for row, text in filled if cells.setdefault(row, text) != text]
            if differing and in_model(name, settings):
                raise InputError(
                    f"The model takes '{name}' from {sheet.name}, but these subjects have more than one value of it: "
                    f"{some(dict.fromkeys(differing))}. Put the right one in the subjects' table.",
                    "features",
                )
            if differing:
                known.add(fold(name))
                del added[name]
            elif in_model(name, settings):
                notes.append(f"'{name}' is taken from {sheet.name}, since the subjects' table lacks it.")
    rows = range(len(table.subjects))
    columns = {name: [cells.get(row, "") for row in rows] for name, cells in added.items()}
    return replace(
        table,
        cells=table.cells.join(pd.DataFrame(columns, table.cells.index, dtype=object)),
        notes=(*table.notes, *notes),
        also_features=tuple(name for name in added if not in_model(name, settings)),
    )


def _sheets(table: Table, settings: Settings, scope: Scope) -> list[tuple[FeatureSheet, Join | None]]:
    """Return the sheets that may hold covariates, with their rows' subjects where those are already known."""
    text = str(settings.features)
    if PLACEHOLDER in text and text.endswith(".stats"):
        try:
            return [gather_totals(by_pattern(table, settings, scope, None).sources, table, settings)]
        except InputError:  # it is reported when the features are read
            return []
    paths = (path for path in feature_files(settings, scope) if path.is_file())
    tables = (read_sheet(path, settings) for path in paths if path.suffix.lower() not in (".npy", ".mat"))
    return [(with_rows_for_subjects(sheet, table), None) for sheet in tables]
