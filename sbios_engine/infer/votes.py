"""A voxel's score: its own z plus its neighbours' votes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.joint import length_as_rare_as
from sbios_engine.lanes import Scratch
from sbios_engine.space.geometry import Smoother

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
    def suited_to(cls, null_z: np.ndarray, smoother: Callable[[float], Smoother], one_sided: bool) -> "Votes":
        """The narrowest kernel that holds 2.5 independent samples of the noise in `null_z` (p, LANES)."""
        for sigma in _WIDTHS:
            smooth = smoother(sigma)
            smoothed = smooth(null_z.T)
            independent = 1 / max(float(np.mean(np.einsum("lp,lp->p", smoothed, smoothed))) / len(smoothed), 1e-6)
            if independent > _INDEPENDENT:
                break
        return cls(smooth, sigma, max(independent**0.5 - 3, 0) / 2, one_sided)

    def score(self, z: np.ndarray) -> np.ndarray:
        """The length (p,) of T for one map (directions, p); in a one-sided test, T itself."""
        size = np.maximum(length(z), np.float32(1e-20))
        total = z + self.smooth(z * (self._votes(size, len(z), np.empty_like(size)) / size))
        return total[0] if self.one_sided else length(total)

    def scores(self, z: np.ndarray, scratch: Scratch) -> np.ndarray:
        """The same (p, LANES) in `scratch`, for maps (directions, p, LANES)."""
        votes = scratch.array("votes", z.shape[1:])
        if len(z) == 1:
            np.add(self.smooth(self._votes(z[0], 1, votes).T).T, z[0], out=votes)
            return votes if self.one_sided else np.abs(votes, out=votes)
        size, share = scratch.array("size", votes.shape), scratch.array("share", votes.shape)
        np.sqrt(np.einsum("dpl,dpl->pl", z, z, out=size), out=size)
        np.maximum(size, np.float32(1e-20), out=size)
        np.divide(self._votes(size, len(z), share), size, out=share)
        size[:] = 0
        for own in z:
            np.add(self.smooth(np.multiply(own, share, out=votes).T).T, own, out=votes)
            size += np.square(votes, out=votes)
        return np.sqrt(size, out=size)

    def _votes(self, z: np.ndarray, directions: int, out: np.ndarray) -> np.ndarray:
        """The votes of signed lengths."""
        gate, cap = (np.float32(length_as_rare_as(level, directions)) for level in (_GATE, _CAP))
        _vote(z.ravel(), gate, cap, np.float32(self.linear), out.reshape(-1))
        return out


@compiled(fastmath=True, error_model="numpy")
def _vote(z: np.ndarray, gate: np.float32, cap: np.float32, linear: np.float32, votes: np.ndarray) -> None:
    """exp(x) is taken as exp(x / 16)¹⁶ with a short series, which vectorises; a vote is right to 1e-4."""
    f = np.float32
    for v in range(len(z)):
        size = abs(z[v])
        x = min(max(gate - size, f(-5)), f(5)) * f(2.5 / 16)
        y = f(1) + x * (f(1) + x * (f(1 / 2) + x * (f(1 / 6) + x * (f(1 / 24) + x * f(1 / 120)))))
        for _ in range(4):
            y *= y
        vote = f(5) / (f(1) + y) + linear * min(size, cap)
        votes[v] = vote if z[v] >= 0 else -vote


def length(maps: np.ndarray) -> np.ndarray:
    """Over the directions, which are the first axis."""
    return np.abs(maps[0]) if len(maps) == 1 else np.sqrt(np.einsum("d...,d...->...", maps, maps))
