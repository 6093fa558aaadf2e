"""The z maps that the total and the local analysis see."""

from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened, normal_scores, without_skew
from sbios_engine.estimate.robust import Carriers, RobustErrors
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.analysis import Analysis, Analyst
from sbios_engine.infer.shared_noise import Correction, LocalEstimate, remove_shared_noise
from sbios_engine.space.space import Space

_LEAST_CORRECTION = 0.1  # of the full one; with less, the local analysis would only repeat the total one
_FEWEST_CARRIERS = 12


@dataclass(frozen=True, eq=False)
class Estimated:
    """The weighted estimate of exposures that are tested as one, and its noise."""

    fit: Voxelwise
    contrast: Contrast
    nulls: np.ndarray  # (m, p)
    df: float  # at a complete voxel
    robust: bool  # its covariance is, as in groups
    skewness: np.ndarray  # (p,)
    shares: np.ndarray  # (Eg, n) as `Carriers.shares`
    side: int = 0  # 1 or −1 to look only for an effect of that sign
    errors: RobustErrors | None = None  # if the pooled variance of `fit` will not do

    @classmethod
    def of(
        cls, estimates: Estimates, exposures: tuple[int, ...], side: int = 0, errors: RobustErrors | None = None
    ) -> "Estimated":
        fits, contrast = estimates.fits, estimates.contrast(exposures)
        return cls(
            replace(fits.weighted, df=fits.df_of(exposures, weighted=True)),
            contrast,
            estimates.null_maps(exposures),
            estimates.df(exposures),
            fits.groups is not None,
            estimates.noise.skewness,
            Carriers.of(estimates.noise.rows, exposures).shares,
            side,
            errors,
        )

    @property
    def has_local(self) -> bool:
        """Whether shared noise may be taken out. What that leaves of a few subjects' values has tails of its own."""
        return self.errors is None or self.errors.carriers >= max(_FEWEST_CARRIERS, self.shares.shape[1] / 8)


@dataclass(frozen=True, eq=False)
class Look:
    t: np.ndarray  # (Eg, p)
    z: np.ndarray  # standard normal where there is no effect; in a one-sided test, positive on that side
    allowed: np.ndarray  # (p,) the voxels that may pass
    local: LocalEstimate | None = None
    applied: float = 0.0  # the share of the full correction
    tested: np.ndarray | None = None  # what the whole-brain test takes in place of `z`

    @classmethod
    def at(cls, own: Estimated, fit: Voxelwise) -> "Look":
        exposures, errors = own.contrast.exposures, own.errors
        fit = errors.applied_to(fit, exposures) if errors else fit
        whitened = Whitened.of(fit, own.contrast)
        z = normal_scores(
            whitened.t - errors.bias[:, None] if errors else whitened.t, fit.df_of(*exposures), own.robust
        )
        is_mean = np.abs(own.shares.sum(axis=1)).max() > 1e-6  # whose skewness is of another kind
        if own.skewness.any() and not (errors or is_mean):
            z = without_skew(z, own.shares, own.skewness / whitened.spread)
        z *= own.side or 1
        allowed = (z * whitened.t).sum(axis=0) * (own.side or 1) > 0  # which a correction for skew can undo
        return cls(whitened.t, z, allowed & (z[0] > 0) if own.side else allowed)

    def analysed(self, analyst: Analyst, nulls: np.ndarray) -> Analysis:
        """`nulls` are the weighted estimate's."""
        if self.local:
            found = analyst.analyse(
                "Calibrating beyond shared noise", self.z, nulls, self.allowed, self.local.treatment
            )
            return found if self.tested is None else replace(found, tested=found.votes.score(self.tested))
        return analyst.analyse("Calibrating against noise", self.z, nulls, self.allowed)


def beyond_shared_noise(own: Estimated, total: Look, space: Space) -> tuple[Correction, Look | None]:
    """There is no local look if it would hardly differ from the total one."""
    correction, local, first = remove_shared_noise(own.fit, own.nulls, own.contrast, own.df, own.robust, space)
    if correction.applied <= _LEAST_CORRECTION:
        return correction, None
    look = Look.at(own, local.applied_to(own.fit, own.contrast.exposures))
    tested = Look.at(own, first.applied_to(own.fit, own.contrast.exposures)).z
    allowed = total.allowed & look.allowed & ((look.z * total.z).sum(axis=0) > 0)
    return correction, replace(look, allowed=allowed, local=local, applied=correction.applied, tested=tested)
