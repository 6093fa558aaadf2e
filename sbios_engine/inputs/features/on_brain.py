"""Finding a table's regions in an atlas, by their names, so that they can be painted on the brain."""

import re
from collections import Counter
from dataclasses import replace

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import Atlas, load_atlas
from sbios_engine.inputs.atlases.label_files import label_volume
from sbios_engine.inputs.atlases.surface import load_surface_atlas
from sbios_engine.inputs.images.files import Unreadable
from sbios_engine.inputs.images.meshes import mesh_for
from sbios_engine.inputs.images.selectors import single_volume
from sbios_engine.inputs.images.volumes import read_header
from sbios_engine.inputs.tables.cells import some
from sbios_engine.scope import Scope
from sbios_engine.settings import BUILT_IN_ATLASES, Settings
from sbios_engine.space.grid import MNI, Grid
from sbios_engine.space.mesh import Mesh
from sbios_engine.space.parcels import ParcelMap, Parcels

_ON_SURFACE = re.compile(r"\.(annot|gii|dlabel\.nii)(\[.*\])?$", re.I)
_SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}
_MEASURES = {"thickness", "thickavg", "area", "surfavg", "volume", "vol", "meancurv", "ctx", "roi", "and"}


def place_on_brain(parcels: Parcels, settings: Settings, scope: Scope) -> tuple[Parcels, list[str], list[str]]:
    """(with its map, notes, warnings)"""
    brain, atlas = _atlas(settings, scope)
    values = {_key(name): value for value, name in atlas.names.items()}
    shared = set.intersection(*(set(_words(name)) for name in parcels.parcels)) - _SIDES.keys()
    keys = [key if (key := _key(name)) in values else _key(name, shared) for name in parcels.parcels]
    ours, theirs = Counter(keys), Counter(map(_key, atlas.names.values()))
    owner = np.full(max(atlas.names) + 1, -1, np.int32)
    for feature, key in enumerate(keys):
        if ours[key] == theirs[key] == 1:
            owner[values[key]] = feature
    if owner.max() < 0:
        raise InputError(
            f"The atlas {atlas.name} names none of the features, or several alike. It has "
            f"{some(atlas.names.values(), 3)}, and they are {some(parcels.parcels, 3)}. Name them alike, one to a "
            "region, or leave --atlas out.",
            "atlas",
        )
    painted = owner[atlas.labels.ravel()]
    voxels = np.flatnonzero(painted >= 0).astype(np.int32)
    notes = [f"The features are painted on the regions of {atlas.name} that have their names. The fit does not use it."]
    if lost := [parcels.parcels[i] for i in np.setdiff1d(np.arange(parcels.size), owner)]:
        notes.append(f"{atlas.name} has no one region for these, which are fitted but not painted: {some(lost)}.")
    return replace(parcels, on_brain=ParcelMap(brain, voxels, painted[voxels], atlas.in_mni)), notes, [*atlas.warnings]


def _atlas(settings: Settings, scope: Scope) -> tuple[Grid | Mesh, Atlas]:
    if _ON_SURFACE.search(settings.atlas):
        mesh = mesh_for(label_volume(settings.atlas, scope), settings.mesh, scope)[0]
        return mesh, load_surface_atlas(settings, mesh, scope, None)
    grid = Grid.of((91, 109, 91), nib.affines.from_matvec(2 * np.eye(3), [-90, -126, -72]), MNI)
    if settings.atlas not in BUILT_IN_ATLASES:
        volume = single_volume(settings.atlas, scope, "atlas")
        try:
            grid = read_header(volume).grid
        except Unreadable as cause:
            raise InputError(f"The atlas {volume.name} {cause}.", "atlas") from None
    return grid, load_atlas(settings, grid, scope)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def _key(name: str, shared: frozenset[str] | set[str] = frozenset()) -> tuple[str, str]:
    """(the side, the rest), the same for lh_insula_thickness, L_insula_thickavg and Left insula."""
    words = _words(name)
    sides = "".join(sorted({_SIDES[word] for word in words if word in _SIDES}))
    return sides, "".join(word for word in words if word not in (*_SIDES, *_MEASURES, *shared))
