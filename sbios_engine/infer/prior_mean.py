"""A mean for β that knows no blocks: the mix of denoised t maps with the least risk, by Stein's unbiased estimate.

For t = effect + noise and a candidate f(t), the risk of Σ w f is |t − Σ w f|² + 2 Σ w cov(f, noise), up to a constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sbios_engine.space.space import Space

WIDESPREAD = 0.15  # of the voxels
_WIDTHS = (0.0, 0.8, 1.6, 3.2)  # σ in voxels; all but the last are also gated
_GATE, _GATE_SLOPE = 2.5, 2.0  # in the smoothed noise's sd
_SMOOTHED_NULLS = 32

Candidate = tuple[np.ndarray, np.ndarray | float]  # a map, and its covariance with the noise at each voxel


@dataclass(frozen=True, eq=False)
class PriorMean:
    """Along an inference's Eg directions, in units of a complete voxel's standard error."""

    mean: np.ndarray  # (Eg, p)
    variance: np.ndarray  # (Eg, p) its own


def prior_mean(z: np.ndarray, information: np.ndarray, nulls: np.ndarray, space: Space) -> PriorMean:
    """`z` and `information` (Eg, p) are as `Voxelwise.along` gives them, and `nulls` (m, p) have their noise."""
    t = (z * np.sqrt(information)).astype(np.float32)
    candidates = [*_smoothed(t, nulls[:_SMOOTHED_NULLS], space), *_brain_wide(t, nulls)]
    mean, variance = np.empty((2, *t.shape))
    for direction, own in enumerate(t):
        maps = np.array([values[direction] for values, _ in candidates], float)
        shares = np.array([np.broadcast_to(share, t.shape)[direction] for _, share in candidates], float)
        weights = _least_risk(maps, maps @ own - shares.sum(axis=1))
        mean[direction], variance[direction] = weights @ maps, np.maximum(weights @ shares, 0)
    return PriorMean((mean / np.sqrt(information)).astype(np.float32), (variance / information).astype(np.float32))


def _smoothed(t: np.ndarray, nulls: np.ndarray, space: Space) -> Iterator[Candidate]:
    for sigma in _WIDTHS:
        values, noise = t, nulls
        if sigma:
            smooth = space.smoother(sigma)
            values, noise = smooth(t), smooth(nulls)
        share = np.einsum("mp,mp->p", nulls, noise) / len(nulls)
        yield values, share
        if sigma < _WIDTHS[-1]:
            size = np.abs(values) / np.sqrt(np.mean(noise**2))
            gate = special.expit(_GATE_SLOPE * (size - _GATE))
            yield values * gate, share * gate * (1 + _GATE_SLOPE * size * (1 - gate))


def _brain_wide(t: np.ndarray, nulls: np.ndarray) -> Iterator[Candidate]:
    """The map's mean, and its ridge fits on the null maps, as real effects often follow the ways that people differ."""
    yield np.broadcast_to(t.mean(axis=1, keepdims=True), t.shape), float(np.mean(nulls.mean(axis=1) ** 2))
    gram = (nulls @ nulls.T).astype(float)
    values = np.linalg.eigvalsh(gram)
    for ridge in (values[-1] / 2, 4 * np.median(values)):
        inverse = np.linalg.inv(gram + max(ridge, 1e-6 * values[-1]) * np.eye(len(gram)))
        # How much of each null map the others give, since the data's own noise is not among them.
        foretold = np.diag(gram) - np.diag(inverse @ gram) / np.diag(inverse)
        yield (t @ nulls.T @ inverse).astype(np.float32) @ nulls, float(foretold.mean() / nulls.shape[1])


def _least_risk(maps: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The w ≥ 0 that minimises |wᵀ maps|² − 2 wᵀ gains."""
    gram = maps @ maps.T
    lower = np.linalg.cholesky(gram + 1e-6 * np.trace(gram) / len(gram) * np.eye(len(gram)))
    return optimize.nnls(lower.T, np.linalg.solve(lower, gains), maxiter=100 * len(gram))[0]
