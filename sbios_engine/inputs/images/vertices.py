"""Values at vertices: GIFTI, CIFTI, and FreeSurfer's MGH and curv. nibabel interprets them all."""

import gzip
import hashlib
import re
import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from sbios_engine.inputs.images import volumes
from sbios_engine.inputs.images.files import SURFACE_DATA, Unreadable, Volume, image_suffix, side_in_name
from sbios_engine.space.mesh import CORTEX, SIDES, Mesh

_BRAIN_MODELS = re.compile(rb"<MatrixIndicesMap[^>]*BRAIN_MODELS.*?</MatrixIndicesMap>", re.S)
_DENSE_SCALARS, _DENSE_LABELS, _DENSE_SERIES, _UNKNOWN = 3006, 3007, 3002, 3000
_axes: dict[bytes, Any] = {}  # a cohort's files share theirs, and parsing one takes far longer than reading the values
_parsing = threading.Lock()


@dataclass(frozen=True, eq=False)
class Frames:
    """What one file holds."""

    count: int
    length: int  # values in a frame
    values: np.ndarray | None = None  # (count, length); None for MGH and NIfTI, which are read a frame at a time
    side: str | None = None  # as the file's tag or name gives it
    axis: Any = None  # CIFTI's BrainModelAxis
    header: Any = None

    def read(self, volume: Volume) -> np.ndarray:
        if volume.index is None and self.count > 1:
            raise Unreadable(f"has {self.count:,} maps, where one is needed. To pick the first, end its name with [0]")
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
        if path and volumes.is_gifti(path):
            image = read_gifti(path)
        if isinstance(image, nib.GiftiImage):
            return _gifti(image, named)
        if path and not image_suffix(path.name):
            values = nib.freesurfer.read_morph_data(path)
            return Frames(1, len(values), values[None], named)
        if isinstance(image, nib.Cifti2Image):
            return _cifti(image.to_bytes())
        try:
            header = volumes.any_header(volume)
        except Unreadable as cause:
            if path is None or str(cause) != SURFACE_DATA:
                raise
            return _cifti(path.read_bytes())
    except Unreadable:
        raise
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is truncated or damaged ({error})") from None
    if not header.is_surface and sorted(header.grid.shape)[1] > 1:
        raise Unreadable("is a volume, where surface data are needed")
    return Frames(header.n_volumes, header.grid.size, None, named, header=header)


def read_gifti(path: Path) -> nib.GiftiImage:
    """From its bytes, so that it can't name another file to be read."""
    content = path.read_bytes()
    return nib.GiftiImage.from_bytes(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)


def tagged_side(image: nib.GiftiImage) -> str | None:
    tags = [meta.get("AnatomicalStructurePrimary", "") for meta in (image.meta, *(a.meta for a in image.darrays[:1]))]
    return next((side for tag in tags for side, word in SIDES.items() if tag.endswith(word)), None)


def whole_cifti(content: bytes) -> nib.Cifti2Image:
    """The Human Connectome Project's files have a pixdim of 0, which some versions of nibabel refuse."""
    header = nib.Nifti2Header(content[:540], check=False)
    header["pixdim"] = 1
    return nib.Cifti2Image.from_bytes(header.binaryblock + content[540:])


def _gifti(image: nib.GiftiImage, named: str | None) -> Frames:
    if not image.darrays or image.get_arrays_from_intent("triangle") or image.get_arrays_from_intent("pointset"):
        raise Unreadable("holds a mesh or nothing, where values at vertices are needed. A mesh goes in --mesh")
    arrays = [array.data for array in image.darrays]
    if sparse := image.get_arrays_from_intent("node index"):
        raise Unreadable(f"lists only {len(sparse[0].data):,} vertices. Pad it with AFNI's ConvertDset -pad_to_node")
    values = np.concatenate([array.reshape(len(array), -1).T for array in arrays])
    return Frames(len(values), values.shape[1], values, tagged_side(image) or named)


def _cifti(content: bytes) -> Frames:
    header = nib.Nifti2Header(content[:540], check=False)
    if header["intent_code"] not in (_DENSE_SCALARS, _DENSE_LABELS, _DENSE_SERIES, _UNKNOWN):
        raise Unreadable("is a CIFTI file of parcels or connections, where a dense map (.dscalar.nii) is needed")
    offset, (count, length) = int(header["vox_offset"]), map(int, header["dim"][5:7])
    models = _BRAIN_MODELS.search(content, 540, offset)
    key = hashlib.sha256(models[0] if models else content[540:offset]).digest()
    with _parsing:
        if key not in _axes:
            if len(_axes) > 8:
                _axes.clear()
            _axes[key] = whole_cifti(content).header.get_axis(1)
        axis = _axes[key]
    if not isinstance(axis, nib.cifti2.BrainModelAxis) or len(axis) != length:
        raise Unreadable("is a CIFTI file without a value for each grayordinate")
    values = np.frombuffer(content, header.get_data_dtype(), count * length, offset).reshape(length, count).T
    slope, intercept = header.get_slope_inter()
    return Frames(
        count, length, values if slope in (None, 1) and not intercept else values * slope + intercept, axis=axis
    )


@dataclass(eq=False)
class VertexReader:
    """Puts one map after another on a mesh."""

    mesh: Mesh
    _stacks: dict[Any, Frames] = field(default_factory=dict)
    _places: dict[int, tuple[Any, np.ndarray]] = field(default_factory=dict)

    def read(self, volume: Volume) -> np.ndarray:
        """(size,) float32, with NaN where the map has no value. Raises Unreadable."""
        values, spans = np.full(self.mesh.size + 1, np.nan, np.float32), {s.side: at for s, at in self.mesh.parts}
        for side, part in volume.sides or [("", volume)]:
            frames = self._open(part)
            if frames.axis is not None:
                values[self._elements(frames.axis)] = frames.read(part)
                continue
            if side and frames.side not in (None, side):
                raise Unreadable(
                    f"is given as the {SIDES[side].lower()} hemisphere, but its tag or name says otherwise"
                )
            side = side or frames.side or ("".join(spans) if len(spans) == 1 else "")
            if not side:
                raise Unreadable("is of one hemisphere, and does not say which. Give both, as LEFT,RIGHT")
            if side in spans:
                self._require(side, frames.length)
                values[spans[side]] = frames.read(part)
            elif not volume.sides:
                raise Unreadable(f"is of the {SIDES[side].lower()} hemisphere, which the first subject's data lack")
        return values[:-1]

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
                if axis.volume_shape != grid.file_shape or not np.allclose(axis.affine, grid.file_affine, atol=0.01):
                    raise Unreadable("has its subcortex on another grid than the first subject's")
                lookup = np.full(grid.file_shape, mesh.size, np.int32)
                lookup[tuple(mesh.cifti.indices.T)] = np.arange(mesh.starts[-1], mesh.size)
                places[axis.volume_mask] = lookup[tuple(axis.voxel[axis.volume_mask].T)]
            self._places[id(axis)] = axis, places
        return self._places[id(axis)][1]
