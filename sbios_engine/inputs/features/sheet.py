"""A file of features as named columns, and which of them say whose a row is."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import trim
from sbios_engine.inputs.tables.draft import from_file
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, name_columns, role_key
from sbios_engine.inputs.tables.layouts import count_descriptions
from sbios_engine.inputs.tables.long import REGION_NAMES, TRACT_NAMES
from sbios_engine.inputs.tables.visits import RUN_NAMES, SESSION_NAMES
from sbios_engine.settings import Settings

BY_ROW = "row of the subjects' table"  # a first column that pairs rows by their number, from 1

_LARGE, _MOST_BYTES = 2**21, 2**31
_KEYS = {*ROLE_NAMES["subject_column"], *SESSION_NAMES, *RUN_NAMES, *TRACT_NAMES, *REGION_NAMES}


@dataclass(frozen=True, eq=False)
class FeatureSheet:
    name: str
    columns: dict[str, np.ndarray]  # of trimmed text, or of numbers that were read as such
    semicolons: bool = False
    notes: tuple[str, ...] = ()

    def named(self, keys: tuple[str, ...], like: str | None = None) -> str | None:
        """The column called `like`, or else the first with one of these usual names."""
        same = like and match_column(like, list(self.columns))
        return same or next((name for key in keys for name in self.columns if role_key(name) == key), None)

    def text(self, name: str) -> np.ndarray:
        cells = self.columns[name]
        if cells.dtype == object:
            return cells
        values, where = np.unique(cells, return_inverse=True)
        return np.array(["" if np.isnan(value) else f"{value:.15g}" for value in values], object)[where]


def read_sheet(path: Path, settings: Settings) -> FeatureSheet:
    """A fit asks for it more than once, so the latest are kept until their files change."""
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"--features {path} {cause}. Check the path.", "features")
    status = path.stat()
    try:
        return _read(path, settings.encoding, settings.subject_column, status.st_size, status.st_ctime_ns)
    except InputError as error:
        raise InputError(str(error), "features") from None


@lru_cache(maxsize=2)
def _read(path: Path, encoding: str | None, subject_column: str | None, size: int, changed: int) -> FeatureSheet:
    if _LARGE < size <= _MOST_BYTES and encoding is None and (sheet := _read_plain(path, subject_column)):
        return sheet
    draft = from_file(path, Settings(encoding=encoding, subject_column=subject_column))
    if not draft.places:
        raise InputError(f"{path} has no rows below its header.")
    positions, notes = name_columns(draft.header, draft.columns)
    columns = {name: np.array(draft.columns[i], object) for name, i in positions.items()}
    return FeatureSheet(path.name, columns, draft.semicolons, tuple(f"{path.name}: {n}" for n in draft.notes + notes))


def _read_plain(path: Path, subject_column: str | None) -> FeatureSheet | None:
    """Through pandas, which is far quicker and leaner. None unless it is UTF-8, unquoted, and even from line 1."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            first = file.readline()
            delimiter = max("\t,", key=first.count)
            width = first.count(delimiter)
            if not width or any(line.count(delimiter) != width or '"' in line for line in file if line.strip()):
                return None
        header = [trim(name) or f"column {i + 1}" for i, name in enumerate(first.split(delimiter))]
        if '"' in first or len(set(header)) < len(header):
            return None
        keys = {*_KEYS, role_key(subject_column or "")}
        as_text = {name: str for name in header if name == header[0] or role_key(name) in keys}
        absent = {name: ["", "NA", "n/a", "NaN", "nan"] for name in header if name not in as_text}
        missing = {"keep_default_na": False, "na_values": absent}
        top = pd.read_csv(path, sep=delimiter, names=header, header=0, dtype=str, nrows=20, keep_default_na=False)
        if count_descriptions(header, top.to_numpy().tolist()):
            return None
        frame = pd.read_csv(path, sep=delimiter, names=header, header=0, dtype=as_text, low_memory=False, **missing)
    except (OSError, ValueError):
        return None
    return FeatureSheet(path.name, {name: _cells(frame[name]) for name in header})


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiu":
        return column.to_numpy()
    where, texts = pd.factorize(column.fillna(""))
    return np.array([trim(str(text)) for text in texts], object)[where]
