"""Guess whether images are in MNI space. Header codes are too often absent or wrong, so geometry decides."""

import numpy as np

from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.space.grid import Grid

# The bounding boxes of FSL, SPM, AFNI, fMRIPrep and nilearn all have their centres and sides in these ranges (mm).
_CENTRE = np.array([(-4, -24, 2), (4, -12, 28)])
_SIDES = np.array([(135, 170, 115), (205, 245, 205)])
_STEP = 4


def looks_like_mni(grid: Grid, observed: np.ndarray | None = None) -> bool:
    """Whether the field of view is a template's, or else the data outline a brain where the template's lies.

    `observed` (bool, grid.shape) is where the images have data. A brain that is only aligned to AC-PC can pass.
    """
    axes = grid.affine[:3, :3]
    sides = grid.spacing * grid.shape
    if np.abs(axes - np.diag(np.diag(axes))).max() > 0.01 * grid.spacing.min() or (sides < 0.7 * _SIDES[0]).any():
        return False
    centre = grid.to_mm(np.array([0, grid.size - 1])).mean(axis=0)
    boxed = all(((low <= x) & (x <= high)).all() for x, (low, high) in ((centre, _CENTRE), (sides, _SIDES)))
    if observed is None or observed.mean() > 0.9 or not observed.any():
        return boxed
    atlas = aal()
    grey = atlas.labels[::_STEP, ::_STEP, ::_STEP] > 0
    coarse = Grid.of(grey.shape, atlas.grid.affine @ np.diag([_STEP, _STEP, _STEP, 1]))
    covered = resample_nearest(observed, grid, coarse, False)[grey].mean()
    if boxed and covered >= 0.7:
        return True
    if not boxed and covered < 0.85:
        return False
    from scipy import ndimage

    brain = ndimage.binary_fill_holes(ndimage.binary_dilation(grey, iterations=3))
    return bool(resample_nearest(brain, coarse, grid, False)[observed].mean() >= 0.95)
