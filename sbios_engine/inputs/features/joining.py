"""Which row of the subjects' table each row of a features file belongs to. It is never decided by their order."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.features.naming import only_count
from sbios_engine.inputs.features.numbers import has_numbers
from sbios_engine.inputs.features.sheet import BY_ROW, FeatureSheet
from sbios_engine.inputs.tables.cells import counted, fold, is_missing, some
from sbios_engine.inputs.tables.header import ROLE_NAMES, role_key
from sbios_engine.inputs.tables.long import NODE_NAMES, REGION_NAMES, TRACT_NAMES
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.visits import RUN_NAMES, SESSION_NAMES, VISIT_WORD, person_key
from sbios_engine.settings import Settings

Key = tuple[str, ...]  # the subject, and any session and run

_LONG = re.compile(r"\.long\..+")  # FreeSurfer's longitudinal stream calls a scan SCAN.long.BASE
_BIDS_SCAN = re.compile(r"(.+)_(ses-[^\W_]+)")


@dataclass(frozen=True, eq=False)
class Join:
    rows: np.ndarray  # for each of the file's rows, its position in the subjects' table, or −1
    columns: tuple[str, ...]  # the file's columns that say whose a row is
    notes: tuple[str, ...]


def join(sheet: FeatureSheet, table: Table, settings: Settings) -> Join:
    if BY_ROW in sheet.columns:
        rows = sheet.text(BY_ROW).astype(int) - 1
        return Join(rows, (BY_ROW,), (by_order(sheet.name, len(rows), table),))
    if not (table.person_column or table.cells.index.name) and "".join(table.subjects).isdigit():
        raise InputError(
            f"The subjects' table has no column of IDs to match {sheet.name} on. Call one 'subject', or name it with "
            "--subject-column.",
            "subject_column",
        )
    subject, notes = _subject_column(sheet, table, settings), []
    visits = _visit_columns(sheet, table)
    where, distinct = pd.MultiIndex.from_arrays([sheet.text(name) for name in (subject, *visits.values())]).factorize()
    ours, keys = _best_keys(list(distinct), table, list(visits))
    position = _positions(ours, sheet, table)
    if any(not key[0] for key in keys):
        raise InputError(f"{sheet.name} has rows with nothing in '{subject}'. Fill them in or delete them.", "features")
    _refuse_lost_zeros(keys, position, sheet)
    found = np.array([position.get(key, -1) for key in keys])
    on = " and ".join(f"'{name}'" for name in (subject, *visits.values()))
    if (found < 0).all():
        raise InputError(
            f"No row of {sheet.name} matches the subjects' table on {on}. It has {some(map(' '.join, distinct), 3)}, "
            f"and the table has {some(table.subjects, 3)}. Spell them alike.",
            "features",
        )
    notes.append(f"The rows of {sheet.name} were matched to the subjects' table on {on}.")
    if any(".long." in cells[0] and ".long." not in key[0] for cells, key in zip(distinct, keys, strict=True)):
        notes.append("FreeSurfer's longitudinal IDs were matched on the part before '.long.'.")
    if others := [" ".join(cells) for cells, row in zip(distinct, found, strict=True) if row < 0]:
        notes.append(f"{sheet.name} has {len(others):,} that the subjects' table lacks, left out: {some(others)}.")
    unused = (sheet.named(SESSION_NAMES), sheet.named(RUN_NAMES))
    return Join(found[where], (subject, *visits.values(), *filter(None, unused)), tuple(notes))


def with_rows_for_subjects(sheet: FeatureSheet, table: Table) -> FeatureSheet:
    """Turn a sheet that has a column for each subject, as `aparcstats2table --transpose` writes. Leave any other."""

    def matches(ids: Sequence[str]) -> int:
        ours, theirs = _best_keys([(one,) for one in ids], table, [])
        return len(set(ours) & set(theirs))

    places = {*TRACT_NAMES, *REGION_NAMES, *NODE_NAMES}
    if 2 * matches(list(sheet.columns)) < min(len(sheet.columns), len(table.subjects)) or len(sheet.columns) < 3:
        return sheet
    labels = [name for name, cells in sheet.columns.items() if role_key(name) in places or not has_numbers(cells)]
    subjects = [name for name in sheet.columns if name not in labels and name not in ("column 1", "Unnamed: 0")]
    # Columns called 1, 2, 3 are nodes sooner than subjects.
    if not labels or not subjects or ("".join(subjects).isdecimal() and only_count(subjects)):
        return sheet
    if matches(list(set(sheet.text(sheet.named(ROLE_NAMES["subject_column"]) or labels[0])))):
        return sheet
    plain = all(sheet.columns[name].dtype != object for name in subjects)
    values = np.array([sheet.columns[name] if plain else sheet.text(name) for name in subjects])
    ids = np.array(subjects, object)
    if (node := sheet.named(NODE_NAMES)) and has_numbers(sheet.columns[node]):
        repeated = {name: np.tile(sheet.columns[name], len(ids)) for name in labels}
        columns = {"subject": np.repeat(ids, values.shape[1]), **repeated, "value": values.ravel()}
    else:
        names = ["_".join(cells) for cells in zip(*map(sheet.text, labels), strict=True)]
        if twice := [name for name, times in Counter(names).items() if times > 1]:
            raise InputError(f"{sheet.name} has more than one row for {some(twice)}. Keep one.", "features")
        columns = {"subject": ids, **dict(zip(names, values.T, strict=True))}
    note = f"{sheet.name} has a column for each subject, and a row for each feature."
    return replace(sheet, columns=columns, notes=(*sheet.notes, note))


def by_order(name: str, count: int, table: Table) -> str:
    """A note that features with no IDs follow the table's rows, which they must equal in number."""
    if count != len(table.subjects):
        raise InputError(
            f"{name} has {counted(count, 'row')} and the table has {counted(len(table.subjects), 'row')}. They must "
            "agree, with the features in the order of the table's rows.",
            "features",
        )
    return "The features have no IDs, and are taken to be in the order of the table's rows."


