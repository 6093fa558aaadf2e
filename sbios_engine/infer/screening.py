"""As much of `infer` as a screen's row needs, with mixtures that may be ranked once for many exposures."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.analysis import Analysis, Analyst
from sbios_engine.infer.featurewise import own_calibration, simes_p
from sbios_engine.infer.inferring import N_MIXTURES, choose, settled, unspent
from sbios_engine.infer.looks import Estimated, Look, beyond_shared_noise
from sbios_engine.infer.shared_noise import remove_shared_noise
from sbios_engine.infer.votes import Votes, length
from sbios_engine.infer.whole_brain import LEAST_P, WholeBrainTest, fitted_tail
from sbios_engine.methods import NoiseModel
from sbios_engine.space.space import Space

_STAGE = "Calibrating against noise"
_STEPS = 5  # shared mixtures are ranked for this many shares of the full correction


@dataclass(frozen=True)
class Screened:
    p: float  # for the whole brain. Below LEAST_P it is extrapolated
    selected: int
    region: str


@dataclass(frozen=True, eq=False)
class Looks:
    by_name: dict[str, Look]  # the total analysis, the local one, or both
    unspent: float  # as `WholeBrainTest` takes it

    @classmethod
    def at(cls, own: Estimated, space: Space, noise_model: NoiseModel, shares_noise: bool) -> "Looks":
        """`shares_noise` is whether there is any to take out."""
        total = Look.at(own, own.fit)
        looks_beyond = shares_noise and own.has_local and noise_model in ("fitted", "local")
        correction, local = beyond_shared_noise(own, total, space) if looks_beyond else (None, None)
        found = {"total": total} if local is None or noise_model == "fitted" else {}
        return cls(found | ({"local": local} if local else {}), unspent(correction, noise_model))


def screen_alone(looks: Looks, own: Estimated, analyst: Analyst, alpha: float) -> Screened:
    """Against mixtures of its own null maps, as a run is."""
    if (space := analyst.space).featurewise:
        calibration = own_calibration(looks.by_name["total"].z, one_sided=False)
        p = simes_p(calibration.p)
        selected = calibration.finding(space, alpha, p, math.nan)
        strongest = space.region_names[space.region[calibration.p.argmin()]]
        return Screened(p, int(selected.sum()), strongest)

    analyses, test = settled(
        {name: look.analysed(analyst, own.nulls) for name, look in looks.by_name.items()}, own, 1, looks.unspent
    )
    return _selection(test, looks, analyses, space, alpha)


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

    def screen(self, looks: Looks, own_nulls: np.ndarray, tests_mean: bool, alpha: float) -> Screened:
        """Only the whole-brain p is from the shared maps. Voxels are selected against maps that lack the effect."""
        space, maxima, means, scores = self.analyst.space, [], [], []
        for look in looks.by_name.values():
            ranked = self._rank(len(look.z), round(look.applied * _STEPS))
            scores.append(ranked.votes.score(look.z if look.tested is None else look.tested))
            maxima.append(np.append(scores[-1].max(), ranked.maxima))
            if tests_mean and not look.local:
                means.append(np.append(length(look.z.mean(axis=-1, keepdims=True)), ranked.means))
        test = WholeBrainTest(maxima + means, bool(means), unspent=looks.unspent)
        if (p := _whole_brain_p(test)) > alpha:
            return Screened(p, 0, space.region_names[space.region[scores[0].argmax()]])
        analyses = {name: self._in_full(look.analysed(self.analyst, own_nulls)) for name, look in looks.by_name.items()}
        return _selection(test, looks, analyses, space, alpha)

    def _in_full(self, analysis: Analysis) -> Analysis:
        return self.analyst.refined(_STAGE, analysis, N_MIXTURES)

    def _rank(self, directions: int, step: int) -> _Ranked:
        if (directions, step) not in self._ranked:
            nulls, treatment = self.nulls, self._treatment(step / _STEPS) if step else None
            z, everywhere = np.zeros((directions, nulls.shape[1]), np.float32), np.ones(nulls.shape[1], bool)
            found = self._in_full(self.analyst.analyse(_STAGE, z, nulls, everywhere, treatment))
            self._ranked[directions, step] = _Ranked(found.votes, found.maxima[1:], found.means[1:])
        return self._ranked[directions, step]

    def _treatment(self, applied: float) -> np.ndarray:
        """A map of zeros is quiet everywhere, so it gets the full correction, and shows what that does to the maps."""
        fit = replace(self.fit, coefficients=np.zeros_like(self.fit.coefficients))
        contrast, df = Contrast((0,), np.ones((1, 1))), float(fit.df.max())
        local = remove_shared_noise(fit, self.nulls, contrast, df, False, self.analyst.space)[1]
        return applied * local.treatment + (1 - applied) * np.eye(len(self.nulls), dtype=np.float32)


def _whole_brain_p(test: WholeBrainTest) -> float:
    """A run's stops at LEAST_P, which among many exposures could never give a small q."""
    p, statistics = test.p, test.statistics
    if p > LEAST_P:
        return p
    beyond = [float(fitted_tail(one[1:], one[:1])[0]) for one in statistics if one[0] > one[1:].max()]
    return min([p, *((len(statistics) + test.unspent) * chance for chance in beyond)])


def _selection(
    test: WholeBrainTest, looks: Looks, analyses: dict[str, Analysis], space: Space, alpha: float
) -> Screened:
    """By the analysis that a run would report. The strongest region is the first in its table of regions."""
    chosen, _ = choose(analyses, test)
    selected = analyses[chosen].calibration.finding(space, alpha, test.p, test.mean_p)
    evidence = np.add.reduceat((looks.by_name[chosen].t ** 2).sum(axis=0) * selected, space.region_starts)
    region = evidence.argmax() if selected.any() else space.region[analyses[chosen].score.argmax()]
    return Screened(_whole_brain_p(test), int(selected.sum()), space.region_names[region])
