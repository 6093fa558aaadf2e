"""A file of profiles or of regions for each subject, gathered into one sheet as if it had been one table."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.features.joining import Join
from sbios_engine.inputs.features.matrices import read_matrix, read_text
from sbios_engine.inputs.features.numbers import has_numbers
from sbios_engine.inputs.features.sheet import FeatureSheet, read_sheet
from sbios_engine.inputs.images.files import TRUNCATED, Unreadable, Volume
from sbios_engine.inputs.images.sources import Source
from sbios_engine.inputs.tables.cells import is_number, some
from sbios_engine.inputs.tables.feature_columns import in_model
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, matching_columns, role_key
from sbios_engine.inputs.tables.long import NODE_NAMES, REGION_NAMES, SIDE_NAMES, TRACT_NAMES
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.visits import RUN_NAMES, SESSION_NAMES, person_key
from sbios_engine.settings import Settings

Layout = Literal["a row for each feature", "a column for each tract", "one row"]

_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".stats")
_OWNER_NAMES = (*(key for key in ROLE_NAMES["subject_column"] if key != "id"), *SESSION_NAMES, *RUN_NAMES)
_ROW_NUMBERS = ("column1", "unnamed0", "index", "id", "segid", "label")
# The words that aparcstats2table and asegstats2table use for the columns of a .stats file.
_FREESURFER = {"thickness": ("ThickAvg",), "area": ("SurfArea",), "volume": ("GrayVol", "Volume_mm3")}
_TOTAL = re.compile(r"^# Measure +([^,\n]+), *([^,\n]+),.*, *([^,\n]+),[^,\n]*$", re.M)
_VOTERS = 3


@dataclass(frozen=True, eq=False)
class SubjectFile:
    layout: Layout
    columns: dict[str, np.ndarray]  # as a long table has them, unless the layout is one row
    person: str = ""  # the ID that the file itself gives
    semicolons: bool = False

    @property
    def length(self) -> int:
        return len(next(iter(self.columns.values())))


def hold_tables(sources: Sequence[Source], settings: Settings) -> bool:
    """Whether more of the first few files hold profiles or regions than hold matrices or images."""
    voters = sorted(sources, key=lambda source: source.subject)[:_VOTERS]
    votes = [_is_table(source.image.parts[0], settings) for source in voters]
    return votes.count(True) > votes.count(False)


def gather(sources: Sequence[Source], table: Table, settings: Settings) -> tuple[FeatureSheet, Join]:
    """Return the rows of all the files, and the row of the subjects' table that each belongs to."""
    files = _read_all(sources, table, settings)
    # The fullest file sets the order of the features.
    files.sort(key=lambda entry: -entry[2].length * len(entry[2].columns))
    layout = files[0][2].layout
    position = {subject: row for row, subject in enumerate(table.subjects)}
    frames = [pd.DataFrame(one.columns, dtype=object) for _, _, one in files]
    rows = np.repeat([position[subject] for subject, _, _ in files], list(map(len, frames)))
    if sources[0].image.sides:
        for frame, (_, side, _) in zip(frames, files, strict=True):
            frame["hemi"] = {"L": "lh", "R": "rh"}[side]
    whole = pd.concat(frames, ignore_index=True).fillna("")
    if layout == "one row" and sources[0].image.sides:
        whole, rows = _side_by_side(whole, rows)
    columns = {str(name): whole[name].to_numpy(object) for name in whole}
    note = f"Each subject's file has {layout}."
    if layout == "a column for each tract":
        note += " Its rows are taken to be the nodes, in their order along the tract."
    origin = Path(settings.features or settings.images or f"the column '{table.image_column or 'left'}'").name
    return FeatureSheet(origin, columns, files[0][2].semicolons, (note,)), Join(rows, (), ())


