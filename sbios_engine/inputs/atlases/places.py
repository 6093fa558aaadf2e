"""What to call the place where a voxel is: its region, or in a tile or patch the AAL region nearest to that voxel."""

from functools import cache, lru_cache, singledispatch

import nibabel as nib
import numpy as np

from sbios_engine.inputs.atlases.atlas import PATCHES
from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.atlases.surface import aal_at
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL, is_tile
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.mesh import Mesh, Surface
from sbios_engine.space.space import Space

NEAR = "near "


def place_names(space: Space, positions: np.ndarray) -> np.ndarray:
    """A name for each of `positions` in the (p,) vectors. It rests on coordinates, not on what a tile was called."""
    region = space.region[positions]
    names = np.array(space.region_names, object)[region]
    if space.atlas == "AAL":
        outside = np.array([is_tile(space.atlas, name) for name in space.region_names])[region]
        names[outside] = _nearest_in_volume(space.points(positions[outside]))
    elif space.atlas == PATCHES:
        _name_in_patches(space.grid, space.voxels[positions], names)
    return names


def load_anatomy(atlas: str) -> None:
    """Naming a tile's voxel first takes a second, which a spare thread can spend ahead of time."""
    for side in "LR" if atlas == "AAL" else "":
        _hemisphere(side)


@singledispatch
def _name_in_patches(geometry: Geometry, elements: np.ndarray, names: np.ndarray) -> None:
    """Put better `names` in place, where the geometry's anatomy is known."""


@_name_in_patches.register
def _on_a_template(mesh: Mesh, elements: np.ndarray, names: np.ndarray) -> None:
    if not mesh.standard:
        return
    for surface, at in mesh.parts:
        if (own := (elements >= at.start) & (elements < at.stop)).any():
            names[own] = _nearest_on_cortex(surface)[elements[own] - at.start]


@lru_cache(maxsize=4)
def _nearest_on_cortex(surface: Surface) -> np.ndarray:
    values, names = aal_at(surface.points, surface.side)
    return np.array([NEAR + names[value] for value in values.tolist()], object)


def _nearest_in_volume(points: np.ndarray) -> np.ndarray:
    names = np.empty(len(points), object)
    right = points[:, 0] > 0.01
    for side, own in (("L", ~right), ("R", right)):
        if own.any():
            nearest, from_mm, known = _hemisphere(side)
            at = np.rint(nib.affines.apply_affine(from_mm, points[own])).astype(int)
            names[own] = known[nearest.take(np.ravel_multi_index(tuple(at.T), nearest.shape, mode="clip"))]
    return names


@cache
def _hemisphere(side: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(the nearest region of one side or the vermis at each mm of that side, the affine from mm, the places' names)"""
    from scipy import ndimage

    atlas = aal()
    middle = round(-atlas.grid.affine[0, 3])
    half = slice(0, middle + 1) if side == "L" else slice(middle, None)
    own = [value for value, name in atlas.names.items() if name.endswith(f"_{side}") or name.startswith("Vermis")]
    labels = np.ascontiguousarray(atlas.labels[half])
    at = ndimage.distance_transform_edt(~np.isin(labels, own), return_distances=False, return_indices=True)
    from_mm = np.linalg.inv(atlas.grid.affine)
    from_mm[0, 3] -= half.start
    names = ["", *(f"{NEAR}{atlas.names[value]} {OUTSIDE_AAL}" for value in atlas.values)]
    return labels[tuple(at)], from_mm, np.array(names, object)
