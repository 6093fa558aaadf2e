"""Pair each subject with an image and perhaps a mask."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.images.files import HEMI, Volume
from sbios_engine.inputs.images.patterns import PLACEHOLDER, RUN, SESSION
from sbios_engine.inputs.images.search import Search
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.wide import holds_images
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings


@dataclass(frozen=True, eq=False)
class Source:
    subject: str
    image: Volume
    mask: Volume | None = None
    # For each value that means missing, the features at which it does. All subjects share one.
    marks: dict[float, np.ndarray] = field(default_factory=dict, kw_only=True)
    # The subject's own files, if `image` already holds their values.
    read_from: tuple[Path, ...] = field(default=(), kw_only=True)

    def files(self) -> tuple[Path, ...]:
        """Every file on disk that reading this subject opens."""
        return self.read_from + tuple(
            path for whole in filter(None, (self.image, self.mask)) for part in whole.parts for path in part.files
        )

    def identity(self) -> str:
        """Stable text: the paths and volume numbers, or a hash of an image in memory."""
        return "\n".join(volume.identity() for volume in (self.image, self.mask) if volume)


@dataclass(frozen=True, eq=False)
class Pairing:
    sources: tuple[Source, ...]  # in table order
    dropped: dict[str, str]  # ID: reason
    has_masks: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def pair_images(
    table: Table, settings: Settings, scope: Scope = ANYWHERE, subjects: Collection[str] | None = None
) -> Pairing:
    """The files of `subjects` (by default all), known to exist within `scope`. Opens no image but a 4D header."""
    wanted = set(table.subjects if subjects is None else subjects)
    rows = [subject for subject in table.subjects if subject in wanted]
    if not rows:
        raise InputError("No subject of the table is left to read.", "table")
    columns = table.path_columns(settings)
    if not settings.images and not columns.keys() - {"mask"}:
        raise _no_images(table)
    searches = []
    for role, given, column in (
        ("image", settings.images, table.image_column),
        ("mask", settings.masks, table.mask_column),
    ):
        search = Search(role, table, rows, scope)
        if given and HEMI in given:
            search.by_sides(search.spelt(given), columns=False)
        elif role == "image" and table.side_columns and not given:
            search.by_sides(table.side_columns, columns=True)
        elif given:
            search.by_option(given)
            search.notes += [f"--{role}s is used in place of the column '{column}'."] if column else []
        elif column:
            search.in_column(column)
        else:
            continue
        searches.append(search)
    if faults := [fault for search in searches for fault in search.faults]:
        raise InputError(
            f"These files can't be used. Correct the paths (which are relative to {table.folder}) or delete the rows:"
            + listing(faults),
            "images" if settings.images else "table",
        )
    dropped = {subject: reason for search in reversed(searches) for subject, reason in search.dropped.items()}
    sources = tuple(Source(s, *(search.found[s] for search in searches)) for s in rows if s not in dropped)
    if not sources:
        raise InputError(f"No subject has its files:{listing(f'{s}: {why}' for s, why in dropped.items())}", "table")
    _refuse_repeats(sources)
    notes = [note for search in searches for note in search.notes]
    warnings = [warning for search in searches for warning in search.warnings]
    for name in _columns_of_images(table):
        if "mask" in name.lower():
            said = notes if settings.mask_column or settings.masks else warnings
            said.append(f"Column '{name}' is not used. If it holds the masks, give --mask-column.")
        elif settings.image_column or settings.images:
            notes.append(f"Column '{name}' holds images too, and is not used.")
        else:
            warnings.append(_unused_images(table, name))
    dropped = {subject: dropped[subject] for subject in rows if subject in dropped}
    return Pairing(sources, dropped, len(searches) == 2, tuple(notes), tuple(warnings))


def _columns_of_images(table: Table) -> list[str]:
    return [name for name in table.covariates if holds_images(table.cells[name])]


def _unused_images(table: Table, name: str) -> str:
    text = f"Column '{name}' holds images too, and is not used. To fit it instead, name it with --image-column."
    if table.image_column:
        text += f" If it is another visit, give --image-column '{table.image_column},{name}' and --groups."
    return text


def _no_images(table: Table) -> InputError:
    likely = _columns_of_images(table)
    return InputError(
        "The table has no column of images. Call one 'image' (or two 'left' and 'right'), name it with --image-column"
        + (f" (perhaps {some(likely)})" if likely else "")
        + f", or give --images a pattern such as sub-{PLACEHOLDER}/cope1.nii.gz, a BIDS folder or a 4D image. For "
        "profiles or regions, give --features.",
        "images",
    )


def _refuse_repeats(sources: Sequence[Source]) -> None:
    owners = defaultdict(list)
    for source in sources:
        for image in source.image.parts:
            # The voxels' file, since identical .hdr files may well be links to one copy.
            place = image.files[:2][-1].resolve() if image.files else id(image.image)
            owners[place, image.index or 0].append(source)
    if repeats := [f"{same[0].image.name}: {some(s.subject for s in same)}" for same in owners.values() if same[1:]]:
        raise InputError(
            "The same image is given for several rows, and a copy is no independent evidence. Give each its own "
            f"(one 4D image goes in --images, and a pattern for visits needs {SESSION} or {RUN}):{listing(repeats)}",
            "table",
        )
