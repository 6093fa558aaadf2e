"""The Gibbs draws that the compiled iteration leaves out: the variances, and θ_β for `bios`."""

import numpy as np
from scipy import linalg

from sbios_engine.basis.block import Block


def draw_variance(rng: np.random.Generator, prior: tuple[float, float], count: int, squares: np.ndarray) -> np.ndarray:
    """σ² of `count` normal terms whose squares sum to `squares` (C,), under an inverse-gamma (shape, scale) prior."""
    return (prior[1] + squares / 2) / rng.standard_gamma(prior[0] + count / 2, len(squares))


def draw_theta(
    block: Block,
    delta: np.ndarray,
    score: np.ndarray,
    sum_of_squares: float,
    noise_variance: float,
    prior_variance: float,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """θ_β (L,) from its full conditional, and Qᵀ(β∘δ) for it.

    `score` is Σ x_i (R_i − the other columns' fit), and `sum_of_squares` is Σ x_i².
    """
    active = block.vectors[delta.view(bool)]
    g = (active.T @ active).astype(float)
    precision = g @ g * (sum_of_squares / noise_variance)
    precision.flat[:: len(g) + 1] += 1 / (prior_variance * block.eigenvalues)
    root = np.linalg.cholesky(precision).T
    half = linalg.blas.dtrsv(root, g @ score / noise_variance, trans=1)
    theta = linalg.blas.dtrsv(root, half + noise)
    return theta, g @ theta
