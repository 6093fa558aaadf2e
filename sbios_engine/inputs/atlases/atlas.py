"""The regions to analyse, on the images' grid."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.mni import looks_like_mni
from sbios_engine.inputs.atlases.parcellations import Parcellation, aal, harvard_oxford, read_parcellation
from sbios_engine.inputs.atlases.region_names import find_names, read_names
from sbios_engine.inputs.images.files import image_stem, single_volume
from sbios_engine.inputs.images.geometry import describe, resample_nearest, same_grid
from sbios_engine.inputs.images.reading import MASK_THRESHOLD, read_map
from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import BUILT_IN_ATLASES, Settings
from sbios_engine.space.grid import Grid

__all__ = ["Atlas", "load_atlas", "looks_like_mni"]

TILE_VOXELS = 1000

_LITTLE_OVERLAP = 0.2
_PARTIAL_OVERLAP = 0.6
_SIDES = {
    -1: re.compile(r"(?<![a-z])(?:left|lh)(?![a-z])|^l[_ .-]|[_ .-]l$", re.I),
    1: re.compile(r"(?<![a-z])(?:right|rh)(?![a-z])|^r[_ .-]|[_ .-]r$", re.I),
}


@dataclass(frozen=True, eq=False)
class Atlas:
    labels: np.ndarray  # int32, grid.shape; 0 is not analysed, and --mask is already applied
    names: dict[int, str]  # unique, for exactly the values in `labels`
    name: str
    in_mni: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def load_atlas(settings: Settings, grid: Grid, scope: Scope = ANYWHERE, observed: np.ndarray | None = None) -> Atlas:
    """The atlas that the settings ask for. `observed` (bool, grid.shape) is where some images have data."""
    in_mni = looks_like_mni(grid, observed)
    choice = settings.atlas
    notes: list[str] = []
    warnings: list[str] = []
    if settings.labels and choice in BUILT_IN_ATLASES:
        raise InputError("--labels names the regions of an atlas file. Give that file with --atlas.", "labels")
    if choice == "auto":
        choice = "aal" if in_mni else "none"
        notes.append(
            "The images look like MNI space, so the regions are AAL's, which cover grey matter only. "
            "--atlas none analyses every voxel."
            if in_mni
            else "The images don't look like MNI space, so the regions are tiles. If they are in it, give --atlas aal."
        )
    if choice == "none":
        labels = _tiles(grid.shape)
        name, names = "tiles", {value: f"Tile {value}" for value in range(1, labels.max() + 1)}
    else:
        name, source = _parcellation(choice, settings, scope, warnings)
        labels = resample_nearest(source.labels, source.grid, grid, 0).astype(np.int32)
        names = _unique({value: source.names.get(value) or f"Region {value}" for value in source.values})
        notes += source.notes
        if not same_grid(source.grid, grid):
            notes.append(f"The atlas ({describe(source.grid)}) was resampled to the images by nearest neighbour.")
        warnings += _check_overlap(name, source, labels, grid, observed) + _check_sides(source, names)
        if choice in BUILT_IN_ATLASES and not in_mni:
            warnings.append(f"{name} is in MNI space, and the images don't look it. Its names may not apply to them.")
        present = _values(labels)
        if empty := [names[value] for value in names if value not in present]:
            notes.append(f"No voxel of the images' grid is in {counted(len(empty), 'region')}: {some(empty, 200)}.")
    if settings.mask:
        labels = _masked(labels, settings.mask, grid, scope, notes)
    present = _values(labels)
    names = {value: text for value, text in names.items() if value in present}
    return Atlas(labels, names, name, in_mni, tuple(notes), tuple(warnings))


def _values(labels: np.ndarray) -> set[int]:
    return set(np.unique(labels[labels > 0]).tolist())


def _parcellation(choice: str, settings: Settings, scope: Scope, warnings: list[str]) -> tuple[str, Parcellation]:
    if choice == "aal":
        return "AAL", aal()
    if choice == "harvard-oxford":
        return "Harvard-Oxford", harvard_oxford()
    try:
        volume = single_volume(choice, scope, "atlas")
    except InputError as error:
        raise InputError(f"{error} --atlas takes {', '.join(BUILT_IN_ATLASES)} or an image.", "atlas") from None
    source = read_parcellation(volume, settings.atlas_threshold)
    if source.doubt:
        warnings.append(f"The atlas has {source.doubt}.")
    if settings.labels:
        names = read_names(scope.check(expand_home(settings.labels), "labels"), source.values)
        if len(source.values) < 0.75 * len(names):
            warnings.append(
                f"{settings.labels} names {len(names):,} regions and the atlas has {len(source.values):,}. "
                "Check that they belong together."
            )
    else:
        names, note = find_names(volume.files[0], source.values, scope)
        source = replace(source, notes=(*source.notes, note))
    return image_stem(volume.files[0].name), replace(source, names=names)


def _unique(names: dict[int, str]) -> dict[int, str]:
    while len(counts := Counter(names.values())) < len(names):
        names = {value: f"{name} ({value})" if counts[name] > 1 else name for value, name in names.items()}
    return names


def _tiles(shape: tuple[int, ...]) -> np.ndarray:
    """Near-cubic boxes over the whole grid: a few sample images can't show that a voxel is empty for everybody."""
    parts, budget = [1, 1, 1], TILE_VOXELS
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        parts[axis] = math.ceil(shape[axis] / int(budget ** (1 / (3 - done)) + 1e-9))
        budget //= math.ceil(shape[axis] / parts[axis])
    i, j, k = np.ix_(*(np.arange(n) * count // n for n, count in zip(shape, parts, strict=True)))
    return ((i * parts[1] + j) * parts[2] + k + 1).astype(np.int32)


def _check_overlap(
    name: str, source: Parcellation, labels: np.ndarray, grid: Grid, observed: np.ndarray | None
) -> list[str]:
    """A small atlas within the data is fine, and so is a slab of data within the atlas. Neither is not."""
    if observed is None or not observed.any():
        observed = np.ones(grid.shape, dtype=bool)
    shared = np.count_nonzero(labels[observed])
    of_data = shared / np.count_nonzero(observed)
    of_atlas = min(shared * grid.spacing.prod() / (np.count_nonzero(source.labels) * source.grid.spacing.prod()), 1)
    overlap = f"{of_atlas:.0%} of the atlas {name} has data, and {of_data:.0%} of the data lie in it"
    if max(of_data, of_atlas) < _LITTLE_OVERLAP:
        raise InputError(
            f"The atlas and the images barely overlap: {overlap}. They are probably in different spaces. "
            "Use an atlas in the images' space, or --atlas none.",
            "atlas",
        )
    if max(of_data, of_atlas) < _PARTIAL_OVERLAP:
        return [f"The overlap is small: {overlap}. Check that they are in the same space."]
    return []


def _check_sides(source: Parcellation, names: dict[int, str]) -> list[str]:
    sides = {value: side for value, name in names.items() for side, rule in _SIDES.items() if rule.search(name)}
    if not sides:
        return []
    step = 2 if source.grid.size > 2_000_000 else 1  # a centre needs no more detail
    labels = source.labels[::step, ::step, ::step]
    where = np.nonzero(labels)
    x = step * source.grid.affine[0, :3] @ np.array(where) + source.grid.affine[0, 3]
    values, region = np.unique(labels[where], return_inverse=True)
    centres = dict(zip(values.tolist(), np.bincount(region, x) / np.bincount(region), strict=True))
    wrong = [names[value] for value, side in sides.items() if side * centres.get(value, 0) < -source.grid.spacing[0]]
    if not wrong:
        return []
    return [
        f"Regions named Left lie at positive x, or Right at negative x: {some(wrong)}. "
        "The atlas may be flipped, or its names may not belong to it."
    ]


def _masked(labels: np.ndarray, path: str, grid: Grid, scope: Scope, notes: list[str]) -> np.ndarray:
    inside = read_map(path, grid, scope, "mask", nearest=True) > MASK_THRESHOLD
    kept, total = np.count_nonzero(labels[inside]), np.count_nonzero(inside)
    if not kept:
        raise InputError(
            f"The mask {path} leaves nothing to analyse: it is above {MASK_THRESHOLD} at {total:,} voxels of the "
            "images' grid, none of them in the atlas. Check that it is in the images' space, or give --atlas none.",
            "mask",
        )
    outside = f", of which {total - kept:,} are outside the atlas and left out" if kept < total else ""
    notes.append(f"The mask is above {MASK_THRESHOLD} at {counted(int(total), 'voxel')}{outside}.")
    return np.where(inside, labels, 0).astype(np.int32)
