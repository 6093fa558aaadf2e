"""The regions to analyse, on the images' grid."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.mni import template_brain, why_not_mni
from sbios_engine.inputs.atlases.parcellations import Parcellation, aal, harvard_oxford, read_parcellation
from sbios_engine.inputs.atlases.region_names import find_names, read_names
from sbios_engine.inputs.atlases.tiles import TILES, tile_outside_aal, tile_the_grid
from sbios_engine.inputs.images.files import image_stem
from sbios_engine.inputs.images.geometry import describe, resample_nearest, same_grid
from sbios_engine.inputs.images.reading import MASK_THRESHOLD, read_own_grid
from sbios_engine.inputs.images.selectors import single_volume
from sbios_engine.inputs.overlap import LITTLE, Overlap
from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import BUILT_IN_ATLASES, Settings
from sbios_engine.space.grid import MNI, Grid

PATCHES = "patches"  # the name of the atlas that --atlas none gives on a surface

_MARGIN_MM = 6.0  # around the data of a few images, to hold those of the rest
_MOST_CUT = 0.05  # of --mask, that a chosen atlas may leave out with only a note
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


def load_atlas(
    settings: Settings,
    grid: Grid,
    scope: Scope = ANYWHERE,
    observed: np.ndarray | None = None,
    zeros_missing: bool = True,
) -> Atlas:
    """The atlas that the settings ask for. `observed` (bool, grid.shape) is where some images are not 0 or missing."""
    choice = settings.atlas
    notes: list[str] = []
    warnings: list[str] = []
    if settings.labels and choice in BUILT_IN_ATLASES:
        raise InputError("--labels names the regions of an atlas file. Give that file with --atlas.", "labels")
    # Where 0 is a value, as for lesions, a few images don't show where the data are.
    outline = observed if zeros_missing else None
    inside = _read_mask(settings.mask, grid, outline, scope, notes, warnings) if settings.mask else None
    against = why_not_mni(grid, observed, inside)
    if choice == "auto" and against:
        choice = "none"
        (warnings if grid.code == MNI and "field of view" not in against else notes).append(
            f"The images are not taken to be in MNI space, as {against}. So the regions are tiles. "
            "If they are in it, give --atlas aal."
        )
    elif choice == "auto":
        choice = "aal"
        notes.append(
            "The images fit MNI space, so the regions are AAL's, with tiles wherever it has none. "
            "--atlas aal analyses its grey matter alone."
        )
    if (
        not against
        and settings.atlas == "auto"
        and not settings.mask
        and observed is not None
        and observed.mean() > 0.9
    ):
        notes.append("The images have values outside the brain too. To leave those out, give --mask or --atlas aal.")
    if choice == "none":
        name = TILES
        labels, names = tile_the_grid(grid, against is None, inside)
    else:
        name, source = _parcellation(choice, settings, scope, warnings)
        labels = resample_nearest(source.labels, source.grid, grid, 0).astype(np.int32)
        names = unique_names({value: source.names.get(value) or f"Region {value}" for value in source.values})
        notes += source.notes
        if not same_grid(source.grid, grid):
            notes.append(f"The atlas ({describe(source.grid)}) was resampled to the images by nearest neighbour.")
        if settings.atlas != "auto":
            warnings += _check_overlap(name, source, grid, outline) + _check_sides(source, names)
        if choice in BUILT_IN_ATLASES and against:
            warnings.append(f"{name} is in MNI space, and the images may not be: {against}. Its names may not apply.")
        present = _values(labels)
        if empty := [names[value] for value in names if value not in present]:
            notes.append(f"No voxel of the images' grid is in {counted(len(empty), 'region')}: {some(empty, 200)}.")
        if settings.atlas == "auto":
            _tile_the_rest(labels, names, _around(observed, grid) if inside is None else inside, grid)
    if inside is not None:
        labels = _masked(labels, inside, name, notes, warnings)
    present = _values(labels)
    names = {value: text for value, text in names.items() if value in present}
    return Atlas(labels, names, name, against is None, tuple(notes), tuple(warnings))


def _around(observed: np.ndarray | None, grid: Grid) -> np.ndarray:
    """Everywhere that a cohort in MNI space may have data, given where a few of its images do."""
    from scipy import ndimage

    brain = template_brain(grid)
    if observed is None:
        return brain
    return brain | ndimage.binary_dilation(observed, iterations=math.ceil(_MARGIN_MM / grid.step_mm))


def _tile_the_rest(labels: np.ndarray, names: dict[int, str], wanted: np.ndarray, grid: Grid) -> None:
    rest, last = wanted & (labels == 0), max(names)
    tiles, tile_names = tile_outside_aal(grid, rest)
    labels[rest] = last + tiles[rest]
    names |= {last + number: name for number, name in tile_names.items()}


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
        if len(source.values) < len(names):
            first = source.values[0]
            text = (
                f"{settings.labels} names {len(names):,} regions and the atlas has {len(source.values):,}, of which "
                f"{first} is taken to be {names[first]}. Check that they belong together."
            )
            if len(source.values) < 0.75 * len(names) or max(names) > source.values[-1]:
                warnings.append(text)
            else:
                source = replace(source, notes=(*source.notes, text))
    else:
        names, note = find_names(volume.files[0], source.values, scope)
        source = replace(source, notes=(*source.notes, note))
    return image_stem(volume.files[0].name), replace(source, names=names)


def unique_names(names: dict[int, str]) -> dict[int, str]:
    while len(counts := Counter(names.values())) < len(names):
        names = {value: f"{name} ({value})" if counts[name] > 1 else name for value, name in names.items()}
    return names


def _check_overlap(name: str, source: Parcellation, grid: Grid, observed: np.ndarray | None) -> list[str]:
    overlap = Overlap.of(source.labels > 0, source.grid, observed, grid)
    if overlap.best < LITTLE:
        raise InputError(
            f"The atlas and the images barely overlap: {overlap.describe(f'the atlas {name}')}. They are probably in "
            "different spaces. Use an atlas in the images' space, or --atlas none.",
            "atlas",
        )
    return overlap.warnings(f"the atlas {name}")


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


def _read_mask(
    path: str, grid: Grid, observed: np.ndarray | None, scope: Scope, notes: list[str], warnings: list[str]
) -> np.ndarray:
    values, own = read_own_grid(path, scope, "mask")
    inside = resample_nearest(values > MASK_THRESHOLD, own, grid, False)
    if not inside.any():
        raise InputError(
            f"The mask {path} leaves nothing to analyse: it is above {MASK_THRESHOLD} at no voxel of the images' grid. "
            "Check that it is in the images' space.",
            "mask",
        )
    notes.append(f"The mask is above {MASK_THRESHOLD} at {counted(int(inside.sum()), 'voxel')}.")
    warnings += Overlap.of(values > MASK_THRESHOLD, own, observed, grid).warnings("the mask")
    return inside


def _masked(labels: np.ndarray, inside: np.ndarray, atlas: str, notes: list[str], warnings: list[str]) -> np.ndarray:
    kept, total = np.count_nonzero(labels[inside]), np.count_nonzero(inside)
    remedy = "To analyse them, give --atlas auto or --atlas none."
    if not kept:
        raise InputError(f"The mask leaves nothing to analyse: none of its voxels is in the atlas. {remedy}", "mask")
    if kept < total:
        (warnings if total - kept > _MOST_CUT * total else notes).append(
            f"Of the mask's {total:,} voxels, {total - kept:,} are outside the atlas {atlas} and left out. {remedy}"
        )
    return np.where(inside, labels, 0).astype(np.int32)
