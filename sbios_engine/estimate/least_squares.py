"""Least squares at every voxel on its observed subjects, and the null maps, from sums streamed over the batches.

Sizes: n subjects, k design columns, m null maps, and F fits: the plain one, then the weighted one if there is one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.covariance import MOST_EXCEPTIONS, Covariance
from sbios_engine.estimate.voxelwise import Voxelwise, compact
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

MOST_NULL_MAPS = 96
# Why a voxel is left out, by its code; 0 means that it is kept.
DROP_REASONS = {
    1: "observed in too few subjects",
    2: "too few observed subjects for the design",
    3: "the observed subjects can't separate the exposure from the other columns",
    4: "no variation between subjects",
    5: "too few subjects differ from the rest",
    6: "the values are vanishingly small",
}
UNSEPARATED, FEW_DIFFER, VANISHING = 3, 5, 6
FEWEST_DIFFERING = 5  # or a quarter of the observed subjects, if that is fewer
_ALIKE = 1e-4  # the others' range, as a share of the whole range, at which they count as not differing
_LEAST_SD = 1e-30  # whose reciprocal float32 can still work with
_SMALLEST_EIGENVALUE = 1e-8  # of a Gram matrix that is the identity for complete data
_SMALLEST_RESIDUAL = 1e-11  # share of the sum of squares: below it, the residual is float32 rounding
_BALANCED = 16  # patterns of noise
_CONTRASTS = 50  # a random stream


@dataclass(frozen=True, eq=False)
class Regression:
    """What is fitted at each voxel."""

    roots: np.ndarray  # (F, n) √weight
    whitened: np.ndarray  # (F, n, k) √weight · W R⁻¹, orthonormal, so that no covariate's units can spoil a solve
    unwhiten: np.ndarray  # (F, k, k) R⁻¹
    n_exposures: int
    min_coverage: float
    zero_fill: bool

    @classmethod
    def of(
        cls, design: np.ndarray, n_exposures: int, weights: np.ndarray | None, min_coverage: float, zero_fill: bool
    ) -> "Regression":
        """`design` (n, k) has a column of ones."""
        roots = np.sqrt([np.ones(len(design)), *([] if weights is None else [weights])])
        whitened, factor = np.linalg.qr(design * roots[..., None])
        return cls(roots, whitened, np.linalg.inv(factor), n_exposures, min_coverage, zero_fill)

    def null_contrasts(self, subjects: Sequence[str], seed: int, patterns: np.ndarray) -> np.ndarray:
        """Return (n, m) random contrasts that are orthogonal to the last fit's design. See `random_contrasts`.

        A subject's numbers follow their ID, so that the order of a table's rows changes nothing.
        """
        design = self.whitened[-1]
        n, k = design.shape
        drawn = np.random.default_rng([seed, _CONTRASTS]).standard_normal((n, min(n - k, MOST_NULL_MAPS)))
        drawn = drawn[np.argsort(np.argsort(subjects))]
        return np.ascontiguousarray(random_contrasts(drawn, design, patterns), np.float32)


def random_contrasts(drawn: np.ndarray, design: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Make the columns of `drawn` (n, m) orthonormal, and orthogonal to those of `design`, which are orthonormal.

    If they are too few to span the residuals, they would hold more or less of the noise that the brain shares as the
    seed fell. So they are then given just their share of the strongest directions in `patterns` (any, n).
    """
    q, r = np.linalg.qr(drawn - design @ (design.T @ drawn))
    contrasts, df = q * np.sign(np.diag(r)), len(design) - design.shape[1]
    if contrasts.shape[1] == df:
        return contrasts
    axes, sizes, _ = np.linalg.svd(patterns.T - design @ (design.T @ patterns.T), full_matrices=False)
    axes = axes[:, :_BALANCED][:, sizes[:_BALANCED] > 1e-4 * sizes[0]]
    held = axes.T @ contrasts
    left, _, right = np.linalg.svd(held, full_matrices=False)
    return contrasts + axes @ (np.sqrt(contrasts.shape[1] / df) * left @ right - held)


