"""A screen's folder, and the run that each of its rows opens as. See docs/screen.md."""

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.files import json_bytes, read_versioned, table_text
from sbios_engine.inputs.tables.cells import some
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import PAIRING_OPTIONS, PREPARATION_OPTIONS, Cohort
from sbios_engine.store.stamps import require_unchanged

FORMAT, FORMAT_VERSION = "SBIOS screen", 1
INDEX, TABLE, RUNS = "screen.json", "screen.tsv", "runs"
COLUMNS = {
    "exposure": "str",
    "n": "Int64",
    "whole_brain_p": "float",
    "q": "float",
    "selected": "Int64",
    "strongest_region": "str",
    "mean_effect": "float",
    "mean_effect_se": "float",
    "meaning": "str",
    "problem": "str",
    "warnings": "str",
}


@dataclass(frozen=True)
class ScreenRow:
    exposure: str
    n: int | None = None
    whole_brain_p: float | None = None
    q: float | None = None
    selected: int | None = None
    strongest_region: str = ""
    mean_effect: float | None = None
    mean_effect_se: float | None = None
    meaning: str = ""  # of the mean effect
    problem: str = ""  # why it could not be fitted
    warnings: str = ""
    joint: bool = False  # whether it has several columns
    shared: bool = False  # whether it was fitted in a pass with others
    run: str = ""  # the name of its run's folder


@dataclass(frozen=True, eq=False)
class Screen:
    folder: Path
    settings: Settings
    rows: tuple[ScreenRow, ...]
    cohort: str  # relative to the folder, if it lies inside
    identity: str  # the cohort's
    table_stamp: dict[str, str]
    cohort_has_table: bool  # False where --cohort was prepared from another table
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # those of every row

    @property
    def table(self) -> pd.DataFrame:
        frame = pd.DataFrame([asdict(row) for row in self.rows])[list(COLUMNS)].astype(COLUMNS)
        frame.attrs.update(notes=list(self.notes), warnings=list(self.warnings))
        return frame

    def files(self) -> dict[str, bytes]:
        index = {"format": FORMAT, "format_version": FORMAT_VERSION} | vars(self)
        index |= {"settings": self.settings.changed(), "rows": [asdict(row) for row in self.rows]}
        del index["folder"]
        return {TABLE: table_text(self.table).encode(), INDEX: json_bytes(index)}


def is_screen(folder: Path | str) -> bool:
    return (Path(folder) / INDEX).is_file()


def read_screen(folder: Path | str, scope: Scope = ANYWHERE) -> Screen:
    path = scope.check(Path(folder).expanduser())
    index: dict[str, Any] = read_versioned(scope.check(path / INDEX), FORMAT, FORMAT_VERSION)
    try:
        rows = tuple(ScreenRow(**row) for row in index["rows"])
        source = str(index["cohort"]), str(index["identity"]), dict(index["table_stamp"]), index["cohort_has_table"]
        remarks = tuple(map(str, index["notes"])), tuple(map(str, index["warnings"]))
        screen = Screen(path, Settings(**index["settings"]), rows, *source, *remarks)
        if screen.table.empty or any(row.run != _safe(row.run, None) for row in rows):
            raise ValueError
    except (KeyError, TypeError, ValueError, InputError):
        raise InputError(f"{path / INDEX} is damaged. Screen again.") from None
    return screen


def run_of(screen: Screen, exposure: str, scope: Scope = ANYWHERE) -> tuple[Settings, Path]:
    """The settings that fit a row as a run, on the screen's prepared images, and the folder for that run."""
    rows = {row.exposure: row for row in screen.rows}
    if exposure not in rows:
        raise InputError(f"This screen has no exposure '{exposure}'. It has: {some(rows, 30)}.", "exposure")
    row, home = rows[exposure], screen.folder / screen.cohort
    if row.problem:
        raise InputError(f"'{exposure}' could not be fitted. {row.problem}", "exposure")
    if Cohort.open(home, scope).identity != screen.identity:
        raise InputError(f"The images in {home} were prepared again, differently, since this screen. Screen anew.")
    require_unchanged(screen.table_stamp, scope, "The screen is of the old table. Screen anew for the new one.")
    options = screen.settings.changed() | {"exposure": (exposure,), "indicator": "shared" if row.joint else "separate"}
    if screen.cohort_has_table:
        options = {name: value for name, value in options.items() if name not in PREPARATION_OPTIONS + PAIRING_OPTIONS}
        options |= {"table": str(home), "cohort": None}
    elif screen.settings.table is None:
        raise InputError(f"This screen began from a DataFrame that {home} does not hold. Give that to `fit`.", "table")
    return Settings(**options), scope.check(screen.folder / RUNS / row.run, "out")


def with_run_names(rows: Iterable[ScreenRow], folder: Path) -> tuple[ScreenRow, ...]:
    """A folder that is already there is of an earlier screen, and must not pass for a row of this one."""
    named, taken = [], set()
    for row in rows:
        stem = _safe(row.exposure, 60)
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(one for one in names if one.lower() not in taken and not os.path.lexists(folder / RUNS / one))
        taken.add(name.lower())
        named.append(replace(row, run=name))
    return tuple(named)


def _safe(text: str, longest: int | None) -> str:
    """A name that any file system takes."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"[^\w-]+", "_", plain)[:longest].strip("_-") or "exposure"
    return f"{name}-run" if re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", name) else name
