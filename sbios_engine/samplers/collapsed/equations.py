"""The collapsed sampler's equations in plain NumPy, for one block and one exposure.

With G = Qᵀ diag(h∘δ) Q and V = diag(v), θ given δ has precision A = G V⁻¹ G + diag(1 / (σ²λ)).
The sampler takes its prior, start and preconditioner from here. `indicator_probability` and `langevin_step`
define what the compiled kernel must compute, and the tests hold it to them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

_VARIANCES = np.geomspace(0.02, 1e6, 45)


@dataclass(frozen=True, eq=False)
class Target:
    """β is in units of a complete voxel's standard error."""

    vectors: np.ndarray  # Q (p, L)
    information: np.ndarray  # h (p,)
    z: np.ndarray  # (p,)
    score: np.ndarray  # u = Qᵀ(h∘z)
    score_variance: np.ndarray  # v (L,)
    prior_precision: np.ndarray  # 1 / (σ²λ)
    # The part of z (p,) that is set aside where δ = 0. Under a low prior, β would otherwise swell at the other
    # voxels to account for it, overshoot them, and lose them one by one.
    excess: np.ndarray
    mean: np.ndarray | float = 0.0  # m (p,), with β = m + Qθ


def implied_signal(q: np.ndarray, eigenvalues: np.ndarray, h: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The variance (L,) of Gθ for each unit of σ², when δ ~ Bernoulli(prior)."""
    mean_g, squares = (q.T * (h * prior).astype(q.dtype)) @ q, q * q
    return mean_g**2 @ eigenvalues + (h * h * prior * (1 - prior) * (squares @ eigenvalues)) @ squares


def prior_variances(
    scores: list[np.ndarray], score_variances: list[np.ndarray], signal: list[np.ndarray]
) -> np.ndarray:
    """σ² of each block by empirical Bayes, where u ~ N(0, v + σ² · signal).

    The blocks share one mixture over a grid, with an extra count on its smallest value, so that
    noise alone is shrunk away and a focal effect is not.
    """
    rows = []
    for u, v, s in zip(scores, score_variances, signal, strict=True):
        total = v + _VARIANCES[:, None] * s
        rows.append(-0.5 * (np.log(total) + u**2 / total).sum(axis=1))
    likelihood = special.softmax(np.array(rows), axis=1)
    weights = np.full(len(_VARIANCES), 1 / len(_VARIANCES))
    for _ in range(200):
        posterior = likelihood * weights
        posterior /= posterior.sum(axis=1, keepdims=True)
        counts = posterior.sum(axis=0)
        counts[0] += 1
        weights = counts / counts.sum()
    return np.exp(posterior @ np.log(_VARIANCES))


def all_active_posterior(target: Target, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of θ when δ = 1, with h replaced by its mean so that the posterior is diagonal.

    θ is left only what the prior mean, where π (p,) expects an effect, does not explain.
    """
    score = target.score - target.vectors.T @ (target.information * prior * target.mean)
    h = target.information.mean()
    precision = h * h / target.score_variance + target.prior_precision
    return h * score / target.score_variance / precision, precision**-0.5


def whitener(target: Target, mean_probability: np.ndarray) -> np.ndarray:
    """U with UᵀU = M⁻¹, where M is A's expectation for δ ~ Bernoulli(mean_probability)."""
    q, h, inverse_v = target.vectors, target.information, 1 / target.score_variance

    def weighted(weights: np.ndarray) -> np.ndarray:
        scaled = q * np.sqrt(weights, dtype=np.float32)[:, None]
        return (scaled.T @ scaled).astype(float)

    mean_g = weighted(h * mean_probability)
    spread = h**2 * np.maximum(mean_probability * (1 - mean_probability), 0.05) * ((q * q) @ inverse_v)
    precision = (mean_g * inverse_v) @ mean_g + weighted(spread) + np.diag(target.prior_precision)
    return linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]


def indicator_probability(
    targets: list[Target], thetas: list[np.ndarray], prior_odds: np.ndarray, least_effect: float = 0.0
) -> np.ndarray:
    """P(δ = 1 | θ), (C, p), for the exposures that share δ. Each θ is (C, L). β counts as at least `least_effect`."""
    betas = np.array([target.mean + theta @ target.vectors.T for target, theta in zip(targets, thetas, strict=True)])
    betas *= np.maximum(least_effect / np.linalg.norm(betas, axis=0).clip(1e-15), 1)
    evidence = sum(t.information * beta * (t.z - beta / 2) for t, beta in zip(targets, betas, strict=True))
    return special.expit(evidence + prior_odds)


def gradient(target: Target, theta: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Of the log density of θ (C, L) given δ (C, p)."""

    def times_g(x: np.ndarray) -> np.ndarray:
        return (x @ target.vectors.T * target.information * delta) @ target.vectors

    aside = (target.information * np.where(delta, target.mean, target.excess)) @ target.vectors
    return times_g((target.score - aside - times_g(theta)) / target.score_variance) - theta * target.prior_precision


def langevin_step(
    target: Target, theta: np.ndarray, delta: np.ndarray, whiten: np.ndarray, step: float, noise: np.ndarray
) -> np.ndarray:
    """θ + τM⁻¹g + √(τ(2 − τ)) M^(−½) ξ, which leaves θ's conditional unchanged when M = A."""
    return theta + (step * gradient(target, theta, delta) @ whiten.T + np.sqrt(step * (2 - step)) * noise) @ whiten
