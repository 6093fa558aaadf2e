"""The regions to analyse on a mesh. None spans two hemispheres, and the medial wall is in none."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import PATCHES, Atlas, unique_names
from sbios_engine.inputs.atlases.label_files import Labels, read_labels
from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.atlases.patches import connected_patches
from sbios_engine.inputs.atlases.region_names import Names, read_names
from sbios_engine.inputs.atlases.tiles import TILE_VOXELS
from sbios_engine.inputs.images.reading import MASK_THRESHOLD, read_on_mesh
from sbios_engine.inputs.overlap import Overlap
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope
from sbios_engine.settings import BUILT_IN_ATLASES, Settings
from sbios_engine.space.mesh import SIDES, Mesh
from sbios_engine.space.partition import split

_NO_REGION = re.compile(
    r"unknown|medial[\W_]*wall|corpus[\W_]*callosum|background|un(?:labell?ed|assigned|classified|defined)"
    r"|(?:^|[_ .-])(?:\?+|no[\W_]*label)(?:$|[_ .-])|^(?:[lr]h?[_ .-])?(?:none|null|\s*)$",
    re.I,
)
_SIDE_MARKS = {
    side: re.compile(rf"(?<![a-z])(?:{word}|{side}h)(?![a-z])|^{side}[_ .-]|[_ .-]{side}$", re.I)
    for side, word in SIDES.items()
}
_FEWEST_PATCHES = 16  # a hemisphere, so that even a small mesh has regions to rank


def load_surface_atlas(settings: Settings, mesh: Mesh, scope: Scope, observed: np.ndarray | None) -> Atlas:
    """`observed` (bool, size) is where some subjects have data."""
    if settings.atlas in ("aal", "harvard-oxford"):
        raise InputError(
            f"{settings.atlas} is an atlas of volumes. Give .annot, .label.gii or .dlabel.nii files.", "atlas"
        )
    wanted, notes, warnings = np.ones(mesh.size, bool), [], []
    if mesh.cifti:
        wanted = mesh.volume(mesh.cifti.elements, np.ones(len(mesh.cifti.elements))) > 0
    for surface, at in mesh.parts:
        wanted[at] &= ~surface.wall
    if settings.mask:
        inside = read_on_mesh(settings.mask, mesh, scope, "mask") > MASK_THRESHOLD
        if observed is not None and inside.any() and observed.any():
            shared = np.count_nonzero(inside & observed)
            warnings += Overlap(shared / inside.sum(), shared / observed.sum()).warnings("the mask")
        wanted &= inside
    regions: list[tuple[str, np.ndarray]] = []
    if settings.atlas in BUILT_IN_ATLASES:
        name = PATCHES
        regions += _patches(mesh, wanted)
        notes.append(
            "The regions are compact patches. For named ones, give --atlas an .annot, .label.gii or .dlabel.nii."
        )
    else:
        read = read_labels(settings.atlas, mesh, scope)
        if settings.labels:
            present = np.unique(read.values[read.values > 0]).astype(int).tolist()
            table = read_names(scope.check(expand_home(settings.labels), "labels"), present)
            read = replace(read, tables=[table] * len(read.tables))
        name = read.name
        notes += read.notes
        regions += _named_regions(read, mesh, wanted, warnings)
    labels = np.zeros(mesh.size, np.int32)
    for value, (_, members) in enumerate(regions, 1):
        labels[members] = value
    for text, members in _structures(mesh, wanted & (labels == 0)):
        regions.append((text, members))
        labels[members] = len(regions)
    if not regions:
        raise InputError("The atlas and the mask leave no vertex to analyse.", "mask" if settings.mask else "atlas")
    if left_out := np.count_nonzero(wanted & (labels == 0) & (True if observed is None else observed)):
        notes.append(f"Left out {left_out:,} vertices that have data but no region, or are of the medial wall.")
    names = unique_names({value: text for value, (text, _) in enumerate(regions, 1)})
    return Atlas(labels, names, name, mesh.standard, tuple(notes), tuple(warnings))


def _named_regions(read: Labels, mesh: Mesh, wanted: np.ndarray, warnings: list[str]) -> list[tuple[str, np.ndarray]]:
    """An atlas with no names at all has a region for each positive value."""
    spans = [*((surface.side, at) for surface, at in mesh.parts), ("", slice(mesh.starts[-1], mesh.size))]
    regions, unlisted, crossed = [], [], []
    for (side, at), names in zip(spans, read.tables, strict=True):
        values, has_names = read.values[at], not all(map(_NO_REGION.search, names.values()))
        for value in np.unique(values[wanted[at] & np.isfinite(values)]).astype(int).tolist():
            if value > 0 and has_names and value not in names:
                unlisted.append(str(value))
                continue
            text = names.get(value) or (f"Region {value}" if value > 0 else "unknown")
            if _NO_REGION.search(text):
                continue
            said = [one for one, mark in _SIDE_MARKS.items() if mark.search(text)]
            if side and said and side not in said:
                crossed.append(text)
            if side and side not in said:
                text = f"{SIDES[side]} {text}"
            regions.append((text, at.start + np.flatnonzero(wanted[at] & (values == value))))
    if unlisted:
        warnings.append(
            f"The atlas's table has no label for its values {some(dict.fromkeys(unlisted))}, so those vertices are in "
            "no region. To analyse them, name them with --labels."
        )
    if crossed:
        warnings.append(f"These regions are named for one hemisphere and lie in the other: {some(crossed)}.")
    return regions


def aal_at(points: np.ndarray, side: str) -> tuple[np.ndarray, Names]:
    """The nearest of AAL's cortical regions in one hemisphere to each of some points in MNI space."""
    from scipy.spatial import KDTree

    atlas, other = aal(), "Caudate|Putamen|Pallidum|Thalamus|Amygdala|Hippocampus|Cereb|Vermis"
    own = [value for value, name in atlas.names.items() if name.endswith(f"_{side}") and not re.match(other, name)]
    coarse = atlas.labels[::2, ::2, ::2]
    voxels = np.argwhere(np.isin(coarse, own))
    nearest = KDTree(nib.affines.apply_affine(atlas.grid.affine, 2 * voxels)).query(points)[1]
    return coarse[tuple(voxels[nearest].T)], atlas.names


def _patches(mesh: Mesh, wanted: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A patch is too large to be named for a place: only its side is true of all of it."""
    labels = np.zeros(mesh.size, np.int64)
    for surface, at in mesh.parts:
        members = at.start + np.flatnonzero(wanted[at])
        most = min(TILE_VOXELS, max(len(surface.points) // _FEWEST_PATCHES, 8))
        for part in split(mesh.unfolded(members), most) if len(members) else []:
            labels[members[part]] = labels.max() + 1
    return connected_patches(mesh, labels)


def _structures(mesh: Mesh, wanted: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """CIFTI's own subcortical structures, for the voxels that an atlas leaves."""
    if (rows := mesh.cifti) is None:
        return []
    deep = (rows.elements >= mesh.starts[-1]) & wanted[rows.elements]
    names = [name.removeprefix("CIFTI_STRUCTURE_").replace("_", " ").capitalize() for name in rows.structures]
    return [(names[s], rows.elements[deep & (rows.structure == s)]) for s in np.unique(rows.structure[deep])]
