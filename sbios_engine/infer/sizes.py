"""How large an effect is, and can be: a band that holds at every voxel at once, and means over regions."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.robust import RobustErrors
from sbios_engine.estimate.scores import t_to_p, t_to_z
from sbios_engine.infer.analysis import at_least
from sbios_engine.infer.null_maps import NullMixtures, batches
from sbios_engine.lanes import Scratch, greatest
from sbios_engine.pool import Pool
from sbios_engine.space.space import Space

_BAND_MIXTURES, _REGION_MIXTURES = 499, 2999
_WORTH_THREADS = 2**17  # values


@dataclass(frozen=True, eq=False)
class Means:
    """Of the weighted estimate, over some sets of voxels."""

    mean: np.ndarray
    se: np.ndarray
    p: np.ndarray  # two-sided, and corrected across the sets
    df: float

    @property
    def half_width(self) -> np.ndarray:
        """Of a 95% interval."""
        return special.stdtrit(self.df, 0.975) * self.se


@dataclass(frozen=True, eq=False)
class Sizes:
    """Of one exposure."""

    regions: Means
    mask: Means  # of one set
    maxima: np.ndarray  # ascending: the greatest |z| in each of some maps of noise
    is_difference: bool  # a mean or a difference of means, so that it has a Cohen's d

    def critical_t(self, alpha: float, df: np.ndarray) -> np.ndarray:
        """(p,) the |t| that noise passes anywhere with probability `alpha`. Bonferroni's bound caps it."""
        tail = alpha / 2 / len(df)
        if rank := int(alpha * (len(self.maxima) + 1)):
            tail = max(tail, float(special.ndtr(-float(self.maxima[-rank]))))
        levels, where = np.unique(df, return_inverse=True)
        return -special.stdtrit(levels, tail)[where]


def effect_sizes(
    estimates: Estimates,
    errors: RobustErrors | None,
    exposure: int,
    is_difference: bool,
    family: int,
    space: Space,
    seed: int,
    pool: Pool,
) -> Sizes:
    """`family` is the number of exposures that a region's p is also corrected across."""
    fit, nulls = estimates.fits.weighted, estimates.null_maps((exposure,))
    df = min(len(nulls), estimates.df((exposure,)))
    if errors:
        fit, df = errors.applied_to(fit, (exposure,)), min(df, errors.df)
    # Scaled to each voxel's own standard error, a null map is a draw of the estimate's error.
    scale = fit.standard_error(exposure) / np.sqrt(np.einsum("mp,mp->p", nulls, nulls) / len(nulls) + 1e-12)
    sums = np.array([np.add.reduceat(row * scale, space.region_starts) for row in nulls])
    totals, sizes = np.add.reduceat(fit.coefficients[exposure], space.region_starts), space.region_sizes

    mean, se = totals / sizes, np.sqrt((sums**2).mean(axis=0)) / sizes
    regional = _greatest(sums / (se * sizes), _REGION_MIXTURES, seed, pool)
    p = (1 + at_least(regional, np.abs(t_to_z(mean / se, df)))) / (1 + len(regional))
    regions = Means(mean, se, 1 - (1 - np.maximum(p, t_to_p(mean / se, df))) ** family, df)

    mean, se = totals.sum(keepdims=True), np.sqrt((sums.sum(axis=1) ** 2).mean(keepdims=True))
    mask = Means(mean / sizes.sum(), se / sizes.sum(), 1 - (1 - t_to_p(mean / se, df)) ** family, df)
    return Sizes(regions, mask, np.sort(_greatest(nulls, _BAND_MIXTURES, seed, pool)), is_difference)


def _greatest(nulls: np.ndarray, count: int, seed: int, pool: Pool) -> np.ndarray:
    """The greatest |z| in each of `count` mixtures."""
    mixtures, scratch = NullMixtures(nulls, 1, seed), Scratch()

    def of_batch(numbers: np.ndarray) -> np.ndarray:
        (z,) = mixtures.z(numbers, scratch)
        return greatest(np.abs(z, out=z))[: len(numbers)]

    spread = pool.local if nulls.size > _WORTH_THREADS else map
    return np.concatenate(list(spread(of_batch, batches(np.arange(count)))))
