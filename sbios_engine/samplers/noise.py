"""Random numbers addressed by position, so that no thread count, chunking or restart can change them.

The source is SplitMix64, which compiles to vector code and is several times faster than NumPy's
generators. The paper's samplers need hundreds of millions of normals in each pass over subjects.
"""

import numpy as np

from sbios_engine.compiling import compiled


def stream(*path: int) -> np.uint64:
    """The key of an independent stream, named by a seed and a few more integers."""
    return np.random.SeedSequence([len(path), *path]).generate_state(1, np.uint64)[0]


@compiled()
def fill_uniform(key: np.uint64, position: int, out: np.ndarray) -> None:
    """Items position:position + len(out) of a stream, as float32 strictly between 0 and 1."""
    for i in range(len(out)):
        z = key + np.uint64(position + i) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = (np.float32(np.int32(z >> np.uint64(41))) + np.float32(0.5)) * np.float32(2.0**-23)


def normals(key: np.uint64, first_row: int, rows: int, width: int) -> np.ndarray:
    """Rows first_row:first_row + rows of an endless float32 array of standard normals (Box and Muller)."""
    pairs = np.empty((rows, 2, (width + 1) // 2), np.float32)
    fill_uniform(key, first_row * 2 * pairs.shape[2], pairs.reshape(-1))
    _box_muller(pairs)
    return np.ascontiguousarray(pairs.reshape(rows, -1)[:, :width])


@compiled(fastmath=True, error_model="numpy")
def _box_muller(pairs: np.ndarray) -> None:
    """In place. Short series stand in for log, sin and cos, as they vectorise; each is right to float32's rounding."""
    f = np.float32
    fractions, powers = np.empty(pairs.shape[2], np.float32), np.empty(pairs.shape[2], np.float32)
    fraction_bits = fractions.view(np.int32)
    for r in range(len(pairs)):
        first, second = pairs[r, 0], pairs[r, 1]
        bits = first.view(np.int32)
        for j in range(len(first)):  # u = 2^power × fraction, with the fraction between √½ and √2
            power = np.int32(bits[j] - np.int32(0x3F3504F3)) >> np.int32(23)
            powers[j], fraction_bits[j] = power, bits[j] - (power << np.int32(23))
        for j in range(len(first)):
            s = (fractions[j] - f(1)) / (fractions[j] + f(1))
            t = s * s
            log = f(2) * s * (f(1) + t * (f(1 / 3) + t * (f(1 / 5) + t * f(1 / 7)))) + powers[j] * f(0.69314718)
            radius, x = np.sqrt(f(-2) * log), (second[j] - f(0.5)) * f(np.pi)  # x is half the angle, less π/2
            t = x * x
            sine = f(1 / 120) - t * (f(1 / 5040) - t * (f(1 / 362880) - t * f(1 / 39916800)))
            sine = x * (f(1) - t * (f(1 / 6) - t * sine))
            cosine = f(1 / 720) - t * (f(1 / 40320) - t * (f(1 / 3628800) - t * f(1 / 479001600)))
            cosine = f(1) - t * (f(1 / 2) - t * (f(1 / 24) - t * cosine))
            first[j], second[j] = radius * (sine * sine - cosine * cosine), f(-2) * radius * sine * cosine
