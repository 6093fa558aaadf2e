"""The rules that turn a posterior into a set of voxels."""

import numpy as np
from scipy import special

from sbios_engine.calibrate.fdr import benjamini_hochberg
from sbios_engine.settings import AUTO, EVEN_PRIOR, Settings


def spatial(likely: np.ndarray, q: np.ndarray, pooled_z: np.ndarray, whole_brain_p: float, alpha: float) -> np.ndarray:
    """A voxel's own score finds sharp effects and the pooled one weak, wide ones; `likely` trims what spills over."""
    if not whole_brain_p <= alpha:
        return np.zeros(len(q), bool)
    pooled_q = benjamini_hochberg(2 * special.ndtr(-np.abs(pooled_z.astype(float))))
    return likely & ((q <= alpha) | (pooled_q <= alpha))


def morris(pip: np.ndarray, strength: np.ndarray, alpha: float) -> np.ndarray:
    """The largest set whose mean of 1 − PIP is at most α."""
    mean_error = np.cumsum(1 - np.sort(pip)[::-1].astype(float)) / np.arange(1, len(pip) + 1)
    return strongest(pip, strength, int((mean_error <= alpha).sum()))


def strongest(pip: np.ndarray, strength: np.ndarray, count: int) -> np.ndarray:
    """`count` voxels by descending PIP. Many reach 1, so ties go by `strength` and not by position."""
    chosen = np.zeros(len(pip), bool)
    chosen[np.lexsort((-strength, -pip))[:count]] = True
    return chosen


def describe(settings: Settings, adjusted: bool) -> str:
    """The rule in a sentence. `adjusted` says that the subjects were weighted."""
    level = f"{100 * settings.alpha:g}%"
    own = "adjusted t" if adjusted else "t"
    least = "0.5" if settings.prior == AUTO or settings.prior == EVEN_PRIOR else "both 0.5 and its prior"
    size = settings.min_cluster_size
    return {
        "calibrated": (
            "Selected where the voxel's score (its own z plus its neighbours' votes) stands out from that score in "
            f"noise alone at a false discovery rate of {level}, its cluster holds a peak that does too, and the "
            f"whole-brain p is at most {settings.alpha:g}."
        ),
        "spatial": (
            f"Selected where the whole-brain p is at most {settings.alpha:g}, PIP exceeds {least}, and the voxel's own "
            f"{own} or its spatially pooled score passes Benjamini-Hochberg at {level}."
        ),
        "pip": f"Selected where PIP exceeds {settings.pip_threshold:g}.",
        "morris": f"Selected: the largest set of voxels whose mean of 1 − PIP is at most {settings.alpha:g}.",
        "match-mua": f"Selected: as many voxels as voxelwise regression selects at {level} FDR, by descending PIP.",
        "tfce": (
            "Selected where threshold-free cluster enhancement (TFCE) of the voxelwise t is significant by "
            f"permutation, two-sided, at a family-wise error rate of {level}."
        ),
        "fdr": f"Selected where the voxel's {own} passes Benjamini-Hochberg at {level}.",
    }[settings.rule] + f" Clusters of fewer than {size:,} voxels were then removed." * (size > 1)