def _subject_column(sheet: FeatureSheet, table: Table, settings: Settings) -> str:
    """FreeSurfer names the first column for what was measured."""
    own = settings.subject_column or table.person_column or table.cells.index.name
    if named := sheet.named(ROLE_NAMES["subject_column"], str(own) if own else None):
        return named
    first = next(iter(sheet.columns))
    cells = sheet.text(first)
    numbered = cells.tolist() in ([str(i + start) for i in range(len(cells))] for start in (0, 1))
    if numbered or any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells[:50]):
        raise InputError(
            f"{sheet.name} has no column of subject IDs among: {some(sheet.columns)}. Call one 'subject': rows are "
            "never paired by their order.",
            "features",
        )
    return first


def _visit_columns(sheet: FeatureSheet, table: Table) -> dict[str, str]:
    """The file's column for each of the table's that tells visits apart."""
    found = {}
    for ours, usual in ((table.run_column, RUN_NAMES), (table.session_column, SESSION_NAMES)):
        # The table's may be a guess, such as 'condition', which only a column of that name answers to.
        theirs = ours and sheet.named(usual if role_key(ours) in usual else (), ours)
        if ours and theirs and not all(is_missing(c) or c == "unknown" for c in set(sheet.text(theirs))):  # pyAFQ's
            found[ours] = theirs
    return dict(reversed(found.items()))


def _best_keys(theirs: list[Key], table: Table, visits: list[str]) -> tuple[list[Key], list[Key]]:
    """Return the keys of the table's rows and of the file's, in the way of naming a scan that pairs the most.

    A file may name it as the table names its subject, as the table's column fsid does, or as sub-01_ses-2.
    """
    people, labels = list(table.people.values()), [table.cells[name].tolist() for name in visits]
    whole = {cells[0] for cells in theirs}
    # Where a file has a scan both ways, they are two different rows.
    scans = [cells if (scan := _LONG.sub("", cells[0])) in whole else (scan, *cells[1:]) for cells in theirs]
    ways: list[tuple[list[list[str]], list[Key]]] = [([people, *labels], theirs)]
    if scans != theirs or any(".long." in person for person in people):
        ways.append(([[_LONG.sub("", person) for person in people], *labels], scans))
    ways += [([table.cells[name].tolist(), *labels], scans) for name in table.covariates if role_key(name) == "fsid"]
    if table.session_column and not visits:
        split = [found.groups() if (found := _BIDS_SCAN.fullmatch(scan)) else (scan, "") for (scan,) in scans]
        if any(session for _, session in split):
            ways.append(([people, table.cells[table.session_column].tolist()], split))
    keyed = [(list(map(_key, zip(*ours, strict=True))), list(map(_key, own))) for ours, own in ways]
    return max(keyed, key=lambda pair: len(set(pair[0]) & set(pair[1])))


def _key(cells: tuple[str, ...]) -> Key:
    subject, *visits = cells
    labels = (VISIT_WORD.sub("", fold(visit)) for visit in visits)
    return person_key(subject.rstrip("/")), *(re.sub(r"^0*(\d+?)(?:[.,]0+)?$", r"\1", label) for label in labels)


def _positions(keys: list[Key], sheet: FeatureSheet, table: Table) -> dict[Key, int]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    if alike := [some(table.subjects[row] for row in same) for same in rows.values() if same[1:]]:
        raise InputError(
            f"{sheet.name} can't tell these rows of the subjects' table apart. Give both tables a column "
            f"'{table.session_column or 'session'}', and 'run' if a session has several:{listing(alike)}",
            "features",
        )
    return {key: same[0] for key, same in rows.items()}


def _refuse_lost_zeros(keys: list[Key], position: dict[Key, int], sheet: FeatureSheet) -> None:
    """Spreadsheets strip zeros, after which 10 to 12 would be matched and 1 to 9 left out."""
    ours, theirs = {key[0] for key in position}, {key[0] for key in keys}
    bare = {one.lstrip("0"): one for one in ours - theirs if one.isdigit()}
    if near := [f"{one} and {bare[one.lstrip('0')]}" for one in sorted(theirs - ours) if one.lstrip("0") in bare]:
        raise InputError(
            f"These IDs of {sheet.name} and of the subjects' table differ only in leading zeros. Spell them alike:"
            + listing(near),
            "features",
        )
