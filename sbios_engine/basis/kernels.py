"""Stationary kernels, and their fit to a block's residual correlation."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist, squareform

from sbios_engine.basis.block import Kernel
from sbios_engine.settings import Settings

RANGES = np.geomspace(1, 30, 25)  # voxels
SMOOTHNESS = (0.25, 0.5, 1.0, 1.5, 2.5, 5.0)
# Where neighbours correlate below this, the noise says nothing of how smooth an effect is.
WHITE_NOISE = 0.05
WHITE_RANGE, WHITE_SMOOTHNESS = 10.0, 1.5
_DISTANCE_STEPS = 200  # distances within 1/200 of a voxel count as equal
_SHOWN_STEP = 0.06  # in log distance


def correlation(scaled: np.ndarray, nu: float) -> np.ndarray:
    """Matérn correlation at distance / ρ; the squared exponential, its limit, where `nu` is NaN."""
    if math.isnan(nu):
        return np.exp(-0.5 * scaled**2)
    x = math.sqrt(2 * nu) * np.maximum(scaled, 1e-9)
    return np.where(scaled > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1.0)


@cache
def _curve(nu: float) -> tuple[np.ndarray, np.ndarray]:
    """The correlation, tabulated: the Bessel function would otherwise dominate the grid search."""
    scaled = np.geomspace(1e-3, 40, 3000)
    return scaled, correlation(scaled, nu)


@dataclass(frozen=True, eq=False)
class Correlogram:
    """The noise's correlation in a block, averaged over the pairs of voxels at each distance."""

    distances: np.ndarray  # (d,) mm, ascending
    empirical: np.ndarray  # (d,)
    pairs: np.ndarray  # (d,) how many
    index: np.ndarray  # each pair's place in those, in the order of `pdist`

    @classmethod
    def of(cls, points: np.ndarray, nulls: np.ndarray, coverage: np.ndarray, voxel_mm: float) -> "Correlogram":
        """`points` (size, 3) are in mm, and `nulls` (m, size) are maps of noise.

        Two voxels that lack different subjects look less correlated than they are, so the best observed count most.
        """
        pair_distances = pdist(points)
        bins = np.rint(pair_distances * (_DISTANCE_STEPS / voxel_mm)).astype(np.intp)
        counts = np.bincount(bins)
        index, pairs = (np.cumsum(counts > 0) - 1)[bins], counts[counts > 0]
        weight = (np.maximum(coverage / max(coverage.max(), 1e-9), 0.3) ** 8).astype(np.float32)
        scaled = nulls * (weight / np.maximum(np.linalg.norm(nulls, axis=0), 1e-6))
        products, weights = (
            np.bincount(index, squareform(square, checks=False))
            for square in (scaled.T @ scaled, np.outer(weight, weight))
        )
        return cls(np.bincount(index, pair_distances) / pairs, products / weights, pairs, index)


def fit_kernel(noise: Correlogram, voxel_mm: float, settings: Settings) -> tuple[Kernel, np.ndarray]:
    """The kernel of a block and its float32 matrix."""
    nus = (math.nan,) if settings.kernel != "matern" else (settings.nu,) if settings.nu else SMOOTHNESS
    rhos = np.array([settings.rho]) if settings.rho else RANGES * voxel_mm
    distances, empirical, pairs = noise.distances, noise.empirical, noise.pairs
    weighted = settings.kernel_fit == "weighted"
    # On a mesh, hardly two pairs are equally far apart, and the very nearest say little.
    near = slice(max(int(np.searchsorted(distances, voxel_mm)), 1))
    if not len(pairs) or (weighted and np.average(empirical[near], weights=pairs[near]) < WHITE_NOISE):
        rho, share = settings.rho or WHITE_RANGE * voxel_mm, 0.0
        nu = nus[0] if len(nus) == 1 else WHITE_SMOOTHNESS
    else:
        weights = pairs / np.maximum(distances, voxel_mm / 2) ** 3 if weighted else pairs.astype(float)
        curves = np.stack([np.interp(distances / rhos[:, None], *_curve(nu)) for nu in nus])
        # The paper's Frobenius fit has no nugget: it matches the kernel itself to the correlation.
        shares = np.ones(curves.shape[:2])
        if weighted:
            shares = np.clip(curves @ (weights * empirical) / np.maximum(curves**2 @ weights, 1e-300), 0, 1)
        errors = (shares[..., None] * curves - empirical) ** 2 @ weights
        best = np.unravel_index(np.argmin(errors), errors.shape)
        nu, rho, share = nus[best[0]], float(rhos[best[1]]), float(shares[best])
    nu *= settings.nu_scale

    fitted = correlation(distances / rho, nu).astype(np.float32)
    matrix = squareform(fitted[noise.index], checks=False)
    np.fill_diagonal(matrix, 1)
    # The plot pools distances into steps that grow with them.
    steps = np.unique(np.rint(np.log(np.maximum(distances / voxel_mm, 0.5)) / _SHOWN_STEP), return_inverse=True)[1]
    shown = (
        np.bincount(steps, pairs * values) / np.bincount(steps, pairs) for values in (distances, empirical, fitted)
    )
    return Kernel(settings.kernel, rho, nu, share, *shown), matrix
