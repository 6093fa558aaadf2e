"""A prepared cohort: images read once, which any number of models can then use. See docs/formats.md."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine import archive
from sbios_engine.design.design import Design
from sbios_engine.errors import InputError, listing
from sbios_engine.files import json_bytes, read_versioned, write_atomic
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.atlases.option_files import option_files
from sbios_engine.inputs.images.patterns import PLACEHOLDER
from sbios_engine.inputs.images.selectors import split_selector
from sbios_engine.inputs.tables.table import Table
from sbios_engine.ledger import Ledger
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.kinds import StoredGeometry
from sbios_engine.space.partition import arrange
from sbios_engine.store.batches import VALUE, Batches
from sbios_engine.store.stamps import digest, stamp

FORMAT, FORMAT_VERSION = "SBIOS cohort", 3
INDEX = "cohort.json"
# The settings that decide what is stored.
PREPARATION_OPTIONS = (
    *("zeros", "resample", "smooth", "atlas", "labels", "atlas_threshold", "mask", "mesh"),
    *("features", "measure", "kind"),
)
# Those that decide how the table is read, and which files are paired with its rows.
PAIRING_OPTIONS = ("subject_column", "image_column", "mask_column", "images", "masks", "encoding")
# Those that go on applying to the stored table, which is kept as text.
CELL_OPTIONS = ("missing_codes", "decimal")
_PARTS = ("batch-", "layout-", "table-", "sources-")


@dataclass(frozen=True, eq=False)
class Layout:
    """Which voxels are stored, in the order of a batch's rows."""

    grid: StoredGeometry
    voxels: np.ndarray  # flat numbers on the RAS grid
    region: np.ndarray  # index into region_names, ascending
    region_names: tuple[str, ...]
    atlas: str
    in_mni: bool

    @classmethod
    def of(cls, grid: Geometry, atlas: Atlas) -> "Layout":
        voxels = np.flatnonzero(atlas.labels)
        values, region = np.unique(atlas.labels.ravel()[voxels], return_inverse=True)
        order = np.concatenate(arrange(grid.unfolded(voxels), region, 1000))
        names = tuple(atlas.names[value] for value in values.tolist())
        return cls(grid, voxels[order], region[order], names, atlas.name, atlas.in_mni)

    def rows_of(self, voxels: np.ndarray) -> np.ndarray:
        """Where `voxels`, all of which are stored, lie in a batch."""
        order = np.argsort(self.voxels)
        return order[np.searchsorted(self.voxels, voxels, sorter=order)]


@dataclass(frozen=True, eq=False)
class Cohort:
    """Its parts are named by a digest of what they hold and the index is written last, so an update is atomic."""

    folder: Path
    index: dict[str, Any]
    layout: Layout
    scope: Scope

    @classmethod
    def open(cls, folder: Path | str, scope: Scope = ANYWHERE) -> "Cohort":
        folder = scope.check(folder, "table")
        index = read_index(folder, scope)
        if "batches" not in index:
            raise InputError(f"{folder} was not prepared to the end. Run the same command again to finish it.", "table")
        try:
            layout = archive.load(_part(folder, index["layout"], scope), Layout)
            sizes = {_part(folder, name, scope): int(count) for name, count in index["batches"]}
            if sum(sizes.values()) != len(index["subjects"]):
                raise ValueError("the batches and the subjects disagree")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder / INDEX} is damaged ({error}). Prepare the cohort again.", "table") from None
        bad = [str(path) for path, count in sizes.items() if not is_whole(path, count, layout)]
        if bad:
            raise InputError(
                f"These batches are missing or truncated:{listing(bad)}\n"
                f"Run `sbios prepare TABLE --out {folder}` to read their images again.",
                "table",
            )
        return cls(folder, index, layout, scope)

    @property
    def subjects(self) -> list[str]:
        return self.index["subjects"]

    @property
    def identity(self) -> str:
        """Changes whenever a stored value could have."""
        return digest([self.index["layout"], self.index["batches"]])

    @property
    def table(self) -> Table:
        return replace(Table.from_json(self._json("table")), read_with=cell_options(self.index))

    @property
    def sources(self) -> dict[str, Any]:
        """`identities`, by subject, of the images that were read, and `stamps`, by path, of every input file."""
        return self._json("sources")

    @property
    def absent(self) -> dict[str, str]:
        """The subjects of its table whose images it lacks, and why."""
        held, reasons = set(self.subjects), self.index["dropped"]
        return {one: reasons.get(one, "not in the prepared cohort") for one in self.table.subjects if one not in held}

    def batches_of(self, design: Design) -> Batches:
        """The images as `design` is fitted to them: its subjects', each divided by its mean if it was scaled."""
        return replace(self.batches(design.subjects), divisors=design.divisors)

    def batches(self, subjects: Sequence[str]) -> Batches:
        """The stored images of `subjects`, who must be in the cohort's order."""
        position = {subject: i for i, subject in enumerate(self.subjects)}
        chosen = np.array([position[subject] for subject in subjects])
        assert (np.diff(chosen) > 0).all()
        names, sizes = zip(*self.index["batches"], strict=True)
        return Batches(tuple(self.folder / name for name in names), sizes, chosen)

    def _json(self, part: str) -> Any:
        path = _part(self.folder, self.index[part], self.scope)
        try:
            return json.loads(path.read_bytes())
        except (OSError, ValueError):
            raise InputError(f"{path} is missing or damaged. Prepare the cohort again.", "table") from None


