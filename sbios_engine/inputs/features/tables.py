"""A row of values for each subject, from wide columns or from a long table."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.features.joining import Join, join, with_rows_for_subjects
from sbios_engine.inputs.features.naming import Arranged, arrange_columns, as_profiles, as_regions
from sbios_engine.inputs.features.numbers import as_numbers, has_numbers
from sbios_engine.inputs.features.sheet import FeatureSheet, read_sheet
from sbios_engine.inputs.features.totals import is_total
from sbios_engine.inputs.tables.cells import counted, fold, is_missing, some
from sbios_engine.inputs.tables.feature_columns import in_model
from sbios_engine.inputs.tables.header import match_column, matching_columns
from sbios_engine.inputs.tables.long import NODE_NAMES, REGION_NAMES, SIDE_NAMES, TRACT_NAMES
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Geometry

_MOST_VALUES = 2**29
_RARE = 0.1  # of the subjects, for a feature that only they have to look like a slip


@dataclass(frozen=True, eq=False)
class FeatureValues:
    geometry: Geometry
    values: np.ndarray  # (the table's rows, size), with NaN where missing; or a square matrix for each row
    origin: str  # for messages
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, arranged: Arranged, values: np.ndarray, origin: str, notes: list[str], warnings: list[str]
    ) -> "FeatureValues":
        geometry, order, own = arranged
        return cls(geometry, values.take(order, axis=1), origin, (*notes, *own), tuple(warnings))


def from_own_columns(table: Table, settings: Settings) -> FeatureValues:
    if settings.measure:
        raise InputError("--measure picks from a file of features, and --features names columns already.", "measure")
    columns = {name: np.array(cells, object) for name, cells in table.features.items()}
    values = as_numbers(columns, table.subjects, settings, table.marks == ("comma",), "the table")
    return FeatureValues.of(arrange_columns(list(columns), settings.kind, values), values, "the table", [], [])


def from_own_rows(table: Table, settings: Settings) -> FeatureValues:
    """The subjects' table was the long one. --features may name its measure."""
    columns = {name: np.array(cells, object) for name, cells in table.long_columns.items()}
    sheet = FeatureSheet("the table", columns, table.marks == ("comma",))
    settings = settings.replace(measure=settings.measure or settings.features)
    return _long(sheet, join(sheet, table, settings), table, settings)


def from_files(paths: list[Path], table: Table, settings: Settings) -> FeatureValues:
    sheets = [with_rows_for_subjects(read_sheet(path, settings), table) for path in paths]
    return from_sheets(sheets, [join(sheet, table, settings) for sheet in sheets], table, settings)


def from_sheets(sheets: list[FeatureSheet], joins: list[Join], table: Table, settings: Settings) -> FeatureValues:
    """One long table, or wide ones side by side, as a left and a right hemisphere's are."""
    notes = [note for sheet, one in zip(sheets, joins, strict=True) for note in (*sheet.notes, *one.notes)]
    if any(map(_place_columns, sheets, joins)):
        if sheets[1:]:
            raise InputError("--features takes only one long table. Put one's rows below the other's.", "features")
        found = _long(sheets[0], joins[0], table, settings)
        return replace(found, notes=(*notes, *found.notes))
    columns: dict[str, np.ndarray] = {}
    for sheet, one in zip(sheets, joins, strict=True):
        names = _wide_columns(sheet, one, table, settings, notes)
        kept = np.flatnonzero(one.rows >= 0)
        values = _numbers(sheet, names, kept, one, table, settings)
        whole = np.full((len(table.subjects), len(names)), np.nan, np.float32)
        notes += _repeats(one.rows[kept], [""], values, sheet, table)
        whole[one.rows[kept]] = values
        for name, own in zip(names, whole.T, strict=True):
            if (np.abs(columns.setdefault(name, own) - own) > 0).any():
                raise InputError(f"Both files have a column '{name}', and its values differ. Rename one.", "features")
            columns[name] = np.fmax(columns[name], own)
    if totals := [name for name in columns if is_total(name)]:
        notes.append(f"Totals are among the features: {some(totals)}. To leave them out, pick with --measure.")
    origin, values = " and ".join(sheet.name for sheet in sheets), np.column_stack(list(columns.values()))
    return FeatureValues.of(arrange_columns(list(columns), settings.kind, values), values, origin, notes, [])


