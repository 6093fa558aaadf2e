"""GIFTI, FreeSurfer and CIFTI data, on a mesh."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import PATCHES, Atlas
from sbios_engine.inputs.atlases.patches import reconnect_patches
from sbios_engine.inputs.atlases.surface import load_surface_atlas
from sbios_engine.inputs.images.files import Unreadable
from sbios_engine.inputs.images.mesh_check import checked_mesh
from sbios_engine.inputs.images.meshes import cohort_mesh
from sbios_engine.inputs.images.reading import (
    MeshRows,
    read_on_mesh,
    zeros_are_missing,
)
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.images.vertices import is_surface
from sbios_engine.inputs.images.volumes import read_header
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.sampling import FEW, spread
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Smoother
from sbios_engine.space.mesh import Mesh

_MESH_SAMPLE = 32


class SurfaceReader(GeometryReader[Mesh]):
    @classmethod
    def claims(cls, sample: Sequence[Source], settings: Settings) -> bool:
        """By a vote, so that an odd or damaged file is the one that is blamed."""
        images, shapes = [source.image for source in sample], {}
        for image in images:
            with suppress(Unreadable):
                shapes[image] = read_header(image).grid.shape
        if not settings.mesh:
            return sum(map(is_surface, images)) > len(shapes)
        solid = [image for image, shape in shapes.items() if min(shape) > 1]  # a flat array may be the mesh's vertices
        if len(solid) > len(images) / 2:
            raise InputError(f"--mesh is for surface data, and {solid[0].name} is a volume.", "mesh")
        return True

    @classmethod
    def inspect(
        cls, sources: Sequence[Source], settings: Settings, scope: Scope, tick: Callable[[int], None]
    ) -> tuple[Self, list[str], list[str]]:
        """A surface file has no header that is quicker to read than the whole, so most are checked as they are read."""
        images = [source.image for source in sources]
        few = [source.image for source in spread(sources, FEW)]
        mesh, notes, warnings = cohort_mesh(images, few, settings.mesh, scope)
        sample = spread(sources, _MESH_SAMPLE)
        maps = np.empty((len(sample), mesh.size), np.float32)
        cls(mesh).read_voxels(sample, np.arange(mesh.size), zeros_missing=False, resample=False, out=maps)
        mesh, doubts = checked_mesh(mesh, maps)
        return cls(mesh), notes, warnings + doubts

    def atlas(self, pairing: Pairing, settings: Settings, scope: Scope, outline: np.ndarray) -> Atlas:
        observed = outline if zeros_are_missing(settings, pairing) else None
        return load_surface_atlas(settings, self.geometry, scope, observed)

    def rows(self, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> MeshRows:
        return MeshRows(self.geometry, voxels, zeros_missing)

    def read_map(self, path_or_image: Any, scope: Scope, field: str) -> np.ndarray:
        return read_on_mesh(path_or_image, self.geometry, scope, field)

    def blur(self, sigma: float) -> Smoother:
        """Along the surface, and not across the medial wall; and within each of CIFTI's subcortical structures."""
        mesh = self.geometry
        parts = [at.start + np.flatnonzero(~surface.wall) for surface, at in mesh.parts]
        blurs = [(part, mesh.blur(part, sigma)) for part in parts]
        if mesh.cifti and mesh.cifti.grid:
            deep = mesh.cifti.elements >= mesh.starts[-1]
            for structure in np.unique(mesh.cifti.structure[deep]):
                part = mesh.cifti.elements[deep & (mesh.cifti.structure == structure)]
                blurs.append((part, mesh.cifti.grid.smoother(mesh.cifti.deep[part - mesh.starts[-1]], sigma)))

        def smooth(maps: np.ndarray) -> np.ndarray:
            smoothed = maps.copy()
            for part, blur in blurs:
                smoothed[:, part] = blur(maps[:, part])
            return smoothed

        return smooth

    def reconnect(
        self, voxels: np.ndarray, region: np.ndarray, names: tuple[str, ...], atlas: str, in_mni: bool
    ) -> tuple[np.ndarray, tuple[str, ...]]:
        return reconnect_patches(self.geometry, voxels, region, names) if atlas == PATCHES else (region, names)
