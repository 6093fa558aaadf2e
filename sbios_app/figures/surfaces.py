"""Data on a mesh. Each view is drawn once into a table from pixel to vertex, so that a new map is a look-up."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sbios_app.figures import cortex, slicing
from sbios_app.figures.feature_scenes import EdgeScene, ParcelScene, TractScene
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Box, Framing, Tile, Voxel
from sbios_engine.inputs.atlases.atlas import PATCHES
from sbios_engine.model import Model
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts

_FILL = 0.96  # of a tile, that a surface takes
_DEEP_HEIGHT = 0.72  # of a surface's tile, that the subcortex's slices take
_MOST_TABLES = 16


class SurfaceScene(Scene):
    """The mesh's elements stand in a row, so that a "voxel" is (element, 0, 0)."""

    outlines_an_atlas = True
    opacity = 0.8  # a surface has no edge but its shading, which a dark colour would hide

    def __init__(
        self, mesh: Mesh, voxels: np.ndarray, in_mni: bool, mean: np.ndarray | None, region: np.ndarray | None
    ) -> None:
        super().__init__(Grid.of((mesh.size, 1, 1), np.eye(4)), voxels, False, mean, region)
        self.geometry = self.mesh = mesh
        self.box = ((0, mesh.size), (0, 1), (0, 1))
        self._points = mesh.to_mm(np.arange(mesh.size))
        self._shown = {surface.side: cortex.centred(surface.shown) for surface in mesh.surfaces}
        reach = np.max([np.ptp(points, axis=0)[1:] for points in self._shown.values()], axis=0)
        self._scale = _FILL / (reach / (cortex.WIDTH, cortex.HEIGHT)).max()
        self._tables: dict[tuple[int, float, Box], tuple[np.ndarray, np.ndarray]] = {}
        self.deep_positions = np.flatnonzero(voxels >= mesh.starts[-1])
        self.deep: Scene | None = None
        if mesh.cifti and mesh.cifti.grid and len(self.deep_positions):
            own = mesh.cifti.deep[voxels[self.deep_positions] - mesh.starts[-1]]
            self.deep = Scene(mesh.cifti.grid, own, True, None)

    @property
    def axes(self) -> tuple[int, ...]:
        return (0, 1, 2)

    @property
    def bearings(self) -> str:
        return "Positions are in mm on the folded surface."

    @property
    def own_layouts(self) -> tuple[str, ...]:
        return ("surface", "subcortex") if self.deep else ("surface",)

    def own_caption(self, tile: Tile) -> str:
        if tile.kind != "surface":
            return ""
        on = (
            f"the inflated {self.mesh.name} surface, with sulci darker" if self.mesh.standard else "the data's own mesh"
        )
        sentences = [f"Drawn on {on}."]
        if self.mesh.is_oriented:
            sentences.append("A, anterior; P, posterior.")
        if self.deep:
            sentences.append("Below are slices of the subcortex, at the coordinates given in mm.")
        return " ".join(sentences)

    @property
    def sliced(self) -> Scene:
        return self.deep or self

    @property
    def why_no_underlay(self) -> str:
        return "An underlay is for volumes. A surface is shaded by its own folds."

    def nearest(self, mm: Sequence[float] | np.ndarray, among: np.ndarray | None = None) -> Voxel:
        among = np.arange(self.mesh.size) if among is None else among
        offsets = self._points[among] - mm
        return int(among[np.einsum("ea,ea->e", offsets, offsets).argmin()]), 0, 0

    def mm(self, voxel: Voxel) -> np.ndarray:
        return self._points[voxel[0]]

    def locate(self, row: pd.Series) -> Voxel:
        starts = {surface.side: at.start for surface, at in self.mesh.parts}
        if row.get("hemisphere") in starts:
            return int(starts[row["hemisphere"]] + row["vertex"]), 0, 0
        return self.nearest(row[["x", "y", "z"]].to_numpy(float), np.arange(self.mesh.starts[-1], self.mesh.size))

    def step(self, voxel: Voxel, axis: int, by: int) -> Voxel:
        """To the nearest element of the same part that lies further along an axis."""
        bounds = [*self.mesh.starts, self.mesh.size]
        part = int(np.searchsorted(bounds, voxel[0], side="right"))
        among = np.arange(bounds[part - 1], bounds[part])
        among = among[by * (self._points[among, axis] - self.mm(voxel)[axis]) > 0.3 * self.mesh.step_mm]
        return self.nearest(self.mm(voxel), among) if len(among) else voxel

    def vertex(self, voxel: Voxel) -> str:
        own = (f"{one.side} {voxel[0] - at.start}" for one, at in self.mesh.parts if at.start <= voxel[0] < at.stop)
        return next(own, "")

    def from_right(self, view: int) -> bool:
        """Whether one of cortex.VIEWS looks towards lower x. Lateral is away from the other hemisphere."""
        return cortex.VIEWS[view][2] == (self.mesh.is_oriented or len(self.mesh.surfaces) == 1)

    def table(self, view: int, pixel_mm: float, box: Box = cortex.BOX) -> tuple[np.ndarray, np.ndarray]:
        """Grey levels, and the element at each pixel, which is −1 off the surface. `box` is enlarged to fill it."""
        if (found := self._tables.get((view, pixel_mm, box))) is None:
            ((surface, at),) = (part for part in self.mesh.parts if part[0].side == _side(view))
            _, (left, right), (bottom, top) = box
            middle = np.array([0, left + right - cortex.WIDTH, bottom + top - cortex.HEIGHT]) / 2
            middle[1] *= 1 if self.from_right(view) else -1
            points = (self._shown[surface.side] * self._scale - middle) * (cortex.WIDTH / (right - left))
            raster = cortex.Raster.of(points, surface.faces, surface.depth, self.from_right(view), pixel_mm)
            elements = np.full(raster.greys.shape, -1, np.int32)
            nearest = np.take_along_axis(raster.corners, raster.weights.argmax(axis=1)[:, None], 1)[:, 0]
            elements[raster.greys > 0] = at.start + nearest
            # What is not analysed, such as the medial wall, is darker.
            raster.greys[(elements >= 0) & (self.positions.ravel()[elements] < 0)] //= 2
            found = raster.greys, elements
            self._tables = dict(list(self._tables.items())[-_MOST_TABLES:]) | {(view, pixel_mm, box): found}
        return found

    def in_view(self, view: int, element: int) -> tuple[float, float] | None:
        """Where an element lies in a view's tile, unless it is hidden there."""
        ((surface, at),) = (part for part in self.mesh.parts if part[0].side == _side(view))
        if not at.start <= element < at.stop:
            return None
        points, toward = self._shown[surface.side], 1 if self.from_right(view) else -1
        x = points[element - at.start, 0] * self._scale
        right, up = self._projected(view, points[element - at.start])
        front = self.table(view, 1.0)[1][int(up), int(right)]
        hidden = front >= 0 and toward * (points[front - at.start, 0] * self._scale - x) > 12
        return None if hidden else (right, up)

    def _projected(self, view: int, point: np.ndarray) -> tuple[float, float]:
        _, y, z = point * self._scale
        return float(cortex.WIDTH / 2 + (y if self.from_right(view) else -y)), float(cortex.HEIGHT / 2 + z)

    def _magnified(self, tile: Tile, zoom: int, voxel: Voxel) -> Tile:
        """Around an element, or around its like in the other hemisphere."""
        ((surface, at),) = (part for part in self.mesh.parts if part[0].side == _side(tile.index))
        element = voxel[0]
        if not at.start <= element < at.stop:
            element = self.nearest(self.mm(voxel) * (-1, 1, 1), np.arange(at.start, at.stop))[0]
        return slicing.magnified(
            tile, zoom, *self._projected(tile.index, self._shown[surface.side][element - at.start])
        )

    def tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        """Each hemisphere from both sides, above slices of any subcortex."""
        slices: tuple[Tile, ...] = ()
        square, zoom = framing.square, framing.zoom
        if self.deep:
            at = (
                self.mm(voxel)
                if voxel[0] >= self.mesh.starts[-1]
                else self._points[self.voxels[self.deep_positions]].mean(axis=0)
            )
            box = tuple(
                (max(low - 4, 0), min(high + 4, n))
                for (low, high), n in zip(self.deep.extent, self.deep.grid.shape, strict=True)
            )
            box = slicing.zoomed(box, zoom, self.deep.nearest(at))
            planes = slicing.three_planes(self.deep.grid, box, self.deep.nearest(at), radiological)
            scale = _DEEP_HEIGHT * cortex.HEIGHT / max(tile.height for tile in planes)
            slices = slicing.arranged(
                [replace(t, kind="deep", spacing=tuple(mm * scale for mm in t.spacing)) for t in planes], 3
            )
        if framing.name == "subcortex" and self.deep:
            return slices
        side = Tile(0, 0, cortex.BOX, (1.0, 1.0, 1.0), kind="surface")
        views = [view for view in ((0, 1, 2, 3) if square else (0, 2, 3, 1)) if _side(view) in self._shown]
        each = [replace(side, index=view) for view in views]
        if zoom > 1:
            each = [self._magnified(tile, zoom, voxel) for tile in each]
        sides = slicing.arranged(each, 2 if square else 4)
        right = (sides[-1].x + sides[-1].width - slices[-1].x - slices[-1].width) / 2 if slices else 0.0
        down = sides[-1].y - (0.15 + _DEEP_HEIGHT) * cortex.HEIGHT
        return (*sides, *(replace(tile, x=tile.x + right, y=tile.y + down) for tile in slices))


def _parcel_scene(*arguments: object) -> Scene:
    return ParcelScene(scene_on, *arguments)


SCENES: dict[type, Callable[..., Scene]] = {
    Grid: Scene,
    Mesh: SurfaceScene,
    Tracts: TractScene,
    Parcels: _parcel_scene,
    Connectome: EdgeScene,
}


def scene_on(
    grid: Geometry, voxels: np.ndarray, in_mni: bool, mean: np.ndarray | None, region: np.ndarray | None = None
) -> Scene:
    return SCENES[type(grid)](grid, voxels, in_mni, mean, region)


def model_scene(model: Model) -> Scene:
    space = model.space
    scene = scene_on(space.grid, space.voxels, space.in_mni, model.fits.plain.mean, space.region)
    scene.outlined = scene.outlines_an_atlas and space.atlas != PATCHES
    return scene


def _side(view: int) -> str:
    return cortex.VIEWS[view][1][0].upper()
