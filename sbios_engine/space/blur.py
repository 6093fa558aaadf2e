"""Gaussian blurs of maps (..., p) at some voxels of a grid, which keep a constant map constant.

`indices` (3, p) start from 0, and `sigmas` are in voxels.
"""

from functools import partial

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.lanes import LANES, Row, aligned, in_lanes, load, store
from sbios_engine.space.geometry import Smoother


def blur(indices: np.ndarray, sigmas: np.ndarray) -> Smoother:
    """A wide kernel is applied on cells of several voxels, which gives nearly the same for a fraction of the work."""
    sides = np.where(indices.any(axis=1), 1 + (sigmas / 2 + 1e-3).astype(int), 1)
    return _coarse_blur(indices, sigmas, sides) if sides.max() > 1 else exact_blur(indices, sigmas)


def exact_blur(indices: np.ndarray, sigmas: np.ndarray) -> Smoother:
    box = tuple((indices.max(axis=1) + 1).tolist())
    inside = np.ravel_multi_index(tuple(indices), box)
    x, y, z = (_matrix(size, sigma) for size, sigma in zip(box, sigmas, strict=True))

    def summed(values: np.ndarray) -> np.ndarray:
        """A matrix along each axis is several times as fast as a filter, and releases the GIL."""
        volume = np.zeros(np.prod(box), np.float32)
        volume[inside] = values
        volume = y @ (volume.reshape(-1, len(z)) @ z).reshape(box)
        return (x @ volume.reshape(len(x), -1)).take(inside)

    total = summed(np.ones(len(inside)))
    return lambda maps: np.array([summed(row) / total for row in maps.reshape(-1, len(inside))]).reshape(maps.shape)


def _coarse_blur(indices: np.ndarray, sigmas: np.ndarray, sides: np.ndarray) -> Smoother:
    """Values are summed into cells, filtered there, and read off linearly between the cells' centres."""
    side, margin = sides[:, None], (sides > 1)[:, None]
    cells = indices // side + margin
    box = (cells + margin).max(axis=1) + 1
    place = (indices - (side - 1) / 2) / side + margin
    below = place.astype(int)
    own, corner = (np.ravel_multi_index(tuple(at), tuple(box)).astype(np.int32) for at in (cells, below))
    fractions = np.ascontiguousarray((place - below).T, np.float32)
    strides = np.array([box[1] * box[2], box[2], 1]) * (sides > 1)
    # Summing and interpolating are blurs themselves, with this variance.
    added = (sides**2 - 1) / 12 + sides**2 * (fractions * (1 - fractions)).mean(axis=0)
    taps = [_taps(width) for width in np.sqrt(np.maximum(sigmas**2 - added, 1e-2)) / sides]

    def summed(scale: np.ndarray, maps: np.ndarray) -> np.ndarray:
        sums, smooth = aligned(int(box.prod()), LANES), aligned(*maps.shape)
        _gather(maps, own, sums)
        for axis, weights in enumerate(taps):
            _filter(sums, box[axis], int(box[axis + 1 :].prod()), weights)
        _interpolate(sums, corner, strides, fractions, scale, smooth)
        return smooth

    total = summed(np.ones(len(own), np.float32), np.ones((len(own), LANES), np.float32))[:, 0]
    return partial(in_lanes, partial(summed, 1 / total))


def _taps(sigma: float) -> np.ndarray:
    """A Gaussian at 0, 1, 2 and so on, cut off at three σ."""
    return np.exp(-0.5 * (np.arange(int(3 * sigma + 0.5) + 1) / sigma) ** 2).astype(np.float32)


def _matrix(size: int, sigma: float) -> np.ndarray:
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.pad(_taps(sigma), (0, size))[distance]


@compiled()
def _gather(maps: np.ndarray, own: np.ndarray, sums: np.ndarray) -> None:
    sums[:] = 0
    for v in range(len(maps)):
        store(sums, own[v], load(sums, own[v]) + load(maps, v))


@compiled()
def _filter(cells: np.ndarray, length: int, stride: int, taps: np.ndarray) -> None:
    """In place, along the axis whose `length` cells lie `stride` apart."""
    reach = len(taps) - 1
    line = np.zeros((length + 2 * reach, LANES), np.float32)
    for slab in range(0, len(cells), length * stride):
        for first in range(slab, slab + stride):
            for i in range(length):
                store(line, reach + i, load(cells, first + i * stride))
            for i in range(length):
                total = load(line, reach + i)
                for d in range(1, reach + 1):
                    total += taps[d] * (load(line, reach + i - d) + load(line, reach + i + d))
                store(cells, first + i * stride, total)


@compiled()
def _interpolate(
    cells: np.ndarray,
    corner: np.ndarray,
    strides: np.ndarray,
    fractions: np.ndarray,
    scale: np.ndarray,
    maps: np.ndarray,
) -> None:
    x, y, z = strides[0], strides[1], strides[2]
    for v in range(len(corner)):
        c, along_x, along_y, along_z = corner[v], fractions[v, 0], fractions[v, 1], fractions[v, 2]
        near = _between(_on_edge(cells, c, z, along_z), _on_edge(cells, c + y, z, along_z), along_y)
        far = _between(_on_edge(cells, c + x, z, along_z), _on_edge(cells, c + x + y, z, along_z), along_y)
        store(maps, v, scale[v] * _between(near, far, along_x))


@compiled(inline="always")
def _on_edge(cells: np.ndarray, first: int, stride: int, fraction: float) -> Row:
    return _between(load(cells, first), load(cells, first + stride), fraction)


@compiled(inline="always")
def _between(first: Row, second: Row, fraction: float) -> Row:
    return first + fraction * (second - first)
