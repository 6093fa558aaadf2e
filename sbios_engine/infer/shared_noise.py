"""Taking out of a t map the noise that the whole brain shares: the paper's η, at a scale that blocks can't see.

The null maps show the shapes that this noise takes, and quiet voxels show how much of each the t map holds.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.estimate.joint import Whitened, length_as_rare_as, normal_scores, times_covariance
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.votes import length
from sbios_engine.space.partition import split
from sbios_engine.space.space import Space

_ROUNDS = 5
_RIDGE = 1.5  # times the median eigenvalue
_LOUD, _LOUD_REACH, _LOUD_SHARE = 2.8, 1.2, 0.12  # a voxel is quiet if few within that many voxels have so high a |t|
_NORMAL_MEDIAN = 0.6745  # of |z|
_PLAUSIBLE_Z = (3.3, 4.0)  # the correction fades out between these
_PARTS, _LEAST_SHARED = 8, 0.02


@dataclass(frozen=True)
class Correction:
    applied: float  # the share of the full correction
    removed: float  # the share of the estimate's variance that went, averaged over voxels


@dataclass(frozen=True, eq=False)
class LocalEstimate:
    """Of Eg exposures, less the shared noise."""

    coefficients: np.ndarray  # (Eg, p)
    variance: np.ndarray  # (p,) as a share of the weighted estimate's
    df: np.ndarray  # (p,)
    treatment: np.ndarray  # (m, m) does to the null maps what was done to the t map

    def applied_to(self, fit: Voxelwise, exposures: tuple[int, ...]) -> Voxelwise:
        coefficients = fit.coefficients.copy()
        coefficients[list(exposures)] = self.coefficients
        return replace(fit.inflated(exposures, np.sqrt(self.variance), self.df), coefficients=coefficients)

    def null_maps(self, nulls: np.ndarray) -> np.ndarray:
        """(m, p) t maps with this estimate's noise, from the same voxels of the weighted estimate's."""
        treated = self.treatment @ nulls
        treated *= np.sqrt(_energy(nulls) / _energy(treated))
        return treated


def is_shared(nulls: np.ndarray, space: Space) -> bool:
    """Whether the noise in one part of the mask can be foretold from the other parts.

    If not, a fit to the t map would only be a fit to each voxel's own value, and would take out weak effects.
    """
    grams = [_gram(nulls[:, part]) for part in split(space.unfolded(), -(-nulls.shape[1] // _PARTS))]
    whole, left = np.sum(grams, axis=0), 0.0
    for gram in grams:
        others = _others(_ridged_inverse(whole - gram, _ridge(whole - gram)))
        left += np.trace(others @ gram @ others.T)
    return bool(left < (1 - _LEAST_SHARED) * np.trace(whole))


def remove_shared_noise(
    fit: Voxelwise, nulls: np.ndarray, contrast: Contrast, df: float, robust: bool, space: Space
) -> tuple[Correction, LocalEstimate, LocalEstimate]:
    """Return the correction, the estimate, and the estimate of the first round. `df` is a complete voxel's.

    Later rounds leave loud voxels out of the fit, which spares an effect but also lifts a blob that is loud by chance.
    The first round treats the data just as the null maps are treated, so it is the one to test.
    """
    whitened, (m, p), smooth = Whitened.of(fit, contrast), nulls.shape, space.smoother(_LOUD_REACH)
    t, too_loud = whitened.t.astype(np.float32), length_as_rare_as(_LOUD, len(whitened.t))
    before, quiet = _energy(nulls), np.ones(p, np.float32)
    left_out = np.empty_like(nulls)
    for step in range(_ROUNDS):
        gram = _gram(np.multiply(nulls, np.sqrt(quiet), out=left_out)) / quiet.sum()
        if step == 0:
            ridge = _ridge(gram)
        inverse = _ridged_inverse(gram, ridge)
        mixture = (t * quiet) @ nulls.T @ inverse / quiet.sum()
        shared = mixture.astype(np.float32) @ nulls
        np.matmul(_others(inverse).astype(np.float32), nulls, out=left_out)
        variance = _energy(left_out) / before
        if step == 0:
            first = shared, variance
        rest = (t - shared) / np.sqrt(variance)
        if step < _ROUNDS - 1:
            loud = length(rest) > too_loud
            quiet = (smooth(loud) < _LOUD_SHARE) + np.float32(1e-3)

    # With fewer null maps than degrees of freedom, the new variance is itself an estimate.
    doubt = 2 * max(1 - float(variance.mean()), 0) / m if m < df else 0.0
    applied = _trust(normal_scores(rest[:, quiet > 0.5], 1 / (1 / df + doubt), robust), p) * _plausible(mixture, gram)
    treatment = (applied * _others(inverse) + (1 - applied) * np.eye(m)).astype(np.float32)
    freedom = np.maximum(1 / (1 / fit.df_of(*contrast.exposures) + doubt) - 2 * applied, 1)

    def without(shared: np.ndarray, variance: np.ndarray) -> LocalEstimate:
        taken = np.linalg.solve(contrast.factor, times_covariance(fit, contrast, shared, 0.5) * fit.residual_sd)
        coefficients = fit.coefficients[list(contrast.exposures)] - applied * taken
        return LocalEstimate(coefficients, applied * variance + 1 - applied, freedom, treatment)

    local = without(shared, variance)
    return Correction(applied, 1 - float(local.variance.mean())), local, without(*first)


def _trust(quiet_z: np.ndarray, n_voxels: int) -> float:
    """An effect that covers the brain looks like shared noise. It shows in quiet voxels that are louder than noise."""
    if quiet_z.shape[1] <= 0.05 * n_voxels:
        return 0.0
    usual = length_as_rare_as(_NORMAL_MEDIAN, len(quiet_z))
    excess = (np.median(length(quiet_z)) / usual) ** 2 - 0.92  # quiet noise has less than 1
    return float(1 / (1 + 20 * max(excess, 0) ** 2))


def _plausible(mixture: np.ndarray, gram: np.ndarray) -> float:
    """An effect with just the shape of the noise, as a uniform shift has, leaves quiet voxels quiet once it is removed.

    It shows in being more of that shape than noise ever is.
    """
    m = len(gram)
    loudest = length(normal_scores(mixture @ np.linalg.eigh(gram)[1] * np.sqrt(m), m)).max()
    return float(np.interp(loudest, [length_as_rare_as(z, len(mixture)) for z in _PLAUSIBLE_Z], (1, 0)))


def _gram(maps: np.ndarray) -> np.ndarray:
    return (maps @ maps.T).astype(float)


def _ridge(gram: np.ndarray) -> float:
    values = np.linalg.eigvalsh(gram)
    return max(_RIDGE * float(np.median(values)), 1e-4 * float(values[-1]), 1e-12)


def _ridged_inverse(gram: np.ndarray, ridge: float) -> np.ndarray:
    return np.linalg.inv(gram + ridge * np.eye(len(gram)))


def _others(inverse: np.ndarray) -> np.ndarray:
    """The matrix that takes from each null map its ridge regression on the others."""
    return inverse / np.diag(inverse)[:, None]


def _energy(maps: np.ndarray) -> np.ndarray:
    """Never 0, though a voxel that could not be fitted is 0 in every map."""
    return np.einsum("mp,mp->p", maps, maps) + np.float32(1e-12)
