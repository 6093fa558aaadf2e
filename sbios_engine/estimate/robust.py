"""Standard errors that hold where a few subjects carry the estimate. See docs/methods.md.

Least squares takes its variance from all subjects alike. That fails if those who carry the estimate, such as a few
patients among many controls, are noisier or have long tails. Their own residuals give a robust (HC2) variance, but one
with few degrees of freedom. So it is moderated across voxels, as limma moderates a variance across genes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import optimize, special

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.residual_maps import SAMPLE_VALUES, ResidualMaps
from sbios_engine.estimate.residuals import independent_count
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.pool import Pool, Report

Key = TypeVar("Key")

_MOST_SKEW = 0.5  # of the contrast over subjects, which two groups reach at 38% and 62%
_LEAST_EVEN, _LEAST_EVEN_JOINT = (
    0.25,
    0.6,
)  # the share of subjects who carry the estimate; a normal exposure has a third
_MOST_EXCESS, _BEYOND_CHANCE = 0.1, 3  # of the carriers' variance over everyone's, and the same in standard errors
_SAME_VARIANCE = (0.9, 1.05)  # the same ratio, between which the pooled variance will do
_AMPLE_DF = 200  # of the prior, at which the ratio is the same at every voxel for any purpose
_MANY_CARRIERS = 30  # from which lopsided values need only the correction for skew
_ALONE = 1e-6  # of 1 − leverage
_REARRANGED_VALUES, _MOST_COMPARED = 2**23, 96
_JOINT_TAIL = 1e-4


@dataclass(frozen=True, eq=False)
class RobustErrors:
    """How one test's standard errors differ from those of least squares."""

    factor: np.ndarray  # (p,) on the standard error
    df: float
    bias: np.ndarray  # (Eg,) the mean of t where there is no effect, which skewed values move from 0
    carriers: float  # the effective number of subjects who carry the estimate

    def applied_to(self, fit: Voxelwise, exposures: tuple[int, ...]) -> Voxelwise:
        return fit.inflated(exposures, self.factor, np.minimum(fit.df_of(*exposures), self.df))


@dataclass(frozen=True, eq=False)
class Carriers:
    """What each subject adds to a test."""

    shares: np.ndarray  # (Eg, n) orthonormal rows: a score is one of them times the subjects' values
    free: np.ndarray  # (n,) 1 − leverage, the share of a subject's variance that their residual shows

    @classmethod
    def of(cls, rows: np.ndarray, exposures: tuple[int, ...]) -> "Carriers":
        """`rows` (n, k) are the design's, times any √weight."""
        basis, factor = np.linalg.qr(rows)
        shares = Contrast.of(rows, exposures).factor @ np.linalg.solve(factor, basis.T)[list(exposures)]
        return cls(shares, np.maximum(1 - (basis**2).sum(axis=1), 0))

    def among(self, present: np.ndarray) -> "Carriers":
        """Return the same for a larger cohort, of which these subjects are the `present` ones."""
        shares, free = np.zeros((len(self.shares), len(present))), np.zeros(len(present))
        shares[:, present], free[present] = self.shares, self.free
        return Carriers(shares, free)

    @property
    def load(self) -> np.ndarray:
        """(n,) each subject's share of the estimate's variance, if all are equally noisy."""
        return (self.shares**2).mean(axis=0)

    @property
    def count(self) -> float:
        """The effective number of subjects who carry the estimate."""
        return float(1 / (self.load**2).sum())

    @property
    def uneven(self) -> bool:
        """Whether some subjects count so much more than the rest that the pooled variance may not be theirs."""
        count, n = self.shares.shape
        if count > 1:
            return self.count < _LEAST_EVEN_JOINT * n
        skew = np.sqrt(n) * ((self.shares[0] - self.shares[0].mean()) ** 3).sum()
        return bool(self.count < _LEAST_EVEN * n or abs(skew) > _MOST_SKEW)

    @property
    def weights(self) -> np.ndarray:
        """(n,) those of the squared residuals in the robust variance.

        A subject who is alone in a level has no residual, so everyone's stand in for theirs.
        """
        telling = self.free > _ALONE
        own = np.where(telling, self.load / np.maximum(self.free, _ALONE), 0)
        return own + self.load[~telling].sum() / self.free.sum()

    def ratios(self, residuals: np.ndarray) -> np.ndarray:
        """Return the robust variance over the pooled one at each voxel of `residuals` (voxels, n), NaN if missing."""
        seen, squares = (residuals == residuals).astype(np.float32), np.nan_to_num(residuals) ** 2
        weights = np.stack([self.weights, self.free > _ALONE], axis=1).astype(np.float32)
        variances = squares @ weights / np.maximum(seen @ (weights * self.free[:, None].astype(np.float32)), 1e-12)
        return np.maximum(variances[:, 0] / np.maximum(variances[:, 1], 1e-12), 1e-6)


