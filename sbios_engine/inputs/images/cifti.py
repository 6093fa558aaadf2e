"""CIFTI files: their maps' names, their values, and the rows that a cohort has between its files."""

import hashlib
import re
import threading
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from defusedxml import ElementTree

from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.headers import scaled

_BRAIN_MODELS = re.compile(rb"<MatrixIndicesMap[^>]*BRAIN_MODELS.*?</MatrixIndicesMap>", re.S)
_DENSE_SCALARS, _DENSE_LABELS, _DENSE_SERIES, _UNKNOWN = 3006, 3007, 3002, 3000
_HEADER = 540
_axes: dict[bytes, Any] = {}  # a cohort's files share theirs, and parsing one takes far longer than reading the values
_parsing = threading.Lock()


def is_cifti(volume: Volume) -> bool:
    if not volume.files:
        return isinstance(volume.image, nib.Cifti2Image)
    if not volume.files[0].name.lower().endswith(".nii"):
        return False
    try:
        with volume.files[0].open("rb") as file:
            block = file.read(_HEADER)
    except OSError:
        return False
    return len(block) == _HEADER and block[4:7] == b"n+2" and 3000 <= _fields(block)["intent_code"] < 3100


def whole_cifti(content: bytes) -> nib.Cifti2Image:
    """The Human Connectome Project's files have a pixdim of 0, which some versions of nibabel refuse."""
    header = _fields(content)
    header["pixdim"] = 1
    return nib.Cifti2Image.from_bytes(header.binaryblock + content[_HEADER:])


def map_names(path: Path) -> list[str]:
    found = re.search(rb"<CIFTI.*</CIFTI>", _head(path), re.S)
    maps = ElementTree.fromstring(found[0]).iter("NamedMap") if found else ()
    return [(one.findtext("MapName") or "").strip() for one in maps]


def read_cifti(volume: Volume) -> tuple[np.ndarray, Any]:
    """(values (maps, rows), the BrainModelAxis)"""
    content = volume.files[0].read_bytes() if volume.files else volume.image.to_bytes()
    header = _fields(content)
    if header["intent_code"] not in (_DENSE_SCALARS, _DENSE_LABELS, _DENSE_SERIES, _UNKNOWN):
        raise Unreadable("is a CIFTI file of parcels or connections, where a dense map (.dscalar.nii) is needed")
    offset, (count, length) = int(header["vox_offset"]), map(int, header["dim"][5:7])
    axis = _axis(content)
    if not isinstance(axis, nib.cifti2.BrainModelAxis) or len(axis) != length:
        raise Unreadable("is a CIFTI file without a value for each grayordinate")
    stored = np.frombuffer(content, header.get_data_dtype(), count * length, offset).reshape(length, count).T
    slope, intercept = header.get_slope_inter()
    return scaled(stored, slope or 1.0, intercept or 0.0, exact_zero=True), axis


def cohort_rows(volumes: Iterable[Volume]) -> tuple[Any, bool]:
    """(a BrainModelAxis with every row of any file, whether the files differ). Damaged files are passed over.

    Where files can't be reconciled, the commonest kind decides, and the others are refused when they are read.
    """
    counts: Counter[bytes] = Counter()
    examples = {}
    for volume in volumes:
        key = _key(_head(volume.files[0]) if volume.files else volume.image.to_bytes())
        counts[key] += 1
        examples[key] = volume
    rows, differ = None, False
    for key in sorted(counts, key=lambda key: (-counts[key], key)):
        try:
            axis = read_cifti(examples[key])[1]
        except Exception:  # each part of the format fails in its own way
            continue
        differ = differ or (rows is not None and set(_places(axis)) != set(_places(rows)))
        rows = axis if rows is None else _joined(rows, axis)
    return rows, differ


def _places(axis: Any) -> list[tuple[Any, ...]]:
    """A voxel is one place, whichever structure a file puts it in."""
    surfaces = np.where(axis.surface_mask, axis.name, "")
    return list(zip(surfaces.tolist(), axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True))


def _joined(rows: Any, other: Any) -> Any:
    """`rows` and what `other` adds to them, with each structure's rows adjacent and ascending."""
    grid = rows if rows.volume_mask.any() else other
    counts = other.nvertices | rows.nvertices
    if any(counts[name] != count for name, count in other.nvertices.items()):
        return rows
    if other.volume_mask.any() and not same_subcortex(other, grid.volume_shape, grid.affine):
        return rows
    known = set(_places(rows))
    added = np.array([place not in known for place in _places(other)])
    if not added.any():
        return rows
    name, voxel, vertex = (
        np.concatenate([getattr(rows, part), getattr(other, part)[added]]) for part in ("name", "voxel", "vertex")
    )
    _, first, structure = np.unique(name, return_index=True, return_inverse=True)
    order = np.lexsort((*voxel.T, vertex, first[structure]))
    return nib.cifti2.BrainModelAxis(name[order], voxel[order], vertex[order], grid.affine, grid.volume_shape, counts)


def same_subcortex(axis: Any, shape: tuple[int, ...], affine: np.ndarray) -> bool:
    return axis.volume_shape == shape and np.allclose(axis.affine, affine, atol=0.01)


def _fields(content: bytes) -> Any:
    return nib.Nifti2Header(content[:_HEADER], check=False)


def _head(path: Path) -> bytes:
    """All that comes before the values."""
    with path.open("rb") as file:
        block = file.read(_HEADER)
        end = min(int(_fields(block)["vox_offset"]), path.stat().st_size)
        return block + file.read(max(end - _HEADER, 0))


def _key(content: bytes) -> bytes:
    offset = int(_fields(content)["vox_offset"])
    models = _BRAIN_MODELS.search(content, _HEADER, offset)
    return hashlib.sha256(models[0] if models else content[_HEADER:offset]).digest()


def _axis(content: bytes) -> Any:
    key = _key(content)
    with _parsing:
        if key not in _axes:
            if len(_axes) > 8:
                _axes.clear()
            _axes[key] = whole_cifti(content).header.get_axis(1)
        return _axes[key]
