"""Telling a white-matter skeleton by its shape: sheets one voxel thick, on a grid too fine for them to be cortex."""

import numpy as np

from sbios_engine.space.geometry import Geometry

_FEWEST_VOXELS = 50
# Up to each voxel size in mm, the most of a skeleton that is solid. Of a cortical ribbon, 90% is solid at 1 mm and
# 15% or more at 2 mm. Beyond that it is as thin as a skeleton.
_MOST_SOLID = {1.6: 0.3, 2.1: 0.1}


def is_skeleton(grid: Geometry, voxels: np.ndarray) -> bool:
    limits = [share for mm, share in _MOST_SOLID.items() if grid.step_mm <= mm]
    return bool(limits) and _solid_share(grid, voxels) <= limits[0]


def is_thin(grid: Geometry, voxels: np.ndarray) -> bool:
    """Whether it has a skeleton's shape, whatever the voxels' size."""
    return _solid_share(grid, voxels) <= max(_MOST_SOLID.values())


def _solid_share(grid: Geometry, voxels: np.ndarray) -> float:
    """The share that lies in full cubes of 2 × 2 × 2. Slices, a profile or a handful of voxels count as solid."""
    from scipy import ndimage

    spans_slices = all((np.diff(np.unique(index)) == 1).any() for index in np.unravel_index(voxels, grid.shape))
    if len(voxels) < _FEWEST_VOXELS or not spans_slices:
        return 1.0
    mask = grid.volume(voxels, np.ones(len(voxels))) > 0
    return float(ndimage.binary_opening(mask, np.ones((2, 2, 2))).sum() / len(voxels))