def gather_totals(sources: Sequence[Source], table: Table, settings: Settings) -> tuple[FeatureSheet, Join]:
    """Return the measures of the whole brain, such as eTIV, that FreeSurfer's .stats files give in their comments."""
    position = {subject: row for row, subject in enumerate(table.subjects)}
    records, rows = [], []
    for source in sources:
        for part in source.image.parts:
            with suppress(Unreadable):  # it is reported when its features are read
                found = _TOTAL.findall(read_text(part.files[0]))
                records.append({long if in_model(long, settings) else short: value for long, short, value in found})
                rows.append(position[source.subject])
    frame = pd.DataFrame(records, dtype=object).fillna("")
    columns = {str(name): frame[name].to_numpy(object) for name in frame}
    return FeatureSheet(Path(str(settings.features)).name, columns), Join(np.array(rows, int), (), ())


def _is_table(volume: Volume, settings: Settings) -> bool | None:
    """None for a text file that is neither a table nor a matrix."""
    if not volume.files or volume.files[0].suffix.lower() not in _ENDINGS:
        return False
    if volume.files[0].suffix.lower() == ".stats":
        return True
    try:
        read_matrix(volume)
        return False
    except Unreadable:
        pass
    try:
        one = _read(volume, "", settings.replace(measure=None))
    except Unreadable:
        return None
    # Columns of numbers may as well be a time series. Among images, only TractSeg's semicolons speak for profiles.
    return one.layout != "a column for each tract" or one.semicolons or bool(settings.features)


def _read_all(sources: Sequence[Source], table: Table, settings: Settings) -> list[tuple[str, str, SubjectFile]]:
    """Return (subject, hemisphere, file) for each file. One error lists all that are bad, or unlike the rest."""
    files, faults, people = [], [], table.people
    known = set(map(person_key, people.values()))
    for source in sources:
        for side, volume in source.image.sides or (("", source.image),):
            try:
                one = _read(volume, people[source.subject], settings)
                if person_key(one.person) in known - {person_key(people[source.subject])}:
                    raise Unreadable(f"says that it is of {one.person}")
                files.append((source.subject, side, one, volume.name))
            except Unreadable as cause:
                faults.append(f"{source.subject}: {volume.name} {cause}")
    shapes = [_shape(one) for _, _, one, _ in files]
    for usual, _ in Counter(shapes).most_common(1):
        odd = ((entry, shape) for entry, shape in zip(files, shapes, strict=True) if shape != usual)
        faults += [f"{entry[0]}: {entry[3]} has {shape}, where most have {usual}" for entry, shape in odd]
    if faults:
        raise InputError(f"These files can't be used:{listing(faults)}", "features" if settings.features else "images")
    return [(subject, side, one) for subject, side, one, _ in files]


def _shape(one: SubjectFile) -> str:
    """What the files must have in common. Nodes that are known only by their rows must be equally many."""
    if one.layout == "a column for each tract":
        return f"{len(set(one.columns['node'])):,} nodes"
    return one.layout if one.layout == "one row" else f"the columns {', '.join(sorted(one.columns))}"


