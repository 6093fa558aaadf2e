"""Check a cohort's headers, and read its voxels."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.images import geometry
from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.headers import Header
from sbios_engine.inputs.images.selectors import single_volume
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.images.volumes import (
    check_length,
    read_array,
    read_header,
    read_stored,
    require_one_volume,
)
from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.grid import MNI, TALAIRACH, Grid

MASK_THRESHOLD = 0.5  # suits 0/1, 0/255 and probabilities alike; NaN is outside

_SCALE_SAMPLE = 2000


@dataclass(frozen=True)
class Reading:
    """What one subject's image held, over the voxels that were read."""

    zeros_as_missing: int
    observed: int
    scale: float  # the typical size of a value that is not 0
    constant: bool
    checksum: int = 0  # of the values, to find copies of one image


def no_tick(count: int) -> None:
    """The progress callback of a caller that wants none."""


def zeros_are_missing(settings: Settings, pairing: Pairing) -> bool:
    return settings.zeros == "missing" or (settings.zeros == "auto" and not pairing.has_masks)


def check_images(sources: Sequence[Source], settings: Settings, tick: Callable[[int], None] = no_tick) -> Grid:
    """The first image's grid, once every header is known to be usable. `tick(n_checked)` may raise to cancel."""
    return inspect_images(sources, settings, tick)[0]


def inspect_images(
    sources: Sequence[Source], settings: Settings, tick: Callable[[int], None] = no_tick
) -> tuple[Grid, list[str], list[str]]:
    """As check_images, with (notes, warnings) about resampling and orientation."""
    grid, first = None, ""
    faults, elsewhere = [], []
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
            if grid is None:
                grid, first = header.grid, volume.name
            if not geometry.same_grid(grid, header.grid):
                elsewhere.append(f"{source.subject}: {volume.name} {_difference(header.grid, grid)}")
            if volume is source.image:
                spaces.setdefault(header.grid.code, source.subject)
            if header.doubt:
                doubtful[header.doubt].append(source.subject)
        tick(done)
    messages = [f"These images can't be used:{listing(faults)}"] if faults else []
    if grid is not None and elsewhere and not settings.resample:
        messages.append(
            f"These images are not on the grid of the first ({first}: {geometry.describe(grid)}). If all are in "
            f"one space, --resample puts them on it; if not, register them first:{listing(elsewhere)}"
        )
    if messages or grid is None:
        raise InputError("\n".join(messages) or "There are no images.", "images" if faults else "resample")
    notes = []
    if elsewhere:
        moved = some(dict.fromkeys(line.split(": ")[0] for line in elsewhere))
        notes.append(f"Resampled {counted(len(elsewhere), 'image')} to the grid of {first}: {moved}.")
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


def _difference(other: Grid, grid: Grid) -> str:
    if other.shape == grid.shape and np.allclose(other.spacing, grid.spacing, rtol=1e-3):
        return f"is displaced by up to {geometry.displacement(other, grid):.3g} mm"
    unit = f", as its header's unit is {other.unit} and not {grid.unit}" if other.unit != grid.unit else ""
    return f"has {geometry.describe(other)}{unit}"


