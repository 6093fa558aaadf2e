"""What a tile shows: a slice, a glass brain, or a side of the cortex. The dashboard and figures draw the same."""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from nibabel.affines import apply_affine

from sbios_app.figures import cortex
from sbios_app.figures.feature_charts import ForestChart, MatrixChart, OnAtlas, ProfileChart
from sbios_app.figures.feature_scenes import ParcelScene
from sbios_app.figures.painting import Painting
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import IN_PLANE, Tile, Voxel
from sbios_app.figures.surfaces import SurfaceScene
from sbios_app.figures.tile_view import Slice

_CLICK_MM, _OUTLINE_MM = 1.0, 0.5


class Glass(Slice):
    """The value furthest from 0 along each line of sight."""

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return np.zeros((1, 1), np.uint8)

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self._greatest(painting.emphasis()).astype(np.uint8)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return self.tile.edges(self._greatest(chosen))

    def lines(self) -> np.ndarray:
        if not self.scene.in_mni:
            return self.outline(np.ones(len(self.scene.voxels), bool))
        voxels = apply_affine(np.linalg.inv(self.scene.grid.affine), _schematic(self.tile.axis))
        return np.array([coordinate for end in voxels for coordinate in self.tile.point(end.T)], np.float32)

    def labels(self) -> tuple[str, str, str]:
        return self.tile.sides[0], "", self.tile.sides[1]

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        return self.tile.point(voxel)

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        """The voxel that gives the colour there."""
        tile, shape = self.tile, self.scene.grid.shape
        if (voxel := tile.voxel_at(x, y)) is None or any(voxel[a] not in range(shape[a]) for a in IN_PLANE[tile.axis]):
            return None
        ray = self.scene.positions[tuple(slice(None) if a == tile.axis else at for a, at in enumerate(voxel))]
        depth = int(np.argmax(np.where(ray >= 0, painting.emphasis()[ray], -1)))
        return tuple(depth if a == tile.axis else at for a, at in enumerate(voxel)) if ray[depth] >= 0 else None

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        tile, drawn = self.tile, np.flatnonzero(values)
        indices = np.unravel_index(self.scene.voxels[drawn], self.scene.grid.shape)
        (bottom, top), (left, right) = tile.box[tile.up], tile.box[tile.across]
        plane = np.zeros((top - bottom, right - left), values.dtype)
        cells = (indices[tile.up] - bottom) * (right - left) + indices[tile.across] - left
        np.maximum.at(plane.reshape(-1), cells, values[drawn])
        return plane[:, ::-1] if tile.mirrored else plane


class Cortex(Slice):
    """The value furthest from 0 at three depths of fsaverage's cortex. The tile's index is one of `cortex.VIEWS`."""

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return self._cropped(cortex.render(self.tile.index, pixel_mm).greys)

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self._greatest(painting.emphasis(), pixel_mm).astype(np.uint8)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return self.tile.edges(self._greatest(chosen, _CLICK_MM))

    def labels(self) -> tuple[str, str, str]:
        name, _, from_right = cortex.VIEWS[self.tile.index]
        return ("P", name, "A") if from_right else ("A", name, "P")

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        return None

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        if (pixel := self.tile.voxel_at(x, y)) is None:
            return None
        rendering = cortex.render(self.tile.index, _CLICK_MM)
        on_surface, at = rendering.greys.ravel() > 0, pixel[2] * cortex.WIDTH + pixel[1]
        if not on_surface[at]:
            return None
        at = int(np.count_nonzero(on_surface[:at]))
        depths = np.append(painting.emphasis(), -1)[_positions(self.scene, self.tile.index, _CLICK_MM)[:, at]]
        return self.scene.nearest(rendering.mm[np.argmax(depths), at]) if depths.max() >= 0 else None

    def _greatest(self, values: np.ndarray, pixel_mm: float) -> np.ndarray:
        on_surface = cortex.render(self.tile.index, pixel_mm).greys > 0
        positions = _positions(self.scene, self.tile.index, pixel_mm)
        plane = np.zeros(on_surface.shape, values.dtype)
        plane[on_surface] = np.append(values, values.dtype.type(0))[positions].max(axis=0)
        return self._cropped(plane)

    def _cropped(self, plane: np.ndarray) -> np.ndarray:
        columns, rows = (
            slice(*(round(end * len(plane) / cortex.HEIGHT) for end in span)) for span in self.tile.box[1:]
        )
        return plane[rows, columns]


