"""Least squares for many designs in one pass, each on its own subjects and at each voxel on those observed.

Sizes: n subjects in the pass, p voxels, and a design's k columns, of which E are exposures.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy import sparse

from sbios_engine.compiling import compiled
from sbios_engine.estimate.voxelwise import Contrast
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

_STRIP = 2048  # voxels in a task
_SMALLEST_PIVOT = 1e-8  # of a Gram matrix that is the identity for complete data
_SMALLEST_RESIDUAL = 1e-11  # share of the sum of squares: below it, the residual is float32 rounding


@dataclass(frozen=True, eq=False)
class PaddedDesign:
    """A weighted design on some of the pass's subjects, with zeros for the others."""

    present: np.ndarray  # (n,) bool
    columns: np.ndarray  # (n, k) orthonormal, with the exposures' directions last
    contrast: Contrast  # whose factor turns the exposures' coefficients into those directions'

    @classmethod
    def of(cls, matrix: np.ndarray, n_exposures: int, present: np.ndarray, roots: np.ndarray) -> "PaddedDesign":
        """`matrix` has its exposures first, and a row for each subject `present`. `roots` (n,) are √weight."""
        basis, triangle = np.linalg.qr(np.roll(matrix, -n_exposures, axis=1) * roots[present, None])
        signs, columns = np.sign(np.diag(triangle)), np.zeros((len(present), matrix.shape[1]))
        columns[present] = basis * signs
        factor = (triangle * signs[:, None])[-n_exposures:, -n_exposures:]
        return cls(present, columns, Contrast(tuple(range(n_exposures)), factor))

    @property
    def directions(self) -> np.ndarray:
        """(n, E) the exposures, less all that the confounders explain."""
        return self.columns[:, -len(self.contrast.exposures) :]


@dataclass(frozen=True, eq=False)
class DirectionFits:
    """A design's fit along its exposures' directions, with the confounders taken out at each voxel.

    Each voxel has its own unit, so that float32 holds the squares of any image.
    """

    cross: np.ndarray  # (E, p) the directions' products with the values
    inverse: np.ndarray  # (E, E, p) of their Gram matrix
    residual: np.ndarray  # (p,) the weighted sum of squares
    count: np.ndarray  # (p,) observed subjects
    df: np.ndarray  # (p,) 0 where the exposures can't be estimated

    @classmethod
    def empty(cls, e: int, p: int) -> "DirectionFits":
        cross, inverse, residual = (np.empty(shape, np.float32) for shape in ((e, p), (e, e, p), p))
        return cls(cross, inverse, residual, np.empty(p, np.int32), np.empty(p, np.int32))

    def take(self, voxels: np.ndarray) -> "DirectionFits":
        return DirectionFits(*(getattr(self, field.name)[..., voxels] for field in fields(self)))

    @property
    def solution(self) -> np.ndarray:
        return np.einsum("abp,bp->ap", self.inverse, self.cross, dtype=float)


def bytes_for(n: int, k: int, n_exposures: int, n_voxels: int) -> int:
    """What one design adds to the memory of a pass."""
    return 8 * (n + _STRIP) * (k + 2) * (k + 3) // 2 + 4 * n_voxels * (n_exposures**2 + n_exposures + 3)


def fit_designs(
    batches: Batches,
    rows: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    roots: np.ndarray,
    designs: list[PaddedDesign],
    pool: Pool,
    report: Report,
) -> list[DirectionFits]:
    """At the stored voxels `rows`, which ascend. Values are taken from `centres` in units of `scales`, both (p,)."""
    factors = _Factors(
        np.hstack([one.columns * roots[:, None] for one in designs]),
        np.column_stack([one.present * roots**2 for one in designs]),
        np.hstack([_products(one) for one in designs]),
        [(int(one.present.sum()), one.columns.shape[1], len(one.contrast.exposures)) for one in designs],
    )
    places = [slice(start, start + _STRIP) for start in range(0, len(rows), _STRIP)]
    strips = [(rows[place], centres[place], scales[place]) for place in places]
    parts = pool.stage("Fitting each exposure", report, partial(_fit_strip, batches, factors), strips)
    found = [DirectionFits.empty(e, len(rows)) for _, _, e in factors.shapes]
    for place, part in zip(places, parts, strict=True):
        for whole, arrays in zip(found, part, strict=True):
            for field, values in zip(fields(whole), arrays, strict=True):
                getattr(whole, field.name)[..., place] = values
    return found


