"""A regression at each of p voxels, with k design columns of which E are exposures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_MAPS = ("coefficients", "residual_sd", "image_sd", "mean", "count", "df")
_MANY_EXPOSURES = 8  # from which their covariance would be the largest thing that a run holds


@dataclass(frozen=True, eq=False)
class Voxelwise:
    """Least squares at each voxel, on its observed subjects, in image units."""

    coefficients: np.ndarray  # (k, p)
    covariance: np.ndarray  # (E, E, p) the exposures' corner of (WᵀW)⁻¹; (E, E, any) if there are `slots`
    residual_sd: np.ndarray  # (p,)
    image_sd: np.ndarray  # (p,)
    mean: np.ndarray  # (p,)
    count: np.ndarray  # (p,) observed subjects
    df: np.ndarray  # (p,) residual degrees of freedom; (E, p) in groups, where the covariance is robust
    slots: np.ndarray | None = None  # (p,) where each voxel's covariance is, if complete voxels share one
    inflation: np.ndarray | None = None  # (E, p) a further factor on the standard errors

    def df_of(self, *exposures: int) -> np.ndarray:
        """(p,) the least of these exposures'."""
        return self.df if self.df.ndim == 1 else self.df[list(exposures)].min(axis=0)

    def standard_error(self, exposure: int) -> np.ndarray:
        return self.residual_sd * self.per_voxel(np.sqrt(self.covariance[exposure, exposure])) * self.factor(exposure)

    def factor(self, exposure: int) -> np.ndarray | float:
        """Return an exposure's `inflation`, which is the same for exposures that are tested together."""
        return 1.0 if self.inflation is None else self.inflation[exposure]

    def per_voxel(self, values: np.ndarray) -> np.ndarray:
        """Turn values (..., any) for each stored covariance into values (..., p) for each voxel."""
        return values if self.slots is None else values[..., self.slots]

    def inflated(self, exposures: tuple[int, ...], factor: np.ndarray, df: np.ndarray) -> "Voxelwise":
        """Return a copy in which these exposures have `df`, and standard errors `factor` (p,) times as large."""
        shape = len(self.covariance), len(factor)
        inflation = np.ones(shape, np.float32) if self.inflation is None else self.inflation.copy()
        inflation[list(exposures)] *= factor
        each_df = np.broadcast_to(self.df, shape).astype(np.float32)
        each_df[list(exposures)] = df
        return replace(self, inflation=inflation, df=each_df)

    def t(self, exposure: int) -> np.ndarray:
        return self.coefficients[exposure] / self.standard_error(exposure)

    def take(self, voxels: np.ndarray | slice) -> "Voxelwise":
        parts: dict[str, Any] = {name: getattr(self, name)[..., voxels] for name in _MAPS}
        used = voxels
        if self.slots is not None:
            used, parts["slots"] = np.unique(self.slots[voxels], return_inverse=True)
        inflation = None if self.inflation is None else self.inflation[:, voxels]
        return Voxelwise(**parts, covariance=self.covariance[..., used], inflation=inflation)

    @classmethod
    def joined(cls, parts: list["Voxelwise"]) -> "Voxelwise":
        """Join the fits of strips of voxels, as they come from the pass over the subjects."""
        whole = {
            name: np.concatenate([getattr(one, name) for one in parts], axis=-1) for name in (*_MAPS, "covariance")
        }
        if parts[0].slots is not None:
            starts = np.cumsum([0] + [one.covariance.shape[-1] for one in parts])
            whole["slots"] = np.concatenate([one.slots + start for one, start in zip(parts, starts, strict=False)])
        return cls(**whole)

    def along(self, contrast: "Contrast") -> tuple[np.ndarray, np.ndarray]:
        """z and h, (Eg, p), of a contrast's orthonormal directions; the t statistic is z√h.

        z is the estimate in units of a complete voxel's standard error, and h the information relative to such a voxel.
        """
        members, factor = list(contrast.exposures), contrast.factor
        variance = self.per_voxel(quadratic(factor, self.corner(members)))
        variance = variance * self.factor(members[0]) ** 2
        return factor @ self.coefficients[members] / self.residual_sd, 1 / variance

    def corner(self, exposures: list[int]) -> np.ndarray:
        """Return these exposures' part of `covariance`, with no copy if that is all of it."""
        whole = exposures == list(range(len(self.covariance)))
        return self.covariance if whole else self.covariance[np.ix_(exposures, exposures)]


def quadratic(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return rᵀ M r, (len(rows), any), for each of `rows` and each M in `matrices` (E, E, any)."""
    products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1).astype(matrices.dtype)
    return (products @ matrices.reshape(products.shape[1], -1)).astype(float)


def precision_for(n_exposures: int) -> type:
    """Return the type in which the covariance of this many exposures is held."""
    return np.float64 if n_exposures < _MANY_EXPOSURES else np.float32


def compact(covariance: np.ndarray, slots: np.ndarray) -> dict[str, Any]:
    """Return the fields `covariance` and `slots` of a `Voxelwise`. Sharing pays only for many exposures."""
    if len(covariance) < _MANY_EXPOSURES:
        return {"covariance": covariance[..., slots], "slots": None}
    return {"covariance": covariance.astype(precision_for(len(covariance)), copy=False), "slots": slots}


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
