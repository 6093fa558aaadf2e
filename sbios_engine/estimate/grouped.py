"""The pass over a cohort whose rows come in groups. It gives what `least_squares` does, from whole groups."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.errors import InputError
from sbios_engine.estimate.least_squares import (
    MOST_NULL_MAPS,
    UNSEPARATED,
    Regression,
    VoxelFits,
    fit_slabs,
    random_contrasts,
)
from sbios_engine.estimate.sandwich import GroupLayout, Pattern, arrange, complete_pattern, fit_groups, whitening
from sbios_engine.estimate.voxelwise import Voxelwise, compact
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

MOST_CORRELATION = 0.95
_STRIP_VALUES, _PIECE_VALUES = 2**24, 2**21  # read at once, and fitted at once
_TELLING = 0.15  # of the typical group's share in an estimate: one with less shows another kind of noise
_FEWEST_NULL_MAPS, _FEW_GROUPS = 2, 6  # among so few groups, none can be spared
_MIXING = 52  # a random stream


@dataclass(frozen=True, eq=False)
class Grouped:
    """One weighting of a design in groups."""

    order: np.ndarray  # (n,) the rows, as the layout has them
    layout: GroupLayout
    unwhiten: np.ndarray  # (k, k) from the layout's coordinates to the design's
    complete: Pattern
    ones: np.ndarray  # (k,) the solution for a constant image

    @classmethod
    def of(cls, design: Design, roots: np.ndarray, correlation: float) -> "Grouped":
        order, runs, members, group = arrange(design.units)
        sizes, weighted = np.bincount(group), (design.matrix * roots[:, None])[order]
        taken = _by_group(group, weighted) * (whitening(sizes, correlation) / sizes)[:, None]
        unwhiten = np.linalg.inv(np.linalg.qr(weighted - taken[group]).R)
        columns, corner = map(np.ascontiguousarray, ((weighted @ unwhiten).T, unwhiten[: design.terms.n_exposures]))
        layout = GroupLayout(runs, members, group, roots[order], columns, corner, correlation)
        complete = complete_pattern(layout)
        if not complete.df.all():
            raise InputError(
                f"The effect of {design.terms.names[complete.df.argmin()]} rests on a single group, so nothing shows "
                "how it would differ in another. Merge rare levels, or leave that term out.",
                "exposure",
            )
        return cls(order, layout, unwhiten, complete, np.linalg.lstsq(columns.T, layout.roots)[0])

    @property
    def whitened_design(self) -> np.ndarray:
        """(n, k) whose noise has the variance of one weighted row."""
        return self.complete.whitened.T @ np.linalg.inv(self.unwhiten) / np.sqrt(1 - self.layout.correlation)

    def df_ratio(self, exposures: tuple[int, ...]) -> float:
        """For complete data, the df of these exposures' joint test over the least of their own.

        It is that of the Wishart matrix whose entries vary as much, in all, as the robust covariance's do (Tipton and
        Pustejovsky's approximate Hotelling test).
        """
        members, group = list(exposures), self.layout.group
        corner = self.layout.corner[members]
        a = np.linalg.solve(np.linalg.cholesky(corner @ corner.T), self.complete.adjusted[members])
        # Between groups g and h, the scores' covariance is own[g] if they are one, less tied[g] tied[h]ᵀ.
        own = np.stack([_by_group(group, (a * row).T) for row in a], axis=1)
        tied = np.stack([_by_group(group, (row * self.complete.whitened).T) for row in a], axis=1)
        explained, flat = tied @ tied.swapaxes(1, 2), tied.reshape(len(tied), -1)
        products = (flat.T @ flat).reshape(*tied.shape[1:], *tied.shape[1:])
        own_trace, explained_trace = np.einsum("gss->g", own), np.einsum("gss->g", explained)
        variance = np.einsum("satb,tasb->", products, products) + (own * (own - 2 * explained)).sum()
        variance += (products**2).sum() + own_trace @ (own_trace - 2 * explained_trace)
        return float(len(a) * (len(a) + 1) / variance / self.complete.df[members].min())

    def mixing(self, exposure: int, seed: int, patterns: np.ndarray) -> np.ndarray:
        """(G, m) mixtures of the groups' scores that are uncorrelated, and each as noisy as the estimate.

        `patterns` (any, n) are of the rows' residuals, as `random_contrasts` takes them.
        """
        a, group = self.complete.adjusted[exposure], self.layout.group
        lengths = np.sqrt(np.bincount(group, a**2))
        telling = np.flatnonzero(
            lengths > (_TELLING if len(lengths) > _FEW_GROUPS else 1e-6) * np.sqrt(np.mean(lengths**2))
        )
        # The directions in which the scores are tied to the fit.
        tied = _by_group(group, (a * self.complete.whitened).T)[telling] / lengths[telling, None]
        axes, sizes, _ = np.linalg.svd(tied, full_matrices=False)
        axes = axes[:, sizes > 1e-6]
        m = min(len(telling) - axes.shape[1], MOST_NULL_MAPS)
        if m < _FEWEST_NULL_MAPS:
            raise InputError(
                f"Only {len(telling)} groups bear on an exposure, which is too few to measure the noise beside the "
                "design's columns. Add groups or leave terms out.",
                "groups",
            )
        drawn = np.random.default_rng([seed, _MIXING]).standard_normal((len(telling), m))
        scores = _by_group(group, (a * patterns[:, self.order]).T)[telling] / lengths[telling, None]
        contrasts = random_contrasts(drawn, axes, scores.T)
        mixing = np.zeros((len(lengths), m), np.float32)
        mixing[telling] = contrasts / lengths[telling, None] * np.linalg.norm(self.layout.corner[exposure])
        return mixing

    def fit(self, values: np.ndarray, like: Voxelwise, voxels: np.ndarray) -> tuple[Voxelwise, np.ndarray, np.ndarray]:
        """`like` with `voxels` fitted by groups; the scores (E, p, G); and 1 / se (E, p), or 0 where it failed."""
        pattern = Pattern(*(part.copy() for part in self.complete))
        solution, squares, scores, df = fit_groups(self.layout, pattern, values, like.mean, voxels)
        covariance = np.einsum("apg,bpg->abp", scores, scores)
        variance = np.einsum("aap->ap", covariance)
        least = 1e-11 * squares * (self.layout.corner**2).sum(axis=1, keepdims=True) / values.shape[1]
        done = (df > 0).all(axis=0) & (variance > least).all(axis=0)
        sd = np.where(done, np.sqrt(squares / like.df / (1 - self.layout.correlation)), like.image_sd)
        coefficients = self.unwhiten @ (solution * done[:, None] + like.mean[:, None] * self.ones).T
        unknown = 1e12 * (self.layout.corner @ self.layout.corner.T)[..., None]
        covariance = np.where(done, covariance / sd**2, unknown)
        fit = replace(like, coefficients=coefficients, residual_sd=sd, df=np.maximum(df, 1))
        fit = replace(fit, **compact(covariance, np.arange(len(sd))))
        return fit, scores, np.divide(done, np.sqrt(variance), np.zeros_like(variance), where=done)


def _by_group(group: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(group, column) for column in rows.T])


def fit_grouped(
    batches: Batches,
    rows: np.ndarray,
    regression: Regression,
    each: list[Grouped],
    mixings: list[np.ndarray],
    pool: Pool,
    report: Report,
) -> VoxelFits:
    """`each` has the regression's fits. A strip of voxels is held whole, since residuals need its estimates first."""
    width = int(np.clip(_STRIP_VALUES // len(batches.chosen), 16, 2048))
    strips = [rows[start : start + width] for start in range(0, len(rows), width)]
    # Which voxels can be fitted does not depend on the weights.
    plain = replace(
        regression, roots=regression.roots[:1], whitened=regression.whitened[:1], unwhiten=regression.unwhiten[:1]
    )
    task = partial(_fit_strip, batches, plain, each, mixings)
    return VoxelFits.joined(list(pool.stage("Fitting each voxel", report, task, strips)))


def _fit_strip(
    batches: Batches, regression: Regression, each: list[Grouped], mixings: list[np.ndarray], rows: np.ndarray
) -> VoxelFits:
    values = batches.read(rows)
    pieces = np.array_split(values, min(-(-values.size * regression.n_exposures // _PIECE_VALUES), len(rows)))
    return VoxelFits.joined([_fit_piece(piece, regression, each, mixings) for piece in pieces])


def _fit_piece(values: np.ndarray, regression: Regression, each: list[Grouped], mixings: list[np.ndarray]) -> VoxelFits:
    n, ordered = values.shape[1], values.take(each[0].order, axis=1)
    alone = fit_slabs([(slice(0, n), values)], len(values), regression, np.empty((n, 0), np.float32))
    like = alone.plain
    if regression.zero_fill:
        ordered[np.isnan(ordered)] = 0
    voxels = np.flatnonzero(alone.codes == 0)
    voxels = voxels[np.argsort(-like.count[voxels], kind="stable")]
    fits, codes = [], alone.codes.copy()
    for grouped in each:
        fit, scores, precision = grouped.fit(ordered, like, voxels)
        codes[(codes == 0) & (precision[0] == 0)] = UNSEPARATED
        fits.append(fit)
    scaled = np.multiply(scores, precision[..., None], out=np.empty(scores.shape, np.float32), casting="same_kind")
    nulls = [np.ascontiguousarray((own @ mixing).T) for mixing, own in zip(mixings, scaled, strict=True)]
    skewness = alone.skewness * (len(each) == 1)
    return VoxelFits(fits[0], fits[-1], nulls[0], codes, skewness, alone.unknown, tuple(nulls[1:]))