@dataclass(frozen=True, eq=False)
class VoxelFits:
    """A voxel that can't be fitted has its mean, no information about the exposures, and null values of 0."""

    plain: Voxelwise
    weighted: Voxelwise  # the plain fit, if there are no weights
    nulls: np.ndarray  # (m, p) float32: each row is a t map with this cohort's noise and no effect
    codes: np.ndarray  # (p,) in DROP_REASONS
    skewness: np.ndarray  # (p,) of the values over subjects; 0 where there are weights, as those need even values
    unknown: np.ndarray  # (k, p) whether a column can't be estimated from the observed subjects
    later_nulls: tuple[np.ndarray, ...] = ()  # in groups, each exposure after the first has noise of its own
    covariances: tuple[Covariance, ...] = ()  # of all k coefficients, for each fit

    def take(self, voxels: np.ndarray) -> "VoxelFits":
        nulls, *later = (maps.take(voxels, axis=1) for maps in (self.nulls, *self.later_nulls))
        fits, rest = (self.plain.take(voxels), self.weighted.take(voxels)), (self.codes, self.skewness, self.unknown)
        codes, skewness, unknown = (part[..., voxels] for part in rest)
        covariances = tuple(covariance.take(voxels) for covariance in self.covariances)
        return VoxelFits(*fits, nulls, codes, skewness, unknown, tuple(later), covariances)

    @classmethod
    def joined(cls, parts: list["VoxelFits"]) -> "VoxelFits":
        arrays = zip(*((p.nulls, p.codes, p.skewness, p.unknown, *p.later_nulls) for p in parts), strict=True)
        nulls, codes, skewness, unknown, *later = (np.concatenate(pieces, axis=-1) for pieces in arrays)
        plain, weighted = Voxelwise.joined([p.plain for p in parts]), Voxelwise.joined([p.weighted for p in parts])
        covariances = tuple(map(Covariance.joined, zip(*(p.covariances for p in parts), strict=True)))
        return cls(plain, weighted, nulls, codes, skewness, unknown, tuple(later), covariances)


class _Sums(NamedTuple):
    """y is measured from the voxel's first value, so that a large mean costs no precision. D is the whitened design."""

    shift: np.ndarray  # (p,) that first value
    used: np.ndarray  # (p,) observed subjects
    squares: np.ndarray  # (F, p) Σ w y²
    cubes: np.ndarray  # (p,) Σ y³, if there are no weights
    cross: np.ndarray  # (F, p, k) Σ √w y D
    absent_gram: np.ndarray  # (p, F, k, k) Σ D Dᵀ over missing subjects
    absent_contrasts: np.ndarray  # (p, k, m) Σ D Cᵀ over them, for the last fit
    extremes: np.ndarray  # (p, 2, FEWEST_DIFFERING) the greatest values of y and of −y, descending


