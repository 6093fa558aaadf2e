"""What an image's header says: its grid, space and unit, and how its numbers are stored."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIHeader
from nibabel.spatialimages import HeaderDataError, SpatialImage

from sbios_engine.inputs.images.files import SURFACE_DATA, Unreadable, Volume
from sbios_engine.space.grid import ALIGNED, MNI, OTHER_TEMPLATE, SCANNER, TALAIRACH, Grid

MAX_VOXELS = 100_000_000
HALF_STEP = 0.501  # of a scaled integer: as near as it need come to any value
FS_LR = 32_492
FSAVERAGE = {642: "fsaverage3", 2562: "fsaverage4", 10_242: "fsaverage5", 40_962: "fsaverage6", 163_842: "fsaverage"}

NIFTI = {348: nib.Nifti1Header, 540: nib.Nifti2Header}
_NO_ORIENTATION = "no orientation in the header, so the first axis is taken to run from right to left"
_TWO_ORIENTATIONS = "an sform and a qform that disagree on left and right, of which the sform is used"


@dataclass(frozen=True, eq=False)
class Header:
    grid: Grid
    n_volumes: int
    dtype: np.dtype
    doubt: str | None  # why left and right may be wrong, in words that follow "It has"
    offset: int = 0
    slope: float = 1.0
    intercept: float = 0.0
    gzipped: bool = False
    foreign: bool = False  # only nibabel can read the values: AFNI scales each volume, and MINC each slice

    @property
    def is_surface(self) -> bool:
        """Whether it has one value a vertex: a long row, or a template's vertices in FreeSurfer's few shorter rows."""
        shortest, middle, longest = sorted(self.grid.shape)
        if self.grid.file_shape[0] > 2000 and shortest * middle < 10:
            return True
        in_rows = middle < 10 or (self.grid.file_shape[1] == 1 and longest > 100)
        return shortest == 1 and in_rows and self.grid.size in (FS_LR, *FSAVERAGE)

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.n_volumes * self.volume_bytes

    def scale(self, stored: np.ndarray, exact_zero: bool = False) -> np.ndarray:
        return scaled(stored, self.slope, self.intercept, exact_zero)


def scaled(stored: np.ndarray, slope: float, intercept: float, exact_zero: bool) -> np.ndarray:
    """Stored numbers as values. `exact_zero` restores the 0 that scaled integers can only come near to."""
    if slope == 1 and intercept == 0:
        return stored
    values = stored * np.float64(slope) + intercept
    if exact_zero and stored.dtype.kind in "iu":
        # The header's numbers have single precision, which is coarser than a step of 32-bit integers.
        rounding = abs(intercept) * np.finfo(np.float32).eps
        values[np.abs(values) < abs(slope) * HALF_STEP + rounding] = 0
    return values


@lru_cache(maxsize=64)
def nifti_header(block: bytes, gzipped: bool) -> Header:
    try:
        if 3000 <= NIFTI[len(block)](block, check=False)["intent_code"] < 3100:
            raise Unreadable(SURFACE_DATA)
        fields = NIFTI[len(block)](block)
        header = _checked(fields.get_data_shape(), fields.get_best_affine(), fields.get_data_dtype(), fields)
        slope, intercept = fields.get_slope_inter()
        offset = max(fields.get_data_offset(), len(block) + 4)
    except (HeaderDataError, ValueError, KeyError, OverflowError) as error:
        raise Unreadable(f"has a damaged header ({error})") from None
    return replace(header, offset=offset, slope=slope or 1.0, intercept=intercept or 0.0, gzipped=gzipped)


def other_header(volume: Volume) -> Header:
    try:
        image: Any = nib.load(volume.files[0])
    except (EOFError, PermissionError):
        raise
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is damaged or not an image ({error})") from None
    header, proxy = image_header(image), image.dataobj
    if type(proxy) is not ArrayProxy:
        return replace(header, foreign=True)
    return replace(
        header,
        dtype=_real(proxy.dtype),
        doubt=None if len(volume.files) == 3 and not isinstance(image, nib.Nifti1Pair) else header.doubt,
        offset=int(proxy.offset),
        slope=float(proxy.slope),
        intercept=float(proxy.inter),
        gzipped=volume.files[0].name.lower().endswith("gz"),
    )


def image_header(image: Any) -> Header:
    if isinstance(image, nib.Cifti2Image | nib.GiftiImage):
        raise Unreadable(SURFACE_DATA)
    if not isinstance(image, SpatialImage):
        raise Unreadable("is not a volume image")
    if isinstance(image, nib.Minc1Image) and len(image.shape) != 3:
        raise Unreadable(f"is a MINC file with {len(image.shape)} axes, where one 3D map is needed")
    # MINC's values are scaled as they are read, and have no type until then.
    dtype = getattr(image.dataobj, "dtype", np.dtype(float))
    return _checked(image.shape, image.affine, dtype, image.header)


def unit_of(fields: Any) -> str:
    """Only NIfTI can declare a unit. One that is unknown is taken for mm."""
    code = int(fields["xyzt_units"]) % 8 if isinstance(fields, nib.Nifti1Header) else 0
    return {1: "meter", 3: "micron"}.get(code, "mm")


def _space_of(fields: Any) -> int:
    if isinstance(fields, nib.Nifti1Header):
        code = int(fields["sform_code"] or fields["qform_code"])
        return code if SCANNER <= code <= OTHER_TEMPLATE else ALIGNED
    space = str(fields.info.get("TEMPLATE_SPACE", "")).upper() if isinstance(fields, AFNIHeader) else ""
    known = {"MNI": MNI, "TLRC": TALAIRACH, "TT_": TALAIRACH, "ORIG": SCANNER}
    return next((code for start, code in known.items() if space.startswith(start)), ALIGNED)


def _doubt(fields: Any) -> str | None:
    if not isinstance(fields, nib.Nifti1Header):
        return _NO_ORIENTATION if isinstance(fields, nib.AnalyzeHeader) else None
    if not fields["sform_code"]:
        return None if fields["qform_code"] else _NO_ORIENTATION
    mirrored = np.linalg.det(fields.get_sform()[:3, :3]) * (-1 if fields["pixdim"][0] < 0 else 1) < 0
    return _TWO_ORIENTATIONS if fields["qform_code"] and mirrored else None


def _real(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biuf":
        raise Unreadable("holds complex or colour values, where real numbers are needed")
    return dtype


def _checked(shape: tuple[int, ...], affine: np.ndarray | None, dtype: np.dtype, fields: Any) -> Header:
    shape = tuple(int(n) for n in shape)
    size = " × ".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise Unreadable(f"has the shape {size or '()'}, where a 2D or 3D image is needed")
    if math.prod(shape[:3]) > MAX_VOXELS:
        raise Unreadable(f"declares {size} voxels, over the limit of {MAX_VOXELS:,} a volume")
    if affine is None or not np.isfinite(affine).all():
        raise Unreadable("has no usable affine, so its voxels can't be placed")
    grid = _shared_grid(shape, np.asarray(affine, dtype=float).tobytes(), _space_of(fields), unit_of(fields))
    return Header(grid, math.prod(shape[3:]), _real(dtype), _doubt(fields))


@lru_cache(maxsize=64)
def _shared_grid(shape: tuple[int, ...], affine_bytes: bytes, space: int, unit: str) -> Grid:
    affine = np.frombuffer(affine_bytes).reshape(4, 4).copy()
    if (*shape, 1)[2] == 1 and not affine[:3, 2].any():  # a 2D image needs no thickness
        affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])
    if np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise Unreadable("has a singular affine, so its voxels can't be placed")
    return Grid.of(shape, affine, space, unit)
