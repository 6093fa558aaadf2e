"""Stationary kernels, and their fit to a block's residual correlation."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from sbios_engine.basis.block import Kernel
from sbios_engine.compiling import compiled
from sbios_engine.settings import Settings

RANGES = np.geomspace(1, 30, 25)  # voxels
SMOOTHNESS = (0.25, 0.5, 1.0, 1.5, 2.5, 5.0)
# Where neighbours correlate below this, the noise says nothing of how smooth an effect is.
WHITE_NOISE = 0.05
WHITE_RANGE, WHITE_SMOOTHNESS = 10.0, 1.5
_DISTANCE_STEPS = 200  # distances within 1/200 of a voxel count as equal
_SHOWN_STEP, _FITTED_STEP = 0.06, 0.01  # in log distance
_MOST_FITTED = 500  # distances. A mesh has thousands, which are pooled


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
    bins: np.ndarray  # (d,) the distances in steps
    points: np.ndarray  # (dimensions, size) float32, in the same steps

    @classmethod
    def of(cls, points: np.ndarray, nulls: np.ndarray, coverage: np.ndarray, voxel_mm: float) -> "Correlogram":
        """`points` (size, 3) are in mm, and `nulls` (m, size) are maps of noise.

        Two voxels that lack different subjects look less correlated than they are, so the best observed count most.
        """
        steps = np.ascontiguousarray((points - points[0]).T * (_DISTANCE_STEPS / voxel_mm), np.float32)
        weight = (np.maximum(coverage / max(coverage.max(), 1e-9), 0.3) ** 8).astype(np.float32)
        scaled = nulls * (weight / np.maximum(np.linalg.norm(nulls, axis=0), 1e-6))
        sums = _sums_by_distance(steps, scaled.T @ scaled, weight, int(np.linalg.norm(np.ptp(steps, axis=1))) + 2)
        bins = np.flatnonzero(sums[:, 0])
        pairs, distances, products, weights = sums[bins].T
        return cls(distances / pairs * (voxel_mm / _DISTANCE_STEPS), products / weights, pairs, bins, steps)

    def pooled(self, values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Means of `values` (any, d) over steps that grow with the distance, and the pairs in each."""
        logs = np.log(np.maximum(self.bins / _DISTANCE_STEPS, 0.5))
        steps = np.unique(np.rint(logs / step), return_inverse=True)[1]
        pairs = np.bincount(steps, self.pairs)
        return np.array([np.bincount(steps, self.pairs * row) / pairs for row in values]), pairs

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """(size, size) float32, with `values` (d,) for the pairs at each distance and 1 on the diagonal."""
        table = np.ones(self.bins.max(initial=0) + 1, np.float32)
        table[self.bins] = values
        return _by_distance(self.points, table)


@compiled()
def _distances_from(points: np.ndarray, i: int, out: np.ndarray) -> None:
    """To as many of the first points as `out` holds."""
    out[:] = 0
    for axis in points:
        for j in range(len(out)):
            out[j] += (axis[j] - axis[i]) * (axis[j] - axis[i])
    for j in range(len(out)):
        out[j] = np.sqrt(out[j])


@compiled()
def _sums_by_distance(points: np.ndarray, products: np.ndarray, weight: np.ndarray, bins: int) -> np.ndarray:
    """(bins, 4) over the pairs at each distance: their number, distances, products and products of weights."""
    sums, distances = np.zeros((bins, 4)), np.empty(len(weight), np.float32)
    for i in range(len(weight)):
        _distances_from(points, i, distances[:i])
        for j in range(i):
            at = np.uint32(distances[j] + np.float32(0.5))
            sums[at, 0] += 1
            sums[at, 1] += distances[j]
            sums[at, 2] += products[i, j]
            sums[at, 3] += weight[i] * weight[j]
    return sums


@compiled()
def _by_distance(points: np.ndarray, table: np.ndarray) -> np.ndarray:
    matrix = np.empty((points.shape[1], points.shape[1]), np.float32)
    for i in range(len(matrix)):
        row = matrix[i]
        _distances_from(points, i, row)
        for j in range(len(row)):
            row[j] = table[np.uint32(row[j] + np.float32(0.5))]
        row[i] = 1
    return matrix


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
        if len(distances) > _MOST_FITTED:
            (distances, empirical), pairs = noise.pooled(np.array([distances, empirical]), _FITTED_STEP)
        weights = pairs / np.maximum(distances, voxel_mm / 2) ** 3 if weighted else pairs
        curves = np.stack([np.interp(distances / rhos[:, None], *_curve(nu)) for nu in nus])
        # The paper's Frobenius fit has no nugget: it matches the kernel itself to the correlation.
        shares = np.ones(curves.shape[:2])
        if weighted:
            shares = np.clip(curves @ (weights * empirical) / np.maximum(curves**2 @ weights, 1e-300), 0, 1)
        errors = (shares[..., None] * curves - empirical) ** 2 @ weights
        best = np.unravel_index(np.argmin(errors), errors.shape)
        nu, rho, share = nus[best[0]], float(rhos[best[1]]), float(shares[best])
    nu *= settings.nu_scale

    fitted = correlation(noise.distances / rho, nu)
    shown = noise.pooled(np.array([noise.distances, noise.empirical, fitted]), _SHOWN_STEP)[0]
    return Kernel(settings.kernel, rho, nu, share, *shown), noise.matrix(fitted)
