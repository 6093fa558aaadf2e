"""π, learnt from the calibrated p-values."""

import numpy as np
from scipy import optimize, special

from sbios_engine.infer.analysis import Analysis
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.prior_mean import WIDESPREAD

LEAST_PRIOR, MOST_PRIOR = 0.005, 0.995


def learnt_prior(analysis: Analysis, selected: np.ndarray) -> np.ndarray:
    """Each voxel's probability of an effect, smoothed. Specks that the rule dropped have none."""
    calibration = analysis.calibration
    if not selected.any():
        return np.full(len(selected), LEAST_PRIOR)
    null_density = np.full(len(selected), calibration.null_share)
    if selected.mean() < WIDESPREAD:
        # Noise that the brain shares can lift the whole map by chance, which looks like a weak effect everywhere.
        # So away from a focal selection, p must be denser than in a loud map of noise.
        null_density = np.where(selected, 1, _density_in_noise(calibration.p, analysis.loudness))
    probability = 1 - np.minimum(null_density / _density(calibration.p), 1)
    probability[calibration.passing(USUAL_ALPHA) & ~selected] = 0
    return np.clip(analysis.votes.smooth(probability).astype(float), LEAST_PRIOR, MOST_PRIOR)


def _density(p: np.ndarray) -> np.ndarray:
    """At each p, the decreasing density that fits them best."""
    levels, where, counts = np.unique(p, return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=0) / counts * len(p)
    return 1 / np.maximum(optimize.isotonic_regression(gaps, weights=counts).x, 1e-300)[where]


def _density_in_noise(p: np.ndarray, sd: float) -> np.ndarray:
    """At each p, the density of the p-values of normal scores with this sd, and at least 1."""
    z = special.ndtri(np.maximum(p, 1e-100) / 2)
    return np.maximum(np.exp(z**2 / 2 * (1 - sd**-2)) / sd, 1)