def _side_by_side(whole: pd.DataFrame, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Put each subject's two rows in one. A name that both hemispheres have gets its side."""
    halves = {side: half.set_axis(rows[half.index]).drop(columns="hemi") for side, half in whole.groupby("hemi")}
    halves = {side: half.loc[:, (half != "").any()] for side, half in halves.items()}
    uses = Counter(name for half in halves.values() for name in half)
    named = [half.rename(columns={n: f"{side}_{n}" for n in half if uses[n] > 1}) for side, half in halves.items()]
    joined = pd.concat(named, axis="columns")
    return joined, joined.index.to_numpy()


def _read(volume: Volume, owner: str, settings: Settings) -> SubjectFile:
    """Read the file of the subject `owner`. Raises Unreadable."""
    path = volume.files[0]
    if volume.variable is not None:
        raise Unreadable("is a table, whose column is picked by --measure")
    if "timeseries" in role_key(path.name):
        raise Unreadable("is named as a time series")
    sheet = _read_stats(path, settings.measure) if path.suffix.lower() == ".stats" else _read_table(path, settings)
    columns = {name: sheet.text(name) for name in sheet.columns}
    owners = [name for name in columns if role_key(name) in _OWNER_NAMES]
    if several := [name for name in owners if len(set(columns[name])) > 1]:
        raise Unreadable(f"has rows of more than one '{several[0]}'")
    subject = sheet.named(ROLE_NAMES["subject_column"])
    person = columns[subject][0] if subject in owners else ""
    columns = {name: cells for name, cells in columns.items() if name not in owners}
    values = {name: cells for name, cells in columns.items() if role_key(name) not in _ROW_NUMBERS}
    if any(is_number(name) and not name.isdecimal() for name in values):
        raise Unreadable("has no header that names its columns")
    places = _places(columns)
    measures = {name: cells for name, cells in values.items() if name not in places.values() and has_numbers(cells)}
    if not measures:
        raise Unreadable("has no column of numbers")
    length = len(next(iter(measures.values())))
    if "tract" in places or "region" in places:
        if len(measures) > 1 and set(measures) <= set(columns[places.get("region") or places["tract"]]):
            raise Unreadable("is a matrix")
        if picked := match_column(settings.measure or "", list(measures)):
            measures = {picked: measures[picked]}
        long = {role: columns[name] for role, name in places.items()} | measures
        return SubjectFile("a row for each feature", long, person, sheet.semicolons)
    if length == 1:
        first = next(iter(columns))  # FreeSurfer names its column of IDs for what was measured
        if not person and person_key(columns[first][0]) == person_key(owner):
            values.pop(first, None)
        return SubjectFile("one row", values, person, sheet.semicolons)
    if "node" not in places and (length == len(measures) or all(map(is_number, measures))):
        raise Unreadable("is a matrix")
    names = matching_columns(settings.measure, list(measures)) if settings.measure else list(measures)
    if not names:
        raise Unreadable(f"has no column that matches --measure {settings.measure}. It has: {some(measures, 20)}")
    nodes = columns[places["node"]] if "node" in places else np.arange(1, length + 1).astype(str).astype(object)
    long = {
        "tract": np.repeat(np.array(names, object), length),
        "node": np.tile(nodes, len(names)),
        settings.measure or "value": np.concatenate([measures[name] for name in names]),
    }
    return SubjectFile("a column for each tract", long, person, sheet.semicolons)


def _places(columns: dict[str, np.ndarray]) -> dict[str, str]:
    """Return the columns that say which feature a row is of, under the names tract or region, node and hemi."""

    def named(keys: Sequence[str], among: Sequence[str]) -> str | None:
        return next((name for key in keys for name in among if role_key(name) == key), None)

    words = [name for name, cells in columns.items() if not has_numbers(cells)]
    numbers = [name for name in columns if name not in words]
    side, node = named(SIDE_NAMES, words), named(NODE_NAMES, numbers)
    varied = [name for name in words if name != side and len(set(columns[name])) > 1]
    tract = named(TRACT_NAMES, list(columns))
    region = named((*REGION_NAMES, "name", "node"), words) or next(iter(varied), None) or named(REGION_NAMES, numbers)
    found = {"tract": tract, "region": None if tract else region, "node": node, "hemi": side}
    return {role: name for role, name in found.items() if name}


def _read_table(path: Path, settings: Settings) -> FeatureSheet:
    try:
        return read_sheet(path, settings.replace(subject_column=None))
    except InputError as error:
        raise Unreadable(f"can't be read as a table. {error}") from None


def _read_stats(path: Path, measure: str | None) -> FeatureSheet:
    """Read FreeSurfer's aseg.stats, lh.aparc.stats and their like, whose header is the last of many comments."""
    text = read_text(path)
    if not (header := re.search(r"^# ColHeaders +(.*)", text, re.M)):
        raise Unreadable("has no line '# ColHeaders', as FreeSurfer's .stats files do")
    aliases = _FREESURFER.get((measure or "").lower(), ())
    names = [str(measure) if name in aliases else name for name in header[1].split()]
    rows = [line.split() for line in text[header.end() :].split("\n") if line.strip() and not line.startswith("#")]
    declared = re.search(r"^# NRows +(\d+)", text, re.M)
    if not rows or any(len(row) != len(names) for row in rows) or (declared and declared[1] != str(len(rows))):
        raise Unreadable(TRUNCATED)
    columns = dict(zip(names, np.array(rows, object).T, strict=True))
    if (side := re.search(r"^# hemi +([lr]h)", text, re.M)) and "StructName" in columns:
        columns["StructName"] = f"{side[1]}_" + columns["StructName"]
    return FeatureSheet(path.name, columns)