def cell_options(index: dict[str, Any]) -> dict[str, Any]:
    """Return those of CELL_OPTIONS that a cohort records. One from an earlier version has none."""
    return {name: index["options"][name] for name in CELL_OPTIONS if name in index["options"]}


def contradicted(index: dict[str, Any], settings: Settings, scope: Scope) -> list[str]:
    """The options that `settings` gives otherwise than a cohort was prepared with.

    One that was not given takes the cohort's value. A file may have moved, if its content is the same.
    """
    paths = settings.paths()

    def same(name: str, value: Any) -> bool:
        if value == index["options"][name]:
            return True
        if name not in paths:
            return False
        scope.check(paths[name], name)
        return option_stamp(name, paths[name], scope) == index["option_stamps"].get(name)

    return [name for name, value in settings.stated().items() if name in PREPARATION_OPTIONS and not same(name, value)]


def option_stamp(name: str, text: str, scope: Scope) -> str:
    """The content of an option's files, and the map that it picks from them, wherever they lie."""
    if PLACEHOLDER in text:  # its files are stamped with their subjects
        return text
    stamps = [stamp(path, by_content=True) for path in option_files(name, text, scope)]
    selector = split_selector(text)[1]
    return " ".join(stamps if selector is None else [*stamps, f"[{selector}]"])


def is_cohort(folder: Path | str) -> bool:
    return (Path(folder) / INDEX).is_file()


def is_whole(batch: Path, n_subjects: int, layout: Layout) -> bool:
    return batch.is_file() and batch.stat().st_size == n_subjects * len(layout.voxels) * VALUE.itemsize


def read_index(folder: Path, scope: Scope) -> dict[str, Any]:
    index = read_versioned(scope.check(folder / INDEX, "table"), FORMAT, FORMAT_VERSION)
    if isinstance(index.get("options"), dict):
        for name in PREPARATION_OPTIONS:  # an older cohort lacks those that came after it
            index["options"].setdefault(name, Settings.model_fields[name].default)
    return index


def open_ledger(folder: Path, scope: Scope) -> Ledger:
    """The list of a cohort's parts. A new folder is marked as ours, so that an interrupted preparation may go on."""
    if not is_cohort(folder):
        write_atomic(folder / INDEX, json_bytes({"format": FORMAT, "format_version": FORMAT_VERSION}))
    ledger = Ledger(folder, "cohort")
    ledger.adopt((name for name in _parts_of(read_index(folder, scope)) if not ledger.lists(name)), mark="")
    return ledger


def _parts_of(index: dict[str, Any]) -> list[str]:
    batches = [name for name, _ in index.get("batches", ())]
    parts = [index[part] for part in ("layout", "table", "sources") if part in index]
    parts += [*batches, *(name.removesuffix(".f32") + ".json" for name in batches)]
    return [name for name in parts if Path(name).name == name and name.startswith(_PARTS)]


def claim_parts(ledger: Ledger, names: list[str]) -> None:
    """A name holds a digest of what belongs in it, so a file that already has it is this very part, or its ruin."""
    ledger.adopt((name for name in names if not ledger.lists(name)), mark="")
    ledger.claim(names)


def publish(ledger: Ledger, layout: Layout, table: Table, sources: dict[str, Any], **index: Any) -> None:
    """Complete a cohort whose batches are written, and delete the parts that it no longer uses.

    `index` holds `subjects`, `batches` (name, count), `options`, `option_stamps`, `dropped`, `notes`, `warnings`,
    `remarks` and `guessed_codes`.
    """
    parts = {"layout": (archive.to_bytes(layout), "npz", layout_digest(layout))}
    for name, data in (("table", table.to_json()), ("sources", sources)):
        text = json.dumps(data).encode()
        parts[name] = (text, "json", digest(text))
    for name, (content, ending, key) in parts.items():
        index[name] = f"{name}-{key}.{ending}"
        claim_parts(ledger, [index[name]])
        write_atomic(ledger.folder / index[name], content)
    write_atomic(ledger.folder / INDEX, json_bytes({"format": FORMAT, "format_version": FORMAT_VERSION} | index))
    ledger.remove(set(ledger.listed()) - set(_parts_of(index)))


def layout_digest(layout: Layout) -> str:
    grid = layout.grid
    arrays = (layout.voxels, layout.region, *grid.fingerprint())
    return digest([[digest(array.tobytes()) for array in arrays], grid.file_shape, layout.region_names])


def _part(folder: Path, name: str, scope: Scope) -> Path:
    if Path(name).name != name or not name.startswith(_PARTS):
        raise ValueError(f"{name!r} is not a part of a cohort")
    return scope.check(folder / name, "table")
