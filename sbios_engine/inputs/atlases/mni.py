"""Whether images are in MNI space. A header's code is often left at its default, so the brain must fit too."""

import numpy as np

from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.space.grid import MNI, OTHER_TEMPLATE, TALAIRACH, Grid

# The first and last voxel's centre (mm) in the templates of FSL, SPM8, SPM12, CAT12, fMRIPrep and nilearn.
_BOXES = np.array(
    [
        [(-90, -126, -72), (90, 90, 108)],
        [(-78, -112, -50), (78, 76, 85)],
        [(-78, -112, -70), (78, 76, 85)],
        [(-84, -120, -72), (84, 84, 96)],
        [(-96, -132, -78), (96, 96, 114)],
        [(-98, -134, -72), (98, 98, 116)],
    ]
)
_STEP = 4  # mm, at which outlines are compared
_MIDDLE = (-5, 50)  # z of the slices that every field of view holds and no dropout reaches
_NARROW = (132, 165)  # mm across and along, within which no adult's brain fits in MNI space
_WIDEST_MM2 = 20_500  # the area of the template brain's largest axial slice
_LEAST_SCALE = 0.94  # of the template's length, for an adult whose mask is tight


def why_not_mni(grid: Grid, observed: np.ndarray | None = None, mask: np.ndarray | None = None) -> str | None:
    """The evidence against MNI space, or None if the header or the outline speaks for it and neither against.

    `observed` (bool, grid.shape) is where the images have data. If that is everywhere, `mask` may show the brain.
    """
    if grid.code in (TALAIRACH, OTHER_TEMPLATE):
        return f"their header says {'Talairach space' if grid.code == TALAIRACH else 'another template'}"
    if _is_tilted(grid):
        return "their axes are tilted"
    view = grid.spacing * grid.shape
    if (view < (95, 120, 80)).any():
        return "their field of view is less than a human brain"
    unclaimed = None if _claims_mni(grid) else "neither their header nor their field of view is that of an MNI template"
    if observed is None or observed.mean() > 0.9 or not observed.any():
        if (view[:2] < _NARROW).all():
            return "their field of view is less than an adult's brain"
        return unclaimed if mask is None else unclaimed or _small_brain(grid, mask)
    if small := _small_brain(grid, observed):
        return small
    covered, rim, core, inside = _fit(grid, observed)
    if core > 0.95 and covered > 0.5 and rim < 0.45:
        return f"the brain is smaller than the template's, of whose outer cortex it covers {rim:.0%}"
    if inside < 0.95 and covered < 0.9:
        return f"the brain does not fit the template: {1 - inside:.0%} of it lies outside"
    return None if inside >= 0.95 and covered >= 0.85 and rim >= 0.7 else unclaimed


def has_midline(grid: Grid, in_mni: bool) -> bool:
    """Whether x = 0 is known to part the hemispheres, as it does in a template of any size."""
    return not _is_tilted(grid) and (in_mni or grid.code in (TALAIRACH, OTHER_TEMPLATE) or _claims_mni(grid))


def template_brain(grid: Grid) -> np.ndarray:
    """(bool, grid.shape) the MNI brain, with a margin of about a centimetre."""
    coarse, _, brain = _template()
    return resample_nearest(brain, coarse, grid, False)


def _is_tilted(grid: Grid) -> bool:
    axes = grid.affine[:3, :3]
    return bool(np.abs(axes - np.diag(np.diag(axes))).max() > 0.01 * grid.spacing.min())


def _claims_mni(grid: Grid) -> bool:
    corners = grid.to_mm(np.array([0, grid.size - 1]))
    return grid.code == MNI or bool((np.abs(_BOXES - corners) <= grid.spacing + 2).all(axis=(1, 2)).any())


def _small_brain(grid: Grid, outline: np.ndarray) -> str | None:
    """Says so if `outline` is a whole brain, and smaller than an adult's. A part of an adult's has another shape.

    It is measured on its own grid and at its widest slice, which coarse voxels and missing slices hardly change.
    """
    from scipy import ndimage

    filled = np.stack([ndimage.binary_fill_holes(plane) for plane in np.moveaxis(outline, 2, 0)])
    areas = filled.sum(axis=(1, 2)) * grid.spacing[0] * grid.spacing[1]
    area, widest = areas.max(), filled[areas.argmax()]
    scale = np.sqrt(area / _WIDEST_MM2)
    if not 0.3 < scale < _LEAST_SCALE:
        return None
    points = np.argwhere(widest) * grid.spacing[:2] + grid.affine[:2, 3]
    width, length = 4 * np.sqrt(points.var(axis=0) + grid.spacing[:2] ** 2 / 12)  # of the ellipse with its spread
    oval = area > 0.96 * np.pi / 4 * width * length and 1.05 < length / width < 1.6
    central = abs(points[:, 0].mean()) < width / 4
    # The top of an adult's brain is a small oval too, but a flat one.
    tall = np.count_nonzero(areas > area / 10) * grid.spacing[2] > 0.6 * width
    if oval and central and tall:
        return f"the brain is smaller than the template's, at about {scale:.0%} of its length"
    return None


def _template() -> tuple[Grid, np.ndarray, np.ndarray]:
    """A coarse grid, with the grey matter and a generous brain on it."""
    from scipy import ndimage

    atlas = aal()
    grey = atlas.labels[::_STEP, ::_STEP, ::_STEP] > 0
    coarse = Grid.of(grey.shape, atlas.grid.affine @ np.diag([_STEP, _STEP, _STEP, 1]))
    return coarse, grey, ndimage.binary_fill_holes(ndimage.binary_dilation(grey, iterations=3))


def _fit(grid: Grid, observed: np.ndarray) -> tuple[float, float, float, float]:
    """The shares of the grey matter, the outer cortex and the deep brain that have data, and of the data inside."""
    from scipy import ndimage

    coarse, grey, brain = _template()
    z = coarse.to_mm(np.arange(coarse.size))[:, 2].reshape(coarse.shape)
    middle = (z >= _MIDDLE[0]) & (z <= _MIDDLE[1])
    rim = middle & grey & ~ndimage.binary_erosion(brain, iterations=5)
    core = middle & ndimage.binary_erosion(brain, iterations=7)
    seen, inside = resample_nearest(observed, grid, coarse, False), resample_nearest(brain, coarse, grid, False)
    return seen[grey].mean(), seen[rim].mean(), seen[core].mean(), inside[observed].mean()
