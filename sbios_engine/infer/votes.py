"""A voxel's score: its own z plus its neighbours' votes."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.joint import length_as_rare_as
from sbios_engine.space.grid import Smoother
from sbios_engine.space.space import Space

_WIDTHS = (2.0, 2.5, 3.2, 4.0, 5.0)  # σ in voxels
_INDEPENDENT = 2.5
_GATE, _CAP = 2.5, 3.0


@dataclass(frozen=True, eq=False)
class Votes:
    """T = z + smooth(5 sign(z) logistic(2.5 (|z| − 2.5)) + c clip(z, ±3))

    With several directions, the sign is a unit vector, and 2.5 and 3 become lengths that are as rare.
    """

    smooth: Smoother
    sigma: float  # in voxels
    linear: float  # c, which matters only in rough noise
    one_sided: bool

    @classmethod
    def suited_to(cls, null_z: np.ndarray, space: Space, one_sided: bool) -> "Votes":
        """The narrowest kernel that holds 2.5 independent samples of this noise."""
        for sigma in _WIDTHS:
            smooth = space.smoother(sigma)
            independent = 1 / max(float(np.mean(smooth(null_z) ** 2)), 1e-6)
            if independent > _INDEPENDENT:
                break
        return cls(smooth, sigma, max(independent**0.5 - 3, 0) / 2, one_sided)

    def score(self, z: np.ndarray) -> np.ndarray:
        """The length (..., p) of T for float32 maps (..., directions, p); in a one-sided test, T itself."""
        total = self.smooth(self._votes(z))
        total += z
        return total[..., 0, :] if self.one_sided else length(total)

    def _votes(self, z: np.ndarray) -> np.ndarray:
        directions = z.shape[-2]
        gate, cap = (np.float32(length_as_rare_as(level, directions)) for level in (_GATE, _CAP))
        if directions == 1:
            return _vote(z.ravel(), gate, cap, np.float32(self.linear)).reshape(z.shape)
        size = length(z)
        votes = _vote(size.ravel(), gate, cap, np.float32(self.linear)).reshape(size.shape)
        return z * (votes / np.maximum(size, np.float32(1e-20)))[..., None, :]


@compiled(fastmath=True, error_model="numpy")
def _vote(z: np.ndarray, gate: np.float32, cap: np.float32, linear: np.float32) -> np.ndarray:
    """exp(x) is taken as exp(x / 16)¹⁶ with a short series, which vectorises; a vote is right to 1e-4."""
    f, votes = np.float32, np.empty_like(z)
    for v in range(len(z)):
        size = abs(z[v])
        x = min(max(gate - size, f(-5)), f(5)) * f(2.5 / 16)
        y = f(1) + x * (f(1) + x * (f(1 / 2) + x * (f(1 / 6) + x * (f(1 / 24) + x * f(1 / 120)))))
        for _ in range(4):
            y *= y
        vote = f(5) / (f(1) + y) + linear * min(size, cap)
        votes[v] = vote if z[v] >= 0 else -vote
    return votes


def length(maps: np.ndarray) -> np.ndarray:
    """Over the directions of (..., directions, p)."""
    return np.abs(maps[..., 0, :]) if maps.shape[-2] == 1 else np.sqrt(np.einsum("...dp,...dp->...p", maps, maps))