class _Reader:
    """Reads the same voxels from one image after another."""

    def __init__(self, grid: Grid, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> None:
        self.grid, self.voxels, self.zeros_missing, self.resample = grid, voxels, zeros_missing, resample
        self._layouts: dict[Grid, Any] = {}  # files with like headers share one Grid object
        self._places: dict[Any, np.ndarray] = {}
        self._stacks: dict[Any, Header] = {}
        self.current = ""  # the file being read, for messages

    def read(self, source: Source, row: np.ndarray) -> Reading:
        header = self._header(source.image)
        if not geometry.same_grid(self.grid, header.grid):
            return _summarise(row, self._resampled(source, header, row))
        stored = read_stored(source.image, header).take(self._place(header.grid))
        row[:] = header.scale(stored, self.zeros_missing)
        inside = None
        if source.mask:
            mask = self._header(source.mask)
            if geometry.same_grid(self.grid, mask.grid):
                inside = mask.scale(read_stored(source.mask, mask).take(self._place(mask.grid))) > MASK_THRESHOLD
            else:
                inside = _mask_on(self.grid, source.mask, mask).take(self.voxels)
        return _summarise(row, np.count_nonzero(self._blank(row, inside)))

    def _header(self, volume: Volume) -> Header:
        self.current = volume.name
        if volume.index is None:
            header = read_header(volume)
            require_one_volume(header)
        else:
            header = self._stacks[volume.files] = self._stacks.get(volume.files) or read_header(volume)
        if not self.resample and not geometry.same_grid(self.grid, header.grid):
            raise Unreadable(f"{_difference(header.grid, self.grid)}, unlike the first image: see --resample")
        return header

    def _place(self, grid: Grid) -> np.ndarray:
        """Where the voxels lie in a file with this layout."""
        key = self._layouts[grid] = self._layouts.get(grid) or geometry.layout(grid)
        if key not in self._places:
            (across, along, up), start = key
            plane, k = np.divmod(self.voxels.astype(np.int32), np.int32(grid.shape[2]))
            i, j = np.divmod(plane, np.int32(grid.shape[1]))
            self._places[key] = (start + across * i + along * j + up * k).astype(np.intp)
        return self._places[key]

    def _blank(self, values: np.ndarray, inside: np.ndarray | None) -> np.ndarray:
        """Put NaN wherever a value is missing. Returns where that was only because it was 0."""
        seen = np.isfinite(values)
        if inside is not None:
            seen &= inside
        zeros = seen & (values == 0) if self.zeros_missing else np.zeros_like(seen)
        np.copyto(values, np.nan, where=zeros | ~seen)
        return zeros

    def _resampled(self, source: Source, header: Header, row: np.ndarray) -> int:
        # What is missing is settled on the image's own grid, so that no background is blended into the brain.
        values = read_array(source.image, header, self.zeros_missing).astype(np.float32)
        inside = _mask_on(header.grid, source.mask, self._header(source.mask)) if source.mask else None
        zeros = self._blank(values, inside)
        row[:] = geometry.resample_linear(values, header.grid, self.grid).take(self.voxels)
        return int(geometry.resample_nearest(zeros, header.grid, self.grid, False).take(self.voxels).sum())


def _mask_on(grid: Grid, mask: Volume, header: Header) -> np.ndarray:
    return geometry.resample_nearest(read_array(mask, header) > MASK_THRESHOLD, header.grid, grid, False)


def _summarise(row: np.ndarray, zeros: int | np.integer) -> Reading:
    observed = len(row) - int(np.count_nonzero(np.isnan(row)))
    if not observed:
        return Reading(int(zeros), 0, 0.0, False)
    sample = row[:: max(observed // _SCALE_SAMPLE, 1)]
    sizes = np.sort(np.abs(sample[np.abs(sample) > 0]))
    varies = len(sizes) > 0 and sizes[0] != sizes[-1]
    constant = not varies and bool(np.nanmin(row) == np.nanmax(row))
    scale = float(sizes[len(sizes) // 2]) if len(sizes) else 0.0
    return Reading(int(zeros), observed, scale, constant, isal_zlib.crc32(np.ascontiguousarray(row).data))


def read_voxels(
    sources: Sequence[Source], grid: Grid, voxels: np.ndarray, *, zeros_missing: bool, resample: bool, out: np.ndarray
) -> list[Reading]:
    """Fill `out` (len(sources), len(voxels)), float32, with NaN where missing. Safe in several threads at once.

    `voxels` are flat C-order numbers on the RAS grid, in any order. One InputError lists all the bad files.
    """
    reader = _Reader(grid, np.asarray(voxels), zeros_missing, resample)
    readings, faults = {}, []
    with np.errstate(over="ignore", invalid="ignore"):  # what float32 can't hold becomes infinite, and so missing
        # A gzipped 4D file can only be read forwards.
        for i in sorted(range(len(sources)), key=lambda i: sources[i].image.index or 0):
            try:
                readings[i] = reader.read(sources[i], out[i])
            except Unreadable as cause:
                faults.append(f"{sources[i].subject}: {reader.current} {cause}")
    if faults:
        raise InputError(f"These images can't be used:{listing(faults)}", "images")
    return [readings[i] for i in range(len(sources))]


def read_own_grid(path_or_image: Any, scope: Scope, field: str) -> tuple[np.ndarray, Grid]:
    """One 3D map as a float32 RAS array, and the grid that it is on."""
    volume = single_volume(path_or_image, scope, field)
    try:
        header = read_header(volume)
        if volume.index is None:
            require_one_volume(header)
        with np.errstate(over="ignore"):
            values = read_array(volume, header, exact_zero=True).astype(np.float32)
    except Unreadable as cause:
        raise InputError(f"{volume.name} {cause}.", field) from None
    values[np.isinf(values)] = np.nan
    return values, header.grid


def read_map(path_or_image: Any, grid: Grid, scope: Scope, field: str, *, nearest: bool) -> np.ndarray:
    """One 3D map as a float32 RAS array on `grid`, resampled if need be, with NaN outside its field of view."""
    values, own = read_own_grid(path_or_image, scope, field)
    if nearest:
        return geometry.resample_nearest(values, own, grid, np.nan)
    return geometry.resample_linear(values, own, grid)
