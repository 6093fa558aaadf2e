"""What is concluded about one question, which is an exposure or several that are tested together."""

from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.calibration import Calibration
from sbios_engine.infer.shared_noise import Correction, LocalEstimate


@dataclass(frozen=True, eq=False)
class Inference(Contrast):
    """Its exposures share one δ."""

    whole_brain_p: float  # NaN if there was no test
    region_p: np.ndarray  # (regions,) family-wise corrected
    prior: np.ndarray  # (p,) π
    calibration: Calibration | None  # None if the p-values are not from null maps
    correction: Correction | None = None  # None if no noise was found to be shared
    local: LocalEstimate | None = None  # where it takes the weighted estimate's place

    def is_consistent(self, n_voxels: int) -> bool:
        count, vectors = len(self.exposures), [self.prior]
        if self.local:
            vectors += [self.local.variance, self.local.df, *self.local.coefficients]
        return self.factor.shape == (count, count) and all(vector.shape == (n_voxels,) for vector in vectors)


def reported_fit(weighted: Voxelwise, inferences: tuple[Inference, ...]) -> Voxelwise:
    """The weighted fit, with each local estimate in its exposures' place."""
    local = [(list(one.exposures), one.local) for one in inferences if one.local]
    if not local:
        return weighted
    n_exposures, _, p = weighted.covariance.shape
    coefficients, df = weighted.coefficients.copy(), np.broadcast_to(weighted.df, (n_exposures, p)).astype(float)
    covariance = weighted.covariance.copy()
    for members, estimate in local:
        coefficients[members] = estimate.coefficients
        covariance[np.ix_(members, members)] *= estimate.variance
        df[members] = estimate.df
    return replace(
        weighted, coefficients=coefficients, covariance=covariance, df=df if weighted.df.ndim > 1 else df.min(axis=0)
    )
