"""Any number of z maps with no effect, as random mixtures of the m null maps."""

from functools import cache

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled

_MIXTURES = 51  # a random stream
_KNOTS = 4096


class NullMixtures:
    """A mixture's value at a voxel is the cosine between a random direction and the voxel's m null values.

    That cosine has the same known distribution at every voxel, so it turns into an exactly normal z. So does
    the length of several cosines, which turns into that of a normal vector.
    """

    def __init__(self, nulls: np.ndarray, count: int, directions: int, seed: int) -> None:
        m = len(nulls)
        self._nulls, self.directions = nulls, directions
        self._scale = 1 / np.sqrt(np.einsum("mp,mp->p", nulls, nulls) + np.float32(1e-12))
        drawn = np.random.default_rng([seed, _MIXTURES]).standard_normal((count, m, directions))
        # The estimates along orthonormal exposures are independent, as orthogonal mixtures are.
        unit = np.linalg.qr(drawn)[0] if 1 < directions < m else drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
        self._mixtures = np.ascontiguousarray(unit.swapaxes(1, 2), np.float32)
        self._together = 1 < directions < m
        self._table = _table(m, directions if self._together else 1)

    def z(self, which: slice) -> np.ndarray:
        """(mixtures, directions, p)"""
        mixtures = self._mixtures[which]
        rows = mixtures.reshape(-1, mixtures.shape[-1]) @ self._nulls
        values = rows.reshape(*mixtures.shape[:2], -1)
        if not self._together:
            _look_up(rows, self._scale, self._table)
            return values
        before = np.sqrt(np.einsum("bdp,bdp->bp", values, values)) + np.float32(1e-20)
        after = before.copy()
        _look_up(after, self._scale, self._table)
        values *= (after / before)[:, None]
        return values


@cache
def _table(m: int, count: int) -> np.ndarray:
    """From the length of `count` cosines to that of as many normal scores. Knots are even in √(1 − length)."""
    cosine = np.maximum(1 - (np.maximum(np.arange(_KNOTS + 2), 1e-3) / _KNOTS) ** 2, 0)
    chance = special.betainc(max(m - count, 1) / 2, count / 2, 1 - cosine**2)
    return np.sqrt(special.chdtri(count, np.maximum(chance, 1e-300))).astype(np.float32)


@compiled(fastmath={"reassoc", "contract"})
def _look_up(values: np.ndarray, scale: np.ndarray, table: np.ndarray) -> None:
    one, zero = np.float32(1), np.float32(0)
    for row in values:
        for v in range(len(row)):
            rest = one - abs(row[v]) * scale[v]
            at = np.sqrt(rest if rest > zero else zero) * np.float32(_KNOTS)
            below = np.uint32(at)
            z = table[below] + (at - np.float32(below)) * (table[below + np.uint32(1)] - table[below])
            row[v] = np.copysign(z, row[v])