def _place_columns(sheet: FeatureSheet, joined: Join) -> list[str]:
    """Those that say which feature a row is of. A wide table has none."""
    if np.bincount(joined.rows[joined.rows >= 0]).max() == 1:
        return []
    return [name for name in (sheet.named(TRACT_NAMES + REGION_NAMES), sheet.named(NODE_NAMES)) if name]


def _candidates(sheet: FeatureSheet, taken: tuple[str, ...]) -> list[str]:
    """Less the row numbers that R and pandas write with no heading."""
    return [name for name in sheet.columns if name not in taken and name not in ("column 1", "Unnamed: 0")]


def _wide_columns(sheet: FeatureSheet, joined: Join, table: Table, settings: Settings, notes: list[str]) -> list[str]:
    names = _candidates(sheet, joined.columns)
    if measure := settings.measure:
        names = [name for name in names if not (name in table.cells and in_model(name, settings))]
        word = re.compile(rf"(?<![^\W_]){re.escape(measure)}(?![^\W_])", re.I)
        if picked := matching_columns(measure, names):
            return picked
        picked = [name for name in names if word.search(name)]
        if 0 < len(totals := [name for name in picked if is_total(name)]) < len(picked):
            notes.append(f"These columns of {sheet.name} are totals, so are not features: {some(totals)}.")
            return [name for name in picked if name not in totals]
        if picked:
            return picked
        raise InputError(
            f"No column of {sheet.name} matches --measure {measure}. It has: {some(names, 20)}.", "measure"
        )
    known = {fold(name) for name in table.cells.columns if name not in table.also_features}
    if shared := [name for name in names if fold(name) in known]:
        notes.append(f"These columns of {sheet.name} are in the subjects' table, so are not features: {some(shared)}.")
    if words := [name for name in names if fold(name) not in known and not has_numbers(sheet.columns[name])]:
        notes.append(f"These columns of {sheet.name} hold no numbers, so are not features: {some(words)}.")
    left_out = {*shared, *words}
    if names := [name for name in names if name not in left_out]:
        return names
    raise InputError(
        f"{sheet.name} has no column of numbers that the subjects' table lacks. To take features from the subjects' "
        'own table, give --features a pattern such as "fa_*".',
        "features",
    )


