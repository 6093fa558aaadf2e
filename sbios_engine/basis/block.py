"""A block of voxels, its kernel and its basis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Kernel:
    """A block's kernel, beside the residual correlation that it was fitted to."""

    family: str
    rho: float  # mm; NaN for the Hermite kernel
    nu: float  # NaN unless Matérn
    share: float  # c: the part of the residual variance that is smooth
    distances: np.ndarray  # (d,) mm
    empirical: np.ndarray  # (d,) mean residual correlation at each distance
    fitted: np.ndarray  # (d,) the kernel at each distance, not multiplied by c


@dataclass(frozen=True, eq=False)
class Block:
    """Voxels start:stop of the mask, whose prior is independent of the rest."""

    start: int
    stop: int
    vectors: np.ndarray  # (stop - start, L_b) float32, orthonormal columns
    eigenvalues: np.ndarray  # (L_b,)
    kernel: Kernel

    @classmethod
    def of_single_voxels(cls, start: int, stop: int) -> "Block":
        """With a function for each voxel, so that nothing is smoothed."""
        kernel = Kernel("none", np.nan, np.nan, 0.0, *np.empty((3, 0)))
        return cls(start, stop, np.eye(stop - start, dtype=np.float32, order="F"), np.ones(stop - start), kernel)

    @property
    def voxels(self) -> slice:
        return slice(self.start, self.stop)
