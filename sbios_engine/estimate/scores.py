"""From t to p, q and z."""

import numpy as np
from scipy import special


def t_to_p(t: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Two-sided."""
    return 2 * special.stdtr(df, -np.abs(t, dtype=float))


def t_to_z(t: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """The normal score with the same p, in float32. It stops at 37, beyond which p underflows."""
    return (-np.sign(t) * special.ndtri(np.maximum(t_to_p(t, df) / 2, 1e-300))).astype(np.float32)


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjusted p-values, q. SciPy has this too, in a module that takes a second to import."""
    order = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q


def unskewed(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Shrink the long tail of scores that have this skewness under the null, by Wilson and Hilferty's cube root.

    A lesion that few subjects have, with a skewed exposure, reaches z = 4 far more often than a normal score does.
    """
    size, g = np.abs(z), np.maximum(skewness * np.sign(z), 1e-6)
    return np.copysign(np.minimum(6 / g * (np.cbrt(1 + g * size / 2) - 1) + g / 6, size), z).astype(np.float32)
