"""Inference where no neighbour can vote: each voxel's own p, which is exact, and Benjamini-Hochberg in two stages."""

import numpy as np

from sbios_engine.estimate.joint import normal_p
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.calibration import USUAL_ALPHA, Calibration
from sbios_engine.infer.prior import LEAST_PRIOR, MOST_PRIOR
from sbios_engine.space.space import Space


def own_calibration(z: np.ndarray, one_sided: bool) -> Calibration:
    """`z` (directions, p) is standard normal where there is no effect.

    π₀ is the share that a first stage leaves unselected. However low it is, a cluster needs a p of at most α.
    """
    p = normal_p(z, one_sided)
    null_share = max(int((benjamini_hochberg(p) > USUAL_ALPHA).sum()), 1) / len(p)
    return Calibration(p, null_share, 0.0, peak_q=p, margin=1.0)


def simes_p(p: np.ndarray) -> float:
    """For any effect at all. It is at most α just when the plain Benjamini-Hochberg rule selects something."""
    return min(float(benjamini_hochberg(p).min()), 1.0)


def shared_prior(p: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """π is the share that is selected. At the others it is at most Storey's share of effects among them.

    Or, beside a widespread effect, a voxel of pure noise would keep a high PIP.
    """
    among_others = 1 - 2 * np.mean(p[~selected] > 0.5) if not selected.all() else 1.0
    prior = np.where(selected, selected.mean(), min(selected.mean(), among_others))
    return np.clip(prior, LEAST_PRIOR, MOST_PRIOR)


def region_p(p: np.ndarray, space: Space, family: int) -> np.ndarray:
    """Each region's least p, corrected for all voxels."""
    return sidak(np.minimum.reduceat(p, space.region_starts), len(p) * family)


def sidak(p: np.ndarray | float, tests: int) -> np.ndarray:
    return -np.expm1(tests * np.log1p(-np.minimum(p, 1 - 1e-16)))
