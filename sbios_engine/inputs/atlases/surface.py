"""The regions to analyse on a mesh. None spans two hemispheres, and the medial wall is in none."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import PATCHES, TILE_VOXELS, Atlas, unique_names
from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.atlases.region_names import Names, read_names
from sbios_engine.inputs.images.files import Unreadable, Volume, side_in_name
from sbios_engine.inputs.images.reading import MASK_THRESHOLD, read_map
from sbios_engine.inputs.images.selectors import each_side
from sbios_engine.inputs.images.vertices import VertexReader, read_gifti, tagged_side, whole_cifti
from sbios_engine.inputs.overlap import Overlap
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope
from sbios_engine.settings import BUILT_IN_ATLASES, Settings
from sbios_engine.space.mesh import SIDES, Mesh
from sbios_engine.space.partition import split

_NO_REGION = re.compile(r"unknown|medial[\W_]*wall|corpus[\W_]*callosum|background|^\?+$", re.I)
_HAS_SIDE = re.compile(r"(?<![a-z])(?:left|right|[lr]h)(?![a-z])|^[lr][_ .-]|[_ .-][lr]$", re.I)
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
        inside = read_map(settings.mask, mesh, scope, "mask", nearest=True) > MASK_THRESHOLD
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
        name, values, tables = _read(settings, mesh, scope)
        spans = [
            *((f"{SIDES[surface.side]} ", at) for surface, at in mesh.parts),
            ("", slice(mesh.starts[-1], mesh.size)),
        ]
        for (side, at), names in zip(spans, tables, strict=False):
            for value in np.unique(values[at][wanted[at] & np.isfinite(values[at])]).astype(int).tolist():
                text = names.get(value, f"Region {value}" if value > 0 else "unknown")
                if not _NO_REGION.search(text):
                    members = at.start + np.flatnonzero(wanted[at] & (values[at] == value))
                    regions.append((text if _HAS_SIDE.search(text) else side + text, members))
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
    patches = []
    for surface, at in mesh.parts:
        members = at.start + np.flatnonzero(wanted[at])
        most = min(TILE_VOXELS, max(len(surface.points) // _FEWEST_PATCHES, 8))
        near, names = aal_at(mesh.to_mm(members), surface.side) if mesh.standard and len(members) else (None, {})
        for number, part in enumerate(split(mesh.unfolded(members), most) if len(members) else [], 1):
            place = "" if near is None else f" (near {names[int(np.bincount(near[part]).argmax())]})"
            patches.append((f"{SIDES[surface.side]} patch {number}{place}", members[part]))
    return patches


def _structures(mesh: Mesh, wanted: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """CIFTI's own subcortical structures, for the voxels that an atlas leaves."""
    if (rows := mesh.cifti) is None:
        return []
    deep = (rows.elements >= mesh.starts[-1]) & wanted[rows.elements]
    names = [name.removeprefix("CIFTI_STRUCTURE_").replace("_", " ").capitalize() for name in rows.structures]
    return [(names[s], rows.elements[deep & (rows.structure == s)]) for s in np.unique(rows.structure[deep])]


def _read(settings: Settings, mesh: Mesh, scope: Scope) -> tuple[str, np.ndarray, list[Names]]:
    """(the atlas's name, each element's value or NaN, the names in each of the mesh's parts)"""
    text, sides, reader = settings.atlas, "".join(surface.side for surface in mesh.surfaces), VertexReader(mesh)
    path = scope.check(expand_home(text), "atlas")
    try:
        if text.lower().endswith(".dlabel.nii"):
            image = whole_cifti(path.read_bytes())
            values = reader.read(Volume((path,), 0))
            tables = [{key: name for key, (name, _) in image.header.get_axis(0).label[0].items()}] * (len(sides) + 1)
        else:
            parts, tables = [], []
            for side, path in each_side(text, sides, scope, "atlas").items():
                own, names = _labels(path, side)
                parts.append((side, Volume(image=nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(own.astype("f4"))]))))
                tables.append(names)
                reader.read(Volume(sides=tuple(parts[-1:])))  # so that a wrong count names its own file
            values = reader.read(Volume(sides=tuple(parts)))
    except InputError:
        raise
    except Unreadable as cause:
        raise InputError(f"The atlas {path} {cause}.", "atlas") from None
    except Exception as error:  # each format's reader has exceptions of its own
        raise InputError(f"{path} can't be read as .annot, .label.gii or .dlabel.nii ({error}).", "atlas") from None
    if (values % 1 > 0).any():
        raise InputError(f"The atlas {path} has values that are not whole numbers.", "atlas")
    if settings.labels:
        present = np.unique(values[values > 0]).astype(int).tolist()
        tables = [read_names(scope.check(expand_home(settings.labels), "labels"), present)] * len(tables)
    return re.sub(r"^[lr]h\.|(\.[LR])?\.(annot|label\.gii|dlabel\.nii|gii)$", "", path.name), values, tables


def _labels(path: Path, side: str) -> tuple[np.ndarray, Names]:
    tag = None
    if path.suffix == ".annot":
        values, _, listed = nib.freesurfer.read_annot(path)
        names = {value: name.decode(errors="replace") for value, name in enumerate(listed)}
    else:
        image = read_gifti(path)
        values, tag = image.darrays[0].data.ravel(), tagged_side(image)
        names = {label.key: text for label in image.labeltable.labels if (text := getattr(label, "label", None))}
    if (tag or side_in_name(path.name) or side) != side:
        raise Unreadable(f"is given as the {SIDES[side].lower()} hemisphere, but its tag or name says otherwise")
    return values, names
