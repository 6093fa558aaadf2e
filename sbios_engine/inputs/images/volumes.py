"""One image's header and values. nibabel interprets headers; the bytes are read here, which is much faster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip_lib
from nibabel.arrayproxy import ArrayProxy

from sbios_engine.inputs.images import inflate, minc
from sbios_engine.inputs.images.files import (
    SURFACE_DATA,
    TRUNCATED,
    Unreadable,
    Volume,
    image_suffix,
    is_gifti,
    is_pair,
    side_in_name,
)
from sbios_engine.inputs.images.headers import NIFTI, Header, image_header, nifti_header, other_header


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise Unreadable(TRUNCATED) from None
    except igzip_lib.IsalError:  # type: ignore[misc]
        raise Unreadable("is damaged (its gzip data or checksum are wrong): copy or make it again") from None
    except OSError as error:
        raise Unreadable(f"can't be read: {error.strerror or error}") from None


def read_header(volume: Volume) -> Header:
    """The header of the file that holds `volume`. Raises Unreadable."""
    if volume.sides or (volume.files and (is_gifti(volume.files[0]) or not image_suffix(volume.files[0].name))):
        raise Unreadable(SURFACE_DATA)
    header = any_header(volume)
    if header.is_surface or _is_small_hemisphere(volume, header):
        raise Unreadable(SURFACE_DATA)
    return header


def _is_small_hemisphere(volume: Volume, header: Header) -> bool:
    """A short row could be a tract's profile, unless it is FreeSurfer's and named for a side."""
    name = volume.files[0].name if volume.files else ""
    is_row = header.grid.size == header.grid.file_shape[0]
    return is_row and name.lower().endswith((".mgh", ".mgz")) and side_in_name(name) is not None


def any_header(volume: Volume) -> Header:
    """Of a volume, or of vertices that are stored as one."""
    if not volume.files:
        header = image_header(volume.image)
        proxy = volume.image.dataobj
        return replace(header, slope=float(proxy.slope), intercept=float(proxy.inter)) if _is_lazy(proxy) else header
    path = volume.files[0]
    with _plain_failures():
        if not image_suffix(path.name).lower().startswith(".nii"):
            return other_header(volume)
        with path.open("rb", buffering=0) as file:
            block = file.read(540)
        gzipped = block.startswith(inflate.MAGIC)
        if gzipped:
            block = inflate.head(path, 540)
    if block.startswith((b"version https://git-lfs", b"/annex/")):
        raise Unreadable("is a placeholder: fetch its content with git lfs pull or datalad get")
    sizes = [size for order in ("little", "big") if (size := int.from_bytes(block[:4], order)) in NIFTI]  # type: ignore[arg-type]
    if not sizes:
        raise Unreadable("is not a NIfTI image" if block else "is an empty file")
    if len(block) < sizes[0]:
        raise Unreadable(TRUNCATED)
    if sizes[0] == 348:  # blank the display range and the descriptions, so that a cohort's headers are all alike
        block = block[:124] + bytes(128) + block[252:]
    return nifti_header(block[: sizes[0]], gzipped)


def check_length(volume: Volume, header: Header) -> None:
    """Refuse a file that holds less than its header declares, as a rule without inflating it."""
    if not volume.files or header.foreign:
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
        raise Unreadable(TRUNCATED)


def read_stored(volume: Volume, header: Header) -> np.ndarray:
    """One volume's numbers as stored, flat, with the file's first axis fastest. It may be read-only."""
    index = volume.index or 0
    if index >= header.n_volumes:
        raise Unreadable(f"is not in the file, which has {header.n_volumes:,} volumes")
    if not volume.files:
        data = volume.image.dataobj
        try:
            return (np.asarray(data.get_unscaled()) if _is_lazy(data) else _by_nibabel(volume.image)).ravel(order="F")
        except Exception as error:  # a lazy image fails in whatever way its format's reader does
            raise Unreadable(f"can't be read: {error}") from None
    if header.foreign:
        try:
            image: Any = nib.load(volume.files[0])
            return (image.dataobj[..., index] if image.ndim > 3 else _by_nibabel(image)).ravel(order="F")
        except Exception as error:  # each format's reader has exceptions of its own
            raise Unreadable(f"is truncated or damaged ({str(error).splitlines()[0]})") from None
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
        raise Unreadable(TRUNCATED)
    return np.frombuffer(content, header.dtype, count // header.dtype.itemsize, start)


def read_array(volume: Volume, header: Header, exact_zero: bool = False) -> np.ndarray:
    """One volume's values in RAS order, on the file's own grid. It may be read-only."""
    values = header.scale(read_stored(volume, header), exact_zero)
    return header.grid.from_file(values.reshape(header.grid.file_shape, order="F"))


def require_one_volume(header: Header) -> None:
    if header.n_volumes > 1:
        raise Unreadable(
            f"has {header.n_volumes:,} volumes (a time series?), where one 3D map is needed. "
            "To pick the first, end its name with [0]"
        )


def _by_nibabel(image: Any) -> np.ndarray:
    values = np.asarray(image.dataobj)
    if isinstance(image, nib.Minc1Image) and nib.is_proxy(image.dataobj) and (name := image.get_filename()):
        return minc.with_exact_zeros(values, Path(name), image.get_data_dtype())
    return values


def _is_lazy(data: Any) -> bool:
    """Whether an image in memory still has its numbers on disk, with one slope and intercept."""
    return type(data) is ArrayProxy


def _data_file(volume: Volume) -> Path:
    return volume.files[1] if is_pair(volume.files[0]) else volume.files[0]
