"""What slices are cut from: a set of voxels on a grid, and the anatomy to draw under them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from sbios_app.figures.slicing import Box, Framing, Tile, Voxel, slice_axes
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid

_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
_BRAIN_MM = ((-74, 74), (-108, 76), (-74, 84))
_FULL, _COLOURED = 0.2, 0.02  # of the fullest slice's voxels, that one worth showing has
_BRIGHTEST = 185  # of 255: pale colours must still stand out from white matter


@dataclass(frozen=True, eq=False)
class Underlay:
    """An anatomical image at its own resolution."""

    name: str  # for a caption
    greys: np.ndarray
    from_mm: np.ndarray

    @classmethod
    def of(cls, name: str, values: np.ndarray, affine: np.ndarray, contrast: float = 1.0) -> "Underlay":
        values = np.nan_to_num(values)
        sample = values[::3, ::3, ::3]
        low, high = min(float(sample.min()), 0), np.percentile(sample[sample != 0], 99.5) if sample.any() else 1
        scaled = np.clip((values - low) / (high - low or 1), 0, 1)
        return cls(name, (_BRIGHTEST * scaled**contrast).astype(np.uint8), np.linalg.inv(affine))


@cache
def _template() -> Underlay:
    """The 1 mm MNI T1. Importing nilearn would take seconds."""
    spec = find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    image = nib.Nifti1Image.from_filename(Path(spec.origin).parent / _TEMPLATE)
    return Underlay.of("the MNI152 template", image.get_fdata(dtype=np.float32), image.affine, contrast=1.5)


class Scene:
    """Maps are (p,) vectors over `voxels`, so a slice is a look-up and no volume is built for them.

    Data in MNI space lie on the template, and others on `mean`, their (p,) mean image. Building one is slow enough
    to belong in a worker.
    """

    outlined = False  # whether the regions' borders are drawn unless the user says otherwise
    outlines_an_atlas = False  # whether they are, if the regions are anatomical
    opacity = 1.0  # of the maps in a report

    def __init__(
        self, grid: Grid, voxels: np.ndarray, in_mni: bool, mean: np.ndarray | None, region: np.ndarray | None = None
    ) -> None:
        self.grid, self.voxels, self.in_mni, self.region = grid, voxels, in_mni, region
        self.geometry: Geometry = grid  # the data's own, which `grid` only stands in for unless they are volumes
        positions = np.full(grid.size, -1, dtype=np.int32)
        positions[voxels] = np.arange(len(voxels))
        self.positions = positions.reshape(grid.shape)  # each voxel's place in a (p,) vector; -1 outside
        indices = np.unravel_index(voxels if len(voxels) else [0, grid.size - 1], grid.shape)
        self.extent: Box = tuple((int(along.min()), int(along.max()) + 1) for along in indices)
        self.whole = self._framed()
        self.box = tuple((max(a, 0), min(b, n)) for (a, b), n in zip(self.whole, grid.shape, strict=True))
        self._greys = _grey_levels(np.zeros(len(voxels)) if mean is None else mean)
        self.underlay = _template() if in_mni else None

    @property
    def bearings(self) -> str:
        """How to read the report's pictures and positions."""
        anatomy = "the MNI template" if self.in_mni else "the mean image"
        return f"Slices lie on {anatomy}. L is the subject's left, by the images' affine, and positions are in mm."

    @property
    def own_layouts(self) -> tuple[str, ...]:
        """Those that `tiles` makes, for data that are not volumes. The first is the usual one."""
        return ()

    def tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        """Of one of `own_layouts`."""
        return ()

    def own_caption(self, tile: Tile) -> str:
        """What `tile` is drawn on, unless it shows a volume."""
        return ""

    @property
    def sliced(self) -> "Scene":
        """The scene that its slices are cut from."""
        return self

    @property
    def why_no_underlay(self) -> str:
        """Empty if the user's own anatomy can be drawn under it."""
        return ""

    def over(self, underlay: Underlay) -> "Scene":
        """The same voxels on the user's own anatomy."""
        scene = copy(self)
        scene.underlay = underlay
        return scene

    def nearest(self, mm: Sequence[float] | np.ndarray) -> Voxel:
        return tuple(round(float(index)) for index in nib.affines.apply_affine(np.linalg.inv(self.grid.affine), mm))

    def mm(self, voxel: Voxel) -> np.ndarray:
        return nib.affines.apply_affine(self.grid.affine, voxel)

    def voxel_of(self, position: int) -> Voxel:
        """Of a place in the (p,) vectors."""
        return tuple(map(int, np.unravel_index(self.voxels[position], self.grid.shape)))

    def locate(self, row: pd.Series) -> Voxel:
        """The peak in a row of a result's table."""
        return self.nearest(row[["x", "y", "z"]].to_numpy(float))

    def step(self, voxel: Voxel, axis: int, by: int) -> Voxel:
        return tuple(index + by * (along == axis) for along, index in enumerate(voxel))

    def vertex(self, voxel: Voxel) -> str:
        """Its number and hemisphere, on a surface."""
        return ""

    @property
    def axes(self) -> tuple[int, ...]:
        """Those worth slicing across."""
        return slice_axes(self.grid)

    def worth_showing(self, axis: int, drawn: np.ndarray | None = None) -> list[int]:
        """The slices across an axis that hold a fair part of the brain, and some of the voxels `drawn` (p,), if any."""
        if not len(self.voxels):
            return list(range(*self.extent[axis]))
        along, counted = np.unravel_index(self.voxels, self.grid.shape)[axis], self._on_brain
        sizes = np.bincount(along[counted], minlength=self.grid.shape[axis])
        worth = sizes >= _FULL * sizes.max()
        if drawn is not None and (drawn & counted).any():
            coloured = np.bincount(along[drawn & counted], minlength=len(sizes))
            worth = (worth & (coloured > _COLOURED * coloured.max())) | (coloured >= _FULL * coloured.max())
        return np.flatnonzero(worth).tolist()

    @cached_property
    def _on_brain(self) -> np.ndarray:
        """(p,) Images that were not masked reach far beyond the template."""
        if self.in_mni:
            template = _template()
            at = np.rint(nib.affines.apply_affine(template.from_mm, self.grid.to_mm(self.voxels))).astype(int)
            inside = template.greys.take(np.ravel_multi_index(tuple(at.T), template.greys.shape, mode="clip")) > 0
            if inside.any():
                return inside
        return np.ones(len(self.voxels), bool)

    def borders(self, wanted: str = "auto", position: int | None = None) -> np.ndarray | None:
        """(p,) values that differ across the outlines of all regions, of the current one, or of none."""
        if self.region is None:
            return None
        if wanted == "all" or (wanted == "auto" and self.outlined):
            return self.region + 1
        return self.region == self.region[position] if wanted == "current" and position is not None else None

    @property
    def side_by_side(self) -> bool:
        """Whether two maps fit better so than one above the other."""
        return len(self.axes) == 1

    def cut(self, tile: Tile, values: np.ndarray, outside: float) -> np.ndarray:
        """A tile of the map that has `values` at the scene's voxels."""
        positions = tile.cut(self.positions)
        plane = np.full(positions.shape, outside, dtype=values.dtype)
        inside = positions >= 0
        plane[inside] = values[positions[inside]]
        return plane

    def background(self, tile: Tile, pixel_mm: float) -> np.ndarray:
        """Grey levels that cover a tile exactly. An underlay is sampled every `pixel_mm`, whatever the voxel size."""
        if self.underlay is None:
            return self.cut(tile, self._greys, 0)
        shape = (max(round(tile.height / pixel_mm), 1), max(round(tile.width / pixel_mm), 1), 1)
        to_voxel = np.zeros((4, 4))
        to_voxel[3, 3], to_voxel[tile.axis, 2], to_voxel[tile.axis, 3] = 1, 1, tile.index
        for side, axis in enumerate((tile.up, tile.across)):
            low, high = tile.box[axis]
            step = (high - low) / shape[side]
            to_voxel[axis, side], to_voxel[axis, 3] = step, low - 0.5 + step / 2
        matrix = self.underlay.from_mm @ self.grid.affine @ to_voxel
        plane = _resampled(self.underlay.greys, matrix, shape, (tile.up, tile.across, tile.axis))[:, :, 0]
        return np.ascontiguousarray(plane[:, ::-1] if tile.mirrored else plane)

    def _framed(self) -> Box:
        """The voxels' bounding box with a margin, widened to the whole brain. It may reach beyond the grid."""
        low, high = np.array(self.extent).T + np.array([[-1], [1]])
        if self.in_mni:
            corners = np.stack(np.meshgrid(*_BRAIN_MM), axis=-1).reshape(-1, 3)
            brain = nib.affines.apply_affine(np.linalg.inv(self.grid.affine), corners)
            low, high = np.minimum(low, np.floor(brain.min(axis=0))), np.maximum(high, np.ceil(brain.max(axis=0)) + 1)
        return tuple((int(a), int(b)) for a, b in zip(low, high, strict=True))


