"""Where slices go on the canvas. Data are always drawn on their own voxels, in RAS order, at their true size in mm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sbios_engine.space.grid import Grid

Voxel = tuple[int, ...]
Room = Literal["inset", "panel", "paper"]  # on paper a chart shows all that there is, and elsewhere a page
Box = tuple[tuple[int, int], ...]  # a half-open range of voxels along each axis

# For a slice across each axis (sagittal, coronal, axial): the axes that run rightwards and upwards on the screen.
IN_PLANE = ((1, 2), (0, 2), (0, 1))
_GAP = 0.05  # between tiles, as a share of the tallest
_LABEL_ROOM = 0.028  # between rows, as a share of their length
MOSAIC_COLUMNS = 6


@dataclass(frozen=True)
class Tile:
    """The slice at `index` along `axis`, cropped to `box`, with its lower left corner at (x, y) on the canvas."""

    axis: int
    index: int
    box: Box
    spacing: tuple[float, ...]
    radiological: bool = False
    x: float = 0.0
    y: float = 0.0
    kind: Literal["slice", "glass", "cortex", "surface", "deep", "profile", "forest", "matrix"] = "slice"
    rows: tuple[int, ...] = ()  # of a forest plot: places in the (p,) vectors, from the top
    margin: float = 0.0  # the room that labels need to its left and below it
    paged: bool = False  # whether some of its like are out of sight

    @property
    def stretches(self) -> bool:
        """Whether it is a chart that may take any shape."""
        return self.kind in ("profile", "forest")

    @property
    def across(self) -> int:
        return IN_PLANE[self.axis][0]

    @property
    def up(self) -> int:
        return IN_PLANE[self.axis][1]

    @property
    def mirrored(self) -> bool:
        return self.radiological and self.across == 0

    @property
    def width(self) -> float:
        return self._length(self.across)

    @property
    def height(self) -> float:
        return self._length(self.up)

    @property
    def sides(self) -> tuple[str, str]:
        """The anatomical directions at the left and right edges."""
        return ("P", "A") if self.across == 1 else ("R", "L") if self.mirrored else ("L", "R")

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """The tile's part of a RAS volume, as it is displayed: rows from the bottom, columns from the left."""
        window = tuple(self.index if axis == self.axis else slice(*span) for axis, span in enumerate(self.box))
        plane = volume[window].T
        return plane[:, ::-1] if self.mirrored else plane

    def point(self, voxel: Sequence[Any]) -> tuple[float, float]:
        """The canvas position of a voxel's centre, projected onto the slice. Indices may be arrays."""
        right, up = ((voxel[a] - self.box[a][0] + 0.5) * self.spacing[a] for a in (self.across, self.up))
        return self.x + (self.width - right if self.mirrored else right), self.y + up

    def voxel_at(self, x: float, y: float) -> Voxel | None:
        """The voxel drawn at a canvas position, or None off the tile."""
        right, up = x - self.x, y - self.y
        if not (0 < right < self.width and 0 < up < self.height):
            return None
        voxel = [self.index] * 3
        for axis, offset in ((self.across, self.width - right if self.mirrored else right), (self.up, up)):
            voxel[axis] = min(self.box[axis][0] + int(offset / self.spacing[axis]), self.box[axis][1] - 1)
        return tuple(voxel)

    def edges(self, labels: np.ndarray) -> np.ndarray:
        """Canvas segments (4, n), as x0 y0 x1 y1, between the cells of a cut that differ."""
        padded = np.pad(labels, 1, mode="edge")
        rows, columns = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
        upright = np.stack([columns, rows, columns, rows + 1])
        rows, columns = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
        level = np.stack([columns, rows, columns + 1, rows])
        scale = np.array([self.spacing[self.across], self.spacing[self.up]] * 2)[:, None]
        return (np.hstack([upright, level]) * scale + np.array([self.x, self.y] * 2)[:, None]).astype(np.float32)

    def _length(self, axis: int) -> float:
        return (self.box[axis][1] - self.box[axis][0]) * self.spacing[axis]


