"""Surfaces, and for CIFTI the voxels below them. A mesh's "voxels" are its elements:

the left vertices, then the right, then the subcortical voxels. Nothing joins one part to another.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import nibabel as nib
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbios_engine.errors import InputError
from sbios_engine.space import graph
from sbios_engine.space.geometry import Intent, Joining, Phrases, Placement, Smoother
from sbios_engine.space.grid import Grid

SIDES = {"L": "Left", "R": "Right"}
CORTEX = {"L": "CIFTI_STRUCTURE_CORTEX_LEFT", "R": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
_VARIANCE_A_STEP = 3 / 7  # along each axis, in edges², of the mean over a vertex and six neighbours
_APART_MM = 2000.0  # between parts, once they are unfolded


@dataclass(frozen=True, eq=False)
class Surface:
    side: str  # in SIDES
    points: np.ndarray  # (V, 3) mm, midway through the cortex: for distances, areas and positions
    faces: np.ndarray  # (F, 3)
    shown: np.ndarray  # (V, 3) as it is drawn: inflated, if it is a cortex
    depth: np.ndarray  # (V,) from −1 on a gyrus to 1 in a sulcus
    wall: np.ndarray  # (V,) bool: the medial wall, where it is known
    unfolded: np.ndarray  # (V, 3) roughly keeping distances along the surface
    structure: str  # GIFTI's name for it


@dataclass(frozen=True, eq=False)
class Grayordinates:
    """A CIFTI file's rows, which outputs keep."""

    elements: np.ndarray  # (rows,)
    structure: np.ndarray  # (rows,) index into `structures`
    structures: tuple[str, ...]
    grid: Grid | None  # of the subcortex
    deep: np.ndarray  # (D,) its voxels' flat numbers on that RAS grid, in the elements' order
    indices: np.ndarray  # (D, 3) the same in the file's own axes


