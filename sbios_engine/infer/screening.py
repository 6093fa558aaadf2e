"""As much of `infer` as a screen's row needs, with mixtures that may be ranked once for many exposures."""

from dataclasses import dataclass, field, replace

import numpy as np

from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.analysis import N_MIXTURES, Analysis, Analyst
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.featurewise import own_calibration, simes_p
from sbios_engine.infer.inferring import CLEARLY_LARGE
from sbios_engine.infer.looks import Estimated, Look, beyond_shared_noise
from sbios_engine.infer.shared_noise import remove_shared_noise
from sbios_engine.infer.votes import Votes, length
from sbios_engine.infer.whole_brain import WholeBrainTest, fitted_tail
from sbios_engine.methods import NoiseModel
from sbios_engine.space.space import Space

LEAST_P = 1 / (1 + N_MIXTURES)
_STAGE = "Calibrating against noise"
_STEPS = 5  # shared mixtures are ranked for this many shares of the full correction


@dataclass(frozen=True)
class Screened:
    p: float  # for the whole brain. Below LEAST_P it is extrapolated
    selected: int
    region: str


def looks_at(own: Estimated, space: Space, noise_model: NoiseModel, shares_noise: bool) -> list[Look]:
    """The total analysis, the local one, or both. `shares_noise` is whether there is any to take out."""
    total = Look.at(own, own.fit)
    local = beyond_shared_noise(own, total, space)[1] if noise_model in ("fitted", "local") and shares_noise else None
    if local is None:
        return [total]
    return [total, local] if noise_model == "fitted" else [local]


def screen_alone(looks: list[Look], nulls: np.ndarray, analyst: Analyst, alpha: float) -> Screened:
    """Against mixtures of its own null maps, as a run is."""
    if (space := analyst.space).featurewise:
        calibration = own_calibration(looks[0].z, one_sided=False)
        p = simes_p(calibration.p)
        selected = calibration.selected(space, alpha) & (max(p, LEAST_P) <= alpha)
        strongest = space.region_names[space.region[calibration.p.argmin()]]
        return Screened(p, int(selected.sum()), strongest)

    def p_of(analyses: list[Analysis]) -> float:
        means = [one.means for look, one in zip(looks, analyses, strict=True) if not look.local]
        return _whole_brain_p([one.maxima for one in analyses] + means)

    analyses = [look.analysed(analyst, nulls) for look in looks]
    if p_of(analyses) < CLEARLY_LARGE:
        analyses = [analyst.refined(_STAGE, one) for one in analyses]
    return _selection(p_of(analyses), looks, analyses, analyst.space, alpha)


@dataclass(frozen=True, eq=False)
class _Ranked:
    votes: Votes
    maxima: np.ndarray  # (mixtures,)
    means: np.ndarray


@dataclass(frozen=True, eq=False)
class SharedMixtures:
    """Of null maps with only the confounders taken out. To any exposure with no effect, all the rest is noise.

    Taking every screened exposure out would hide their effects from the noise of the others, and select falsely.
    """

    fit: Voxelwise  # that the null maps are of
    nulls: np.ndarray
    analyst: Analyst
    _ranked: dict[tuple[int, int], _Ranked] = field(default_factory=dict)

    def screen(self, looks: list[Look], own_nulls: np.ndarray, alpha: float) -> Screened:
        """Only the whole-brain p is from the shared maps. Voxels are selected against maps that lack the effect."""
        space, statistics, scores = self.analyst.space, [], []
        for look in looks:
            ranked = self._rank(len(look.z), round(look.applied * _STEPS))
            scores.append(ranked.votes.score(look.z))
            statistics.append(np.append(scores[-1].max(), ranked.maxima))
            if not look.local:
                statistics.append(np.append(length(look.z.mean(axis=-1, keepdims=True)), ranked.means))
        p = _whole_brain_p(statistics)
        if p > alpha:
            return Screened(p, 0, space.region_names[space.region[scores[0].argmax()]])
        return _selection(p, looks, [look.analysed(self.analyst, own_nulls) for look in looks], space, alpha)

    def _rank(self, directions: int, step: int) -> _Ranked:
        if (directions, step) not in self._ranked:
            nulls, treatment = self.nulls, self._treatment(step / _STEPS) if step else None
            z, everywhere = np.zeros((directions, nulls.shape[1]), np.float32), np.ones(nulls.shape[1], bool)
            found = self.analyst.refined(_STAGE, self.analyst.analyse(_STAGE, z, nulls, everywhere, treatment))
            self._ranked[directions, step] = _Ranked(found.votes, found.maxima[1:], found.means[1:])
        return self._ranked[directions, step]

    def _treatment(self, applied: float) -> np.ndarray:
        """A map of zeros is quiet everywhere, so it gets the full correction, and shows what that does to the maps."""
        fit = replace(self.fit, coefficients=np.zeros_like(self.fit.coefficients))
        contrast, df = Contrast((0,), np.ones((1, 1))), float(fit.df.max())
        local = remove_shared_noise(fit, self.nulls, contrast, df, False, self.analyst.space)[1]
        return applied * local.treatment + (1 - applied) * np.eye(len(self.nulls), dtype=np.float32)


def _whole_brain_p(statistics: list[np.ndarray]) -> float:
    """A run's stops at LEAST_P, which among many exposures could never give a small q."""
    p = WholeBrainTest(statistics).p
    if p > LEAST_P:
        return p
    beyond = [float(fitted_tail(one[1:], one[:1])[0]) for one in statistics if one[0] > one[1:].max()]
    return min([p, *(len(statistics) * chance for chance in beyond)])


def _selection(p: float, looks: list[Look], analyses: list[Analysis], space: Space, alpha: float) -> Screened:
    """By the analysis that a run would report. The strongest region is the first in its table of regions."""
    counts = [one.calibration.selected(space, USUAL_ALPHA).sum() if p <= USUAL_ALPHA else 0 for one in analyses]
    chosen = int(np.argmax(counts))
    selected = analyses[chosen].calibration.selected(space, alpha) & (max(p, LEAST_P) <= alpha)
    evidence = np.add.reduceat((looks[chosen].t ** 2).sum(axis=0) * selected, space.region_starts)
    region = evidence.argmax() if selected.any() else space.region[analyses[chosen].score.argmax()]
    return Screened(p, int(selected.sum()), space.region_names[region])
