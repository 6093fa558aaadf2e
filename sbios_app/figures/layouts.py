"""The ways to lay a brain out, by name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sbios_app.figures import cortex, slicing
from sbios_app.figures.painting import Painting
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Box, Framing, Room, Tile, Voxel
from sbios_app.wording import number
from sbios_engine.errors import InputError

LAYOUTS = {
    "planes": "Three planes",
    "axial": "Axial mosaic",
    "coronal": "Coronal mosaic",
    "sagittal": "Sagittal mosaic",
    "glass": "Glass brain",
    "cortex": "Inflated cortex",
    "surface": "Surface",
    "subcortex": "Subcortex",
    "profiles": "Profiles",
    "sorted": "Forest plot",
    "atlas": "On the brain",
    "matrix": "Matrix",
}
MOSAIC_AXES = {"sagittal": 0, "coronal": 1, "axial": 2}
_MOST_SLICES = 48
_NEEDS = {
    "surface": "surface data",
    "subcortex": "CIFTI data",
    "profiles": "profiles",
    "sorted": "a table of regions",
    "atlas": "a table of regions that was fitted with --atlas",
    "matrix": "connectomes",
}


@dataclass(frozen=True)
class BrainLayout:
    name: str = "planes"
    slices: tuple[float, ...] = ()  # a mosaic's positions in mm; by default up to twelve, wherever there is most to see
    square: bool = False  # the map has the stage to itself, so the cortex's sides go two to a row
    focus: tuple[int, ...] = ()  # the slices that the maps in view have colour in, or the order of a forest plot's rows
    room: Room = "panel"

    def suited_to(self, scene: Scene, paintings: Sequence[Painting]) -> "BrainLayout":
        """With a focus, which follows the last of the maps."""
        if "sorted" in scene.own_layouts:
            return replace(self, focus=tuple(paintings[-1].order().tolist()))
        if self.name not in MOSAIC_AXES or self.name not in layouts_for(scene):
            return self
        return replace(self, focus=tuple(scene.worth_showing(MOSAIC_AXES[self.name], paintings[-1].codes > 0)))

    def checked(self, scene: Scene) -> "BrainLayout":
        """Itself, unless it does not suit these data."""
        if self.name not in LAYOUTS:
            raise InputError(f"There is no layout called {self.name}. Choose from {', '.join(LAYOUTS)}.")
        if scene.own_layouts and self.name in ("planes", "cortex"):
            return replace(self, name=scene.own_layouts[0])
        if self.name not in layouts_for(scene):
            need = "images in MNI space" if "glass" in layouts_for(scene) else "3D images"
            need = _NEEDS.get(self.name, need)
            what = f"layout {self.name}" if self.name in _NEEDS else LAYOUTS[self.name].lower()
            raise InputError(f"The {what} needs {need}.")
        if self.slices and self.name in MOSAIC_AXES:
            self._indices(scene)
        return self

    def tiles(self, scene: Scene, voxel: Voxel, radiological: bool, box: Box | None = None) -> tuple[Tile, ...]:
        """`box` zooms the slices."""
        zoom = slicing.zoom_of(scene.box, box)
        if scene.own_layouts:
            return scene.tiles(Framing(self.name, self.square, zoom, self.focus, self.room), voxel, radiological)
        grid, name = scene.grid, self.name if self.name in layouts_for(scene) else "planes"
        if name == "planes":
            return slicing.three_planes(grid, box or scene.box, voxel, radiological)
        if name == "glass":
            planes = slicing.three_planes(grid, scene.whole, (0, 0, 0), radiological)
            return tuple(replace(tile, kind="glass") for tile in planes)
        if name == "cortex":
            return self._cortex(scene.mm(voxel), zoom)
        axis = MOSAIC_AXES[name]
        indices = self._indices(scene) if self.slices else self._usual_indices(scene, axis, box or scene.box)
        return slicing.mosaic(grid, box or scene.box, axis, indices, radiological)

    def _cortex(self, mm: np.ndarray, zoom: int) -> tuple[Tile, ...]:
        side = Tile(0, 0, cortex.BOX, (1.0, 1.0, 1.0), kind="cortex")
        sides = [replace(side, index=view) for view in ((0, 1, 2, 3) if self.square else (0, 2, 3, 1))]
        if zoom > 1:
            sides = [slicing.magnified(tile, zoom, *cortex.nearest_pixel(tile.index, mm)) for tile in sides]
        return slicing.arranged(sides, 2 if self.square else 4)

    def _usual_indices(self, scene: Scene, axis: int, box: Box) -> Sequence[int]:
        in_view = range(*box[axis])
        worth = [index for index in self.focus or scene.worth_showing(axis) if index in in_view]
        return slicing.spread(worth or in_view)

    def _indices(self, scene: Scene) -> Sequence[int]:
        if len(self.slices) > _MOST_SLICES:
            raise InputError(f"A mosaic holds at most {_MOST_SLICES} slices.")
        axis, affine = MOSAIC_AXES[self.name], scene.grid.affine
        (low, high), step = scene.box[axis], affine[axis, axis]
        origin = affine[axis] @ [*((a + b - 1) / 2 * (n != axis) for n, (a, b) in enumerate(scene.box)), 1]
        indices = [round((mm - origin) / step) for mm in self.slices]
        if not all(low <= index < high for index in indices):
            first, last = (number(origin + step * index) for index in (low, high - 1))
            raise InputError(f"{self.name.capitalize()} slices must lie from {first} to {last} mm.")
        return list(dict.fromkeys(indices))


def layouts_for(scene: Scene) -> tuple[str, ...]:
    if scene.own_layouts:
        return scene.own_layouts
    if len(scene.axes) == 1:
        return ("planes",)
    return ("planes", *reversed(MOSAIC_AXES), "glass", *["cortex"] * scene.in_mni)
