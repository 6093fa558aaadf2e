"""MINC scales each slice's integers on its own, and nibabel does not say by how much."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine.inputs.images.headers import HALF_STEP


def with_exact_zeros(values: np.ndarray, path: Path, stored: np.dtype) -> np.ndarray:
    """`values` as nibabel read them from `path`, with 0 wherever the file came as near to it as it could."""
    if stored.kind not in "iu":
        return values
    low, high, valid = _ranges(path)
    first, last = (np.iinfo(stored).min, np.iinfo(stored).max) if valid is None else map(float, valid)
    steps = np.abs((high - low) / (last - first))
    steps = steps.reshape(steps.shape + (1,) * (values.ndim - steps.ndim))
    return np.where(np.abs(values) < steps * HALF_STEP, 0, values)


def _ranges(path: Path) -> tuple[np.ndarray, np.ndarray, Any]:
    """(each slice's least value, its greatest, the integers that stand for those if the file says)"""
    import h5py
    from scipy.io import netcdf_file

    ends = ("image-min", "image-max")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            group = file["minc-2.0/image/0"]
            low, high = (np.array(group[end], float) for end in ends)
            return low, high, group["image"].attrs.get("valid_range")
    opener: Any = gzip.open if path.name.lower().endswith(".gz") else open
    with opener(path, "rb") as stream, netcdf_file(stream, mmap=False) as file:
        low, high = (np.array(file.variables[end].data, float) for end in ends)
        return low, high, getattr(file.variables["image"], "valid_range", None)