def _resampled(volume: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], axes: tuple[int, ...]) -> np.ndarray:
    """Linear `affine_transform`. Unless the grid is oblique, output axis n runs along axes[n] alone, and one axis at
    a time is ten times as fast.
    """
    steps = matrix[list(axes), :3]
    if not np.allclose(steps, np.diag(np.diag(steps)), atol=1e-6):
        return ndimage.affine_transform(volume, matrix, output_shape=shape, order=1)
    result = volume.transpose(axes)
    for side in (2, 0, 1):
        at, last = matrix[axes[side], 3] + steps[side, side] * np.arange(shape[side]), result.shape[side] - 1
        below = np.clip(np.floor(at), 0, last - 1).astype(int)
        weights = np.array([1 - (at - below), at - below], dtype=np.float32) * ((at >= 0) & (at <= last))
        rows = np.moveaxis(result, side, 0)
        result = np.moveaxis(
            rows[below] * weights[0, :, None, None] + rows[below + 1] * weights[1, :, None, None], 0, side
        )
    return result.astype(volume.dtype)


def _grey_levels(mean: np.ndarray) -> np.ndarray:
    """Never black, so that the mask's shape shows."""
    finite = mean[np.isfinite(mean)]
    low, high = np.percentile(finite, [1, 99]) if len(finite) else (0, 0)
    scaled = (
        np.clip((np.nan_to_num(mean, nan=low) - low) / (high - low), 0, 1) if high > low else np.full(len(mean), 0.4)
    )
    return (40 + (_BRIGHTEST - 40) * scaled).astype(np.uint8)
