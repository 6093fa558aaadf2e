"""A voxel's score: its own z plus its neighbours' votes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.joint import length_as_rare_as
from sbios_engine.infer.null_maps import Batch, NullMixtures
from sbios_engine.lanes import LANES, Scratch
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
    def suited_to(cls, mixtures: NullMixtures, smoother: Callable[[float], Smoother], one_sided: bool) -> "Votes":
        """Choose the narrowest kernel that holds 2.5 independent samples of the noise. It takes no random numbers."""
        for sigma in _WIDTHS:
            smooth = smoother(sigma)
            variance = sum(float(np.mean(np.square(smooth(maps)))) * len(maps) for maps in mixtures.unit_maps())
            independent = 1 / max(variance, 1e-6)
            if independent > _INDEPENDENT:
                break
        return cls(smooth, sigma, max(independent**0.5 - 3, 0) / 2, one_sided)

    def kernel_size(self, n_voxels: int) -> float:
        """Return how many voxels the kernel holds at a typical place, which in a volume is about FWHM³."""
        lanes, places = np.arange(LANES), np.linspace(0, n_voxels - 1, LANES + 2, dtype=int)[1:-1]
        impulses = np.zeros((LANES, n_voxels), np.float32)
        impulses[lanes, places] = 1
        return float(1 / np.median(self.smooth(impulses)[lanes, places]))

    def total(self, z: np.ndarray) -> np.ndarray:
        """Return T (directions, p) for one map (directions, p)."""
        size = np.maximum(length(z), np.float32(1e-20))
        return z + self.smooth(z * (self._votes(size, len(z), np.empty_like(size)) / size))

    def score(self, z: np.ndarray) -> np.ndarray:
        """Return the length (p,) of T; in a one-sided test, T itself."""
        return self.total(z)[0] if self.one_sided else length(self.total(z))

    def scores(self, z: Batch, size: np.ndarray, scratch: Scratch) -> np.ndarray:
        """Return the same (p, LANES) in `scratch`, for a batch of maps whose `lengths` are `size`."""
        votes = scratch.array("votes", size.shape)
        if len(z) == 1:
            (own,) = z
            np.add(self.smooth(self._votes(own, 1, votes).T).T, own, out=votes)
            return votes if self.one_sided else np.abs(votes, out=votes)
        squares, share = scratch.array("squares", size.shape), scratch.array("share", size.shape)
        np.divide(self._votes(size, len(z), share), np.maximum(size, np.float32(1e-20), out=squares), out=share)
        squares[:] = 0
        for own in z:
            np.add(self.smooth(np.multiply(own, share, out=votes).T).T, own, out=votes)
            squares += np.square(votes, out=votes)
        return np.sqrt(squares, out=squares)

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


def lengths(z: Batch, scratch: Scratch) -> np.ndarray:
    """Return the length (p, LANES) of a batch of maps over its directions. A single direction keeps its sign."""
    each = iter(z)
    first = next(each)
    if len(z) == 1:
        return first
    size, square = np.square(first, out=scratch.array("size", first.shape)), scratch.array("votes", first.shape)
    for own in each:
        size += np.square(own, out=square)
    return np.sqrt(size, out=size)


def length(maps: np.ndarray) -> np.ndarray:
    """Over the directions, which are the first axis."""
    return np.abs(maps[0]) if len(maps) == 1 else np.sqrt(np.einsum("d...,d...->...", maps, maps))
