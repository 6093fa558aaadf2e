"""Is there any effect? A sign-flip test on the projected images, corrected over blocks by their maximum."""

from dataclasses import dataclass

import numpy as np

N_FLIPS = 1000  # the first is the data as they are


@dataclass(frozen=True, eq=False)
class Contrast:
    """Exposures that are tested together, and their sign flips. Eg is their number."""

    exposures: tuple[int, ...]
    directions: np.ndarray  # (n, Eg) U: orthonormal, and orthogonal to `nuisance`
    factor: np.ndarray  # (Eg, Eg) R: the residualised exposures are U R
    nuisance: np.ndarray  # (n, k − Eg) an orthonormal basis of the other columns
    leaks: np.ndarray  # (Eg, flips, k − Eg) the part of each flipped direction that lies in `nuisance`

    @classmethod
    def of(cls, design: np.ndarray, exposures: tuple[int, ...], flips: np.ndarray) -> "Contrast":
        others = [column for column in range(design.shape[1]) if column not in exposures]
        q, r = np.linalg.qr(design[:, [*others, *exposures]])
        signs = np.sign(np.diag(r))
        q, r, at = q * signs, r * signs[:, None], len(others)
        leaks = np.zeros((len(exposures), N_FLIPS, at))
        for start in range(0, len(design), 1024):
            rows = slice(start, start + 1024)
            leaks += signs_of(flips[rows]).T @ (q[rows, at:].T[:, :, None] * q[rows, :at])
        return cls(exposures, q[:, at:], r[at:, at:], q[:, :at], leaks)


def draw_flips(n_subjects: int, seed: int) -> np.ndarray:
    """Packed bits (n, flips / 8); a set bit flips a subject's sign."""
    bits = np.random.default_rng([seed, 1]).integers(0, 256, (n_subjects, N_FLIPS // 8), dtype=np.uint8)
    bits[:, 0] &= 0x7F
    return bits


def signs_of(bits: np.ndarray) -> np.ndarray:
    """±1 as float32 (subjects, flips)."""
    return (1 - 2 * np.unpackbits(bits, axis=1).view(np.int8)).astype(np.float32)


class FlipSums:
    """One block's statistic for every flip, summed over slabs of subjects."""

    def __init__(self, contrast: Contrast, n_functions: int) -> None:
        self._contrast = contrast
        self._flipped = np.zeros((len(contrast.exposures), n_functions, N_FLIPS))
        self._nuisance = np.zeros((n_functions, contrast.nuisance.shape[1]))
        self._squares = np.zeros(n_functions)

    def add(self, subjects: slice, projected: np.ndarray, signs: np.ndarray) -> None:
        """`projected` (L, s) holds the confounder-adjusted images in the block's basis."""
        for e, direction in enumerate(self._contrast.directions[subjects].T):
            self._flipped[e] += (projected * direction.astype(np.float32)) @ signs
        self._nuisance += projected @ self._contrast.nuisance[subjects].astype(np.float32)
        self._squares += np.einsum("ls,ls->l", projected, projected)

    def statistic(self) -> np.ndarray:
        """(Σ_l (xᵀP_l)² / mean_i P_il²)^⅓ for each flip x, re-residualised and of length 1."""
        leaks = self._contrast.leaks
        scores = self._flipped - self._nuisance @ leaks.transpose(0, 2, 1)
        lengths = 1 - (leaks**2).sum(axis=-1)
        # A flip that lands in the confounders' span has nothing left to test.
        weights = np.where(lengths > 1e-6, 1 / np.maximum(lengths, 1e-6), 0)
        mean_squares = np.maximum(self._squares / len(self._contrast.directions), 1e-30)
        return np.cbrt(np.einsum("elf,l,ef->f", scores**2, 1 / mean_squares, weights))


def corrected_p(statistics: np.ndarray) -> np.ndarray:
    """Family-wise corrected p of each block, from its statistics (blocks, flips). The least is the whole brain's."""
    scores = (statistics - statistics.mean(axis=1, keepdims=True)) / np.maximum(statistics.std(axis=1)[:, None], 1e-12)
    # With few subjects some flips repeat the data; rounding must not break such a tie in the data's favour.
    return (scores.max(axis=0) >= scores[:, :1] - 1e-4).mean(axis=1)
