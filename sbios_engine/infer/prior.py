"""π, learnt from the calibrated p-values."""

import numpy as np
from scipy import optimize

from sbios_engine.infer.analysis import Analysis
from sbios_engine.infer.calibration import USUAL_ALPHA

LEAST_PRIOR, MOST_PRIOR = 0.005, 0.995


def learnt_prior(analysis: Analysis, selected: np.ndarray) -> np.ndarray:
    """Each voxel's probability of an effect, smoothed. Specks that the rule dropped have none."""
    calibration = analysis.calibration
    if not selected.any():
        return np.full(len(selected), LEAST_PRIOR)
    probability = _probability(calibration.p, calibration.null_share)
    probability[calibration.passing(USUAL_ALPHA) & ~selected] = 0
    return np.clip(analysis.votes.smooth(probability).astype(float), LEAST_PRIOR, MOST_PRIOR)


def _probability(p: np.ndarray, null_share: float) -> np.ndarray:
    """1 − π₀ over the decreasing density of p."""
    levels, where, counts = np.unique(p, return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=0) / counts * len(p) * null_share
    return 1 - np.minimum(optimize.isotonic_regression(gaps, weights=counts).x, 1)[where]
