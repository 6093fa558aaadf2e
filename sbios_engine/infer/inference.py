"""What is concluded about one hypothesis: an exposure, or several that are tested together."""

import math
from dataclasses import dataclass, field

import numpy as np

from sbios_engine.estimate.robust import RobustErrors
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.calibration import Calibration
from sbios_engine.infer.prior_mean import PriorMean
from sbios_engine.infer.shared_noise import Correction, LocalEstimate


@dataclass(frozen=True)
class Hypothesis:
    """That some exposures have no effect."""

    exposures: tuple[int, ...]
    side: int = 0  # 1 or −1 to look only for an effect of that sign
    family: int = 1  # the number of such questions that p is corrected across


@dataclass(frozen=True, eq=False)
class Inference(Contrast):
    """Its exposures share one δ. All but `counts` and the whole-brain p is of the analysis that is reported."""

    whole_brain_p: float  # NaN if there was no test
    region_p: np.ndarray  # (regions,) family-wise corrected
    prior: np.ndarray  # (p,) π
    calibration: Calibration | None  # None if the p-values are not from null maps
    correction: Correction | None = None  # None if no shared noise was looked for, or found
    local: LocalEstimate | None = None  # if the local analysis is reported
    counts: dict[str, int] = field(default_factory=dict)  # what "total" and "local" select at 0.05, if they were run
    mean_p: float = math.nan  # of the mean z, corrected as the whole-brain p is
    mixtures: int = 999  # that the whole-brain p is ranked among
    prior_mean: PriorMean | None = None  # if the effect is widespread
    side: int = 0
    family: int = 1
    errors: RobustErrors | None = None  # if a few subjects carry the estimate, and the pooled variance will not do
    unskewed_p: np.ndarray | None = None  # (p,) each voxel's own, corrected for skew, if the values are lopsided

    def is_consistent(self, n_voxels: int) -> bool:
        count, vectors, maps = len(self.exposures), [self.prior], []
        if self.errors:
            vectors += [self.errors.factor]
        if self.local:
            vectors += [self.local.variance, self.local.df]
            maps += [self.local.coefficients]
        if self.prior_mean:
            maps += [self.prior_mean.mean, self.prior_mean.variance]
        return (
            self.factor.shape == (count, count)
            and all(vector.shape == (n_voxels,) for vector in vectors)
            and all(one.shape == (count, n_voxels) for one in maps)
        )


def adjusted_fit(weighted: Voxelwise, inferences: tuple[Inference, ...]) -> Voxelwise:
    """Return the weighted fit, with robust errors for the exposures that need them."""
    for one in inferences:
        weighted = one.errors.applied_to(weighted, one.exposures) if one.errors else weighted
    return weighted


def reported_fit(weighted: Voxelwise, inferences: tuple[Inference, ...]) -> Voxelwise:
    """Return the same, with each local estimate in its exposures' place."""
    for one in inferences:
        weighted = one.local.applied_to(weighted, one.exposures) if one.local else weighted
    return adjusted_fit(weighted, inferences)
