"""Several exposures as one: scores that do not depend on their order, their units or a factor's reference level."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbios_engine.estimate.scores import t_to_z, unskewed
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise

_AT_ONCE = 2**20  # values


@dataclass(frozen=True, eq=False)
class Whitened:
    """A contrast's estimates along Eg directions whose noise is independent at every voxel."""

    t: np.ndarray  # (Eg, p); for one exposure, its t
    spread: np.ndarray  # (p,) the standard error, relative to a complete voxel's

    @classmethod
    def of(cls, fit: Voxelwise, contrast: Contrast) -> "Whitened":
        scores, information = fit.along(contrast)
        return cls(times_covariance(fit, contrast, scores, -0.5), np.sqrt((1 / information).mean(axis=0)))


def times_covariance(fit: Voxelwise, contrast: Contrast, maps: np.ndarray, power: float) -> np.ndarray:
    """Multiply each voxel's vector in `maps` (Eg, p) by a power of the covariance of the contrast's scores there."""
    members, factor = list(contrast.exposures), contrast.factor
    covariance, count = fit.corner(members), len(members)
    found = maps * fit.factor(members[0]) ** (2 * power)
    if count == 1:
        return found * fit.per_voxel((factor[0, 0] ** 2 * covariance[0, 0].astype(float)) ** power)
    slots, step = fit.per_voxel(np.arange(covariance.shape[-1])), max(_AT_ONCE // count**2, 1)
    for start in range(0, len(slots), step):
        used, where = np.unique(slots[start : start + step], return_inverse=True)
        own = factor @ covariance[..., used].transpose(2, 0, 1) @ factor.T
        uneven = np.abs(own - np.eye(count)).max(axis=(1, 2)) > 1e-9  # it is the identity at a complete voxel
        values, axes = np.linalg.eigh(own[uneven])
        own[uneven] = (axes * np.maximum(values, 1e-10 * values[:, -1:])[:, None] ** power) @ axes.swapaxes(1, 2)
        found[:, start : start + step] = np.einsum("pab,bp->ap", own[where], found[:, start : start + step])
    return found


def f_test(t: np.ndarray, df: np.ndarray | float, robust: bool) -> tuple[np.ndarray, np.ndarray]:
    """F and its p, for `t` (Eg, p). A robust covariance is itself estimated, so F is referred to Hotelling's T²."""
    count, f = len(t), (t.astype(float) ** 2).mean(axis=0)
    if not robust:
        return f, special.fdtrc(count, df, f)
    left = np.maximum(df - count + 1, 1e-3)
    return f, special.fdtrc(count, left, f * left / df)


def normal_scores(t: np.ndarray, df: np.ndarray | float, robust: bool = False) -> np.ndarray:
    """z (Eg, p) in float32, in the direction of `t`, and as long as a standard normal vector with the same p."""
    if len(t) == 1:
        return t_to_z(t, df)
    size = np.sqrt(special.chdtri(len(t), np.maximum(f_test(t, df, robust)[1], 1e-300)))
    return (_direction(t) * size).astype(np.float32)


def normal_p(z: np.ndarray, one_sided: bool) -> np.ndarray:
    """Return the p (p,) of the length of normal scores (Eg, p), or in a one-sided test of the score itself."""
    if len(z) > 1:
        return special.chdtrc(len(z), (z.astype(float) ** 2).sum(axis=0))
    return special.ndtr(-z[0].astype(float)) if one_sided else 2 * special.ndtr(-np.abs(z[0], dtype=float))


def without_skew(z: np.ndarray, shares: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """`unskewed`, along each voxel's own direction. A score is `shares` (Eg, n) times values with this skewness."""
    count, direction = len(z), _direction(z)
    moments = np.array([(shares * row) @ shares.T for row in shares]).reshape(count**2, count)
    along, step = np.empty(z.shape[1]), max(2**22 // count**2, 1)
    for start in range(0, len(along), step):
        own = direction[:, start : start + step]
        along[start : start + step] = np.einsum("abv,av,bv->v", (moments @ own).reshape(count, count, -1), own, own)
    return (direction * unskewed(np.linalg.norm(z, axis=0), along * skewness)).astype(np.float32)


def length_as_rare_as(z: float, directions: int) -> float:
    """The length that a standard normal vector exceeds as seldom as one normal score exceeds ±z."""
    return z if directions == 1 else float(np.sqrt(special.chdtri(directions, 2 * special.ndtr(-z))))


def _direction(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-30)
