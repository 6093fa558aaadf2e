"""Values at vertices: GIFTI, CIFTI, and FreeSurfer's MGH and curv. nibabel interprets them all."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from sbios_engine.inputs.images import cifti, gifti, volumes
from sbios_engine.inputs.images.files import (
    SURFACE_DATA,
    TRUNCATED,
    Unreadable,
    Volume,
    image_suffix,
    is_gifti,
    side_in_name,
)
from sbios_engine.inputs.images.gifti import BOTH
from sbios_engine.space.mesh import CORTEX, SIDES, Mesh

_CURV_HEADER = 15


@dataclass(frozen=True, eq=False)
class Frames:
    """What one file holds."""

    count: int
    length: int  # values in a frame
    values: np.ndarray | None = None  # (count, length); None for MGH and NIfTI, which are read a frame at a time
    side: str | None = None  # L, R or BOTH, as the file's tag, name or mesh gives it
    axis: Any = None  # CIFTI's BrainModelAxis
    header: Any = None
    halves: dict[str, slice] | None = None  # where a mesh in the file shows each hemisphere to be
    description: str = ""  # its metadata

    def read(self, volume: Volume) -> np.ndarray:
        if volume.index is None and self.count > 1:
            raise Unreadable(
                f"has {self.count:,} maps, where one is needed. To pick one, end the file's name with its number "
                "from 0 or its name in brackets, such as [0]"
            )
        if (volume.index or 0) >= self.count:
            raise Unreadable(f"is not in the file, which has {self.count:,} maps")
        if self.values is None:
            return self.header.scale(volumes.read_stored(volume, self.header), exact_zero=True)
        return self.values[volume.index or 0]


def is_surface(volume: Volume) -> bool:
    try:
        volumes.read_header(volume)
    except Unreadable as cause:
        return str(cause) == SURFACE_DATA
    return False


def open_frames(volume: Volume) -> Frames:
    """Of one file or image in memory. Raises Unreadable."""
    path, image = volume.files[0] if volume.files else None, volume.image
    named = side_in_name(path.name) if path else None
    try:
        if path and is_gifti(path):
            image = gifti.read_gifti(volume.files)
        if isinstance(image, nib.GiftiImage):
            return _gifti(image, named)
        if path and not image_suffix(path.name):
            return _curv(path, named)
        if cifti.is_cifti(volume):
            values, axis = cifti.read_cifti(volume)
            return Frames(len(values), len(axis), values, axis=axis)
        header = volumes.any_header(volume)
    except Unreadable:
        raise
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is truncated or damaged ({error})") from None
    if not header.is_surface and min(header.grid.shape) > 1:
        raise Unreadable("is a volume, where surface data are needed")
    return Frames(header.n_volumes, header.grid.size, None, named, header=header)


def _curv(path: Path, named: str | None) -> Frames:
    """nibabel returns as many values as there are, however many the file declares."""
    with path.open("rb") as file:
        head = file.read(_CURV_HEADER)
    if path.stat().st_size < _CURV_HEADER + 4 * int.from_bytes(head[3:7], "big"):
        raise Unreadable(TRUNCATED)
    values = nib.freesurfer.read_morph_data(path)
    return Frames(1, len(values), values[None], named)


def _gifti(image: nib.GiftiImage, named: str | None) -> Frames:
    arrays = [array.data for array in gifti.value_arrays(image)]
    if not arrays:
        raise Unreadable("holds a mesh or nothing, where values at vertices are needed. A mesh goes in --mesh")
    if sparse := image.get_arrays_from_intent("node index"):
        raise Unreadable(f"lists only {len(sparse[0].data):,} vertices. Pad it with AFNI's ConvertDset -pad_to_node")
    values = np.concatenate([array.reshape(len(array), -1).T for array in arrays])
    side, halves = gifti.tagged_side(image) or named, None
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if points and len(points[0].data) != values.shape[1]:
        raise Unreadable(f"has {values.shape[1]:,} values for the {len(points[0].data):,} vertices of its own mesh")
    if points and faces and side in (None, BOTH):
        halves = gifti.halves(points[0].data, faces[0].data)
    side = BOTH if halves else side
    return Frames(len(values), values.shape[1], values, side, halves=halves, description=gifti.description(image))


def side_of(frames: Frames, given: str) -> str | None:
    """The side of a file that was given as the side `given`, or as none."""
    if given and frames.side == BOTH:
        raise Unreadable(
            f"is given as the {SIDES[given].lower()} hemisphere, but holds both. Give it alone, as the column 'image'"
        )
    if given and frames.side not in (None, given):
        raise Unreadable(f"is given as the {SIDES[given].lower()} hemisphere, but its tag or name says otherwise")
    return given or frames.side


@dataclass(eq=False)
class VertexReader:
    """Puts one map after another on a mesh."""

    mesh: Mesh
    current: str = ""  # the file being read, for messages
    _stacks: dict[Any, Frames] = field(default_factory=dict)
    _places: dict[int, tuple[Any, np.ndarray]] = field(default_factory=dict)

    def read(self, volume: Volume, whole: bool = False) -> np.ndarray:
        """(size,) float32, with NaN where the map has no value. Raises Unreadable.

        `whole` asks for exactly the mesh's hemispheres, as of a subject's data.
        """
        values, spans = np.full(self.mesh.size + 1, np.nan, np.float32), {s.side: at for s, at in self.mesh.parts}
        for given, part in volume.sides or [("", volume)]:
            self.current = part.name
            frames = self._open(part)
            if frames.axis is not None:
                values[self._elements(frames.axis)] = frames.read(part)
                continue
            own, row = self._hemispheres(frames, given), frames.read(part)
            if not given and (own.keys() != spans.keys() if whole else own.keys().isdisjoint(spans)):
                raise Unreadable(f"is of {_worded(own)}, and the other data are of {_worded(spans)}")
            for side in own.keys() & spans.keys():
                self._require(side, len(row[own[side]]))
                values[spans[side]] = row[own[side]]
        return values[:-1]

    def _hemispheres(self, frames: Frames, given: str) -> dict[str, slice]:
        """Where each of its hemispheres lies in a frame. Of two, the left is first unless its mesh shows otherwise."""
        side, surfaces = side_of(frames, given), self.mesh.surfaces
        if frames.halves:
            return frames.halves
        if side in SIDES:
            return {side: slice(None)}
        if len(surfaces) == 2 and frames.length == self.mesh.starts[-1]:
            return {surface.side: at for surface, at in self.mesh.parts}
        if side == BOTH:
            return {"L": slice(frames.length // 2), "R": slice(frames.length // 2, None)}
        if len(surfaces) == 2:
            raise Unreadable("is of one hemisphere, and does not say which. Give both, as LEFT,RIGHT")
        return {surfaces[0].side: slice(None)}

    def _open(self, part: Volume) -> Frames:
        if part.index is None or not part.files:
            return open_frames(part)
        if part.files not in self._stacks:
            if len(self._stacks) > 4:
                self._stacks.clear()
            self._stacks[part.files] = open_frames(replace(part, index=None))
        return self._stacks[part.files]

    def _require(self, side: str, count: int) -> None:
        (wanted,) = (len(surface.points) for surface in self.mesh.surfaces if surface.side == side)
        if count != wanted:
            raise Unreadable(
                f"has {count:,} {SIDES[side].lower()} vertices, and the mesh ({self.mesh.name}) has {wanted:,}. "
                "Resample every subject to one template, with mri_surf2surf or wb_command"
            )

    def _elements(self, axis: Any) -> np.ndarray:
        """Where each of a CIFTI file's rows belongs; past the end, if the mesh lacks it."""
        if id(axis) not in self._places:
            mesh, places = self.mesh, np.full(len(axis), self.mesh.size)
            for surface, at in mesh.parts:
                if (name := CORTEX[surface.side]) in axis.nvertices:
                    self._require(surface.side, axis.nvertices[name])
                    places[axis.name == name] = at.start + axis.vertex[axis.name == name]
            if mesh.cifti and (grid := mesh.cifti.grid) and axis.volume_mask.any():
                if not cifti.same_subcortex(axis, grid.file_shape, grid.file_affine):
                    raise Unreadable("has its subcortex on another grid than most subjects'")
                lookup = np.full(grid.file_shape, mesh.size, np.int32)
                lookup[tuple(mesh.cifti.indices.T)] = np.arange(mesh.starts[-1], mesh.size)
                places[axis.volume_mask] = lookup[tuple(axis.voxel[axis.volume_mask].T)]
            if len(self._places) > 8:
                self._places.clear()
            self._places[id(axis)] = axis, places
        return self._places[id(axis)][1]


def _worded(sides: dict[str, slice]) -> str:
    return "both hemispheres" if len(sides) == 2 else f"the {SIDES[next(iter(sides))].lower()} hemisphere"
