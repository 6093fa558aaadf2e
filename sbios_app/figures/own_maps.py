"""The user's own underlay and overlay."""

from pathlib import Path

import numpy as np

from sbios_app.figures.scene import Scene, Underlay
from sbios_engine.errors import InputError
from sbios_engine.inputs.images.reading import read_own_grid
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.scope import Scope


def with_underlay(scene: Scene, path: Path | str, scope: Scope) -> Scene:
    if scene.why_no_underlay:
        raise InputError(scene.why_no_underlay, "underlay")
    values, grid = read_own_grid(path, scope, "underlay")
    middle = scene.grid.to_mm(scene.voxels[:: max(len(scene.voxels) // 1000, 1)])
    voxels = np.rint(np.c_[middle, np.ones(len(middle))] @ np.linalg.inv(grid.affine).T)[:, :3]
    if not ((voxels >= 0) & (voxels < grid.shape)).all(axis=1).any():
        raise InputError(f"{Path(path).name} does not overlap the maps. Is it in the same space?", "underlay")
    return scene.over(Underlay.of(Path(path).name, values, grid.affine))


def read_overlay(scene: Scene, path: Path | str, scope: Scope) -> np.ndarray:
    """(p,) at the scene's voxels, with NaN where the file has 0 or nothing."""
    values = reader_of(scene.geometry).read_map(path, scope, "overlay").take(scene.voxels)
    values[values == 0] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{Path(path).name} is empty wherever there are maps. Is it in the same space?", "overlay")
    return values
