"""One image's header and values. nibabel interprets headers; the bytes are read here, which is much faster."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip_lib
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import HeaderDataError, SpatialImage

from sbios_engine.inputs.images import inflate
from sbios_engine.inputs.images.files import SURFACE_DATA, Unreadable, Volume, image_suffix, is_pair
from sbios_engine.space.grid import Grid

MAX_VOXELS = 100_000_000

_TRUNCATED = "is truncated: copy or make it again"
_NIFTI = {348: nib.Nifti1Header, 540: nib.Nifti2Header}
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

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.n_volumes * self.volume_bytes

    def scale(self, stored: np.ndarray, exact_zero: bool = False) -> np.ndarray:
        """Stored numbers as values. `exact_zero` restores the 0 that scaled integers can only come near to."""
        if self.slope == 1 and self.intercept == 0:
            return stored
        values = stored * np.float64(self.slope) + self.intercept
        if exact_zero and self.dtype.kind in "iu":
            values[np.abs(values) < abs(self.slope) * 0.501] = 0
        return values


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise Unreadable(_TRUNCATED) from None
    except igzip_lib.IsalError:  # type: ignore[misc]
        raise Unreadable("is damaged (its gzip data or checksum are wrong): copy or make it again") from None
    except OSError as error:
        raise Unreadable(f"can't be read: {error.strerror or error}") from None


def read_header(volume: Volume) -> Header:
    """The header of the file that holds `volume`. Raises Unreadable."""
    if not volume.files:
        header = _image_header(volume.image)
        proxy = volume.image.dataobj
        return replace(header, slope=float(proxy.slope), intercept=float(proxy.inter)) if _is_lazy(proxy) else header
    path = volume.files[0]
    with _plain_failures():
        if not image_suffix(path.name).lower().startswith(".nii"):
            return _other_header(volume)
        with path.open("rb", buffering=0) as file:
            block = file.read(540)
        gzipped = block.startswith(inflate.MAGIC)
        if gzipped:
            block = inflate.head(path, 540)
    if block.startswith((b"version https://git-lfs", b"/annex/")):
        raise Unreadable("is a placeholder: fetch its content with git lfs pull or datalad get")
    sizes = [size for order in ("little", "big") if (size := int.from_bytes(block[:4], order)) in _NIFTI]  # type: ignore[arg-type]
    if not sizes:
        raise Unreadable("is not a NIfTI image" if block else "is an empty file")
    if len(block) < sizes[0]:
        raise Unreadable(_TRUNCATED)
    if sizes[0] == 348:  # blank the display range and the descriptions, so that a cohort's headers are all alike
        block = block[:124] + bytes(128) + block[252:]
    return _nifti_header(block[: sizes[0]], gzipped)


def check_length(volume: Volume, header: Header) -> None:
    """Refuse a file that holds less than its header declares, as a rule without inflating it."""
    if not volume.files:
        return
    path = _data_file(volume)
    with _plain_failures():
        size = path.stat().st_size
        if header.gzipped:
            with path.open("rb", buffering=0) as file:
                file.seek(max(size - 4, 0))
                declared = int.from_bytes(file.read(4), "little")
            size = header.end if declared == header.end % 2**32 else inflate.content_size(path, header.end + 2**20)
    if size < header.end:
        raise Unreadable(_TRUNCATED)


def read_stored(volume: Volume, header: Header) -> np.ndarray:
    """One volume's numbers as stored, flat, with the file's first axis fastest. It may be read-only."""
    index = volume.index or 0
    if index >= header.n_volumes:
        raise Unreadable(f"is not in the file, which has {header.n_volumes:,} volumes")
    if not volume.files:
        data = volume.image.dataobj
        try:
            return np.asarray(data.get_unscaled() if _is_lazy(data) else data).ravel(order="F")
        except Exception as error:  # a lazy image fails in whatever way its format's reader does
            raise Unreadable(f"can't be read: {error}") from None
    path, count = _data_file(volume), header.volume_bytes
    start = header.offset + index * count
    with _plain_failures():
        if not header.gzipped:
            with path.open("rb") as file:
                file.seek(start)
                content, start = file.read(count), 0
        elif header.n_volumes == 1:
            content = inflate.whole(path, header.end)
        else:
            content, start = inflate.span(path, start, count, verify=volume.last or index == header.n_volumes - 1), 0
    if len(content) < start + count:
        raise Unreadable(_TRUNCATED)
    return np.frombuffer(content, header.dtype, count // header.dtype.itemsize, start)


def read_array(volume: Volume, header: Header, exact_zero: bool = False) -> np.ndarray:
    """One volume's values in RAS order, on the file's own grid. It may be read-only."""
    values = header.scale(read_stored(volume, header), exact_zero)
    return header.grid.from_file(values.reshape(header.grid.file_shape, order="F"))


def require_one_volume(header: Header) -> None:
    if header.n_volumes > 1:
        raise Unreadable(f"has {header.n_volumes:,} volumes (a time series?), where one 3D map is needed")


def _is_lazy(data: Any) -> bool:
    """Whether an image in memory still has its numbers on disk, with one slope and intercept."""
    return type(data) is ArrayProxy


def _data_file(volume: Volume) -> Path:
    return volume.files[1] if is_pair(volume.files[0]) else volume.files[0]


@lru_cache(maxsize=64)
def _nifti_header(block: bytes, gzipped: bool) -> Header:
    try:
        fields = _NIFTI[len(block)](block)
        if 3000 <= fields["intent_code"] < 3100:
            raise Unreadable(SURFACE_DATA)
        header = _checked(fields.get_data_shape(), fields.get_best_affine(), fields.get_data_dtype(), _doubt(fields))
        slope, intercept = fields.get_slope_inter()
        offset = max(fields.get_data_offset(), len(block) + 4)
    except (HeaderDataError, ValueError, KeyError, OverflowError) as error:
        raise Unreadable(f"has a damaged header ({error})") from None
    return replace(header, offset=offset, slope=slope or 1.0, intercept=intercept or 0.0, gzipped=gzipped)


def _other_header(volume: Volume) -> Header:
    try:
        image: Any = nib.load(volume.files[0])
    except (EOFError, PermissionError):
        raise
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is damaged or not an image ({error})") from None
    header, proxy = _image_header(image), image.dataobj
    return replace(
        header,
        dtype=_real(proxy.dtype),
        doubt=None if len(volume.files) == 3 and not isinstance(image, nib.Nifti1Pair) else header.doubt,
        offset=int(proxy.offset),
        slope=float(proxy.slope),
        intercept=float(proxy.inter),
        gzipped=volume.files[0].name.lower().endswith("gz"),
    )


def _image_header(image: Any) -> Header:
    if isinstance(image, nib.Cifti2Image | nib.GiftiImage):
        raise Unreadable(SURFACE_DATA)
    if not isinstance(image, SpatialImage):
        raise Unreadable("is not a volume image")
    return _checked(image.shape, image.affine, image.dataobj.dtype, _doubt(image.header))  # type: ignore[attr-defined]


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


def _checked(shape: tuple[int, ...], affine: np.ndarray | None, dtype: np.dtype, doubt: str | None) -> Header:
    shape = tuple(int(n) for n in shape)
    size = " × ".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise Unreadable(f"has the shape {size or '()'}, where a 2D or 3D image is needed")
    if math.prod(shape[:3]) > MAX_VOXELS:
        raise Unreadable(f"declares {size} voxels, over the limit of {MAX_VOXELS:,} a volume")
    if shape[0] > 2000 and math.prod(shape[1:3]) < 10:  # one value a vertex, as FreeSurfer writes them
        raise Unreadable(SURFACE_DATA)
    if affine is None or not np.isfinite(affine).all():
        raise Unreadable("has no usable affine, so its voxels can't be placed")
    affine = np.array(affine, dtype=float)
    if (*shape, 1)[2] == 1 and not affine[:3, 2].any():  # a 2D image needs no thickness
        affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])
    if np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise Unreadable("has a singular affine, so its voxels can't be placed")
    return Header(Grid.of(shape, affine), math.prod(shape[3:]), _real(dtype), doubt)
