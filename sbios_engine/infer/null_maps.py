"""Any number of z maps with no effect, as random mixtures of the m null maps."""

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.estimate.scores import t_to_z

_MIXTURES = 51  # a random stream
_KNOTS = 4096


class NullMixtures:
    """A mixture's value at a voxel is the cosine between a random direction and the voxel's m null values.

    That cosine has the same known distribution at every voxel, so it turns into an exactly normal z.
    """

    def __init__(self, nulls: np.ndarray, count: int, directions: int, seed: int) -> None:
        m = len(nulls)
        self._nulls = nulls
        self._scale = 1 / np.sqrt(np.einsum("mp,mp->p", nulls, nulls) + np.float32(1e-12))
        drawn = np.random.default_rng([seed, _MIXTURES]).standard_normal((count, m, directions))
        # The estimates along orthonormal exposures are independent, as orthogonal mixtures are.
        unit = np.linalg.qr(drawn)[0] if directions <= m else drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
        self._mixtures = np.ascontiguousarray(unit.swapaxes(1, 2), np.float32)
        # Knots are even in √(1 − |cosine|), which crowds them in the tail.
        cosine, df = 1 - (np.maximum(np.arange(_KNOTS + 2), 1e-3) / _KNOTS) ** 2, max(m - 1, 1)
        self._table = t_to_z(cosine * np.sqrt(df / (1 - cosine**2)), df)

    def z(self, which: slice) -> np.ndarray:
        """(mixtures, directions, p)"""
        mixtures = self._mixtures[which]
        values = mixtures.reshape(-1, mixtures.shape[-1]) @ self._nulls
        _look_up(values, self._scale, self._table)
        return values.reshape(*mixtures.shape[:2], -1)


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
