"""Read a cohort's voxels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import geometry
from sbios_engine.inputs.images.checking import difference
from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.headers import Header
from sbios_engine.inputs.images.selectors import on_sides, single_volume
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.images.vertices import VertexReader
from sbios_engine.inputs.images.volumes import (
    read_array,
    read_header,
    read_stored,
    require_one_volume,
)
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh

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


def zeros_are_missing(settings: Settings, pairing: Pairing) -> bool:
    return settings.zeros == "missing" or (settings.zeros == "auto" and not pairing.has_masks)


class GridRows:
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
            return summarise(row, self._resampled(source, header, row))
        stored = read_stored(source.image, header).take(self._place(header.grid))
        row[:] = header.scale(stored, self.zeros_missing)
        inside = None
        if source.mask:
            mask = self._header(source.mask)
            if geometry.same_grid(self.grid, mask.grid):
                inside = mask.scale(read_stored(source.mask, mask).take(self._place(mask.grid))) > MASK_THRESHOLD
            else:
                inside = _mask_on(self.grid, source.mask, mask).take(self.voxels)
        return summarise(row, np.count_nonzero(blank(row, inside, self.zeros_missing)))

    def _header(self, volume: Volume) -> Header:
        self.current = volume.name
        if volume.index is None:
            header = read_header(volume)
            require_one_volume(header)
        else:
            header = self._stacks[volume.files] = self._stacks.get(volume.files) or read_header(volume)
        if not self.resample and not geometry.same_grid(self.grid, header.grid):
            raise Unreadable(f"{difference(header.grid, self.grid)}, unlike most images: see --resample")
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

    def _resampled(self, source: Source, header: Header, row: np.ndarray) -> int:
        # What is missing is settled on the image's own grid, so that no background is blended into the brain.
        values = read_array(source.image, header, self.zeros_missing).astype(np.float32)
        inside = _mask_on(header.grid, source.mask, self._header(source.mask)) if source.mask else None
        zeros = blank(values, inside, self.zeros_missing)
        row[:] = geometry.resample_linear(values, header.grid, self.grid).take(self.voxels)
        return int(geometry.resample_nearest(zeros, header.grid, self.grid, False).take(self.voxels).sum())


class MeshRows:
    """The same, from a mesh."""

    def __init__(self, mesh: Mesh, voxels: np.ndarray, zeros_missing: bool) -> None:
        self._reader, self._voxels, self._zeros_missing = VertexReader(mesh), voxels, zeros_missing

    @property
    def current(self) -> str:
        return self._reader.current

    def read(self, source: Source, row: np.ndarray) -> Reading:
        row[:] = self._reader.read(source.image, whole=True).take(self._voxels)
        inside = self._reader.read(source.mask).take(self._voxels) > MASK_THRESHOLD if source.mask else None
        return summarise(row, np.count_nonzero(blank(row, inside, self._zeros_missing)))


def blank(values: np.ndarray, inside: np.ndarray | None, zeros_missing: bool) -> np.ndarray:
    """Put NaN wherever a value is missing. Returns where that was only because it was 0."""
    seen = np.isfinite(values)
    if inside is not None:
        seen &= inside
    zeros = seen & (values == 0) if zeros_missing else np.zeros_like(seen)
    np.copyto(values, np.nan, where=zeros | ~seen)
    return zeros


def _mask_on(grid: Grid, mask: Volume, header: Header) -> np.ndarray:
    return geometry.resample_nearest(read_array(mask, header) > MASK_THRESHOLD, header.grid, grid, False)


def summarise(row: np.ndarray, zeros: int | np.integer) -> Reading:
    observed = len(row) - int(np.count_nonzero(np.isnan(row)))
    if not observed:
        return Reading(int(zeros), 0, 0.0, False)
    sample = row[:: max(observed // _SCALE_SAMPLE, 1)]
    sizes = np.sort(np.abs(sample[np.abs(sample) > 0]))
    varies = len(sizes) > 0 and sizes[0] != sizes[-1]
    constant = not varies and bool(np.nanmin(row) == np.nanmax(row))
    scale = float(sizes[len(sizes) // 2]) if len(sizes) else 0.0
    return Reading(int(zeros), observed, scale, constant, isal_zlib.crc32(np.ascontiguousarray(row).data))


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


def read_on_grid(path_or_image: Any, grid: Grid, scope: Scope, field: str, *, nearest: bool) -> np.ndarray:
    """One 3D map as a float32 RAS array on `grid`, resampled if need be, with NaN outside its field of view."""
    values, own = read_own_grid(path_or_image, scope, field)
    if nearest:
        return geometry.resample_nearest(values, own, grid, np.nan)
    return geometry.resample_linear(values, own, grid)


def read_on_mesh(path_or_image: Any, mesh: Mesh, scope: Scope, field: str) -> np.ndarray:
    """One map as float32, at each element of `mesh`."""
    volume = on_sides(path_or_image, "".join(surface.side for surface in mesh.surfaces), scope, field)
    reader = VertexReader(mesh)
    try:
        return reader.read(volume)
    except Unreadable as cause:
        raise InputError(f"{reader.current} {cause}.", field) from None
