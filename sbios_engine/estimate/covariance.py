"""The covariance of all k coefficients at every voxel: one matrix for the complete voxels, and exceptions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbios_engine.estimate.voxelwise import compact, precision_for

MOST_EXCEPTIONS = 2**24  # values in a run, 64 MB
_AT_ONCE = 2**20  # values


@dataclass(frozen=True, eq=False)
class Covariance:
    """(WᵀW)⁻¹ over a voxel's observed subjects is U M Uᵀ, where M is the identity unless some are missing.

    M is well conditioned whatever the covariates' units, so float32 holds it. It is 0 in any direction that the
    observed subjects can't estimate, and at least 1 in the others.
    """

    unwhiten: np.ndarray  # (k, k) U
    patchy: np.ndarray  # (p,) bool
    triangles: np.ndarray | None  # (patchy voxels, k(k + 1)/2) of M; None where they would take too much room

    @classmethod
    def of(cls, unwhiten: np.ndarray, patchy: np.ndarray, inverses: np.ndarray) -> "Covariance":
        """`inverses` (p, k, k) are M."""
        rows, columns = np.tril_indices(len(unwhiten))
        return cls(unwhiten, patchy, inverses[patchy][:, rows, columns].astype(np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Covariance"]) -> "Covariance":
        pieces = [part.triangles for part in parts if part.triangles is not None]
        patchy = np.concatenate([part.patchy for part in parts])
        return cls(parts[0].unwhiten, patchy, np.concatenate(pieces) if len(pieces) == len(parts) else None)

    @property
    def is_whole(self) -> bool:
        return self.triangles is not None or not self.patchy.any()

    @property
    def size(self) -> int:
        return 0 if self.triangles is None else self.triangles.size

    def without_exceptions(self) -> "Covariance":
        return replace(self, triangles=None)

    def take(self, voxels: np.ndarray) -> "Covariance":
        patchy, place = self.patchy[voxels], np.cumsum(self.patchy)[voxels] - 1
        return replace(self, patchy=patchy, triangles=None if self.triangles is None else self.triangles[place[patchy]])

    def along(self, matrix: np.ndarray) -> dict[str, Any]:
        """Return, as `compact` does, the covariance of `matrix` (q, k) times the coefficients, for a unit variance."""
        corner, count, k = matrix @ self.unwhiten, len(matrix), len(self.unwhiten)
        patchy, (rows, columns) = int(self.patchy.sum()), np.tril_indices(k)
        found: np.ndarray = np.empty((count, count, 1 + patchy), precision_for(count))
        found[..., 0] = corner @ corner.T
        step = max(_AT_ONCE // k**2, 1)
        for start in range(0, patchy, step):
            assert self.triangles is not None
            own = self.triangles[start : start + step]
            inverses = np.empty((len(own), k, k))
            inverses[:, rows, columns] = inverses[:, columns, rows] = own
            found[..., 1 + start : 1 + start + step] = (corner @ inverses @ corner.T).transpose(1, 2, 0)
        return compact(found, np.cumsum(self.patchy) * self.patchy)
