"""The voxel grid. The engine works in RAS order, so that a file's orientation can't change a result."""

from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import orientations

from sbios_engine.files import image_bytes
from sbios_engine.space.blur import blur
from sbios_engine.space.geometry import Intent, Joining, Phrases, Placement, Smoother
from sbios_engine.space.skeleton import is_skeleton, is_thin

_RAS = orientations.axcodes2ornt("RAS")
SCANNER, ALIGNED, TALAIRACH, MNI, OTHER_TEMPLATE = 1, 2, 3, 4, 5  # NIfTI's codes for a space
UNIT_MM = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}
_BY_FACES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
_BY_CORNERS = np.array([move for move in np.ndindex(3, 3, 3) if move != (1, 1, 1)]) - 1


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` and `affine` have their axes nearest to right, anterior, superior; 2D data have one of length 1.

    `file_shape` and `file_affine` are the images' own, which outputs are written on. Both affines are in mm.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    file_shape: tuple[int, ...]
    file_affine: np.ndarray
    code: int | None = None  # the header's space; format 1 did not keep it
    unit: str = "mm"  # the header's, in UNIT_MM
    template: str = ""  # the BIDS space in every image's name, such as MNI152NLin2009cAsym

    is_image = has_map_files = True

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray, code: int = ALIGNED, unit: str = "mm") -> "Grid":
        """The grid of an image with two or three spatial axes, whose `affine` is in `unit`."""
        file_shape = tuple(int(n) for n in shape[:3])
        padded = (*file_shape, 1, 1)[:3]
        affine = np.diag([*[UNIT_MM[unit]] * 3, 1]) @ affine
        turn = orientations.io_orientation(affine)
        ras_shape = tuple(padded[axis] for axis in np.argsort(turn[:, 0]))
        return cls(ras_shape, affine @ orientations.inv_ornt_aff(turn, padded), file_shape, affine, code, unit)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def spacing(self) -> np.ndarray:
        """Voxel size in mm along each RAS axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def step_mm(self) -> float:
        """A typical voxel's side, leaving out the thickness of 2D data."""
        spacing = self.spacing[np.array(self.shape) > 1]
        return float(np.exp(np.log(spacing).mean())) if len(spacing) else 1.0

    @property
    def tfce_extent(self) -> float:
        """The power of a cluster's extent that Smith and Nichols advise: ½ in a volume, and 1 in a sheet."""
        return 0.5 if min(self.shape) > 1 else 1.0

    @property
    def cell_size(self) -> float:
        """A voxel's volume in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def nouns(self) -> tuple[str, str]:
        return "voxel", "voxels"

    @property
    def fills_a_box(self) -> bool:
        return True

    @property
    def phrases(self) -> Phrases:
        sides = " × ".join(f"{size:.3g}" for size in self.spacing)
        return Phrases({"Voxel size, mm": sides}, distance="Euclidean distance", touch="a face")

    def fingerprint(self) -> list[Any]:
        return [self.file_affine]

    def matches(self, other: object) -> bool:
        return (
            isinstance(other, Grid) and other.shape == self.shape and np.allclose(other.affine, self.affine, atol=0.01)
        )

    def unfolded(self, voxels: np.ndarray) -> np.ndarray:
        return self.to_mm(voxels)

    def flattened(self, voxels: np.ndarray) -> np.ndarray:
        return self.to_mm(voxels)

    def places(self, voxels: np.ndarray) -> dict[str, Any]:
        return dict(zip("xyz", self.to_mm(voxels).T, strict=True))

    def extents(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        return {"volume_mm3": np.full(len(voxels), self.cell_size)}

    def areas(self, voxels: np.ndarray) -> None:
        return None

    def joining(self, voxels: np.ndarray, connectivity: str) -> Joining:
        if connectivity == "corners":
            return Joining(corners=True, skeleton=is_thin(self, voxels))
        if connectivity == "auto" and is_skeleton(self, voxels):
            return Joining(corners=True, skeleton=True)
        return Joining()

    def junctions(self, voxels: np.ndarray) -> None:
        return None

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        """Voxels touch by a face, and with `corners` also by an edge or a corner."""
        from scipy import ndimage

        touching = ndimage.generate_binary_structure(3, 3 if corners else 1)
        return ndimage.label(self.volume(voxels, chosen), touching)[0].ravel()[voxels]

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        """(p, 6) the positions in `voxels` of those `steps` away along each axis, or −1. With `corners`, (p, 26)."""
        indices, moves = np.array(np.unravel_index(voxels, self.shape)), _BY_CORNERS if corners else _BY_FACES
        indices += steps - indices.min(axis=1, keepdims=True, initial=max(self.shape))
        box = indices.max(axis=1, initial=0) + steps + 1
        strides = np.array([box[1] * box[2], box[2], 1])
        position, flat = np.full(box.prod(), -1, np.int32), strides @ indices
        position[flat] = np.arange(len(voxels))
        return position[flat[:, None] + steps * moves @ strides]

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """Gaussian smoothing of maps (..., p) within `voxels`. A constant map stays constant, at the edges too."""
        indices = np.array(np.unravel_index(voxels, self.shape))
        return blur(indices - indices.min(axis=1, keepdims=True), sigma_mm / self.spacing)

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        """World coordinates (..., 3) of flat, C-ordered voxel numbers."""
        return np.stack(np.unravel_index(voxels, self.shape), axis=-1) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def volume(self, voxels: np.ndarray, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A float32 RAS array with `values` at the flat numbers `voxels`."""
        flat = np.full(self.size, fill, dtype=np.float32)
        flat[voxels] = values
        return flat.reshape(self.shape)

    def from_file(self, data: np.ndarray) -> np.ndarray:
        """A view in RAS order of an array that is laid out as this grid's file."""
        padded = data.reshape((*self.file_shape, 1, 1)[:3])
        return orientations.apply_orientation(padded, orientations.io_orientation(self.file_affine))

    def image(
        self, volume: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> nib.Nifti1Image:
        """A RAS array as float32 NIfTI in the file's own layout, space and unit. `in_mni` serves for format 1."""
        back = orientations.ornt_transform(_RAS, orientations.io_orientation(self.file_affine))
        data = orientations.apply_orientation(volume, back).reshape(self.file_shape)
        affine = np.diag([*[1 / UNIT_MM[self.unit]] * 3, 1]) @ self.file_affine
        image = nib.Nifti1Image(data.astype(np.float32), affine)
        code = self.code or (MNI if in_mni else ALIGNED)
        image.set_sform(affine, code)
        image.set_qform(affine, code)
        image.header.set_xyzt_units(self.unit)
        image.header["descrip"] = description.encode()
        if intent:
            image.header.set_intent(*intent)
        return image

    def files(
        self, volume: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        """By their endings."""
        return {".nii.gz": image_bytes(self.image(volume, in_mni, description, intent))}

    def placement(self, ending: str, in_mni: bool) -> Placement:
        by_header = "MNI152" if in_mni or self.code == MNI else "Talairach" if self.code == TALAIRACH else ""
        return Placement(ending, space=self.template or by_header, needs_reference=True)