@dataclass(frozen=True)
class Moderation:
    """How the ratio of the robust variance to the pooled one varies over voxels."""

    mean: float
    own_df: float  # of one voxel's ratio
    prior_df: float  # what the other voxels are worth: much, if the true ratio is the same everywhere
    pooled_df: float
    stretch: float  # for a joint test, whose directions may differ in variance
    most_df: float  # what the tails allow, if a subject is alone in a level

    @classmethod
    def of(cls, sample: np.ndarray, carriers: Carriers) -> "Moderation":
        """`sample` (voxels, n) has standardised residuals, NaN where missing."""
        ratios, telling = carriers.ratios(sample).astype(float), carriers.free > _ALONE
        free, filled = np.maximum(carriers.free, _ALONE), np.nan_to_num(sample)
        seen = (sample == sample).sum(axis=0)
        variances = np.where(telling & (seen > 0), (filled**2).sum(axis=0) / np.maximum(seen, 1) / free, 1)
        robust, pooled = (own / own.sum() for own in (carriers.weights * free * variances, free * variances))
        as_if_equal = carriers.weights * free
        own_df = 1 / max((robust**2 / free).sum(), (as_if_equal**2 / free).sum())
        pooled_df, overlap = 1 / (pooled**2 / free).sum(), 4 * (robust * pooled / free).sum()
        prior_df = _prior_df(ratios, own_df, pooled_df, overlap) if len(ratios) > 1 else 0.0
        # Voxels that move together tell no more of the mean ratio than one does.
        compared = filled[:, telling][:, :_MOST_COMPARED]
        prior_df = min(prior_df, own_df * (min(independent_count(compared.T @ compared), len(ratios)) - 1))

        covariance, count = (carriers.shares * variances) @ carriers.shares.T, len(carriers.shares)
        directions = np.trace(covariance) ** 2 / (covariance**2).sum()
        stretch = special.chdtri(directions, _JOINT_TAIL) / directions / (special.chdtri(count, _JOINT_TAIL) / count)
        kurtosis = (filled[:, telling] ** 4).sum() * seen[telling].sum() / (filled**2).sum() ** 2 - 3
        most_df = 4 + 6 / max(kurtosis * (carriers.load[~telling] ** 2).sum(), 1e-9)
        return cls(*map(float, (ratios.mean(), own_df, prior_df, pooled_df, stretch, most_df)))

    @property
    def df(self) -> float:
        """Satterthwaite's, for the moderated variance."""
        total = self.own_df + self.prior_df
        df = 1 / (1 / total + (self.prior_df / total) ** 2 / self.pooled_df)
        return min(max(df, self.own_df), self.most_df)

    @property
    def matters(self) -> bool:
        """Whether the data fail to show that the pooled variance will do."""
        ample = min(2 * self.pooled_df, _AMPLE_DF)
        same = _SAME_VARIANCE[0] < self.mean and self.mean * self.stretch < _SAME_VARIANCE[1]
        return not (same and min(self.prior_df, self.most_df) >= ample)

    def factor(self, ratios: np.ndarray) -> np.ndarray:
        """Return the factor on the standard error.

        A voxel may be noisy in a way that few others are, so its own ratio is moderated down by at most one sd.
        """
        moderated = (self.prior_df * self.mean + self.own_df * ratios) / (self.prior_df + self.own_df)
        least = ratios / (1 + np.sqrt(2 / self.own_df))
        return np.sqrt(self.stretch * np.maximum(moderated, least), dtype=np.float32)


def _prior_df(ratios: np.ndarray, own_df: float, pooled_df: float, overlap: float) -> float:
    """Estimate it from how much more the ratios vary than chance allows.

    The logarithms' variance sees true variances that differ, and the plain variance sees a long tail.
    """
    trigamma = partial(special.polygamma, 1)
    excess = np.log(ratios).var(ddof=1) - (trigamma(own_df / 2) + trigamma(pooled_df / 2) - overlap)
    by_logs = 2 * optimize.brentq(lambda x: trigamma(x) - excess, 1e-3, 1e7) if excess > 1e-6 else np.inf
    excess = (1 + ratios.var(ddof=1) / ratios.mean() ** 2) / (1 + 2 / own_df + 2 / pooled_df - overlap) - 1
    return float(min(by_logs, 4 + 2 / excess if excess > 1e-6 else np.inf))


