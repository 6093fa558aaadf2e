"""Least squares at every voxel on its observed subjects, from sums streamed over the batches."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np

from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

# Why a voxel is left out, by its code; 0 means that it is kept.
DROP_REASONS = {
    1: "observed in too few subjects",
    2: "too few observed subjects for the design",
    3: "design not of full rank on the observed subjects",
    4: "no variation between subjects",
}
_SMALLEST_EIGENVALUE = 1e-8  # of a Gram matrix that is the identity for complete data
_SMALLEST_RESIDUAL = 1e-11  # share of the sum of squares: below it, the residual is float32 rounding


@dataclass(frozen=True, eq=False)
class _Problem:
    batches: Batches
    whitened: np.ndarray  # (n, k) W R⁻¹, orthonormal, so that no covariate's units can spoil a solve
    unwhiten: np.ndarray  # (k, k) R⁻¹
    n_exposures: int
    min_coverage: float
    zero_fill: bool


def fit_voxels(
    batches: Batches,
    rows: np.ndarray,
    design: np.ndarray,
    n_exposures: int,
    pool: Pool,
    report: Report,
    min_coverage: float = 0.0,
    zero_fill: bool = False,
) -> tuple[Voxelwise, np.ndarray]:
    """The fit at the stored voxels `rows`, and each one's code in DROP_REASONS. `design` has a column of ones.

    A voxel that can't be fitted gets its mean and no information about the exposures.
    """
    whitened, factor = np.linalg.qr(design)
    problem = _Problem(batches, whitened, np.linalg.inv(factor), n_exposures, min_coverage, zero_fill)
    width = int(np.clip(2**22 // design.shape[1] ** 2, 64, 2048))
    strips = [rows[start : start + width] for start in range(0, len(rows), width)]
    parts = list(pool.stage("Fitting each voxel", report, partial(_fit_strip, problem), strips))
    joined = {
        field.name: np.concatenate([getattr(fit, field.name) for fit, _ in parts], axis=-1)
        for field in dataclasses.fields(Voxelwise)
    }
    return Voxelwise(**joined), np.concatenate([codes for _, codes in parts])


def take(fit: Voxelwise, voxels: np.ndarray | slice) -> Voxelwise:
    return Voxelwise(**{field.name: getattr(fit, field.name)[..., voxels] for field in dataclasses.fields(fit)})


def _fit_strip(problem: _Problem, rows: np.ndarray) -> tuple[Voxelwise, np.ndarray]:
    (n, k), size, first = problem.whitened.shape, len(rows), slice(problem.n_exposures)
    shift, squares, cross = np.full(size, np.nan), np.zeros(size), np.zeros((size, k))
    gram, used, filled = np.zeros((size, k, k)), np.zeros(size, np.int64), np.zeros(size, np.int64)
    for subjects, values in problem.batches.slabs(rows):
        if problem.zero_fill:
            missing = np.isnan(values)
            filled += missing.sum(axis=1)
            values[missing] = 0
        design = np.ascontiguousarray(problem.whitened[subjects])
        _accumulate(
            values, design, np.ascontiguousarray(design.T), design.T @ design, shift, squares, cross, gram, used
        )

    count = used - filled
    codes = np.where(count <= problem.min_coverage * n + 1e-9, 1, np.where(used <= k, 2, 0))
    inverse = np.broadcast_to(np.eye(k), gram.shape).copy()
    patchy = np.flatnonzero((codes == 0) & (used < n))
    singular = np.linalg.eigvalsh(gram[patchy])[:, 0] < _SMALLEST_EIGENVALUE
    codes[patchy[singular]] = 3
    inverse[patchy[~singular]] = np.linalg.inv(gram[patchy[~singular]])
    solution = np.einsum("vij,vj->vi", inverse, cross)
    residual = squares - np.einsum("vi,vi->v", solution, cross)
    codes[(codes == 0) & (residual <= _SMALLEST_RESIDUAL * squares)] = 4

    ones = problem.whitened.sum(axis=0)  # the whitened coefficients of a constant image
    shift, total = np.nan_to_num(shift), np.maximum(used, 1)
    offset = cross @ ones / total
    image_sd = np.sqrt(np.maximum(squares - total * offset**2, 0) / np.maximum(used - 1, 1))
    df, bad = np.maximum(used - k, 1), codes > 0
    solution[bad] = offset[bad, None] * ones
    inverse[bad] = 1e12 * np.eye(k)
    corner = problem.unwhiten[first]
    return Voxelwise(
        coefficients=problem.unwhiten @ (solution + shift[:, None] * ones).T,
        covariance=(corner @ inverse @ corner.T).transpose(1, 2, 0),
        residual_sd=np.where(bad, image_sd, np.sqrt(np.maximum(residual, 0) / df)),
        image_sd=image_sd,
        mean=shift + offset,
        count=count,
        df=df,
    ), codes


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _accumulate(
    values: np.ndarray,
    design: np.ndarray,
    columns: np.ndarray,
    whole_gram: np.ndarray,
    shift: np.ndarray,
    squares: np.ndarray,
    cross: np.ndarray,
    gram: np.ndarray,
    used: np.ndarray,
) -> None:
    """Add a slab (voxels, s) to Σy², Wᵀy and WᵀW over observed subjects. `columns` is `design` (s, k) transposed.

    y is measured from the voxel's first value, so that a large mean costs no precision.
    """
    s, k = design.shape
    y = np.empty(s)
    for v in range(len(values)):
        row = values[v]
        i = 0
        while np.isnan(shift[v]) and i < s:
            shift[v] = row[i]
            i += 1
        origin, seen, total = shift[v], 0, 0.0
        for i in range(s):
            here = row[i] == row[i]
            y[i] = row[i] - origin if here else 0.0
            seen += here
            total += y[i] * y[i]
        used[v] += seen
        squares[v] += total
        for a in range(k):
            total = 0.0
            for i in range(s):
                total += columns[a, i] * y[i]
            cross[v, a] += total
        # Visit the missing subjects or the observed ones, whichever are fewer.
        subtract = 2 * seen > s
        if subtract:
            for a in range(k):
                for b in range(k):
                    gram[v, a, b] += whole_gram[a, b]
        if 0 < seen < s:
            sign = -1.0 if subtract else 1.0
            for i in range(s):
                if (row[i] != row[i]) == subtract:
                    for a in range(k):
                        for b in range(k):
                            gram[v, a, b] += sign * design[i, a] * design[i, b]


def standardise(values: np.ndarray, fitted: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Turn `values` (voxels, s) into (values − fitted) / sd in place, 0 where missing. Return where that is."""
    missing = np.isnan(values)
    values -= fitted
    values *= (1 / sd).astype(np.float32)[:, None]
    np.copyto(values, 0, where=missing)
    return missing


def to_residuals(values: np.ndarray, design: np.ndarray, fit: Voxelwise) -> np.ndarray:
    """`standardise` against the least-squares fit; `design` (s, k) has these subjects' rows."""
    return standardise(values, fit.coefficients.T.astype(np.float32) @ design.T.astype(np.float32), fit.residual_sd)
