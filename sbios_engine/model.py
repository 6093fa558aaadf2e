"""Everything about a run that is fixed before sampling. It holds no subject's values.

Sizes: p voxels in the analysis mask, k design columns, E exposures, G indicators, L basis functions.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.calibrate.fdr import benjamini_hochberg, t_to_p
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.inputs.tables.terms import Terms
from sbios_engine.space.space import Space


@dataclass(frozen=True, eq=False)
class Indicator:
    """Exposures that share one δ, and the sign-flip test of whether they have any effect."""

    exposures: tuple[int, ...]
    # R, with (exposures residualised on the other columns) = U R for orthonormal U. For one exposure, √S.
    factor: np.ndarray
    whole_brain_p: float
    region_p: np.ndarray  # (regions,) family-wise corrected; NaN where a block spans regions


@dataclass(frozen=True, eq=False)
class Model:
    space: Space
    terms: Terms
    gram: np.ndarray  # (k, k) WᵀW over all subjects
    voxelwise: Voxelwise
    coverage: np.ndarray  # (p,) observed proportion
    blocks: tuple[Block, ...]  # empty for mua
    score_variance: np.ndarray  # (L,) v: the variance of the standardised residuals along each basis function
    indicators: tuple[Indicator, ...]
    prior_inclusion: np.ndarray  # (p,)
    truth: np.ndarray | None  # (p,) the first exposure's true effect, for a simulation
    subjects: tuple[str, ...]
    dropped_subjects: dict[str, str]  # ID: reason
    dropped_voxels: dict[str, int]  # reason: count
    notes: tuple[str, ...] = field(default=())  # what was assumed or changed in reading the inputs
    warnings: tuple[str, ...] = field(default=())  # what may be wrong with them

    @cached_property
    def basis_slices(self) -> tuple[slice, ...]:
        """Where each block's coefficients lie in an (L,) vector."""
        ends = np.cumsum([0] + [len(block.eigenvalues) for block in self.blocks]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    @cached_property
    def voxelwise_q(self) -> np.ndarray:
        """(E, p) Benjamini-Hochberg adjusted p of each voxel's own t. It is kept here to outlive each snapshot."""
        fit, exposures = self.voxelwise, range(self.terms.n_exposures)
        scores = [fit.coefficients[e] / fit.standard_error(e) for e in exposures]
        return np.array([benjamini_hochberg(t_to_p(t, fit.df)) for t in scores])

    def indicator_of(self, exposure: int) -> int:
        return next(g for g, indicator in enumerate(self.indicators) if exposure in indicator.exposures)

    def is_consistent(self) -> bool:
        """Whether the sizes agree. Compiled code does not check bounds, so a model from a file must pass this."""
        p, k, n_exposures, fit = len(self.space.voxels), len(self.terms.names), self.terms.n_exposures, self.voxelwise
        vectors = (self.space.region, self.coverage, self.prior_inclusion, fit.residual_sd, fit.image_sd, fit.df)
        shapes = [vector.shape == (p,) for vector in vectors]
        shapes += [fit.coefficients.shape == (k, p), fit.covariance.shape == (n_exposures, n_exposures, p)]
        shapes += [0 < n_exposures <= k - (not self.terms.one_sample)]
        if self.blocks:
            shapes += [
                [0, *(b.stop for b in self.blocks)] == [*(b.start for b in self.blocks), p],
                all(
                    b.vectors.shape == (b.stop - b.start, *b.eigenvalues.shape) and b.vectors.size for b in self.blocks
                ),
                self.score_variance.shape == (self.basis_slices[-1].stop,),
                sorted(e for indicator in self.indicators for e in indicator.exposures) == list(range(n_exposures)),
                all(indicator.factor.shape == (len(indicator.exposures),) * 2 for indicator in self.indicators),
            ]
        return all(shapes)
