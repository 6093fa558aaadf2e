"""The table of subjects, as text. What a column's text means is decided later, and only if the column is used."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import IN_MEMORY, is_missing, is_number, marks_shown, number, some
from sbios_engine.inputs.tables.draft import Draft, from_file, from_frame
from sbios_engine.inputs.tables.feature_columns import feature_columns
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, name_columns, no_such_column, role_key
from sbios_engine.inputs.tables.long import row_for_each_subject
from sbios_engine.inputs.tables.visits import RUN_NAMES, person_key, row_names, session_column
from sbios_engine.inputs.tables.wide import find_wide, holds_images, look_like_visits, row_for_each_visit
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.typed import flag

MAX_SUBJECTS = 1_000_000
_SIDE_NAMES = {"L": ("left", "lh"), "R": ("right", "rh")}
_VISIT_KEYS = ("person_column", "session_column")


@dataclass(frozen=True, eq=False)
class Table:
    cells: pd.DataFrame  # trimmed text, "" where missing; the index holds the subject IDs in file order
    folder: Path  # what the paths inside it are relative to
    notes: tuple[str, ...] = ()
    image_column: str | None = None
    mask_column: str | None = None
    marks: tuple[str, ...] = ()  # the decimal marks that the table shows: "comma", "point", both or neither
    categorical: tuple[str, ...] = ()  # the columns that the source typed as categories
    in_memory: dict[tuple[str, str], Any] = field(default_factory=dict)  # (column, subject): nibabel image
    # Where a subject has several rows, the index names the rows, and the IDs stay among the cells, in this column.
    person_column: str | None = None
    session_column: str | None = None
    side_columns: dict[str, str] = field(default_factory=dict)  # "L" or "R": the column of that hemisphere's files
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # a column's levels, if the source orders them
    wide_columns: tuple[str, ...] = ()  # the image columns of a table that had one for each visit
    features: dict[str, list[str]] = field(default_factory=dict)  # the columns that --features picks; never stored
    long_columns: dict[str, list[str]] = field(default_factory=dict)  # if a row is a node's; never stored
    also_features: tuple[str, ...] = ()  # the totals that a features file lends it, and no model uses; never stored
    read_with: dict[str, Any] = field(default_factory=dict)  # a cohort's --missing-codes and --decimal, from its index

    @property
    def subjects(self) -> tuple[str, ...]:
        return tuple(self.cells.index.tolist())

    @property
    def covariates(self) -> tuple[str, ...]:
        paths = (self.image_column, self.mask_column, *self.side_columns.values())
        return tuple(name for name in self.cells.columns if name not in paths)

    @property
    def people(self) -> dict[str, str]:
        """Each row's subject."""
        return self.cells[self.person_column].to_dict() if self.person_column else {s: s for s in self.subjects}

    @property
    def run_column(self) -> str | None:
        return next((name for name in self.covariates if role_key(name) in RUN_NAMES), None)

    def path_columns(self, settings: Settings) -> dict[str, str]:
        """{"image", "mask", "L" or "R": column}, for those that --images and --masks don't replace."""
        roles = (("image", self.image_column, settings.images), ("mask", self.mask_column, settings.masks))
        sides = {} if settings.images else self.side_columns
        return {role: column for role, column, replaced in roles if column and not replaced} | sides

    def to_json(self) -> dict[str, Any]:
        """Plain data, without the images that are held in memory."""
        return {
            "subject_column": self.cells.index.name,
            "subjects": list(self.subjects),
            "columns": [[name, self.cells[name].tolist()] for name in self.cells.columns],
            "folder": str(self.folder),
            "notes": list(self.notes),
            "image_column": self.image_column,
            "mask_column": self.mask_column,
            "marks": list(self.marks),
            "categorical": list(self.categorical),
            "person_column": self.person_column,
            "session_column": self.session_column,
            "side_columns": self.side_columns,
            "levels": {name: list(order) for name, order in self.levels.items()},
            "wide_columns": list(self.wide_columns),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Table":
        try:
            columns = {str(name): list(map(str, cells)) for name, cells in data["columns"]}
            cells = _frame(columns, list(map(str, data["subjects"])), data["subject_column"])
            image, mask = (name if name in columns else None for name in (data["image_column"], data["mask_column"]))
            notes, marks, categorical = (tuple(map(str, data[key])) for key in ("notes", "marks", "categorical"))
            person, session = (data[key] if data.get(key) in columns else None for key in _VISIT_KEYS)
            sides = {side: name for side, name in dict(data.get("side_columns", {})).items() if name in columns}
            levels = {name: tuple(map(str, order)) for name, order in dict(data.get("levels", {})).items()}
            folder, wide = Path(data["folder"]), tuple(map(str, data.get("wide_columns", ())))
            return cls(cells, folder, notes, image, mask, marks, categorical, {}, person, session, sides, levels, wide)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored table is damaged ({error!r}). Prepare the cohort again.", "table") from None


def read_table(source: Path | str | pd.DataFrame, settings: Settings, scope: Scope = ANYWHERE) -> Table:
    """Read a text table, a workbook or a DataFrame, whose image and mask columns may hold nibabel images."""
    if isinstance(source, pd.DataFrame):
        draft = from_frame(source, settings)
    else:
        draft = from_file(scope.check(expand_home(source), "table"), settings)
    if not draft.places:
        raise InputError(f"{draft.name} has no rows below its header. It needs a row for each subject.", "table")
    positions, notes = name_columns(draft.header, draft.columns)
    draft.notes += notes
    raw = {name: draft.columns[i] for name, i in positions.items()}
    if short := row_for_each_subject(draft, positions, settings):
        table = _with_roles(short, {name: i for i, name in enumerate(short.header)}, settings)
        return replace(table, long_columns=raw, image_column=None, mask_column=None, side_columns={})
    if len(draft.places) > MAX_SUBJECTS:
        raise InputError(f"{draft.name} has {len(draft.places):,} rows; the limit is {MAX_SUBJECTS:,}.", "table")
    if settings.features:
        return _with_features(draft, positions, settings)
    wide = find_wide(raw, settings)
    if wide is None:
        return _with_roles(draft, positions, settings)
    # IDs are guessed only beside columns that surely hold the images.
    image = wide.image_columns[0] if settings.image_column or look_like_visits(wide.visits) else None
    id_column, subjects = _subjects(draft, raw, image, settings, draft.notes)
    if id_column is None:
        positions["subject"] = draft.add("subject", subjects)
    long = row_for_each_visit(draft, positions, wide)
    settings = settings.replace(subject_column=id_column or "subject", image_column=None)
    table = _with_roles(long, {name: i for i, name in enumerate(long.header)}, settings, session=long.header[-1])
    return replace(table, wide_columns=wide.image_columns)


def _with_features(draft: Draft, positions: dict[str, int], settings: Settings) -> Table:
    """Its features are no covariates, and its images are not used."""
    picked = [] if "features" in settings.paths() else feature_columns(list(positions), settings, draft.notes)
    features = {name: draft.columns[positions.pop(name)] for name in picked}
    if images := [name for name, i in positions.items() if holds_images(draft.columns[i])]:
        draft.notes.append(f"--features is used in place of the images in {some(map(repr, images))}.")
    table = _with_roles(draft, {name: i for name, i in positions.items() if name not in images}, settings)
    return replace(table, features=features, image_column=None, mask_column=None, side_columns={})


def _with_roles(draft: Draft, positions: dict[str, int], settings: Settings, session: str | None = None) -> Table:
    raw = {name: draft.columns[i] for name, i in positions.items()}
    columns = {name: ["" if is_missing(cell) else cell for cell in cells] for name, cells in raw.items()}
    notes = list(draft.notes)
    mask = _path_column("mask_column", columns, settings, taken=settings.image_column)
    image = _path_column("image_column", columns, settings, taken=mask)
    sides = {} if image else _side_columns(columns)
    paths = (image, mask, *sides.values())
    id_column, subjects = _subjects(draft, raw, image or next(iter(sides.values()), None), settings, notes)
    repeated = _check_ids(draft, subjects, may_repeat=id_column not in (None, *paths))
    covariates = {name: cells for name, cells in columns.items() if name not in (id_column, *paths)}
    session = session or session_column(subjects, covariates)
    if repeated and id_column:
        columns[id_column] = subjects
        subjects = row_names(subjects, columns[session] if session else None)
        notes.append(f"Subjects have several rows, each named as {subjects[0]} is.")
    elif id_column is not None and id_column not in paths:
        del columns[id_column]
    marks = marks_shown(set(chain.from_iterable(cells[:500] for cells in columns.values())))
    names = {i: name for name, i in positions.items()}
    return Table(
        _frame(columns, subjects, None if repeated else id_column),
        draft.folder,
        tuple(notes),
        image,
        mask,
        tuple(sorted(marks)) or (("comma",) if draft.semicolons else ()),
        tuple(name for name in columns if positions[name] in draft.levels),
        {(names[i], subjects[row]): held for (i, row), held in draft.in_memory.items() if i in names},
        id_column if repeated else None,
        session,
        sides,
        {names[i]: order for i, order in draft.levels.items() if i in names and order},
    )


def expand_home(path: Path | str) -> Path:
    """`path` with a leading ~ expanded, unless it names no user, as in Excel's ~$lock files."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def _frame(columns: dict[str, list[str]], subjects: list[str], id_column: str | None) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(subjects, dtype=object, name=id_column), dtype=object)


def _named(option: str, columns: dict[str, list[str]], settings: Settings) -> str | None:
    name = getattr(settings, option)
    if name is None:
        return None
    found = match_column(name, list(columns))
    if found is None:
        raise InputError(f"{flag(option)}: {no_such_column(name, list(columns))}", option)
    return found


def _path_column(option: str, columns: dict[str, list[str]], settings: Settings, taken: str | None) -> str | None:
    """The image or mask column. One that is empty, or holds only numbers, is a covariate whatever its name."""
    if named := _named(option, columns, settings):
        return named
    found = [
        name
        for name, cells in columns.items()
        if role_key(name) in ROLE_NAMES[option] and name != taken and any(map(_is_word, cells))
    ]
    plain = [name for name in found if role_key(name) == ROLE_NAMES[option][0]]
    if len(plain) == 1 or len(found) <= 1:
        return next(iter(plain + found), None)
    if settings.images if option == "image_column" else settings.masks:
        return None
    raise InputError(f"The paths could be in any of the columns {some(found)}. Choose with {flag(option)}.", option)


def _side_columns(columns: dict[str, list[str]]) -> dict[str, str]:
    """Those that are named for a hemisphere and hold files."""
    files = [
        n
        for n, cells in columns.items()
        if any(cell == IN_MEMORY or ("." in cell and _is_word(cell)) for cell in cells)
    ]
    return {side: name for side, keys in _SIDE_NAMES.items() for name in files if role_key(name) in keys}


def _subjects(
    draft: Draft, columns: dict[str, list[str]], image: str | None, settings: Settings, notes: list[str]
) -> tuple[str | None, list[str]]:
    """(the column of IDs if there is one, the IDs)."""
    if named := _named("subject_column", columns, settings):
        return named, columns[named]
    known = [name for key in ROLE_NAMES["subject_column"] for name in columns if role_key(name) == key]
    if len(known) > 1:
        notes.append(f"Subjects are named by '{known[0]}', not {some(map(repr, known[1:]))} (--subject-column).")
    if known:
        return known[0], columns[known[0]]
    first = next(iter(columns), None)
    if first is not None and first != image and (image or settings.features) and _could_be_ids(columns[first]):
        notes.append(f"Subjects are named by the first column, '{first}' (--subject-column).")
        return first, columns[first]
    if draft.index is not None and (
        "{subject}" not in (settings.images or "") or not "".join(draft.index).isdigit()  # row numbers are not IDs
    ):
        restarted = len(set(draft.index)) < len(draft.index) and "".join(draft.index).isdigit()  # as by pd.concat
        return None, [str(row) for row in range(len(draft.index))] if restarted else draft.index
    if image:
        notes.append("No column of subject IDs was recognised, so each is named by its image (--subject-column).")
        return None, [cell or place for cell, place in zip(columns[image], draft.places, strict=True)]
    stacked = settings.images and "{subject}" not in settings.images and Path(settings.images).suffix
    if (stacked or settings.features) and all(number(name, "point") is None for name in columns):
        notes.append("No column of subject IDs was recognised, so each is named by its row (--subject-column).")
        return None, [str(row + 1) for row in range(len(draft.places))]
    raise InputError(
        f"{draft.name} has no column of subject IDs among: {some(columns, 30)}. The first row must name the columns. "
        "Call one 'subject', or name it with --subject-column.",
        "subject_column",
    )


def _could_be_ids(cells: list[str]) -> bool:
    return all(map(_is_word, cells)) and len(set(cells)) == len(cells)


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _check_ids(draft: Draft, subjects: list[str], may_repeat: bool) -> bool:
    """Whether an ID repeats."""
    unnamed = [place for place, subject in zip(draft.places, subjects, strict=True) if not subject]
    if unnamed:
        raise InputError(f"{draft.name} has rows with no subject ID. Fill in or delete:{listing(unnamed)}", "table")
    rows = defaultdict(list)
    for row, subject in enumerate(subjects):
        rows[person_key(subject)].append(row)
    repeats = [f"{subjects[r[0]]}: {some(draft.places[i] for i in r)}" for r in rows.values() if len(r) > 1]
    if repeats and not may_repeat:
        raise InputError(f"{draft.name} has the same row name or image more than once:{listing(repeats)}", "table")
    return bool(repeats)
