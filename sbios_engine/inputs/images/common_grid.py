"""The grid that a cohort of volumes is analysed on, which the order of its subjects does not change."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.geometry import same_grid
from sbios_engine.inputs.images.headers import MAX_VOXELS
from sbios_engine.space.grid import ALIGNED, MNI, OTHER_TEMPLATE, SCANNER, TALAIRACH, UNIT_MM, Grid

_CANDIDATES = 8
_CAUTION = (TALAIRACH, OTHER_TEMPLATE, MNI, ALIGNED, SCANNER)  # which space wins a tie


def usual_grid(grids: Sequence[Grid]) -> Grid:
    """The commonest grid, with the commonest space. Of equally common ones, the widest and then the finest."""
    keys = [(grid.shape, *grid.affine.round(4).ravel().tolist()) for grid in grids]
    counts, examples = Counter(keys), dict(zip(keys[::-1], grids[::-1], strict=True))

    def rank(key: tuple, count: int) -> tuple:
        grid = examples[key]
        return -count, -float(f"{grid.size * grid.cell_size:.4g}"), -grid.size, -counts[key], key

    def sharing(key: tuple) -> int:
        return sum(count for other, count in counts.items() if same_grid(examples[key], examples[other]))

    candidates = sorted(counts, key=lambda key: rank(key, counts[key]))[:_CANDIDATES]
    best = min(candidates, key=lambda key: rank(key, sharing(key)))
    spaces = Counter(grid.code for grid in grids)
    return replace(examples[best], code=max(_CAUTION, key=spaces.__getitem__))


def widened(grid: Grid, grids: Sequence[Grid], coverage: float) -> Grid:
    """`grid`, with more voxels on each side that over the share `coverage` of `grids` reach past."""
    shape = np.array((*grid.file_shape, 1, 1)[:3])
    beyond = np.empty((len(grids), 2, 3))
    for row, other in zip(beyond, grids, strict=True):
        corners = list(itertools.product(*[(0, n - 1) for n in other.shape]))
        at = nib.affines.apply_affine(np.linalg.solve(grid.file_affine, other.affine), corners)
        row[:] = -at.min(axis=0), at.max(axis=0) - (shape - 1)
    reach = np.sort(beyond, axis=0)[::-1][min(int(coverage * len(grids)), len(grids) - 1)]
    before, after = np.where(shape > 1, np.floor(reach + 0.499).clip(min=0), 0).astype(int)
    if not (before + after).any():
        return grid
    wider = tuple((shape + before + after).tolist())
    if math.prod(wider) > MAX_VOXELS:
        raise InputError("The images lie too far apart to share a grid. Register them to one template.", "resample")
    affine = grid.file_affine @ nib.affines.from_matvec(np.eye(3), -before)
    affine[:3] /= UNIT_MM[grid.unit]
    return Grid.of(wider[: len(grid.file_shape)], affine, grid.code or ALIGNED, grid.unit)
