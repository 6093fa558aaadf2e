"""The inflated cortex as tables from pixel to MNI position, so that drawing a map on it is a look-up."""

from dataclasses import dataclass
from functools import cache, lru_cache

import nibabel as nib
import numpy as np

from sbios_engine.compiling import compiled

# A view's name, its hemisphere, and whether it is seen from the subject's right.
VIEWS = (
    ("Left, lateral", "left", False),
    ("Right, lateral", "right", True),
    ("Left, medial", "left", True),
    ("Right, medial", "right", False),
)
WIDTH, HEIGHT = 220, 156  # mm of the inflated surface
BOX = ((0, 1), (0, WIDTH), (0, HEIGHT))  # of a tile that shows all of a view
_THINNEST, _NOWHERE = 0.5, 1e4  # mm


@dataclass(frozen=True, eq=False)
class Rendering:
    """Rows run from the bottom."""

    greys: np.ndarray  # (rows, columns) uint8, 0 off the surface
    mm: np.ndarray  # (3, pixels on the surface, 3) at the white surface, half way, and at the pial one


@cache
def _hemisphere(side: str) -> dict[str, list[np.ndarray]]:
    from nilearn.datasets import fetch_surf_fsaverage

    files = fetch_surf_fsaverage("fsaverage5")  # this one ships with nilearn
    parts = ("infl", "white", "pial", "sulc", "thick")
    images = {part: nib.GiftiImage.from_filename(files[f"{part}_{side}"]) for part in parts}
    return {part: [array.data for array in image.darrays] for part, image in images.items()}


@dataclass(frozen=True, eq=False)
class Raster:
    """A mesh seen from one side. Rows run from the bottom."""

    greys: np.ndarray  # (rows, columns) uint8, 0 off the surface
    corners: np.ndarray  # (pixels on the surface, 3) the vertices of the face there
    weights: np.ndarray  # the same shape

    @classmethod
    def of(
        cls, points: np.ndarray, faces: np.ndarray, depth: np.ndarray, from_right: bool, pixel_mm: float
    ) -> "Raster":
        """`points` are centred, and fit WIDTH and HEIGHT. `depth` runs from −1 on a gyrus to 1 in a sulcus."""
        (x, y, z), toward = points.astype(float).T, 1 if from_right else -1
        rows, columns = round(HEIGHT / pixel_mm), round(WIDTH / pixel_mm)
        screen = np.column_stack([(toward * y / WIDTH + 0.5) * columns, (z / HEIGHT + 0.5) * rows, toward * x])
        face, weights = _rasterise(screen, faces.astype(np.int64), rows, columns)
        raster = cls(np.zeros((rows, columns), np.uint8), faces[face[face >= 0]], weights[face >= 0])
        crossed = np.repeat(np.cross(*(points[faces[:, i]] - points[faces[:, 0]] for i in (1, 2))), 3, axis=0)
        normals = np.column_stack([np.bincount(faces.ravel(), part, len(points)) for part in crossed.T])
        facing = np.abs(raster.blend(normals[:, 0] / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)))
        raster.greys[face >= 0] = (150 - 32 * raster.blend(depth)) * (0.55 + 0.45 * facing)
        return raster

    def blend(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pc,pc...->p...", self.weights, values[self.corners])


def centred(points: np.ndarray) -> np.ndarray:
    return points - (points.min(axis=0) + points.max(axis=0)) / 2


@lru_cache(maxsize=3 * len(VIEWS))
def render(view: int, pixel_mm: float) -> Rendering:
    _, side, from_right = VIEWS[view]
    parts = _hemisphere(side)
    points, faces = parts["infl"]
    raster = Raster.of(centred(points), faces, np.tanh(8 * parts["sulc"][0]), from_right, pixel_mm)
    greys, blend = raster.greys, raster.blend
    white, pial = blend(parts["white"][0]), blend(parts["pial"][0])
    wall = blend(parts["thick"][0]) < _THINNEST  # it lies on the thalamus, whose values are not the cortex's
    white[wall] = pial[wall] = _NOWHERE
    return Rendering(greys, np.array([white, (white + pial) / 2, pial], np.float32))


def nearest_pixel(view: int, mm: np.ndarray) -> tuple[int, int]:
    """The column and row, at 1 mm, of the place in a view that is nearest to a position or to its mirror image."""
    rendering = render(view, 1.0)
    offsets = np.abs(rendering.mm[1] - mm)
    offsets[:, 0] = np.abs(rendering.mm[1, :, 0]) - abs(mm[0])
    row, column = np.argwhere(rendering.greys > 0)[np.einsum("pa,pa->p", offsets, offsets).argmin()]
    return int(column), int(row)


@compiled()
def _rasterise(screen: np.ndarray, faces: np.ndarray, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest face at each pixel, or −1, and the weights of its corners. `screen` is column, row, nearness."""
    found, weights = np.full((rows, columns), -1), np.zeros((rows, columns, 3), np.float32)
    nearest = np.full((rows, columns), -np.inf)
    for f in range(len(faces)):
        a, b, c = screen[faces[f, 0]], screen[faces[f, 1]], screen[faces[f, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])
        if area == 0:
            continue
        for row in range(max(int(min(a[1], b[1], c[1])), 0), min(int(max(a[1], b[1], c[1])) + 1, rows)):
            for column in range(max(int(min(a[0], b[0], c[0])), 0), min(int(max(a[0], b[0], c[0])) + 1, columns)):
                x, y = column + 0.5 - a[0], row + 0.5 - a[1]
                v, w = (x * (c[1] - a[1]) - y * (c[0] - a[0])) / area, (y * (b[0] - a[0]) - x * (b[1] - a[1])) / area
                u = 1 - v - w
                near = u * a[2] + v * b[2] + w * c[2]
                if min(u, v, w) >= -1e-9 and near > nearest[row, column]:
                    nearest[row, column], found[row, column] = near, f
                    weights[row, column, 0], weights[row, column, 1], weights[row, column, 2] = u, v, w
    return found, weights
