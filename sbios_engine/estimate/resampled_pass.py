"""The passes over a cohort that a permutation test makes: one to choose its scheme, and one a batch of t maps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.estimate.resampled import Resampling, Scheme
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

_MAP_VALUES = 2**24  # that a task holds
_PARTS = 64  # of the brain, in which variances are compared


@dataclass(frozen=True, eq=False)
class StoredImages:
    batches: Batches
    rows: np.ndarray  # the analysis mask's, in the store
    zero_fill: bool

    def read(self, voxels: slice) -> np.ndarray:
        values = self.batches.read(self.rows[voxels])
        return np.nan_to_num(values, copy=False) if self.zero_fill else values

    def tasks(self, first: int, total: int) -> list[range]:
        """The numbers of the rearrangements that are made in each pass."""
        size = int(np.clip(_MAP_VALUES // len(self.rows), 8, 128))
        return [range(start, min(start + size, total)) for start in range(first, total, size)]

    def t_maps(self, resampling: Resampling, numbers: range) -> np.ndarray:
        draws, maps = resampling.draws(numbers), np.empty((len(numbers), len(self.rows)), np.float32)
        for start in range(0, len(self.rows), resampling.width):
            voxels = slice(start, start + resampling.width)
            maps[:, voxels] = resampling.t_maps(self.read(voxels), draws)
        return maps

    def variances(self, resampling: Resampling, voxels: slice) -> np.ndarray:
        return resampling.variances(self.read(voxels))


def choose_scheme(images: StoredImages, design: Design, resampling: Resampling, pool: Pool, report: Report) -> Scheme:
    """Rows are exchanged where they are exchangeable. Otherwise signs are flipped, which needs only symmetry."""
    if design.terms.one_sample or design.groups is not None:
        return "flip"
    step = max(len(images.rows) // _PARTS, 64)
    parts = [slice(start, start + min(step, resampling.width)) for start in range(0, len(images.rows), step)]
    variances = pool.stage("Comparing variances", report, partial(images.variances, resampling), parts)
    return "flip" if resampling.is_noisier_where_it_counts(np.array(list(variances))) else "permute"
