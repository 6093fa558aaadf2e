"""Any number of z maps with no effect, as random mixtures of the m null maps."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.lanes import LANES, Scratch, filled, load, store

_MIXTURES = 51  # a random stream
_BLOCK = 1000  # mixtures that are drawn at once
_DEGREE = 6
_LEAST_REST = 1e-7  # of 1 − cosine², which is float32's rounding
_TILE = 64  # voxels, whose mixtures stay in the cache until they are z
_STRETCH = 32 * _TILE
_ONE = 32767  # in the int16 that the maps are held in, since reading them is most of the cost
_MOST_UNPACKED = 4  # directions, beyond which a batch of mixtures is held in a byte a value
_STEPS = 16  # of that byte, for each unit of z
_FAST = {"contract", "nnan", "nsz"}

Series = tuple[np.float32, ...]  # the greatest s that a polynomial fits, and then its coefficients from the highest


@dataclass(frozen=True, eq=False)
class Packed:
    """A batch of mixtures with many directions, which gives them one at a time as (p, LANES), in the same array."""

    steps: np.ndarray  # (directions, p, LANES) int8
    added: np.ndarray | None  # (directions, p)
    room: np.ndarray

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[np.ndarray]:
        for direction, steps in enumerate(self.steps):
            np.multiply(steps, np.float32(1 / _STEPS), out=self.room)
            if self.added is not None:
                np.add(self.room, self.added[direction, :, None], out=self.room)
            yield self.room


Batch = np.ndarray | Packed  # (directions, p, LANES)


class NullMixtures:
    """A mixture's value at a voxel is the cosine between a random direction and the voxel's m null values.

    That cosine has the same known distribution at every voxel, so it turns into an exactly normal z. So does
    the length of several cosines, which turns into that of a normal vector.
    """

    def __init__(
        self, nulls: np.ndarray, directions: int, seed: int, treatment: np.ndarray | None = None, block: int = _BLOCK
    ) -> None:
        """`treatment` (m, m) multiplies the maps first. Each `block` of mixtures is balanced by itself."""
        m, self._size, self.directions = len(nulls), nulls.shape[1], directions
        self._tiles = np.zeros((-(-self._size // _TILE), m, _TILE), np.int16)
        for start in range(0, self._size, _STRETCH):
            own = nulls[:, start : start + _STRETCH]
            own = own if treatment is None else treatment @ own
            _fill_tiles(np.ascontiguousarray(own, np.float32), self._tiles[start // _TILE :])
        self._axes, self._block = _principal_axes(nulls), block
        self._seed, self._blocks, self._lock = seed, dict[int, np.ndarray](), threading.Lock()
        self._together = 1 < directions < m
        self._series = _series(m, directions if self._together else 1)

    def z(self, numbers: np.ndarray, scratch: Scratch, added: np.ndarray | None = None) -> Batch:
        """Return up to LANES mixtures in `scratch`, by their numbers, each with any map `added` (directions, p)."""
        mixtures = np.array([self._weights(number) for number in np.resize(numbers, LANES)]).transpose(1, 2, 0).copy()
        shape = self.directions, self._size, LANES
        if self.directions <= _MOST_UNPACKED:
            z = scratch.array("z", shape)
            _mix(self._tiles, mixtures, self._together, self._series, z)
            return z if added is None else np.add(z, added[..., None], out=z)
        steps = scratch.array("steps", (*shape[:2], LANES // 4)).view(np.int8)
        for start in range(0, self._size, _STRETCH // 4):
            part = np.empty((self.directions, min(_STRETCH // 4, self._size - start), LANES), np.float32)
            _mix(self._tiles[start // _TILE :][: _STRETCH // 4 // _TILE], mixtures, self._together, self._series, part)
            _to_steps(part, steps, start)
        return Packed(steps, added, scratch.array("z", shape[1:]))

    def unit_maps(self) -> Iterator[np.ndarray]:
        """Yield the null maps, up to LANES at a time as (any, p), with squares that sum to 1 at each voxel."""
        for first in range(0, self._tiles.shape[1], LANES):
            maps = self._tiles[:, first : first + LANES].transpose(0, 2, 1)
            yield (maps.reshape(-1, maps.shape[-1])[: self._size] / np.float32(_ONE)).T

    def leading(self, count: int) -> np.ndarray:
        """Return how much of the noise's strongest pattern each of the first mixtures holds, with its sign."""
        return np.array([self._weights(number)[0] for number in range(count)]) @ self._axes[:, 0]

    def _weights(self, number: int) -> np.ndarray:
        """Return one mixture's weights (directions, m), which depend only on the seed and its number."""
        block = number // self._block
        with self._lock:
            if block not in self._blocks:
                self._blocks[block] = self._draw(np.random.default_rng([self._seed, _MIXTURES, block]))
        return self._blocks[block][number % self._block]

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return a Latin hypercube along the noise's principal axes, so that every seed has as many loud mixtures."""
        shape = self._block, len(self._axes), self.directions
        strata = rng.permuted(np.broadcast_to(np.arange(self._block, dtype=np.float32)[:, None, None], shape), axis=0)
        drawn = self._axes @ special.ndtri((strata + rng.uniform(1e-3, 1 - 1e-3, shape)) / self._block)
        unit = drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
        if self._together:  # the estimates along orthonormal exposures are independent, as orthogonal mixtures are
            unit, factor = np.linalg.qr(drawn)
            unit *= np.sign(np.einsum("bdd->bd", factor))[:, None]
        return (unit.swapaxes(1, 2) / _ONE).astype(np.float32)


def _principal_axes(nulls: np.ndarray) -> np.ndarray:
    """Return (m, m) the mixtures that give the noise's patterns, strongest first."""
    axes = np.linalg.eigh((nulls @ nulls.T).astype(float))[1][:, ::-1]
    return axes * np.where((axes**3).sum(axis=0) < 0, -1, 1)


def batches(numbers: np.ndarray) -> list[np.ndarray]:
    """Cut mixtures' numbers into batches of up to LANES."""
    return [numbers[start : start + LANES] for start in range(0, len(numbers), LANES)]


@compiled(fastmath=_FAST)
def _to_steps(z: np.ndarray, steps: np.ndarray, start: int) -> None:
    for d in range(len(z)):
        own, out = z[d].reshape(-1), steps[d, start : start + z.shape[1]].reshape(-1)
        for i in range(len(own)):
            out[i] = np.int8(np.rint(min(max(own[i] * np.float32(_STEPS), np.float32(-127)), np.float32(127))))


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
