"""Everything about a run that is fixed before sampling. It holds no subject's values.

Sizes: p voxels in the analysis mask, k design columns, E exposures, G indicators, L basis functions.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.calibrate.calibration import Calibration
from sbios_engine.calibrate.fdr import benjamini_hochberg
from sbios_engine.calibrate.permutation import Permuted
from sbios_engine.estimate.scores import t_to_p
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.inputs.tables.terms import Terms
from sbios_engine.space.space import Space


@dataclass(frozen=True, eq=False)
class Indicator(Contrast):
    """Exposures that share one δ: the evidence that they have any effect, and what the sampler is given."""

    whole_brain_p: float
    region_p: np.ndarray  # (regions,) family-wise corrected
    prior: np.ndarray  # (p,) π
    score_variance: np.ndarray  # (L,) v: the variance of the adjusted estimate's noise along each basis function
    calibration: Calibration | None = None  # None in a run of format 1, whose p-values are of a sign-flip test
    noise_removed: float = 0.0  # the share of the estimate's variance that was shared noise, and taken out
    correction_applied: float | None = None  # the share of the full correction; None if none was tried


@dataclass(frozen=True)
class Groups:
    """The independent units, where rows share them."""

    count: int
    largest: int  # rows
    correlation: float  # the working one, within a group


@dataclass(frozen=True, eq=False)
class Model:
    space: Space
    terms: Terms
    gram: np.ndarray  # (k, k) WᵀW over all subjects
    voxelwise: Voxelwise  # plain least squares
    adjusted: Voxelwise  # with the subjects' weights, and less the shared noise; plain, if the noise model is
    coverage: np.ndarray  # (p,) observed proportion
    blocks: tuple[Block, ...]  # empty where nothing is sampled
    score_variance: np.ndarray  # (L,) the variance of the standardised residuals along each basis function
    indicators: tuple[Indicator, ...]  # empty for least squares in format 1
    truth: np.ndarray | None  # (p,) the first exposure's true effect, for a simulation
    subjects: tuple[str, ...]
    dropped_subjects: dict[str, str]  # ID: reason
    dropped_voxels: dict[str, int]  # reason: count
    notes: tuple[str, ...] = field(default=())  # what was assumed or changed in reading the inputs
    warnings: tuple[str, ...] = field(default=())  # what may be wrong with them
    weight_range: tuple[float, float] | None = None  # the least and greatest, if subjects were weighted
    why_plain: str | None = None  # why the noise model was not fitted, though it was asked for
    unknown: np.ndarray | None = None  # (k, p) where the observed subjects can't estimate a confounder, if anywhere
    groups: Groups | None = None
    permuted: tuple[Permuted, ...] = ()  # for each exposure, once the test has been run; it has a file of its own

    @cached_property
    def basis_slices(self) -> tuple[slice, ...]:
        """Where each block's coefficients lie in an (L,) vector."""
        ends = np.cumsum([0] + [len(block.eigenvalues) for block in self.blocks]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    @cached_property
    def voxelwise_q(self) -> np.ndarray:
        """(E, p) Benjamini-Hochberg adjusted p of each voxel's own t. It is kept here to outlive each snapshot."""
        return self._q(self.voxelwise)

    @cached_property
    def adjusted_q(self) -> np.ndarray:
        """The same, of the adjusted estimate."""
        return self._q(self.adjusted) if self.weight_range else self.voxelwise_q

    @property
    def calibrated(self) -> bool:
        """False only for a run of format 1."""
        return bool(self.indicators and self.indicators[0].calibration)

    def _q(self, fit: Voxelwise) -> np.ndarray:
        return np.array([benjamini_hochberg(t_to_p(fit.t(e), fit.df_of(e))) for e in range(self.terms.n_exposures)])

    def indicator_of(self, exposure: int) -> int:
        return next(g for g, indicator in enumerate(self.indicators) if exposure in indicator.exposures)

    def is_consistent(self) -> bool:
        """Whether the sizes agree. Compiled code does not check bounds, so a model from a file must pass this."""
        p, k, n_exposures = len(self.space.voxels), len(self.terms.names), self.terms.n_exposures
        vectors = [self.space.region, self.coverage, *(indicator.prior for indicator in self.indicators)]
        vectors += [vector for one in self.permuted for vector in (one.t, one.p_voxel, one.p_tfce, one.clusters)]
        shapes = [len(self.permuted) in (0, n_exposures)]
        for fit in (self.voxelwise, self.adjusted):
            vectors += [fit.residual_sd, fit.image_sd, *np.atleast_2d(fit.df)]
            shapes += [fit.coefficients.shape == (k, p), fit.covariance.shape == (n_exposures, n_exposures, p)]
        shapes += [vector.shape == (p,) for vector in vectors]
        shapes += [0 < n_exposures <= k - (not self.terms.one_sample)]
        if self.blocks:
            shapes += [
                [0, *(b.stop for b in self.blocks)] == [*(b.start for b in self.blocks), p],
                all(
                    b.vectors.shape == (b.stop - b.start, *b.eigenvalues.shape) and b.vectors.size for b in self.blocks
                ),
                self.score_variance.shape == (self.basis_slices[-1].stop,),
                all(one.score_variance.shape == self.score_variance.shape for one in self.indicators),
                sorted(e for indicator in self.indicators for e in indicator.exposures) == list(range(n_exposures)),
                all(indicator.factor.shape == (len(indicator.exposures),) * 2 for indicator in self.indicators),
            ]
        return all(shapes)
