"""The z maps that the total and the local analysis see."""

from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened, normal_scores, without_skew
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.analysis import Analysis, Analyst
from sbios_engine.infer.shared_noise import Correction, LocalEstimate, remove_shared_noise
from sbios_engine.space.space import Space

_LEAST_CORRECTION = 0.1  # of the full one; with less, the local analysis would only repeat the total one


@dataclass(frozen=True, eq=False)
class Estimated:
    """The weighted estimate of exposures that are tested as one, and its noise."""

    fit: Voxelwise
    contrast: Contrast
    nulls: np.ndarray  # (m, p)
    df: float  # at a complete voxel
    robust: bool  # its covariance is, as in groups
    skewness: np.ndarray  # (p,)
    shares: np.ndarray  # (Eg, n) as `Estimates.shares`
    side: int = 0  # 1 or −1 to look only for an effect of that sign

    @classmethod
    def of(cls, estimates: Estimates, exposures: tuple[int, ...], side: int = 0) -> "Estimated":
        fits, contrast = estimates.fits, estimates.contrast(exposures)
        return cls(
            replace(fits.weighted, df=fits.df_of(exposures, weighted=True)),
            contrast,
            estimates.null_maps(exposures),
            estimates.df(exposures),
            fits.groups is not None,
            estimates.noise.skewness,
            estimates.shares(contrast),
            side,
        )


@dataclass(frozen=True, eq=False)
class Look:
    t: np.ndarray  # (Eg, p)
    z: np.ndarray  # standard normal where there is no effect; in a one-sided test, positive on that side
    allowed: np.ndarray  # (p,) the voxels that may pass
    local: LocalEstimate | None = None
    applied: float = 0.0  # the share of the full correction

    @classmethod
    def at(cls, own: Estimated, fit: Voxelwise) -> "Look":
        whitened = Whitened.of(fit, own.contrast)
        z = normal_scores(whitened.t, fit.df, own.robust)
        if own.skewness.any() and np.abs(own.shares.sum(axis=1)).max() <= 1e-6:  # a mean's skewness is of another kind
            z = without_skew(z, own.shares, own.skewness / whitened.spread)
        z *= own.side or 1
        return cls(whitened.t, z, z[0] > 0 if own.side else np.ones(z.shape[1], bool))

    def analysed(self, analyst: Analyst, nulls: np.ndarray) -> Analysis:
        """`nulls` are the weighted estimate's."""
        if self.local:
            return analyst.analyse("Calibrating beyond shared noise", self.z, nulls, self.allowed, self.local.treatment)
        return analyst.analyse("Calibrating against noise", self.z, nulls, self.allowed)


def beyond_shared_noise(own: Estimated, total: Look, space: Space) -> tuple[Correction, Look | None]:
    """There is no local look if it would hardly differ from the total one."""
    correction, local = remove_shared_noise(own.fit, own.nulls, own.contrast, own.df, own.robust, space)
    if correction.applied <= _LEAST_CORRECTION:
        return correction, None
    look = Look.at(own, local.applied_to(own.fit, own.contrast.exposures))
    allowed = total.allowed & ((look.z * total.z).sum(axis=0) > 0)
    return correction, replace(look, allowed=allowed, local=local, applied=correction.applied)
