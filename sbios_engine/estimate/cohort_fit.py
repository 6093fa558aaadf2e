"""All that is asked of the subjects: their weights, the one pass over their images, and their influence."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.estimate.influence import Influence
from sbios_engine.estimate.least_squares import Fitted, Regression, fit_voxels
from sbios_engine.estimate.residuals import Sampling
from sbios_engine.estimate.voxelwise import Contrast
from sbios_engine.estimate.weights import subject_weights, weight_rounds, why_plain
from sbios_engine.inputs.tables.design import Design
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort

_MEASURING = "Measuring each subject's noise"


@dataclass(frozen=True, eq=False)
class CohortFit:
    """A design on a cohort, weighted if the settings ask for that and the data allow it."""

    sampling: Sampling
    regression: Regression
    influence: Influence
    why_plain: str | None

    @classmethod
    def of(
        cls, cohort: Cohort, design: Design, rows: np.ndarray, settings: Settings, pool: Pool, report: Report
    ) -> "CohortFit":
        """It reads a sample of the stored voxels `rows`."""
        layout, (n, k) = cohort.layout, design.matrix.shape
        sampling = Sampling(cohort.batches(design.subjects), design.matrix, layout.grid, layout.voxels, pool, report)
        regress = partial(
            Regression.of,
            design.matrix,
            design.terms.n_exposures,
            min_coverage=settings.min_coverage,
            zero_fill=settings.zero_fill,
        )
        regression, reason = regress(None), None
        sums = sampling.spread(_MEASURING, rows, regression)
        if settings.fits_noise and not (reason := why_plain(sums, n - k)):
            for _ in range(weight_rounds(n)):
                regression = regress(subject_weights(sums, regression))
                sums = sampling.spread(_MEASURING, rows, regression)
        return cls(sampling, regression, Influence.of(design, regression, sums), reason)

    @property
    def weighted(self) -> bool:
        return len(self.regression.roots) > 1

    @property
    def weighted_design(self) -> np.ndarray:
        return self.sampling.design * self.regression.roots[-1, :, None]

    def lopsidedness(self, contrast: Contrast) -> np.ndarray:
        """(Eg, 1) a score's skewness under the null, for each unit of the values'. A mean's is of another kind."""
        directions = (
            contrast.factor @ (self.regression.unwhiten[-1] @ self.regression.whitened[-1].T)[list(contrast.exposures)]
        )
        return (directions**3).sum(axis=1, keepdims=True) * (not self.influence.design.terms.one_sample)

    def at(self, rows: np.ndarray, seed: int) -> Fitted:
        sampling, contrasts = self.sampling, self.regression.null_contrasts(self.influence.design.subjects, seed)
        return fit_voxels(sampling.batches, rows, self.regression, contrasts, sampling.pool, sampling.report)

    def warnings(self, exposures: tuple[int, ...], selected: np.ndarray) -> list[str]:
        """About the subjects, for exposures whose selected voxels are stored at the rows `selected`."""
        stage, found = "Measuring each subject's influence", []
        sums = self.sampling.within(stage, selected, self.regression) if len(selected) else None
        for exposure in exposures:
            found += self.influence.drivers(exposure, sums)
            if not self.weighted:
                could = not why_plain(self.influence.sums, int(np.subtract(*self.sampling.design.shape)))
                remedy = " The default method weights each subject, and allows for this." * could
                found += [text + remedy for text in self.influence.unequal_variance(exposure)]
        return found
