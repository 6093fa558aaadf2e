"""What a tile shows, unless its kind says otherwise: a slice of a volume."""

import numpy as np

from sbios_app.figures.painting import Painting
from sbios_app.figures.scene import Scene
from sbios_app.figures.sketch import Sketch
from sbios_app.figures.slicing import Tile, Voxel
from sbios_app.wording import number

NO_LINES = np.zeros((4, 0), np.float32)


class Slice:
    """Images have rows from the bottom, and cover the tile exactly. Lines are (4, n), as x0 y0 x1 y1 on the canvas."""

    def __init__(self, scene: Scene, tile: Tile) -> None:
        self.scene, self.tile = scene, tile

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        """Grey levels, with 0 for clear."""
        return self.scene.background(self.tile, pixel_mm)

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self.scene.cut(self.tile, painting.codes, 0)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        """Lines between the voxels that differ in a (p,) vector of flags or labels."""
        return self.tile.edges(self.scene.cut(self.tile, chosen, False))

    def lines(self) -> np.ndarray:
        """Anatomy that is drawn, not shaded."""
        return NO_LINES

    def labels(self) -> tuple[str, str, str]:
        """For the left edge, the middle and the right edge."""
        tile = self.tile
        centre = [tile.index if a == tile.axis else (low + high - 1) / 2 for a, (low, high) in enumerate(tile.box)]
        mm = round(float(self.scene.grid.affine[tile.axis] @ [*centre, 1]), 1)
        return tile.sides[0], f"{'xyz'[tile.axis]} = {number(mm, 4)}", tile.sides[1]

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        """Where a crosshair at this voxel goes on the canvas, if it belongs on the tile."""
        return self.tile.point(voxel) if self.tile.index == voxel[self.tile.axis] else None

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        return self.tile.voxel_at(x, y)

    def sketch(self, painting: Painting) -> Sketch:
        """What a chart draws in place of an image, or on one."""
        return Sketch()

    def crosshair(self, x: float, y: float) -> np.ndarray:
        """Four segments that stop short of the voxel, to leave it in sight."""
        tile = self.tile
        gap = max(0.025 * tile.height, tile.spacing[tile.across] / 2, tile.spacing[tile.up] / 2)
        left, right, bottom, top = tile.x, tile.x + tile.width, tile.y, tile.y + tile.height
        ends = [(left, y, max(x - gap, left), y), (min(x + gap, right), y, right, y)]
        return np.array([*ends, (x, bottom, x, max(y - gap, bottom)), (x, min(y + gap, top), x, top)]).T
