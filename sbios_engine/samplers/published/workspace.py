"""Working files of the paper's samplers: a block's projected images, its missing voxels and its imputations."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.design.design import Design
from sbios_engine.estimate.least_squares import standardise
from sbios_engine.files import atomic_file
from sbios_engine.ledger import Ledger
from sbios_engine.store.batches import VALUE, Batches, mapped

_COUNT = np.dtype("<i4")
_SLAB_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Slab:
    """Some subjects of a block. `patchy` are those with a missing voxel."""

    subjects: slice
    projected: np.ndarray  # (s, L) Qᵀ of the standardised image, with 0 where missing
    patchy: np.ndarray  # (r,) positions in the slab
    gaps: np.ndarray  # their missing voxels, end to end
    gaps_at: np.ndarray  # (r + 1,) where each one's start
    imputed: np.ndarray | None  # (r, C, L) Qᵀ of their imputed values


@dataclass(frozen=True, eq=False)
class BlockFiles:
    """Imputations are written as numbered generations, so the one that a checkpoint needs is never touched."""

    folder: Path
    number: int
    block: Block

    def project(
        self, batches: Batches, rows: np.ndarray, centre: np.ndarray, sd: np.ndarray, exposures: np.ndarray, gaps: bool
    ) -> np.ndarray:
        """Write the projections, and the missing voxels if `gaps`. Return Σ_i x_i Y_i(s), (E, m), where observed."""
        cross = np.zeros((exposures.shape[1], len(rows)))
        with (
            atomic_file(self._path("images"), durable=False) as images,
            atomic_file(self._path("gaps"), durable=False) as where,
            atomic_file(self._path("counts"), durable=False) as counts,
        ):
            for subjects, values in batches.slabs(rows):
                missing = standardise(values, centre.astype(np.float32)[:, None], sd)
                images.write(np.ascontiguousarray((self.block.vectors.T @ values).T, VALUE).data)
                cross += (values @ exposures[subjects].astype(np.float32)).T
                patchy = np.flatnonzero(missing.any(axis=1) & gaps)
                subject, voxel = np.nonzero(missing[patchy].T)
                where.write(patchy[voxel].astype(self._voxel_type).data)
                counts.write(np.bincount(subject, minlength=values.shape[1]).astype(_COUNT).data)
        return cross

    def slabs(self, n_subjects: int, chains: int, generation: int | None) -> Iterator[Slab]:
        size = len(self.block.eigenvalues)
        counts = mapped(self._path("counts"), _COUNT, 0, n_subjects)
        height, gaps_read, rows_read = max(_SLAB_VALUES // size, 1), 0, 0
        for start in range(0, n_subjects, height):
            here = counts[start : start + height]
            patchy = np.flatnonzero(here)
            gaps_at = np.concatenate([[0], np.cumsum(here[patchy], dtype=np.int64)])
            imputed = None
            if generation is not None:
                width = chains * size
                imputed = mapped(self.imputations(generation), VALUE, rows_read * width, len(patchy) * width)
            yield Slab(
                slice(start, start + len(here)),
                mapped(self._path("images"), VALUE, start * size, len(here) * size).reshape(-1, size),
                patchy,
                mapped(self._path("gaps"), self._voxel_type, gaps_read, int(gaps_at[-1])).astype(np.uint32),
                gaps_at,
                None if imputed is None else imputed.reshape(-1, chains, size),
            )
            gaps_read, rows_read = gaps_read + int(gaps_at[-1]), rows_read + len(patchy)

    @property
    def projections(self) -> list[Path]:
        return [self._path(kind) for kind in ("images", "gaps", "counts")]

    @property
    def _voxel_type(self) -> np.dtype:
        return np.dtype("<u2" if len(self.block.vectors) <= 2**16 else "<u4")

    def _path(self, kind: str) -> Path:
        return self.folder / "projected" / f"{self.number}.{kind}"

    def imputations(self, generation: int) -> Path:
        return self.folder / f"imputed-{generation}" / f"{self.number}.f32"


class Workspace:
    """The folder of these files. A generation is deleted once neither the chain nor its checkpoint needs it."""

    def __init__(self, folder: Path, ledger: Ledger, batches: Batches, rows: np.ndarray, design: Design) -> None:
        self.folder, self.batches, self.rows, self.design = folder, batches, rows, design
        self._ledger = ledger
        self._saved: int | None = None

    def claim(self, paths: Iterable[Path]) -> None:
        """List files that workers are about to write."""
        self._ledger.claim(map(self._name, paths))

    def flush(self, generation: int) -> None:
        """Put a generation on the disk, before a checkpoint that needs it is written."""
        for path in (self.folder / f"imputed-{generation}").glob("*.f32"):
            with path.open("rb+") as file:
                os.fsync(file.fileno())

    def saved(self, generation: int) -> None:
        """The checkpoint now needs this generation."""
        self._saved = generation
        self.prune(generation)

    def prune(self, current: int) -> None:
        home = self._name(self.folder / "imputed-")
        needed = (f"{home}{current}/", f"{home}{self._saved}/")
        self._ledger.remove(name for name in self._ledger.listed(home) if not name.startswith(needed))

    def close(self) -> None:
        """Delete what can be computed again."""
        self._ledger.remove(self._ledger.listed(self._name(self.folder / "projected") + "/"))
        if self._saved is not None:
            self.prune(self._saved)

    def _name(self, path: Path) -> str:
        return path.relative_to(self._ledger.folder).as_posix()
