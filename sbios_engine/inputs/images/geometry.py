"""Comparing grids, and moving arrays between them. Every array here is in RAS order."""

import itertools

import numpy as np
from nibabel import orientations

from sbios_engine.space.grid import Grid

TOLERANCE_MM = 0.05


def displacement(first: Grid, second: Grid) -> float:
    """How far apart, in mm, two grids of one shape put the same voxel at most."""
    corners = np.array(list(itertools.product(*[(0, n - 1) for n in first.shape], [1])))
    return float(np.linalg.norm(corners @ (first.affine - second.affine).T, axis=1).max())


def same_grid(first: Grid, second: Grid) -> bool:
    """Whether the grids differ by no more than rounding, however their files are oriented."""
    if first.shape != second.shape:
        return False
    if np.array_equal(first.affine, second.affine):
        return True
    return displacement(first, second) <= min(TOLERANCE_MM, first.spacing.min() / 10)


def describe(grid: Grid) -> str:
    return f"{' × '.join(map(str, grid.shape))} voxels of {' × '.join(f'{mm:.4g}' for mm in grid.spacing)} mm"


def layout(grid: Grid) -> tuple[tuple[int, ...], int]:
    """(steps, start): RAS voxel (i, j, k) is number start + steps · (i, j, k) in the file, first axis fastest."""
    shape = (*grid.file_shape, 1, 1)[:3]
    steps, start, stride = [0, 0, 0], 0, 1
    for length, (axis, direction) in zip(shape, orientations.io_orientation(grid.file_affine), strict=True):
        steps[int(axis)] = stride * int(direction)
        start += stride * (length - 1) if direction < 0 else 0
        stride *= length
    return tuple(steps), start


def _positions(source: Grid, target: Grid) -> list[np.ndarray]:
    """Where each target voxel lies along each source axis. The three arrays broadcast to the target's shape."""
    mapping = np.linalg.solve(source.affine, target.affine)[:3]
    axes = np.indices(target.shape, sparse=True)
    # Leaving out the zero terms keeps the arrays one-dimensional when the grids are parallel.
    return [
        sum((w * axis for w, axis in zip(row, axes, strict=False) if abs(w) > 1e-9), np.full((1, 1, 1), row[3]))
        for row in mapping
    ]


def _pick(data: np.ndarray, indices: list[np.ndarray], fill: float) -> np.ndarray:
    clipped = [np.clip(index, 0, n - 1) for index, n in zip(indices, data.shape, strict=True)]
    inside = (clipped[0] == indices[0]) & (clipped[1] == indices[1]) & (clipped[2] == indices[2])
    return np.where(inside, data[tuple(clipped)], np.array(fill, dtype=data.dtype))


def resample_nearest(data: np.ndarray, source: Grid, target: Grid, fill: float) -> np.ndarray:
    """`data` on the target grid, with `fill` outside its field of view."""
    if same_grid(source, target):
        return np.array(data, order="C")
    # The extra thousandth settles a voxel halfway between two others, whatever the rounding of the affines.
    indices = [np.floor(position + 0.501).astype(np.intp) for position in _positions(source, target)]
    return np.array(np.broadcast_to(_pick(data, indices, fill), target.shape), order="C")


def resample_linear(data: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Float32 `data` on the target grid, interpolated between its observed (not NaN) voxels only.

    A voxel is missing if its nearest source voxel is, so the observed region neither grows nor fades at its edge.
    """
    nearest = resample_nearest(data, source, target, np.nan)
    if same_grid(source, target):
        return nearest
    neighbours = []
    for position in _positions(source, target):
        below = np.floor(position).astype(np.intp)
        share = (position - below).astype(np.float32)
        neighbours.append([(below, 1 - share), (below + 1, share)])
    total, weights = np.zeros((2, *target.shape), dtype=np.float32)
    for (i, a), (j, b), (k, c) in itertools.product(*neighbours):
        values = _pick(data, [i, j, k], np.nan)
        seen = ~np.isnan(values)
        weight = a * b * c * seen
        total += weight * np.where(seen, values, 0)
        weights += weight
    return np.divide(total, weights, out=nearest, where=~np.isnan(nearest))
