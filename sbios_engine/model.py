"""Everything about a run that is fixed before sampling. It holds no subject's values.

Sizes: p voxels in the analysis mask, k design columns, E exposures, G indicators, L basis functions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from sbios_engine.basis.basis import Basis
from sbios_engine.design.questions import Question
from sbios_engine.design.terms import Terms
from sbios_engine.estimate.estimates import Fits
from sbios_engine.estimate.joint import Whitened, length_as_rare_as, normal_scores
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.infer.inference import Inference, adjusted_fit, reported_fit
from sbios_engine.infer.permutation import Permuted
from sbios_engine.infer.sizes import Sizes
from sbios_engine.methods import FORMAT_VERSION
from sbios_engine.space.space import Space

_OVERWHELMING_T, _OVERWHELMING_Z = 6.0, 5.0
_MIXED = 30  # the ratio of two features' sd


@dataclass(frozen=True)
class Remarks:
    """What the user is told about the inputs."""

    dropped_subjects: dict[str, str]  # ID: reason
    dropped_voxels: dict[str, int]  # reason: count
    notes: tuple[str, ...]  # what was assumed or changed in reading them
    warnings: tuple[str, ...]  # what may be wrong with them
    own: tuple[str, ...] = ()  # those of the warnings that are about this model's exposures, and not its inputs

    def with_own(self, warnings: list[str]) -> "Remarks":
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])), own=(*self.own, *warnings))

    def without_own(self) -> "Remarks":
        return replace(self, warnings=tuple(one for one in self.warnings if one not in self.own), own=())


@dataclass(frozen=True, eq=False)
class JointTest:
    """Of an exposure that has several columns."""

    question: Question
    inference: Inference


@dataclass(frozen=True, eq=False)
class Model:
    space: Space
    terms: Terms
    subjects: tuple[str, ...]
    fits: Fits
    inferences: tuple[Inference, ...]  # one for each indicator
    basis: Basis
    remarks: Remarks
    truth: np.ndarray | None = None  # (p,) the first exposure's true effect, for a simulation
    permuted: tuple[Permuted, ...] = ()  # for each exposure, once the test has been run; it has a file of its own
    question: Question | None = None  # if this is an answer
    joint_tests: tuple[JointTest, ...] = ()
    sizes: tuple[Sizes, ...] = ()  # for each exposure, unless the question is joint or the null maps are gone
    noise_fields: tuple[np.ndarray, ...] = ()  # for each indicator of the default sampler; they have a file under work/
    fitted_in: int = FORMAT_VERSION  # the format of the release whose method made it
    run_id: str = ""  # which every stored part of its run bears; empty up to format 3

    @property
    def is_earlier(self) -> bool:
        """Whether an earlier release fitted it. Such a model can be read, but nothing new is computed from it."""
        return self.fitted_in < FORMAT_VERSION

    @cached_property
    def reported(self) -> Voxelwise:
        """The estimates that are selected on, and that the default sampler is given."""
        return reported_fit(self.fits.weighted, self.inferences)

    @cached_property
    def adjusted(self) -> Voxelwise:
        """The estimates that are published unshrunk."""
        return adjusted_fit(self.fits.weighted, self.inferences)

    @cached_property
    def prior_means(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each exposure whose effect is widespread, β's prior mean and that mean's sd, (p,) in image units."""
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for one in self.inferences:
            if one.prior_mean:
                unmix, scale = np.linalg.inv(one.factor), self.reported.residual_sd
                mean, sd = unmix @ one.prior_mean.mean * scale, np.sqrt(unmix**2 @ one.prior_mean.variance) * scale
                found |= dict(zip(one.exposures, zip(mean, sd, strict=True), strict=True))
        return found

    @cached_property
    def overwhelming(self) -> np.ndarray:
        """(G, p) the chance that a voxel's own estimate settles the matter, which passes a half at |t| = 6.

        With few degrees of freedom it does so later, at z = 5. A prior of 0 is never overruled.
        """
        fit, odds = self.reported, []
        for one in self.inferences:
            t, count = Whitened.of(fit, one).t, len(one.exposures)
            z = normal_scores(t, fit.df_of(*one.exposures), self.fits.groups is not None)
            by_t = np.linalg.norm(t, axis=0) - length_as_rare_as(_OVERWHELMING_T, count)
            by_z = np.linalg.norm(z, axis=0) - length_as_rare_as(_OVERWHELMING_Z, count)
            odds.append(np.where(one.prior > 0, np.minimum(2 * by_t, 4 * by_z), -np.inf))
        return special.expit(np.array(odds, np.float32))

    @cached_property
    def joint_models(self) -> dict[str, "Model"]:
        """Each joint test as an answer with no posterior, by its term's name."""
        bare = replace(self, basis=Basis.empty(), truth=None, permuted=(), joint_tests=(), sizes=(), noise_fields=())
        return {
            one.question.text: replace(bare, inferences=(one.inference,), question=one.question)
            for one in self.joint_tests
        }

    @cached_property
    def mixed_units(self) -> bool:
        """Whether these are features whose scales differ so much that their effects can't be compared or averaged."""
        sd = self.fits.plain.image_sd
        low, high = np.quantile(sd, (0, 1) if self.space.featurewise else (0.02, 0.98))
        return not self.space.grid.is_image and bool(high > _MIXED * low)

    @property
    def calibrated(self) -> bool:
        return self.inferences[0].calibration is not None

    @property
    def tested(self) -> bool:
        """Whether there is a whole-brain test."""
        return not np.isnan(self.inferences[0].whole_brain_p)

    def indicator_of(self, exposure: int) -> int:
        return next(g for g, inference in enumerate(self.inferences) if exposure in inference.exposures)

    def is_consistent(self) -> bool:
        """Whether the sizes agree. Compiled code does not check bounds, so a model from a file must pass this."""
        p, k, n_exposures = len(self.space.voxels), len(self.terms.names), self.terms.n_exposures
        vectors = [self.space.region, self.fits.coverage]
        vectors += [vector for one in self.permuted for vector in (one.t, one.p_voxel, one.p_tfce, one.clusters)]
        shapes = [
            len(self.permuted) in (0, 1 if self.question else n_exposures),
            0 < n_exposures <= k - (not self.terms.one_sample),
            sorted(e for one in self.inferences for e in one.exposures) == list(range(n_exposures)),
            all(one.is_consistent(p) for one in (*self.inferences, *(test.inference for test in self.joint_tests))),
        ]
        for fit in (self.fits.plain, self.fits.weighted):
            vectors += [fit.residual_sd, fit.image_sd, *np.atleast_2d(fit.df)]
            shapes += [fit.coefficients.shape == (k, p), fit.covariance.shape[:-1] == (n_exposures, n_exposures)]
            vectors += [fit.per_voxel(fit.covariance[0, 0])]
        if self.basis.blocks:
            shapes += [self.basis.is_consistent(p), len(self.basis.noise_variances) == len(self.inferences)]
        return all(shapes) and all(vector.shape == (p,) for vector in vectors)
