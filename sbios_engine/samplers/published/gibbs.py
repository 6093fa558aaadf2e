"""The Gibbs draws that the compiled iteration leaves out: the variances, and θ_β for `bios`."""

import numpy as np
from scipy import linalg


def draw_variance(rng: np.random.Generator, prior: tuple[float, float], count: int, squares: np.ndarray) -> np.ndarray:
    """σ² of `count` normal terms whose squares sum to `squares` (C,), under an inverse-gamma (shape, scale) prior."""
    return (prior[1] + squares / 2) / rng.standard_gamma(prior[0] + count / 2, len(squares))


def draw_theta(
    information: np.ndarray, score: np.ndarray, prior_variances: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """θ (L,) given a normal likelihood with this information matrix, and this gradient at 0."""
    root = np.linalg.cholesky(information + np.diag(1 / prior_variances)).T
    return linalg.blas.dtrsv(root, linalg.blas.dtrsv(root, score, trans=1) + noise)