def fit_voxels(
    batches: Batches, rows: np.ndarray, regression: Regression, contrasts: np.ndarray, pool: Pool, report: Report
) -> VoxelFits:
    """The one pass over the cohort, at the stored voxels `rows`."""
    width = int(np.clip(2**21 // regression.whitened.shape[-1] ** 2, 64, 2048))
    strips = [rows[start : start + width] for start in range(0, len(rows), width)]
    task = partial(_fit_strip, batches, regression, contrasts)
    parts, held = [], 0
    for part in pool.stage("Fitting each voxel", report, task, strips):
        held += sum(covariance.size for covariance in part.covariances)
        if held > MOST_EXCEPTIONS:
            part = replace(part, covariances=tuple(one.without_exceptions() for one in part.covariances))
        parts.append(part)
    return VoxelFits.joined(parts)


def _fit_strip(batches: Batches, regression: Regression, contrasts: np.ndarray, rows: np.ndarray) -> VoxelFits:
    return fit_slabs(batches.slabs(rows), len(rows), regression, contrasts)


def fit_slabs(
    slabs: Iterable[tuple[slice, np.ndarray]], size: int, regression: Regression, contrasts: np.ndarray
) -> VoxelFits:
    """The fit at `size` voxels. The slabs' values are overwritten."""
    (fits, n, k), m = regression.whitened.shape, contrasts.shape[1]
    sums = _Sums(
        np.full(size, np.nan),
        np.zeros(size, np.int64),
        np.zeros((fits, size)),
        np.zeros(size),
        np.zeros((fits, size, k)),
        np.zeros((size, fits, k, k)),
        np.zeros((size, k, m), np.float32),
        np.full((size, 2, FEWEST_DIFFERING), -np.inf),
    )
    nulls, filled = np.zeros((size, m), np.float32), np.zeros(size, np.int64)
    for subjects, values in slabs:
        if regression.zero_fill:
            missing = np.isnan(values)
            filled += missing.sum(axis=1)
            values[missing] = 0
        design, roots, own = regression.whitened[:, subjects].copy(), regression.roots[:, subjects], contrasts[subjects]
        columns = np.ascontiguousarray(design.swapaxes(1, 2) * roots[:, None])
        whole = design.swapaxes(1, 2) @ design, design[-1].T.astype(np.float32) @ own
        _accumulate(values, roots**2, design, columns, own, *whole, sums)
        nulls += values @ (own * roots[-1, :, None].astype(np.float32))

    count = sums.used - filled
    codes = np.where(count <= regression.min_coverage * n + 1e-9, 1, np.where(sums.used <= k, 2, 0))
    gram = np.eye(k) - sums.absent_gram.swapaxes(0, 1)
    patchy = np.flatnonzero((codes == 0) & (sums.used < n))
    inverse, rank, unknown = _invert(gram, patchy, regression.unwhiten[0])
    codes[unknown[: regression.n_exposures].any(axis=0)] = UNSEPARATED
    solution = np.einsum("fvij,fvj->fvi", inverse, sums.cross)
    residual = sums.squares - np.einsum("fvi,fvi->fv", solution, sums.cross)
    codes[(codes == 0) & (residual <= _SMALLEST_RESIDUAL * sums.squares).any(axis=0)] = 4
    codes[(codes == 0) & _few_differ(sums)] = FEW_DIFFER

    ones = np.einsum("fn,fnk->fk", regression.roots, regression.whitened)  # the solution for a constant image
    shift, total = np.nan_to_num(sums.shift), np.maximum(sums.used, 1)
    offset = sums.cross[0] @ ones[0] / total
    image_sd = np.sqrt(np.maximum(sums.squares[0] - total * offset**2, 0) / np.maximum(sums.used - 1, 1))
    codes[(codes == 0) & (image_sd < _LEAST_SD)] = VANISHING
    bad, short = codes > 0, rank < k
    image_sd[image_sd < _LEAST_SD] = 1
    df = np.maximum(sums.used - rank, 1)
    # What the observed subjects leave open is filled with their mean, and not with whichever value came first.
    open_part = ones[:, None] - np.einsum("fvij,fvjl,fl->fvi", inverse[:, short], gram[:, short], ones)
    solution[:, short] += offset[short, None] * open_part
    sd = np.where(bad, image_sd, np.sqrt(np.maximum(residual, 0) / df))
    solution[:, bad] = offset[bad, None] * ones[:, None]
    inverse[:, bad] = 1e12 * np.eye(k)
    each = []
    # Complete voxels share one covariance, and so do those that could not be fitted.
    kinds = np.where(bad, -2, np.where(sums.used == n, -1, np.arange(size)))
    _, firsts, slots = np.unique(kinds, return_index=True, return_inverse=True)
    for f, unwhiten in enumerate(regression.unwhiten):
        coefficients, corner = unwhiten @ (solution[f] + shift[:, None] * ones[f]).T, unwhiten[: regression.n_exposures]
        covariance = compact((corner @ inverse[f, firsts] @ corner.T).transpose(1, 2, 0), slots)
        maps = {"residual_sd": sd[f], "image_sd": image_sd, "mean": shift + offset, "count": count, "df": df}
        each.append(Voxelwise(coefficients, **covariance, **maps))
    # C is orthogonal to the whole design, so the fit on the observed subjects leaves Cᵀy plus that on the missing.
    nulls += np.einsum("vk,vkm->vm", solution[-1].astype(np.float32), sums.absent_contrasts)
    scale = np.where(bad, 0, np.sqrt((n - k) / df) / sd[-1])
    third = (sums.cubes - 3 * offset * sums.squares[0]) / total + 2 * offset**3
    skewness = third / image_sd**3 if fits == 1 else np.zeros(size)
    nulls = np.ascontiguousarray(nulls.T * scale, np.float32)
    # With no null maps, this is a first look at the noise, or part of a fit in groups.
    full = [Covariance.of(regression.unwhiten[f], ~bad & (sums.used < n), inverse[f]) for f in range(fits) if m]
    return VoxelFits(each[0], each[-1], nulls, codes, skewness, unknown, covariances=tuple(full))


def _invert(gram: np.ndarray, patchy: np.ndarray, unwhiten: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverses (F, p, k, k), which are I but at `patchy`; the ranks (p,); and the unknown columns (k, p).

    Where a small site is absent, its column is unknown, and a pseudo-inverse still gives the others.
    """
    size, k = gram.shape[1:3]
    inverse, rank, unknown = np.broadcast_to(np.eye(k), gram.shape).copy(), np.full(size, k), np.zeros((k, size), bool)
    rank[patchy] = (np.linalg.eigvalsh(gram[0, patchy]) >= _SMALLEST_EIGENVALUE).sum(axis=1)
    full, short = patchy[rank[patchy] == k], patchy[rank[patchy] < k]
    inverse[:, full] = np.linalg.inv(gram[:, full])
    values, vectors = np.linalg.eigh(gram[:, short])
    kept = np.arange(k) >= k - rank[short, None]
    inverse[:, short] = (vectors * (kept / np.where(kept, values, 1))[..., None, :]) @ vectors.swapaxes(-1, -2)
    columns = unwhiten / np.linalg.norm(unwhiten, axis=1, keepdims=True)
    unknown[:, short] = (np.linalg.norm(columns @ vectors[0] * ~kept[:, None], axis=2) > 1e-5).T
    return inverse, rank, unknown


def _few_differ(sums: _Sums) -> np.ndarray:
    """(p,) A t statistic that rests on a few subjects is large whenever they are unusual in the exposure."""
    nth = np.clip(sums.used // 4, 1, FEWEST_DIFFERING)
    high, low = np.maximum(sums.extremes, -1e300).swapaxes(0, 1)
    others, whole = (high + low)[np.arange(len(nth)), nth - 1], high[:, 0] + low[:, 0]
    middle = high[np.arange(len(nth)), nth - 1, None]
    differing = (np.abs(np.hstack([high, -low]) - middle) > _ALIKE * whole[:, None]).sum(axis=1)
    return (others <= _ALIKE * whole) & (differing < nth)


@compiled(fastmath={"reassoc", "contract"})
def _accumulate(
    values: np.ndarray,
    weights: np.ndarray,
    design: np.ndarray,
    columns: np.ndarray,
    contrasts: np.ndarray,
    whole_gram: np.ndarray,
    whole_contrasts: np.ndarray,
    sums: _Sums,
) -> None:
    """Add a slab (voxels, s) to the sums, and leave y in it, with 0 where missing.

    `design` (F, s, k) is D, and `columns` (F, k, s) is √w D transposed. The `whole` sums are over all s subjects.
    """
    fits, s, k = design.shape
    y, visit = np.empty(s), np.empty(s + 1, np.uint32)
    for v in range(len(values)):
        row = values[v]
        i = 0
        while np.isnan(sums.shift[v]) and i < s:
            sums.shift[v] = row[i]
            i += 1
        origin, seen, beyond = sums.shift[v], 0, 0
        high, low = sums.extremes[v, 0, -1], -sums.extremes[v, 1, -1]
        reach = sums.extremes[v, 0, 0] + sums.extremes[v, 1, 0]
        if high - low > 0.1 * reach:
            high, low = 10 * reach, -10 * reach  # many already differ, which only a far larger value could undo
        for i in range(s):
            here = row[i] == row[i]
            y[i] = row[i] - origin if here else 0.0
            seen += here
            beyond += here & ((y[i] > high) | (y[i] < low))
        if beyond:
            for side in range(2):
                kept = sums.extremes[v, side]
                for i in range(s):
                    value, at = y[i] * (1 - 2 * side), FEWEST_DIFFERING - 1
                    if value > kept[at] and row[i] == row[i]:
                        while at > 0 and value > kept[at - 1]:
                            kept[at] = kept[at - 1]
                            at -= 1
                        kept[at] = value
        sums.used[v] += seen
        if fits == 1:
            total = 0.0
            for i in range(s):
                total += y[i] * y[i] * y[i]
            sums.cubes[v] += total
        for f in range(fits):
            total = 0.0
            for i in range(s):
                total += weights[f, i] * y[i] * y[i]
            sums.squares[f, v] += total
            for a in range(k):
                total = 0.0
                for i in range(s):
                    total += columns[f, a, i] * y[i]
                sums.cross[f, v, a] += total
        if seen < s:
            # Visit the missing subjects or the observed ones, whichever are fewer.
            few_missing, count = 2 * seen > s, 0
            for i in range(s):
                visit[count] = i
                count += (row[i] != row[i]) == few_missing
            gram, leak, sign = sums.absent_gram[v], sums.absent_contrasts[v], 1.0 if few_missing else -1.0
            if not few_missing:
                for a in range(k):
                    for j in range(leak.shape[1]):
                        leak[a, j] += whole_contrasts[a, j]
                    for f in range(fits):
                        for b in range(k):
                            gram[f, a, b] += whole_gram[f, a, b]
            for at in range(count):
                i = visit[at]
                for a in range(k):
                    factor = np.float32(sign * design[fits - 1, i, a])
                    for j in range(leak.shape[1]):
                        leak[a, j] += factor * contrasts[i, j]
                    for f in range(fits):
                        for b in range(k):
                            gram[f, a, b] += sign * design[f, i, a] * design[f, i, b]
        for i in range(s):
            row[i] = y[i]


def standardise(values: np.ndarray, fitted: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Turn `values` (voxels, s) into (values − fitted) / sd in place, 0 where missing. Return where that is."""
    missing = np.isnan(values)
    values -= fitted
    values *= (1 / sd).astype(np.float32)[:, None]
    np.copyto(values, 0, where=missing)
    return missing
