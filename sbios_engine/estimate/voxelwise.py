"""A regression at each of p voxels, with k design columns of which E are exposures."""

from dataclasses import dataclass, fields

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
    df: np.ndarray  # (p,) residual degrees of freedom; (E, p) in groups, where the covariance is robust

    def df_of(self, *exposures: int) -> np.ndarray:
        """(p,) the least of these exposures'."""
        return self.df if self.df.ndim == 1 else self.df[list(exposures)].min(axis=0)

    def standard_error(self, exposure: int) -> np.ndarray:
        return self.residual_sd * np.sqrt(self.covariance[exposure, exposure])

    def t(self, exposure: int) -> np.ndarray:
        return self.coefficients[exposure] / self.standard_error(exposure)

    def take(self, voxels: np.ndarray | slice) -> "Voxelwise":
        return Voxelwise(**{field.name: getattr(self, field.name)[..., voxels] for field in fields(self)})

    @classmethod
    def joined(cls, parts: list["Voxelwise"]) -> "Voxelwise":
        return cls(**{f.name: np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(cls)})

    def along(self, contrast: "Contrast") -> tuple[np.ndarray, np.ndarray]:
        """z and h, (Eg, p), of a contrast's orthonormal directions; the t statistic is z√h.

        z is the estimate in units of a complete voxel's standard error, and h the information relative to such a voxel.
        """
        members, factor = list(contrast.exposures), contrast.factor
        variance = np.einsum("ea,abp,eb->ep", factor, self.covariance[np.ix_(members, members)], factor)
        return factor @ self.coefficients[members] / self.residual_sd, 1 / variance


@dataclass(frozen=True, eq=False)
class Contrast:
    """Eg exposures that are tested together."""

    exposures: tuple[int, ...]
    # R, with (exposures residualised on the other columns) = U R for orthonormal U. For one exposure, √S.
    factor: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, exposures: tuple[int, ...]) -> "Contrast":
        others = [column for column in range(design.shape[1]) if column not in exposures]
        r = np.linalg.qr(design[:, [*others, *exposures]]).R[len(others) :, len(others) :]
        return cls(exposures, r * np.sign(np.diag(r))[:, None])
