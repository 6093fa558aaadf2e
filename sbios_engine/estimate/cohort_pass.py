"""All that is asked of the subjects: their weights, the one pass over their images, and their influence."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.estimate.damage import Damage, measure_damage
from sbios_engine.estimate.grouped import MOST_CORRELATION, Grouped, fit_grouped
from sbios_engine.estimate.influence import Influence
from sbios_engine.estimate.least_squares import Regression, VoxelFits, fit_voxels
from sbios_engine.estimate.residual_maps import ResidualMaps
from sbios_engine.estimate.residuals import Sampling
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.estimate.weights import subject_weights, weight_rounds, weights_inflation, why_plain
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.space.space import Space
from sbios_engine.store.cohort import Cohort

_FEW_DF = 10
_MEASURING = "Measuring each subject's noise"


@dataclass(frozen=True, eq=False)
class CohortPass:
    """A design on a cohort, weighted if the settings ask for that and the data allow it."""

    design: Design
    rows: np.ndarray  # the stored voxels that are fitted
    sampling: Sampling
    regression: Regression
    influence: Influence
    why_plain: str | None
    grouped: list[Grouped]  # for each of the regression's fits; empty if rows are independent

    @classmethod
    def of(
        cls, cohort: Cohort, design: Design, rows: np.ndarray, settings: Settings, pool: Pool, report: Report
    ) -> "CohortPass":
        """It reads a sample of the stored voxels `rows`."""
        layout, (n, k) = cohort.layout, design.matrix.shape
        batches = cohort.batches_of(design)
        sampling = Sampling(batches, design.matrix, design.groups, layout.grid, layout.voxels, pool, report)
        regress = partial(
            Regression.of,
            design.matrix,
            design.terms.n_exposures,
            min_coverage=settings.min_coverage,
            zero_fill=settings.zero_fill,
        )
        regression, reason = regress(None), None
        sums = first = sampling.spread(_MEASURING, rows, regression)
        if settings.fits_noise and not (reason := why_plain(sums, min(n - k, int(design.units.max())))):
            for _ in range(weight_rounds(n)):
                regression = regress(subject_weights(sums, regression))
                sums = sampling.spread(_MEASURING, rows, regression)
        grouped = [
            Grouped.of(design, roots, float(np.clip(own.correlation, 0, MOST_CORRELATION)))
            for roots, own in zip(regression.roots, (first, sums), strict=False)
            if design.groups is not None
        ]
        return cls(design, rows, sampling, regression, Influence.of(design, regression, sums), reason, grouped)

    @property
    def weighted(self) -> bool:
        return len(self.regression.roots) > 1

    @property
    def df(self) -> np.ndarray:
        """(E,) at a complete voxel."""
        if self.grouped:
            return self.grouped[-1].complete.df
        n, k = self.design.matrix.shape
        return np.full(self.design.terms.n_exposures, float(n - k))

    def inflation(self, fitted: VoxelFits) -> float:
        """Return the factor on the weighted fit's standard errors that allows for its weights being estimated."""
        if not self.weighted:
            return 1.0
        patches = self.sampling.patches(self.rows)
        each = [weights_inflation(nulls, self.rows, patches) for nulls in (fitted.nulls, *fitted.later_nulls)]
        return float(np.sqrt(np.mean(each)))

    def fit(self, seed: int) -> VoxelFits:
        inputs, work = (self.sampling.batches, self.rows, self.regression), (self.sampling.pool, self.sampling.report)
        if self.grouped:
            exposures, patterns = range(self.design.terms.n_exposures), self.influence.sums.patch_means
            mixings = [self.grouped[-1].mixing(exposure, seed, patterns) for exposure in exposures]
            return fit_grouped(*inputs, self.grouped, mixings, *work)
        return fit_voxels(*inputs, self.null_contrasts(seed), *work)

    def null_contrasts(self, seed: int) -> np.ndarray:
        """Return the contrasts (n, m) of independent rows that give the null maps."""
        return self.regression.null_contrasts(self.design.subjects, seed, self.influence.sums.patch_means)

    def residuals(self, rows: np.ndarray, fit: Voxelwise) -> ResidualMaps:
        """Return a reader of the residuals of the weighted `fit`, whose voxels are stored at `rows`."""
        regression = self.regression
        return ResidualMaps.from_cohort(
            self.sampling.batches, rows, self.design.matrix, regression.roots[-1], fit, regression.zero_fill
        )

    def damage(self, rows: np.ndarray, space: Space, fit: Voxelwise) -> Damage | None:
        """At the stored voxels `rows`. In lopsided values, as of lesions, a patch far from the rest is no fault."""
        sums, sampling = self.influence.sums, self.sampling
        if sums.is_lopsided:
            return None
        return measure_damage(sampling.batches, rows, self.design, fit, space, sampling.pool, sampling.report)

    def warnings(self, exposures: tuple[int, ...], selected: np.ndarray, robust: bool) -> list[str]:
        """About the subjects, for exposures whose selected voxels are stored at the rows `selected`.

        With `robust` errors, unequal variance does no harm.
        """
        stage, found = "Measuring each subject's influence", []
        sums = self.sampling.within(stage, selected, self.regression) if len(selected) else None
        for exposure in exposures:
            found += self.influence.drivers(exposure, sums)
            if self.grouped and (df := self.df[exposure]) < _FEW_DF:
                found.append(
                    f"The standard error for {self.design.terms.names[exposure]} has only {df:.1f} degrees "
                    "of freedom, since few groups bear on it. Little can be found."
                )
            if not (self.weighted or self.grouped or robust):
                could = not why_plain(self.influence.sums, int(np.subtract(*self.sampling.design.shape)))
                remedy = " The default method weights each subject, and allows for this." if could else ""
                found += [text + remedy for text in self.influence.unequal_variance(exposure)]
        return found