@dataclass(frozen=True)
class Framing:
    """What a scene that lays out its own tiles is asked for. See `BrainLayout`."""

    name: str
    square: bool = False
    zoom: int = 1
    order: tuple[int, ...] = ()
    room: Room = "panel"


def slice_axes(grid: Grid) -> tuple[int, ...]:
    """The axes worth slicing across: all three, or the one that 2D data lack."""
    flat = [axis for axis in range(3) if grid.shape[axis] == 1]
    return (flat[-1],) if flat else (0, 1, 2)


def zoomed(box: Box, zoom: float, centre: Voxel) -> Box:
    """The part of `box` that is 1/zoom as long on each axis, as near to being centred on `centre` as fits."""
    spans = []
    for (low, high), middle in zip(box, centre, strict=True):
        length = max(round((high - low) / zoom), min(high - low, 3))
        start = min(max(middle - length // 2, low), high - length)
        spans.append((start, start + length))
    return tuple(spans)


def zoom_of(whole: Box, part: Box | None) -> int:
    """The inverse of `zoomed`."""
    if part is None:
        return 1
    return max(round((high - low) / (end - start)) for (low, high), (start, end) in zip(whole, part, strict=True))


def magnified(tile: Tile, zoom: int, right: float, up: float) -> Tile:
    """The part of a tile around a point of its box, at the whole's size. It moves by half of itself at a time."""
    box = list(tile.box)
    for axis, middle in ((tile.across, right), (tile.up, up)):
        low, high = box[axis]
        length = max((high - low) // zoom, 1)
        start = low + round(round(2 * (middle - low) / length - 1) * length / 2)
        start = min(max(start, low), high - length)
        box[axis] = (start, start + length)
    return replace(tile, box=tuple(box), spacing=tuple(size * zoom for size in tile.spacing))


def contains(box: Box, voxel: Voxel) -> bool:
    return all(low <= index < high for (low, high), index in zip(box, voxel, strict=True))


def three_planes(grid: Grid, box: Box, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
    """The sagittal, coronal and axial slices through a voxel, in a row and to one scale."""
    spacing = tuple(grid.spacing.tolist())
    return arranged([Tile(axis, voxel[axis], box, spacing, radiological) for axis in slice_axes(grid)], 3)


def spread(indices: Sequence[int], most: int = 2 * MOSAIC_COLUMNS) -> list[int]:
    """Evenly spaced ones of `indices`, as many as fill a mosaic's rows."""
    count = min(most, len(indices))
    count -= count % -(-count // MOSAIC_COLUMNS)
    return [int(indices[int((n + 0.5) * len(indices) / count)]) for n in range(count)]


def mosaic(grid: Grid, box: Box, axis: int, indices: Sequence[int], radiological: bool) -> tuple[Tile, ...]:
    """Slices across `axis`, in rows of equal length."""
    spacing, rows = tuple(grid.spacing.tolist()), -(-len(indices) // MOSAIC_COLUMNS)
    return arranged([Tile(axis, index, box, spacing, radiological) for index in indices], -(-len(indices) // rows))


def feet(tiles: Sequence[Tile]) -> list[float]:
    """The canvas y under which each tile's labels go, which is level along a row."""
    middles = [tile.y + tile.height / 2 for tile in tiles]
    return [
        min(t.y for t, other in zip(tiles, middles, strict=True) if abs(other - middle) < 1e-6) for middle in middles
    ]


def arranged(tiles: Sequence[Tile], per_row: int) -> tuple[Tile, ...]:
    """The tiles in rows from the top, with room for a label under each."""
    tallest = max(tile.height for tile in tiles)
    gap, placed, x = _GAP * tallest, [], 0.0
    between = max(3 * gap, _LABEL_ROOM * sum(tile.width + gap for tile in tiles[:per_row]))
    for n, tile in enumerate(tiles):
        line, place = divmod(n, per_row)
        x = x if place else 0.0
        placed.append(replace(tile, x=x, y=(tallest - tile.height) / 2 - line * (tallest + between)))
        x += tile.width + gap
    return tuple(placed)