@dataclass(frozen=True, eq=False)
class Mesh:
    name: str  # for captions
    surfaces: tuple[Surface, ...]
    standard: bool  # a template's, whose positions are near MNI's
    cifti: Grayordinates | None = None

    is_image = has_map_files = True

    @cached_property
    def starts(self) -> np.ndarray:
        """Each surface's first element, and then the subcortex's."""
        return np.cumsum([0, *(len(surface.points) for surface in self.surfaces)])

    @property
    def size(self) -> int:
        return int(self.starts[-1]) + (len(self.cifti.deep) if self.cifti else 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def file_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def fills_a_box(self) -> bool:
        return False

    @property
    def phrases(self) -> Phrases:
        on = self.name if self.standard else "their own mesh"
        setting = f"The data lay on {on}, and neighbours, distances and smoothing followed the surface."
        return Phrases({"Mesh": self.name}, distance="distance along the surface", touch="an edge", setting=setting)

    @property
    def deep_grid(self) -> Grid | None:
        return self.cifti.grid if self.cifti else None

    @property
    def nouns(self) -> tuple[str, str]:
        return ("grayordinate", "grayordinates") if self.deep_grid else ("vertex", "vertices")

    @property
    def tfce_extent(self) -> float:
        return 1.0

    @cached_property
    def step_mm(self) -> float:
        """A typical edge."""
        return float(np.median(self._edges.data))

    @property
    def parts(self) -> list[tuple[Surface, slice]]:
        return [(surface, slice(*self.starts[i : i + 2])) for i, surface in enumerate(self.surfaces)]

    @property
    def is_oriented(self) -> bool:
        """Whether x runs to the right, so far as the hemispheres' places show."""
        x = {surface.side: float(surface.points[:, 0].mean()) for surface in self.surfaces}
        return x.get("L", -np.inf) < x.get("R", np.inf) and (len(x) == 2 or x.get("L", 0) <= 0 <= x.get("R", 0))

    def fingerprint(self) -> list[Any]:
        return [self._points, self.starts, *(surface.faces for surface in self.surfaces)]

    def matches(self, other: object) -> bool:
        if not isinstance(other, Mesh) or other.size != self.size:
            return False
        return np.allclose(self._points, other._points, atol=0.01)

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        return self._points[voxels]

    def unfolded(self, voxels: np.ndarray) -> np.ndarray:
        """Points that are as far apart as the elements are along the surface, roughly. Parts lie far apart."""
        return self._unfolded[voxels]

    def flattened(self, voxels: np.ndarray) -> np.ndarray:
        """The same for a block, and closely. A kernel of straight distances between them is positive definite."""
        if voxels.min() >= self.starts[-1]:
            return self.to_mm(voxels)
        around = np.union1d(voxels, self._edges[voxels].indices)  # so that paths need not skirt every notch
        near = graph.unfolded(self._among(around), self.unfolded(around), landmarks=32, dimensions=4)
        return near[np.searchsorted(around, voxels)]

    def places(self, voxels: np.ndarray) -> dict[str, Any]:
        """Columns that say where elements are. A subcortical voxel has no hemisphere or vertex."""
        import pandas as pd

        part = np.searchsorted(self.starts, voxels, side="right") - 1
        sides = np.array([*(surface.side for surface in self.surfaces), None], object)[part]
        vertices = pd.arrays.IntegerArray((voxels - self.starts[part]).astype(np.int64), part == len(self.surfaces))
        return dict(zip("xyz", self.to_mm(voxels).T, strict=True)) | {"hemisphere": sides, "vertex": vertices}

    def extents(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        """Each element's share of the surface's area, and for CIFTI of the volume."""
        extents = {"area_mm2": self._areas[voxels]}
        if self.deep_grid:
            extents["volume_mm3"] = (voxels >= self.starts[-1]) * self.deep_grid.cell_size
        return extents

    def areas(self, voxels: np.ndarray) -> np.ndarray:
        """In mm². A subcortical voxel of CIFTI has the area of one face."""
        extents = self.extents(voxels)
        return extents["area_mm2"] + extents.get("volume_mm3", 0.0) ** (2 / 3)

    def joining(self, voxels: np.ndarray, connectivity: str) -> Joining:
        if connectivity == "corners":
            raise InputError(
                "--connectivity corners is for volumes: on a surface, the mesh says which vertices are neighbours. "
                "Leave it out.",
                "connectivity",
            )
        return Joining()

    def junctions(self, voxels: np.ndarray) -> None:
        return None

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        labels = np.zeros(len(voxels), np.int64)
        labels[chosen] = csgraph.connected_components(self._among(voxels[chosen]), directed=False)[1] + 1
        return labels

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        """(p, any) the positions in `voxels` of those that lie one edge away, or two, padded with −1."""
        near = self._among(voxels)
        if steps == 1:
            return graph.table(near)
        rows = self._edges[voxels]
        return graph.table(sparse.csr_array(((rows @ rows.T) > 0) > ((near + sparse.eye_array(len(voxels))) > 0)))

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """Diffusion along the edges within `voxels`, which is near a Gaussian where they are of the typical length."""
        among, steps = self._among(voxels), max(round((sigma_mm / self.step_mm) ** 2 / _VARIANCE_A_STEP), 1)
        return lambda maps: graph.diffuse(among, maps.reshape(-1, len(voxels)), steps).reshape(maps.shape)

    def blur(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """As `smoother`, for data: two numbers of steps are mixed, so that the variance is that which is asked for."""
        among = self._among(voxels)
        a_step = float((among.data**2).sum()) / (among.nnz + len(voxels)) / 2
        steps, part = divmod(sigma_mm**2 / a_step, 1)

        def smooth(maps: np.ndarray) -> np.ndarray:
            rows = maps.reshape(-1, len(voxels))
            fewer = graph.diffuse(among, rows, int(steps)) if steps else rows
            return ((1 - part) * fewer + part * graph.diffuse(among, fewer, 1)).reshape(maps.shape)

        return smooth

    def volume(self, voxels: np.ndarray, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        flat = np.full(self.size, fill, dtype=np.float32)
        flat[voxels] = values
        return flat

    def image(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> Any:
        """(size,) values as a Cifti2Image, or as nilearn's SurfaceImage."""
        if self.cifti:
            image = nib.Cifti2Image(
                values[None, self.cifti.elements], (nib.cifti2.ScalarAxis([description]), self._axis)
            )
            image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
            return image
        from nilearn.surface import InMemoryMesh, SurfaceImage

        names = [SIDES[surface.side].lower() for surface in self.surfaces]
        meshes = {name: InMemoryMesh(one.points, one.faces) for name, one in zip(names, self.surfaces, strict=True)}
        return SurfaceImage(meshes, {name: values[at] for name, (_, at) in zip(names, self.parts, strict=True)})

    def files(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        """By their endings."""
        if self.cifti:
            return {".dscalar.nii": self.image(values, description=description).to_bytes()}
        return {f".{one.side}.func.gii": gifti(one, values[at], description).to_bytes() for one, at in self.parts}

    def placement(self, ending: str, in_mni: bool) -> Placement:
        space = ""
        if self.standard:
            space = "fsaverage" if self.name.startswith("fsaverage") else "fsLR"
        if self.cifti:
            side, size = "", len(self.cifti.elements)
            words = f"{size:,} grayordinates, with {len(self.surfaces[0].points):,} vertices in a hemisphere's mesh"
        else:
            side, ending = ending[1], ending[2:]
            size = next(len(surface.points) for surface in self.surfaces if surface.side == side)
            words = f"{size:,} vertices in the hemisphere"
        return Placement(ending, side, space, (size, words), needs_reference=not self.standard)

    def _among(self, voxels: np.ndarray) -> sparse.csr_array:
        return self._edges[voxels][:, voxels]

    @cached_property
    def _points(self) -> np.ndarray:
        deep = [self.cifti.grid.to_mm(self.cifti.deep)] if self.cifti and self.cifti.grid else []
        return np.concatenate([*(surface.points for surface in self.surfaces), *deep], dtype=float)

    @cached_property
    def _unfolded(self) -> np.ndarray:
        parts = [*(surface.unfolded for surface in self.surfaces), self._points[self.starts[-1] :]]
        return np.concatenate([points + np.array([i * _APART_MM, 0, 0]) for i, points in enumerate(parts)])

    @cached_property
    def _edges(self) -> sparse.csr_array:
        pairs = [graph.face_pairs(surface.faces) + at.start for surface, at in self.parts]
        if self.cifti and self.cifti.grid:
            structure = self.volume(self.cifti.elements, self.cifti.structure)[self.starts[-1] :]
            around = self.cifti.grid.neighbours(self.cifti.deep)
            own, side = np.nonzero((around >= 0) & (structure[around] == structure[:, None]))
            pairs.append(np.column_stack([own, around[own, side]]) + self.starts[-1])
        return graph.edges(np.concatenate(pairs), self._points)

    @cached_property
    def _areas(self) -> np.ndarray:
        areas = np.zeros(self.size)
        for surface, at in self.parts:
            areas[at] = vertex_areas(surface.points, surface.faces)
        return areas

    @cached_property
    def _axis(self) -> Any:
        assert self.cifti is not None
        rows, grid = self.cifti, self.cifti.grid
        part = np.searchsorted(self.starts, rows.elements, side="right") - 1
        own, deep = rows.elements - self.starts[part], part == len(self.surfaces)
        voxels = np.full((len(own), 3), -1)
        voxels[deep] = rows.indices[own[deep]]
        return nib.cifti2.BrainModelAxis(
            np.array(rows.structures)[rows.structure],
            voxels,
            np.where(deep, -1, own),
            grid and grid.file_affine,
            grid and grid.file_shape,
            {CORTEX[surface.side]: len(surface.points) for surface in self.surfaces},
        )


def vertex_areas(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """A third of each face that a vertex is a corner of."""
    a, b, c = points[faces.T].astype(float)
    return np.bincount(faces.ravel(), np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6, 3), len(points))


def gifti(surface: Surface, values: np.ndarray, description: str = "") -> nib.GiftiImage:
    """With the tag that tells Workbench which structure it is of."""
    array = nib.gifti.GiftiDataArray(values.astype(np.float32), meta=nib.gifti.GiftiMetaData(Name=description))
    return nib.GiftiImage(meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=surface.structure), darrays=[array])
