"""A voxel's score: its own z plus its neighbours' votes."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.space.grid import Smoother
from sbios_engine.space.space import Space

_WIDTHS = (2.0, 2.5, 3.2, 4.0, 5.0)  # σ in voxels
_INDEPENDENT = 2.5


@dataclass(frozen=True, eq=False)
class Votes:
    """T = z + smooth(5 sign(z) logistic(2.5 (|z| − 2.5)) + c clip(z, ±3))"""

    smooth: Smoother
    sigma: float  # in voxels
    linear: float  # c, which matters only in rough noise

    @classmethod
    def suited_to(cls, null_z: np.ndarray, space: Space) -> "Votes":
        """The narrowest kernel that holds 2.5 independent samples of this noise."""
        for sigma in _WIDTHS:
            smooth = space.smoother(sigma)
            independent = 1 / max(float(np.mean(smooth(null_z) ** 2)), 1e-6)
            if independent > _INDEPENDENT:
                break
        return cls(smooth, sigma, max(independent**0.5 - 3, 0) / 2)

    def score(self, z: np.ndarray) -> np.ndarray:
        """|T| (..., p) of float32 maps (..., directions, p); with several directions, its length."""
        votes = np.abs(z)
        votes *= -2.5
        votes += 6.25
        np.exp(votes, out=votes)
        votes += 1
        np.copysign(np.divide(5, votes, out=votes), z, out=votes)
        if self.linear:
            votes += self.linear * np.clip(z, -3, 3)
        return length(z + self.smooth(votes))


def length(maps: np.ndarray) -> np.ndarray:
    """Over the directions of (..., directions, p)."""
    return np.abs(maps[..., 0, :]) if maps.shape[-2] == 1 else np.linalg.norm(maps, axis=-2)
