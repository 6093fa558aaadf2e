"""Stationary kernels, and their fit to a block's residual correlation."""

import math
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
_MOST_SHOWN = 60  # distances kept for the plot of the fit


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


def fit_kernel(
    points: np.ndarray, residuals: np.ndarray, observed: np.ndarray, voxel_mm: float, settings: Settings
) -> tuple[Kernel, np.ndarray]:
    """The kernel of a block and its float32 matrix (m, m).

    `points` (m, 3) are in mm. `residuals` (m, subjects) are 0 where `observed` is False.
    """
    nus = (math.nan,) if settings.kernel != "matern" else (settings.nu,) if settings.nu else SMOOTHNESS
    rhos = np.array([settings.rho]) if settings.rho else RANGES * voxel_mm
    pair_distances = pdist(points)
    bins = np.rint(pair_distances * (_DISTANCE_STEPS / voxel_mm)).astype(np.intp)
    pairs = np.bincount(bins)
    used = np.flatnonzero(pairs)
    distances = np.bincount(bins, pair_distances)[used] / pairs[used]
    empirical = np.bincount(bins, _pair_correlations(residuals, observed))[used] / pairs[used]

    weighted = settings.kernel_fit == "weighted"
    if not len(used) or (weighted and empirical[0] < WHITE_NOISE):
        rho, share = settings.rho or WHITE_RANGE * voxel_mm, 0.0
        nu = nus[0] if len(nus) == 1 else WHITE_SMOOTHNESS
    else:
        weights = pairs[used] / distances**3 if weighted else pairs[used].astype(float)
        curves = np.stack([np.interp(distances / rhos[:, None], *_curve(nu)) for nu in nus])
        # The paper's Frobenius fit has no nugget: it matches the kernel itself to the correlation.
        shares = np.ones(curves.shape[:2])
        if weighted:
            shares = np.clip(curves @ (weights * empirical) / np.maximum(curves**2 @ weights, 1e-300), 0, 1)
        errors = (shares[..., None] * curves - empirical) ** 2 @ weights
        best = np.unravel_index(np.argmin(errors), errors.shape)
        nu, rho, share = nus[best[0]], float(rhos[best[1]]), float(shares[best])
    nu *= settings.nu_scale

    by_bin = np.zeros(len(pairs), np.float32)
    by_bin[used] = correlation(distances / rho, nu)
    matrix = squareform(by_bin[bins], checks=False)
    np.fill_diagonal(matrix, 1)
    shown = np.unique(np.geomspace(1, len(used), _MOST_SHOWN).astype(int) - 1) if len(used) else used
    kernel = Kernel(settings.kernel, rho, nu, share, distances[shown], empirical[shown], by_bin[used][shown])
    return kernel, matrix


def _pair_correlations(residuals: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Correlation of each pair of voxels over the subjects that have both, in the order of `pdist`."""
    products = residuals @ residuals.T
    patchy = np.flatnonzero(~observed.all(axis=1))
    if len(patchy):
        each = observed.sum(axis=1, dtype=np.float32)
        both, seen = np.minimum.outer(each, each), observed[patchy].astype(np.float32)
        both[np.ix_(patchy, patchy)] = seen @ seen.T
        products /= np.maximum(both, 1)
    scale = 1 / np.sqrt(np.maximum(np.diag(products), 1e-12))
    products *= scale
    products *= scale[:, None]
    return squareform(products, checks=False)
