"""A regression at each of p voxels, with k design columns of which E are exposures."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Voxelwise:
    """Least squares at each voxel, on its observed subjects, in image units."""

    coefficients: np.ndarray  # (k, p)
    covariance: np.ndarray  # (E, E, p) the exposures' corner of (WᵀW)⁻¹
    residual_sd: np.ndarray  # (p,)
    image_sd: np.ndarray  # (p,)
    mean: np.ndarray  # (p,)
    count: np.ndarray  # (p,) observed subjects
    df: np.ndarray  # (p,) residual degrees of freedom

    def standard_error(self, exposure: int) -> np.ndarray:
        return self.residual_sd * np.sqrt(self.covariance[exposure, exposure])
