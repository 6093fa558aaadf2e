"""A table whose columns have no roles yet, from a file or a DataFrame."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
from nibabel.filebasedimages import FileBasedImage

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import IN_MEMORY, Sheet, as_text, counted, some
from sbios_engine.inputs.tables.header import names_a_role, split_header
from sbios_engine.inputs.tables.layouts import SAMPLE_ROWS, count_descriptions, with_subjects_down
from sbios_engine.inputs.tables.sheets import read_sheets
from sbios_engine.settings import Settings

ACROSS = "The table has a column for each subject, and was read with its rows as the variables."
_DESCRIPTIONS = "Skipped as descriptions of the columns: the {} under the header."


@dataclass
class Draft:
    name: str
    folder: Path
    header: list[str]
    columns: list[list[str]]
    places: list[str]  # each row's place in the source, for messages
    notes: list[str] = field(default_factory=list)
    semicolons: bool = False
    levels: dict[int, tuple[str, ...]] = field(default_factory=dict)  # of the columns typed as categories
    in_memory: dict[tuple[int, int], Any] = field(default_factory=dict)  # (column, row)
    index: list[str] | None = None  # a DataFrame's own row labels

    def add(self, name: str, cells: list[str]) -> int:
        """Append a column, and return its position."""
        self.header.append(name)
        self.columns.append(cells)
        return len(self.header) - 1

    def lengthened(self, sources: dict[str, list[int | None]], times: int) -> "Draft":
        """With each row `times` over. `sources` gives each new column the old one to take from, each time."""
        rows = [(row, time) for row in range(len(self.places)) for time in range(times)]
        long = replace(self, header=[], columns=[], levels={}, in_memory={}, index=None)
        long.places = [self.places[row] for row, _ in rows]
        for name, taken in sources.items():
            origins = [(taken[time], row) for row, time in rows]
            new = long.add(name, ["" if old is None else self.columns[old][row] for old, row in origins])
            for i, (old, row) in enumerate(origins):
                if old is not None and (old, row) in self.in_memory:
                    long.in_memory[new, i] = self.in_memory[old, row]
            if orders := [self.levels[old] for old in taken if old in self.levels]:
                long.levels[new] = tuple(dict.fromkeys(level for order in orders for level in order))
        return long


def from_file(path: Path, settings: Settings) -> Draft:
    sheets = read_sheets(path, settings.encoding)
    if not sheets:
        raise InputError(f"{path} is empty. It needs a header and a row for each subject.", "table")
    tables = [s for s in sheets if any(names_a_role(cells, settings) for _, cells in s.rows[:50])]
    sheet = max(tables, key=lambda s: len(s.rows) > 2) if tables else sheets[0]
    turned = _turned(sheet, path, settings)
    header, rows, notes = split_header(turned or sheet, path, settings)
    if skipped := count_descriptions(header, list(rows.values())[:SAMPLE_ROWS]):
        rows = dict(list(rows.items())[skipped:])
        notes.append(_DESCRIPTIONS.format(counted(skipped, "row")))
    if len(sheets) > 1:
        notes.append(f"Read the sheet '{sheet.name}' and not {some(repr(s.name) for s in sheets if s is not sheet)}.")
    columns = [list(cells) for cells in zip(*rows.values(), strict=True)]
    places = [f"{'column' if turned else 'line'} {line}" for line in rows]
    levels = {i: sheet.levels[name] for i, name in enumerate(header) if name in sheet.levels}
    notes = [*(turned or sheet).notes, *notes]
    return Draft(str(path), path.parent, header, columns, places, notes, sheet.delimiter == ";", levels)


def _turned(sheet: Sheet, path: Path, settings: Settings) -> Sheet | None:
    """Return the sheet with a row for each subject, if it has a column for each."""
    body = [(line, cells) for line, cells in sheet.rows if any(cells[1:])]  # without titles and footnotes
    if not (rows := with_subjects_down([cells for _, cells in body], settings)):
        return None
    if sheet.delimiter and (short := [f"line {line}" for line, cells in body if len(cells) < len(rows)]):
        raise InputError(
            f"{path} has a column for each subject, and these rows have too few cells: {some(short)}. "
            "Write n/a for a missing value.",
            "table",
        )
    return replace(sheet, rows=list(enumerate(rows, 1)), notes=(*sheet.notes, ACROSS))


def from_frame(frame: pd.DataFrame, settings: Settings) -> Draft:
    head = _as_rows(frame.iloc[:SAMPLE_ROWS, :SAMPLE_ROWS])
    if skipped := count_descriptions(head[0], head[1:]):
        return replace(_as_draft(frame.iloc[skipped:]), notes=[_DESCRIPTIONS.format(counted(skipped, "row"))])
    if with_subjects_down(head, settings) and (rows := with_subjects_down(_as_rows(frame), settings)):
        return replace(_as_draft(pd.DataFrame(rows[1:], columns=rows[0])), notes=[ACROSS])
    return _as_draft(frame)


def _as_rows(frame: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, led by the index unless that only numbers the rows."""
    led = frame.index.dtype.kind not in "iu" or frame.index.name is not None
    rows = [[frame.index.name, *frame.columns], *frame.itertuples(name=None)]
    return [[IN_MEMORY if isinstance(v, FileBasedImage) else as_text(v) for v in row[not led :]] for row in rows]


def _as_draft(frame: pd.DataFrame) -> Draft:
    index = [as_text(label) for label in frame.index]
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    places = [f"row {row}" for row in range(len(frame))]
    draft = Draft("The DataFrame", Path.cwd(), [as_text(name) for name in frame.columns], [], places, index=index)
    for i, (_, series) in enumerate(frame.items()):
        values = series.tolist()
        held = {(i, row): value for row, value in enumerate(values) if isinstance(value, FileBasedImage)}
        draft.columns.append([IN_MEMORY if (i, row) in held else as_text(value) for row, value in enumerate(values)])
        draft.in_memory |= held
        if isinstance(series.dtype, pd.CategoricalDtype):
            draft.levels[i] = _declared_order(series.dtype)
    return draft


def _declared_order(kind: pd.CategoricalDtype) -> tuple[str, ...]:
    """Empty if the order is only the one that pandas gives by default."""
    chosen = kind.ordered or not kind.categories.is_monotonic_increasing
    return tuple(map(as_text, kind.categories)) if chosen else ()