@dataclass(frozen=True, eq=False)
class _Factors:
    """Every design's columns side by side, so that a slab takes three matrix products."""

    of_values: np.ndarray  # (n, Σ k)
    of_squares: np.ndarray  # (n, designs)
    of_gaps: np.ndarray  # (n, Σ 1 + k(k + 1)/2)
    shapes: list[tuple[int, int, int]]  # each design's subjects, k and E


def _products(design: PaddedDesign) -> np.ndarray:
    """What each subject adds to the count, and to the lower triangle of the Gram matrix."""
    first, second = np.tril_indices(design.columns.shape[1])
    return np.column_stack([design.present, design.columns[:, first] * design.columns[:, second]])


def _fit_strip(batches: Batches, factors: _Factors, strip: tuple[np.ndarray, ...]) -> list[tuple[np.ndarray, ...]]:
    rows, centres, scales = strip
    cross, squares, absent = (
        np.zeros((len(rows), one.shape[1])) for one in (factors.of_values, factors.of_squares, factors.of_gaps)
    )
    for subjects, slab in batches.slabs(rows):
        missing, values = np.isnan(slab), slab - centres[:, None]
        np.copyto(values, 0, where=missing)
        cross += values @ factors.of_values[subjects]
        squares += np.square(values, out=values) @ factors.of_squares[subjects]
        patchy = np.flatnonzero(missing.any(axis=1))
        absent[patchy] += sparse.csr_array(missing[patchy]) @ factors.of_gaps[subjects]
    cross /= scales[:, None]
    squares /= scales[:, None] ** 2
    found, column, gap = [], 0, 0
    for number, (n, k, e) in enumerate(factors.shapes):
        width = 1 + k * (k + 1) // 2
        own, gaps = cross[:, column : column + k].copy(), absent[:, gap : gap + width].copy()
        found.append(_solve(own, squares[:, number].copy(), gaps, n, e))
        column, gap = column + k, gap + width
    return found


@compiled(error_model="numpy")
def _solve(cross: np.ndarray, squares: np.ndarray, absent: np.ndarray, n: int, e: int) -> tuple[np.ndarray, ...]:
    """The fields of `DirectionFits`, by Gaussian elimination, which passes over a confounder that is unknown."""
    size, k = cross.shape
    own, inverse, residual = np.zeros((e, size)), np.zeros((e, e, size)), np.zeros(size)
    count, df = np.zeros(size, np.int32), np.zeros(size, np.int32)
    gram, unit, first = np.empty((k + 1, k + 1)), np.empty((e, e)), k - e
    for v in range(size):
        at = 1
        for a in range(k):
            gram[k, a] = cross[v, a]
            for b in range(a + 1):
                gram[a, b] = (a == b) - absent[v, at]
                at += 1
        gram[k, k], count[v] = squares[v], n - round(absent[v, 0])
        rank, separated = 0, True
        for j in range(k):
            if j == first:
                for a in range(e):
                    own[a, v] = gram[k, first + a]
            if gram[j, j] < _SMALLEST_PIVOT:
                separated = separated and j < first
                continue
            rank += 1
            for a in range(j + 1, k + 1):
                if gram[a, j] != 0:
                    ratio = gram[a, j] / gram[j, j]
                    for b in range(j + 1, a + 1):
                        gram[a, b] -= ratio * gram[b, j]
        if not separated or count[v] <= k or gram[k, k] <= _SMALLEST_RESIDUAL * squares[v]:
            continue
        residual[v], df[v] = gram[k, k], count[v] - rank
        # The exposures' corner is L D Lᵀ, and `unit` becomes L⁻¹.
        for a in range(e):
            for b in range(a + 1):
                unit[a, b] = a == b
                for c in range(b, a):
                    unit[a, b] -= gram[first + a, first + c] / gram[first + c, first + c] * unit[c, b]
            for b in range(a + 1):
                for c in range(a + 1):
                    inverse[b, c, v] += unit[a, b] * unit[a, c] / gram[first + a, first + a]
    return own, inverse, residual, count, df
