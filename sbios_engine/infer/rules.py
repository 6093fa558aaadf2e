"""The rules that select voxels. docs/results.md compares them."""

import numpy as np
from scipy import special

from sbios_engine.errors import InputError
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.inference import Inference
from sbios_engine.infer.whole_brain import LEAST_P
from sbios_engine.settings import Settings
from sbios_engine.space.space import Space


def require_reachable(settings: Settings) -> None:
    """Refuse an α that the rule's whole-brain test could not pass, however strong the effect."""
    if settings.rule in ("calibrated", "spatial") and settings.alpha < LEAST_P:
        raise InputError(
            f"The {settings.rule} rule needs an α of at least {LEAST_P:g}, which is the least whole-brain p. For "
            f"{settings.alpha:g}, select by tfce with enough permutations, or by fdr with --method mua.",
            "alpha",
        )


def calibrated(inference: Inference, space: Space, alpha: float) -> np.ndarray:
    assert inference.calibration is not None
    return inference.calibration.finding(space, alpha, inference.whole_brain_p, inference.mean_p)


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
