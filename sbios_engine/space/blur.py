"""Gaussian blurs of values at some voxels of a grid: `indices` (3, p), which start from 0. `sigmas` are in voxels."""

from collections.abc import Callable

import numpy as np

from sbios_engine.compiling import compiled

LEAST_SIGMA = 3.0  # for the coarse blur, along every axis that has more than one voxel
_BLURRED = 1.0  # voxels² of variance, which summing into cells and interpolating between them add


def exact_blur(indices: np.ndarray, sigmas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    box = tuple((indices.max(axis=1) + 1).tolist())
    inside = np.ravel_multi_index(tuple(indices), box)
    matrices = [_gaussian(size, sigma) for size, sigma in zip(box, sigmas, strict=True)]

    def blur(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(np.prod(box), np.float32)
        volume[inside] = values
        return _filtered(volume, *matrices).take(inside)

    return blur


def coarse_blur(indices: np.ndarray, sigmas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """On cells of 2 × 2 × 2 voxels: a sixteenth of the products, for nearly the same kernel if it is wide."""
    cells = indices // 2 + 1  # with an empty cell on every side
    box = tuple((cells.max(axis=1) + 2).tolist())
    own = np.ravel_multi_index(tuple(cells), box).astype(np.uint32)
    # A voxel lies a quarter of the way from its own cell's centre to the next one's.
    strides = np.array([box[1] * box[2], box[2], 1])[:, None]
    towards = np.ascontiguousarray(np.where(indices % 2, strides, -strides).T, np.int32)
    widths = np.sqrt(np.maximum(sigmas**2 - _BLURRED, 1e-2)) / 2
    matrices = [_gaussian(size, width) for size, width in zip(box, widths, strict=True)]

    def blur(values: np.ndarray) -> np.ndarray:
        sums = _gathered(np.ascontiguousarray(values, np.float32), own, int(np.prod(box)))
        return _interpolated(_filtered(sums, *matrices), own, towards)

    return blur


def _gaussian(size: int, sigma: float) -> np.ndarray:
    """The matrix that filters along one axis, cut off at three σ."""
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return (np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= 3 * sigma + 0.5)).astype(np.float32)


def _filtered(volume: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A flat volume times a matrix along each axis, which is several times as fast as a filter and releases the GIL."""
    volume = y @ (volume.reshape(-1, len(z)) @ z).reshape(len(x), len(y), len(z))
    return (x @ volume.reshape(len(x), -1)).ravel()


@compiled()
def _gathered(values: np.ndarray, own: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size, np.float32)
    for v in range(len(values)):
        sums[own[v]] += values[v]
    return sums


@compiled(fastmath={"reassoc", "contract"})
def _interpolated(cells: np.ndarray, own: np.ndarray, towards: np.ndarray) -> np.ndarray:
    values, at, three = np.empty(len(own), np.float32), np.uint32, np.float32(3)
    for v in range(len(own)):
        c, x, y, z = np.int32(own[v]), towards[v, 0], towards[v, 1], towards[v, 2]
        sides = cells[at(c + x)] + cells[at(c + y)] + cells[at(c + z)]
        edges = cells[at(c + x + y)] + cells[at(c + x + z)] + cells[at(c + y + z)]
        values[v] = ((three * cells[at(c)] + sides) * three + edges) * three + cells[at(c + x + y + z)]
    return values
