"""Each subject's residuals, summed over a sample of voxels. A few percent of them tell how noisy a subject is."""

from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.least_squares import Regression, fit_slabs, standardise
from sbios_engine.pool import Pool, Report
from sbios_engine.space.geometry import Geometry
from sbios_engine.store.batches import Batches

_PATCH = 128  # stored voxels, which are adjacent in the brain and in a batch
_FEWEST_PATCHES, _MOST_PATCHES, _VALUES = 32, 128, 2**23
_LOPSIDED = 0.6


@dataclass(frozen=True, eq=False)
class Patch:
    rows: np.ndarray  # in the store, ascending
    apart: np.ndarray  # (len(rows), any) the positions in `rows` of the voxels two away, or −1


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """r is the residual of the regression's last fit, times √weight and over its sd."""

    voxels: int  # that could be fitted
    lopsided: float  # the number of them whose values are lopsided over subjects
    seen: np.ndarray  # (n,) voxels observed
    squares: np.ndarray  # (n,) Σ r²
    pairs: np.ndarray  # (n,) pairs observed
    roughness: np.ndarray  # (n,) Σ over pairs of the squared difference of r, over its mean across subjects
    signed: np.ndarray  # (E, n) Σ r · sign(t)
    strength: np.ndarray  # (E,) Σ |t|
    within: np.ndarray  # (2,) Σ of r's products over pairs of rows in one group, and the number of pairs
    patch_means: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (patches, n) Σ r over √voxels

    @property
    def is_lopsided(self) -> bool:
        """Whether most voxels' values are, as those of lesions and counts."""
        return self.lopsided > self.voxels / 2

    @property
    def correlation(self) -> float:
        """Within groups, pooled over voxels."""
        return float(self.within[0] / max(self.within[1], 1) * self.seen.sum() / max(self.squares.sum(), 1e-300))

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        summed = [getattr(self, one.name) + getattr(other, one.name) for one in fields(self)[:-1]]
        return ResidualSums(*summed, np.vstack([self.patch_means, other.patch_means]))  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class Sampling:
    """Reads patches of some stored voxels."""

    batches: Batches
    design: np.ndarray
    groups: np.ndarray | None
    grid: Geometry
    voxels: np.ndarray  # every stored row's number on the grid
    pool: Pool
    report: Report

    def spread(self, stage: str, rows: np.ndarray, regression: Regression) -> ResidualSums:
        """Over patches spread evenly through `rows`. More are read while too few of their voxels can be fitted."""
        runs, wanted, stride = self._plan(rows)
        sums = self._sum(stage, runs[::stride], regression)
        for first in range(1, stride):
            if 2 * sums.voxels >= wanted * _PATCH:
                break
            sums += self._sum(stage, runs[first::stride], regression)
        return sums

    def patches(self, rows: np.ndarray) -> list[Patch]:
        """Return the patches that `spread` reads first."""
        runs, _, stride = self._plan(rows)
        return list(map(self._patch, runs[::stride]))

    def _plan(self, rows: np.ndarray) -> tuple[list[np.ndarray], int, int]:
        """Return `rows` cut into runs, how many of those are wanted, and the stride that gives about so many."""
        runs = np.array_split(np.sort(rows), -(-len(rows) // _PATCH))
        wanted = int(np.clip(_VALUES // (_PATCH * len(self.design)), _FEWEST_PATCHES, _MOST_PATCHES))
        return runs, wanted, max(len(runs) // wanted, 1)

    def _patch(self, rows: np.ndarray) -> Patch:
        return Patch(rows, self.grid.neighbours(self.voxels[rows], steps=2))

    def within(self, stage: str, rows: np.ndarray, regression: Regression) -> ResidualSums:
        """Over an even sample of `rows`, which may be scattered."""
        rows = np.sort(rows)
        runs = np.split(rows, np.flatnonzero(np.diff(rows // _PATCH)) + 1)
        return self._sum(stage, runs[:: -(-len(runs) // _FEWEST_PATCHES)], regression)

    def _sum(self, stage: str, runs: list[np.ndarray], regression: Regression) -> ResidualSums:
        patches = list(map(self._patch, runs))
        task = partial(_sum_patch, self.batches, self.design, self.groups, regression)
        parts = self.pool.stage(stage, self.report, task, patches)
        return sum(parts, next(parts))


def _sum_patch(
    batches: Batches, design: np.ndarray, groups: np.ndarray | None, regression: Regression, patch: Patch
) -> ResidualSums:
    values, n = batches.read(patch.rows), len(design)
    if regression.zero_fill:
        values[np.isnan(values)] = 0
    fitted = fit_slabs([(slice(0, n), values.copy())], len(values), regression, np.empty((n, 0), np.float32))
    fit, usable = fitted.weighted, fitted.codes == 0
    lopsided = _lopsided(values[usable][::4])
    values[~usable] = np.nan
    missing = standardise(values, fit.coefficients.T.astype(np.float32) @ design.T.astype(np.float32), fit.residual_sd)
    values *= regression.roots[-1].astype(np.float32)
    t = np.array([fit.t(e) * usable for e in range(regression.n_exposures)], np.float32)
    return ResidualSums(
        int(usable.sum()),
        float(lopsided.mean() * usable.sum()) if len(lopsided) else 0.0,
        len(values) - missing.sum(axis=0),
        np.einsum("vs,vs->s", values, values).astype(float),
        *_roughness(values, missing, patch.apart),
        (np.sign(t) @ values).astype(float),
        np.abs(t).sum(axis=1, dtype=float),
        np.zeros(2)
        if groups is None
        else np.array([_products(part[:: -(-part.size // 2**20)], groups) for part in (values, ~missing)]),
        values.sum(axis=0, keepdims=True) / np.float32(np.sqrt(len(values))),
    )


def independent_count(gram: np.ndarray) -> float:
    """Return how many independent values some maps of noise hold, from their products (m, m) with each other.

    Independent maps of ν independent values each have a mean squared correlation of 1 / ν.
    """
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    between = (gram / np.outer(lengths, lengths))[~np.eye(len(gram), dtype=bool)]
    return 1 / max(float(np.mean(between**2)), 1e-9) if between.size else 1.0


def _products(values: np.ndarray, groups: np.ndarray) -> float:
    """Σ over voxels, and over ordered pairs of rows in one group."""
    sizes, ordered = np.bincount(groups), values[:, np.argsort(groups, kind="stable")].astype(float)
    return float((np.add.reduceat(ordered, np.cumsum(sizes) - sizes, axis=1) ** 2).sum() - (ordered**2).sum())


def _lopsided(values: np.ndarray) -> np.ndarray:
    """Whether each row's median lies near its 10th or 90th percentile, as that of lesions and counts does."""
    ordered, last = np.sort(values, axis=1), np.isfinite(values).sum(axis=1) - 1
    low, middle, high = (ordered[np.arange(len(last)), np.rint(q * last).astype(int)] for q in (0.1, 0.5, 0.9))
    return np.abs((high - middle) - (middle - low)) >= _LOPSIDED * (high - low)


@compiled(fastmath={"reassoc", "contract"})
def _roughness(residuals: np.ndarray, missing: np.ndarray, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = residuals.shape[1]
    pairs, roughness, squares = np.zeros(n), np.zeros(n), np.empty(n, np.float32)
    for a in range(len(apart)):
        for b in apart[a]:
            if b <= a:
                continue
            total, both = 0.0, 0
            for i in range(n):
                seen = not (missing[a, i] | missing[b, i])
                squares[i] = (residuals[a, i] - residuals[b, i]) ** 2 * seen
                total += squares[i]
                both += seen
            # Voxels that are copies of each other, as after upsampling, differ by rounding alone.
            if total > 1e-8 * both:
                scale = both / total
                for i in range(n):
                    roughness[i] += squares[i] * scale
                    pairs[i] += not (missing[a, i] | missing[b, i])
    return pairs, roughness
