"""Any number of z maps with no effect, as random mixtures of the m null maps."""

from functools import cache

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.lanes import LANES, Scratch, filled, load, store

_MIXTURES = 51  # a random stream
_DEGREE = 6
_LEAST_REST = 1e-7  # of 1 − cosine², which is float32's rounding
_TILE = 64  # voxels, whose mixtures stay in the cache until they are z
_STRETCH = 32 * _TILE
_ONE = 32767  # in the int16 that the maps are held in, since reading them is most of the cost
_FAST = {"contract", "nnan", "nsz"}

Series = tuple[np.float32, ...]  # the greatest s that a polynomial fits, and then its coefficients from the highest


class NullMixtures:
    """A mixture's value at a voxel is the cosine between a random direction and the voxel's m null values.

    That cosine has the same known distribution at every voxel, so it turns into an exactly normal z. So does
    the length of several cosines, which turns into that of a normal vector.
    """

    def __init__(
        self, nulls: np.ndarray, count: int, directions: int, seed: int, treatment: np.ndarray | None = None
    ) -> None:
        """`treatment` (m, m) multiplies the maps first."""
        m, self._size, self.directions = len(nulls), nulls.shape[1], directions
        self._tiles = np.zeros((-(-self._size // _TILE), m, _TILE), np.int16)
        for start in range(0, self._size, _STRETCH):
            own = nulls[:, start : start + _STRETCH]
            own = own if treatment is None else treatment @ own
            _fill_tiles(np.ascontiguousarray(own, np.float32), self._tiles[start // _TILE :])
        drawn = np.random.default_rng([seed, _MIXTURES]).standard_normal((count, m, directions))
        # The estimates along orthonormal exposures are independent, as orthogonal mixtures are.
        unit = np.linalg.qr(drawn)[0] if 1 < directions < m else drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
        self._mixtures = (unit / _ONE).astype(np.float32)
        self._together = 1 < directions < m
        self._series = _series(m, directions if self._together else 1)

    def z(self, first: int, scratch: Scratch) -> np.ndarray:
        """(directions, p, LANES) in `scratch`: the mixtures from number `first` on, and then the first ones again."""
        mixtures = self._mixtures.take(range(first, first + LANES), axis=0, mode="wrap").transpose(2, 1, 0).copy()
        z = scratch.array("z", (self.directions, self._size, LANES))
        _mix(self._tiles, mixtures, self._together, self._series, z)
        return z


def batches(first: int, last: int) -> list[tuple[int, int]]:
    """Mixtures first:last, as the number of each batch's first one, and how many of its lanes are wanted."""
    return [(start, min(LANES, last - start)) for start in range(first, last, LANES)]


@cache
def _series(m: int, count: int) -> Series:
    """From the length c of `count` cosines to that of as many normal scores, which is s times this polynomial in s.

    With s² = −log(1 − c²) the two are nearly in proportion, so it is right to about 0.001.
    """
    s = np.sqrt(-np.log(_LEAST_REST)) * np.linspace(0.01, 1, 400) ** 2
    chance = special.betainc(max(m - count, 1) / 2, count / 2, np.exp(-(s**2)))
    s, chance = s[(chance > 1e-100) & (chance < 1 - 1e-9)], chance[(chance > 1e-100) & (chance < 1 - 1e-9)]
    series = np.polyfit(s, np.sqrt(special.chdtri(count, chance)) / s, _DEGREE, w=s)
    return (np.float32(s[-1]), *series.astype(np.float32))


@compiled(inline="always")
def _log(x: np.float32) -> np.float32:
    """By a short series, which vectorises. x = 2^power × fraction, with the fraction between √½ and √2."""
    f, bits = np.float32, np.float32(x).view(np.int32)
    power = np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23)
    fraction = np.int32(bits - (power << np.int32(23))).view(np.float32)
    s = (fraction - f(1)) / (fraction + f(1))
    t = s * s
    return f(2) * s * (f(1) + t * (f(1 / 3) + t * (f(1 / 5) + t * f(1 / 7)))) + f(power) * f(0.69314718)


@compiled(fastmath=_FAST, error_model="numpy")
def _fill_tiles(nulls: np.ndarray, tiles: np.ndarray) -> None:
    """The first of `tiles` (any, m, _TILE), with each voxel's m values scaled to a length of _ONE."""
    m, p = nulls.shape
    squares = np.full(p, 1e-12, np.float32)
    for j in range(m):
        for v in range(p):
            squares[v] += nulls[j, v] * nulls[j, v]
    scale = np.float32(_ONE) / np.sqrt(squares)
    for t in range(-(-p // _TILE)):
        own = scale[t * _TILE : (t + 1) * _TILE]
        for j in range(m):
            values = nulls[j, t * _TILE : (t + 1) * _TILE]
            for v in range(len(own)):
                tiles[t, j, v] = np.int16(np.rint(values[v] * own[v]))


@compiled(fastmath=_FAST)
def _mix(tiles: np.ndarray, mixtures: np.ndarray, together: bool, series: Series, z: np.ndarray) -> None:
    """Fill `z` (directions, p, LANES), for `mixtures` (directions, m, LANES). `together`, a length is made normal."""
    tile, cosines = np.empty(tiles[0].size, np.float32), np.empty((len(z), _TILE, LANES), np.float32)
    factors = np.empty((_TILE, LANES), np.float32)
    for t in range(len(tiles)):
        stored = tiles[t].reshape(-1)
        for i in range(len(tile)):
            tile[i] = stored[i]
        for d in range(len(z)):
            own = cosines[d]
            _add_up(tile, mixtures[d], own)
            for v in range(_TILE):
                so_far = load(factors, v) if together and d else filled(0)
                store(factors, v, so_far + load(own, v) * load(own, v))
            if not together or d == len(z) - 1:
                _to_factors(factors.reshape(-1), series)
                for done in range(0 if together else d, d + 1):
                    own, out = cosines[done], z[done, t * _TILE : (t + 1) * _TILE]
                    for v in range(len(out)):
                        store(out, v, load(own, v) * load(factors, v))


@compiled()
def _add_up(tile: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = tile.T @ weights, for a flat tile. BLAS takes four times as long over so narrow a matrix."""
    for first in range(0, _TILE, 8):
        a = b = c = d = e = f = g = h = filled(0)
        for j in range(len(weights)):
            w, x = load(weights, j), tile[np.uint32(j * _TILE + first) :]
            a, b, c, d = a + x[0] * w, b + x[1] * w, c + x[2] * w, d + x[3] * w
            e, f, g, h = e + x[4] * w, f + x[5] * w, g + x[6] * w, h + x[7] * w
        for v, total in enumerate((a, b, c, d, e, f, g, h)):
            store(out, first + v, total)


@compiled(fastmath=_FAST, error_model="numpy")
def _to_factors(squares: np.ndarray, series: Series) -> None:
    """Turn each c² into the factor that makes c a normal score."""
    f = np.float32
    for i in range(len(squares)):
        square = max(squares[i], f(1e-4))
        s = min(np.sqrt(-_log(max(f(1) - square, f(_LEAST_REST)))), series[0])
        ratio = series[1]
        for k in range(2, _DEGREE + 2):
            ratio = ratio * s + series[k]
        squares[i] = ratio * s / np.sqrt(square)