def _long(sheet: FeatureSheet, joined: Join, table: Table, settings: Settings) -> FeatureValues:
    places, notes, warnings = _place_columns(sheet, joined), list[str](), list[str]()
    measure = _measure(sheet, _candidates(sheet, (*joined.columns, *places)), table, settings)
    kept = np.flatnonzero(joined.rows >= 0)
    rows, values = joined.rows[kept], _numbers(sheet, [measure], kept, joined, table, settings)
    node = sheet.named(NODE_NAMES)
    labels = {name: sheet.text(name)[kept] for name in places if name != node}
    tracts = next(iter(labels.values()), np.full(len(kept), measure, object))
    if (side := sheet.named(SIDE_NAMES)) and side not in table.covariates:
        tracts = _with_sides(tracts, sheet.text(side)[kept])
    nodes = _numbers(sheet, [node], kept, joined, table, Settings())[:, 0] if node else 0 * rows
    if len(blank := np.flatnonzero((tracts == "") | np.isnan(nodes))):
        whose = some(dict.fromkeys(table.subjects[row] for row in rows[blank]))
        raise InputError(f"Rows of {whose} in {sheet.name} have no {' or '.join(places)}. Fill them in.", "features")

    spelt, spellings = pd.factorize(tracts)
    same, _ = pd.factorize(np.array([fold(one) for one in spellings], object))
    feature, distinct = pd.MultiIndex.from_arrays(
        [np.unique(same, return_index=True)[1][same][spelt], nodes]
    ).factorize()
    stems, numbers = [spellings[i] for i, _ in distinct], np.array([at for _, at in distinct], float)
    names = [f"{stem}_{at:g}" for stem, at in zip(stems, numbers, strict=True)] if node else stems
    if len(names) * len(table.subjects) > _MOST_VALUES:
        raise InputError(
            f"{sheet.name} has {len(names):,} different nodes. Number them alike for everyone.", "features"
        )
    notes += _repeats(rows * len(names) + feature, names, values, sheet, table)
    whole = np.full((len(table.subjects), len(names)), np.nan, np.float32)
    whole[rows, feature] = values[:, 0]
    holders, held = np.divmod(np.unique(rows * len(names) + feature), len(names))
    counts = np.bincount(holders)
    if (rare := np.bincount(held)[held] <= _RARE * np.count_nonzero(counts)).any():
        whose = some(table.subjects[row] for row in np.unique(holders[rare]))
        warnings.append(
            f"In {sheet.name}, few subjects ({whose}) have rows for {some(names[i] for i in np.unique(held[rare]))}. "
            "Check that theirs are named and numbered as the others' are."
        )
    if short := [f"{table.subjects[r]} ({len(names) - n:,})" for r, n in enumerate(counts) if 0 < n < len(names)]:
        notes.append(f"These subjects lack some rows of {sheet.name}, which count as missing: {some(short)}.")
    notes.append(f"'{measure}' is fitted from {sheet.name}, which has a row for each {' and '.join(places)}.")
    if node and settings.kind != "regions":
        return FeatureValues.of(as_profiles(names, stems, numbers), whole, sheet.name, notes, warnings)
    arranged = arrange_columns(names, "profiles") if settings.kind == "profiles" else as_regions(names)
    return FeatureValues.of(arranged, whole, sheet.name, notes, warnings)


def _with_sides(names: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each name after its side, if a name occurs on two."""
    if len(set(zip(names, sides, strict=True))) == len(set(names)):
        return names
    pairs = zip(names, sides, strict=True)
    return np.array([name if is_missing(side) or not name else f"{side}_{name}" for name, side in pairs], object)


def _measure(sheet: FeatureSheet, names: list[str], table: Table, settings: Settings) -> str:
    if settings.measure and (named := match_column(settings.measure, names)):
        return named
    measures = [n for n in names if not match_column(n, table.covariates) and has_numbers(sheet.columns[n][:10_000])]
    if settings.measure or len(measures) != 1:
        lacks = f"no measure '{settings.measure}'" if settings.measure else counted(len(measures), "measure")
        raise InputError(f"{sheet.name} has {lacks}. Choose with --measure from: {some(measures, 20)}.", "measure")
    return measures[0]


def _numbers(
    sheet: FeatureSheet, names: list[str], kept: np.ndarray, joined: Join, table: Table, settings: Settings
) -> np.ndarray:
    owners = np.array(table.subjects, object)[joined.rows[kept]].tolist()
    columns = {name: sheet.columns[name][kept] for name in names}
    return as_numbers(columns, owners, settings, sheet.semicolons, sheet.name)


def _repeats(cells: np.ndarray, names: list[str], values: np.ndarray, sheet: FeatureSheet, table: Table) -> list[str]:
    """A note on rows that are there twice. `cells` count through `names` for each subject. A conflict is refused."""

    def named(rows: np.ndarray) -> list[str]:
        places = (divmod(cell, len(names)) for cell in np.unique(cells[rows]).tolist())
        return [f"{table.subjects[row]} {names[at]}".strip() for row, at in places]

    _, first, where = np.unique(cells, return_index=True, return_inverse=True)
    again = np.flatnonzero(first[where] != np.arange(len(cells)))
    later, earlier = values[again], values[first[where[again]]]
    if len(differing := again[((later != earlier) & ~(np.isnan(later) & np.isnan(earlier))).any(axis=1)]):
        raise InputError(
            f"{sheet.name} has more than one row for these, with different values. Keep one or, if they are visits, "
            f"give both tables a column 'session':{listing(named(differing))}",
            "features",
        )
    return [f"{sheet.name} has the same row twice, used once, for: {some(named(again))}."] if len(again) else []
