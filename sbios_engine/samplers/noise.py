"""Random numbers addressed by position, so that no thread count, chunking or restart can change them.

The source is SplitMix64, which compiles to vector code and is several times faster than NumPy's
generators. The paper's samplers need hundreds of millions of normals in each pass over subjects.
"""

import numba
import numpy as np


def stream(*path: int) -> np.uint64:
    """The key of an independent stream, named by a seed and a few more integers."""
    return np.random.SeedSequence([len(path), *path]).generate_state(1, np.uint64)[0]


@numba.njit(nogil=True, cache=True)
def fill_uniform(key: np.uint64, position: int, out: np.ndarray) -> None:
    """Items position:position + len(out) of a stream, as float32 strictly between 0 and 1."""
    for i in range(len(out)):
        z = key + np.uint64(position + i) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = (np.float32(np.int32(z >> np.uint64(41))) + np.float32(0.5)) * np.float32(2.0**-23)


def normals(key: np.uint64, first_row: int, rows: int, width: int) -> np.ndarray:
    """Rows first_row:first_row + rows of an endless float32 array of standard normals (Box and Muller)."""
    half = (width + 1) // 2
    pairs = np.empty((rows, 2, half), np.float32)
    fill_uniform(key, first_row * 2 * half, pairs.reshape(-1))
    radius, angle = np.log(pairs[:, 0]), pairs[:, 1] * np.float32(2 * np.pi)
    radius *= np.float32(-2)
    np.sqrt(radius, out=radius)
    np.multiply(np.cos(angle), radius, out=pairs[:, 0])
    np.multiply(np.sin(angle, out=angle), radius, out=pairs[:, 1])
    return np.ascontiguousarray(pairs.reshape(rows, -1)[:, :width])
