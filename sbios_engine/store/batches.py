"""The prepared images: raw little-endian float32 files of (voxels, subjects), NaN where missing.

Voxels come first, and a region's are adjacent, so a block is one short stretch of each file.
"""

import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.files import atomic_file

VALUE = np.dtype("<f4")
_SHORT_BYTES = 2**17
_SLAB_VALUES = 2**19  # 2 MB: large enough for BLAS, small enough for the cache


def subjects_per_batch(n_voxels: int) -> int:
    """Few enough that preparing a batch takes at most 128 MB."""
    return int(np.clip(2**25 // max(n_voxels, 1), 1, 64))


def write_batch(path: Path, images: np.ndarray) -> None:
    """Store `images` (subjects, voxels)."""
    with atomic_file(path) as file:
        for start in range(0, images.shape[1], 2048):
            file.write(np.ascontiguousarray(images[:, start : start + 2048].T, VALUE).data)


def mapped(path: Path, dtype: np.dtype, first: int, count: int) -> np.ndarray:
    """Items first:first + count of a raw file. Mapped pages count as resident until the array is dropped.

    A short stretch is read instead, since a mapping fetches far more from the disk than is asked of it.
    """
    skip = first * dtype.itemsize % mmap.ALLOCATIONGRANULARITY
    try:
        with path.open("rb", buffering=0) as file:
            if count * dtype.itemsize <= _SHORT_BYTES:
                file.seek(first * dtype.itemsize)
                return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)
            pages = mmap.mmap(
                file.fileno(),
                skip + count * dtype.itemsize,
                access=mmap.ACCESS_READ,
                offset=first * dtype.itemsize - skip,
            )
    except (FileNotFoundError, ValueError):
        raise InputError(f"{path} is missing or truncated. Restore it, or prepare the images again.") from None
    return np.frombuffer(pages, dtype, count, skip)


def _fetch_ahead(path: Path, first: int, count: int) -> None:
    """Have the disk read these values while earlier ones are worked on. A fault shows when they are read."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), first * VALUE.itemsize, count * VALUE.itemsize, os.POSIX_FADV_WILLNEED)


@dataclass(frozen=True, eq=False)
class Batches:
    """A view of some subjects of a cohort. It is small, so it can be sent to a worker."""

    paths: tuple[Path, ...]
    sizes: tuple[int, ...]  # subjects in each file
    chosen: np.ndarray  # (n,) ascending positions in the cohort
    divisors: np.ndarray | None = None  # (n,) what each image is divided by as it is read

    def take(self, subjects: np.ndarray) -> "Batches":
        """The view of `subjects`, which are ascending positions in this view."""
        divisors = None if self.divisors is None else self.divisors[subjects]
        return Batches(self.paths, self.sizes, self.chosen[subjects], divisors)

    def spread(self, most: int) -> np.ndarray:
        """Positions of about `most` subjects, in whole files spread evenly, as cohorts often come sorted."""
        files = np.searchsorted(np.cumsum(self.sizes), self.chosen, side="right")
        present = np.unique(files)
        wanted = min(len(present), -(-most * len(present) // len(self.chosen)))
        return np.flatnonzero(np.isin(files, present[np.linspace(0, len(present) - 1, wanted).astype(int)]))

    def slabs(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Stream the stored voxels `rows`: which subjects, and their values (len(rows), subjects), to keep or alter."""
        low, span = int(rows.min()), int(rows.max() - rows.min()) + 1
        picked = slice(None) if np.array_equal(rows, np.arange(low, low + span)) else rows - low
        starts = np.cumsum((0, *self.sizes))
        bounds = np.searchsorted(self.chosen, starts).tolist()
        files = [i for i in range(len(self.paths)) if bounds[i + 1] > bounds[i]]
        together = max(1, min(_SLAB_VALUES // len(rows), 2048) // max(self.sizes))
        for at in range(0, len(files), together):
            group = files[at : at + together]
            if isinstance(picked, slice):
                for i in files[at + together : at + 2 * together]:
                    _fetch_ahead(self.paths[i], low * self.sizes[i], span * self.sizes[i])
            first, last = bounds[group[0]], bounds[group[-1] + 1]
            slab = np.empty((len(rows), last - first), np.float32)
            for i in group:
                size, begin, end = self.sizes[i], bounds[i], bounds[i + 1]
                values = mapped(self.paths[i], VALUE, low * size, span * size).reshape(span, size)[picked]
                if end - begin < size:
                    values = values[:, self.chosen[begin:end] - starts[i]]
                slab[:, begin - first : end - first] = values
            if self.divisors is not None:
                slab /= self.divisors[first:last].astype(np.float32)
            yield slice(first, last), slab

    def read(self, rows: np.ndarray) -> np.ndarray:
        """All of `slabs` at once, for few voxels or few subjects."""
        values = np.empty((len(rows), len(self.chosen)), np.float32)
        for subjects, slab in self.slabs(rows):
            values[:, subjects] = slab
        return values