class Vertices(Slice):
    """Surface data, each pixel with its nearest vertex's value. The tile's index is one of `cortex.VIEWS`."""

    scene: SurfaceScene

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return self.scene.table(self.tile.index, pixel_mm, self.tile.box)[0]

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self._plane(painting.codes, pixel_mm)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return replace(self.tile, spacing=(_OUTLINE_MM,) * 3).edges(self._plane(chosen, _OUTLINE_MM))

    def labels(self) -> tuple[str, str, str]:
        name, mesh = cortex.VIEWS[self.tile.index][0], self.scene.mesh
        if not mesh.is_oriented:  # its axes are not known, and alone it has no other side to be away from
            return "", name if mesh.surfaces[1:] else name.partition(",")[0], ""
        return ("P", name, "A") if self.scene.from_right(self.tile.index) else ("A", name, "P")

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        tile, at = self.tile, self.scene.in_view(self.tile.index, voxel[0])
        if at is None:
            return None
        x, y = tile.point((0, at[0] - 0.5, at[1] - 0.5))
        return (x, y) if tile.voxel_at(x, y) else None

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        tile = self.tile
        if tile.voxel_at(x, y) is None:
            return None
        elements = self.scene.table(tile.index, _CLICK_MM, tile.box)[1]
        element = int(elements[int((y - tile.y) / _CLICK_MM), int((x - tile.x) / _CLICK_MM)])
        return (element, 0, 0) if element >= 0 else None

    def _plane(self, values: np.ndarray, pixel_mm: float) -> np.ndarray:
        everywhere = np.zeros(self.scene.mesh.size + 1, values.dtype)
        everywhere[self.scene.voxels] = values
        return everywhere[self.scene.table(self.tile.index, pixel_mm, self.tile.box)[1]]


class Deep(Slice):
    """A slice of CIFTI's subcortex."""

    def __init__(self, scene: Scene, tile: Tile) -> None:
        assert isinstance(scene, SurfaceScene) and scene.deep is not None
        super().__init__(scene.deep, tile)
        self._whole = scene

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self.scene.cut(self.tile, painting.codes[self._whole.deep_positions], 0)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return super().outline(chosen[self._whole.deep_positions])

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        return None if self._whole.vertex(voxel) else super().point(self.scene.nearest(self._whole.mm(voxel)))

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        voxel, whole = self.tile.voxel_at(x, y), self._whole
        return voxel and whole.nearest(self.scene.mm(voxel), whole.voxels[whole.deep_positions])


_KINDS: dict[str, type[Slice]] = {
    "slice": Slice,
    "glass": Glass,
    "cortex": Cortex,
    "surface": Vertices,
    "deep": Deep,
    "profile": ProfileChart,
    "forest": ForestChart,
    "matrix": MatrixChart,
}


def projection(scene: Scene, tile: Tile) -> Slice:
    if isinstance(scene, ParcelScene) and tile.kind != "forest":
        return OnAtlas(scene, projection(scene.brain[0], tile))
    return _KINDS[tile.kind](scene, tile)


@lru_cache(maxsize=2 * len(cortex.VIEWS))
def _positions(scene: Scene, view: int, pixel_mm: float) -> np.ndarray:
    """(depths, pixels on the surface) places in the scene's (p,) vectors; −1 outside its voxels."""
    voxels = np.rint(apply_affine(np.linalg.inv(scene.grid.affine), cortex.render(view, pixel_mm).mm)).astype(np.intp)
    inside = ((voxels >= 0) & (voxels < scene.grid.shape)).all(axis=-1)
    flat = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), scene.grid.shape, mode="clip")
    return np.where(inside, scene.positions.take(flat), -1)


@cache
def _schematic(axis: int) -> np.ndarray:
    """(2, n, 3) the ends, in MNI mm, of the lines in nilearn's drawing of the brain as seen along an axis."""
    from matplotlib.figure import Figure
    from matplotlib.transforms import Affine2D
    from nilearn.plotting.glass_brain import plot_brain_schematics

    axes, fine = Figure().add_subplot(), 4  # curves are flattened to within a unit, so first magnify them
    plot_brain_schematics(axes, "xyz"[axis])
    lines = []
    for patch in axes.patches:
        to_mm = (patch.get_transform() - axes.transData) + Affine2D().scale(fine)
        lines += patch.get_path().to_polygons(to_mm, closed_only=False)
    ends = np.concatenate([np.stack([line[:-1], line[1:]]) for line in map(np.asarray, lines)], axis=1) / fine
    return np.insert(ends, axis, 0, axis=2)
