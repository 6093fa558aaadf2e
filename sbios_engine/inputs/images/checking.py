"""Check every header of a cohort of volumes, before any long work."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.images import geometry
from sbios_engine.inputs.images.common_grid import usual_grid, widened
from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.headers import Header
from sbios_engine.inputs.images.sources import Source
from sbios_engine.inputs.images.volumes import (
    check_length,
    read_header,
    require_one_volume,
)
from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.settings import Settings
from sbios_engine.space.grid import MNI, TALAIRACH, Grid


def no_tick(count: int) -> None:
    """The progress callback of a caller that wants none."""


def inspect_images(
    sources: Sequence[Source], settings: Settings, tick: Callable[[int], None] = no_tick
) -> tuple[Grid, list[str], list[str]]:
    """(the cohort's grid, notes, warnings), once every header is usable. `tick(n_checked)` may raise."""
    faults = []
    grids: list[tuple[str, Volume, Grid]] = []
    of_images: list[Grid] = []
    spaces: dict[int | None, str] = {}
    doubtful = defaultdict(list)
    stacks: dict[Any, Header | Unreadable] = {}
    for done, source in enumerate(sources, 1):
        for volume in filter(None, (source.image, source.mask)):
            try:
                header = _checked_header(volume, stacks)
            except Unreadable as cause:
                faults.append(f"{source.subject}: {volume.name} {cause}")
                continue
            grids.append((source.subject, volume, header.grid))
            if volume is source.image:
                of_images.append(header.grid)
                spaces.setdefault(header.grid.code, source.subject)
            if header.doubt:
                doubtful[header.doubt].append(source.subject)
        tick(done)
    messages = [f"These images can't be used:{listing(faults)}"] if faults else []
    if not of_images:
        raise InputError("\n".join(messages) or "There are no images.", "images")
    usual = usual_grid(of_images)
    example = next(volume.name for _, volume, own in grids if geometry.same_grid(usual, own))
    grid = widened(usual, of_images, settings.min_coverage) if settings.resample else usual
    elsewhere = [(subject, volume, own) for subject, volume, own in grids if not geometry.same_grid(grid, own)]
    if elsewhere and not settings.resample:
        lines = [f"{subject}: {volume.name} {difference(own, grid)}" for subject, volume, own in elsewhere]
        messages.append(
            f"These images are not on the commonest grid ({example}: {geometry.describe(grid)}). If all are in "
            f"one space, --resample puts them on it; if not, register them first:{listing(lines)}"
        )
    if messages:
        raise InputError("\n".join(messages), "images" if faults else "resample")
    notes = []
    if elsewhere:
        moved = some(dict.fromkeys(subject for subject, _, _ in elsewhere))
        wider = "" if grid is usual else f", widened to {geometry.describe(grid)} to hold the others"
        notes.append(f"Resampled {counted(len(elsewhere), 'image')} to the grid of {example}{wider}: {moved}.")
    warnings = [
        f"The images of {some(dict.fromkeys(subjects), 3)} have {doubt}. Check left and right against a known result."
        for doubt, subjects in doubtful.items()
    ]
    if TALAIRACH in spaces and MNI in spaces:
        warnings.append(
            f"Some images' headers say Talairach space ({spaces[TALAIRACH]}) and some MNI ({spaces[MNI]}). "
            "Check that all were registered to one template."
        )
    if grid.unit != "mm":
        notes.append(f"The headers' unit is {grid.unit}. The maps keep it, and every table and figure is in mm.")
    return grid, notes, warnings


def _checked_header(volume: Volume, stacks: dict[Any, Header | Unreadable]) -> Header:
    """`stacks` remembers the 4D files, each of which is checked once."""
    header = stacks.get(volume.files)
    if header is None:
        try:
            header = read_header(volume)
            if volume.index is None:
                require_one_volume(header)
            check_length(volume, header)
        except Unreadable as cause:
            header = cause
        if volume.index is not None:
            stacks[volume.files] = header
    if isinstance(header, Unreadable):
        raise Unreadable(str(header))
    if volume.index is None:
        require_one_volume(header)
    elif volume.index >= header.n_volumes:
        raise Unreadable(f"is not in the file, which has {counted(header.n_volumes, 'volume')}")
    return header


def difference(other: Grid, grid: Grid) -> str:
    if other.shape == grid.shape and np.allclose(other.spacing, grid.spacing, rtol=1e-3):
        return f"is displaced by up to {geometry.displacement(other, grid):.3g} mm"
    unit = f", as its header's unit is {other.unit} and not {grid.unit}" if other.unit != grid.unit else ""
    return f"has {geometry.describe(other)}{unit}"