def _bias(sample: np.ndarray, carriers: Carriers, moderation: Moderation) -> np.ndarray:
    """Return the mean of t (Eg,) over rearrangements of the subjects, whose variance then goes with their mean."""
    n, shares = sample.shape[1], carriers.shares.astype(np.float32)
    values = np.nan_to_num(sample[:: -(-sample.size // SAMPLE_VALUES)])
    sds = np.sqrt((values**2).mean(axis=0) + 1e-12)
    values = values[:, np.argsort(sds)] / np.sort(sds)
    rng, found = np.random.default_rng(0), []
    for _ in range(int(np.clip(_REARRANGED_VALUES // values.size, 4, 32))):
        rearranged = np.empty_like(values)
        rearranged[:, np.argsort(sds)] = values[:, rng.permutation(n)] * np.sort(sds)
        scores = rearranged @ shares.T
        residuals = rearranged - scores @ shares
        precision = 1 / (moderation.factor(carriers.ratios(residuals)) * np.sqrt((residuals**2).mean(axis=1) + 1e-12))
        found.append((precision - precision.mean()) @ scores / len(scores))
    return np.mean(found, axis=0)


def is_in_doubt(design: np.ndarray, roots: np.ndarray, exposures: tuple[int, ...], variances: np.ndarray) -> bool:
    """Say whether a test may need robust errors, with no look at the images.

    `variances` (n,) are those of the subjects' weighted residuals, NaN where unknown.
    """
    known = np.isfinite(variances)
    load, relative = (
        Carriers.of(design * roots[:, None], exposures).load[known],
        variances[known] / variances[known].mean(),
    )
    excess, chance = (load - load.mean()) @ relative, np.sqrt(known.sum()) * load.std() * relative.std()
    return bool(Carriers.of(design, exposures).uneven or excess > max(_MOST_EXCESS, _BEYOND_CHANCE * chance))


def robust_errors(
    estimates: Estimates,
    tests: list[tuple[int, ...]],
    variances: np.ndarray,
    open_residuals: Callable[[], ResidualMaps],
    pool: Pool,
    report: Report,
) -> dict[tuple[int, ...], RobustErrors]:
    """Return the errors of those tests that need them.

    `open_residuals` is called only if a test is in doubt and the null maps don't hold all of the residuals. Rows in
    groups have robust errors already.
    """
    noise = estimates.noise
    if estimates.fits.groups:
        return {}
    design = noise.rows / noise.roots[:, None]
    doubted = {one: Carriers.of(noise.rows, one) for one in tests if is_in_doubt(design, noise.roots, one, variances)}
    if noise.residuals.is_lopsided:
        # The variance of a lesion or a count is part of the effect, so robust errors would cost most of the power.
        doubted = {one: carriers for one, carriers in doubted.items() if carriers.count < _MANY_CARRIERS}
    if not doubted:
        return {}
    if noise.contrasts is not None:
        return measure_errors(ResidualMaps.from_null_maps(noise.null_maps[0], noise.contrasts), doubted, pool, report)
    return measure_errors(open_residuals(), doubted, pool, report)


def measure_errors(
    residuals: ResidualMaps, doubted: dict[Key, Carriers], pool: Pool, report: Report
) -> dict[Key, RobustErrors]:
    """Look at a sample of voxels and then, for the tests whose pooled variance will not do, at all of them."""
    sample = residuals.sample(pool, report)
    needed = {one: found for one in doubted if (found := Moderation.of(sample, doubted[one])).matters}
    if not needed:
        return {}
    ratios = residuals.everywhere(partial(_ratios, [doubted[one] for one in needed]), pool, report)
    return {
        one: RobustErrors(found.factor(own), found.df, _bias(sample, doubted[one], found), doubted[one].count)
        for (one, found), own in zip(needed.items(), ratios.T, strict=True)
    }


def _ratios(each: list[Carriers], residuals: np.ndarray) -> np.ndarray:
    return np.stack([carriers.ratios(residuals) for carriers in each], axis=1)
