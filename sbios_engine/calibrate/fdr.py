"""Voxelwise p-values and the false discovery rate."""

import numpy as np
from scipy import special


def t_to_p(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Two-sided."""
    return 2 * special.stdtr(df, -np.abs(t))


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """Adjusted p-values, q. SciPy has this too, in a module that takes a second to import."""
    order = np.argsort(p)[::-1]
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q
