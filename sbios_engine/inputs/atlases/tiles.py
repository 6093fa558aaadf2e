"""Tiles: the regions wherever no atlas gives any. Each is connected, and on one side of a known midline."""

import math
import re

import numpy as np

from sbios_engine.inputs.atlases.mni import has_midline
from sbios_engine.space.grid import Grid
from sbios_engine.space.partition import connect, split

TILE_VOXELS = 1000
TILES = "tiles"  # the name of the atlas that --atlas none gives
OUTSIDE_AAL = "(outside AAL)"

_FIRST_CUT = 950  # voxels, which leaves a tile room for the pieces that join it


def is_tile(atlas: str, name: str) -> bool:
    return atlas == TILES or (atlas == "AAL" and name.endswith(OUTSIDE_AAL))


def tile_the_grid(grid: Grid, in_mni: bool, inside: np.ndarray | None) -> tuple[np.ndarray, dict[int, str]]:
    """Labels and names. With no mask they fill the grid: a few images can't show that a voxel is empty for all."""
    right = _right(grid, in_mni)
    labels, middle = np.zeros(grid.shape, np.int32), np.count_nonzero(~right[:, 0, 0])
    for half in (labels[:middle], labels[middle:]):
        if half.size:
            half[:] = labels.max() + _boxes(half.shape)
    if inside is not None:
        labels, _ = connect(np.where(inside, labels, 0), right, TILE_VOXELS)
    return labels, {number: f"Tile {number}" for number in _numbers(labels)}


def tile_outside_aal(grid: Grid, rest: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
    """Labels, from 1, and names for the voxels of `rest` (bool, grid.shape)."""
    right, labels = _right(grid, True), np.zeros(grid.shape, np.int32)
    halves = [np.flatnonzero(rest & side) for side in (~right, right)]
    parts = [half[part] for half in halves if len(half) for part in split(grid.to_mm(half), _FIRST_CUT)]
    for number, part in enumerate(parts, 1):
        np.put(labels, part, number)
    return _connect_outside_aal(labels, rest, right)


def reconnect(
    grid: Grid, voxels: np.ndarray, region: np.ndarray, names: tuple[str, ...], atlas: str, in_mni: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The same `region` and `names`, with the tiles connected again after all but `voxels` were dropped."""
    first = sum(not is_tile(atlas, name) for name in names)  # an atlas's own regions come before the tiles
    tiled = region >= first
    if not tiled.any():
        return region, names
    numbers = np.array([int(match[1]) if (match := re.match(r"Tile (\d+)", name)) else 0 for name in names])
    labels = grid.volume(voxels[tiled], numbers[region[tiled]]).astype(np.int32)
    right = _right(grid, in_mni)
    if atlas == TILES:
        labels, _ = connect(labels, right, TILE_VOXELS)
        tiles = {number: f"Tile {number}" for number in _numbers(labels)}
    else:
        labels, tiles = _connect_outside_aal(labels, grid.volume(voxels, tiled) > 0, right)
    place = first + np.searchsorted(list(tiles), labels.take(voxels))
    return np.where(tiled, place, region), (*names[:first], *tiles.values())


def _connect_outside_aal(labels: np.ndarray, rest: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
    """AAL leaves hundreds of specks between its regions and at their rim. Those of one side make one region.

    A tile is too large to be named for a neighbour: only its side is true of all of it.
    """
    labels, specks = connect(labels, right, TILE_VOXELS)
    labels[specks] = 0
    on_right = set(_numbers(labels[right]))
    names = {n: f"Tile {n} on the {'right' if n in on_right else 'left'} {OUTSIDE_AAL}" for n in _numbers(labels)}
    for side, half in (("left", ~right), ("right", right)):
        if (scattered := rest & half & (labels == 0)).any():
            number = max(names, default=0) + 1
            labels[scattered], names[number] = number, f"Scattered voxels on the {side} {OUTSIDE_AAL}"
    return labels, names


def _right(grid: Grid, in_mni: bool) -> np.ndarray:
    """(bool, grid.shape) the right hemisphere, or nothing if no midline is known. The midline itself goes left."""
    x = grid.affine[0, 0] * np.arange(grid.shape[0]) + grid.affine[0, 3]
    return np.broadcast_to(((x > 0.01) & has_midline(grid, in_mni))[:, None, None], grid.shape)


def _numbers(labels: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(labels[labels > 0])).tolist()


def _boxes(shape: tuple[int, ...]) -> np.ndarray:
    """Near-cubic boxes, numbered from 1."""
    parts, budget = [1, 1, 1], TILE_VOXELS
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        parts[axis] = math.ceil(shape[axis] / int(budget ** (1 / (3 - done)) + 1e-9))
        budget //= math.ceil(shape[axis] / parts[axis])
    i, j, k = np.ix_(*(np.arange(n) * count // n for n, count in zip(shape, parts, strict=True)))
    return (i * parts[1] + j) * parts[2] + k + 1
