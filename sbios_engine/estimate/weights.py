"""A weight for each subject: 1 over the variance of their noise.

The variance is that of differences between voxels two apart. The whole residual variance would feed on the fit.
"""

import numpy as np

from sbios_engine.estimate.least_squares import Regression
from sbios_engine.estimate.residuals import Patch, ResidualSums, independent_count

MOST_WEIGHT = 4.0  # times the median
FEWEST_DF = 8
FEWEST_PAIRS = 200
_MANY = 500  # subjects; with more, one's noise hardly reaches another's residual
_INFLATION = 8.0  # Meier's term is 4. Weights that are fitted to the very voxels need twice that, by simulation
_PRIOR_PAIRS = 10  # pulls a subject who is barely in the sample towards the rest


def why_plain(sums: ResidualSums, df: int) -> str | None:
    """Why these data can take neither weights nor the removal of shared noise, if they can't."""
    if df < FEWEST_DF:
        return "there are too few subjects to measure the noise"
    if sums.is_lopsided:
        return "the values are lopsided, as those of lesions and counts are, so a subject's variance is not noise"
    if np.median(sums.pairs) < FEWEST_PAIRS:
        return "there are too few neighbouring voxels to measure the noise"
    return None


def weight_rounds(n: int) -> int:
    """Among few subjects, a noisy one inflates the sd that they are measured by, until they are weighted down."""
    return 2 if n < _MANY else 1


def subject_weights(sums: ResidualSums, regression: Regression) -> np.ndarray:
    """(n,), scaled so that the mean variance is 1. `sums` are of the regression's last fit."""
    whitened = regression.whitened[-1]
    n, k = whitened.shape
    free = 1 - (whitened**2).sum(axis=1)
    # A residual shows `free` of its own subject's variance: none, for one who is alone at a site.
    energy = (sums.roughness + _PRIOR_PAIRS * free * n / (n - k)) / (sums.pairs + _PRIOR_PAIRS)
    telling = free > 1e-6
    variance = np.where(telling, energy / np.maximum(free, 1e-6), np.median(energy[telling] / free[telling]))
    if n < _MANY:
        # The rest of it comes from the others. Directions that the design leaves unknown keep the first guess.
        mixing = (np.eye(n) - whitened @ whitened.T) ** 2
        variance += np.linalg.solve(mixing + 1e-3 * np.eye(n), energy - mixing @ variance)
    variance /= regression.roots[-1] ** 2
    variance = np.maximum(variance, np.median(variance) / MOST_WEIGHT)
    return variance.mean() / variance


def weights_inflation(nulls: np.ndarray, rows: np.ndarray, patches: list[Patch]) -> float:
    """Return the factor by which the estimate's variance exceeds the usual formula's, since its weights are estimated.

    It is 1 + 8 / ν, for weights with ν degrees of freedom. The null maps (m, len(rows)) show how many independent
    values the `patches` hold. `rows` are the maps' stored voxels.
    """
    order, gram = np.argsort(rows), np.zeros((len(nulls), len(nulls)))
    for patch in patches:
        own = nulls[:, order[np.searchsorted(rows, patch.rows, sorter=order)]]
        first, side = np.nonzero(patch.apart > np.arange(len(patch.rows))[:, None])
        fitted = np.count_nonzero(own, axis=0) > 0
        both = fitted[first] & fitted[patch.apart[first, side]]
        differences = own[:, first[both]] - own[:, patch.apart[first, side][both]]
        differences /= np.maximum(np.linalg.norm(differences, axis=0), 1e-6)
        gram += differences @ differences.T
    return 1 + _INFLATION / independent_count(gram)
